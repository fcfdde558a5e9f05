"""The tree search of a model with algebra: always work on the leaf with the lowest bound."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.methods.ddsbb.estimators import capacity
from pyomo_blackbox.methods.ddsbb.nodes import Node, full_design, root_samples, unknown
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.methods.ddsbb.output_bounding import Estimate, OutputBounding
from pyomo_blackbox.methods.ddsbb.tree import Tree
from pyomo_blackbox.search.interface import Batch, Ending, Proposals, Report, Search, Steps

_GAP_SHARE = 1e-3  # The default gap, as a share of the objective's size.
_LEAST_SIZE = 1e-3  # The size of an objective near zero, as a share of its best quarter's spread.
_SAME_POINT = 5e-3  # In sides of the leaf.
_MOST_LAST_FITS = 12


@dataclass
class _Progress:
    """A leaf's last estimate, the samples that there were then, and its validations so far."""

    estimate: Estimate | None = None
    n_samples: int = -1
    all_starts: bool = False
    validations: int = 0
    is_finished: bool = False


class BestFirst:
    """Bound the leaf, simulate the minimizers that test its bound, and after a few tests branch."""

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        self._search, self._options = search, options
        self._tree, self._bounding = Tree(search, options), OutputBounding(search)
        self._progress = {self._tree.leaves[0]: _Progress()}
        self._design = np.empty(0, dtype=int)  # Its samples show the objective's spread.

    def propose(self) -> Proposals:
        search, tree = self._search, self._tree
        root = tree.leaves[0]
        points = root.design(search, root_samples(search, self._options))
        points = unknown(points, search.samples)
        outcomes = yield Batch(points, "design", project=False, may_skip=True)
        self._design = outcomes.indices[outcomes.indices >= 0]
        while not self._bounding.can_fit():
            yield Batch(root.spread(search, search.space.n + search.workers), "design")
        yield from self._close_gap()
        # Bands through the few calls of a shrunken design are too sure of themselves to end on.
        if (missing := full_design(search.space.n) - len(search.samples)) > 0:
            yield Batch(root.spread(search, missing), "design", project=False)
            yield from self._close_gap()
        if search.samples.best is None:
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
        tree, samples = self._tree, self._search.samples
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
        samples = self._search.samples
        first = samples.objectives[self._design] if len(self._design) > 3 else samples.objectives
        first = np.unique(first[np.isfinite(first)])
        if len(first) < 2:
            return float(np.abs(first).sum()) or 1.0
        least, low, high = np.quantile(first, [0, 0.25, 0.9]).tolist()
        return min(max(abs(samples.best_objective), _LEAST_SIZE * (low - least)), high - least)

    def _cutoff(self) -> float:
        """A leaf whose bound reaches this needs no more work."""
        best = self._search.samples.best_objective
        return best if best == math.inf else best - self._gap()

    def _gap(self) -> float:
        samples = self._search.samples
        asked = None if samples.best is None else self._tree.asked_gap(samples.best_objective)
        return _GAP_SHARE * self._size() if asked is None else asked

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
            has_news = (leaf.members(self._search.samples) >= progress.n_samples).any()
            if not leaf.ruled_out and (has_news or not progress.all_starts):
                self._update(leaf, all_starts=True)
        return self._open_leaves()

    def _cap(self) -> None:
        """A bound that lies above the best sample, whoever proposed that, was wrong."""
        samples = self._search.samples
        wrong = [leaf for leaf in self._tree.leaves if leaf.bound > samples.best_objective]
        for leaf in wrong:
            if leaf.box.contains(samples.points[samples.best]):
                leaf.bound, self._progress[leaf].all_starts = samples.best_objective, False

    def _update(self, leaf: Node, all_starts: bool = False) -> None:
        samples, bounding, progress = self._search.samples, self._bounding, self._progress[leaf]
        if leaf.exhausted(samples):
            leaf.bound, leaf.is_solved = leaf.least_feasible(samples), True
            progress.is_finished = True
        else:
            size = self._size()
            bounding.scale = min(max(self._gap() / _GAP_SHARE, _LEAST_SIZE * size), size)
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
        search = self._search
        tested: list[Node] = []
        points = np.empty((0, search.space.n))
        for leaf in leaves[: search.workers]:
            self._update(leaf)
            if leaf.bound < self._cutoff() and not self._progress[leaf].is_finished:
                new = unknown(self._test_points(leaf), search.samples)
                points = np.vstack([points, new])
                tested.append(leaf)
                self._progress[leaf].validations += 1 if len(new) else self._most_validations
        if len(points):
            idle = -len(points) % search.workers
            points = np.vstack([points, tested[0].spread(search, idle)])
            yield Batch(unknown(points, search.samples), "validation", project=False)
        for leaf in tested:
            self._branch_if_due(leaf)

    @property
    def _most_validations(self) -> int:
        return 2 * self._search.space.n + 1

    def _test_points(self, leaf: Node) -> np.ndarray:
        """The relaxation's minimizer and, if it promises a new best point, the predictions'."""
        search, estimate = self._search, self._progress[leaf].estimate
        if estimate is None or estimate.minimum is None:
            return leaf.spread(search, 1)
        box, points = leaf.box, []
        predicted = self._bounding.lowest_prediction(box, estimate)
        if predicted and not predicted.has_slack and predicted.value < self._cutoff():
            points.append(search.space.snap(predicted.point))
        minimizer = search.space.snap(estimate.minimum.point)
        unit = box.to_unit(
            np.vstack([search.samples.points[leaf.members(search.samples)], *points])
        )
        if (np.abs(unit - box.to_unit(minimizer)).max(axis=1) >= _SAME_POINT).all():
            points.append(minimizer)
        if points:
            return np.array(points)
        # Another call there would not narrow the bands, but more calls around it may.
        distinct = len(np.unique(np.rint(unit / _SAME_POINT), axis=0))
        return leaf.spread(search, int(distinct < self._most_validations))

    def _branch_if_due(self, leaf: Node) -> None:
        """Branch on a fractional integer, or once the leaf has had its validations."""
        space, progress = self._search.space, self._progress[leaf]
        minimum = progress.estimate.minimum if progress.estimate else None
        fractions = np.abs(minimum.point - space.snap(minimum.point)) if minimum else np.zeros(1)
        is_full = len(leaf.members(self._search.samples)) > capacity(space.n)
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
