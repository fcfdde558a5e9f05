"""The tree of ``ddsbb``: its options, its nodes with their samples, and its leaves."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real
from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.model import Samples
from pyomo_blackbox.search.interface import Context, Ending, Report
from pyomo_blackbox.search.sampling import design


@dataclass(frozen=True)
class DdsbbOptions:
    """The options of ``ddsbb``."""

    estimate: str | None = option(
        None,
        one_of("objective", "outputs"),
        "What a node's estimators bound: the objective, as in the paper, or each output, with the "
        "model's algebra solved over them. Default: the outputs, unless the objective is one "
        "output with no other algebra, or the model is noisy or has over 12 integers or 30 inputs.",
    )
    multifidelity: bool = option(
        True,
        BOOLEAN,
        "Also keep each underestimator below the predictions of a support vector regression "
        "(SVR), and simulate the lowest of them. The bound is then valid more often.",
    )
    branching: str = option(
        "importance",
        one_of("longest", "importance"),
        "Bisect a node's longest side, or the variable that matters most to its SVR.",
    )
    initial_points: int | None = option(
        None, integer(1), "Latin hypercube points at the root. Default: 10 n + 1."
    )
    low_fidelity_points: int = option(
        100, integer(1), "SVR predictions in each node, with `multifidelity`."
    )
    absolute_gap: float | None = option(
        None,
        real(0),
        "Stop when the best value is within this of the bound (the paper: 0.05). With neither "
        "gap given, stop when the gap and the underestimators' misfit are within a thousandth of "
        "the spread of the best quarter of the samples; with estimated outputs, when the gap is "
        "within a thousandth of the best value.",
    )
    relative_gap: float | None = option(
        None, real(0), "Stop when the gap is at most this share of the bound (the paper: 0.001)."
    )
    relative_width: float = option(
        0.01,
        real(0, 1, strict=True),
        "Do not bisect a continuous side that is below this share of its variable's range.",
    )
    min_width: float | None = option(
        None,
        real(0, strict=True),
        "The same limit in the model's units, in place of `relative_width` (the paper: 0.05).",
    )


_DRAWS_FOR_EACH_POINT = 4


@dataclass(eq=False)
class Node:
    """A box and its lower bound, which is that of ``parent`` until it has its own design.

    While the run has no feasible sample, the bound is one on the violation of the constraints,
    and ``bounds_objective`` is False. ``misfit`` is how far a sample lies above the
    underestimator at most, or infinite if there are too few to tell. ``importance`` ranks the
    variables for branching. ``is_solved`` is False if the subsolver failed on the last bound.
    """

    box: Box
    level: int = 1
    bound: float = -math.inf
    bounds_objective: bool = True
    parent: Node | None = None
    ruled_out: bool = False
    is_solved: bool = True
    misfit: float = 0.0
    importance: np.ndarray | None = None
    _members: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    _seen: int = 0

    def members(self, samples: Samples) -> np.ndarray:
        """The indices of the samples in the box, whoever proposed them."""
        arrived = np.flatnonzero(self.box.contains(samples.points[self._seen :])) + self._seen
        self._members = np.concatenate([self._members, arrived])
        self._seen = len(samples)
        return self._members

    def bisect(self, axis: int, samples: Samples) -> list[Node]:
        """Two children, which inherit the samples and the bound."""
        members = self.members(samples)
        return [
            Node(
                box,
                self.level + 1,
                self.bound,
                self.bounds_objective,
                parent=self,
                _members=members[box.contains(samples.points[members])],
                _seen=self._seen,
            )
            for box in self.box.split(axis, 2)
        ]

    def least_feasible(self, samples: Samples) -> float:
        """The lowest objective of the feasible samples in the box."""
        members = self.members(samples)
        return float(samples.objectives[members][samples.feasible[members]].min(initial=math.inf))

    def rule_out(self) -> None:
        """Close a box in which the model's algebra allows no point."""
        self.bound, self.bounds_objective = math.inf, True
        self.parent, self.ruled_out = None, True

    def exhausted(self, samples: Samples) -> bool:
        """Whether every point of the box has been simulated."""
        size = self.box.size
        return size <= len(self.members(samples)) and bool(samples.known(self.box.lattice()).all())

    def design(self, context: Context, needed: int) -> np.ndarray:
        """The points that bring the node to ``needed`` samples, then both its corners."""
        samples = context.samples
        corners = np.array(self.box.bounds)
        if self.box.size <= needed + len(corners):
            return self.box.lattice()
        # A cluster that refinement has left says no more about the box than one sample does.
        unit = self.box.to_unit(samples.points[self.members(samples)])
        cells = np.where(context.space.discrete, unit, np.rint(unit * 2 * needed))
        missing = needed - len(np.unique(cells, axis=0))
        return np.vstack([self.spread(context, missing), corners[~context.likely_to_fail(corners)]])

    def spread(self, context: Context, count: int) -> np.ndarray:
        """A Latin hypercube of the box; spare draws replace known points and likely failures."""
        samples = context.samples
        points = design(context, count, self.box.bounds)
        if count > 0 and (samples.n_failed or context.space.is_discrete):
            spares = design(context, _DRAWS_FOR_EACH_POINT * count, self.box.bounds)
            points = unknown(np.vstack([points, spares]), samples)
            points = points[np.argsort(context.likely_to_fail(points), kind="stable")[:count]]
        return points


