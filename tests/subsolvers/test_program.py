import itertools
import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.subsolvers import Program, Status


@pytest.fixture(autouse=True)
def silence(capfd, caplog, recwarn):
    caplog.set_level(logging.INFO, logger="cyipopt")
    yield
    assert capfd.readouterr() == ("", "")
    assert not caplog.get_records("call")
    assert not recwarn.list


def model(size, objective=None, rows=lambda x: [], sense=pyo.minimize, **var_options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **var_options)
    x = list(m.x.values())
    if objective:
        m.cost = pyo.Objective(expr=objective(x), sense=sense)
    m.rows = pyo.ConstraintList()
    for row in rows(x):
        m.rows.add(row)
    return m


def optimum(m, **options):
    solution = Program(m).solve(**options)
    assert solution.status is Status.OPTIMAL, solution.message
    return solution


def hock_schittkowski_71(cost_scale=1.0, row_scale=1.0, unit=1.0):
    def objective(x):
        a, b, c, d = (v / unit for v in x)
        return cost_scale * (a * d * (a + b + c) + c)

    def rows(x):
        yield row_scale * math.prod(v / unit for v in x) >= 25 * row_scale
        yield row_scale * sum((v / unit) ** 2 for v in x) == 40 * row_scale

    start = dict(enumerate(unit * np.array([1.0, 5, 5, 1])))
    return model(4, objective, rows, bounds=(unit, 5 * unit), initialize=start)


SCALES = [(1, 1, 1), *(np.roll([s, 1, 1], k).tolist() for s in (1e7, 1e-7) for k in range(3))]


@pytest.mark.parametrize(("cost", "row", "unit"), SCALES)
def test_nlp_at_any_scale(cost, row, unit):
    m = hock_schittkowski_71(cost, row, unit)
    solution = optimum(m)
    assert solution.objective / cost == pytest.approx(17.0140173, abs=1e-5)
    assert solution.values(m.x) / unit == pytest.approx([1, 4.743, 3.82115, 1.379408], abs=1e-5)
    assert solution.violation <= 1e-7 * row


@pytest.mark.parametrize(("cost", "row", "unit"), SCALES)
@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda a, b: -3 * a - 5 * b, [2, 6]),
        (lambda a, b: (a - 7) ** 2 + (b - 5) ** 2, [52 / 13, 39 / 13]),
    ],
)
def test_lp_and_qp_at_any_scale(objective, expected, cost, row, unit):
    m = model(
        2,
        lambda x: cost * objective(x[0] / unit, x[1] / unit),
        lambda x: [row * (3 * x[0] + 2 * x[1]) / unit <= 18 * row],
        bounds=(0, 6 * unit),
    )
    assert optimum(m).values(m.x) / unit == pytest.approx(expected, abs=1e-5)


