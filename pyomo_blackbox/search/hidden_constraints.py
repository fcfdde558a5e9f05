"""Hidden constraints: keeping the search out of regions in which a simulator fails.

Separating planes bound a trust region's steps, and the feasibility classifier spares samples and
the global methods the points that will hardly work.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from pyomo_blackbox.model.surrogate_model import Cut
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Batch, Context, Outcomes, Proposals, Steps
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_NEWTON_STEPS = 30
_CANDIDATES, _MOST_NEIGHBOURS = 40, 500


def failure_cuts(
    context: Context, surrogates: Sequence[BlackBoxSurrogate], centre: np.ndarray, radius: float
) -> list[Cut]:
    """Return planes between the failures and the successes nearby, so that steps slide along them.

    A black box's planes are found in its own inputs, and linearized in the searched variables.
    """
    samples, space, problem = context.samples, context.space, context.problem
    if not samples.n_failed:
        return []
    steps = np.where(space.ordered, space.reach(radius), 0)
    steps = np.where(centre + steps > space.upper, -steps, steps)
    steps *= np.where(
        space.discrete, 1, 0.01
    )  # So that the differences are derivatives at the centre.
    points = space.snap(np.vstack([centre, centre + np.diag(steps)]))
    steps = np.diagonal(points[1:] - centre)
    states = problem.surrogate_model.predict_states(surrogates, points)

    def cuts(known: np.ndarray, failed: np.ndarray, moved: np.ndarray) -> Iterator[Cut]:
        jacobian = np.nan_to_num((moved[1:] - moved[0]).T / np.where(steps, steps, np.inf))
        for normal, level in _planes_among(context, known - moved[0], failed, jacobian, radius):
            if (normal := normal @ jacobian).any():
                yield Cut(normal, float(normal @ centre + level))

    found: list[Cut] = []
    for box in problem.boxes:
        if box.has_failed:
            (known, outputs), moved = box.pooled_calls(), box.features(box.batch_inputs(states))
            found += cuts(known, np.isnan(outputs[:, 0]), moved)
    if len(rows := problem.failures.beyond_calls(samples)):
        found += cuts(samples.points[rows], np.isnan(samples.objectives[rows]), points)
    return found


def repeats_a_failure(context: Context, point: np.ndarray) -> bool:
    """Whether a point lies far nearer to a failed sample than to any that worked.

    A plane allows that where the failing region is convex, and successes lie on either side.
    """
    samples = context.samples
    if not 0 < samples.n_failed < len(samples):
        return False
    [gaps] = context.space.distances(point[None], samples.points)
    failed = np.isnan(samples.objectives)
    return bool(gaps[failed].min() < PARAMETERS.beside_failure * gaps[~failed].min())


def _planes_among(
    context: Context, offsets: np.ndarray, failed: np.ndarray, jacobian: np.ndarray, radius: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield normals and levels in the features, from the calls' offsets and their Jacobian."""
    space = context.space
    width = np.linalg.norm(jacobian * space.width, axis=1)
    reach = np.linalg.norm(jacobian * space.reach(radius), axis=1)
    moves = width > 0
    # What no step changes, such as a category, has an edge for each of its values.
    is_alike = (np.abs(offsets[:, ~moves]) <= 1e-9 * np.ptp(offsets[:, ~moves], axis=0)).all(axis=1)
    distances = np.abs(offsets[:, moves] / reach[moves]).max(axis=1, initial=0)
    near = np.flatnonzero(is_alike & (distances <= PARAMETERS.cut_reach))
    near = near[np.argsort(distances[near], kind="stable")[: 10 * (moves.sum() + 1)]]
    scale = np.where(moves, radius * width, np.inf)
    # One plane for all can be wedged between two sides of a corner, and then hardly moves.
    is_wedged = len(set(np.isnan(context.samples.objectives[-PARAMETERS.cut_streak :]))) == 1
    for normal, level in _planes(offsets[near] / scale, failed[near], one_each=is_wedged):
        yield normal / scale, level


def _planes(
    points: np.ndarray, failed: np.ndarray, one_each: bool
) -> Iterator[tuple[np.ndarray, float]]:
    """Cut off the failures, nearest first. A corner or a curved edge takes several planes."""
    successes, failures = points[~failed], points[failed]
    for _ in range(PARAMETERS.most_cuts):
        if not len(failures) or not len(successes):
            return
        plane = _plane_for_most(successes, failures[:1] if one_each else failures)
        if plane is None:
            failures = failures[1:]  # It lies among successes, as a failure by chance does.
        else:
            yield plane
            failures = failures[failures @ plane[0] <= plane[1]]


