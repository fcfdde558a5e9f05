"""Finding the constants that leave a model undefined whatever its black boxes return."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    ExternalFunctionExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.expressions import BLOCKS, Rewriter

_LOGGER = logging.getLogger("pyomo_blackbox")
_UNNAMED = "a constant"


class _Value(NamedTuple):
    """What is known of an expression: ``number`` is its value at every point, or else None.

    ``cause`` names the constant that makes it NaN or infinite, or that makes it NaN at some points.
    """

    number: Any = None
    cause: str = ""

    @property
    def is_nan(self) -> bool:
        return self.number != self.number

    @property
    def is_infinite(self) -> bool:
        return self.number in (math.inf, -math.inf)


_VARYING = _Value()


def check_constants(model: Any, objectives: Sequence[Any]) -> None:
    """Raise on a NaN, or a harmful infinity, in any part of the model that a solve may use."""
    check = _Check(model)
    for objective in objectives:
        check.require(f"The objective '{objective.name}'", objective.expr)
    for block in _blocks_in_use(model, _ruled_out(model)):
        links = set()
        if isinstance(block, ExternalBlackBoxData):
            links = set(map(id, block.link.values()))
            check.black_box(block)
        kinds = pyo.Constraint, pyo.LogicalConstraint
        for constraint in block.component_data_objects(kinds, active=True, descend_into=False):
            if id(constraint) not in links:
                check.constraint(constraint)
    for var in check.variables:
        for side, bound, harmless in (("lower", var._lb, -math.inf), ("upper", var._ub, math.inf)):
            if check.is_suspect(bound, [harmless]):
                check.require(f"The {side} bound of '{var.name}'", bound, [harmless])


def always_holds(constraint: Any) -> bool:
    """Whether an infinite constant takes an inequality's body to its open side: "no limit"."""
    if constraint.lb is not None and constraint.ub is not None:
        return False
    open_side = -math.inf if constraint.lb is None else math.inf
    return _as_value(_Check(None)(constraint.body)).number == open_side


def _ruled_out(model: Any) -> set[int]:
    """The ids of the disjuncts that are fixed not to be chosen, or whose rival is fixed to be."""
    disjuncts = model.component_data_objects(Disjunct, descend_into=BLOCKS)
    fixed = {id(d): d.indicator_var.value for d in disjuncts if d.indicator_var.fixed}
    ruled_out = {key for key, is_chosen in fixed.items() if not is_chosen}
    for disjunction in model.component_data_objects(Disjunction, active=True, descend_into=BLOCKS):
        members = set(map(id, disjunction.disjuncts))
        if disjunction.xor and any(map(fixed.get, members)):
            ruled_out |= members - fixed.keys()
    return ruled_out


def _blocks_in_use(root: Any, ruled_out: set[int]) -> Iterator[Any]:
    for block in root.block_data_objects(active=True):
        yield block
        for disjunct in block.component_data_objects(Disjunct, active=True, descend_into=False):
            if id(disjunct) not in ruled_out:
                yield from _blocks_in_use(disjunct, ruled_out)


