"""One descent under noise: toward the optimum of the mean outputs, and ever surer of it."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.refinement.noisy.beliefs import Beliefs, Learner
from pyomo_blackbox.methods.refinement.noisy.design import sharpening_points
from pyomo_blackbox.methods.refinement.region import Step, TrustRegion
from pyomo_blackbox.problem.margins import Margins

# Radii, as shares of each range.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.25, 0.5, 1e-4
_ROOM = 2.5  # The region reaches this many times as far as the recent steps and rivals.
_REMEMBERED_RIVALS = 4


class NoisyDescent:
    """There is no ratio test, since one call proves nothing: the centre follows the regressions.

    A *rival* is the optimum of a sample from their posterior (Thompson sampling). The rivals show
    how uncertain the optimum is, which sizes the region and directs the calls. ``objective`` and
    ``violation`` are those predicted at the centre, and ``error`` is the doubt in the former.
    """

    def __init__(self, search: Search, start: int, learner: Learner, margins: Margins) -> None:
        self.learner, self._margins = learner, margins
        self._search = replace(search, problem=margins.tightened)
        self.point = search.samples.points[start].copy()
        self.objective = float(search.samples.objectives[start])
        self.violation, self.error = math.inf, math.inf
        self.radius, self.is_settled = _FIRST_RADIUS, False
        self._rest = search.problem.completion.start
        self._rivals: deque[np.ndarray] = deque(maxlen=_REMEMBERED_RIVALS)
        self._surprises: deque[float] = deque(maxlen=_REMEMBERED_RIVALS)

    def advance(self, calls: int, replications: float | None = None) -> Steps:
        """Spend so many calls: at the optimum, at a rival, and where they teach most.

        Given the ``replications`` that will confirm the answer, keep a margin for their error.
        """
        beliefs = self.learner.fit(self.point)
        if beliefs is None:
            return
        self._keep_margins(beliefs, self.point, replications, 1.0)
        step = self._optimum(beliefs.means, self.point)
        best = self.point if step is None else step.point
        rival = self._rival(beliefs, best, step)
        self._rivals.append(rival)
        points = np.array([best, rival][: 1 if calls < 3 else 2])
        rivals, count = np.array(self._rivals), calls - len(points)
        points = np.vstack([points, sharpening_points(self._search, beliefs, best, rivals, count)])
        guesses = np.tile(self._rest if step is None else step.rest, (len(points), 1))
        outcomes = yield Batch(points, "refinement", project=False, guesses=guesses)
        if step is None or np.isnan(outcomes.values[0]):
            self.radius = max(0.6 * self.radius, _SMALLEST_RADIUS)
            self.is_settled = step is None
        else:
            self._move(step, outcomes.points[0])

    def conclude(self, replications: int, errors: float) -> np.ndarray:
        """The optimum that keeps so many standard errors from each inequality."""
        beliefs = self.learner.fit(self.point)
        if beliefs is None:
            return self.point
        self._keep_margins(beliefs, self.point, replications, errors)
        step = self._optimum(beliefs.means, self.point)
        if step is not None and self._distance(step.point) > 0.9 * self.radius:
            self.radius = min(2 * self.radius, _LARGEST_RADIUS)
        return self.point if step is None else step.point

    def _distance(self, point: np.ndarray) -> float:
        return float(np.abs(self._search.space.offsets(point, self.point)).max())

    def _keep_margins(
        self, beliefs: Beliefs, point: np.ndarray, replications: float | None, errors: float
    ) -> None:
        changes = beliefs.errors(point, replications or math.inf) * (errors if replications else 0)
        self._margins.set(beliefs.states(point[None])[0], self._rest, changes)

    def _region(self, models: list[Any], centre: np.ndarray) -> TrustRegion:
        penalty = self._search.samples.penalty_weight()
        return TrustRegion(self._search, models, centre, self.radius, penalty)

    def _optimum(self, models: list[Any], centre: np.ndarray) -> Step | None:
        return self._region(models, centre).best_step(self.objective, self._rest)

    def _rival(self, beliefs: Beliefs, best: np.ndarray, step: Step | None) -> np.ndarray:
        pool = self._region(beliefs.means, best).random_points(20 + 4 * len(best))
        rival = self._optimum(beliefs.sample(np.vstack([best, pool]), self._search.rng), best)
        if rival is None:
            return pool[0]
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
