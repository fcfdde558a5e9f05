"""The solver ``ddsbb`` and its two tree searches: level by level, and best first."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.methods.ddsbb.relaxation import NodeFit, OutputBounding, capacity
from pyomo_blackbox.methods.ddsbb.tree import (
    DdsbbOptions,
    Node,
    SearchTree,
    full_design,
    root_samples,
    unknown,
)
from pyomo_blackbox.methods.ddsbb.underestimators import Bounding
from pyomo_blackbox.search.interface import Batch, Context, Ending, Method, Proposals, Report, Steps

# The default gap, as a share of the spread of the best quarter of the feasible samples.
_GAP_SHARE = 1e-3
# Branching takes over from a validation that keeps finding lower values.
_MOST_VALIDATIONS = 10


class LevelByLevel:
    """The paper's search (figure 6): sample, bound, prune and branch, a level at a time.

    It bounds the objective itself.
    """

    def __init__(self, context: Context, options: DdsbbOptions) -> None:
        self._context, self._options = context, options
        self._tree, self._bounding = SearchTree(context, options), Bounding(context, options)

    def propose(self) -> Proposals:
        # Projection keeps to one box a batch, so under constraints nodes take turns.
        together = 1 if self._context.constraints.present else self._context.workers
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
        if self._context.samples.best is None:
            return Ending(False, "no region held a feasible point")
        return self._tree.ending_at_smallest_width(self._tree.leaves)

    def report(self) -> Report:
        samples, space = self._context.samples, self._context.space
        branched = len(self._tree.leaves) > 1
        # A run that stops at the root has a bound once the 2 n + 1 coefficients are determined.
        determined = samples.n_distinct - samples.n_failed > 2 * space.n
        if self._context.problem.is_exhausted(samples):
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
        points = [node.design(self._context, self._samples_needed(node)) for node in nodes]
        yield from self._simulate(np.vstack(points), nodes, "design")
        for node in nodes:
            node.parent = None

    def _samples_needed(self, node: Node) -> int:
        n = self._context.space.n
        if node.level > 1:
            # The paper prints the outer max as a min.
            return max(math.ceil(min(10 * n, 250) / node.level) + 1, 2 * n + 1)
        return root_samples(self._context, self._options)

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
        context = self._context
        points = unknown(points, context.samples)
        if not len(points):
            return
        idle = context.workers - len(points)
        if idle > 0:
            spares = [node.spread(context, math.ceil(idle / len(nodes))) for node in nodes]
            points = unknown(np.vstack([points, *spares]), context.samples)[: context.workers]
        lower = np.min([node.box.lower for node in nodes], axis=0)
        upper = np.max([node.box.upper for node in nodes], axis=0)
        yield Batch(points, step, within=(lower, upper), may_skip=step == "design")

    def _refit_outdated(self) -> None:
        """Bound again the leaves, pruned ones too, that a new best sample has proved wrong."""
        samples = self._context.samples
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
        samples, bound = self._context.samples, self._tree.bound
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
        context = self._context
        axes = {
            leaf: self._tree.axis(leaf)
            for leaf in self._tree.leaves
            if not self._tree.is_pruned(leaf)
        }
        if context.samples.best is None and all(axis is None for axis in axes.values()):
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


_BEST_FIRST_GAP_SHARE = 1e-3  # The default gap, as a share of the objective's size.
_LEAST_SIZE = 1e-3  # The size of an objective near zero, as a share of its best quarter's spread.
_SAME_POINT = 5e-3  # In sides of the leaf.
_MOST_LAST_FITS = 12


@dataclass
class _Progress:
    """A leaf's last estimate, the samples that there were then, and its validations so far."""

    estimate: NodeFit | None = None
    n_samples: int = -1
    all_starts: bool = False
    validations: int = 0
    is_finished: bool = False


