"""When a trust-region search accepts a trial point, and how it then resizes its region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Context, Outcomes
from pyomo_blackbox.search.parallel import fill_batch
from pyomo_blackbox.search.subproblem import Iterate, TrustRegion


class Update(NamedTuple):
    """What follows from a simulated batch: the next centre, as a sample's index, and radius."""

    centre_index: int
    radius: float
    needs_geometry: bool = False
    has_converged: bool = False


class Acceptance(ABC):
    """The part of a trust-region search that depends on whether single calls can be believed.

    ``penalty`` weighs the violation in the merit function. ``error`` is the standard deviation of
    the centre's objective.
    """

    is_exact: bool
    penalty: float
    error = 0.0

    @abstractmethod
    def iterate(self, centre: int) -> Iterate:
        """Return what is believed of the sample at the centre."""

    def trial_point(self, region: TrustRegion) -> Iterate | None:
        return region.solve_subproblem()

    def predicted_reduction(self, centre: Iterate, trial: Iterate) -> float:
        return self.penalty * (centre.violation - trial.violation) + (
            centre.objective - trial.objective
        )

    @abstractmethod
    def batch(self, region: TrustRegion, trial: Iterate) -> np.ndarray:
        """Return the points to simulate, the trial point first."""

    @abstractmethod
    def update(self, region: TrustRegion, trial: Iterate, outcomes: Outcomes, best: int) -> Update:
        """Judge the outcomes of the batch. ``best`` is the best of it and the centre, by merit."""


class RatioTest(Acceptance):
    """Accepts whatever lowers the merit, and resizes by the ratio of actual to predicted reduction.

    The merit is the exact penalty function objective + ``penalty`` violation. ``last_reduction``
    is that of the last successful step. ``distance_to_zero`` is how far the minimizer would then
    be, if the objective were a quadratic whose minimum is zero.
    """

    is_exact = True

    def __init__(self, context: Context) -> None:
        self._context, self._samples = context, context.samples
        self.penalty = PARAMETERS.first_penalty * context.samples.penalty_weight()
        self.last_reduction = self.distance_to_zero = np.inf
        self._inner = context.problem.inner_problem.start
        self._unsuccessful = 0  # Unsuccessful steps in a row.
        self._were_poor: deque[bool] = deque(maxlen=max(8, 2 * context.space.n))

    def iterate(self, centre: int) -> Iterate:
        samples = self._samples
        objective = float(samples.objectives[centre])
        return Iterate(
            samples.points[centre].copy(), objective, self.violation(centre), self._inner
        )

    def violation(self, index: int) -> float:
        """Return a sample's violation, or zero if that is within the tolerance."""
        violation = float(self._samples.violations[index])
        return 0.0 if violation <= self._context.problem.tolerance else violation

    def merit(self, index: int) -> float:
        """Return a sample's merit, which is infinite for a failed call."""
        merit = float(self._samples.objectives[index]) + self.penalty * self.violation(index)
        return np.inf if np.isnan(merit) else merit

    def predicted_reduction(self, centre: Iterate, trial: Iterate) -> float:
        """Raise the penalty until nearing feasibility lowers the merit, and return its fall."""
        if centre.violation - trial.violation > 0.01 * centre.violation:
            self.increase_penalty(centre, trial)
        return super().predicted_reduction(centre, trial)

    def increase_penalty(self, centre: Iterate, closer: Iterate) -> None:
        """Raise the penalty until the point that is ``closer`` to feasibility is the better one.

        Nocedal and Wright, "Numerical Optimization", section 18.3.
        """
        price, restored = closer.objective - centre.objective, centre.violation - closer.violation
        self.penalty = max(self.penalty, 2 * price / restored)

    def batch(self, region: TrustRegion, trial: Iterate) -> np.ndarray:
        return fill_batch(region, trial)

    def update(self, region: TrustRegion, trial: Iterate, outcomes: Outcomes, best: int) -> Update:
        index, is_fresh, radius = int(outcomes.indices[0]), bool(outcomes.fresh[0]), region.radius
        if index < 0 and is_fresh:  # It is still running, and a speculative point has won.
            self._unsuccessful = 0
            return Update(best, _expanded(radius, region.length(self._samples.points[best])))
        predicted, length = (
            self.predicted_reduction(region.centre, trial),
            region.length(trial.point),
        )
        before = region.centre.objective + self.penalty * region.centre.violation
        ratio = (
            (before - self.merit(index)) / predicted if index >= 0 and predicted > 0 else -np.inf
        )
        if ratio > 0:
            self._inner, self.last_reduction = trial.inner, ratio * predicted
            self.distance_to_zero = length * abs(self.merit(index) / self.last_reduction) ** 0.5
        is_success = is_fresh and ratio >= PARAMETERS.poor_ratio
        has_failed = is_fresh and bool(np.isnan(outcomes.values[0]))
        self._were_poor.append(not (is_success or has_failed))
        self._unsuccessful = 0 if is_success else self._unsuccessful + 1
        if is_success:
            is_good = ratio > PARAMETERS.good_ratio
            return Update(best, _expanded(radius, length) if is_good else max(radius / 2, length))
        # A failure moves the edge, which is most of the lesson, so a streak of them is no alarm.
        is_persistent = self._unsuccessful > self._context.space.n + 3 and not has_failed
        shrink = PARAMETERS.fast_shrink if is_persistent else PARAMETERS.slow_shrink
        wanted = max(PARAMETERS.shrink_to_steps * length, PARAMETERS.most_shrink * radius)
        # Beside a hidden constraint, a geometry-improving call is likely to fail.
        needs_geometry = not has_failed and (self._unsuccessful > 1 or not region.cuts)
        return Update(best, min(wanted, shrink * radius), needs_geometry)

    @property
    def is_stalled(self) -> bool:
        """Whether three quarters of the recent steps were poor."""
        return 4 * sum(self._were_poor) >= 3 * (self._were_poor.maxlen or 0)

    def forget_poor_steps(self) -> None:
        self._were_poor.clear()

    def negligible_reduction(self, objective: float) -> float:
        """Return a reduction that is not worth a call, or that roundoff would hide."""
        typical = np.nanmedian(np.abs(self._samples.objectives - objective))
        size = abs(objective)
        return max(PARAMETERS.negligible_reduction * min(typical, size), 1e-13 * size)


def _expanded(radius: float, length: float) -> float:
    return min(max(radius, 2 * length), 1.0)
