"""The edge of a region in which a simulator fails, as planes that a step must not cross."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import nnls

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.problem.surrogate_model.model import Cut
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_NEWTON_STEPS = 30


def failure_cuts(
    search: Search, models: Sequence[BlackBoxSurrogate], centre: np.ndarray, radius: float
) -> list[Cut]:
    """Planes between the failures and the successes nearby, so that steps slide along them.

    A black box's planes are found in its own inputs, and linearized in the searched variables.
    """
    samples, space, problem = search.samples, search.space, search.problem
    if not samples.n_failed:
        return []
    steps = np.where(space.ordered, space.reach(radius), 0)
    steps = np.where(centre + steps > space.upper, -steps, steps)
    steps *= np.where(space.discrete, 1, 0.01)  # So that the differences are slopes at the centre.
    points = space.snap(np.vstack([centre, centre + np.diag(steps)]))
    steps = np.diagonal(points[1:] - centre)
    states = problem.surrogate_model.predict_states(models, points)

    def cuts(known: np.ndarray, failed: np.ndarray, moved: np.ndarray) -> Iterator[Cut]:
        slopes = np.nan_to_num((moved[1:] - moved[0]).T / np.where(steps, steps, np.inf))
        for normal, level in _planes_among(search, known - moved[0], failed, slopes, radius):
            if (normal := normal @ slopes).any():
                yield Cut(normal, float(normal @ centre + level))

    found: list[Cut] = []
    for box in problem.boxes:
        if box.has_failed:
            (known, outputs), moved = box.pooled_calls(), box.features(box.batch_inputs(states))
            found += cuts(known, np.isnan(outputs[:, 0]), moved)
    if len(rows := problem.failures.beyond_calls(samples)):
        found += cuts(samples.points[rows], np.isnan(samples.objectives[rows]), points)
    return found


def has_failed_there(search: Search, point: np.ndarray, centre: np.ndarray) -> bool:
    """Whether a point changes discrete axes to where calls beside it have only ever failed."""
    samples, space = search.samples, search.space
    if not samples.n_failed or (point == centre)[space.discrete].all():
        return False
    offsets = np.abs(space.offsets(samples.points, point))
    is_beside = (offsets <= np.where(space.discrete, 0, constants.SAME_FAILURE)).all(axis=1)
    return bool(is_beside.any() and np.isnan(samples.objectives[is_beside]).all())


def repeats_a_failure(search: Search, point: np.ndarray) -> bool:
    """Whether a point lies far nearer to a failed sample than to any that worked.

    A plane allows that where the failing region is convex, and successes lie on either side.
    """
    samples = search.samples
    if not 0 < samples.n_failed < len(samples):
        return False
    [gaps], failed = (
        search.space.distances(point[None], samples.points),
        np.isnan(samples.objectives),
    )
    return bool(gaps[failed].min() < constants.BESIDE_FAILURE * gaps[~failed].min())


def _planes_among(
    search: Search, offsets: np.ndarray, failed: np.ndarray, slopes: np.ndarray, radius: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Normals and levels in the features, from the calls' offsets and the features' slopes."""
    space = search.space
    width = np.linalg.norm(slopes * space.width, axis=1)
    reach = np.linalg.norm(slopes * space.reach(radius), axis=1)
    moves = width > 0
    # What no step changes, such as a category, has an edge for each of its values.
    is_alike = (np.abs(offsets[:, ~moves]) <= 1e-9 * np.ptp(offsets[:, ~moves], axis=0)).all(axis=1)
    distances = np.abs(offsets[:, moves] / reach[moves]).max(axis=1, initial=0)
    near = np.flatnonzero(is_alike & (distances <= constants.EDGE_REACH))
    near = near[np.argsort(distances[near], kind="stable")[: 10 * (moves.sum() + 1)]]
    scale = np.where(moves, radius * width, np.inf)
    # One plane for all can be wedged between two sides of a corner, and then hardly moves.
    is_wedged = len(set(np.isnan(search.samples.objectives[-constants.STREAK :]))) == 1
    for normal, level in _planes(offsets[near] / scale, failed[near], one_each=is_wedged):
        yield normal / scale, level


def _planes(
    points: np.ndarray, failed: np.ndarray, one_each: bool
) -> Iterator[tuple[np.ndarray, float]]:
    """Cut off the failures, nearest first. A corner or a curved edge takes several planes."""
    successes, failures = points[~failed], points[failed]
    for _ in range(constants.MOST_PLANES):
        if not len(failures) or not len(successes):
            return
        plane = _plane_for_most(successes, failures[:1] if one_each else failures)
        if plane is None:
            failures = failures[1:]  # It lies among successes, as a failure by chance does.
        else:
            yield plane
            failures = failures[failures @ plane[0] <= plane[1]]


def _plane_for_most(successes: np.ndarray, failures: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A plane that cuts off many of the first failures, and leaves the first successes."""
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
    """The normal and the level of a separating plane, if there is one."""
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
    normal = _central_normal(points, signs, np.r_[normal, -(safe + unsafe) / 2])
    safe, unsafe = (successes @ normal).max(), (failures @ normal).min()
    return normal, safe + constants.EDGE_SHARE * (unsafe - safe)


def _central_normal(points: np.ndarray, signs: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """Of the analytic centre of all separating planes, by damped Newton steps from one of them.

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
