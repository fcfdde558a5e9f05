import logging
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, bowl, box_model, in_series, solve
from pyomo.gdp import Disjunct, Disjunction
from terse import LEAST_COST, cost_and_load, plant

from pyomo_blackbox import ExternalBlackBox

NEARLY = 1.005 * LEAST_COST


def flag(cost, load):
    return cost, float(load > 1)


def says(found, text):
    return any(text in note for note in found.notes)


# Flags


def test_a_status_with_several_codes_of_failure():
    m = plant(lambda cost, load: (cost, 0 if load <= 1 else 7 if load < 5 else -2), limit=None)
    m.converged = pyo.Constraint(expr=m.box.outputs["load"] == 0)
    found = solve(m, max_evals=50, target=NEARLY).blackbox
    assert found.stop_reason == "target" and says(found, "fails at -2 or 7")


def test_a_binary_output_that_reaches_its_limit_through_another_variable():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 4))
    m.price, m.works, m.permit = pyo.Var(), pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(1, 5))
    m.box = ExternalBlackBox(
        function=lambda x: {"price": cost_and_load(*x)[0], "works": cost_and_load(*x)[1] <= 1},
        inputs=m.x,
        outputs={"price": m.price, "works": m.works},
    )
    m.tie = pyo.Constraint(expr=m.permit == m.works)
    m.cost = pyo.Objective(expr=m.price)
    found = solve(m, max_evals=50, target=NEARLY).blackbox
    assert found.stop_reason == "target" and says(found, "fails at 0: works")


def test_a_sum_of_flags():
    def tests(x, y):
        return bowl(x, y), float(x > 0), float(y > -1)

    m = box_model(tests, outputs=range(3))
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    m.passed = pyo.Constraint(expr=m.box.outputs[1] + m.box.outputs[2] <= 0)
    assert solve(m, max_evals=40, target=bowl(0, -1) + 3e-3).blackbox.stop_reason == "target"


def test_no_streak_of_calls_improves_points_that_fail_a_flag():
    history = solve(plant(lambda cost, load: (1e3 * cost, float(load > 1)), 0), max_evals=60)
    steps = [r for r in history.blackbox.history if r.step == "refinement"]
    assert len(steps) > 20 and max(cost_and_load(*r.inputs.values())[1] for r in steps[10:]) < 4


def test_a_constraint_that_has_been_constant_is_no_flag():
    """The excess is cut off at zero, and the whole first design stays below that."""
    m = plant(lambda cost, load: (cost, max(load - 11, 0)), limit=0.5)
    for x, value in zip(m.x.values(), (1, 0, 1)):
        x.value = value
    least = 1 + (math.sqrt(12) - math.sqrt(11.5)) ** 2
    found = solve(m, max_evals=40, target=least + 1e-6).blackbox
    assert found.stop_reason == "target" and not says(found, "flag")


def test_a_flag_that_never_passes_is_no_failure_of_the_simulator():
    found = solve(plant(lambda cost, load: (cost, 1), limit=0), max_evals=140).blackbox
    assert (found.stop_reason, found.n_failed, found.best) == ("max_evals", 0, None)
    assert found.violated_constraints == {"limit": 1} and says(found, "Never passed")
    points = np.array([list(record.inputs.values()) for record in found.history])
    assert points[-40:].std(axis=0).min() > 1  # It is still looking everywhere.


def test_a_better_region_is_found_beyond_one_that_fails_a_flag():
    def two_regions(x, y):
        near, far = math.hypot(x + 1, y + 1), math.hypot(x - 1.2, y - 0.4)
        return min(1 + near**2, 0.5 + far**2), float(min(near, far) > 0.45)

    m = box_model(two_regions, outputs=range(2))
    m.x[0].value, m.x[1].value = -1.2, -0.9
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    m.passed = pyo.Constraint(expr=m.box.outputs[1] <= 0)
    assert solve(m, max_evals=80, target=0.501).blackbox.stop_reason == "target"


# Sentinels


@pytest.mark.parametrize("code", [-999, -9999.0, -1e30])
def test_a_code_for_a_profit_is_kept_out_of_the_surrogate(code):
    m = box_model(lambda x, y: code if x + y > 0.2 else 50 - bowl(x, y), sense=pyo.maximize)
    found = solve(m, max_evals=22).blackbox
    assert found.best.objective == pytest.approx(49, abs=1e-6)
    assert code in [record.objective for record in found.history]
    assert says(found, "taken for a sentinel") and "WARNING" not in str(found)


