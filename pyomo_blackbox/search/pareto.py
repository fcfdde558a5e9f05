"""The search for a Pareto front: each call goes where the predicted hypervolume grows most.

One iteration is ``_next_point``. It checks the last predictions, solves the subproblem for the
most promising targets, and falls back on a space-filling point.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.configuration import Configuration
from pyomo_blackbox.model.pareto.archive import Archive
from pyomo_blackbox.model.pareto.scalarization import Scalarization
from pyomo_blackbox.model.pareto.zones import hypervolume_improvement
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.budget import BudgetedRun
from pyomo_blackbox.search.configurations import Configurations
from pyomo_blackbox.search.earlier import GIVEN
from pyomo_blackbox.search.interface import Batch, Context, Ending, Proposals, Steps
from pyomo_blackbox.search.pareto_subproblem import ParetoSubproblem, Prediction
from pyomo_blackbox.search.pareto_targets import Target, Targets, tolerated_error
from pyomo_blackbox.search.sampling import design, farthest_points
from pyomo_blackbox.subsolvers import seconds_left

_MOST_CONFIGURATIONS = 32  # Besides those that the first objective's search has sampled.
_POOL_SIZE = 100  # Random points, of which the farthest from all samples is simulated.
_MOST_LISTED = 2000  # In an integer space of no more points, the pool is all of them.


class _Trial(NamedTuple):
    """A point of the run that is proposed for a target.

    Attributes:
        improvement: The predicted one, over the objectives that were ``known`` then.
        restorations: The restoration steps that led to it.
    """

    improvement: float
    point: np.ndarray
    target: Target
    scalarization: Scalarization
    subproblem: ParetoSubproblem
    prediction: Prediction
    known: np.ndarray
    restorations: int = 0


class ParetoSearch:
    """Proposes the points of a run with several objectives, in all of its configurations."""

    def __init__(self, configurations: Configurations, archive: Archive) -> None:
        self._run, self._configurations, self._archive = configurations.run, configurations, archive
        self._targets = Targets(archive, self._run.gradient_calls)
        self._subproblems: dict[Configuration, ParetoSubproblem] = {}
        for configuration in self._run.model.varied_configurations(_MOST_CONFIGURATIONS):
            self._subproblem(configuration)
        self._pending: dict[int, _Trial] = {}  # By the key of the point.
        self._restorations: list[_Trial] = []
        self._n_proposed = self._n_explored = self._fruitless = 0
        self.has_begun = False

    def propose(self, opening: Proposals, n_given: int) -> Proposals:
        """Yield batches until the budget ends or, without one, until no target is worth a call.

        Args:
            opening: The search for the first objective, which runs until a point is feasible.
            n_given: The number of the user's own points, which that search simulates first.
        """
        run, n_earlier = self._run, len(self._run.samples)
        yield from self._first_samples(BudgetedRun(run, opening), n_given)
        self.has_begun = bool(self._archive.designs)
        if self.has_begun and n_earlier and not run.has_budget:
            self._look_back(n_earlier)
        while self.has_begun and seconds_left():
            if not run.has_budget and self._fruitless > run.gradient_calls:
                return Ending(False, "further calls promise little gain in hypervolume")
            points: list[np.ndarray] = []
            for _ in range(1 if run.asynchronous else min(run.workers, run.remaining())):
                points += [] if (point := self._next_point(points)) is None else [point]
            if not points and run.remaining():
                break
            yield Batch(np.array(points or run.samples.points[:1]), "front", close_recycles=False)
        return Ending(False, "it finds no point that is new and feasible")

    def speculate(self) -> Batch | None:
        """Return a point for an idle worker."""
        point = self._next_point([])
        return None if point is None else Batch(point[None], "front", close_recycles=False)

    def _first_samples(self, opening: BudgetedRun, n_given: int) -> Steps:
        """Seek a feasible point and a gradient, and then fill the space up to two simplices."""
        run = self._run
        yield from opening.take(max(n_given + 1, run.gradient_calls + 1 - len(run.samples)))
        while not self._archive.designs and opening.ending is None:
            yield from opening.take(run.workers)
        points: list[np.ndarray] = []
        for _ in range(min(2 * run.gradient_calls - len(run.samples), run.remaining() // 4)):
            points += [] if (point := self._explore(points)) is None else [point]
        if points:
            yield Batch(np.array(points), "design", close_recycles=False)

    def _look_back(self, n_earlier: int) -> None:
        """Count earlier searches' last calls as fruitless, as far as no target is worth one now.

        Only those count that added little hypervolume.
        """
        samples, archive = self._run.samples, self._archive
        later = range(2 * self._run.gradient_calls, n_earlier)  # Than the first design.
        earlier = [index for index in later if samples.origin(index)[0] in ("front", GIVEN)]
        self._n_proposed, scale = len(earlier), archive.scale()
        self._n_explored = len(earlier) // (PARAMETERS.exploration_period or 1)
        known, owners = scale(archive.current.values), [each.sample for each in archive.designs]
        for index in reversed(earlier[-self._run.gradient_calls - 1 :]):
            is_own = np.equal(owners, index)
            gains = (hypervolume_improvement(known[~is_own], each) for each in known[is_own])
            if max(gains, default=0) >= PARAMETERS.least_hypervolume or self._best_trial():
                return
            self._fruitless += 1

    def _next_point(self, chosen: list[np.ndarray]) -> np.ndarray | None:
        """Return the next point to simulate, given those ``chosen`` for the same batch."""
        self._check_predictions(chosen)
        self._n_proposed += 1
        period = PARAMETERS.exploration_period
        trial = self._restorations.pop() if self._restorations else None
        if trial is None and (not period or self._n_proposed % period):
            trial = self._best_trial()
            self._fruitless = 0 if trial else self._fruitless + 1
        if trial is not None:
            self._pending[self._key(trial.point)] = trial
            return trial.point
        self._n_explored += 1
        is_along = PARAMETERS.explore_along_front and self._n_explored % 3
        point = self._explore(chosen, along_front=True) if is_along else None
        return self._explore(chosen) if point is None else point

    # Trial points

    def _best_trial(self) -> _Trial | None:
        """Solve for the targets by their expected improvement, until none should beat the best."""
        targets = self._targets.ranked(self._pending_values())
        widest = [target for target in targets if not target.is_nonsmooth]
        widest.sort(key=lambda target: target.potential, reverse=True)
        best = self._solve_from_anywhere(widest) if PARAMETERS.pareto_random_starts else None
        if PARAMETERS.random_target:
            # A part of the front that has no wide zone may still lie far behind the true one.
            best = _better(best, self._solve(widest[self._run.rng.integers(len(widest))]))
        for number, target in enumerate(targets[: 2 * PARAMETERS.pareto_solves]):
            improvement = best.improvement if best else 0.0
            if improvement >= self._targets.expected_improvement(target) / 2:
                break
            if improvement > PARAMETERS.least_hypervolume and number >= PARAMETERS.pareto_solves:
                break
            best = _better(best, self._solve(target))
        return best

    def _solve(self, target: Target) -> _Trial | None:
        trial = self._solve_nonsmooth(target) if target.is_nonsmooth else self._solve_smooth(target)
        self._targets.record_solve(target, trial.improvement if trial else 0.0)
        return trial

    def _solve_smooth(self, target: Target) -> _Trial | None:
        """Solve from one of a target's neighbours, in a region that reaches toward the others."""
        start = target.neighbours[self._run.rng.integers(len(target.neighbours))]
        subproblem, scalarization = self._subproblem(start.configuration), target.scalarization()
        space, centre = subproblem.context.space, start.point
        points = np.array(
            [each.point for each in target.neighbours if each.configuration is start.configuration]
        )
        apart = np.abs(space.offsets(points, centre)[:, space.ordered]).max(initial=0)
        radius = max(subproblem.radius, 0.75 * apart) / 2**target.attempts.poor_calls
        if target.objective is None and target.attempts.poor_solves % 2:  # From between them.
            centre = np.where(space.ordered, space.snap(points.mean(axis=0)), centre)
            radius /= 2
        prediction = subproblem.solve(scalarization, centre, radius, start.inner)
        return self._trial(target, scalarization, subproblem, prediction)

    def _solve_from_anywhere(self, widest: list[Target]) -> _Trial | None:
        """Solve for a wide target in any category or configuration, which no region reaches."""
        rng, subproblems = self._run.rng, list(self._subproblems.values())
        if len(subproblems) == 1 and subproblems[0].context.space.ordered.all():
            return None
        target = widest[rng.integers(min(len(widest), PARAMETERS.random_start_targets))]
        subproblem = subproblems[rng.integers(len(subproblems))]
        [centre] = design(subproblem.context, 1) if subproblem.context.space.n else [np.empty(0)]
        scalarization = target.scalarization()
        prediction = subproblem.solve(scalarization, centre, subproblem.radius, None)
        trial = self._trial(target, scalarization, subproblem, prediction)
        # Far from the front, a prediction deserves only the trust that the radius has earned.
        return trial and trial._replace(improvement=trial.improvement * subproblem.radius**2)

    def _solve_nonsmooth(self, target: Target) -> _Trial | None:
        """Seek an anchor point by sampling the surrogates, and then a piecewise model."""
        [anchor], objective, archive = target.neighbours, target.objective, self._archive
        assert objective is not None
        subproblem, centre = self._subproblem(anchor.configuration), anchor.point
        context, is_linear = subproblem.context, subproblem.objectives.is_linear(objective)
        if not context.space.n or target.potential < PARAMETERS.negligible_hypervolume:
            return None
        if subproblem.model.has_kink(objective):  # The smooth pieces serve it better.
            return None
        if context.problem.inner_problem.has_freedom and not is_linear:
            return None  # Sampling holds the inner variables, which would have to move.

        def sample(radius: float, replaced: dict) -> _Trial | None:
            scalarization, radius = target.scalarization(), radius / 2**target.attempts.poor_calls
            found = subproblem.solve_by_sampling(
                scalarization, centre, radius, anchor.inner, replaced
            )
            return self._trial(target, scalarization, subproblem, found)

        trial = None if is_linear else sample(subproblem.radius, {})
        if trial is None:
            designs = [
                each
                for each in archive.feasible.values()
                if each.configuration is anchor.configuration
            ]
            points = np.array([each.point for each in designs])
            values = np.array([archive.best_values(each.sample)[objective] for each in designs])
            if hinges := subproblem.fit_hinges(centre, points, values):
                # Hinges hold only among the nearest calls, which close in with each attempt.
                nearest = np.sort(context.space.distances(centre[None], points)[0])
                radius = min(nearest[: context.space.n + 2][-1], PARAMETERS.widest_kink_radius)
                trial = sample(radius, {objective: hinges})
        return trial and trial._replace(improvement=min(trial.improvement, target.potential))

    def _trial(
        self,
        target: Target,
        scalarization: Scalarization,
        subproblem: ParetoSubproblem,
        prediction: Prediction | None,
    ) -> _Trial | None:
        """Return a prediction as a trial point, if it is new and worth a call."""
        if prediction is None:
            return None
        batch = subproblem.view.lift(Batch(prediction.point[None], "", close_recycles=False))
        if batch is None or (key := self._key(batch.points[0])) in self._pending:
            return None
        if (index := self._run.samples.find(key)) is not None:
            self._archive.reoptimize(index, scalarization)  # It needs no call.
            return None
        known = np.vstack([self._archive.current.values, *self._pending_values()])
        improvement = self._targets.improvement(target, prediction.values, known)
        improvement *= PARAMETERS.target_discount**target.attempts.poor_calls
        is_thrifty = target.objective is None and not self._run.has_budget
        least = PARAMETERS.least_hypervolume if is_thrifty else PARAMETERS.negligible_hypervolume
        if improvement < least:
            return None
        point = batch.points[0]
        return _Trial(improvement, point, target, scalarization, subproblem, prediction, known)

    # Their outcomes

    def _check_predictions(self, chosen: list[np.ndarray]) -> None:
        """Update from each trial point that has been simulated."""
        under_way = self._under_way(chosen)
        for key in [key for key in self._pending if key not in under_way]:
            trial, index = self._pending.pop(key), self._run.samples.find(key)
            if index is not None:
                self._update(trial, index)

    def _update(self, trial: _Trial, index: int) -> None:
        """Compare a sample with its prediction, and queue a restoration step if it needs one."""
        archive, subproblem, prediction = self._archive, trial.subproblem, trial.prediction
        context, target = subproblem.context, trial.target
        own = context.samples.find(context.space.keys(prediction.point[None])[0])
        state, is_accurate = None, False
        if own is not None and not np.isnan(context.samples.objectives[own]):
            state, scale = context.samples.state(context.problem.sequence, own), archive.scale()
            values = subproblem.objectives.values(state, prediction.inner)
            error = np.abs(scale(values) - scale(prediction.values)).max()
            is_accurate = error < tolerated_error(trial.improvement, len(values))
            self._targets.errors[index] = error
        self._targets.record_error(target, index, prediction.values)
        if not trial.restorations and not target.is_nonsmooth:
            subproblem.update(prediction, state, is_accurate)
        archive.reoptimize(index, trial.scalarization, PARAMETERS.negligible_hypervolume)
        is_infeasible = state is not None and index not in archive.feasible
        if is_infeasible and own is not None and (step := self._restore(trial, own)):
            self._restorations.append(step)
            return
        joined = (each.values for each in archive.designs if each.sample == index)
        achieved = (self._targets.improvement(target, each, trial.known) for each in joined)
        is_poor = max(achieved, default=0) <= PARAMETERS.target_discount**2 * trial.improvement
        target.attempts.poor_calls = target.attempts.poor_calls + 1 if is_poor else 0

    def _restore(self, trial: _Trial, own: int) -> _Trial | None:
        """Return the restoration step from a trial point, if it keeps enough of the improvement."""
        if trial.restorations >= PARAMETERS.pareto_restorations:
            return None
        prediction = trial.subproblem.restore(own, trial.prediction.inner)
        step = self._trial(trial.target, trial.scalarization, trial.subproblem, prediction)
        least = min(trial.improvement / 4, PARAMETERS.least_hypervolume)
        if step is None or step.improvement < least:
            return None
        return step._replace(restorations=trial.restorations + 1)

    # Exploration

    def _explore(self, chosen: list[np.ndarray], along_front: bool = False) -> np.ndarray | None:
        """Return the point farthest from all others, in the configuration that is sampled least."""
        run, under_way = self._run, self._under_way(chosen)
        taken: dict[Configuration, list] = {each: [] for each in self._subproblems}
        for point in map(np.ndarray.tolist, chosen):
            configuration = run.model.configuration_at(point)
            taken[configuration].append(configuration.own(point))

        def density(configuration: Configuration) -> float:
            context = self._subproblems[configuration].context
            return (len(context.samples) + len(taken[configuration])) / (context.space.n + 1)

        for configuration in sorted(self._subproblems, key=density):
            view = self._subproblems[configuration].view
            designs = self._archive.designs if along_front else []
            front = np.array(
                [each.point for each in designs if each.configuration is configuration]
            )
            pool = _pool(view.context, front)
            for point in _farthest_first(view.context, pool, taken[configuration]):
                if (batch := view.lift(Batch(point[None], ""))) is not None:
                    key = self._key(batch.points[0])
                    if key not in under_way and run.samples.find(key) is None:
                        return batch.points[0]
        return None

    def _subproblem(self, configuration: Configuration) -> ParetoSubproblem:
        if configuration not in self._subproblems:
            view = self._configurations.of(configuration)
            objectives = self._archive.objectives_of(configuration)
            self._subproblems[configuration] = ParetoSubproblem(view, objectives)
        return self._subproblems[configuration]

    def _pending_values(self) -> list[np.ndarray]:
        return [trial.prediction.values for trial in self._pending.values()]

    def _under_way(self, chosen: list[np.ndarray]) -> set[int]:
        return {self._key(point) for point in (*self._run.pending(), *chosen)}

    def _key(self, point: np.ndarray) -> int:
        return self._run.space.keys(point[None])[0]


