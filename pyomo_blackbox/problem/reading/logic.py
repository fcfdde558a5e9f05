"""Logical constraints as linear rows over binaries.

Pyomo's own transformations do the same by rewriting the model, which must stay as it is.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as kinds

from pyomo_blackbox.errors import ModelError


class Relation(NamedTuple):
    """A row that the model implies but does not hold as a Constraint."""

    name: str
    body: Any
    lb: float | None
    ub: float | None


class Logic:
    """Collects ``relations``. ``binaries`` has the binary that stands for each BooleanVar met.

    That is its associated binary if it has one, and else a variable of our own. ``stands_for``
    has the BooleanVar, or a description, for each variable of our own.
    """

    def __init__(self) -> None:
        self.relations: list[Relation] = []
        self.binaries = ComponentMap()
        self.stands_for = ComponentMap()
        self._own = pyo.ConcreteModel("logic")
        self._own.truth = pyo.VarList(domain=pyo.Binary)
        self._name = ""

    def binary(self, boolean: Any) -> Any:
        if boolean not in self.binaries:
            binary = boolean.get_associated_binary()
            binary = self.binaries[boolean] = self._new(boolean) if binary is None else binary
            if boolean.fixed:
                if boolean.value is None:
                    raise ModelError(f"'{boolean.name}' is fixed, but has no value.")
                value = int(boolean.value)
                name = f"the fixed value of {boolean.name}"
                self.relations.append(Relation(name, binary, value, value))
        return self.binaries[boolean]

    def require(self, constraint: Any, condition: Any = 1) -> None:
        """Make a LogicalConstraint hold wherever the binary ``condition`` is one."""
        self._name = constraint.name
        self._add(self._truth(constraint.expr) - condition)

    def _new(self, meaning: Any) -> Any:
        binary = self._own.truth.add()
        self.stands_for[binary] = meaning
        return binary

    def _add(self, nonnegative: Any) -> None:
        self.relations.append(Relation(self._name, nonnegative, 0, None))

    def _truth(self, node: Any) -> Any:
        """A linear expression that is one where ``node`` is true, and zero elsewhere."""
        if type(node) in native_types:
            return int(node)
        if node.is_named_expression_type():
            return self._truth(node.expr)
        if node.is_numeric_type():
            return node  # The count in atleast, atmost or exactly.
        if not node.is_expression_type():
            return self.binary(node) if node.is_variable_type() else int(node.value)
        if isinstance(node, kinds.RelationalExpression):
            raise self._refusal(node)
        return self._combine(node, [self._truth(argument) for argument in node.args])

    def _combine(self, node: Any, terms: list[Any]) -> Any:
        first, others = sum(terms[:1]), sum(terms[1:])
        match node:
            case kinds.NotExpression():
                return 1 - first
            case kinds.AndExpression():
                return self._is_nonnegative(first + others - len(terms))
            case kinds.OrExpression():
                return self._is_nonnegative(first + others - 1)
            case kinds.ImplicationExpression() | kinds.AtLeastExpression():
                return self._is_nonnegative(others - first)
            case kinds.AtMostExpression():
                return self._is_nonnegative(first - others)
            case kinds.EquivalenceExpression() | kinds.ExactlyExpression():
                return self._is_zero(first - others)
            case kinds.XorExpression():
                return 1 - self._is_zero(first - others)
        raise self._refusal(node)

    def _is_zero(self, whole: Any) -> Any:
        return self._is_nonnegative(whole) + self._is_nonnegative(-whole) - 1

    def _is_nonnegative(self, whole: Any) -> Any:
        """A new binary that is one exactly where a whole-numbered expression is at least zero."""
        if type(whole) in native_types:
            return int(whole >= 0)
        least, most = compute_bounds_on_expr(whole)
        if least is None or most is None:
            raise ModelError(f"The count in the LogicalConstraint '{self._name}' needs bounds.")
        truth = self._new(f"a part of {self._name}")
        self._add(whole - least * (1 - truth))
        self._add((most + 1) * truth - 1 - whole)
        return truth

    def _refusal(self, node: Any) -> ModelError:
        return ModelError(
            f"The LogicalConstraint '{self._name}' holds '{node!s:.80}', which is not a "
            "proposition about BooleanVars. Put it in a Disjunct, and use that one's indicator_var."
        )
