"""The parts of a Pareto front that a call could improve, and the improvement expected of each.

Improvements are hypervolumes, with the front scaled to the unit cube.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.pareto import zones
from pyomo_blackbox.model.pareto.archive import Archive, Design
from pyomo_blackbox.model.pareto.scalarization import Scalarization
from pyomo_blackbox.parameters import PARAMETERS


@dataclass
class Attempts:
    """What the attempts at one target have shown."""

    improvement: float = 0.0  # As the last solve predicted it.
    n_samples: int = 0  # At that time.
    poor_solves: int = 0  # In a row, that predicted far less than the target's potential.
    poor_calls: int = 0  # In a row, that achieved far less than was predicted.


class Target(NamedTuple):
    """A search zone or an anchor point.

    Attributes:
        potential: The improvement that its geometry suggests.
        scalarization: Makes the function whose minimum lies in it.
        neighbours: The designs from which a solve starts.
        objective: The number of an anchor point's objective, and None for a zone.
        is_nonsmooth: Whether the anchor point is sought as one that lies on a kink.
    """

    attempts: Attempts
    potential: float
    scalarization: Callable[[], Scalarization]
    neighbours: list[Design]
    objective: int | None = None
    is_nonsmooth: bool = False


class Targets:
    """Lists and ranks the targets. ``errors`` has the scaled error of each predicted sample."""

    def __init__(self, archive: Archive, gradient_calls: int) -> None:
        self.errors: dict[int, float] = {}
        self._archive, self._gradient_calls = archive, gradient_calls
        self._attempts: dict[Hashable, Attempts] = defaultdict(Attempts)
        self._kink_potentials: dict[int, float] = defaultdict(lambda: PARAMETERS.anchor_potential)

    def ranked(self, pending: Sequence[np.ndarray]) -> list[Target]:
        """Return all targets, by falling expected improvement.

        ``pending`` are the predicted objectives of points being simulated, which count as true.
        """
        targets = [*self._anchors(), *self._zones(pending)]
        return sorted(targets, key=self.expected_improvement, reverse=True)

    def expected_improvement(self, target: Target) -> float:
        """Return a target's potential, discounted for poor attempts, or else its last prediction.

        A solve is local, so poor ones are forgotten as samples come in.
        """
        attempts = target.attempts
        forgotten = (len(self._archive.recorded) - attempts.n_samples) // self._gradient_calls
        count = max(attempts.poor_solves - forgotten, 0) + attempts.poor_calls
        # Hinges need calls on both sides of a kink, so a poor attempt there is no waste.
        rate = 0.5 if target.is_nonsmooth else 1 if target.objective is None else 3
        expected = target.potential * PARAMETERS.target_discount ** (rate * count)
        return max(attempts.improvement, expected * (expected > PARAMETERS.negligible_hypervolume))

    def improvement(self, target: Target, values: np.ndarray, known: np.ndarray) -> float:
        """Return the hypervolume that some objectives add to the ``known`` ones.

        That hardly rewards the last bit of an anchor point, so there its own objective counts too.
        """
        scale = self._archive.scale()
        known, new = scale(known), scale(values)
        best = known.min(axis=0)
        further = 0.0 if target.objective is None else float((best - new)[target.objective])
        # Surrogates overshoot where an objective levels off, so only an anchor may pass the ideal.
        return max(zones.hypervolume_improvement(known, np.maximum(new, best)), further)

    def record_solve(self, target: Target, improvement: float) -> None:
        """Remember the improvement that a solve for a target has predicted."""
        attempts = target.attempts
        attempts.improvement, attempts.n_samples = improvement, len(self._archive.recorded)
        is_poor = improvement < PARAMETERS.target_discount * target.potential
        attempts.poor_solves = attempts.poor_solves + 1 if is_poor else 0

    def record_error(self, target: Target, index: int, predicted: np.ndarray) -> None:
        """Set an anchor point's potential on a kink by the error of a sample's prediction."""
        archive, objective = self._archive, target.objective
        if objective is not None and index in archive.feasible:
            errors = np.abs(archive.best_values(index) - predicted) / archive.scale().width
            least = PARAMETERS.kink_decay * self._kink_potentials[objective]
            potential = max(PARAMETERS.kink_errors * errors[objective], least)
            self._kink_potentials[objective] = min(potential, PARAMETERS.anchor_potential)

    def _anchors(self) -> Iterator[Target]:
        front, scale = self._archive.current, self._archive.scale()
        potential, negligible = PARAMETERS.anchor_potential, PARAMETERS.negligible_hypervolume
        for objective, column in enumerate(front.outline_values.T):
            anchor, smooth = [front.outline[column.argmin()]], self._attempts["at", objective]
            at = partial(Scalarization.at_anchor, objective, scale)
            beside = partial(Scalarization.beside_anchor, objective, scale)
            yield Target(smooth, potential, at, anchor, objective)
            yield Target(
                self._attempts["beside", objective], potential / 10, beside, anchor, objective
            )
            # The smooth search comes first, and a best value that designs share has been reached.
            has_stalled = smooth.poor_solves or smooth.poor_calls
            is_shared = np.sum(column - column.min() <= negligible * scale.width[objective]) > 1
            if PARAMETERS.nonsmooth_anchors and has_stalled and not is_shared:
                attempts, own = self._attempts["kink", objective], self._kink_potentials[objective]
                yield Target(attempts, own, at, anchor, objective, is_nonsmooth=True)

    def _zones(self, pending: Sequence[np.ndarray]) -> Iterator[Target]:
        front, scale = self._archive.current, self._archive.scale()
        designs, known, bounds = front.outline, front.outline_values, front.bounds()
        for values in pending:
            bounds = zones.split(bounds, values)
        found = zones.search_zones(np.vstack([known, *pending]), bounds, scale)
        for zone in (*found, *self._around_mispredicted(found)):
            rows = [i for i in zone.neighbours if i < len(designs)]
            if not rows:
                rows = [np.abs(scale(known) - zone.middle).max(axis=1).argmin()]
            into = partial(Scalarization.into_box, zone.lower, zone.upper, scale)
            yield Target(self._attempts[zone.key], zone.potential, into, [designs[i] for i in rows])

    def _around_mispredicted(self, found: list[zones.Zone]) -> Iterator[zones.Zone]:
        """Yield the zone that there would be without each design that may lag behind the front.

        A design may if it was not predicted, or not accurately for the zones that it now borders.
        """
        beside = defaultdict(list)
        for zone in found if PARAMETERS.revisit_mispredicted else []:
            for row in zone.neighbours.tolist():
                beside[row].append(zone)
        for row, design in enumerate(self._archive.current.outline):
            if own := beside[row]:
                lower = np.min([zone.lower for zone in own], axis=0)
                upper = np.max([zone.upper for zone in own], axis=0)
                zone = zones.Zone((np.inf, *design.values.tolist()), lower, upper, np.array([row]))
                tolerated = tolerated_error(max(each.potential for each in own), len(lower))
                if not self.errors.get(design.sample, np.inf) < tolerated:
                    yield zone


def tolerated_error(improvement: float, n_objectives: int) -> float:
    """Return the error up to which a prediction is accurate: half the improvement's side."""
    return improvement ** (1 / n_objectives) / 2
