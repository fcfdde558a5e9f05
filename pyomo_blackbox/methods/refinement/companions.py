"""Points that go with a descent's step, for the workers that it leaves idle."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.probes import informative_points
from pyomo_blackbox.methods.refinement.region import Step, TrustRegion

if TYPE_CHECKING:
    from pyomo_blackbox.methods.refinement.descent import Descent


def batch_around(descent: Descent, region: TrustRegion, step: Step) -> np.ndarray:
    """The step, steps at other radii, and points that teach the surrogates: one for each worker."""
    points, workers = step.point[None], region.search.workers
    if workers == 1:
        return points
    for other in _steps(descent, region, step, constants.OTHER_RADII[: (workers - 1) // 3]):
        if not is_crowded(descent, other, points):
            points = np.vstack([points, other.point])
    near = _near(descent, region, step)
    return np.vstack([points, informative_points(near, workers - len(points), points)])


class Companions:
    """What an asynchronous run does while a descent waits: the ``Meanwhile`` of its batch."""

    def __init__(self, search: Search, descent: Descent) -> None:
        self._search, self._descent = search, descent
        self._fitted_at = -1
        self._near: TrustRegion | None = None

    def is_overtaken(self) -> bool:
        return self._descent.is_overtaken()

    def spare(self) -> Batch | None:
        """New samples give a new step. Between them, points that sharpen the surrogates."""
        search, descent, pending = self._search, self._descent, self._search.pending()
        if self._fitted_at != len(search.samples):
            self._fitted_at, self._near = len(search.samples), None
            region = descent.fit(descent.radius)
            step = descent.step_in(region) if region else None
            if region is None or step is None:
                return None
            self._near = _near(descent, region, step)
            factor = search.rng.choice(constants.OTHER_RADII)
            for other in _steps(descent, region, step, (1, factor)):
                if not is_crowded(descent, other, pending):
                    guesses = other.rest[None]
                    return Batch(other.point[None], "spare: step", project=False, guesses=guesses)
        if (near := self._near) is None:
            return None
        close = pending[np.abs((pending - near.centre) / near.reach).max(axis=1) <= 2]
        if len(close) > constants.SPARE_GEOMETRY * (search.space.n + 1):
            return None
        return Batch(informative_points(near, 1, close), "spare: geometry", project=False)


def is_crowded(descent: Descent, step: Step, others: np.ndarray) -> bool:
    """Whether a step is known, or would teach no more than one of the other points will."""
    search = descent.search
    gaps = np.abs(search.space.offsets(others, step.point)).max(axis=1, initial=0)
    is_near = (gaps <= constants.CROWDED * descent.distance(step.point)).any()
    return bool(is_near or search.samples.known(step.point[None])[0])


def _steps(
    descent: Descent, region: TrustRegion, step: Step, factors: tuple[float, ...]
) -> Iterator[Step]:
    """The steps that gain, in regions of these multiples of the step's length."""
    length = descent.distance(step.point)
    for factor in factors:
        if factor > 1 and length < 0.9 * region.radius:
            factor = factor**-2  # The step is not cut off, so a larger region has no other.
        radius = min(factor * length, constants.LARGEST_RADIUS)
        if radius > constants.FINEST_RESOLUTION:
            other = step if factor == 1 else descent.step_in(region.resized(region.centre, radius))
            if other is not None and descent.gain_of(other) > 0:
                yield other


def _near(descent: Descent, region: TrustRegion, step: Step) -> TrustRegion:
    length = max(descent.distance(step.point), constants.FINE_RESOLUTION)
    return region.resized(region.centre, min(2 * length, region.radius))
