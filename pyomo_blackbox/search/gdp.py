"""The search of a superstructure: which flowsheets get a local search.

It follows Türkay and Grossmann, "Logic-based MINLP algorithms for the optimal synthesis of process
networks": a few flowsheets that cover all units, and then those that a master problem names.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.model.algebra import usable_start
from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.gdp.layout import Key
from pyomo_blackbox.model.gdp.master import Envelopes, Master
from pyomo_blackbox.model.gdp.superstructure import Superstructure
from pyomo_blackbox.model.problem import exhaustion_caveat
from pyomo_blackbox.model.reading import Part
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import (
    Configurations,
    ConfigurationView,
    Start,
    sample_users_start,
)
from pyomo_blackbox.search.interface import Batch, Context, Ending, Steps
from pyomo_blackbox.search.sampling import design, first_design
from pyomo_blackbox.subsolvers import seconds_left
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_MOST_FREE_STARTS = 60  # In a row. Flowsheets that differ only in their algebra cost no call.
_CANDIDATES = 3  # The most that the master is asked for at a time.
_SHELF_LIFE = 1.25  # A poor prediction stands until its units have this many times the calls.
_MOST_REJECTIONS = 20
_DRAWS = 6  # Of a point in a mixed flowsheet. More would push it into the corners.


def configurations_of(run: Context) -> Configurations:
    """Return the configurations of a run's model."""
    return (
        Flowsheets(run, run.model) if isinstance(run.model, Superstructure) else Configurations(run)
    )


