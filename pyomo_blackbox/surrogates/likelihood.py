"""Choosing a Gaussian process's metric, trend, noise and warps by marginal likelihood.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", equations (5.8) and (5.9),
with each output's mean and variance eliminated. All outputs share one factorization.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.quasi_newton import improve
from pyomo_blackbox.surrogates.trend import Terms
from pyomo_blackbox.surrogates.warps import IDENTITY, Warps, candidate_warps

_LEAST_NUGGET, _MOST_NUGGET = 1e-11, 20.0
_ROUNDOFF = 1e-14  # Of the Gram matrix's diagonal, where the trend dwarfs the nugget.
_WARP_PENALTY = 1.5  # In nats: a warp must earn its place.
_AXES_PRIOR = 0.5  # Pulls the logarithms of the length scales together.
# Pulls the metric toward the axes. It is for each input: with their number grows the chance that
# some direction explains the calls by luck, and a metric that has collapsed onto it is blind.
_ROTATION_PRIOR = 1.5
_SIZE_PRIOR = 0.2  # Pulls the length scales toward a few times the extent of the data.
_NOISE_PRIOR = 0.2  # Pulls toward interpolation, unless the black box is declared noisy.
# The change of each hyperparameter that matters about as much as that of any other.
_METRIC_STEP, _NUGGET_STEP, _KIND_STEP, _RELEVANCE_STEP = 0.3, 3.0, 1.5, 3.0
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
    """z(x) = mean + k(metric x, metric X) @ weights + trend(x), for the warped outputs z.

    The trend's terms have the prior ``term_variances``, which follow from ``relevances``.
    """

    metric: np.ndarray
    nuggets: np.ndarray
    relevances: np.ndarray
    term_variances: np.ndarray
    cost: float
    factor: np.ndarray
    warps: Warps
    warped: np.ndarray
    mean: np.ndarray
    weights: np.ndarray
    variance: np.ndarray


class Likelihood:
    """The negative log posterior of the hyperparameters, for points ``x`` around the origin."""

    def __init__(self, x: np.ndarray, y: np.ndarray, noisy: bool, terms: Terms) -> None:
        self._x, self._noisy, self._terms = x, noisy, terms
        self.features = terms(x)
        self._warps, self._columns = candidate_warps(y)
        self._firsts = np.searchsorted(np.sort(self._columns), np.arange(y.shape[1]))
        self._warped, log_slopes = self._warps.forward(y[:, self._columns])
        count = len(x)
        self._handicap = _WARP_PENALTY * (self._warps.power != IDENTITY)
        self._handicap = self._handicap - log_slopes.sum(axis=0) * (count - 1) / count
        self._varies = np.ptp(y, axis=0) > 0
        varying = max(int(self._varies.sum()), 1)
        self._evidence = min(varying, _MOST_INDEPENDENT_OUTPUTS)
        self._share = self._varies * (self._evidence / varying)
        self._right = np.column_stack([np.ones(count), self._warped])
        self._log_extent = 0.5 * math.log((x * x).sum() / count or 1.0)
        # One nugget is noise. The other grows with rank: far calls need not be met exactly.
        self._blur = np.array([np.ones(count), (np.arange(count) / max(count - 1, 1)) ** 6])
        self._noise_prior = np.array([0.0 if noisy else _NOISE_PRIOR, 0.0])
        self._best: Posterior | None = None

    def maximize(self, previous: Posterior | None, steps: int) -> Posterior:
        """Search from earlier hyperparameters, or from ones that suit the extent of the data.

        The result is the best of this search and all earlier ones.
        """
        if previous is not None:
            self._search(previous.metric, previous.nuggets, previous.relevances, steps)
        metric = np.eye(self._x.shape[1]) * math.exp(-self._log_extent) / 2
        nuggets = np.array([1e-2 if self._noisy else 10 * _LEAST_NUGGET, 1e-3])
        if previous is None:
            self._search(metric, nuggets, self._terms.prior_mean, steps)
        while self._best is None:
            self._search(metric, nuggets, self._terms.prior_mean, steps)
            nuggets = nuggets * [20, 1]
        return self._best

    def _search(
        self, metric: np.ndarray, nuggets: np.ndarray, relevances: np.ndarray, steps: int
    ) -> None:
        """The coordinates change the nuggets, the metric's size and shape, and the relevances."""
        n = len(metric)
        free = np.ones((n, n), bool) if n <= _MOST_ROTATED else np.eye(n, dtype=bool)
        shape = slice(3, 3 + int(free.sum()))
        units = np.full(shape.stop + len(relevances), _METRIC_STEP)
        units[:2] = _NUGGET_STEP
        units[shape.stop :] = np.where(self._terms.is_kind, _KIND_STEP, _RELEVANCE_STEP)
        lower, upper = np.full(len(units), -6.0), np.full(len(units), 6.0)
        lower[:2], upper[:2] = np.log([_LEAST_NUGGET / nuggets, _MOST_NUGGET / nuggets]) / units[:2]
        lower[shape] = -0.75 / _METRIC_STEP  # Short of a singular metric.

        def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
            p, change = units * coordinates, np.eye(n)
            change[free] += p[shape]
            resized = math.exp(p[2]) * metric
            trial = change @ resized
            cost, gradients = self.evaluate(
                trial, nuggets * np.exp(p[:2]), relevances + p[shape.stop :], steps > 0
            )
            if gradients is None:
                return cost, 0 * p
            by_metric, by_nuggets, by_relevances = gradients
            by_size, by_shape = [np.vdot(by_metric, trial)], (by_metric @ resized.T)[free]
            return cost, units * np.concatenate([by_nuggets, by_size, by_shape, by_relevances])

        improve(objective, lower, upper, steps if self._varies.any() else 0)

    def evaluate(
        self,
        metric: np.ndarray,
        nuggets: np.ndarray,
        relevances: np.ndarray,
        differentiate: bool = True,
    ) -> tuple[float, tuple[np.ndarray, np.ndarray, np.ndarray] | None]:
        """The cost and its gradients, by the logarithms of nuggets. The best posterior is kept."""
        x, squares = self._x, (metric * metric).sum(axis=0)
        scaled = x @ metric.T
        base = 2 / (2 + cdist(scaled, scaled, "sqeuclidean"))
        stationary = base * base
        variances = self._terms.variances(relevances, np.log(squares))
        loadings = self.features * np.sqrt(variances)
        gram = stationary + loadings @ loadings.T
        gram.flat[:: len(x) + 1] += nuggets @ self._blur + _ROUNDOFF * gram.diagonal()
        factor, failed = lapack.dpotrf(gram.T, lower=True, clean=True, overwrite_a=True)
        prior, by_metric = self._metric_prior(metric, squares)
        if failed or not prior < math.inf:
            return math.inf, None
        cost, chosen, mean, weights, variance, ones = self._condition(factor)
        offsets = relevances - self._terms.prior_mean
        pull = self._terms.prior_precision * offsets
        cost += prior + float(pull @ offsets / 2 + self._noise_prior @ np.log(nuggets))
        if self._best is None or cost < self._best.cost:
            outputs = self._warps[chosen], self._warped[:, chosen], mean, weights, variance
            self._best = Posterior(metric, nuggets, relevances, variances, cost, factor, *outputs)
        if not differentiate:
            return cost, None

        by_gram = self._by_gram(factor, ones, weights, variance)
        by_distance = by_gram * stationary * base
        laplacian = by_distance @ x - by_distance.sum(axis=1)[:, None] * x
        by_variances = np.einsum("ij,ij->j", by_gram @ loadings, loadings) / 2
        by_relevances, by_log_squares = self._terms.chain(by_variances)
        by_metric += 2 * scaled.T @ laplacian
        if len(by_log_squares):
            by_metric += metric * (2 * by_log_squares / squares)
        by_nuggets = nuggets * (self._blur @ by_gram.diagonal()) / 2 + self._noise_prior
        return cost, (by_metric, by_nuggets, by_relevances + pull)

    def _condition(
        self, factor: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The likelihood's cost; each output's best warp, mean, weights and variance; K^-1 1."""
        solved = lapack.dpotrs(factor, self._right, lower=True)[0]
        totals, freedom = solved.sum(axis=0), max(len(factor) - 1, 1)
        ones, mean = solved[:, :1], totals[1:] / totals[0]
        weights = solved[:, 1:] - ones * mean
        misfit = np.maximum(((self._warped - mean) * weights).sum(axis=0), 1e-300)
        costs = freedom / 2 * np.log(misfit) + self._handicap
        chosen = np.lexsort((costs, self._columns))[self._firsts]
        log_det = np.log(factor.diagonal()).sum() + math.log(abs(totals[0])) / 2
        cost = float(self._share @ costs[chosen] + self._evidence * log_det)
        return cost, chosen, mean[chosen], weights[:, chosen], misfit[chosen] / freedom, ones

    def _by_gram(
        self, factor: np.ndarray, ones: np.ndarray, weights: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Twice the gradient of the likelihood's cost by the Gram matrix."""
        whiten = lapack.dtrtri(factor, lower=True)[0]
        directions = np.concatenate([ones, weights], axis=1)
        sizes = np.concatenate([[self._evidence / ones.sum()], self._share / variance])
        return self._evidence * (whiten.T @ whiten) - (directions * sizes) @ directions.T

    def _metric_prior(self, metric: np.ndarray, squares: np.ndarray) -> tuple[float, np.ndarray]:
        n = len(metric)
        if not n:
            return 0.0, metric.copy()
        factors, pivots, is_singular = lapack.dgetrf(metric)
        if is_singular:
            return math.inf, metric
        logs = np.log(squares) / 2
        level = float(logs.sum()) / n
        spread, size = logs - level, level + self._log_extent + 1
        skew = n * level - np.log(np.abs(factors.diagonal())).sum()  # Zero along the axes.
        stiffness = _ROTATION_PRIOR * n
        cost = _AXES_PRIOR * (spread @ spread) + _SIZE_PRIOR * size**2 + stiffness * skew
        by_logs = 2 * _AXES_PRIOR * spread + (2 * _SIZE_PRIOR * size / n + stiffness)
        inverse = lapack.dgetri(factors, pivots)[0]
        return float(cost), metric * (by_logs / squares) - stiffness * inverse.T
