"""Calls that leave the expression graph: vector nodes and Pyomo's external functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from pyomo.core.base.external import ExternalFunction, PythonCallbackFunction

from pyomo_blackbox.errors import BlackBoxError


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


_EPSILON = float(np.finfo(float).eps)


class Invocation:
    """One function at one tuple of argument nodes, with the outputs that the graph uses.

    Values and derivatives cover those outputs only, in the order of ``outputs``.
    """

    def __init__(self, component: Any, args: tuple[int, ...]) -> None:
        self.component = component
        self.args = args
        self.outputs: list[int] = []
        self.nodes: list[int] = []

    def values(self, x: Sequence[float] | np.ndarray) -> list[float]:
        return self._attempt(self._values, (len(self.nodes),), np.array(x, dtype=float)).tolist()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._attempt(self._jacobian, (len(self.nodes), len(x)), x)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not weights.any():
            return np.zeros((len(x), len(x)))
        return self._attempt(self._hessian, (len(x), len(x)), x, weights)

    @staticmethod
    def _attempt(compute: Callable[..., Any], shape: tuple[int, ...], *args: Any) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(compute(*args), dtype=float)
        except BlackBoxError:
            raise
        except (ArithmeticError, ValueError):
            return np.full(shape, math.nan)

    def _values(self, x: np.ndarray) -> Any:
        raise NotImplementedError

    def _jacobian(self, x: np.ndarray) -> Any:
        raise NotImplementedError

    def _hessian(self, x: np.ndarray, weights: np.ndarray) -> Any:
        raise NotImplementedError


class VectorInvocation(Invocation):
    """A call of a ``VectorNode``."""

    _size = 0

    def _values(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self.component.function.values(x))
        self._size = len(values)
        return values.take(self.outputs)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.component.function.jacobian(x)).take(self.outputs, axis=0)

    def _hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.component.function.hessian(x, np.bincount(self.outputs, weights, self._size))


class ExternalInvocation(Invocation):
    """A call of an ``ExternalFunction``. Derivatives that it lacks are finite differences.

    ``template`` is its whole argument list, with None where a number from the graph goes.
    """

    def __init__(
        self, component: Any, args: tuple[int, ...], template: tuple[Any, ...], fixed: list[bool]
    ) -> None:
        super().__init__(component, args)
        self._template = template
        self._places = [place for place, item in enumerate(template) if item is None]
        self._moving = [i for i, is_fixed in enumerate(fixed) if not is_fixed]
        self._fixed = [True] * len(template)
        for i in self._moving:
            self._fixed[self._places[i]] = False

    def _evaluate(self, x: np.ndarray, order: int) -> Any:
        """The value, gradient or packed Hessian; None if the function cannot give it."""
        numbers = iter(x.tolist())
        args = [next(numbers) if item is None else item for item in self._template]
        try:
            if isinstance(self.component, PythonCallbackFunction):
                return self._evaluate_in_python(args[:-1], order)
            return self.component.evaluate_fgh(args, self._fixed, order)[order]
        except BlackBoxError:
            raise
        except Exception:  # A user's function may report a point outside its domain in any way.
            return None

    def _evaluate_in_python(self, args: list[Any], order: int) -> Any:
        # evaluate_fgh appends to what the callbacks return, so it refuses tuples and arrays.
        function, fixed = self.component, self._fixed[:-1]
        if function._fgh is not None:
            return function._fgh(args, order, fixed)[order]
        if order == 0:
            return function._fcn(*args)
        derivative = function._grad if order == 1 else function._hess
        return None if derivative is None else derivative(args, fixed)

    def _values(self, x: np.ndarray) -> np.ndarray:
        value = self._evaluate(x, 0)
        return np.array([math.nan if value is None or np.iscomplexobj(value) else float(value)])

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        gradient = self._evaluate(x, 1)
        if gradient is None:
            return self._differences(self._values, x, 1, _EPSILON ** (1 / 3))
        if np.iscomplexobj(gradient):
            return np.full((1, len(x)), math.nan)
        return np.array([[gradient[place] for place in self._places]], dtype=float)

    def _hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        packed = self._evaluate(x, 2)
        if packed is None or np.iscomplexobj(packed):
            jacobian = self._differences(lambda y: self._jacobian(y)[0], x, len(x), _EPSILON**0.25)
            return weights[0] * (jacobian + jacobian.T) / 2
        high = np.maximum.outer(self._places, self._places)
        low = np.minimum.outer(self._places, self._places)
        return weights[0] * np.array(packed, dtype=float)[low + high * (high + 1) // 2]

    def _differences(
        self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, size: int, step: float
    ) -> np.ndarray:
        """Central differences, one-sided at the edge of the function's domain."""
        jacobian = np.zeros((size, len(x)))
        for i in self._moving:
            shift = np.zeros(len(x))
            shift[i] = step * max(abs(x[i]), 1e-2)
            ahead, behind, width = function(x + shift), function(x - shift), 2 * shift[i]
            if not np.isfinite(ahead[0]):
                ahead, width = function(x), shift[i]
            elif not np.isfinite(behind[0]):
                behind, width = function(x), shift[i]
            jacobian[:, i] = (ahead - behind) / width
        return jacobian
