"""The multistart: local searches from many starts, in any categories and disjuncts.

``Multistart.propose`` is the main loop. The searches that are under way share the calls by rank,
and one is abandoned once it cannot beat the incumbent. When none is left, a restart begins another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.budget import BudgetedRun, next_by_rank
from pyomo_blackbox.search.configurations import Configurations, Rotation, Start, Subspace
from pyomo_blackbox.search.geometry import promising_points
from pyomo_blackbox.search.hidden_constraints import find_first_success
from pyomo_blackbox.search.integer import IntegerSearch
from pyomo_blackbox.search.interface import Attempt, Batch, Ending, Proposals, Scope, Search, Steps
from pyomo_blackbox.search.noise import PosteriorMean
from pyomo_blackbox.search.restoration import precision_notes
from pyomo_blackbox.search.sampling import design, first_design
from pyomo_blackbox.search.shared_simulators import first_design_size
from pyomo_blackbox.search.starts import CategoryStarts, mlsl_start, users_start
from pyomo_blackbox.search.termination import Review, StoppingRules
from pyomo_blackbox.search.trust_region import TrustRegionSearch
from pyomo_blackbox.surrogates import Tuning


def suits_trust_region(search: Search) -> bool:
    """Whether a trust-region search pays. Among many integers, only if the algebra guides it."""
    if not search.has_many_integers:
        return bool(search.space.ordered.any())
    algebra, integers = search.problem.algebra, search.space.n_discrete
    constrains_outputs = any(not algebra.outputs.isdisjoint(row.variables) for row in algebra.rows)
    is_affordable = not search.noisy and integers <= PARAMETERS.most_branched_integers
    return is_affordable and (constrains_outputs or len(algebra.outputs) > 1)


@dataclass(eq=False)
class _Entry:
    """A local search that is under way, tagged with its configuration.

    A restart has no ``start``. ``local`` is None until a call in the configuration has succeeded.
    """

    subspace: Subspace
    start: Start | None = None
    local: TrustRegionSearch | None = None
    calls: int = 0
    halved: tuple[int, float] = (0, math.inf)  # The calls and violation when that was last halved.


class _Record:
    """What the multistart remembers of one configuration, and its view of it."""

    def __init__(self, subspace: Subspace, scope: Scope) -> None:
        search = subspace.search
        # An asynchronous search takes one step at a time, and speculation fills the other workers.
        is_serial = search.asynchronous and not (search.noisy or search.has_many_integers)
        self.search = replace(search, workers=1) if is_serial else search
        self.searches: list[TrustRegionSearch] = []
        self.stopping = StoppingRules(self.search, scope, self.searches)
        self.categories = CategoryStarts(subspace, self.search)
        self.integer_search: tuple[IntegerSearch, BudgetedRun] | None = None
        self.used: set[int] = set()  # Samples of searches that were merged into others.
        self.polished: set[int] = set()
        self.perturbed: set[int | None] = set()
        self.fruitless = 0  # Restarts in a row that found nothing better.
        self.returns = 0  # Restarts in a row that led back to the incumbent.

    def search_through(self, sample: int | None) -> TrustRegionSearch | None:
        return next((local for local in self.searches if sample in local.visited), None)


class Multistart:
    """The local phase of every solver. It remembers its searches, so it can be taken up again."""

    def __init__(self, configurations: Configurations, scope: Scope) -> None:
        self._configurations, self._run, self._scope = configurations, configurations.run, scope
        self._records: dict[Subspace, _Record] = {}
        self._active: list[_Entry] = []

    def propose(self) -> Proposals:
        """Run local searches and restarts in turn, until the stopping rules end them."""
        rotation = Rotation(self._configurations)
        for record in self._records.values():
            record.fruitless = 0
        yield from self.run_local_searches()
        while True:
            if subspace := rotation.next():
                before = self._run.remaining()
                if ending := (yield from self._restart(subspace, rotation.spent[subspace])):
                    # Restarts that end with calls to spare have found all that they can.
                    is_sure = self._scope is not Scope.LOCAL and self._run.remaining() > 0
                    rotation.endings[subspace] = Ending(ending.converged or is_sure, ending.reason)
                rotation.spent[subspace] += max(before - self._run.remaining(), 1)
            may_start = self._configurations.allow_more_starts(is_last_chance=subspace is None)
            if may_start and (start := self._configurations.next_start()):
                yield from self._simulate_starts([start])
                yield from self.run_local_searches()
            elif subspace is None:
                return rotation.ending() or BudgetedRun.unfinished

    def first_searches(self) -> Steps:
        """Search from the best point of a small design, and then from the user's start.

        The design of a superstructure is its covering, and the master problem names the starts.
        """
        if self._run.has_disjuncts:
            yield from self.run_local_searches()
            return
        [subspace] = self._configurations.ranked()
        search = self._record(subspace).search
        yield from first_design(search, max(map(first_design_size, search.problem.boxes)))
        yield from find_first_success(search)
        is_guided = not search.is_bound_constrained or len(search.space.categories)
        radius = PARAMETERS.wide_radius if is_guided else PARAMETERS.restart_radius
        best = self._mlsl_start(subspace)
        own = users_start(search) if PARAMETERS.search_from_users_start else None
        is_waiting, record = own not in (None, best), self._record(subspace)
        yield from self._search_from(subspace, best, radius, is_brief=is_waiting)
        if is_waiting and record.search_through(own) is None:
            yield from self._search_from(subspace, own, PARAMETERS.users_start_radius)
        if is_waiting and (first := record.search_through(best)):
            first.refines_toward_zero = PARAMETERS.refine_toward_zero
            first.has_converged &= first.is_at_resolution()
            yield from self.run_local_searches(subspace)

    def one_search(self) -> Steps:
        """Search from the best sample that lies in no known basin."""
        subspace = self._configurations.leader()
        if subspace is not None and not subspace.search.has_many_integers:
            start = self._mlsl_start(subspace)
            yield from self._search_from(subspace, start, PARAMETERS.restart_radius)

    def run_local_searches(self, focus: Subspace | None = None) -> Steps:
        """Share the steps among the searches by rank, and begin those in new configurations.

        Categories are tried in ``focus``, or else in the best configuration. The master problem of
        a superstructure takes time, so it is asked only when no search is under way.
        """
        while True:
            leader = self._configurations.leader()
            if leader is not None and self._run.remaining() <= self._polish_reserve(leader.search):
                yield from self._polish(leader)
            subspace = focus or leader
            starts = self._record(subspace).categories.next_starts() if subspace else []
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

    def noisy_leader(self, subspace: Subspace) -> TrustRegionSearch | None:
        """Return the search whose centre is best by a cautious estimate, if the calls are noisy."""
        searches = self._record(subspace).searches if subspace.search.noisy else []
        return min(searches, key=lambda local: _confidence_bound(local, 1.0), default=None)

    def nominees(self, subspace: Subspace) -> list[np.ndarray]:
        """Return the points at which the search over many integers ended, latest first."""
        found = self._record(subspace).integer_search
        return found[0].ends if found else []

    def notes(self, subspace: Subspace) -> list[str]:
        searches = self._record(subspace).searches
        return precision_notes(
            subspace.search, [r for local in searches for r in local.restorations]
        )

    # The searches that are under way

    def _record(self, subspace: Subspace) -> _Record:
        if subspace not in self._records:
            self._records[subspace] = _Record(subspace, self._scope)
        return self._records[subspace]

    def _new_search(
        self, subspace: Subspace, start: int, radius: float, hidden: Sequence[int] = ()
    ) -> TrustRegionSearch:
        """Begin a search at a sample. Its surrogates leave out the ``hidden`` samples."""
        record, problem = self._record(subspace), subspace.problem
        acceptance = PosteriorMean(record.search, start) if problem.noisy else None
        if problem.noisy and record.searches:
            fitter = record.searches[0].fitter.fork()
        else:
            points = subspace.samples.points[list(hidden)]
            fitter = SurrogateFitter(problem.algebra, problem.sequence, points)
        record.searches.append(TrustRegionSearch(record.search, start, radius, acceptance, fitter))
        return record.searches[-1]

    def _mlsl_start(self, subspace: Subspace) -> int | None:
        record = self._record(subspace)
        return mlsl_start(subspace.search, record.used.union(*(s.visited for s in record.searches)))

    def _search_from(
        self, subspace: Subspace, start: int | None, radius: float, is_brief: bool = False
    ) -> Steps:
        """Run a search from a sample, and those in other categories that it leads to.

        A brief one leaves its last digits for later, since another start is waiting.
        """
        search, samples, record = subspace.search, subspace.samples, self._record(subspace)
        if start is None:
            # Every sample has a better one nearby, which points to one funnel.
            record.fruitless, record.returns = record.fruitless + 1, max(record.returns, 1)
            return
        before, incumbent, is_first = samples.best_objective, samples.best, not record.searches
        local = None
        if suits_trust_region(search):
            values, hidden = samples.values(), []
            if (
                PARAMETERS.hide_earlier_searches
                and search.is_bound_constrained
                and not search.noisy
            ):
                # A surrogate through the better samples of earlier searches leads back to them.
                hidden = [
                    i for s in record.searches for i in s.visited if values[i] < values[start]
                ]
            local = self._new_search(subspace, start, radius, hidden)
            local.refines_toward_zero &= not is_brief
            own = record.categories.start_at(samples.points[start].copy()) if is_first else None
            self._active.append(_Entry(subspace, own, local))
        yield from self.run_local_searches(subspace)
        point = samples.points[start if incumbent is None else incumbent]
        is_back = local is not None and local.distance(point) < 2 * PARAMETERS.same_basin
        has_improved = before - samples.best_objective > 1e-6 * abs(samples.best_objective)
        record.returns = record.returns + 1 if is_back and not is_first else 0
        record.fruitless = 0 if has_improved else record.fruitless + 1

    def _simulate_starts(self, starts: list[Start]) -> Steps:
        """Simulate starts of one subspace, and enter those that are to get a local search."""
        subspace, points = starts[0].subspace, np.array([start.point for start in starts])
        guesses = None if starts[0].inner is None else starts[0].inner[None]
        yield from subspace.simulate(Batch(points, starts[0].label, project=False, guesses=guesses))
        if suits_trust_region(subspace.search):
            self._active += [_Entry(subspace, s, calls=1) for s in starts if s.patience is not None]

    def _is_contender(self, entry: _Entry) -> bool:
        """Whether a search gets steps. It waits while two of its categories are not the best's."""
        categories = self._record(entry.subspace).categories
        return entry.start is None or categories.is_neighbour(entry.start.point)

    def _resume_incumbent(self, leader: Subspace | None) -> bool:
        """Take up the incumbent's search, if that paused for the sake of other starts."""
        local = leader and self._record(leader).search_through(leader.samples.best)
        if not (leader and local) or local.has_converged or _has_had_enough(local):
            return False
        self._active.append(_Entry(leader, local=local))
        return True

    def _advance(self, entry: _Entry) -> Steps:
        """Give a search its next step, or retire it."""
        subspace, before = entry.subspace, len(entry.subspace.samples)
        if entry.local is None:
            if not (yield from self._find_first_centre(entry)):
                self._active.remove(entry)
        elif subspace.is_exhausted or entry.local.has_converged or self._should_stop(entry):
            entry.local.has_converged |= subspace.is_exhausted
            self._active.remove(entry)
            self._retire(subspace, entry.local)
        else:
            yield from subspace.follow(entry.local.step())
        entry.calls += len(subspace.samples) - before

    def _find_first_centre(self, entry: _Entry) -> Attempt:
        """Begin a search at the best sample of its categories, or try more points if all failed."""
        assert entry.start is not None
        search, samples, point = entry.subspace.search, entry.subspace.samples, entry.start.point
        is_own = (samples.points == point)[:, search.space.categories].all(axis=1)
        if len(own := np.flatnonzero(is_own & ~np.isnan(samples.objectives))):
            best = int(own[samples.values(own).argmin()])
            entry.local = self._new_search(entry.subspace, best, PARAMETERS.wide_radius)
            return True
        if entry.calls > max(entry.start.patience or 0, 2):
            return False
        box = search.space.around(point, 1.0)
        batch = Batch(design(search, search.workers, box), entry.start.label, box)
        return bool((yield from entry.subspace.simulate(batch)).fresh.any())

    def _retire(self, subspace: Subspace, local: TrustRegionSearch) -> None:
        """Test an exact search's end for optimality. Of two noisy ones in a basin, keep one."""
        record = self._record(subspace)
        if local.acceptance.is_exact:
            if local.has_converged or local.centre == subspace.samples.best:
                record.stopping.examine(local.centre)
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
        local, samples = entry.local, entry.subspace.samples
        assert local is not None
        searches = self._record(entry.subspace).searches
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
        search, best = local.search, self._run.samples.best_objective
        _, objective, violation, _ = local.iterate
        if not 0 < entry.halved[1] / 2 < violation:
            entry.halved = entry.calls, violation
        if entry.calls <= (start.patience or 0):
            return False
        if violation:
            window = max(start.patience or 0, 2 * search.workers)
            return entry.calls - entry.halved[0] >= window + (best == math.inf) * search.simplex
        reduction = local.predicted_reduction()
        is_behind = (
            objective > best and objective - PARAMETERS.prediction_margin * reduction >= best
        )
        return is_behind or reduction < self._configurations.least_reduction(objective)

    # Restarts

    def _restart(self, subspace: Subspace, spent: int) -> Review:
        """Make one round of restarts in a configuration that has had so many calls for them."""
        search, record = subspace.search, self._record(subspace)
        turn = self._configurations.turn_length(subspace, 0)
        yield from subspace.follow(BudgetedRun(search, find_first_success(search)).take(turn))
        if search.has_many_integers or not search.space.ordered.any():
            return (yield from self._integer_round(subspace))
        if search.noisy:
            return (yield from self._noisy_round(subspace, spent))
        if ending := (yield from subspace.follow(record.stopping.review())):
            return ending
        if self._run.remaining() <= self._polish_reserve(search):
            yield from self._polish(self._configurations.leader() or subspace)
        points = self._restart_points(subspace, is_first=not spent)
        has_room = (yield from subspace.simulate(Batch(points, "refinement: start"))).fresh.any()
        yield from self._search_from(
            subspace, self._mlsl_start(subspace), PARAMETERS.restart_radius
        )
        is_open = has_room or record.fruitless < 2  # A small discrete space soon has no new point.
        if is_open and record.stopping.wants_perturbations and PARAMETERS.perturbations:
            yield from subspace.follow(self._perturb_incumbent(subspace))
        yield from self.run_local_searches(subspace)
        if record.fruitless < PARAMETERS.fruitless_restarts:
            return None
        yield from self._polish(subspace)
        reason = f"{record.fruitless} restarts in a row found nothing better"
        return (yield from subspace.follow(record.stopping.conclude(reason)))

    def _restart_points(self, subspace: Subspace, is_first: bool) -> np.ndarray:
        """Return the new points of a restart, among which and the old ones it takes its start."""
        record = self._record(subspace)
        search = record.search
        count = max(search.simplex // 2, search.workers)
        if is_first and self._run.has_disjuncts:  # No phase of the plan has sampled a flowsheet.
            count = max(
                min(PARAMETERS.second_design * search.simplex, search.remaining() // 4), count
            )
        elif not (record.searches or record.fruitless):
            # Bounds are often drawn around a known design.
            return search.space.from_unit(np.full((1, search.space.n), 0.5))
        return design(search, count)

    def _noisy_round(self, subspace: Subspace, spent: int) -> Review:
        """Begin one of a few searches, or else give a step to the one that may be best."""
        search, samples, record = subspace.search, subspace.samples, self._record(subspace)
        wanted = min(
            PARAMETERS.noisy_design * search.simplex, len(samples) + search.remaining() // 3
        )
        if not spent:
            yield from subspace.follow(first_design(search, wanted))
        budget = min(spent + search.remaining(), PARAMETERS.most_noisy_calls * search.simplex)
        most = 1 if self._scope is Scope.LOCAL else PARAMETERS.noisy_starts
        is_exploring = record.fruitless < most and spent < PARAMETERS.noisy_exploring_share * budget
        if is_exploring or not record.searches:
            if (start := self._mlsl_start(subspace)) is None and not record.searches:
                outcomes = yield from subspace.simulate(
                    Batch(design(search, search.simplex), "refinement: start")
                )
                return (
                    None
                    if outcomes.fresh.any()
                    else Ending(False, "no distinct good point is left")
                )
            count = record.fruitless
            yield from self._search_from(subspace, start, PARAMETERS.restart_radius)
            record.fruitless = count + 1  # Luck decides which call is best, so every start counts.
            return None
        local = min(record.searches, key=lambda each: _confidence_bound(each, -PARAMETERS.optimism))
        before = len(samples)
        yield from subspace.follow(local.step())
        self._retire(subspace, local)
        spent += len(samples) - before
        return record.stopping.review_noisy_search(self.noisy_leader(subspace) or local, spent)

    def _integer_round(self, subspace: Subspace) -> Review:
        """Give the search over many integers a turn, and then polish the continuous variables."""
        search, record = subspace.search, self._record(subspace)
        if record.integer_search is None:
            if suits_trust_region(search) and not (record.searches or self._run.has_disjuncts):
                calls = min(
                    PARAMETERS.integer_search_calls * search.simplex, search.remaining() * 2 // 3
                )
                yield from BudgetedRun(search, self.first_searches()).take(calls)
                self._active.clear()
            method = IntegerSearch(search)
            record.integer_search = method, BudgetedRun(search, method.propose())
        run = record.integer_search[1]
        yield from subspace.follow(run.take(min(5 * search.space.n, search.remaining() // 2 + 1)))
        yield from BudgetedRun(self._run, self._polish(subspace)).take(search.remaining() // 2 + 1)
        return (yield from subspace.follow(record.stopping.review_integer_search())) or run.ending

    def _perturb_incumbent(self, subspace: Subspace) -> Steps:
        """Look for a better optimum beside the best: longer if restarts have led back to it."""
        search, record, best = subspace.search, self._record(subspace), subspace.samples.best
        local = record.search_through(best)
        # Rounding makes false optima in a narrow valley, so with integers it always pays to look.
        least = 2 if search.space.n_discrete else int(best not in record.perturbed)
        record.perturbed.add(best)
        calls = min(least + 2 * record.returns, PARAMETERS.most_perturbations) * search.simplex
        selective = record.fruitless < PARAMETERS.selective_restarts
        while local is not None:
            spare = search.remaining() - (0 if record.polished else self._polish_reserve(search))
            if not (
                yield from perturb(local, min(calls, spare) // local.search.workers, selective)
            ):
                return
            yield from local.run()

    def _polish_reserve(self, search: Search) -> int:
        """Return the last calls, which are kept for the polish: at most a fifth of the run's."""
        calls = len(self._run.samples) + self._run.remaining()
        return min(PARAMETERS.polish_reserve * search.simplex, calls // 5)

    def _polish(self, subspace: Subspace) -> Steps:
        """Take the best point of a configuration to full precision."""
        search, record, best = subspace.search, self._record(subspace), subspace.samples.best
        is_left_to_others = search.noisy or (search.has_many_integers and search.space.is_discrete)
        if (
            best is None
            or best in record.polished
            or is_left_to_others
            or not search.space.ordered.any()
        ):
            return
        local = record.search_through(best) or self._new_search(
            subspace, best, PARAMETERS.restart_radius
        )
        local.resume(
            max(local.radius, 3 * PARAMETERS.coarse_resolution), PARAMETERS.fine_resolution
        )
        yield from subspace.follow(local.run())
        local.resolution, local.has_converged = PARAMETERS.coarse_resolution, True
        record.polished.update(local.visited)
        record.stopping.examine(local.centre)


def perturb(local: TrustRegionSearch, count: int, selective: bool) -> Attempt:
    """Simulate promising points around a search's end, and resume the search at a better one.

    This is the perturbation of basin hopping (Wales and Doye), screened on the surrogates.
    """
    search, space = local.search, local.search.space
    shortest, longest = PARAMETERS.perturbation_radii
    least = np.where(space.discrete, 2 / space.width, shortest)
    shortest = min(float(least[space.ordered].max(initial=0)) or 0.1, 0.1)
    region, fitted = None, 0
    for number in range(count):
        radius = shortest * (longest / shortest) ** search.rng.random()
        if len(search.samples) > fitted:  # A hopeless radius gets no call, and teaches nothing.
            tuning = Tuning.KEEP if number % 3 else Tuning.IMPROVE
            region, fitted = local.fit_region(radius, tuning), len(search.samples)
        if region is None:
            break
        region, optimism = region.resized(radius), PARAMETERS.optimism * search.rng.random()
        points = promising_points(region, search.workers, optimism, selective)
        if local.move_to_best((yield Batch(points, "refinement: hop"))):
            local.resume(local.distance(region.centre.point))
            return True
    return False


def _is_futile(local: TrustRegionSearch, searches: list[TrustRegionSearch]) -> bool:
    """Whether a restart is entering a known basin, or getting nowhere above the incumbent."""
    search, samples, values = local.search, local.search.samples, local.search.samples.values()
    value, first = values[local.centre], local.visited[0]
    if _in_same_basin(local, [other for other in searches if values[other.centre] <= value]):
        return True
    if not samples.feasible[local.centre]:
        is_dearer = samples.objectives[local.centre] > samples.best_objective
        return bool(is_dearer) and (local.ratio_test.is_stalled or local.predicted_reduction() < 0)
    if local.last_length >= PARAMETERS.settling_step:
        return False
    lag = value - samples.best_objective
    if len(local.visited) <= PARAMETERS.young_search * search.simplex:
        if first == users_start(search):
            return False  # The user may know of a basin that the samples do not show.
        lag = min(lag, values[first] - value)
    hopeless = PARAMETERS.hopeless_reduction * lag
    return local.ratio_test.last_reduction < hopeless and local.predicted_reduction() < hopeless


def _has_had_enough(local: TrustRegionSearch) -> bool:
    """Whether a search that may never converge, under noise or among many integers, must pause."""
    search = local.search
    if search.has_many_integers:
        return len(local.visited) > PARAMETERS.integer_search_calls * search.simplex
    batch = max(search.simplex, 3, search.workers)
    return search.noisy and len(local.visited) > PARAMETERS.noisy_search_steps * batch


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
    return max(violation, local.search.problem.tolerance), objective + errors * error