class _Check(Rewriter):
    """Folds expressions to a ``_Value`` each. ``variables`` are the free Vars that it has met."""

    def __init__(self, model: Any) -> None:
        super().__init__(self._leaf)
        self._model, self._warned = model, set[str]()
        self.variables: list[Any] = []

    def black_box(self, box: Any) -> None:
        for position, expression in box.inputs.items():
            if self.is_suspect(expression.expr):
                self.require(f"Input {position + 1} of '{box.name}'", expression.expr)
        for output in box._outputs.values():
            if self.is_suspect(output):
                self.require(f"An output of '{box.name}'", output)

    def constraint(self, constraint: Any) -> None:
        parts: list[tuple[Any, list[float]]] = [(constraint.expr, [])]
        if constraint.ctype is pyo.Constraint:
            lower, body, upper = constraint.to_bounded_expression()
            open_sides = [
                end
                for bound, end in ((lower, -math.inf), (upper, math.inf))
                if bound is None or _as_value(self(bound)).number == end
            ]
            parts = [(lower, [-math.inf]), (upper, [math.inf]), (body, open_sides)]
        for expression, allowed in parts:
            if self.is_suspect(expression, allowed):
                self.require(f"The constraint '{constraint.name}'", expression, allowed)

    def is_suspect(self, expression: Any, allowed: Sequence[float] = ()) -> bool:
        value = _as_value(self(expression))
        return bool(value.cause) and value.number not in allowed

    def require(self, subject: str, expression: Any, allowed: Sequence[float] = ()) -> None:
        """Raise unless the expression is finite or ``allowed``. Warn if it is NaN in places."""
        if not self.is_suspect(expression, allowed):
            return
        value = _as_value(self(expression))
        if value.number is not None:
            state = "undefined" if value.is_nan else "infinite"
            raise ModelError(
                f"{subject} is {state} whatever the black boxes return, since {value.cause}."
                f"{self._candidates(value.cause)} Correct that value, or leave its term out."
            )
        if value.cause not in self._warned:
            self._warned.add(value.cause)
            _LOGGER.warning("%s may be undefined at some points, since %s.", subject, value.cause)

    def _candidates(self, cause: str) -> str:
        """A Param that is not mutable leaves only its number in an expression."""
        params = self._model.component_objects(pyo.Param, descend_into=BLOCKS)
        names = [
            param.name if index is None else f"{param.name}[{index}]"
            for param in params
            if not param.mutable and cause.startswith(_UNNAMED)
            for index, number in param.sparse_items()
            if cause.startswith(_constant(pyo.value(number, exception=False)).cause or "?")
        ]
        return f" It may be the Param {' or '.join(map(repr, names[:3]))}." if names else ""

    def _leaf(self, leaf: Any) -> _Value:
        if leaf.is_variable_type() and not leaf.fixed:
            self.variables += [leaf] if leaf.is_numeric_type() else []
            return _VARYING
        if not (leaf.is_numeric_type() or leaf.is_logical_type()):
            return _VARYING
        value = _constant(pyo.value(leaf, exception=False))
        if not value.cause or not leaf.is_component_type():
            return value
        kind = "the fixed Var" if leaf.is_variable_type() else "the Param"
        return value._replace(cause=value.cause.replace(_UNNAMED, f"{kind} '{leaf.name}'"))

    def _rebuild(self, node: Any, args: list[Any]) -> _Value:
        values = list(map(_as_value, args))
        if node.is_named_expression_type():
            [value] = values
            is_placed = not value.cause.startswith(_UNNAMED) or "'" in value.cause
            return value if is_placed else value._replace(cause=f"{value.cause} in '{node.name}'")
        if isinstance(node, Expr_ifExpression):
            return _branch(*values)
        causes = sorted((v for v in values if v.cause), key=lambda v: not v.is_nan)
        if not causes and _VARYING in values:
            return _VARYING
        number, cause = _number(node, values), causes[0].cause if causes else ""
        if number is None or not _constant(number).cause:
            is_doubtful = (v.cause for v in causes if not v.is_infinite)
            return _Value(number, next(is_doubtful, "") if number is None else "")
        return _Value(number, cause or f"{node!s:.80} has no finite value")


def _constant(number: Any) -> _Value:
    if type(number) not in native_numeric_types or -math.inf < number < math.inf:
        return _Value(number)
    return _Value(number, f"{_UNNAMED} is {'NaN' if math.isnan(number) else float(number)}")


def _as_value(folded: Any) -> _Value:
    return _constant(folded) if type(folded) in native_types else folded


def _branch(condition: _Value, then: _Value, otherwise: _Value) -> _Value:
    """An ``Expr_if``. A branch that is never taken does no harm."""
    if condition.is_nan:
        return condition
    if condition.number is not None:
        return then if condition.number else otherwise
    if then.is_nan and otherwise.is_nan:
        return then
    causes = (value.cause for value in (condition, then, otherwise) if not value.is_infinite)
    return _Value(None, next(filter(None, causes), ""))


def _number(node: Any, values: list[_Value]) -> Any:
    """The value that an operation has at every point, if there is one."""
    numbers = [value.number for value in values]
    if isinstance(node, ExternalFunctionExpression):
        return None
    if any(value.is_nan for value in values):
        return math.nan
    if None not in numbers:
        try:
            number = node._apply_operation(numbers)
        except (ArithmeticError, ValueError):
            return math.nan
        return math.nan if isinstance(number, complex) else number
    infinite = [value.number for value in values if value.is_infinite]
    if infinite and isinstance(node, SumExpression):
        return sum(infinite)
    is_quotient = isinstance(node, DivisionExpression) and values[0].is_infinite
    if infinite and (is_quotient or isinstance(node, ProductExpression)):
        return infinite[0] * _sign(node.args[numbers.index(None)])
    return None


def _sign(factor: Any) -> float:
    """NaN unless the bounds keep a factor of infinity away from zero."""
    try:
        lower, upper = compute_bounds_on_expr(factor)
    except Exception:  # Pyomo's intervals refuse some operators and bounds, with assorted errors.
        return math.nan
    return 1 if (lower or 0) > 0 else -1 if (upper or 0) < 0 else math.nan
