"""The data of a regression: calls gathered by their inputs, and their coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fall evenly on the unit interval.
_STRAY = 0.02  # An output of one sign may stray across zero by this share of its largest size.


@dataclass(frozen=True)
class Scale:
    """Coordinates in which each input's range has length one."""

    lower: np.ndarray
    upper: np.ndarray
    logarithmic: np.ndarray

    @cached_property
    def _stretch(self) -> np.ndarray:
        return 1 / (self._bent(self.upper) - self._bent(self.lower))

    def _bent(self, inputs: np.ndarray) -> np.ndarray:
        if not self.logarithmic.any():
            return inputs
        return np.where(self.logarithmic, np.log(self._positive(inputs)), inputs)

    def _positive(self, inputs: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.maximum(inputs, self.lower / 100), 1)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._bent(inputs) * self._stretch

    def derivatives(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of each coordinate."""
        inverse = 1 / self._positive(inputs)
        first = inverse * self._stretch
        return first, -first * inverse * self.logarithmic


@dataclass(frozen=True)
class Draws:
    """One row for each *site*, a distinct set of inputs.

    ``scatter`` is the sum of the squared deviations of the site's calls from their mean.
    An output with a ``sign`` lies on that side of its ``pole`` in every call. The pole is zero,
    or just beyond it if some calls touch zero, as the wait in an idle queue does.
    """

    inputs: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray
    sign: np.ndarray
    pole: np.ndarray
    is_exact: bool

    @staticmethod
    def gather(inputs: np.ndarray, outputs: np.ndarray, noisy: bool) -> Draws:
        """The sites in the order of their first calls."""
        keys = np.column_stack([np.zeros(len(inputs)), inputs])
        _, first, site = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        site = np.argsort(np.argsort(first))[site.ravel()]
        first, counts = np.sort(first), np.bincount(site)

        def totals(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(site, column) for column in values.T])

        # Offsets from the first call make the scatter of equal values exactly zero.
        offsets = outputs - outputs[first][site]
        shift = totals(offsets) / counts[:, None]
        scatter = totals((offsets - shift[site]) ** 2)
        sign, pole = np.array([_side(column) for column in outputs.T]).T
        return Draws(inputs[first], counts, outputs[first] + shift, scatter, sign, pole, not noisy)

    def of_outputs(self, group: slice) -> Draws:
        """Some of the outputs. Where repeated calls never differ, a repetition is no evidence."""
        scatter = self.scatter[:, group]
        is_exact = self.is_exact or (self.counts.max() > 1 and not scatter.any())
        counts = np.ones_like(self.counts) if is_exact else self.counts
        means, sign, pole = self.means[:, group], self.sign[group], self.pole[group]
        return Draws(self.inputs, counts, means, scatter, sign, pole, is_exact)

    def thinned(self, distances: np.ndarray, most: int) -> Draws:
        """At most so many sites: all the nearest and the most repeated, ever fewer of the rest."""
        if len(self.counts) <= most:
            return self
        rank = np.argsort(np.argsort(distances, kind="stable")) + 1
        luck = np.arange(1, len(rank) + 1) * _GOLDEN % 1
        kept = np.sort(np.argsort(rank * luck / self.counts, kind="stable")[:most])
        rows = {
            name: getattr(self, name)[kept] for name in ("inputs", "counts", "means", "scatter")
        }
        return replace(self, **rows)


def _side(values: np.ndarray) -> tuple[float, float]:
    """An output's sign and pole."""
    sign = float(np.sign(values[np.abs(values).argmax()]))
    sizes = sign * values
    if sizes.min() > 0:
        return sign, 0.0
    if not sign or sizes.min() < -_STRAY * sizes.max():
        return 0.0, 0.0
    return sign, sign * float(2 * sizes.min() - np.quantile(sizes[sizes > 0], 0.25))
