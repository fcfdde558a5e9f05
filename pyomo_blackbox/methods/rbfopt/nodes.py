"""The interpolation points of ``rbfopt``, and the choice of a basis for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real
from pyomo_blackbox.model.variables import Listed
from pyomo_blackbox.search.interface import Context, Outcomes
from pyomo_blackbox.surrogates.rbf import RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import BASES, basis_named


@dataclass(frozen=True)
class RbfoptOptions:
    """The options of ``rbfopt``."""

    basis: str = option(
        "auto",
        one_of("auto", *BASES),
        "The radial basis function. 'auto' chooses by cross-validation in every cycle.",
    )
    shape: float = option(1.0, real(0, strict=True), "The multiquadric's gamma.")
    initial_points: int | None = option(
        None, integer(1), "The size of each Latin hypercube. Default: n + 1."
    )
    global_steps: int = option(5, integer(1), "The global steps of a cycle: the paper's kappa.")
    infstep: bool = option(False, BOOLEAN, "Begin each cycle with a step of pure exploration.")
    dynamic_target: bool = option(
        True, BOOLEAN, "Measure later targets of a cycle from lower values than the largest."
    )
    restricted_search: bool = option(
        True, BOOLEAN, "Keep the later global steps near the interpolant's minimizer."
    )
    repeat_local: bool = option(False, BOOLEAN, "Repeat a local step that improved the best value.")
    restart_cycles: int = option(
        5, integer(0), "Restart after so many cycles without improvement. 0: never."
    )
    min_improvement: float = option(
        1e-3,
        real(0),
        "The relative gain that counts as an improvement, for restarts and for confirming a "
        "low-fidelity point.",
    )
    min_distance: float = option(
        1e-5, real(0), "The least distance between two points, as a share of the ranges."
    )
    domain_ratio: float = option(
        5.0, real(1), "Scale each variable by its own range if the ranges differ more than this."
    )
    log_threshold: float = option(
        1e6, real(0), "Fit logarithms if the median exceeds the lowest value by more than this."
    )
    clip_ratio: float = option(
        1e3, real(1), "Clip values at the median if their magnitudes differ more than this."
    )
    fast_iterations: int | None = option(
        None, integer(0), "The most steps that use low_fidelity. Default: 20 (n + 1)."
    )
    fast_restarts: int = option(2, integer(1), "Stop using low_fidelity at this restart.")


MOST_NODES = 1500
# Others' samples come in clusters, which make an interpolant swing: keep them this far apart.
_CLUSTER = 0.02


class RbfChoice(NamedTuple):
    """A radial basis function, by name, and the smoothing of its interpolant."""

    basis: str
    smoothing: float = 0.0


class Nodes:
    """The interpolation points since the last restart, and their rescaled values.

    A node is a sample, or a low-fidelity point with an interval: the paper's set N.
    """

    def __init__(self, context: Context, options: RbfoptOptions, first_sample: int) -> None:
        self._context, self._options = context, options
        space = context.space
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
        self._systems: dict[RbfChoice, RbfSystem] = {}

    def __len__(self) -> int:
        return len(self.points)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return self._context.space.encode(points) * self._stretch

    def unscaled(self, points: np.ndarray) -> np.ndarray:
        return self._context.space.decode(points / self._stretch)

    def coordinates(self, x: Sequence[Any], positions: Mapping[int, Any]) -> list[Any]:
        """``unscaled`` as algebra in ``x``, given the positions in catalogues and categories."""
        space = self._context.space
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
        samples = self._context.samples
        new = np.arange(self._seen, len(samples))
        self._seen = len(samples)
        for index in new[np.argsort(samples.values(new), kind="stable")].tolist():
            point = self.scaled(samples.points[index])
            distances = np.linalg.norm(self.points - point, axis=1)
            gap = distances.min(initial=np.inf)
            if gap < 1e-12 and int(distances.argmin()) in self.intervals:
                self.make_exact(int(distances.argmin()), index)
            elif index in own or index == samples.best:
                if gap > 0 or self._context.noisy:
                    self._append(point, index)
            elif (gap > _CLUSTER or self._context.noisy) and len(self) < MOST_NODES * 2 // 3:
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
        merits = np.r_[self._context.samples.filled_values(), np.nan]
        values = np.tile(merits[self._sample_of], (3, 1))
        for node, interval in self.intervals.items():
            values[:, node] = interval
        return values

    def system(self, model: RbfChoice) -> RbfSystem:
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


_LOCAL_SHARE, _GLOBAL_SHARE = 0.1, 0.7
_SMOOTHINGS = (1e-2, 1e-3, 1e-1, 1.0)


def order_errors(values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """q_kj: by how many places each left-out point is misranked, lowest value first."""
    order = np.argsort(values, kind="stable")
    ranked, predicted = values[order], predictions[order]
    places = np.searchsorted(ranked, predicted) - (ranked < predicted)
    return np.abs(places - np.arange(len(values)))


def select_models(
    nodes: Nodes, values: np.ndarray, options: RbfoptOptions, noisy: bool
) -> tuple[RbfChoice, RbfChoice]:
    """Return the bases for global and for local steps, by cross-validation (section 3)."""
    names = BASES if options.basis == "auto" else (options.basis,)
    models = [RbfChoice(name) for name in names]
    if noisy:
        models = [RbfChoice(name, smoothing) for name in names[:2] for smoothing in _SMOOTHINGS]
    if len(models) == 1 or len(nodes) <= nodes.points.shape[1] + 2:
        return models[0], models[0]
    predictions = np.array([nodes.system(model).leave_one_out(values) for model in models])
    if noisy:
        # The lowest values are the luckiest, so ranking them well proves nothing.
        best = models[int(np.square(predictions - values).sum(axis=1).argmin())]
        return best, best
    errors = np.array([order_errors(values, row) for row in predictions])
    for_global, for_local = (
        models[int(errors[:, : max(int(share * len(values)), 1)].mean(axis=1).argmin())]
        for share in (_GLOBAL_SHARE, _LOCAL_SHARE)
    )
    return for_global, for_local
