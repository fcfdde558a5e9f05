"""Noise models: how a Gaussian process's training rows may differ from the function.

Each has two nuggets, in units of the signal variance. The first is the noise of one call. The
second grows away from the centre, so that a local fit need not meet far calls.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.likelihood import (
    Hyperparameters,
    NuggetPrior,
    Observations,
    Posterior,
    Tuning,
)
from pyomo_blackbox.surrogates.transforms import IDENTITY, Candidates

# Maximizes the likelihood of observations, as ``MarginalLikelihood.maximize`` does.
Maximize = Callable[[Observations, Hyperparameters | None, Tuning], Posterior]

_SCORING_PASSES, _SETTLED = 4, 0.03  # Fisher scoring ends sooner if no logarithm moves further.
_LONGEST_STEP = 20.0  # A call this many times its mean shows a poor fit, not noise.
_NOISE_RANGE = 7.0  # In e-folds of the variance, around that at the centre.
_SLOPE_DEVIATION = 2.0  # Of the normal prior on each slope of the log variance.
# The powers of the output that the noise's deviation may go with. A steeper law would let a high
# call discount itself, and so pull the mean toward the median.
_NOISE_POWERS = np.array([0.0, 1.1])


class Nugget:
    """Noise of one variance everywhere, on the transformed outputs.

    The likelihood chooses among all candidate transforms with one factorization.
    """

    is_exact = False

    def __init__(self, prior: NuggetPrior) -> None:
        self._prior = prior

    @staticmethod
    def log_normal(median: float, deviation: float, lower: float, upper: float) -> Nugget:
        """Return one whose variance is bounded, and has a normal prior on its logarithm."""
        initial, least, most, precision = np.outer([median, lower, upper, deviation**-2], [1, 1])
        return Nugget(NuggetPrior(initial, least, most, mean=np.log(initial), precision=precision))

    def fit(
        self,
        x: np.ndarray,
        data: TrainingSet,
        candidates: Candidates,
        maximize: Maximize,
        start: Hyperparameters | None,
        tuning: Tuning,
    ) -> tuple[Posterior, Nugget]:
        """Return the posterior for ``data`` at the points ``x``, and the fitted noise model."""
        transforms, count = candidates.transforms, len(x)
        values, log_slopes = transforms.forward(data.outputs[:, candidates.columns])
        penalties = PARAMETERS.gp_transform_penalty * (transforms.power != IDENTITY)
        penalties = penalties - log_slopes.sum(axis=0) * (count - 1) / count
        diagonals = np.array([1 / data.weights, self._remoteness(x)])
        varies = np.ptp(data.outputs, axis=0) > 0
        observed = Observations(
            candidates, values, penalties, 0 * penalties, count, varies, diagonals, self._prior
        )
        return maximize(observed, start, tuning), self

    def _remoteness(self, x: np.ndarray) -> np.ndarray:
        """Return the factor of the second nugget for each training row."""
        return np.zeros(len(x))

    def factors(self, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return the factors of both nuggets, of shape (2, rows), for new calls at ``x``.

        ``latent`` holds the transformed outputs that are predicted there.
        """
        return np.outer([1.0, 0.0], np.ones(len(x)))


class Interpolation(Nugget):
    """For exact calls, nearest first. The nugget is pulled down, unless rounding needs it."""

    is_exact = True

    def __init__(self) -> None:
        bounds = np.full(2, 1e-11), np.full(2, 20.0)
        slope = np.array([PARAMETERS.gp_interpolation_prior, 0.0])
        super().__init__(NuggetPrior(np.array([10 * 1e-11, 1e-3]), *bounds, slope))

    def _remoteness(self, x: np.ndarray) -> np.ndarray:
        return (np.arange(len(x)) / max(len(x) - 1, 1)) ** 6 * PARAMETERS.gp_far_nugget


