"""The parts of a front that a call could improve, and how much each promises.

Gains are hypervolumes, with the front scaled to the unit cube.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.front import zones
from pyomo_blackbox.problem.front.aim import Aim
from pyomo_blackbox.problem.front.archive import Archive
from pyomo_blackbox.problem.front.nondominated import Design

NEGLIGIBLE = 1e-6
DOUBT = 0.25  # What is left of a promise each time that it disappoints.
_END_PROMISE = 0.1  # An end that has not been looked at comes before most gaps.
KINK_PROMISE = 0.1  # The most that seeking an end on a kink promises. Zero turns that off.
_KINK_ERRORS = 3  # Nor does it promise more than so many errors of the last forecast for that end.
_KINK_DECAY = 0.1  # The least share of that promise which one accurate forecast leaves.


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
    is_kink: bool = False  # An end that is sought as one that lies on a kink.


class Goals:
    """``aimed`` are the samples that landed where they were aimed. Any other may lag behind."""

    def __init__(self, archive: Archive, n_variables: int) -> None:
        self.aimed: set[int] = set()
        self._kink_promises: dict[int, float] = defaultdict(lambda: KINK_PROMISE)
        self._archive, self._simplex = archive, n_variables + 1
        self._outlooks: dict[Hashable, Outlook] = {}

    def given(self, forecasts: Sequence[np.ndarray]) -> Iterator[Goal]:
        """Points that are being simulated count as if their forecasts had come true."""
        front, scale = self._archive.current, self._archive.scale()
        designs, known, bounds = front.outline, front.outline_values, front.bounds()
        for objective, column in enumerate(known.T):
            end = [designs[column.argmin()]]
            for aim, promise in ((Aim.at_end, _END_PROMISE), (Aim.beside_end, _END_PROMISE / 10)):
                outlook = self._outlooks.setdefault((aim, objective), Outlook())
                yield Goal(outlook, promise, partial(aim, objective, scale), objective, end)
            # The smooth search comes first, and a best value that designs share has been reached.
            smooth = self._outlooks[Aim.at_end, objective]
            is_shared = np.sum(column - column.min() <= NEGLIGIBLE * scale.width[objective]) > 1
            if (smooth.blanks or smooth.setbacks) and not is_shared:
                outlook = self._outlooks.setdefault(("kink", objective), Outlook())
                at_end = partial(Aim.at_end, objective, scale)
                yield Goal(outlook, self._kink_promises[objective], at_end, objective, end, True)
        for values in forecasts:
            bounds = zones.split(bounds, values)
        gaps = zones.gaps(np.vstack([known, *forecasts]), bounds, scale)
        for gap in (*gaps, *self._around_unaimed(gaps)):
            rows = [i for i in gap.neighbours if i < len(designs)]
            if not rows:
                middle = (gap.lower + gap.upper) / 2
                rows = [np.abs(scale(known) - middle).max(axis=1).argmin()]
            outlook = self._outlooks.setdefault(gap.key, Outlook())
            beside = [designs[i] for i in rows]
            yield Goal(outlook, gap.promise, partial(Aim.into, gap, scale), None, beside)

    def hope(self, goal: Goal) -> float:
        """A solve is local, so one that finds nothing is tried again, ever more rarely."""
        outlook = goal.outlook
        faded = (len(self._archive.recorded) - outlook.seen_at) // self._simplex  # With new data.
        doubts = max(outlook.blanks - faded, 0) + outlook.setbacks
        # Hinges need calls on both sides of a kink, so a poor attempt there is no waste.
        rate = 0.5 if goal.is_kink else 1 if goal.objective is None else 3
        hope = goal.promise * DOUBT ** (rate * doubts)
        return max(outlook.gain, hope * (hope > NEGLIGIBLE))

    def note(self, goal: Goal, gain: float) -> None:
        """Remember what a solve for a goal has predicted."""
        outlook = goal.outlook
        outlook.gain, outlook.seen_at = gain, len(self._archive.recorded)
        outlook.blanks = outlook.blanks + 1 if gain < DOUBT * goal.promise else 0

    def note_error(self, goal: Goal, index: int, forecast: np.ndarray) -> None:
        """Compare a sample with its forecast. An end that is predicted well hides no kink."""
        archive, objective = self._archive, goal.objective
        if objective is not None and index in archive.feasible:
            errors = np.abs(archive.best_values(index) - forecast) / archive.scale().width
            left = _KINK_DECAY * self._kink_promises[objective]
            promise = max(_KINK_ERRORS * errors[objective], left)
            self._kink_promises[objective] = min(promise, KINK_PROMISE)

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
        beside = defaultdict(list)
        for gap in gaps:
            for row in gap.neighbours.tolist():
                beside[row].append(gap)
        for row, design in enumerate(self._archive.current.outline):
            if design.sample not in self.aimed and (own := beside[row]):
                lower = np.min([gap.lower for gap in own], axis=0)
                upper = np.max([gap.upper for gap in own], axis=0)
                yield zones.Gap((np.inf, *design.values.tolist()), lower, upper, np.array([row]))