class Flowsheets(Configurations):
    """The configurations of a superstructure, and the starts that lead to new ones.

    ``next_start`` offers, in this order:

    1. the flowsheet of the best prediction, while that beats the incumbent;
    2. in turn, the best flowsheet of a unit that has had no local search, and an untried flowsheet
       that would win if the surrogates erred in its favour;
    3. when nothing else is left, any flowsheet that the surrogates may be all wrong about.
    """

    def __init__(self, run: Context, problem: Superstructure) -> None:
        super().__init__(run)
        self._problem, self._predictions = problem, _Predictions(problem, self)
        self._sampled: dict[ConfigurationView, None] = {}  # In the order of their first samples.
        self._n_seen = 0
        self._forget_starts()

    def _forget_starts(self) -> None:
        self._tried: set[Key] = set()
        self._searched_units: set[Unit] = set()
        self._setbacks: Counter[Key] = Counter()
        self._followed: tuple[ConfigurationView, float] | None = (
            None  # The last of kind 1, and its cutoff.
        )
        self._chances = deque([self._unsearched_unit, self._optimistic_flowsheet])
        allowance = PARAMETERS.optimistic_starts * len(self._problem.boxes)
        self._optimistic_starts = self._last_chances = allowance
        self._is_last_chance = False
        self._free_starts, self._remaining = 0, -1

    def ranked(self) -> list[ConfigurationView]:
        """Return the sampled flowsheets, best first. Under noise the surrogates decide."""
        for point in self.run.samples.points[self._n_seen :]:
            self._sampled.setdefault(self.at(point))
        self._n_seen = len(self.run.samples)
        ranked = sorted(self._sampled, key=lambda view: view.standing)
        if self.run.noisy:
            ranked.sort(key=lambda view: self._predictions.of(view).objective)
        return ranked

    def contenders(self) -> list[ConfigurationView]:
        """Return the two best flowsheets, and the best of each unit."""
        found: list[ConfigurationView] = []
        for view in self.ranked():
            seen = {unit for other in found for unit in other.configuration.units}
            if len(found) < 2 or not seen.issuperset(view.configuration.units):
                found.append(view)
        return found

    def turn_length(self, view: ConfigurationView, spent: int) -> float:
        return max(
            PARAMETERS.shortest_turn * view.context.gradient_calls, spent // 2, self.run.workers
        )

    def cover(self) -> Steps:
        self._forget_starts()  # A plan that begins anew may not have simulated the last of them.
        yield from _cover(self.run, self._problem, self)

    def least_sampled(self) -> ConfigurationView | None:
        covering = (self.of(flowsheet) for flowsheet in self._problem.covering)
        counts = {each: len(each.samples) + len(each.context.pending()) for each in covering}
        lacking = (each for each in counts if 1 < each.context.gradient_calls > counts[each])
        return min(lacking, key=counts.__getitem__, default=None)

    def next_start(self) -> Start | None:
        is_free, self._remaining = self.run.remaining() == self._remaining, self.run.remaining()
        self._free_starts *= is_free
        if self._free_starts >= _MOST_FREE_STARTS or not seconds_left():
            return None
        start = self._best_prediction()
        for _ in range(len(self._chances)):
            if start is None:
                start = self._chances[0]()
                self._chances.rotate()
        if start is None and (self._is_last_chance or self.run.samples.best is None):
            start, self._is_last_chance = self._last_resort(), False
        if start is not None:
            self._tried.add(start.view.configuration.key)
            self._free_starts += 1
        return start

    def allow_more_starts(self, is_last_chance: bool) -> bool:
        if self.run.remaining() == self._remaining and not is_last_chance:
            return False  # With no new call, the master problem has the same answer.
        leader, is_open = self.leader(), self.run.samples.best is None or self._is_finite()
        self._last_chances -= is_last_chance
        if is_last_chance and self._last_chances < 0 and not is_open:
            return False
        self._is_last_chance = is_last_chance
        self._optimistic_starts = (
            leader.context.gradient_calls if leader and not is_last_chance else 1
        )
        return True

    def qualify(self, ending: Ending | None) -> Ending:
        if self._free_starts >= _MOST_FREE_STARTS:
            return Ending(False, f"{_MOST_FREE_STARTS} flowsheets in a row needed no new call")
        if (leader := self.leader()) is None or leader.samples.best is None:
            return Ending(False, "no flowsheet is left to try")
        ending = ending or Ending(True, "every point of the best flowsheet is simulated")
        caveats = (exhaustion_caveat(each.problem) for each in self._sampled if each.is_exhausted)
        is_sure = ending.converged and not self._problem.notes and not any(caveats)
        return Ending(is_sure, f"{ending.reason}, and no other flowsheet promises more")

    def _best_prediction(self) -> Start | None:
        cutoff = self._cutoff()
        if self._followed is not None:
            (view, before), self._followed = self._followed, None
            self._setbacks[view.configuration.key] += not cutoff < before
            if view is self.leader():
                self._searched_units.update(view.configuration.units)
                cutoff = self._cutoff()
        barred = {
            key for key, count in self._setbacks.items() if count >= PARAMETERS.flowsheet_setbacks
        }
        if (prediction := self._predictions.best(cutoff, barred)) is None:
            return None
        self._followed = prediction.view, cutoff
        return self._start(prediction, patience=0)

    def _unsearched_unit(self) -> Start | None:
        waiting = [unit for unit in self._problem.layout.units if unit not in self._searched_units]
        if not waiting or not PARAMETERS.search_each_unit:
            return None
        prediction = self._predictions.best(math.inf, set(), [unit.part for unit in waiting])
        sampled = (each for each in self.ranked() if {*waiting} & {*each.configuration.units})
        if prediction is None and (view := next(sampled, None)):
            prediction = _at_leader(view) or _guess(view)
        if prediction is None:
            self._searched_units.update(waiting)
            return None
        new = [unit for unit in prediction.view.configuration.units if unit in waiting]
        self._searched_units.update(new)
        return self._start(prediction, patience=max(len(unit.varying) for unit in new))

    def _optimistic_flowsheet(self) -> Start | None:
        """Return a start for one call, after which the predictions tell whether it is promising."""
        self._optimistic_starts -= 1
        if self._optimistic_starts < 0:
            return None
        seen, parts, optimism = self._seen(), self._sampled_parts(), PARAMETERS.master_optimism
        # A disjunct without a unit may still feed others inputs that they have never seen.
        new = [
            part
            for configuration in self._problem.disjunct_covering
            for part in configuration.parts
            if part not in parts
        ]
        found = self._predictions.optimistic(math.inf, optimism, seen, new) if new else None
        found = found or self._predictions.optimistic(self._cutoff(), optimism, seen)
        return found and self._start(found, patience=None)

    def _last_resort(self) -> Start | None:
        problem, seen, parts = self._problem, self._seen(), self._sampled_parts()
        if found := self._predictions.optimistic(self._cutoff(), PARAMETERS.last_optimism, seen):
            return self._start(found, patience=0)
        if (covering := problem.new_covering()) is None:
            return None
        for key in sorted(seen):
            covering.exclude(key)
        rewards = {part: 1.0 for part in problem.layout.parts if part not in parts}
        if (flowsheet := problem.next_possible(covering, rewards)) is None:
            return None
        # With nothing feasible, or nothing but single points to search, every flowsheet is tried.
        is_blind = self.run.samples.best is None or self._is_finite()
        is_new = not rewards.keys().isdisjoint(flowsheet.parts)
        return self._start(_guess(self.of(flowsheet)), patience=0) if is_blind or is_new else None

    def _start(self, prediction: _Prediction, patience: int | None) -> Start:
        return Start(prediction.view, prediction.point, "flowsheet", patience, prediction.inner)

    def _seen(self) -> set[Key]:
        return self._tried.union(view.configuration.key for view in self.ranked())

    def _sampled_parts(self) -> set[Part]:
        return {part for view in self.ranked() for part in view.configuration.parts}

    def _is_finite(self) -> bool:
        """Whether every flowsheet so far had only a few points, which are all simulated."""
        return all(view.is_exhausted for view in self.ranked())

    def _cutoff(self) -> float:
        """Return the objective that another flowsheet must promise."""
        if (leader := self.leader()) is None:
            return math.inf
        best = (
            self._predictions.of(leader).objective
            if self.run.noisy
            else leader.samples.best_objective
        )
        return best - self.least_reduction(best) if best < math.inf else best

    def least_reduction(self, objective: float) -> float:
        """Return the reduction that is worth a call: larger while a unit awaits its search."""
        units = (unit for flowsheet in self._problem.covering for unit in flowsheet.units)
        is_early = not self._searched_units.issuperset(units)
        scatter = float(np.nanstd(self.run.samples.objectives)) if is_early else 0.0
        fine, coarse = PARAMETERS.flowsheet_reductions
        return max(fine * abs(objective), coarse * min(abs(objective), scatter))


