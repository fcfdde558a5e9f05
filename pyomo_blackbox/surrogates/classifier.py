"""The probability that a call succeeds, from the inputs of calls that did and did not.

A Gaussian process is regressed on the labels +1 and -1, as in section 6.5 of Rasmussen and
Williams, "Gaussian Processes for Machine Learning". The likelihood learns a length scale for each
input, since a hidden constraint seldom depends on all, and a nugget, which takes up failures that
come at random.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.kernels import Exponential
from pyomo_blackbox.surrogates.likelihood import Tuning
from pyomo_blackbox.surrogates.noise import Nugget
from pyomo_blackbox.surrogates.transforms import InputTransform, identity

_MOST_CALLS = 160  # A fit takes cubic time.
_CELLS = 40  # Along each input. Calls that share a cell and a class count once.
_CLOSE = 1 / _CELLS  # The process is too coarse for a point this near to a call.
_MOST_NEIGHBOURS = 2000
_NOISE = Nugget.log_normal(0.1, 1.5, lower=1e-3, upper=10.0)
_RANDOM = 0.3  # With a larger nugget, one call says little about the next one beside it.


class Classifier:
    """Tells calls that succeed from calls that fail.

    Args:
        inputs: One row a call, with ranges of about one.
        worked: Which calls succeeded. Both classes must occur.
        previous: A classifier whose hyperparameters are the start.
        tuning: What becomes of those.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        worked: np.ndarray,
        previous: Classifier | None = None,
        tuning: Tuning = Tuning.IMPROVE,
    ) -> None:
        chosen, n = _representatives(inputs, worked), inputs.shape[1]
        data = TrainingSet.of(inputs[chosen], np.where(worked[chosen, None], 1.0, -1.0))
        self._process: GaussianProcess
        if previous is None:
            kernel = Exponential(np.arange(n)[None], np.full(n, -np.log(n)), np.full(n, 3.0))
            unchanged = InputTransform.linear(np.zeros(n), np.ones(n))
            self._process = GaussianProcess(data, unchanged, kernel, False, _NOISE, identity)
        else:
            self._process = previous._process.refit(data, tuning=tuning)
        self._recent = inputs[-_MOST_NEIGHBOURS:], worked[-_MOST_NEIGHBOURS:]

    def chance(self, inputs: np.ndarray) -> np.ndarray:
        """Return the probability of success for each row.

        Close to both a success and a failure, it is interpolated between those two.
        """
        process = self._process
        # Far from all calls, the chance should tend toward a half.
        z, variances = process.latent_moments(inputs, constant_precision=1.0)
        nugget = process.posterior.hyperparameters.nuggets[0]
        deviations = np.sqrt(process.variance * (variances + nugget))
        chances = ndtr(process.untransform(z)[:, 0] / deviations)
        if nugget > _RANDOM:
            return chances
        calls, worked = self._recent
        squares = process.kernel.squares(process.metric)
        relevance = np.sqrt(squares / squares.max())
        gaps = cdist(inputs * relevance, calls * relevance)
        to_success = gaps[:, worked].min(axis=1, initial=np.inf)
        to_failure = gaps[:, ~worked].min(axis=1, initial=np.inf)
        is_on_boundary = np.maximum(to_success, to_failure) < 2 * _CLOSE
        with np.errstate(invalid="ignore"):
            between = np.nan_to_num(to_failure / (to_failure + to_success), nan=0.5)
        return np.where(is_on_boundary, between, chances)


def _representatives(inputs: np.ndarray, worked: np.ndarray) -> np.ndarray:
    """Return one call of each cell and class; of too many, a sample that is even over the run."""
    cells = np.column_stack([np.floor(inputs * _CELLS), worked])
    chosen = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    # Bisection leaves failures that touch successes, and those would pass for failures by chance.
    gaps = cdist(inputs[chosen], inputs[chosen[worked[chosen]][-_MOST_NEIGHBOURS:]], "chebyshev")
    is_kept = worked[chosen] | (gaps.min(axis=1) > _CLOSE)
    chosen = chosen if worked[chosen[is_kept]].all() else chosen[is_kept]
    if len(chosen) <= _MOST_CALLS:
        return chosen
    classes = [chosen[worked[chosen]], chosen[~worked[chosen]]]
    counts = [int(np.ceil(_MOST_CALLS * len(rows) / len(chosen))) for rows in classes]
    picks = [np.linspace(0, len(f) - 1, count).astype(int) for f, count in zip(classes, counts)]
    return np.concatenate([rows[pick] for rows, pick in zip(classes, picks)])