def _better(first: _Trial | None, second: _Trial | None) -> _Trial | None:
    return max(filter(None, (first, second)), key=lambda each: each.improvement, default=None)


def _pool(context: Context, front: np.ndarray) -> np.ndarray:
    """Return candidates for exploration.

    Given points of the ``front``, only the variables in which those differ are drawn anew. A
    further part of a front often shares the others, and a point anywhere would be dominated.
    """
    space, rng = context.space, context.rng
    if not space.n:
        return np.empty((1, 0))
    if len(front) < 2 and space.size <= _MOST_LISTED:  # A design would avoid likely failures.
        pool = space.lower + rng.permutation(list(np.ndindex(*(space.width + 1).astype(int))))
        return pool[context.constraints.satisfied(pool)]
    pool = design(context, _POOL_SIZE)
    if len(front) < 2:
        return pool
    spread = np.std(space.offsets(front, front[0]), axis=0)
    chances = (spread / (spread.max() or 1)) ** 2 - PARAMETERS.constant_along_front
    is_drawn = rng.random(pool.shape) < chances
    is_drawn[:, spread.argmax()] = True
    return np.where(is_drawn, pool, rng.choice(front, len(pool)))


def _farthest_first(context: Context, pool: np.ndarray, chosen: list) -> Iterator[np.ndarray]:
    """Yield the pool's new points, for as long as the caller rejects them."""
    taken = np.reshape(chosen, (len(chosen), context.space.n))
    while len(pool) and len(found := farthest_points(context, pool, 1, taken)):
        yield found[0]
        pool = pool[(pool != found[0]).any(axis=1)]