def full_design(n: int) -> int:
    """The paper's number of samples at the root."""
    return 10 * n + 1


def root_samples(context: Context, options: DdsbbOptions) -> int:
    """The size of the first design. A budget that would end in it keeps a third for minimizers."""
    needed = options.initial_points or full_design(context.space.n)
    available = len(context.samples) + context.remaining()
    return needed if available >= needed else max(2 * available // 3 - 2, 1)


def unknown(points: np.ndarray, samples: Samples) -> np.ndarray:
    """The rows that have not been simulated, each once and in their order."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return points[~samples.known(points)]


class SearchTree:
    """The ``leaves``, which tile the space: their common bound, pruning and branching."""

    def __init__(self, context: Context, options: DdsbbOptions) -> None:
        self._context, self._options = context, options
        self.leaves = [Node(Box.whole(context.space))]
        self._bound_history: list[tuple[int, float]] = []

    @property
    def bound(self) -> float:
        return min(leaf.bound for leaf in self.leaves)

    def record_bound(self) -> None:
        samples, bound = self._context.samples, self.bound
        if samples.best is not None and math.isfinite(bound):
            if self._bound_history and self._bound_history[-1][0] == len(samples):
                self._bound_history.pop()
            self._bound_history.append((len(samples), bound))

    def report(self) -> Report:
        self.record_bound()
        found = self._context.samples.best is not None
        return Report(
            bound=self.bound if found else None,
            bound_history=tuple(self._bound_history),
            regions=[
                leaf.box.region(pruned=found and bool(self.is_pruned(leaf))) for leaf in self.leaves
            ],
        )

    def interim_report(self) -> Report:
        """Return ``report`` without recording it. The bound may not have seen the best sample."""
        tree = copy.copy(self)
        tree._bound_history = list(self._bound_history)
        bound = min(self.bound, self._context.samples.best_objective)
        report = tree.report()
        is_known = report.bound is not None and math.isfinite(bound)
        return replace(report, bound=bound if is_known else None)

    @staticmethod
    def ending_at_smallest_width(remaining: list[Node]) -> Ending:
        reason = "every remaining region reached the smallest width"
        if all(leaf.is_solved for leaf in remaining):
            return Ending(True, reason)
        return Ending(False, f"{reason}, but the subsolver could not bound all of them")

    def asked_gap(self, value: float) -> float | None:
        """The gap that the options allow at a bound of this value, or None if they name none."""
        options = self._options
        if options.absolute_gap is None and options.relative_gap is None:
            return None
        return max(options.absolute_gap or 0.0, (options.relative_gap or 0.0) * abs(value))

    def is_pruned(self, leaf: Node) -> bool:
        """Whether the leaf promises nothing better than the incumbent, and does not hold it."""
        samples = self._context.samples
        if samples.best is not None:
            incumbent, upper_bound = samples.best, samples.best_objective
        elif samples.least_infeasible is not None:
            incumbent = samples.least_infeasible
            upper_bound = samples.violations[incumbent]
        else:
            return False
        return leaf.bound >= upper_bound and not leaf.box.contains(samples.points[incumbent])

    def axis(self, leaf: Node) -> int | None:
        """The variable to branch on, or None for a leaf that is not to be branched."""
        box, options = leaf.box, self._options
        smallest = options.min_width or options.relative_width * box.space.width
        sides = box.divisible & (box.space.discrete | (box.width >= smallest))
        if leaf.ruled_out or not sides.any() or leaf.exhausted(self._context.samples):
            return None
        if (categories := sides & ~box.space.ordered).any():
            return int(categories.argmax())  # No estimator means anything between two options.
        if options.branching == "importance" and leaf.importance is not None:
            importance = np.where(sides, leaf.importance, 0.0)
            if importance.any():
                return int(importance.argmax())
        return box.longest_side(sides)

    def branch(self, leaf: Node, axis: int) -> list[Node]:
        """Replace a leaf by its children, and return those that the constraints leave open."""
        children = leaf.bisect(axis, self._context.samples)
        position = self.leaves.index(leaf)
        self.leaves[position : position + 1] = children
        for child in children:
            if self._context.constraints.rules_out(*child.box.bounds):
                child.rule_out()
        return [child for child in children if not child.ruled_out]
