"""Linear, mixed-integer linear and convex quadratic programs, through HiGHS."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_blackbox.subsolvers.deadline import interruptibly, seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import LARGE, WIDEST_RATIO, Instance, Outcome, better
from pyomo_blackbox.subsolvers.solution import Status

_SMALL_COLUMN = 1e-3
_CANCELLED = 1e-13  # A sum that is this small a share of its terms is zero.
_BALANCING_PASSES = 20


@dataclass(frozen=True)
class Matrices:
    """Minimize ``costs @ x + x @ hessian @ x / 2`` over sparse rows, which are sorted by row."""

    costs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    integers: np.ndarray
    hessian: np.ndarray | None = None

    def is_finite(self) -> bool:
        bounds = np.concatenate([-self.row_lower, self.row_upper])
        numbers = np.concatenate([self.costs, self.entries])
        return bool(np.isfinite(numbers).all() and (bounds > -np.inf).all())

    def is_well_scaled(self) -> bool:
        """Whether a solver with absolute tolerances can be taken at its word."""
        sizes = np.abs(self.entries[self.entries != 0])
        ends = np.abs(np.concatenate([self.lower, self.upper, self.row_lower, self.row_upper]))
        return bool(
            sizes.max(initial=1) <= WIDEST_RATIO * sizes.min(initial=1)
            and ends[ends < np.inf].max(initial=0) <= LARGE
        )

    def dual_bound(self, costs: np.ndarray, duals: np.ndarray) -> tuple[float, float]:
        """By weak duality, a lower bound on ``costs @ x`` from any duals; and its roundoff."""
        duals = np.where(np.isinf(np.where(duals > 0, self.row_lower, self.row_upper)), 0.0, duals)
        terms = self.entries * duals[self.rows]
        reduced = costs - np.bincount(self.columns, terms, len(costs))
        sizes = np.abs(costs) + np.bincount(self.columns, np.abs(terms), len(costs))
        slopes = np.append(np.where(np.abs(reduced) <= _CANCELLED * sizes, 0.0, reduced), duals)
        lower, upper = np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)
        parts = (slopes * np.where(slopes > 0, lower, upper))[slopes != 0]
        return float(parts.sum()), _CANCELLED * float(np.abs(parts).sum())

    def in_units(self, units: np.ndarray, row_units: np.ndarray) -> Matrices:
        """The same program in ``x / units``, with each row divided by its unit."""
        costs = self.costs * units
        hessian = None if self.hessian is None else self.hessian * np.outer(units, units)
        sizes = np.abs(costs if hessian is None else np.append(costs, hessian.diagonal()))
        sizes = sizes[sizes > 0]
        # The smallest cost is brought toward one, as far as the largest allows.
        unit = max(np.clip(1.0, sizes.min(), sizes.max()), sizes.max() / 1e12) if len(sizes) else 1
        cost_unit = _power_of_two(unit)
        return replace(
            self,
            costs=costs / cost_unit,
            lower=self.lower / units,
            upper=self.upper / units,
            entries=self.entries * units[self.columns] / row_units[self.rows],
            row_lower=self.row_lower / row_units,
            row_upper=self.row_upper / row_units,
            hessian=None if hessian is None else hessian / cost_unit,
        )


def linearize(instance: Instance, point: Point) -> Matrices:
    """The first-order model at ``point``, without the objective's constant."""
    plan = instance.functions.jacobian_plan
    first = plan.row_starts[1]
    costs = np.zeros(len(point.x))
    costs[plan.columns[:first]] = instance.sign * point.jacobian[:first]
    rows, columns, entries = plan.rows[first:] - 1, plan.columns[first:], point.jacobian[first:]
    # A big-M whose integer is fixed belongs on the right-hand side.
    is_fixed = (instance.lower == instance.upper) & (point.x == instance.lower)
    kept = (np.abs(entries) <= WIDEST_RATIO) | ~is_fixed[columns]
    rows, columns, entries = rows[kept], columns[kept], entries[kept]
    offsets = point.values[1:] - np.bincount(
        rows, entries * point.x[columns], len(point.values) - 1
    )
    low, high = instance.row_lower - offsets, instance.row_upper - offsets
    return Matrices(
        costs, instance.lower, instance.upper, rows, columns, entries, low, high, instance.integers
    )


