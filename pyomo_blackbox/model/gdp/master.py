"""The mixed-integer linear programs that name flowsheets: set covering, and the master problem.

Both follow Türkay and Grossmann, "Logic-based MINLP algorithms for the optimal synthesis of process
networks". In the master problem, each unit's envelope stands in place of its linearizations.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.model.algebra import Row, add_rows, usable_start
from pyomo_blackbox.model.bounds import loosened
from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.expressions import linear_terms, variables_in
from pyomo_blackbox.model.gdp.layout import Key, Layout, Ranges
from pyomo_blackbox.model.gdp.units import Envelope
from pyomo_blackbox.model.reading import Part
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status

_LARGEST_M = 1e5  # Beyond this, HiGHS's tolerances could make it deny a flowsheet.
_ROOM = 100  # A missing bound is taken to lie this many times further out than any known.
_MAX_NODES, _GAP = 10, 1e-3  # The master only names candidates, so it need not be exact.
_MOST_TANGENTS, _MOST_TANGENTS_OF_EQUATION = 12, 2  # Of one row. The latest are kept.
_MOST_SOLUTIONS = 50
_LARGEST_SLOPE = 1e9


class Suggestion(NamedTuple):
    """A flowsheet, its objective in the program, and the values of the layout's variables."""

    key: Key
    objective: float
    values: np.ndarray
    is_optimal: bool


class _Program:
    """The logic, and what both programs do alike.

    After a solve that names no flowsheet, ``is_spent`` proves that none is left, or else
    ``failure`` has the subsolver's message.
    """

    def __init__(self, layout: Layout, ranges: Ranges, excluded: Iterable[Key]) -> None:
        self._layout, self._ranges = layout, ranges
        self._compiled: Program | None = None
        self.failure, self.n_nodes = "", 0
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
            self._compiled = None

    def exclude(self, key: Key) -> None:
        terms = zip(self._layout.switch_terms, key)
        self.require(sum(1 - term if value else term for term, value in terms) >= 1)

    def _solve(self, bounds: Sequence[np.ndarray], gap: float = 0.0) -> Suggestion | None:
        if self.is_spent:
            return None
        algebra = self._layout.algebra
        program = self._compiled = self._compiled or Program(self._block)
        ends = [
            (bounds[0][v.index()], bounds[1][v.index()])
            if v.parent_block() is algebra.model
            else (-math.inf if v.lb is None else v.lb, math.inf if v.ub is None else v.ub)
            for v in program.variables
        ]
        lower, upper = np.reshape(ends, (-1, 2)).T
        solution = program.solve(
            lower=lower, upper=upper, tolerance=1e-6, max_nodes=_MAX_NODES, gap=gap
        )
        self.is_spent = solution.status is Status.INFEASIBLE and solution.proven
        self.failure = (
            "" if solution.ok or solution.status is Status.INFEASIBLE else solution.message
        )
        self.n_nodes = program.n_nodes
        if not solution.ok:
            return None
        key = self._layout.key_of(solution)
        return Suggestion(
            key, solution.objective, solution.values(algebra.x), solution.status is Status.OPTIMAL
        )


class Covering(_Program):
    """The set-covering program: it chooses the flowsheet whose disjuncts earn most.

    Knows nothing of outputs and nonlinear rows, and so denies no feasible flowsheet.
    """

    def __init__(self, layout: Layout, ranges: Ranges, tolerance: float, has_rows: bool) -> None:
        """Unless it ``has_rows``, it knows only those on indicators, and is quick to compile."""
        super().__init__(layout, ranges, ())
        parts = range(len(layout.parts))
        reward = self._block.reward = pyo.Param(parts, mutable=True, initialize=0)
        self._block.goal.expr = -sum(reward[k] * layout.indicators[layout.parts[k]] for k in parts)
        switches = {var.index() for term in layout.switch_terms for var in variables_in(term)}
        for part in ranges.given:
            rows = [row for row in layout.rows[part] if has_rows or switches >= {*row.variables}]
            for row in loosened(rows, tolerance):
                if terms := linear_terms(row.body):
                    self._relax(layout.indicators[part], row, *terms)

    def suggest(self, rewards: Mapping[Part, float]) -> Suggestion | None:
        """The flowsheet whose parts have the greatest sum of rewards."""
        for number, part in enumerate(self._layout.parts):
            self._block.reward[number] = rewards.get(part, 0.0)
        return self._solve(self._ranges[:2])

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


