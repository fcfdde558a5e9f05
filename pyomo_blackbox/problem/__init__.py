"""A Pyomo model read as variables, black boxes and algebra, and the problems solved in it."""

from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.input_constraints import InputConstraints
from pyomo_blackbox.problem.model import Model
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.samples import Samples
from pyomo_blackbox.problem.space import Space

__all__ = ["Configuration", "InputConstraints", "Model", "Problem", "Samples", "Space"]
