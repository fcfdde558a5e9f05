"""The search for a trade-off between several objectives."""

from pyomo_blackbox.search.front.search import FrontSearch

__all__ = ["FrontSearch"]
