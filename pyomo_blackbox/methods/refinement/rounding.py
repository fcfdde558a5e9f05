"""From the optimum of a relaxation to a point of the lattice, on the surrogates alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_blackbox.methods.refinement import constants

if TYPE_CHECKING:
    from pyomo_blackbox.methods.refinement.region import TrustRegion


def round_along_ray(region: TrustRegion, start: np.ndarray, relaxed: np.ndarray) -> np.ndarray:
    """Cheaper than branch and bound, and as good when no constraint is in the way."""
    space = region.search.space
    # In a narrow valley, some point along the step rounds better than its end.
    along = region.centre + np.linspace(0.3, 1.2, 19)[:, None] * (relaxed - region.centre)
    pool = np.clip(space.snap(np.vstack([start, along])), region.lower, region.upper)
    merits = region.merits(pool)
    point, merit = pool[merits.argmin()], merits.min()
    for _ in range(10 * space.n):
        pool = np.vstack([point, region.neighbours(point)])
        merits = region.merits(pool)
        if not merits[1:].min(initial=np.inf) < merit:
            break
        point, merit = pool[1 + merits[1:].argmin()], merits[1:].min()
    return point


def round_within_constraints(region: TrustRegion, relaxed: np.ndarray) -> np.ndarray:
    """A beam search from random roundings, for a space with no continuous axis.

    Half of the beam is the best feasible points, and half the best by merit: cheaper designs
    often lie beyond a point that is slightly infeasible.
    """
    search, width = region.search, constants.BEAM_WIDTH
    roundings = np.floor(relaxed + search.rng.random((constants.ROUNDINGS, len(relaxed))))
    pool = np.clip(np.vstack([region.centre, roundings]), region.lower, region.upper)
    seen: set[int] = set()
    expanded: set[int] = set()
    points, scores = pool[:0], np.empty((0, 3))
    for _ in range(constants.BEAM_ROUNDS):
        new = {key: point for key, point in zip(search.space.keys(pool), pool) if key not in seen}
        if not new:
            break
        seen.update(new)
        pool = np.array(list(new.values()))
        points, scores = np.vstack([points, pool]), np.vstack([scores, _scores(region, pool)])
        best = np.lexsort((scores[:, 0], scores[:, 1]))[:width]
        beam = points[np.r_[best, np.argsort(scores[:, 2], kind="stable")[:width]]]
        parents = {k: p for k, p in zip(search.space.keys(beam), beam) if k not in expanded}
        expanded.update(parents)
        pool = np.vstack([pool[:0], *map(region.neighbours, parents.values())])
    return points[np.lexsort((scores[:, 0], scores[:, 1]))[0]]


def _scores(region: TrustRegion, points: np.ndarray) -> np.ndarray:
    """The objective, the violation and the merit of each point. Exactly known ones come last."""
    search = region.search
    objectives, violations = region.predict(points)
    violations = np.where(violations <= search.problem.tolerance, 0, violations)
    scores = np.column_stack([objectives, violations, objectives + region.penalty * violations])
    scores[~region.is_safe(points) | np.isnan(scores[:, 2])] = np.inf
    is_spent = search.samples.known(points) & (not search.noisy)
    scores[is_spent | ~search.constraints.satisfied(points), 1] = np.inf
    return scores
