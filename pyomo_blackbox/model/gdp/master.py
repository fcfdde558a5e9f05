"""The mixed-integer programs that choose a flowsheet, and the units' envelopes in them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pyomo_blackbox.model.algebra import Row, add_rows
from pyomo_blackbox.model.bounds import loosened
from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.expressions import linear_terms, substitution, variables_in
from pyomo_blackbox.model.gdp.layout import Key, Layout, Limit, Propagation, Ranges
from pyomo_blackbox.model.reading import Part
from pyomo_blackbox.model.readings import LARGEST_LEVEL, without_sentinels
from pyomo_blackbox.model.variables import MOST_INDICATORS, Bounds, option_codes
from pyomo_blackbox.subsolvers import Program, Solution, Status
from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.noise import Heteroscedastic
from pyomo_blackbox.surrogates.training import output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, box_cox, identity

_MOST_CALLS = 40  # Of one unit, spread as evenly as they can be.
_POINTS_AN_INPUT, _MOST_POINTS = 10, 80
_LISTED_CORNERS = 5  # Up to so many inputs, every corner of their box is among the points.
_REACH = 10  # In spans of an output's values so far: how far beyond them it may be predicted.
_MOST_DOUBT = 0.5  # In the same spans: the largest standard deviation.
_INPUT_PLAY = 0.25  # With more, the inputs may miss the points' hull by this share of the box.


class Envelope(NamedTuple):
    """A row for each of some points: the least and the most of the inputs and then the outputs."""

    low: np.ndarray
    high: np.ndarray


class Envelopes:
    """What each unit may be able to do, by a surrogate through its calls in all flowsheets.

    A unit is fitted again only when it has new calls.
    """

    def __init__(self, layout: Layout, ranges: Ranges) -> None:
        self._units, self._propagation = layout.units, Propagation(layout, 0.0)
        self._ranges = self._propagation.ranges({}) or ranges
        self._models: dict[Unit, _UnitModel] = {}

    def at(self, optimism: float) -> tuple[dict[Unit, Envelope], Ranges | None]:
        """With outputs that may err by so many deviations; and the ranges that those leave."""
        ranges: Ranges | None = self._ranges
        envelopes: dict[Unit, Envelope] = {}
        # The first pass shows what the units upstream can feed, which the second then covers.
        for is_first in (True, False):
            if ranges is None:
                break
            units = [u for u in self._units if u.n_successes and u.part in ranges.given]
            envelopes = {u: self._model(u).envelope(ranges.given[u.part], optimism) for u in units}
            ranges = self._propagation.ranges(_limits(envelopes, with_inputs=not is_first))
        return envelopes, ranges

    def surrogate(self, unit: Unit) -> BlackBoxSurrogate | None:
        """The surrogate behind a unit's envelope, if a flowsheet can use it as it is."""
        is_usable = unit.n_successes and unit.part in self._ranges.given
        return (
            self._model(unit).model if is_usable and not unit.simulator.wiring.categories else None
        )

    def _model(self, unit: Unit) -> _UnitModel:
        if unit not in self._models or self._models[unit].n_calls != len(unit.calls):
            self._models[unit] = _UnitModel(unit, self._ranges.given[unit.part])
        return self._models[unit]


def _limits(envelopes: Mapping[Unit, Envelope], with_inputs: bool) -> dict[Part, list[Limit]]:
    limits: dict[Part, list[Limit]] = {}
    for unit, (low, high) in envelopes.items():
        kept = slice(0 if with_inputs else len(unit.inputs), None)
        limit = (unit.inputs + unit.outputs)[kept], low.min(axis=0)[kept], high.max(axis=0)[kept]
        limits.setdefault(unit.part, []).append(limit)
    return limits


