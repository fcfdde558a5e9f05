"""Each way of writing a superstructure means what it means in Pyomo."""

import io
import itertools
import math

import pyomo.environ as pyo
import pytest
from kit import Counted, box_model, solve
from pyomo.gdp import Disjunct, Disjunction
from superstructures import assert_true_and_feasible, chosen, reactors

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError


def add_unit(disjunct, result, least):
    """A unit with an input of its own, whose least output is ``least``."""
    disjunct.x = pyo.Var(bounds=(0, 1))
    disjunct.simulator = Counted(lambda x: least + (x - 0.4) ** 2)
    disjunct.unit = ExternalBlackBox(function=disjunct.simulator, inputs=disjunct.x)
    disjunct.defines = pyo.Constraint(expr=result == disjunct.unit.output)


def nested():
    m = pyo.ConcreteModel()
    m.result = pyo.Var()
    m.a, m.b = Disjunct(), Disjunct()
    m.a.inner = Disjunct([1, 2])
    m.a.which = Disjunction(expr=[m.a.inner[1], m.a.inner[2]])
    for disjunct, least in [(m.a.inner[1], 3), (m.a.inner[2], 1), (m.b, 2)]:
        add_unit(disjunct, m.result, least)
    m.which = Disjunction(expr=[m.a, m.b])
    m.cost = pyo.Objective(expr=m.result)
    return m


@pytest.mark.parametrize(
    ("restrict", "disjuncts", "least"),
    [
        (lambda m: None, {"a", "a.inner[2]"}, 1),
        (lambda m: m.a.deactivate(), {"b"}, 2),
        (lambda m: m.a.inner[2].indicator_var.fix(False), {"b"}, 2),
        (lambda m: m.a.inner[1].indicator_var.fix(True), {"a", "a.inner[1]"}, 3),
        (lambda m: m.b.binary_indicator_var.fix(1), {"b"}, 2),
    ],
)
def test_nested_fixed_and_deactivated_disjuncts(restrict, disjuncts, least):
    m = nested()
    restrict(m)
    solve(m, "blackbox", max_evals=14)
    assert chosen(m) == disjuncts
    assert pyo.value(m.cost) == pytest.approx(least, abs=1e-3)
    assert least == 1 or not m.a.inner[2].simulator.calls
    assert_true_and_feasible(m)


def test_a_disjunction_that_is_not_exclusive_may_choose_several():
    m = pyo.ConcreteModel()
    m.use, m.gain = Disjunct([0, 1, 2]), pyo.Var([0, 1, 2], bounds=(-5, 5))
    for i, least in enumerate([-1, 0.5, -2]):
        add_unit(m.use[i], m.gain[i], least)
    m.some = Disjunction(expr=list(m.use.values()), xor=False)
    m.cost = pyo.Objective(expr=sum(m.use[i].binary_indicator_var * m.gain[i] for i in m.use))
    solve(m, "blackbox", max_evals=15, target=-2.999)
    assert chosen(m) == {"use[0]", "use[2]"}
    assert pyo.value(m.cost) == pytest.approx(-3, abs=1e-3)


PROPOSITIONS = [
    lambda a, b, c: a.implies(~b) & (b | c),
    lambda a, b, c: pyo.exactly(2, a, b, c),
    lambda a, b, c: ~pyo.atmost(1, a, b) | c.xor(a),
    lambda a, b, c: pyo.atleast(2, a, ~b, c).equivalent_to(~a),
]


@pytest.mark.parametrize("proposition", PROPOSITIONS)
@pytest.mark.parametrize("with_disjuncts", [True, False])
def test_logic_agrees_with_its_truth_table(proposition, with_disjuncts):
    prices = [-3, -2, -1.5]
    m = box_model(lambda x: (x - 0.5) ** 2, bounds=[(0, 1)])
    m.Y, m.y = pyo.BooleanVar(range(3)), pyo.Var(range(3), within=pyo.Binary)
    m.logic = pyo.LogicalConstraint(expr=proposition(*m.Y.values()))
    if with_disjuncts:
        m.on = Disjunction(range(3), rule=lambda m, i: [[m.y[i] == 1], [m.y[i] == 0]])
        on = [m.on[i].disjuncts[0].indicator_var for i in range(3)]
        m.same = pyo.LogicalConstraint(range(3), rule=lambda m, i: m.Y[i].equivalent_to(on[i]))
    else:
        for i in range(3):
            m.Y[i].associate_binary_var(m.y[i])
    m.cost.expr = m.box.output + sum(price * m.y[i] for i, price in enumerate(prices))
    costs = {}
    for values in itertools.product([False, True], repeat=3):
        m.Y.set_values(dict(enumerate(values)))
        if pyo.value(m.logic.expr):
            costs[values] = sum(itertools.compress(prices, values))
    found = solve(m, "blackbox", max_evals=6).blackbox
    assert tuple(y.value for y in m.Y.values()) == min(costs, key=costs.get)
    assert pyo.value(m.cost) == pytest.approx(min(costs.values()), abs=1e-3)
    assert not found.active_constraints


