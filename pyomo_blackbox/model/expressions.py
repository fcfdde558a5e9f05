"""Copying Pyomo expressions onto other variables, without recursion."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import Block
from pyomo.core.base.external import _PythonCallbackFunctionID
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    ExternalFunctionExpression,
    ProductExpression,
)
from pyomo.core.expr.numvalue import NonNumericValue
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.errors import ModelError

BLOCKS = (Block, Disjunct)  # What a walk over a whole model descends into.


class Rewriter:
    """Replaces the leaves of expressions, drops names and folds constants.

    A subtree that several expressions share is rewritten once and stays shared.
    """

    def __init__(self, replace: Callable[[Any], Any]) -> None:
        self._replace = replace
        # The original is kept beside its copy so that its id cannot be reused.
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, root: Any) -> Any:
        done, stack = self._done, [root]
        while stack:
            node = stack[-1]
            if type(node) in native_types or id(node) in done:
                stack.pop()
            elif not node.is_expression_type():
                done[id(node)] = (node, self._replace(node))
            else:
                args = node.args
                waiting = [a for a in args if type(a) not in native_types and id(a) not in done]
                if waiting:
                    stack += reversed(waiting)
                else:
                    done[id(node)] = (node, self._rebuild(node, [self._copy(a) for a in args]))
        return self._copy(root)

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        return _rebuild(node, args)

    def _copy(self, node: Any) -> Any:
        return node if type(node) in native_types else self._done[id(node)][1]


class ZeroFolder(Rewriter):
    """Also drops what is multiplied by zero, as the terms of a disjunct that is not chosen are."""

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        return 0.0 if is_times_zero(node, args) else super()._rebuild(node, args)


def is_times_zero(node: Any, args: list[Any]) -> bool:
    """Whether, with these arguments, it is a product with zero or a quotient of zero."""
    is_quotient = isinstance(node, DivisionExpression)
    factors = args[:1] if is_quotient else args if isinstance(node, ProductExpression) else ()
    return any(type(factor) in native_types and factor == 0 for factor in factors)


def substitution(pairs: Iterable[tuple[Any, Any]]) -> Rewriter:
    """A rewriter that exchanges these variables for expressions and keeps every other leaf."""
    replacements = {id(var): expression for var, expression in pairs}
    return Rewriter(lambda leaf: replacements.get(id(leaf), leaf))


def given_value(leaf: Any) -> Any:
    """The value of a Param or a fixed variable."""
    value = pyo.value(leaf, exception=False)
    if value is None:
        raise ModelError(f"'{leaf.name}' is fixed or a Param, but has no value.")
    return value.item() if isinstance(value, np.generic) else value


def is_constant(arg: Any) -> bool:
    """A number or a text, or the tag by which Pyomo finds a Python ExternalFunction."""
    return type(arg) in native_types or isinstance(arg, _PythonCallbackFunctionID | NonNumericValue)


def _rebuild(node: Any, args: list[Any]) -> Any:
    if node.is_named_expression_type():
        return args[0]
    if isinstance(node, Expr_ifExpression) and type(args[0]) in native_types:
        return args[1] if args[0] else args[2]
    if all(map(is_constant, args)):
        try:
            value = node._apply_operation([pyo.value(arg) for arg in args])
        except (ArithmeticError, ValueError):
            return math.nan  # Harmless in a branch that is not taken.
        return math.nan if isinstance(value, complex) else value
    if all(new is old for new, old in zip(args, node.args)):
        return node
    if not node.is_potentially_variable() and isinstance(node, ExternalFunctionExpression):
        return node.create_node_with_local_data(tuple(args), node.__class__)
    return node.create_node_with_local_data(tuple(args))


def variables_in(root: Any) -> list[Any]:
    """The variables of an expression, each once, in the order they are met."""
    found, seen, stack = [], set(), [root]
    while stack:
        node = stack.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        if node.is_expression_type():
            stack += reversed(node.args)
        elif node.is_variable_type():
            found.append(node)
    return found


def linear_terms(expression: Any) -> tuple[float, dict[int, float]] | None:
    """The constant and the coefficients by variable index, or None if it is not linear."""
    try:
        repn = generate_standard_repn(expression, quadratic=False)
    except (RecursionError, ValueError, ArithmeticError):  # Too deep, or an operator such as min.
        return None
    if not repn.is_linear():
        return None
    return repn.constant, {v.index(): c for v, c in zip(repn.linear_vars, repn.linear_coefs)}
