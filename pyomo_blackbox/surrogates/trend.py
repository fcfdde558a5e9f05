"""The polynomial trend of a Gaussian process: terms of a Taylor series, each with its variance.

Most simulators couple few pairs of inputs, and are nearly linear in some. The likelihood finds
which terms matter, as in Tipping, "Sparse Bayesian Learning and the Relevance Vector Machine", so
that a sparse Hessian is known long before (n + 1)(n + 2) / 2 calls.
"""

from __future__ import annotations

from functools import cache

import numpy as np

# The number of pairs is quadratic, so with more inputs than these the kernel alone models them.
_MOST_PAIRED, _MOST_PAIRED_WITH_SQUARES = 40, 16
# Priors of log variances, in which zero is about the kernel's own term of the same degree.
_KIND_MEANS = (0, 2, 0, 0, -2, -2)  # Of x, x^2, x^3, x^4, x y and x y^2.
_KIND_DEVIATION = 6.0
# A term's own may be as large with many inputs, where a smaller share of the pairs matters.
_LEAST_OWN_DEVIATION, _OWN_DEVIATION_AN_INPUT = 3.0, 0.3


class Trend:
    """A polynomial in ``n`` inputs with independent normal coefficients.

    Each term is a product of two entries of psi = (1, x, x^2), so all vanish at the centre.
    A term's log variance is the sum of two ``relevances``: that of its kind, such as all squares,
    and that of its input or pair of inputs. ``Trend(0)`` has no terms.
    """

    def __init__(self, n: int, has_cubic_pairs: bool = True) -> None:
        axis = np.arange(n)
        plain, square = 1 + axis, 1 + n + axis
        i, j = np.triu_indices(n if n <= _MOST_PAIRED else 0, 1)
        pair = 2 * n + np.arange(len(i))
        kinds = [(0 * axis, plain, axis), (plain, plain, n + axis)]
        kinds += [(plain, square, n + axis), (square, square, n + axis), (plain[i], plain[j], pair)]
        if has_cubic_pairs and n <= _MOST_PAIRED_WITH_SQUARES:
            kinds.append((plain[np.r_[i, j]], square[np.r_[j, i]], np.r_[pair, pair]))
        self._first, self._second, own = map(np.concatenate, zip(*kinds))
        self._kind = np.repeat(np.arange(len(kinds)), [len(kind[0]) for kind in kinds])
        self._own = len(_KIND_MEANS) + own
        self._n, n_own = n, 2 * n + len(pair)
        self.prior_mean = np.r_[_KIND_MEANS, np.zeros(n_own)]
        self.is_kind = np.arange(len(self.prior_mean)) < len(_KIND_MEANS)
        deviation = np.clip(_OWN_DEVIATION_AN_INPUT * n, _LEAST_OWN_DEVIATION, _KIND_DEVIATION)
        self.prior_precision = np.where(self.is_kind, _KIND_DEVIATION, deviation) ** -2.0
        entries = np.eye(2 * n + 1)[:, 1:]
        both = entries[self._first] + entries[self._second]
        self._powers = both[:, :n] + 2 * both[:, n:]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the terms at each row of ``x``."""
        psi = self._psi(x)
        return psi[:, self._first] * psi[:, self._second]

    def _psi(self, x: np.ndarray) -> np.ndarray:
        x = x[:, : self._n]
        return np.concatenate([np.ones((len(x), 1)), x, x * x], axis=1)

    def variances(self, relevances: np.ndarray, log_squares: np.ndarray) -> np.ndarray:
        """Return each term's prior variance, for length scales l with log(1 / l^2) given."""
        scales = self._powers @ log_squares[: self._n]
        return np.exp(relevances[self._kind] + relevances[self._own] + scales)

    def chain(self, by_log_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a gradient by the log variances into gradients by ``variances``' arguments."""
        size = len(self.prior_mean)
        by_kind = np.bincount(self._kind, by_log_variance, size)
        by_own = np.bincount(self._own, by_log_variance, size)
        return by_kind + by_own, by_log_variance @ self._powers

    def forms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return for each row of coefficients the symmetric F of the polynomial psi' F psi / 2."""
        forms = np.zeros((*coefficients.shape[:-1], 2 * self._n + 1, 2 * self._n + 1))
        forms[..., self._first, self._second] = coefficients
        return forms + forms.swapaxes(-1, -2)

    def expansion(self, x: np.ndarray, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and gradients at each x[k] of the polynomials in ``forms[k]``."""
        n, psi = self._n, self._psi(x)[:, :, None]
        by_psi = (forms @ psi[:, None])[..., 0]
        gradients = by_psi[..., 1 : n + 1] + 2 * x[:, None] * by_psi[..., n + 1 :]
        return (by_psi @ psi)[..., 0] / 2, gradients

    def hessians(self, x: np.ndarray, forms: np.ndarray) -> np.ndarray:
        """Return the Hessian at each x[k] of the polynomial ``forms[k]``."""
        n = self._n
        by_square = forms[:, n + 1 :] @ self._psi(x)[:, :, None]
        half = forms[:, 1 : n + 1] + 2 * x[:, :, None] * forms[:, n + 1 :]
        return (
            half[..., 1 : n + 1] + 2 * x[:, None] * half[..., n + 1 :] + 2 * by_square * np.eye(n)
        )


trend_in = cache(Trend)
