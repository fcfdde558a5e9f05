"""Work for idle workers of an asynchronous run, away from what the plan is waiting for."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.companions import is_crowded
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.refinement.starts import next_start
from pyomo_blackbox.methods.sampling import design


class SpareWork:
    """A step from the best point of some basin if ``refine`` allows, or else exploration."""

    def __init__(self, search: Search, refine: bool) -> None:
        self._search = search
        self._may_descend = refine and not (search.noisy or search.space.is_large_lattice)
        self._starts: set[int] = set()
        self._tried_at = 0

    def propose(self) -> Batch:
        return (self._step() if self._may_descend else None) or self._farthest_point()

    def _step(self) -> Batch | None:
        """A step that gains becomes the best of its basin, and so the start of the next."""
        search, samples = self._search, self._search.samples
        if len(samples) - samples.n_failed <= search.space.n or len(samples) == self._tried_at:
            return None
        self._tried_at, start = len(samples), next_start(search, self._starts)
        if start is None:
            return None
        self._starts.add(start)
        descent = Descent(search, start, constants.FIRST_RADIUS)
        region = descent.fit(descent.radius)
        step = region and descent.step_in(region)
        if not step or descent.gain_of(step) <= 0 or is_crowded(descent, step, search.pending()):
            return None
        return Batch(step.point[None], "spare: descent", project=False, guesses=step.rest[None])

    def _farthest_point(self) -> Batch:
        search = self._search
        pool = design(search, constants.SPARE_CANDIDATES)
        taken = np.vstack([search.samples.points[-constants.SPARE_MEMORY :], search.pending()])
        gaps = search.space.distances(pool, taken).min(axis=1, initial=np.inf)
        best = np.lexsort((-gaps, search.likely_to_fail(pool)))[0]
        return Batch(pool[best, None], "spare: exploration")
