"""Stationary kernels, each with a learned metric and a prior on it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from pyomo_blackbox.parameters import PARAMETERS

_METRIC_STEP = 0.3  # A relative change of the metric that counts as a step of length one.
_MOST_ROTATED = 16  # With more inputs the metric is diagonal.

PullBack = Callable[[np.ndarray], np.ndarray]


class Kernel(ABC):
    """A correlation k(q) with k(0) = 1, where q is the squared distance between scaled points.

    ``metric`` stands for the hyperparameters that scale the points. ``log_extent`` is the
    logarithm of the training points' root mean square distance from the origin.
    """

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return q for each pair of scaled points."""
        return cdist(first, second, "sqeuclidean")

    @abstractmethod
    def profile(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return k and its rate of decay, -d log(k) / dq."""

    def less_one(self, q: np.ndarray) -> np.ndarray:
        """Return k - 1."""
        return self.profile(q)[0] - 1

    @abstractmethod
    def initial_metric(self, n: int, log_extent: float) -> np.ndarray:
        """Return the metric from which a cold start searches."""

    @abstractmethod
    def scale(self, x: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return the rows of ``x`` in coordinates in which q is Euclidean."""

    @abstractmethod
    def squares(self, metric: np.ndarray) -> np.ndarray:
        """Return 1 / l^2 for the length scale l along each input."""

    @abstractmethod
    def prior(
        self, metric: np.ndarray, squares: np.ndarray, log_extent: float
    ) -> tuple[float, np.ndarray]:
        """Return the metric's negative log prior and its gradient."""

    @abstractmethod
    def by_scaled(self, metric: np.ndarray, scaled: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Return the gradient by the metric of a cost whose gradient by the scaled points is
        2 ``scale(pulls)``."""

    @abstractmethod
    def by_log_squares(
        self, metric: np.ndarray, squares: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """Turn a gradient by the logarithms of ``squares`` into one by the metric."""

    @abstractmethod
    def steps(self, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit of each coordinate of ``move``, and its least value in those units."""

    @abstractmethod
    def move(self, metric: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, PullBack]:
        """Return the metric after a step, and what turns a gradient by it into one by the step."""


class RationalQuadratic(Kernel):
    """k = (1 + q / 2)^-2 with q = |M (x - x')|^2, for a full matrix M.

    Its tails are heavier than a Gaussian's, which suits clustered calls.
    """

    def profile(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        base = 2 / (2 + q)
        return base * base, base

    def less_one(self, q: np.ndarray) -> np.ndarray:
        """Return k - 1, with the digits that matter when length scales are long."""
        base = 2 / (2 + q)
        return -0.5 * q * base * (1 + base)

    def derivatives(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivative of k by q."""
        base = 2 / (2 + q)
        first = -base * base * base
        return first, -1.5 * first * base

    def initial_metric(self, n: int, log_extent: float) -> np.ndarray:
        return np.eye(n) * math.exp(-log_extent) / 2

    def scale(self, x: np.ndarray, metric: np.ndarray) -> np.ndarray:
        return x @ metric.T

    def squares(self, metric: np.ndarray) -> np.ndarray:
        return (metric * metric).sum(axis=0)

    def prior(
        self, metric: np.ndarray, squares: np.ndarray, log_extent: float
    ) -> tuple[float, np.ndarray]:
        n = len(metric)
        if not n:
            return 0.0, metric.copy()
        factors, pivots, is_singular = lapack.dgetrf(metric)
        if is_singular:
            return math.inf, metric
        logs = np.log(squares) / 2
        level = float(logs.sum()) / n
        spread, size = logs - level, level + log_extent + 1
        skew = n * level - np.log(np.abs(factors.diagonal())).sum()  # Zero along the axes.
        on_spread, on_size = PARAMETERS.gp_anisotropy_prior, PARAMETERS.gp_length_prior
        # With more inputs, it is likelier that some direction explains the calls by luck.
        on_skew = PARAMETERS.gp_rotation_prior * n
        cost = on_spread * (spread @ spread) + on_size * size**2 + on_skew * skew
        by_logs = 2 * on_spread * spread + (2 * on_size * size / n + on_skew)
        inverse = lapack.dgetri(factors, pivots)[0]
        return float(cost), metric * (by_logs / squares) - on_skew * inverse.T

    def by_scaled(self, metric: np.ndarray, scaled: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        return 2 * scaled.T @ pulls

    def by_log_squares(
        self, metric: np.ndarray, squares: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        return metric * (2 * gradient / squares)

    def steps(self, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = int(_free_entries(len(metric), PARAMETERS.gp_full_metric)[0].sum())
        least = np.full(1 + count, -0.75 / _METRIC_STEP)  # Short of a singular metric.
        least[0] = -np.inf
        return np.full(1 + count, _METRIC_STEP), least

    def move(self, metric: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, PullBack]:
        """Return (I + S) exp(s) M, where ``step`` holds s and then the free entries of S."""
        free, identity = _free_entries(len(metric), PARAMETERS.gp_full_metric)
        change = identity.copy()
        change[free] += step[1:]
        resized = math.exp(step[0]) * metric
        moved = change @ resized
        return moved, lambda by: np.concatenate([[np.vdot(by, moved)], (by @ resized.T)[free]])


@cache
def _free_entries(n: int, may_rotate: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which entries of a metric's change are free, and the identity."""
    return np.full((n, n), may_rotate and n <= _MOST_ROTATED) | np.eye(n, dtype=bool), np.eye(n)


RATIONAL_QUADRATIC = RationalQuadratic()


@dataclass(frozen=True)
class _DiagonalKernel(Kernel):
    """A kernel with one length scale for each input, whose logarithms may share parameters.

    log(1 / l_i^2) is the sum of ``metric[terms[:, i]]``. The entries of the metric have
    independent normal priors, of this ``mean`` and standard ``deviation``.
    """

    terms: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    def initial_metric(self, n: int, log_extent: float) -> np.ndarray:
        return self.mean

    def scale(self, x: np.ndarray, metric: np.ndarray) -> np.ndarray:
        return x * np.sqrt(self.squares(metric))

    def squares(self, metric: np.ndarray) -> np.ndarray:
        return np.exp(metric[self.terms].sum(axis=0))

    def prior(
        self, metric: np.ndarray, squares: np.ndarray, log_extent: float
    ) -> tuple[float, np.ndarray]:
        scores = (metric - self.mean) / self.deviation
        return float(scores @ scores) / 2, scores / self.deviation

    def by_scaled(self, metric: np.ndarray, scaled: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        squares = self.squares(metric)
        return self.by_log_squares(metric, squares, (scaled * pulls).sum(axis=0) * np.sqrt(squares))

    def by_log_squares(
        self, metric: np.ndarray, squares: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        return np.bincount(self.terms.ravel(), np.tile(gradient, len(self.terms)), len(metric))

    def steps(self, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.deviation, np.full(len(metric), -np.inf)

    def move(self, metric: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, PullBack]:
        return metric + step, lambda by: by


class Exponential(_DiagonalKernel):
    """k = exp(-sqrt(q)), which is rough enough for the boundary between two classes."""

    def profile(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = np.sqrt(q)
        return np.exp(-distances), 0.5 / np.where(distances > 0, distances, np.inf)

    def less_one(self, q: np.ndarray) -> np.ndarray:
        return np.exp(-np.sqrt(q)) - 1


class Matern(_DiagonalKernel):
    """k = (1 + r + r^2 / 3) exp(-r) with r^2 = 5 q: Matérn 5/2, which is twice differentiable."""

    def profile(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r = np.sqrt(5 * q)
        polynomial = 1 + r + r * r / 3
        return polynomial * np.exp(-r), 5 / 6 * (1 + r) / polynomial


class SquaredExponential(_DiagonalKernel):
    """k = exp(-q), for up to thousands of inputs."""

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return q by a matrix product, which loses digits but is far quicker in many inputs."""
        q = -2 * (first @ second.T)
        q += np.einsum("ij,ij->i", first, first)[:, None]
        q += np.einsum("ij,ij->i", second, second)
        return q

    def profile(self, q: np.ndarray) -> tuple[np.ndarray, float]:
        return np.exp(-q), 1.0
