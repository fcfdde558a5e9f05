import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import superstructure
from benchmarks import suites
from kit import Counted
from superstructures import assert_true_and_feasible


def test_the_eight_processes_reach_the_published_optimum_without_enumeration():
    simulator = Counted(superstructure.product)
    m = superstructure.build(simulator)
    found = pyo.SolverFactory("blackbox").solve(m, max_evals=25, target=68.011).blackbox
    assert pyo.value(m.cost) == pytest.approx(68.01, abs=1e-3)
    assert [p for p in m.built if m.built[p].indicator_var.value] == [2, 4, 6, 8]
    flowsheets = {tuple(itertools.islice(r.inputs.values(), 16)) for r in found.history}
    assert len(flowsheets) < 12  # The logic allows 24.
    outputs = (value for record in found.history for value in record.outputs.values())
    assert len(simulator.calls) <= sum(value is not None for value in outputs)
    assert_true_and_feasible(m)


def test_the_stated_optimum_of_the_treatment_train_is_attained():
    best = [0, 0, 1, 3, 0.7592361, 0.5980165, 1.0, 0.5]
    checked = suites.build_case("choices", "treatment_train").check(np.array(best))
    assert checked.is_feasible
    assert checked.objective == pytest.approx(suites.OPTIMA["choices"]["treatment_train"], rel=1e-5)
