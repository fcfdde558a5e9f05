"""The marginal likelihood of a Gaussian process, its gradient, and its maximization.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", equations (5.8) and (5.9),
with each output's mean and variance eliminated, and the scatter of replicates as further data.
All outputs share one factorization. A *cost* is a negative log posterior, in nats.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.kernels import Kernel
from pyomo_blackbox.surrogates.transforms import Candidates, OutputTransform
from pyomo_blackbox.surrogates.trend import Trend

_ROUNDOFF = 1e-14  # Of the Gram matrix's diagonal, where the trend dwarfs the nugget.
# The change of each logarithm that counts as a step of length one, and the most such steps.
_NUGGET_STEP, _KIND_STEP, _RELEVANCE_STEP, _LONGEST_SEARCH = 3.0, 1.5, 3.0, 6.0
_LEAST_GAIN = 0.02  # In nats: a step that promises less is not worth an evaluation.
_MOST_INDEPENDENT_OUTPUTS = 3  # The points of a profile are not independent evidence.

_Secant = tuple[np.ndarray, np.ndarray, float]  # A step, its change of gradient, their product.


class Tuning(enum.Enum):
    """What a fit does with the hyperparameters of the last one."""

    KEEP = enum.auto()
    IMPROVE = enum.auto()
    RESTART = enum.auto()  # Improve them, search from a cold start too, and take the likelier.


class Hyperparameters(NamedTuple):
    """The kernel's metric, the noise model's two nuggets, and the trend's relevances."""

    metric: np.ndarray
    nuggets: np.ndarray
    relevances: np.ndarray