class _UnitModel:
    """One surrogate for the whole range of a unit's inputs."""

    def __init__(self, unit: Unit, bounds: Bounds) -> None:
        self._unit, self.n_calls = unit, len(unit.calls)
        self._called = unit.calls.inputs[:, unit.varying].copy()
        outputs = without_sentinels(unit.calls.outputs)
        self._failed = np.isnan(outputs).any(axis=1)
        if self._failed.all():  # The subsolvers must have some number, and not 1e20.
            outputs = np.clip(unit.calls.outputs, -LARGEST_LEVEL, LARGEST_LEVEL)
            self._failed = np.isnan(outputs[:, 0])
        categories = unit.simulator.wiring.categories
        self._options = [len(categories.get(position, ())) for position in unit.varying]
        inputs, outputs = self._called[~self._failed], outputs[~self._failed]
        lower, upper = self._box(bounds)
        seen = np.ptp(inputs, axis=0)
        width = np.where(seen > 0, np.minimum(upper - lower, 4 * seen), upper - lower)
        counts = np.array(self._options, dtype=int)
        widths = [_encoded(np.empty(0), count).shape[1] for count in self._options]
        self._scale = np.where((width > 0) & (counts == 0), width, 1.0).repeat(
            np.array(widths, dtype=int)
        )
        kept = _spread_out(
            self._features(inputs) / self._scale, _MOST_CALLS * (1 + 2 * unit.simulator.noisy)
        )
        self._inputs, self._outputs = inputs[kept], outputs[kept]
        self.model = self._fit() if unit.varying and len(kept) > 1 else None

    def _fit(self) -> BlackBoxSurrogate:
        features = self._features(self._inputs)
        transform = InputTransform.linear(features[0], self._scale)
        calls = TrainingSet.of(features, self._outputs)
        noise = Heteroscedastic() if self._unit.simulator.noisy else None
        links = identity if self._unit.simulator.noisy else box_cox
        return BlackBoxSurrogate(
            [
                GaussianProcess(
                    calls.of_outputs(group), transform, noise=noise, output_transforms=links
                )
                for group in output_groups(self._outputs.shape[1])
            ]
        )

    def envelope(self, bounds: Bounds, optimism: float) -> Envelope:
        lower, upper = self._box(bounds)
        points = np.vstack([self._inputs[:_MOST_CALLS], self._scatter(lower, upper)])
        if self.model is None:
            level = np.tile(self._outputs.mean(axis=0), (len(points), 1))
            # One call says nothing of other inputs.
            doubt = (
                max(optimism, 1) * np.abs(level) * (points != self._inputs[0]).any(axis=1)[:, None]
            )
            low, high = level - doubt, level + doubt
        else:
            low, high = self._predict(self.model, points, optimism)
        play = (upper - lower) * (_INPUT_PLAY if len(lower) > _LISTED_CORNERS else 0)
        return Envelope(np.hstack([points - play, low]), np.hstack([points + play, high]))

    def _predict(self, model: BlackBoxSurrogate, points: np.ndarray, optimism: float) -> Bounds:
        """Far from the calls a surrogate says anything, so hopes are held near what was seen."""
        least, most = self._outputs.min(axis=0), self._outputs.max(axis=0)
        features, span = self._features(points), most - least
        mean = np.clip(
            np.nan_to_num(model.predict(features)), least - _REACH * span, most + _REACH * span
        )
        low = high = mean
        if optimism:
            moves = np.full(len(span), optimism)
            ends = np.nan_to_num([model.predict(features, sign * moves) for sign in (-1, 1)])
            doubt = np.minimum(np.ptp(ends, axis=0) / 2, optimism * _MOST_DOUBT * span)
            low, high = mean - doubt, mean + doubt
        # A flow or a cost that has always had one sign is taken to keep it, short of wild hopes.
        floor = np.where((least >= 0) & (optimism <= 1), 0, -np.inf)
        return np.maximum(low, floor), np.maximum(high, floor)

    def _box(self, bounds: Bounds) -> Bounds:
        """The inputs' bounds. One that is missing lies as far beyond the calls as those spread."""
        lower, upper = (side[self._unit.inputs] for side in bounds)
        least, most = self._called.min(axis=0), self._called.max(axis=0)
        reach = np.maximum(most - least, np.maximum(np.abs(least), np.abs(most)) / 2)
        lower = np.where(np.isfinite(lower), lower, np.minimum(least, upper) - reach)
        return lower, np.where(np.isfinite(upper), upper, np.maximum(most, lower) + reach)

    def _scatter(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Corners and inner points of a box, less those whose nearest call failed."""
        n = len(lower)
        if not n:
            return np.empty((0, 0))
        inner = qmc.Halton(n, scramble=False).random(min(_POINTS_AN_INPUT * n, _MOST_POINTS) + 1)
        corners = np.rint(inner) if n > _LISTED_CORNERS else list(np.ndindex(*[2] * n))
        points = lower + np.vstack([corners, inner[1:]]) * (upper - lower)
        for column, count in enumerate(self._options):
            points[:, column] = np.rint(points[:, column]) if count else points[:, column]
        scaled = (self._features(each) / self._scale for each in (points, self._called))
        nearest = cdist(*scaled).argmin(axis=1)
        return np.unique(points[~self._failed[nearest]], axis=0)

    def _features(self, inputs: np.ndarray) -> np.ndarray:
        """The inputs, with those of a category encoded."""
        return np.hstack([inputs[:, :0], *map(_encoded, inputs.T, self._options)])


def _encoded(values: np.ndarray, n_options: int) -> np.ndarray:
    """An input as it is or, if it has options, an indicator for each or the option's code."""
    if n_options > MOST_INDICATORS:
        return option_codes(values)
    return values[:, None] == np.arange(n_options) if n_options else values[:, None]


def _spread_out(points: np.ndarray, count: int) -> list[int]:
    """The last row, and then each time the row that is furthest from those taken."""
    taken = [len(points) - 1]
    distances = np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[taken[-1]], axis=1))
        distances[taken] = -1
        taken.append(int(distances.argmax()))
    return taken


