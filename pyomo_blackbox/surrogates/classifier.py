"""The chance that a call succeeds, from the inputs of calls that did and did not.

A Gaussian process is regressed on the labels +1 and -1, as in section 6.5 of Rasmussen and
Williams, "Gaussian Processes for Machine Learning". Its kernel exp(-r) is rough enough for an
edge. The likelihood learns a weight for each input, since an edge seldom depends on all, and a
nugget, which takes up failures that come at random.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import ndtr

_MOST_CALLS = 160  # A fit takes cubic time.
_CELLS = 40  # Along each input. Calls that share a cell and a fate count once.
_CLOSE = 1 / _CELLS  # The process is too coarse for a point this near to a call.
_MOST_NEIGHBOURS = 2000
_PRIOR_SPREAD = 1.5  # Of each weight's logarithm.
_LEAST_NUGGET, _MOST_NUGGET = 1e-3, 10.0
_RANDOM = 0.3  # With a larger nugget, one call says little about the next one beside it.
_TUNING_STEPS = 12


class Classifier:
    """``inputs`` have ranges of about one. Both fates must occur in ``worked``.

    ``parameters`` are the logarithms of the inputs' weights and of the nugget. Those that are
    given are kept, or with ``tune`` are the start of the search.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        worked: np.ndarray,
        parameters: np.ndarray | None = None,
        tune: bool = True,
    ) -> None:
        chosen = _representatives(inputs, worked)
        self._x, self._labels = inputs[chosen], np.where(worked[chosen], 1.0, -1.0)
        self._prior = np.r_[np.full(inputs.shape[1], -0.5 * np.log(inputs.shape[1])), np.log(0.1)]
        self.parameters = self._prior if parameters is None else parameters
        if tune:
            bounds = [(-6, 4)] * inputs.shape[1] + [(np.log(_LEAST_NUGGET), np.log(_MOST_NUGGET))]
            options = {"maxiter": _TUNING_STEPS, "ftol": 1e-3}
            self.parameters = minimize(
                self._cost, self.parameters, jac=True, bounds=bounds, options=options
            ).x
        self._weights, self._nugget = np.exp(self.parameters[:-1]), np.exp(self.parameters[-1])
        self._factor, self._dual, self._variance = self._regress(self.parameters)[:3]
        self._recent = inputs[-_MOST_NEIGHBOURS:], worked[-_MOST_NEIGHBOURS:]

    def chance(self, inputs: np.ndarray) -> np.ndarray:
        """Of success, for each row."""
        covariances = 1 + np.exp(-cdist(self._x * self._weights, inputs * self._weights))
        explained = solve_triangular(self._factor, covariances, lower=True, check_finite=False)
        unknown = np.maximum(2 - (explained**2).sum(axis=0), 0) + self._nugget
        chances = ndtr(self._dual @ covariances / np.sqrt(self._variance * unknown))
        if self._nugget > _RANDOM:
            return chances
        calls, worked = self._recent
        relevance = self._weights / self._weights.max()
        gaps = cdist(inputs * relevance, calls * relevance)
        to_success = gaps[:, worked].min(axis=1, initial=np.inf)
        to_failure = gaps[:, ~worked].min(axis=1, initial=np.inf)
        is_on_the_edge = np.maximum(to_success, to_failure) < 2 * _CLOSE
        with np.errstate(invalid="ignore"):
            between = np.nan_to_num(to_failure / (to_failure + to_success), nan=0.5)
        return np.where(is_on_the_edge, between, chances)

    def _regress(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The Cholesky factor, the dual weights, the likeliest variance, and the distances."""
        scaled = self._x * np.exp(parameters[:-1])
        distances = cdist(scaled, scaled)
        matrix = 1 + np.exp(-distances) + np.exp(parameters[-1]) * np.eye(len(scaled))
        factor = cho_factor(matrix, lower=True, check_finite=False)[0]
        dual = cho_solve((factor, True), self._labels, check_finite=False)
        return factor, dual, float(dual @ self._labels) / len(dual), distances

    def _cost(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the logarithm of the posterior, and its gradient: their equation 5.9."""
        factor, dual, variance, distances = self._regress(parameters)
        inverse = cho_solve((factor, True), np.eye(len(dual)), check_finite=False)
        by_entry = (inverse - np.outer(dual, dual) / variance) / 2
        pull = by_entry * np.exp(-distances) / np.where(distances > 0, distances, np.inf)
        scaled = self._x * np.exp(parameters[:-1])
        by_weight = 2 * ((pull @ scaled) * scaled).sum(axis=0) - 2 * pull.sum(axis=0) @ scaled**2
        gradient = np.r_[by_weight, np.exp(parameters[-1]) * by_entry.trace()]
        surprise = (parameters - self._prior) / _PRIOR_SPREAD
        cost = len(dual) * np.log(variance) / 2 + np.log(factor.diagonal()).sum()
        return cost + surprise @ surprise / 2, gradient + surprise / _PRIOR_SPREAD


def _representatives(inputs: np.ndarray, worked: np.ndarray) -> np.ndarray:
    """One call of each cell and fate; of too many, a sample that is even over the run."""
    cells = np.column_stack([np.floor(inputs * _CELLS), worked])
    chosen = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    if len(chosen) <= _MOST_CALLS:
        return chosen
    fates = [chosen[worked[chosen]], chosen[~worked[chosen]]]
    counts = [int(np.ceil(_MOST_CALLS * len(fate) / len(chosen))) for fate in fates]
    picks = [np.linspace(0, len(f) - 1, count).astype(int) for f, count in zip(fates, counts)]
    return np.concatenate([fate[pick] for fate, pick in zip(fates, picks)])
