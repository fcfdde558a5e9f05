"""Estimators below and above a black box's outputs, from Gaussian processes through its calls."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_blackbox.surrogates.likelihood import kernel, kernel_derivatives
from pyomo_blackbox.surrogates.local import LocalModel
from pyomo_blackbox.surrogates.outputs import BoxModel

# Fitted length scales flatter the deviations, and an optimizer seeks out where they do so most.
_LEAST_DEVIATIONS = 5.0
# So much of a nugget only steadies the factorization, and is no doubt about the calls.
_NUMERICAL_NUGGET = 1e-10


class _Point(NamedTuple):
    """What values and derivatives share at one point. Gradients are by the model's axes."""

    values: np.ndarray
    first: np.ndarray  # Of the inverse warps.
    second: np.ndarray
    gradients: np.ndarray  # Of the warped estimators.
    deviation: float
    deviation_gradient: np.ndarray
    solved: np.ndarray  # K^-1 k.
    explained_gradient: np.ndarray  # L^-1 dk/dx.
    directions: np.ndarray
    slope: np.ndarray
    bend: np.ndarray


class Band:
    """unwarp(mean(x) -+ reach deviation(x)), as a ``VectorFunction``: lower, upper, lower, ...

    The reach is five deviations, or as many as it takes for the band to hold each call when that
    is predicted from the others (Rasmussen and Williams, equation 5.12).
    """

    def __init__(self, model: LocalModel, inputs: np.ndarray) -> None:
        """``inputs`` are those that the model, which has no trend, was fitted to."""
        fit = self._fit = model.posterior
        self.model, self._nodes = model, model.axes(inputs) @ fit.metric.T
        self._whiten = np.tril(lapack.dtrtri(fit.factor, lower=True)[0])
        precisions = (self._whiten * self._whiten).sum(axis=0)
        misses = np.abs(fit.weights / np.sqrt(precisions)[:, None]).max(axis=0)
        reach = np.maximum(_LEAST_DEVIATIONS * np.sqrt(fit.variance), misses)
        twice = np.repeat(np.arange(len(reach)), 2)
        # A warp with a negative unit turns the order of the values round.
        self._reach = np.outer(reach * np.sign(fit.warps.unit), [-1, 1]).ravel()
        self._weights, self._warps = fit.weights[:, twice], fit.warps[twice]
        self._level = (fit.mean + fit.weights.sum(axis=0))[twice]
        self._top = fit.warps.top(fit.warped)[twice]
        self._floor = np.sqrt(min(fit.nuggets[0], _NUMERICAL_NUGGET))
        self.size = len(twice)
        self._last: tuple[bytes, _Point] | None = None

    def prediction(self, near: np.ndarray) -> Band:
        """A band of no width, which meets the call nearest to these inputs exactly."""
        offsets = self._nodes - self._fit.metric @ self.model.axes(near)
        nearest = int((offsets * offsets).sum(axis=1).argmin())
        less_one = kernel(np.square(self._nodes - self._nodes[nearest]).sum(axis=1))
        other = copy.copy(self)
        other._level = self._fit.warped[nearest].repeat(2) - less_one @ self._weights
        other._reach, other._last = 0 * self._reach, None
        return other

    def _at(self, inputs: np.ndarray) -> _Point:
        key = inputs.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(inputs)
        return self._last[1]

    def _evaluate(self, inputs: np.ndarray) -> _Point:
        fit, reach = self._fit, self._reach
        offsets = fit.metric @ self.model.axes(inputs) - self._nodes
        distances = (offsets * offsets).sum(axis=1)
        less_one, (slope, bend) = kernel(distances), kernel_derivatives(distances)
        directions = 2 * offsets @ fit.metric
        kernel_gradients = slope[:, None] * directions
        explained, explained_gradient = (
            self._whiten @ (1 + less_one),
            self._whiten @ kernel_gradients,
        )
        # The nugget keeps the deviation smooth at the calls.
        deviation = float(np.sqrt(max(1 - explained @ explained, 0) + fit.nuggets[0]))
        deviation_gradient = -(explained @ explained_gradient) / deviation
        warped = self._level + less_one @ self._weights + reach * (deviation - self._floor)
        return _Point(
            *self._warps.inverse(warped, self._top),
            self._weights.T @ kernel_gradients + np.outer(reach, deviation_gradient),
            deviation,
            deviation_gradient,
            explained @ self._whiten,
            explained_gradient,
            directions,
            slope,
            bend,
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._at(x).values

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        at = self._at(x)
        return at.first[:, None] * at.gradients * self.model.axes.derivatives(x)[0]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at, metric = self._at(x), self._fit.metric
        by_warped = weights * at.first
        by_variance = by_warped @ self._reach / at.deviation
        by_kernel = self._weights @ by_warped - by_variance * at.solved
        hessian = (at.directions.T * (by_kernel * at.bend)) @ at.directions
        hessian += 2 * (by_kernel @ at.slope) * metric.T @ metric
        hessian -= by_variance * at.explained_gradient.T @ at.explained_gradient
        hessian -= by_variance * np.outer(at.deviation_gradient, at.deviation_gradient)
        hessian += (at.gradients.T * (weights * at.second)) @ at.gradients
        stretch, curl = self.model.axes.derivatives(x)
        return hessian * np.outer(stretch, stretch) + np.diag(by_warped @ at.gradients * curl)


class BoxBands:
    """The bands of one black box's groups of outputs, as one ``VectorFunction``.

    ``spread`` is by how much each output typically differs between the calls.
    """

    def __init__(self, bands: Sequence[Band], spread: np.ndarray) -> None:
        self.bands, self.spread = bands, spread
        self.model = BoxModel([band.model for band in bands])
        ends = np.cumsum([band.size for band in bands]).tolist()
        self._rows = [slice(end - band.size, end) for band, end in zip(bands, ends)]

    def prediction(self, near: np.ndarray) -> BoxBands:
        return BoxBands([band.prediction(near) for band in self.bands], self.spread)

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([band.values(x) for band in self.bands])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([band.jacobian(x) for band in self.bands])

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.add.reduce(
            [b.hessian(x, weights[rows]) for b, rows in zip(self.bands, self._rows)]
        )