# The mixed-integer programs that choose a flowsheet.
#
# They are the set covering and the master problem of Türkay and Grossmann, "Logic-based MINLP
# algorithms for the optimal synthesis of process networks", with each unit's envelope in place of
# the linearizations.

_LARGEST_M = 1e5  # Beyond this, HiGHS's tolerances could make it deny a flowsheet.
_ROOM = 100  # A missing bound is taken to lie this many times further out than any known.
_MAX_NODES, _GAP = 20, 1e-3  # The master only names candidates, so it need not be exact.


class Suggestion(NamedTuple):
    """A flowsheet, its objective in the program, and the values of the user's variables."""

    key: Key
    objective: float
    values: Any


class _Program:
    """The logic, and what both programs do alike. ``is_spent`` proves that no flowsheet is left."""

    def __init__(self, layout: Layout, ranges: Ranges, excluded: Iterable[Key]) -> None:
        self._layout, self._ranges = layout, ranges
        self._block = pyo.ConcreteModel("choice of a flowsheet")
        self._block.relaxed = pyo.ConstraintList()
        self._block.goal = pyo.Objective(expr=0)
        add_rows(self._block, "logic", layout.logic)
        self.is_spent = not all(
            r.lower <= r.body <= r.upper for r in layout.logic if not r.variables
        )
        for term in layout.switch_terms:
            self.require(term <= 1)  # A switch that no row holds still needs a value.
        for part in layout.parts:
            if part not in ranges.given:
                self.require(layout.indicators[part] <= 0)
        for key in excluded:
            self.exclude(key)

    def require(self, relation: Any) -> None:
        if isinstance(relation, bool | np.bool_):
            self.is_spent = self.is_spent or not relation
        else:
            self._block.relaxed.add(relation)

    def exclude(self, key: Key) -> None:
        terms = zip(self._layout.switch_terms, key)
        self.require(sum(1 - term if value else term for term, value in terms) >= 1)

    def _solve(self, gap: float = 0.0) -> Suggestion | None:
        if self.is_spent:
            return None
        algebra, program = self._layout.algebra, Program(self._block)
        ends = [
            (self._ranges.lower[v.index()], self._ranges.upper[v.index()])
            if v.parent_block() is algebra.model
            else (-math.inf if v.lb is None else v.lb, math.inf if v.ub is None else v.ub)
            for v in program.variables
        ]
        lower, upper = np.reshape(ends, (-1, 2)).T
        solution = program.solve(
            lower=lower, upper=upper, tolerance=1e-6, max_nodes=_MAX_NODES, gap=gap
        )
        self.is_spent = solution.status is Status.INFEASIBLE and solution.proven
        return self._suggestion(solution) if solution.ok else None

    def _suggestion(self, solution: Solution) -> Suggestion:
        layout = self._layout
        pairs = zip(layout.algebra.sources, solution.values(layout.algebra.x).tolist())
        values = ComponentMap(pair for pair in pairs if not isinstance(pair[0], str))
        return Suggestion(layout.key_of(solution), solution.objective, values)


