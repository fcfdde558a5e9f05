"""Smolyak grids and Chebyshev polynomials, after Kieslich, Boukouvala and Floudas."""

from pyomo_blackbox.methods.sgo.blocks import polynomial_block
from pyomo_blackbox.methods.sgo.method import Sgo

__all__ = ["Sgo", "polynomial_block"]
