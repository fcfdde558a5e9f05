"""An instance as the object that ``cyipopt.Problem`` calls back."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import Instance


def _guarded(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Report NaN and exceptions to IPOPT as failed evaluations.

    cyipopt would let IPOPT go on with an unfilled array, and a NaN can crash its linear solver.
    """

    @wraps(callback)
    def guarded(self: Callbacks, *args: Any) -> Any:
        if self.exception is None:
            try:
                result = callback(self, *args)
                if math.isfinite(result.sum()):
                    return result
            except BaseException as exception:
                self.exception = exception
        from cyipopt import CyIpoptEvaluationError

        raise CyIpoptEvaluationError

    return guarded


class Callbacks:
    """IPOPT sees the unfixed variables and the given rows, and then ``padding`` idle variables.

    IPOPT refuses more equalities than variables, and ignores the objective when the counts are
    equal. Both are wrong if equalities are redundant, so idle variables tip the count.
    """

    def __init__(self, instance: Instance, rows: np.ndarray, start: Point) -> None:
        self.exception: BaseException | None = None
        self._instance, self._point = instance, start
        is_free = instance.lower < instance.upper
        self.free, self.rows = np.flatnonzero(is_free), np.flatnonzero(rows)
        self._functions = self.rows + 1
        self._key = start.x[self.free].tobytes()
        column_of, row_of = np.cumsum(is_free) - 1, np.cumsum(rows) - 1

        first = instance.functions.jacobian_plan
        moving = is_free[first.columns]
        self._gradient = np.flatnonzero(moving & (first.rows == 0))
        self._gradient_columns = column_of[first.columns[self._gradient]]
        self._jacobian = kept = np.flatnonzero(moving & np.append(False, rows)[first.rows])
        self._jacobian_structure = row_of[first.rows[kept] - 1], column_of[first.columns[kept]]

        surplus = int((instance.row_lower == instance.row_upper)[rows].sum()) - len(self.free)
        self.padding = surplus + 1 if surplus > 0 or (surplus == 0 and len(self._gradient)) else 0
        self.size = len(self.free) + self.padding

        second = instance.functions.hessian_plan
        self._hessian = kept = np.flatnonzero(is_free[second.rows] & is_free[second.columns])
        idle = np.arange(len(self.free), self.size)
        self._hessian_structure = (
            np.append(column_of[second.rows[kept]], idle),
            np.append(column_of[second.columns[kept]], idle),
        )

    def reduced(self, full: np.ndarray, idle: float) -> np.ndarray:
        return np.append(full[self.free], [idle] * self.padding)

    def at(self, x: np.ndarray) -> Point:
        x = x[: len(self.free)]
        key = x.tobytes()
        if key != self._key:
            full = self._instance.lower.copy()
            full[self.free] = x
            self._point, self._key = self._instance.at(full), key
        return self._point

    @_guarded
    def objective(self, x: np.ndarray) -> np.float64:
        return self._instance.sign * self.at(x).values[0]

    @_guarded
    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = np.zeros(self.size)
        gradient[self._gradient_columns] = self._instance.sign * self.at(x).jacobian[self._gradient]
        return gradient

    @_guarded
    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.at(x).values[self._functions]

    @_guarded
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.at(x).jacobian[self._jacobian]

    @_guarded
    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        point = self.at(x)
        weights = np.zeros(len(point.values))
        weights[0], weights[self._functions] = self._instance.sign * factor, multipliers
        entries = point.hessian(weights)[self._hessian]
        entries[~np.isfinite(entries)] = 0.0  # Newton's method survives a wrong curvature.
        # Curvature keeps the idle variables, which have no slope, from making the matrix singular.
        return np.append(entries, np.ones(self.padding)) if self.padding else entries

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian_structure

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian_structure

    def intermediate(self, *progress: Any) -> bool:
        return self.exception is None and seconds_left() > 0
