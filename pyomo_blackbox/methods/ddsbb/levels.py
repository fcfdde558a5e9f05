"""The tree search of Zhai and Boukouvala, figure 6: sample, bound, prune and branch."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.ddsbb.bounding import Bounding
from pyomo_blackbox.methods.ddsbb.nodes import Node, root_samples, unknown
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.methods.ddsbb.tree import Tree
from pyomo_blackbox.search.interface import Batch, Ending, Proposals, Report, Search, Steps

# The default gap, as a share of the spread of the best quarter of the feasible samples.
_GAP_SHARE = 1e-3
# Branching takes over from a validation that keeps finding lower values.
_MOST_VALIDATIONS = 10


class LevelByLevel:
    """The paper's search, which bounds the objective itself."""

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        self._search, self._options = search, options
        self._tree, self._bounding = Tree(search, options), Bounding(search, options)

    def propose(self) -> Proposals:
        # Projection keeps to one box a batch, so under constraints nodes take turns.
        together = 1 if self._search.constraints.present else self._search.workers
        nodes = list(self._tree.leaves)
        while nodes:
            for first in range(0, len(nodes), together):
                group = nodes[first : first + together]
                yield from self._sample(group)
                yield from self._validate(group)
            self._refit_outdated()
            self._tree.record_bound()
            if self._gap_closed():
                return Ending(True, "the gap between the best value and the bound closed")
            nodes = self._branch()
        if self._search.samples.best is None:
            return Ending(False, "no region held a feasible point")
        return self._tree.ending_at_smallest_width(self._tree.leaves)

    def report(self) -> Report:
        samples, space = self._search.samples, self._search.space
        branched = len(self._tree.leaves) > 1
        # A run that stops at the root has a bound once the 2 n + 1 coefficients are determined.
        determined = samples.n_distinct - samples.n_failed > 2 * space.n
        if self._search.problem.is_exhausted(samples):
            for leaf in self._tree.leaves:
                leaf.bounds_objective = samples.best is not None
                leaf.bound = self._least_value(leaf)
        elif determined and not branched:
            for leaf in self._tree.leaves:
                self._bounding.update(leaf)
        elif branched:
            self._refit_outdated()
        return self._tree.report()

    def _sample(self, nodes: list[Node]) -> Steps:
        points = [node.design(self._search, self._samples_needed(node)) for node in nodes]
        yield from self._simulate(np.vstack(points), nodes, "design")
        for node in nodes:
            node.parent = None

    def _samples_needed(self, node: Node) -> int:
        n = self._search.space.n
        if node.level > 1:
            # The paper prints the outer max as a min.
            return max(math.ceil(min(10 * n, 250) / node.level) + 1, 2 * n + 1)
        return root_samples(self._search, self._options)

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
        search = self._search
        points = unknown(points, search.samples)
        if not len(points):
            return
        idle = search.workers - len(points)
        if idle > 0:
            spares = [node.spread(search, math.ceil(idle / len(nodes))) for node in nodes]
            points = unknown(np.vstack([points, *spares]), search.samples)[: search.workers]
        lower = np.min([node.box.lower for node in nodes], axis=0)
        upper = np.max([node.box.upper for node in nodes], axis=0)
        yield Batch(points, step, within=(lower, upper), may_skip=step == "design")

    def _refit_outdated(self) -> None:
        """Bound again the leaves, pruned ones too, that a new best sample has proved wrong."""
        samples = self._search.samples
        if samples.best is None:
            return
        incumbent = samples.points[samples.best]
        for leaf in self._tree.leaves:
            if not leaf.bounds_objective or (
                leaf.bound > samples.best_objective and leaf.box.contains(incumbent)
            ):
                source = leaf.parent or leaf
                self._bounding.update(source)
                leaf.bound, leaf.bounds_objective = source.bound, True

    def _gap_closed(self) -> bool:
        samples, bound = self._search.samples, self._tree.bound
        if samples.best is None or not math.isfinite(bound):
            return False
        gap = samples.best_objective - bound
        if (allowed := self._tree.asked_gap(bound)) is None:
            # A gap can close by chance, if an underestimator fits poorly and has its minimum at
            # the best sample. Counting the misfit keeps the search going then.
            gap += max(leaf.misfit for leaf in self._tree.leaves if not self._tree.is_pruned(leaf))
            quartile = np.quantile(samples.objectives[samples.feasible], 0.25, method="lower")
            return gap <= _GAP_SHARE * (quartile - samples.best_objective)
        return gap <= allowed

    def _branch(self) -> list[Node]:
        """Bisect the active leaves and return the children to be searched, best first."""
        search = self._search
        axes = {
            leaf: self._tree.axis(leaf)
            for leaf in self._tree.leaves
            if not self._tree.is_pruned(leaf)
        }
        if search.samples.best is None and all(axis is None for axis in axes.values()):
            # Pruning is provisional until there is a feasible point.
            axes = {leaf: self._tree.axis(leaf) for leaf in self._tree.leaves}
        children = [
            child
            for leaf, axis in axes.items()
            if axis is not None
            for child in self._tree.branch(leaf, axis)
        ]
        return sorted(children, key=self._least_value)

    def _least_value(self, node: Node) -> float:
        return float(self._bounding.values(node).min(initial=math.inf))
