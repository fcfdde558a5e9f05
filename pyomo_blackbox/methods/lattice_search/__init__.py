"""A neighbourhood search over many integer variables."""

from pyomo_blackbox.methods.lattice_search.method import LatticeSearch

__all__ = ["LatticeSearch"]
