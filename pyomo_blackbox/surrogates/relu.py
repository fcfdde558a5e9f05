"""A sum of rectified linear units whose minima lie on the integer lattice.

Sections, algorithms and equations are those of Bliek, Verwer and de Weerdt, "Black-box
combinatorial optimization using models with integer-valued minima".
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import inv
from scipy.linalg.blas import dsymv, dsyr

_ROWS_AT_ONCE = 1024


class ReluModel:
    """g(x) = c_0 + Σ c_k max(0, z_k(x)), equation (2), between whole-numbered bounds.

    Each z_k is ±(t - j), for a whole number j and a *term* t. The terms of the basic model are
    the x_i (Algorithm 1). The advanced model adds the x_i - x_(i-1) (Algorithm 2).
    ``weights`` holds the c_k in the order of those algorithms; at first they are [0, 1, …, 1].
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        advanced: bool = False,
        regularization: float = 1e-3,
    ) -> None:
        self.lower, self.upper = np.asarray(lower, dtype=int), np.asarray(upper, dtype=int)
        if (self.upper <= self.lower).any():
            raise ValueError("Each upper bound must be above its lower bound.")
        self.advanced = advanced
        self._regularization = regularization
        low, high = self.lower, self.upper
        if advanced:
            low, high = np.r_[low, low[1:] - high[:-1]], np.r_[high, high[1:] - low[:-1]]
        self._steps = high - low
        # Each step from j to j + 1 has a unit that rises from j and one that falls until j + 1.
        starts = np.concatenate([np.arange(a, b) for a, b in zip(low, high, strict=True)])
        self._term = np.repeat(np.arange(len(low)), 2 * self._steps)
        self._kink = np.column_stack([starts, starts + 1]).ravel()
        self._sign = np.tile([1.0, -1.0], len(starts))
        self._prior = np.r_[0.0, np.ones(len(self._kink))]
        self.weights = self._prior.copy()
        self._covariance = np.eye(len(self._prior), order="F") / regularization

    def basis(self, points: ArrayLike) -> np.ndarray:
        """Return the D basis functions at each point, the bias first."""
        terms = np.atleast_2d(np.asarray(points, dtype=float))
        if self.advanced:
            terms = np.hstack([terms, np.diff(terms, axis=1)])
        units = np.maximum(self._sign * (terms[:, self._term] - self._kink), 0)
        return np.hstack([np.ones((len(units), 1)), units])

    def predict(self, points: ArrayLike) -> np.ndarray:
        """Return g at each point."""
        return self.basis(points) @ self.weights

    def fit(self, points: np.ndarray, values: np.ndarray) -> None:
        """Solve the least squares problem (4) for these samples, forgetting any others."""
        gram = self._regularization * np.eye(len(self._prior))
        moments = np.zeros(len(self._prior))
        for first in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            basis = self.basis(points[rows])
            gram += basis.T @ basis
            moments += basis.T @ (values[rows] - basis @ self._prior)
        covariance = inv(gram)
        self.weights = self._prior + covariance @ moments
        self._covariance = np.asfortranarray((covariance + covariance.T) / 2)

    def update(self, point: np.ndarray, value: float) -> None:
        """Add one sample to (4) by recursive least squares, in O(D²) (section 3.2)."""
        basis = self.basis(point)[0]
        gain = dsymv(1.0, self._covariance, basis)
        variance = 1 + max(basis @ gain, 0.0)
        self.weights += gain * (value - basis @ self.weights) / variance
        self._covariance = dsyr(-1 / variance, gain, a=self._covariance, overwrite_a=True)

    def tables(self) -> list[np.ndarray]:
        """Return for each term its share of g at each of its values, from the lowest up."""
        tables = []
        for weights in np.split(self.weights[1:], 2 * np.cumsum(self._steps)[:-1]):
            rising, falling = weights[::2], weights[:0:-2]
            table = np.zeros(len(rising) + 1)
            table[1:] = rising.cumsum().cumsum()
            table[-2::-1] += falling.cumsum().cumsum()
            tables.append(table)
        return tables
