"""Choosing the next flowsheet on the surrogates, at no call.

The master problem's envelopes are convex and hopeful, so its objective is about a bound. It names
candidates, and each is then solved as an ordinary model on its units' surrogates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.flowsheets.visit import Visit, Visits
from pyomo_blackbox.problem.completion.elastic import usable_start
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.superstructure.envelopes import Envelopes
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.master import Master
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_CANDIDATES = 3  # The most that the master is asked for at a time.
_SHELF_LIFE = 1.25  # A poor forecast stands until its units have this many times the calls.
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
        self._envelopes = Envelopes(problem.layout, problem.ranges)
        self._last: dict[Key, tuple[int, Forecast]] = {}

    def best(self, bar: float, barred: set[Key], one_of: Sequence[Part] = ()) -> Forecast | None:
        """The best forecast below the bar; if parts are given, of a flowsheet with one of them."""
        standing = {
            key: forecast
            for key, (n_calls, forecast) in self._last.items()
            if _n_calls(forecast.visit) <= _SHELF_LIFE * n_calls
        }
        fitting = (
            forecast
            for key, forecast in standing.items()
            if key not in barred and (not one_of or {*one_of} & {*forecast.visit.flowsheet.parts})
        )
        leading = sorted(fitting, key=lambda forecast: forecast.objective)[:_CANDIDATES]
        found = [self.of(forecast.visit) for forecast in leading if forecast.objective < math.inf]
        master = self._master(0.0, barred | standing.keys(), one_of)
        for _ in range(_CANDIDATES):
            new = self._next(master, min([bar, *(forecast.objective for forecast in found)]))
            if new is None:
                break
            found.append(new)
        return min((f for f in found if f.objective < bar), key=lambda f: f.objective, default=None)

    def hopeful(
        self, bar: float, optimism: float, barred: set[Key], one_of: Sequence[Part] = ()
    ) -> Forecast | None:
        """The flowsheet that is best if the surrogates err by so many deviations in its favour."""
        return self._next(self._master(optimism, barred, one_of), bar)

    def of(self, visit: Visit) -> Forecast:
        """A flowsheet's forecast on all calls so far."""
        n_calls, last = self._last.get(visit.flowsheet.key, (-1, None))
        if last is not None and n_calls == _n_calls(visit):
            return last
        if visit.leader is not None:
            objective = float(visit.samples.objectives[visit.leader])
            point = visit.samples.points[visit.leader].copy()
            last = Forecast(visit, objective, point, visit.problem.completion.start)
        return self._solve(last or guess(visit))

    def _master(self, optimism: float, excluded: set[Key], one_of: Sequence[Part]) -> Master | None:
        layout, (envelopes, ranges) = self._problem.layout, self._envelopes.at(optimism)
        master = Master(layout, ranges, envelopes, sorted(excluded)) if ranges else None
        if master is not None and one_of:
            master.require(sum(layout.indicators[part] for part in one_of) >= 1)
        return master

    def _next(self, master: Master | None, bar: float) -> Forecast | None:
        for _ in range(_MOST_REJECTIONS):
            suggestion = master.suggest() if master else None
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
            models = self._models(start)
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

    def _models(self, start: Forecast) -> list[BlackBoxSurrogate] | None:
        problem, units = start.visit.problem, start.visit.flowsheet.units
        models = list(filter(None, map(self._envelopes.surrogate, units)))
        if len(models) == len(units):
            return models
        return SurrogateFitter(problem.algebra, problem.flowsheet).fit(start.point)

    def _scale(self, objective: float) -> tuple[float, float]:
        """A typical objective, and how much it varies."""
        seen = self._search.samples.objectives
        values = np.r_[seen, objective][np.isfinite(np.r_[seen, objective])]
        if not len(values):
            return 0.0, 1.0
        low, middle = np.quantile(values, [0.0, 0.75])
        return float(low), float(max(middle - low, 1e-2 * abs(low)) or 1.0)


def guess(visit: Visit, values: Any = None, objective: float = math.inf) -> Forecast:
    """The flowsheet's point and other variables that are nearest to values of the user's own."""
    problem, algebra = visit.problem, visit.problem.algebra
    values = ComponentMap() if values is None else values
    x = np.array(
        [math.nan if isinstance(s, str) else values.get(s, math.nan) for s in algebra.sources]
    )
    for table in problem.flowsheet.tables:
        x[table.position] = table.nearest(x)
    space, rest = problem.space, problem.completion.rest
    point = x[problem.flowsheet.searched]
    point = space.snap(np.where(np.isnan(point), (space.lower + space.upper) / 2, point))
    others = usable_start(x[rest], algebra.lower[rest], algebra.upper[rest])
    return Forecast(visit, objective, point, others)


def _n_calls(visit: Visit) -> int:
    return len(visit.samples) + sum(len(unit.calls) for unit in visit.flowsheet.units)
