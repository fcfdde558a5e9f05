"""Monotone changes of an output's scale, under which it may be far easier to model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

IDENTITY, LOGARITHM, RECIPROCAL = 1, 0, -1  # The powers of Box and Cox's transformation.

# Beyond this many e-folds past the data, the inverse goes on as a straight line.
_REACH = 3.0


@dataclass(frozen=True)
class Warps:
    """One warp a column: z = (v^power - 1) / power with v = (y - shift) / unit, positive."""

    power: np.ndarray
    shift: np.ndarray
    unit: np.ndarray

    def __getitem__(self, columns: np.ndarray) -> Warps:
        return Warps(self.power[columns], self.shift[columns], self.unit[columns])

    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped values, and the logarithm of |dz/dy|."""
        v = (y - self.shift) / self.unit
        positive = np.where(self.power == IDENTITY, 1, v)
        z = np.where(self.power == LOGARITHM, np.log(positive), 1 - 1 / positive)
        slope = (self.power - 1) * np.log(positive) - np.log(np.abs(self.unit))
        return np.where(self.power == IDENTITY, v, z), slope

    def top(self, z: np.ndarray) -> np.ndarray:
        """Up to where the inverse is exact: past the data, but short of the reciprocal's pole."""
        highest = z.max(axis=0)
        top = np.where(
            self.power == LOGARITHM, highest + _REACH, 1 - (1 - highest) / np.exp(_REACH)
        )
        return np.where(self.power == IDENTITY, np.inf, top)

    def inverse(self, z: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y and its first two derivatives by z."""
        is_identity = self.power == IDENTITY
        if is_identity.all():
            return self.shift + self.unit * z, self.unit, 0 * self.unit
        inner = np.where(is_identity, 0, np.minimum(z, top))
        v = np.where(
            self.power == LOGARITHM,
            np.exp(inner),
            1 / (1 - np.where(self.power == RECIPROCAL, inner, 0)),
        )
        first = np.where(self.power == RECIPROCAL, v * v, v)
        second = np.where(
            is_identity | (z > top), 0, first * np.where(self.power == RECIPROCAL, 2 * v, 1)
        )
        v = np.where(is_identity, z, v + first * (z - inner))
        return self.shift + self.unit * v, self.unit * first, self.unit * second


def candidate_warps(y: np.ndarray) -> tuple[Warps, np.ndarray]:
    """Several warps for each column of ``y``, and the column that each belongs to.

    Logarithm and reciprocal suit rates and other values of one sign. The shifted logarithms
    suit a long tail of large or of small values, wherever zero lies.
    """
    low, middle, high = y.min(axis=0), np.median(y, axis=0), y.max(axis=0)
    extent = high - low
    everywhere = np.ones(len(low), dtype=bool)
    nearest_zero = np.minimum(np.abs(low), np.abs(high))
    one_sign = (
        (np.sign(low) == np.sign(high))
        & (nearest_zero > 1e-30 * extent)
        & (extent > 0.1 * nearest_zero)
    )
    above, below = middle - low, high - middle
    families = [
        (everywhere, IDENTITY, y[0], np.where(extent > 0, extent, 1)),
        (one_sign, LOGARITHM, 0 * low, y[0]),
        (one_sign & (extent < 1e4 * nearest_zero), RECIPROCAL, 0 * low, y[0]),
        ((above > 1e-12 * extent) & (below > 3 * above), LOGARITHM, low - above, above),
        ((below > 1e-12 * extent) & (above > 3 * below), LOGARITHM, high + below, -below),
    ]
    columns = np.concatenate([np.flatnonzero(applies) for applies, *_ in families])
    power = np.concatenate([np.full(applies.sum(), power) for applies, power, *_ in families])
    shift = np.concatenate([shift[applies] for applies, _, shift, _ in families])
    unit = np.concatenate([unit[applies] for applies, *_, unit in families])
    return Warps(power, shift, unit), columns