def test_logic_inside_a_disjunct_holds_only_there():
    m = reactors()
    m.permit = pyo.BooleanVar()
    m.reactor["tube"].needs = pyo.LogicalConstraint(expr=m.permit)
    m.permit.fix(False)
    solve(m, "blackbox", max_evals=14)
    assert not m.simulators["tube"].calls and pyo.value(m.cost) == pytest.approx(-6, abs=0.01)


def tariff():
    """Disjuncts of algebra alone, on an output without bounds. The optimum is 1.5, at x = 1."""
    m = box_model(lambda x: 4 * x, bounds=[(0, 3)])
    m.fee = pyo.Var()
    small, large = [m.box.output <= 4, m.fee == 0.5], [m.box.output >= 4, m.fee == m.box.output]
    m.tariff = Disjunction(expr=[small, large])
    m.cost.expr = (m.x[0] - 2) ** 2 + m.fee
    return m


def test_disjuncts_may_hold_algebra_alone_on_an_unbounded_output():
    m = tariff()
    found = solve(m, "blackbox", max_evals=12).blackbox
    assert pyo.value(m.cost) == pytest.approx(1.5, abs=1e-4)
    assert found.active_constraints == ["tariff_disjuncts[0].constraint[1]"]
    assert len(set(m.simulator.calls)) == len(m.simulator.calls)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_the_summary_of_a_transformed_model_speaks_of_the_original(transformation):
    m = tariff()
    m.fee.bounds = m.box.output.bounds = (-1, 20)
    pyo.TransformationFactory(transformation).apply_to(m)
    found = solve(m, "blackbox", max_evals=12).blackbox
    assert found.disjuncts == ["tariff_disjuncts[0]"]
    assert found.active_constraints == ["tariff_disjuncts[0].constraint[1]"]


def test_a_disjunct_may_be_undefined_where_it_is_not_chosen():
    m = box_model(lambda x: (x - 0.5) ** 2, bounds=[(0, 1)])
    m.flow, m.fee = pyo.Var(bounds=(0, 4)), pyo.Var()
    on = [m.flow >= 1, m.fee == 3 - pyo.log(m.flow)]
    m.pump = Disjunction(expr=[on, [m.flow == 0, m.fee == 1]])
    m.cost.expr = m.box.output + m.fee
    solve(m, "blackbox", max_evals=8)
    assert (m.flow.value, pyo.value(m.cost)) == (0, pytest.approx(1, abs=1e-4))


def test_a_flowsheet_without_any_unit_can_win():
    m = reactors()
    m.buy = Disjunct()
    m.buy.terms = pyo.Constraint(expr=m.conversion == 1)
    m.buy.priced = pyo.Constraint(expr=m.price == 2.5)
    m.kind.set_value([*m.reactor.values(), m.buy])
    found = solve(m, "blackbox", max_evals=14).blackbox
    assert chosen(m) == {"buy"} and pyo.value(m.cost) == pytest.approx(-7.5)
    assert found.best.outputs == {"conversion": None}


def test_disjuncts_may_decide_the_inputs_of_a_black_box_outside_them():
    def duty(fluid, pressure, x):
        return {"water": 1, "oil": 0, "air": 2}[fluid] + (pressure - 4) ** 2 / 9 + (x - 0.3) ** 2

    m = pyo.ConcreteModel()
    m.fluid, m.x, m.p = Choice(options=["water", "oil", "air"]), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.box = ExternalBlackBox(function=duty, inputs=[m.fluid, m.p, m.x])
    oil = m.fluid.chosen["oil"]
    m.level = Disjunction(expr=[[m.p == 1, oil == 1], [m.p == 4, oil == 0], [m.p == 5]])
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, "blackbox", max_evals=40, target=0.112)
    assert (m.fluid.value, m.p.value) == ("oil", 5)
    assert pyo.value(m.cost) == pytest.approx(1 / 9, abs=1e-3)


