"""A Gaussian process through the calls of one black box that lie nearest to a point."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.likelihood import Likelihood, Posterior, kernel
from pyomo_blackbox.surrogates.trend import terms_of

_COLD_STEPS, _WARM_STEPS = 15, 6


class Tuning(enum.Enum):
    """What becomes of the last model's hyperparameters."""

    KEEP = enum.auto()
    IMPROVE = enum.auto()
    # They are improved, and then compete with a new start: the likelihood has local optima.
    CHALLENGE = enum.auto()


@dataclass(frozen=True)
class Axes:
    """Coordinates of size one around ``centre``; ``logarithmic`` inputs are positive."""

    centre: np.ndarray
    scale: np.ndarray
    logarithmic: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if not self.logarithmic.any():
            return (inputs - self.centre) / self.scale
        ratio = np.where(self.logarithmic, inputs / np.where(self.logarithmic, self.centre, 1), 1)
        return np.where(self.logarithmic, np.log(ratio), inputs - self.centre) / self.scale

    def derivatives(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inverse = 1 / np.where(self.logarithmic, inputs, 1)
        return inverse / self.scale, -(self.logarithmic * inverse**2) / self.scale


class LocalModel:
    """Predicts every output of a group, from calls that come nearest first.

    ``previous`` is the last model in the same axes. Without a trend the process is stationary.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        axes: Axes,
        noisy: bool,
        previous: LocalModel | None = None,
        tuning: Tuning = Tuning.IMPROVE,
        has_trend: bool = True,
    ) -> None:
        self.axes = axes
        x = axes(inputs)
        self.terms = terms_of(x.shape[1] if has_trend else 0)
        likelihood = Likelihood(x, outputs, noisy, self.terms)
        if previous is not None:
            fit = likelihood.maximize(previous.posterior, _WARM_STEPS * (tuning is not Tuning.KEEP))
        if previous is None or tuning is Tuning.CHALLENGE:
            fit = likelihood.maximize(None, _COLD_STEPS)
        self.posterior: Posterior = fit
        self.nodes = x @ fit.metric.T
        self._loadings = (likelihood.features * fit.term_variances).T
        self.coefficients = self._loadings @ fit.weights
        self.top = fit.warps.top(fit.warped)
        self.level = fit.mean + fit.weights.sum(axis=0)
        if not noisy and np.abs(x[0]).max(initial=0) < 1e-12:
            # The nugget must not blur the centre: constraints are judged from there.
            self.level = fit.warped[0] - kernel((self.nodes**2).sum(axis=1)) @ fit.weights
        closest = outputs[: 2 * x.shape[1] + 2]
        self.spread = np.maximum(np.ptp(closest, axis=0), 1e-9 * np.abs(closest).max(axis=0))
        self.spread[self.spread == 0] = 1.0

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """The outputs, each moved by so many of its standard deviations if those are given."""
        fit = self.posterior
        _, less_one, terms = self._basis(inputs)
        z = self.level + less_one @ fit.weights + terms @ self.coefficients
        if deviations is not None:
            explained = (self._explained(less_one, terms) ** 2).sum(axis=0)
            left = np.maximum(1 + (terms * terms) @ fit.term_variances - explained, 0)
            z = z + deviations * np.sqrt(np.outer(left, fit.variance))
        return fit.warps.inverse(z, self.top)[0]

    def ignorance(self, inputs: np.ndarray) -> np.ndarray:
        """For each pair of points, the covariance that the data leave, over the kernel's own."""
        points, less_one, terms = self._basis(inputs)
        explained = self._explained(less_one, terms)
        trend = (terms * self.posterior.term_variances) @ terms.T
        return 1 + kernel(cdist(points, points, "sqeuclidean")) + trend - explained.T @ explained

    def _basis(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points in the metric, their ``kernel`` with each call, and their trend's terms."""
        x = self.axes(inputs)
        points = x @ self.posterior.metric.T
        return points, kernel(cdist(points, self.nodes, "sqeuclidean")), self.terms(x)

    def _explained(self, less_one: np.ndarray, terms: np.ndarray) -> np.ndarray:
        covariances = 1 + less_one + terms @ self._loadings
        factor = self.posterior.factor
        return solve_triangular(factor, covariances.T, lower=True, check_finite=False)
