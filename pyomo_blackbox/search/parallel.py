"""Work for further workers during a trust-region step: a filled batch, or speculative points."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.geometry import geometry_points
from pyomo_blackbox.search.interface import Batch, Context
from pyomo_blackbox.search.subproblem import Iterate, TrustRegion


def fill_batch(region: TrustRegion, trial: Iterate) -> np.ndarray:
    """Return a point for each worker: trial points of several radii, and geometry points."""
    points, workers = trial.point[None], region.context.workers
    if workers == 1:
        return points
    for other in _other_trials(region, trial, PARAMETERS.other_radii[: (workers - 1) // 3]):
        if not is_redundant(region, other, points):
            points = np.vstack([points, other.point])
    near = _around_step(region, trial)
    return np.vstack([points, geometry_points(near, workers - len(points), points)])


class SpeculativeSteps:
    """The ``Speculation`` of a trust-region search that waits for its batch.

    ``fit_region`` fits that search's surrogates on the samples as they are by then.
    """

    def __init__(
        self,
        context: Context,
        fit_region: Callable[[], TrustRegion | None],
        is_overtaken: Callable[[], bool],
    ) -> None:
        self._context, self._fit_region, self.is_overtaken = context, fit_region, is_overtaken
        self._fitted_at = -1
        self._near: TrustRegion | None = None

    def speculate(self) -> Batch | None:
        """Return a new trial point if there are new samples, and otherwise a geometry point."""
        context, pending = self._context, self._context.pending()
        if self._fitted_at != len(context.samples):
            self._fitted_at, self._near = len(context.samples), None
            region = self._fit_region()
            trial = region.solve_subproblem() if region else None
            if region is None or trial is None:
                return None
            self._near = _around_step(region, trial)
            for other in _other_trials(region, trial, (1, context.rng.choice([0.5, 2]))):
                if not is_redundant(region, other, pending):
                    guesses = other.inner[None]
                    return Batch(
                        other.point[None], "spare: step", close_recycles=False, guesses=guesses
                    )
        if (near := self._near) is None:
            return None
        close = pending[np.abs((pending - near.centre.point) / near.reach).max(axis=1) <= 2]
        if len(close) > 2 * context.gradient_calls:  # More would add little to the gradients.
            return None
        return Batch(geometry_points(near, 1, close), "spare: geometry", close_recycles=False)


def is_redundant(region: TrustRegion, trial: Iterate, others: np.ndarray) -> bool:
    """Whether a trial point promises nothing, is known, or lies beside one of the other points."""
    context, centre = region.context, region.centre
    is_better = trial.objective < centre.objective or trial.violation < 0.99 * centre.violation
    is_near = context.step_lengths(others, trial.point) <= 0.1 * region.length(trial.point)
    return bool(not is_better or is_near.any() or context.samples.known(trial.point[None])[0])


def _other_trials(
    region: TrustRegion, trial: Iterate, factors: tuple[float, ...]
) -> Iterator[Iterate]:
    """Yield the trial points of regions whose radii are these multiples of the step's length."""
    length = region.length(trial.point)
    for factor in factors:
        if factor > 1 and length < 0.9 * region.radius:
            factor = factor**-2  # The step is not cut off, so a larger region has no other.
        if (radius := min(factor * length, 1.0)) > PARAMETERS.finest_resolution:
            other = trial if factor == 1 else region.resized(radius).solve_subproblem()
            if other is not None:
                yield other


def _around_step(region: TrustRegion, trial: Iterate) -> TrustRegion:
    length = max(region.length(trial.point), PARAMETERS.fine_resolution)
    return region.resized(min(2 * length, region.radius))