class _Prediction(NamedTuple):
    """A flowsheet's best point on the surrogates. The objective is infinite if none is feasible."""

    view: ConfigurationView
    objective: float
    point: np.ndarray
    inner: np.ndarray


class _Predictions:
    """Predicts flowsheets' optima on the surrogates, at no call, and keeps the last of each.

    The master problem's envelopes are convex and optimistic, so its objective is about a bound. It
    names candidates, and each is then solved as an ordinary model on its units' surrogates.
    """

    def __init__(self, problem: Superstructure, configurations: Configurations) -> None:
        self._context, self._problem, self._configurations = (
            configurations.run,
            problem,
            configurations,
        )
        self._last: dict[Key, tuple[int, _Prediction]] = {}

    @cached_property
    def _envelopes(self) -> Envelopes:
        assert self._problem.ranges is not None
        return Envelopes(self._problem.layout, self._problem.ranges)

    def best(
        self, cutoff: float, barred: set[Key], one_of: Sequence[Part] = ()
    ) -> _Prediction | None:
        """Return the best below the cutoff; if parts are given, of a flowsheet with one of them."""
        standing = {
            key: prediction
            for key, (n_calls, prediction) in self._last.items()
            if _n_calls(prediction.view) <= _SHELF_LIFE * n_calls
        }
        fitting = (
            prediction
            for key, prediction in standing.items()
            if key not in barred
            and (not one_of or {*one_of} & {*prediction.view.configuration.parts})
        )
        leading = sorted(fitting, key=lambda prediction: prediction.objective)[:_CANDIDATES]
        found = [
            self.of(prediction.view) for prediction in leading if prediction.objective < math.inf
        ]
        master = self._master(0.0, barred | standing.keys(), one_of)
        for _ in range(_CANDIDATES):
            new = self._next(master, min([cutoff, *(prediction.objective for prediction in found)]))
            if new is None:
                break
            found.append(new)
        return min(
            (f for f in found if f.objective < cutoff), key=lambda f: f.objective, default=None
        )

    def optimistic(
        self, cutoff: float, optimism: float, barred: set[Key], one_of: Sequence[Part] = ()
    ) -> _Prediction | None:
        """Return the best flowsheet if the surrogates err by so many deviations in its favour."""
        return self._next(self._master(optimism, barred, one_of), cutoff)

    def of(self, view: ConfigurationView) -> _Prediction:
        """Return a flowsheet's prediction on all calls so far."""
        n_calls, last = self._last.get(view.configuration.key, (-1, None))
        if last is not None and n_calls == _n_calls(view):
            return last
        return self._solve(_at_leader(view) or last or _guess(view))

    def _master(self, optimism: float, excluded: set[Key], one_of: Sequence[Part]) -> Master | None:
        layout, (envelopes, ranges) = self._problem.layout, self._envelopes.at(optimism)
        master = Master(layout, ranges, envelopes, sorted(excluded)) if ranges else None
        if master is not None and one_of:
            master.require(sum(layout.indicators[part] for part in one_of) >= 1)
        return master

    def _next(self, master: Master | None, cutoff: float) -> _Prediction | None:
        for _ in range(_MOST_REJECTIONS):
            suggestion = master.suggest() if master else None
            if suggestion is None or suggestion.objective >= cutoff:
                break
            if flowsheet := self._problem.possible(suggestion.key):
                view = self._configurations.of(flowsheet)
                return self._solve(_guess(view, suggestion.values, suggestion.objective))
        return None

    def _solve(self, start: _Prediction) -> _Prediction:
        view, problem = start.view, start.view.problem
        key, found = view.configuration.key, start
        if problem.space.n:
            models = self._models(start)
            region = problem.space.around(start.point, 1.0)
            candidate = models and problem.surrogate_model.solve(
                models, start.point, region, start.inner, self._scale(start.objective)
            )
            if candidate:
                objective = candidate.objective if candidate.consistent else math.inf
                found = _Prediction(view, objective, candidate.point, candidate.inner)
            else:
                found = start._replace(objective=math.inf)
        elif len(view.samples):
            values = view.samples.objectives[view.samples.feasible]
            found = start._replace(objective=float(values.mean()) if len(values) else math.inf)
        self._last[key] = _n_calls(view), found
        return found

    def _models(self, start: _Prediction) -> list[BlackBoxSurrogate] | None:
        problem, units = start.view.problem, start.view.configuration.units
        models = list(filter(None, map(self._envelopes.surrogate, units)))
        if len(models) == len(units):
            return models
        return SurrogateFitter(problem.algebra, problem.sequence).fit(start.point)

    def _scale(self, objective: float) -> tuple[float, float]:
        """Return a typical objective, and how much it varies."""
        seen = self._context.samples.objectives
        values = np.r_[seen, objective][np.isfinite(np.r_[seen, objective])]
        if not len(values):
            return 0.0, 1.0
        low, middle = np.quantile(values, [0.0, 0.75])
        return float(low), float(max(middle - low, 1e-2 * abs(low)) or 1.0)


