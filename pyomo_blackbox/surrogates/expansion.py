"""Values and derivatives of several local models at one point, in one pass of NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.surrogates.likelihood import kernel, kernel_derivatives
from pyomo_blackbox.surrogates.local import Axes, LocalModel
from pyomo_blackbox.surrogates.warps import Warps


class _Point(NamedTuple):
    """What values and derivatives share. The first index is the model's."""

    x: np.ndarray  # In each model's axes.
    values: np.ndarray
    first: np.ndarray  # Derivatives of the inverse warps.
    second: np.ndarray
    gradients: np.ndarray  # Of the warped outputs, by x.
    directions: np.ndarray  # Gradients of the squared distances to the calls.
    slope: np.ndarray  # Derivatives of the kernel by those distances.
    bend: np.ndarray
    stretch: np.ndarray  # Derivatives of x by the inputs.
    curl: np.ndarray


class Expansion:
    """A ``VectorFunction`` of models that have equally many calls and outputs."""

    def __init__(self, models: Sequence[LocalModel]) -> None:
        fits, axes = [model.posterior for model in models], [model.axes for model in models]
        self._axes = Axes(*map(np.array, zip(*((a.centre, a.scale, a.logarithmic) for a in axes))))
        warps = ((fit.warps.power, fit.warps.shift, fit.warps.unit) for fit in fits)
        self._warps = Warps(*map(np.array, zip(*warps)))
        self._terms = models[0].terms
        self._metrics = np.array([fit.metric for fit in fits])
        self._squared_metrics = self._metrics.transpose(0, 2, 1) @ self._metrics
        self._weights = np.array([fit.weights.T for fit in fits])
        self._coefficients = np.array([model.coefficients.T for model in models])
        self._forms = self._terms.forms(self._coefficients)
        self._nodes = np.array([model.nodes for model in models])
        self._levels = np.array([model.level for model in models])
        self._tops = np.array([model.top for model in models])
        self._last: tuple[bytes, _Point] | None = None

    def _at(self, inputs: np.ndarray) -> _Point:
        """IPOPT asks for values and derivatives at one point."""
        key = inputs.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(inputs)
        return self._last[1]

    def _evaluate(self, inputs: np.ndarray) -> _Point:
        x = self._axes(inputs)
        offsets = (self._metrics @ x[:, :, None]).transpose(0, 2, 1) - self._nodes
        distances = (offsets * offsets).sum(axis=2, keepdims=True)
        slope, bend = kernel_derivatives(distances)
        directions = 2 * offsets @ self._metrics
        warped = self._levels + (self._weights @ kernel(distances))[..., 0]
        gradients = self._weights @ (slope * directions)
        if self._coefficients.size:
            trend, trend_gradients = self._terms.expansion(x, self._forms)
            warped, gradients = warped + trend, gradients + trend_gradients
        unwarped = self._warps.inverse(warped, self._tops)
        stretch, curl = self._axes.derivatives(inputs)
        return _Point(x, *unwarped, gradients, directions, slope, bend, stretch, curl)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._at(x).values.ravel()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        at = self._at(x)
        jacobians = at.first[:, :, None] * at.gradients * at.stretch[:, None]
        return jacobians.reshape(at.values.size, len(x))

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at = self._at(x)
        weights = weights.reshape(at.values.shape)
        by_warped = (weights * at.first)[:, None]
        by_kernel = by_warped @ self._weights
        hessians = ((at.directions * at.bend).transpose(0, 2, 1) * by_kernel) @ at.directions
        hessians += 2 * (by_kernel @ at.slope) * self._squared_metrics
        by_square = (weights * at.second)[:, None]
        hessians += (at.gradients.transpose(0, 2, 1) * by_square) @ at.gradients
        if self._coefficients.size:
            forms = self._terms.forms((by_warped @ self._coefficients)[:, 0])
            hessians += self._terms.hessians(at.x, forms)
        stretched = (hessians * at.stretch[:, None] * at.stretch[:, :, None]).sum(axis=0)
        return stretched + np.diag(((by_warped @ at.gradients)[:, 0] * at.curl).sum(axis=0))
