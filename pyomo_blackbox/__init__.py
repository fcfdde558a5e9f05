"""Simulators inside Pyomo models. Importing this package registers its solvers."""

from pyomo_blackbox.choice import Choice
from pyomo_blackbox.component import ExternalBlackBox
from pyomo_blackbox.errors import (
    BlackBoxError,
    DataError,
    JournalError,
    LoadError,
    ModelError,
    OptionError,
    StudyError,
    WiringError,
)
from pyomo_blackbox.measurement import Measurement
from pyomo_blackbox.methods.blackbox import DefaultSolver
from pyomo_blackbox.methods.ddsbb import Ddsbb
from pyomo_blackbox.methods.idone import Idone
from pyomo_blackbox.methods.pbnb import Pbnb
from pyomo_blackbox.methods.rbfopt import Rbfopt
from pyomo_blackbox.methods.sgo import Sgo
from pyomo_blackbox.plugin.solve_block import solve_block
from pyomo_blackbox.plugin.solver import register
from pyomo_blackbox.simulation.command import Command

__all__ = [
    "BlackBoxError",
    "Choice",
    "Command",
    "DataError",
    "ExternalBlackBox",
    "JournalError",
    "LoadError",
    "Measurement",
    "ModelError",
    "OptionError",
    "StudyError",
    "WiringError",
    "solve_block",
]

for _method in (DefaultSolver, Ddsbb, Rbfopt, Idone, Sgo, Pbnb):
    register(_method)
