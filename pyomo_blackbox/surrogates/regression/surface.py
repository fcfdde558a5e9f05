"""Functions of a black box's inputs that a regression yields: its mean, or one plausible truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.regression.draws import Scale


def decay(squares: np.ndarray) -> np.ndarray:
    """d = 1 / (1 + q / 2) at squared distances q. The kernel is d², and its slope in q is -d³."""
    return 2 / (2 + squares)


@dataclass(frozen=True)
class Link:
    """y = pole + sign exp(z) for each output that has a ``sign``, and y = z for the others.

    Above ``top`` the exponential goes on as a straight line, so that extrapolation stays tame.
    """

    sign: np.ndarray
    pole: np.ndarray
    top: np.ndarray

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, and its first two derivatives by z."""
        is_plain = self.sign == 0
        inner = np.minimum(z, self.top) * ~is_plain
        slope = self.sign * np.exp(inner)
        y = self.pole + slope * (1 + z - inner) + is_plain * z
        return y, slope + is_plain, slope * (z < self.top)


class Surface:
    """z = level + u slope + k(u, nodes) weights, through the link, at u = scale(x) - origin."""

    def __init__(
        self,
        scale: Scale,
        origin: np.ndarray,
        relevance: np.ndarray,
        nodes: np.ndarray,
        weights: np.ndarray,
        trend: np.ndarray,
        link: Link,
    ) -> None:
        self._scale, self._origin, self._relevance, self._link = scale, origin, relevance, link
        self._nodes, self._weights, self._level, self._slope = nodes, weights, trend[0], trend[1:]
        self.n_outputs = weights.shape[1]
        self._last: tuple[bytes, tuple[np.ndarray, ...]] = (b"-", ())

    def latent(self, inputs: np.ndarray) -> np.ndarray:
        u, root = self._scale(inputs) - self._origin, np.sqrt(self._relevance)
        kernel = decay(cdist(u * root, self._nodes * root, "sqeuclidean")) ** 2
        return self._level + u @ self._slope + kernel @ self._weights

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        return self._link(self.latent(inputs))[0]

    def expansion(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values and the Jacobian, then what the Hessian shares with them."""
        if x.tobytes() != self._last[0]:
            u = self._scale(x) - self._origin
            offsets = u - self._nodes
            pulls = offsets * self._relevance
            d = decay((offsets * pulls).sum(axis=1))
            y, first, second = self._link(self._level + u @ self._slope + (d * d) @ self._weights)
            cube = d * d * d
            gradients = self._slope.T - 2 * (self._weights.T * cube) @ pulls
            stretch, curl = self._scale.derivatives(x)
            jacobian = first[:, None] * gradients * stretch
            shared = first, second, gradients, pulls, d, cube, stretch, curl
            self._last = x.tobytes(), (y, jacobian, *shared)
        return self._last[1]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        first, second, gradients, pulls, d, cube, stretch, curl = self.expansion(x)[2:]
        combined = self._weights @ (weights * first) * cube
        hessian = (pulls.T * (6 * combined * d)) @ pulls
        hessian += (gradients.T * (weights * second)) @ gradients
        hessian *= stretch * stretch[:, None]
        own = -2 * combined.sum() * self._relevance * stretch**2
        hessian.flat[:: len(x) + 1] += own + (weights * first) @ gradients * curl
        return hessian


class Surfaces:
    """All outputs of one black box. It is a ``VectorFunction`` for IPOPT.

    ``spread`` is how much each output varies nearby.
    """

    def __init__(self, parts: Sequence[Surface], spread: np.ndarray) -> None:
        self._parts, self.spread = parts, spread
        ends = np.cumsum([part.n_outputs for part in parts]).tolist()
        self._groups = list(map(slice, [0, *ends], ends))

    def predict(self, inputs: np.ndarray, deviations: None = None) -> np.ndarray:
        return np.hstack([part.predict(inputs) for part in self._parts])

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([part.expansion(x)[0] for part in self._parts])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([part.expansion(x)[1] for part in self._parts])

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._groups)
        return np.add.reduce([part.hessian(x, weights[group]) for part, group in pairs])
