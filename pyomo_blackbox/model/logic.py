"""Logical constraints as rows over binaries.

Pyomo's own transformations do the same by rewriting the model, which must stay as it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as kinds
from pyomo.core.expr.logical_expr import AllDifferentExpression, CountIfExpression
from pyomo.core.expr.relational_expr import NotEqualExpression
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.expressions import Rewriter, given_value

# Which way an expression for a proposition's truth may err. One side of a big-M is then enough,
# and so is one bound of a count. A proposition that is _REQUIRED needs none.
_TOO_HIGH, _EXACT, _TOO_LOW, _REQUIRED = -1, 0, 1, 2
_STRICTLY = 1e-4  # The least difference between a count that is not whole and a number above it.


class Relation(NamedTuple):
    """A row that the model implies but does not hold as a Constraint."""

    name: str
    body: Any
    lb: float | None
    ub: float | None


class Logic:
    """Turns logical constraints into ``relations``, which are rows over binaries.

    ``binaries`` has the binary that stands for each BooleanVar met. That is its associated binary
    if it has one, and else a variable of our own. ``stands_for`` has the BooleanVar, or a
    description, for each variable of our own. ``settled`` has the value of each free BooleanVar
    whose binary is fixed.
    """

    def __init__(self) -> None:
        self.relations: list[Relation] = []
        self.binaries = ComponentMap()
        self.stands_for = ComponentMap()
        self.settled = ComponentMap()
        self._own = pyo.ConcreteModel("logic")
        self._own.truth = pyo.VarList(domain=pyo.Binary)
        self._name = ""

    def binary(self, boolean: Any) -> Any:
        if boolean not in self.binaries:
            binary = boolean.get_associated_binary()
            binary = self.binaries[boolean] = self._new(boolean) if binary is None else binary
            self.tie(boolean, binary)
        return self.binaries[boolean]

    def tie(self, boolean: Any, binary: Any) -> None:
        """Make either of the two follow the other, if that is fixed."""
        if boolean.fixed:
            value = int(given_value(boolean))
            name = f"the fixed value of {boolean.name}"
            self.relations.append(Relation(name, binary, value, value))
        elif binary.fixed:
            self.settled[boolean] = round(given_value(binary))

    def require(self, constraint: Any, condition: Any = 1) -> None:
        """Make a LogicalConstraint hold wherever the binary ``condition`` is one."""
        self._name = constraint.name
        error = _REQUIRED if type(condition) in native_types else _TOO_LOW
        self._add(self._truth(constraint.expr, error) - condition)

    def _new(self, meaning: Any) -> Any:
        binary = self._own.truth.add()
        self.stands_for[binary] = meaning
        return binary

    def _add(self, nonnegative: Any) -> None:
        self.relations.append(Relation(self._name, nonnegative, 0, None))

    def _truth(self, node: Any, error: int) -> Any:
        """A linear expression that can be one where ``node`` is true, and zero elsewhere."""
        if type(node) in native_types:
            return int(bool(node))
        if node.is_named_expression_type():
            return self._truth(node.expr, error)
        if not node.is_expression_type():
            return self.binary(node) if node.is_variable_type() else int(bool(given_value(node)))
        if isinstance(node, kinds.NotExpression):
            return 1 - self._truth(node.args[0], -min(error, _TOO_LOW))
        if isinstance(node, kinds.XorExpression):
            return 1 - self._all_nonnegative(self._margins(node, _EXACT), -min(error, _TOO_LOW))
        if isinstance(node, AllDifferentExpression | NotEqualExpression):
            pairs = combinations([self._whole(argument, node) for argument in node.args], 2)
            ties = [self._all_nonnegative([a - b, b - a], _EXACT) for a, b in pairs]
            return self._is_nonnegative(-sum(ties), error)
        return self._all_nonnegative(self._margins(node, min(error, _TOO_LOW)), error)

    def _margins(self, node: Any, error: int) -> list[Any]:
        """Expressions that are all at least zero where ``node`` is true (or false, for a xor)."""

        def total(arguments: Any, error: int) -> Any:
            return sum(self._truth(argument, error) for argument in arguments)

        first, others = node.args[:1], node.args[1:]
        match node:
            case kinds.AndExpression():
                return [total(node.args, error) - len(node.args)]
            case kinds.OrExpression():
                return [total(node.args, error) - 1]
            case kinds.ImplicationExpression():
                return [-total(first, -error) + total(others, error)]
            case kinds.EquivalenceExpression() | kinds.XorExpression():
                difference = total(first, _EXACT) - total(others, _EXACT)
                return [difference, -difference]
            case kinds.AtLeastExpression():
                return [total(others, error) - self._count(node, math.ceil)]
            case kinds.AtMostExpression():
                return [self._count(node, math.floor) - total(others, -error)]
            case kinds.ExactlyExpression():
                true = total(others, _EXACT)
                return [true - self._count(node, math.ceil), self._count(node, math.floor) - true]
            case kinds.EqualityExpression():
                left, right = (self._whole(argument, node) for argument in node.args)
                return [left - right, right - left]
            case kinds.InequalityExpression() | kinds.RangedExpression():
                sides = [self._whole(argument, node) for argument in node.args]
                strict = node.strict if len(sides) > 2 else [node.strict]
                rooms = [self._room(*step) for step in zip(sides, sides[1:], strict)]
                if len(rooms) > 1:
                    return [sum(self._is_nonnegative(room, error) for room in rooms) - 2]
                return rooms
        raise self._refusal(node)

    def _room(self, low: Any, high: Any, is_strict: bool) -> Any:
        return -self._is_nonnegative(low - high, _EXACT) if is_strict else high - low

    def _number(self, node: Any) -> Any:
        """A numeric argument, with today's values for its Params and fixed Vars."""
        number = _Counter(lambda boolean: self._truth(boolean, _EXACT))(node)
        if type(number) in native_types and math.isnan(number):
            raise ModelError(f"'{node}' in the LogicalConstraint '{self._name}' is not a number.")
        return number

    def _count(self, node: Any, to_whole: Callable[[float], int]) -> Any:
        """The first argument of atleast, atmost or exactly."""
        count = self._number(node.args[0])
        if type(count) in native_types:
            return to_whole(min(max(count, -1), len(node.args)))
        return count

    def _whole(self, argument: Any, node: Any) -> Any:
        """A side of a comparison. No tolerance could decide one of continuous variables."""
        number = self._number(argument)
        if _fractional_part(number) is None:
            raise self._refusal(node)
        return number

    def _all_nonnegative(self, margins: list[Any], error: int) -> Any:
        """There are at most two, and never both negative."""
        truths = [self._is_nonnegative(margin, error) for margin in margins]
        return sum(truths) - (len(truths) - 1)

    def _is_nonnegative(self, margin: Any, error: int) -> Any:
        """A new binary for whether an expression is at least zero."""
        if type(margin) in native_types:
            return int(margin >= 0)
        fraction = _fractional_part(margin)
        margin, gap = (margin, _STRICTLY) if fraction is None else (margin - fraction, 1)
        if error == _REQUIRED:
            self._add(margin)
            return 1
        least, most = compute_bounds_on_expr(margin)
        if (least is None and error != _TOO_HIGH) or (most is None and error != _TOO_LOW):
            raise ModelError(f"The count in the LogicalConstraint '{self._name}' needs bounds.")
        truth = self._new(f"a part of {self._name}")
        if error != _TOO_HIGH:
            self._add(margin - least * (1 - truth))
        if error != _TOO_LOW:
            self._add((most + gap) * truth - gap - margin)
        return truth

    def _refusal(self, node: Any) -> ModelError:
        return ModelError(
            f"The LogicalConstraint '{self._name}' holds '{node!s:.80}', which is not a "
            "proposition about BooleanVars, or about sums of integers. Put it in a Disjunct, and "
            "use that one's indicator_var."
        )


class _Counter(Rewriter):
    """Copies a numeric expression, with ``truth`` of each proposition that it counts."""

    def __init__(self, truth: Callable[[Any], Any]) -> None:
        super().__init__(self._leaf)
        self._truth = truth

    def __call__(self, root: Any) -> Any:
        is_number = type(root) in native_types or root.is_numeric_type()
        return super().__call__(root) if is_number else self._truth(root)

    @staticmethod
    def _leaf(leaf: Any) -> Any:
        return leaf if leaf.is_variable_type() and not leaf.fixed else given_value(leaf)

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, CountIfExpression):
            return sum(map(self._truth, node.args))
        return super()._rebuild(node, args)


def _fractional_part(expression: Any) -> float | None:
    """That of the constant, if the rest is a sum of integer Vars with whole coefficients."""
    try:
        repn = generate_standard_repn(expression, quadratic=False)
    except ValueError:  # An operator such as min.
        return None
    terms = zip(repn.linear_vars, repn.linear_coefs)
    is_whole = repn.is_linear() and all(var.is_integer() and c % 1 == 0 for var, c in terms)
    return repn.constant % 1 if is_whole else None
