"""What the summary says of a superstructure's flowsheets."""

from itertools import takewhile

import pyomo.environ as pyo
import pytest
from kit import solve
from pyomo.gdp import Disjunct, Disjunction
from superstructures import REACTORS, reactors

from pyomo_blackbox import ExternalBlackBox


def section(found, title):
    lines = str(found).partition(f"\n{title}:\n")[2].splitlines()
    return [line.split() for line in takewhile(lambda line: line[0] == " ", lines)]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_table_has_each_flowsheets_best_value_and_calls(sense):
    m = reactors()
    m.cost.expr, m.cost.sense = int(sense) * m.cost.expr, sense
    found = solve(m, "blackbox", max_evals=15).blackbox
    rows = []
    for name in REACTORS:
        own = [r.objective for r in found.history if r.inputs[f"reactor[{name}].indicator_var"]]
        rows.append((min(int(sense) * value for value in own), len(own), f"reactor[{name}]"))
    assert section(found, "Best flowsheets")[1:] == [
        [f"{int(sense) * value:.7g}", str(calls), name] for value, calls, name in sorted(rows)
    ]


@pytest.mark.parametrize("transformation", [None, "gdp.bigm"])
def test_disjuncts_that_only_leave_a_unit_out_are_counted_and_not_listed(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(0, 2)) for _ in range(3))
    m.box = ExternalBlackBox(function=lambda x: (x - 1) ** 2, inputs=m.x)
    for name in ["pump", "no_pump", "filter", "bypass", "permit", "no_permit", "north", "south"]:
        m.add_component(name, Disjunct())
    m.pump.runs, m.no_pump.stands = pyo.Constraint(expr=m.y >= 1), pyo.Constraint(expr=m.y == 0)
    m.filter.runs = pyo.Constraint(expr=m.z == m.x + 0.5)
    m.feed = pyo.Var(bounds=(0, 2))
    m.feed.fix(1)
    m.bypass.passes = pyo.Constraint(expr=m.z == m.feed)
    m.permit.limit = pyo.Constraint(expr=m.x <= 0.2)
    m.north.limit, m.south.limit = pyo.Constraint(expr=m.x >= 0.5), pyo.Constraint(expr=m.x <= 0.1)
    pairs = [m.pump, m.no_pump], [m.filter, m.bypass], [m.permit, m.no_permit], [m.north, m.south]
    m.choices = Disjunction(range(4), rule=lambda m, k: pairs[k])
    m.cost = pyo.Objective(expr=m.box.output + m.y + 0.1 * m.z)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    found = solve(m, "blackbox", max_evals=12).blackbox
    assert found.disjuncts == ["no_pump", "bypass", "no_permit", "north"]
    assert section(found, "Chosen disjuncts") == [
        ["north"],
        ["(3", "that", "leave", "a", "unit", "out)"],
    ]


def test_a_logic_that_cannot_hold_leaves_no_flowsheet_open():
    m = reactors()
    m.two = pyo.LogicalConstraint(
        expr=pyo.atleast(2, [d.indicator_var for d in m.reactor.values()])
    )
    found = solve(m, "blackbox").blackbox
    assert found.stop_reason == "infeasible" and "open" not in str(found)


def test_a_front_names_the_flowsheet_of_each_point():
    m = reactors()
    m.cost.deactivate()
    m.cheap, m.pure = pyo.Objective(expr=m.price), pyo.Objective(expr=-m.conversion)
    found = solve(m, "blackbox", objectives=[m.cheap, m.pure], max_evals=14).blackbox
    rows = section(found, f"Front of {len(found.front)} points")
    assert [row[-1] for row in rows] == ["disjuncts", *(f"reactor[{name}]" for name in REACTORS)]
