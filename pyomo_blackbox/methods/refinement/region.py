"""A trust region, and the best step that its surrogates see."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.members import breadth, spans_each_box
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.edge import failure_cuts, has_failed_there, repeats_a_failure
from pyomo_blackbox.methods.refinement.rounding import round_along_ray, round_within_constraints
from pyomo_blackbox.problem.surrogate_model.model import Candidate
from pyomo_blackbox.surrogates import BlackBoxSurrogate


class Step(NamedTuple):
    """A point with its predicted objective and violation, and the model's other variables."""

    point: np.ndarray
    objective: float
    violation: float
    rest: np.ndarray


class TrustRegion:
    """The box within ``radius`` of each range around ``centre``, in the centre's categories."""

    def __init__(
        self,
        search: Search,
        models: Sequence[BlackBoxSurrogate],
        centre: np.ndarray,
        radius: float,
        penalty: float,
    ) -> None:
        space = search.space
        self.search, self.models, self._problem = search, models, search.problem
        self.centre, self.radius, self.penalty = centre, radius, penalty
        self.reach = space.reach(radius)
        self.lower, self.upper = space.around(centre, radius)
        self._cuts = failure_cuts(search, models, centre, radius)
        self.is_at_an_edge = bool(self._cuts)
        # Without other variables, NumPy can judge points: to pick starts and to round.
        self.can_screen = not self._problem.completion.rest

    @property
    def breadth(self) -> int:
        """The dimension by which pools of candidates are sized."""
        return breadth(self._problem)

    def resized(self, centre: np.ndarray, radius: float) -> TrustRegion:
        """Another region on the same surrogates."""
        return TrustRegion(self.search, self.models, centre, radius, self.penalty)

    def best_step(self, objective: float, rest: np.ndarray, violation: float = 0.0) -> Step | None:
        """The optimum of the whole model on the surrogates. None if IPOPT finds none.

        The arguments describe the centre.
        """
        step = self._best_step(objective, rest, violation)
        space, narrower = self.search.space, copy(self)
        if step is not None and has_failed_there(self.search, step.point, self.centre):
            narrower.lower, narrower.upper = space.pinned(self.centre, (self.lower, self.upper))
        elif step is not None and repeats_a_failure(self.search, step.point):
            length = np.abs(space.offsets(step.point, self.centre)).max()
            narrower.lower, narrower.upper = space.around(self.centre, length / 2)
        else:
            return step
        return narrower._best_step(objective, rest, violation)

    def _best_step(self, objective: float, rest: np.ndarray, violation: float) -> Step | None:
        scale = (objective, self._objective_spread(objective))
        start = self.centre
        if self.can_screen:
            pool = np.vstack([self.centre, self.random_points(40 + 10 * self.breadth)])
            start = pool[self.merits(pool).argmin()]
        if self._can_round():
            return self._relax_and_round(start, scale, rest)
        candidate = self._solve(start, (self.lower, self.upper), rest, scale)
        if candidate is None and start is not self.centre:
            candidate = self._solve(self.centre, (self.lower, self.upper), rest, scale)
        step = self._step(candidate)
        restored = -np.inf if step is None else violation - step.violation
        if violation and restored < violation / 2:
            # Contradicting the surrogates least may trade the worst constraint for the others.
            other = self._step(
                self._solve(start, (self.lower, self.upper), rest, scale, worst=violation)
            )
            if other is not None and violation - other.violation > 2 * restored:
                return other
        return step

    def _solve(
        self,
        start: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        rest: np.ndarray,
        scale: tuple[float, float],
        relax: bool = False,
        worst: float | None = None,
    ) -> Candidate | None:
        model = self._problem.surrogate_model
        return model.solve(self.models, start, bounds, rest, scale, self._cuts, relax, worst)

    def _step(self, candidate: Candidate | None) -> Step | None:
        if candidate is None:
            return None
        point, objective, rest, consistent = candidate
        if consistent and not self.can_screen:
            return Step(point, objective, 0.0, rest)
        state = self._problem.surrogate_model.predict_states(self.models, point[None])[0]
        objective, violation, _ = self._problem.completion.complete(
            state.tolist(), rest, simulated=False
        )
        return (
            Step(point, objective, 0.0 if consistent else violation, rest)
            if np.isfinite(objective)
            else None
        )

    def _can_round(self) -> bool:
        """Whether NumPy can round a relaxation, which is far quicker than branch and bound."""
        space, rows = self.search.space, self._problem.algebra.rows
        if not self.can_screen or not space.n_discrete:
            return False
        return not rows or (space.is_discrete and not any(row.is_equality for row in rows))

    def _relax_and_round(
        self, start: np.ndarray, scale: tuple[float, float], rest: np.ndarray
    ) -> Step | None:
        space, bounds = self.search.space, (self.lower, self.upper)
        candidate = self._solve(start, bounds, rest, scale, relax=True)
        relaxed = start if candidate is None else candidate.point
        if self._problem.algebra.rows:
            point = round_within_constraints(self, relaxed)
            return self._step(Candidate(point, np.nan, rest, False))
        point = round_along_ray(self, start, relaxed)
        if not space.is_discrete:
            polished = self._solve(point, space.pinned(point, bounds), rest, scale, relax=True)
            point = point if polished is None else polished.point
        return self._step(Candidate(point, np.nan, rest, True))

    def neighbours(self, point: np.ndarray) -> np.ndarray:
        """The points of the region that differ by one in one or two integers."""
        single = self.search.space.moves(point)
        single = single[~single[:, self.search.space.categories].any(axis=1)]
        pairings = np.transpose(np.triu_indices(len(single), 1))
        first, second = self.search.rng.permutation(pairings)[: constants.MOST_PAIRS].T
        pairs = single[first] + single[second]
        pool = point + np.vstack([single, pairs[pairs.any(axis=1)]])
        return pool[((pool >= self.lower) & (pool <= self.upper)).all(axis=1)]

    def predict(
        self, points: np.ndarray, deviations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Objectives and violations on the surrogates, for a region that ``can_screen``."""
        states = self._problem.surrogate_model.predict_states(self.models, points, deviations)
        return self._problem.completion.evaluate_batch(states)

    def merits(self, points: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """Predicted merits, infinite beyond the edge of failure."""
        objectives, violations = self.predict(points, deviations)
        merits = np.nan_to_num(objectives + self.penalty * violations, nan=np.inf, posinf=np.inf)
        return np.where(self.is_safe(points), merits, np.inf)

    def is_safe(self, points: np.ndarray) -> np.ndarray:
        is_safe = np.ones(len(points), dtype=bool)
        for cut in self._cuts:
            is_safe &= points @ cut.normal <= cut.offset
        return is_safe

    def random_points(self, count: int) -> np.ndarray:
        space = self.search.space
        unit = self.search.rng.random((count, space.n))
        return space.sample(unit, (self.lower, self.upper))

    def _objective_spread(self, objective: float) -> float:
        """How much the objective changes across the region, by the slopes to nearby samples."""
        samples = self.search.samples
        distances = np.abs((samples.points - self.centre) / self.reach).max(axis=1)
        changes = np.abs(samples.objectives - objective)
        usable = np.flatnonzero((distances > 0) & (changes > 0))
        # Noisy calls crowd the centre, so there the telling ones are those near the region's edge.
        order = np.abs(np.log(distances[usable])) if self.search.noisy else distances[usable]
        near = usable[np.argsort(order, kind="stable")[: 2 * len(self.centre) + 2]]
        spread = np.median(changes[near] / np.maximum(distances[near], 1)) if len(near) else 0.0
        return float(max(spread, 1e-7 * abs(objective)) or 1.0)

    def model_inputs(self, points: np.ndarray) -> list[tuple[BlackBoxSurrogate, np.ndarray]]:
        """Each black box's surrogate, with the inputs that it would get at these points."""
        states = self._problem.surrogate_model.predict_states(self.models, points)
        boxes = zip(self._problem.boxes, self.models)
        return [(model, box.features(box.batch_inputs(states))) for box, model in boxes]

    def is_poised(self) -> bool:
        """Whether samples nearby span every direction, so that the slopes can be believed."""
        samples = self.search.samples
        offsets = (samples.points[~np.isnan(samples.objectives)] - self.centre) / self.reach
        offsets = offsets[np.abs(offsets).max(axis=1) <= constants.NEARBY]
        if spans_each_box(self._problem, offsets, self.search.space.ordered, constants.POISED):
            return True
        directions = self.search.space.ordered.sum() - self.search.constraints.n_equalities
        if len(offsets) <= directions:
            return False
        extents = np.linalg.svd(offsets, compute_uv=False)
        return directions < 1 or extents[directions - 1] >= constants.POISED
