"""Where local searches begin: distinct good samples, the user's start, and other categories."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import ConfigurationView, Start
from pyomo_blackbox.search.earlier import isolation
from pyomo_blackbox.search.estimates import ranked_groups
from pyomo_blackbox.search.interface import Batch, Context
from pyomo_blackbox.search.parallel import is_redundant
from pyomo_blackbox.search.sampling import design, farthest_points
from pyomo_blackbox.search.trust_region import TrustRegionSearch

_START_CANDIDATES, _EXPLORATION_CANDIDATES = 400, 200
_MOST_EARLIER = 1000


def mlsl_start(context: Context, used: Collection[int], spacing: float | None = None) -> int | None:
    """Return the best sample, apart from the ``used`` ones, that has no better one close by.

    This is the rule of multi-level single linkage (Rinnooy Kan and Timmer), at a fixed distance.
    """
    samples, space = context.samples, context.space
    if context.noisy:
        groups = ranked_groups(samples, _START_CANDIDATES)
        order = np.array([group[0] for group in groups], dtype=int)
    else:
        count = min(len(samples) - samples.n_failed, _START_CANDIDATES + len(used))
        order = np.argsort(samples.values(), kind="stable")[:count]
    points = samples.points[order]
    spacing = (spacing or PARAMETERS.start_spacing) * math.sqrt(space.n)
    for rank, index in enumerate(order.tolist()):
        if (
            index not in used
            and (space.distances(points[rank, None], points[:rank]) > spacing).all()
        ):
            return index
    return None


def earlier_descents(context: Context) -> tuple[set[int], list[int]]:
    """Return the samples that earlier searches have left behind, and those at which they settled.

    A first step from one of the former would only land among better samples. The best sample is
    in neither: its search may have been cut short.
    """
    samples, values = context.samples, context.samples.values()
    if context.noisy or context.has_many_integers or not context.n_earlier:
        return set(), []
    order = np.argsort(values, kind="stable")[: min(len(samples) - samples.n_failed, _MOST_EARLIER)]
    points, left, ends = samples.points[order], set(), []
    for rank, index in enumerate(order.tolist()[1:], 1):
        if (
            context.step_lengths(points[:rank], points[rank]).min()
            < 1.01 * PARAMETERS.restart_radius
        ):
            left.add(index)
        elif isolation(samples, index) < PARAMETERS.settling_step:
            ends.append(index)
    return left, ends


def earlier_end(context: Context, point: np.ndarray, radius: float) -> int | None:
    """Return where steps of this radius lead from a point, through earlier feasible samples."""
    samples, end = context.samples, None
    earlier = np.flatnonzero(samples.feasible[: context.n_earlier])
    while len(near := earlier[context.step_lengths(samples.points[earlier], point) < radius]):
        if end == (end := int(near[samples.objectives[near].argmin()])):
            break
        point = samples.points[end]
    return end


def users_start(context: Context) -> int | None:
    """Return the sample at the values that the model came with, unless that call failed."""
    point = context.problem.starting_point()
    index = None if point is None else context.samples.find(context.space.keys(point[None])[0])
    return None if index is None or np.isnan(context.samples.objectives[index]) else index


class CategoryStarts:
    """Offers the best point with one option changed, once for each combination of categories."""

    def __init__(self, view: ConfigurationView, context: Context) -> None:
        self._view, self._context = view, context
        self._axes = self._context.space.categories
        self._patience = PARAMETERS.category_patience * (int(context.space.ordered.sum()) + 1)
        earlier = context.samples.points[: context.n_earlier if self._applies else 0, self._axes]
        counts = Counter(row.tobytes() for row in earlier)
        self._tried = {options for options, count in counts.items() if count > self._patience}

    @property
    def _applies(self) -> bool:
        """Under noise the posterior draws compare categories, and so does the integer search."""
        return bool(len(self._axes)) and not (
            self._context.noisy or self._context.has_many_integers
        )

    def start_at(self, point: np.ndarray) -> Start | None:
        """Return the start of a search that competes with other categories, if there are any."""
        if not self._applies:
            return None
        self._tried.add(point[self._axes].tobytes())
        return Start(self._view, point, "refinement: category", self._patience)

    def is_neighbour(self, point: np.ndarray) -> bool:
        """Whether a point's categories differ from the best sample's in at most one option."""
        if (best := self._best_sample()) is None:
            return True
        return bool((point != self._context.samples.points[best])[self._axes].sum() <= 1)

    def next_starts(self) -> list[Start]:
        """Return new starts in random order, one for each worker."""
        context, samples, starts = self._context, self._context.samples, list[Start]()
        if (best := self._best_sample()) is None:
            return starts
        self._tried.add(samples.points[best, self._axes].tobytes())
        moves = context.space.moves(samples.points[best])
        pool = samples.points[best] + moves[moves[:, self._axes].any(axis=1)]
        pool = pool[[point[self._axes].tobytes() not in self._tried for point in pool]]
        for point in context.rng.permutation(pool):
            self._tried.add(point[self._axes].tobytes())
            box = context.space.around(point, 1.0)
            [point], [is_allowed] = context.constraints.project(point[None], *box)
            if is_allowed and (start := self.start_at(point)):
                starts.append(start)
            if len(starts) == context.workers:
                break
        return starts

    def _best_sample(self) -> int | None:
        samples = self._context.samples
        has_one = self._applies and samples.n_failed < len(samples)
        return int(np.nanargmin(samples.values())) if has_one else None


class SpeculativeStarts:
    """Work for idle workers of an asynchronous run, away from what the plan is waiting for."""

    def __init__(self, context: Context, refine: bool) -> None:
        self._context = context
        self._may_step = refine and not (context.noisy or context.has_many_integers)
        self._starts: set[int] = set()
        self._tried_at = 0

    def speculate(self) -> Batch:
        """Return a trust-region step from the best point of some basin, or else a far point."""
        if self._may_step and (batch := self._first_step()):
            return batch
        pool = design(self._context, _EXPLORATION_CANDIDATES)
        return Batch(farthest_points(self._context, pool, 1), "spare: exploration")

    def _first_step(self) -> Batch | None:
        """A step that succeeds becomes the best of its basin, and so the start of the next."""
        context, samples = self._context, self._context.samples
        if len(samples) - samples.n_failed <= context.space.n or len(samples) == self._tried_at:
            return None
        self._tried_at, start = len(samples), mlsl_start(context, self._starts)
        if start is None:
            return None
        self._starts.add(start)
        region = TrustRegionSearch(context, start, PARAMETERS.restart_radius).fit_region()
        trial = region and region.solve_subproblem()
        if not region or not trial or is_redundant(region, trial, context.pending()):
            return None
        return Batch(
            trial.point[None], "spare: descent", close_recycles=False, guesses=trial.inner[None]
        )
