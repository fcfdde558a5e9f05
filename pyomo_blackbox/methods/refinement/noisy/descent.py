"""One descent under noise: toward the optimum of the mean outputs, and ever surer of it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.refinement.noisy.design import sharpening_points
from pyomo_blackbox.methods.refinement.region import Step, TrustRegion
from pyomo_blackbox.problem.margins import Margins
from pyomo_blackbox.problem.surrogate_model.fitting import (
    SurrogateFitter,
    propagate_errors,
    sample_surrogates,
)
from pyomo_blackbox.surrogates import BlackBoxSurrogate

# Radii, as shares of each range.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.25, 0.5, 1e-4
_STEP_BACK = 0.1  # The least radius for the step back from the limits.
_ROOM = 2.5  # The region reaches this many times as far as the recent steps and rivals.
_REMEMBERED_RIVALS, _SWITCHES = 4, 2


class NoisyDescent:
    """There is no ratio test, since one call proves nothing: the centre follows the regressions.

    A *rival* is the optimum of a sample from their posterior (Thompson sampling). The rivals show
    how uncertain the optimum is, which sizes the region and directs the calls. ``objective`` and
    ``violation`` are those predicted at the centre, and ``error`` is the doubt in the former.
    """

    def __init__(self, search: Search, start: int, fitter: SurrogateFitter) -> None:
        self._search, self.fitter = search, fitter
        self.point = search.samples.points[start].copy()
        self.objective = float(search.samples.objectives[start])
        self.violation, self.error = math.inf, math.inf
        self.radius, self.is_settled = _FIRST_RADIUS, False
        self._rest = search.problem.completion.start
        self._rivals: deque[np.ndarray] = deque(maxlen=_REMEMBERED_RIVALS)
        self._surprises: deque[float] = deque(maxlen=_REMEMBERED_RIVALS)

    def advance(self, calls: int) -> Steps:
        """Spend so many calls: at the optimum, at a rival, and where they teach most."""
        models = self.fitter.fit(self.point)
        if models is None:
            return
        step = self._best_of(models, [self.point, *self._other_categories(self._rivals)[-1:]])
        best = self.point if step is None else step.point
        rival = self._rival(models, best, step)
        self._rivals.append(rival)
        # Judging an equality takes the noise's size, which a run that is cut short learns here.
        repeats = 2 if self._search.problem.has_recycle else 1
        points = np.array([*[best] * repeats, rival][: max(calls - 1, 1)])
        rivals, count = np.array(self._rivals), calls - len(points)
        points = np.vstack([points, sharpening_points(self._search, models, best, rivals, count)])
        guesses = np.tile(self._rest if step is None else step.rest, (len(points), 1))
        outcomes = yield Batch(points, "refinement", project=False, guesses=guesses)
        if step is None or np.isnan(outcomes.values[0]):
            self.radius = max(0.6 * self.radius, _SMALLEST_RADIUS)
            self.is_settled = step is None
        else:
            self._move(step, outcomes.points[0])

    def conclude(self, replications: int, errors: float) -> np.ndarray:
        """The optimum that keeps so many standard errors from each inequality."""
        models = self.fitter.fit(self.point)
        if models is None:
            return self.point
        step = self._best_of(models, [self.point])
        if step is not None and self._margins.are_needed:
            # The errors are taken at the limits, since noise may be far larger or smaller off them.
            problem = self._search.problem
            changes = errors * propagate_errors(problem.flowsheet, models, step.point, replications)
            state = problem.surrogate_model.predict_states(models, step.point[None])[0]
            self._margins.set(state, step.rest, changes)
            search = replace(self._search, problem=self._margins.tightened)
            radius, penalty = max(self.radius, _STEP_BACK), search.samples.penalty_weight()
            region = TrustRegion(search, models, step.point, radius, penalty)
            step = region.best_step(step.objective, step.rest) or step
        if step is not None and self._distance(step.point) > 0.9 * self.radius:
            self.radius = min(2 * self.radius, _LARGEST_RADIUS)
        return self.point if step is None else step.point

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self._search.problem)

    def _distance(self, point: np.ndarray) -> float:
        space = self._search.space
        return float(np.abs(space.offsets(point, self.point)[space.ordered]).max())

    def _other_categories(self, points: Iterable[np.ndarray]) -> list[np.ndarray]:
        axes = self._search.space.categories
        return [point for point in points if (point[axes] != self.point[axes]).any()]

    def _region(self, models: list[Any], centre: np.ndarray) -> TrustRegion:
        """Another category has its optimum elsewhere, so it gets a wide region."""
        radius = _LARGEST_RADIUS if self._other_categories([centre]) else self.radius
        penalty = self._search.samples.penalty_weight()
        return TrustRegion(self._search, models, centre, radius, penalty)

    def _best_of(self, models: list[Any], centres: list[np.ndarray]) -> Step | None:
        """The optimum of the whole model on these stand-ins, in the regions around the centres."""
        steps = (self._region(models, c).best_step(self.objective, self._rest) for c in centres)
        tolerance = self._search.problem.tolerance
        found = [step for step in steps if step is not None]
        return min(found, key=lambda s: (max(s.violation, tolerance), s.objective), default=None)

    def _rival(
        self, models: list[BlackBoxSurrogate], best: np.ndarray, step: Step | None
    ) -> np.ndarray:
        """It may lie in another category: each round offers it a few, drawn at random."""
        space, rng = self._search.space, self._search.rng
        moves = space.moves(best)
        switches = rng.permutation(moves[moves[:, space.categories].any(axis=1)])
        centres = [best, *(best + switches[:_SWITCHES])]
        pools = [self._region(models, c).random_points(20 + 4 * space.n) for c in centres]
        flowsheet, points = self._search.problem.flowsheet, np.vstack([best, *pools])
        rival = self._best_of(sample_surrogates(flowsheet, models, points, rng), centres)
        if rival is None:
            return pools[0][0]
        if step is not None:
            self._surprises.append(rival.objective - step.objective)
            self.error = math.sqrt(np.mean(np.square(self._surprises)))
        return rival.point

    def _move(self, step: Step, point: np.ndarray) -> None:
        length, gain = self._distance(point), abs(self.objective - step.objective)
        self.is_settled = length < 0.3 * self.radius or (gain < self.error and not step.violation)
        self.is_settled &= math.isfinite(self.violation)
        self.point, self._rest = point.copy(), step.rest
        self.objective, self.violation = step.objective, step.violation
        wanted = _ROOM * max(length, *map(self._distance, list(self._rivals)[-2:]))
        wanted = np.clip(wanted, 0.6 * self.radius, 2 * self.radius)
        self.radius = float(np.clip(wanted, _SMALLEST_RADIUS, _LARGEST_RADIUS))
