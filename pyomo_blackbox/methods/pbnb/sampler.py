"""Step 1: uniform points in each contending region, and their replications."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.pbnb.pool import Pool
from pyomo_blackbox.search.interface import Batch, Search, Steps

_LARGEST_BATCH = 8192
_SMALLEST_BATCH = 8
# Draws for a point that meets the constraints on inputs, before projection has to supply one.
_MOST_DRAWS = 200


class Sampler:
    """Fills the pool. Regions take turns, so that a run that is cut short has covered them all.

    ``n_points`` counts the points so far, and ``n_skipped`` those that were taken for failures
    without a call. ``uniform`` is False once one had to be projected.
    """

    def __init__(self, search: Search, pool: Pool) -> None:
        self._search = search
        self._pool = pool
        self.n_points = self.n_skipped = 0
        self.uniform = True
        self._pending = np.empty((0, search.space.n)), np.empty(0, dtype=int)

    def draws(self, n_regions: int) -> np.ndarray:
        """The points simulated in each region, with those of a batch that the run ended in."""
        points, owners = self._pending
        unreturned = owners[self._search.samples.known(points)]
        return self._pool.draws(n_regions) + np.bincount(unreturned, minlength=n_regions)

    def adopt_incumbent(self, regions: list[Box]) -> None:
        """Let the best sample defend its region, also if it is the user's or refinement's."""
        samples, pool = self._search.samples, self._pool
        if samples.best is None:
            return
        point = samples.points[samples.best]
        lower, upper = _corners(regions)
        holders = np.flatnonzero(((lower <= point) & (point <= upper)).all(axis=1))[:1]
        if len(holders):
            neighbours = pool.points(np.flatnonzero(pool.region == holders[0]))
            if not (neighbours == point).all(axis=1).any():
                pool.add_points(np.array([samples.best]), holders, drawn=False)

    def draw(self, regions: list[Box], count: int) -> Steps:
        """Bring each region to ``count`` uniform points, or to all that it has."""
        space = self._search.space
        taken = set(space.keys(self._pool.points())) if space.is_discrete else None
        for points, owners in self._new_points(regions, count):
            if taken is not None:
                new = _first_occurrences(space.keys(points), taken)
                points, owners = points[new], owners[new]
            allowed = self._search.constraints.satisfied(points)
            yield from self._simulate_new(points[allowed], owners[allowed], None)
            for owner in np.unique(owners[~allowed]):
                self.uniform = False
                rows = ~allowed & (owners == owner)
                yield from self._simulate_new(points[rows], owners[rows], regions[owner])

    def replicate(self, replications: int) -> Steps:
        """Bring each point to so many successful calls, in rounds."""
        pool = self._pool
        tried = np.zeros(len(pool), dtype=int)
        for level in range(2, replications + 1):
            while len(short := pool.short_of(level)):
                # Rejected calls leave no trace in the pool, so they are counted here.
                short = short[tried[short] < 2 * replications]
                if not len(short):
                    break
                tried[short] += 1
                for rows in self._batches(len(short)):
                    outcomes = yield Batch(pool.points(short[rows]), "replication", project=False)
                    pool.add_calls(outcomes.indices, short[rows])

    def _new_points(
        self, regions: list[Box], count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points and their regions, a bounded number at a time."""
        search = self._search
        missing = np.maximum(count - self._pool.draws(len(regions)), 0)
        if search.space.is_discrete:
            small = [i for i, region in enumerate(regions) if region.size <= count]
            missing[small] = 0
            group = max(1, _LARGEST_BATCH // count)
            for first in range(0, len(small), group):
                yield self._lattices(regions, small[first : first + group])
        lower, upper = _corners(regions)
        for owners in _turns(missing):
            yield self._uniform(lower[owners], upper[owners]), owners

    def _lattices(self, regions: list[Box], which: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """All allowed points of these regions, in random order."""
        lattices = [regions[i].lattice() for i in which]
        points, owners = np.vstack(lattices), np.repeat(which, [len(each) for each in lattices])
        order = self._search.rng.permutation(len(points))
        order = order[self._search.constraints.satisfied(points[order])]
        return points[order], owners[order]

    def _uniform(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A point in each box, drawn again as long as it breaks a constraint on inputs."""
        search = self._search
        points = np.empty(lower.shape)
        rows = np.arange(len(points))
        for _ in range(_MOST_DRAWS):
            unit = search.rng.random((len(rows), search.space.n))
            points[rows] = search.space.sample(unit, (lower[rows], upper[rows]))
            rows = rows[~search.constraints.satisfied(points[rows])]
            if not len(rows):
                break
        return points

    def _simulate_new(self, points: np.ndarray, owners: np.ndarray, within: Box | None) -> Steps:
        for rows in self._batches(len(points)):
            bounds = within.bounds if within else None
            self._pending = points[rows], owners[rows]
            outcomes = yield Batch(points[rows], "sample", bounds, project=False, may_skip=True)
            self.n_skipped += 0 if within else int((outcomes.indices < 0).sum())
            self._pending = points[:0], owners[:0]
            self._pool.add_points(outcomes.indices, owners[rows])
            self.n_points += int((outcomes.indices >= 0).sum())

    def _batches(self, count: int) -> Iterator[slice]:
        """Batches shrink as the budget ends, because the outcomes of the last never come back."""
        search = self._search
        first = 0
        while first < count:
            size = max(_SMALLEST_BATCH, min(_LARGEST_BATCH, search.remaining() // 2))
            size += -size % search.workers
            if count - first - size < search.workers:
                size = count - first
            yield slice(first, first + size)
            first += size


def _corners(regions: list[Box]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([box.lower for box in regions]), np.array([box.upper for box in regions])


def _turns(missing: np.ndarray) -> Iterator[np.ndarray]:
    """Each region as often as it misses a point, round by round, in arrays of bounded length."""
    rounds = max(1, _LARGEST_BATCH // len(missing))
    for first in range(0, missing.max(), rounds):
        turns = np.arange(first, min(first + rounds, missing.max()))
        owners = np.nonzero(missing > turns[:, None])[1]
        yield from np.array_split(owners, 1 + len(owners) // (2 * _LARGEST_BATCH))


def _first_occurrences(keys: list[int], taken: set[int]) -> np.ndarray:
    """The positions of the keys that are not yet taken, which they then are."""
    positions = []
    for position, key in enumerate(keys):
        if key not in taken:
            taken.add(key)
            positions.append(position)
    return np.array(positions, dtype=int)
