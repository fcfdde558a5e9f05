"""Following a crease of the objective, on which a descent with smooth surrogates stalls.

Each step goes to the lowest point of a model with hinges, at a random distance from the centre.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Attempt, Descent
from pyomo_blackbox.problem.space import Bounds
from pyomo_blackbox.surrogates.hinges import HingeFit, Hinges

_POPULATION, _ELITE, _GENERATIONS = 60, 10, 40


class Creases:
    """It remembers the centres that it has looked at."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._examined: set[int] = set()
        self._simplex = int(search.space.ordered.sum()) + 1
        problem, outputs = search.problem, search.problem.algebra.outputs
        # The model is of the objective alone, and its steps are found by sampling.
        self._applies = 2 < self._simplex <= constants.MOST_CREASED_VARIABLES + 1 and not (
            problem.completion.rest
            or any(row.is_equality or outputs & set(row.variables) for row in problem.algebra.rows)
        )

    def may_hold(self, descent: Descent) -> bool:
        """Whether the descent has the best point, and gets nowhere from there."""
        search, space, centre = self._search, self._search.space, descent.centre
        if not self._applies or centre != search.samples.best or centre in self._examined:
            return False
        if len(descent.visited) <= constants.YOUNG_DESCENT * self._simplex:
            return False
        is_cramped = descent.radius * space.width.max() < constants.SHORT_REACH
        return descent.is_thwarted or bool(space.is_discrete and is_cramped)

    def follow(self, descent: Descent) -> Attempt:
        """Move the centre while steps gain. False if the descent should go on from there."""
        search, crease = self._search, _Crease(descent)
        self._examined.add(descent.centre)
        descent.were_poor.clear()
        if not crease.refit():
            return False
        # A narrow valley passes for a crease, so with continuous variables the two take turns.
        is_discrete, first = search.space.is_discrete, descent.centre
        patience = (
            constants.CREASE_PATIENCE if is_discrete else constants.CREASE_TURN
        ) * self._simplex
        length, radii, left = constants.CREASE_RADIUS, [constants.CREASE_RADIUS], patience
        while left > 0:
            shortest = min(length, constants.CREASE_RADIUS) / 3
            while len(radii) < search.workers:
                radii.append(shortest * (constants.LONGEST_HOP / shortest) ** search.rng.random())
            start = descent.point
            points = np.array([crease.step(radius) for radius in radii])
            left, radii = left - search.workers, []
            outcomes = yield Batch(points, "refinement: crease", project=False)
            has_moved, is_evident = descent.move_to_best(outcomes), crease.refit()
            if has_moved:
                length = max(descent.distance(start), constants.COARSE_RESOLUTION)
                radii = [min(2 * length, constants.LONGEST_HOP)]
                is_long = length > constants.COARSE_RESOLUTION
                left = patience if is_discrete or (is_evident and is_long) else left
        if descent.centre != first and not is_discrete:
            descent.radius = max(descent.radius, length)
        return is_discrete


class _Crease:
    """The hinged model around a descent's centre, in the ordered variables."""

    def __init__(self, descent: Descent) -> None:
        self._descent, self._search = descent, descent.search
        space = descent.search.space
        self._is_ordered = np.repeat(space.ordered, [axis.n_features for axis in space.axes])
        self._model: Hinges | None = None
        self._centre = descent.point
        self._origin = space.encode(self._centre)

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return (self._search.space.encode(points) - self._origin)[:, self._is_ordered]

    def refit(self) -> bool:
        """Whether hinges explain the nearest calls far better than a quadratic does."""
        samples, space, centre = self._search.samples, self._search.space, self._descent.point
        is_same = (samples.points == centre)[:, space.categories].all(axis=1)
        usable = np.flatnonzero(is_same & ~np.isnan(samples.objectives))
        order = np.argsort(space.distances(centre[None], samples.points[usable])[0], kind="stable")
        near = usable[order[: constants.CREASE_CALLS * (space.ordered.sum() + 1)]]
        points, heights = samples.points[near], samples.objectives[near]
        if not np.ptp(heights):
            return False
        was_open = self._model.open_at(self._offsets(points)) if self._model else None
        self._centre, self._origin = centre, space.encode(centre)
        # With the calls weighted at random, steps try whatever the calls leave open: Rubin, "The
        # Bayesian Bootstrap".
        counts = self._search.rng.exponential(size=len(near)) if self._model else np.ones(len(near))
        fit = HingeFit(self._offsets(points), heights - heights[0], counts)
        self._model = fit.best(self._search.rng, was_open)
        return self._model.misfit < constants.CREASE_EVIDENCE * fit.smooth.misfit

    def step(self, radius: float) -> np.ndarray:
        """The best new point within a radius. One too near the centre would teach nothing."""
        search, space, model = self._search, self._search.space, self._model
        assert model is not None
        reach = space.reach(radius)

        def values(points: np.ndarray) -> np.ndarray:
            is_far = np.abs((points - self._centre) / reach).max(axis=1) > constants.INNER_SHELL
            is_allowed = is_far & search.constraints.satisfied(points)
            return np.where(is_allowed, model(self._offsets(points)), np.inf)

        pool = lowest_points(search, values, space.around(self._centre, radius))
        return pool[np.lexsort((search.likely_to_fail(pool), search.samples.known(pool)))[0]]


def lowest_points(
    search: Search, values: Callable[[np.ndarray], np.ndarray], box: Bounds
) -> np.ndarray:
    """A population of differential evolution, best first: Zhang and Sanderson's current-to-pbest.

    The valleys are too sharp for IPOPT, and SciPy's version takes five times as long.
    """
    space, rng = search.space, search.rng
    pool = space.sample(rng.random((_POPULATION, space.n)), box)
    heights = values(pool)
    for _ in range(_GENERATIONS):
        leaders = pool[np.argsort(heights)[rng.integers(_ELITE, size=_POPULATION)]]
        first, second = pool[rng.integers(_POPULATION, size=(2, _POPULATION))]
        jitter = 0.4 * space.step * rng.standard_normal(pool.shape)  # Or rounding would freeze it.
        trials = pool + 0.6 * (leaders - pool + first - second) + jitter
        trials = np.clip(space.snap(trials), *box)
        found = values(trials)
        is_lower = found < heights
        pool[is_lower], heights[is_lower] = trials[is_lower], found[is_lower]
    return pool[np.argsort(heights, kind="stable")]
