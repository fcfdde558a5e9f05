import io
import pickle
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, box_model, solve

from pyomo_blackbox import ExternalBlackBox, ModelError, WiringError


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4), initialize=2)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5), initialize=3)
    m.v = pyo.Var(["b", "a"], bounds=(0, 9), initialize={"b": 1, "a": 5})
    m.p = pyo.Param(mutable=True, initialize=7)
    return m


def test_every_kind_of_input_arrives_in_its_type(m):
    received = []
    m.first = ExternalBlackBox(function=lambda x: 10 * x, inputs=m.x)
    items = [m.x, m.n, m.p, 4, m.x + m.p, m.first.output, m.v]
    m.box = ExternalBlackBox(function=lambda *args: received.extend(args) or 0, inputs=items)
    m.first.evaluate()
    m.box.evaluate()
    assert received[:-1] == [2, 3, 7, 4, 9, 20]
    assert [type(value) for value in received] == [float, int, *[float] * 4, np.ndarray]
    assert received[-1].tolist() == [1, 5]


@pytest.mark.parametrize("result", [(1, 2), [1, 2], np.array([1, 2]), {"b": 2, "a": 1, "extra": 0}])
def test_outputs_by_position_or_name(m, result):
    m.names = pyo.Set(initialize=["a", "b"])
    m.box = ExternalBlackBox(
        function=lambda *, speed: result, inputs={"speed": m.x}, outputs=m.names
    )
    m.box.evaluate()
    assert [m.box.outputs[name].value for name in "ab"] == [1, 2]


def test_an_existing_var_is_the_output(m):
    m.box = ExternalBlackBox(function=lambda x: {"y": x + 1}, inputs=[m.x], outputs={"y": m.v["a"]})
    m.box.evaluate()
    assert m.box.outputs["y"] is m.v["a"] and m.v["a"].value == 3


def test_indexed_in_a_nested_block_of_an_abstract_model():
    def unit(b):
        b.x = pyo.Var(b.model().periods, bounds=(0, 4))
        b.box = ExternalBlackBox(
            b.model().periods, function=lambda x, t: (x - t) ** 2, inputs=lambda b, t: [b.x[t], t]
        )

    m = pyo.AbstractModel()
    m.periods = pyo.Set()
    m.y = pyo.Var(bounds=(0, 1))
    m.plain = ExternalBlackBox(function=lambda y: y, inputs=[m.y])
    m.unit = pyo.Block(rule=unit)
    m.cost = pyo.Objective(
        rule=lambda m: m.plain.output + sum(b.output for b in m.unit.box.values())
    )
    instance = m.create_instance({None: {"periods": {None: [1, 3]}}})
    solve(instance, max_evals=60)
    assert [x.value for x in instance.unit.x.values()] == pytest.approx([1, 3], abs=1e-3)
    assert instance.y.value == 0


def test_clone_shares_the_function_and_nothing_else(m, caplog):
    class Licensed:
        def __init__(self):
            self.lock, self.count = threading.Lock(), 0

        def __call__(self, x):
            self.count += 1
            return x

    simulator = Licensed()
    m.box = ExternalBlackBox(function=simulator, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.box.output)
    twin = m.clone()
    solve(twin, max_evals=3)
    assert simulator.count == 3 and m.box.output.value is None and not caplog.records


def test_pickle_keeps_a_lambda(m):
    m.box = ExternalBlackBox(
        [1, 2], function=lambda x: x + m.p.value, inputs=lambda m, i: [i * m.x]
    )
    m.cost = pyo.Objective(expr=m.box[2].output)
    twin = pickle.loads(pickle.dumps(m))
    solve(twin, max_evals=20)
    assert pyo.value(twin.cost) == 7


def test_printing_calls_no_simulator():
    m, text = box_model(), io.StringIO()
    m.pprint(ostream=text)
    solve(m, max_evals=4)
    m.display(ostream=text)
    assert "x[0]" in text.getvalue() and len(m.simulator.calls) == 4
    assert m.box.link[0].slack() == 0


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_an_algebraic_solver_refuses_the_model(name):
    m = box_model()
    m.box.output.setlb(-5)
    with pytest.raises(Exception, match="(?i)degree|nonlinear|external"):
        pyo.SolverFactory(name).solve(m)
    assert m.box.output.value is None


def test_evaluate_lets_exceptions_through(m):
    m.box = ExternalBlackBox(function=lambda x: x / 0, inputs=m.x)
    with pytest.raises(ZeroDivisionError):
        m.box.evaluate()
    m.x.value = None
    with pytest.raises(ModelError, match="'x' has no value"):
        m.box.evaluate()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: (1, 2, 3), r"'box' expected 2 outputs \(a, b\).*3 values"),
        (lambda x, y: 1.0, "received 1 value"),
        (lambda x, y: {"a": 1, "c": 2}, "names a, c"),
        (lambda x, y: (1, "two"), "not a number"),
        (lambda only: 0, r"2 positional \(x\[0\], x\[1\]\)"),
    ],
)
def test_a_wiring_error_ends_the_run_at_its_first_call(function, message):
    m = box_model(function, outputs=["a", "b"])
    m.cost = pyo.Objective(expr=m.box.outputs["a"])
    if function.__code__.co_argcount == 1:
        m.box.deactivate()
        m.direct = ExternalBlackBox(function=function, inputs=list(m.x.values()))
        m.cost.expr = m.direct.output
    with pytest.raises(WiringError, match=message):
        solve(m)
    assert len(m.simulator.calls) <= 1


def test_a_type_error_inside_the_function_is_a_failed_call():
    m = box_model(lambda x, y: len(x) if x > 0 else x)
    assert 0 < solve(m, max_evals=10).blackbox.n_failed < 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"function": 3.0}, "must be callable"),
        ({"inputs": ["x"]}, "not a Var"),
        ({"outputs": ["a", "a"]}, "twice"),
        ({"outputs": []}, "empty"),
        ({"outputs": {"a": 1}}, "single Var"),
        ({"timeout": -1}, "timeout"),
    ],
)
def test_bad_declarations(m, arguments, message):
    with pytest.raises(ModelError, match=message):
        m.box = ExternalBlackBox(**{"function": Counted(abs), "inputs": [m.x], **arguments})
