"""The search over many integers, for which a smooth model and branching are too slow.

A neighbourhood search ranks moves by expected improvement. Simulated annealing takes over
whenever that stalls.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np
from scipy.special import ndtr

from pyomo_blackbox.model import Space
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Batch, Context, Ending, Outcomes, Proposals, Steps
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.surrogates.integers import IntegerSurrogate

MOST_LEVELS = 32  # A variable with no more values than this may be a label, without an order.
_DESIGN = 10
_SMALLEST_WINDOW, _LARGEST_WINDOW = 130, 300
_CANDIDATES, _PARENTS, _GENERATIONS = 100, 5, 2
_ANNEALING_CANDIDATES = 60


class IntegerSearch:
    """Alternates the two searches. ``ends`` has where the first ended each time, latest first."""

    def __init__(self, context: Context) -> None:
        self.ends: list[np.ndarray] = []
        self._context = context
        self._moves = Moves(context.space, context.rng)
        space = context.space
        self._surrogate = IntegerSurrogate(
            space.lower, space.upper, space.discrete, space.ordered, MOST_LEVELS
        )

    def propose(self) -> Proposals:
        context, samples = self._context, self._context.samples
        annealing = Annealing(context, self._moves)
        yield Batch(design(context, max(_DESIGN, context.workers) - len(samples)), "design")
        while True:
            before = len(samples)
            if samples.n_failed < len(samples):
                centre = yield from self._search_neighbourhoods()
                calls = min(
                    PARAMETERS.annealing_calls * context.space.n,
                    context.remaining() - 2 * context.space.n,
                )
                yield from annealing.run(centre, calls)
            if len(samples) == before:
                yield Batch(design(context, max(_DESIGN, context.workers)), "design")
            if len(samples) == before:
                return Ending(False, "it finds no point that is new and feasible")

    def _search_neighbourhoods(self) -> Generator[Batch, Outcomes, int]:
        """Go on from the best sample until progress stalls, and return the last centre."""
        context, samples, n = self._context, self._context.samples, self._context.space.n
        centre = record = int(np.nanargmin(samples.values()))
        self.ends.insert(0, samples.points[centre].copy())
        window, seen, steps_left, last_gain = np.empty(0, int), len(samples), 0, len(samples)
        while (
            len(samples) - last_gain <= PARAMETERS.integer_patience * n + 10
            or context.remaining() <= 2 * n
        ):
            is_due = steps_left <= 0
            window = self._nearest(centre) if is_due else np.r_[window, seen : len(samples)]
            steps_left = int(np.clip(len(window) // 3, 3, 30)) if is_due else steps_left
            seen = len(samples)
            points, values = samples.points[window], _warped(samples.values(window))
            smooth = self._surrogate.fit(points, values, len(samples))
            order = np.lexsort((-window, smooth if context.noisy else values))
            centre, self.ends[0] = int(window[order[0]]), points[order[0]]
            if np.less(*samples.values(np.array([centre, record]))):
                record, last_gain = centre, len(samples)
            outcomes = yield Batch(self._choose(points[order[:10]], int(order[0])), "neighbourhood")
            steps_left -= context.workers
            last_gain -= not outcomes.fresh.any()  # A step that finds nothing new tries patience.
            if not len(outcomes.fresh):
                break
        return centre

    def _nearest(self, centre: int) -> np.ndarray:
        points, space = self._context.samples.points, self._context.space
        size = int(np.clip(2.5 * space.n, _SMALLEST_WINDOW, _LARGEST_WINDOW))
        distances = np.abs(space.offsets(points, points[centre])).sum(axis=1)
        return np.sort(np.argsort(distances, kind="stable")[:size])

    def _choose(self, good: np.ndarray, centre: int) -> np.ndarray:
        """Return the new neighbours, and neighbours of those, of the most expected improvement."""
        context = self._context
        parents, pool, scores = good[:1], np.empty((0, context.space.n)), np.empty(0)
        for generation in range(5 * _GENERATIONS):
            if generation >= _GENERATIONS and len(pool):
                break
            starts = parents[context.rng.integers(len(parents), size=_CANDIDATES)]
            moved = self._moves.mixed(starts, parents if len(pool) else good)
            moved = moved[context.constraints.satisfied(moved) & ~context.samples.known(moved)]
            if not len(moved):
                parents = self._moves.single(starts)
                continue
            mean, deviation = self._surrogate.predict_change(moved, centre)
            z = np.maximum(-mean / deviation, -30)
            improvement = deviation * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
            pool, scores = np.vstack([pool, moved]), np.r_[scores, improvement]
            parents = pool[np.argsort(-scores, kind="stable")[:_PARENTS]]
        ranked = pool[np.argsort(-scores, kind="stable")[: 10 * context.workers]]
        distinct = dict(zip(context.space.keys(ranked), ranked))
        return np.array(list(distinct.values())[: context.workers])


def _warped(values: np.ndarray) -> np.ndarray:
    """Return logarithms above the median, and a failure as bad as the worst."""
    values = np.nan_to_num(values, nan=np.nanmax(values))
    low = values.min()
    return np.log1p((values - low) / (np.median(values) - low or np.ptp(values) or 1))


class Moves:
    """Random moves of the integers. Each method takes points, and returns a neighbour of each."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._axes = np.flatnonzero(space.discrete)

    def mixed(self, points: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Moves of every kind. ``good`` are points that are worth learning from."""
        kind = self._rng.choice(4, len(points), p=[0.5, 0.2, 0.15, 0.15])
        moved = points.copy()
        moved[kind == 0] = self.single(points[kind == 0])
        moved[kind == 1] = self.transfer(points[kind == 1])
        moved[kind == 2] = self.swap(points[kind == 2])
        moved[kind == 3] = self.borrow(points[kind == 3], good)
        return moved

    def single(self, points: np.ndarray) -> np.ndarray:
        """One variable takes a step, away from its bound if it is at one, or another category."""
        moved, rows = points.copy(), np.arange(len(points))
        axes = self._rng.choice(self._axes, len(points))
        old, step = points[rows, axes], self._steps(axes)
        blocked = old == np.where(step > 0, self._space.upper[axes], self._space.lower[axes])
        moved[rows, axes] += np.where(blocked, -step, step)
        if len(self._space.categories):
            counts = self._space.width[axes] + 1
            other = (old + self._rng.integers(1, counts)) % counts
            moved[rows, axes] = np.where(self._space.ordered[axes], moved[rows, axes], other)
        return self._space.snap(moved)

    def transfer(self, points: np.ndarray) -> np.ndarray:
        """Two variables take the same step, mostly in opposite directions: their sum is kept."""
        moved, rows = points.copy(), np.arange(len(points))
        first, second = self._pairs(len(points))
        step = self._steps(first)
        moved[rows, first] += step
        moved[rows, second] += np.where(self._rng.random(len(points)) < 0.7, -step, step)
        return self._space.snap(moved)

    def swap(self, points: np.ndarray) -> np.ndarray:
        """Two variables exchange their values."""
        moved, rows = points.copy(), np.arange(len(points))
        first, second = self._pairs(len(points))
        moved[rows, first], moved[rows, second] = points[rows, second], points[rows, first]
        return self._space.snap(moved)

    def borrow(self, points: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Some of the difference to a good point is made up, or is doubled."""
        rng, count = self._rng, len(points)
        towards = good[rng.integers(len(good), size=count)] - points
        taken = (rng.random(points.shape) < 0.5) & self._space.discrete
        return self._space.snap(points + rng.choice([1, 1, -1], (count, 1)) * towards * taken)

    def _steps(self, axes: np.ndarray) -> np.ndarray:
        """Return signed lengths from one up to the range, each order of magnitude as likely."""
        lengths = np.floor((self._space.width[axes] + 1) ** self._rng.random(len(axes)))
        return lengths * self._rng.choice([-1, 1], len(axes))

    def _pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of axes. Half are adjacent, as related variables tend to be."""
        rng, n = self._rng, len(self._axes)
        first = rng.integers(n, size=count)
        apart = np.where(
            rng.random(count) < 0.5, rng.choice([-1, 1], count), rng.integers(n, size=count)
        )
        return self._axes[first], self._axes[(first + apart) % n]


class Annealing:
    """Simulated annealing that favours the values of each variable that have fared well."""

    def __init__(self, context: Context, moves: Moves) -> None:
        self._context, self._moves = context, moves
        space = context.space
        self._axes = np.flatnonzero(space.discrete)
        self._is_label = space.width < MOST_LEVELS
        self._rises: list[float] = []
        self._harm, self._tries = (
            np.zeros((space.n, MOST_LEVELS)),
            np.ones((space.n, MOST_LEVELS)),
        )
        self._harm[np.arange(MOST_LEVELS) > space.width[:, None]] = np.inf

    def run(self, centre: int, calls: int) -> Steps:
        context, samples = self._context, self._context.samples
        for heat in np.linspace(*PARAMETERS.annealing_heat, max(calls // context.workers, 0)):
            origin, value = samples.points[centre].copy(), samples.values(np.array([centre]))[0]
            points = self._neighbours(origin)
            if not len(points):
                return
            outcomes = yield Batch(points, "annealing")
            changes = np.nan_to_num(outcomes.values - value, nan=np.inf)
            self._rises += changes[(changes > 0) & (changes < np.inf)].tolist()
            typical = float(np.median(self._rises[-200:])) if self._rises else 1.0
            for point, change in zip(outcomes.points, changes):
                self._learn(origin, point, change / typical if self._rises else 0.0)
            if changes.min() < heat * typical * context.rng.exponential():
                centre = int(outcomes.indices[changes.argmin()])

    def _learn(self, origin: np.ndarray, point: np.ndarray, change: float) -> None:
        space = self._context.space
        axes = np.flatnonzero((point != origin) & self._is_label & space.discrete)
        levels = (point - space.lower)[axes].astype(int)
        self._harm[axes, levels] += np.clip(change, -2, 2) - 0.7  # About zero for a usual move.
        self._tries[axes, levels] += 1

    def _neighbours(self, origin: np.ndarray) -> np.ndarray:
        """Return a new point for each worker; farther ones only when the nearest are all known."""
        context = self._context
        pool = origins = np.tile(origin, (_ANNEALING_CANDIDATES + 2 * context.workers, 1))
        for _ in range(10):
            pool = self._change_one(pool)
            # One variable alone cannot keep an equality.
            moved = (
                np.vstack([pool, self._moves.transfer(origins)])
                if context.constraints.present
                else pool
            )
            moved = moved[context.constraints.satisfied(moved) & ~context.samples.known(moved)]
            if len(moved):
                return np.array(
                    list(dict(zip(context.space.keys(moved), moved)).values())[: context.workers]
                )
        return pool[:0]

    def _change_one(self, points: np.ndarray) -> np.ndarray:
        space, rng = self._context.space, self._context.rng
        weights = np.sqrt(np.minimum(space.width[self._axes], MOST_LEVELS))
        axes = rng.choice(self._axes, len(points), p=weights / weights.sum())
        # Gumbel's trick draws each level with a weight of exp(-greed * mean harm).
        merit = (
            rng.gumbel(size=(len(points), MOST_LEVELS))
            - PARAMETERS.annealing_greed * (self._harm / self._tries)[axes]
        )
        relabelled = points.copy()
        relabelled[np.arange(len(points)), axes] = space.lower[axes] + merit.argmax(axis=1)
        return np.where(self._is_label[axes, None], relabelled, self._moves.single(points))
