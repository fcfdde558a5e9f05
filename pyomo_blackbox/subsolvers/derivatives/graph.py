"""Pyomo expressions as a flat list of nodes, in which every node follows its arguments."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base.external import _PythonCallbackFunctionID
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NonNumericValue

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.subsolvers.derivatives.external import (
    ExternalInvocation,
    Invocation,
    VectorInvocation,
    VectorNode,
)
from pyomo_blackbox.subsolvers.derivatives.operators import FUNCTIONS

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


_KINDS = {
    expr.SumExpression: "sum",
    expr.NegationExpression: "negation",
    expr.ProductExpression: "product",
    expr.DivisionExpression: "quotient",
    expr.PowExpression: "power",
    expr.UnaryFunctionExpression: "function",
    expr.ExternalFunctionExpression: "external",
    expr.Expr_ifExpression: "if",
    expr.InequalityExpression: "inequality",
    expr.RangedExpression: "range",
    expr.EqualityExpression: "==",
    expr.relational_expr.NotEqualExpression: "!=",
    expr.NotExpression: "not",
    expr.AndExpression: "min",
    expr.OrExpression: "max",
    MinExpression: "min",
    MaxExpression: "max",
}
_PRODUCTS = frozenset({expr.MonomialTermExpression, expr.ProductExpression})
_LITERALS = frozenset({float, int, np.float64, np.int64})
_NOT_NUMBERS = (str, bytes, NonNumericValue, _PythonCallbackFunctionID)

# An expression being read: itself, its kind, its unread arguments, the nodes of the others,
# and the coefficients of a sum.
_Frame = tuple[Any, str, Iterator[Any], list[int], list[float]]


def read_graph(expressions: Iterable[Any], variables: Iterable[Any] | None) -> Graph:
    """Return the graph of Pyomo expressions, read without recursion.

    With ``variables=None``, every Var that is not fixed is a variable, in order of use.
    """
    reader = _GraphReader(variables)
    alive = list(expressions)  # The reader knows expressions by id().
    reader.graph.roots = [reader.read(expression) for expression in alive]
    return reader.graph


@cache
def _kind(cls: type) -> str | None:
    return next((_KINDS[base] for base in cls.__mro__ if base in _KINDS), None)


def _unsupported(item: Any) -> ModelError:
    name = item.getname() if hasattr(item, "getname") else repr(item)
    return ModelError(f"Cannot evaluate {name} ({type(item).__name__}) in a numeric expression.")


def _split_terms(terms: Iterable[Any]) -> tuple[list[Any], list[float]]:
    """Take literal factors out of the terms, so that a linear row is one node."""
    factors, coefficients = [], []
    for term in terms:
        coefficient = 1.0
        if term.__class__ in _PRODUCTS:
            left, right = term.args
            if left.__class__ in _LITERALS:
                coefficient, term = float(term.args[0]), right
        elif term.__class__ is expr.NegationExpression:
            coefficient, term = -1.0, term.args[0]
        factors.append(term)
        coefficients.append(coefficient)
    return factors, coefficients


class _GraphReader:
    """Adds Pyomo expressions to a graph, and each shared subexpression once."""

    def __init__(self, variables: Iterable[Any] | None) -> None:
        self.graph = Graph()
        self._discover = variables is None
        listed = () if variables is None else variables
        self._nodes = {id(var): self.graph.variable(var) for var in listed}
        self._calls: dict[Any, Invocation] = {}

    def read(self, root: Any) -> int:
        found: list[int] = []
        stack: list[_Frame] = [(None, "", iter((root,)), found, [])]
        known = self._nodes.get
        while not found:
            item, kind, unread, args, coefficients = stack[-1]
            for arg in unread:
                node = known(id(arg))
                if node is None and (node := self._leaf(arg)) is None:
                    stack.append(self._open(arg))
                    break
                args.append(node)
            else:
                stack.pop()
                if stack:
                    node = self._nodes[id(item)] = self._close(item, kind, args, coefficients)
                    stack[-1][3].append(node)
        return found[0]

    def _leaf(self, item: Any) -> int | None:
        """The node of a number, Var, Param or unit; None for an operation."""
        cls = item.__class__
        if cls in _LITERALS:
            return self.graph.constant(float(item))
        if _kind(cls):
            return None
        if isinstance(item, (Real, np.bool_)):
            return self.graph.constant(float(item))
        if not hasattr(item, "is_expression_type") or item.is_indexed():
            raise _unsupported(item)
        if item.is_expression_type():
            return None
        if not (item.is_numeric_type() or item.is_logical_type()):
            raise _unsupported(item)
        free = item.is_variable_type() and item.is_numeric_type() and not item.fixed
        node = self.graph.variable(item) if free and self._discover else self.graph.datum(item)
        self._nodes[id(item)] = node
        return node

    def _open(self, item: Any) -> _Frame:
        kind = _kind(item.__class__)
        coefficients: list[float] = []
        if kind is None:
            if not item.is_named_expression_type():
                raise _unsupported(item)
            if item.expr is None:
                raise ModelError(f"The Expression {item.name} is used but has no expression.")
            kind, args = "named", [item.expr]
        elif kind == "sum":
            args, coefficients = _split_terms(item.args)
        elif kind == "external" and isinstance(item._fcn, VectorNode):
            kind, args = "vector", item.args[1:]
        elif kind == "external":
            args = [arg for arg in item.args if not isinstance(arg, _NOT_NUMBERS)]
        else:
            args = item.args
        return item, kind, iter(args), [], coefficients

    def _close(self, item: Any, kind: str, args: list[int], coefficients: list[float]) -> int:
        graph = self.graph
        if kind == "sum":
            return graph.sum(tuple(args), tuple(coefficients))
        if kind == "named":
            return args[0]
        if kind == "negation":
            return graph.sum((args[0],), (-1.0,))
        if kind == "product" and args[0] in graph.constants:
            return graph.sum((args[1],), (graph.constants[args[0]],))
        if kind == "power" and graph.constants.get(args[1]) == 2:
            return graph.apply("square", args[0])
        if kind == "function":
            if item.getname() not in FUNCTIONS:
                raise _unsupported(item)
            return graph.apply(item.getname(), args[0])
        if kind in ("min", "max"):
            return self._pairwise(kind, args)
        if kind in ("inequality", "range"):
            strict = item.strict if kind == "range" else [item.strict]
            tests = [
                graph.apply("<" if s else "<=", *args[i : i + 2]) for i, s in enumerate(strict)
            ]
            return self._pairwise("min", tests)
        if kind == "not":
            return graph.apply("==", args[0], graph.constant(0.0))
        if kind == "vector":
            return self._vector_output(item, tuple(args))
        if kind == "external":
            return self._external_output(item, tuple(args))
        return graph.apply(kind, *args)

    def _pairwise(self, operator: str, args: list[int]) -> int:
        """A balanced tree, which has few levels."""
        while len(args) > 1:
            pairs = [self.graph.apply(operator, *pair) for pair in zip(args[::2], args[1::2])]
            args = pairs + args[2 * len(pairs) :]
        return args[0]

    def _vector_output(self, item: Any, args: tuple[int, ...]) -> int:
        call = self._calls.setdefault((id(item._fcn), args), VectorInvocation(item._fcn, args))
        return self.graph.output(call, int(expr.value(item.args[0])))

    def _external_output(self, item: Any, args: tuple[int, ...]) -> int:
        template = tuple(
            getattr(arg, "value", arg) if isinstance(arg, _NOT_NUMBERS) else None
            for arg in item.args
        )
        key = (id(item._fcn), args, tuple(map(id, template)))
        if key not in self._calls:
            fixed = [not self.graph.degrees[arg] for arg in args]
            self._calls[key] = ExternalInvocation(item._fcn, args, template, fixed)
        return self.graph.output(self._calls[key], 0)
