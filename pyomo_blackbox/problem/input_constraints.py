"""The constraints that involve no output. They hold at every call."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.completion.elastic import random_starts, usable_start
from pyomo_blackbox.problem.completion.remainder import n_unmatched
from pyomo_blackbox.problem.reading.algebra import Algebra, Row, add_rows, violations
from pyomo_blackbox.problem.reading.bounds import intervals_of, loosened
from pyomo_blackbox.problem.reading.expressions import linear_terms, substitution
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status
from pyomo_blackbox.subsolvers.intervals.propagation import Intervals

_MANY_ROWS = 200
_EXTRA_STARTS = 4
_MOST_LISTED_POINTS = 500


class InputConstraints:
    """*Direct* rows hold searched variables alone; the others also hold *helper* variables."""

    def __init__(
        self, algebra: Algebra, flowsheet: Flowsheet, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._algebra, self._space, self._rng = algebra, flowsheet.space, rng
        self._tolerance = tolerance
        self._searched = algebra.variables(flowsheet.searched)
        self._flowsheet = flowsheet
        searched = {*flowsheet.searched, *flowsheet.tabulated}
        self._rows = _rows_on_inputs(algebra, searched, set(flowsheet.known) - searched)
        self._direct = [row for row in self._rows if searched.issuperset(row.variables)]
        self._helpers = sorted({i for row in self._rows for i in row.variables} - searched)
        self._bodies = CompiledExpressions(
            [row.body for row in self._direct], algebra.variables(flowsheet.known)
        )
        self._admitted: dict[bytes, bool] = {}
        self.present = bool(self._rows)
        # The directions in which no call can be made.
        self.n_equalities = n_unmatched(self._rows, self._helpers)

    def satisfied(self, points: np.ndarray) -> np.ndarray:
        """Which points meet the direct rows, to far less than the tolerance."""
        return self.violation(points) <= self._tolerance / 100

    def admits(self, point: np.ndarray) -> bool:
        """Whether one point meets all the rows, within the tolerance."""
        meets_direct_rows = self.violation(point[None])[0] <= self._tolerance
        return bool(meets_direct_rows) and self._helpers_exist(point)

    def _helpers_exist(self, point: np.ndarray) -> bool:
        if not self._helpers:
            return True
        if (key := point.tobytes()) not in self._admitted:
            self._admitted[key] = self._look_for_helpers(point)
        return self._admitted[key]

    def _look_for_helpers(self, point: np.ndarray) -> bool:
        solution = self._nearest.solve(point, point, point)[1]
        if solution.ok or solution.proven:
            return solution.ok
        # A subsolver that fails must not bar a point: completion has the last word.
        is_open = solution.status is Status.FAILED and not self._intervals_exclude(point, point)
        return is_open or self._hold_as_initialized(point)

    def _hold_as_initialized(self, point: np.ndarray) -> bool:
        algebra = self._algebra
        x = usable_start(algebra.initial, algebra.lower, algebra.upper)
        x[self._flowsheet.known] = self._flowsheet.blank_states(point[None])[0]
        x = np.where(algebra.integer, np.rint(x), x)
        return bool(violations(self._rows, self._all_bodies.values(x)).max() <= self._tolerance)

    def violation(self, points: np.ndarray) -> np.ndarray:
        """By how much each point breaks the direct rows at most."""
        if not self._direct or not len(points):
            return np.zeros(len(points))
        states = self._flowsheet.blank_states(points)
        return violations(self._direct, self._bodies.batch_values(states)).max(axis=1)

    def add_to(self, block: Any, x: Sequence[Any], linear_only: bool = False) -> None:
        """Add the rows to ``block``, with ``x`` in place of the searched variables."""
        algebra = self._algebra
        start = usable_start(algebra.initial, algebra.lower, algebra.upper)
        rows = [row for row in self._rows if not linear_only or linear_terms(row.body)]
        used = {index for row in rows for index in row.variables}
        tables = [table for table in self._flowsheet.tables if not used.isdisjoint(table.variables)]
        rows += [row for table in tables for row in table.definitions]
        indices = self._helpers + [index for table in tables for index in table.variables]
        block.input_helpers = pyo.Var(indices)
        for index, helper in block.input_helpers.items():
            helper.domain, helper.bounds = algebra.x[index].domain, algebra.x[index].bounds
            helper.set_value(float(start[index]), skip_validation=True)
        helpers = zip(algebra.variables(indices), block.input_helpers.values())
        rewrite = substitution([*zip(self._searched, x), *helpers])
        add_rows(block, "input_constraints", rows, rewrite)

    def project(
        self, points: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points within a box that meet the rows, and for which there is one."""
        points, found = points.copy(), np.ones(len(points), dtype=bool)
        satisfied = self.satisfied(points)
        for i in np.flatnonzero(~satisfied | bool(self._helpers)):
            if satisfied[i] and self._helpers_exist(points[i]):
                continue
            nearest = self._search_nearest(points[i], lower, upper)
            if nearest is not None:
                points[i] = nearest
            else:
                found[i] = False
        return points, found

    def _search_nearest(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        if self._space.n and self._space.count(lower, upper) <= _MOST_LISTED_POINTS:
            return self._nearest_by_listing(point, lower, upper)
        start = point
        for attempt in range(1 if self._nearest.is_linear else 1 + _EXTRA_STARTS):
            if attempt:
                pool = self._space.snap(random_starts(self._rng, 2000, point, lower, upper))
                start = pool[np.nan_to_num(self.violation(pool), nan=np.inf).argmin()]
            nearest, _ = self._nearest.solve(point, lower, upper, start)
            if nearest is not None and self.violation(nearest[None])[0] <= self._tolerance:
                return nearest
            if attempt and not self._helpers and self.satisfied(start[None])[0]:
                return start  # The rows are not smooth enough for IPOPT.
        return None

    def _nearest_by_listing(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """In a small lattice this is exact whatever the rows, and quicker than a solve."""
        points = np.array(list(itertools.product(*map(np.arange, lower, upper + 1))))
        points = points.reshape(-1, len(point))
        points = points[self.violation(points) <= self._tolerance]
        order = self._space.distances(points, point[None])[:, 0].argsort(kind="stable")
        return next(filter(self._helpers_exist, points[order]), None)

    def rules_out(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """True only if no point of the box meets the rows."""
        if not self.present or self._intervals_exclude(lower, upper):
            return self.present
        centre = self._space.snap((lower + upper) / 2)
        if not self._nearest.is_linear or (not self._helpers and self.satisfied(centre[None])[0]):
            return False
        solution = self._nearest.solve(centre, lower, upper)[1]
        return solution.status is Status.INFEASIBLE and solution.proven

    def _intervals_exclude(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        low, high = self._algebra.lower.copy(), self._algebra.upper.copy()
        low[self._flowsheet.searched], high[self._flowsheet.searched] = lower, upper
        return self._intervals.narrow(low, high) is None

    @cached_property
    def _intervals(self) -> Intervals:
        return intervals_of(self._algebra, loosened(self._rows, self._tolerance))

    @cached_property
    def _all_bodies(self) -> CompiledExpressions:
        return CompiledExpressions([row.body for row in self._rows], self._algebra.x)

    @cached_property
    def _nearest(self) -> _NearestPoint:
        is_linear = all(linear_terms(row.body) for row in self._rows)
        has_integers = self._space.n_discrete > 0 or self._algebra.integer[self._helpers].any()
        return _NearestPoint(self, is_linear, squared=not (is_linear and has_integers))


class _NearestPoint:
    """Minimize the distance to a point in the unit cube; by the 1-norm if that makes it a MILP."""

    def __init__(self, constraints: InputConstraints, is_linear: bool, squared: bool) -> None:
        space = self._space = constraints._space
        self.is_linear = is_linear
        self._origin = np.where(space.discrete, 0, space.lower)
        self._scale = np.where(space.discrete, 1, space.width)
        block = self._block = pyo.ConcreteModel("projection")
        axes = range(space.n)
        block.u = pyo.Var(
            axes, domain=lambda _, i: pyo.Integers if space.discrete[i] else pyo.Reals
        )
        block.target = pyo.Param(axes, mutable=True, initialize=0)
        origin, scale, width = self._origin.tolist(), self._scale.tolist(), space.width.tolist()
        constraints.add_to(block, [origin[i] + scale[i] * block.u[i] for i in axes])
        gaps = [(block.u[i] - block.target[i]) * (scale[i] / width[i]) for i in axes]
        if squared:
            block.distance = pyo.Objective(expr=sum(gap**2 for gap in gaps))
        else:
            block.gap = pyo.Var(axes, bounds=(0, None))
            block.above = pyo.Constraint(axes, rule=lambda b, i: b.gap[i] >= gaps[i])
            block.below = pyo.Constraint(axes, rule=lambda b, i: b.gap[i] >= -gaps[i])
            block.distance = pyo.Objective(expr=pyo.quicksum(block.gap.values()))
        self._program = Program(block)

    def solve(
        self,
        point: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        start: np.ndarray | None = None,
    ) -> tuple[np.ndarray | None, Solution]:
        block = self._block
        given = np.array([point, lower, upper, point if start is None else start])
        for i, (target, low, high, first) in enumerate(
            ((given - self._origin) / self._scale).T.tolist()
        ):
            block.target[i] = target
            block.u[i].bounds = (low, high)
            block.u[i].set_value(first, skip_validation=True)
        solution = self._program.solve(tolerance=1e-9, max_nodes=200)
        if not solution.ok:
            return None, solution
        for helper in block.input_helpers.values():
            helper.set_value(solution[helper], skip_validation=True)
        nearest = self._origin + self._scale * solution.values(list(block.u.values()))
        return np.clip(self._space.snap(nearest), lower, upper), solution


def _rows_on_inputs(algebra: Algebra, searched: set[int], simulated: set[int]) -> list[Row]:
    """The rows without outputs that restrict the searched variables."""
    rows = [row for row in algebra.rows if row.variables and simulated.isdisjoint(row.variables)]
    rows = [
        row
        for row in _without_definitions(algebra, rows, searched)
        # A linear row in one searched variable is already among the bounds of the space.
        if len(row.variables) > 1 or row.variables[0] not in searched or not linear_terms(row.body)
    ]
    rows = _reached_from(rows, searched, barrier=set())
    if len(rows) > _MANY_ROWS:
        # Rows downstream of the outputs belong to completion; solving them twice is too slow.
        downstream = {id(row) for row in _reached_from(algebra.rows, simulated, barrier=searched)}
        rows = [row for row in rows if id(row) not in downstream]
    return rows


def _without_definitions(algebra: Algebra, rows: list[Row], searched: set[int]) -> list[Row]:
    """Drop each row that is linear in an unbounded helper used nowhere else: it always holds."""
    uses = _uses(rows)
    free = ~algebra.integer & (algebra.lower == -math.inf) & (algebra.upper == math.inf)
    queue, dropped = list(uses), set()
    for index in queue:
        if len(uses[index]) == 1 and free[index] and index not in searched:
            position = uses[index][0]
            terms = linear_terms(_in_one_variable(algebra, rows[position], index))
            if terms and terms[1]:
                dropped.add(position)
                for other in rows[position].variables:
                    uses[other].remove(position)
                    queue.append(other)
    return [row for position, row in enumerate(rows) if position not in dropped]


def _in_one_variable(algebra: Algebra, row: Row, index: int) -> Any:
    """The row's body as a function of one variable, the others being at an arbitrary value."""
    return substitution((algebra.x[i], 0.7391) for i in row.variables if i != index)(row.body)


def _uses(rows: Sequence[Row]) -> dict[int, list[int]]:
    uses = defaultdict(list)
    for position, row in enumerate(rows):
        for index in row.variables:
            uses[index].append(position)
    return uses


def _reached_from(rows: Sequence[Row], seeds: set[int], barrier: set[int]) -> list[Row]:
    """The rows connected to ``seeds`` by shared variables, never passing those in ``barrier``."""
    uses = _uses(rows)
    seen, queue, reached = seeds | barrier, sorted(seeds), set()
    for index in queue:
        for position in uses[index]:
            if position not in reached:
                reached.add(position)
                queue += [i for i in rows[position].variables if i not in seen]
                seen.update(rows[position].variables)
    return [rows[position] for position in sorted(reached)]
