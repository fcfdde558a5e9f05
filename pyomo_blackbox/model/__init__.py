"""A Pyomo model read as variables, black boxes and algebra, and the problems solved in it."""

from pyomo_blackbox.model.configuration import Configuration, Model
from pyomo_blackbox.model.input_constraints import InputConstraints
from pyomo_blackbox.model.problem import Problem
from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.model.variables import Space

__all__ = ["Configuration", "InputConstraints", "Model", "Problem", "Samples", "Space"]
