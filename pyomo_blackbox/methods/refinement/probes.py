"""Points of a region that are worth a call although the surrogates' optimum lies elsewhere."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.region import TrustRegion


def promising_points(
    region: TrustRegion, count: int, optimism: float, adjacent: bool = False, choosy: bool = False
) -> np.ndarray:
    """New points that would be best if the surrogates erred by ``optimism`` deviations.

    With ``choosy``, there are none where the surrogates are sure that the centre is better.
    """
    search = region.search
    pool = _untried(
        region, region.neighbours(region.centre) if adjacent else _scatter(region), adjacent
    )
    if not region.can_screen or not len(pool):
        return search.rng.permutation(pool)[:count]
    signs = search.rng.choice([-1, 1], len(search.problem.flowsheet.known))

    def hopes(pool: np.ndarray, deviations: float) -> np.ndarray:
        return np.minimum(*(region.merits(pool, way * deviations * signs) for way in (1, -1)))

    def ranked(pool: np.ndarray) -> np.ndarray:
        if search.problem.is_constrained_lattice:
            return _cheaper_first(region, pool, optimism * signs)
        if choosy:
            pool = pool[hopes(pool, constants.HOPELESS) < region.merits(region.centre[None])]
        return pool[np.lexsort((hopes(pool, optimism), search.likely_to_fail(pool)))]

    pool = ranked(pool)
    for share in () if adjacent or count > 1 else constants.ZOOMS:
        if not len(pool):
            break
        leaders = pool[:8]
        jitter = search.rng.standard_normal((12, *leaders.shape))
        nearby = leaders + jitter * np.maximum(share * region.reach, 0.6 * search.space.step)
        pool = ranked(_untried(region, np.vstack([leaders, *nearby]), adjacent))
    return pool[:count]


def _cheaper_first(region: TrustRegion, pool: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """On a constrained lattice: of the points that beat the centre, the nearest to feasible.

    The best by merit would be dearer than the centre, since the descent has tried the others.
    """
    samples, count = region.search.samples, len(deviations)
    hopes = (deviations, -deviations, np.full(count, deviations[0]), np.full(count, -deviations[0]))
    predictions = np.nan_to_num([region.predict(pool, hope) for hope in hopes], nan=np.inf)
    objectives, violations = predictions.min(axis=0)
    centre = samples.find(region.search.space.keys(region.centre[None])[0])
    is_dearer = samples.feasible[centre] & (objectives > samples.objectives[centre])
    order = np.lexsort((objectives, violations, region.search.likely_to_fail(pool), is_dearer))
    is_certain = (predictions[:, 0] == objectives).all(axis=0)
    return pool[order[~(is_dearer & is_certain)[order]]]


def _scatter(region: TrustRegion) -> np.ndarray:
    """Candidates in every direction, along a few axes, and along the valley so far."""
    samples, rng, n = region.search.samples, region.search.rng, region.breadth
    pool = region.random_points(60 + 20 * n)
    moves = rng.random(pool.shape) < rng.choice([1.5 / n, 1], (len(pool), 1))
    best = samples.points[np.argsort(samples.values(), kind="stable")[: 4 * n + 4]]
    first, second = rng.integers(len(best), size=(2, constants.VALLEY_CANDIDATES))
    along = region.centre + rng.uniform(0.3, 2, (len(first), 1)) * (best[first] - best[second])
    return np.vstack([np.where(moves, pool, region.centre), along])


def _untried(region: TrustRegion, pool: np.ndarray, adjacent: bool) -> np.ndarray:
    search = region.search
    pool = np.unique(np.clip(search.space.snap(pool), region.lower, region.upper), axis=0)
    is_far = np.abs((pool - region.centre) / region.reach).max(axis=1) > constants.INNER_SHELL
    pool = pool[(is_far | adjacent) & ~search.samples.known(pool)]
    satisfied = search.constraints.satisfied(pool)
    return pool[satisfied] if satisfied.any() or adjacent else pool


def informative_points(
    region: TrustRegion, count: int, beside: np.ndarray | None = None
) -> np.ndarray:
    """New points where the surrogates know least, given that the rows of ``beside`` are too."""
    pool = _on_the_rim(region, count)
    if not len(pool):
        return pool
    given = 0 if beside is None else len(np.atleast_2d(beside))
    pool = pool if beside is None else np.vstack([beside, pool])
    ignorance = [model.posterior_covariance(inputs) for model, inputs in region.model_inputs(pool)]
    covariance = np.nan_to_num(np.sum(ignorance, axis=0))
    if region.can_screen and count == 1 and not given:
        # Of the points that would teach about as much, take the one that may also be better.
        variances = covariance.diagonal()
        is_unknown = variances >= constants.NEARLY_AS_UNKNOWN * variances.max()
        return pool[[np.where(is_unknown, region.merits(pool), np.inf).argmin()]]
    return pool[_greedy_pivots(covariance, given, count)]


def _on_the_rim(region: TrustRegion, count: int) -> np.ndarray:
    search, space = region.search, region.search.space
    directions = search.rng.standard_normal((30 + 4 * region.breadth + 2 * count, space.n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions *= np.sqrt(space.n / region.breadth)  # Members move as far as if they were few.
    # Rounding would undo nearly every move of an integer that may change by one.
    directions[:, region.reach == space.step] *= 0.7 * np.sqrt(space.n)
    pool = np.clip(
        space.snap(region.centre + directions * region.reach), region.lower, region.upper
    )
    pool = np.unique(pool if search.noisy else pool[~search.samples.known(pool)], axis=0)
    for is_preferred in (region.is_safe, search.constraints.satisfied):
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
