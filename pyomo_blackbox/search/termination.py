"""The stopping rules of a run that has no budget.

Between two restarts the best point is confirmed, and then one of two findings ends the search:
the surrogates predict call after call wherever it is made, or the restarts have led to known optima
so often that little room is left for another. Either is first put to the test by restarts on the
surrogates, which cost no call unless they lead somewhere new.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.earlier import GIVEN, isolation
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Outcomes,
    Proposals,
    Scope,
    Steps,
)
from pyomo_blackbox.search.noise import PosteriorMean
from pyomo_blackbox.search.optimality import (
    NEIGHBOURHOOD,
    confirm,
    is_local_optimum,
    least_reduction,
    separations,
    typical_change,
)
from pyomo_blackbox.search.sampling import clustered_points, design, farthest_points
from pyomo_blackbox.search.starts import earlier_end
from pyomo_blackbox.search.subproblem import TrustRegion
from pyomo_blackbox.search.trust_region import TrustRegionSearch
from pyomo_blackbox.surrogates import BlackBoxSurrogate, Tuning

_CANDIDATES = 20  # Among many more, the farthest from the samples would always be a corner.

Review = Generator[Batch, Outcomes, Ending | None]  # None means that the search must go on.


class StoppingRules:
    """Decides when one configuration has been searched enough.

    It reads the configuration's local ``searches``, and adds its own. Where the scope is the
    budget, it ends no search and only confirms what it can.
    """

    def __init__(self, context: Context, scope: Scope, searches: list[TrustRegionSearch]) -> None:
        self._context, self._searches = context, searches
        self._scope, self._is_local = scope, scope is Scope.LOCAL
        self._incumbent: int | None = None  # The best sample when it was last put to the test.
        self._is_confirmed = self._has_nearby_minima = False
        self._rounds = self._fruitless = self._validations = self._predicted = 0
        self._has_looked_back = self._was_surprised = False
        self._surrogate_optima: list[int] = []
        self._estimates: list[float] = []  # Of a noisy optimum, after each round.

    @property
    def wants_perturbations(self) -> bool:
        """Whether they may still pay. After a few fruitless rounds they only spend a budget."""
        rounds = PARAMETERS.fewest_fruitless if self._context.is_bound_constrained else 1
        return self._scope is Scope.BUDGET or self._has_nearby_minima or self._fruitless <= rounds

    def examine(self, index: int) -> None:
        """List a sample among the optima if the calls so far confirm it."""
        context = self._context
        known = context.samples.points[context.optima.indices]
        is_new = separations(context, known, index).min(initial=np.inf) > NEIGHBOURHOOD
        if is_new and is_local_optimum(context, index):
            context.optima.add(index)

    def review(self) -> Review:
        """Apply the rules before a restart, with the calls that they need."""
        self._rounds, self._fruitless = self._rounds + 1, self._fruitless + 1
        while self._scope is not Scope.BUDGET and self._context.samples.best is not None:
            yield from self._confirm_best()
            if self._is_local and self._is_confirmed:
                return self._ending("")
            reason = yield from self._validate_surrogates()
            if not reason and (reason := self._bayesian_rule()):
                yield from self._look_for_nearby_minima()
                reason = "" if self._has_nearby_minima else reason
            if reason:
                yield from self._restart_on_surrogates()
                yield from self._follow_runners_up()
            if not self._has_improved():
                return self._ending(reason) if reason else None
        return None

    def review_integer_search(self) -> Review:
        """Apply the one rule of the search over many integers: a long stall ends it."""
        context, samples = self._context, self._context.samples
        if self._scope is Scope.BUDGET or samples.best is None:
            return None
        before, stall = samples.best, len(samples) - 1 - samples.best
        patience = max(2 * before, PARAMETERS.shortest_stall * context.gradient_calls)
        if stall < (context.space.n if self._is_local and not context.noisy else patience):
            return None
        yield from self._confirm_best()
        if (self._is_local and self._is_confirmed) or (
            stall >= patience and samples.best == before
        ):
            return self._ending(f"the last {stall} calls brought no gain")
        return None

    def review_noisy_search(self, leader: TrustRegionSearch, calls: int) -> Ending | None:
        """Apply the rules for noise after so many calls: a steady estimate ends the search."""
        context, (_, objective, violation, _) = self._context, leader.iterate
        if calls >= PARAMETERS.most_noisy_calls * context.gradient_calls:
            return Ending(False, "the optimum is as sharp as refinement's calls can make it")
        rounds, is_feasible = PARAMETERS.steady_rounds, violation <= context.problem.tolerance
        self._estimates = [*self._estimates, objective][-rounds:] if is_feasible else []
        is_early = calls < PARAMETERS.fewest_noisy_calls * context.gradient_calls
        if self._scope is Scope.BUDGET or is_early or len(self._estimates) < rounds:
            return None
        return self._if_steady(leader, self._estimates)

    def review_earlier_noisy_search(self, start: int | None) -> Ending | None:
        """Apply the rule for noise to the calls of earlier searches, with no new one.

        If that ends the search, the optimum near ``start`` joins the searches as their leader.
        """
        context, samples, rounds = self._context, self._context.samples, PARAMETERS.steady_rounds
        is_early = context.n_earlier < PARAMETERS.fewest_earlier_noisy * context.gradient_calls
        if self._scope is Scope.BUDGET or is_early or start is None:
            return None
        mean = PosteriorMean(context, start)
        local = TrustRegionSearch(context, start, PARAMETERS.restart_radius, mean)
        optimum = mean.settle(region) if (region := local.fit_region()) else None
        if optimum is None or optimum.violation > context.problem.tolerance:
            return None
        apart = context.step_lengths(samples.points, optimum.point)
        apart[np.isnan(samples.objectives)] = np.inf
        if np.sum(apart < PARAMETERS.same_basin) < rounds * context.gradient_calls:
            return None  # Those searches were after another optimum.
        local.centre_index, ending = int(apart.argmin()), None
        if len(context.earlier_replicates()) >= rounds:
            ending = Ending(False, "an earlier search had ended at this optimum")
        elif len(estimates := _earlier_estimates(local)) == rounds:
            ending = self._if_steady(local, estimates)
        self._searches += [local] if ending else []
        return ending

    def _if_steady(self, leader: TrustRegionSearch, estimates: list[float]) -> Ending | None:
        context, objective = self._context, leader.iterate.objective
        # Where noise hardly reaches the optimum, the subsolver's last digits exceed its error.
        nearest = int(np.nanargmin(np.abs(context.samples.objectives - objective)))
        slack = max(2 * leader.acceptance.error, least_reduction(context, nearest))
        if np.ptp(estimates) <= slack < math.inf:
            return Ending(False, "more calls no longer move the optimum by more than its error")
        return None

    def conclude(self, reason: str) -> Proposals:
        """End a search whose restarts have long been fruitless. Spare calls confirm optima."""
        context = self._context
        reserve = (PARAMETERS.runners_up + 2) * PARAMETERS.runner_up_calls * context.gradient_calls
        if context.samples.best is None:
            return Ending(False, reason)
        if not self._is_local and context.remaining() > reserve:
            yield from self._follow_runners_up()
        if self._scope is Scope.BUDGET:
            return Ending(False, reason)
        yield from self._confirm_best()
        return self._ending(reason)

    def _ending(self, reason: str) -> Ending:
        if self._is_local:
            said = "the best point is a local optimum" if self._is_confirmed else reason
            return Ending(self._is_confirmed, said)
        return Ending(True, f"further search is unlikely to find anything better, as {reason}")

    def _has_improved(self) -> bool:
        samples = self._context.samples
        if self._incumbent is None or not samples.feasible[self._incumbent]:  # Or it is set aside.
            return True
        reduction = samples.objectives[self._incumbent] - samples.best_objective
        return bool(reduction > least_reduction(self._context, self._incumbent))

    def _confirm_best(self) -> Steps:
        samples = self._context.samples
        if samples.best is not None and not self._context.noisy and self._has_improved():
            found = yield from confirm(self._context, samples.best, self._searches)
            self._incumbent, self._is_confirmed = samples.best, found is not None
            self._fruitless, self._predicted = min(self._fruitless, 1), 0
        elif samples.best is not None and not self._is_confirmed:
            self.examine(samples.best)  # The calls since may have supplied what the test lacked.
            self._is_confirmed = samples.best in self._context.optima.indices

    def _validate_surrogates(self) -> Generator[Batch, Outcomes, str]:
        """Call far from the samples while the surrogates predict that. Return any reason to end."""
        context, radii = self._context, PARAMETERS.validation_radii
        # Rounding makes false optima that no smooth model shows, so integers need perturbations.
        if self._has_nearby_minima or (context.space.n_discrete and self._fruitless <= 1):
            return ""
        wanted = max(PARAMETERS.fewest_validations, context.gradient_calls)
        if not self._has_looked_back:
            self._predicted, self._was_surprised = _earlier_validations(context, wanted)
            self._has_looked_back, self._validations = True, self._predicted
        if self._was_surprised and not context.still_due("refinement: check", context.workers):
            return ""
        while self._predicted < wanted:
            self._validations += 1
            count = yield from _validate(context, radii[(self._validations - 1) % len(radii)])
            self._predicted = self._predicted + count if count else 0
            if not count:
                return ""
        return (
            f"the surrogates predicted the last {self._predicted} calls in unexplored places, "
            "and promise no better point"
        )

    def _bayesian_rule(self) -> str:
        """Return a reason to stop if the unknown optima's expected share of the box is small.

        After N starts have found w optima, it is w (w + 1) / (N (N - 1)): Boender and Rinnooy Kan,
        "Bayesian stopping rules for multistart global optimization methods".
        """
        context, ends, starts = self._context, self._distinct_ends(), self._rounds
        # A variable that does not matter gives many optima of one value, and each category has
        # an optimum of its own. Neither says anything of the landscape.
        levels = np.diff(context.samples.objectives[ends]) > 10 * least_reduction(context, ends[0])
        categories = context.samples.points[ends][:, context.space.categories]
        found = max(2 + int(levels.sum()) - len({row.tobytes() for row in categories}), 1)
        is_covered = found * (found + 1) <= PARAMETERS.unseen_share * starts * (starts - 1)
        is_early = self._fruitless <= PARAMETERS.fewest_fruitless
        if self._has_nearby_minima or not is_covered or is_early:
            return ""
        places = "the same optimum" if len(ends) == 1 else f"only {len(ends)} distinct optima"
        return f"{starts} starts led to {places}"

    def _look_for_nearby_minima(self) -> Steps:
        """Search from close to the best point, where restarts would take all optima for one."""
        context, samples, best = self._context, self._context.samples, self._incumbent
        if best is None or context.space.is_discrete:
            return
        for inner in PARAMETERS.nearby_minima_distances:
            apart = separations(context, samples.points, best)
            steps = (samples.points - samples.points[best])[:, context.space.discrete]
            is_start = samples.feasible & ~steps.any(axis=1)
            ring = np.flatnonzero(is_start & (inner < apart) & (apart <= 2 * inner))
            if len(ring) and not self._has_nearby_minima:
                start = int(ring[samples.objectives[ring].argmin()])
                end = yield from self._follow(start, [best], NEIGHBOURHOOD)
                self._has_nearby_minima = end is not None and bool(
                    separations(context, samples.points[end], best) < 2 * PARAMETERS.same_basin
                    and abs(samples.objectives[end] - samples.objectives[best])
                    > 10 * least_reduction(context, best)
                )

    def _distinct_ends(self) -> list[int]:
        """Return the best sample and the feasible ends of searches, one a basin, best first."""
        context, samples = self._context, self._context.samples
        assert samples.best is not None
        ends = [samples.best]
        centres = [
            local.centre_index for local in self._searches if samples.feasible[local.centre_index]
        ]
        for centre in sorted(centres, key=samples.objectives.__getitem__):
            if separations(context, samples.points[ends], centre).min() > 2 * PARAMETERS.same_basin:
                ends.append(centre)
        return ends

    def _restart_on_surrogates(self) -> Steps:
        """Simulate each new optimum that the surrogates show, and search from there."""
        context = self._context
        assert context.samples.best is not None
        known = [
            context.samples.best,
            *(s.centre_index for s in self._searches),
            *self._surrogate_optima,
        ]
        for point in _surrogate_optima(context, known)[: PARAMETERS.runners_up]:
            if (end := earlier_end(context, point, PARAMETERS.same_basin)) is not None:
                if isolation(context.samples, end) < PARAMETERS.settling_step:
                    continue
                point = context.samples.points[end]
            [index] = (
                yield Batch(point[None], "refinement: start", close_recycles=False)
            ).indices.tolist()
            self._surrogate_optima += [index] if index >= 0 else []
            if index >= 0 and not np.isnan(context.samples.objectives[index]):
                self._searches.append(TrustRegionSearch(context, index, PARAMETERS.restart_radius))
                local, best = self._searches[-1], context.samples.points[known[0]].copy()
                while not local.has_converged and local.distance(best) > PARAMETERS.same_basin:
                    yield from local.step()

    def _follow_runners_up(self) -> Steps:
        """Take the next best searches to their ends: one that was abandoned may still win."""
        context, samples = self._context, self._context.samples
        best, *others = self._distinct_ends()
        worst = samples.best_objective + typical_change(context, best)
        for end in others[: PARAMETERS.runners_up]:
            if samples.objectives[end] < worst:
                yield from self._follow(end, [best, *context.optima.indices], PARAMETERS.same_basin)

    def _follow(
        self, start: int, known: list[int], reach: float
    ) -> Generator[Batch, Outcomes, int | None]:
        """Search to an optimum and confirm it, unless that leads within reach of a known one."""
        context, samples = self._context, self._context.samples
        limit = len(samples) + PARAMETERS.runner_up_calls * context.gradient_calls

        def give_up(index: int) -> bool:
            is_known = separations(context, samples.points[known], index).min() < reach
            return bool(is_known) or len(samples) >= limit

        if start < context.n_earlier:
            start = earlier_end(context, samples.points[start], 1.01 * NEIGHBOURHOOD) or start
        if give_up(start):
            return None
        return (yield from confirm(context, start, self._searches, give_up))


def _validate(context: Context, radius: float) -> Generator[Batch, Outcomes, int]:
    """Call far from the samples, within ``radius`` of the best. Return the count, if all hit."""
    problem, samples, best = context.problem, context.samples, context.samples.best
    assert best is not None
    for within in (
        context.space.around(samples.points[best], radius) if radius < 1 else None,
        None,
    ):
        pool = design(context, _CANDIDATES * context.workers, within)
        points = farthest_points(context, pool[~context.likely_to_fail(pool)], context.workers)
        if len(points):
            break
    excluded = clustered_points(context, NEIGHBOURHOOD)
    fits = [
        SurrogateFitter(problem.algebra, problem.sequence, excluded).fit(point) for point in points
    ]
    outcomes = yield Batch(points, "refinement: check", close_recycles=False)
    if not outcomes.fresh.any() or np.isnan(outcomes.values).any():
        return 0
    errors = [
        _prediction_error(context, surrogates, int(index), best) if surrogates else np.inf
        for surrogates, index in zip(fits, outcomes.indices)
    ]
    return int(outcomes.fresh.sum()) if np.max(errors) <= PARAMETERS.validation_accuracy else 0


def _earlier_validations(context: Context, most: int) -> tuple[int, bool]:
    """Repeat the latest tests of earlier searches, each on the calls before it, up to a miss.

    Only those since the best point was reached count. Return how many hit, and whether the very
    latest missed.
    """
    problem, samples, best = context.problem, context.samples, context.samples.best
    assert best is not None and context.configuration is not None
    if not (tests := context.earlier.of_step(context.configuration, "refinement: check")):
        return 0, False
    enough = samples.best_objective + least_reduction(context, best)
    reached, count = int((samples.feasible & (samples.objectives <= enough)).argmax()), 0
    clustered = clustered_points(context, NEIGHBOURHOOD)
    for index in reversed([index for index in tests if index > reached]):
        point = samples.points[index]
        is_given = samples.origin(index)[0] == GIVEN
        if is_given and 4 * isolation(samples, index) < separations(context, point, best):
            continue  # A step of a local search is too easy to predict.
        later = [other for other in samples.points[index + 1 :] if (other != point).any()]
        # A fit keeps the call at its centre, so that is a hair off.
        beside = point + 1e-9 * (samples.points[best] - point) * ~context.space.discrete
        fitter = SurrogateFitter(problem.algebra, problem.sequence, [*clustered, point, *later])
        is_testable = (beside != point).any() and not np.isnan(samples.objectives[index])
        surrogates = fitter.fit(beside) if is_testable else None
        error = _prediction_error(context, surrogates, index, best) if surrogates else np.inf
        if not error <= PARAMETERS.validation_accuracy:
            return count, not count
        if (count := count + 1) == most:
            break
    return count, False


def _earlier_estimates(local: TrustRegionSearch) -> list[float]:
    """Return a noisy optimum's objective, and those of fits that lack ever more of the last calls.

    The list ends early at a fit that has no feasible optimum.
    """
    context, centre = local.context, local.iterate
    rows = np.array([context.samples.origin(i)[2] for i in range(len(context.samples))])
    estimates, count = [centre.objective], len(rows)
    # No call can be hidden from the surrogate of a shared simulator.
    for _ in range(
        0 if context.problem.sequence.shared_simulators else PARAMETERS.steady_rounds - 1
    ):
        fitter, count = local.fitter.fork(), int(count / (1 + PARAMETERS.noisy_batch_growth))
        fitter.hide_from(rows[:count].max(axis=0) + 1)
        if (surrogates := fitter.fit(centre.point, Tuning.KEEP)) is None:
            break
        region = TrustRegion(context, surrogates, centre, local.radius, local.acceptance.penalty)
        if not (trial := region.solve_subproblem()) or trial.violation > context.problem.tolerance:
            break
        estimates.append(trial.objective)
    return estimates


def _prediction_error(
    context: Context, surrogates: Sequence[BlackBoxSurrogate], index: int, best: int
) -> float:
    """Return the error against both the outputs' usual spread and their change from the best point.

    The first shows a well in a plain, and the second the ripples at the foot of a steep wall.
    """
    problem, samples = context.problem, context.samples
    state = problem.surrogate_model.predict_states(surrogates, samples.points[index][None])[0]
    is_far = separations(context, samples.points, best) > PARAMETERS.same_basin
    far = np.flatnonzero(is_far & ~np.isnan(samples.objectives))[-200:]
    rows = np.array([samples.origin(int(i))[2] for i in (index, best, *far)])
    outputs = np.hstack([box.calls.outputs[own] for box, own in zip(problem.boxes, rows.T)])
    predicted = np.concatenate([state[box.outputs] for box in problem.boxes])
    spread = np.subtract(*np.quantile(outputs[2:] if far[3:].size else outputs, [0.75, 0.25], 0))
    spread = np.maximum(spread, 1e-9 * np.abs(outputs).max(axis=0) + 1e-300)
    miss, change = (np.abs(outputs[0] - other) / spread for other in (predicted, outputs[1]))
    return float(miss.max() / np.clip(change.max(), 1e-9, 1))


def _surrogate_optima(context: Context, known: Sequence[int]) -> list[np.ndarray]:
    """Return the new optima of a multistart on the surrogates that might win, best first."""
    problem, samples, best = context.problem, context.samples, context.samples.best
    assert best is not None
    clustered = clustered_points(context, NEIGHBOURHOOD)
    fitter = SurrogateFitter(problem.algebra, problem.sequence, clustered)
    scale = samples.best_objective, typical_change(context, best)
    found = []
    for start in design(context, PARAMETERS.surrogate_restarts):
        surrogates, bounds = fitter.fit(start), context.space.around(start, 1.0)
        end = surrogates and problem.surrogate_model.solve(
            surrogates, start, bounds, problem.inner_problem.start, scale
        )
        if end and end.consistent and end.objective < scale[0] + scale[1] / 2:
            found.append((end.objective, context.space.snap(end.point)))
    taken = samples.points[list(known)]
    for _, point in sorted(found, key=lambda pair: pair[0]):
        is_new = context.step_lengths(taken, point).min() > PARAMETERS.same_basin
        if is_new and not context.likely_to_fail(point[None])[0]:
            taken = np.vstack([taken, point])
    return list(taken[len(known) :])
