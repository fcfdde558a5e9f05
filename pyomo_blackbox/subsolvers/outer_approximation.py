"""Promising integer values from a MILP of linearizations.

After Duran and Grossmann, "An outer-approximation algorithm for a class of mixed-integer
nonlinear programs". The cuts need not be valid, since they only suggest and never prune.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.highs import Highs
from pyomo_blackbox.subsolvers.instance import Instance
from pyomo_blackbox.subsolvers.matrices import Matrices, linearize

_MAX_NODES = 200
_GAP = 0.02
_TOLERANCE = 1e-6


class Proposal(NamedTuple):
    """The master's solution, and the cost that the tangents give it."""

    x: np.ndarray
    cost: float


class OuterApproximation:
    """The master problem. Its last column bounds the objective's tangents from above."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self._integers = instance, instance.integers
        self._highs = Highs(_GAP)
        self._cuts: list[tuple[np.ndarray, ...]] = []
        self._objective_unit = 0.0
        is_curved = instance.functions.degrees[1:] > 1
        # Tangents of an equality at two points contradict each other, so only the last is used.
        self._lasting = is_curved & (instance.row_lower < instance.row_upper)

    def propose(self, point: Point) -> Proposal | None:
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
        return Proposal(x[:size], float(x[size] * self._objective_unit))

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
