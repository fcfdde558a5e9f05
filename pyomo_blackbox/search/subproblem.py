"""The trust-region subproblem: the user's whole model, solved on the surrogates within a box."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.model.surrogate_model import Candidate, SurrogateModel
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.edges import CostlyJump, Edges
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.search.shared_simulators import effective_dimension
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_MOST_PAIRS = 500  # Of the moves of two integers at once, whose number is quadratic.


class Iterate(NamedTuple):
    """A point with its objective, its violation and the values of the inner variables."""

    point: np.ndarray
    objective: float
    violation: float
    inner: np.ndarray


class TrustRegion:
    """The box within ``radius`` of each range around ``centre``, in the centre's categories.

    Args:
        surrogates: One for each black box.
        penalty: The weight of the violation in the merit function.
        model: What is solved on the surrogates. By default the user's model; it may be that model
            with a back-off from its constraints, or with a scalarization of several objectives.
    """

    def __init__(
        self,
        context: Context,
        surrogates: Sequence[BlackBoxSurrogate],
        centre: Iterate,
        radius: float,
        penalty: float,
        model: SurrogateModel | None = None,
    ) -> None:
        self.context, self.surrogates, self.centre = context, surrogates, centre
        self.radius, self.penalty = radius, penalty
        self.model = model or context.problem.surrogate_model
        self.reach = context.space.reach(radius)
        self.lower, self.upper = context.space.around(centre.point, radius)
        self._edges = Edges(context, surrogates, centre.point, radius)
        self.cuts = self._edges.of_failures()

    @property
    def dimension(self) -> int:
        return effective_dimension(self.context.problem)

    def resized(self, radius: float, centre: Iterate | None = None) -> TrustRegion:
        """Return another region on the same surrogates."""
        centre = centre or self.centre
        return TrustRegion(self.context, self.surrogates, centre, radius, self.penalty, self.model)

    def length(self, point: np.ndarray) -> float:
        """Return the length of the step to a point, as a radius."""
        return float(self.context.step_lengths(point, self.centre.point))

    @property
    def has_edges(self) -> bool:
        """Whether calls nearby have failed, or have met a jump that costs."""
        return bool(self.cuts or self._jumps)

    @property
    def lacks_outputs_outside(self) -> bool:
        """Whether some calls have lacked an output where they broke a constraint."""
        return any(box.readings.explained for box in self.context.problem.boxes)

    @cached_property
    def _jumps(self) -> list[CostlyJump]:
        return self._edges.of_jumps(self.penalty)

    def solve_subproblem(self) -> Iterate | None:
        """Return the trial point: the optimum on the surrogates, or None if none is found.

        A step that crosses jumps pays for them, and competes with one that does not.
        """
        if (trial := self._solve()) is None:
            return None
        trial = self._backed_off(trial)
        crossed = [each for each in self._jumps if any(cut(trial.point) > 0 for cut in each.cuts)]
        if not crossed:
            return trial
        staying = copy(self)
        staying.cuts = self.cuts + [cut for jump in self._jumps for cut in jump.cuts]
        crossing = trial._replace(objective=trial.objective + sum(jump.rise for jump in crossed))
        trials = filter(None, (crossing, staying._solve()))
        return min(trials, key=lambda each: each.objective + self.penalty * each.violation)

    def _backed_off(self, trial: Iterate) -> Iterate:
        """Return the trial point an error inside the constraints, if a near miss lacks outputs."""
        context, factor = self.context, PARAMETERS.gap_back_off
        is_plain = self.model is context.problem.surrogate_model
        if not (factor and is_plain and self.lacks_outputs_outside):
            return trial
        model = context.back_off.at(self.surrogates, trial.point, trial.inner, factor)
        bounds, scale = (self.lower, self.upper), self._objective_scale
        found = model.solve(self.surrogates, trial.point, bounds, trial.inner, scale, self.cuts)
        return (self._iterate(found) if found and found.consistent else None) or trial

    def _solve(self) -> Iterate | None:
        centre = start = self.centre.point
        if self.model.can_screen and PARAMETERS.screened_start:
            pool = np.vstack([centre, self.random_points(40 + 10 * self.dimension)])
            start = pool[self.merits(pool).argmin()]
        if self.model.can_round and PARAMETERS.rounding:
            return self._relax_and_round(start)
        candidate = self._minimize(start)
        if candidate is None and (start != centre).any():
            candidate = self._minimize(centre)
        return self._iterate(candidate)

    def _minimize(self, start: np.ndarray, relax: bool = False) -> Candidate | None:
        bounds, inner, scale = (self.lower, self.upper), self.centre.inner, self._objective_scale
        return self.model.solve(self.surrogates, start, bounds, inner, scale, self.cuts, relax)

    def _iterate(self, candidate: Candidate | None) -> Iterate | None:
        """Return a solution with its predicted objective and violation, if those are defined."""
        if candidate is None:
            return None
        point, objective, inner, is_consistent = candidate
        violation = 0.0
        if not (is_consistent and len(inner) and np.isfinite(objective)):
            objective, violation = self.model.evaluate(self.surrogates, point, inner)
        trial = Iterate(point, objective, 0.0 if is_consistent else violation, inner)
        return trial if np.isfinite(objective) else None

    @cached_property
    def _objective_scale(self) -> tuple[float, float]:
        """The centre's objective, and by how much nearby samples show it to vary in the region."""
        samples, (centre, objective, *_) = self.context.samples, self.centre
        distances = np.abs((samples.points - centre) / self.reach).max(axis=1, initial=0)
        changes = np.abs(samples.objectives - objective)
        usable = np.flatnonzero((distances > 0) & (changes > 0))
        # Noisy calls crowd the centre, so there the telling ones are those near the region's edge.
        order = np.abs(np.log(distances[usable])) if self.context.noisy else distances[usable]
        near = usable[np.argsort(order, kind="stable")[: 2 * len(centre) + 2]]
        spread = np.median(changes[near] / np.maximum(distances[near], 1)) if len(near) else 0.0
        return objective, float(max(spread, 1e-7 * abs(objective)) or 1.0)

    # Screening: predictions at many points, with no subsolver

    def predict(
        self, points: np.ndarray, deviations: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return objectives and violations, with each output moved by its ``deviations``."""
        return self._screen(self.model.predict_states(self.surrogates, points, deviations))

    @cached_property
    def _screen(self) -> Any:
        return self.model.screen_around(self.surrogates, self.centre.point, self.centre.inner)

    def merits(self, points: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """Return the predicted merits, which are infinite beyond a hidden constraint."""
        objectives, violations = self.predict(points, deviations)
        merits = np.nan_to_num(objectives + self.penalty * violations, nan=np.inf, posinf=np.inf)
        return np.where(self.meets_cuts(points), merits, np.inf)

    def meets_cuts(self, points: np.ndarray) -> np.ndarray:
        """Return which points lie on the working side of each hidden constraint."""
        is_met = np.ones(len(points), dtype=bool)
        for cut in self.cuts:
            is_met &= cut(points) <= 0
        return is_met

    def random_points(self, count: int) -> np.ndarray:
        unit = self.context.rng.random((count, self.context.space.n))
        return self.context.space.sample(unit, (self.lower, self.upper))

    def _integer_neighbours(self, point: np.ndarray) -> np.ndarray:
        """Return the points of the region that differ by one in one or two integers."""
        single = self.context.space.moves(point)
        single = single[~single[:, self.context.space.categories].any(axis=1)]
        pairings = np.transpose(np.triu_indices(len(single), 1))
        first, second = self.context.rng.permutation(pairings)[:_MOST_PAIRS].T
        pairs = single[first] + single[second]
        pool = point + np.vstack([single, pairs[pairs.any(axis=1)]])
        return pool[((pool >= self.lower) & (pool <= self.upper)).all(axis=1)]

    # Rounding, which is far quicker than branch and bound

    def _relax_and_round(self, start: np.ndarray) -> Iterate | None:
        """Solve the relaxation of a space that has no continuous variable, and round it."""
        space, centre = self.context.space, self.centre.point
        candidate = self._minimize(start, relax=True)
        relaxed = start if candidate is None else candidate.point
        # In a narrow valley, some point along the step rounds better than its end.
        along = centre + np.linspace(0.3, 1.2, 19)[:, None] * (relaxed - centre)
        dither = space.step * self.context.rng.uniform(-0.5, 0.5, (PARAMETERS.roundings, space.n))
        pool = space.snap(np.vstack([centre, start, along, relaxed + dither]))
        point = self._beam_search(np.clip(pool, self.lower, self.upper))
        return self._iterate(Candidate(point, np.nan, self.centre.inner, False))

    def _beam_search(self, pool: np.ndarray) -> np.ndarray:
        """Return the best feasible point that moves of the integers reach from a pool.

        Half of the beam is the best feasible points, and half the best by merit: cheaper ones
        often lie beyond a point that is slightly infeasible.
        """
        keys, is_constrained = self.context.space.keys, self.model.is_constrained
        width = PARAMETERS.beam_width if is_constrained else 1
        seen: set[int] = set()
        expanded: set[int] = set()
        points, scores = pool[:0], np.empty((0, 3))
        for _ in range(PARAMETERS.beam_rounds):
            if not (new := {k: point for k, point in zip(keys(pool), pool) if k not in seen}):
                break
            seen.update(new)
            pool = np.array(list(new.values()))
            points, scores = np.vstack([points, pool]), np.vstack([scores, self._scores(pool)])
            best = np.lexsort((scores[:, 0], scores[:, 1]))[:width]
            beam = points[np.r_[best, np.argsort(scores[:, 2], kind="stable")[:width]]]
            parents = {k: point for k, point in zip(keys(beam), beam) if k not in expanded}
            expanded.update(parents)
            pool = np.vstack([pool[:0], *map(self._integer_neighbours, parents.values())])
        return points[np.lexsort((scores[:, 0], scores[:, 1]))[0]]

    def _scores(self, points: np.ndarray) -> np.ndarray:
        """Return each point's objective, violation and merit. Simulated points rank last."""
        context = self.context
        objectives, violations = self.predict(points)
        violations = np.where(violations <= context.problem.tolerance, 0, violations)
        scores = np.column_stack([objectives, violations, objectives + self.penalty * violations])
        scores[~self.meets_cuts(points) | np.isnan(scores[:, 2])] = np.inf
        is_spent = context.samples.known(points) & (not context.noisy)
        scores[is_spent | ~context.constraints.satisfied(points), 1] = np.inf
        return scores
