from functools import partial

import pyomo.environ as pyo
import pytest


@pytest.fixture
def add_options(monkeypatch):
    """Gives options to the solvers that an example makes, so that a test can stop it early."""

    def add(**options):
        monkeypatch.setattr(pyo, "SolverFactory", partial(pyo.SolverFactory, **options))

    return add
