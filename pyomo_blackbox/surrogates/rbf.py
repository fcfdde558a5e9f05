"""RBF interpolation with a factorization that grows by one row for each new point.

Equation numbers are those of Costa and Nannicini, "RBFOpt: an open-source library for black-box
optimization with costly function evaluations".
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.rbf_bases import Basis

_FLAT = 1e-6  # A direction in which the points extend less than this gets no linear term.
_LOST_DIGITS = 1e-11  # A pivot this small, relative to its terms, is roundoff.


class RbfSystem:
    """The factorized interpolation matrix of (4), for ``points`` (one a row) and a ``basis``.

    ``rows`` is a basis of the null space of P^T, orthonormal under Phi.
    So lambda = rows^T rows F and the bumpiness is |rows F|^2. A few *anchor* points carry the
    polynomial. A point that would make the matrix singular gets no row and is not interpolated:
    that is the restoration step of section 5.2.2. ``smoothing`` is added to Phi's diagonal.
    """

    def __init__(self, basis: Basis, points: np.ndarray, smoothing: float = 0.0) -> None:
        self.basis, self.smoothing = basis, smoothing
        self._factorize(np.array(points, dtype=float))

    def _factorize(self, points: np.ndarray) -> None:
        self._origin = points.mean(axis=0)
        _, extents, directions = np.linalg.svd(points - self._origin, full_matrices=False)
        self._span = directions[extents > _FLAT] if self.basis.degree else directions[:0]
        monomials = np.column_stack([np.ones(len(points)), (points - self._origin) @ self._span.T])
        self.anchors = qr(monomials.T, mode="r", pivoting=True)[1][: monomials.shape[1]]
        to_lagrange = np.linalg.inv(monomials[self.anchors])
        self._level, self.lagrange_slopes = to_lagrange[0], self._span.T @ to_lagrange[1:]
        self.points = points
        self.to_anchors = self.basis.value(cdist(points, points[self.anchors]))
        self.to_anchors[self.anchors, np.arange(len(self.anchors))] += self.smoothing
        self._buffer, self._rank = np.zeros((len(points) + 32,) * 2), 0
        self._anchored_size = len(points)
        for index in np.setdiff1d(np.arange(len(points)), self.anchors):
            self._add_row(int(index))

    @property
    def rows(self) -> np.ndarray:
        return self._buffer[: self._rank, : len(self.points)]

    def lagrange(self, points: np.ndarray) -> np.ndarray:
        """Return at each point the anchors' Lagrange polynomials."""
        return self._level + (points - self._origin) @ self.lagrange_slopes

    def extend(self, points: np.ndarray) -> None:
        """Add points, each in time that is quadratic in their number."""
        if not len(points):
            return
        everything = np.vstack([self.points, points])
        offsets = points - self._origin
        outside = np.abs(offsets - offsets @ self._span.T @ self._span).max()
        if (self.basis.degree and outside > _FLAT) or len(everything) > 3 * self._anchored_size:
            return self._factorize(everything)  # The span has grown, or better anchors exist.
        if len(everything) > len(self._buffer):
            self._buffer = np.pad(self._buffer, (0, len(everything) // 2 + len(points)))
        first, self.points = len(self.points), everything
        new = self.basis.value(cdist(points, everything[self.anchors]))
        self.to_anchors = np.vstack([self.to_anchors, new])
        for index in range(first, len(everything)):
            self._add_row(index)

    def _add_row(self, index: int) -> None:
        """Take one Gram-Schmidt step; the pivot is 1 / |mu| of (8) at the new point."""
        weights = self.lagrange(self.points[index])
        row = np.zeros(len(self.points))
        row[index], row[self.anchors] = 1, -weights
        column = self.basis.value(cdist(self.points, self.points[index, None]))[:, 0]
        column[index] += self.smoothing
        image = column - self.to_anchors @ weights
        overlap = self.rows @ image
        pivot = row @ image - overlap @ overlap
        if pivot > _LOST_DIGITS * np.abs(column).max() * (row @ row):
            self._buffer[self._rank, : len(row)] = (row - overlap @ self.rows) / np.sqrt(pivot)
            self._rank += 1

    def with_points(self, points: np.ndarray) -> RbfSystem:
        """Return a copy that also holds these points."""
        other = object.__new__(RbfSystem)
        other.__dict__.update(self.__dict__, _buffer=self._buffer.copy())
        other.extend(points)
        return other

    def leave_one_out(self, values: np.ndarray) -> np.ndarray:
        """Return at each point the value of the interpolant through the others (section 3)."""
        diagonal = np.einsum("ij,ij->j", self.rows, self.rows)
        weights = (self.rows @ values) @ self.rows
        # A point without a row cannot be judged, and counts as predicted badly.
        return np.where(diagonal > 0, values - weights / np.maximum(diagonal, 1e-300), values.max())


class Interpolant:
    """The interpolant s_k of (2) through ``values``, and the power function 1 / |mu_k| of (8).

    As a ``VectorFunction`` its outputs are s_k and, if ``with_power``, the power.
    """

    def __init__(self, system: RbfSystem, values: np.ndarray, with_power: bool = True) -> None:
        self.system, self.node_values, self._with_power = system, values, with_power
        self._weights = (system.rows @ values) @ system.rows
        self._tail = values[system.anchors] - self._weights @ system.to_anchors
        self._among_anchors = system.to_anchors[system.anchors]
        self._last = b"", (self._tail, self._tail)
        self._at_zero = float(system.basis.value(np.zeros(1))[0])

    @property
    def bumpiness(self) -> float:
        """The interpolant's seminorm, squared, which Gutmann's method minimizes."""
        return float(self._weights @ self.node_values)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return s_k at each row of ``points``."""
        system = self.system
        radial = system.basis.value(cdist(points, system.points))
        return radial @ self._weights + system.lagrange(points) @ self._tail

    def power(self, points: np.ndarray) -> np.ndarray:
        """Return the power function at each row. It is zero at the interpolated points."""
        system = self.system
        radial, weights = system.basis.value(cdist(points, system.points)), system.lagrange(points)
        overlap = (radial - weights @ system.to_anchors.T) @ system.rows.T
        own = ((weights @ self._among_anchors - 2 * radial[:, system.anchors]) * weights).sum(
            axis=1
        )
        return np.maximum(self._at_zero + own - (overlap * overlap).sum(axis=1), 0)

    def values(self, x: np.ndarray) -> np.ndarray:
        value = self.predict(x[None])
        return np.r_[value, self.power(x[None])] if self._with_power else value

    def _local(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offsets = x - self.system.points
        distances = np.sqrt((offsets * offsets).sum(axis=1))
        return offsets, distances, self.system.basis.slope(distances)

    def _cardinal(self, x: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the power's derivatives by the radial values and anchors' polynomials."""
        if self._last[0] != x.tobytes():  # IPOPT asks for the Jacobian and the Hessian in turn.
            self._last = x.tobytes(), self._solve_cardinal(x, distances)
        return self._last[1]

    def _solve_cardinal(
        self, x: np.ndarray, distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        system = self.system
        radial, weights = system.basis.value(distances), system.lagrange(x)
        spread = (system.rows @ (radial - system.to_anchors @ weights)) @ system.rows
        by_polynomial = (
            self._among_anchors @ weights - radial[system.anchors] + spread @ system.to_anchors
        )
        spread[system.anchors] += weights
        return -spread, by_polynomial

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        offsets, distances, slope = self._local(x)
        slopes = self.system.lagrange_slopes
        rows = [(self._weights * slope) @ offsets + slopes @ self._tail]
        if self._with_power:
            by_radial, by_polynomial = self._cardinal(x, distances)
            rows.append(2 * ((by_radial * slope) @ offsets + slopes @ by_polynomial))
        return np.array(rows)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        system = self.system
        offsets, distances, slope = self._local(x)
        combined, hessian = weights[0] * self._weights, np.zeros((len(x), len(x)))
        if self._with_power:
            combined = combined + 2 * weights[1] * self._cardinal(x, distances)[0]
            gradients, slopes = slope[:, None] * offsets, system.lagrange_slopes
            overlap = system.rows @ (gradients - system.to_anchors @ slopes.T)
            mixed = slopes @ gradients[system.anchors]
            hessian = (
                slopes @ self._among_anchors @ slopes.T - mixed - mixed.T - overlap.T @ overlap
            )
            hessian *= 2 * weights[1]
        hessian += (offsets.T * (combined * system.basis.bend(distances))) @ offsets
        return hessian + (combined @ slope) * np.eye(len(x))
