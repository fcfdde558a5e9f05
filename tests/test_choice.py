"""The Choice component by itself, and as the input of a black box."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_blackbox import Choice, ExternalBlackBox, ModelError

FLUIDS = ["water", "1", 1, "=A1"]


def test_value_fix_and_unfix_work_as_on_a_var():
    m = pyo.ConcreteModel()
    m.fluid = Choice(options=FLUIDS, initialize="1")
    assert (m.fluid.value, pyo.value(m.fluid), m.fluid.fixed) == ("1", "1", False)
    m.fluid.fix(1)
    assert [binary.value for binary in m.fluid.chosen.values()] == [0, 0, 1, 0]
    assert m.fluid.fixed
    m.fluid.unfix()
    m.fluid.value = "water"
    m.fluid.fix()
    assert (m.fluid.value, m.fluid.chosen["water"].fixed) == ("water", True)


def test_an_algebraic_solver_can_choose():
    m = pyo.ConcreteModel()
    m.d = Choice(options=[50, 80, 100])
    m.wide = pyo.Constraint(expr=m.d.expr >= 60)
    m.cost = pyo.Objective(expr=m.d.expr)
    pyo.SolverFactory("highs").solve(m)
    assert m.d.value == 80


@pytest.mark.parametrize(
    "options",
    [
        lambda m: {"a": [1, 2], "b": [2, 3]},
        lambda m: m.sizes,
        lambda m: lambda m, i: m.sizes[i],
    ],
)
def test_each_index_may_have_its_own_options_and_start(options):
    m = pyo.ConcreteModel()
    m.sizes = pyo.Set(["a", "b"], initialize={"a": [1, 2], "b": [2, 3]})
    m.d = Choice(["a", "b"], options=options(m), initialize={"b": 3})
    assert [(d.options, d.value) for d in m.d.values()] == [((1, 2), None), ((2, 3), 3)]
    m.d.fix(2)
    assert [(d.fixed, d.value) for d in m.d.values()] == [(True, 2)] * 2


@pytest.mark.parametrize(
    "options", [{"x": 1.5, "y": 2}, {"x": 1, "y": 2}.keys(), {"y", "x"}, np.array(["x", "y"])]
)
def test_options_may_be_any_collection(options):
    m = pyo.ConcreteModel()
    m.c = Choice([1, 2], options=options)
    assert m.clone().c[2].options == ("x", "y")
    assert type(m.c[1].options[0]) is str


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"options": []}, "options is empty"),
        ({"options": ["a", " "]}, "is empty"),
        ({"options": ["a", "b", "a"]}, "'a' is repeated"),
        ({"options": [1, 1.0]}, "1 is repeated"),
        ({"options": "abc"}, "must be a list"),
        ({"options": pyo.Reals}, "must be a list"),
        ({"options": [1, float("nan")]}, "finite number"),
        ({"options": [None, "a"]}, "neither a string"),
        ({"options": [1, 2], "initialize": "1"}, "'1' is not among the options"),
    ],
)
def test_bad_options_name_their_cause(given, cause):
    with pytest.raises(ModelError, match=f"Choice 'c': .*{cause}"):
        pyo.ConcreteModel().c = Choice(**given)


def test_the_function_gets_the_options_themselves():
    m, seen = pyo.ConcreteModel(), {}
    m.fluid = Choice([1, 2], options=FLUIDS, initialize={1: "1", 2: 1})
    m.d = Choice([1, 2], options=[6, 4], initialize=4)
    m.wall = pyo.Var(within=[0.1, 0.3], initialize=0.3)
    inputs = {"first": m.fluid[1], "all": m.fluid, "size": m.d[1], "sizes": m.d, "wall": m.wall}
    m.box = ExternalBlackBox(function=lambda **given: seen.update(given) or 0.0, inputs=inputs)
    m.box.evaluate()
    assert repr([seen["first"], seen["size"], seen["wall"]]) == "['1', 4, 0.3]"
    assert repr([seen["all"].tolist(), seen["sizes"].tolist()]) == "[['1', 1], [4, 4]]"


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_an_abstract_model_is_filled_and_copied(copy):
    abstract = pyo.AbstractModel()
    abstract.names = pyo.Set()
    abstract.start = pyo.Param(within=abstract.names)
    abstract.fluid = Choice(options=abstract.names, initialize=abstract.start)
    abstract.other = Choice([1], options=lambda m, i: m.names)
    abstract.box = ExternalBlackBox(function=lambda name: len(name), inputs=abstract.fluid)
    m = abstract.create_instance(
        {None: {"names": {None: ["air", "water"]}, "start": {None: "air"}}}
    )
    twin = copy(m)
    twin.fluid.value = "water"
    for model in (m, twin):
        model.box.evaluate()
    assert (m.box.output.value, twin.box.output.value) == (3, 5)


def test_an_option_that_is_ruled_out_stays_so():
    m = pyo.ConcreteModel()
    m.fluid = Choice(options=FLUIDS)
    m.fluid.chosen["water"].fix(0)
    with pytest.raises(ModelError, match="'water' is ruled out"):
        m.fluid.set_value("water")
    m.fluid.set_value(None)
    m.fluid.fix("1")
    m.fluid.fix(1)
    m.fluid.unfix()
    assert [(b.fixed, b.value) for b in m.fluid.chosen.values()] == [(1, 0), (0, 0), (0, 1), (0, 0)]


def test_a_category_says_why_it_has_no_expr():
    m = pyo.ConcreteModel()
    m.fluid = Choice(options=FLUIDS)
    with pytest.raises(AttributeError, match=r"has names.*chosen\[option\]"):
        _ = m.fluid.expr


@pytest.mark.parametrize(
    "mistake", [lambda c, x: 2 * c, lambda c, x: x / c, lambda c, x: c**2, lambda c, x: c <= 50]
)
def test_a_choice_in_an_expression_says_what_to_write(mistake):
    m = pyo.ConcreteModel()
    m.x, m.pipe, m.fluid = pyo.Var(), Choice(options=[25, 40]), Choice(options=FLUIDS)
    with pytest.raises(TypeError, match=r"Write pipe\.expr"):
        mistake(m.pipe, m.x)
    with pytest.raises(TypeError, match=r"fluid\.chosen\[option\]"):
        mistake(m.fluid, m.x)
