"""The leaves of the tree: their common bound, pruning and branching."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.nodes import Node
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.search.interface import Ending, Report, Search


class Tree:
    """The ``leaves`` tile the space."""

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        self._search, self._options = search, options
        self.leaves = [Node(Box.whole(search.space))]
        self._bound_history: list[tuple[int, float]] = []

    @property
    def bound(self) -> float:
        return min(leaf.bound for leaf in self.leaves)

    def record_bound(self) -> None:
        samples, bound = self._search.samples, self.bound
        if samples.best is not None and math.isfinite(bound):
            if self._bound_history and self._bound_history[-1][0] == len(samples):
                self._bound_history.pop()
            self._bound_history.append((len(samples), bound))

    def report(self) -> Report:
        self.record_bound()
        found = self._search.samples.best is not None
        return Report(
            bound=self.bound if found else None,
            bound_history=tuple(self._bound_history),
            regions=[
                leaf.box.region(pruned=found and bool(self.is_pruned(leaf))) for leaf in self.leaves
            ],
        )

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
        samples = self._search.samples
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
        if leaf.ruled_out or not sides.any() or leaf.exhausted(self._search.samples):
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
        children = leaf.bisect(axis, self._search.samples)
        position = self.leaves.index(leaf)
        self.leaves[position : position + 1] = children
        for child in children:
            if self._search.constraints.rules_out(*child.box.bounds):
                child.rule_out()
        return [child for child in children if not child.ruled_out]