def _at_leader(view: ConfigurationView) -> _Prediction | None:
    if view.leader is None:
        return None
    objective, point = (
        view.samples.objectives[view.leader],
        view.samples.points[view.leader],
    )
    return _Prediction(view, float(objective), point.copy(), view.problem.inner_problem.start)


def _guess(view: ConfigurationView, values: Any = None, objective: float = math.inf) -> _Prediction:
    """Return the flowsheet's point and inner variables nearest to values of the user's Vars."""
    problem, algebra = view.problem, view.problem.algebra
    values = ComponentMap() if values is None else values
    x = np.array(
        [math.nan if isinstance(s, str) else values.get(s, math.nan) for s in algebra.sources]
    )
    for table in problem.sequence.tables:
        x[table.position] = table.nearest(x)
    space, inner = problem.space, problem.inner_problem.indices
    point = x[problem.sequence.searched]
    point = space.snap(np.where(np.isnan(point), (space.lower + space.upper) / 2, point))
    others = usable_start(x[inner], algebra.lower[inner], algebra.upper[inner])
    return _Prediction(view, objective, point, others)


def _n_calls(view: ConfigurationView) -> int:
    return len(view.samples) + sum(len(unit.calls) for unit in view.configuration.units)


def _cover(context: Context, problem: Superstructure, configurations: Configurations) -> Steps:
    """Sample each covering flowsheet; but where units feed others, ever new flowsheets.

    A unit that is only ever fed by the same others would be known for those feeds alone.
    """
    reserve = (1 - PARAMETERS.covering_share) * context.remaining()
    n_fed = 0  # These get their share of the calls later, in mixed flowsheets.
    for done, flowsheet in enumerate(problem.covering):
        view = configurations.of(flowsheet)
        is_fed = any(box.links for box in view.problem.boxes)
        share = (context.remaining() - reserve) / (len(problem.covering) - done + n_fed)
        wanted = max(map(_calls_wanted, flowsheet.units), default=0)
        count = min(wanted, 1 if is_fed else max(int(share), 1))
        n_fed += is_fed
        if count or not len(context.samples):
            yield from view.follow(_sample(view, max(count, 1)))
    if n_fed:
        yield from _sample_mixed_flowsheets(context, problem, configurations, reserve)


