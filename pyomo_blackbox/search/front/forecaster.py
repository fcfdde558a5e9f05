"""What the surrogates of one flowsheet predict for an aim."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.front.aim import Aim, AimedModel
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.problem.surrogate_model.model import Candidate
from pyomo_blackbox.search.hidden_constraints import failure_cuts
from pyomo_blackbox.search.interface import Batch, Search
from pyomo_blackbox.search.nonsmooth import differential_evolution
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.surrogates import BlackBoxSurrogate, Surrogate, Tuning

# The trust radius, as a share of each range. It follows the accuracy of the predictions.
_FIRST_RADIUS, _SMALLEST_RADIUS = 0.5, 0.02
_GROWTH, _SHRINKAGE = 1.5, 0.7
_MEMORY = 5  # The predictions whose errors set the margins.
_CAUTION = 1.5  # A point keeps this many typical errors away from a limit on an output.
# As shares of each range.
_ON_A_BOUND, _STILL_ON_A_BOUND = 1e-5, 2e-3  # The second, if the search began on it.
_SAME_POINT, _FAR = 1e-4, 0.1
_STILL = 0.25  # Of the largest variance along a front: a variable below it counts as constant.
_STARTS = 100  # Random points, screened in NumPy as starts or for exploration.


class Forecast(NamedTuple):
    """A point of the flowsheet, with its predicted state, rest and objectives."""

    point: np.ndarray
    state: np.ndarray
    rest: np.ndarray
    values: np.ndarray


class Forecaster:
    """``search`` is the flowsheet's own; ``lift`` turns its batches into those of the run."""

    def __init__(
        self, search: Search, model: AimedModel, lift: Callable[[Batch], Batch | None]
    ) -> None:
        self.search, self.model, self.lift = search, model, lift
        self.radius = _FIRST_RADIUS
        self._fitter = SurrogateFitter(search.problem.algebra, search.problem.flowsheet)
        self._errors: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self._tuned_at = -1

    def best(
        self, aim: Aim, centre: np.ndarray, radius: float, rest: np.ndarray | None
    ) -> Forecast | None:
        """The best point for an aim, if the surrogates see one that is feasible."""
        found = self._best_near(aim, centre, radius, rest)
        if found is not None and (length := self._distance(centre[None], found.point)) > _FAR:
            # The surrogates are local, and may have left out the calls that lie there.
            found = self._best_near(aim, found.point, length / 2, found.rest)
        if found is not None:
            points = self.search.samples.points
            if 0 < self._distance(points, found.point) < _SAME_POINT:
                return None
        return found

    def _distance(self, points: np.ndarray, point: np.ndarray) -> float:
        offsets = np.abs(self.search.space.offsets(points, point))
        return float(offsets.max(axis=1, initial=0).min(initial=np.inf))

    def _best_near(
        self, aim: Aim, centre: np.ndarray, radius: float, rest: np.ndarray | None
    ) -> Forecast | None:
        search = self.search
        models = self._fit(centre)
        if models is None:
            return None
        region = search.space.around(centre, radius)
        rest = search.problem.completion.start if rest is None else rest
        errors = np.median(self._errors, axis=0) if self._errors else 0.0
        margins = np.zeros(self.model.n_margins) + _CAUTION * errors
        start = centre if len(rest) else self._screen(models, aim, centre, region)
        cuts = failure_cuts(search, models, centre, radius)
        found = self.model.solve(models, start, region, rest, aim, margins, cuts)
        if found is not None and not found.consistent and margins.any():  # They leave no room.
            found = self.model.solve(models, start, region, rest, aim, 0 * margins, cuts)
        if found is not None:
            # IPOPT stops short of a bound, and a point just inside an end would never be dominated.
            unit, ends = search.space.to_unit(found.point), (search.space.lower, search.space.upper)
            near = [np.where(centre == end, _STILL_ON_A_BOUND, _ON_A_BOUND) for end in ends]
            point = np.select([unit < near[0], unit > 1 - near[1]], ends, found.point)
            found = found._replace(point=point)
        return self._forecast(models, found)

    def best_by_sampling(
        self,
        aim: Aim,
        centre: np.ndarray,
        radius: float,
        rest: np.ndarray | None,
        own_models: Mapping[int, Callable[[np.ndarray], np.ndarray]],
    ) -> Forecast | None:
        """As ``best``, without derivatives and with the rest held.

        ``own_models`` predict some of the objectives from the point, in place of the surrogates.
        """
        search, problem = self.search, self.search.problem
        models, held = self._fit(centre), np.empty(0) if rest is None else rest
        if models is None:
            return None

        def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = problem.surrogate_model.predict_states(models, points)
            values = self.model.batch_values(np.hstack([states, np.tile(held, (len(points), 1))]))
            for objective, own in own_models.items():
                values[:, objective] = own(points)
            return states, values

        def merits(points: np.ndarray) -> np.ndarray:
            states, values = predict(points)
            is_allowed = search.constraints.satisfied(points) & np.isfinite(values).all(axis=1)
            if problem.algebra.rows and not len(held):
                is_allowed &= problem.completion.evaluate_batch(states)[1] <= problem.tolerance
            return np.where(is_allowed, aim(values), np.inf)

        region = search.space.around(centre, radius)
        pool = differential_evolution(search, merits, region)
        for point in pool[np.isfinite(merits(pool)) & ~search.likely_to_fail(pool)][:1]:
            if self._distance(search.samples.points, point) >= _SAME_POINT:
                [state], [values] = predict(point[None])
                return Forecast(point, state, held, values)
        return None

    def nearest_feasible(self, point: np.ndarray, rest: np.ndarray) -> Forecast | None:
        """A Newton step toward the constraints from a sample that misses them."""
        search = self.search
        models = self._fit(point)
        if models is None:
            return None
        region = search.space.pinned(point, search.space.around(point, self.radius))
        is_bound = (point == search.space.lower) | (point == search.space.upper)
        held = np.where(is_bound, point, region[0]), np.where(is_bound, point, region[1])
        for bounds in (held, region) if is_bound.any() else (region,):  # An end stays an end.
            whole = search.problem.surrogate_model
            found = whole.solve(models, point, bounds, rest, relax_integers=True)
            if forecast := self._forecast(models, found):
                return forecast
        return None

    def far_points(
        self, chosen: list[np.ndarray], front: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Own points, each also as one of the run: the farthest from all others first.

        Given points of the ``front``, only the variables in which those differ are drawn anew. A
        further part of a front often shares the others, and a point anywhere would be dominated.
        """
        search = self.search
        pool = design(search, _STARTS) if search.space.n else np.empty((1, 0))
        if len(front) > 1 and search.space.n:
            spread = np.std(search.space.offsets(front, front[0]), axis=0)
            is_drawn = search.rng.random(pool.shape) < (spread / (spread.max() or 1)) ** 2 - _STILL
            is_drawn[:, spread.argmax()] = True
            pool = np.where(is_drawn, pool, search.rng.choice(front, len(pool)))
        taken = np.vstack([search.samples.points, search.pending(), *chosen])
        gaps = search.space.distances(pool, taken).min(axis=1, initial=np.inf)
        for point in pool[np.argsort(-gaps, kind="stable")]:
            if (batch := self.lift(Batch(point[None], ""))) is not None:
                yield point, batch.points[0]

    def learn(self, forecast: Forecast, state: list[float] | None, was_accurate: bool) -> None:
        """Compare a forecast with the true state, which is None if a call failed."""
        self.radius *= _GROWTH if was_accurate else _SHRINKAGE
        self.radius = min(max(self.radius, _SMALLEST_RADIUS), 1.0)
        if state is not None:
            rows = self.model.guarded_values
            error = rows(state, forecast.rest) - rows(forecast.state.tolist(), forecast.rest)
            self._errors.append(np.nan_to_num(np.abs(error)))

    def _fit(self, centre: np.ndarray) -> list[BlackBoxSurrogate] | None:
        count, tuned_at = len(self.search.samples), self._tuned_at
        self._tuned_at = count
        return self._fitter.fit(centre, Tuning.KEEP if count == tuned_at else Tuning.IMPROVE)

    def _screen(
        self,
        models: Sequence[Surrogate],
        aim: Aim,
        centre: np.ndarray,
        region: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """The best of some random starts that the surrogates take for feasible."""
        search, problem = self.search, self.search.problem
        unit = search.rng.random((_STARTS, search.space.n))
        moves = search.rng.random(unit.shape) < search.rng.random((_STARTS, 1))
        pool = np.vstack([centre, np.where(moves, search.space.sample(unit, region), centre)])
        states = problem.surrogate_model.predict_states(models, pool)
        violations = problem.completion.evaluate_batch(states)[1]
        is_usable = (violations <= violations[0]) & ~search.likely_to_fail(pool)
        merits = np.nan_to_num(aim(self.model.batch_values(states)), nan=np.inf)
        return pool[np.where(is_usable, merits, np.inf).argmin()]

    def _forecast(self, models: Sequence[Surrogate], found: Candidate | None) -> Forecast | None:
        if found is None or not found.consistent:
            return None
        point = self.search.space.snap(found.point)
        state = self.search.problem.surrogate_model.predict_states(models, point[None])[0]
        values = self.model.values(state, found.rest)
        return Forecast(point, state, found.rest, values) if np.isfinite(values).all() else None
