"""Dense numerics, such as a fitted surrogate, as one node of a Pyomo expression."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
from pyomo.core.base.external import ExternalFunction


class VectorFunction(Protocol):
    """A twice differentiable function from n arguments to m outputs."""

    def values(self, x: np.ndarray, /) -> np.ndarray:
        """The outputs, of shape (m,)."""

    def jacobian(self, x: np.ndarray, /) -> np.ndarray:
        """The first derivatives, of shape (m, n)."""

    def hessian(self, x: np.ndarray, weights: np.ndarray, /) -> np.ndarray:
        """The second derivatives of ``weights @ values(x)``, of shape (n, n)."""


class VectorNode(ExternalFunction):
    """A Pyomo component whose outputs are those of a ``VectorFunction``.

    ``function`` is data: another of the same shape may replace it without a new compilation.
    """

    def __init__(self, function: VectorFunction, **options: Any) -> None:
        super().__init__(**options)
        self.function = function

    def output(self, k: int, args: Iterable[Any]) -> Any:
        """The Pyomo expression of output ``k`` at ``args``."""
        return self(int(k), *args)

    def _evaluate(self, args: list[float], fixed: Any, fgh: int) -> tuple[float, Any, Any]:
        k, x = int(args[0]), np.array(args[1:], dtype=float)
        values = self.function.values(x)
        gradient = hessian = None
        if fgh >= 1:
            gradient = [0.0, *self.function.jacobian(x)[k]]
        if fgh >= 2:
            weights = (np.arange(len(values)) == k).astype(float)
            padded = np.pad(self.function.hessian(x, weights), (1, 0))
            hessian = padded[np.tril_indices(len(args))].tolist()
        return float(values[k]), gradient, hessian

    def _pprint(self) -> tuple[Any, ...]:
        return [("function", type(self.function).__name__)], None, None, None