def test_an_answer_that_rests_on_a_code_stands_and_is_warned_of(caplog):
    m = box_model(lambda x, y: -999 if x > 1 else bowl(x, y))
    with caplog.at_level(logging.WARNING):
        found = solve(m, max_evals=40).blackbox
    assert pyo.value(m.cost) == -999
    warning = str(pickle.loads(pickle.dumps(found))).splitlines()[2]
    assert warning.startswith("WARNING") and "math.nan if value == -999" in warning
    assert "rests on the value -999 of box.output" in caplog.text


def test_a_code_is_warned_of_although_it_has_drawn_nearly_all_calls():
    m = box_model(lambda x, y: -999 if x > -1.9 else bowl(x, y))
    assert "rests on the value -999" in str(solve(m, max_evals=8).blackbox)


def test_nines_at_every_call_so_far_are_no_optimum():
    m = box_model(lambda x, y: bowl(x, y + 1) if math.hypot(x - 0.3, y + 1.6) < 0.4 else 9999)
    found = solve(m).blackbox
    assert [record.objective for record in found.optima] == [pytest.approx(1)]


def test_the_only_feasible_points_have_a_huge_cost():
    m = plant(lambda cost, load: (1e20 if load < 6 else cost, load), limit=5)
    found = solve(m, max_evals=15).blackbox
    assert found.best.objective == 1e20 and "WARNING" in str(found)
    found.load(found.best, m.clone())
    assert_true_and_feasible(m)


def test_a_real_plateau_is_no_sentinel():
    m = plant(lambda cost, load: (cost, -min(100, 105 - 5 * load)), limit=-99)
    least = 1 + (math.sqrt(12) - math.sqrt(1.2)) ** 2
    found = solve(m, max_evals=50).blackbox
    assert found.best.objective == pytest.approx(least, rel=1e-5) and not says(found, "sentinel")


def test_a_plateau_that_looks_harmful_is_searched_if_it_wins():
    """A plant that is shut down sells nothing, but spares its upkeep."""

    def unit(x, y):
        return (0, bowl(x, y)) if x < 0.5 else (100 + x, 200 + y)

    m = box_model(unit, outputs=["sales", "upkeep"])
    m.cost = pyo.Objective(expr=m.box.outputs["upkeep"] - m.box.outputs["sales"])
    best = solve(m, max_evals=60, target=1 + 9e-4).blackbox.best
    assert best.objective == pytest.approx(1, abs=1e-3)


def test_large_values_are_no_sentinels():
    m = box_model(lambda x, y: 1e22 * bowl(x, y))
    found = solve(m, max_evals=15).blackbox
    assert found.best.objective == pytest.approx(1e22) and not says(found, "sentinel")


def test_a_huge_value_that_does_no_harm_keeps_nobody_out():
    """It is the time to a runaway, which never comes around the optimum."""
    m = plant(lambda cost, load: (cost, 1e20 if load > 6 else 10 * load), limit=None)
    m.safe = pyo.Constraint(expr=m.box.outputs["load"] >= 20)
    assert solve(m, max_evals=30, target=1 + 1e-6).blackbox.stop_reason == "target"


def test_a_sentinel_that_is_fed_on_spoils_no_later_surrogate():
    m = in_series(lambda a: 1e20 if a > 1.3 else a * a, lambda y, b: (y - 1) ** 2 + (b - y) ** 2)
    assert solve(m, max_evals=25, target=1e-6).blackbox.stop_reason == "target"


# Missing outputs


def test_known_constraints_that_cannot_be_met_are_not_all_failed():
    m = plant(lambda cost, load: (math.nan, load + 2))
    found = solve(m, max_evals=20).blackbox
    assert found.stop_reason == "max_evals" and "No feasible point" in found.message
    assert min(record.outputs["box.outputs[load]"] for record in found.history) < 2.01


def test_an_objective_that_is_never_there_is_all_failed():
    m = plant(lambda cost, load: (math.nan, load))
    assert solve(m, max_evals=20).blackbox.stop_reason == "all_failed"


# Jumps and outliers


def test_a_search_slides_along_the_jump_that_one_more_tray_brings():
    def column(*x):
        cost, load = cost_and_load(*x)
        return cost + 20 * math.ceil(load)

    m = box_model(column, [(-1, 4)] * 3)
    assert solve(m, max_evals=70, target=20 + 1.001 * LEAST_COST).blackbox.stop_reason == "target"


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
def test_a_count_of_trays_that_is_an_output_of_its_own(domain):
    def column(x):
        cost, load = cost_and_load(*x)
        return {"energy": cost, "trays": math.ceil(load)}

    m = pyo.ConcreteModel()
    m.x, m.energy, m.trays = pyo.Var(range(3), bounds=(-1, 4)), pyo.Var(), pyo.Var(domain=domain)
    m.box = ExternalBlackBox(
        function=column, inputs=m.x, outputs={"energy": m.energy, "trays": m.trays}
    )
    m.cost = pyo.Objective(expr=m.energy + 20 * m.trays)
    assert solve(m, max_evals=70, target=20 + NEARLY).blackbox.stop_reason == "target"


