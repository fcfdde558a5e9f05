"""A Gaussian process for the mean of some outputs, given its hyperparameters.

A positive output may be modelled as exp(z). Fitting z to the logarithms of the calls would give
the median of skewed noise, so z is found by Fisher scoring instead, which gives the mean (Breslow
and Clayton's penalized quasi-likelihood).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.regression.draws import Draws, Scale
from pyomo_blackbox.surrogates.regression.surface import Link, Surface, decay

_SCORING_PASSES, _SETTLED = 4, 0.03
_LONGEST_STEP = 20.0  # A call this many times its mean shows a poor fit, not noise.
_JITTER = 1e-12
_REACH = 3.0  # In e-folds past the data: up to here the link is exponential.
_NOISE_RANGE = 7.0  # In e-folds of the variance, around that at the centre.


@dataclass(frozen=True)
class Form:
    """The hyperparameters. In units of the kernel's variance, a site's mean has the covariance::

        k(Σ relevance (u - u')²) + trend (1 + u·u') + noise shape / count + misfit |u|⁴

    The last term lets calls far from the centre, u = 0, be missed. The logarithm of the noise's
    ``shape`` is linear in u, |u|² and the logarithm of the output, with the slopes ``tilt``.
    """

    scale: Scale
    is_exponential: bool
    relevance: np.ndarray
    trend: float
    noise: float
    misfit: float
    tilt: np.ndarray


class Regression:
    """The posterior around ``centre``. Its outputs share a form, and each has its own variance.

    ``response`` holds the sites' means on the scale of z, less their average, and ``scatter``
    the sums of squares on that scale. ``fitted`` is z at the sites.
    """

    def __init__(self, draws: Draws, centre: np.ndarray, form: Form) -> None:
        self.draws, self.form, self.centre = draws, form, centre
        self.sign = draws.sign * form.is_exponential
        self._origin = form.scale(centre)
        self.u = self._coordinates(draws.inputs)
        self.remoteness = (self.u**2).sum(axis=1) ** 2
        self._nearest = int(self.remoteness.argmin())
        self._floor = 0.01 * np.abs(draws.means).mean(axis=0) + 1e-300
        prior = self._prior(self.u, self.u)
        pole = draws.pole * form.is_exponential
        magnitudes = np.where(self.sign, np.abs(draws.means - pole), 1)
        self.fitted = observed = np.where(self.sign, np.log(magnitudes), draws.means)
        self.link = Link(self.sign, pole, self.fitted.max(axis=0) + _REACH)
        self.weights: np.ndarray
        for turn in range(_SCORING_PASSES):
            before = self.fitted
            self._condition(prior)
            change = (np.abs(self.fitted - before) * np.abs(self.sign)).max()
            if turn and change < _SETTLED:
                break
        if draws.is_exact and self.remoteness[self._nearest] == 0:
            # An equality on an exact output must hold to the tolerance, so meet the centre's call.
            self._average = observed[self._nearest] - prior[self._nearest] @ self.weights

    def _coordinates(self, inputs: np.ndarray) -> np.ndarray:
        return self.form.scale(inputs) - self._origin

    def _prior(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        root = np.sqrt(self.form.relevance)
        kernel = decay(cdist(first * root, second * root, "sqeuclidean")) ** 2
        return kernel + self.form.trend * (1 + first @ second.T)

    def _condition(self, prior: np.ndarray) -> None:
        """One step of Fisher scoring: linearize the link at ``fitted``, and solve."""
        draws, form = self.draws, self.form
        self._reference = self._log_size(self.fitted[self._nearest])
        means, slopes, _ = self.link(self.fitted)
        longest = np.where(self.sign, _LONGEST_STEP, np.inf)
        response = self.fitted + np.minimum((draws.means - means) / slopes, longest)
        self._average = response[self._nearest]
        self.response, self.scatter = response - self._average, draws.scatter / slopes**2
        self.log_slopes = np.log(np.abs(slopes))
        self.features = self._noise_features(self.u, self.fitted)
        self.shape = self._shape(self.features)
        self.site_noise = form.noise * self.shape / draws.counts
        diagonal = self.site_noise + form.misfit * self.remoteness
        self.factor = factorize(prior, diagonal)
        self.weights = lapack.dpotrs(self.factor, self.response, lower=True)[0]
        self.fitted = response - self.site_noise[:, None] * self.weights
        within = (self.scatter / (form.noise * self.shape[:, None])).sum(axis=0)
        squares = (self.response * self.weights).sum(axis=0) + within
        self.variance = squares / max(draws.counts.sum() - 1, 1)

    def _log_size(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.sign, z, np.log(np.abs(z) + self._floor)).mean(axis=-1)

    def _noise_features(self, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.column_stack([u, (u * u).sum(axis=1), (self._log_size(z) - self._reference) / 2])

    def _shape(self, features: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(features @ self.form.tilt, -_NOISE_RANGE, _NOISE_RANGE))

    @cached_property
    def mean(self) -> Surface:
        return self._surface(self.u, self.weights)

    def _surface(self, nodes: np.ndarray, weights: np.ndarray) -> Surface:
        form = self.form
        trend = form.trend * np.vstack([weights.sum(axis=0), nodes.T @ weights])
        trend[0] += self._average
        return Surface(form.scale, self._origin, form.relevance, nodes, weights, trend, self.link)

    def _explained(self, u: np.ndarray) -> np.ndarray:
        return solve_triangular(self.factor, self._prior(self.u, u), lower=True, check_finite=False)

    def covariance(self, inputs: np.ndarray) -> np.ndarray:
        """That of z between these inputs, in units of each output's variance."""
        u = self._coordinates(inputs)
        explained = self._explained(u)
        return self._prior(u, u) - explained.T @ explained

    def call_variance(self, inputs: np.ndarray) -> np.ndarray:
        """What blurs one call at each of these inputs, in the units of ``covariance``."""
        u = self._coordinates(inputs)
        return self._noise(inputs) + self.form.misfit * (u * u).sum(axis=1) ** 2 + _JITTER

    def _noise(self, inputs: np.ndarray) -> np.ndarray:
        features = self._noise_features(self._coordinates(inputs), self.mean.latent(inputs))
        return self.form.noise * self._shape(features)

    def errors(self, x: np.ndarray, calls: float) -> np.ndarray:
        """How far the mean of so many new calls at ``x`` may be from the prediction: one error.

        Under an exponential link that is measured toward the pole, which it then never passes.
        """
        variance = max(self.covariance(x[None])[0, 0], 0) + self._noise(x[None])[0] / calls
        z = self.mean.latent(x[None])[0]
        return np.abs(self.link(z)[0] - self.link(z - np.sqrt(variance * self.variance))[0])

    def sample(self, inputs: np.ndarray, rng: np.random.Generator) -> Surface:
        """A truth drawn from the posterior at these inputs, and the likeliest one between them."""
        u = self._coordinates(inputs)
        explained = self._explained(u)
        values, vectors = np.linalg.eigh(self._prior(u, u) - explained.T @ explained)
        kept = values > 100 * _JITTER * (1 + self.form.trend)
        normal = rng.standard_normal((kept.sum(), len(self.variance))) * np.sqrt(self.variance)
        added = vectors[:, kept] / np.sqrt(values[kept]) @ normal
        taken = solve_triangular(self.factor, explained @ added, lower=True, trans="T")
        return self._surface(np.vstack([self.u, u]), np.vstack([self.weights - taken, added]))


def factorize(prior: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The Cholesky factor of their sum, with as much jitter as roundoff demands."""
    jitter = _JITTER * prior[0, 0]
    for _ in range(12):
        gram = prior.copy()
        gram.flat[:: len(gram) + 1] += diagonal + jitter
        factor, failed = lapack.dpotrf(gram, lower=True, clean=True, overwrite_a=True)
        if not failed:
            return factor
        jitter *= 30
    return np.diag(np.sqrt(prior.diagonal() + diagonal))


def inverse_of(factor: np.ndarray) -> np.ndarray:
    lower = lapack.dpotri(factor, lower=True)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(factor) + 1] /= 2
    return inverse
