"""The surrogate of one black box: the Gaussian processes of its outputs, side by side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.external import VectorFunction
from pyomo_blackbox.surrogates.derivatives import ProcessStack
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.jumps import Jump


class Surrogate(VectorFunction, Protocol):
    """What stands in for a black box in the whole model."""

    @property
    def spread(self) -> np.ndarray:
        """By how much each output varies near the centre."""

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray: ...


class BlackBoxSurrogate:
    """Predicts all outputs of a black box, and is a ``VectorFunction`` for IPOPT.

    Args:
        processes: Each models some of the outputs, on its own training set.
        columns: For each process, the positions of its outputs. By default they come in order.

    Attributes:
        jumps: Those that were taken out of the training sets, each with its output's position.
    """

    def __init__(
        self, processes: Sequence[GaussianProcess], columns: Sequence[np.ndarray] | None = None
    ) -> None:
        if columns is None:
            ends = np.cumsum([process.data.outputs.shape[1] for process in processes])
            columns = np.split(np.arange(ends[-1]), ends[:-1])
        self.processes, self._columns = processes, columns
        self.jumps: list[tuple[int, Jump]] = []
        self._order = np.argsort(np.concatenate(columns))

    @cached_property
    def spread(self) -> np.ndarray:
        """By how much each output varies over the calls nearest to the centre; always positive."""
        return self._joined(map(_spread, self.processes))

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        """Return the outputs at each row of ``inputs``, each moved by so many standard
        ``deviations`` if those are given."""
        return self._joined(
            process.predict(inputs, None if deviations is None else deviations[columns])
            for process, columns in zip(self.processes, self._columns)
        )

    def posterior_covariance(self, inputs: np.ndarray) -> np.ndarray:
        """Return the processes' mean covariance between the rows of ``inputs``, each in units of
        its signal variance."""
        return np.mean([each.posterior_covariance(inputs) for each in self.processes], axis=0)

    def standard_errors(self, x: np.ndarray, calls: float) -> np.ndarray:
        """Return each output's standard error for the mean of so many new calls at ``x``."""
        return self._joined(process.standard_errors(x, calls) for process in self.processes)

    def sample(self, inputs: np.ndarray, rng: np.random.Generator) -> BlackBoxSurrogate:
        """Return a stand-in that predicts a posterior draw in the region of ``inputs``."""
        draws = [process.sample(inputs, rng) for process in self.processes]
        return BlackBoxSurrogate(draws, self._columns)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the outputs at the inputs ``x``."""
        return np.concatenate([stack.values(x) for stack, _ in self._stacks])[self._stack_order]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return their Jacobian, of shape (outputs, inputs)."""
        return np.concatenate([stack.jacobian(x) for stack, _ in self._stacks])[self._stack_order]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian of the outputs' weighted sum."""
        first, *others = (stack.hessian(x, weights[columns]) for stack, columns in self._stacks)
        return sum(others, first)

    def split(self, count: int) -> list[BlackBoxSurrogate]:
        """Return so many surrogates, to which the outputs are dealt in turn."""
        shared: dict[str, tuple[bytes, np.ndarray]] = {}
        return [_SomeOutputs(self, slice(part, None, count), shared) for part in range(count)]

    def _joined(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(parts), axis=-1).take(self._order, axis=-1)

    @cached_property
    def _stacks(self) -> list[tuple[ProcessStack, np.ndarray]]:
        """The processes with equally many outputs, and the positions of those outputs."""
        alike = defaultdict(list)
        for process, columns in zip(self.processes, self._columns):
            alike[len(columns)].append((process, columns))
        groups = (zip(*pairs) for pairs in alike.values())
        return [(ProcessStack(processes), np.concatenate(columns)) for processes, columns in groups]

    @cached_property
    def _stack_order(self) -> np.ndarray:
        return np.argsort(np.concatenate([columns for _, columns in self._stacks]))


class _SomeOutputs(BlackBoxSurrogate):
    """Some outputs of a larger surrogate. ``shared`` keeps its last results for all such parts."""

    def __init__(
        self, whole: BlackBoxSurrogate, own: slice, shared: dict[str, tuple[bytes, np.ndarray]]
    ) -> None:
        super().__init__(whole.processes, whole._columns)
        self._whole, self._own, self._shared, self.spread = whole, own, shared, whole.spread[own]
        positions = list(range(len(whole.spread))[own])
        self.jumps = [(positions.index(p), jump) for p, jump in whole.jumps if p in positions]

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        if deviations is None:
            return self._once(self._whole.predict, inputs)[:, self._own]
        return self._whole.predict(inputs, self._among_all(deviations))[:, self._own]

    def posterior_covariance(self, inputs: np.ndarray) -> np.ndarray:
        return self._once(self._whole.posterior_covariance, inputs)

    def standard_errors(self, x: np.ndarray, calls: float) -> np.ndarray:
        return self._whole.standard_errors(x, calls)[self._own]

    def sample(self, inputs: np.ndarray, rng: np.random.Generator) -> BlackBoxSurrogate:
        return _SomeOutputs(self._whole.sample(inputs, rng), self._own, {})

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._once(self._whole.values, x)[self._own]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._once(self._whole.jacobian, x)[self._own]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._whole.hessian(x, self._among_all(weights))

    def _once(self, method: Callable[[np.ndarray], np.ndarray], inputs: np.ndarray) -> np.ndarray:
        name, key = method.__name__, inputs.tobytes()
        if name not in self._shared or self._shared[name][0] != key:
            self._shared[name] = key, method(inputs)
        return self._shared[name][1]

    def _among_all(self, numbers: np.ndarray) -> np.ndarray:
        everyone = np.zeros(len(self._whole.spread))
        everyone[self._own] = numbers
        return everyone


def _spread(process: GaussianProcess) -> np.ndarray:
    nearest = process.data.outputs[: 2 * process.data.inputs.shape[1] + 2]
    spread = np.maximum(np.ptp(nearest, axis=0), 1e-9 * np.abs(nearest).max(axis=0))
    return np.where(spread > 0, spread, 1.0)
