"""Branch and bound over continuous relaxations. It is exact when they are convex."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.highs import Highs, Matrices, linearize
from pyomo_blackbox.subsolvers.instance import Instance, Outcome
from pyomo_blackbox.subsolvers.solution import Status

# Promising integer values from a MILP of linearizations.
#
# After Duran and Grossmann, "An outer-approximation algorithm for a class of mixed-integer
# nonlinear programs". The cuts need not be valid, since they only suggest and never prune.

_MAX_NODES = 200
_GAP = 0.02
_TOLERANCE = 1e-6


class MasterSolution(NamedTuple):
    """The master's solution, and the cost that the tangents give it."""

    x: np.ndarray
    cost: float


class OuterApproximation:
    """Proposes integer values from a MILP of linearizations, the master problem.

    Its last column bounds the objective's tangents from above.
    """

    def __init__(self, instance: Instance) -> None:
        self._instance, self._integers = instance, instance.integers
        self._highs = Highs(_GAP)
        self._cuts: list[tuple[np.ndarray, ...]] = []
        self._objective_unit = 0.0
        is_curved = instance.functions.degrees[1:] > 1
        # Tangents of an equality at two points contradict each other, so only the last is used.
        self._lasting = is_curved & (instance.row_lower < instance.row_upper)

    def propose(self, point: Point) -> MasterSolution | None:
        """Add the tangents at ``point``, and return the master's solution if it has one."""
        instance, size = self._instance, len(point.x)
        model = linearize(instance, point)
        if not model.is_finite() or not np.isfinite(point.values[0]):
            return None
        self._cuts += [self._objective_cut(model, point), _select(model, self._lasting)]
        parts = [*self._cuts, _select(model, ~self._lasting)]
        lengths, columns, entries, low, high = (np.concatenate(each) for each in zip(*parts))
        reach = 1e3 * np.maximum(np.abs(point.x), 1.0)  # Tangents alone may be unbounded.
        lower = np.where(np.isinf(instance.lower), np.floor(point.x - reach), instance.lower)
        upper = np.where(np.isinf(instance.upper), np.ceil(point.x + reach), instance.upper)
        master = Matrices(
            costs=np.append(np.zeros(size), 1.0),
            lower=np.append(lower, -np.inf),
            upper=np.append(upper, np.inf),
            rows=np.arange(len(lengths)).repeat(lengths),
            columns=columns,
            entries=entries,
            row_lower=low,
            row_upper=high,
            integers=np.append(self._integers, False),
        )
        status, x, *_ = self._highs.run(master, _TOLERANCE, _MAX_NODES)
        if not status.ok or x is None:
            return None
        return MasterSolution(x[:size], float(x[size] * self._objective_unit))

    def _objective_cut(self, model: Matrices, point: Point) -> tuple[np.ndarray, ...]:
        unit = self._objective_unit = self._objective_unit or np.abs(model.costs).max() or 1.0
        offset = (model.costs @ point.x - self._instance.cost(point)) / unit
        entries = np.append(model.costs / unit, -1.0)
        columns = np.flatnonzero(entries)
        ends = np.array([-np.inf]), np.array([offset])
        return np.array([len(columns)]), columns, entries[columns], *ends


