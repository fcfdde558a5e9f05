"""Data-driven spatial branch and bound, after Zhai and Boukouvala."""

from pyomo_blackbox.methods.ddsbb.method import Ddsbb
from pyomo_blackbox.methods.ddsbb.relaxation import relaxation_block
from pyomo_blackbox.methods.ddsbb.underestimators import lower_bound_block, underestimator_block

__all__ = ["Ddsbb", "lower_bound_block", "relaxation_block", "underestimator_block"]
