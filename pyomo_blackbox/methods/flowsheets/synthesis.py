"""Sharing the budget among the flowsheets of a superstructure.

It follows Türkay and Grossmann, "Logic-based MINLP algorithms for the optimal synthesis of process
networks": a few flowsheets that cover all units, and then those that a master problem names.

1. Sample each covering flowsheet, until each unit has a surrogate.
2. Descend in the flowsheet of the best forecast, while that is better than the best point.
3. Give each unit a fair descent, in its best flowsheet.
4. Polish the best point.
5. In turn, try flowsheets that win if the surrogates err, and let the solver's own method search
   the best flowsheet of each unit.

After each of these steps the first one that has anything to do comes next.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Generator

from pyomo_blackbox.methods.contract import Batch, Ending, Outcomes, Proposals, Search, Steps
from pyomo_blackbox.methods.flowsheets import descents
from pyomo_blackbox.methods.flowsheets.forecasts import OPTIMISM, Forecast, Forecasts, guess
from pyomo_blackbox.methods.flowsheets.visit import Visit, Visits
from pyomo_blackbox.methods.refinement import Refinement
from pyomo_blackbox.methods.turns import Turns
from pyomo_blackbox.problem.doubts import doubt_of_exhaustion
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.problem.superstructure.units import Unit
from pyomo_blackbox.subsolvers import seconds_left

Attempt = Generator[Batch, Outcomes, bool]  # Steps that tell whether there was anything to do.

# In calls for each searched variable of a flowsheet, plus one.
_PATIENCE, _TURN, _LONGEST_DESCENT, _POLISH_RESERVE = 1, 4, 10, 1

_COVERING_SHARE = 0.5  # Of the budget, at most.
_EXPECTED_SHARE = 2 / 3  # Of the calls that are left: what a method plans with in a flowsheet.
_WORTHWHILE = 1e-4  # Of the objective: the least gain for which another flowsheet is tried.
_SETBACKS = 2  # A flowsheet whose forecast has misled so often is left to the solver's method.
_WILD_OPTIMISM = 4.0  # In standard deviations: the last look, before the search ends.
_MOST_FREE_STEPS = 60  # In a row. Flowsheets that differ only in their algebra cost no call.


class Synthesis:
    """``explore`` starts the solver's own method on a flowsheet, which is ``owed`` so many calls.

    Without ``refine`` that method makes all calls but those of step 1, and the forecasts only
    choose its flowsheet.
    """

    def __init__(
        self,
        search: Search,
        visits: Visits,
        explore: Callable[[Visit], Proposals],
        refine: bool,
        owed: int,
    ) -> None:
        assert isinstance(search.problem, Superstructure)
        self._search, self._problem, self._visits = search, search.problem, visits
        self._explore, self._refine, self._owed = explore, refine, owed
        self._forecasts = Forecasts(search, search.problem, visits)
        self._methods: dict[Visit, Turns] = {}
        self._refinements: dict[Visit, Turns] = {}
        self._setbacks: Counter[Key] = Counter()
        self._tried: set[Key] = set()
        self._descended: set[Unit] = set()
        self._polished = math.inf  # The best objective after the last polish.

    def propose(self) -> Proposals:
        yield from self._cover()
        steps = (self._follow_forecast, self._descend_fairly, self._polish, self._look_further)
        n_free = 0
        while n_free < _MOST_FREE_STEPS and seconds_left():
            before = self._search.remaining()
            for step in steps:
                if (yield from step()):
                    break
            else:
                return self._ending()
            n_free = n_free + 1 if self._search.remaining() == before else 0
        return Ending(False, f"{_MOST_FREE_STEPS} flowsheets in a row needed no new call")

    def best(self) -> Visit | None:
        """Under noise a lucky call must not decide, so the surrogates do."""
        ranked = self._ranked()
        return ranked[0] if ranked else None

    def _ranked(self) -> list[Visit]:
        visits = list(self._visits)
        if self._search.noisy:
            visits.sort(key=lambda visit: self._forecasts.of(visit).objective)
        return visits

    def _cover(self) -> Steps:
        covering = self._problem.covering
        for done, flowsheet in enumerate(covering):
            visit, left = self._visits.of(flowsheet), len(covering) - done
            share = self._search.remaining() * _COVERING_SHARE / (left + done * _COVERING_SHARE)
            count = min(descents.calls_wanted(visit), max(int(share), 1))
            if count > 0 or not len(self._search.samples):
                yield from visit.follow(descents.sample(visit, max(count, 1)))

    def _follow_forecast(self) -> Attempt:
        best = self.best()
        if best is not None and self._spare(best) <= 0:
            return False
        barred = {key for key, count in self._setbacks.items() if count >= _SETBACKS}
        forecast = self._forecasts.best(self._bar(), barred)
        if forecast is not None:
            before = self._bar()
            yield from self._try(forecast)
            self._setbacks[forecast.visit.flowsheet.key] += not self._bar() < before
        return forecast is not None

    def _descend_fairly(self) -> Attempt:
        for visit in self._ranked():
            new = [u for u in visit.flowsheet.units if u not in self._descended]
            if new and self._spare(visit) > 0:
                self._descended.update(new)
                patience = _PATIENCE * (max(len(unit.varying) for unit in new) + 1)
                yield from self._improve(visit, patience)
                return True
        return False

    def _polish(self) -> Attempt:
        visit, samples = self.best(), self._search.samples
        is_due = samples.best_objective < self._polished - 1e-6 * abs(samples.best_objective)
        if visit is None or not is_due or not self._can_descend(visit):
            return False
        calls = self._search.remaining() - self._owed
        if calls <= 0:
            return False
        yield from visit.follow(Turns(visit.search, descents.polish(visit)).take(calls))
        self._polished = samples.best_objective
        return True

    def _look_further(self) -> Attempt:
        best = self.best()
        has_tried = False
        if best is None or self._spare(best) > 0:
            for _ in range(best.size if best else 1):
                forecast = self._forecasts.hopeful(self._bar(), OPTIMISM, self._tried)
                if forecast is None:
                    break
                has_tried = True
                yield from self._try(forecast)
        rivals = [visit for visit in self._rivals() if not self._has_ended(visit)]
        is_stranded = self._search.samples.best is None
        if (is_stranded or not rivals) and not has_tried and (forecast := self._last_resort()):
            has_tried = True
            yield from self._try(forecast)
        if rivals:
            # The k-th best flowsheet gets 1 / k^2 of the calls of the best.
            dues = [(self._spent(v) / v.size + _TURN) * k**2 for k, v in enumerate(rivals, 1)]
            yield from self._take_turn(rivals[dues.index(min(dues))])
        return has_tried or bool(rivals)

    def _rivals(self) -> list[Visit]:
        """The two best flowsheets, and the best of each unit."""
        rivals: list[Visit] = []
        for visit in self._ranked():
            seen = {unit for rival in rivals for unit in rival.flowsheet.units}
            if len(rivals) < 2 or not seen.issuperset(visit.flowsheet.units):
                rivals.append(visit)
        return rivals

    def _last_resort(self) -> Forecast | None:
        """A flowsheet without samples that the surrogates may be all wrong about."""
        forecast = self._forecasts.hopeful(self._bar(), _WILD_OPTIMISM, self._tried)
        if forecast is not None:
            return forecast
        problem, visits = self._problem, list(self._visits)
        covering = problem.new_covering()
        assert covering is not None
        for key in sorted(self._tried.union(visit.flowsheet.key for visit in visits)):
            covering.exclude(key)
        parts = {part for visit in visits for part in visit.flowsheet.parts}
        rewards = {part: 1.0 for part in problem.layout.parts if part not in parts}
        rewards |= {unit.part: 1.0 for unit in problem.layout.units if not unit.n_successes}
        flowsheet = problem.next_possible(covering, rewards)
        if flowsheet is None:
            return None
        # With nothing feasible, or nothing but single points to search, every flowsheet is tried.
        is_blind = self._search.samples.best is None or all(v.is_exhausted for v in visits)
        is_new = not rewards.keys().isdisjoint(flowsheet.parts)
        return guess(self._visits.of(flowsheet), {}, math.inf) if is_blind or is_new else None

    def _try(self, forecast: Forecast) -> Steps:
        visit = forecast.visit
        self._tried.add(visit.flowsheet.key)
        if self._refine or visit.size == 1:
            yield from visit.follow(descents.try_forecast(forecast))
        yield from self._improve(visit, 0)

    def _improve(self, visit: Visit, patience: int) -> Steps:
        """A descent, or what stands in for one."""
        calls = min(self._spare(visit), _LONGEST_DESCENT * visit.size)
        if visit.size == 1:
            return
        if self._can_descend(visit):
            others = (v.samples.best_objective for v in self._visits if v is not visit)
            steps = descents.descend(visit, min(others, default=math.inf), patience)
            yield from visit.follow(Turns(visit.search, steps).take(calls))
        elif self._refine:
            if visit not in self._refinements:
                self._refinements[visit] = Turns(visit.search, Refinement(visit.search).propose())
            yield from visit.follow(self._refinements[visit].take(min(calls, _TURN * visit.size)))
        else:
            yield from self._take_turn(visit)

    def _take_turn(self, visit: Visit) -> Steps:
        search = self._search
        if visit not in self._methods:
            self._methods[visit] = Turns(visit.search, self._explore(visit))
        before = search.remaining()
        calls = max(_TURN * visit.size, self._spent(visit) // 2, search.workers)
        reserve = _POLISH_RESERVE * visit.size * self._refine
        calls = min(calls, before - reserve) if before > reserve else before
        visit.share = _EXPECTED_SHARE
        yield from visit.follow(self._methods[visit].take(max(calls, 1)))
        visit.share = 1.0
        self._owed = max(self._owed - (before - search.remaining()), 0)
        if self._refine and not self._can_descend(visit):
            yield from self._improve(visit, 0)

    def _can_descend(self, visit: Visit) -> bool:
        is_smooth = not (visit.problem.noisy or visit.problem.space.is_large_lattice)
        return self._refine and is_smooth and visit.size > 1

    def _spare(self, visit: Visit) -> int:
        """The calls that are neither owed to the solver's method nor kept for the last polish."""
        is_owed = self._owed and not all(map(self._has_ended, self._rivals()))
        is_short = self._search.remaining() <= 2 * _POLISH_RESERVE * visit.size
        reserve = 0 if is_short and visit is self.best() else _POLISH_RESERVE * (visit.size - 1)
        return self._search.remaining() - (self._owed if is_owed else 0) - reserve

    def _spent(self, visit: Visit) -> int:
        return self._methods[visit].spent if visit in self._methods else 0

    def _has_ended(self, visit: Visit) -> bool:
        has_returned = visit in self._methods and self._methods[visit].ending is not None
        return has_returned or visit.is_exhausted or visit.size == 1

    def _bar(self) -> float:
        """The objective that another flowsheet must promise."""
        best = self.best()
        if best is None:
            return math.inf
        noisy = self._search.noisy
        objective = self._forecasts.of(best).objective if noisy else best.samples.best_objective
        return objective - _WORTHWHILE * abs(objective) if objective < math.inf else objective

    def _ending(self) -> Ending:
        best = self.best()
        if best is None or best.samples.best is None:
            return Ending(False, "no flowsheet is left to try")
        ending = self._methods[best].ending if best in self._methods else None
        if ending is None:
            ending = Ending(True, "every point of the best flowsheet is simulated")
        doubts = (doubt_of_exhaustion(v.problem) for v in self._visits if v.is_exhausted)
        is_sure = ending.converged and not self._problem.notes and not any(doubts)
        return Ending(is_sure, f"{ending.reason}, and no other flowsheet promises more")
