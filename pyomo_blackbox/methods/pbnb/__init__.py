"""Probabilistic branch and bound, after Zabinsky, Wang, Prasetio, Ghate and Yen."""

from pyomo_blackbox.methods.pbnb.method import Iteration, LevelSet, Pbnb

__all__ = ["Iteration", "LevelSet", "Pbnb"]
