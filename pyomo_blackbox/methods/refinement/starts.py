"""Which samples are worth a descent, and when one is not worth going on with."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.ranking import ranked_groups
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Descent


def next_start(search: Search, used: set[int]) -> int | None:
    """The best sample, apart from the ``used`` ones, that has no better one close by.

    This is the rule of multi-level single linkage (Rinnooy Kan and Timmer), at a fixed distance.
    """
    samples, space = search.samples, search.space
    if search.noisy:
        groups = ranked_groups(samples, constants.START_CANDIDATES)
        order = np.array([group[0] for group in groups], dtype=int)
    else:
        count = min(len(samples) - samples.n_failed, constants.START_CANDIDATES + len(used))
        order = np.argsort(samples.values(), kind="stable")[:count]
    points = samples.points[order]
    spacing = constants.START_SPACING * math.sqrt(space.n)
    for rank, index in enumerate(order.tolist()):
        if (
            index not in used
            and (space.distances(points[rank, None], points[:rank]) > spacing).all()
        ):
            return index
    return None


def users_start(search: Search) -> int | None:
    """The sample at the values that the model's variables came with, unless that call failed."""
    point = search.problem.starting_point()
    index = None if point is None else search.samples.find(search.space.keys(point[None])[0])
    return None if index is None or np.isnan(search.samples.objectives[index]) else index


def samples_to_hide(search: Search, start: int, earlier: Sequence[Descent]) -> list[int]:
    """Earlier descents' better samples: a surrogate through them leads back to their basin."""
    if not (search.problem.is_plain or search.problem.is_constrained_lattice):
        return []
    values = search.samples.values()
    return [i for descent in earlier for i in descent.visited if values[i] < values[start]]


def is_settled(descent: Descent) -> bool:
    """Whether only the last digits are left, which need not keep another start waiting."""
    first, now = descent.search.samples.objectives[[descent.visited[0], descent.centre]]
    gain = max(descent.expected_gain, descent.last_gain)
    return not descent.violation and bool(gain < constants.SETTLED_GAIN * (first - now))


def is_futile(search: Search, descent: Descent, earlier: Sequence[Descent]) -> bool:
    """Whether a descent is entering a known basin, or getting nowhere above the best point."""
    samples = search.samples
    if samples.best is None or samples.best in descent.visited:
        return False
    values = samples.values()
    value = values[descent.centre]
    for other in earlier:
        if descent.distance(other.point) < constants.SAME_BASIN and values[other.centre] <= value:
            return True
    if not samples.feasible[descent.centre]:
        is_dearer = samples.objectives[descent.centre] > samples.best_objective
        return bool(is_dearer) and (descent.expected_gain < 0 or descent.is_thwarted)
    if descent.last_length >= constants.SETTLING_STEP:
        return False
    lag = value - samples.best_objective
    if len(descent.visited) <= constants.YOUNG_DESCENT * (search.space.n + 1):
        if descent.visited[0] == users_start(search):
            return False  # The user may know of a basin that the samples do not show.
        lag = min(lag, values[descent.visited[0]] - value)
    return max(descent.expected_gain, descent.last_gain) < constants.HOPELESS_GAIN * lag
