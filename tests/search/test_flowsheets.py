"""How the calls are shared among the flowsheets of a superstructure."""

import math
import re

import pyomo.environ as pyo
import pytest
from benchmarks.models.large_superstructures import product_grade
from benchmarks.models.random_superstructures import Blend, Loop, Sections
from kit import solve
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import brentq, minimize_scalar
from superstructures import Train, chosen, reactors

from pyomo_blackbox import ExternalBlackBox


def test_few_of_many_flowsheets_are_simulated():
    train = Train(stages=3, units=2, seed=2)
    costs, m = train.costs(), train.model()
    least = min(costs.values())
    found = solve(m, "blackbox", max_evals=len(costs), target=least * 1.001).blackbox
    assert found.stop_reason == "target"
    assert pyo.value(m.cost) >= least - 1e-6


def test_a_papers_method_gets_a_third_of_the_budget():
    history = solve(reactors(), "rbfopt", max_evals=30).blackbox.history
    descents = [r for r in history[9:] if r.step.startswith(("refinement", "flowsheet"))]
    assert len(history) - 9 - len(descents) >= 10


def test_a_unit_whose_first_optimum_is_poor_is_searched_further():
    m = reactors()
    m.simulators["bed"].function = lambda T: (
        0.9 * math.exp(-4 * (T - 0.55) ** 2) + 0.9 * math.exp(-150 * (T - 0.1) ** 2)
    )
    solve(m, "blackbox", max_evals=70)
    assert chosen(m) == {"reactor[bed]"} and m.T["bed"].value == pytest.approx(0.1, abs=0.02)


def test_without_a_budget_the_search_ends_by_itself():
    m = reactors()
    results = solve(m, "blackbox")
    assert results.solver.termination_condition == "optimal" and results.blackbox.n_evals < 100
    assert chosen(m) == {"reactor[tube]"}


@pytest.mark.parametrize("seed", [2, 518])
def test_a_convex_blend_converges_at_the_optimum_of_enumeration(seed):
    blend = Blend(seed)
    found = solve(blend.model(), "blackbox", seed=seed).blackbox
    assert found.stop_reason == "converged" and "open" not in " ".join(found.notes)
    assert found.best.objective == pytest.approx(min(blend.costs().values()), rel=1e-4)


@pytest.mark.parametrize("case", [Sections(2), Loop(2)], ids=["limit", "recycle"])
def test_units_under_common_constraints_reach_the_optimum_of_enumeration(case):
    least = min(case.costs().values())
    found = solve(case.model(), "blackbox", max_evals=80, target=1.001 * least).blackbox
    assert found.stop_reason == "target" and found.best.objective > least - 1e-5


def test_a_runner_up_that_is_ruled_out_gets_no_restarts():
    m = pyo.ConcreteModel()
    m.x, m.site = pyo.Var(bounds=(0, 1)), Disjunct(range(3))
    m.box = ExternalBlackBox(function=lambda x: (x - 0.3) ** 2, inputs=m.x)
    m.choice = Disjunction(expr=list(m.site.values()))
    m.site[0].indicator_var.value = True
    rents = sum(rent * m.site[k].binary_indicator_var for k, rent in enumerate([8, 1, 9]))
    m.cost = pyo.Objective(expr=m.box.output + rents)
    found = solve(m, "blackbox").blackbox
    assert found.stop_reason == "converged" and found.best.objective == pytest.approx(1)
    assert {r.step for r in found.history if r.inputs["site[0].indicator_var"]} <= {
        "design",
        "start",
    }


def cascade(count):
    """Equal tanks for an autocatalytic reaction. Some product returns to one of them."""
    m, tanks = pyo.ConcreteModel(), range(count)
    m.volume, m.recycle = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 2), initialize=0)
    m.flow, m.product = pyo.Var(tanks, bounds=(1, 3)), pyo.Var(tanks, bounds=(0, 3))
    m.returned, m.rate = pyo.Var(tanks, bounds=(0, 2)), pyo.Var(tanks)
    m.tank = ExternalBlackBox(
        tanks,
        function=lambda product, flow: 2 * product * (flow - product) / flow**2,
        inputs=lambda m, t: [m.product[t], m.flow[t]],
        outputs=lambda m, t: m.rate[t],
    )
    m.balances, m.entry = pyo.ConstraintList(), Disjunct(tanks)
    for t in tanks:
        made = 0.95 * m.returned[t] + m.volume * m.rate[t]
        m.balances.add(m.product[t] == (m.product[t - 1] if t else 0.01) + made)
        m.balances.add(m.flow[t] == (m.flow[t - 1] if t else 1) + m.returned[t])
        m.entry[t].pipes = pyo.Constraint(
            tanks, rule={k: m.returned[k] == (m.recycle if k == t else 0) for k in tanks}
        )
    m.purity = pyo.Constraint(expr=m.product[count - 1] == 0.95 * m.flow[count - 1])
    m.choice = Disjunction(expr=list(m.entry.values())[::-1])
    m.size = pyo.Objective(expr=count * m.volume)
    return m


def test_a_recycle_is_led_to_the_one_tank_where_it_helps():
    def size(recycle):
        def surplus(volume):
            share = 0.95
            for _ in range(5):
                share -= 2 * volume * share * (1 - share) / (1 + recycle)
            return share * (1 + recycle) - 0.01 - 0.95 * recycle

        return 5 * brentq(surplus, 0.3, 0.7)

    least = minimize_scalar(size, bounds=(0, 0.15), method="bounded").fun
    found = solve(cascade(5), "blackbox", max_evals=60, target=1.002 * least).blackbox
    assert found.stop_reason == "target" and found.disjuncts == ["entry[0]"]


def test_among_a_thousand_flowsheets_the_best_is_found_and_the_rest_stay_open():
    reference = product_grade(1, simulated=False, customers=10, properties=2)
    pyo.TransformationFactory("gdp.bigm").apply_to(reference)
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(reference))
    results = solve(product_grade(1, customers=10, properties=2), "blackbox", scope="local")
    assert results.blackbox.best.objective == pytest.approx(reference.cost(), rel=1e-4)
    assert results.solver.termination_condition != "optimal"
    count = re.search(r"up to ([\d,]+) flowsheets remain open", results.blackbox.message)[1]
    assert 500 < int(count.replace(",", "")) < 2**10


def test_a_spent_budget_says_how_many_flowsheets_remain_open():
    blend = Blend(0)
    found = solve(blend.model(), "blackbox", max_evals=7).blackbox
    [note] = [note for note in found.notes if note.startswith("Flowsheets simulated")]
    assert sum(map(int, re.findall(r"\d+", note))) == len(blend.costs())


def test_a_flowsheet_that_the_subsolver_cannot_solve_is_reported_and_stays_open():
    m = reactors()
    m.broken = pyo.ExternalFunction(lambda x: math.nan, lambda x, fixed: [math.nan])
    m.duty = pyo.Var(bounds=(0, 1))
    m.reactor["bed"].heating = pyo.Constraint(expr=m.broken(m.duty) == m.conversion)
    results = solve(m, "blackbox", scope="local")
    assert chosen(m) == {"reactor[tube]"} and results.solver.termination_condition != "optimal"
    assert "subsolver failed to solve" in " ".join(results.blackbox.notes)