class Heteroscedastic(Nugget):
    """Noise whose log variance is linear in x, |x|^2 and the logarithm of the output's size.

    Rows may be means of replicates, and the first is the nearest to the centre. Each output has
    one candidate transform, its *link*. Regressing the logarithms of calls would give the median
    of skewed noise, so the latent values are found by Fisher scoring, which gives the mean
    (Breslow and Clayton's penalized quasi-likelihood).
    """

    def __init__(self) -> None:
        bounds = np.exp([-25.0, -25.0]), np.exp([9.0, 18.0])
        mean, precision = np.array([-6.0, -8.0]), np.array([5.0, 8.0]) ** -2
        super().__init__(NuggetPrior(np.array([1e-2, 1e-3]), *bounds, np.zeros(2), mean, precision))
        self._slopes = np.empty(0)

    def fit(
        self,
        x: np.ndarray,
        data: TrainingSet,
        candidates: Candidates,
        maximize: Maximize,
        start: Hyperparameters | None,
        tuning: Tuning,
    ) -> tuple[Posterior, Nugget]:
        """Alternate Fisher scoring with tuning. Only a first fit searches from a cold start."""
        noise = copy.copy(self)
        latent = noise._begin(x, data, candidates)
        if start is None:
            start = maximize(noise._linearize(x, data, latent), None, tuning).hyperparameters
            tuning = Tuning.IMPROVE
        fit, observed, latent = noise._score(x, data, latent, maximize, start)
        if tuning is not Tuning.KEEP and observed.varies.any():
            noise._slopes = noise._regress_variance(x, data, latent, fit, observed)
            observed = noise._linearize(x, data, latent)
            start = maximize(observed, start, Tuning.IMPROVE).hyperparameters
            fit = noise._score(x, data, latent, maximize, start)[0]
        return fit, noise

    def factors(self, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
        logs = np.clip(self._regressors(x, latent) @ self._slopes, -_NOISE_RANGE, _NOISE_RANGE)
        return np.array([np.exp(logs), (x * x).sum(axis=1) ** 2])

    def _begin(self, x: np.ndarray, data: TrainingSet, candidates: Candidates) -> np.ndarray:
        """Adopt the links, and return the first latent values: the transformed outputs."""
        self._links, self._is_log = candidates, candidates.transforms.power != IDENTITY
        latent = candidates.transforms.forward(data.outputs)[0]
        self._top = candidates.transforms.top(latent)
        self._least_size = 0.01 * np.abs(data.outputs).mean(axis=0) + 1e-300
        self._slopes = self._slopes if len(self._slopes) else np.zeros(x.shape[1] + 2)
        return latent

    def _score(
        self,
        x: np.ndarray,
        data: TrainingSet,
        latent: np.ndarray,
        maximize: Maximize,
        at: Hyperparameters,
    ) -> tuple[Posterior, Observations, np.ndarray]:
        """Run Fisher scoring. Return the last posterior, its observations and its latent values."""
        for turn in range(_SCORING_PASSES):
            observed, before = self._linearize(x, data, latent), latent
            fit = maximize(observed, at, Tuning.KEEP)
            noise = fit.hyperparameters.nuggets[0] * observed.diagonals[0]
            latent = fit.values - noise[:, None] * fit.weights
            if turn and (np.abs(latent - before) * self._is_log).max() < _SETTLED:
                break
        return fit, observed, latent

    def _linearize(self, x: np.ndarray, data: TrainingSet, latent: np.ndarray) -> Observations:
        """Return the working response of Fisher scoring, with the links linear at ``latent``."""
        self._central_size = self._log_size(latent[0])
        means, slopes, _ = self._links.transforms.inverse(latent, self._top)
        longest = np.where(self._is_log, _LONGEST_STEP, np.inf)
        values = latent + np.minimum((data.outputs - means) / slopes, longest)
        shape, remoteness = self.factors(x, latent)
        n_calls, varies = int(data.counts.sum()), np.ptp(data.outputs, axis=0) > 0
        varies |= data.scatter.any(axis=0)
        log_slopes = np.broadcast_to(np.log(np.abs(slopes)), latent.shape)
        penalties = data.counts @ log_slopes * (n_calls - 1) / n_calls
        penalties += (data.counts - 1) @ np.log(shape) / 2
        penalties += self._slopes @ self._slopes / (2 * _SLOPE_DEVIATION**2)
        scatter = (data.scatter / slopes**2 / shape[:, None]).sum(axis=0)
        diagonals = np.array([shape / data.weights, remoteness])
        return Observations(
            self._links, values, penalties, scatter, n_calls, varies, diagonals, self._prior
        )

    def _log_size(self, latent: np.ndarray) -> np.ndarray:
        sizes = np.abs(latent + self._links.transforms.shift) + self._least_size
        return np.where(self._is_log, latent, np.log(sizes)).mean(axis=-1)

    def _regressors(self, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
        size = (self._log_size(latent) - self._central_size) / 2
        return np.column_stack([x, (x * x).sum(axis=1), size])

    def _regress_variance(
        self,
        x: np.ndarray,
        data: TrainingSet,
        latent: np.ndarray,
        fit: Posterior,
        observed: Observations,
    ) -> np.ndarray:
        """Return the log variance's slopes, by a gamma regression of the squared residuals."""
        nugget, varies = fit.hyperparameters.nuggets[0], observed.varies
        scatter = data.scatter / self._links.transforms.inverse(latent, self._top)[1] ** 2
        squares = scatter + data.weights[:, None] * (fit.values - latent) ** 2
        whiten = lapack.dtrtri(fit.factor, lower=True)[0]
        precisions = (whiten * whiten).sum(axis=0) - fit.ones[:, 0] ** 2 / fit.ones.sum()
        freedom = np.maximum(data.counts - 1 + nugget * observed.diagonals[0] * precisions, 1e-12)
        ratios = (squares[:, varies] / fit.variance[varies]).mean(axis=1) / (freedom * nugget)
        design = np.column_stack([np.ones(len(x)), self._regressors(x, latent)])
        ridge = np.r_[1e-2, np.full(len(self._slopes), _SLOPE_DEVIATION**-2)]
        slopes = np.r_[0.0, self._slopes]
        for _ in range(5):
            excess = ratios / np.exp(np.clip(design @ slopes, -20, 20)) - 1
            # Heavy tails make squares vary more than the gamma law allows, so they count for less.
            trust = freedom / max((freedom * excess) @ (freedom * excess) / freedom.sum(), 2)
            curvature = (design.T * trust) @ design + np.diag(ridge)
            step = np.linalg.solve(curvature, design.T @ (trust * excess) - ridge * slopes)
            slopes += step / max(np.abs(step).max(), 1)
            slopes[-1] = np.clip(slopes[-1], *4 * (_NOISE_POWERS - self._is_log.mean()))
        return slopes[1:] if np.isfinite(slopes).all() else self._slopes
