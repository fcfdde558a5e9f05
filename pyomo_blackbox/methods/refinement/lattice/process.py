"""A Gaussian process that says which neighbours are worth a call."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from pyomo_blackbox.methods.refinement.lattice.moves import MOST_LEVELS
from pyomo_blackbox.problem import Space

_MOST_INDICATORS = 1000
_JITTER = 1e-8


class Process:
    """The kernel is exp(-Σ r_i (a (x_i - x'_i)² + b [x_i ≠ x'_i])), plus noise.

    The first term suits quantities and the second labels. ``tune`` sets a, b, the noise and
    each variable's relevance r_i to their most probable values.
    """

    def __init__(self, space: Space) -> None:
        self._n = space.n
        few = np.flatnonzero(
            space.discrete & (space.width > 1) & ((space.width < MOST_LEVELS) | ~space.ordered)
        )
        few = few[np.cumsum(space.width[few] + 1) <= _MOST_INDICATORS]
        self._label_axes = np.repeat(few, space.width[few].astype(int) + 1)
        levels = [np.arange(space.lower[i], space.upper[i] + 1) for i in few]
        self._labels = np.concatenate([np.empty(0), *levels])
        self._axes = np.r_[np.arange(space.n), self._label_axes]
        self._kinds = np.r_[np.zeros(space.n, int), np.ones(len(self._labels), int)]
        self._space = space
        self._origin, self._unit = space.lower, space.width
        # The logarithms of a, b, the noise and the r_i, and their normal priors.
        self._prior_mean = np.r_[np.log([1 / space.n, 0.1 / space.n, 1e-2]), np.zeros(space.n)]
        self._prior_spread = np.r_[2.0, 2.0, 3.0, np.full(space.n, 0.7)]
        self._logs = self._prior_mean.copy()

    def _features(self, points: np.ndarray) -> np.ndarray:
        is_label = points[:, self._label_axes] == self._labels
        has_order = self._space.ordered | (self._space.width == 1)
        return np.hstack([(points - self._origin) / self._unit * has_order, is_label])

    def _weights(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[self._kinds] + logs[3 + self._axes])

    def tune(self, points: np.ndarray, values: np.ndarray) -> None:
        """A few steps towards the most probable parameters, from where they were."""
        least = np.where(self._space.discrete, 1, 1e-6 * self._space.width)
        self._origin, self._unit = points[-1], np.maximum(np.ptp(points, axis=0), least)
        if np.ptp(values) == 0:
            return
        reach = 4 * self._prior_spread
        self._logs = minimize(
            self._misfit,
            self._logs,
            args=(self._features(points), values - values.mean()),
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([self._prior_mean - reach, self._prior_mean + reach]),
            options={"maxfun": 8, "maxiter": 6},
        ).x

    def _misfit(
        self, logs: np.ndarray, features: np.ndarray, values: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Minus the log posterior, with the signal's variance profiled out, and its gradient."""
        count, noise = len(values), np.exp(logs[2])
        scaled = features * np.sqrt(self._weights(logs))
        kernel = _kernel(scaled, scaled)
        factor = cholesky(
            kernel + (noise + _JITTER) * np.eye(count), lower=True, check_finite=False
        )
        inverse = dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        alpha = inverse @ values
        variance = values @ alpha / count
        by_entry = (inverse - np.outer(alpha, alpha / variance)) / 2
        weighted = by_entry * kernel
        by_feature = 2 * ((weighted @ scaled) * scaled).sum(axis=0)
        by_feature -= 2 * weighted.sum(axis=1) @ scaled**2
        gradient = np.r_[
            np.bincount(self._kinds, by_feature, 2),
            noise * by_entry.trace(),
            np.bincount(self._axes, by_feature, self._n),
        ]
        off = (logs - self._prior_mean) / self._prior_spread
        misfit = count / 2 * np.log(variance) + np.log(factor.diagonal()).sum() + off @ off / 2
        return misfit, gradient + off / self._prior_spread

    def fit(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Condition on samples, and return their values with the noise taken out."""
        self._roots = np.sqrt(self._weights(self._logs))
        self._scaled = self._features(points) * self._roots
        noise = np.exp(self._logs[2]) + _JITTER
        kernel = _kernel(self._scaled, self._scaled)
        kernel.flat[:: len(values) + 1] += noise
        self._factor = cholesky(kernel, lower=True, check_finite=False)
        self._mean = values.mean()
        self._alpha = cho_solve((self._factor, True), values - self._mean, check_finite=False)
        self._variance = (values - self._mean) @ self._alpha / len(values) or 1.0
        return values - noise * self._alpha

    def predict(self, points: np.ndarray, centre: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each point's value less that of one sample."""
        scaled = np.vstack([self._scaled[centre], self._features(points) * self._roots])
        kernel = _kernel(scaled, self._scaled)
        change = kernel[1:] - kernel[0]
        explained = solve_triangular(self._factor, change.T, lower=True, check_finite=False)
        variance = 2 - 2 * kernel[1:, centre] - (explained**2).sum(axis=0)
        return change @ self._alpha, np.sqrt(self._variance * np.maximum(variance, 1e-14))


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    exponent = 2 * (first @ second.T)
    exponent -= np.einsum("ij,ij->i", first, first)[:, None]
    exponent -= np.einsum("ij,ij->i", second, second)
    return np.exp(exponent, out=exponent)
