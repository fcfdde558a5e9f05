"""Transforms of a Gaussian process's inputs and outputs, under which they are easier to model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS

IDENTITY, LOGARITHM, RECIPROCAL = 1, 0, -1  # The powers of Box and Cox's transformation.

# Beyond this many e-folds past the data, the inverse goes on as a straight line.
_REACH = 3.0
_STRAY = 0.02  # An output of one sign may stray across zero by this share of its largest size.


@dataclass(frozen=True)
class InputTransform:
    """x = (input - centre) / scale, or log(input / centre) / scale where ``logarithmic``."""

    centre: np.ndarray
    scale: np.ndarray
    logarithmic: np.ndarray

    @staticmethod
    def linear(centre: np.ndarray, scale: np.ndarray) -> InputTransform:
        """Return the transform without logarithms."""
        return InputTransform(centre, scale, np.zeros(len(centre), dtype=bool))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if not self.logarithmic.any():
            return (inputs - self.centre) / self.scale
        ratio = np.where(self.logarithmic, inputs / np.where(self.logarithmic, self.centre, 1), 1)
        return np.where(self.logarithmic, np.log(ratio), inputs - self.centre) / self.scale

    def derivatives(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivative of each x by its input."""
        inverse = 1 / np.where(self.logarithmic, inputs, 1)
        return inverse / self.scale, -(self.logarithmic * inverse**2) / self.scale


def spans_wide_range(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return which ranges are positive and wide enough for a logarithm to be worth trying."""
    return (lower > 0) & (upper > PARAMETERS.gp_wide_ratio * lower) & PARAMETERS.gp_log_inputs


@dataclass(frozen=True)
class OutputTransform:
    """For each output, z = (v^power - 1) / power with v = (y - shift) / unit; z = v for power 1."""

    power: np.ndarray
    shift: np.ndarray
    unit: np.ndarray

    def __getitem__(self, columns: np.ndarray) -> OutputTransform:
        return OutputTransform(self.power[columns], self.shift[columns], self.unit[columns])

    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z, and the logarithm of |dz/dy|."""
        v = (y - self.shift) / self.unit
        positive = np.where(self.power == IDENTITY, 1, v)
        z = np.where(self.power == LOGARITHM, np.log(positive), 1 - 1 / positive)
        slope = (self.power - 1) * np.log(positive) - np.log(np.abs(self.unit))
        return np.where(self.power == IDENTITY, v, z), slope

    def top(self, z: np.ndarray) -> np.ndarray:
        """Return the z up to which the inverse is exact: past these data, short of any pole."""
        highest = z.max(axis=0)
        top = np.where(
            self.power == LOGARITHM, highest + _REACH, 1 - (1 - highest) / np.exp(_REACH)
        )
        return np.where(self.power == IDENTITY, np.inf, top)

    def inverse(self, z: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return y and its first two derivatives by z. Above ``top``, y is linear in z."""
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


class Candidates(NamedTuple):
    """Output transforms for the likelihood to choose among, and the output that each is for."""

    transforms: OutputTransform
    columns: np.ndarray


def identity(y: np.ndarray) -> Candidates:
    """Return for each column of ``y`` the transform that only subtracts its first value."""
    ones = np.ones(y.shape[1])
    return Candidates(OutputTransform(IDENTITY * ones, y[0], ones), np.arange(len(ones)))


def log_link(y: np.ndarray) -> Candidates:
    """Return a logarithm for each column of ``y`` that keeps one sign, else the identity.

    The logarithm's pole is zero, or just beyond it if some values touch zero, as the wait in an
    idle queue does.
    """
    (power, shift, unit), columns = (np.ones(y.shape[1]) for _ in range(3)), np.arange(y.shape[1])
    for column, values in enumerate(y.T):
        sign = np.sign(values[np.abs(values).argmax()])
        sizes, shift[column] = sign * values, values[0]
        if sign and sizes.min() >= -_STRAY * sizes.max():
            pole = 0 if sizes.min() > 0 else 2 * sizes.min() - np.quantile(sizes[sizes > 0], 0.25)
            power[column], shift[column], unit[column] = LOGARITHM, sign * pole, sign
    return Candidates(OutputTransform(power, shift, unit), columns)


def box_cox(y: np.ndarray) -> Candidates:
    """Return for each column of ``y`` the identity and the power transforms that may suit it.

    Logarithm and reciprocal suit rates and other values of one sign. The shifted logarithms
    suit a long tail of large or of small values, wherever zero lies.
    """
    low, middle, high = y.min(axis=0), np.median(y, axis=0), y.max(axis=0)
    extent = high - low
    everywhere = np.ones(len(low), dtype=bool)
    nearest_zero = np.minimum(np.abs(low), np.abs(high))
    # A value far below all others is a zero but for roundoff, such as cos(pi / 2).
    sizes = np.sort(np.abs(y), axis=0)
    has_zero = (sizes[:-1] < 1e-12 * sizes[1:]).any(axis=0)
    one_sign = (
        (np.sign(low) == np.sign(high))
        & (nearest_zero > 1e-30 * extent)
        & (extent > 0.1 * nearest_zero)
        & ~has_zero
    )
    above, below = middle - low, high - middle
    families = [
        (everywhere, IDENTITY, y[0], np.where(extent > 0, extent, 1)),
        (one_sign, LOGARITHM, 0 * low, y[0]),
        (one_sign & (extent < 1e4 * nearest_zero), RECIPROCAL, 0 * low, y[0]),
        ((above > 1e-12 * extent) & (below > 3 * above), LOGARITHM, low - above, above),
        ((below > 1e-12 * extent) & (above > 3 * below), LOGARITHM, high + below, -below),
    ][: None if PARAMETERS.gp_output_transforms else 1]
    columns = np.concatenate([np.flatnonzero(applies) for applies, *_ in families])
    power = np.concatenate([np.full(applies.sum(), power) for applies, power, *_ in families])
    shift = np.concatenate([shift[applies] for applies, _, shift, _ in families])
    unit = np.concatenate([unit[applies] for applies, *_, unit in families])
    return Candidates(OutputTransform(power, shift, unit), columns)
