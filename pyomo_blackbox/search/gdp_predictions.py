"""Solving a superstructure's flowsheets on the surrogates, which costs time and no call."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.model.algebra import Algebra, random_starts, usable_start
from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.gdp.layout import Key
from pyomo_blackbox.model.gdp.master import Linearizations
from pyomo_blackbox.model.gdp.superstructure import Superstructure
from pyomo_blackbox.model.gdp.units import UnitModels
from pyomo_blackbox.model.problem import project
from pyomo_blackbox.model.surrogate_model import Candidate
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import Configurations, ConfigurationView
from pyomo_blackbox.subsolvers import Status, seconds_left
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_LEADING = 3  # So many of the best predictions are always up to date.
SHELF_LIFE = 1.25  # Any other stands until its units have this many times the informative calls.
_PROBES = 6

# Time is estimated from the work done, since a clock would make runs differ. These are in ms.
_TIME_A_POINT = 1200
_FIRST_POINTS, _FIRST_SHARE = 10, 0.17  # These get less, since reading the model has taken time.
_MOST_POINTS, _LAST_POINTS = 10, 20  # The time of so many, for one selection and for the last.
SOLVING, BRANCHING = 4.0, 100.0  # Beside the evaluations: of any solve, and with integers.
_READING, _READING_A_NONZERO = 15.0, 0.22  # Of a program, and each nonzero of its Jacobian.
_EVALUATING = 0.25, 0.002, 0.2  # Of an evaluation, for each nonzero, and for each black box.


class Doubt(NamedTuple):
    """What the surrogates' errors leave open about a flowsheet.

    Attributes:
        bound: Its objective if they err in its favour by ``ruling_deviations``.
        is_near: Whether each unit has a call near its inputs at the predicted optimum.
        point: Where a call would tell most.
    """

    bound: float
    is_near: bool
    point: np.ndarray


@dataclass(eq=False)
class Prediction:
    """A flowsheet's best point on the surrogates. The objective is infinite if none is feasible.

    ``status`` is the subsolver's, and None while some unit has no surrogate. ``values`` are those
    of the layout's variables, with NaN for one that the flowsheet lacks.
    """

    view: ConfigurationView
    status: Status | None
    objective: float
    point: np.ndarray
    inner: np.ndarray
    values: np.ndarray
    n_calls: int
    n_informative: int
    n_restarts: int = 0
    doubt: Doubt | None = None

    @property
    def key(self) -> Key:
        return self.view.configuration.key

    @property
    def is_current(self) -> bool:
        return _n_calls(self.view) == self.n_calls


class Predictions:
    """Solves flowsheets on their units' surrogates, and keeps the ``latest`` result for each.

    ``begin_selection`` allows some time, which the other methods use up. ``spent`` is all so far.
    """

    def __init__(self, problem: Superstructure, configurations: Configurations) -> None:
        self._run, self._problem, self._configurations = configurations.run, problem, configurations
        self.latest: dict[Key, Prediction] = {}
        self.impossible: set[Key] = set()
        self._columns = ComponentMap(
            (source, index)
            for index, source in enumerate(problem.layout.algebra.sources)
            if not isinstance(source, str)
        )
        self._expected: dict[Key, tuple[int, float]] = {}
        self._anchors: dict[Key, np.ndarray] = {}
        self.spent = self._allowed = 0.0

    @cached_property
    def linearizations(self) -> Linearizations:
        return Linearizations(self._problem.layout)

    @cached_property
    def units(self) -> UnitModels:
        assert self._problem.ranges is not None
        return UnitModels(self._problem.layout, self._problem.ranges)

    def begin_selection(self, is_last: bool) -> None:
        """Allow the time that the points so far have earned; before the run ends, more."""
        points = len(self._run.samples)
        earned = points - (1 - _FIRST_SHARE) * min(points, _FIRST_POINTS)
        earned += is_last * _LAST_POINTS
        most = _LAST_POINTS if is_last else _MOST_POINTS
        self._allowed = min(earned * _TIME_A_POINT, self.spent + most * _TIME_A_POINT)

    @property
    def has_time(self) -> bool:
        return self.spent < self._allowed and seconds_left() > 0

    def charge(self, milliseconds: float) -> None:
        self.spent += float(milliseconds)

    def is_stale(self, prediction: Prediction) -> bool:
        known = self.units.n_informative(prediction.view.configuration.units)
        return known > SHELF_LIFE * prediction.n_informative

    def ranked(self) -> list[Prediction]:
        return sorted(self.latest.values(), key=lambda prediction: prediction.objective)

    def best(self, is_wanted: Callable[[Prediction], bool]) -> Prediction | None:
        """Return the best feasible prediction among those wanted, brought up to date."""
        wanted = [each for each in self.ranked() if each.objective < math.inf and is_wanted(each)]
        found = [
            self.of(each.view)
            for rank, each in enumerate(wanted[:_LEADING])
            if not rank or each.is_current or self.has_time
        ]
        best = min(found, key=lambda each: each.objective, default=None)
        return best if best and best.objective < math.inf else None

    def examine(self, key: Key, hint: np.ndarray | None = None) -> None:
        """Read a flowsheet and solve it. ``hint`` may have values of the layout's variables."""
        flowsheet = self._problem.configuration(key)
        if flowsheet is None or flowsheet.contradiction is not None:
            self.impossible.add(key)
            self.charge(reading_time(n_nonzeros(self._problem.layout.algebra)))
        else:
            self.charge(
                (key not in self.latest) * reading_time(n_nonzeros(flowsheet.problem.algebra))
            )
            self._predict(self._configurations.of(flowsheet), hint)

    def of(self, view: ConfigurationView) -> Prediction:
        """Return a flowsheet's prediction on all calls so far."""
        last = self.latest.get(view.configuration.key)
        return last if last and last.is_current else self._predict(view)

    def restart(self, last: Prediction) -> None:
        """Solve a flowsheet from afar, since its neighbour's values may lead to a local optimum."""
        view, last = last.view, self.of(last.view)
        start = _start_afar(view, last.n_restarts)
        last.n_restarts += 1
        surrogates = self._surrogates(view, start[0])
        found = surrogates and self._solve(view, surrogates, *start)
        if surrogates and found and found.consistent and found.objective < last.objective:
            self._keep(view, surrogates, found, Status.FEASIBLE, start)

    def expected(self, view: ConfigurationView) -> float:
        """Return a noisy flowsheet's optimum on the surrogates, from its best sample.

        Results ask for it at any time, so it leaves no trace in the search.
        """
        key, spent, objective = view.configuration.key, self.spent, math.inf
        if self._expected.get(key, (-1,))[0] != _n_calls(view):
            if not view.problem.space.n:
                objective = _sampled_objective(view)
            elif view.leader is not None:
                point, inner = view.samples.points[view.leader], view.problem.inner_problem.start
                surrogates = self._surrogates(view, point)
                found = surrogates and self._solve(view, surrogates, point.copy(), inner)
                objective = found.objective if found and found.consistent else math.inf
            self._expected[key], self.spent = (_n_calls(view), objective), spent
        return self._expected[key][1]

    def doubt(self, prediction: Prediction) -> Doubt:
        """Return what is left open if the surrogates err as they may around the optimum."""
        prediction.doubt = prediction.doubt or self._find_doubt(prediction)
        return prediction.doubt

    def probe(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Return the point of a flowsheet's doubt, with recycles closed, and inner variables."""
        view, point, inner = prediction.view, self.doubt(prediction).point, prediction.inner
        is_off = view.problem.has_recycle and (point != prediction.point).any()
        if is_off and (surrogates := self._surrogates(view, point)):
            region = view.problem.space.around(point, 1.0)
            closed = view.problem.surrogate_model.solve(surrogates, point, region, inner)
            if closed and view.context.step_lengths(closed.point, prediction.point) > 1e-3:
                return closed.point, closed.inner
        return point, inner

    # One flowsheet

    def _predict(self, view: ConfigurationView, hint: np.ndarray | None = None) -> Prediction:
        """Solve from one start after another, until a point is feasible."""
        found, status, starts = None, None, self._starts(view, hint)
        first = next(starts)
        surrogates = self._surrogates(view, first[0])
        for start in () if surrogates is None else itertools.chain([first], starts):
            candidate = self._solve(view, surrogates or [], *start)
            if status is not Status.INFEASIBLE:
                status = view.problem.surrogate_model.last.status
            if candidate and candidate.consistent:
                found = candidate
                break
            found = found or candidate
        if surrogates is not None and not found and (end := view.problem.surrogate_model.last.end):
            # Tangents where it is least infeasible cut it off, as Fletcher and Leyffer show.
            least = self._values(view, surrogates, end)
            self.linearizations.add(view.configuration.parts, least, is_solution=False)
        return self._keep(view, surrogates or [], found, status, first)

    def _keep(
        self,
        view: ConfigurationView,
        surrogates: list[BlackBoxSurrogate],
        found: Candidate | None,
        status: Status | None,
        start: tuple[np.ndarray, np.ndarray],
    ) -> Prediction:
        """Make a solution, or else the start, the flowsheet's latest prediction."""
        objective = found.objective if found and found.consistent else math.inf
        if view.is_exhausted or (len(view.samples) and not view.problem.space.n):
            objective = _sampled_objective(view)
        values, (point, inner) = np.full(len(self._problem.layout.algebra.x), np.nan), start
        if found:
            status, point, inner = Status.FEASIBLE, found.point, found.inner
            values = self._values(view, surrogates, found)
            self.linearizations.add(view.configuration.parts, values, found.consistent)
        counts = _n_calls(view), self.units.n_informative(view.configuration.units)
        new = Prediction(view, status, objective, point, inner, values, *counts)
        last, self.latest[new.key] = self.latest.get(new.key), new
        new.n_restarts = last.n_restarts if last and not self.is_stale(last) else 0
        return new

    def _starts(
        self, view: ConfigurationView, hint: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the flowsheet's own best points, its neighbour's, and then others."""
        problem, key = view.problem, view.configuration.key
        last, algebra = self.latest.get(key), problem.algebra
        if view.samples.best is not None:
            yield view.samples.points[view.samples.best].copy(), problem.inner_problem.start
        if last and last.status is Status.FEASIBLE:
            yield last.point, last.inner
        solved = [each for each in self.ranked() if each.objective < math.inf and each is not last]
        nearest = sorted(solved, key=lambda each: hamming_distance(each.key, key))[:_LEADING]
        given = [each.values for each in nearest] + ([] if hint is None else [hint])
        if given:
            values = given[0]
            for other in given[1:]:
                values = np.where(np.isnan(values), other, values)
            columns = np.array([self._columns.get(s, -1) for s in algebra.sources], dtype=int)
            x = np.append(values, np.nan)[columns]
            yield _split(view, np.where(np.isnan(x), algebra.initial, x))
        if last is None or not given or last.status is Status.FAILED:
            yield from (_start_afar(view, number) for number in range(2))

    def _surrogates(
        self, view: ConfigurationView, point: np.ndarray
    ) -> list[BlackBoxSurrogate] | None:
        """Return the units' own or, where the flowsheet encodes their inputs otherwise, its own."""
        problem, units = view.problem, view.configuration.units
        models = [self.units.of(unit) for unit in units if not unit.simulator.wiring.categories]
        surrogates = [model.surrogate for model in models if model and model.surrogate]
        if len(surrogates) == len(units):
            return surrogates
        return SurrogateFitter(problem.algebra, problem.sequence).fit(point)

    def _solve(
        self,
        view: ConfigurationView,
        surrogates: list[BlackBoxSurrogate],
        point: np.ndarray,
        inner: np.ndarray,
        errors: np.ndarray | None = None,
    ) -> Candidate | None:
        problem, region = view.problem, view.problem.space.around(point, 1.0)
        errors = np.zeros(len(problem.algebra.outputs)) if errors is None else errors
        found = problem.surrogate_model.solve(
            surrogates, point, region, inner, self._objective_scale(), errors=errors
        )
        each = np.dot(_EVALUATING, [1, n_nonzeros(problem.algebra), len(problem.boxes)])
        fixed = BRANCHING if problem.algebra.integer.any() else SOLVING
        self.charge(fixed + each * problem.surrogate_model.last.n_evaluations)
        return found

    def _objective_scale(self) -> tuple[float, float]:
        """Return a typical objective, and how much it varies."""
        seen = self._run.samples.objectives
        if not len(values := seen[np.isfinite(seen)]):
            return 0.0, 1.0
        low, middle = np.quantile(values, [0.0, 0.75])
        return float(low), float(max(middle - low, 1e-2 * abs(low)) or 1.0)

    def _values(
        self, view: ConfigurationView, surrogates: list[BlackBoxSurrogate], found: Candidate
    ) -> np.ndarray:
        """Return the layout's variables at a flowsheet's solution."""
        problem, layout = view.problem, self._problem.layout
        x = np.zeros(len(problem.algebra.x))
        states = problem.surrogate_model.predict_states(surrogates, found.point[None])
        x[problem.sequence.known], x[problem.inner_problem.indices] = states[0], found.inner
        values = np.full(len(layout.algebra.x), np.nan)
        for source, value in [*problem.algebra.pinned, *zip(problem.algebra.sources, x.tolist())]:
            if source in self._columns:
                values[self._columns[source]] = value
        for box, unit in zip(problem.boxes, view.configuration.units):
            values[unit.inputs] = box.batch_inputs(states)[0, unit.varying]
        return values

    def _find_doubt(self, prediction: Prediction) -> Doubt:
        view, point, problem = prediction.view, prediction.point, prediction.view.problem
        if prediction.status is Status.INFEASIBLE:  # With slacks on the outputs, so whatever those.
            return Doubt(math.inf, True, point)
        models = list(filter(None, map(self.units.of, view.configuration.units)))
        surrogates = self._surrogates(view, point) if prediction.status is Status.FEASIBLE else None
        if surrogates is None or len(models) < len(surrogates):
            return Doubt(-math.inf, False, point)
        probes = self._probes(view, point)
        states = problem.surrogate_model.predict_states(surrogates, probes)
        pairs = [(model, box.batch_inputs(states)) for model, box in zip(models, problem.boxes)]
        errors = np.hstack([probes[:, :0], *(model.errors(inputs) for model, inputs in pairs)])
        distance = max((model.distances(inputs[:1])[0] for model, inputs in pairs), default=0.0)
        is_near, largest = bool(distance <= PARAMETERS.ruling_distance), errors.max(axis=0)
        allowed = PARAMETERS.ruling_deviations * largest
        found = self._solve(view, surrogates, point, prediction.inner, allowed)
        bound = -math.inf if found is None else found.objective if found.consistent else math.inf
        # The optimum itself is the better place, unless the surrogates know it far better.
        shares = (errors / np.where(largest > 0, largest, 1)).sum(axis=1) + 1e-9
        shares[0] = 3 * shares[0] if is_near else shares.sum()
        return Doubt(bound, is_near, probes[(shares * ~view.samples.known(probes)).argmax()])

    def _probes(self, view: ConfigurationView, point: np.ndarray) -> np.ndarray:
        """Return a point, and some around it in directions that the constraints on inputs allow."""
        problem, key, space = view.problem, view.configuration.key, view.problem.space
        if key not in self._anchors:
            count = min(3 * space.n, _PROBES)
            drawn = space.sample(np.random.default_rng(key).random((count, space.n)))
            anchors, is_usable = project(problem, drawn, None, close_recycles=False)
            self._anchors[key] = anchors[is_usable]
            if problem.input_constraints.present:
                self.charge(2 * reading_time(n_nonzeros(problem.algebra)))
        radius = PARAMETERS.restart_radius
        lengths = view.context.step_lengths(self._anchors[key], point)
        steps = (radius / np.maximum(lengths, radius))[:, None] * (self._anchors[key] - point)
        return space.snap(np.vstack([point, point + steps]))


def _start_afar(view: ConfigurationView, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's own values as the first start, and random ones as any other."""
    algebra = view.problem.algebra
    if not number:
        return _split(view, algebra.initial.copy())
    around = usable_start(algebra.initial, algebra.lower, algebra.upper)
    rng = np.random.default_rng([number, _n_calls(view), *view.configuration.key])
    return _split(view, random_starts(rng, 1, around, algebra.lower, algebra.upper)[0])


def _split(view: ConfigurationView, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point and the inner variables nearest to values of a flowsheet's variables."""
    problem, algebra = view.problem, view.problem.algebra
    for table in problem.sequence.tables:
        x[table.position] = table.nearest(x)
    space, inner = problem.space, problem.inner_problem.indices
    point = x[problem.sequence.searched]
    point = space.snap(np.where(np.isnan(point), (space.lower + space.upper) / 2, point))
    return point, usable_start(x[inner], algebra.lower[inner], algebra.upper[inner])


def _sampled_objective(view: ConfigurationView) -> float:
    """Return the objective of a flowsheet whose every point is simulated."""
    values = view.samples.objectives[view.samples.feasible]
    return float(values.mean() if view.problem.noisy else values.min()) if len(values) else math.inf


def hamming_distance(first: Key, second: Key) -> int:
    return sum(a != b for a, b in zip(first, second))


def n_nonzeros(algebra: Algebra) -> int:
    return sum(len(row.variables) for row in algebra.rows)


def reading_time(nonzeros: float) -> float:
    """Return the milliseconds that it takes to build and compile a program."""
    return _READING + _READING_A_NONZERO * nonzeros


def _n_calls(view: ConfigurationView) -> int:
    units = {each for unit in view.configuration.units for each in unit.alike}
    return len(view.samples) + sum(len(unit.calls) for unit in units)
