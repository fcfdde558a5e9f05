"""The Jacobian of a black box at one call, with its uncertainty, for shadow prices.

An output's change over an offset d is a cubic Taylor polynomial with random coefficients, plus a
remainder that grows as |d|^4, plus noise: a Gaussian process with a polynomial kernel (Rasmussen
and Williams, "Gaussian Processes for Machine Learning", section 4.2.2). The surrogates that guide
the search have many more hyperparameters, and calls that crowd along a constraint can make them
sure of a wrong slope across it. This one has only a length, a noise level and a window.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

_LENGTHS = (1.0, 0.3, 0.1, 0.03)  # Over which an output bends, as shares of the inputs' ranges.
_NOISES = (1e-11, 1e-8, 1e-6, 1e-4, 1e-2)  # As shares of its change over that length.
_WINDOWS = (4, 8, 16, 150)  # In calls for each input, plus one. A wide one may span a jump.
_MOST_CALLS = 150
_UNEXPLORED = 0.1  # Of a slope's prior variance: with more left, no call has gone that way.


class _Fit(NamedTuple):
    """For each output its cost, slopes and amplitude; and the slopes' relative covariance."""

    costs: np.ndarray
    slopes: np.ndarray
    amplitudes: np.ndarray
    covariance: np.ndarray
    length: float


class Sensitivities:
    """Estimates the ``jacobian``, of shape (outputs, inputs), from the calls around one.

    Args:
        offsets: The other calls' inputs less this one's, as shares of the ranges, one a row.
        changes: Their outputs less this one's.
        levels: This call's outputs.
    """

    def __init__(self, offsets: np.ndarray, changes: np.ndarray, levels: np.ndarray) -> None:
        distances = np.linalg.norm(offsets, axis=1)
        near = [i for i in np.argsort(distances, kind="stable") if distances[i] > 0]
        n, settings = offsets.shape[1], list(itertools.product(_LENGTHS, _NOISES))
        counts = {min(size * (n + 1), max(_MOST_CALLS, 3 * n), len(near)) for size in _WINDOWS}
        self._fits: list[_Fit] = []
        likeliest = []
        for count in sorted(counts):
            fits = [_fit(offsets[near[:count]], changes[near[:count]], *s) for s in settings]
            likeliest.append(len(self._fits) + np.argmin([fit.costs for fit in fits], axis=0))
            self._fits += fits
        # Likelihoods compare only on the same calls. Between windows, the sharper slopes win.
        doubts = {k: _doubt(self._fits[k]) for k in np.unique(likeliest)}
        self._chosen = np.array(
            [
                min(own, key=lambda k: (doubts[k][0], doubts[k][1][j]))
                for j, own in enumerate(np.transpose(likeliest))
            ]
        )
        self.jacobian = np.array([self._fits[k].slopes[j] for j, k in enumerate(self._chosen)])
        # An output that never changed may still change in a direction that was never tried.
        self._sizes = np.abs(levels) + np.abs(changes).max(axis=0, initial=0) + (levels == 0)

    def errors(self, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the standard deviation of the weighted outputs' change along each row of moves."""
        variances = np.zeros(len(moves))
        for number in np.unique(self._chosen):
            fit, own = self._fits[number], weights * (self._chosen == number)
            left, directions = np.linalg.eigh(fit.covariance)
            known = np.sum((own * fit.amplitudes / fit.length) ** 2) * np.maximum(left, 0)
            unknown = np.sum((own * self._sizes) ** 2) * (left > _UNEXPLORED)
            variances += (moves @ directions) ** 2 @ (known + unknown)
        return np.sqrt(variances)


def _doubt(fit: _Fit) -> tuple[int, np.ndarray]:
    """Return the count of unexplored directions, and each output's variance in the others."""
    left = np.linalg.eigvalsh(fit.covariance)
    explored = np.abs(left[left <= _UNEXPLORED])
    return len(left) - len(explored), explored.sum() * (fit.amplitudes / fit.length) ** 2


def _fit(offsets: np.ndarray, changes: np.ndarray, length: float, noise: float) -> _Fit:
    d = offsets / length
    products = d @ d.T
    gram = products + products**2 + products**3 + np.diag(products.diagonal() ** 4 + noise**2)
    sizes = np.sqrt(gram.diagonal())[:, None]
    factor = np.linalg.cholesky(gram / sizes / sizes.T + 1e-12 * np.eye(len(d)))
    data = np.hstack([d, changes]) / sizes
    whitened = solve_triangular(factor, data, lower=True) if len(d) else data
    inputs, outputs = np.hsplit(whitened, [d.shape[1]])
    amplitudes = np.sqrt((outputs**2).sum(axis=0) / max(len(d), 1))
    costs = len(d) * np.log(amplitudes + 1e-300) + np.log(factor.diagonal() * sizes[:, 0]).sum()
    covariance = np.eye(d.shape[1]) - inputs.T @ inputs
    return _Fit(costs, outputs.T @ inputs / length, amplitudes, covariance, length)
