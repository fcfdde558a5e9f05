"""The parts of objective space that no known point dominates.

Klamroth, Lacour and Vanderpooten, "On the representation of the search region in multi-objective
optimization". A *search zone* is all that lies strictly below one local upper bound.
"""

from __future__ import annotations

from typing import NamedTuple

import moocore
import numpy as np

REFERENCE = (
    1.1  # Of the front's range, from its best values: a hypervolume then counts the anchors.
)


class Scale(NamedTuple):
    """Maps the best values of a front to 0 and its worst to 1, whatever their units are."""

    ideal: np.ndarray
    width: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self.ideal) / self.width


def hypervolume(points: np.ndarray, reference: np.ndarray | float = REFERENCE) -> float:
    """Return the volume that the points dominate below a reference point."""
    reference = np.broadcast_to(reference, points.shape[1:]).astype(float)
    inside = points[(points < reference).all(axis=1)]
    return float(moocore.hypervolume(inside, ref=reference)) if len(inside) else 0.0


def hypervolume_improvement(points: np.ndarray, new: np.ndarray) -> float:
    """Return what a point would add. The reference point gives way to one beyond the anchors."""
    reference = np.maximum(REFERENCE, new + REFERENCE - 1)
    return float(np.prod(reference - new)) - hypervolume(np.maximum(points, new), reference)


def split(bounds: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the local upper bounds once a point is added: their Algorithm 2."""
    is_cut = (point < bounds).all(axis=1)
    parts = [bounds[~is_cut]]
    for axis in range(len(point) if is_cut.any() else 0):
        new = bounds[is_cut]
        new[:, axis] = point[axis]
        new = np.unique(new, axis=0)
        exclusive_groups = np.vstack([new, parts[0][parts[0][:, axis] == point[axis]]])
        parts.append(new[(new[:, None] <= exclusive_groups).all(axis=2).sum(axis=1) == 1])
    return np.vstack(parts)


class Zone(NamedTuple):
    """A search zone between its ``neighbours``, which are rows of the points. ``key`` names it."""

    key: tuple[float, ...]
    lower: np.ndarray
    upper: np.ndarray
    neighbours: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    @property
    def potential(self) -> float:
        """The hypervolume improvement of a point in the middle."""
        return float(np.prod((self.upper - self.lower) / 2))


def search_zones(points: np.ndarray, bounds: np.ndarray, scale: Scale) -> list[Zone]:
    """Return the zones that have room between the points around them, scaled, the largest first."""
    touches = np.asarray((points <= bounds[:, None]).all(axis=2))
    lower = scale(np.where(touches[..., None], points, np.inf).min(axis=1))
    upper = np.minimum(scale(bounds), REFERENCE)
    volumes = np.maximum(upper - lower, 0).prod(axis=1)
    return [
        Zone(tuple(bounds[i].tolist()), lower[i], upper[i], np.flatnonzero(touches[i]))
        for i in np.argsort(-volumes, kind="stable")[: int((volumes > 0).sum())]
    ]
