"""The record of one black box's calls: its cache, and the data for its surrogates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.simulation.calls import OK, Result
from pyomo_blackbox.simulation.columns import Columns


class CallLog:
    """The record of one black box's calls: its cache, and the data for its surrogates.

    One row a call. A failed call has NaN outputs. A noisy black box is never looked up.
    """

    def __init__(self, n_inputs: int, n_outputs: int, noisy: bool = False) -> None:
        self._n_inputs = n_inputs
        self._missing = [math.nan] * n_outputs
        self._noisy = noisy
        self._rows = Columns(n_inputs + n_outputs)
        # Hashes, not tuples, keep a million calls small; a collision moves to the next slot.
        self._row_at_slot: dict[int, int] = {}
        self.failures: dict[int, Result] = {}
        self.directories: dict[int, str] = {}
        self.repeats: list[int] = []  # The exact calls at inputs that had been called before.
        self.measured: dict[int, Sequence[float]] = {}  # The standard errors of a noisy call.

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def inputs(self) -> np.ndarray:
        return self._rows.array[:, : self._n_inputs]

    @property
    def outputs(self) -> np.ndarray:
        return self._rows.array[:, self._n_inputs :]

    @property
    def errors(self) -> np.ndarray:
        """The outputs' known standard errors, and NaN for the others."""
        errors = np.full(self.outputs.shape, np.nan)
        if self.measured:
            errors[list(self.measured)] = list(self.measured.values())
        return errors

    def outputs_of(self, row: int) -> list[float] | None:
        return None if row in self.failures else self.outputs[row].tolist()

    def result_of(self, row: int) -> Result:
        outputs, errors = self.outputs[row].tolist(), self.measured.get(row)
        return self.failures.get(row) or Result(OK, outputs, 0.0, errors=errors)

    def find(self, inputs: Sequence[float]) -> int | None:
        """The row of an earlier call with exactly these inputs."""
        slot = hash(tuple(inputs))
        while (row := self._row_at_slot.get(slot)) is not None:
            if self.inputs[row].tolist() == list(inputs):
                return row
            slot += 1
        return None

    def add(self, inputs: Sequence[float], result: Result) -> int:
        """Store a call, and return its row."""
        row = self._rows.append([*inputs, *(result.outputs or self._missing)])
        if result.status != OK:
            self.failures[row] = result
        if result.directory:
            self.directories[row] = result.directory
        if result.errors is not None and self._noisy:
            self.measured[row] = result.errors
        if not self._noisy:
            slot = hash(tuple(inputs))
            if slot in self._row_at_slot and self.find(inputs) not in (None, *self.failures):
                self.repeats.append(row)
            while self._row_at_slot.setdefault(slot, row) != row:
                slot += 1
        return row
