"""What stands between every method and a simulator that fails in parts of its range."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Outcomes, Proposals, Search, Steps
from pyomo_blackbox.methods.sampling import design

_HOPELESS = 0.1  # A point with a smaller chance of success is skipped...
_AUDIT = 10  # ...but for one in so many, by which a wrong belief is found out.
_CANDIDATES = 40
_MEMORY = 500


class Avoidance:
    """Looks for a point that works while none has, and skips points that will hardly work."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._hopeless = 0

    def guard(self, proposals: Proposals | Steps) -> Proposals:
        """The same proposals, with those two things done on the way."""
        outcomes = None
        while True:
            try:
                batch = proposals.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            if batch.low_fidelity or not self._may_skip(batch):
                yield from self._find_a_foothold()
                outcomes = yield batch
            else:
                outcomes = yield from self._sift(batch)
            yield from self._find_a_foothold()

    def _may_skip(self, batch: Batch) -> bool:
        """Not if the point that is simulated will lie elsewhere."""
        is_moved = batch.project and self._search.problem.has_recycle
        return batch.may_skip and not is_moved and len(batch.points) > 0

    def _sift(self, batch: Batch) -> Generator[Batch, Outcomes, Outcomes]:
        """Simulate a batch in pieces, so that each is spared the failures that the last showed."""
        count = len(batch.points)
        outcomes = Outcomes(
            np.array(batch.points, dtype=float),
            np.full(count, np.nan),
            np.full(count, -1),
            np.zeros(count, dtype=bool),
        )
        left = np.arange(count)
        while len(left):
            yield from self._find_a_foothold()
            rows, left = self._next_rows(outcomes.points, left)
            if len(rows):
                piece = yield replace(batch, points=outcomes.points[rows])
                for name in ("points", "values", "indices", "fresh"):
                    getattr(outcomes, name)[rows] = getattr(piece, name)
        return outcomes

    def _next_rows(self, points: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows to simulate next, and those to decide on afterwards."""
        search, samples = self._search, self._search.samples
        size = search.workers * (1 + len(samples) // (8 * search.workers))
        if not samples.n_failed:
            size = size if search.workers == 1 else len(left)
            return left[:size], left[size:]
        rows = left[: 4 * size]
        hopeless = search.chance_of_success(search.space.snap(points[rows])) < _HOPELESS
        hopeless &= search.constraints.satisfied(points[rows]) & ~samples.known(points[rows])
        is_kept = ~hopeless | ((self._hopeless + np.cumsum(hopeless)) % _AUDIT == 0)
        decided = int(np.searchsorted(np.cumsum(is_kept), size)) + 1
        self._hopeless += int(hopeless[:decided].sum())
        return rows[:decided][is_kept[:decided]], left[min(decided, len(rows)) :]

    def _find_a_foothold(self) -> Steps:
        """While every point has failed, no method has anything to go on."""
        search, samples = self._search, self._search.samples
        while samples.n_failed == len(samples) > min(search.space.n, 4):
            points = _unexplored_points(search)
            if not len(points) or not (yield Batch(points, "foothold", project=False)).fresh.any():
                return


def _unexplored_points(search: Search) -> np.ndarray:
    """For each worker a point far from the failures, at which no black box is known to fail."""
    space, samples = search.space, search.samples
    pool = design(search, _CANDIDATES + search.workers)
    pool = np.vstack([pool, _crossed(search, pool)])
    pool = pool[search.noisy | ~samples.known(pool)]
    chances = search.chance_of_success(pool)
    taken, chosen = samples.points[-_MEMORY:], []
    for _ in range(min(search.workers, len(pool))):
        # Distances wrap round. Plain ones would send every point to a corner of a large box.
        gaps = np.abs(pool[:, None] - taken) / (space.width + space.step)
        gaps = np.where(space.ordered, np.minimum(gaps, 1 - gaps), (gaps > 0) / 2)
        chosen.append(pool[(chances * np.linalg.norm(gaps, axis=2).min(axis=1)).argmax()])
        taken = np.vstack([taken, chosen[-1]])
    return np.array(chosen)


def _crossed(search: Search, pool: np.ndarray) -> np.ndarray:
    """The points, with inputs that have worked for each black box that has failed elsewhere."""
    pool = pool.copy()
    for number in search.rng.permutation(len(search.problem.boxes)):
        box = search.problem.boxes[number]
        worked = np.flatnonzero(~np.isnan(box.calls.outputs[:, 0]))
        if len(worked) and box.calls.failures:
            calls = box.calls.inputs[search.rng.choice(worked, len(pool))]
            for position, slot in enumerate(box.slots):
                if slot is not None and slot < search.space.n:
                    pool[:, slot] = calls[:, position]
    return search.space.snap(pool)
