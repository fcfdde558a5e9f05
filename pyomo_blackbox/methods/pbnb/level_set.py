"""What ``pbnb`` reports as ``results.blackbox.level_set``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.problem.axes import Listed, distinct, values_at
from pyomo_blackbox.search.interface import Region


@dataclass(frozen=True)
class Iteration:
    """A completed iteration.

    It held ``points_per_region`` points (N) in each of ``n_regions`` regions, with
    ``replications`` calls (R) at each, and left ``volume_ratio`` of the space. ``n_points``
    counts the points drawn since the start, and ``n_samples`` is the history's length.
    """

    points_per_region: int
    replications: int
    n_regions: int
    volume_ratio: float
    n_points: int
    n_samples: int


@dataclass(frozen=True)
class LevelSet:
    """The regions that remain, and how they relate to the best share ``delta`` of the space.

    Attributes:
        regions: The regions that were not pruned.
        volume_ratio: The share of the space that they hold.
        ranges: For each searched variable's name, its least and greatest value in them; for a
            category, the options that remain.
        delta: The share of the space that makes the level set.
        probability: A lower bound on the probability that the regions meet the level set.
        incumbent_probability: The same for the incumbent of the last completed iteration. None
            before the first and, with noise, unless that point was shown to be a new record.
        guarantee_reached: Whether an iteration was completed, as the paper's bounds require.
        complete: Whether no region that remains can be branched.
        iterations: The completed iterations.
    """

    regions: tuple[Region, ...] = field(repr=False)
    volume_ratio: float
    ranges: dict[str, tuple[Any, ...]]
    delta: float
    probability: float
    incumbent_probability: float | None
    guarantee_reached: bool
    complete: bool
    iterations: tuple[Iteration, ...] = field(repr=False)


def ranges_of(boxes: Sequence[Box]) -> dict[str, tuple[Any, ...]]:
    """``LevelSet.ranges`` of these regions."""
    if not boxes:
        return {}
    sides = np.array([box.bounds for box in boxes]).transpose(2, 0, 1)
    ranges = {}
    for axis, ends in zip(boxes[0].space.axes, sides):
        if not isinstance(axis, Listed):
            low, high = (axis.values(float(end))[axis.name] for end in (ends.min(), ends.max()))
            ranges[axis.name] = low, high
            continue
        options = {
            i for low, high in np.unique(ends.astype(int), axis=0) for i in range(low, high + 1)
        }
        for name, column in axis.columns.items():
            values = values_at(column, options)
            is_text = any(isinstance(value, str) for value in distinct(column))
            ranges[name] = tuple(values) if is_text else (min(values), max(values))
    return ranges
