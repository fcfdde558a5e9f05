"""The solver ``blackbox``: it reads the model, then chooses and combines the methods."""

from pyomo_blackbox.methods.automatic.method import Automatic

__all__ = ["Automatic"]
