"""Global solves near a pole, a logarithm of next to nothing, or vast values.

SCIP keeps the argument of a logarithm or a negative power away from zero, and takes 1e-9 for zero
and 1e20 for infinity. Its verdict is one on the true program only in a *regular* box, where none of
that matters. Any other box is cut up: intervals discard pieces, small lattices are enumerated, and
SCIP takes the regular pieces.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_blackbox.subsolvers.deadline import seconds_left
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, SUM
from pyomo_blackbox.subsolvers.instance import Instance, Outcome, better
from pyomo_blackbox.subsolvers.intervals import Bounds, Interval, Intervals
from pyomo_blackbox.subsolvers.scip import (
    GAP,
    NumberTooLarge,
    ScipModel,
    Untranslatable,
    solve_with_scip,
)
from pyomo_blackbox.subsolvers.solution import Status

_TINY, _VAST = 1e-5, 1e12
_BENIGN_ROOT = 0.5  # From this power on, the root of what SCIP takes for zero is next to zero too.
_MOST_ENUMERATED_NODES = 2_000_000  # Points times nodes of the graph: some hundredths of a second.
_MOST_BOXES, _MOST_SOLVES = 200, 40

Solver = Callable[[Instance], Outcome]


def solve_globally(
    instance: Instance, solve_locally: Solver, max_nodes: int, insist: bool = True
) -> Outcome | None:
    """Return a global solution, allowing for poles, logarithms near zero and vast values.

    None if SCIP cannot take the program. ``solve_locally`` takes a continuous one.

    Unless we ``insist``, a box that is not regular is left to SCIP, and nothing is proven.
    """
    if any(instance.functions.graph.degrees[c.nodes[0]] for c in instance.functions.graph.calls):
        return None
    if insist and (listed := _enumerate(instance)):
        return listed
    try:
        translated = ScipModel(instance)
    except NumberTooLarge:
        translated = None
    except Untranslatable:
        return None
    search = _Search(instance, solve_locally, max_nodes)
    is_regular = search.is_regular()
    searched = search.solve() if insist and not is_regular else None
    if searched is not None and searched.proven:
        return searched
    if translated is None:
        return None
    whole = solve_with_scip(instance, translated, solve_locally, max_nodes)
    whole = replace(whole, proven=whole.proven and is_regular)
    return whole if searched is None else better(instance, whole, searched)


def _enumerate(instance: Instance) -> Outcome | None:
    """The best point of a small lattice. None if the program is anything else."""
    counts = instance.upper - instance.lower + 1
    is_lattice = (instance.integers | (instance.lower == instance.upper)).all()
    if (
        not is_lattice
        or not counts.prod() * len(instance.functions.graph) <= _MOST_ENUMERATED_NODES
    ):
        return None
    free = np.flatnonzero(counts > 1)
    points = np.tile(instance.lower, (int(counts.prod()), 1))
    points[:, free] += np.indices(counts[free].astype(int)).reshape(len(free), len(points)).T
    values = instance.functions.batch_values(points)
    rows = np.flatnonzero(instance.accepts_values(values))
    distances = np.abs(points[rows] - instance.start).sum(axis=1)
    message = f"All {len(points)} points were evaluated."
    for row in rows[np.lexsort((distances, instance.sign * values[rows, 0]))]:
        if instance.accepts(point := instance.at(points[row])):
            return Outcome(Status.OPTIMAL, point, message, True)
    return instance.stop(Status.INFEASIBLE, message, True)


class _Search:
    """Spatial branch and bound, whose only bounds are intervals and SCIP's on regular boxes."""

    def __init__(self, instance: Instance, solve_locally: Solver, max_nodes: int) -> None:
        self._instance, self._graph = instance, instance.functions.graph
        self._solve_locally, self._max_nodes = solve_locally, max_nodes
        self._best = instance.stop(Status.FAILED, "No feasible point was found.")
        self._solves = 0
        # The objective is the first row, whose bound becomes the cutoff.
        self._lower = np.append(-math.inf, instance.row_lower - instance.tolerance)
        self._upper = np.append(math.inf, instance.row_upper + instance.tolerance)
        self._intervals = Intervals(instance.functions, self._lower, self._upper, instance.integers)

    def is_regular(self) -> bool:
        box = self._instance.lower, self._instance.upper
        narrowed = self._intervals.narrow(*box)
        return all(self._singularity(each) is None for each in (box, narrowed) if each)

    def solve(self) -> Outcome:
        boxes, is_proven = [(self._instance.lower, self._instance.upper)], True
        for _ in range(_MOST_BOXES):
            if not boxes or self._solves >= _MOST_SOLVES or not seconds_left():
                break
            pieces = self._explore(boxes.pop(0))
            is_proven = is_proven and pieces is not None
            boxes += pieces or []
        best = self._best
        if best.status is Status.UNBOUNDED:
            return replace(best, proven=True)
        if is_proven and not any(self._intervals.narrow(*box) for box in boxes):
            status = Status.OPTIMAL if best.status.ok else Status.INFEASIBLE
            return Outcome(status, best.point, "The search around singularities ended.", True)
        return best

    def _offer(self, outcome: Outcome) -> None:
        instance = self._instance
        self._best = better(instance, self._best, replace(outcome, proven=False))
        if self._best.status.ok:
            cost = instance.cost(self._best.point)
            cutoff = cost - GAP * (abs(cost) or GAP)
            (self._upper if instance.sign > 0 else self._lower)[0] = instance.sign * cutoff

    def _explore(self, given: Bounds) -> list[Bounds] | None:
        """The pieces of a box that are left to explore. None if it stays undecided."""
        box = self._intervals.narrow(*given)
        if box is None:
            return []
        lower, upper = np.where(np.abs(box) < _VAST, box, given)  # A vast bound misleads a solver.
        piece = replace(self._instance, lower=lower, upper=upper)
        start = self._best.point.x if self._best.status.ok else self._instance.start
        piece = replace(piece, start=piece.clip(start))
        if piece.is_undefined():
            return []
        singularity = self._singularity(box)
        outcome = _enumerate(piece)
        if outcome is None:
            self._solves += 1
            if singularity is None:
                with suppress(Untranslatable):
                    model = ScipModel(piece)
                    outcome = solve_with_scip(piece, model, self._solve_locally, self._max_nodes)
            if outcome is None:
                local = self._solve_locally(piece.with_integers_at(_middle(piece)))
                is_whole = not (piece.integers & (lower < upper)).any()
                outcome = replace(local, proven=local.proven and is_whole)
        self._offer(outcome)
        if outcome.proven:
            return []
        if singularity is None:
            is_hard = outcome.status is Status.FEASIBLE  # SCIP ran into its limit.
            return None if is_hard else self._halves(piece, np.arange(len(lower)))
        node, zone = singularity
        columns = self._intervals.columns_of(node)
        inner = self._intervals.narrow(*box, within={node: zone})
        if inner is not None and len(pieces := self._around(piece, inner, columns)) > 1:
            return pieces
        return self._halves(piece, columns)

    def _singularity(self, box: Bounds) -> tuple[int, Interval] | None:
        """A node that may take values that SCIP mistreats, and those values."""
        graph, ranges = self._graph, self._intervals.ranges(*box)
        is_free = graph.depends_on(box[0] < box[1])
        has_integer = graph.depends_on((box[0] < box[1]) & self._instance.integers)
        for node, (operator, args) in enumerate(zip(graph.operators, graph.args)):
            if operator in (LEAF, SUM) or not is_free[node]:
                continue
            power = {"sqrt": 0.5, "log": 0.0, "log10": 0.0, "quotient": -1.0}.get(operator, 1.0)
            if operator == "power":
                power = ranges[args[1]][0] or 1.0
            argument = args[operator == "quotient"]
            low, high = ranges[argument]
            nears_zero = is_free[argument] and low < _TINY and high > -_TINY
            # A root is harmless at zero itself, but not at a limit that SCIP would round to it.
            has_tiny_limit = low > 1e-12 * high or high < _TINY
            is_steep = power < (1 if has_tiny_limit else _BENIGN_ROOT)
            # SCIP 10 can cut off n = 3 from (3 - n)**1.5 or its root, but not n = 0 from n**1.5.
            is_fragile = power % 1 and has_integer[argument] and graph.operators[argument] != LEAF
            if nears_zero and (is_steep or is_fragile):
                return argument, (-2 * _TINY, 2 * _TINY)
            low, high = ranges[node]
            if max(-low, high) < _TINY**2 and low < high:
                return node, (low, high)
            for end in (low, high):
                if _VAST < abs(end) < math.inf:
                    return node, (_VAST / 2, end) if end > 0 else (end, -_VAST / 2)
        return None

    def _around(self, piece: Instance, inner: Bounds, columns: np.ndarray) -> list[Bounds]:
        """Boxes that cover a piece: those beside a box within it, and last that box."""
        lower, upper, boxes = piece.lower, piece.upper, []
        for i in columns.tolist():
            step, least = piece.integers[i], min(upper[i] - lower[i], _TINY) / 100
            if lower[i] + least < inner[0][i] and abs(inner[0][i]) < _VAST:
                boxes.append((lower, _with(upper, i, inner[0][i] - step)))
                lower = _with(lower, i, inner[0][i])
            if inner[1][i] < upper[i] - least and abs(inner[1][i]) < _VAST:
                boxes.append((_with(lower, i, inner[1][i] + step), upper))
                upper = _with(upper, i, inner[1][i])
        return [*boxes, (lower, upper)]

    def _halves(self, piece: Instance, columns: np.ndarray) -> list[Bounds] | None:
        """Integers are cut first, and then the range that is widest beside its values."""
        lower, upper, middle = piece.lower, piece.upper, _middle(piece)
        shares = (upper - lower) / np.maximum(np.abs(lower), np.abs(upper))
        is_open = (middle < upper) & (piece.integers | (lower < middle))
        scores = np.where(is_open, np.nan_to_num(shares, nan=1.0) + 2 * piece.integers, 0.0)
        i = int(columns[scores[columns].argmax()])
        if not scores[i]:
            return None
        return [
            (_with(lower, i, middle[i] + piece.integers[i]), upper),
            (lower, _with(upper, i, middle[i])),
        ]


def _middle(piece: Instance) -> np.ndarray:
    """The centre of a box; on a logarithmic scale where a continuous range reaches toward zero."""
    lower, upper = piece.lower, piece.upper
    far = np.sinh(np.arcsinh([lower, upper]).clip(-30, 30).mean(axis=0))
    middle = np.where(np.isfinite(upper - lower), lower / 2 + upper / 2, far)
    near, end = np.sort(np.abs([lower, upper]), axis=0)
    geometric = np.sign(middle) * np.sqrt(np.maximum(near, 1e-8 * end) * end)
    middle = np.where((lower * upper >= 0) & np.isfinite(end) & ~piece.integers, geometric, middle)
    return piece.clip(np.where(piece.integers, np.floor(middle), middle))


def _with(values: np.ndarray, position: int, value: float) -> np.ndarray:
    changed = values.copy()
    changed[position] = value
    return changed
