"""A model of a function with kinks: a quadratic plus hinges, q0(x) + sum of max(0, qk(x)).

Penalties, tariffs, absolute deviations and the worst of several cases all have this form. With
the calls at which each hinge is open held fixed, the fit is linear. So it alternates between the
two, as in Breiman, "Hinging Hyperplanes for Regression, Classification, and Function
Approximation", from random starts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

_MOST_HINGES = 3
_MOST_PAIRED = 6  # With more inputs, there are too few calls for their products.
_PRECISION = 0.02  # Of a call's height above the centre. Beyond it, a miss costs only its size.
_UNEXPLAINED = 10  # In precisions: a call that lies so far above the model opens a hinge.
_LEVEL, _SLOPE, _CURVATURE = 1e-3, 0.1, 10.0  # Ridge penalties, in units of a piece's own slope.
_HINGE_PRICE = 2.0  # In misfit.
_ROUNDS, _WARM_TRIES, _COLD_TRIES = 8, 8, 24


@dataclass(frozen=True)
class Hinges:
    """The first row of ``pieces`` holds the coefficients of q0, and each other one a hinge's."""

    pieces: np.ndarray
    scale: float
    misfit: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return _combine(_terms(x / self.scale) @ self.pieces.T)

    def open_at(self, x: np.ndarray) -> np.ndarray:
        """For each point and each hinge, whether it is open."""
        return _terms(x / self.scale) @ self.pieces[1:].T > 0


def _terms(x: np.ndarray) -> np.ndarray:
    n = x.shape[1]
    i, j = np.triu_indices(n) if n <= _MOST_PAIRED else np.diag_indices(n)
    return np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])


def _combine(values: np.ndarray) -> np.ndarray:
    return values[:, 0] + np.maximum(values[:, 1:], 0).sum(axis=1)


class HingeFit:
    """The calls ``x`` are offsets from the first, and ``y`` their heights above it: not all zero.

    Each call counts as so many of ``counts``. Errors are relative to the height, so that a gentle
    floor is seen beside a steep wall. ``smooth`` is the fit without any hinge.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> None:
        self._scale = float(np.quantile(np.linalg.norm(x, axis=1), 0.8))
        self._x, self._y = x / self._scale, y
        self._terms, self._distances = _terms(self._x), np.linalg.norm(self._x, axis=1)
        self._linear = slice(1, x.shape[1] + 1)
        self._ridge = np.full(self._terms.shape[1], _CURVATURE)
        self._ridge[0], self._ridge[self._linear] = _LEVEL, _SLOPE
        self._typical = float(np.quantile(np.abs(y[y != 0]), 0.4))
        errors = _PRECISION * (self._typical + np.abs(y)) * np.maximum(self._distances, 1)
        self._weights = np.sqrt(counts) / errors
        self._weights[0] = 3 / errors[0]  # Gains are judged from the centre.
        self.smooth = self._alternate(np.zeros((len(y), 0), dtype=bool))

    def best(self, rng: np.random.Generator, was_open: np.ndarray | None = None) -> Hinges:
        """Starts from ``was_open``, an earlier model's ``open_at`` these calls, and at random."""
        best = self.smooth
        if was_open is not None:
            best = min(best, self._alternate(was_open), key=_priced)
        for _ in range(_COLD_TRIES if was_open is None else _WARM_TRIES):
            pieces = best.pieces
            if len(pieces) > _MOST_HINGES or (len(pieces) > 1 and rng.random() < 0.4):
                pieces = np.delete(pieces, rng.integers(1, len(pieces)), axis=0)
            values = self._terms @ pieces.T
            new = self._half_space(rng, -self._misses(values))
            best = min(
                best, self._alternate(np.column_stack([values[:, 1:] > 0, new])), key=_priced
            )
        return best

    def _half_space(self, rng: np.random.Generator, excess: np.ndarray) -> np.ndarray:
        """The calls on the far side of a plane, around one that lies above the model."""
        chances = np.maximum(excess, 0) ** 2 + 1e-9
        seed = self._x[rng.choice(len(excess), p=chances / chances.sum())]
        if rng.random() < 0.5:
            return self._x @ seed > seed @ seed / 2
        near = 1 / (1 + ((self._x - seed) ** 2).sum(axis=1))
        affine = self._terms[:, : self._linear.stop]
        sides = near * ((excess > 1) - 0.5)
        return affine @ np.linalg.lstsq(affine * near[:, None], sides, rcond=None)[0] > 0

    def _misses(self, values: np.ndarray) -> np.ndarray:
        return (_combine(values) - self._y) * self._weights

    def _alternate(self, is_open: np.ndarray) -> Hinges:
        """Reweighted least squares for a pseudo-Huber loss."""
        weights, slopes = self._weights, self._first_slopes(is_open)
        best = Hinges(np.zeros((len(slopes), len(self._ridge))), self._scale, np.inf)
        for done in range(_ROUNDS):
            pieces = self._least_squares(is_open, weights, slopes)
            values = self._terms @ pieces.T
            misses = self._misses(values)
            losses = np.sqrt(1 + misses * misses)
            slopes = np.linalg.norm(pieces[:, self._linear], axis=1) + 1e-4 * self._typical
            curvatures = (pieces[:, self._linear.stop :] / slopes[:, None]) ** 2
            misfit = float(2 * (losses - 1).sum() + _CURVATURE * curvatures.sum())
            if misfit < best.misfit - 0.05:
                best = Hinges(pieces, self._scale, misfit)
            elif done > 2:
                break
            weights, is_open = self._weights / np.sqrt(losses), values[:, 1:] > 0
            # A closed hinge feels nothing of a call, so the nearest is opened for it.
            lost = np.flatnonzero((misses < -_UNEXPLAINED) & ~is_open.any(axis=1))
            if is_open.shape[1]:
                is_open[lost, (values[lost, 1:] / slopes[1:]).argmax(axis=1)] = True
        return best

    def _first_slopes(self, is_open: np.ndarray) -> np.ndarray:
        rises, runs = (self._weights * each @ is_open for each in (abs(self._y), self._distances))
        return np.r_[
            self._typical, np.where(rises * runs > 0, rises / (runs + 1e-300), self._typical)
        ]

    def _least_squares(
        self, is_open: np.ndarray, weights: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Each piece's coefficients are solved for in units of its slope."""
        shares = np.column_stack([np.ones(len(weights)), is_open]) * weights[:, None] * slopes
        design = (shares[:, :, None] * self._terms[:, None]).reshape(len(weights), -1)
        gram = design.T @ design
        gram.flat[:: len(gram) + 1] += np.tile(self._ridge, len(slopes)) + 1e-14 * gram.diagonal()
        _, solution, failed = lapack.dposv(gram, design.T @ (weights * self._y))
        return (0 * solution if failed else solution).reshape(len(slopes), -1) * slopes[:, None]


def _priced(model: Hinges) -> float:
    return model.misfit + _HINGE_PRICE * len(model.pieces)
