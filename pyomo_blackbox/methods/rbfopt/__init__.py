"""Gutmann's radial basis function method, after Costa and Nannicini."""

from pyomo_blackbox.methods.rbfopt.blocks import (
    bumpiness_block,
    infstep_block,
    least_bumpy_block,
    minimum_block,
)
from pyomo_blackbox.methods.rbfopt.method import Rbfopt

__all__ = ["Rbfopt", "bumpiness_block", "infstep_block", "least_bumpy_block", "minimum_block"]
