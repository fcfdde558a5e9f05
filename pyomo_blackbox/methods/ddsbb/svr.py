"""The support vector regression that gives low-fidelity samples and ranks the variables."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

# Training time grows faster than the square of the number of samples.
_MOST_SAMPLES = 400
# For values from 0 to 1: the penalty C and the half-width ε of the tube that is free of it.
_EXACT = {"C": 30.0, "epsilon": 0.005}
_NOISY = {"C": 3.0, "epsilon": 0.05}
# The kernel falls to 1/e over half of the node's diagonal.
_DECAY_OVER_DIAGONAL = 4.0


class Svr:
    """An SVR with a Gaussian kernel, for points in the unit cube and values from 0 to 1."""

    def __init__(self, unit: np.ndarray, values: np.ndarray, noisy: bool) -> None:
        from sklearn.svm import SVR

        if len(values) > _MOST_SAMPLES:
            ranks = np.linspace(0, len(values) - 1, _MOST_SAMPLES).astype(int)
            kept = np.argsort(values, kind="stable")[ranks]
            unit, values = unit[kept], values[kept]
        self._samples = unit
        self._gamma = _DECAY_OVER_DIAGONAL / unit.shape[1]
        model = SVR(gamma=self._gamma, **(_NOISY if noisy else _EXACT))
        # Left alone, scikit-learn draws a seed, unused here, from NumPy's global state.
        model.random_state = 0
        model.fit(unit, values)
        self._centres = model.support_vectors_
        self._weights = model.dual_coef_[0]
        self._intercept = float(model.intercept_[0])

    def _terms(self, unit: np.ndarray) -> np.ndarray:
        return self._weights * np.exp(-self._gamma * cdist(unit, self._centres, "sqeuclidean"))

    def predict(self, unit: np.ndarray) -> np.ndarray:
        return self._terms(unit).sum(axis=1) + self._intercept

    def importance(self) -> np.ndarray:
        """For each variable, the mean square of the derivative over the samples."""
        terms = self._terms(self._samples)
        offsets = terms @ self._centres - terms.sum(axis=1)[:, None] * self._samples
        return ((2 * self._gamma * offsets) ** 2).mean(axis=0)
