"""The surrogate of one black box: local models of its outputs, side by side."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.vector_node import VectorFunction
from pyomo_blackbox.surrogates.expansion import Expansion
from pyomo_blackbox.surrogates.local import LocalModel

_MOST_SEPARATE_OUTPUTS = 24


def output_groups(count: int) -> list[slice]:
    """The outputs that share a model, and with it a metric, a noise level and a factorization.

    A cost, a purity and a temperature seldom vary alike, so a few outputs get a model each.
    Many are taken for a profile, whose points do.
    """
    if count > _MOST_SEPARATE_OUTPUTS:
        return [slice(0, count)]
    return [slice(position, position + 1) for position in range(count)]


class Surrogate(VectorFunction, Protocol):
    """What stands in for a black box in the whole model."""

    @property
    def spread(self) -> np.ndarray:
        """By how much each output varies thereabouts."""

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray: ...


class BoxModel:
    """One ``LocalModel`` for each of ``output_groups``. It is a ``VectorFunction`` for IPOPT."""

    def __init__(self, models: Sequence[LocalModel]) -> None:
        self.spread = np.concatenate([model.spread for model in models])
        size = len(models[0].spread)
        self._parts = [(model, slice(k * size, (k + 1) * size)) for k, model in enumerate(models)]

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        return np.hstack(
            [
                model.predict(inputs, None if deviations is None else deviations[group])
                for model, group in self._parts
            ]
        )

    def ignorance(self, inputs: np.ndarray) -> np.ndarray:
        return np.mean([model.ignorance(inputs) for model, _ in self._parts], axis=0)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion([model for model, _ in self._parts])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._expansion.values(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._expansion.jacobian(x)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._expansion.hessian(x, weights)