class Covering(_Program):
    """The set-covering program: it chooses the flowsheet whose disjuncts earn most.

    Knows nothing of outputs and nonlinear rows, and so denies no feasible flowsheet.
    """

    def __init__(self, layout: Layout, ranges: Ranges, tolerance: float) -> None:
        super().__init__(layout, ranges, ())
        for part in ranges.given:
            for row in loosened(layout.rows[part], tolerance):
                if terms := linear_terms(row.body):
                    self._relax(layout.indicators[part], row, *terms)

    def suggest(self, rewards: Mapping[Part, float]) -> Suggestion | None:
        """The flowsheet whose parts have the greatest sum of rewards."""
        indicators = self._layout.indicators
        self._block.goal.expr = -sum(reward * indicators[part] for part, reward in rewards.items())
        return self._solve()

    def _relax(
        self, indicator: Any, row: Row, constant: float, coefficients: dict[int, float]
    ) -> None:
        """Add a linear row with a big-M term, unless that would have to be too large."""
        lower, upper, _ = self._ranges
        for sign, bound in ((1, row.upper), (-1, row.lower)):
            if math.isfinite(bound):
                ends = (
                    sign * c * (upper if sign * c > 0 else lower)[i]
                    for i, c in coefficients.items()
                )
                big_m = (
                    float(sum(ends)) - sign * (bound - constant) if variables_in(indicator) else 0
                )
                if abs(big_m) <= _LARGEST_M:
                    self.require(sign * (row.body - bound) <= math.ceil(big_m) * (1 - indicator))


