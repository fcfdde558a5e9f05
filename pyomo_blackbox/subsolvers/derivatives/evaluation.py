"""Two ways to compute a graph's nodes: NumPy stage by stage, or generated Python."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.external import Invocation
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, OUTPUT, SUM, Graph, Sums
from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS, Formula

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