def _plane_for_most(successes: np.ndarray, failures: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return a plane that cuts off many of the first failures, and leaves the first successes."""
    while (plane := _separating_plane(successes, failures)) is None:
        if len(failures) > 1:
            failures = failures[: len(failures) * 2 // 3]
        elif len(successes) > 2 * successes.shape[1] + 2:
            successes = successes[: len(successes) * 2 // 3]
        else:
            break
    return plane


def _separating_plane(
    successes: np.ndarray, failures: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Return the normal and the level of a separating plane, if there is one."""
    # Least-distance programming (Lawson and Hanson, "Solving Least Squares Problems", 23.27).
    # The large constant column makes the plane's offset almost free.
    points = np.vstack([successes, failures])
    signs = np.repeat([-1, 1], [len(successes), len(failures)])
    signed = signs * np.vstack([points.T, np.full(len(points), 30 * np.abs(points).max())])
    system, target = np.vstack([signed, np.ones(len(points))]), np.eye(len(signed) + 1)[-1]
    try:
        normal = (signed @ nnls(system, target)[0])[:-1]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    safe, unsafe = (successes @ normal).max(), (failures @ normal).min()
    if not safe < unsafe:
        return None
    if PARAMETERS.analytic_centre:
        normal = _analytic_centre(points, signs, np.r_[normal, -(safe + unsafe) / 2])
        safe, unsafe = (successes @ normal).max(), (failures @ normal).min()
    return normal, safe + PARAMETERS.cut_position * (unsafe - safe)


def _analytic_centre(points: np.ndarray, signs: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Return the normal of the analytic centre of all separating planes, by damped Newton steps.

    The widest gap rests on a few calls and may be tilted far from where the others point. The next
    call beside the centre rules out about half of the planes.
    """
    rows = signs[:, None] * np.column_stack([points, np.ones(len(points))])
    pull = np.diag(np.r_[np.full(points.shape[1], len(points)), 0])  # Keeps the normal's length.
    plane = plane / np.linalg.norm(plane[:-1])
    for _ in range(_NEWTON_STEPS):
        scaled = rows / (rows @ plane)[:, None]
        descent = scaled.sum(axis=0) - pull @ plane
        step = np.linalg.lstsq(scaled.T @ scaled + pull, descent, rcond=None)[0]
        decrement = np.sqrt(max(step @ descent, 0))
        plane = plane + step / (1 + decrement)
        if not decrement > 0.05:
            break
    return plane[:-1]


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
    """Explore while every point has failed, since no method has anything to go on until then."""
    samples = context.samples
    while samples.n_failed == len(samples) > min(context.space.n, 4):
        points = _unexplored_points(context)
        if (
            not len(points)
            or not (yield Batch(points, "foothold", close_recycles=False)).fresh.any()
        ):
            return


def _unexplored_points(context: Context) -> np.ndarray:
    """Return, for each worker, a point far from the failures and not known to fail."""
    space, samples = context.space, context.samples
    pool = design(context, _CANDIDATES + context.workers)
    pool = np.vstack([pool, _with_working_inputs(context, pool)])
    pool = pool[context.noisy | ~samples.known(pool)]
    chances = context.chance_of_success(pool)
    taken, chosen = samples.points[-_MOST_NEIGHBOURS:], []
    for _ in range(min(context.workers, len(pool))):
        # Distances wrap round. Plain ones would send every point to a corner of a large box.
        gaps = np.abs(pool[:, None] - taken) / (space.width + space.step)
        gaps = np.where(space.ordered, np.minimum(gaps, 1 - gaps), (gaps > 0) / 2)
        chosen.append(pool[(chances * np.linalg.norm(gaps, axis=2).min(axis=1)).argmax()])
        taken = np.vstack([taken, chosen[-1]])
    return np.array(chosen)


def _with_working_inputs(context: Context, pool: np.ndarray) -> np.ndarray:
    """Return the points with inputs that have worked for each black box that has ever failed."""
    pool = pool.copy()
    for number in context.rng.permutation(len(context.problem.boxes)):
        box = context.problem.boxes[number]
        worked = np.flatnonzero(~np.isnan(box.calls.outputs[:, 0]))
        if len(worked) and box.calls.failures:
            calls = box.calls.inputs[context.rng.choice(worked, len(pool))]
            for position, slot in enumerate(box.slots):
                if slot is not None and slot < context.space.n:
                    pool[:, slot] = calls[:, position]
    return context.space.snap(pool)
