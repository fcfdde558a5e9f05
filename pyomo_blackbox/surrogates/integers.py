"""The Gaussian process for many integer variables, which says which neighbours are worth a call."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.kernels import SquaredExponential
from pyomo_blackbox.surrogates.likelihood import Tuning
from pyomo_blackbox.surrogates.noise import Nugget
from pyomo_blackbox.surrogates.training import RefitSchedule
from pyomo_blackbox.surrogates.transforms import InputTransform, identity

_MOST_INDICATORS = 1000
_NOISE = Nugget.log_normal(1e-2, 3.0, lower=1e-7, upper=1e3)


class IntegerSurrogate:
    """Models one value with the kernel exp(-Σ r_i (a (x_i - x'_i)² + b [x_i ≠ x'_i])).

    The first term suits quantities and the second labels. The likelihood sets a, b and each
    variable's relevance r_i.

    Args:
        lower, upper: The variables' bounds.
        discrete: Which of them are integers or categories.
        ordered: Which are not categories.
        most_levels: An integer with more values than these is only a quantity.
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        discrete: np.ndarray,
        ordered: np.ndarray,
        most_levels: int,
    ) -> None:
        n, width = len(lower), upper - lower
        few = np.flatnonzero(discrete & (width > 1) & ((width < most_levels) | ~ordered))
        few = few[np.cumsum(width[few] + 1) <= _MOST_INDICATORS]
        self._label_axes = np.repeat(few, width[few].astype(int) + 1)
        self._labels = np.concatenate([[], *(np.arange(lower[i], upper[i] + 1) for i in few)])
        self._is_quantity = ordered | (width == 1)
        self._least_unit = np.where(discrete, 1, 1e-6 * width)
        kinds = np.repeat([0, 1], [n, len(self._labels)])
        self._kernel = SquaredExponential(
            terms=np.array([kinds, 2 + np.r_[np.arange(n), self._label_axes]]),
            mean=np.r_[np.log([1 / n, 0.1 / n]), np.zeros(n)],
            deviation=np.r_[2.0, 2.0, np.full(n, 0.7)],
        )
        self._schedule = RefitSchedule(PARAMETERS.gp_regression_retune_share)
        self._process: GaussianProcess | None = None

    def fit(self, points: np.ndarray, values: np.ndarray, n_calls: int) -> np.ndarray:
        """Fit to these of the ``n_calls`` calls so far, and return their values without noise."""
        data = TrainingSet.of(self._features(points), values[:, None])
        tuning, transform = self._schedule.next_tuning(n_calls, len(data)), None
        if self._process is None or tuning is not Tuning.KEEP:
            unit = np.maximum(np.ptp(points, axis=0), self._least_unit)
            transform = InputTransform.linear(
                data.inputs[-1], np.r_[unit, np.ones(len(self._labels))]
            )
        if self._process is not None:
            self._process = self._process.refit(data, transform, tuning)
        else:
            assert transform is not None
            self._process = GaussianProcess(data, transform, self._kernel, False, _NOISE, identity)
        fit = self._process.posterior
        return values - fit.hyperparameters.nuggets[0] * fit.weights[:, 0]

    def predict_change(self, points: np.ndarray, centre: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of each point's value less that at the fitted
        point number ``centre``."""
        process = self._process
        assert process is not None
        inputs = np.vstack([process.data.inputs[centre], self._features(points)])
        changes, variances = process.latent_changes(inputs)
        return changes[:, 0], np.sqrt((process.variance[0] or 1) * np.maximum(variances, 1e-14))

    def _features(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([points * self._is_quantity, points[:, self._label_axes] == self._labels])
