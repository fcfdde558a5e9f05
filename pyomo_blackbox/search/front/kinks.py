"""Reaching an end of the front that lies on a kink which the algebra does not spell out.

The surrogates round off a kink inside a simulator, so the objective is then modelled with hinges,
as on a crease of a single objective.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.search.nonsmooth import PiecewiseModel


def hinged_model(
    search: Search, centre: np.ndarray, points: np.ndarray, values: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The values as a function, if hinges fit those near ``centre`` better than a quadratic."""
    if search.noisy or not 0 < search.space.ordered.sum() <= PARAMETERS.most_hinged_variables:
        return None
    model = PiecewiseModel(search)
    model.refit(centre, points, values)
    if model.hinges is None or len(model.hinges.pieces) == 1:
        return None
    level = values[search.space.distances(centre[None], points).argmin()] - model(centre[None])[0]
    return lambda others: level + model(others)
