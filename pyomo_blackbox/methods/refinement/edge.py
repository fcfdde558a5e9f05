"""The edge of a region in which the simulator fails."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.problem.surrogate_model.model import Cut

_REACH = 4  # In radii: farther samples say little about a curved edge.


def failure_cut(search: Search, centre: np.ndarray, radius: float) -> Cut | None:
    """A plane between the failures and the successes nearby, so that steps slide along it."""
    samples, space = search.samples, search.space
    if not samples.n_failed:
        return None
    offsets = (samples.points - centre) / (radius * space.width)
    distances = np.abs(offsets).max(axis=1)
    distances[offsets[:, space.categories].any(axis=1)] = np.inf  # Each has its own edge.
    near = np.argsort(distances, kind="stable")[: 10 * (space.n + 1)]
    near = near[distances[near] <= _REACH]
    failed = np.isnan(samples.objectives[near])
    while failed.any() and not failed.all():
        normal, level = _widest_gap(offsets[near], failed)
        if level is not None:
            normal = normal / (radius * space.width)
            return Cut(normal, float(normal @ centre + level))
        near, failed = near[: len(near) * 2 // 3], failed[: len(near) * 2 // 3]
    return None


def _widest_gap(points: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The normal of a separating plane and its level, which is None if there is no such plane."""
    # Least-distance programming (Lawson and Hanson, "Solving Least Squares Problems", 23.27).
    # The large constant column makes the plane's offset almost free.
    signed = np.where(failed, 1, -1) * np.vstack([points.T, np.full(len(points), 30)])
    system, target = np.vstack([signed, np.ones(len(points))]), np.eye(len(signed) + 1)[-1]
    try:
        normal = (signed @ nnls(system, target)[0])[:-1]
    except (RuntimeError, np.linalg.LinAlgError):
        return points[0], None
    heights = points @ normal
    safe, unsafe = heights[~failed].max(), heights[failed].min()
    # Nearer the successes: a failed call teaches the surrogates nothing.
    return normal, safe + 0.3 * (unsafe - safe) if safe < unsafe else None
