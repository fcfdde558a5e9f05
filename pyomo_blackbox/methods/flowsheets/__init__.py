"""The search of a superstructure: which flowsheet gets the next calls."""

from pyomo_blackbox.methods.flowsheets.synthesis import Synthesis
from pyomo_blackbox.methods.flowsheets.turn_taking import TurnTaking
from pyomo_blackbox.methods.flowsheets.visit import Visit, Visits

__all__ = ["Synthesis", "TurnTaking", "Visit", "Visits"]
