"""A ReLU surrogate with integer minima, after Bliek, Verwer and de Weerdt."""

from pyomo_blackbox.methods.idone.blocks import relu_minimum_block
from pyomo_blackbox.methods.idone.method import Idone

__all__ = ["Idone", "relu_minimum_block"]
