"""Expressions as a flat list of nodes, in which every node follows its arguments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.external import Invocation

LEAF, SUM, OUTPUT = "leaf", "sum", "output"
GENERAL = 3  # The degree of whatever is not a polynomial of degree two or less.


@dataclass
class Sums:
    """Weighted sums laid end to end: that of ``nodes[i]`` has ``lengths[i]`` terms."""

    nodes: np.ndarray
    lengths: np.ndarray
    args: np.ndarray
    coefficients: np.ndarray


class Graph:
    """Nodes are numbers that index these lists. Equal operations share one node.

    A node's degree is in the variables, so data has degree zero. Its level is its height
    above the leaves, so the nodes of one level can be computed together.
    """

    def __init__(self) -> None:
        self.operators: list[str] = []
        self.args: list[tuple[int, ...]] = []
        self.degrees: list[int] = []
        self.levels: list[int] = []
        self.coefficients: dict[int, tuple[float, ...]] = {}
        self.constants: dict[int, float] = {}
        self.data: dict[int, Any] = {}
        self.variables: dict[int, Any] = {}
        self.calls: list[Invocation] = []
        self.roots: list[int] = []
        self._shared: dict[Any, int] = {}

    def __len__(self) -> int:
        return len(self.operators)

    def variable(self, var: Any) -> int:
        node = self._append(LEAF, (), 1)
        self.variables[node] = var
        return node

    def datum(self, component: Any) -> int:
        node = self._append(LEAF, (), 0)
        self.data[node] = component
        return node

    def constant(self, number: float) -> int:
        node = self._shared.get(number)
        if node is None:
            node = self._shared[number] = self._append(LEAF, (), 0)
            self.constants[node] = float(number)
        return node

    def sum(self, args: tuple[int, ...], coefficients: tuple[float, ...]) -> int:
        if not args:
            return self.constant(0.0)
        node = self._shared.setdefault((args, coefficients), len(self.operators))
        if node == len(self.operators):
            self._append(SUM, args, max(map(self.degrees.__getitem__, args)))
            self.coefficients[node] = coefficients
        return node

    def apply(self, operator: str, *args: int) -> int:
        node = self._shared.setdefault((operator, args), len(self.operators))
        if node == len(self.operators):
            self._append(operator, args, self._degree(operator, args))
        return node

    def output(self, call: Invocation, k: int) -> int:
        node = self._shared.setdefault((call, k), len(self.operators))
        if node == len(self.operators):
            if not call.nodes:
                self.calls.append(call)
            call.outputs.append(k)
            call.nodes.append(node)
            self._append(OUTPUT, call.args, self._degree(OUTPUT, call.args))
        return node

    def depends_on(self, marked: np.ndarray) -> list[bool]:
        """For each node, whether it depends on a variable that is marked."""
        depends = [False] * len(self)
        for node, is_marked in zip(self.variables, marked.tolist()):
            depends[node] = is_marked
        for node, args in enumerate(self.args):
            depends[node] = depends[node] or any(map(depends.__getitem__, args))
        return depends

    def sums(self, nodes: list[int]) -> Sums:
        args = [self.args[node] for node in nodes]
        coefficients = chain.from_iterable(map(self.coefficients.__getitem__, nodes))
        return Sums(
            np.array(nodes, dtype=np.intp),
            np.fromiter(map(len, args), np.intp),
            np.fromiter(chain.from_iterable(args), np.intp),
            np.fromiter(coefficients, float),
        )

    @cached_property
    def stages(self) -> list[tuple[int, str, list[int]]]:
        """The inner nodes of the finished graph by level and operator, lowest first."""
        stages: dict[tuple[int, str], list[int]] = {}
        for node, key in enumerate(zip(self.levels, self.operators)):
            if key[0]:
                stages.setdefault(key, []).append(node)
        return [(*key, stages[key]) for key in sorted(stages)]

    def _append(self, operator: str, args: tuple[int, ...], degree: int) -> int:
        below = max(map(self.levels.__getitem__, args)) if args else 0
        self.levels.append(0 if operator == LEAF else below + 1)
        self.operators.append(operator)
        self.args.append(args)
        self.degrees.append(degree)
        return len(self.operators) - 1

    def _degree(self, operator: str, args: tuple[int, ...]) -> int:
        degrees = [self.degrees[arg] for arg in args]
        if operator == "product":
            return min(sum(degrees), GENERAL)
        if operator == "square":
            return min(2 * degrees[0], GENERAL)
        if (operator == "quotient" and not degrees[1]) or (operator == "if" and not degrees[0]):
            return max(degrees)
        return GENERAL if any(degrees) else 0
