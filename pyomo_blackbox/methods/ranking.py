"""Ranking the points of a noisy run by their own calls alone."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.problem import Samples


def ranked_groups(samples: Samples, most: int = 50, thinning: bool = False) -> list[np.ndarray]:
    """The successful samples of each point, best first by a mean that distrusts few draws.

    With ``thinning``, ever more points are skipped down the ranking. Its top is full of points
    that met a noisy limit by luck, and the safe ones lie further down.
    """
    values = samples.values()
    succeeded = ~np.isnan(values)
    first = samples.first_at_same_point.astype(np.int32)
    points = np.flatnonzero(np.bincount(first[succeeded]))
    if not len(points):
        return []
    values, group = values[succeeded], np.searchsorted(points, first[succeeded])
    counts = np.bincount(group)
    means = np.bincount(group, values) / counts
    values -= means[group]
    noise = math.sqrt(values @ values / max(len(values) - len(counts), 1))
    order = np.argsort(means + 2 * noise / np.sqrt(counts), kind="stable")
    if thinning:
        feasible = max(
            int(np.count_nonzero(np.bincount(first[samples.feasible]))), min(most, len(order))
        )
        order = order[np.unique(np.geomspace(1, feasible, most).astype(int)) - 1]
    return [np.flatnonzero(succeeded & (first == point)) for point in points[order[:most]]]


def draws_at(samples: Samples, point: np.ndarray, since: int = 0) -> np.ndarray:
    """The successful samples at a point, from the index ``since`` on."""
    at_point = (samples.points[since:] == point).all(axis=1)
    return since + np.flatnonzero(at_point & ~np.isnan(samples.objectives[since:]))