def test_outliers_of_any_size_spoil_no_fit_elsewhere():
    def garbage(cost, load):
        return cost + (load > 1.5) * 10 ** (9 + 3 * math.sin(1e3 * cost)), load

    found = solve(plant(garbage), max_evals=30, target=LEAST_COST + 1e-4).blackbox
    assert found.stop_reason == "target"


# With the other features


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_flag_with_workers(asynchronous):
    with ThreadPoolExecutor(3) as executor:
        options = {"workers": 3, "executor": executor, "asynchronous": asynchronous}
        found = solve(plant(flag, 0), max_evals=120, target=1.01 * LEAST_COST, **options).blackbox
    assert found.stop_reason == "target"


def test_a_resumed_run_recognizes_the_same_and_repeats_no_call(tmp_path):
    def report(cost, load):
        return math.nan if load > 6 else 1e20 if load > 3 else cost, float(load > 1)

    whole, parts = plant(report, 0), plant(report, 0)
    expected = solve(whole, max_evals=30).blackbox
    journal = {"max_evals": 30, "journal": tmp_path / "calls.jsonl"}
    solve(parts, load_solutions=False, callback=lambda record: record.index == 17, **journal)
    found = solve(parts, **journal).blackbox
    assert parts.simulator.calls == whole.simulator.calls and found.notes == expected.notes


def test_a_flag_and_a_sentinel_under_noise():
    rng = np.random.default_rng(0)

    def report(cost, load):
        return 1e20 if load > 3 else cost + rng.normal(0, 0.02), float(load > 1)

    m = plant(report, 0, noisy=True)
    solve(m, max_evals=120)
    cost, load = cost_and_load(*(x.value for x in m.x.values()))
    assert load <= 1 and cost < 1.03 * LEAST_COST


def test_a_limit_on_the_mean_of_a_random_event_is_no_flag():
    rng = np.random.default_rng(0)
    m = box_model(lambda x: (-x, float(rng.random() < x)), [(0, 1)], outputs=range(2), noisy=True)
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    m.risk = pyo.Constraint(expr=m.box.outputs[1] <= 0.3)
    found = solve(m, max_evals=300).blackbox
    assert 0.1 < m.x[0].value < 0.35 and not says(found, "flag")


def test_a_front_keeps_a_suspected_code_but_is_not_scaled_by_it():
    def unit(x, y):
        return 1e20 if x < 0.2 else 1 / x + (y - 0.5) ** 2, float(y > 0.4)

    m = box_model(unit, [(0, 1)] * 2, outputs=range(2))
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: m.box.outputs[0] if i else m.x[0])
    m.passed = pyo.Constraint(expr=m.box.outputs[1] <= 0)
    m.x[0].value, m.x[1].value = 0.1, 0.1
    found = solve(m, objectives=m.goal, max_evals=50).blackbox
    sizes, costs = np.array([list(record.objectives.values()) for record in found.front]).T
    assert costs[0] == 1e20 and "WARNING" in str(found)
    assert len(sizes) > 10 and np.diff(sizes[1:]).max() < 0.25 and sizes[1] < 0.25
    assert max(record.inputs["x[1]"] for record in found.front) <= 0.4


def test_units_of_a_superstructure_with_a_flag_and_with_a_sentinel():
    reports = {
        "flagged": flag,
        "coded": lambda cost, load: (1e20, 1e20) if load > 2 else (cost + 3, 0),
        "broken": lambda cost, load: (1e20, 0),
    }
    m = pyo.ConcreteModel()
    m.price, m.unit = pyo.Var(), Disjunct(list(reports))
    for name, unit in m.unit.items():
        unit.x, unit.fails = pyo.Var(range(3), bounds=(0, 2.5)), pyo.Var()
        unit.box = ExternalBlackBox(
            function=lambda x, report=reports[name]: report(*cost_and_load(*x)),
            inputs=unit.x,
            outputs={0: m.price, 1: unit.fails},
        )
        unit.passed = pyo.Constraint(expr=unit.fails == 0)
    m.one = Disjunction(expr=list(m.unit.values()))
    m.cost = pyo.Objective(expr=m.price)
    found = solve(m, max_evals=120, target=1.01 * LEAST_COST).blackbox
    assert found.stop_reason == "target" and found.disjuncts == ["unit[flagged]"]
