"""Reaching an end of the front that lies on a kink which the algebra does not spell out.

The surrogates round off a kink inside a simulator, so the objective is then modelled with hinges,
as on a crease of a single objective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.surrogates.hinges import HingeFit


def hinged_model(
    search: Search, centre: np.ndarray, points: np.ndarray, values: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The values as a function, if hinges fit those near ``centre`` better than a quadratic."""
    space = search.space
    simplex = int(space.ordered.sum()) + 1
    is_ordered = np.repeat(space.ordered, [axis.n_features for axis in space.axes])
    usable = np.flatnonzero((points == centre)[:, space.categories].all(axis=1))
    if not 1 < simplex <= constants.MOST_CREASED_VARIABLES + 1 or len(usable) < 2 * simplex:
        return None
    order = np.argsort(space.distances(centre[None], points[usable])[0], kind="stable")
    near = usable[order[: constants.CREASE_CALLS * simplex]]
    origin, heights = space.encode(centre), values[near] - values[near[0]]

    def offsets(others: np.ndarray) -> np.ndarray:
        return (space.encode(others) - origin)[:, is_ordered]

    if search.problem.noisy or not heights.any():  # Hinges would fit the noise.
        return None
    fit = HingeFit(offsets(points[near]), heights, np.ones(len(near)))
    hinges = fit.best(search.rng)
    if len(hinges.pieces) == 1:
        return None
    level = values[near[0]] - hinges(offsets(centre[None]))[0]
    return lambda others: level + hinges(offsets(others))
