"""Sharing the budget among the flowsheets of a superstructure.

It follows Türkay and Grossmann, "Logic-based MINLP algorithms for the optimal synthesis of process
networks": a few flowsheets that cover all units, and then those that a master problem names.

1. Sample flowsheets that cover the units, until each unit has a surrogate.
2. Descend in the flowsheet of the best forecast, while that is better than the best point.
3. In turn, give a unit a fair descent in its best flowsheet, and try a flowsheet that wins if the
   surrogates err in its favour.
4. Polish the best point.
5. In turn, try more such flowsheets, and let the solver's own method search the best ones.

After each of these steps the first one that has anything to do comes next.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Generator

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Outcomes, Proposals, Search, Steps
from pyomo_blackbox.methods.flowsheets import descents
from pyomo_blackbox.methods.flowsheets.covering import cover
from pyomo_blackbox.methods.flowsheets.forecasts import Forecast, Forecasts, guess
from pyomo_blackbox.methods.flowsheets.turn_taking import TURN, TurnTaking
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
_LONGEST_DESCENT, _POLISH_RESERVE = 10, 1

_WORTHWHILE = 1e-4  # Of the objective: a smaller gain is left to the polish.
_EARLY_WORTHWHILE = 1e-2  # Of the objective's scatter: the same, while a unit awaits its descent.
_SETBACKS = 2  # A flowsheet whose forecast has misled so often is left to the solver's method.
_OPTIMISM = 1.0  # In standard deviations: how far the surrogates are hoped to err.
_WILD_OPTIMISM = 4.0  # The same for the last look, before the search ends.
_EARLY_HOPES = 2  # For each unit: the flowsheets that are tried on hope before the first polish.
_LAST_HOPES = 2  # For each unit: those that are tried once the solver's method has ended.
_MOST_FREE_STEPS = 60  # In a row. Flowsheets that differ only in their algebra cost no call.


class Synthesis:
    """``turns`` runs the solver's own method.

    Without ``refine`` that method makes all calls but those of step 1, and the forecasts only
    choose its flowsheet.
    """

    def __init__(self, search: Search, visits: Visits, turns: TurnTaking, refine: bool) -> None:
        assert isinstance(search.problem, Superstructure)
        self._search, self._problem, self._visits = search, search.problem, visits
        self._turns, self._refine = turns, refine
        self._forecasts = Forecasts(search, search.problem, visits)
        self._refinements: dict[Visit, Turns] = {}
        self._setbacks: Counter[Key] = Counter()
        self._tried: set[Key] = set()
        self._descended: set[Unit] = set()
        self._early_hopes = _EARLY_HOPES * len(search.problem.boxes)
        self._n_last_hopes = 0
        self._polished = math.inf  # The best objective after the last polish.

    def propose(self) -> Proposals:
        yield from cover(self._search, self._problem, self._visits)
        steps = (self._follow_forecast, self._give_chances, self._polish, self._look_further)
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

    def _give_chances(self) -> Attempt:
        best = self.best()
        if best is not None and self._spare(best) <= 0:
            return False
        has_descended = yield from self._descend_fairly()
        self._early_hopes -= 1
        has_hoped = self._early_hopes >= 0 and (yield from self._hope())
        return has_descended or has_hoped

    def _descend_fairly(self) -> Attempt:
        waiting = [u for u in self._problem.layout.units if u not in self._descended]
        parts = [unit.part for unit in waiting]
        forecast = self._forecasts.best(math.inf, set(), parts) if waiting else None
        sampled = (v for v in self._ranked() if {*waiting} & {*v.flowsheet.units})
        visit = forecast.visit if forecast else next(sampled, None)
        if visit is None:
            self._descended.update(waiting)
            return False
        new = [unit for unit in visit.flowsheet.units if unit in waiting]
        self._descended.update(new)
        if forecast is not None:
            yield from self._simulate(forecast)
        if self._refine or forecast is None:
            yield from self._improve(visit, max(len(unit.varying) for unit in new))
        return True

    def _hope(self) -> Attempt:
        """One call is enough: the forecasts then tell whether the hope was founded."""
        seen = self._tried.union(visit.flowsheet.key for visit in self._visits)
        parts = {part for visit in self._visits for part in visit.flowsheet.parts}
        # A disjunct without a unit may still feed others inputs that they have never seen.
        new = [
            part for case in self._problem.assortment for part in case.parts if part not in parts
        ]
        forecast = self._forecasts.hopeful(math.inf, _OPTIMISM, seen, new) if new else None
        forecast = forecast or self._forecasts.hopeful(self._bar(), _OPTIMISM, seen)
        if forecast is not None:
            yield from self._simulate(forecast)
            self._forecasts.of(forecast.visit)
        return forecast is not None

    def _polish(self) -> Attempt:
        visit, samples = self.best(), self._search.samples
        is_due = samples.best_objective < self._polished - 1e-6 * abs(samples.best_objective)
        if visit is None or not is_due or not self._can_descend(visit):
            return False
        calls = self._search.remaining() - self._turns.owed(self._ranked())
        if calls <= 0:
            return False
        yield from visit.follow(Turns(visit.search, descents.polish(visit)).take(calls))
        self._polished = samples.best_objective
        return True

    def _look_further(self) -> Attempt:
        best, before, rival = self.best(), len(self._tried), self._turns.next_of(self._ranked())
        samples = self._search.samples
        is_weary = self._n_last_hopes > _LAST_HOPES * len(self._problem.boxes)
        if rival is None and is_weary and samples.best is not None and not self._is_finite():
            return False
        if best is None or self._spare(best) > 0:
            for _ in range(best.size if best and rival else 1):
                if not (yield from self._hope()):
                    break
        is_stranded = samples.best is None or rival is None
        if is_stranded and len(self._tried) == before and (forecast := self._last_resort()):
            yield from self._try(forecast)
        self._n_last_hopes += rival is None
        if rival is not None:
            yield from self._take_turn(rival)
        return len(self._tried) > before or rival is not None

    def _is_finite(self) -> bool:
        """Whether every flowsheet so far had only a few points, which are all simulated."""
        return all(visit.is_exhausted for visit in self._visits)

    def _last_resort(self) -> Forecast | None:
        """A flowsheet without samples that the surrogates may be all wrong about."""
        problem, visits = self._problem, list(self._visits)
        seen = self._tried.union(visit.flowsheet.key for visit in visits)
        forecast = self._forecasts.hopeful(self._bar(), _WILD_OPTIMISM, seen)
        if forecast is not None:
            return forecast
        covering = problem.new_covering()
        assert covering is not None
        for key in sorted(seen):
            covering.exclude(key)
        parts = {part for visit in visits for part in visit.flowsheet.parts}
        rewards = {part: 1.0 for part in problem.layout.parts if part not in parts}
        flowsheet = problem.next_possible(covering, rewards)
        if flowsheet is None:
            return None
        # With nothing feasible, or nothing but single points to search, every flowsheet is tried.
        is_blind = self._search.samples.best is None or self._is_finite()
        is_new = not rewards.keys().isdisjoint(flowsheet.parts)
        return guess(self._visits.of(flowsheet)) if is_blind or is_new else None

    def _simulate(self, forecast: Forecast) -> Steps:
        visit = forecast.visit
        self._tried.add(visit.flowsheet.key)
        if self._refine or visit.size == 1:
            yield from visit.follow(descents.try_forecast(forecast))
        else:
            yield from self._take_turn(visit)

    def _try(self, forecast: Forecast) -> Steps:
        yield from self._simulate(forecast)
        if self._refine:
            yield from self._improve(forecast.visit, 0)
        if forecast.visit is self.best():
            self._descended.update(forecast.visit.flowsheet.units)

    def _improve(self, visit: Visit, patience: int) -> Steps:
        """A descent, or what stands in for one."""
        calls = min(self._spare(visit), _LONGEST_DESCENT * visit.size)
        if visit.size == 1:
            return
        if self._can_descend(visit):
            others = (v.samples.best_objective for v in self._visits if v is not visit)
            steps = descents.descend(
                visit, min(others, default=math.inf), patience, self._least_gain
            )
            yield from visit.follow(Turns(visit.search, steps).take(calls))
        elif self._refine:
            if visit not in self._refinements:
                self._refinements[visit] = Turns(visit.search, Refinement(visit.search).propose())
            yield from visit.follow(self._refinements[visit].take(min(calls, TURN * visit.size)))
        else:
            yield from self._take_turn(visit)

    def _take_turn(self, visit: Visit) -> Steps:
        yield from self._turns.take(visit, _POLISH_RESERVE * visit.size * self._refine)
        if self._refine and not self._can_descend(visit):
            yield from self._improve(visit, 0)

    def _can_descend(self, visit: Visit) -> bool:
        is_smooth = not (visit.problem.noisy or visit.problem.space.is_large_lattice)
        return self._refine and is_smooth and visit.size > 1

    def _spare(self, visit: Visit) -> int:
        """The calls that are neither owed to the solver's method nor kept for the last polish."""
        is_short = self._search.remaining() <= 2 * _POLISH_RESERVE * visit.size
        reserve = 0 if is_short and visit is self.best() else _POLISH_RESERVE * (visit.size - 1)
        return self._search.remaining() - self._turns.owed(self._ranked()) - reserve

    def _bar(self) -> float:
        """The objective that another flowsheet must promise."""
        best = self.best()
        if best is None:
            return math.inf
        noisy = self._search.noisy
        objective = self._forecasts.of(best).objective if noisy else best.samples.best_objective
        return objective - self._least_gain(objective) if objective < math.inf else objective

    def _least_gain(self, objective: float) -> float:
        is_early = not self._descended.issuperset(
            u for c in self._problem.covering for u in c.units
        )
        scatter = float(np.nanstd(self._search.samples.objectives)) if is_early else 0.0
        return max(_WORTHWHILE * abs(objective), _EARLY_WORTHWHILE * min(scatter, abs(objective)))

    def _ending(self) -> Ending:
        best = self.best()
        if best is None or best.samples.best is None:
            return Ending(False, "no flowsheet is left to try")
        ending = self._turns.ending_in(best)
        if ending is None:
            ending = Ending(True, "every point of the best flowsheet is simulated")
        doubts = (doubt_of_exhaustion(v.problem) for v in self._visits if v.is_exhausted)
        is_sure = ending.converged and not self._problem.notes and not any(doubts)
        return Ending(is_sure, f"{ending.reason}, and no other flowsheet promises more")