class Linearizations:
    """Tangents that stand in for the nonlinear rows and objective in the master problem.

    A tangent of a convex row cuts off nothing, so the master is then the outer approximation of
    Duran and Grossmann. Any other is moved outward until it cuts off no solution found so far.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, algebra = layout, layout.algebra
        variables = tuple(var.index() for var in variables_in(algebra.objective))
        self.objective = Row("the objective", algebra.objective, -math.inf, 0.0, variables)
        rows = [(part, row) for part in layout.parts for row in layout.rows[part]]
        self._rows = [
            (part, row)
            for part, row in [(layout.root, self.objective), *rows]
            if linear_terms(row.body) is None
        ]
        self._bodies = CompiledExpressions([row.body for _, row in self._rows], algebra.x)
        self._tangents: list[deque[tuple[float, np.ndarray]]] = [
            deque(maxlen=_MOST_TANGENTS_OF_EQUATION if row.is_equality else _MOST_TANGENTS)
            for _, row in self._rows
        ]
        # Each has the parts that hold, the variables, and the rows' bodies.
        self._solutions: deque[tuple[set[Part], np.ndarray, np.ndarray]]
        self._solutions = deque(maxlen=_MOST_SOLUTIONS)

    def add(self, parts: Collection[Part], values: np.ndarray, is_solution: bool) -> None:
        """Add tangents to these parts' rows: at a flowsheet's solution, or at the master's.

        An inequality gets one where it binds or is broken, and an equation only at a solution.
        """
        algebra, chosen = self._layout.algebra, set(parts)
        x = usable_start(values, algebra.lower, algebra.upper)
        with np.errstate(all="ignore"):
            bodies, jacobian = self._bodies.values(x), self._bodies.jacobian(x).tocsr()
        if is_solution:
            self._solutions.append((chosen, x, bodies))
        for k, ((part, row), tangents) in enumerate(zip(self._rows, self._tangents)):
            is_slack = min(bodies[k] - row.lower, row.upper - bodies[k]) > 1e-6 * abs(bodies[k])
            is_wanted = row is self.objective or not (is_slack and tangents)
            if part in chosen and is_wanted and (is_solution or not row.is_equality):
                slopes = jacobian[k].toarray()[0, list(row.variables)]
                constant = bodies[k] - slopes @ x[list(row.variables)]
                if np.abs(np.r_[slopes, constant]).max() < _LARGEST_SLOPE:
                    tangents.append((float(constant), slopes))

    def rows(self) -> dict[Part, list[tuple[Row, float, dict[int, float]]]]:
        """Return each part's tangents: a row with moved bounds, a constant and the slopes."""
        found = defaultdict(list)
        for k, (part, row) in enumerate(self._rows):
            for moved in self._moved(k, part, row):
                found[part].append(moved)
        return found

    def _moved(self, k: int, part: Part, row: Row) -> Iterator[tuple[Row, float, dict[int, float]]]:
        known = [(x, bodies[k]) for parts, x, bodies in self._solutions if part in parts]
        points = np.reshape([x[list(row.variables)] for x, _ in known], (-1, len(row.variables)))
        for constant, slopes in self._tangents[k]:
            errors = np.nan_to_num(constant + points @ slopes - [body for _, body in known])
            lower, upper = row.lower + errors.min(initial=0), row.upper + errors.max(initial=0)
            yield row.with_bounds(lower, upper), constant, dict(zip(row.variables, slopes.tolist()))


class Master(_Program):
    """The master problem: the user's objective and rows, with each unit in its envelope.

    It is the hull form of Balas, "Disjunctive programming": a disjunct's rows, or their tangents,
    hold in its *shares* of the variables, which are zero unless it is chosen. With weights w >= 0
    that sum to its indicator, a unit's shares lie between sum(w low) and sum(w high) of its
    envelope. A unit without an envelope is left out.
    """

    def __init__(
        self,
        layout: Layout,
        ranges: Ranges,
        envelopes: Mapping[Unit, Envelope],
        linearizations: Linearizations,
        excluded: Iterable[Key],
    ) -> None:
        super().__init__(layout, ranges, excluded)
        self._far = _beyond(ranges)
        self._block.own = pyo.VarList()
        self._shares = {part: self._add_part(part) for part in ranges.given}
        self._add_tangents(linearizations)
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
        """Return the best flowsheet that is not excluded."""
        return self._solve(np.clip(self._ranges[:2], -self._far, self._far), _GAP)

    def _is_open(self, part: Part) -> bool:
        """Whether it may or may not be chosen."""
        return part in self._ranges.given and bool(variables_in(self._layout.indicators[part]))

    def _ends(self, bounds: Sequence[np.ndarray], index: int) -> tuple[float, float]:
        far = float(self._far[index])
        low, high = (float(np.clip(side[index], -far, far)) for side in bounds[:2])
        return _tidy(low), _tidy(high)

    def _add_part(self, part: Part) -> dict[int, Any]:
        """Add a part's linear rows, and return its shares by the variables' indices."""
        layout = self._layout
        indicator, indices = layout.indicators[part], layout.variables_of(part)
        shares = dict(zip(indices, layout.algebra.variables(indices)))
        for index in indices if self._is_open(part) else ():
            share = shares[index] = self._block.own.add()
            low, high = self._ends(self._ranges.given[part], index)
            self.require(share >= low * indicator)
            self.require(share <= high * indicator)
        for row in layout.rows[part]:
            if terms := linear_terms(row.body):
                self._add_linear(row, *terms, shares, indicator)
        return shares

    def _add_linear(
        self, row: Row, constant: float, slopes: Mapping[int, float], shares: Any, indicator: Any
    ) -> None:
        body = pyo.quicksum(slope * shares[index] for index, slope in slopes.items())
        for sign, bound in ((1, row.upper), (-1, row.lower)):
            if math.isfinite(bound):
                self.require(sign * (body + float(constant - bound) * indicator) <= 0)

    def _add_tangents(self, linearizations: Linearizations) -> None:
        """A nonlinear objective becomes a variable that lies above its tangents."""
        layout, block = self._layout, self._block
        is_linear = linear_terms(layout.algebra.objective) is not None
        block.level = pyo.Var()
        block.goal.expr = layout.algebra.objective if is_linear else block.level
        for part, tangents in linearizations.rows().items():
            for row, constant, slopes in tangents if part in self._shares else ():
                if row.body is linearizations.objective.body:
                    plane = sum(slope * layout.algebra.x[i] for i, slope in slopes.items())
                    self.require(block.level >= constant + plane - float(row.upper))
                else:
                    shares, indicator = self._shares[part], layout.indicators[part]
                    self._add_linear(row, constant, slopes, shares, indicator)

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