class NuggetPrior(NamedTuple):
    """The start, the bounds and the prior of the two nuggets.

    The cost of a nugget with the logarithm t is slope t + precision (t - mean)^2 / 2.
    """

    initial: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slope: np.ndarray = np.zeros(2)
    mean: np.ndarray = np.zeros(2)
    precision: np.ndarray | None = None

    def cost(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost of nuggets with these logarithms, and its gradient."""
        if self.precision is None:
            return self.slope @ logs, self.slope
        pull = self.precision * (logs - self.mean)
        return self.slope @ logs + pull @ (logs - self.mean) / 2, self.slope + pull


class Observations(NamedTuple):
    """A training set as a noise model presents it to the likelihood.

    Attributes:
        candidates: The output transforms.
        values: The transformed outputs, of shape (rows, candidates).
        penalties: For each candidate, the part of the cost that no hyperparameter changes.
        scatter: For each candidate, the replicates' sum of squares, scaled like the first nugget.
        n_calls: The number of calls behind the rows.
        varies: Which outputs are not constant.
        diagonals: What each nugget adds to the Gram matrix's diagonal, of shape (2, rows).
        prior: That of the nuggets.
    """

    candidates: Candidates
    values: np.ndarray
    penalties: np.ndarray
    scatter: np.ndarray
    n_calls: int
    varies: np.ndarray
    diagonals: np.ndarray
    prior: NuggetPrior


@dataclass(frozen=True)
class Posterior:
    """The process conditioned on observations, whose Gram matrix is K = factor factor'.

    ``values`` are the outputs under the chosen ``transform``. ``mean`` and ``variance`` are each
    output's estimated constant and signal variance, ``weights`` is K^-1 (values - mean), and
    ``ones`` is K^-1 1. The trend's terms have the prior ``term_variances``.
    """

    hyperparameters: Hyperparameters
    term_variances: np.ndarray
    cost: float
    factor: np.ndarray
    transform: OutputTransform
    values: np.ndarray
    mean: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    ones: np.ndarray


class MarginalLikelihood:
    """The cost of hyperparameters, for observations at points ``x`` around the origin.

    ``terms`` is ``trend(x)``.
    """

    def __init__(
        self, x: np.ndarray, terms: np.ndarray, observed: Observations, kernel: Kernel, trend: Trend
    ) -> None:
        self._x, self._terms, self._observed = x, terms, observed
        self._kernel, self._trend = kernel, trend
        varies = observed.varies
        self._firsts = np.searchsorted(np.sort(observed.candidates.columns), np.arange(len(varies)))
        varying = max(int(varies.sum()), 1)
        self._n_independent = min(varying, _MOST_INDEPENDENT_OUTPUTS)
        self._share = varies * (self._n_independent / varying)
        self._n_repeats = observed.n_calls - len(x)
        self._right = np.column_stack([np.ones(len(x)), observed.values])
        self._log_extent = 0.5 * math.log((x * x).sum() / len(x) or 1.0)
        self._best: Posterior | None = None

    def maximize(self, start: Hyperparameters | None, tuning: Tuning) -> Posterior:
        """Return the likeliest posterior found from ``start``, or without one from a cold start."""
        if start is not None:
            self._search(start, PARAMETERS.gp_warm_steps * (tuning is not Tuning.KEEP))
        metric = self._kernel.initial_metric(self._x.shape[1], self._log_extent)
        cold = Hyperparameters(metric, self._observed.prior.initial, self._trend.prior_mean)
        if start is None or (tuning is Tuning.RESTART and PARAMETERS.gp_cold_restarts):
            self._search(cold, PARAMETERS.gp_cold_steps)
        while self._best is None:  # No Gram matrix was positive definite.
            self._search(cold, PARAMETERS.gp_warm_steps * (tuning is not Tuning.KEEP))
            cold = cold._replace(nuggets=cold.nuggets * [20, 1])
        return self._best

    def _search(self, start: Hyperparameters, steps: int) -> None:
        """Take quasi-Newton steps in the nuggets' logarithms, the metric and the relevances."""
        if not steps or not self._observed.varies.any():
            self.evaluate(start, differentiate=False)
            return
        metric_units, least = self._kernel.steps(start.metric)
        trend_units = np.where(self._trend.is_kind, _KIND_STEP, _RELEVANCE_STEP)
        units = np.concatenate([[_NUGGET_STEP] * 2, metric_units, trend_units])
        of_metric, prior = slice(2, 2 + len(least)), self._observed.prior
        lower, upper = np.full(len(units), -_LONGEST_SEARCH), np.full(len(units), _LONGEST_SEARCH)
        lower[:2], upper[:2] = np.log([prior.lower, prior.upper] / start.nuggets) / _NUGGET_STEP
        lower[of_metric] = np.maximum(least, -_LONGEST_SEARCH)

        def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
            step = units * coordinates
            metric, pull_back = self._kernel.move(start.metric, step[of_metric])
            nuggets = start.nuggets * np.exp(step[:2])
            relevances = start.relevances + step[of_metric.stop :]
            cost, by = self.evaluate(Hyperparameters(metric, nuggets, relevances))
            if by is None:
                return cost, 0 * step
            return cost, units * np.concatenate([by.nuggets, pull_back(by.metric), by.relevances])

        _lbfgs(objective, lower, upper, steps)

    def evaluate(
        self, at: Hyperparameters, differentiate: bool = True
    ) -> tuple[float, Hyperparameters | None]:
        """Return the cost and its gradient, and keep the posterior if it is the best so far.

        The gradient is by the logarithms of the nuggets. It is None where the cost is infinite.
        """
        x, kernel, trend, observed = self._x, self._kernel, self._trend, self._observed
        squares, scaled = kernel.squares(at.metric), kernel.scale(x, at.metric)
        stationary, decay = kernel.profile(kernel.distances(scaled, scaled))
        variances = trend.variances(at.relevances, np.log(squares))
        loadings = self._terms * np.sqrt(variances)
        gram = stationary + loadings @ loadings.T if len(variances) else stationary.copy()
        gram.flat[:: len(x) + 1] += at.nuggets @ observed.diagonals + _ROUNDOFF * gram.diagonal()
        factor, failed = lapack.dpotrf(gram.T, lower=True, clean=True, overwrite_a=True)
        metric_cost, by_metric = kernel.prior(at.metric, squares, self._log_extent)
        if failed or not metric_cost < math.inf:
            return math.inf, None
        cost, chosen, mean, weights, variance, ones = self._condition(factor, at.nuggets[0])
        offsets = at.relevances - trend.prior_mean
        pull = trend.prior_precision * offsets
        nugget_cost, nugget_slopes = observed.prior.cost(np.log(at.nuggets))
        cost += metric_cost + float(pull @ offsets / 2 + nugget_cost)
        if self._best is None or cost < self._best.cost:
            outputs = observed.candidates.transforms[chosen], observed.values[:, chosen]
            self._best = Posterior(
                at, variances, cost, factor, *outputs, mean, weights, variance, ones
            )
        if not differentiate:
            return cost, None

        by_gram = self._by_gram(factor, ones, weights, variance)
        by_distance = by_gram * stationary * decay
        pulls = by_distance @ x - by_distance.sum(axis=1)[:, None] * x
        by_variances = np.einsum("ij,ij->j", by_gram @ loadings, loadings) / 2
        by_relevances, by_log_squares = trend.chain(by_variances)
        by_metric += kernel.by_scaled(at.metric, scaled, pulls)
        if len(by_log_squares):
            by_metric += kernel.by_log_squares(at.metric, squares, by_log_squares)
        by_nuggets = at.nuggets * (observed.diagonals @ by_gram.diagonal()) / 2 + nugget_slopes
        if self._n_repeats:
            within = self._share @ (observed.scatter[chosen] / variance) / at.nuggets[0]
            by_nuggets[0] += (self._n_independent * self._n_repeats - within) / 2
        return cost, Hyperparameters(by_metric, by_nuggets, by_relevances + pull)

    def _condition(
        self, factor: np.ndarray, nugget: float
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the cost without priors; each output's best candidate, with its mean, weights
        and variance; and K^-1 1."""
        observed = self._observed
        solved = lapack.dpotrs(factor, self._right, lower=True)[0]
        totals, freedom = solved.sum(axis=0), max(observed.n_calls - 1, 1)
        ones, mean = solved[:, :1], totals[1:] / totals[0]
        weights = solved[:, 1:] - ones * mean
        misfit = np.maximum(((observed.values - mean) * weights).sum(axis=0), 1e-300)
        log_det = np.log(factor.diagonal()).sum() + math.log(abs(totals[0])) / 2
        if self._n_repeats:
            misfit += observed.scatter / nugget
            log_det += self._n_repeats * math.log(nugget) / 2
        costs = freedom / 2 * np.log(misfit) + observed.penalties
        chosen = np.lexsort((costs, observed.candidates.columns))[self._firsts]
        cost = float(self._share @ costs[chosen] + self._n_independent * log_det)
        return cost, chosen, mean[chosen], weights[:, chosen], misfit[chosen] / freedom, ones

    def _by_gram(
        self, factor: np.ndarray, ones: np.ndarray, weights: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Return twice the gradient of the cost by the Gram matrix."""
        whiten = lapack.dtrtri(factor, lower=True)[0]
        directions = np.concatenate([ones, weights], axis=1)
        sizes = np.concatenate([[self._n_independent / ones.sum()], self._share / variance])
        return self._n_independent * (whiten.T @ whiten) - (directions * sizes) @ directions.T


def _lbfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    lower: np.ndarray,
    upper: np.ndarray,
    steps: int,
) -> None:
    """Take a few projected L-BFGS steps from the origin. The objective keeps the best point.

    There is no line search: a step that fails still teaches the curvature, and the next is shorter.
    SciPy's L-BFGS-B takes as long to set up as these steps take, and cannot be held to so few.
    """
    x, longest = np.zeros(len(lower)), 1.0
    cost, gradient = objective(x)
    pairs: list[_Secant] = []
    for _ in range(steps):
        is_free = np.where(gradient > 0, x > lower, x < upper)
        step = -_inverse_hessian_times(gradient * is_free, pairs) * is_free
        step *= min(1, longest / (math.sqrt(step @ step) or 1))
        if not -step @ gradient > _LEAST_GAIN:
            return
        trial = np.minimum(np.maximum(x + step, lower), upper)
        trial_cost, trial_gradient = objective(trial)
        step, change = trial - x, (trial_gradient - gradient) * is_free
        if (curvature := step @ change) > 0 and trial_cost < np.inf:
            pairs.append((step, change, curvature))
        if trial_cost < cost:
            x, cost, gradient, longest = trial, trial_cost, trial_gradient, 3 * longest
        else:
            longest = math.sqrt(step @ step) / 2


def _inverse_hessian_times(vector: np.ndarray, pairs: list[_Secant]) -> np.ndarray:
    """Run the two-loop recursion: Nocedal and Wright, "Numerical Optimization", Algorithm 7.4."""
    shares = []
    for step, change, curvature in reversed(pairs):
        shares.append(step @ vector / curvature)
        vector = vector - shares[-1] * change
    for _, change, curvature in pairs[-1:]:
        vector = vector * (curvature / (change @ change))
    for step, change, curvature in pairs:
        vector = vector + (shares.pop() - change @ vector / curvature) * step
    return vector
