"""The parts of a front that a call could improve, and how much each promises.

Gains are hypervolumes, with the front scaled to the unit cube.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.front import zones
from pyomo_blackbox.problem.front.aim import Aim
from pyomo_blackbox.problem.front.archive import Archive, Design

NEGLIGIBLE = 1e-6
DOUBT = 0.25  # What is left of a promise each time that it disappoints.
_END_PROMISE = 0.1  # An end that has not been looked at comes before most gaps.


@dataclass
class Outlook:
    """What is known of a goal: its last predicted gain, when, and its disappointments."""

    gain: float = 0.0
    seen_at: int = 0
    blanks: int = 0  # Solves in a row that fell far short of its promise.
    setbacks: int = 0  # Calls in a row that did not serve it.


class Goal(NamedTuple):
    """A part of the front to aim at, with the designs beside it. An end has its ``objective``."""

    outlook: Outlook
    promise: float
    aim: Callable[[], Aim]
    objective: int | None
    beside: list[Design]


class Goals:
    """``aimed`` are the samples that landed where they were aimed. Any other may lag behind."""

    def __init__(self, archive: Archive, n_variables: int) -> None:
        self.aimed: set[int] = set()
        self._archive, self._simplex = archive, n_variables + 1
        self._outlooks: dict[Hashable, Outlook] = {}

    def given(self, forecasts: Sequence[np.ndarray]) -> Iterator[Goal]:
        """Points that are being simulated count as if their forecasts had come true."""
        archive, bounds, scale = self._archive, self._archive.bounds, self._archive.scale()
        for objective, column in enumerate(archive.values.T):
            end = [archive.designs[column.argmin()]]
            for aim, promise in ((Aim.at_end, _END_PROMISE), (Aim.beside_end, _END_PROMISE / 10)):
                outlook = self._outlooks.setdefault((aim, objective), Outlook())
                yield Goal(outlook, promise, partial(aim, objective, scale), objective, end)
        for values in forecasts:
            bounds = zones.split(bounds, values)
        gaps = zones.gaps(np.vstack([archive.values, *forecasts]), bounds, scale)
        for gap in (*gaps, *self._around_unaimed(gaps)):
            rows = [i for i in gap.neighbours if i < len(archive.designs)]
            if not rows:
                middle = (gap.lower + gap.upper) / 2
                rows = [np.abs(scale(archive.values) - middle).max(axis=1).argmin()]
            outlook = self._outlooks.setdefault(gap.key, Outlook())
            beside = [archive.designs[i] for i in rows]
            yield Goal(outlook, gap.promise, partial(Aim.into, gap, scale), None, beside)

    def hope(self, goal: Goal) -> float:
        """A solve is local, so one that finds nothing is tried again, ever more rarely."""
        outlook = goal.outlook
        faded = (len(self._archive.recorded) - outlook.seen_at) // self._simplex  # With new data.
        doubts = max(outlook.blanks - faded, 0) + outlook.setbacks
        hope = goal.promise * (DOUBT if goal.objective is None else DOUBT**3) ** doubts
        return max(outlook.gain, hope * (hope > NEGLIGIBLE))

    def note(self, goal: Goal, gain: float) -> None:
        """Remember what a solve for a goal has predicted."""
        outlook = goal.outlook
        outlook.gain, outlook.seen_at = gain, len(self._archive.recorded)
        outlook.blanks = outlook.blanks + 1 if gain < DOUBT * goal.promise else 0

    def gain(self, goal: Goal, values: np.ndarray, known: np.ndarray) -> float:
        """Hypervolume hardly rewards the last bit of an end, so its own gain counts as well."""
        scale = self._archive.scale()
        known, new = scale(known), scale(values)
        best = known.min(axis=0)
        further = 0.0 if goal.objective is None else float((best - new)[goal.objective])
        # Surrogates overshoot where an objective levels off, so only an end may pass the ideal.
        return max(zones.gain(known, np.maximum(new, best)), further)

    def _around_unaimed(self, gaps: list[zones.Gap]) -> Iterator[zones.Gap]:
        """The gap that there would be without such a design."""
        for row, design in enumerate(self._archive.designs):
            if design.sample not in self.aimed and (
                own := [g for g in gaps if row in g.neighbours]
            ):
                lower = np.min([gap.lower for gap in own], axis=0)
                upper = np.max([gap.upper for gap in own], axis=0)
                yield zones.Gap((np.inf, *design.values.tolist()), lower, upper, np.array([row]))
