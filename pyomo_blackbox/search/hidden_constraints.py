"""Hidden constraints: finding a first point that works, and sparing those that will hardly work.

Near a local search they are ``edges.py``'s job.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Batch, Context, Outcomes, Proposals, Steps
from pyomo_blackbox.search.restoration import step_inside
from pyomo_blackbox.search.sampling import design

_CANDIDATES, _MOST_NEIGHBOURS = 40, 500


class FailureFilter:
    """Looks for a point that works while none has, and skips points that will hardly work."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._hopeless = 0

    def guard(self, proposals: Proposals | Steps) -> Proposals:
        """Pass on a generator's batches, with those two things done on the way."""
        outcomes = None
        while True:
            try:
                batch = proposals.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            if batch.low_fidelity or not self._may_skip(batch):
                yield from find_first_success(self._context)
                outcomes = yield batch
            else:
                outcomes = yield from self._skip_hopeless(batch)
            yield from find_first_success(self._context)

    def _may_skip(self, batch: Batch) -> bool:
        """Whether points may be skipped: not if projection will move them elsewhere."""
        is_moved = batch.close_recycles and self._context.problem.has_recycle
        return batch.may_skip and not is_moved and len(batch.points) > 0

    def _skip_hopeless(self, batch: Batch) -> Generator[Batch, Outcomes, Outcomes]:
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
            yield from find_first_success(self._context)
            rows, left = self._next_rows(outcomes.points, left)
            if len(rows):
                piece = yield replace(batch, points=outcomes.points[rows])
                for name in ("points", "values", "indices", "fresh"):
                    getattr(outcomes, name)[rows] = getattr(piece, name)
        return outcomes

    def _next_rows(self, points: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows to simulate next, and those to decide on afterwards."""
        context, samples = self._context, self._context.samples
        size = context.workers * (1 + len(samples) // (8 * context.workers))
        if not samples.n_failed:
            size = size if context.workers == 1 else len(left)
            return left[:size], left[size:]
        rows = left[: 4 * size]
        hopeless = (
            context.chance_of_success(context.space.snap(points[rows])) < PARAMETERS.hopeless_chance
        )
        hopeless &= context.constraints.satisfied(points[rows]) & ~samples.known(points[rows])
        is_kept = ~hopeless | ((self._hopeless + np.cumsum(hopeless)) % PARAMETERS.skip_audit == 0)
        decided = int(np.searchsorted(np.cumsum(is_kept), size)) + 1
        self._hopeless += int(hopeless[:decided].sum())
        return rows[:decided][is_kept[:decided]], left[min(decided, len(rows)) :]


def find_first_success(context: Context) -> Steps:
    """Seek a point that works while all have failed: no method has anything to go on until then."""
    samples = context.samples
    if samples.n_failed == len(samples) > min(context.space.n, 4):
        yield from find_success(context, 0, "foothold")


def find_success(context: Context, first: int, label: str, most: float = math.inf) -> Steps:
    """Make calls while every sample from the ``first`` on has failed, up to ``most`` of them.

    Constraints that those calls did measure lead the way. Where they do not, it explores.
    """
    samples, triage, tried = context.samples, context.problem.triage, list(range(first))
    while np.isnan(samples.objectives[first:]).all() and len(samples) - first < most:
        violations = np.where(triage.is_flagged(samples), np.nan, samples.violations)
        violations[tried] = np.nan
        points = unexplored_points(context, context.workers)
        if has_lead := not np.isnan(violations).all():
            tried.append(int(np.nanargmin(violations)))
            if (step := step_inside(context, tried[-1])) is not None:
                points = np.vstack([step, *points[1:]])
        outcomes = (yield Batch(points, label, close_recycles=False)) if len(points) else None
        if not (has_lead or (outcomes and outcomes.fresh.any())):
            return


def unexplored_points(context: Context, count: int) -> np.ndarray:
    """Return points that lie far from the samples, and are not known to fail.

    No place is quite hopeless, since the classifier knows nothing of a region that no call has hit.
    """
    space, samples = context.space, context.samples
    pool = design(context, _CANDIDATES * count, avoid_failures=False)
    if samples.n_failed == len(samples):
        pool = np.vstack([pool, _with_working_inputs(context, pool)])
    pool = pool[context.noisy | ~samples.known(pool)]
    floor = PARAMETERS.hopeless_chance if samples.n_failed < len(samples) else 0
    chances = context.chance_of_success(pool) + floor
    taken, chosen = samples.points[-_MOST_NEIGHBOURS:], []
    for _ in range(min(count, len(pool))):
        # Distances wrap round. Plain ones would send every point to a corner of a large box.
        gaps = np.abs(pool[:, None] - taken) / (space.width + space.step)
        gaps = np.where(space.ordered, np.minimum(gaps, 1 - gaps), (gaps > 0) / 2)
        chosen.append(pool[(chances * (gaps**2).sum(axis=2).min(axis=1)).argmax()])
        taken = np.vstack([taken, chosen[-1]])
    return np.reshape(chosen, (len(chosen), space.n))


def _with_working_inputs(context: Context, pool: np.ndarray) -> np.ndarray:
    """Return the points with inputs that have worked for each black box that has ever failed."""
    pool = pool.copy()
    for number in context.rng.permutation(len(context.problem.boxes)):
        box = context.problem.boxes[number]
        worked = np.flatnonzero(np.min(list(box.readings.verdicts().values()), axis=0) > 0)
        if len(worked) and box.readings.has_failed:
            calls = box.calls.inputs[context.rng.choice(worked, len(pool))]
            for position, slot in enumerate(box.slots):
                if slot is not None and slot < context.space.n:
                    pool[:, slot] = calls[:, position]
    return context.space.snap(pool)
