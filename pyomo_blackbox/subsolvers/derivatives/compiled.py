"""Pyomo expressions as fast functions of an array, with exact sparse derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from pyomo_blackbox.subsolvers.derivatives.external import Invocation
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, OUTPUT, SUM, Graph, Sums, read_graph
from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS, Formula, strong_zero_product
from pyomo_blackbox.subsolvers.derivatives.sparse import Edges, Hessian, Jacobian

_TERMS_PER_STAGE = 40  # NumPy's overhead for one stage buys about this many scalar operations.
_TERMS_PER_LINE = 50  # Python's compiler recurses once for each term of a line.


class Sweep:
    """Fills in a table with a row for each node and a column for each point."""

    def __init__(self, graph: Graph) -> None:
        calls: dict[int, list[Invocation]] = {}
        for call in graph.calls:
            calls.setdefault(graph.levels[call.nodes[0]], []).append(call)
        self._steps: list[Callable[[np.ndarray], None]] = []
        for level, operator, nodes in graph.stages:
            if operator == SUM:
                sums = graph.sums(nodes)
                self._steps.append(partial(_add, sums, np.cumsum(sums.lengths) - sums.lengths))
            elif operator == OUTPUT:
                self._steps.extend(partial(_call, call) for call in calls[level])
            else:
                args = np.array([graph.args[node] for node in nodes]).T
                self._steps.append(
                    partial(_apply, OPERATORS[operator].value, np.array(nodes), args)
                )

    def __call__(self, table: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            for step in self._steps:
                step(table)


def _add(sums: Sums, starts: np.ndarray, table: np.ndarray) -> None:
    terms = table.take(sums.args, axis=0) * sums.coefficients[:, None]
    table[sums.nodes] = np.add.reduceat(terms, starts, axis=0)


def _apply(formula: Formula, nodes: np.ndarray, args: np.ndarray, table: np.ndarray) -> None:
    table[nodes] = formula(*table.take(args, axis=0))


def _call(call: Invocation, table: np.ndarray) -> None:
    for column, x in enumerate(table[list(call.args)].T):
        table[call.nodes, column] = call.values(x)


def is_narrow(graph: Graph) -> bool:
    """Whether generated Python is faster than a sweep."""
    return sum(map(len, graph.args)) <= _TERMS_PER_STAGE * len(graph.stages)


def straight_line(graph: Graph, wanted: Iterable[int]) -> Callable[[Any, list[float]], list[float]]:
    """A function of the variables and the data that returns the nodes ``wanted``.

    It raises where ``math`` does. Its source holds only node numbers, floats and operators.
    """

    def name(node: int) -> str:
        return f"({graph.constants[node]!r})" if node in graph.constants else f"v{node}"

    def names(nodes: Iterable[int]) -> str:
        return "[" + ", ".join(map(name, nodes)) + "]"

    wanted = list(wanted)
    used = set(wanted).union(*graph.args)
    lines = [f"v{node} = float(x[{i}])" for i, node in enumerate(graph.variables) if node in used]
    lines.append(f"{names(graph.data)} = data")
    calls = {call.nodes[0]: i for i, call in enumerate(graph.calls)}
    for node, (operator, args) in enumerate(zip(graph.operators, graph.args)):
        if operator == SUM:
            lines.extend(_sum_lines(name(node), map(name, args), graph.coefficients[node]))
        elif node in calls:
            outputs = graph.calls[calls[node]].nodes
            lines.append(f"{names(outputs)} = calls[{calls[node]}].values({names(args)})")
        elif operator not in (LEAF, OUTPUT):
            lines.append(f"v{node} = " + OPERATORS[operator].source.format(*map(name, args)))
    lines.append(f"return {names(wanted)}")
    namespace = {**vars(math), "calls": graph.calls}
    exec("\n ".join(["def evaluate(x, data):", *lines]), namespace)
    return namespace["evaluate"]


def _sum_lines(total: str, args: Iterable[str], coefficients: Iterable[float]) -> Iterable[str]:
    terms = [arg if c == 1 else f"{c!r} * {arg}" for c, arg in zip(coefficients, args)]
    for start in range(0, len(terms), _TERMS_PER_LINE):
        carried = [total] if start else []
        yield f"{total} = " + " + ".join(carried + terms[start : start + _TERMS_PER_LINE])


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
        self.n_evaluations = 0  # By ``at``: a measure of a solver's work that no clock affects.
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
        plan = self.jacobian_plan
        arrays = (self.at(x).jacobian, plan.columns.copy(), plan.row_starts.copy())
        return csr_matrix(arrays, shape=(len(self._roots), len(self.variables)))

    def hessian(self, x: Vector, weights: Vector) -> csr_matrix:
        """The lower triangle of the Hessian of ``weights @ values(x)``."""
        plan, size = self.hessian_plan, len(self.variables)
        entries = self.at(x).hessian(np.asarray(weights, dtype=float))
        return csr_matrix((entries, (plan.rows, plan.columns)), shape=(size, size))

    def at(self, x: Vector) -> Point:
        """The expressions at ``x``, where values and derivatives share their work."""
        x = np.asarray(x, dtype=float).reshape(len(self.variables))
        nodes = self._node_values(x)
        self.n_evaluations += 1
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
        return self._chain(lambda multiply: plan.entries(self._partials, multiply))

    def hessian(self, weights: np.ndarray) -> np.ndarray:
        plan = self._compiled.hessian_plan
        return self._chain(lambda times: plan.entries(self.nodes, self._partials, weights, times))

    def term_sizes(self, counted: np.ndarray) -> np.ndarray:
        """The scale of each expression's roundoff: ``|slope * x|`` summed over some variables."""
        plan = self._compiled.jacobian_plan
        with np.errstate(all="ignore"):
            terms = np.abs(self.jacobian * self.x[plan.columns])
        terms[~(np.isfinite(terms) & counted[plan.columns])] = 0.0
        return np.bincount(plan.rows, terms, len(self.values))

    @cached_property
    def _partials(self) -> np.ndarray:
        return self._compiled.edges.partials(self.nodes)

    @staticmethod
    def _chain(entries: Callable[[Formula], np.ndarray]) -> np.ndarray:
        """Use the plain product, and the slower careful one only if a NaN comes out."""
        with np.errstate(all="ignore"):
            result = entries(np.multiply)
            return entries(strong_zero_product) if math.isnan(result.sum()) else result
