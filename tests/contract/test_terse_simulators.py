"""Every solver takes flags, sentinels and missing outputs, with nothing declared."""

import math

import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, solve
from terse import LEAST_COST, plant


def test_an_optimum_on_the_edge_of_a_flag(solver):
    m = plant(lambda cost, load: (cost, float(load > 1)), limit=0)
    found = solve(m, solver, max_evals=60, target=1.005 * LEAST_COST).blackbox
    assert found.stop_reason == "target"
    assert any("flag that fails at 1: box.outputs[load]" in note for note in found.notes)
    assert_true_and_feasible(m)


@pytest.mark.parametrize("code", [1e20, math.nan])
def test_a_small_feasible_region_outside_which_there_is_no_cost(solver, code):
    """It is a ball that fills a four-thousandth of the box."""

    def report(cost, load):
        return (code if load > 0.04 else cost), load

    m = plant(report, limit=0.04)
    least = 1 + (math.sqrt(12) - 0.2) ** 2
    found = solve(m, solver, max_evals=45, target=1.001 * least).blackbox
    assert found.stop_reason == "target"
    assert pyo.value(m.cost) == pytest.approx(least, rel=1e-3)
    missed = [r for r in found.history if r.outputs["box.outputs[load]"] > 0.04]
    assert {r.status for r in missed} == {"ok" if code == 1e20 else "failed"}
    assert [r.outputs["box.outputs[cost]"] for r in missed] == pytest.approx(
        [code] * len(missed), nan_ok=True
    )
