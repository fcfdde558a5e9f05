"""Linear, mixed-integer linear and convex quadratic programs, through HiGHS."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from pyomo_blackbox.subsolvers.deadline import interruptibly, seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import Instance, Outcome
from pyomo_blackbox.subsolvers.solution import Status

_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
}
_LIMITS = (_Model.kSolutionLimit, _Model.kTimeLimit, _Model.kInterrupt)
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 1e-9,
    # Its fixed effort is many times that of solving a small program.
    "mip_heuristic_run_feasibility_jump": False,
    "qp_regularization_value": 1e-12,
    "small_matrix_value": 1e-12,
}
_LARGEST_QP = 300  # HiGHS's active-set method is dense in the free directions.
_SMALL_COLUMN = 1e-3
_PRESOLVE_ENTRIES = 5000  # Below this, presolving an LP takes longer than solving it.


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


def linearize(instance: Instance, point: Point, integers: np.ndarray) -> Matrices:
    """The first-order model at ``point``, without the objective's constant."""
    plan = instance.functions.jacobian_plan
    first = plan.row_starts[1]
    costs = np.zeros(len(point.x))
    costs[plan.columns[:first]] = instance.sign * point.jacobian[:first]
    rows, columns, entries = plan.rows[first:] - 1, plan.columns[first:], point.jacobian[first:]
    offsets = point.values[1:] - np.bincount(
        rows, entries * point.x[columns], len(point.values) - 1
    )
    low, high = instance.row_lower - offsets, instance.row_upper - offsets
    return Matrices(
        costs, instance.lower, instance.upper, rows, columns, entries, low, high, integers
    )


def _power_of_two(sizes: Any) -> Any:
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


def _scale(model: Matrices) -> tuple[Matrices, np.ndarray]:
    """HiGHS's tolerances are absolute, so bring tiny columns, rows and costs up to one."""
    reach = np.maximum(np.abs(model.lower), np.abs(model.upper))
    units = np.where((reach > 0) & (reach < _SMALL_COLUMN), _power_of_two(reach), 1.0)
    entries = model.entries * units[model.columns]
    largest = np.zeros(len(model.row_lower))
    np.maximum.at(largest, model.rows, np.abs(entries))
    row_units = np.where(largest > 0, _power_of_two(np.clip(largest, 1e-9, 1.0)), 1.0)
    costs = model.costs * units
    hessian = None if model.hessian is None else model.hessian * np.outer(units, units)
    sizes = np.abs(costs if hessian is None else np.append(costs, hessian.diagonal()))
    sizes = sizes[sizes > 0]
    cost_unit = _power_of_two(np.clip(1.0, sizes.min(), sizes.max())) if len(sizes) else 1.0
    scaled = replace(
        model,
        costs=costs / cost_unit,
        lower=model.lower / units,
        upper=model.upper / units,
        entries=entries / row_units[model.rows],
        row_lower=model.row_lower / row_units,
        row_upper=model.row_upper / row_units,
        hessian=None if hessian is None else hessian / cost_unit,
    )
    return scaled, units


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

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._loaded: Matrices | None = None

    def solve_linear(self, instance: Instance, integers: np.ndarray, max_nodes: int) -> Outcome:
        model = linearize(instance, instance.functions.at(np.zeros(len(integers))), integers)
        if not model.is_finite():
            return instance.stop(Status.FAILED, "A coefficient is not a finite number.")
        status, x, message = self.run(model, instance.tolerance, max_nodes)
        if x is None:
            return instance.stop(status, message)
        point = instance.at(x)
        if status.ok and integers.any() and not instance.accepts(point):
            # Rounding the integers broke a row with a large coefficient: move the rest to suit.
            lower, upper = np.where(integers, x, model.lower), np.where(integers, x, model.upper)
            rest = replace(model, lower=lower, upper=upper, integers=np.zeros_like(integers))
            _, mended, _ = self.run(rest, instance.tolerance, max_nodes)
            point = point if mended is None else instance.at(mended)
        if status.ok and not instance.accepts(point):
            return Outcome(Status.FAILED, point, "The point from HiGHS breaks a constraint.")
        return Outcome(status, point, message)

    def solve_quadratic(self, instance: Instance) -> Outcome | None:
        """None if the objective is not convex, or the answer from HiGHS does not check out."""
        size = len(instance.start)
        if size > _LARGEST_QP:
            return None
        origin = instance.functions.at(np.zeros(size))
        hessian = _convex_hessian(instance, origin)
        model = replace(linearize(instance, origin, np.zeros(size, dtype=bool)), hessian=hessian)
        if hessian is None or not model.is_finite():
            return None
        status, x, message = self.run(model, instance.tolerance, 0)
        if status is Status.INFEASIBLE:
            return instance.stop(status, message)
        if x is None or status is not Status.OPTIMAL or not self._is_stationary():
            return None
        point = instance.at(x)
        return Outcome(status, point, message) if instance.accepts(point) else None

    def run(
        self, model: Matrices, tolerance: float, max_nodes: int
    ) -> tuple[Status, np.ndarray | None, str]:
        model, units = _scale(model)
        self._configure(model, tolerance, max_nodes)
        if not self._load(model):
            return Status.FAILED, None, "HiGHS refused the coefficients."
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
        if found == _Model.kUnboundedOrInfeasible:
            self._load(replace(model, costs=np.zeros_like(model.costs), hessian=None))
            found = self._run()
            found = _Model.kUnbounded if found == _Model.kOptimal else found
            message = "HiGHS: " + self._highs.modelStatusToString(found)
        return _STATUSES.get(found, Status.FAILED if x is None else Status.FEASIBLE), x, message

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
            _run_leaving_no_pool(highs)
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
        room = np.minimum(np.where(multipliers > 0, above, below), 1.0)
        return bool((np.abs(multipliers) * room).max() <= 1e-7)


def _run_leaving_no_pool(highs: Any) -> None:
    """HiGHS keeps the first pool of threads that it makes, and fails if asked for another size."""
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _Model.kNotset:
        highs.setOptionValue("threads", 0)  # The user's own pool is in place: share it.
        highs.run()
    else:
        highs.resetGlobalScheduler(True)


def _run_interruptibly(highs: Any) -> None:
    stopped = threading.Event()
    callbacks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    for callback in callbacks:
        callback.subscribe(lambda event: event.interrupt(stopped.is_set()))
    try:
        interruptibly(lambda: _run_leaving_no_pool(highs), stopped.set)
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
