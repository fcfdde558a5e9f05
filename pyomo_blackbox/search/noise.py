"""The trust-region search under noise: it follows the posterior mean, and never a single call."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from pyomo_blackbox.model.fitting import processes_at, sample_surrogates
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.acceptance import Acceptance, Update
from pyomo_blackbox.search.interface import Context, Outcomes
from pyomo_blackbox.search.subproblem import Iterate, TrustRegion
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_CANDIDATES, _KNOWN_CANDIDATES, _DIRECTIONS = 90, 20, 12
_RECENT_SAMPLES, _RECENT_DRAWS, _CATEGORIES_A_DRAW = 500, 4, 2


class PosteriorMean(Acceptance):
    """Accepts every trial point, since one call proves nothing either way.

    A *draw* is the optimum of a sample from the surrogates' posterior (Thompson sampling). The
    draws show how uncertain the optimum is, which sizes the region and directs the calls. The
    search counts as converged once noise hides its progress, and may always be resumed.
    """

    is_exact = False

    def __init__(self, context: Context, start: int) -> None:
        self._context = context
        self.error = self._violation = math.inf
        self._objective = float(context.samples.objectives[start])
        self._inner = context.problem.inner_problem.start
        self._draws: deque[np.ndarray] = deque(maxlen=_RECENT_DRAWS)
        self._deviations: deque[float] = deque(maxlen=_RECENT_DRAWS)  # Of the draws' objectives.
        self._n_calls = 0

    @property
    def penalty(self) -> float:  # type: ignore[override]
        return self._context.samples.penalty_weight()

    def iterate(self, centre: int) -> Iterate:
        point = self._context.samples.points[centre].copy()
        return Iterate(point, self._objective, self._violation, self._inner)

    def trial_point(self, region: TrustRegion) -> Iterate | None:
        """Return the optimum near the centre, or near the last draw that had other categories."""
        others = [draw for draw in self._draws if self._has_other_categories(region, draw)]
        return self._best_of(region, region.surrogates, [region.centre.point, *others[-1:]])

    def batch(self, region: TrustRegion, trial: Iterate) -> np.ndarray:
        """Return the trial point, a draw, and the points that best tell the draws apart."""
        context, calls = self._context, self._batch_size()
        self._draws.append(self._draw(region, trial))
        # Judging an equality takes the noise's size, which a run that is cut short learns here.
        repeats = 2 if context.problem.has_recycle else 1
        points = np.array([*[trial.point] * repeats, self._draws[-1]][: max(calls - 1, 1)])
        draws, count = np.array(self._draws), calls - len(points)
        return np.vstack(
            [points, optimal_design(context, region.surrogates, trial.point, draws, count)]
        )

    def update(self, region: TrustRegion, trial: Iterate, outcomes: Outcomes, best: int) -> Update:
        self._n_calls += len(outcomes.values)
        radius, least = region.radius, PARAMETERS.smallest_noisy_radius
        if trial is region.centre or np.isnan(outcomes.values[0]):
            return Update(best, max(0.6 * radius, least), has_converged=trial is region.centre)
        length = self._length(region.centre.point, outcomes.points[0])
        is_hidden = abs(self._objective - trial.objective) < self.error and not trial.violation
        has_settled = math.isfinite(self._violation) and (length < 0.3 * radius or is_hidden)
        _, self._objective, self._violation, self._inner = trial
        spread = max(self._length(outcomes.points[0], draw) for draw in list(self._draws)[-2:])
        radius = np.clip(PARAMETERS.noisy_reach * max(length, spread), 0.6 * radius, 2 * radius)
        radius = float(np.clip(radius, least, PARAMETERS.wide_radius))
        return Update(int(outcomes.indices[0]), radius, has_converged=has_settled)

    def settle(self, region: TrustRegion) -> Iterate | None:
        """Take a region's optimum for the estimate, and draw its error, with no call."""
        if (trial := self.trial_point(region)) is not None:
            self._draws.extend([self._draw(region, trial) for _ in range(_RECENT_DRAWS)])
            _, self._objective, self._violation, self._inner = trial
        return trial

    def _batch_size(self) -> int:
        """Batches grow with the calls so far, since it takes that many to move the estimate."""
        context = self._context
        calls = max(PARAMETERS.noisy_batch_growth * self._n_calls, context.gradient_calls, 3)
        calls = context.workers * math.ceil(calls / context.workers)
        return max(context.remaining(), 1) if context.remaining() < 1.5 * calls else calls

    def _length(self, centre: np.ndarray, point: np.ndarray) -> float:
        space = self._context.space
        return float(np.abs(space.offsets(point, centre)[space.ordered]).max())

    def _has_other_categories(self, region: TrustRegion, point: np.ndarray) -> bool:
        return bool((point != region.centre.point)[self._context.space.categories].any())

    def _around(
        self, region: TrustRegion, surrogates: Sequence[BlackBoxSurrogate], point: np.ndarray
    ) -> TrustRegion:
        """Another category has its optimum elsewhere, so it gets a wide region."""
        is_other = self._has_other_categories(region, point)
        centre = region.centre._replace(point=point, violation=0.0)
        radius = PARAMETERS.wide_radius if is_other else region.radius
        return TrustRegion(self._context, surrogates, centre, radius, self.penalty)

    def _best_of(
        self,
        region: TrustRegion,
        surrogates: Sequence[BlackBoxSurrogate],
        centres: list[np.ndarray],
    ) -> Iterate | None:
        """Return the optimum on these surrogates, over the regions around the centres."""
        found = (self._around(region, surrogates, point).solve_subproblem() for point in centres)
        tolerance = self._context.problem.tolerance
        return min(
            filter(None, found),
            key=lambda trial: (max(trial.violation, tolerance), trial.objective),
            default=None,
        )

    def _draw(self, region: TrustRegion, trial: Iterate) -> np.ndarray:
        """Return the optimum of a posterior sample, which is offered a few other categories too."""
        space, rng, best = self._context.space, self._context.rng, trial.point
        moves, sequence = space.moves(best), self._context.problem.sequence
        switches = rng.permutation(moves[moves[:, space.categories].any(axis=1)])
        centres = [best, *(best + switches[:_CATEGORIES_A_DRAW])]
        regions = (self._around(region, region.surrogates, point) for point in centres)
        pools = [each.random_points(20 + 4 * space.n) for each in regions]
        sample = sample_surrogates(sequence, region.surrogates, np.vstack([best, *pools]), rng)
        if (draw := self._best_of(region, sample, centres)) is None:
            return pools[0][0]
        if trial is not region.centre:
            self._deviations.append(draw.objective - trial.objective)
            self.error = math.sqrt(np.mean(np.square(self._deviations)))
        return draw.point


