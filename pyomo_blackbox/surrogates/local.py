"""A Gaussian process through the calls of one black box that lie nearest to a point."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.likelihood import Likelihood, Posterior, kernel, kernel_derivatives
from pyomo_blackbox.surrogates.warps import IDENTITY

_COLD_ITERATIONS, _WARM_ITERATIONS = 15, 4
_MOST_CALLS, _MOST_NOISY_CALLS = 90, 150  # A fit takes cubic time.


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
    """Predicts every output, and is a ``VectorFunction`` for IPOPT.

    The calls come nearest first. ``previous`` is the last model in the same axes.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        axes: Axes,
        noisy: bool,
        previous: LocalModel | None = None,
        tuning: Tuning = Tuning.IMPROVE,
    ) -> None:
        self.axes = axes
        x = axes(inputs)
        likelihood = Likelihood(x, outputs, noisy)
        if previous is not None:
            iterations = 0 if tuning is Tuning.KEEP else _WARM_ITERATIONS
            fit = likelihood.maximize(previous.posterior, iterations)
        if previous is None or tuning is Tuning.CHALLENGE:
            fit = likelihood.maximize(None, _COLD_ITERATIONS)
        self.posterior: Posterior = fit
        self._nodes = x @ fit.metric.T
        self._top = fit.warps.top(fit.warped)
        self._is_warped = bool((fit.warps.power != IDENTITY).any())
        self._level = fit.mean + fit.weights.sum(axis=0)
        if not noisy and np.abs(x[0]).max(initial=0) < 1e-12:
            # The nugget must not blur the centre: constraints are judged from there.
            self._level = fit.warped[0] - kernel((self._nodes**2).sum(axis=1)) @ fit.weights
        closest = outputs[: 2 * x.shape[1] + 2]
        self.spread = np.maximum(np.ptp(closest, axis=0), 1e-9 * np.abs(closest).max(axis=0))
        self.spread[self.spread == 0] = 1.0
        self._last: tuple[bytes, tuple[np.ndarray, ...]] = (b"-", ())

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """The outputs, each moved by so many of its standard deviations if those are given."""
        covariances = self._covariances(inputs)
        z = self._level + covariances @ self.posterior.weights
        if deviations is not None:
            left = np.maximum(1 - (self._explained(covariances) ** 2).sum(axis=0), 0)
            z = z + deviations * np.sqrt(np.outer(left, self.posterior.variance))
        return self._unwarp(z)[0]

    def _explained(self, covariances: np.ndarray) -> np.ndarray:
        factor = self.posterior.factor
        return solve_triangular(factor, 1 + covariances.T, lower=True, check_finite=False)

    def ignorance(self, inputs: np.ndarray) -> np.ndarray:
        """For each pair of points, the share of the prior covariance that the data leave."""
        explained = self._explained(self._covariances(inputs))
        points = self.axes(inputs) @ self.posterior.metric.T
        return 1 + kernel(cdist(points, points, "sqeuclidean")) - explained.T @ explained

    def signal_to_noise(self, inputs: np.ndarray) -> float:
        """The range of the predictions in deviations of the noise: the median over the outputs."""
        fit = self.posterior
        signal = np.ptp(self._covariances(inputs) @ fit.weights, axis=0)
        return float(np.median(signal / np.sqrt(fit.variance * fit.nuggets[0])))

    def _covariances(self, inputs: np.ndarray) -> np.ndarray:
        points = self.axes(inputs) @ self.posterior.metric.T
        return kernel(cdist(points, self._nodes, "sqeuclidean"))

    def _unwarp(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        warps = self.posterior.warps
        if self._is_warped:
            return warps.inverse(z, self._top)
        return warps.shift + warps.unit * z, warps.unit, 0 * warps.unit

    def _at(self, inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """What values and derivatives share. IPOPT asks for all three at one point."""
        key = inputs.tobytes()
        if key != self._last[0]:
            fit = self.posterior
            offsets = fit.metric @ self.axes(inputs) - self._nodes
            distances = (offsets * offsets).sum(axis=1)
            less_one, (slope, bend) = kernel(distances), kernel_derivatives(distances)
            directions = 2 * offsets @ fit.metric
            gradients = fit.weights.T @ (slope[:, None] * directions)
            unwarped = self._unwarp(self._level + less_one @ fit.weights)
            self._last = (
                key,
                (*unwarped, gradients, directions, slope, bend, *self.axes.derivatives(inputs)),
            )
        return self._last[1]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._at(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        _, first, _, gradients, *_, stretch, _ = self._at(x)
        return first[:, None] * gradients * stretch

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        _, first, second, gradients, directions, slope, bend, stretch, curl = self._at(x)
        fit = self.posterior
        combined = fit.weights @ (weights * first)
        hessian = (directions.T * (combined * bend)) @ directions
        hessian += 2 * (combined @ slope) * fit.metric.T @ fit.metric
        hessian += (gradients.T * (weights * second)) @ gradients
        return hessian * np.outer(stretch, stretch) + np.diag((weights * first) @ gradients * curl)


def nearest(inputs: np.ndarray, axes: Axes, last: LocalModel | None, noisy: bool) -> np.ndarray:
    """Enough points for a quadratic and as many again, nearest first by the last metric."""
    n = inputs.shape[1]
    count = max(min((n + 1) * (n + 2) + 6, _MOST_CALLS), 2 * n + 2) * (3 if noisy else 1)
    if last is None:
        scaled = axes(inputs)
    else:
        scaled = replace(last.axes, centre=axes.centre)(inputs) @ last.posterior.metric.T
    return np.argsort((scaled * scaled).sum(axis=1), kind="stable")[
        : min(count, max(_MOST_NOISY_CALLS, 2 * n + 2))
    ]
