"""Trust-region descents on the whole model, with a surrogate for each output."""

from pyomo_blackbox.methods.refinement.restarts import Refinement, is_large_lattice

__all__ = ["Refinement", "is_large_lattice"]
