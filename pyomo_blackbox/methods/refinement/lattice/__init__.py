"""A neighbourhood search over many integer variables."""

from pyomo_blackbox.methods.refinement.lattice.method import LatticeSearch

__all__ = ["LatticeSearch"]
