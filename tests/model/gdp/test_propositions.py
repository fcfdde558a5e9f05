"""Only a proof rules a flowsheet out."""

from dataclasses import replace

import pytest
from kit import solve
from superstructures import reactors

from pyomo_blackbox.model.gdp import layout
from pyomo_blackbox.subsolvers import Program, Status


@pytest.mark.parametrize("status", [Status.FAILED, Status.INFEASIBLE])
def test_logic_that_the_subsolver_cannot_decide_is_not_called_infeasible(status, monkeypatch):
    class GivingUp(Program):
        def solve(self, **options):
            solution = super().solve(**options)
            doubted = replace(solution, status=status, proven=False, message="numerical trouble")
            return doubted if solution.ok else solution

    monkeypatch.setattr(layout, "Program", GivingUp)
    found = solve(reactors(), "blackbox", max_evals=5).blackbox
    assert found.stop_reason == "finished" and "numerical trouble" in str(found)
