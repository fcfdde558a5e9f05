"""Every solver takes catalogues and categories, however they are written."""

import pyomo.environ as pyo
import pytest
from catalogues import SIZES, cheapest_pipes, pipes_by_binaries, pressure_drop
from kit import Counted, assert_true_and_feasible, solve

from pyomo_blackbox import Choice, ExternalBlackBox

# For each name: where its bowl lies, and how deep it is.
BOWLS = {"=1+1": (0.2, 3.0), "1": (0.9, 1.0), 1: (0.5, 2.0), "$x^2$": (0.1, 1.5)}


@pytest.mark.parametrize("tied", [False, True])
def test_binaries_are_one_axis_with_exact_sizes(solver, tied):
    simulator = Counted(pressure_drop)
    m = pipes_by_binaries(tied, simulator)
    found = solve(m, solver).blackbox
    assert len(simulator.calls) == len(set(simulator.calls)) <= 25
    assert {size for call in simulator.calls for size in call} <= set(SIZES)
    assert [SIZES[k] for (_, k), y in m.y.items() if y.value == 1] == list(cheapest_pipes())
    assert list(found.best.inputs) == list(found.variables)
    assert all(len(region.lower) == len(found.variables) for region in found.regions)
    assert_true_and_feasible(m)


@pytest.mark.parametrize("refine", [True, False])
def test_sets_and_steps_give_their_listed_values(solver, refine):
    m, calls = pyo.ConcreteModel(), []
    m.wall = pyo.Var(within=pyo.RangeSet(0, 1, 0.1), bounds=(0.15, 0.3))
    m.d = pyo.Var(within=[10, 0, 1, 5])
    m.box = ExternalBlackBox(
        function=lambda wall, d: calls.append((wall, d)) or (d - 4.2) ** 2 - wall,
        inputs=[m.wall, m.d],
    )
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, solver, refine=refine)
    assert repr((m.wall.value, m.d.value)) == repr((3 * 0.1, 5))
    assert all(wall in (0.2, 3 * 0.1) and d in m.d.domain for wall, d in calls)


def test_the_best_category_wins_though_it_is_poor_where_the_others_are_good(solver):
    m = pyo.ConcreteModel()
    m.kind, m.x = Choice(options=list(BOWLS)), pyo.Var(bounds=(0, 1), initialize=0.1)
    m.kind.value = "$x^2$"
    m.box = ExternalBlackBox(
        function=lambda kind, x: BOWLS[kind][1] + 9 * (x - BOWLS[kind][0]) ** 2,
        inputs=[m.kind, m.x],
    )
    m.cost = pyo.Objective(expr=m.box.output)
    found = solve(m, solver, max_evals=45, target=1.003).blackbox
    assert (m.kind.value, m.x.value) == ("1", pytest.approx(0.9, abs=0.02))
    assert found.history[0].inputs == {"kind": "$x^2$", "x": 0.1}
    assert_true_and_feasible(m)


@pytest.mark.parametrize("refine", [True, False])
def test_constraints_on_choices_hold_at_every_call(solver, refine):
    m, calls = pyo.ConcreteModel(), []
    m.kind, m.d = Choice(options=["a", "b", "c"]), Choice(options=[1, 2, 8])
    m.rating = pyo.Constraint(expr=m.d.expr <= 2 + 6 * m.kind.chosen["b"])
    m.box = ExternalBlackBox(
        function=lambda kind, d: calls.append((kind, d)) or "bca".index(kind) - d,
        inputs={"kind": m.kind, "d": m.d},
    )
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, solver, refine=refine, max_evals=30)
    assert all(kind == "b" or d < 8 for kind, d in calls)
    assert (m.kind.value, m.d.value) == ("b", 8)
