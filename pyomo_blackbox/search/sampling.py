"""Space-filling samples of the search space, shared by all methods."""

from __future__ import annotations

import math
import sys
import warnings

import numpy as np
from scipy.spatial.distance import pdist

from pyomo_blackbox.search.interface import Batch, Context, Steps
from pyomo_blackbox.search.shared_simulators import parallel_axes

_POOL_SIZE, _MOST_NEIGHBOURS = 20_000, 2000
_MOST_THINNED = 1000  # Clusters form around the best samples, and thinning takes quadratic time.
_DOUBTFUL = 0.3  # A chance of success. It is below a half, so that designs still probe an edge.
_DRAWS_FOR_A_DOUBTFUL_POINT = 30
_MOST_DESIGNS = 20


def latin_hypercube(rng: np.random.Generator, count: int, n: int, tries: int = 1) -> np.ndarray:
    """``count`` points in the unit cube: of ``tries`` designs, the one that is spread best."""
    designs = [_draw_hypercube(rng, count, n) for _ in range(tries if count > 1 else 1)]
    return max(designs, key=lambda design: pdist(design).min()) if designs[1:] else designs[0]


def _draw_hypercube(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    seed = int(rng.integers(2**31))
    if sys.version_info < (3, 12):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # It imports the module imp.
            from pyDOE2 import lhs

        return lhs(n, samples=count, random_state=seed)
    else:
        from pyDOE3 import lhs

        # With the random numbers of pyDOE2, a seed gives the same design in every Python.
        bits = np.random.MT19937()
        bits.state = np.random.RandomState(seed).get_state(legacy=False)
        return lhs(n, samples=count, seed=np.random.Generator(bits))


def design(
    context: Context,
    count: int,
    within: tuple[np.ndarray, np.ndarray] | None = None,
    tries: int = 1,
    avoid_failures: bool = True,
) -> np.ndarray:
    """A Latin hypercube of the space, or of a box within it, with integers whole.

    Points that break a constraint on inputs are exchanged for random ones that do not, as far
    as those can be found: projection would put them all on the region's edge. With
    ``avoid_failures``, so are points that will probably fail.
    """
    space = context.space
    if count <= 0:
        return np.empty((0, space.n))
    unit = latin_hypercube(context.rng, count, space.n, tries)
    for axes in parallel_axes(context.problem):
        # The calls of all members together are one design for their function.
        shared = latin_hypercube(context.rng, count * len(axes), axes.shape[1], tries)
        unit[:, axes] = shared.reshape(count, *axes.shape)
    points = space.sample(unit, within)
    outside = np.flatnonzero(~context.constraints.satisfied(points))
    if len(outside):
        unit = context.rng.random((min(_POOL_SIZE, 2000 * len(outside)), space.n))
        pool = space.sample(unit, within)
        inside = pool[:0]
        for part in context.problem.sequence.in_parts(pool):
            if len(inside) < len(outside):
                inside = np.vstack([inside, part[context.constraints.satisfied(part)]])[
                    : len(outside)
                ]
        points[outside[: len(inside)]] = inside
    chances = context.chance_of_success(points) if avoid_failures else np.ones(count)
    doubtful = np.flatnonzero(chances < _DOUBTFUL)
    if len(doubtful):
        unit = context.rng.random((_DRAWS_FOR_A_DOUBTFUL_POINT * len(doubtful), space.n))
        pool = space.sample(unit, within)
        pool = pool[context.constraints.satisfied(pool)]
        hopeful = pool[context.chance_of_success(pool) >= _DOUBTFUL][: len(doubtful)]
        points[doubtful[: len(hopeful)]] = hopeful
    return points


def farthest_points(
    context: Context, pool: np.ndarray, count: int, taken: np.ndarray | None = None
) -> np.ndarray:
    """Choose up to ``count`` new points of the pool by greedy maximin distance.

    Distances are to the samples, to the points being simulated, to the rows of ``taken`` and to
    each other. Points that are likely to fail come last.
    """
    space, samples = context.space, context.samples
    others = [samples.points[-_MOST_NEIGHBOURS:], context.pending()]
    others += [] if taken is None else [taken]
    gaps = space.distances(pool, np.vstack(others)).min(axis=1, initial=np.inf)
    is_unsafe = context.likely_to_fail(pool)
    chosen: list[int] = []
    while len(chosen) < count and (context.noisy or gaps.max(initial=0) > 0):
        chosen.append(int(np.lexsort((-gaps, is_unsafe, gaps == 0))[0]))
        gaps = np.minimum(gaps, space.distances(pool, pool[chosen[-1:]])[:, 0])
    return pool[chosen]


def clustered_points(context: Context, spacing: float) -> np.ndarray:
    """Return the samples that lie this close to a better one, as the last steps of a search do.

    Surrogates hold only so many calls. One for a larger region must leave these out.
    """
    samples = context.samples
    kept: list[int] = []
    clustered: list[int] = []
    for index in np.argsort(samples.values(), kind="stable")[:_MOST_THINNED].tolist():
        apart = context.step_lengths(samples.points[kept], samples.points[index])
        (clustered if 0 < apart.min(initial=np.inf) < spacing else kept).append(index)
    return samples.points[clustered]


def first_design(context: Context, size: int) -> Steps:
    """Bring the samples to ``size``, beginning with the middle of the box.

    Not so if black boxes of one function would all be called there. Abandoned points are replaced.
    """
    middle = context.space.from_unit(np.full(context.space.n, 0.5))
    for attempt in range(_MOST_DESIGNS):
        count = math.ceil((size - len(context.samples)) / context.workers) * context.workers
        if count <= 0:
            return
        is_left_out = attempt or parallel_axes(context.problem) or context.would_repeat(middle)
        first, n_dropped = [] if is_left_out else [middle], context.n_dropped()
        yield Batch(np.vstack([*first, design(context, count - len(first), tries=10)]), "design")
        if context.n_dropped() == n_dropped:
            return
