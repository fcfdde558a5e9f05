"""Probabilistic branch and bound, after Zabinsky, Wang, Prasetio, Ghate and Yen."""

from pyomo_blackbox.methods.pbnb.level_set import Iteration, LevelSet
from pyomo_blackbox.methods.pbnb.method import Pbnb

__all__ = ["Iteration", "LevelSet", "Pbnb"]
