"""Which records make a front, and which points are defined, against enumeration."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve

from pyomo_blackbox.model.pareto import zones


def enumerated(table, senses):
    """The distinct rows that no other dominates."""
    rows = np.unique(table, axis=0)
    signed = rows * senses
    return {tuple(row) for row, own in zip(rows, signed) if (signed <= own).all(axis=1).sum() == 1}


def values_of(found):
    return [tuple(record.objectives.values()) for record in found.front]


def tabulated(table, senses, integer=True):
    count = len(senses)
    m = box_model(
        lambda i: table[round(i)].tolist(),
        [(0, len(table) - 1)],
        [0] * integer,
        outputs=list(range(count)),
    )
    m.goal = pyo.Objective(
        range(count), rule=lambda m, k: m.box.outputs[k], sense=lambda m, k: int(senses[k])
    )
    return m


def rows_of(m, table):
    names = ["x[0]", *(output.name for output in m.box.outputs.values())]
    return [dict(zip(names, [i, *row])) for i, row in enumerate(table.tolist())]


def random_column(rng, size):
    """Over many decades, or in one tiny or huge unit. Values repeat, and may have an offset."""
    unit = 10.0 ** rng.integers(-12, 12)
    levels = [
        10.0 ** rng.uniform(-12, 12, size),
        10.0 ** rng.integers(-12, 13, size) * rng.choice([-1, 1], size),
        unit * rng.integers(10, size=size),
        unit * (rng.choice([-1, 1]) + 1e-12 * rng.integers(size, size=size)),
    ]
    return rng.choice(levels[rng.integers(len(levels))], size)


@pytest.mark.parametrize("seed", range(36))
def test_a_finite_front_is_that_of_enumeration(seed):
    rng, is_searched = np.random.default_rng(seed), seed < 6
    senses, size = rng.choice([-1, 1], 2 + seed % 3), 8 if is_searched else 40
    table = np.column_stack([random_column(rng, size) for _ in senses])
    table[-1] = table[0]
    m = tabulated(table, senses)
    rows = None if is_searched else rows_of(m, table)
    found = solve(m, "blackbox", objectives=m.goal, initial_data=rows, max_evals=size).blackbox
    assert len(found.history) == size
    assert sorted(values_of(found)) == sorted(enumerated(table, senses))
    assert (np.diff(senses[0] * np.array(values_of(found))[:, 0]) >= 0).all()


def test_a_small_trade_off_among_vast_values_is_no_single_point():
    table = np.array([(1.0, 2.0), (1e9, 1e9), (1e10, 1e12), (1e12, 1e10), (2.0, 1.0)])
    m = tabulated(table, [1, 1], integer=False)
    found = solve(m, objectives=m.goal, initial_data=rows_of(m, table), max_evals=1).blackbox
    assert values_of(found) == [(1, 2), (2, 1)]


def test_decades_survive_in_a_variable_that_an_equation_defines():
    m = box_model(lambda n: 10.0 ** (9 - n), [(0, 9)], [0])
    m.leak = pyo.Var()
    m.balance = pyo.Constraint(expr=m.leak == 2 * m.box.output)
    m.goal = pyo.Objective([0, 1], rule=lambda m, k: m.leak if k else m.x[0])
    found = solve(m, "blackbox", objectives=m.goal, max_evals=10).blackbox
    assert [record.inputs["x[0]"] for record in found.front] == list(range(10))


def test_a_subsolvers_last_digits_put_no_design_on_the_front():
    m = box_model(lambda n: 3.0 - n, [(0, 7)], [0])
    m.excess = pyo.Var(bounds=(0, 9))
    m.cap = pyo.Constraint(expr=m.excess + m.excess**3 >= m.box.output + 0.5)
    m.goal = pyo.Objective([0, 1], rule=lambda m, k: m.x[0] if k else m.excess * (9 - m.x[0]))
    found = solve(m, "blackbox", objectives=m.goal, max_evals=8).blackbox
    assert [record.inputs["x[0]"] for record in found.front] == [4, 3, 2, 1, 0]


@pytest.mark.parametrize("count", [2, 3])
def test_a_large_front_is_reported_whole_and_searched_through_its_outline(count, monkeypatch):
    rng, screen, sizes = np.random.default_rng(count), io.StringIO(), []
    table = rng.dirichlet(np.ones(count), 1500) * rng.choice([1, 1, 1.5], (1500, 1))
    split = zones.split
    monkeypatch.setattr(zones, "split", lambda *a: sizes.append(1) or split(*a))
    m = tabulated(table, [1] * count, integer=False)
    options = {"initial_data": rows_of(m, table), "max_evals": 2, "tee": screen}
    found = solve(m, "blackbox", objectives=m.goal, **options).blackbox
    assert sorted(values_of(found)) == sorted(enumerated(table, 1))
    assert len(sizes) < len(found.front) / 2 and screen.getvalue().count("\n") < 600


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    ("rule", "undefined"),
    [(pyo.log, [0, 1, 2]), (pyo.sqrt, [0, 1]), (lambda y: 1 / y, [2]), (lambda y: y**1.5, [0, 1])],
)
def test_a_point_is_undefined_if_any_objective_is(rule, undefined, order):
    m = box_model(lambda n: n - 2.0, [(0, 5)], [0])
    m.goal = pyo.Objective([0, 1], rule=lambda m, k: -rule(m.box.output) if k else m.x[0])
    rows = [{"x[0]": n, "box.output": n - 2.0} for n in range(1, 6)]
    options = {"objectives": [m.goal[k] for k in order], "initial_data": rows, "max_evals": 1}
    m.x[0].value = 0
    found = solve(m, "blackbox", **options).blackbox
    statuses = {record.inputs["x[0]"]: record.status for record in found.history}
    assert statuses == {n: "undefined" if n in undefined else "ok" for n in range(6)}
    assert all(record.feasible == (record.status == "ok") for record in found.history)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_there_is_no_answer_if_one_objective_is_never_defined(order):
    m = box_model(lambda n: -1.0 - n, [(0, 3)], [0])
    m.goal = pyo.Objective([0, 1], rule=lambda m, k: pyo.log(m.box.output) if k else m.x[0])
    found = solve(m, "blackbox", objectives=[m.goal[k] for k in order], max_evals=4).blackbox
    assert found.best is None and not found.front and m.x[0].value is None


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_other_variables_are_chosen_so_that_every_objective_is_defined(order):
    m = box_model(lambda n: 1.0 + n, [(0, 2)], [0])
    m.area = pyo.Var(bounds=(0, 4))
    m.goal = pyo.Objective(
        [0, 1], rule=lambda m, k: m.box.output / m.area if k else m.area - m.x[0]
    )
    found = solve(m, "blackbox", objectives=[m.goal[k] for k in order], max_evals=3).blackbox
    assert [record.status for record in found.history] == ["ok"] * 3
    assert all(map(math.isfinite, sum((tuple(r.objectives.values()) for r in found.history), ())))
    assert min(r.objectives["goal[1]"] for r in found.front) == pytest.approx(0.25, abs=1e-4)
