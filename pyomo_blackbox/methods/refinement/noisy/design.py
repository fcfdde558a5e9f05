"""Where further calls would do most to settle the optimum."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.problem.surrogate_model.fitting import processes_at
from pyomo_blackbox.surrogates import BlackBoxSurrogate

_CANDIDATES, _KNOWN_CANDIDATES, _DIRECTIONS = 90, 20, 12
_WIDEST = 0.3  # In ranges. The regressions judge how much a call that far off is worth.
_RECENT_SAMPLES = 500


def sharpening_points(
    search: Search,
    models: list[BlackBoxSurrogate],
    best: np.ndarray,
    rivals: np.ndarray,
    count: int,
) -> np.ndarray:
    """``count`` calls, chosen greedily to lower two variances in each output.

    One is that of its differences between ``best`` and the ``rivals``, which decide where the
    optimum lies. The other is that of its value at ``best``, which decides the constraints.
    """
    space = search.space
    if count <= 0:
        return np.empty((0, space.n))
    offsets = space.offsets(rivals, best)[:, space.ordered]
    doubt = max(math.sqrt((offsets**2).sum(axis=1).mean()), 1e-6)
    directions = _around(search, best, np.full(_DIRECTIONS, doubt / math.sqrt(space.n)))
    targets = np.vstack([best, rivals, directions])
    points = np.vstack([targets, _candidates(search, best, rivals, doubt)])
    contrasts = np.eye(len(targets)) / math.sqrt(len(targets) - 1)
    contrasts[:, 0] = -contrasts[0, 0]
    contrasts[0, 0] = 0.3 if search.problem.is_plain else 1.0

    repeats = math.ceil(count / (4 * space.n + 12))
    views = [
        _View(fit.posterior_covariance(inputs), fit.noise_variance(inputs) / repeats, contrasts)
        for fit, inputs in processes_at(search.problem.flowsheet, models, points)
        if fit.variance.any()
    ]
    picks = []
    for _ in range(math.ceil(count / repeats)):
        gains = sum((view.gains() for view in views), np.zeros(len(points) - len(targets)))
        picks.append(len(targets) + int(np.nan_to_num(gains).argmax()))
        for view in views:
            view.observe(picks[-1])
    return np.tile(points[picks], (repeats, 1))[:count]


class _View:
    """One regression's covariance of the targets and then the candidates, as calls are planned."""

    def __init__(self, covariance: np.ndarray, blur: np.ndarray, contrasts: np.ndarray) -> None:
        self._covariance, self._blur, self._contrasts = covariance, blur, contrasts
        count = len(contrasts)
        total = np.vdot(contrasts @ covariance[:count, :count], contrasts)
        self._total = max(total, 1e-3 * blur[0])

    def gains(self) -> np.ndarray:
        """The share of the contrasts' variance that a call at each candidate would remove."""
        count = len(self._contrasts)
        shared = self._contrasts @ self._covariance[:count, count:]
        variances = np.maximum(self._covariance.diagonal(), 0) + self._blur
        return (shared**2).sum(axis=0) / variances[count:] / self._total

    def observe(self, position: int) -> None:
        column = self._covariance[position].copy()
        variance = max(column[position], 0) + self._blur[position]
        self._covariance -= np.outer(column, column / variance)


def _candidates(search: Search, best: np.ndarray, rivals: np.ndarray, doubt: float) -> np.ndarray:
    """The contenders, recent samples, and new points at every distance from the best."""
    samples, rng = search.samples, search.rng
    known = samples.points[-_RECENT_SAMPLES:][~np.isnan(samples.objectives[-_RECENT_SAMPLES:])]
    known = rng.permutation(known)[:_KNOWN_CANDIDATES]
    shortest = min(doubt, _WIDEST / 4)
    radii = shortest * (_WIDEST / shortest) ** rng.random(4 * _CANDIDATES)
    fresh = _around(search, best, radii)
    allowed = search.constraints.satisfied(fresh)
    fresh = fresh[allowed] if allowed.sum() > _CANDIDATES / 4 else fresh
    pool = np.vstack([rivals, known, fresh[:_CANDIDATES]])
    return np.vstack([best, pool[~search.likely_to_fail(pool)]])


def _around(search: Search, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A random point at about each radius, in the directions that the constraints leave open."""
    space, rng = search.space, search.rng
    moves = rng.uniform(-1, 1, (len(radii), space.n))
    if search.constraints.n_equalities:
        spanned = space.offsets(search.samples.points[-_RECENT_SAMPLES:], centre)
        axes = np.linalg.svd(spanned, full_matrices=False)[2]
        axes = axes[: max(space.n - search.constraints.n_equalities, 1)]
        moves = moves @ axes.T @ axes
    moves *= radii[:, None] / np.abs(moves).max(axis=1, keepdims=True) * space.ordered
    dither = space.step * space.ordered * rng.uniform(-0.5, 0.5, moves.shape)
    return space.snap(centre + moves * space.width + dither)
