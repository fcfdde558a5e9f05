"""The interpolation points since the last restart, and their rescaled values (section 5.2)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.rbfopt.options import RbfoptOptions
from pyomo_blackbox.problem.axes import Listed
from pyomo_blackbox.search.interface import Outcomes, Search
from pyomo_blackbox.surrogates.rbf import RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import basis_named

MOST_NODES = 1500
# Others' samples come in clusters, which make an interpolant swing: keep them this far apart.
_CLUSTER = 0.02


class Model(NamedTuple):
    basis: str
    smoothing: float = 0.0


class Nodes:
    """A node is a sample, or a low-fidelity point with an interval: the paper's set N."""

    def __init__(self, search: Search, options: RbfoptOptions, first_sample: int) -> None:
        self._search, self._options = search, options
        space = search.space
        self.listed = np.array([isinstance(axis, Listed) for axis in space.axes])
        plain = space.width[~self.listed]
        is_skewed = plain.max(initial=0) > options.domain_ratio * plain.min(initial=np.inf)
        # Of each axis in the interpolant's coordinates; a catalogue or category has length one.
        self._lengths = np.ones(space.n)
        self._lengths[~self.listed] = 1 if is_skewed else plain / plain.max(initial=0)
        self._stretch = np.repeat(self._lengths, [axis.n_features for axis in space.axes])
        self.points = np.empty((0, len(self._stretch)))
        self.intervals: dict[int, tuple[float, float, float]] = {}
        self.origins: dict[int, np.ndarray] = {}
        self._sample_of: list[int] = []
        self._seen = first_sample
        self._systems: dict[Model, RbfSystem] = {}

    def __len__(self) -> int:
        return len(self.points)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return self._search.space.encode(points) * self._stretch

    def unscaled(self, points: np.ndarray) -> np.ndarray:
        return self._search.space.decode(points / self._stretch)

    def coordinates(self, x: Sequence[Any], positions: Mapping[int, Any]) -> list[Any]:
        """``unscaled`` as algebra in ``x``, given the positions in catalogues and categories."""
        space = self._search.space
        columns = np.cumsum([axis.n_features for axis in space.axes]) - 1
        units = (space.width / self._lengths).tolist()
        return [
            positions[i] if i in positions else axis.lower + units[i] * x[columns[i]]
            for i, axis in enumerate(space.axes)
        ]

    def gaps(self, scaled: np.ndarray) -> np.ndarray:
        """The distance from each point to the nearest node."""
        return cdist(scaled, self.points).min(axis=1, initial=np.inf)

    def add_samples(self, own: np.ndarray) -> None:
        """Take in the samples that are new, best first. ``own`` are this method's."""
        samples = self._search.samples
        new = np.arange(self._seen, len(samples))
        self._seen = len(samples)
        for index in new[np.argsort(samples.values(new), kind="stable")].tolist():
            point = self.scaled(samples.points[index])
            distances = np.linalg.norm(self.points - point, axis=1)
            gap = distances.min(initial=np.inf)
            if gap < 1e-12 and int(distances.argmin()) in self.intervals:
                self.make_exact(int(distances.argmin()), index)
            elif index in own or index == samples.best:
                if gap > 0 or self._search.noisy:
                    self._append(point, index)
            elif (gap > _CLUSTER or self._search.noisy) and len(self) < MOST_NODES * 2 // 3:
                self._append(point, index)

    def make_exact(self, node: int, sample: int) -> None:
        if self.intervals.pop(node, None) is not None:
            self._sample_of[node] = sample

    def add_estimates(self, outcomes: Outcomes) -> list[int]:
        """Take in low-fidelity outcomes, and return their nodes."""
        assert outcomes.lower is not None and outcomes.upper is not None
        added = []
        for point, *interval in zip(
            outcomes.points, outcomes.values, outcomes.lower, outcomes.upper
        ):
            if np.isfinite(interval).all() and self.gaps(self.scaled(point)[None])[0] > 0:
                added.append(len(self))
                self.intervals[len(self)] = (interval[0], interval[1], interval[2])
                self.origins[len(self)] = point
                self._append(self.scaled(point), -1)
        return added

    def _append(self, point: np.ndarray, sample: int) -> None:
        self.points = np.vstack([self.points, point])
        self._sample_of.append(sample)

    def values(self) -> np.ndarray:
        """Three rows: the estimates, the lower bounds and the upper bounds."""
        merits = np.r_[self._search.samples.filled_values(), np.nan]
        values = np.tile(merits[self._sample_of], (3, 1))
        for node, interval in self.intervals.items():
            values[:, node] = interval
        return values

    def system(self, model: Model) -> RbfSystem:
        """The factorization for a basis, brought up to date."""
        if model not in self._systems:
            basis = basis_named(model.basis, self._options.shape)
            self._systems[model] = RbfSystem(basis, self.points, model.smoothing)
        system = self._systems[model]
        system.extend(self.points[len(system.points) :])
        return system


def rescaling(values: np.ndarray, options: RbfoptOptions) -> Callable[[np.ndarray], np.ndarray]:
    """Section 5.2.1: a logarithm and clipping where needed, then lowest 0 and median 1."""
    lowest, decile, median = np.quantile(values, [0, 0.1, 0.5])
    is_wide = median - lowest > options.log_threshold
    # The paper adds 1, which makes a spike of the lowest point when values are in the millions.
    floor = lowest if lowest >= 1 else max(1, decile - lowest)

    def compress(raw: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(raw - lowest + floor, floor / 10)) if is_wide else raw

    compressed = compress(values)
    bottom, middle, top = np.quantile(compressed, [0, 0.5, 1])
    is_clipped = np.abs(compressed).max() > options.clip_ratio * np.abs(compressed).min()
    ceiling = middle if is_clipped and middle > bottom else np.inf
    unit = max(middle - bottom, 1e-9 * (min(top, ceiling) - bottom)) or 1.0
    return lambda raw: (np.minimum(compress(raw), ceiling) - bottom) / unit
