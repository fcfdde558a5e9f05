"""Local models for several black boxes that run one function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_blackbox.surrogates.lineage import Lineage
from pyomo_blackbox.surrogates.local import Axes, LocalModel, Tuning
from pyomo_blackbox.surrogates.outputs import BoxModel


class PooledLineage(Lineage):
    """A lineage on the calls of all. ``own`` are the rows of the one that the model is for.

    The nearest of those are always used: the others' calls may say nothing of a variable that all
    have in common. ``n_own`` is the number of its inputs that vary.
    """

    def fit_for(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        choices: list[Axes],
        tuning: Tuning,
        own: np.ndarray,
        n_own: int,
    ) -> LocalModel:
        self._own, self._n_own = own, n_own
        return self.fit(inputs, outputs, choices, tuning)

    def lend(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        centre: np.ndarray,
        own: np.ndarray,
        n_own: int,
    ) -> LocalModel:
        """A model around another centre, with the last one's hyperparameters."""
        assert self._winner is not None
        self._own, self._n_own, axes = own, n_own, replace(self._winner.axes, centre=centre)
        near = self._nearest(inputs, axes)
        data = inputs[near], outputs[near, self._group]
        return LocalModel(*data, axes, self._noisy, self._winner, Tuning.KEEP)

    def alone(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        centre: np.ndarray,
        own: np.ndarray,
        n_own: int,
    ) -> LocalModel:
        """The same without the others' calls."""
        own = np.unique(own)
        return self.lend(inputs[own], outputs[own], centre, np.arange(len(own)), n_own)

    def _has_foreseen(self, inputs: np.ndarray, outputs: np.ndarray) -> bool:
        return False  # The pooled calls are in no order of time.

    def _nearest(self, inputs: np.ndarray, axes: Axes) -> np.ndarray:
        distances = self._distances(inputs, axes)
        is_own = np.zeros(len(inputs), dtype=bool)
        is_own[self._own] = True
        order = np.argsort(distances, kind="stable")
        is_own = is_own[order]
        is_kept = is_own & (np.cumsum(is_own) <= self._count(self._n_own))
        is_kept |= ~is_own & (np.cumsum(~is_own) <= self._count(inputs.shape[1]))
        return order[is_kept]


class SomeOutputs(BoxModel):
    """Some columns of a model of many outputs, which is evaluated once for all its parts."""

    def __init__(self, whole: _Remembering, columns: slice) -> None:
        self._whole, self._columns, self.spread = whole, columns, whole.spread[columns]

    @classmethod
    def split(cls, models: Sequence[LocalModel], count: int) -> list[BoxModel]:
        """So many parts, to which the outputs are dealt in turn."""
        whole = _Remembering(models)
        return [cls(whole, slice(part, None, count)) for part in range(count)]

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        if deviations is None:
            return self._whole.once("predict", inputs)[:, self._columns]
        return self._whole.predict(inputs, self._among_all(deviations))[:, self._columns]

    def ignorance(self, inputs: np.ndarray) -> np.ndarray:
        return self._whole.once("ignorance", inputs)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._whole.values(x)[self._columns]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._whole.once("jacobian", x)[self._columns]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._whole.hessian(x, self._among_all(weights))

    def _among_all(self, numbers: np.ndarray) -> np.ndarray:
        everyone = np.zeros(len(self._whole.spread))
        everyone[self._columns] = numbers
        return everyone


class _Remembering(BoxModel):
    def __init__(self, models: Sequence[LocalModel]) -> None:
        super().__init__(models)
        self._last: dict[str, tuple[bytes, np.ndarray]] = {}

    def once(self, method: str, inputs: np.ndarray) -> np.ndarray:
        """The method's result, which is not computed again for the same inputs."""
        key = inputs.tobytes()
        if method not in self._last or self._last[method][0] != key:
            self._last[method] = key, getattr(self, method)(inputs)
        return self._last[method][1]
