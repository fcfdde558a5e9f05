"""Values, Jacobians and Hessians of Gaussian processes' predictions, for IPOPT."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.kernels import RATIONAL_QUADRATIC
from pyomo_blackbox.surrogates.transforms import InputTransform, OutputTransform


class KernelTerms(NamedTuple):
    """The kernel between one point and each node. The first index is the process's."""

    x: np.ndarray  # The transformed inputs.
    less_one: np.ndarray
    slope: np.ndarray  # The kernel's derivatives by the squared distance q.
    bend: np.ndarray
    directions: np.ndarray  # The gradients of q by x.


class _Point(NamedTuple):
    """What values and derivatives at one point share."""

    kernel: KernelTerms
    gradients: np.ndarray  # Of the latent values z, by x.
    values: np.ndarray
    first: np.ndarray  # The outputs' derivatives by z.
    second: np.ndarray
    stretch: np.ndarray  # The derivatives of x by the inputs.
    curl: np.ndarray


class ProcessStack:
    """Several processes as one ``VectorFunction``, evaluated in one pass of NumPy.

    They have the rational quadratic kernel, the same inputs and equally many outputs, but their
    own training sets. The function's outputs are those of each process in turn, each repeated
    ``copies`` times.
    """

    def __init__(self, processes: Sequence[GaussianProcess], copies: int = 1) -> None:
        def by_output(arrays: Sequence[np.ndarray]) -> np.ndarray:
            return np.array(arrays).repeat(copies, axis=1)

        inward = (vars(process.input_transform).values() for process in processes)
        self._input_transform = InputTransform(*map(np.array, zip(*inward)))
        outward = (vars(process.posterior.transform).values() for process in processes)
        self._output_transform = OutputTransform(*map(by_output, zip(*outward)))
        self._tops = by_output([process.top for process in processes])
        self._metrics = np.array([process.metric for process in processes])
        self._squared_metrics = self._metrics.transpose(0, 2, 1) @ self._metrics
        nodes, weights, coefficients, levels = zip(*(process.latent for process in processes))
        self._nodes = np.array(_padded(nodes))
        self._weights = by_output([each.T for each in _padded(weights)])
        self._levels = by_output(levels)
        self._trend = processes[0].trend
        self._coefficients = by_output([each.T for each in coefficients])
        self._forms = self._trend.forms(self._coefficients)
        self._last: tuple[bytes, _Point] | None = None

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the outputs at the inputs ``x``."""
        return self._at(x).values.ravel()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return their Jacobian, of shape (outputs, inputs)."""
        at = self._at(x)
        jacobians = at.first[:, :, None] * at.gradients * at.stretch[:, None]
        return jacobians.reshape(at.values.size, len(x))

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian of the outputs' weighted sum."""
        at = self._at(x)
        kernel, weights = at.kernel, weights.reshape(at.values.shape)
        by_latent = (weights * at.first)[:, None]
        by_kernel, others = self._latent_curvature(kernel, by_latent)
        directions = kernel.directions
        hessians = ((directions * kernel.bend).transpose(0, 2, 1) * by_kernel) @ directions
        hessians += 2 * (by_kernel @ kernel.slope) * self._squared_metrics
        by_square = (weights * at.second)[:, None]
        hessians += (at.gradients.transpose(0, 2, 1) * by_square) @ at.gradients
        hessians += others
        stretched = (hessians * at.stretch[:, None] * at.stretch[:, :, None]).sum(axis=0)
        return stretched + np.diag(((by_latent @ at.gradients)[:, 0] * at.curl).sum(axis=0))

    def _at(self, inputs: np.ndarray) -> _Point:
        """Evaluate, unless IPOPT is asking for a further derivative at the same point."""
        key = inputs.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._evaluate(inputs)
        return self._last[1]

    def _evaluate(self, inputs: np.ndarray) -> _Point:
        x = self._input_transform(inputs)
        offsets = (self._metrics @ x[:, :, None]).transpose(0, 2, 1) - self._nodes
        q = (offsets * offsets).sum(axis=2, keepdims=True)
        less_one, derivatives = RATIONAL_QUADRATIC.less_one(q), RATIONAL_QUADRATIC.derivatives(q)
        kernel = KernelTerms(x, less_one, *derivatives, 2 * offsets @ self._metrics)
        z, gradients = self._latent(kernel)
        outputs = self._output_transform.inverse(z, self._tops)
        return _Point(kernel, gradients, *outputs, *self._input_transform.derivatives(inputs))

    def _latent(self, kernel: KernelTerms) -> tuple[np.ndarray, np.ndarray]:
        """Return z, of shape (processes, outputs), and its gradients by x."""
        z = self._levels + (self._weights @ kernel.less_one)[..., 0]
        gradients = self._weights @ (kernel.slope * kernel.directions)
        if not self._coefficients.size:
            return z, gradients
        trend, trend_gradients = self._trend.expansion(kernel.x, self._forms)
        return z + trend, gradients + trend_gradients

    def _latent_curvature(
        self, kernel: KernelTerms, by_latent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the Hessians by x of the sums ``by_latent`` @ z in two parts: the weight of each
        node's kernel, and the rest."""
        by_kernel = by_latent @ self._weights
        if not self._coefficients.size:
            return by_kernel, 0.0
        forms = self._trend.forms((by_latent @ self._coefficients)[:, 0])
        return by_kernel, self._trend.hessians(kernel.x, forms)


def _padded(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the arrays with rows of zeros added, up to the length of the longest."""
    most = max(map(len, arrays))
    return [a if len(a) == most else np.pad(a, ((0, most - len(a)), (0, 0))) for a in arrays]
