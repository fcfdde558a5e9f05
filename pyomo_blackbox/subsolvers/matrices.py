"""A linear or quadratic program as arrays: its scalings, and what its duals prove."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import LARGE, WIDEST_RATIO, Instance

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
