"""Each operator on intervals: the image of its arguments, and their preimages given its value.

An interval is a pair (low, high), and is empty if low > high. Every rule may return too much
and never too little. Roundoff is left to the caller, which widens what it passes and gets.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS

Interval = tuple[float, float]

WHOLE, NONNEGATIVE = (-math.inf, math.inf), (0.0, math.inf)
_EMPTY, _UNIT, _UNDECIDED = (math.inf, -math.inf), (-1.0, 1.0), (0.0, 1.0)

# The domain of each monotone function, and the name of its inverse if that is an operator.
_MONOTONE = {
    "exp": (WHOLE, "log"),
    "log": (NONNEGATIVE, "exp"),
    "log10": (NONNEGATIVE, None),
    "sqrt": (NONNEGATIVE, "square"),
    "sinh": (WHOLE, "asinh"),
    "tanh": (WHOLE, "atanh"),
    "asin": (_UNIT, "sin"),
    "acos": (_UNIT, "cos"),
    "atan": (WHOLE, "tan"),
    "asinh": (WHOLE, "sinh"),
    "acosh": ((1.0, math.inf), "cosh"),
    "atanh": (_UNIT, "tanh"),
    "floor": (WHOLE, None),
    "ceil": (WHOLE, None),
}
# Functions that grow with the magnitude of their argument, and their inverses.
_EVEN = {"square": "sqrt", "cosh": "acosh", "abs": "abs"}
_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


def meet(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), min(a[1], b[1])


def times(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def image(operator: str, args: Sequence[Interval]) -> Interval:
    """The values that the operator takes where it is defined; WHOLE if that is nowhere."""
    a, b = args[0], args[-1]
    if operator in _MONOTONE:
        inside = meet(a, _MONOTONE[operator][0])
        return _at_ends(operator, inside) if inside[0] <= inside[1] else WHOLE
    if operator in _EVEN:
        return _at_ends(operator, _magnitude(a))
    if operator in _PEAKS:
        low, high = _at_ends(operator, a)
        peak, turn = _PEAKS[operator], 2 * math.pi
        return -1.0 if _hits(a, peak + math.pi, turn) else low, 1.0 if _hits(
            a, peak, turn
        ) else high
    match operator:
        case "tan":
            return WHOLE if _hits(a, math.pi / 2, math.pi) else _at_ends(operator, a)
        case "product":
            return times(a, b)
        case "quotient":
            return times(a, _reciprocal(b))
        case "power":
            return _power(a, b)
        case "max":
            return max(a[0], b[0]), max(a[1], b[1])
        case "min":
            return min(a[0], b[0]), min(a[1], b[1])
        case "if":
            taken = branch_taken(a)
            return _hull(args[1], args[2]) if taken is None else args[taken]
        case "<" | "<=":
            holds = OPERATORS[operator].value
            return float(holds(a[1], b[0])), float(holds(a[0], b[1]))
        case "==" | "!=":
            answer = float(operator == "!=")
            return (answer, answer) if a[1] < b[0] or b[1] < a[0] else _UNDECIDED
    return WHOLE


def branch_taken(condition: Interval) -> int | None:
    """Which argument of an ``if`` is its value, if the condition is decided."""
    if condition == (0.0, 0.0):
        return 2
    return 1 if condition[0] > 0 or condition[1] < 0 else None


def preimages(operator: str, value: Interval, args: Sequence[Interval]) -> dict[int, Interval]:
    """Where the arguments must lie, by position. One that may be undefined is left out."""
    a, b = args[0], args[-1]
    if operator in _EVEN:
        return {0: _either_sign(a, image(_EVEN[operator], [meet(value, NONNEGATIVE)]))}
    match operator:
        case "product":
            return {0: _factor(value, b), 1: _factor(value, a)}
        case "quotient":
            return {0: times(value, b), 1: _factor(a, value)}
        case "power":
            return _power_preimages(value, a, b)
        case "log10":
            return {0: _power((10.0, 10.0), value)}
        case "floor" | "ceil":
            return {0: (value[0] - (operator == "ceil"), value[1] + (operator == "floor"))}
        case "max":
            return dict.fromkeys((0, 1), (-math.inf, value[1]))
        case "min":
            return dict.fromkeys((0, 1), (value[0], math.inf))
        case "if":
            taken = branch_taken(a)
            return {} if taken is None else {taken: value}
    domain, inverse = _MONOTONE.get(operator, (WHOLE, None))
    return {} if inverse is None else {0: meet(domain, image(inverse, [value]))}


def _hull(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), max(a[1], b[1])


def _at_ends(operator: str, a: Interval) -> Interval:
    ends = OPERATORS[operator].value(np.array(a)).tolist()
    return min(ends), max(ends)


def _magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _either_sign(a: Interval, magnitude: Interval) -> Interval:
    """The part of ``a`` that has this magnitude. An end may miss it by roundoff."""
    low, high = magnitude
    near = low * (1 - 1e-12)
    positive = (low, high) if a[1] >= near else _EMPTY
    return _hull(positive, (-high, -low) if a[0] <= -near else _EMPTY)


def _hits(a: Interval, phase: float, period: float) -> bool:
    """Whether ``a`` may hold ``phase`` plus a whole number of periods."""
    if max(-a[0], a[1]) > 1e8:
        return True
    return math.ceil((a[0] - phase) / period - 1e-7) <= (a[1] - phase) / period + 1e-7


def _reciprocal(a: Interval) -> Interval:
    low, high = a
    if low < 0 < high or low == high == 0:
        return WHOLE
    return 1 / high if high else -math.inf, 1 / low if low else math.inf


def _factor(product: Interval, other: Interval) -> Interval:
    if product[0] <= 0 <= product[1] and other[0] <= 0 <= other[1]:
        return WHOLE
    return times(product, _reciprocal(other))


def _corners(base: Interval, exponent: Interval) -> Interval:
    corners = np.power.outer(np.array(base) + 0.0, exponent)
    return float(corners.min()), float(corners.max())


def _is_whole(exponent: Interval) -> bool:
    return exponent[0] == exponent[1] and float(exponent[0]).is_integer()


def _power(base: Interval, exponent: Interval) -> Interval:
    if _is_whole(exponent):
        size = abs(exponent[0])
        raised = _corners(base if size % 2 else _magnitude(base), (size, size))
        return _reciprocal(raised) if exponent[0] < 0 else raised
    if base[1] < 0 or (base[0] < 0 and exponent[0] < exponent[1]):
        return WHOLE  # A negative base has powers at the whole exponents.
    return _corners(meet(base, NONNEGATIVE), exponent)


def _power_preimages(value: Interval, base: Interval, exponent: Interval) -> dict[int, Interval]:
    if exponent[0] < exponent[1]:
        if base[0] <= 0:
            return {}
        return {1: _factor(image("log", [value]), image("log", [base]))}
    if exponent[0] == 0:
        return {}
    root = (1 / exponent[0],) * 2
    positive = _corners(meet(value, NONNEGATIVE), root) if value[1] >= 0 else _EMPTY
    if not _is_whole(exponent):
        return {0: positive}
    if exponent[0] % 2 == 0:
        return {0: _either_sign(base, positive)}
    low, high = _corners((max(-value[1], 0.0), -value[0]), root) if value[0] <= 0 else _EMPTY
    return {0: _hull(positive, (-high, -low))}
