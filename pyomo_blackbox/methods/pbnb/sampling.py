"""The points of ``pbnb``'s contending regions: drawing, replicating and ranking them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.model import Samples
from pyomo_blackbox.search.interface import Batch, Context, Steps

# A point whose first calls all failed is taken to lie where the simulator does not work.
_FAILURES_TO_GIVE_UP = 3


@dataclass(frozen=True)
class Estimates:
    """For each point ĝ, and the g_* and g^* of step 2; infinite where no call has worked."""

    mean: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


class Pool:
    """The points of the contending regions, and their replications.

    Points and calls as indices into ``Samples``: 9 bytes a point and 8 a call.

    For each point, ``first`` is its first call, ``region`` the position of its region among the
    contending ones, and ``drawn`` whether it counts as a uniform draw.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self.first = np.empty(0, dtype=np.int32)
        self.region = np.empty(0, dtype=np.int32)
        self.drawn = np.empty(0, dtype=bool)
        self._owners = [np.empty(0, dtype=np.int32)]
        self._calls = [np.empty(0, dtype=np.int32)]

    def __len__(self) -> int:
        return len(self.first)

    def points(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._samples.points[self.first[which]]

    def add_points(self, calls: np.ndarray, regions: np.ndarray, drawn: bool = True) -> None:
        """Take in new points by their first calls. Rejected ones are left out."""
        made = calls >= 0
        calls, regions = calls[made], regions[made]
        self.add_calls(calls, len(self) + np.arange(len(calls)))
        self.first = np.concatenate([self.first, calls.astype(np.int32)])
        self.region = np.concatenate([self.region, regions.astype(np.int32)])
        self.drawn = np.concatenate([self.drawn, np.full(len(calls), drawn)])

    def add_calls(self, calls: np.ndarray, owners: np.ndarray) -> None:
        made = calls >= 0
        self._calls.append(calls[made].astype(np.int32))
        self._owners.append(owners[made].astype(np.int32))

    def _calls_and_owners(self) -> tuple[np.ndarray, np.ndarray]:
        """Every call, and the point that it belongs to."""
        if len(self._calls) > 1:
            self._calls = [np.concatenate(self._calls)]
            self._owners = [np.concatenate(self._owners)]
        return self._calls[0], self._owners[0]

    def draws(self, n_regions: int) -> np.ndarray:
        """The number of uniform points in each region."""
        return np.bincount(self.region[self.drawn], minlength=n_regions)

    def successes(self) -> np.ndarray:
        calls, owners = self._calls_and_owners()
        return np.bincount(owners[~np.isnan(self._samples.objectives[calls])], minlength=len(self))

    def short_of(self, replications: int) -> np.ndarray:
        """The points with fewer successful calls than this that are worth another try."""
        successes = self.successes()
        failures = np.bincount(self._calls_and_owners()[1], minlength=len(self)) - successes
        patience = _FAILURES_TO_GIVE_UP * (successes + 1)
        return np.flatnonzero((successes < replications) & (failures < patience))

    def estimates(self) -> Estimates:
        """Return estimates of the merit, or of the violation while nothing is feasible."""
        samples = self._samples
        calls, owners = self._calls_and_owners()
        values = samples.violations[calls] if samples.best is None else samples.values(calls)
        worked = np.isfinite(values)
        values, owners = values[worked], owners[worked]
        counts = np.bincount(owners, minlength=len(self))
        mean = np.bincount(owners, values / counts[owners], minlength=len(self))
        least, greatest = np.full(len(self), np.inf), np.full(len(self), -np.inf)
        np.minimum.at(least, owners, values)
        np.maximum.at(greatest, owners, values)
        return Estimates(np.where(counts, mean, np.inf), least, np.where(counts, greatest, np.inf))

    def by_region(self, n_regions: int) -> list[np.ndarray]:
        """The points of each region."""
        order = np.argsort(self.region, kind="stable")
        return np.split(order, np.searchsorted(self.region[order], np.arange(1, n_regions)))

    def regroup(self, regions: np.ndarray) -> None:
        """Move each point to a new region, and forget those for which that is -1."""
        calls, owners = self._calls_and_owners()
        kept = regions >= 0
        self._calls = [calls[kept[owners]]]
        self._owners = [(np.cumsum(kept, dtype=np.int32) - 1)[owners[kept[owners]]]]
        self.first, self.drawn = self.first[kept], self.drawn[kept]
        self.region = regions[kept].astype(np.int32)


class Records:
    """Checks the premise of theorem 5, that the incumbent is a new record.

    Follows the incumbents whose true value is shown to be lower than the last record's.

    The evidence is that of step 2: the worst call at the new point beats the best at the old one.
    ``iteration`` is that in which the present incumbent became a record, or None if it is none.
    """

    def __init__(self) -> None:
        self.iteration: int | None = None
        self._holder = -1  # The first call at the last record's point.
        self._set_in = 0
        self._best_call = np.inf

    def update(self, pool: Pool, k: int) -> None:
        """Judge the incumbent of iteration k, before the pool is pruned."""
        estimates = pool.estimates()
        if not np.isfinite(estimates.mean).any():
            self.iteration = None
            return
        incumbent = int(estimates.mean.argmin())
        self._best_call = estimates.least[pool.first == self._holder].min(initial=self._best_call)
        if estimates.greatest[incumbent] < self._best_call:
            self._holder, self._set_in = int(pool.first[incumbent]), k
            self._best_call = estimates.least[incumbent]
        self.iteration = self._set_in if pool.first[incumbent] == self._holder else None


_LARGEST_BATCH = 8192
_SMALLEST_BATCH = 8
# Draws for a point that meets the constraints on inputs, before projection has to supply one.
_MOST_DRAWS = 200


class Sampler:
    """Step 1: draws uniform points in each contending region, and replicates them.

    Fills the pool. Regions take turns, so that a run that is cut short has covered them all.

    ``n_points`` counts the points so far, and ``n_skipped`` those that were taken for failures
    without a call. ``uniform`` is False once one had to be projected.
    """

    def __init__(self, context: Context, pool: Pool) -> None:
        self._context = context
        self._pool = pool
        self.n_points = self.n_skipped = 0
        self.uniform = True
        self._pending = np.empty((0, context.space.n)), np.empty(0, dtype=int)

    def draws(self, n_regions: int) -> np.ndarray:
        """The points simulated in each region, with those of a batch that the run ended in."""
        points, owners = self._pending
        unreturned = owners[self._context.samples.known(points)]
        return self._pool.draws(n_regions) + np.bincount(unreturned, minlength=n_regions)

    def adopt_incumbent(self, regions: list[Box]) -> None:
        """Let the best sample defend its region, also if it is the user's or refinement's."""
        samples, pool = self._context.samples, self._pool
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
        space = self._context.space
        taken = set(space.keys(self._pool.points())) if space.is_discrete else None
        for points, owners in self._new_points(regions, count):
            if taken is not None:
                new = _first_occurrences(space.keys(points), taken)
                points, owners = points[new], owners[new]
            allowed = self._context.constraints.satisfied(points)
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
                    outcomes = yield Batch(
                        pool.points(short[rows]), "replication", close_recycles=False
                    )
                    pool.add_calls(outcomes.indices, short[rows])

    def _new_points(
        self, regions: list[Box], count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points and their regions, a bounded number at a time."""
        context = self._context
        missing = np.maximum(count - self._pool.draws(len(regions)), 0)
        if context.space.is_discrete:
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
        order = self._context.rng.permutation(len(points))
        order = order[self._context.constraints.satisfied(points[order])]
        return points[order], owners[order]

    def _uniform(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A point in each box, drawn again as long as it breaks a constraint on inputs."""
        context = self._context
        points = np.empty(lower.shape)
        rows = np.arange(len(points))
        for _ in range(_MOST_DRAWS):
            unit = context.rng.random((len(rows), context.space.n))
            points[rows] = context.space.sample(unit, (lower[rows], upper[rows]))
            rows = rows[~context.constraints.satisfied(points[rows])]
            if not len(rows):
                break
        return points

    def _simulate_new(self, points: np.ndarray, owners: np.ndarray, within: Box | None) -> Steps:
        for rows in self._batches(len(points)):
            bounds = within.bounds if within else None
            self._pending = points[rows], owners[rows]
            outcomes = yield Batch(
                points[rows], "sample", bounds, close_recycles=False, may_skip=True
            )
            self.n_skipped += 0 if within else int((outcomes.indices < 0).sum())
            self._pending = points[:0], owners[:0]
            self._pool.add_points(outcomes.indices, owners[rows])
            self.n_points += int((outcomes.indices >= 0).sum())

    def _batches(self, count: int) -> Iterator[slice]:
        """Batches shrink as the budget ends, because the outcomes of the last never come back."""
        context = self._context
        first = 0
        while first < count:
            size = max(_SMALLEST_BATCH, min(_LARGEST_BATCH, context.remaining() // 2))
            size += -size % context.workers
            if count - first - size < context.workers:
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
