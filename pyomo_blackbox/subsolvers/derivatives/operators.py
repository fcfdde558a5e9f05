"""The elementwise operators: their values and their first and second partial derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Formula = Callable[..., Any]


@dataclass(frozen=True)
class Operator:
    """An elementwise operator, with its first and second partial derivatives.

    ``source`` is the value as Python on floats, and ``value`` the same on arrays.

    ``first`` and ``second`` are keyed by the positions of the arguments. They take the
    operator's own value and then its arguments. A missing one is zero.
    """

    source: str
    value: Formula
    first: dict[int, Formula] = field(default_factory=dict)
    second: dict[tuple[int, int], Formula] = field(default_factory=dict)


def strong_zero_product(left: Any, right: Any) -> np.ndarray:
    """A product in which zero beats NaN and infinity, as a branch that is not taken needs."""
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _smooth(name: str, value: Formula, first: Formula, second: Formula) -> Operator:
    return Operator(name + "({0})", value, {0: first}, {(0, 0): second})


def _comparison(symbol: str, compare: Formula) -> Operator:
    return Operator(
        "float({0} " + symbol + " {1}) if {0} == {0} and {1} == {1} else nan",
        lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b)),
    )


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """IEEE 754 has nan**0 == 1**nan == 1, which would hide a domain error."""
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, base**exponent)


_LN10 = math.log(10)

FUNCTIONS = {
    "exp": _smooth("exp", np.exp, lambda v, a: v, lambda v, a: v),
    "log": _smooth("log", np.log, lambda v, a: 1 / a, lambda v, a: -1 / a**2),
    "log10": _smooth("log10", np.log10, lambda v, a: 1 / _LN10 / a, lambda v, a: -1 / _LN10 / a**2),
    "sqrt": _smooth("sqrt", np.sqrt, lambda v, a: 0.5 / v, lambda v, a: -0.25 / (v * a)),
    "sin": _smooth("sin", np.sin, lambda v, a: np.cos(a), lambda v, a: -v),
    "cos": _smooth("cos", np.cos, lambda v, a: -np.sin(a), lambda v, a: -v),
    "tan": _smooth("tan", np.tan, lambda v, a: 1 + v * v, lambda v, a: 2 * v * (1 + v * v)),
    "sinh": _smooth("sinh", np.sinh, lambda v, a: np.cosh(a), lambda v, a: v),
    "cosh": _smooth("cosh", np.cosh, lambda v, a: np.sinh(a), lambda v, a: v),
    "tanh": _smooth("tanh", np.tanh, lambda v, a: 1 - v * v, lambda v, a: 2 * v * (v * v - 1)),
    "asin": _smooth(
        "asin", np.arcsin, lambda v, a: (1 - a * a) ** -0.5, lambda v, a: a * (1 - a * a) ** -1.5
    ),
    "acos": _smooth(
        "acos", np.arccos, lambda v, a: -((1 - a * a) ** -0.5), lambda v, a: -a / (1 - a * a) ** 1.5
    ),
    "atan": _smooth(
        "atan", np.arctan, lambda v, a: 1 / (1 + a * a), lambda v, a: -2 * a / (1 + a * a) ** 2
    ),
    "asinh": _smooth(
        "asinh", np.arcsinh, lambda v, a: (a * a + 1) ** -0.5, lambda v, a: -a / (a * a + 1) ** 1.5
    ),
    "acosh": _smooth(
        "acosh", np.arccosh, lambda v, a: (a * a - 1) ** -0.5, lambda v, a: -a / (a * a - 1) ** 1.5
    ),
    "atanh": _smooth(
        "atanh", np.arctanh, lambda v, a: 1 / (1 - a * a), lambda v, a: 2 * a / (1 - a * a) ** 2
    ),
    "abs": Operator("fabs({0})", np.abs, {0: lambda v, a: np.sign(a)}),
    "floor": Operator("float(floor({0}))", np.floor),
    "ceil": Operator("float(ceil({0}))", np.ceil),
}

OPERATORS = {
    **FUNCTIONS,
    "square": Operator("{0} * {0}", np.square, {0: lambda v, a: a + a}, {(0, 0): lambda v, a: 2.0}),
    "product": Operator(
        "{0} * {1}",
        np.multiply,
        {0: lambda v, a, b: b, 1: lambda v, a, b: a},
        {(0, 1): lambda v, a, b: 1.0},
    ),
    "quotient": Operator(
        "{0} / {1}",
        np.divide,
        {0: lambda v, a, b: 1 / b, 1: lambda v, a, b: -v / b},
        {(0, 1): lambda v, a, b: -1 / b**2, (1, 1): lambda v, a, b: 2 * v / b**2},
    ),
    "power": Operator(
        "pow({0}, {1}) if {0} == {0} and {1} == {1} else nan",
        _power,
        {
            0: lambda v, a, b: strong_zero_product(b, a ** (b - 1)),
            1: lambda v, a, b: strong_zero_product(v, np.log(a)),
        },
        {
            (0, 0): lambda v, a, b: strong_zero_product(b * (b - 1), a ** (b - 2)),
            (0, 1): lambda v, a, b: strong_zero_product(a ** (b - 1), 1 + b * np.log(a)),
            (1, 1): lambda v, a, b: strong_zero_product(v, np.log(a) ** 2),
        },
    ),
    "max": Operator(
        "{0} if {0} >= {1} or {0} != {0} else {1}",
        np.maximum,
        {0: lambda v, a, b: a >= b, 1: lambda v, a, b: a < b},
    ),
    "min": Operator(
        "{0} if {0} <= {1} or {0} != {0} else {1}",
        np.minimum,
        {0: lambda v, a, b: a <= b, 1: lambda v, a, b: a > b},
    ),
    "if": Operator(
        "({1} if {0} else {2}) if {0} == {0} else nan",
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
        {1: lambda v, test, a, b: test != 0, 2: lambda v, test, a, b: test == 0},
    ),
    "<": _comparison("<", np.less),
    "<=": _comparison("<=", np.less_equal),
    "==": _comparison("==", np.equal),
    "!=": _comparison("!=", np.not_equal),
}
