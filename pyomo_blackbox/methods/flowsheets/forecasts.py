"""Choosing the next flowsheet on the surrogates, at no call.

The master problem's envelopes are convex and hopeful, so its objective is about a bound. It names
candidates, and each is then solved as an ordinary model on its units' surrogates.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.flowsheets.visit import Visit, Visits
from pyomo_blackbox.problem.completion.elastic import usable_start
from pyomo_blackbox.problem.superstructure.envelopes import Envelopes
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.master import Master, Suggestion
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.problem.surrogate_model.fitting import Fitter

OPTIMISM = 1.0  # In standard deviations: how far the envelopes reach.
_NEW_CANDIDATES = 4  # The most that the master is asked for at a time.
_OLD_CANDIDATES = 4  # So many of the best earlier forecasts are made again after new calls.
_MOST_REJECTIONS = 20


class Forecast(NamedTuple):
    """A flowsheet's best point on the surrogates. The objective is infinite if none is feasible."""

    visit: Visit
    objective: float
    point: np.ndarray
    rest: np.ndarray


class Forecasts:
    """Keeps the last forecast of each flowsheet, and the number of calls on which it rests."""

    def __init__(self, search: Search, problem: Superstructure, visits: Visits) -> None:
        assert problem.ranges is not None
        self._search, self._problem, self._visits = search, problem, visits
        self._envelopes = Envelopes(problem.layout.units, problem.propagation, problem.ranges)
        self._last: dict[Key, tuple[int, Forecast]] = {}
        self._fitters: dict[Key, Fitter] = {}

    def best(self, bar: float, barred: set[Key]) -> Forecast | None:
        """The best forecast whose objective is below the bar."""
        for visit in self._visits:
            if visit.flowsheet.key not in self._last and visit.leader is not None:
                self.of(visit)
        earlier = (forecast for key, (_, forecast) in self._last.items() if key not in barred)
        leading = sorted(earlier, key=lambda forecast: forecast.objective)[:_OLD_CANDIDATES]
        found = [self.of(forecast.visit) for forecast in leading]
        master = self._master(OPTIMISM, {*self._last, *self._sampled()})
        for _ in range(_NEW_CANDIDATES):
            new = self._next(master, min([bar, *(forecast.objective for forecast in found)]))
            if new is None:
                break
            found.append(new)
        return min((f for f in found if f.objective < bar), key=lambda f: f.objective, default=None)

    def hopeful(self, bar: float, optimism: float, barred: set[Key]) -> Forecast | None:
        """The flowsheet without samples that is best if the surrogates err in its favour."""
        return self._next(self._master(optimism, barred | self._sampled()), bar)

    def of(self, visit: Visit) -> Forecast:
        """A flowsheet's forecast on all calls so far."""
        n_calls, last = self._last.get(visit.flowsheet.key, (-1, None))
        if last is not None and n_calls == _n_calls(visit):
            return last
        if visit.leader is not None:
            objective = float(visit.samples.objectives[visit.leader])
            point = visit.samples.points[visit.leader].copy()
            last = Forecast(visit, objective, point, visit.problem.completion.start)
        return self._solve(last or guess(visit, {}, math.inf))

    def _sampled(self) -> set[Key]:
        return {visit.flowsheet.key for visit in self._visits}

    def _master(self, optimism: float, excluded: set[Key]) -> Master | None:
        envelopes, ranges = self._envelopes.at(optimism)
        return ranges and Master(self._problem.layout, ranges, envelopes, sorted(excluded))

    def _next(self, master: Master | None, bar: float) -> Forecast | None:
        for _ in range(_MOST_REJECTIONS):
            suggestion: Suggestion | None = master and master.suggest()
            if suggestion is None or suggestion.objective >= bar:
                break
            if flowsheet := self._problem.possible(suggestion.key):
                visit = self._visits.of(flowsheet)
                return self._solve(guess(visit, suggestion.values, suggestion.objective))
        return None

    def _solve(self, start: Forecast) -> Forecast:
        visit, problem = start.visit, start.visit.problem
        key, found = visit.flowsheet.key, start
        if problem.space.n:
            if key not in self._fitters:
                self._fitters[key] = Fitter(problem.algebra, problem.flowsheet)
            models = self._fitters[key].fit(start.point)
            region = problem.space.around(start.point, 1.0)
            candidate = models and problem.surrogate_model.solve(
                models, start.point, region, start.rest, self._scale(start.objective)
            )
            if candidate:
                objective = candidate.objective if candidate.consistent else math.inf
                found = Forecast(visit, objective, candidate.point, candidate.rest)
            else:
                found = start._replace(objective=math.inf)
        elif len(visit.samples):
            values = visit.samples.objectives[visit.samples.feasible]
            found = start._replace(objective=float(values.mean()) if len(values) else math.inf)
        self._last[key] = _n_calls(visit), found
        return found

    def _scale(self, objective: float) -> tuple[float, float]:
        """A typical objective, and how much it varies."""
        seen = self._search.samples.objectives
        values = np.r_[seen, objective][np.isfinite(np.r_[seen, objective])]
        if not len(values):
            return 0.0, 1.0
        low, middle = np.quantile(values, [0.0, 0.75])
        return float(low), float(max(middle - low, 1e-2 * abs(low)) or 1.0)


def guess(visit: Visit, values: Any, objective: float) -> Forecast:
    """The flowsheet's point and other variables that are nearest to values of the user's own."""
    problem, algebra = visit.problem, visit.problem.algebra
    x = np.array(
        [math.nan if isinstance(s, str) else values.get(s, math.nan) for s in algebra.sources]
    )
    for table in problem.flowsheet.tables:
        x[table.position] = np.nansum(np.abs(table.values - x[table.variables]), axis=1).argmin()
    space, rest = problem.space, problem.completion.rest
    point = x[problem.flowsheet.searched]
    point = space.snap(np.where(np.isnan(point), (space.lower + space.upper) / 2, point))
    others = usable_start(x[rest], algebra.lower[rest], algebra.upper[rest])
    return Forecast(visit, objective, point, others)


def _n_calls(visit: Visit) -> int:
    return len(visit.samples) + sum(len(unit.calls) for unit in visit.flowsheet.units)
