"""Gutmann's radial basis function method, after Costa and Nannicini."""

from pyomo_blackbox.methods.rbfopt.method import Rbfopt
from pyomo_blackbox.methods.rbfopt.subproblems import (
    bumpiness_block,
    infstep_block,
    least_bumpy_block,
    minimum_block,
)

__all__ = ["Rbfopt", "bumpiness_block", "infstep_block", "least_bumpy_block", "minimum_block"]