def _select(model: Matrices, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The lengths, columns, entries and bounds of some rows."""
    kept = rows[model.rows]
    lengths = np.bincount(model.rows, minlength=len(rows))[rows]
    ends = model.row_lower[rows], model.row_upper[rows]
    return lengths, model.columns[kept], model.entries[kept], *ends


_INTEGRAL = 1e-6
_FAILURES = 10  # Unsolved relaxations are slow and prune nothing, so a run of them ends the search.
_ROUNDS = 8  # Of outer approximation, before the tree is searched.
_LEAST_RISE = 0.1  # The share of the gap that each of those rounds must close.
_STALL_NODES = 20  # With no better incumbent: the end of a search that was given a gap.


@dataclass(frozen=True)
class _Node:
    """A box that was cut from its parent by moving one variable ``distance`` down or up."""

    instance: Instance
    parent_cost: float
    depth: int
    column: int
    upward: int
    distance: float


class BranchAndBound:
    """Branch and bound over continuous relaxations, exact when they are convex.

    Dives until it has an incumbent, then takes the best bound first.

    With a ``gap``, a share of the objective, it looks for good integers and not for a proof: it
    only dives, and stops when that stalls.
    """

    def __init__(
        self, instance: Instance, relax: Callable[[Instance], Outcome], gap: float
    ) -> None:
        self._instance, self._integers, self._solve_relaxation = instance, instance.integers, relax
        self._gap = max(gap, 10 * instance.tolerance)
        self._only_dives = gap > 0
        self._most_failures = 1 if self._only_dives else _FAILURES
        self._idle_nodes = 0
        self._proven = not gap
        self._best: Point | None = None
        self._cutoff = math.inf
        self._tried: dict[bytes, Outcome] = {}
        self._open: list[tuple[float, int, _Node]] = []
        self._created = 0
        self._unresolved = False
        self._failures = 0
        self._gains = np.zeros((2, len(self._integers)))
        self._branchings = np.zeros_like(self._gains)

    def solve(self, max_nodes: int) -> Outcome:
        root = self._relax(self._instance)
        self._try_integers(self._instance.start)
        if root.status is Status.UNBOUNDED:
            self._try_integers(root.point.x)
            if self._best is not None and (
                root.proven
                or self._instance.falls_without_end(self._best, root.point.x - self._best.x)
            ):
                return Outcome(Status.UNBOUNDED, self._best, root.message, True)
        if root.status.ok:
            self._try_integers(root.point.x)
            if self._instance.cost(root.point) < self._cutoff:
                self._approximate_from(root.point)
        self._expand(self._instance, root, 0, -math.inf)
        solved = 1
        while self._open and solved < max_nodes and self._cutoff > -math.inf:
            if self._failures > self._most_failures + solved // 4 or not seconds_left():
                break
            if self._only_dives and self._best is not None and self._idle_nodes >= _STALL_NODES:
                break
            node = heapq.heappop(self._open)[2]
            if node.parent_cost < self._cutoff:
                outcome = self._relax(node.instance)
                solved += 1
                self._idle_nodes += 1
                self._learn(node, outcome)
                self._expand(node.instance, outcome, node.depth, node.parent_cost)
        return self._conclude(root, solved)

    def _conclude(self, root: Outcome, solved: int) -> Outcome:
        unfinished = self._unresolved or any(n.parent_cost < self._cutoff for *_, n in self._open)
        message = f"Branch and bound {'stopped' if unfinished else 'ended'} after {solved} nodes."
        proven = self._proven and not unfinished
        if self._best is None:
            point = self._instance.at(self._rounded(root.point.x))
            return Outcome(
                Status.FAILED if unfinished else Status.INFEASIBLE, point, message, proven
            )
        if self._cutoff == -math.inf:
            return Outcome(Status.UNBOUNDED, self._best, message, True)
        return Outcome(
            Status.FEASIBLE if unfinished else Status.OPTIMAL, self._best, message, proven
        )

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._integers, np.round(x) + 0.0, x)

    def _try_integers(self, x: np.ndarray) -> Outcome:
        """Solve for the continuous variables, with the integers fixed at those nearest ``x``."""
        fixed = self._instance.with_integers_at(x)
        key = fixed.start[self._integers].tobytes()
        if key not in self._tried:
            self._tried[key] = self._solve_relaxation(fixed)
            self._offer(self._tried[key])
        return self._tried[key]

    def _relax(self, instance: Instance) -> Outcome:
        outcome = self._solve_relaxation(instance.relaxed())
        self._proven &= outcome.proven
        return outcome

    def _offer(self, outcome: Outcome) -> None:
        cost = self._instance.cost(outcome.point)
        if outcome.status is Status.UNBOUNDED:
            self._best, self._cutoff = outcome.point, -math.inf
        elif outcome.status.ok and (self._best is None or cost < self._instance.cost(self._best)):
            if self._best is None and not self._only_dives:
                self._open = sorted((node.parent_cost, i, node) for _, i, node in self._open)
            self._best = outcome.point
            self._cutoff, self._idle_nodes = cost - self._gap * abs(cost), 0

    def _approximate_from(self, root: Point) -> None:
        """Outer approximation, for as long as its bound rises: curved integers soon stall it."""
        if self._fractions(root.x).max() <= _INTEGRAL:
            return
        master, point = OuterApproximation(self._instance), root
        bound = self._instance.cost(root)
        for round_ in range(_ROUNDS):
            proposal, tried = master.propose(point), len(self._tried)
            if proposal is None or (round_ and proposal.cost >= self._cutoff):
                return
            outcome = self._try_integers(proposal.x)
            if len(self._tried) == tried and outcome.point is point:
                return
            if round_ and proposal.cost - bound < _LEAST_RISE * (self._cutoff - bound) < math.inf:
                return
            point, bound = outcome.point, proposal.cost

    def _fractions(self, x: np.ndarray) -> np.ndarray:
        return np.abs(x - self._rounded(x))

    def _expand(self, instance: Instance, outcome: Outcome, depth: int, bound: float) -> None:
        if outcome.status is Status.INFEASIBLE:
            return
        x, solved = outcome.point.x, outcome.status is Status.OPTIMAL
        self._failures += not solved
        bound = instance.cost(outcome.point) if solved else bound
        if bound >= self._cutoff:
            return
        unfixed = self._integers & (instance.lower < instance.upper)
        if not unfixed.any():
            self._offer(outcome)
            self._unresolved |= not solved
            return
        if self._fractions(x).max() <= _INTEGRAL:
            fixed = self._try_integers(x)
            gap = instance.cost(fixed.point) - bound
            # Rounding is not free where a large coefficient multiplies an integer.
            if solved and fixed.status.ok and gap <= 1e-6 * max(abs(bound), 1e-2):
                return
        self._branch(replace(instance, start=x), self._choose(x, unfixed), depth + 1, bound)

    def _choose(self, x: np.ndarray, unfixed: np.ndarray) -> int:
        """Pseudocosts with the product rule (Achterberg, Constraint Integer Programming, 5.3)."""
        fractions = self._fractions(x)
        if fractions.max() <= _INTEGRAL:
            return int(np.argmax(np.where(unfixed, fractions, -1.0)))
        mean = self._gains.sum() / max(self._branchings.sum(), 1.0) or 1.0
        rates = np.where(self._branchings > 0, self._gains / np.maximum(self._branchings, 1), mean)
        gains = np.maximum(rates * [x - np.floor(x), np.ceil(x) - x] / mean, 1e-6)
        return int(np.argmax(np.where(fractions > _INTEGRAL, gains.prod(axis=0), -1.0)))

    def _learn(self, node: _Node, outcome: Outcome) -> None:
        gain = self._instance.cost(outcome.point) - node.parent_cost
        if outcome.status is Status.OPTIMAL and math.isfinite(gain) and node.distance > _INTEGRAL:
            self._gains[node.upward, node.column] += max(gain, 0.0) / node.distance
            self._branchings[node.upward, node.column] += 1

    def _branch(self, parent: Instance, column: int, depth: int, bound: float) -> None:
        value = parent.start[column]
        cut = min(np.floor(value), parent.upper[column] - 1)
        for upward in (1, 0) if value - cut > 0.5 else (0, 1):
            lower, upper = parent.lower.copy(), parent.upper.copy()
            (lower if upward else upper)[column] = cut + upward
            child = replace(parent, lower=lower, upper=upper, start=parent.start.clip(lower, upper))
            node = _Node(child, bound, depth, column, upward, abs(cut + upward - value))
            self._created += 1
            priority = -depth if self._best is None or self._only_dives else bound
            heapq.heappush(self._open, (priority, self._created, node))
