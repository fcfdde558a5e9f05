"""Simulators inside Pyomo models. Importing this package registers its solvers."""

import importlib

from pyomo_blackbox.component import ExternalBlackBox
from pyomo_blackbox.errors import (
    BlackBoxError,
    DataError,
    JournalError,
    ModelError,
    OptionError,
    WiringError,
)

try:
    from pyomo_blackbox.plugin.solver import register

    for _name in ("ddsbb", "rbfopt", "idone", "sgo", "pbnb", "automatic"):
        try:
            register(
                getattr(importlib.import_module(f"pyomo_blackbox.methods.{_name}"), _name.title())
            )
        except Exception:
            pass
    from pyomo_blackbox.simulation.command import Command
except ImportError:
    pass
