"""Gaussian-process regression, with a kernel, a trend, a noise model and transforms as parts."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.kernels import RATIONAL_QUADRATIC, Kernel
from pyomo_blackbox.surrogates.likelihood import (
    Hyperparameters,
    MarginalLikelihood,
    Observations,
    Posterior,
    Tuning,
)
from pyomo_blackbox.surrogates.noise import Interpolation, Nugget
from pyomo_blackbox.surrogates.transforms import Candidates, InputTransform, box_cox
from pyomo_blackbox.surrogates.trend import trend_in

_JITTER = 1e-12  # The least noise variance, in units of the signal variance.


class LatentFunction(NamedTuple):
    """z(x) = level + (k(x, nodes) - 1) weights + trend(x) coefficients, a column an output.

    ``nodes`` are scaled by the kernel's metric, and begin with the training points.
    """

    nodes: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray
    level: np.ndarray


class _Basis(NamedTuple):
    """Points scaled by the metric, their k - 1 with each node, and their terms of the trend."""

    points: np.ndarray
    less_one: np.ndarray
    terms: np.ndarray


class GaussianProcess:
    """The posterior of outputs that share a training set and hyperparameters.

    Each transformed output z is a constant, plus a random polynomial, plus a stationary process.
    The constant and the signal ``variance`` are the output's own. Covariances and noise variances
    are those of z, in units of ``variance``.

    Args:
        data: The training set, with the rows nearest to the centre first.
        input_transform: Maps inputs to coordinates x of size one around the centre.
        kernel: The stationary process's correlation.
        has_trend: Whether there is a polynomial.
        noise: The noise model; by default the rows are exact.
        output_transforms: Gives the candidates for z from the outputs.
        start: Hyperparameters to start from. Without them the search starts cold.
        tuning: What becomes of ``start``.
    """

    def __init__(
        self,
        data: TrainingSet,
        input_transform: InputTransform,
        kernel: Kernel = RATIONAL_QUADRATIC,
        has_trend: bool = True,
        noise: Nugget | None = None,
        output_transforms: Callable[[np.ndarray], Candidates] = box_cox,
        start: Hyperparameters | None = None,
        tuning: Tuning = Tuning.IMPROVE,
    ) -> None:
        self.data, self.input_transform, self.kernel = data, input_transform, kernel
        self._has_trend, self._output_transforms = has_trend, output_transforms
        x = input_transform(data.inputs)
        self.trend = trend_in(x.shape[1] if has_trend else 0, PARAMETERS.gp_trend_cubic_pairs)
        terms = self.trend(x)

        def maximize(seen: Observations, start: Hyperparameters | None, how: Tuning) -> Posterior:
            return MarginalLikelihood(x, terms, seen, kernel, self.trend).maximize(start, how)

        candidates = output_transforms(data.outputs)
        fit, self.noise = (noise or Interpolation()).fit(
            x, data, candidates, maximize, start, tuning
        )
        self.posterior, self.metric = fit, fit.hyperparameters.metric
        self.top = fit.transform.top(fit.values)
        self._loadings = (terms * fit.term_variances).T
        nodes, level = kernel.scale(x, self.metric), fit.mean + fit.weights.sum(axis=0)
        if self.noise.is_exact and np.abs(x[0]).max(initial=0) < 1e-12:
            # The nugget must not blur the centre: constraints are judged from there.
            level = fit.values[0] - kernel.less_one((nodes**2).sum(axis=1)) @ fit.weights
        self.latent = LatentFunction(nodes, fit.weights, self._loadings @ fit.weights, level)

    def refit(
        self,
        data: TrainingSet,
        input_transform: InputTransform | None = None,
        tuning: Tuning = Tuning.IMPROVE,
    ) -> GaussianProcess:
        """Return a process with the same parts on other data, started from this one's fit."""
        parts = self.kernel, self._has_trend, self.noise, self._output_transforms
        transform = input_transform or self.input_transform
        return GaussianProcess(data, transform, *parts, self.posterior.hyperparameters, tuning)

    @property
    def variance(self) -> np.ndarray:
        """Each output's signal variance, which is zero if the output has been constant."""
        return np.where(self.posterior.variance > 1e-290, self.posterior.variance, 0)

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """Return the outputs at each row of ``inputs``, of shape (rows, outputs).

        ``deviations`` moves each output's z by so many of its posterior standard deviations.
        """
        if deviations is None:
            return self.untransform(self._latent_at(self._basis(self.input_transform(inputs))))
        z, variances = self.latent_moments(inputs)
        return self.untransform(z + deviations * np.sqrt(np.outer(variances, self.variance)))

    def untransform(self, z: np.ndarray) -> np.ndarray:
        """Return the outputs whose transformed values are ``z``."""
        return self.posterior.transform.inverse(z, self.top)[0]

    def latent_moments(
        self, inputs: np.ndarray, constant_precision: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of z, of shape (rows, outputs), and its variance by row.

        ``constant_precision`` gives the constant of an output that is only shifted a normal
        prior around zero, in place of a flat one: Rasmussen and Williams, equation (2.41).
        """
        basis, fit = self._basis(self.input_transform(inputs)), self.posterior
        z, (explained, constant) = self._latent_at(basis), self._explained(basis)
        if constant_precision:
            precision = fit.ones.sum()
            shrinkage = constant_precision / (constant_precision + precision)
            z = z - shrinkage * np.outer(
                constant * np.sqrt(precision), fit.mean + fit.transform.shift
            )
            constant = constant * np.sqrt(1 - shrinkage)
        prior = 1 + (basis.terms * basis.terms) @ fit.term_variances
        return z, np.maximum(prior - (explained**2).sum(axis=0), 0) + constant**2

    def latent_changes(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same moments for the change of z from the first row to each other one."""
        basis = self._basis(self.input_transform(inputs))
        z, (explained, constant) = self._latent_at(basis), self._explained(basis)
        less_one = self.kernel.less_one(self.kernel.distances(basis.points[1:], basis.points[:1]))
        trend = (basis.terms[1:] - basis.terms[0]) ** 2 @ self.posterior.term_variances
        left = trend - 2 * less_one[:, 0] - ((explained[:, 1:] - explained[:, :1]) ** 2).sum(axis=0)
        return z[1:] - z[0], np.maximum(left, 0) + (constant[1:] - constant[0]) ** 2

    def posterior_covariance(self, inputs: np.ndarray) -> np.ndarray:
        """Return the covariance of z between each pair of rows of ``inputs``."""
        basis = self._basis(self.input_transform(inputs))
        return self._covariance(basis, *self._explained(basis))

    def noise_variance(self, inputs: np.ndarray) -> np.ndarray:
        """Return the variance that both nuggets give one new call at each row of ``inputs``."""
        x = self.input_transform(inputs)
        factors = self.noise.factors(x, self._latent_at(self._basis(x)))
        return self.posterior.hyperparameters.nuggets @ factors + _JITTER

    def standard_errors(self, x: np.ndarray, calls: float) -> np.ndarray:
        """Return for each output the standard error, about the prediction at the inputs ``x``,
        of the mean of so many new calls there.

        Under a logarithm it is measured toward the pole, which it then never passes.
        """
        z, variance = self.latent_moments(x[None])
        factor = self.noise.factors(self.input_transform(x[None]), z)[0]
        variance = variance + self.posterior.hyperparameters.nuggets[0] * factor / calls
        lower = self.untransform(z - np.sqrt(variance * self.variance))
        return np.abs(self.untransform(z) - lower)[0]

    def sample(self, inputs: np.ndarray, rng: np.random.Generator) -> GaussianProcess:
        """Return a copy that predicts a posterior draw at ``inputs``, and the likeliest function
        between them."""
        fit, x = self.posterior, self.input_transform(inputs)
        basis = self._basis(x[np.isfinite(x).all(axis=1)])
        explained, constant = self._explained(basis)
        values, vectors = np.linalg.eigh(self._covariance(basis, explained, constant))
        kept = values > 100 * _JITTER * (1 + (explained**2).sum(axis=0).max(initial=0))
        normal = rng.standard_normal((kept.sum(), len(fit.variance))) * np.sqrt(self.variance)
        added = vectors[:, kept] / np.sqrt(values[kept]) @ normal
        shift = constant @ added / np.sqrt(abs(fit.ones.sum()))
        taken = solve_triangular(fit.factor, explained @ added, lower=True, trans="T")
        taken += fit.ones * shift
        nodes, weights, coefficients, level = self.latent
        weights = np.vstack([weights, added])
        weights[: len(taken)] -= taken
        by_terms = (basis.terms * fit.term_variances).T @ added - self._loadings @ taken
        level = level + shift + added.sum(axis=0) - taken.sum(axis=0)
        draw = copy.copy(self)
        draw.latent = LatentFunction(
            np.vstack([nodes, basis.points]), weights, coefficients + by_terms, level
        )
        return draw

    def _basis(self, x: np.ndarray) -> _Basis:
        points = self.kernel.scale(x, self.metric)
        less_one = self.kernel.less_one(self.kernel.distances(points, self.latent.nodes))
        return _Basis(points, less_one, self.trend(x))

    def _latent_at(self, basis: _Basis) -> np.ndarray:
        latent = self.latent
        return latent.level + basis.less_one @ latent.weights + basis.terms @ latent.coefficients

    def _explained(self, basis: _Basis) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened covariances with the training rows, a column a point, and the
        standard deviation that the unknown constant adds at each point."""
        fit = self.posterior
        covariances = 1 + basis.less_one[:, : len(self.data)] + basis.terms @ self._loadings
        explained = solve_triangular(fit.factor, covariances.T, lower=True, check_finite=False)
        if self.noise.is_exact:  # Near exact calls, that deviation is mostly roundoff.
            return explained, np.zeros(len(covariances))
        return explained, (1 - covariances @ fit.ones[:, 0]) / np.sqrt(abs(fit.ones.sum()))

    def _covariance(self, basis: _Basis, explained: np.ndarray, constant: np.ndarray) -> np.ndarray:
        less_one = self.kernel.less_one(self.kernel.distances(basis.points, basis.points))
        trend = (basis.terms * self.posterior.term_variances) @ basis.terms.T
        return 1 + less_one + trend - explained.T @ explained + np.outer(constant, constant)
