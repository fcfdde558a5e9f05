"""The user's own constraints and logic, evaluated by Pyomo: the last check of an answer.

It shares neither the rows for logic, the tables of choices nor the compiled expressions with the
search, so a fault in one of those cannot make a point feasible.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_blackbox.problem.reading.expressions import Rewriter, is_constant, is_times_zero

_ROUNDOFF = 1e-13  # Of the largest number met in evaluating a constraint.


class Requirement(NamedTuple):
    """``lower <= body <= upper``, where a true proposition is one. ``source`` has the name."""

    source: Any
    lower: Any
    body: Any
    upper: Any


class Recorder(Rewriter):
    """Makes requirements with today's Params and fixed values, which later changes leave alone."""

    def __init__(self) -> None:
        super().__init__(self._leaf)

    def record(self, source: Any, *parts: Any) -> Requirement:
        return Requirement(source, *map(self, parts))

    @staticmethod
    def _leaf(leaf: Any) -> Any:
        is_free = leaf.is_variable_type() and not leaf.fixed
        return leaf if is_free or is_constant(leaf) else _value(leaf)


def broken_requirements(
    requirements: Iterable[Requirement], values: Mapping[Any, Any], tolerance: float
) -> dict[str, float]:
    """By how much each is broken, if by more than the tolerance; infinitely if it is undefined.

    A variable that is not among ``values`` keeps its own.
    """
    broken = {}
    for source, lower, body, upper in requirements:
        evaluate = _Evaluator(values)
        value = evaluate(body)
        below = 0 if lower is None else evaluate(lower) - value
        above = 0 if upper is None else value - evaluate(upper)
        amount = math.inf if math.isnan(value) else max(below, above)
        if amount > tolerance and amount > tolerance + _ROUNDOFF * evaluate.largest():
            broken[source.name] = float(amount)
    return broken


class _Evaluator(Rewriter):
    """Applies Pyomo's operators to values, without writing those to the model."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        super().__init__(self._leaf)
        self._values = values

    def largest(self) -> float:
        numbers = (copy for _, copy in self._done.values() if isinstance(copy, int | float))
        return max(filter(math.isfinite, map(abs, numbers)), default=0.0)

    def _leaf(self, leaf: Any) -> Any:
        if is_constant(leaf):
            return leaf
        return self._values[leaf] if leaf in self._values else _value(leaf)

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if is_times_zero(node, args):  # As the terms of a disjunct that is not chosen are.
            return 0.0
        try:
            value = node._apply_operation([pyo.value(arg) for arg in args])
        except OverflowError:
            return math.inf
        except Exception:  # An ExternalFunction may raise anything, in a branch that is not taken.
            return math.nan
        return math.nan if isinstance(value, complex) else value


def _value(leaf: Any) -> Any:
    value = pyo.value(leaf, exception=False)
    return math.nan if value is None else value
