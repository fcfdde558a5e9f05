"""The tree search of Zhai and Boukouvala, figure 6: sample, bound, prune and branch."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.contract import (
    Batch,
    Ending,
    Method,
    Proposals,
    Region,
    Report,
    Search,
    Steps,
)
from pyomo_blackbox.methods.ddsbb.bounding import Bounding
from pyomo_blackbox.methods.ddsbb.nodes import Node, unknown
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions

# The default gap, as a share of the spread of the best quarter of the feasible samples.
_GAP_SHARE = 1e-3
# Branching takes over from a validation that keeps finding lower values.
_MOST_VALIDATIONS = 10


class Ddsbb(Method):
    """Data-driven spatial branch and bound."""

    name = "ddsbb"
    summary = "Data-driven spatial branch and bound, with an estimated bound on the optimum"
    Options = DdsbbOptions
    max_variables = 200

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        super().__init__(search, options)
        self._bounding = Bounding(search, options)
        self._leaves = [Node(Box.whole(search.space))]
        self._bound_history: list[tuple[int, float]] = []

    def propose(self) -> Proposals:
        # Projection keeps to one box a batch, so under constraints nodes take turns.
        together = 1 if self.search.constraints.present else self.search.workers
        nodes = list(self._leaves)
        while nodes:
            for first in range(0, len(nodes), together):
                group = nodes[first : first + together]
                yield from self._sample(group)
                yield from self._validate(group)
            self._refit_outdated()
            self._record_bound()
            if self._gap_closed():
                return Ending(True, "the gap between the best value and the bound closed")
            nodes = self._branch()
        if self.search.samples.best is None:
            return Ending(False, "no region held a feasible point")
        return Ending(True, "every remaining region reached the smallest width")

    def report(self) -> Report:
        samples, space = self.search.samples, self.search.space
        branched = len(self._leaves) > 1
        # A run that stops at the root has a bound once the 2 n + 1 coefficients are determined.
        determined = samples.n_distinct - samples.n_failed > 2 * space.n
        if self.search.problem.is_exhausted(samples):
            for leaf in self._leaves:
                leaf.bounds_objective = samples.best is not None
                leaf.bound = self._least_value(leaf)
        elif determined and not branched:
            for leaf in self._leaves:
                self._bounding.update(leaf)
        elif branched:
            self._refit_outdated()
        self._record_bound()
        found = samples.best is not None
        return Report(
            bound=self._lower_bound() if found else None,
            bound_history=tuple(self._bound_history),
            regions=[
                Region(*leaf.box.bounds, pruned=found and bool(self._pruned(leaf)))
                for leaf in self._leaves
            ],
        )

    def _sample(self, nodes: list[Node]) -> Steps:
        points = [node.design(self.search, self._samples_needed(node)) for node in nodes]
        yield from self._simulate(np.vstack(points), nodes, "design")
        for node in nodes:
            node.parent = None

    def _samples_needed(self, node: Node) -> int:
        n = self.search.space.n
        if node.level > 1:
            # The paper prints the outer max as a min.
            return max(math.ceil(min(10 * n, 250) / node.level) + 1, 2 * n + 1)
        needed = self.options.initial_points or 10 * n + 1
        available = len(self.search.samples) + self.search.remaining()
        # A budget that would end in the design keeps a third for the minimizers.
        return needed if available >= needed else max(2 * available // 3 - 2, 1)

    def _validate(self, nodes: list[Node]) -> Steps:
        """Simulate the minimizers, and fit again wherever one comes out below the bound."""
        for _ in range(_MOST_VALIDATIONS):
            minimizers = [point for node in nodes for point in self._bounding.update(node)]
            if minimizers:
                yield from self._simulate(np.array(minimizers), nodes, "validation")
            nodes = [node for node in nodes if (self._bounding.values(node) < node.bound).any()]
            if not nodes:
                return
        for node in nodes:
            self._bounding.update(node)

    def _simulate(self, points: np.ndarray, nodes: list[Node], step: str) -> Steps:
        """Propose the new ones of these points. Idle workers sample ahead for the next level."""
        search = self.search
        points = unknown(points, search.samples)
        if not len(points):
            return
        idle = search.workers - len(points)
        if idle > 0:
            spares = [node.spread(search, math.ceil(idle / len(nodes))) for node in nodes]
            points = unknown(np.vstack([points, *spares]), search.samples)[: search.workers]
        lower = np.min([node.box.lower for node in nodes], axis=0)
        upper = np.max([node.box.upper for node in nodes], axis=0)
        yield Batch(points, step, within=(lower, upper))

    def _refit_outdated(self) -> None:
        """Bound again the leaves, pruned ones too, that a new best sample has proved wrong."""
        samples = self.search.samples
        if samples.best is None:
            return
        incumbent = samples.points[samples.best]
        for leaf in self._leaves:
            if not leaf.bounds_objective or (
                leaf.bound > samples.best_objective and leaf.box.contains(incumbent)
            ):
                source = leaf.parent or leaf
                self._bounding.update(source)
                leaf.bound, leaf.bounds_objective = source.bound, True

    def _lower_bound(self) -> float:
        return min(leaf.bound for leaf in self._leaves)

    def _record_bound(self) -> None:
        samples = self.search.samples
        bound = self._lower_bound()
        if samples.best is not None and math.isfinite(bound):
            if self._bound_history and self._bound_history[-1][0] == len(samples):
                self._bound_history.pop()
            self._bound_history.append((len(samples), bound))

    def _gap_closed(self) -> bool:
        samples, options = self.search.samples, self.options
        bound = self._lower_bound()
        if samples.best is None or not math.isfinite(bound):
            return False
        gap = samples.best_objective - bound
        if options.absolute_gap is None and options.relative_gap is None:
            # A gap can close by chance, if an underestimator fits poorly and has its minimum at
            # the best sample. Counting the misfit keeps the search going then.
            gap += max(leaf.misfit for leaf in self._leaves if not self._pruned(leaf))
            quartile = np.quantile(samples.objectives[samples.feasible], 0.25, method="lower")
            return gap <= _GAP_SHARE * (quartile - samples.best_objective)
        return gap <= max(options.absolute_gap or 0.0, (options.relative_gap or 0.0) * abs(bound))

    def _pruned(self, leaf: Node) -> bool:
        """Whether the leaf promises nothing better than the incumbent, and does not hold it."""
        samples = self.search.samples
        if samples.best is not None:
            incumbent, upper_bound = samples.best, samples.best_objective
        elif samples.least_infeasible is not None:
            incumbent = samples.least_infeasible
            upper_bound = samples.violations[incumbent]
        else:
            return False
        return leaf.bound >= upper_bound and not leaf.box.contains(samples.points[incumbent])

    def _branch(self) -> list[Node]:
        """Bisect the active leaves and return the children to be searched, best first."""
        search = self.search
        axes = {leaf: self._axis(leaf) for leaf in self._leaves if not self._pruned(leaf)}
        if search.samples.best is None and all(axis is None for axis in axes.values()):
            # Pruning is provisional until there is a feasible point.
            axes = {leaf: self._axis(leaf) for leaf in self._leaves}
        leaves, children = [], []
        for leaf in self._leaves:
            axis = axes.get(leaf)
            if axis is None:
                leaves.append(leaf)
                continue
            for child in leaf.bisect(axis, search.samples):
                leaves.append(child)
                if search.constraints.rules_out(*child.box.bounds):
                    child.rule_out()
                else:
                    children.append(child)
        self._leaves = leaves
        return sorted(children, key=self._least_value)

    def _least_value(self, node: Node) -> float:
        return float(self._bounding.values(node).min(initial=math.inf))

    def _axis(self, leaf: Node) -> int | None:
        """The variable to branch on, or None for a leaf that is not to be branched."""
        box, options = leaf.box, self.options
        smallest = options.min_width or options.relative_width * box.space.width
        sides = box.divisible & (box.space.discrete | (box.width >= smallest))
        if leaf.ruled_out or not sides.any() or leaf.exhausted(self.search.samples):
            return None
        if (categories := sides & ~box.space.ordered).any():
            return int(categories.argmax())  # No estimator means anything between two options.
        if options.branching == "importance" and leaf.importance is not None:
            importance = np.where(sides, leaf.importance, 0.0)
            if importance.any():
                return int(importance.argmax())
        return box.longest_side(sides)
