"""The data of a regression: calls gathered by their inputs, and their coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fall evenly on the unit interval.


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
    ``sign`` is that of all of an output's calls, or zero if they differ in it.
    """

    inputs: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray
    sign: np.ndarray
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
        sign = (outputs > 0).all(axis=0) * 1.0 - (outputs < 0).all(axis=0)
        return Draws(inputs[first], counts, outputs[first] + shift, scatter, sign, not noisy)

    def of_outputs(self, group: slice) -> Draws:
        """Some of the outputs. Where repeated calls never differ, a repetition is no evidence."""
        scatter = self.scatter[:, group]
        is_exact = self.is_exact or (self.counts.max() > 1 and not scatter.any())
        counts = np.ones_like(self.counts) if is_exact else self.counts
        return Draws(self.inputs, counts, self.means[:, group], scatter, self.sign[group], is_exact)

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
