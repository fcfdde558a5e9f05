"""Pyomo expressions as fast functions of an array, with exact sparse derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.evaluation import Sweep, is_narrow, straight_line
from pyomo_blackbox.subsolvers.derivatives.operators import Formula, strong_zero_product
from pyomo_blackbox.subsolvers.derivatives.partials import Edges
from pyomo_blackbox.subsolvers.derivatives.reader import read_graph
from pyomo_blackbox.subsolvers.derivatives.sparse import Hessian, Jacobian

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_TABLE_CELLS = 2**21  # A batch is computed in parts of about 16 MB.

Vector = Sequence[float] | np.ndarray


def _number(component: Any) -> float:
    try:
        return float(component(exception=False))
    except (TypeError, ValueError, OverflowError):
        return math.nan


class CompiledExpressions:
    """``expressions`` as functions of ``variables``; None means every Var that is not fixed.

    Other Vars and mutable Params are data, read now and by ``refresh``. A domain error, or data
    without a value, makes the expressions that it touches NaN or infinite, and raises nothing.
    """

    def __init__(self, expressions: Iterable[Any], variables: Iterable[Any] | None) -> None:
        self.graph = graph = read_graph(expressions, variables)
        self.variables = list(graph.variables.values())
        self.degrees = np.array([graph.degrees[root] for root in graph.roots], dtype=int)
        self._roots = np.array(graph.roots, dtype=np.intp)
        self._variable_nodes = np.array(list(graph.variables), dtype=np.intp)
        self._data_nodes = np.array(list(graph.data), dtype=np.intp)
        self._leaves = np.zeros(len(graph))
        self._leaves[list(graph.constants)] = list(graph.constants.values())
        self._is_narrow = is_narrow(graph)
        self.refresh()

    def refresh(self) -> None:
        """Read the data again."""
        self._data = [_number(component) for component in self.graph.data.values()]
        self._leaves[self._data_nodes] = self._data

    def values(self, x: Vector) -> np.ndarray:
        return self.at(x).values

    def scalar_values(self, x: Sequence[float]) -> list[float]:
        """``values`` without NumPy's overhead, for small expressions in tight loops."""
        if self._is_narrow:
            try:
                return self._root_code(x, self._data)
            except (ArithmeticError, ValueError):
                pass  # The sweep confines the error to the expressions that it touches.
        return self.batch_values(np.array([x], dtype=float))[0].tolist()

    def batch_values(self, points: Sequence[Vector] | np.ndarray) -> np.ndarray:
        """A row for each point, a column for each expression."""
        points = np.asarray(points, dtype=float).reshape(len(points), len(self.variables))
        result = np.empty((len(points), len(self._roots)))
        step = max(1, _TABLE_CELLS // max(1, self._cells_per_point))
        for start in range(0, len(points), step):
            result[start : start + step] = self._table(points[start : start + step])[self._roots].T
        return result

    def jacobian(self, x: Vector) -> csr_matrix:
        from scipy.sparse import csr_matrix

        plan = self.jacobian_plan
        arrays = (self.at(x).jacobian, plan.columns.copy(), plan.row_starts.copy())
        return csr_matrix(arrays, shape=(len(self._roots), len(self.variables)))

    def hessian(self, x: Vector, weights: Vector) -> csr_matrix:
        """The lower triangle of the Hessian of ``weights @ values(x)``."""
        from scipy.sparse import csr_matrix

        plan, size = self.hessian_plan, len(self.variables)
        entries = self.at(x).hessian(np.asarray(weights, dtype=float))
        return csr_matrix((entries, (plan.rows, plan.columns)), shape=(size, size))

    def at(self, x: Vector) -> Point:
        """The expressions at ``x``, where values and derivatives share their work."""
        x = np.asarray(x, dtype=float).reshape(len(self.variables))
        nodes = self._node_values(x)
        return Point(self, x, nodes, nodes[self._roots])

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.graph)

    @cached_property
    def jacobian_plan(self) -> Jacobian:
        return Jacobian(self.graph, self.edges)

    @cached_property
    def hessian_plan(self) -> Hessian:
        return Hessian(self.graph, self.edges)

    def _node_values(self, x: np.ndarray) -> np.ndarray:
        if self._is_narrow and self.graph.stages:
            try:
                return np.array(self._node_code(x.tolist(), self._data))
            except (ArithmeticError, ValueError):
                pass  # As in scalar_values.
        return self._table(x[None])[:, 0]

    def _table(self, points: np.ndarray) -> np.ndarray:
        table = self._leaves[:, None].repeat(len(points), axis=1)
        table[self._variable_nodes] = points.T
        self._sweep(table)
        return table

    @cached_property
    def _cells_per_point(self) -> int:
        return len(self.graph) + sum(map(len, self.graph.coefficients.values()))

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self.graph)

    @cached_property
    def _root_code(self) -> Callable[..., list[float]]:
        return straight_line(self.graph, self.graph.roots)

    @cached_property
    def _node_code(self) -> Callable[..., list[float]]:
        return straight_line(self.graph, range(len(self.graph)))


class Point:
    """Values at ``x``, and derivatives on demand as the entries of the compiled plans."""

    def __init__(
        self, compiled: CompiledExpressions, x: np.ndarray, nodes: np.ndarray, values: np.ndarray
    ) -> None:
        self.x, self.values, self.nodes = x, values, nodes
        self._compiled = compiled

    @cached_property
    def jacobian(self) -> np.ndarray:
        plan = self._compiled.jacobian_plan
        return self._chain(lambda multiply: plan.entries(self._slopes, multiply))

    def hessian(self, weights: np.ndarray) -> np.ndarray:
        plan = self._compiled.hessian_plan
        return self._chain(lambda times: plan.entries(self.nodes, self._slopes, weights, times))

    def term_sizes(self, counted: np.ndarray) -> np.ndarray:
        """The scale of each expression's roundoff: ``|slope * x|`` summed over some variables."""
        plan = self._compiled.jacobian_plan
        with np.errstate(all="ignore"):
            terms = np.abs(self.jacobian * self.x[plan.columns])
        terms[~(np.isfinite(terms) & counted[plan.columns])] = 0.0
        return np.bincount(plan.rows, terms, len(self.values))

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._compiled.edges.slopes(self.nodes)

    @staticmethod
    def _chain(entries: Callable[[Formula], np.ndarray]) -> np.ndarray:
        """Use the plain product, and the slower careful one only if a NaN comes out."""
        with np.errstate(all="ignore"):
            result = entries(np.multiply)
            return entries(strong_zero_product) if math.isnan(result.sum()) else result
