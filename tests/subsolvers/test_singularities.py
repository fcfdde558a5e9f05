"""Poles, logarithms and roots: the optimum is that of enumeration, and no proof is wrong."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import solve
from pyomo.opt import TerminationCondition

from pyomo_blackbox import ExternalBlackBox, solve_block
from pyomo_blackbox.subsolvers import singularities


def random_term(rng, variables):
    a, b = rng.sample(variables, 2)
    inner = rng.choice([a, a, a - 1, a + b, a - b, a * b, 1e-10 * a, 3 - a, a + 1e-12])
    power = rng.choice([-2, -1, -0.5, -1.5, 0.1, 0.5, 0.6, 1.5, 3])
    kinds = [b / inner, 10 / inner, inner**power, b * inner**power, pyo.log(inner)]
    kinds += [pyo.log10(inner), pyo.sqrt(inner), pyo.exp(-1 / inner**2), a, a * b]
    return rng.choice([-3, -1, 0.5, 2]) * rng.choice(kinds)


def value_or_none(expression):
    try:
        value = expression()
    except (ArithmeticError, ValueError, TypeError):
        return None
    return None if isinstance(value, complex) else value


def random_program(seed, is_mixed=False):
    """A model and its least cost. If it is mixed, a continuous variable bounds that cost."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    ranges = [range(low := rng.choice([0, 0, 0, 1, -3]), low + rng.randint(4, 8)) for _ in range(3)]
    m.n = pyo.Var(range(3), within=pyo.Integers, bounds=lambda _, i: (ranges[i][0], ranges[i][-1]))
    variables = list(m.n.values())
    cost, *bodies = (random_term(rng, variables) + random_term(rng, variables) for _ in range(3))
    table = []
    for point in itertools.product(*ranges):
        m.n.set_values(dict(enumerate(point)))
        if None not in (line := [value_or_none(each) for each in (cost, *bodies)]):
            table.append(line)
    m.n.set_values(dict.fromkeys(range(3)))
    m.rows = pyo.ConstraintList()
    for column, body in enumerate(bodies, 1):
        level = rng.choice(table)[column] if table else 0
        limit = level + rng.choice([0.0137, -0.0137]) * max(abs(level), 1)
        m.rows.add(body <= limit)
        table = [line for line in table if line[column] <= limit]
    if is_mixed:
        m.most = pyo.Var()
        m.rows.add(m.most >= cost)
    m.cost = pyo.Objective(expr=m.most if is_mixed else cost)
    return m, min((line[0] for line in table), default=math.inf)


def assert_solved(m, least, needs_proof=True):
    results = solve_block(m)
    condition = results.solver.termination_condition
    if least == math.inf:
        assert results.problem.upper_bound == math.inf
        assert condition == TerminationCondition.infeasible or not needs_proof
    else:
        assert pyo.value(m.cost) == pytest.approx(least, rel=1e-5, abs=1e-5)
        assert results.problem.lower_bound == results.problem.upper_bound or not needs_proof


@pytest.mark.parametrize("seed", range(25))
def test_integer_programs(seed):
    assert_solved(*random_program(seed))


@pytest.mark.parametrize("seed", range(8))
def test_mixed_programs(seed):
    assert_solved(*random_program(seed, is_mixed=True), needs_proof=False)


