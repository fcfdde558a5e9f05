"""Fronts against analytic ones."""

import csv
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import assert_true_and_feasible, bowl, box_model, solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError, OptionError, plots


def goals(function, bounds, count=2, **options):
    m = box_model(function, bounds, outputs=list(range(count)), **options)
    m.goal = pyo.Objective(range(count), rule=lambda m, i: m.box.outputs[i])
    return m


def front_of(m, **options):
    """Each point is loaded and simulated again, and none may dominate another."""
    found = solve(m, "blackbox", objectives=m.goal, **options).blackbox
    rows = []
    for record in found.front:
        found.load(record, m)
        if not any(m.component_objects(Disjunct)):
            assert_true_and_feasible(m)
        rows.append([pyo.value(goal) for goal in m.goal.values()])
        assert rows[-1] == pytest.approx(list(record.objectives.values()))
    signed = np.array(rows) * [int(goal.sense) for goal in m.goal.values()]
    assert (signed[:, None] <= signed).all(axis=2).sum() == len(rows)
    assert (np.diff(signed[:, 0]) >= 0).all()
    return found, np.array(rows)


def quarter_circle(angle, y):
    radius = 1 + (y - 0.3) ** 2
    return radius * math.sin(angle), radius * math.cos(angle)


def circle_model(**options):
    return goals(quarter_circle, [(0, math.pi / 2), (-1, 1)], **options)


def test_a_concave_front_in_any_sense_and_units_is_even_and_has_its_ends():
    m = circle_model()
    m.goal[1].expr, m.goal[1].sense = -1e9 * m.box.outputs[1], pyo.maximize
    m.goal.deactivate()
    _, values = front_of(m, max_evals=32)
    a, b = (values * [1, -1e-9]).T
    angles = np.arctan2(a, b)
    assert np.median(np.hypot(a, b)) < 1.001 and np.hypot(a, b).max() < 1.03
    assert angles[[0, -1]] == pytest.approx([0, math.pi / 2], abs=1e-3)
    assert np.diff(angles).max() < 0.3


def test_both_parts_of_a_disconnected_front_are_found():
    def bump(x):
        return 1 - x + 0.5 * np.exp(-(((x - 0.5) / 0.15) ** 2))

    m = goals(lambda x, y: (x, bump(x) + y * y), [(0, 1), (-1, 2)])
    a, b = front_of(m, max_evals=40)[1].T
    assert np.median(b - bump(a)) < 1e-3 and not ((a > 0.35) & (a < 0.58)).any()
    assert (a < 0.3).sum() >= 4 and (a > 0.6).sum() >= 8


@pytest.mark.parametrize("count", [3, 4])
def test_more_objectives_fill_a_simplex(count):
    def shares(*x):
        return [*x[:-1], 1 - sum(x[:-1]) + (x[-1] - 0.4) ** 2]

    m = goals(shares, [(0, 1)] * count, count)
    m.closure = pyo.Constraint(expr=sum(m.x[i] for i in range(count - 1)) <= 1)
    found, values = front_of(m, max_evals=36)
    assert len(values) >= 18 and np.median(values.sum(axis=1)) < 1.001
    assert values.min(axis=0).max() < 0.01
    assert len(plots.plot_front(found).get_xticklabels()) == count


def test_one_call_gives_a_whole_front_if_other_variables_make_the_trade():
    m = box_model(bowl)
    m.cost.deactivate()
    m.x[0].fix(0.3), m.x[1].fix(-0.6)
    m.z = pyo.Var(bounds=(1, 4))
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: m.box.output / m.z if i else m.z)
    found, values = front_of(m)
    assert found.n_evals == 1 and len(values) > 20
    assert values.prod(axis=1) == pytest.approx(1, abs=1e-6)
    assert values[[0, -1], 0] == pytest.approx([1, 4], abs=1e-4)


def test_inputs_and_other_variables_share_the_trade():
    m = box_model(lambda x: math.exp(-x), [(0, 2)])
    m.cost.deactivate()
    m.z = pyo.Var(bounds=(0, 2))
    m.goal = pyo.Objective(
        [0, 1], rule=lambda m, i: m.box.output + pyo.exp(-m.z) if i else m.x[0] + m.z
    )
    _, values = front_of(m, max_evals=12)
    excess = values[:, 1] / (2 * np.exp(-values[:, 0] / 2)) - 1
    assert len(values) > 20 and np.median(excess) < 0.005 and excess.max() < 0.1


def test_each_point_of_a_recycle_is_closed():
    m = pyo.ConcreteModel()
    m.size, m.inlet = pyo.Var(bounds=(0.5, 3)), pyo.Var(bounds=(1, 6))
    m.left = ExternalBlackBox(function=lambda v, f: f * math.exp(-v / f), inputs=[m.size, m.inlet])
    m.mixer = pyo.Constraint(expr=m.inlet == 1 + 0.8 * m.left.output)
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: m.left.output if i else m.size)
    _, values = front_of(m, max_evals=40)
    assert len(values) >= 10 and values[[0, -1], 0] == pytest.approx([0.5, 3], abs=1e-3)


