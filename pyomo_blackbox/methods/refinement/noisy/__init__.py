"""Refinement under noise: it follows regressions of the outputs, never a single call."""

from pyomo_blackbox.methods.refinement.noisy.contest import NoisyRefinement, can_descend
from pyomo_blackbox.methods.refinement.noisy.descent import NoisyDescent

__all__ = ["NoisyDescent", "NoisyRefinement", "can_descend"]