def test_a_unit_that_always_fails_does_not_end_the_run():
    m = reactors()
    m.simulators["tube"].function = lambda T: math.nan
    solve(m, "blackbox", max_evals=25)
    assert pyo.value(m.cost) == pytest.approx(-6, abs=1e-3)


def test_the_users_start_is_the_first_point():
    m = reactors()
    m.reactor["bed"].indicator_var.value, m.T["bed"].value = True, 0.123
    first = solve(m, "blackbox", max_evals=2).blackbox.history[0]
    assert (first.step, first.inputs["T[bed]"]) == ("start", 0.123)


def test_nothing_but_values_changes_in_the_model():
    def text(m):
        for var in m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct)):
            var.set_value(None)
        m.permit.set_value(None)
        m.pprint(ostream=(stream := io.StringIO()))
        return stream.getvalue()

    m = nested()
    m.permit = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=m.b.indicator_var.implies(m.permit))
    before = text(m)
    solve(m, "blackbox", max_evals=10)
    assert m.b.x.value is None and m.b.unit.output.value is None
    assert text(m) == before and m.permit.get_associated_binary() is None


@pytest.mark.parametrize(
    ("rule", "named"),
    [
        (lambda m: pyo.atleast(2, *(d.indicator_var for d in m.reactor.values())), "rule|kind"),
        (lambda m: m.price >= 4, "rule|priced"),
    ],
)
def test_a_superstructure_without_a_flowsheet_is_infeasible_at_no_call(rule, named):
    m = reactors()
    relation = rule(m)
    is_logic = isinstance(relation, pyo.BooleanValue) and not hasattr(relation, "strict")
    m.rule = (pyo.LogicalConstraint if is_logic else pyo.Constraint)(expr=relation)
    results = solve(m, "blackbox")
    assert results.solver.termination_condition == "infeasible" and not results.blackbox.n_evals
    assert any(word in results.blackbox.message for word in named.split("|"))


def input_without_bounds(m):
    m.T["bed"].setub(None)
    return r"'T\[bed\]'.*no upper bound.*reactor\[bed\]"


def output_of_two_units_at_once(m):
    m.kind.xor = False
    return "'conversion' is declared as an output twice"


def objective_in_a_disjunct(m):
    m.reactor["bed"].own = pyo.Objective(expr=m.price)
    return r"Objective 'reactor\[bed\].own' is inside"


def disjunct_outside_any_disjunction(m):
    m.stray = Disjunct()
    return "'stray' is in no active Disjunction"


def idle_output_in_the_objective(m):
    m.reactor["bed"].noise = ExternalBlackBox(function=abs, inputs=m.T["bed"])
    m.cost.expr += m.reactor["bed"].noise.output
    return r"nothing gives that a value where the Disjunct 'reactor\[bed\]'"


def comparison_in_logic(m):
    m.rule = pyo.LogicalConstraint(expr=m.reactor["bed"].indicator_var.implies(m.price >= 1))
    return "'rule'.*Put it in a Disjunct"


@pytest.mark.parametrize(
    "spoil",
    [
        input_without_bounds,
        output_of_two_units_at_once,
        objective_in_a_disjunct,
        disjunct_outside_any_disjunction,
        idle_output_in_the_objective,
        comparison_in_logic,
    ],
)
def test_the_error_names_the_cause_before_any_call(spoil):
    m = reactors()
    with pytest.raises(ModelError, match=spoil(m)):
        solve(m)
    assert not any(simulator.calls for simulator in m.simulators.values())


def test_a_noisy_unit_leaves_units_in_series_their_share_of_the_design():
    m = pyo.ConcreteModel()
    m.result = pyo.Var()
    m.lone, m.pair = Disjunct(), Disjunct()
    m.which = Disjunction(expr=[m.lone, m.pair])
    m.lone.x, m.pair.x = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.lone.unit = ExternalBlackBox(function=math.exp, inputs=m.lone.x, outputs=m.result, noisy=True)
    m.pair.first = ExternalBlackBox(function=math.sin, inputs=m.pair.x)
    m.pair.then = ExternalBlackBox(function=math.cos, inputs=m.pair.first.output, outputs=m.result)
    m.cost = pyo.Objective(expr=m.result)
    found = solve(m, "blackbox", max_evals=30).blackbox
    assert sum(record.inputs["pair.indicator_var"] for record in found.history[:10]) >= 3
    assert found.disjuncts == ["pair"] and f"but for {30 - found.n_evals} " in found.message
