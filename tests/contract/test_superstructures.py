import pyomo.environ as pyo
import pytest
from kit import solve
from superstructures import (
    BEST_REACTOR,
    BEST_REACTOR_COST,
    Train,
    assert_true_and_feasible,
    chosen,
    reactors,
)


def test_the_best_unit_is_chosen_and_only_chosen_units_are_called(solver):
    m = reactors()
    found = solve(m, solver, max_evals=24).blackbox
    assert chosen(m) == set(found.disjuncts) == {f"reactor[{BEST_REACTOR}]"}
    assert pyo.value(m.cost) == pytest.approx(BEST_REACTOR_COST, abs=1e-3)
    for name, simulator in m.simulators.items():
        records = [r for r in found.history if r.inputs[f"reactor[{name}].indicator_var"]]
        assert simulator.calls == [(r.inputs[f"T[{name}]"],) for r in records]
        assert len(set(simulator.calls)) == found.n_calls[f"reactor[{name}].unit"] == len(records)
    assert sum(found.n_calls.values()) == found.n_evals <= 24
    assert_true_and_feasible(m)


def test_units_in_series_reach_the_optimum_of_enumeration(solver):
    train = Train(stages=2, units=2, seed=1)
    m = train.model()
    least = min(train.costs().values())
    found = solve(m, solver, max_evals=24, target=least * 1.001).blackbox
    assert pyo.value(m.cost) == pytest.approx(least, rel=1e-3)
    assert found.bound is None and not found.n_failed
    assert_true_and_feasible(m)


def test_the_method_alone_takes_a_superstructure(solver):
    m = reactors()
    found = solve(m, solver, max_evals=24, refine=False).blackbox
    assert not any(r.step.startswith(("refinement", "flowsheet")) for r in found.history)
    assert chosen(m) == {f"reactor[{BEST_REACTOR}]"}
    assert_true_and_feasible(m)
