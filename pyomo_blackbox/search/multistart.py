"""The multistart: local searches from many starts, in any categories and disjuncts.

``Multistart.propose`` is the main loop. The searches that are under way share the calls by rank,
and one is abandoned once it cannot beat the incumbent. When none is left, a restart begins another.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.budget import BudgetedRun, next_by_rank
from pyomo_blackbox.search.configurations import Configurations, ConfigurationView, Rotation, Start
from pyomo_blackbox.search.geometry import promising_points
from pyomo_blackbox.search.hidden_constraints import (
    find_first_success,
    find_success,
    unexplored_points,
)
from pyomo_blackbox.search.integer import IntegerSearch
from pyomo_blackbox.search.interface import (
    Attempt,
    Batch,
    Context,
    Ending,
    Outcomes,
    Proposals,
    Scope,
    Steps,
)
from pyomo_blackbox.search.noise import PosteriorMean
from pyomo_blackbox.search.restoration import precision_notes
from pyomo_blackbox.search.sampling import design, first_design
from pyomo_blackbox.search.shared_simulators import first_design_size
from pyomo_blackbox.search.starts import CategoryStarts, earlier_descents, mlsl_start, users_start
from pyomo_blackbox.search.termination import Review, StoppingRules
from pyomo_blackbox.search.trust_region import TrustRegionSearch
from pyomo_blackbox.surrogates import Tuning


def suits_trust_region(context: Context) -> bool:
    """Whether a trust-region search pays. Among many integers, only if the algebra guides it."""
    if not context.has_many_integers:
        return bool(context.space.ordered.any())
    algebra, integers = context.problem.algebra, context.space.n_discrete
    constrains_outputs = any(not algebra.outputs.isdisjoint(row.variables) for row in algebra.rows)
    is_affordable = not context.noisy and integers <= PARAMETERS.most_branched_integers
    return is_affordable and (constrains_outputs or len(algebra.outputs) > 1)


@dataclass(eq=False)
class _Entry:
    """A local search that is under way, tagged with its configuration.

    A restart has no ``start``. ``local`` is None until a call in the configuration has succeeded.
    """

    view: ConfigurationView
    start: Start | None = None
    local: TrustRegionSearch | None = None
    calls: int = 0
    halved: tuple[int, float] = (0, math.inf)  # The calls and violation when that was last halved.
    resumed_at: float | None = None  # The incumbent's objective, if this takes up its search.


class _Record:
    """What the multistart remembers of one configuration, and its view of it."""

    def __init__(self, view: ConfigurationView, scope: Scope) -> None:
        context = view.context
        # An asynchronous search takes one step at a time, and speculation fills the other workers.
        is_serial = context.asynchronous and not (context.noisy or context.has_many_integers)
        self.context = replace(context, workers=1) if is_serial else context
        # The samples of searches that were merged into others, or were made by an earlier run.
        self.used, ends = earlier_descents(context)
        self.searches = [TrustRegionSearch(self.context, i, PARAMETERS.settling_step) for i in ends]
        for local in self.searches:
            local.has_converged = True
        self.stopping = StoppingRules(self.context, scope, self.searches)
        self.categories = CategoryStarts(view, self.context)
        self.integer_search: tuple[IntegerSearch, BudgetedRun] | None = None
        self.polished: set[int] = set()
        self.perturbed: set[int | None] = set()
        self.perturbed_at = -1  # The number of samples before the last round of perturbations.
        self.fruitless = 0  # Restarts in a row that found nothing better.
        self.returns = 0  # Restarts in a row that led back to the incumbent.

    def search_through(self, sample: int | None) -> TrustRegionSearch | None:
        return next((local for local in self.searches if sample in local.visited), None)


class Multistart:
    """The local phase of every solver. It remembers its searches, so it can be taken up again."""

    def __init__(self, configurations: Configurations, scope: Scope) -> None:
        self._configurations, self._run, self._scope = configurations, configurations.run, scope
        self._records: dict[ConfigurationView, _Record] = {}
        self._active: list[_Entry] = []

    def propose(self) -> Proposals:
        """Run local searches and restarts in turn, until the stopping rules end them."""
        rotation = Rotation(self._configurations)
        for record in self._records.values():
            record.fruitless = 0
        yield from self.run_local_searches()
        while True:
            if view := rotation.next():
                before = self._run.remaining()
                if ending := (yield from self._restart(view, rotation.spent[view])):
                    # Restarts that end with calls to spare have found all that they can.
                    is_sure = self._scope is not Scope.LOCAL and self._run.remaining() > 0
                    rotation.endings[view] = Ending(ending.converged or is_sure, ending.reason)
                rotation.spent[view] += max(before - self._run.remaining(), 1)
            may_start = self._configurations.allow_more_starts(is_last_chance=view is None)
            if may_start and (start := self._configurations.next_start()):
                yield from self._simulate_starts([start])
                yield from self.run_local_searches()
            elif view is None:
                return rotation.ending() or BudgetedRun.unfinished

    def first_searches(self) -> Steps:
        """Search from the best point of a small design, and then from the user's start.

        The design of a superstructure is its covering, and the master problem names the starts.
        """
        if self._run.has_disjuncts:
            yield from self.run_local_searches()
            return
        [view] = self._configurations.ranked()
        context = self._record(view).context
        yield from first_design(context, max(map(first_design_size, context.problem.boxes)))
        yield from find_first_success(context)
        is_guided = not context.is_bound_constrained or len(context.space.categories)
        radius = PARAMETERS.wide_radius if is_guided else PARAMETERS.restart_radius
        best = self._mlsl_start(view)
        own = users_start(context) if PARAMETERS.search_from_users_start else None
        is_waiting, record = own not in (None, best), self._record(view)
        yield from self._search_from(view, best, radius, is_brief=is_waiting)
        if is_waiting and record.search_through(own) is None:
            yield from self._search_from(view, own, PARAMETERS.users_start_radius)
        if is_waiting and (first := record.search_through(best)):
            first.refines_toward_zero = PARAMETERS.refine_toward_zero
            first.has_converged &= first.is_at_resolution()
            yield from self.run_local_searches(view)

    def one_search(self) -> Steps:
        """Search from the best sample that lies in no known basin."""
        view = self._configurations.leader()
        if view is not None and not view.context.has_many_integers:
            start = self._mlsl_start(view)
            yield from self._search_from(view, start, PARAMETERS.restart_radius)

    def run_local_searches(self, focus: ConfigurationView | None = None) -> Steps:
        """Share the steps among the searches by rank, and begin those in new configurations.

        Categories are tried in ``focus``, or else in the best configuration. The master problem of
        a superstructure takes time, so it is asked only when no search is under way.
        """
        while True:
            leader = self._configurations.leader()
            if (
                leader is not None
                and self._run.remaining() <= self._polish_reserve(leader.context)
                and not self._has_cheaper_rival(leader)
            ):
                yield from self._polish(leader)
            view = focus or leader
            starts = self._record(view).categories.next_starts() if view else []
            contenders = [entry for entry in self._active if self._is_contender(entry)]
            if not (starts or contenders or focus):
                starts = list(filter(None, [self._configurations.next_start()]))
            if starts:
                yield from self._simulate_starts(starts)
            elif contenders:
                contenders.sort(key=self._optimistic_merit)
                entry = next_by_rank(contenders, lambda each: each.calls)
                yield from self._advance(entry or contenders[0])
            elif not self._resume_incumbent(leader):
                return

    def noisy_leader(self, view: ConfigurationView) -> TrustRegionSearch | None:
        """Return the search whose centre is best by a cautious estimate, if the calls are noisy."""
        searches = self._record(view).searches if view.context.noisy else []
        return min(searches, key=lambda local: _confidence_bound(local, 1.0), default=None)

    def nominees(self, view: ConfigurationView) -> list[np.ndarray]:
        """Return the points at which the search over many integers ended, latest first."""
        found = self._record(view).integer_search
        return found[0].ends if found else []

    def notes(self, view: ConfigurationView) -> list[str]:
        searches = self._record(view).searches
        return precision_notes(view.context, [r for local in searches for r in local.restorations])

    # The searches that are under way

    def _record(self, view: ConfigurationView) -> _Record:
        if view not in self._records:
            self._records[view] = _Record(view, self._scope)
        return self._records[view]

    def _new_search(self, view: ConfigurationView, start: int, radius: float) -> TrustRegionSearch:
        record = self._record(view)
        acceptance = PosteriorMean(record.context, start) if view.problem.noisy else None
        local = TrustRegionSearch(record.context, start, radius, acceptance)
        if acceptance and record.searches:  # A noisy fit from a cold start is slow and poor.
            local.fitter = record.searches[0].fitter.fork()
        record.searches.append(local)
        return local

    def _mlsl_start(self, view: ConfigurationView, spacing: float | None = None) -> int | None:
        record = self._record(view)
        used = record.used.union(*(local.visited for local in record.searches))
        return mlsl_start(view.context, used, spacing)

    def _search_from(
        self, view: ConfigurationView, start: int | None, radius: float, is_brief: bool = False
    ) -> Steps:
        """Run a search from a sample, and those in other categories that it leads to.

        A brief one leaves its last digits for later, since another start is waiting.
        """
        context, samples, record = view.context, view.samples, self._record(view)
        if start is None:
            # Every sample has a better one nearby, which points to one funnel.
            record.fruitless, record.returns = record.fruitless + 1, max(record.returns, 1)
            return
        before, incumbent, is_first = samples.best_objective, samples.best, not record.searches
        local = None
        if suits_trust_region(context):
            local = self._new_search(view, start, radius)
            local.refines_toward_zero &= not is_brief
            own = record.categories.start_at(samples.points[start].copy()) if is_first else None
            self._active.append(_Entry(view, own, local))
        yield from self.run_local_searches(view)
        point = samples.points[start if incumbent is None else incumbent]
        is_back = local is not None and local.distance(point) < 2 * PARAMETERS.same_basin
        has_improved = before - samples.best_objective > 1e-6 * abs(samples.best_objective)
        record.returns = record.returns + 1 if is_back and not is_first else 0
        record.fruitless = 0 if has_improved else record.fruitless + 1

    def _simulate_starts(self, starts: list[Start]) -> Steps:
        """Simulate starts of one configuration, and enter those that are to get a local search."""
        view, points = starts[0].view, np.array([start.point for start in starts])
        guesses = None if starts[0].inner is None else starts[0].inner[None]
        yield from view.simulate(
            Batch(points, starts[0].label, close_recycles=False, guesses=guesses)
        )
        if suits_trust_region(view.context):
            self._active += [_Entry(view, s, calls=1) for s in starts if s.patience is not None]

    def _is_contender(self, entry: _Entry) -> bool:
        """Whether a search gets steps. It waits while two of its categories are not the best's."""
        categories = self._record(entry.view).categories
        return entry.start is None or categories.is_neighbour(entry.start.point)

    def _has_cheaper_rival(self, leader: ConfigurationView) -> bool:
        """Whether the search of another flowsheet lacks only feasibility to win."""
        rivals = (each.local for each in self._active if each.view is not leader and each.local)
        return any(local.iterate.objective < leader.samples.best_objective for local in rivals)

    def _resume_incumbent(self, leader: ConfigurationView | None) -> bool:
        """Take up the incumbent's search, if that paused for the sake of other starts."""
        local = leader and self._record(leader).search_through(leader.samples.best)
        if not (leader and local) or local.has_converged or _has_had_enough(local):
            return False
        self._active.append(_Entry(leader, local=local, resumed_at=leader.samples.best_objective))
        return True

    def _advance(self, entry: _Entry) -> Steps:
        """Give a search its next step, or retire it."""
        view, before = entry.view, len(entry.view.samples)
        if entry.local is None:
            if not (yield from self._find_first_centre(entry)):
                self._active.remove(entry)
        elif view.is_exhausted or entry.local.has_converged or self._should_stop(entry):
            entry.local.has_converged |= view.is_exhausted
            self._active.remove(entry)
            self._retire(view, entry.local)
        elif self._keeps_flowsheets_waiting(entry):
            self._active.remove(entry)
            self._configurations.allow_more_starts(is_last_chance=False)
        else:
            yield from view.follow(entry.local.step())
        entry.calls += len(view.samples) - before

    def _keeps_flowsheets_waiting(self, entry: _Entry) -> bool:
        """Whether the incumbent's resumed search has spent a simplex on its last digits."""
        if entry.resumed_at is None or not (self._run.has_disjuncts and PARAMETERS.pause_incumbent):
            return False
        best = entry.view.samples.best_objective
        is_flat = entry.resumed_at - best <= self._configurations.least_reduction(best)
        return is_flat and entry.calls >= entry.view.context.gradient_calls

    def _find_first_centre(self, entry: _Entry) -> Attempt:
        """Begin a search at the best sample of its categories, or try more points if all failed."""
        assert entry.start is not None
        context, samples, point = entry.view.context, entry.view.samples, entry.start.point
        is_own = (samples.points == point)[:, context.space.categories].all(axis=1)
        if len(own := np.flatnonzero(is_own & ~np.isnan(samples.objectives))):
            best = int(own[samples.values(own).argmin()])
            if entry.start.inner is not None and not samples.feasible[best]:
                best = int(own[samples.violations[own].argmin()])  # No penalty is known yet.
            entry.local = self._new_search(entry.view, best, PARAMETERS.wide_radius)
            return True
        if entry.calls > max(entry.start.patience or 0, 2):
            return False
        box = context.space.around(point, 1.0)
        batch = Batch(design(context, context.workers, box), entry.start.label, box)
        return bool((yield from entry.view.simulate(batch)).fresh.any())

    def _retire(self, view: ConfigurationView, local: TrustRegionSearch) -> None:
        """Test an exact search's end for optimality. Of two noisy ones in a basin, keep one."""
        record = self._record(view)
        if local.acceptance.is_exact:
            if local.has_converged or local.centre_index == view.samples.best:
                record.stopping.examine(local.centre_index)
        elif local in record.searches and (twin := _in_same_basin(local, record.searches)):
            younger = max(local, twin, key=record.searches.index)
            record.searches.remove(younger)
            record.used.update(younger.visited)

    def _optimistic_merit(self, entry: _Entry) -> float:
        """Return the merit of a search's centre, less what its last subproblem promised."""
        if entry.local is None:
            return -math.inf if entry.calls == 1 else math.inf
        _, objective, violation, _ = entry.local.iterate
        merit = self._run.samples.merit(np.array([objective]), np.array([violation]))[0]
        return float(merit - np.nan_to_num(entry.local.last_prediction, posinf=0))

    def _should_stop(self, entry: _Entry) -> bool:
        local, samples = entry.local, entry.view.samples
        assert local is not None
        searches = self._record(entry.view).searches
        if _has_had_enough(local):
            return True
        if not local.acceptance.is_exact:
            return entry.calls > 0 and _in_same_basin(local, searches) is not None
        if entry.start is not None:
            return self._cannot_beat_incumbent(entry, entry.start, local)
        return (
            samples.best is not None
            and samples.best not in local.visited
            and _is_futile(local, searches)
        )

    def _cannot_beat_incumbent(self, entry: _Entry, start: Start, local: TrustRegionSearch) -> bool:
        """Whether a search in another configuration has had its calls, and promises little."""
        context, best = local.context, self._run.samples.best_objective
        _, objective, violation, _ = local.iterate
        if not 0 < entry.halved[1] / 2 < violation:
            entry.halved = entry.calls, violation
        if entry.calls <= (start.patience or 0):
            return False
        if violation:
            window = max(start.patience or 0, 2 * context.workers)
            is_hopeful = best == math.inf
            if (
                PARAMETERS.judge_by_trial
                and context.model.switches
                and (trial := local.trial_point())
            ):
                if min(objective, trial.objective) > best:
                    return True  # Feasibility would not help it.
                is_hopeful |= trial.objective < best and not trial.violation
            return entry.calls - entry.halved[0] >= window + is_hopeful * context.gradient_calls
        reduction = local.predicted_reduction()
        is_behind = (
            objective > best and objective - PARAMETERS.prediction_margin * reduction >= best
        )
        return is_behind or reduction < self._configurations.least_reduction(objective)

    # Restarts

    def _restart(self, view: ConfigurationView, spent: int) -> Review:
        """Make one round of restarts in a configuration that has had so many calls for them."""
        context, record = view.context, self._record(view)
        turn = self._configurations.turn_length(view, 0)
        yield from view.follow(BudgetedRun(context, find_first_success(context)).take(turn))
        if context.has_many_integers or not context.space.ordered.any():
            return (yield from self._integer_round(view))
        if context.noisy:
            return (yield from self._noisy_round(view, spent))
        if ending := (yield from view.follow(record.stopping.review())):
            return ending
        if self._run.remaining() <= self._polish_reserve(context):
            yield from self._polish(self._configurations.leader() or view)
        start = yield from self._sample_a_start(view, is_first=not spent)
        yield from self._search_from(view, start, PARAMETERS.restart_radius)
        if record.stopping.wants_perturbations and PARAMETERS.perturbations:
            yield from view.follow(self._perturb_incumbent(view))
        if (local := record.search_through(view.samples.best)) and local.is_paused:
            local.resume(local.radius)
        yield from self.run_local_searches(view)
        if record.fruitless < PARAMETERS.fruitless_restarts:
            return None
        yield from self._polish(view)
        reason = f"{record.fruitless} restarts in a row found nothing better"
        return (yield from view.follow(record.stopping.conclude(reason)))

    def _sample_a_start(
        self, view: ConfigurationView, is_first: bool
    ) -> Generator[Batch, Outcomes, int | None]:
        """Simulate a few new points, and return the best sample that lies in no known basin."""
        first, context = len(view.samples), view.context
        points = self._restart_points(view, is_first)
        if count := context.still_due("refinement: start", len(points)):
            yield from view.simulate(Batch(points[:count], "refinement: start"))
        has_failed = np.isnan(view.samples.objectives[first:])
        if (start := self._mlsl_start(view)) is not None or not 0 < has_failed.sum() == len(
            has_failed
        ):
            return start
        most = min(
            PARAMETERS.working_start_calls * context.gradient_calls, context.remaining() // 3
        )
        yield from view.follow(find_success(context, first, "refinement: start", most))
        # Where little of the box works, its basins lie closer together.
        return self._mlsl_start(view, PARAMETERS.crowded_start_spacing)

    def _restart_points(self, view: ConfigurationView, is_first: bool) -> np.ndarray:
        """Return the new points of a restart, among which and the old ones it takes its start."""
        record = self._record(view)
        context = record.context
        count = max(context.gradient_calls // 2, context.workers)
        if is_first and self._run.has_disjuncts:  # No phase of the plan has sampled a flowsheet.
            size = PARAMETERS.second_design * context.gradient_calls
            count = max(min(size, context.remaining() // 4), count)
        elif not (record.searches or record.fruitless):
            # Bounds are often drawn around a known design.
            return context.space.from_unit(np.full((1, context.space.n), 0.5))
        return (unexplored_points if context.samples.n_failed else design)(context, count)

    def _noisy_round(self, view: ConfigurationView, spent: int) -> Review:
        """Begin one of a few searches, or else give a step to the one that may be best."""
        context, samples, record = view.context, view.samples, self._record(view)
        wanted = min(
            PARAMETERS.noisy_design * context.gradient_calls,
            len(samples) + context.remaining() // 3,
        )
        if not spent:
            yield from view.follow(first_design(context, wanted))
        best = self._mlsl_start(view) if context.n_earlier and not record.searches else None
        if ending := record.stopping.review_earlier_noisy_search(best):
            return ending
        spent += context.n_earlier
        budget = min(
            spent + context.remaining(), PARAMETERS.most_noisy_calls * context.gradient_calls
        )
        most = 1 if self._scope is Scope.LOCAL else PARAMETERS.noisy_starts
        is_exploring = record.fruitless < most and spent < PARAMETERS.noisy_exploring_share * budget
        if is_exploring or not record.searches:
            if (start := self._mlsl_start(view)) is None and not record.searches:
                outcomes = yield from view.simulate(
                    Batch(design(context, context.gradient_calls), "refinement: start")
                )
                return (
                    None
                    if outcomes.fresh.any()
                    else Ending(False, "no distinct good point is left")
                )
            count = record.fruitless
            yield from self._search_from(view, start, PARAMETERS.restart_radius)
            record.fruitless = count + 1  # Luck decides which call is best, so every start counts.
            return None
        local = min(record.searches, key=lambda each: _confidence_bound(each, -PARAMETERS.optimism))
        before = len(samples)
        yield from view.follow(local.step())
        self._retire(view, local)
        spent += len(samples) - before
        return record.stopping.review_noisy_search(self.noisy_leader(view) or local, spent)

    def _integer_round(self, view: ConfigurationView) -> Review:
        """Give the search over many integers a turn, and then polish the continuous variables."""
        context, record = view.context, self._record(view)
        if record.integer_search is None:
            if suits_trust_region(context) and not (record.searches or self._run.has_disjuncts):
                calls = min(
                    PARAMETERS.integer_search_calls * context.gradient_calls,
                    context.remaining() * 2 // 3,
                )
                yield from BudgetedRun(context, self.first_searches()).take(calls)
                self._active.clear()
            method = IntegerSearch(context)
            record.integer_search = method, BudgetedRun(context, method.propose())
        run = record.integer_search[1]
        yield from view.follow(run.take(min(5 * context.space.n, context.remaining() // 2 + 1)))
        yield from BudgetedRun(self._run, self._polish(view)).take(context.remaining() // 2 + 1)
        return (yield from view.follow(record.stopping.review_integer_search())) or run.ending

    def _perturb_incumbent(self, view: ConfigurationView) -> Steps:
        """Look for a better optimum beside the best: longer if restarts have led back to it."""
        context, record, best = view.context, self._record(view), view.samples.best
        local = record.search_through(best)
        # Rounding makes false optima in a narrow valley, so with integers it always pays to look.
        least = 2 if context.space.n_discrete else int(best not in record.perturbed)
        record.perturbed.add(best)
        calls = (
            min(least + 2 * record.returns, PARAMETERS.most_perturbations) * context.gradient_calls
        )
        selective = record.fruitless < PARAMETERS.selective_restarts
        # In a small discrete space a round may find no new point, and then the next would not.
        if not selective and record.perturbed_at == len(view.samples):
            return
        record.perturbed_at = -1 if selective else len(view.samples)
        while local is not None:
            spare = context.remaining() - (0 if record.polished else self._polish_reserve(context))
            due = context.still_due("refinement: hop", min(calls, spare))
            if not (yield from perturb(local, due // local.context.workers, selective)):
                return
            yield from local.run()
            if local.is_paused:  # Beside edges there is always a little more to find.
                return

    def _polish_reserve(self, context: Context) -> int:
        """Return the last calls, which are kept for the polish: at most a fifth of the run's."""
        calls = len(self._run.samples) + self._run.remaining()
        return min(PARAMETERS.polish_reserve * context.gradient_calls, calls // 5)

    def _polish(self, view: ConfigurationView) -> Steps:
        """Take the best point of a configuration to full precision."""
        context, record, best = view.context, self._record(view), view.samples.best
        is_left_to_others = context.noisy or (
            context.has_many_integers and context.space.is_discrete
        )
        if (
            best is None
            or best in record.polished
            or is_left_to_others
            or not context.space.ordered.any()
        ):
            return
        local = record.search_through(best) or self._new_search(
            view, best, PARAMETERS.restart_radius
        )
        local.resume(
            max(local.radius, 3 * PARAMETERS.coarse_resolution), PARAMETERS.fine_resolution
        )
        yield from view.follow(local.run())
        local.resolution, local.has_converged = PARAMETERS.coarse_resolution, True
        record.polished.update(local.visited)
        record.stopping.examine(local.centre_index)


def perturb(local: TrustRegionSearch, count: int, selective: bool) -> Attempt:
    """Simulate promising points around a search's end, and resume the search at a better one.

    This is the perturbation of basin hopping (Wales and Doye), screened on the surrogates.
    """
    context, space = local.context, local.context.space
    shortest, longest = PARAMETERS.perturbation_radii
    least = np.where(space.discrete, 2 / space.width, shortest)
    shortest = min(float(least[space.ordered].max(initial=0)) or 0.1, 0.1)
    region, fitted = None, 0
    for number in range(count):
        radius = shortest * (longest / shortest) ** context.rng.random()
        if len(context.samples) > fitted:  # A hopeless radius gets no call, and teaches nothing.
            tuning = Tuning.KEEP if number % 3 else Tuning.IMPROVE
            region, fitted = local.fit_region(radius, tuning), len(context.samples)
        if region is None:
            break
        region, optimism = region.resized(radius), PARAMETERS.optimism * context.rng.random()
        points = promising_points(region, context.workers, optimism, selective)
        if local.move_to_best((yield Batch(points, "refinement: hop"))):
            local.resume(local.distance(region.centre.point))
            return True
    return False


def _is_futile(local: TrustRegionSearch, searches: list[TrustRegionSearch]) -> bool:
    """Whether a restart is entering a known basin, or getting nowhere above the incumbent."""
    context, samples, values = local.context, local.context.samples, local.context.samples.values()
    value, first = values[local.centre_index], local.visited[0]
    if _in_same_basin(local, [other for other in searches if values[other.centre_index] <= value]):
        return True
    if not samples.feasible[local.centre_index]:
        is_dearer = samples.objectives[local.centre_index] > samples.best_objective
        return bool(is_dearer) and (local.ratio_test.is_stalled or local.predicted_reduction() < 0)
    if local.last_length >= PARAMETERS.settling_step:
        return False
    lag = value - samples.best_objective
    if len(local.visited) <= PARAMETERS.young_search * context.gradient_calls:
        if first == users_start(context):
            return False  # The user may know of a basin that the samples do not show.
        lag = min(lag, values[first] - value)
    hopeless = PARAMETERS.hopeless_reduction * lag
    return local.ratio_test.last_reduction < hopeless and local.predicted_reduction() < hopeless


def _has_had_enough(local: TrustRegionSearch) -> bool:
    """Whether a search that may never converge, under noise or among many integers, must pause."""
    context = local.context
    if context.has_many_integers:
        return len(local.visited) > PARAMETERS.integer_search_calls * context.gradient_calls
    batch = max(context.gradient_calls, 3, context.workers)
    return context.noisy and len(local.visited) > PARAMETERS.noisy_search_steps * batch


def _in_same_basin(
    local: TrustRegionSearch, searches: list[TrustRegionSearch]
) -> TrustRegionSearch | None:
    """Return another of the searches whose centre is close to this one's, if there is one."""
    others = (other for other in searches if other is not local)
    return next(
        (o for o in others if local.distance(o.iterate.point) < PARAMETERS.same_basin), None
    )


def _confidence_bound(local: TrustRegionSearch, errors: float) -> tuple[float, float]:
    """Return a noisy search's violation, and its objective plus so many standard errors."""
    _, objective, violation, _ = local.iterate
    error = local.acceptance.error if math.isfinite(local.acceptance.error) else 0.0
    return max(violation, local.context.problem.tolerance), objective + errors * error