def lifted_units(model: Matrices) -> tuple[np.ndarray, np.ndarray]:
    """Units of columns and rows that bring the tiny ones up to one, and leave the others."""
    reach = np.maximum(np.abs(model.lower), np.abs(model.upper))
    units = np.where((reach > 0) & (reach < _SMALL_COLUMN), _power_of_two(reach), 1.0)
    largest = np.zeros(len(model.row_lower))
    np.maximum.at(largest, model.rows, np.abs(model.entries * units[model.columns]))
    return units, np.where(largest > 0, _power_of_two(np.clip(largest, 1e-9, 1.0)), 1.0)


def balanced_units(model: Matrices) -> tuple[np.ndarray, np.ndarray]:
    """Units that bring all entries and right-hand sides near one, in the geometric mean.

    After Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination".
    """
    size, count = len(model.costs), len(model.row_lower)
    # The bounds of the rows are one more column, and those of the columns one more row.
    sides, reach = (
        _largest_end(model.row_lower, model.row_upper),
        _largest_end(model.lower, model.upper),
    )
    logs = np.log2(np.abs(np.concatenate([model.entries, sides, 1 / reach])))
    rows = np.concatenate([model.rows, np.arange(count), np.full(size, count)])
    columns = np.concatenate([model.columns, np.full(count, size), np.arange(size)])
    logs, rows, columns = (each[np.isfinite(logs)] for each in (logs, rows, columns))
    in_row, in_column = np.bincount(rows, None, count + 1), np.bincount(columns, None, size + 1)
    moves, row_moves = np.append(~model.integers, False), np.arange(count + 1) < count
    shifts = np.zeros(size + 1)
    for _ in range(_BALANCING_PASSES):
        row_shifts = (
            row_moves * np.bincount(rows, logs + shifts[columns], count + 1) / in_row.clip(1)
        )
        shifts = moves * np.bincount(columns, row_shifts[rows] - logs, size + 1) / in_column.clip(1)
    return 2 ** np.rint(shifts[:-1]), 2 ** np.rint(row_shifts[:-1])


def _largest_end(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)


def _power_of_two(sizes: Any) -> Any:
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
}
_LIMITS = (_Model.kSolutionLimit, _Model.kTimeLimit, _Model.kInterrupt)
_OPTIONS = {
    "output_flag": False,
    "mip_abs_gap": 1e-9,
    # Its fixed effort is many times that of solving a small program.
    "mip_heuristic_run_feasibility_jump": False,
    "qp_regularization_value": 1e-12,
    "small_matrix_value": 1e-12,
    # Larger numbers can crash HiGHS. Such a bound is left out, and the answer checked against it.
    "infinite_bound": 1e15,
}
# On a few dozen binaries, plain branching takes a third of the time that these add up to.
_PLAIN_BRANCHING = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
_LARGEST_QP = 300  # HiGHS's active-set method is dense in the free directions.
_PRESOLVE_ENTRIES = 5000  # Below this, presolving an LP takes longer than solving it.


class HighsResult(NamedTuple):
    """What one run of HiGHS gave.

    ``witness`` backs the status: duals of an optimum, a dual ray or a primal ray.
    """

    status: Status
    x: np.ndarray | None
    message: str
    witness: np.ndarray | None = None


