"""Points of a trust region that are worth a call although the subproblem does not choose them.

Geometry-improving points make the surrogates' gradients reliable. Promising points are those that
would be best if the surrogates erred in their favour.
"""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.shared_simulators import spans_each_box
from pyomo_blackbox.search.subproblem import TrustRegion


def is_poised(region: TrustRegion) -> bool:
    """Whether the samples near the centre span every direction, as a reliable gradient needs."""
    context, samples, ordered = region.context, region.context.samples, region.context.space.ordered
    is_measured = ~np.isnan(samples.objectives) | context.problem.triage.is_flagged(samples)
    offsets = (samples.points[is_measured] - region.centre.point) / region.reach
    offsets = offsets[np.abs(offsets).max(axis=1) <= PARAMETERS.poised_reach]
    if spans_each_box(context.problem, offsets, ordered, PARAMETERS.poised_extent):
        return True
    directions = ordered.sum() - context.constraints.n_equalities
    if len(offsets) <= directions:
        return False
    extents = np.linalg.svd(offsets, compute_uv=False)
    return directions < 1 or extents[directions - 1] >= PARAMETERS.poised_extent


def geometry_points(region: TrustRegion, count: int, given: np.ndarray | None = None) -> np.ndarray:
    """Return up to ``count`` new points of the greatest posterior variance.

    The rows of ``given`` count as if they had been simulated.
    """
    pool = _boundary_points(region, count)
    if not len(pool):
        return pool
    n_given = 0 if given is None else len(given)
    pool = pool if given is None else np.vstack([given, pool])
    states = region.model.predict_states(region.surrogates, pool)
    covariances = [
        surrogate.posterior_covariance(box.features(box.batch_inputs(states)))
        for box, surrogate in zip(region.context.problem.boxes, region.surrogates)
    ]
    covariance = np.nan_to_num(np.sum(covariances, axis=0))
    return pool[_greedy_pivots(covariance, n_given, count)]


def _boundary_points(region: TrustRegion, count: int) -> np.ndarray:
    """Return random new points one radius from the centre; allowed ones if there are enough."""
    context, space = region.context, region.context.space
    directions = context.rng.standard_normal((30 + 4 * region.dimension + 2 * count, space.n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions *= np.sqrt(space.n / region.dimension)  # Instances move as far as if they were few.
    # Rounding would undo nearly every move of an integer that may change by one.
    directions[:, region.reach == space.step] *= 0.7 * np.sqrt(space.n)
    pool = space.snap(region.centre.point + directions * region.reach)
    pool = np.clip(pool, region.lower, region.upper)
    pool = np.unique(pool[~context.samples.known(pool)], axis=0)
    preferences = [region.meets_cuts, context.constraints.satisfied]
    if region.lacks_outputs_outside and region.model.can_screen and len(pool):
        preferences.append(lambda points: region.predict(points)[1] <= context.problem.tolerance)
    for is_preferred in preferences:
        preferred = is_preferred(pool)
        pool = pool[preferred] if preferred.sum() >= count else pool
    return pool


def _greedy_pivots(covariance: np.ndarray, given: int, count: int) -> list[int]:
    """Pivoted Cholesky: after the first ``given`` rows, take the most uncertain, and condition."""
    picked: list[int] = []
    for turn in range(min(given + count, len(covariance))):
        variances = covariance.diagonal().copy()
        variances[picked] = -np.inf
        picked.append(turn if turn < given else int(variances.argmax()))
        column = covariance[picked[-1]]
        covariance = covariance - np.outer(column, column / max(column[picked[-1]], 1e-14))
    return picked[given:]


def promising_points(
    region: TrustRegion, count: int, optimism: float, selective: bool
) -> np.ndarray:
    """Return new points, away from the centre, that have the lowest confidence bounds.

    The bounds lie ``optimism`` standard deviations below the predictions. With ``selective``,
    there is no point where the surrogates are sure that the centre is better.
    """
    context, centre = region.context, region.centre.point
    # The algebra decides which error of an output is favourable, so random ones are tried.
    signs = context.rng.choice([-1, 1], len(context.problem.sequence.known))
    pool = region.random_points(60 + 20 * region.dimension)
    # Half of them differ from the centre in only a few variables.
    shares = context.rng.choice([1.5 / region.dimension, 1], (len(pool), 1))
    pool = np.where(context.rng.random(pool.shape) < shares, pool, centre)
    pool = np.unique(np.clip(context.space.snap(pool), region.lower, region.upper), axis=0)
    lengths = np.abs((pool - centre) / region.reach).max(axis=1)
    pool = pool[(lengths > PARAMETERS.perturbation_core) & ~context.samples.known(pool)]
    satisfied = context.constraints.satisfied(pool)
    pool = pool[satisfied] if satisfied.any() else pool
    if selective and region.model.can_screen and len(pool):
        bounds = _confidence_bounds(region, pool, PARAMETERS.hopeless_deviations * signs)
        pool = pool[bounds < region.merits(centre[None])]
    if not region.model.can_screen or not len(pool):
        return context.rng.permutation(pool)[:count]
    bounds = _confidence_bounds(region, pool, optimism * signs)
    return pool[np.lexsort((bounds, context.likely_to_fail(pool)))][:count]


def _confidence_bounds(region: TrustRegion, pool: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return np.minimum(region.merits(pool, deviations), region.merits(pool, -deviations))
