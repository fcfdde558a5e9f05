"""A growing table of floats: a million records cost no Python objects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


class Columns:
    """Rows are appended one at a time and read as one array."""

    def __init__(self, width: int) -> None:
        self._buffer = np.empty((64, width))
        self._count = 0

    def __copy__(self) -> Columns:
        other = Columns(self._buffer.shape[1])
        other._buffer, other._count = self._buffer.copy(), self._count
        return other

    def __len__(self) -> int:
        return self._count

    def append(self, row: Sequence[float]) -> int:
        """Add a row and return its index."""
        index = self._count
        if index == len(self._buffer):
            grown = np.empty((2 * index, self._buffer.shape[1]))
            grown[:index] = self._buffer
            self._buffer = grown
        self._buffer[index] = row
        self._count = index + 1
        return index

    @property
    def array(self) -> np.ndarray:
        return self._buffer[: self._count]
