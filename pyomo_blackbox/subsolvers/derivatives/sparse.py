"""The chain rule over a graph, planned once as index arrays and then run by NumPy.

The terms are those of Griewank and Walther, *Evaluating Derivatives*: paths without a fork are
multiplied out (preaccumulation), sparse gradients run forward, and adjoints run in reverse.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.graph import Graph
from pyomo_blackbox.subsolvers.derivatives.operators import Formula
from pyomo_blackbox.subsolvers.derivatives.partials import Curvatures, Edges


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of several ranges end to end, after the range that each belongs to."""
    owners = np.arange(len(starts)).repeat(lengths)
    return owners, np.arange(len(owners)) + (starts - lengths.cumsum() + lengths)[owners]


@dataclass
class _Step:
    """``entries[place][targets] += paths[edges] * entries[sources]``."""

    edges: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    place: slice


class Gradients:
    """The sparse gradients of chosen nodes, as one array of entries.

    Only *anchors* hold a gradient: the variables, the chosen nodes and the shared ones. Every
    other node has one path up to an anchor, so a long chain costs no more than its length.
    """

    def __init__(self, graph: Graph, edges: Edges, chosen: np.ndarray) -> None:
        self.width = len(graph.variables)
        variables = np.array(list(graph.variables), dtype=np.intp)
        is_anchor = np.bincount(edges.children, minlength=len(graph)) != 1
        is_anchor[chosen] = is_anchor[variables] = True
        self._find_paths(edges, is_anchor)
        self._starts = np.zeros(len(graph), dtype=np.intp)
        self._lengths = np.zeros(len(graph), dtype=np.intp)
        self._starts[variables], self._lengths[variables] = np.arange(self.width), 1
        self.columns = np.arange(self.width)
        self._size = self.width
        self._steps: list[_Step] = []
        self._links: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        links = np.flatnonzero(is_anchor[edges.children])
        levels = np.array(graph.levels, dtype=np.intp)[self._anchors[edges.parents[links]]]
        order = np.argsort(levels, kind="stable")
        for group in np.split(links[order], np.flatnonzero(np.diff(levels[order])) + 1):
            if len(group):
                self._plan(group, self._anchors[edges.parents[group]], edges.children[group])

    def _find_paths(self, edges: Edges, is_anchor: np.ndarray) -> None:
        """Pointer jumping: each round doubles the length of path that an edge has absorbed."""
        none = len(edges.children)
        inner = np.flatnonzero(~is_anchor[edges.children])
        self._edge_above = np.full(len(is_anchor), none)
        self._edge_above[edges.children[inner]] = inner
        self._anchors = np.arange(len(is_anchor))
        self._anchors[edges.children[inner]] = edges.parents[inner]
        self._jumps = []
        jump = np.append(self._edge_above[edges.parents], none)
        while jump.min() < none:
            self._jumps.append(jump)
            jump, self._anchors = jump[jump], self._anchors[self._anchors]

    def _plan(self, links: np.ndarray, anchors: np.ndarray, children: np.ndarray) -> None:
        self._links.append((links, anchors, children))
        owners, sources = self.entries_of(children)
        keys = anchors[owners] * self.width + self.columns[sources]
        keys, targets = np.unique(keys, return_inverse=True)
        nodes, columns = np.divmod(keys, self.width)
        first = nodes.searchsorted(anchors)
        self._starts[anchors] = self._size + first
        self._lengths[anchors] = nodes.searchsorted(anchors, side="right") - first
        place = slice(self._size, self._size + len(keys))
        if place.stop > len(self.columns):
            self.columns = np.resize(self.columns, 2 * place.stop)
        self.columns[place] = columns
        self._size = place.stop
        self._steps.append(_Step(links[owners], sources, targets, place))

    def entries_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry in the gradients of ``nodes``: its index in ``nodes``, and its own."""
        return _ranges(self._starts[nodes], self._lengths[nodes])

    def paths(self, slopes: np.ndarray, multiply: Formula) -> np.ndarray:
        """For each edge, the product of the slopes from it up to its anchor."""
        for jump in self._jumps:
            slopes = multiply(slopes, slopes[jump])
        return slopes

    def entries(self, paths: np.ndarray, multiply: Formula) -> np.ndarray:
        entries = np.empty(self._size)
        entries[: self.width] = 1.0
        for step in self._steps:
            terms = multiply(paths[step.edges], entries[step.sources])
            entries[step.place] = np.bincount(step.targets, terms)
        return entries

    def adjoints(self, paths: np.ndarray, seeds: np.ndarray, multiply: Formula) -> np.ndarray:
        """The derivative of ``seeds @ nodes`` with respect to each node. Overwrites ``seeds``."""
        for links, anchors, children in reversed(self._links):
            np.add.at(seeds, children, multiply(seeds[anchors], paths[links]))
        return multiply(seeds[self._anchors], paths[self._edge_above])


class Jacobian:
    """The first derivatives of the roots, sorted by row and then by column."""

    def __init__(self, graph: Graph, edges: Edges) -> None:
        roots = np.array(graph.roots, dtype=np.intp)
        self._gradients = Gradients(graph, edges, roots)
        self.rows, self._sources = self._gradients.entries_of(roots)
        self.columns = self._gradients.columns[self._sources]
        self.row_starts = self.rows.searchsorted(np.arange(len(roots) + 1))

    def entries(self, slopes: np.ndarray, multiply: Formula) -> np.ndarray:
        paths = self._gradients.paths(slopes, multiply)
        return self._gradients.entries(paths, multiply)[self._sources]


class Hessian:
    """The lower triangle of the second derivatives of a weighted sum of the roots.

    It is the sum, over every node and pair (a, b) of its arguments, of
    adjoint(node) * d2 node / da db * gradient(a) gradient(b)'.
    """

    def __init__(self, graph: Graph, edges: Edges) -> None:
        self._size = len(graph)
        self._roots = np.array(graph.roots, dtype=np.intp)
        self._curvatures = curvatures = Curvatures(edges)
        chosen = np.concatenate([self._roots, curvatures.left])
        self._gradients = gradients = Gradients(graph, edges, chosen)
        pairs, left = gradients.entries_of(curvatures.left)
        repeats, right = gradients.entries_of(curvatures.right[pairs])
        lower = gradients.columns[left][repeats] >= gradients.columns[right]
        self._pairs, self._left = pairs, left
        self._repeats, self._right = repeats[lower], right[lower]
        keys = gradients.columns[left][self._repeats] * gradients.width
        keys, self._targets = np.unique(keys + gradients.columns[self._right], return_inverse=True)
        self.rows, self.columns = np.divmod(keys, max(gradients.width, 1))

    def entries(
        self, values: np.ndarray, slopes: np.ndarray, weights: np.ndarray, multiply: Formula
    ) -> np.ndarray:
        if not len(self.rows):
            return np.zeros(0)
        paths = self._gradients.paths(slopes, multiply)
        gradients = self._gradients.entries(paths, multiply)
        seeds = np.bincount(self._roots, weights, self._size)
        adjoints = self._gradients.adjoints(paths, seeds, multiply)
        curvatures = self._curvatures.weighted(values, adjoints)
        halves = multiply(curvatures[self._pairs], gradients[self._left])
        return np.bincount(self._targets, multiply(halves[self._repeats], gradients[self._right]))