def _convex_hessian(instance: Instance, point: Point) -> np.ndarray | None:
    size = len(point.x)
    weights = np.zeros(len(point.values))
    weights[0] = instance.sign
    plan, hessian = instance.functions.hessian_plan, np.zeros((size, size))
    entries = point.hessian(weights)
    hessian[plan.rows, plan.columns] = hessian[plan.columns, plan.rows] = entries
    diagonal = hessian.diagonal()
    if not np.isfinite(entries).all() or (diagonal < 0).any() or hessian[diagonal == 0].any():
        return None
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return hessian if np.linalg.eigvalsh(hessian / np.outer(units, units))[0] > -1e-10 else None


class Highs:
    """One HiGHS object, which keeps its basis while only costs and bounds change."""

    def __init__(self, gap: float = 1e-9, is_plain: bool = False) -> None:
        self._highs = highspy.Highs()
        options = _OPTIONS | {"mip_rel_gap": gap} | (_PLAIN_BRANCHING if is_plain else {})
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        self._loaded: Matrices | None = None

    @property
    def n_nodes(self) -> int:
        """The nodes of its last branch and bound."""
        return max(int(self._highs.getInfo().mip_node_count), 0)

    def solve_linear(self, instance: Instance, max_nodes: int, insist: bool = False) -> Outcome:
        """What is not proven is solved again in other units; an optimum only if we ``insist``."""
        origin = np.where(instance.lower < instance.upper, 0.0, instance.lower)
        model = linearize(instance, instance.functions.at(origin))
        if not model.is_finite():
            return instance.stop(Status.FAILED, "A coefficient is not a finite number.")
        first = self._judge(instance, model, self.run(model, instance.tolerance, max_nodes))
        is_enough = first.status is Status.FEASIBLE or (first.status.ok and not insist)
        if first.proven or is_enough or model.is_well_scaled():
            return first
        answer = self.run(model, instance.tolerance, max_nodes, balanced_units)
        return better(instance, first, self._judge(instance, model, answer))

    def _judge(self, instance: Instance, model: Matrices, answer: HighsResult) -> Outcome:
        """Check the point, and prove the status by its witness where the scale is in doubt."""
        status, x, message, witness = answer
        point = instance.at(instance.start if x is None else x)
        if status is Status.UNBOUNDED:
            is_ray = witness is not None and instance.falls_without_end(point, witness)
            return Outcome(status if is_ray else Status.FAILED, point, message, is_ray)
        if status is Status.INFEASIBLE:
            proven = model.is_well_scaled() or _proves_infeasibility(model, witness)
            return Outcome(status, point, message, proven)
        if not status.ok:
            return Outcome(status, point, message)
        proven = status is Status.OPTIMAL and (
            model.is_well_scaled() or _proves_optimality(model, point.x, witness)
        )
        if instance.integers.any() and not instance.accepts(point):
            # Rounding the integers broke a row with a large coefficient: move the rest to suit.
            cost = instance.cost(point)
            point = self.solve_linear(instance.with_integers_at(point.x), 0).point
            proven = proven and instance.cost(point) <= cost + 1e-7 * abs(cost)
        if not instance.accepts(point):
            return Outcome(Status.FAILED, point, "The point from HiGHS breaks a constraint.")
        return Outcome(status, point, message, proven)

    def solve_quadratic(self, instance: Instance) -> Outcome | None:
        """None if the objective is not convex, or the answer from HiGHS does not check out."""
        size = len(instance.start)
        if size > _LARGEST_QP:
            return None
        origin = instance.functions.at(np.zeros(size))
        hessian = _convex_hessian(instance, origin)
        model = replace(linearize(instance, origin), hessian=hessian)
        if hessian is None or not model.is_finite():
            return None
        status, x, message, _ = self.run(model, instance.tolerance, 0)
        if status is Status.INFEASIBLE and model.is_well_scaled():
            return instance.stop(status, message, proven=True)
        if x is None or status is not Status.OPTIMAL or not self._is_stationary():
            return None
        point = instance.at(x)
        proven = model.is_well_scaled()
        return Outcome(status, point, message, proven) if instance.accepts(point) else None

    def run(
        self,
        model: Matrices,
        tolerance: float,
        max_nodes: int,
        choose_units: Callable[[Matrices], tuple[np.ndarray, np.ndarray]] = lifted_units,
    ) -> HighsResult:
        units, row_units = choose_units(model)
        scaled = model.in_units(units, row_units)
        self._configure(scaled, tolerance, max_nodes)
        if not self._load(scaled):
            return HighsResult(Status.FAILED, None, "HiGHS refused the coefficients.")
        found = self._run()
        if found not in _STATUSES and found not in _LIMITS and model.hessian is None:
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", "off" if self._presolves(model) else "on")
            found = self._run()
        message = "HiGHS: " + self._highs.modelStatusToString(found)
        solution = self._highs.getSolution()
        x = np.array(solution.col_value) * units if solution.value_valid else None
        if x is not None:
            x = np.where(model.integers, np.round(x), x) + 0.0 if np.isfinite(x).all() else None
        status = _STATUSES.get(found, Status.FAILED if x is None else Status.FEASIBLE)
        if model.integers.any() or model.hessian is not None or found not in _STATUSES:
            return HighsResult(status, x, message)
        if status is Status.OPTIMAL:
            cost_unit = np.abs(model.costs * units).max() / (np.abs(scaled.costs).max() or 1.0)
            return HighsResult(
                status, x, message, np.array(solution.row_dual) * cost_unit / row_units
            )
        return HighsResult(status, x, message, self._ray(status, units, row_units))

    def _ray(self, status: Status, units: np.ndarray, row_units: np.ndarray) -> np.ndarray | None:
        """HiGHS solves again if presolve left it without the ray."""
        is_primal = status is Status.UNBOUNDED
        highs: Any = self._highs
        _, exists, ray = _leaving_no_pool(
            highs, highs.getPrimalRay if is_primal else highs.getDualRay
        )
        return np.array(ray) * (units if is_primal else 1 / row_units) if exists else None

    @staticmethod
    def _presolves(model: Matrices) -> bool:
        return bool(model.integers.any()) or len(model.entries) > _PRESOLVE_ENTRIES

    def _configure(self, model: Matrices, tolerance: float, max_nodes: int) -> None:
        size = len(model.costs) + len(model.row_lower)
        options = {
            "primal_feasibility_tolerance": max(tolerance, 1e-10),
            "dual_feasibility_tolerance": min(max(tolerance / 10, 1e-10), 1e-7),
            "mip_feasibility_tolerance": min(max(tolerance, 1e-9), 1e-6),
            "mip_max_nodes": int(min(max_nodes, 2**31 - 1)),
            "qp_iteration_limit": 200 + 10 * size,
            "simplex_iteration_limit": 2**31 - 1 if model.integers.any() else 10_000 + 100 * size,
            "presolve": "on" if self._presolves(model) else "off",
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _run(self) -> Any:
        highs, model = self._highs, self._loaded
        # The limit is on a clock that adds up all runs of this object.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left())
        if model is not None and self._presolves(model):
            _run_interruptibly(highs)
        else:
            _leaving_no_pool(highs, highs.run)
        return highs.getModelStatus()

    def _load(self, model: Matrices) -> bool:
        old, self._loaded = self._loaded, model
        if old is not None and _same_matrix(old, model):
            statuses = self._update(old, model)
        else:
            statuses = self._pass(model)
        if highspy.HighsStatus.kError in statuses:
            self._loaded = None
        return self._loaded is not None

    def _update(self, old: Matrices, new: Matrices) -> list[Any]:
        size = len(new.costs)
        columns = np.arange(size, dtype=np.int32)
        moved = np.flatnonzero((old.row_lower != new.row_lower) | (old.row_upper != new.row_upper))
        return [
            self._highs.changeColsCost(size, columns, new.costs),
            self._highs.changeColsBounds(size, columns, new.lower, new.upper),
            *(
                self._highs.changeRowBounds(i, new.row_lower[i], new.row_upper[i])
                for i in moved.tolist()
            ),
        ]

    def _pass(self, model: Matrices) -> list[Any]:
        size, count = len(model.costs), len(model.row_lower)
        shape = (size, count, len(model.entries), int(highspy.MatrixFormat.kRowwise))
        objective = (int(highspy.ObjSense.kMinimize), 0.0, model.costs)
        bounds = (model.lower, model.upper, model.row_lower, model.row_upper)
        starts = model.rows.searchsorted(np.arange(count + 1)).astype(np.int32)
        matrix = (starts, model.columns.astype(np.int32), model.entries)
        kinds = model.integers.astype(np.int32)
        statuses = [self._highs.passModel(*shape, *objective, *bounds, *matrix, kinds)]
        if model.hessian is not None and model.hessian.any():
            columns, rows = np.nonzero(np.triu(model.hessian))
            starts = columns.searchsorted(np.arange(size + 1)).astype(np.int32)
            triangle = (starts, rows.astype(np.int32), model.hessian[rows, columns])
            layout = int(highspy.HessianFormat.kTriangular)
            statuses.append(self._highs.passHessian(size, len(rows), layout, *triangle))
        return statuses

    def _is_stationary(self) -> bool:
        """Check the last QP's optimality conditions, since HiGHS solves a regularized one."""
        model, solution = self._loaded, self._highs.getSolution()
        assert model is not None and model.hessian is not None
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        pull = np.bincount(model.columns, model.entries * duals[model.rows], len(x))
        activity = np.bincount(model.rows, model.entries * x[model.columns], len(duals))
        multipliers = np.append(model.costs + model.hessian @ x - pull, duals)
        above = np.append(x - model.lower, activity - model.row_lower)
        below = np.append(model.upper - x, model.row_upper - activity)
        reach = np.maximum(np.abs(np.append(x, activity)), 1.0)
        room = np.minimum(np.where(multipliers > 0, above, below), reach)
        return bool((np.abs(multipliers) * room).max() <= 1e-7)


def _proves_infeasibility(model: Matrices, ray: np.ndarray | None) -> bool:
    """Farkas's lemma: a sum of rows that no point within the bounds can meet."""
    if ray is None:
        return False
    bound, roundoff = model.dual_bound(np.zeros_like(model.costs), ray)
    return bound > roundoff


def _proves_optimality(model: Matrices, x: np.ndarray, duals: np.ndarray | None) -> bool:
    if not model.costs.any():
        return True
    if duals is None:
        return False
    bound, roundoff = model.dual_bound(model.costs, duals)
    return bool(model.costs @ x - bound + roundoff <= 1e-9 * np.abs(model.costs * x).sum() < np.inf)


def _leaving_no_pool(highs: Any, action: Callable[[], Any]) -> Any:
    """HiGHS keeps the first pool of threads that it makes, and fails if asked for another size."""
    highs.setOptionValue("threads", 1)
    result = action()
    if highs.getModelStatus() == _Model.kNotset:
        highs.setOptionValue("threads", 0)  # The user's own pool is in place: share it.
        return action()
    highs.resetGlobalScheduler(True)
    return result


def _run_interruptibly(highs: Any) -> None:
    stopped = threading.Event()
    callbacks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    for callback in callbacks:
        callback.subscribe(lambda event: event.interrupt(stopped.is_set()))
    try:
        interruptibly(lambda: _leaving_no_pool(highs, highs.run), stopped.set)
    finally:
        for callback in callbacks:
            callback.clear()


def _same_matrix(old: Matrices, new: Matrices) -> bool:
    if old.hessian is not None or new.hessian is not None:
        return False
    return len(old.row_lower) == len(new.row_lower) and all(
        np.array_equal(getattr(old, name), getattr(new, name))
        for name in ("entries", "rows", "columns", "integers")
    )
