"""Long catalogues and categories. examples/benchmarks/scale.py has their time and memory."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import SOLVERS, solve

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError
from pyomo_blackbox.model import Problem
from pyomo_blackbox.subsolvers import CompiledExpressions

COUNT = 130  # Surrogates see codes in place of so many indicators.


def loss(option, x):
    return (option / COUNT - 0.37) ** 2 + (x - 0.2) ** 2


def model(form):
    """Returns it, and its binaries. Option 3 is ruled out, and each has a price."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    if form == "binaries":
        m.y = pyo.Var(range(COUNT), domain=pyo.Binary)
        m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
        binaries, given, option = list(m.y.values()), m.y, np.argmax
    else:
        m.part = Choice(options=[form(k) for k in range(COUNT)])
        binaries, given, option = list(m.part.chosen.values()), m.part, float
    m.box = ExternalBlackBox(function=lambda k, x: loss(option(k), x), inputs=[given, m.x])
    m.stock = pyo.Constraint(expr=binaries[3] == 0)
    price = sum(1e-3 * (k % 7) * y * m.x for k, y in enumerate(binaries))
    m.cost = pyo.Objective(expr=m.box.output + price)
    return m, binaries


@pytest.mark.parametrize(
    ("form", "solver"), [*((str, s) for s in SOLVERS), (float, "blackbox"), ("binaries", "pbnb")]
)
def test_each_record_loads_as_the_design_that_was_simulated(form, solver):
    m, binaries = model(form)
    found = pickle.loads(pickle.dumps(solve(m, solver, max_evals=10).blackbox))
    for record in found.history:
        found.load(record, m)
        [k] = [k for k, y in enumerate(binaries) if y.value]
        true = loss(k, m.x.value) + 1e-3 * (k % 7) * m.x.value
        assert k != 3 and record.objective == pytest.approx(true) == pyo.value(m.cost)


@pytest.mark.parametrize("form", [str, "binaries"])
def test_each_option_has_its_own_few_features_in_calls_and_algebra_alike(form):
    problem = Problem(model(form)[0], 1e-6, np.random.default_rng(0))
    [box], flowsheet = problem.boxes, problem.sequence
    states = flowsheet.blank_states(np.array([[k, 0.5] for k in range(COUNT - 1)]))
    features = box.features(box.batch_inputs(states))
    known = problem.algebra.variables(flowsheet.known)
    assert (
        CompiledExpressions(box.features.expressions, known).batch_values(states) == features
    ).all()
    assert len(np.unique(features, axis=0)) == COUNT - 1 > 3 * features.shape[1]


def test_too_many_options_are_refused():
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match="'part' has more than 50,000 options"):
        m.part = Choice(options=np.arange(50_001))
    for domain in (pyo.RangeSet(0, 10**12, 2), [k**2 for k in range(50_001)]):
        m = pyo.ConcreteModel()
        m.size = pyo.Var(within=domain)
        m.box = ExternalBlackBox(function=abs, inputs=m.size)
        m.cost = pyo.Objective(expr=m.box.output)
        with pytest.raises(ModelError, match="'size' has more than"):
            solve(m)


def test_evenly_spaced_values_may_be_more():
    m = pyo.ConcreteModel()
    m.size = pyo.Var(within=pyo.RangeSet(0, 120_000, 2))
    m.box = ExternalBlackBox(function=lambda size: (size - 700) ** 2, inputs=m.size)
    m.cost = pyo.Objective(expr=m.box.output)
    assert solve(m, max_evals=3).blackbox.n_evals == 3 and m.size.value % 2 == 0
