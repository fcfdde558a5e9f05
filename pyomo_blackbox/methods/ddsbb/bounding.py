"""A node's lower bound from its samples, and the points that would put it to the test."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.nodes import Node
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.methods.ddsbb.svr import Svr
from pyomo_blackbox.methods.ddsbb.underestimator import ConstrainedMinimum, Underestimator
from pyomo_blackbox.search.interface import Search

# The LP does not tell values apart that are closer than this share of their range. Taking it off
# the bound keeps a gap open that has merely been lost among values of many decades.
_RESOLUTION = 1e-9
# Values are capped this many times as far above the least as the median is. What lies below
# the cap lies below the value, and an outlier no longer bends the fit and drags the bound down.
_OUTLIER = 10
# The median counts one sample in each cell of a grid this fine, so that clusters do not sway it.
_CELLS = 16


class Bounding:
    """Fits the underestimator of a node, in the node's own scale of inputs and values."""

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        self._search = search
        self._options = options

    def values(self, node: Node) -> np.ndarray:
        """What the node's bound must lie below, for each of its samples; infinite on failure."""
        samples = self._search.samples
        members = node.members(samples)
        values = samples.values(members) if node.bounds_objective else samples.violations[members]
        return np.where(np.isfinite(values), values, math.inf)

    def update(self, node: Node) -> list[np.ndarray]:
        """Set the node's bound and importance, and return the minimizers to be validated."""
        samples = self._search.samples
        node.bounds_objective = samples.best is not None
        node.misfit, node.is_solved = 0.0, True
        values = self.values(node)
        if not len(values):
            # Only the constraints on inputs keep a box empty that had its design.
            node.bound = math.inf if self._search.constraints.present else -math.inf
            return []
        worked = values < math.inf
        node.bound = least = float(values.min())
        if not worked.any() or node.exhausted(samples):
            return []
        points = samples.points[node.members(samples)]
        half_range = self._half_range(node, points[worked], values[worked])
        if half_range == 0:
            # Equal values make a plateau only if there are enough of them.
            node.misfit = 0.0 if worked.sum() > 2 * points.shape[1] else math.inf
            return []
        # A failure counts as the worst value, which steers both minimizers away from it.
        scaled = np.minimum((values / 2 - least / 2) / half_range, 1.0)
        lowest, misfit, minimizers = self._fit(node, points, scaled)
        node.bound = least + 2 * (min(lowest, 0.0) - _RESOLUTION) * half_range
        # With few samples for its 2 n + 1 coefficients, any underestimator fits well.
        tested = len(points) >= 2 * (2 * points.shape[1] + 1)
        node.misfit = 2 * misfit * half_range if tested else math.inf
        members = node.members(samples)[worked]
        if node.bounds_objective and not samples.feasible[members].all():
            relaxed = self._relaxed_bound(node.box, points[worked], samples.objectives[members])
            node.bound = max(node.bound, relaxed)
        return minimizers

    def _relaxed_bound(self, box: Box, points: np.ndarray, objectives: np.ndarray) -> float:
        """A bound on the objective alone: tighter where a penalty puts a kink in the values."""
        unit, least = box.to_unit(points), float(objectives.min())
        half_range = min(float(objectives.max()) / 2 - least / 2, _half_headroom(unit, objectives))
        if half_range == 0 or len(points) <= 2 * points.shape[1] + 1:
            return -math.inf
        scaled = np.minimum((objectives / 2 - least / 2) / half_range, 1.0)
        underestimator = Underestimator.fit(unit, scaled, unit[:0], scaled[:0])
        if underestimator is None:
            return -math.inf
        lowest = underestimator(self._minimizer(underestimator, box, points[scaled.argmin()]))
        return least + 2 * (min(float(lowest), 0.0) - _RESOLUTION) * half_range

    def _half_range(self, node: Node, points: np.ndarray, values: np.ndarray) -> float:
        """Half the range of the capped values: the whole of it might overflow."""
        least = float(values.min())
        half_range = float(values.max()) / 2 - least / 2
        if node.bounds_objective:
            # A node may hold nothing but outliers, which only the whole space reveals.
            first_least, headroom = self._first_scale
            half_range = min(half_range, headroom + max(first_least / 2 - least / 2, 0.0))
        return min(half_range, _half_headroom(node.box.to_unit(points), values))

    @cached_property
    def _first_scale(self) -> tuple[float, float]:
        """The least value and the headroom of all samples, when the objective is first bounded."""
        samples = self._search.samples
        values = samples.values()
        worked = np.isfinite(values)
        unit = self._search.space.to_unit(samples.points[worked])
        return float(values[worked].min()), _half_headroom(unit, values[worked])

    def _fit(
        self, node: Node, points: np.ndarray, values: np.ndarray
    ) -> tuple[float, float, list[np.ndarray]]:
        """The underestimator's minimum, misfit and minimizer, and the lowest prediction's point."""
        box, options = node.box, self._options
        unit = box.to_unit(points)
        cheap_points, cheap_values = points[:0], values[:0]
        if options.multifidelity or options.branching == "importance":
            svr = Svr(unit, values, self._search.noisy)
            node.importance = svr.importance()
            if options.multifidelity:
                cheap_points = self._low_fidelity_points(box)
                cheap_values = svr.predict(box.to_unit(cheap_points))
        minimizers = [cheap_points[cheap_values.argmin()]] if len(cheap_values) else []
        underestimator = Underestimator.fit(unit, values, box.to_unit(cheap_points), cheap_values)
        if underestimator is None:
            node.is_solved = False
            return -math.inf, 0.0, minimizers
        lowest = self._minimizer(underestimator, box, points[values.argmin()])
        misfit = float((values - underestimator(unit)).max())
        return float(underestimator(lowest)), misfit, [box.from_unit(lowest), *minimizers]

    def _low_fidelity_points(self, box: Box) -> np.ndarray:
        search = self._search
        unit = search.rng.random((self._options.low_fidelity_points, search.space.n))
        points = search.space.sample(unit, box.bounds)
        return points[search.constraints.satisfied(points)]

    def _minimizer(self, underestimator: Underestimator, box: Box, best: np.ndarray) -> np.ndarray:
        """In unit coordinates. Should the constrained solve fail, the box's minimum is safe."""
        point = underestimator.minimizer(box, best)
        if not self._search.constraints.satisfied(point[None])[0]:
            constrained = self._constrained_minimum.find(underestimator, box, best)
            if constrained is not None:
                return constrained
        return box.to_unit(point)

    @cached_property
    def _constrained_minimum(self) -> ConstrainedMinimum:
        return ConstrainedMinimum(self._search.constraints, self._search.space.n)


def _half_headroom(unit: np.ndarray, values: np.ndarray) -> float:
    """Half the distance from the least value to the cap; infinite if most values are the least."""
    apart = np.unique(np.rint(unit * _CELLS), axis=0, return_index=True)[1]
    return _OUTLIER * float(np.median(values[apart] / 2 - values.min() / 2)) or math.inf
