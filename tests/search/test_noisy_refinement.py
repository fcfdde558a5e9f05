import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, bowl, box_model, solve

from pyomo_blackbox import Choice, ExternalBlackBox


def line(function, bounds=(0, 1), **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.box = ExternalBlackBox(function=function, inputs=[m.x], noisy=True, **options)
    return m


def growth(seed, noise=0.1):
    """The largest x whose mean exp(x) is at most 2 is log 2."""
    rng = np.random.default_rng(seed)
    m = line(lambda x: math.exp(x) * rng.normal(1, noise), (0, 2))
    m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def test_stated_errors_cover_the_truth_and_the_limit_mostly_holds():
    scores, truths = [], []
    for seed in range(12):
        m = growth(seed)
        m.limit = pyo.Constraint(expr=m.box.output <= 2)
        found = solve(m, "blackbox", max_evals=60, seed=seed).blackbox
        truths.append(math.exp(m.x.value))
        scores.append((m.box.output.value - truths[-1]) / found.output_errors["box.output"])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert np.mean(np.array(truths) <= 2) >= 0.75 and np.median(truths) > 1.85


def test_skewed_noise_that_varies_is_judged_by_its_mean():
    """The mean is least at 0.3. The median falls all the way to the upper bound."""
    rng = np.random.default_rng(0)

    def cost(x):
        return (1 + 1.5 * (x - 0.3) ** 2) * rng.lognormal(-((1.2 * x) ** 2) / 2, 1.2 * x)

    m = line(cost)
    m.cost = pyo.Objective(expr=m.box.output)
    solve(m, "blackbox", max_evals=500)
    assert m.x.value == pytest.approx(0.3, abs=0.15)


def test_many_calls_at_a_limit_do_not_drift_past_it():
    m = growth(0, noise=0.05)
    m.limit = pyo.Constraint(expr=m.box.output <= 2)
    solve(m, "blackbox", max_evals=2000)
    assert math.exp(m.x.value) == pytest.approx(1.99, abs=0.015)


def test_a_limit_behind_an_equation_keeps_its_margin():
    m = growth(0, noise=0.02)
    m.doubled = pyo.Var(bounds=(0, 4))
    m.definition = pyo.Constraint(expr=m.doubled == 2 * m.box.output)
    found = solve(m, "blackbox", max_evals=60).blackbox
    assert 1.96 < math.exp(m.x.value) < 2
    assert (
        m.doubled.value == pytest.approx(2 * m.box.output.value) and not found.best.violation > 1e-6
    )


def test_a_noisy_recycle_closes_to_within_its_error():
    """With recycle = 0.5 (feed + recycle), the loop closes where the recycle equals the feed."""
    rng = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.feed, m.recycle, m.sold = pyo.Var(bounds=(1, 10)), pyo.Var(bounds=(0, 20)), pyo.Var()
    m.unit = ExternalBlackBox(
        function=lambda flow: flow / 2 * rng.normal(1, 0.01, 2),
        inputs=[m.feed + m.recycle],
        outputs=["back", "out"],
        noisy=True,
    )
    m.loop = pyo.Constraint(expr=m.recycle == m.unit.outputs["back"])
    m.sales = pyo.Constraint(expr=m.sold == m.unit.outputs["out"])
    m.profit = pyo.Objective(expr=10 * m.sold - m.feed**2, sense=pyo.maximize)
    solve(m, "blackbox", max_evals=80)
    assert m.feed.value == pytest.approx(5, abs=0.2)
    assert m.recycle.value == pytest.approx(m.feed.value, rel=0.015)


def test_an_exact_box_beside_a_noisy_one_keeps_its_equality_and_its_cache():
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: x * x + y * y + rng.normal(0, 0.02), noisy=True)
    exact = Counted(lambda x, y: math.exp(x) + math.exp(y))
    m.exact = ExternalBlackBox(function=exact, inputs=list(m.x.values()))
    m.balance = pyo.Constraint(expr=m.exact.output == 3)
    found = solve(m, "blackbox", max_evals=100).blackbox
    point = [x.value for x in m.x.values()]
    assert exact.function(*point) == pytest.approx(3, abs=1e-6)
    assert point == pytest.approx([math.log(1.5)] * 2, abs=0.1)
    assert len(set(exact.calls)) == len(exact.calls)
    assert found.output_errors["exact.output"] == 0 < found.output_errors["box.output"]


def test_integers_step_back_from_a_limit_that_only_luck_meets():
    rng = np.random.default_rng(0)
    m = box_model(
        lambda i, j: (i + 1.7 * j) * rng.normal(1, 0.05),
        [(0, 9), (0, 9)],
        integers=(0, 1),
        outputs=["power"],
        noisy=True,
    )
    m.demand = pyo.Constraint(expr=m.box.outputs["power"] >= 12.3)
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    solve(m, "blackbox", max_evals=80)
    assert m.x[0].value + 1.7 * m.x[1].value >= 12.3 and pyo.value(m.cost) <= 15


def test_the_best_category_is_found():
    rng, best = np.random.default_rng(0), {"a": (0.2, 1.3), "b": (0.5, 1.2), "c": (0.9, 1.0)}
    m = pyo.ConcreteModel()
    m.kind, m.x = Choice(options=list(best)), pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(
        function=lambda kind, x: best[kind][1] + 4 * (x - best[kind][0]) ** 2 + rng.normal(0, 0.05),
        inputs=[m.kind, m.x],
        noisy=True,
    )
    m.cost = pyo.Objective(expr=2 * m.box.output + m.x / 100)
    solve(m, "blackbox", max_evals=90)
    assert m.kind.value == "c" and m.x.value == pytest.approx(0.9, abs=0.08)


def test_lucky_calls_do_not_make_an_impossible_limit_feasible():
    m = growth(0)
    m.limit = pyo.Constraint(expr=m.box.output <= 0.88)
    found = solve(m, "blackbox", max_evals=100, load_solutions=False).blackbox
    assert any(record.feasible for record in found.history) and found.best is None


def test_a_method_alone_also_keeps_a_noisy_limit():
    m = growth(0, noise=0.02)
    m.limit = pyo.Constraint(expr=m.box.output <= 2)
    found = solve(m, "rbfopt", max_evals=60, refine=False).blackbox
    assert 1.94 < math.exp(m.x.value) < 2.01
    assert not any(record.step.startswith("refinement") for record in found.history)


RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("function", "is_noisy"),
    [
        (lambda x, y: bowl(x, y) * RANDOM.normal(1, 0.01), True),
        (bowl, False),
        (lambda x, y: abs(x - 0.3) + 5 * abs(x + y), False),
        (lambda x, y: math.sqrt(abs(x - 0.3)) + math.sqrt(abs(y)), False),
        (lambda x, y: round(bowl(x, y), 3), False),
    ],
    ids=["noisy", "smooth", "kinked", "cusped", "rounded"],
)
def test_undeclared_noise_gets_a_note_without_a_repeated_call(function, is_noisy):
    m = box_model(function)
    found = solve(m, "blackbox", max_evals=80).blackbox
    assert any("noisy=True" in note for note in found.notes) == is_noisy
    assert len(set(m.simulator.calls)) == len(m.simulator.calls)
