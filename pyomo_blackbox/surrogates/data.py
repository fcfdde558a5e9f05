"""The training set of a Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class TrainingSet:
    """Rows of inputs and outputs. A row is one call, or the mean of replicates at equal inputs.

    Attributes:
        inputs: Shape (rows, inputs).
        outputs: Shape (rows, outputs).
        weights: Each row's noise variance is that of a usual call divided by its weight.
        counts: The number of calls behind each row.
        scatter: The weighted sum of squared deviations of those calls from their mean, shaped
            like ``outputs``.
        errors: The known standard errors of single calls, and NaN for the others. It has no
            columns if none is known.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    scatter: np.ndarray
    errors: np.ndarray

    @staticmethod
    def of(
        inputs: np.ndarray,
        outputs: np.ndarray,
        weights: np.ndarray | None = None,
        errors: np.ndarray | None = None,
    ) -> TrainingSet:
        """Return a set with one row for each call. Weights are positive, and one by default."""
        ones = np.ones(len(inputs))
        weights = ones if weights is None else weights
        errors = outputs[:, :0] if errors is None or np.isnan(errors).all() else errors
        return TrainingSet(inputs, outputs, weights, ones, np.zeros(outputs.shape), errors)

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: np.ndarray) -> TrainingSet:
        return TrainingSet(*(part[rows] for part in vars(self).values()))

    def of_outputs(self, columns: np.ndarray) -> TrainingSet:
        """Return the same rows with only these outputs."""
        outputs, scatter = self.outputs.take(columns, axis=1), self.scatter.take(columns, axis=1)
        errors = self.errors.take(columns, axis=1) if self.errors.size else self.errors
        return replace(self, outputs=outputs, scatter=scatter, errors=errors)

    def merge_replicates(self) -> TrainingSet:
        """Return one row for each distinct input, in order of first call."""
        keys = np.column_stack([np.zeros(len(self)), self.inputs])
        _, first, row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        row, first = np.argsort(np.argsort(first))[row.ravel()], np.sort(first)
        weights = np.bincount(row, self.weights)

        def totals(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(row, self.weights * each) for each in values.T])

        # Offsets from the first call make the scatter of equal values exactly zero.
        offsets = self.outputs - self.outputs[first][row]
        shift = totals(offsets) / weights[:, None]
        means, scatter = self.outputs[first] + shift, totals((offsets - shift[row]) ** 2)
        np.add.at(scatter, row, self.scatter)
        counts = np.bincount(row, self.counts).astype(int)
        return TrainingSet(self.inputs[first], means, weights, counts, scatter, means[:, :0])
