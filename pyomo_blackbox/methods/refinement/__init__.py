"""Trust-region descents on the whole model, with a surrogate for each output."""

from pyomo_blackbox.methods.refinement.restarts import Refinement, has_useful_algebra

__all__ = ["Refinement", "has_useful_algebra"]
