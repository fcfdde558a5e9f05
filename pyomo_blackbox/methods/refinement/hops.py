"""Single calls around an optimum, in search of a better one close by."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Attempt, Descent
from pyomo_blackbox.methods.refinement.probes import promising_points
from pyomo_blackbox.surrogates import Tuning


def hop(descent: Descent, count: int, choosy: bool) -> Attempt:
    """Try promising points at every scale around the descent's end, until one is better."""
    search, space = descent.search, descent.search.space
    least = np.where(space.discrete, 2 / space.width, constants.SHORTEST_HOP)
    shortest = min(float(least[space.ordered].max(initial=0)) or 0.1, 0.1)
    region, fitted = None, 0
    for number in range(count):
        radius = shortest * (constants.LONGEST_HOP / shortest) ** search.rng.random()
        if len(search.samples) > fitted:  # A hopeless radius gets no call, and teaches nothing.
            tuning = Tuning.KEEP if number % 3 else Tuning.IMPROVE
            region, fitted = descent.fit(radius, tuning), len(search.samples)
        if region is None:
            break
        region = region.resized(region.centre, radius)
        optimism = constants.OPTIMISM * search.rng.random()
        points = promising_points(region, search.workers, optimism, choosy=choosy)
        if descent.move_to_best((yield Batch(points, "refinement: hop"))):
            descent.radius = descent.distance(region.centre)
            return True
    return False
