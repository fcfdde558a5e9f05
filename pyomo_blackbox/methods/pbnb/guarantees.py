"""Sample sizes and probability bounds, from sections 2 and 3 of Zabinsky and others."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_blackbox.methods.pbnb.options import PbnbOptions


@dataclass(frozen=True)
class Guarantees:
    """What iteration k must sample, and what follows. ``max_iterations`` is K₀."""

    options: PbnbOptions
    max_iterations: int
    noisy: bool

    def _log_alpha(self, k: int) -> float:
        """ln α_k. In a deep tree α_k itself would underflow."""
        if self.options.alpha_schedule == "fixed":
            return math.log(self.options.alpha / self.max_iterations)
        return math.log(self.options.alpha) - k * math.log(2)

    def points(self, k: int) -> int:
        """N_k of step 1: the points in each region."""
        return _ceiling(self._log_alpha(k) / math.log1p(-self.options.delta))

    def replications(self, k: int, n_regions: int) -> int:
        """R_k of step 1: the calls at each point."""
        if not self.noisy:
            return 1
        rivals = max(n_regions - 1, 1)
        return _ceiling((self._log_alpha(k) - math.log(2 * rivals)) / math.log(0.5))

    def level_set_probability(self) -> float:
        """That the remaining regions meet the level set: theorem 3, or proposition 2."""
        return max(0.0, 1 - (2 if self.noisy else 1) * self.options.alpha)

    def incumbent_probability(self, k: int) -> float:
        """That the incumbent of iteration k is in the level set: theorem 5, or lemma 1."""
        alpha = self.options.alpha
        return max(0.0, 1 - 2 * alpha - math.exp(self._log_alpha(k))) if self.noisy else 1 - alpha

    def sample_probability(self, count: float) -> float:
        """That one of so many uniform points is in the level set: equation (8)."""
        return 1 - (1 - self.options.delta) ** count


def _ceiling(number: float) -> int:
    """Rounding errors must not lift a whole number to the next."""
    return max(1, math.ceil(number - 1e-9))
