"""Choosing a Gaussian process's metric, noise and warps by marginal likelihood.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", equations (5.8) and (5.9),
with each output's mean and variance eliminated. All outputs share one factorization.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.warps import IDENTITY, Warps, candidate_warps

_LEAST_NUGGET = 1e-11
_WARP_PENALTY = 1.5  # In nats: a warp must earn its place.
_AXES_PRIOR = 0.5  # Pulls the logarithms of the length scales together.
_ROTATION_PRIOR = 1.0  # Pulls the metric toward the axes.
_SIZE_PRIOR = 0.2  # Pulls the length scales toward a few times the extent of the data.
_NOISE_PRIOR = 0.2  # Pulls toward interpolation, unless the black box is declared noisy.
_METRIC_STEP, _NUGGET_STEP = 0.3, 3.0  # L-BFGS-B's first step has length one.
_MOST_ROTATED = 16
_MOST_INDEPENDENT_OUTPUTS = 3  # The points of a profile are not independent evidence.


def kernel(q: np.ndarray) -> np.ndarray:
    """k(q) - 1 at squared distances q, where k = (1 + q / 2)^-2 is a rational quadratic kernel.

    Its tails are heavier than a Gaussian's, which suits clustered calls. Leaving out the one
    keeps the digits that matter when length scales are long.
    """
    base = 2 / (2 + q)
    return -0.5 * q * base * (1 + base)


def kernel_derivatives(q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    base = 2 / (2 + q)
    first = -base * base * base
    return first, -1.5 * first * base


@dataclass(frozen=True)
class Posterior:
    """z(x) = mean + k(metric x, metric X) @ weights, for the warped outputs z."""

    metric: np.ndarray
    nuggets: np.ndarray
    cost: float
    factor: np.ndarray
    warps: Warps
    warped: np.ndarray
    mean: np.ndarray
    weights: np.ndarray
    variance: np.ndarray


class Likelihood:
    """The negative log posterior of the hyperparameters, for points ``x`` around the origin."""

    def __init__(self, x: np.ndarray, y: np.ndarray, noisy: bool) -> None:
        self._x, self._noisy = x, noisy
        self._warps, self._columns = candidate_warps(y)
        self._warped, log_slopes = self._warps.forward(y[:, self._columns])
        count = len(x)
        self._handicap = _WARP_PENALTY * (self._warps.power != IDENTITY)
        self._handicap = self._handicap - log_slopes.sum(axis=0) * (count - 1) / count
        self._varies = np.ptp(y, axis=0) > 0
        varying = max(int(self._varies.sum()), 1)
        self._evidence = min(varying, _MOST_INDEPENDENT_OUTPUTS)
        self._share = self._varies * (self._evidence / varying)
        self._right = np.column_stack([np.ones(count), self._warped])
        self._log_extent = 0.5 * math.log((x * x).sum(axis=1).mean() or 1.0)
        # One nugget is noise. The other grows with rank: far calls need not be met exactly.
        self._blur = np.array([np.ones(count), np.linspace(0, 1, count) ** 6])
        self._best: Posterior | None = None

    def maximize(self, previous: Posterior | None, iterations: int) -> Posterior:
        """Search from earlier hyperparameters, or from ones that suit the extent of the data.

        The result is the best of this search and all earlier ones.
        """
        n = self._x.shape[1]
        metric = np.eye(n) * math.exp(-self._log_extent) / 2
        nuggets = np.array([1e-2 if self._noisy else 10 * _LEAST_NUGGET, 1e-3])
        if previous is not None:
            metric, nuggets = previous.metric, previous.nuggets
        free = np.ones((n, n), bool) if n <= _MOST_ROTATED else np.eye(n, dtype=bool)

        def objective(p: np.ndarray) -> tuple[float, np.ndarray]:
            change = np.eye(n)
            change[free] += _METRIC_STEP * p[3:]
            size = math.exp(_METRIC_STEP * p[2])
            trial = size * change @ metric
            cost, by_metric, by_nuggets = self._evaluate(trial, np.exp(_NUGGET_STEP * p[:2]))
            by_shape = [(by_metric * trial).sum()], (size * by_metric @ metric.T)[free]
            return cost, np.concatenate(
                [_NUGGET_STEP * by_nuggets, _METRIC_STEP * np.concatenate(by_shape)]
            )

        start = np.zeros(3 + free.sum())
        start[:2] = np.log(nuggets) / _NUGGET_STEP
        bounds = (
            [(math.log(_LEAST_NUGGET) / _NUGGET_STEP, 1)] * 2
            + [(-10, 10)]
            + [(-2.5, 6)] * free.sum()
        )
        if iterations and len(self._x) > 1 and self._varies.any():
            options = {
                "maxiter": iterations,
                "maxfun": iterations + 1,
                "maxls": 3,
                "ftol": 1e-5,
                "gtol": 0.05,
            }
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        while self._best is None:
            objective(start)
            start[0] += 1
        return self._best

    def _evaluate(
        self, metric: np.ndarray, nuggets: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        x, count = self._x, len(self._x)
        scaled = x @ metric.T
        distances = cdist(scaled, scaled, "sqeuclidean")
        gram = kernel(distances) + 1
        gram.flat[:: count + 1] += nuggets @ self._blur
        factor, failed = lapack.dpotrf(gram, lower=True, clean=True)
        sign, log_det_metric = np.linalg.slogdet(metric)
        if failed or sign == 0:
            return 1e10, np.zeros_like(metric), np.zeros(2)
        solved = lapack.dpotrs(factor, self._right, lower=True)[0]
        ones, total = solved[:, 0], solved[:, 0].sum()
        mean = solved[:, 1:].sum(axis=0) / total
        weights = solved[:, 1:] - np.outer(ones, mean)
        fit = np.maximum(((self._warped - mean) * weights).sum(axis=0), 1e-300)
        costs = (count - 1) / 2 * np.log(fit) + self._handicap
        order = np.lexsort((costs, self._columns))
        chosen = order[np.searchsorted(self._columns[order], np.arange(len(self._share)))]
        log_det = np.log(factor.diagonal()).sum() + math.log(abs(total)) / 2
        prior, by_metric = self._prior(metric, log_det_metric)
        cost = float(self._share @ costs[chosen] + self._evidence * log_det + prior)
        weights, fit = weights[:, chosen], fit[chosen]
        noise_prior = np.array([0.0 if self._noisy else _NOISE_PRIOR, 0.0])
        cost += float(noise_prior @ np.log(nuggets))
        if self._best is None or cost < self._best.cost:
            variance = fit / max(count - 1, 1)
            warps, warped = self._warps[chosen], self._warped[:, chosen]
            self._best = Posterior(
                metric, nuggets, cost, factor, warps, warped, mean[chosen], weights, variance
            )

        inverse = lapack.dpotri(factor, lower=True)[0]
        inverse = inverse + inverse.T
        inverse.flat[:: count + 1] /= 2
        by_gram = self._evidence * (inverse - np.outer(ones, ones / total))
        by_gram -= (weights * (self._share * (count - 1) / fit)) @ weights.T
        by_distance = by_gram * kernel_derivatives(distances)[0]
        laplacian = by_distance.sum(axis=1)[:, None] * x - by_distance @ x
        return (
            cost,
            by_metric + 2 * scaled.T @ laplacian,
            nuggets * (self._blur @ by_gram.diagonal()) / 2 + noise_prior,
        )

    def _prior(self, metric: np.ndarray, log_det: float) -> tuple[float, np.ndarray]:
        squares = (metric * metric).sum(axis=0)
        logs = np.log(squares) / 2
        level = logs.sum() / max(len(logs), 1)
        size = level + self._log_extent + 1
        cost = _AXES_PRIOR * ((logs - level) ** 2).sum() + _SIZE_PRIOR * size**2
        cost += _ROTATION_PRIOR * (logs.sum() - log_det)
        by_logs = (
            2 * _AXES_PRIOR * (logs - level)
            + 2 * _SIZE_PRIOR * size / max(len(logs), 1)
            + _ROTATION_PRIOR
        )
        return cost, metric * (by_logs / squares) - _ROTATION_PRIOR * np.linalg.inv(metric).T