def test_convex_qp_goes_to_highs_and_concave_to_ipopt():
    def distance(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + x[0] * x[1]

    assert "HiGHS" in optimum(model(2, distance, bounds=(-5, 5))).message
    farthest = optimum(model(2, distance, sense=pyo.maximize, bounds=(-5, 5), initialize=-1))
    assert "IPOPT" in farthest.message
    assert farthest.objective == pytest.approx(110)


@pytest.mark.parametrize("curvature", [None, lambda v: v**2, lambda v: pyo.exp(v / 2)])
@pytest.mark.parametrize("seed", range(3))
def test_integer_programs_match_enumeration(seed, curvature):
    rng = np.random.default_rng(seed)
    costs, weights = rng.uniform(-6, -1, 4), rng.uniform(1, 3, 4)

    def objective(x):
        return sum(c * v + (curvature(v) if curvature else 0) for c, v in zip(costs, x))

    def load(x):
        return sum(w * v for w, v in zip(weights, x))

    m = model(4, objective, lambda x: [load(x) <= 9], domain=pyo.Integers, bounds=(0, 3))
    best = min(objective(x) for x in itertools.product(range(4), repeat=4) if load(x) <= 9)
    solution = optimum(m)
    assert solution.objective == pytest.approx(best)
    assert (solution.x == np.round(solution.x)).all()
    assert optimum(m, relax_integers=True).objective < best


def plants(count):
    rng = np.random.default_rng(0)
    fixed, rate = rng.uniform(1, 3, count), rng.uniform(0.5, 1.5, count)
    m = model(count, bounds=(0, None))
    m.on = pyo.Var(range(count), domain=pyo.Binary)
    for i in m.x:
        m.rows.add(m.x[i] <= 3 * m.on[i])
    m.rows.add(sum(m.x.values()) == count / 2)
    m.cost = pyo.Objective(expr=sum(fixed[i] * m.on[i] + rate[i] * m.x[i] ** 3 for i in m.x))
    # Equal marginal costs give the least running cost of the plants that are on.
    choices = np.array(list(itertools.product([0, 1], repeat=min(count, 8)))[1:])
    return m, choices @ fixed[:8] + (count / 2) ** 3 / (choices @ rate[:8] ** -0.5) ** 2


def test_big_m_minlp_matches_enumeration():
    m, costs = plants(7)
    assert optimum(m).objective == pytest.approx(costs.min(), rel=1e-6)


def test_node_limit_leaves_an_integral_incumbent():
    m, _ = plants(30)
    solution = Program(m).solve(max_nodes=3)
    assert solution.status is Status.FEASIBLE
    assert set(solution.values(m.on)) == {0, 1}
    assert solution.violation < 1e-7


@pytest.mark.parametrize("shape", [lambda v: v, pyo.exp])
def test_data_is_read_at_every_solve(shape):
    m = model(2, bounds=(0, 10))
    m.price = pyo.Param(mutable=True, initialize=1, within=pyo.Any)
    m.demand = pyo.Param(mutable=True, initialize=4, within=pyo.Any)
    m.share = pyo.Var(initialize=0)
    m.share.fix()
    m.part = pyo.Block()
    m.part.row = pyo.Constraint(expr=pyo.exp(m.share) * m.x[0] + m.x[1] >= m.demand)
    m.part.cost = pyo.Objective(expr=shape((m.price * m.x[0] + 2 * m.x[1]) / 10))
    program = Program(m.part)
    assert program.is_linear == (shape is not pyo.exp)

    def check(expected, **options):
        assert program.solve(**options).values(m.x) == pytest.approx(expected, abs=1e-6)

    check([4, 0])
    m.demand = 6
    check([6, 0])
    m.price = 3
    check([0, 6])
    m.share.fix(math.log(2))
    check([3, 0])
    m.x[0].setub(1)
    check([1, 4])
    check([2, 2], upper=[2, 2])
    assert m.x[0].value is None
    program.solve().load()
    assert m.x[1].value == pytest.approx(4)
    assert program.solve()[m.share] == math.log(2)
    with pytest.raises(KeyError):
        program.index(m.share)
    for datum in (m.price, m.demand):
        datum.value = math.nan
        assert program.solve().status is Status.FAILED
        datum.value = 1


def circle(x):
    return x[0] ** 2 + x[1] ** 2


AWKWARD = {
    "square": (None, lambda x: [circle(x) == 25, x[0] - x[1] == 1], [4, 3]),
    "overdetermined": (
        sum,
        lambda x: [circle(x) == 25, x[0] - x[1] == 1, x[0] * x[1] == 12, x[0] + x[1] == 7],
        [4, 3],
    ),
    "square but redundant": (
        lambda x: -3 * x[0] - 4 * x[1],
        lambda x: [circle(x) == 25, 2 * circle(x) == 50],
        [3, 4],
    ),
    "no interior": (
        lambda x: -3 * x[0] - 4 * x[1],
        lambda x: [circle(x) <= 25, circle(x) >= 25],
        [3, 4],
    ),
    "root at a bound": (
        lambda x: pyo.sqrt(x[0]) + x[1] * pyo.log(x[1]),
        lambda x: [],
        [0, 1 / math.e],
    ),
    "undefined start": (lambda x: x[0] - pyo.log(x[0] - 6) + (x[1] - 1) ** 2, lambda x: [], [7, 1]),
    "steep start": (lambda x: pyo.cosh(9 * (x[0] - 1)) + pyo.cosh(x[1] - 2), lambda x: [], [1, 2]),
    "root of a fixed variable": (
        lambda x: pyo.sqrt(x[0]) + pyo.cosh(x[1] - 2),
        lambda x: [x[0] <= 0],
        [0, 2],
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_nlps(name):
    objective, rows, expected = AWKWARD[name]
    m = model(2, objective, rows, bounds=(0, 10), initialize=5)
    solution = Program(m).solve()
    # The slope of a root is infinite at zero, so no multiplier can certify that optimum.
    assert solution.ok if name == "root at a bound" else solution.status is Status.OPTIMAL
    assert solution.values(m.x) == pytest.approx(expected, abs=1e-5)
    assert solution.violation < 1e-7


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("shape", [lambda v: v, lambda v: v**2, pyo.cosh])
def test_infeasible_and_unbounded(shape, domain):
    def rows(x):
        return [x[0] + x[1] >= 5, x[0] + 2 * x[1] <= 4]

    m = model(2, lambda x: shape(x[0]), rows, domain=domain, bounds=(0, 9))
    solution = Program(m).solve()
    assert solution.status is Status.INFEASIBLE
    assert solution.violation > 0.1
    assert ((solution.x >= 0) & (solution.x <= 9)).all()
    assert Program(m).solve(lower=[3, 0], upper=[2, 9]).status is Status.INFEASIBLE
    m = model(2, lambda x: shape(x[0]) - x[1], lambda x: [x[1] >= x[0]], domain=domain)
    assert Program(m).solve().status is Status.UNBOUNDED


def test_nothing_left_to_choose():
    m = model(2, circle, lambda x: [x[0] * x[1] >= 2], initialize=2)
    assert optimum(m, lower=[1, 3], upper=[1, 3]).objective == 10
    m.x.fix()
    program = Program(m)
    assert program.variables == []
    assert program.solve().objective == 8
    m.x[0].fix(0.25)
    assert (program.solve().status, program.solve().violation) == (Status.INFEASIBLE, 1.5)
    assert optimum(pyo.ConcreteModel()).objective == 0


@pytest.mark.parametrize("shape", [lambda v: v, lambda v: v**2, pyo.exp])
def test_constraint_without_free_variables(shape):
    m = model(2, lambda x: shape(x[0]), lambda x: [x[1] ** 2 <= 4], bounds=(1, 3))
    m.x[1].fix(2)
    program = Program(m)
    assert program.solve().x == pytest.approx([1])
    m.x[1].fix(3)
    assert program.solve().status is Status.INFEASIBLE


def test_iteration_limit_gives_a_feasible_point():
    m = model(2, lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, initialize=-1)
    assert Program(m).solve(max_iterations=2).status is Status.FEASIBLE


def test_options_file_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert optimum(hock_schittkowski_71()).objective == pytest.approx(17.0140173)


def test_interrupt_in_a_callback_propagates():
    calls = itertools.count()

    def function(v):
        if next(calls) == 25:
            raise KeyboardInterrupt
        return (v - 1) ** 4

    m = model(1, initialize=5)
    m.f = pyo.ExternalFunction(function)
    m.cost = pyo.Objective(expr=m.f(m.x[0]))
    with pytest.raises(KeyboardInterrupt):
        Program(m).solve()
    assert next(calls) == 26


def test_blocks_that_cannot_be_compiled_are_named():
    m = model(2, circle)
    m.other = pyo.Objective(expr=m.x[0])
    with pytest.raises(ModelError, match="cost, other"):
        Program(m)
    m.other.deactivate()
    m.choice = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(ModelError, match="choice"):
        Program(m)
