"""Confidence bands: estimators below and above a black box's outputs, for ddsbb's bound."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_blackbox.surrogates.black_box import BlackBoxSurrogate
from pyomo_blackbox.surrogates.derivatives import KernelTerms, ProcessStack
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess

# Fitted length scales flatter the deviations, and an optimizer seeks out where they do so most.
_LEAST_DEVIATIONS = 5.0
# So much of a nugget only steadies the factorization, and is no doubt about the calls.
_NUMERICAL_NUGGET = 1e-10


class _Deviation(NamedTuple):
    """The posterior standard deviation at one point. The first index is the process's."""

    value: np.ndarray
    gradient: np.ndarray
    solved: np.ndarray  # K^-1 k.
    explained_gradient: np.ndarray  # L^-1 dk/dx.


class ConfidenceBands(ProcessStack):
    """mean(x) -+ reach deviation(x), untransformed, for each output: lower, upper, lower, ...

    The reach is five standard deviations, or as many as it takes for the band to hold each call
    when that is predicted from the others (Rasmussen and Williams, equation 5.12).

    Args:
        processes: Those of one black box's outputs, without a trend and on the same calls.
        spread: By how much each output typically differs between the calls.
    """

    def __init__(self, processes: Sequence[GaussianProcess], spread: np.ndarray) -> None:
        super().__init__(processes, copies=2)
        self.model, self.spread = BlackBoxSurrogate(processes), spread
        fits = [process.posterior for process in processes]
        self._whiten = np.array([lapack.dtrtri(fit.factor, lower=True)[0] for fit in fits])
        precisions = (self._whiten * self._whiten).sum(axis=1, keepdims=True)
        misses = np.abs(self._weights / np.sqrt(precisions)).max(axis=2)
        variances = np.array([fit.variance for fit in fits]).repeat(2, axis=1)
        reach = np.maximum(_LEAST_DEVIATIONS * np.sqrt(variances), misses)
        # A transform with a negative unit turns the order of the values round.
        self._reach = reach * np.sign(self._output_transform.unit) * np.resize([-1, 1], reach.shape)
        means = np.array([fit.mean for fit in fits]).repeat(2, axis=1)
        self._levels = means + self._weights.sum(axis=2)
        self._nuggets = np.array([fit.hyperparameters.nuggets[:1] for fit in fits])
        self._floors = np.sqrt(np.minimum(self._nuggets, _NUMERICAL_NUGGET))

    def prediction(self, near: np.ndarray) -> ConfidenceBands:
        """Return bands of no width, which meet the call nearest to these inputs exactly."""
        levels = []
        for process in self.model.processes:
            kernel, nodes = process.kernel, process.latent.nodes
            point = kernel.scale(process.input_transform(near[None]), process.metric)
            nearest = int(kernel.distances(point, nodes).argmin())
            less_one = kernel.less_one(kernel.distances(nodes[nearest, None], nodes))[0]
            levels.append(process.posterior.values[nearest] - less_one @ process.latent.weights)
        other = copy.copy(self)
        other._levels = np.array(levels).repeat(2, axis=1)
        other._reach, other._last = 0 * self._reach, None
        return other

    def _latent(self, kernel: KernelTerms) -> tuple[np.ndarray, np.ndarray]:
        z, gradients = super()._latent(kernel)
        explained = (self._whiten @ (1 + kernel.less_one)).transpose(0, 2, 1)
        explained_gradient = self._whiten @ (kernel.slope * kernel.directions)
        # The nugget keeps the deviation smooth at the calls.
        value = np.sqrt(np.maximum(1 - (explained * explained).sum(axis=2), 0) + self._nuggets)
        gradient = -(explained @ explained_gradient) / value[:, None]
        self._deviation = _Deviation(value, gradient, explained @ self._whiten, explained_gradient)
        z = z + self._reach * (value - self._floors)
        return z, gradients + self._reach[:, :, None] * gradient

    def _latent_curvature(
        self, kernel: KernelTerms, by_latent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, solved, explained_gradient = self._deviation
        by_variance = by_latent @ (self._reach / value)[:, :, None]
        gradients = np.concatenate([explained_gradient, gradient], axis=1)
        others = -by_variance * (gradients.transpose(0, 2, 1) @ gradients)
        return by_latent @ self._weights - by_variance * solved, others
