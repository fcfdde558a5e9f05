"""The chain rule over a graph, planned once as index arrays and then run by NumPy.

The terms are those of Griewank and Walther, *Evaluating Derivatives*: paths without a fork are
multiplied out (preaccumulation), sparse gradients run forward, and adjoints run in reverse.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.external import Invocation
from pyomo_blackbox.subsolvers.derivatives.graph import OUTPUT, SUM, Graph
from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS, Formula, strong_zero_product


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=np.intp)


@dataclass
class _Rule:
    """A formula, the nodes it reads (first row: the node; then its arguments), where it writes."""

    formula: Formula
    operands: np.ndarray
    place: slice


@dataclass
class _ActiveInvocation:
    call: Invocation
    args: np.ndarray
    moving: np.ndarray
    place: slice


class _Layout:
    """Pairs of nodes, gathered a run at a time."""

    def __init__(self) -> None:
        self.left: list[np.ndarray] = []
        self.right: list[np.ndarray] = []
        self.size = 0

    def add(self, left: np.ndarray, right: np.ndarray) -> slice:
        self.left.append(left)
        self.right.append(right)
        self.size += len(left)
        return slice(self.size - len(left), self.size)

    def add_call(self, call: Invocation, active: np.ndarray, *, second: bool) -> _ActiveInvocation:
        args = np.array(call.args)
        moving = np.flatnonzero(active[args])
        left = args[moving] if second else np.array(call.nodes)
        place = self.add(left.repeat(len(moving)), np.tile(args[moving], len(left)))
        return _ActiveInvocation(call, args, moving, place)


class Edges:
    """The first derivatives of nodes, one for each argument that depends on the variables."""

    def __init__(self, graph: Graph) -> None:
        self.active = np.array(graph.degrees) > 0
        by_operator: dict[str, list[int]] = {}
        for _, operator, nodes in graph.stages:
            by_operator.setdefault(operator, []).extend(nodes)
        layout = _Layout()
        sums = graph.sums(by_operator.pop(SUM, []))
        moving = self.active[sums.args]
        linear = layout.add(sums.nodes.repeat(sums.lengths)[moving], sums.args[moving])
        by_operator.pop(OUTPUT, None)
        self.operands = {
            operator: np.array([(node, *graph.args[node]) for node in nodes]).T
            for operator, nodes in by_operator.items()
        }
        self._rules = []
        for operator, operands in self.operands.items():
            for i, formula in OPERATORS[operator].first.items():
                chosen = operands[:, self.active[operands[1 + i]]]
                if chosen.size:
                    self._rules.append(_Rule(formula, chosen, layout.add(chosen[0], chosen[1 + i])))
        self.calls = [call for call in graph.calls if self.active[call.nodes[0]]]
        self._calls = [layout.add_call(call, self.active, second=False) for call in self.calls]
        self.parents, self.children = joined(layout.left), joined(layout.right)
        self._constant_partials = np.ones(layout.size + 1)
        self._constant_partials[linear] = sums.coefficients[moving]

    def partials(self, values: np.ndarray) -> np.ndarray:
        """Return each edge's partial derivative, and a final 1 that stands for no edge."""
        partials = self._constant_partials.copy()
        for rule in self._rules:
            partials[rule.place] = rule.formula(*values[rule.operands])
        for item in self._calls:
            partials[item.place] = (
                item.call.jacobian(values[item.args]).take(item.moving, 1).ravel()
            )
        return partials


class Curvatures:
    """The second derivatives of nodes, one for each ordered pair of arguments that has one."""

    def __init__(self, edges: Edges) -> None:
        layout = _Layout()
        self._rules = []
        for operator, operands in edges.operands.items():
            for (i, j), formula in OPERATORS[operator].second.items():
                chosen = operands[:, edges.active[operands[1 + i]] & edges.active[operands[1 + j]]]
                if chosen.size:
                    for left, right in sorted({(i, j), (j, i)}):
                        place = layout.add(chosen[1 + left], chosen[1 + right])
                        self._rules.append(_Rule(formula, chosen, place))
        self._nodes = joined([rule.operands[0] for rule in self._rules])
        self._calls = [layout.add_call(call, edges.active, second=True) for call in edges.calls]
        self.left, self.right = joined(layout.left), joined(layout.right)

    def weighted(self, values: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        """Each second derivative times the adjoint of its node."""
        result = np.empty(len(self.left))
        for rule in self._rules:
            result[rule.place] = rule.formula(*values[rule.operands])
        elementwise = slice(len(self._nodes))
        result[elementwise] = strong_zero_product(result[elementwise], adjoints[self._nodes])
        for item in self._calls:
            hessian = item.call.hessian(values[item.args], adjoints[item.call.nodes])
            result[item.place] = hessian.take(item.moving, 0).take(item.moving, 1).ravel()
        return result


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

    def paths(self, partials: np.ndarray, multiply: Formula) -> np.ndarray:
        """For each edge, the product of the partial derivatives from it up to its anchor."""
        for jump in self._jumps:
            partials = multiply(partials, partials[jump])
        return partials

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

    def entries(self, partials: np.ndarray, multiply: Formula) -> np.ndarray:
        paths = self._gradients.paths(partials, multiply)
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
        self, values: np.ndarray, partials: np.ndarray, weights: np.ndarray, multiply: Formula
    ) -> np.ndarray:
        if not len(self.rows):
            return np.zeros(0)
        paths = self._gradients.paths(partials, multiply)
        gradients = self._gradients.entries(paths, multiply)
        seeds = np.bincount(self._roots, weights, self._size)
        adjoints = self._gradients.adjoints(paths, seeds, multiply)
        curvatures = self._curvatures.weighted(values, adjoints)
        halves = multiply(curvatures[self._pairs], gradients[self._left])
        return np.bincount(self._targets, multiply(halves[self._repeats], gradients[self._right]))
