"""Trial points for a Pareto front: the trust-region subproblem, with a scalarized objective."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.pareto.scalarization import (
    Scalarization,
    ScalarizedModel,
    VectorObjective,
)
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import ConfigurationView
from pyomo_blackbox.search.nonsmooth import PiecewiseModel, differential_evolution
from pyomo_blackbox.search.restoration import restoration_step
from pyomo_blackbox.search.subproblem import Iterate, TrustRegion
from pyomo_blackbox.surrogates import BlackBoxSurrogate, Tuning

# As shares of each range.
_ON_A_BOUND, _SAME_POINT = 1e-5, 1e-4

_Function = Callable[[np.ndarray], np.ndarray]


class Prediction(NamedTuple):
    """A point of one configuration, with its predicted state, inner variables and objectives."""

    point: np.ndarray
    state: np.ndarray
    inner: np.ndarray
    values: np.ndarray


class ParetoSubproblem:
    """Finds trial points in one configuration.

    The whole front shares one trust ``radius`` and one back-off from uncertain constraints. Both
    follow the errors of recent predictions.
    """

    def __init__(self, view: ConfigurationView, objectives: VectorObjective) -> None:
        self.view, self.context, self.objectives = view, view.context, objectives
        self.radius = PARAMETERS.wide_radius
        self._fitter = SurrogateFitter(view.problem.algebra, view.problem.sequence)
        self._errors: deque[np.ndarray] = deque(maxlen=PARAMETERS.pareto_back_off_memory)
        self._tuned_at = -1

    @cached_property
    def model(self) -> ScalarizedModel:
        return ScalarizedModel(self.objectives)

    def solve(
        self,
        scalarization: Scalarization,
        centre: np.ndarray,
        radius: float,
        inner: np.ndarray | None,
    ) -> Prediction | None:
        """Return the optimum on the surrogates within a radius, if they see a feasible one."""
        found = self._solve_once(scalarization, centre, radius, inner)
        length = 0.0 if found is None else float(self.context.step_lengths(found.point, centre))
        if found is not None and length > PARAMETERS.pareto_long_step:
            # The surrogates are local, and may have left out the calls that lie there.
            found = self._solve_once(scalarization, found.point, length / 2, found.inner)
        return None if found is None or 0 < self._distance(found.point) < _SAME_POINT else found

    def solve_by_sampling(
        self,
        scalarization: Scalarization,
        centre: np.ndarray,
        radius: float,
        inner: np.ndarray | None,
        replaced: Mapping[int, _Function],
    ) -> Prediction | None:
        """As ``solve``, but without derivatives, and with the inner variables held.

        ``replaced`` has functions of the points that predict some objectives, by their numbers.
        """
        context, problem = self.context, self.context.problem
        region = self._region(scalarization, centre, radius, inner)
        if region is None or not self.model.can_screen:
            return None

        def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = self.model.predict_states(region.surrogates, points)
            held = np.tile(region.centre.inner, (len(points), 1))
            values = self.objectives.expressions.batch_values(np.hstack([states, held]))
            for objective, function in replaced.items():
                values[:, objective] = function(points)
            return states, values

        def merits(points: np.ndarray) -> np.ndarray:
            _, values = predict(points)
            is_allowed = context.constraints.satisfied(points) & np.isfinite(values).all(axis=1)
            if problem.algebra.rows:
                is_allowed &= region.predict(points)[1] <= problem.tolerance
            return np.where(is_allowed & region.meets_cuts(points), scalarization(values), np.inf)

        best = differential_evolution(context, merits, (region.lower, region.upper))[:1]
        if np.isinf(merits(best)[0]) or self._distance(best[0]) < _SAME_POINT:
            return None
        [state], [values] = predict(best)
        return Prediction(best[0], state, region.centre.inner, values)

    def fit_hinges(
        self, centre: np.ndarray, points: np.ndarray, values: np.ndarray
    ) -> _Function | None:
        """Return a piecewise model of one objective's values, if those near a point show a kink."""
        context = self.context
        if context.noisy or not 0 < context.space.ordered.sum() <= PARAMETERS.most_hinged_variables:
            return None
        model = PiecewiseModel(context)
        model.refit(centre, points, values)
        if model.hinges is None or len(model.hinges.pieces) == 1:
            return None
        level = values[context.step_lengths(points, centre).argmin()] - model(centre[None])[0]
        return lambda others: level + model(others)

    def restore(self, index: int, inner: np.ndarray) -> Prediction | None:
        """Return the restoration step from one of the configuration's infeasible samples.

        If it can, the step leaves variables on their bounds, so that an anchor point stays one.
        """
        context, space, point = self.context, self.context.space, self.context.samples.points[index]
        is_on_bound = (point == space.lower) | (point == space.upper)
        step = None
        if is_on_bound.any():
            step = restoration_step(context, self._fitter, index, inner, held=is_on_bound)
        step = step or restoration_step(context, self._fitter, index, inner)
        if step is None or (surrogates := self._fit(point)) is None:
            return None
        return self._predict(surrogates, step.point, step.inner)

    def update(self, prediction: Prediction, state: list[float] | None, is_accurate: bool) -> None:
        """Adapt the radius and the back-off to the true state, which is None if a call failed."""
        self.radius *= PARAMETERS.pareto_growth if is_accurate else PARAMETERS.pareto_shrink
        self.radius = min(max(self.radius, PARAMETERS.smallest_pareto_radius), 1.0)
        if state is not None:
            true = self.model.uncertain_values(state, prediction.inner)
            predicted = self.model.uncertain_values(prediction.state.tolist(), prediction.inner)
            self._errors.append(np.nan_to_num(np.abs(true - predicted)))
            self.model.back_off = PARAMETERS.pareto_back_off * np.median(self._errors, axis=0)

    def _solve_once(
        self,
        scalarization: Scalarization,
        centre: np.ndarray,
        radius: float,
        inner: np.ndarray | None,
    ) -> Prediction | None:
        space, region = self.context.space, self._region(scalarization, centre, radius, inner)
        trial = region.solve_subproblem() if region else None
        if region is None or trial is None or not trial.violation <= self.context.problem.tolerance:
            return None
        # IPOPT stops short of a bound, and a point just inside an anchor would never be dominated.
        unit, bounds = space.to_unit(trial.point), (space.lower, space.upper)
        near = [np.maximum((centre == b) * PARAMETERS.active_bound, _ON_A_BOUND) for b in bounds]
        point = np.select([unit < near[0], unit > 1 - near[1]], bounds, trial.point)
        return self._predict(region.surrogates, point, trial.inner)

    def _region(
        self,
        scalarization: Scalarization,
        centre: np.ndarray,
        radius: float,
        inner: np.ndarray | None,
    ) -> TrustRegion | None:
        """Return the trust region, in which only a feasible point has a good merit."""
        problem, surrogates = self.context.problem, self._fit(centre)
        if surrogates is None:
            return None
        self.model.load(scalarization)
        iterate = Iterate(centre, 0.0, 0.0, problem.inner_problem.start if inner is None else inner)
        penalty = 1 / max(problem.tolerance, PARAMETERS.negligible_reduction)
        return TrustRegion(self.context, surrogates, iterate, radius, penalty, self.model)

    def _fit(self, centre: np.ndarray) -> list[BlackBoxSurrogate] | None:
        """Return the surrogates around a point. They are tuned once for each new sample."""
        count, tuned_at = len(self.context.samples), self._tuned_at
        self._tuned_at = count
        return self._fitter.fit(centre, Tuning.KEEP if count == tuned_at else Tuning.IMPROVE)

    def _predict(
        self, surrogates: Sequence[BlackBoxSurrogate], point: np.ndarray, inner: np.ndarray
    ) -> Prediction | None:
        point = self.context.space.snap(point)
        [state] = self.model.predict_states(surrogates, point[None])
        values = self.objectives.values(state, inner)
        return Prediction(point, state, inner, values) if np.isfinite(values).all() else None

    def _distance(self, point: np.ndarray) -> float:
        """Return the distance to the nearest sample."""
        return float(
            self.context.step_lengths(self.context.samples.points, point).min(initial=np.inf)
        )