class Master(_Program):
    """The master problem: the user's objective and rows, with each unit in its envelope.

    It is the hull form of Balas, "Disjunctive programming": a disjunct's linear rows hold in its
    *shares* of the variables, which are zero unless it is chosen. With weights w >= 0 that sum to
    its indicator, a unit's shares lie between sum(w low) and sum(w high) of its envelope. A unit
    without an envelope is left out.
    """

    def __init__(
        self,
        layout: Layout,
        ranges: Ranges,
        envelopes: Mapping[Unit, Envelope],
        excluded: Iterable[Key],
    ) -> None:
        super().__init__(layout, ranges, excluded)
        self._far = _beyond(ranges)
        self._block.own = pyo.VarList()
        self._block.goal.expr = layout.algebra.objective
        self._shares = {part: self._add_part(part) for part in ranges.given}
        groups = [group for part in ranges.given for group in part.exclusive_groups]
        grouped = {part for group in groups for part in group}
        for group in groups + [[part] for part in ranges.given if part not in grouped]:
            self._join([part for part in group if self._is_open(part)])
        for unit in layout.units:
            if unit in envelopes and unit.part in ranges.given:
                self._add_envelope(unit, envelopes[unit])
            else:
                self.require(layout.indicators[unit.part] <= 0)

    def suggest(self) -> Suggestion | None:
        """The best flowsheet that has been neither excluded nor suggested."""
        suggestion = self._solve(_GAP)
        if suggestion is not None:
            self.exclude(suggestion.key)
        return suggestion

    def _is_open(self, part: Part) -> bool:
        """Whether it may or may not be chosen."""
        return part in self._ranges.given and bool(variables_in(self._layout.indicators[part]))

    def _ends(self, bounds: Sequence[np.ndarray], index: int) -> tuple[float, float]:
        far = float(self._far[index])
        low, high = (float(np.clip(side[index], -far, far)) for side in bounds[:2])
        return _tidy(low), _tidy(high)

    def _add_part(self, part: Part) -> dict[int, Any]:
        """Add a part's rows, and return its shares by the variables' indices."""
        layout, algebra = self._layout, self._layout.algebra
        indicator, indices = layout.indicators[part], layout.variables_of(part)
        if not self._is_open(part):
            for row in layout.rows[part]:
                self.require(row.relation(row.body) if row.variables else True)
            return dict(zip(indices, algebra.variables(indices)))
        shares = {index: self._block.own.add() for index in indices}
        for index, share in shares.items():
            low, high = self._ends(self._ranges.given[part], index)
            self.require(share >= low * indicator)
            self.require(share <= high * indicator)
        curved = [row for row in layout.rows[part] if not self._add_linear(row, shares, indicator)]
        self._add_curved(part, curved, shares)
        return shares

    def _add_linear(self, row: Row, shares: Mapping[int, Any], indicator: Any) -> bool:
        terms = linear_terms(row.body)
        if terms is not None:
            body = sum(slope * shares[index] for index, slope in terms[1].items())
            for sign, bound in ((1, row.upper), (-1, row.lower)):
                if math.isfinite(bound):
                    self.require(sign * (body + (terms[0] - bound) * indicator) <= 0)
        return terms is not None

    def _add_curved(self, part: Part, rows: Sequence[Row], shares: Mapping[int, Any]) -> None:
        """These hold always, but in copies of the variables: log(flow) has no value at no flow."""
        algebra, idle = self._layout.algebra, 1 - self._layout.indicators[part]
        copies = []
        for index in sorted({index for row in rows for index in row.variables}):
            copy = self._block.own.add()
            low, high = copy.bounds = self._ends(self._ranges.given[part], index)
            self.require(copy >= shares[index] + low * idle)
            self.require(copy <= shares[index] + high * idle)
            copies.append((algebra.x[index], copy))
        rewrite = substitution(copies)
        for row in rows:
            self.require(row.relation(rewrite(row.body)))

    def _join(self, exclusive_groups: list[Part]) -> None:
        """A variable is the sum of exclusive disjuncts' shares, or free if none is chosen."""
        for index in sorted({index for part in exclusive_groups for index in self._shares[part]}):
            users = [part for part in exclusive_groups if index in self._shares[part]]
            gap = self._layout.algebra.x[index] - sum(self._shares[p][index] for p in users)
            idle = 1 - sum(self._layout.indicators[part] for part in users)
            low, high = self._ends(self._ranges[:2], index)
            self.require(gap >= low * idle)
            self.require(gap <= high * idle)

    def _add_envelope(self, unit: Unit, envelope: Envelope) -> None:
        weights = [self._block.own.add() for _ in envelope.low]
        for weight in weights:
            weight.bounds = 0, 1
        self.require(sum(weights) == self._layout.indicators[unit.part])
        for sign, columns in ((-1, envelope.low), (1, envelope.high)):
            for index, column in zip(unit.inputs + unit.outputs, columns.T.tolist()):
                mixture = pyo.quicksum(value * weight for value, weight in zip(column, weights))
                self.require(sign * (self._shares[unit.part][index] - mixture) <= 0)


def _beyond(ranges: Ranges) -> np.ndarray:
    """For each variable a size that stands in for a missing bound."""
    ends = np.abs(np.concatenate([(ranges.lower, ranges.upper), *ranges.given.values()]))
    own = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    return _ROOM * np.where(own > 1e-3, own, max(own.max(initial=0), 1))


def _tidy(bound: float) -> float:
    """Zero for roundoff, which would spoil the scaling."""
    return 0.0 if abs(bound) < 1e-9 else bound
