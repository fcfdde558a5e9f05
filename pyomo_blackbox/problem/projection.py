"""Moving proposed points onto the algebra before they cost a call."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.problem.problem import Problem


def project(
    problem: Problem,
    points: np.ndarray,
    within: tuple[np.ndarray, np.ndarray] | None,
    close_recycles: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points to simulate, and for which of the proposals there is one.

    Constraints on inputs hold, the linear ones to roundoff and on the feasible side, for which a
    point may leave ``within`` by a hair. With ``close_recycles``, equalities on outputs are met as
    the surrogates see them.
    """
    space = problem.space
    lower, upper = space.lower, space.upper
    found = np.isfinite(points).all(axis=1)
    points = space.snap(np.where(found[:, None], points, lower))
    if within is not None:
        lower, upper = space.inner(*within)
        points = np.clip(points, lower, upper)
    if close_recycles and space.n and problem.has_recycle:
        points = np.array([_close_recycles(problem, point, lower, upper) for point in points])
    if problem.input_constraints.present:
        points, feasible = problem.input_constraints.project(points, lower, upper)
        found &= feasible
    return points, found


def _close_recycles(
    problem: Problem, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    space = problem.space
    if any(len(box.calls) <= len(box.varying) for box in problem.boxes):
        return point
    models = problem.projection_fitter.fit(point)
    if models is None:
        return point
    region = space.pinned(point, (lower, upper))
    rest = problem.completion.start
    nearest = problem.surrogate_model.solve(models, point, region, rest, relax_integers=True)
    return point if nearest is None else space.snap(nearest.point)
