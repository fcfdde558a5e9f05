"""External programs as black boxes."""

from pyomo_blackbox.simulation.command.command import Command

__all__ = ["Command"]