@pytest.mark.parametrize("seed", range(8))
def test_lattices_that_are_too_large_to_enumerate(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(singularities, "_MOST_ENUMERATED_NODES", 200)
        assert_solved(*random_program(seed), needs_proof=False)


@pytest.mark.parametrize("seed", range(8))
def test_beside_a_black_box(seed):
    m, least = random_program(seed)
    m.k = pyo.Var(within=pyo.Integers, bounds=(0, 2))
    m.box = ExternalBlackBox(function=lambda k: (k - 1) ** 2, inputs=m.k)
    m.cost.expr += m.box.output
    budget = 1 if least == math.inf else 40  # No value of k makes an infeasible program feasible.
    best = solve(m, "blackbox", max_evals=budget).blackbox.best
    if least == math.inf:
        assert best is None
    else:
        assert best.objective == pytest.approx(least, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("top", [10, 10**7, None])
def test_a_pole_at_the_bound_of_an_integer(top):
    m = pyo.ConcreteModel()
    m.trains = pyo.Var(within=pyo.Integers, bounds=(0, top))
    m.turndown = pyo.Constraint(expr=60 / m.trains >= 25)
    m.cost = pyo.Objective(expr=m.trains)
    assert_solved(m, 1)


@pytest.mark.parametrize(
    ("limit", "lowest"),
    [
        (lambda c, n: pyo.log(c) <= -24 - n, 1e-15),
        (lambda c, n: pyo.log10(c) <= -11 - n / 4, 0),
        (lambda c, n: 1 / c >= 1e10 * n, 1e-13),
        (lambda c, n: c**-0.5 >= 1e5 * n, 0),
        (lambda c, n: (c**0.1 - 0.05 * n) ** 2 <= 1e-6, 0),
        (lambda c, n: 1e6 * pyo.sqrt(c) == n, 0),
    ],
)
def test_a_trace_that_scip_takes_for_zero(limit, lowest):
    m = pyo.ConcreteModel()
    m.n, m.trace = pyo.Var(within=pyo.Integers, bounds=(1, 5)), pyo.Var(bounds=(lowest, 1))
    m.purity = pyo.Constraint(expr=limit(m.trace, m.n))
    m.cost = pyo.Objective(expr=m.n)
    assert_solved(m, 1)
    assert m.purity.slack() >= -1e-6


def program_with_a_trace(seed):
    """A model, and the least cost on a logarithmic grid, which is no less than the optimum."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    lowest = rng.choice([0, 1e-16, 1e-12])
    m.n, m.trace = pyo.Var(within=pyo.Integers, bounds=(0, 4)), pyo.Var(bounds=(lowest, 1))

    def term():
        t = m.trace
        kinds = [pyo.log(t), pyo.log10(t) * m.n, pyo.log(t) / m.n, 20 * t**0.1, t**-0.1, t**-0.05]
        return rng.choice([-1, 1]) * rng.choice(kinds) + rng.uniform(-3, 3) * m.n

    m.n.value, m.trace.value = rng.randint(1, 4), 10 ** rng.uniform(-11.5, -7)
    body, miss = term(), term()
    m.row = pyo.Constraint(expr=body <= pyo.value(body) + 0.1)
    m.cost = pyo.Objective(expr=(miss - pyo.value(miss)) ** 2 + m.n)
    least = pyo.value(m.cost)
    for m.n.value, m.trace.value in itertools.product(range(5), np.logspace(-12, 0, 100).tolist()):
        row, cost = value_or_none(body), value_or_none(m.cost)
        if None not in (row, cost) and row <= m.row.ub:
            least = min(least, cost)
    m.n.value = m.trace.value = None
    return m, least


@pytest.mark.parametrize("seed", range(5))
def test_programs_with_a_trace(seed):
    m, least = program_with_a_trace(seed)
    results = solve_block(m)
    assert results.solver.termination_condition != TerminationCondition.infeasible
    assert results.problem.lower_bound <= least + 1e-4, "a wrong proof"
    assert results.problem.upper_bound <= least + 1e-4, "not the optimum"


def test_a_fractional_power_whose_base_is_zero_at_the_optimum(monkeypatch):
    monkeypatch.setattr(singularities, "_MOST_ENUMERATED_NODES", 0)
    m = pyo.ConcreteModel()
    ranges = {"a": (1, 3), "b": (6, 7), "c": (1, 5)}
    m.n = pyo.Var(
        list(ranges), within=pyo.Integers, bounds=ranges, initialize=lambda _, i: ranges[i][0]
    )
    a, b, c = m.n.values()
    m.first = pyo.Constraint(expr=-((3 - a) ** 1.5) - 3 * (c * a) <= -8.7)
    m.second = pyo.Constraint(expr=2 * (b - c) ** -1 - 3 * (b - 1) ** 0.1 <= -3.13)
    m.cost = pyo.Objective(expr=2 * (c * (a + 0.1) ** 0.5))
    assert_solved(m, 2 * math.sqrt(3.1))
