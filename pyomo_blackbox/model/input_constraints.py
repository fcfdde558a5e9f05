"""The constraints that involve no output. They hold at every call, the linear ones to roundoff."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.model.algebra import (
    Algebra,
    Row,
    add_rows,
    random_starts,
    usable_start,
    violations,
)
from pyomo_blackbox.model.bounds import intervals_of, loosened
from pyomo_blackbox.model.expressions import linear_terms, substitution
from pyomo_blackbox.model.inner_problem import n_unmatched
from pyomo_blackbox.model.sequence import CalculationSequence
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status
from pyomo_blackbox.subsolvers.intervals import Intervals

# Moving a point that meets linear rows within a tolerance to where it meets them to roundoff.
#
# This is iterative refinement (Gleixner, Steffy and Wolter, "Iterative refinement for linear
# programming"): an LP finds the least correction, with the residuals magnified to about one.

_UNIT_ROUNDOFF = 2.0**-53
_NEGLIGIBLE = 1e-20  # Of a row's range: the roundoff of a row whose terms are all but zero.
_ROUND = 2.0**20  # Multiples of this many last digits of their total add up exactly.
_ROUNDS = 4
_FAR = 1e7  # In sizes of the correction: a limit beyond this is left out of the LP.
# Against one for moving an input: moving a helper, leaving a bound, and giving up a margin.
_HELPER_COST, _BOUND_COST, _MARGIN_COST = 1e-2, 1e2, 1e5


class _Residuals(NamedTuple):
    """By side. One is safe up to ``limit``; a correction aims at ``target``."""

    excess: np.ndarray
    roundoff: np.ndarray
    limit: np.ndarray
    target: np.ndarray

    @property
    def faults(self) -> tuple[int, int]:
        """How many sides miss by more than roundoff, and how many are not safe."""
        return int((self.excess > 2 * self.roundoff).sum()), int((self.excess > self.limit).sum())


class LinearRows:
    """The linear ones of some rows, as *sides* ``a @ z <= b``. The helpers' bounds are sides too.

    ``z`` has the variables of ``columns``: the searched ones, any others that a point decides, and
    last ``n_helpers`` helpers. An inequality is *safe* if it holds in whatever order its terms are
    added, as the simulator may add them; an equality, if it holds to roundoff.
    """

    def __init__(
        self,
        algebra: Algebra,
        rows: Sequence[Row],
        columns: list[int],
        n_helpers: int,
        widths: np.ndarray,
    ) -> None:
        """``widths`` are those of the searched variables, and zero for the discrete ones."""
        first_helper = len(columns) - n_helpers
        sides = _sides(algebra, rows, columns[first_helper:])
        position = {index: column for column, index in enumerate(columns)}
        self.count = len(sides)
        self._bounds = np.array([bound for _, bound, _ in sides])
        self._is_equality = np.array([is_equality for *_, is_equality in sides], dtype=bool)
        self._lengths = np.array([len(coefficients) for coefficients, *_ in sides], dtype=int)
        self._starts = np.cumsum(self._lengths) - self._lengths
        # An item for each term.
        self._side = np.repeat(np.arange(self.count), self._lengths)
        self._column = np.array(
            [position[i] for coefficients, *_ in sides for i in coefficients], dtype=int
        )
        self._coefficient = np.array(
            [a for coefficients, *_ in sides for a in coefficients.values()], dtype=float
        )

        self._is_helper = (np.arange(len(columns)) >= first_helper) & ~algebra.integer[columns]
        self._units = np.append(widths, np.zeros(len(columns) - len(widths)))
        reaches = self._by_column(self._ranges()[self._side] / np.abs(self._coefficient))
        self._units = np.where(self._is_helper, np.where(reaches > 0, reaches, 1.0), self._units)
        self._range = self._ranges()
        self._moving = np.intersect1d(np.flatnonzero(self._units), self._column)
        # No correction can mend these: a point meets them or does not.
        has_helper = self._by_side(self._column >= first_helper) > 0
        self._is_discrete = (self._range == 0) & ~has_helper
        self.has_discrete_rows = bool(self._is_discrete.any())

    def discrete_rows_hold(self, z: np.ndarray) -> np.ndarray:
        """Which points, one a row and with or without helpers, meet those rows to roundoff."""
        terms = self._coefficient * z.take(self._column, axis=1, mode="clip")
        sizes = self._by_side(np.abs(terms)) + np.abs(self._bounds)
        excess = self._by_side(terms) - self._bounds
        return ~(excess > 2 * self._roundoff(sizes))[:, self._is_discrete].any(axis=1)

    def refine(self, z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        """The searched variables, moved within their bounds until the rows are safe.

        Rows that leave no room for that hold to roundoff. None if even that fails. A row with a
        helper whose value is NaN is ignored.
        """
        residuals, others = self._residuals(z), np.full(len(z) - len(lower), math.inf)
        best, least, point = z, residuals.faults, z[: len(lower)]
        if not any(least):
            return point
        box = np.append(lower, -others), np.append(upper, others)
        for _ in range(_ROUNDS):
            if not any(least) or (moved := self._corrected(z, residuals, *box)) is None:
                break
            z, residuals = moved, self._residuals(moved)
            if residuals.faults < least:
                best, least = z, residuals.faults
            elif not least[0]:
                break
        if least[0]:
            return None
        only_helpers_moved = np.append(point, best[len(point) :])
        return point if self._residuals(only_helpers_moved).faults <= least else best[: len(point)]

    def _by_side(self, terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, self._starts, axis=-1) if self.count else terms

    def _by_column(self, terms: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(self._units))
        np.fmax.at(largest, self._column, terms)
        return largest

    def _ranges(self) -> np.ndarray:
        return self._by_side(np.abs(self._coefficient) * self._units[self._column])

    def _roundoff(self, sizes: np.ndarray) -> np.ndarray:
        """The usual bound on the error of a dot product."""
        return (self._lengths + 1) * _UNIT_ROUNDOFF * sizes

    def _residuals(self, z: np.ndarray) -> _Residuals:
        terms, coefficients = self._coefficient * z[self._column], np.abs(self._coefficient)
        sizes = self._by_side(np.abs(terms)) + np.abs(self._bounds)
        grid = _ROUND * np.spacing(sizes)
        is_rounded = (self._by_side(terms % grid[self._side]) + self._bounds % grid) > 0
        own = self._roundoff(sizes)
        margin = own * is_rounded
        # A helper that an equality defines, such as a remainder, is as uncertain as that equality.
        uncertainty = (
            self._by_column((margin * self._is_equality)[self._side] / coefficients)
            * self._is_helper
        )
        inherited = 2 * self._by_side(coefficients * uncertainty[self._column]) * ~self._is_equality
        roundoff = own + inherited + _NEGLIGIBLE * self._range
        limit = np.where(self._is_equality, roundoff, -margin - inherited)
        target = np.where(self._is_equality, 0.0, -2 * (own + inherited))
        limit = np.where(self._range > 0, limit, 2 * roundoff)
        return _Residuals(self._by_side(terms) - self._bounds, roundoff, limit, target)

    def _corrected(
        self, z: np.ndarray, residuals: _Residuals, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        excess, roundoff, limit, target = (each[self._range > 0] for each in residuals)
        ranges, moving = self._range[self._range > 0], self._moving
        room = np.where(excess > limit, target - excess, np.maximum(target - excess, 0)) / ranges
        size = -np.nanmin(room, initial=0.0)
        if not size:
            return None
        x, low, high, unit = z[moving], lower[moving], upper[moving], size * self._units[moving]
        block, program = self._program
        costs = np.where((x == low) | (x == high), _BOUND_COST, 1.0)
        costs[self._is_helper[moving]] = _HELPER_COST
        block.cost.store_values(dict(enumerate(costs.tolist())))
        spare = (roundoff / 2 - target) / ranges
        limits = (high - x) / unit, (x - low) / unit, spare / size, room / size
        parts = block.up, block.down, block.margin_lost, block.change
        for part, ends in zip(parts, limits):
            for var, end in zip(part.values(), ends.tolist()):
                var.setub(end if end < _FAR else None)
        solution = program.solve()
        if not solution.ok:
            return None
        step = unit * (solution.values(block.up) - solution.values(block.down))
        moved = x + step
        for exact in (0.0, low, high):
            moved = np.where(np.abs(moved - exact) < 1e-12 * np.abs(step), exact, moved)
        z = z.copy()
        z[moving] = moved.clip(low, high)
        return z

    @cached_property
    def _program(self) -> tuple[Any, Program]:
        """The correction of least 1-norm. Each side is in units of its range."""
        block = pyo.ConcreteModel("correction")
        columns, sides = range(len(self._moving)), np.flatnonzero(self._range).tolist()
        block.up, block.down = (pyo.Var(columns, bounds=(0, None)) for _ in range(2))
        block.margin_lost, block.change = pyo.Var(sides, bounds=(0, None)), pyo.Var(sides)
        block.cost = pyo.Param(columns, mutable=True, initialize=1)
        changes = dict.fromkeys(sides, 0)
        coefficients = self._coefficient * self._units[self._column]
        for term in np.flatnonzero(coefficients):
            side, j = int(self._side[term]), int(self._moving.searchsorted(self._column[term]))
            changes[side] += float(coefficients[term] / self._range[side]) * (
                block.up[j] - block.down[j]
            )
        block.sides = pyo.Constraint(
            sides, rule=lambda b, side: changes[side] - b.margin_lost[side] == b.change[side]
        )
        distance = sum(block.cost[j] * (block.up[j] + block.down[j]) for j in columns)
        block.total = pyo.Objective(expr=distance + _MARGIN_COST * sum(block.margin_lost.values()))
        return block, Program(block)


def _sides(
    algebra: Algebra, rows: Sequence[Row], helpers: list[int]
) -> list[tuple[dict[int, float], float, bool]]:
    """The coefficients by variable, the bound, and whether it is half of an equality."""
    ranges = []
    for row in rows:
        constant, coefficients = linear_terms(row.body) or (0, {})
        if coefficients:
            ranges.append((coefficients, row.lower - constant, row.upper - constant))
    used = {index for coefficients, *_ in ranges for index in coefficients}
    ranges += [({i: 1.0}, algebra.lower[i], algebra.upper[i]) for i in helpers if i in used]
    return [
        ({index: sign * slope for index, slope in coefficients.items()}, sign * bound, low == high)
        for coefficients, low, high in ranges
        for sign, bound in ((1, high), (-1, low))
        if math.isfinite(bound)
    ]


_MANY_ROWS = 200
_EXTRA_STARTS = 4
_MOST_LISTED_POINTS = 500
_SMALL_TERMS = 1e-2  # Beside these the tolerance is too wide, so their row is scaled up.


class InputConstraints:
    """The constraints that involve no output, which hold at every call.

    *Direct* rows hold searched variables alone; the others also hold *helper* variables.
    """

    def __init__(
        self,
        algebra: Algebra,
        sequence: CalculationSequence,
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        self._algebra, self._space, self._rng = algebra, sequence.space, rng
        self._tolerance = tolerance
        self._searched = algebra.variables(sequence.searched)
        self._sequence = sequence
        searched = {*sequence.searched, *sequence.tabulated}
        state = dict(zip(sequence.known, sequence.blank_state(self._space.lower.tolist())))
        constants = {i: state[i] for i in sequence.following if not math.isnan(state[i])}
        decided = searched.union(constants)
        rows = _rows_on_inputs(algebra, decided, set(sequence.known) - decided)
        sizes = dict(zip(sequence.searched, np.maximum(-self._space.lower, self._space.upper)))
        self._rows = [_scaled_up(row, sizes) for row in _with_values(algebra, rows, constants)]
        self._direct = [row for row in self._rows if searched.issuperset(row.variables)]
        self._helpers = sorted({i for row in self._rows for i in row.variables} - searched)
        self._bodies = CompiledExpressions(
            [row.body for row in self._direct], algebra.variables(sequence.known)
        )
        self._admitted: dict[bytes, np.ndarray | None] = {}
        self.present = bool(self._rows)
        # The directions in which no call can be made.
        self.n_equalities = n_unmatched(self._rows, self._helpers)

    def satisfied(self, points: np.ndarray) -> np.ndarray:
        """Which points meet the direct rows, to far less than the tolerance."""
        return self.allowed(points, self._tolerance / 100)

    def allowed(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Which points meet the direct rows: to roundoff, if no continuous input can mend them."""
        is_near = self.violation(points) <= tolerance
        if not is_near.any() or not self._direct or not self._linear.has_discrete_rows:
            return is_near
        is_exact = is_near & self._linear.discrete_rows_hold(self._sequence.blank_states(points))
        return is_exact if (is_exact == is_near).all() or self._can_be_exact else is_near

    def admits(self, point: np.ndarray) -> bool:
        """Whether one point meets all the rows, within the tolerance."""
        return bool(self.allowed(point[None], self._tolerance)[0]) and self._helpers_exist(point)

    def _helpers_exist(self, point: np.ndarray) -> bool:
        return self._helpers_at(point) is not None

    def _helpers_at(self, point: np.ndarray) -> np.ndarray | None:
        """Values that meet the rows: None if there are none, and NaN if they were not found."""
        if not self._helpers:
            return np.empty(0)
        if (key := point.tobytes()) not in self._admitted:
            self._admitted[key] = self._look_for_helpers(point)
        return self._admitted[key]

    def _look_for_helpers(self, point: np.ndarray) -> np.ndarray | None:
        solution = self._nearest.solve(point, point, point)[1]
        if solution.ok or solution.proven:
            return self._nearest.helpers() if solution.ok else None
        # A subsolver that fails must not bar a point: the inner problem has the last word.
        is_open = solution.status is Status.FAILED and not self._intervals_exclude(point, point)
        is_admitted = is_open or self._hold_as_initialized(point)
        return np.full(len(self._helpers), math.nan) if is_admitted else None

    def _hold_as_initialized(self, point: np.ndarray) -> bool:
        algebra = self._algebra
        x = usable_start(algebra.initial, algebra.lower, algebra.upper)
        x[self._sequence.known] = self._sequence.blank_states(point[None])[0]
        x = np.where(algebra.integer, np.rint(x), x)
        return bool(violations(self._rows, self._all_bodies.values(x)).max() <= self._tolerance)

    def violation(self, points: np.ndarray) -> np.ndarray:
        """By how much each point breaks the direct rows at most."""
        if not self._direct or not len(points):
            return np.zeros(len(points))
        states = self._sequence.blank_states(points)
        return violations(self._direct, self._bodies.batch_values(states)).max(axis=1)

    def add_to(self, block: Any, x: Sequence[Any], linear_only: bool = False) -> None:
        """Add the rows to ``block``, with ``x`` in place of the searched variables."""
        algebra = self._algebra
        start = usable_start(algebra.initial, algebra.lower, algebra.upper)
        rows = [row for row in self._rows if not linear_only or linear_terms(row.body)]
        used = {index for row in rows for index in row.variables}
        tables = [table for table in self._sequence.tables if not used.isdisjoint(table.variables)]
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
        is_settled = satisfied & (self._space.is_discrete and not self._helpers)
        for i in np.flatnonzero(~is_settled):
            point = points[i]
            nearest = self._refined(point, self._helpers_at(point)) if satisfied[i] else None
            if nearest is None:
                nearest = self._search_nearest(point, lower, upper)
            found[i] = nearest is not None
            points[i] = point if nearest is None else nearest
        return points, found

    def _refined(self, point: np.ndarray, helpers: np.ndarray | None) -> np.ndarray | None:
        """A point that is within the tolerance, moved to the feasible side of the linear rows."""
        if helpers is None:
            return None
        refined = self._refine(point, helpers)
        return point if refined is None and not self._can_be_exact else refined

    def _refine(self, point: np.ndarray, helpers: np.ndarray) -> np.ndarray | None:
        if not self._linear.count:
            return point
        z = np.append(self._sequence.blank_state(point.tolist()), helpers)
        return self._linear.refine(z, self._space.lower, self._space.upper)

    @cached_property
    def _can_be_exact(self) -> bool:
        """Rows such as 0.3333333 n == 1 hold only within the tolerance, which must then do."""
        space = self._space
        centre = space.snap((space.lower + space.upper) / 2)
        point, _ = self._nearest.solve(centre, space.lower, space.upper)
        return point is not None and self._refine(point, self._nearest.helpers()) is not None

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
            nearest = None if nearest is None else self._refined(nearest, self._nearest.helpers())
            if nearest is not None and self.violation(nearest[None])[0] <= self._tolerance:
                return nearest
            if attempt and not self._helpers and self.satisfied(start[None])[0]:
                return self._refined(start, np.empty(0))  # The rows are too rough for IPOPT.
        return None

    def _nearest_by_listing(
        self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """In a small integer space this is exact whatever the rows, and quicker than a solve."""
        points = np.array(list(itertools.product(*map(np.arange, lower, upper + 1))))
        points = points.reshape(-1, len(point))
        points = points[self.allowed(points, self._tolerance)]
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
        low[self._sequence.searched], high[self._sequence.searched] = lower, upper
        return self._intervals.narrow(low, high) is None

    @cached_property
    def _intervals(self) -> Intervals:
        return intervals_of(self._algebra, loosened(self._rows, self._tolerance))

    @cached_property
    def _linear(self) -> LinearRows:
        columns, space = self._sequence.known + self._helpers, self._space
        widths = space.width * ~space.discrete
        return LinearRows(self._algebra, self._rows, columns, len(self._helpers), widths)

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
        self._program, self._helpers = Program(block), constraints._helpers

    def helpers(self) -> np.ndarray:
        """Their values at the last point that was found."""
        return np.array([self._block.input_helpers[i].value for i in self._helpers], dtype=float)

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
        # Rows downstream of the outputs belong to the inner problem: two solves are too slow.
        downstream = {id(row) for row in _reached_from(algebra.rows, simulated, barrier=searched)}
        rows = [row for row in rows if id(row) not in downstream]
    return rows


def _with_values(algebra: Algebra, rows: list[Row], values: dict[int, float]) -> list[Row]:
    """The rows with numbers for some variables, but for those that then hold no variable."""
    if not values:
        return rows
    rewrite = substitution((algebra.x[index], value) for index, value in values.items())
    left = ((row, tuple(i for i in row.variables if i not in values)) for row in rows)
    return [replace(row, body=rewrite(row.body), variables=free) for row, free in left if free]


def _scaled_up(row: Row, sizes: dict[int, float]) -> Row:
    """A linear row in searched variables of these sizes, with a largest term of about one."""
    _, coefficients = linear_terms(row.body) or (0, {})
    largest = max((abs(a) * sizes.get(i, math.inf) for i, a in coefficients.items()), default=0.0)
    if not 0 < largest < _SMALL_TERMS:
        return row
    factor = 2.0 ** -round(math.log2(largest))
    return replace(row, body=factor * row.body, lower=factor * row.lower, upper=factor * row.upper)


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