def test_categories_integers_and_failures():
    def design(kind, stages, x):
        if x > 0.9:
            raise RuntimeError("diverged")
        loss = {"cheap": 0.6, "poor": 2.0, "fine": 0.0}[kind] + 1 / stages + (x - 0.5) ** 2
        return {"cheap": 0, "poor": 3, "fine": 2.5}[kind] + stages, loss

    m = pyo.ConcreteModel()
    m.kind = Choice(options=["poor", "cheap", "fine"])
    m.stages, m.x = pyo.Var(domain=pyo.Integers, bounds=(1, 3)), pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=design, inputs=[m.kind, m.stages, m.x], outputs=[0, 1])
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: m.box.outputs[i])
    best = np.array([(1, 1.6), (2, 1.1), (3, 0.6 + 1 / 3), (4.5, 0.5), (5.5, 1 / 3)])
    is_found = np.zeros(len(best), dtype=bool)

    def has_all_and_a_failure(record):
        if record.feasible:
            is_found[np.abs(best - list(record.objectives.values())).max(axis=1) < 0.01] = True
        statuses.add(record.status)
        return is_found.all() and "failed" in statuses

    statuses = set()
    _, values = front_of(m, max_evals=40, callback=has_all_and_a_failure)
    assert values == pytest.approx(best, abs=0.01)


def test_a_small_integer_space_is_tried_to_its_last_point_among_undefined_ones():
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 4))
    m.box = ExternalBlackBox(function=lambda n: 9.0 if sum(n) == 8 else 2.5 - sum(n), inputs=m.n)
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: -pyo.log(m.box.output) if i else m.n[0])
    found = solve(m, "blackbox", objectives=m.goal, max_evals=40).blackbox
    assert found.n_evals == 25
    assert found.front[-1].objectives["goal[1]"] == pytest.approx(-math.log(9))


def test_a_front_runs_through_two_flowsheets():
    m = pyo.ConcreteModel()
    m.cost, m.waste = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.unit = Disjunct([1, 2])
    for k, unit in m.unit.items():
        unit.size = pyo.Var(bounds=(0, 1))
        unit.box = ExternalBlackBox(function=lambda s, k=k: math.exp(-s) / k**2, inputs=unit.size)
        unit.price = pyo.Constraint(expr=m.cost == 2 * k + unit.size)
        unit.loss = pyo.Constraint(expr=m.waste == unit.box.output)
    m.either = Disjunction(expr=list(m.unit.values()))
    m.goal = pyo.Objective([0, 1], rule=lambda m, i: m.waste if i else m.cost)
    cost, waste = front_of(m, max_evals=20)[1].T
    assert waste == pytest.approx(np.where(cost < 3.5, np.exp(2 - cost), np.exp(4 - cost) / 4))
    assert (cost < 3.5).sum() >= 4 and (cost > 3.5).sum() >= 3
    assert cost[[0, -1]] == pytest.approx([2, 5], abs=1e-4)


def test_objectives_that_do_not_conflict_give_one_point_and_the_run_ends():
    m = goals(
        lambda x, y: (bowl(x, y), math.cosh(x - 0.3) + 5 * (y + 0.6) ** 2), [(-2, 2), (-2, 1)]
    )
    found, values = front_of(m)
    assert values == pytest.approx(np.ones((1, 2)), abs=1e-4) and found.n_evals < 60


@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers_do_not_crowd_one_gap(asynchronous):
    with ThreadPoolExecutor(4) as threads:
        options = {"max_evals": 36, "executor": threads, "asynchronous": asynchronous}
        a, b = front_of(circle_model(), **options)[1].T
    assert np.diff(np.arctan2(a, b)).max() < 0.4 and np.median(np.hypot(a, b)) < 1.01


def test_a_journal_serves_one_objective_and_a_front_in_turn(tmp_path):
    m, journal = circle_model(), tmp_path / "run"
    m.goal[1].deactivate()
    solve(m, "blackbox", max_evals=8, journal=journal)
    with pyo.SolverFactory("sgo").study(
        m, objectives=m.goal, max_evals=16, journal=journal
    ) as study:
        while requests := study.ask(2):
            for request in requests:
                study.tell(request, m.simulator(*request.args))
    assert len(study.results.blackbox.front) >= 5
    assert solve(m, "blackbox", max_evals=18, journal=journal).blackbox.n_evals == 18
    assert len(m.simulator.calls) == len(set(m.simulator.calls)) == 18


def test_the_summary_progress_history_and_plot_show_the_objectives(tmp_path):
    m, screen = goals(lambda x: (x, 1 / x), [(0.2, 5)]), io.StringIO()
    found = pickle.loads(pickle.dumps(front_of(m, max_evals=14, tee=screen)[0]))
    assert "hypervolume" in screen.getvalue() and "<- knee" in str(found)
    assert found.knee.inputs["x[0]"] == pytest.approx(1, abs=0.3)
    found.history.to_csv(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["goal[1]"]) for row in rows] == [1 / float(row["x[0]"]) for row in rows]
    again = front_of(m, max_evals=1, initial_data=tmp_path / "run.csv")[0]
    assert len(again.front) == len(found.front) + 1
    assert plots.plot_front(found).get_ylabel() == "goal[1] (min)"


ANOTHER = circle_model()  # Kept alive: the objective of a collected model gets another error.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"objectives": [m.goal[0], ANOTHER.goal[1]]}, "another model"),
        (lambda m: {"objectives": [m.goal[0], m.goal[0]]}, "given twice"),
        (lambda m: {"objectives": [m.goal[0]]}, "two to four"),
        (lambda m: {"objectives": [m.goal[0], m.x[0]]}, "two to four Objectives"),
        (lambda m: {"objectives": m.goal, "target": 0}, "target concerns one"),
        (lambda m: {}, r"objectives=\[\.\.\.\]"),
    ],
)
def test_bad_objectives_are_refused_before_any_call(options, message):
    m = circle_model()
    with pytest.raises((OptionError, ModelError), match=message):
        solve(m, "blackbox", **options(m))
    assert not m.simulator.calls
