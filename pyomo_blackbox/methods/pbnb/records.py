"""The premise of theorem 5: that the incumbent is a new record."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.pbnb.pool import Pool


class Records:
    """Follows the incumbents whose true value is shown to be lower than the last record's.

    The evidence is that of step 2: the worst call at the new point beats the best at the old one.
    ``iteration`` is that in which the present incumbent became a record, or None if it is none.
    """

    def __init__(self) -> None:
        self.iteration: int | None = None
        self._holder = -1  # The first call at the last record's point.
        self._set_in = 0
        self._best_call = np.inf

    def update(self, pool: Pool, k: int) -> None:
        """Judge the incumbent of iteration k, before the pool is pruned."""
        estimates = pool.estimates()
        if not np.isfinite(estimates.mean).any():
            self.iteration = None
            return
        incumbent = int(estimates.mean.argmin())
        self._best_call = estimates.least[pool.first == self._holder].min(initial=self._best_call)
        if estimates.greatest[incumbent] < self._best_call:
            self._holder, self._set_in = int(pool.first[incumbent]), k
            self._best_call = estimates.least[incumbent]
        self.iteration = self._set_in if pool.first[incumbent] == self._holder else None
