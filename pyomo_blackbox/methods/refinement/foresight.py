"""What the surrogates know of the whole box: how well they foretell calls, and their optima."""

from __future__ import annotations

from collections.abc import Generator, Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Outcomes, Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.optimality import NEIGHBOURHOOD, separations, typical_change
from pyomo_blackbox.methods.sampling import design
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_ACCURACY = 0.15  # Of how much the outputs differ: a call that is missed by less was foretold.
_CANDIDATES = 20  # Among many more, the farthest from the samples would always be a corner.
_RESTARTS = 10
_MOST_THINNED = 1000  # Crowds form around the best samples, and thinning takes quadratic time.
_CONTENDER = 0.5  # Of the objective's typical change: an optimum that lags by more cannot win.


def foretells_calls(search: Search, radius: float) -> Generator[Batch, Outcomes, int]:
    """Call far from the samples, within ``radius`` of the best. The count, if all were foretold."""
    space, samples, best = search.space, search.samples, search.samples.best
    assert best is not None
    points = _far_points(search, space.around(samples.points[best], radius) if radius < 1 else None)
    points = points if len(points) else _far_points(search, None)
    crowded = crowded_points(search)
    fits = [fit_broadly(search, point, crowded) for point in points]
    outcomes = yield Batch(points, "refinement: check", project=False)
    if not outcomes.fresh.any() or np.isnan(outcomes.values).any():
        return 0
    errors = [
        _error(search, models, int(index), best) if models else np.inf
        for models, index in zip(fits, outcomes.indices)
    ]
    return int(outcomes.fresh.sum()) if np.max(errors) <= _ACCURACY else 0


def _far_points(search: Search, within: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """For each worker a new point, far from the samples and from the other points."""
    space, samples = search.space, search.samples
    chosen: list[int] = []
    pool = design(search, _CANDIDATES * search.workers, within)
    room = space.distances(pool, samples.points).min(axis=1) * ~search.likely_to_fail(pool)
    while len(chosen) < search.workers and room.max() > 0:
        chosen.append(int(room.argmax()))
        room = np.minimum(room, space.distances(pool, pool[chosen[-1:]])[:, 0])
    return pool[chosen]


def crowded_points(search: Search) -> np.ndarray:
    """The samples that lie close to a better one, as the last steps of a descent do."""
    samples = search.samples
    kept: list[int] = []
    crowded: list[int] = []
    for index in np.argsort(samples.values(), kind="stable")[:_MOST_THINNED].tolist():
        apart = separations(search, samples.points[kept], index).min(initial=np.inf)
        (crowded if 0 < apart < NEIGHBOURHOOD else kept).append(index)
    return samples.points[crowded]


def fit_broadly(
    search: Search, point: np.ndarray, crowded: np.ndarray
) -> list[BlackBoxSurrogate] | None:
    """Surrogates around a point. They hold only so many calls, which a crowd would use up."""
    return SurrogateFitter(search.problem.algebra, search.problem.flowsheet, crowded).fit(point)


def _error(search: Search, models: Sequence[BlackBoxSurrogate], index: int, best: int) -> float:
    """The miss, against both the outputs' usual spread and their change from the best point.

    The first shows a well in a plain, and the second the ripples at the foot of a steep wall.
    """
    problem, samples = search.problem, search.samples
    state = problem.surrogate_model.predict_states(models, samples.points[index][None])[0]
    is_far = separations(search, samples.points, best) > constants.SAME_BASIN
    far = np.flatnonzero(is_far & ~np.isnan(samples.objectives))[-200:]
    rows = np.array([samples.origin(int(i))[2] for i in (index, best, *far)])
    outputs = np.hstack([box.calls.outputs[own] for box, own in zip(problem.boxes, rows.T)])
    predicted = np.concatenate([state[box.outputs] for box in problem.boxes])
    spread = np.subtract(*np.quantile(outputs[2:] if far[3:].size else outputs, [0.75, 0.25], 0))
    spread = np.maximum(spread, 1e-9 * np.abs(outputs).max(axis=0) + 1e-300)
    miss, change = (np.abs(outputs[0] - other) / spread for other in (predicted, outputs[1]))
    return float(miss.max() / np.clip(change.max(), 1e-9, 1))


def unvisited_optima(search: Search, known: Sequence[int]) -> list[np.ndarray]:
    """Restart on the surrogates. Returns the contenders that are new, the most promising first."""
    problem, samples, best = search.problem, search.samples, search.samples.best
    assert best is not None
    fitter = SurrogateFitter(problem.algebra, problem.flowsheet, crowded_points(search))
    scale = samples.best_objective, typical_change(search, best)
    found = []
    for start in design(search, _RESTARTS):
        models, region = fitter.fit(start), search.space.around(start, constants.LARGEST_RADIUS)
        end = models and problem.surrogate_model.solve(
            models, start, region, problem.completion.start, scale
        )
        if end and end.consistent and end.objective < scale[0] + _CONTENDER * scale[1]:
            found.append((end.objective, search.space.snap(end.point)))
    taken = samples.points[[best, *known]]
    for _, point in sorted(found, key=lambda pair: pair[0]):
        is_new = np.abs(search.space.offsets(taken, point)).max(axis=1).min() > constants.SAME_BASIN
        if is_new and not search.likely_to_fail(point[None])[0]:
            taken = np.vstack([taken, point])
    return list(taken[1 + len(known) :])