def optimal_design(
    context: Context,
    surrogates: Sequence[BlackBoxSurrogate],
    best: np.ndarray,
    draws: np.ndarray,
    count: int,
) -> np.ndarray:
    """Return ``count`` points, chosen greedily to lower two posterior variances of each output.

    One is that of its differences between ``best`` and the ``draws``, which decide where the
    optimum lies. The other is that of its value at ``best``, which decides the constraints.
    """
    space = context.space
    if count <= 0:
        return np.empty((0, space.n))
    offsets = space.offsets(draws, best)[:, space.ordered]
    spread = max(math.sqrt((offsets**2).sum(axis=1).mean()), 1e-6)
    directions = _points_around(context, best, np.full(_DIRECTIONS, spread / math.sqrt(space.n)))
    targets = np.vstack([best, draws, directions])
    points = np.vstack([targets, _candidates(context, best, draws, spread)])
    contrasts = np.eye(len(targets)) / math.sqrt(len(targets) - 1)
    contrasts[:, 0] = -contrasts[0, 0]
    contrasts[0, 0] = 0.3 if context.is_bound_constrained else 1.0

    repeats = math.ceil(count / (4 * space.n + 12))
    covariances = [
        _PlannedCovariance(
            process.posterior_covariance(inputs),
            process.noise_variance(inputs) / repeats,
            contrasts,
        )
        for process, inputs in processes_at(context.problem.sequence, surrogates, points)
        if process.variance.any()
    ]
    picks = []
    for _ in range(math.ceil(count / repeats)):
        gains = sum((each.gains() for each in covariances), np.zeros(len(points) - len(targets)))
        picks.append(len(targets) + int(np.nan_to_num(gains).argmax()))
        for each in covariances:
            each.observe(picks[-1])
    return np.tile(points[picks], (repeats, 1))[:count]


class _PlannedCovariance:
    """One output's covariance of the targets and then the candidates, given the planned calls."""

    def __init__(self, covariance: np.ndarray, noise: np.ndarray, contrasts: np.ndarray) -> None:
        self._covariance, self._noise, self._contrasts = covariance, noise, contrasts
        count = len(contrasts)
        total = np.vdot(contrasts @ covariance[:count, :count], contrasts)
        self._total = max(total, 1e-3 * noise[0])

    def gains(self) -> np.ndarray:
        """Return the share of the contrasts' variance that a call at each candidate removes."""
        count = len(self._contrasts)
        shared = self._contrasts @ self._covariance[:count, count:]
        variances = np.maximum(self._covariance.diagonal(), 0) + self._noise
        return (shared**2).sum(axis=0) / variances[count:] / self._total

    def observe(self, position: int) -> None:
        column = self._covariance[position].copy()
        variance = max(column[position], 0) + self._noise[position]
        self._covariance -= np.outer(column, column / variance)


def _candidates(context: Context, best: np.ndarray, draws: np.ndarray, spread: float) -> np.ndarray:
    """Return the draws, recent samples, and new points at every distance from the best."""
    samples, rng = context.samples, context.rng
    known = samples.points[-_RECENT_SAMPLES:][~np.isnan(samples.objectives[-_RECENT_SAMPLES:])]
    known = rng.permutation(known)[:_KNOWN_CANDIDATES]
    widest = PARAMETERS.widest_noisy_design
    shortest = min(spread, widest / 4)
    radii = shortest * (widest / shortest) ** rng.random(4 * _CANDIDATES)
    fresh = _points_around(context, best, radii)
    allowed = context.constraints.satisfied(fresh)
    fresh = fresh[allowed] if allowed.sum() > _CANDIDATES / 4 else fresh
    pool = np.vstack([draws, known, fresh[:_CANDIDATES]])
    return np.vstack([best, pool[~context.likely_to_fail(pool)]])


def _points_around(context: Context, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return a random point at about each radius, in directions that the constraints allow."""
    space, rng = context.space, context.rng
    moves = rng.uniform(-1, 1, (len(radii), space.n))
    if context.constraints.n_equalities:
        spanned = space.offsets(context.samples.points[-_RECENT_SAMPLES:], centre)
        axes = np.linalg.svd(spanned, full_matrices=False)[2]
        axes = axes[: max(space.n - context.constraints.n_equalities, 1)]
        moves = moves @ axes.T @ axes
    moves *= radii[:, None] / np.abs(moves).max(axis=1, keepdims=True) * space.ordered
    dither = space.step * space.ordered * rng.uniform(-0.5, 0.5, moves.shape)
    return space.snap(centre + moves * space.width + dither)