class BestFirst:
    """The tree search of a model with algebra, which always works on the lowest leaf.

    Bound the leaf, simulate the minimizers that test its bound, and after a few tests branch.
    """

    def __init__(self, context: Context, options: DdsbbOptions) -> None:
        self._context, self._options = context, options
        self._tree, self._bounding = SearchTree(context, options), OutputBounding(context)
        self._progress = {self._tree.leaves[0]: _Progress()}
        self._design = np.empty(0, dtype=int)  # Its samples show the objective's spread.

    def propose(self) -> Proposals:
        """Yield the root's design, then each lowest leaf's samples and minimizers."""
        context, tree = self._context, self._tree
        root = tree.leaves[0]
        points = root.design(context, root_samples(context, self._options))
        points = unknown(points, context.samples)
        outcomes = yield Batch(points, "design", close_recycles=False, may_skip=True)
        self._design = outcomes.indices[outcomes.indices >= 0]
        while not self._bounding.can_fit():
            yield Batch(root.spread(context, context.space.n + context.workers), "design")
        yield from self._close_gap()
        # Bands through the few calls of a shrunken design are too sure of themselves to end on.
        if (missing := full_design(context.space.n) - len(context.samples)) > 0:
            yield Batch(root.spread(context, missing), "design", close_recycles=False)
            yield from self._close_gap()
        if context.samples.best is None:
            return Ending(False, "no region held a feasible point")
        if tree.bound >= self._cutoff():
            return Ending(True, "the gap between the best value and the bound closed")
        return tree.ending_at_smallest_width(
            [leaf for leaf in tree.leaves if leaf.bound < self._cutoff()]
        )

    def _close_gap(self) -> Steps:
        while leaves := self._open_leaves() or self._reopened_leaves():
            yield from self._validate(leaves)
            self._tree.record_bound()
        self._tree.record_bound()

    def report(self) -> Report:
        """While the gap is open, bound the lowest leaves again with the samples that came since."""
        tree, samples = self._tree, self._context.samples
        if samples.best is not None and self._bounding.can_fit():
            for _ in range(_MOST_LAST_FITS):
                self._cap()
                lowest = min(tree.leaves, key=lambda leaf: leaf.bound)
                progress = self._progress[lowest]
                is_settled = progress.n_samples == len(samples) or lowest.bound >= self._cutoff()
                if lowest.ruled_out or (progress.all_starts and is_settled):
                    break
                self._update(lowest, all_starts=True)
        self._cap()
        return tree.report()

    def _size(self) -> float:
        """The best value's size, unless an offset makes that tiny or larger than the spread."""
        samples = self._context.samples
        first = samples.objectives[self._design] if len(self._design) > 3 else samples.objectives
        first = np.unique(first[np.isfinite(first)])
        if len(first) < 2:
            return float(np.abs(first).sum()) or 1.0
        least, low, high = np.quantile(first, [0, 0.25, 0.9]).tolist()
        return min(max(abs(samples.best_objective), _LEAST_SIZE * (low - least)), high - least)

    def _cutoff(self) -> float:
        """A leaf whose bound reaches this needs no more work."""
        best = self._context.samples.best_objective
        return best if best == math.inf else best - self._gap()

    def _gap(self) -> float:
        samples = self._context.samples
        asked = None if samples.best is None else self._tree.asked_gap(samples.best_objective)
        return _BEST_FIRST_GAP_SHARE * self._size() if asked is None else asked

    def _open_leaves(self) -> list[Node]:
        self._cap()
        cutoff = self._cutoff()
        leaves = [leaf for leaf in self._tree.leaves if leaf.bound < cutoff]
        leaves = [leaf for leaf in leaves if not self._progress[leaf].is_finished]
        return sorted(leaves, key=lambda leaf: leaf.bound)

    def _reopened_leaves(self) -> list[Node]:
        """Before the search ends, every leaf is bounded with all its samples, from all starts."""
        for leaf in self._tree.leaves:
            progress = self._progress[leaf]
            has_news = (leaf.members(self._context.samples) >= progress.n_samples).any()
            if not leaf.ruled_out and (has_news or not progress.all_starts):
                self._update(leaf, all_starts=True)
        return self._open_leaves()

    def _cap(self) -> None:
        """A bound that lies above the best sample, whoever proposed that, was wrong."""
        samples = self._context.samples
        wrong = [leaf for leaf in self._tree.leaves if leaf.bound > samples.best_objective]
        for leaf in wrong:
            if leaf.box.contains(samples.points[samples.best]):
                leaf.bound, self._progress[leaf].all_starts = samples.best_objective, False

    def _update(self, leaf: Node, all_starts: bool = False) -> None:
        samples, bounding, progress = self._context.samples, self._bounding, self._progress[leaf]
        if leaf.exhausted(samples):
            leaf.bound, leaf.is_solved = leaf.least_feasible(samples), True
            progress.is_finished = True
        else:
            size = self._size()
            bounding.scale = min(max(self._gap() / _BEST_FIRST_GAP_SHARE, _LEAST_SIZE * size), size)
            bounding.offset = 0.0 if samples.best is None else samples.best_objective
            progress.estimate = bounding.update(leaf, progress.estimate, self._cutoff(), all_starts)
        least = leaf.least_feasible(samples)
        if leaf.bound >= least:
            # An old bound that a sample has reached says nothing, unless a solve confirms it.
            leaf.bound = least if leaf.is_solved else -math.inf
        progress.n_samples = len(samples)
        progress.all_starts = all_starts or leaf.bound >= self._cutoff()

    def _validate(self, leaves: list[Node]) -> Steps:
        """Test the bounds of the lowest leaves, as many as keep the workers busy."""
        context = self._context
        tested: list[Node] = []
        points = np.empty((0, context.space.n))
        for leaf in leaves[: context.workers]:
            self._update(leaf)
            if leaf.bound < self._cutoff() and not self._progress[leaf].is_finished:
                new = unknown(self._test_points(leaf), context.samples)
                points = np.vstack([points, new])
                tested.append(leaf)
                self._progress[leaf].validations += 1 if len(new) else self._most_validations
        if len(points):
            idle = -len(points) % context.workers
            points = np.vstack([points, tested[0].spread(context, idle)])
            yield Batch(unknown(points, context.samples), "validation", close_recycles=False)
        for leaf in tested:
            self._branch_if_due(leaf)

    @property
    def _most_validations(self) -> int:
        return 2 * self._context.space.n + 1

    def _test_points(self, leaf: Node) -> np.ndarray:
        """The relaxation's minimizer and, if it promises a new best point, the predictions'."""
        context, estimate = self._context, self._progress[leaf].estimate
        if estimate is None or estimate.minimum is None:
            return leaf.spread(context, 1)
        box, points = leaf.box, []
        predicted = self._bounding.lowest_prediction(box, estimate)
        if predicted and not predicted.has_slack and predicted.value < self._cutoff():
            points.append(context.space.snap(predicted.point))
        minimizer = context.space.snap(estimate.minimum.point)
        unit = box.to_unit(
            np.vstack([context.samples.points[leaf.members(context.samples)], *points])
        )
        if (np.abs(unit - box.to_unit(minimizer)).max(axis=1) >= _SAME_POINT).all():
            points.append(minimizer)
        if points:
            return np.array(points)
        # Another call there would not narrow the bands, but more calls around it may.
        distinct = len(np.unique(np.rint(unit / _SAME_POINT), axis=0))
        return leaf.spread(context, int(distinct < self._most_validations))

    def _branch_if_due(self, leaf: Node) -> None:
        """Branch on a fractional integer, or once the leaf has had its validations."""
        space, progress = self._context.space, self._progress[leaf]
        minimum = progress.estimate.minimum if progress.estimate else None
        fractions = np.abs(minimum.point - space.snap(minimum.point)) if minimum else np.zeros(1)
        is_full = len(leaf.members(self._context.samples)) > capacity(space.n)
        is_due = progress.validations >= self._most_validations
        has_categories = leaf.box.width[space.categories].any()
        axis = self._tree.axis(leaf)
        if fractions.max() > 1e-2 and not has_categories:
            axis = int(fractions.argmax())
        elif not (is_due or is_full or has_categories):
            return
        if axis is None:
            progress.is_finished = is_due
        else:
            self._tree.branch(leaf, axis)
            del self._progress[leaf]
            for child in self._tree.leaves:
                self._progress.setdefault(child, _Progress(progress.estimate))


# With more inputs, the calls that one fit can take leave its bands too wide to prune.
_MOST_INPUTS = 30


class Ddsbb(Method):
    """Data-driven spatial branch and bound, by whichever tree search suits the model."""

    name = "ddsbb"
    summary = "Data-driven spatial branch and bound, with an estimated bound on the optimum"
    Options = DdsbbOptions
    max_variables = 200

    def __init__(self, context: Context, options: DdsbbOptions) -> None:
        super().__init__(context, options)
        estimate = options.estimate or _what_to_estimate(context)
        self._tree_search = (BestFirst if estimate == "outputs" else LevelByLevel)(context, options)

    def propose(self) -> Proposals:
        return self._tree_search.propose()

    def report(self) -> Report:
        return self._tree_search.report()

    def interim_report(self) -> Report:
        """Return the bounds as they stand, since fitting them again would steer the search."""
        return self._tree_search._tree.interim_report()


def _what_to_estimate(context: Context) -> str:
    problem = context.problem
    is_large = context.space.has_many_integers or any(
        len(box.varying) > _MOST_INPUTS for box in problem.boxes
    )
    return "objective" if problem.is_bound_constrained or context.noisy or is_large else "outputs"
