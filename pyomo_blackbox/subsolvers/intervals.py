"""Interval arithmetic on compiled expressions: what proves that rows cannot hold."""

from __future__ import annotations

import math
import sys
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import CompiledExpressions
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, SUM
from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS

# Each operator on intervals: the image of its arguments, and their preimages given its value.
#
# An interval is a pair (low, high), and is empty if low > high. Every rule may return too much and
# never too little. Roundoff is left to the caller, which widens what it passes and gets.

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


# Narrowing a box to where rows can hold, and proving that they hold nowhere in it.
#
# This is HC4 (Benhamou, Goualard, Granvilliers and Puget, "Revising hull and box consistency").
# Pyomo's FBBT cannot back a verdict: it takes the condition of an ``Expr_if`` for a constraint, and
# does not round outward.

Bounds = tuple[np.ndarray, np.ndarray]

ROUNDOFF = 1e-13  # Every operation's result is widened by this share of itself.
_UNDERFLOW = 1e-300
_PASSES = 10
_PROGRESS = 0.01  # A range that shrinks by less than this share wakes no row.
_MOST_VISITS = 200_000  # Of nodes, in one attempt at a proof: about a second.
_MOST_SPLITS = 60  # Of one variable.


class Intervals:
    """Narrows a box to where rows can hold, or proves that they hold nowhere in it.

    The rows ``row_lower <= functions <= row_upper``, with the data that they have now.
    """

    def __init__(
        self,
        functions: CompiledExpressions,
        row_lower: np.ndarray,
        row_upper: np.ndarray,
        integers: np.ndarray,
        roundoff: float = ROUNDOFF,
    ) -> None:
        self._functions, self._graph = functions, functions.graph
        self._row_lower, self._row_upper = row_lower, row_upper
        self._integers, self._roundoff = integers, roundoff
        self._column = {node: column for column, node in enumerate(self._graph.variables)}
        with np.errstate(all="ignore"):
            constants = functions.at(np.zeros(len(integers))).nodes.tolist()
        self._ranges = [self._widen((c, c), 0.0) for c in constants]
        self._nodes = [self._varying_nodes(root) for root in self._graph.roots]
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for row, nodes in enumerate(self._nodes):
            for node in filter(self._column.__contains__, nodes):
                self._rows_of[node].append(row)
        self._visits = 0

    def ranges(self, lower: np.ndarray, upper: np.ndarray) -> list[Interval]:
        """The values that each node takes in a box, whether or not the rows hold."""
        graph, ranges = self._graph, self._ranges
        for node, low, high in zip(self._column, lower.tolist(), upper.tolist()):
            ranges[node] = (low, high)
        with np.errstate(all="ignore"):
            for node, operator in enumerate(graph.operators):
                if operator != LEAF and graph.degrees[node]:
                    ranges[node] = self._image(node)
        return list(ranges)

    def columns_of(self, node: int) -> np.ndarray:
        """The variables that a node depends on."""
        return np.array([self._column[n] for n in self._varying_nodes(node) if n in self._column])

    def narrow(
        self, lower: np.ndarray, upper: np.ndarray, within: dict[int, Interval] | None = None
    ) -> Bounds | None:
        """A smaller box that keeps every point that meets the rows. None if there is none.

        ``within`` has further limits on nodes.
        """
        ranges = self._ranges
        for node, low, high in zip(self._column, lower.tolist(), upper.tolist()):
            ranges[node] = (low, high)
        queue = deque(range(len(self._nodes)))
        waiting = set(queue)
        with np.errstate(all="ignore"):
            for _ in range(_PASSES * len(queue)):
                if not queue:
                    break
                waiting.remove(row := queue.popleft())
                narrowed = self._revise(row, within or {})
                if narrowed is None:
                    return None
                woken = sorted({r for node in narrowed for r in self._rows_of[node]} - waiting)
                queue.extend(woken)
                waiting.update(woken)
        low, high = np.array([ranges[node] for node in self._column]).reshape(-1, 2).T
        return low, high

    def excludes(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether narrowing and bisection prove, with a limited effort, that no point fits."""
        self._visits = 0
        boxes = [(lower, upper, np.zeros(len(lower), dtype=int))]
        while boxes:
            low, high, splits = boxes.pop()
            box = self.narrow(low, high)
            if box is None:
                continue
            cut = self._cut(*box, splits)
            if cut is None or self._visits > _MOST_VISITS or not seconds_left():
                return False
            column, middle = cut
            is_cut = np.arange(len(low)) == column
            above = np.where(is_cut, middle + self._integers, box[0])
            boxes.append((above, box[1], splits + is_cut))
            boxes.append((box[0], np.where(is_cut, middle, box[1]), splits + is_cut))
        return True

    def _cut(
        self, low: np.ndarray, high: np.ndarray, splits: np.ndarray
    ) -> tuple[int, float] | None:
        """The least split variable of the rows that the middle of the box breaks, and where."""
        with np.errstate(all="ignore"):
            # Halving the magnitude gets through a vast or an open range in a few splits.
            far = np.sinh(np.arcsinh([low, high]).clip(-700, 700).mean(axis=0))
            middle = np.where(high - low < 1e6, low / 2 + high / 2, far)
            middle = np.where(self._integers, np.floor(middle), middle).clip(low, high)
            values = self._functions.values(middle)
        broken = np.flatnonzero(~((self._row_lower <= values) & (values <= self._row_upper)))
        columns = {self._column[n] for row in broken for n in self._nodes[row] if n in self._column}
        open_columns = [c for c in sorted(columns) if middle[c] < high[c]]
        column = min(open_columns, key=splits.__getitem__, default=None)
        if column is None or splits[column] >= _MOST_SPLITS:
            return None
        return column, float(middle[column])

    def _varying_nodes(self, root: int) -> list[int]:
        graph, found, stack = self._graph, set(), [root]
        while stack:
            node = stack.pop()
            if graph.degrees[node] and node not in found:
                found.add(node)
                stack += graph.args[node]
        return sorted(found)

    def _widen(self, a: Interval, share: float) -> Interval:
        """Also keeps an overflow from passing for a bound, and a NaN from passing for anything."""
        low, high = min(a[0], sys.float_info.max), max(a[1], -sys.float_info.max)
        if math.isnan(low) or math.isnan(high):
            return WHOLE
        return low * (1 - math.copysign(share, low)), high * (1 + math.copysign(share, high))

    def _terms(self, node: int) -> list[Interval]:
        pairs = zip(self._graph.coefficients[node], self._graph.args[node])
        return [self._widen(times((c, c), self._ranges[a]), self._roundoff) for c, a in pairs]

    def _revise(self, row: int, within: dict[int, Interval]) -> list[int] | None:
        """Ranges go up to the row and its bounds come down. Returns the variables that shrank."""
        graph, ranges, nodes = self._graph, self._ranges, self._nodes[row]
        self._visits += len(nodes)
        for node in nodes:
            if graph.operators[node] != LEAF:
                ranges[node] = self._image(node)
        root = graph.roots[row]
        limits = float(self._row_lower[row]), float(self._row_upper[row])
        wanted = within | {root: meet(limits, within.get(root, WHOLE))}
        narrowed = []
        for node in reversed(nodes or [root]):
            if node not in wanted:
                continue
            old, new = ranges[node], self._restrict(node, wanted[node])
            if new[0] > new[1]:
                return None
            if node in self._column:
                ranges[node] = new
                narrowed += [node] if _has_shrunk(old, new) else []
            elif graph.degrees[node]:
                for position, part in self._preimages(node, new).items():
                    arg = graph.args[node][position]
                    wanted[arg] = meet(wanted.get(arg, WHOLE), self._widen(part, self._roundoff))
        return narrowed

    def _restrict(self, node: int, wanted: Interval) -> Interval:
        if node in self._column and self._integers[self._column[node]]:
            wanted = float(np.ceil(wanted[0] - 1e-9)), float(np.floor(wanted[1] + 1e-9))
        return meet(self._ranges[node], wanted)

    def _image(self, node: int) -> Interval:
        operator = self._graph.operators[node]
        if operator == SUM:
            lows, highs = zip(*self._terms(node))
            return self._widen((sum(lows), sum(highs)), 0.0)
        args = [self._ranges[arg] for arg in self._graph.args[node]]
        return self._widen(image(operator, args), self._roundoff)

    def _preimages(self, node: int, value: Interval) -> dict[int, Interval]:
        graph = self._graph
        low, high = self._widen(value, self._roundoff)
        if self._roundoff:
            low, high = low - _UNDERFLOW, high + _UNDERFLOW
        if graph.operators[node] != SUM:
            args = [self._ranges[arg] for arg in graph.args[node]]
            return preimages(graph.operators[node], (low, high), args)
        lows, highs = map(_sums_of_others, zip(*self._terms(node)))
        return {
            i: _divided((low - highs[i], high - lows[i]), c)
            for i, c in enumerate(graph.coefficients[node])
            if c
        }


def _divided(a: Interval, divisor: float) -> Interval:
    return (a[0] / divisor, a[1] / divisor) if divisor > 0 else (a[1] / divisor, a[0] / divisor)


def _sums_of_others(terms: tuple[float, ...]) -> list[float]:
    """Subtracting each term from the total would lose the others beside a big-M."""
    before = accumulate(terms[:-1], initial=0.0)
    after = list(accumulate(terms[:0:-1], initial=0.0))
    return [a + b for a, b in zip(before, reversed(after))]


def _has_shrunk(old: Interval, new: Interval) -> bool:
    def moved(a: float, b: float) -> bool:
        return a != b and (math.isinf(a) or abs(b - a) > _PROGRESS * min(old[1] - old[0], size))

    size = max(abs(end) for end in (*old, 1.0) if math.isfinite(end))
    return moved(old[0], new[0]) or moved(old[1], new[1])
