import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks.discrete_problems import binaries
from kit import box_model, solve

from pyomo_blackbox.methods.idone import LatticeSurrogate, relu_minimum_block
from pyomo_blackbox.subsolvers import Program
from pyomo_blackbox.surrogates.relu import ReluModel


@pytest.mark.parametrize("advanced", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_lp_equals_enumeration_for_random_weights(advanced, seed):
    lower, upper = [0, -1, 2], [3, 1, 4]
    model = ReluModel(lower, upper, advanced)
    model.weights = np.random.default_rng(seed).normal(size=len(model.weights))
    points = list(itertools.product(*(range(a, b + 1) for a, b in zip(lower, upper))))
    block = relu_minimum_block(lower, upper, model.weights, advanced)
    block.pprint(ostream=io.StringIO())
    program = Program(block)
    assert program.is_linear and not program.has_integers
    program.solve().load()
    assert pyo.value(block.surrogate) == pytest.approx(model.predict(points).min())
    assert [pyo.value(x) for x in block.x.values()] == pytest.approx(
        points[model.predict(points).argmin()]
    )


@pytest.mark.parametrize("surrogate", ["basic", "advanced"])
def test_the_four_city_tour(surrogate):
    distances = np.array([[0, 10, 15, 20], [10, 0, 35, 25], [15, 35, 0, 30], [20, 25, 30, 0]])

    def length(*choices):
        left = [1, 2, 3]
        tour = [0, *[left.pop(choice - 1) for choice in choices], *left, 0]
        return distances[tour[:-1], tour[1:]].sum()

    m = box_model(length, [(1, 3), (1, 2)], integers=(0, 1))
    solve(m, "idone", refine=False, surrogate=surrogate)
    assert pyo.value(m.cost) == 80


def binary_model(function, n, **options):
    return box_model(lambda *x: function(np.array(x)), [(0, 1)] * n, integers=range(n), **options)


def test_100_noisy_binaries_within_the_papers_calls():
    problem = binaries(0)
    m = binary_model(problem.noisy, 100, noisy=True)
    solve(m, "idone", refine=False, max_evals=700)
    assert problem.true(np.array([x.value for x in m.x.values()])) == 0


@pytest.mark.parametrize("solver", ["idone", "blackbox"])
def test_150_binaries(solver):
    m = binary_model(binaries(1, 150).true, 150)
    assert solve(m, solver, max_evals=1000, target=0).blackbox.stop_reason == "target"


def test_an_integer_range_of_a_million():
    m = box_model(lambda i, j: abs(i - 654_321) + abs(j - 3), [(0, 10**6), (0, 5)], integers=(0, 1))
    solve(m, "idone", refine=False, max_evals=300, target=0)
    assert pyo.value(m.cost) <= 100


@pytest.mark.parametrize("solver", ["idone", "blackbox"])
def test_a_cardinality_constraint_holds_at_every_call(solver):
    weights = np.random.default_rng(0).normal(size=24)
    m = binary_model(lambda x: weights @ x, 24)
    m.count = pyo.Constraint(expr=sum(m.x.values()) == 5)
    best = np.sort(weights)[:5].sum()
    assert solve(m, solver, max_evals=150, target=best + 1e-9).blackbox.stop_reason == "target"
    assert {sum(call) for call in m.simulator.calls} == {5}


def test_annealing_leaves_local_optima_of_a_rugged_chain():
    """Dynamic programming along the chain gives the true minimum."""
    links = np.random.default_rng(0).random((21, 3, 3))
    lowest = np.zeros(3)
    for link in links:
        lowest = (lowest[:, None] + link).min(axis=0)
    m = box_model(
        lambda *x: links[range(21), x[:-1], x[1:]].sum(), [(0, 2)] * 22, integers=range(22)
    )
    found = solve(m, "blackbox", max_evals=600).blackbox
    assert "annealing" in {record.step for record in found.history}
    assert pyo.value(m.cost) <= lowest.min() + 0.15 * (links.mean() * 21 - lowest.min())


def test_the_minimum_under_knapsacks_is_exact(monkeypatch):
    """Enumeration checks each minimum that the solver finds."""
    n, rng = 18, np.random.default_rng(0)
    sizes = rng.integers(20, 100, (3, n))
    points = np.array(list(itertools.product([0, 1], repeat=n)))
    allowed = points[(points @ sizes.T <= sizes.sum(axis=1) // 2).all(axis=1)]
    minimizer, excesses = LatticeSurrogate.minimizer, []

    def checked(surrogate):
        found, tables = minimizer(surrogate), np.array(surrogate._model.tables())
        slopes = tables[:, 1] - tables[:, 0]
        excesses.append(found @ slopes - (allowed @ slopes).min())
        return found

    monkeypatch.setattr(LatticeSurrogate, "minimizer", checked)
    m = binary_model(lambda x: -sizes.sum(axis=0) @ x, n)
    m.room = pyo.Constraint(
        range(3),
        rule=lambda m, k: (
            sum(int(s) * m.x[i] for i, s in enumerate(sizes[k])) <= int(sizes[k].sum() // 2)
        ),
    )
    solve(m, "idone", refine=False, surrogate="basic", max_evals=25)
    assert len(excesses) > 20 and max(excesses) < 1e-7