def _calls_wanted(unit: Unit) -> int:
    """Return the calls that give a unit a gradient, and one more to tell how reliable it is."""
    return max((len(unit.varying) + 2) * _repeats(unit) - len(unit.calls), 0)


def _repeats(unit: Unit) -> int:
    return PARAMETERS.noisy_covering if unit.simulator.noisy else 1


def _sample(view: ConfigurationView, count: int) -> Steps:
    """Simulate the user's own point, and a design."""
    problem, size = view.problem, len(view.samples) + count
    if not problem.space.n:
        yield Batch(np.empty((count if problem.noisy else 1, 0)), "design")
        return
    yield from sample_users_start(view.context)
    yield from first_design(view.context, size)


def _sample_mixed_flowsheets(
    context: Context, problem: Superstructure, configurations: Configurations, reserve: float
) -> Steps:
    units = list(dict.fromkeys(unit for flowsheet in problem.covering for unit in flowsheet.units))
    covering = problem.new_covering()
    assert covering is not None
    for _ in range(sum(map(_calls_wanted, units))):
        if context.remaining() <= reserve or not any(map(_calls_wanted, units)):
            return
        rewards = {part: context.rng.uniform(-1, 1) for part in problem.layout.parts}
        for unit in units:
            lack = _calls_wanted(unit) / _repeats(unit)
            rewards[unit.part] += lack + 0.5 * np.sign(lack)
        if flowsheet := problem.next_possible(covering, rewards):
            view = configurations.of(flowsheet)
            yield from view.follow(_sample_farthest(view))


def _sample_farthest(view: ConfigurationView) -> Steps:
    """Simulate those of a few random points whose inputs lie farthest from the units' calls."""
    context, sequence = view.context, view.problem.sequence
    if not context.space.n:
        yield Batch(np.empty((1, 0)), "design")
        return
    points = design(context, _DRAWS * context.workers)
    states, room = sequence.blank_states(points), np.zeros(len(points))
    for box in (box for box in sequence.boxes if len(box.calls)):
        inputs = box.batch_inputs(states)
        gaps = (inputs[:, None] - box.calls.inputs) / np.ptp(inputs, axis=0)
        room += np.linalg.norm(np.nan_to_num(gaps, posinf=0, neginf=0), axis=2).min(axis=1)
    yield Batch(points[np.argsort(-room, kind="stable")[: context.workers]], "design")
