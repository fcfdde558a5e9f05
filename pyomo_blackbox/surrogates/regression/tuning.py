"""Choosing a regression's form by marginal likelihood.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", equations (5.8) and (5.9),
with each output's variance eliminated, and with the scatter of repeated calls as further data.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from pyomo_blackbox.surrogates.regression.draws import Draws, Scale
from pyomo_blackbox.surrogates.regression.process import Form, Regression, factorize, inverse_of
from pyomo_blackbox.surrogates.regression.surface import decay

# For the logarithms of the trend, the noise and the misfit: normal priors, and bounds.
_EXPECTED, _DOUBT = np.array([0.0, -6.0, -8.0]), np.array([4.0, 5.0, 8.0])
_BOUNDS = [(-7.0, 11.0), (-25.0, 9.0), (-25.0, 18.0)]
# For those of the relevances: how their level and their differences are expected to vary.
_LEVEL_DOUBT, _AXIS_DOUBT, _RELEVANCE_BOUNDS = 2.5, 2.0, (-9.0, 11.0)
_TILT_DOUBT = 2.0
# The power of the output that the noise's deviation may go with. A steeper law would let a high
# call discount itself, and so pull the mean toward the median.
_NOISE_POWERS = np.array([0.0, 1.1])
_STEP = 2.0  # In e-folds. L-BFGS-B's first step has length one.
_MOST_INDEPENDENT_OUTPUTS = 3  # The points of a profile are not independent evidence.


def first_form(scale: Scale, is_exponential: bool) -> Form:
    size = len(scale.lower)
    relevance = np.full(size, 4 / max(size, 1))
    return Form(scale, is_exponential, relevance, 1.0, 1e-2, 1e-3, np.zeros(size + 2))


def tune(draws: Draws, centre: np.ndarray, form: Form, evaluations: int) -> tuple[float, Form]:
    """Improve a form. Its cost, the negative log posterior, compares with any on the same draws."""
    regression = Regression(draws, centre, form)
    if len(draws.counts) < 2 or not regression.variance.any():
        return 0.0, form
    form = replace(form, tilt=_fit_tilt(regression))
    evidence = _Evidence(Regression(draws, centre, form))
    logs = np.log(np.r_[form.trend, form.noise, form.misfit, form.relevance])
    bounds = np.array(_BOUNDS + [_RELEVANCE_BOUNDS] * len(form.relevance)) / _STEP
    options = {"maxfun": evaluations, "maxiter": evaluations, "ftol": 1e-5, "gtol": 0.1, "maxls": 4}
    minimize(evidence, logs / _STEP, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    cost, logs = evidence.best or (np.inf, logs)
    trend, noise, misfit = np.exp(logs[:3]).tolist()
    form = replace(form, trend=trend, noise=noise, misfit=misfit, relevance=np.exp(logs[3:]))
    return cost + float(form.tilt @ form.tilt) / (2 * _TILT_DOUBT**2), form


class _Evidence:
    """The cost and its gradient in the hyperparameters, with the link and the shape held."""

    def __init__(self, regression: Regression) -> None:
        varies, counts = regression.variance > 0, regression.draws.counts
        self._u, self._remoteness = regression.u, regression.remoteness
        self._response = regression.response[:, varies]
        self._within = (regression.scatter[:, varies] / regression.shape[:, None]).sum(axis=0)
        self._blur = regression.shape / counts
        self._linear = 1 + self._u @ self._u.T
        self._calls, self._repeats = counts.sum(), (counts - 1).sum()
        self._weight = min(varies.sum(), _MOST_INDEPENDENT_OUTPUTS)
        self._constant = (counts @ regression.log_slopes[:, varies]).mean()
        self._constant += (counts - 1) @ np.log(regression.shape) / 2
        self.best: tuple[float, np.ndarray] | None = None

    def __call__(self, steps: np.ndarray) -> tuple[float, np.ndarray]:
        logs = _STEP * steps
        cost, gradient = self._likelihood(np.exp(logs))
        prior, by_prior = _prior(logs)
        cost = self._weight * cost + prior
        if not np.isfinite(cost):
            return 1e10, np.zeros(len(logs))
        if self.best is None or cost < self.best[0]:
            self.best = cost, logs
        return cost, _STEP * (self._weight * gradient + by_prior)

    def _likelihood(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        (trend, noise, misfit), u = values[:3], self._u * np.sqrt(values[3:])
        norms = (u * u).sum(axis=1)
        d = decay(np.maximum(norms + norms[:, None] - 2 * u @ u.T, 0))
        kernel = d * d
        diagonal = noise * self._blur + misfit * self._remoteness
        factor = factorize(kernel + trend * self._linear, diagonal)
        weights = lapack.dpotrs(factor, self._response, lower=True)[0]
        squares = (self._response * weights).sum(axis=0) + self._within / noise
        cost = self._calls * np.log(squares).mean() / 2 + np.log(factor.diagonal()).sum()
        cost += self._repeats * np.log(noise) / 2 + self._constant

        precisions = self._calls / squares / len(squares)
        by_gram = (inverse_of(factor) - (weights * precisions) @ weights.T) / 2
        by_noise = noise * by_gram.diagonal() @ self._blur
        by_noise += (self._repeats - precisions @ self._within / noise) / 2
        by_trend = trend * np.vdot(by_gram, self._linear)
        by_misfit = misfit * by_gram.diagonal() @ self._remoteness
        by_gram *= kernel * d
        by_relevance = 2 * ((by_gram @ u) * u).sum(axis=0) - 2 * by_gram.sum(axis=1) @ (u * u)
        return float(cost), np.r_[by_trend, by_noise, by_misfit, by_relevance]


def _prior(logs: np.ndarray) -> tuple[float, np.ndarray]:
    others, relevances = (logs[:3] - _EXPECTED) / _DOUBT, logs[3:]
    count = max(len(relevances), 1)
    mean = relevances.sum() / count
    level, axes = (mean - np.log(4 / count)) / _LEVEL_DOUBT, (relevances - mean) / _AXIS_DOUBT
    gradient = np.r_[others / _DOUBT, axes / _AXIS_DOUBT + level / (_LEVEL_DOUBT * count)]
    return float(others @ others + level**2 + axes @ axes) / 2, gradient


def _fit_tilt(regression: Regression) -> np.ndarray:
    """A gamma regression of the squared residuals, each with the degrees of freedom it has left."""
    fit, counts, varies = regression, regression.draws.counts, regression.variance > 0
    residuals = fit.site_noise[:, None] * fit.weights
    squares = (fit.scatter + counts[:, None] * residuals**2)[:, varies] / fit.variance[varies]
    freedom = np.maximum(counts - 1 + fit.site_noise * inverse_of(fit.factor).diagonal(), 1e-12)
    observed = squares.mean(axis=1) / (freedom * fit.form.noise)
    features = np.column_stack([np.ones(len(counts)), fit.features])
    ridge = np.r_[1e-2, np.full(len(fit.form.tilt), _TILT_DOUBT**-2)]
    slopes = np.r_[0.0, fit.form.tilt]
    for _ in range(5):
        excess = observed / np.exp(np.clip(features @ slopes, -20, 20)) - 1
        # Heavy tails make squares vary more than the gamma law allows, so they count for less.
        trust = freedom / max((freedom * excess) @ (freedom * excess) / freedom.sum(), 2)
        curvature = (features.T * trust) @ features + np.diag(ridge)
        step = np.linalg.solve(curvature, features.T @ (trust * excess) - ridge * slopes)
        slopes += step / max(np.abs(step).max(), 1)
        slopes[-1] = np.clip(slopes[-1], *4 * (_NOISE_POWERS - np.abs(fit.sign).mean()))
    return slopes[1:] if np.isfinite(slopes).all() else fit.form.tilt
