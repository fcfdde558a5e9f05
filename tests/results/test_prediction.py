import copy
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve, values_of
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox, OptionError


def wave(x, y):
    return math.sin(2 * x) + (y - 0.3) ** 2 + 0.2 * x * y


def from_rows(m, rows, **options):
    """The results of a study that has these calls and no others."""
    with pyo.SolverFactory("blackbox").study(m, initial_data=rows, **options) as study:
        pass
    return study.results.blackbox


def only(values):
    [value] = values.values()
    return value


def assert_near(prediction, truth, most):
    """Each true output lies within three errors, and those are of some use."""
    for value, error, true in zip(prediction.outputs.values(), prediction.errors.values(), truth):
        assert abs(value - true) <= 3 * error + 1e-9 and error < most


def unpickled(found):
    return pickle.loads(pickle.dumps(found))


@pytest.fixture(scope="module")
def plain():
    m = box_model(wave, [(-2, 2), (-1, 1)], sense=pyo.maximize)
    m.scale = pyo.Param(mutable=True, initialize=2)
    m.limit = pyo.Constraint(expr=m.scale * m.box.output <= 5)
    return m, solve(m, "rbfopt", max_evals=30).blackbox


def test_a_prediction_is_near_the_truth_and_touches_nothing(plain):
    m, found = plain
    before = values_of(m), len(m.simulator.calls)
    prediction = found.predict({"x[0]": -0.4, "x[1]": 0.2})
    assert prediction.outputs.keys() == prediction.errors.keys() == found.best.outputs.keys()
    assert_near(prediction, [wave(-0.4, 0.2)], 0.3)
    assert (prediction.objective, prediction.violation) == (only(prediction.outputs), 0)
    assert found.predict({"x[0]": 1}) == found.predict(found.best.inputs | {"x[0]": 1.0})
    assert (values_of(m), len(m.simulator.calls)) == before


def test_a_simulated_point_gives_what_was_simulated(plain):
    found = plain[1]
    for record in found.history:
        outputs, errors, *rest, _ = vars(found.predict(record.inputs)).values()
        assert (outputs, only(errors)) == (record.outputs, 0)
        assert rest == [record.objective, record.violation]
    assert found.predict({}).objective == found.best.objective


def test_errors_grow_beyond_the_calls_and_a_broken_bound_is_a_violation():
    m = box_model(lambda x: 0.0, [(0.1, 10)])
    rows = [{"x[0]": x, m.box.output.name: math.exp(-x) + 0.1} for x in np.linspace(2, 4, 7)]
    found = from_rows(m, rows)
    for side in ((3.1, 4.5, 6, 9, 30), (2.9, 1.5, 0.5, -3)):
        errors = [only(found.predict({"x[0]": x}).errors) for x in side]
        assert errors == sorted(errors) and 100 * errors[0] < errors[-1] < math.inf
    assert found.predict({"x[0]": 12}).violation == 2


def test_neither_a_changed_model_nor_pickling_changes_a_prediction():
    m = box_model(wave)
    m.price, m.z = pyo.Param(mutable=True, initialize=3), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.z**3 == m.price * (m.box.output + 4))
    m.cost.expr = m.z
    found, point = solve(m, max_evals=12).blackbox, {"x[0]": 0.5, "x[1]": 0.1}
    early = unpickled(found)
    m.price = 100
    m.x[0].fix(0)
    m.del_component(m.cover)
    prediction = found.predict(point)
    assert prediction.objective == pytest.approx((3 * (only(prediction.outputs) + 4)) ** (1 / 3))
    for other in (early, unpickled(early), unpickled(found), copy.deepcopy(found), found):
        assert other.predict(point) == prediction


def test_pickled_results_name_what_they_lack():
    m = box_model(wave)
    m.tariff = pyo.ExternalFunction(lambda y: 2 * y, lambda args, fixed: [2.0])
    m.cost.expr = m.tariff(m.box.output)
    found = solve(m, max_evals=6).blackbox
    prediction = found.predict({"x[0]": 0.1})
    assert prediction.objective == pytest.approx(2 * only(prediction.outputs))
    with pytest.raises(OptionError, match="ExternalFunction 'tariff'"):
        unpickled(found).predict({})


@pytest.fixture(scope="module")
def mixed():
    m = pyo.ConcreteModel()
    m.fluid, m.n = (
        Choice(options=["oil", "water", "air"]),
        pyo.Var(within=pyo.Integers, bounds=(1, 6)),
    )
    m.y, m.x = pyo.Var(range(3), within=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.one = pyo.Constraint(expr=sum(m.y.values()) == 1)
    m.box = ExternalBlackBox(
        function=lambda fluid, n, size, x: len(fluid) + 0.5 * n + size + (x - 0.5) ** 2,
        inputs=[m.fluid, m.n, m.y[0] + 2 * m.y[1] + 4 * m.y[2], m.x],
    )
    m.cost = pyo.Objective(expr=m.box.output)
    return unpickled(solve(m, "pbnb", max_evals=30, refine=False).blackbox)


def test_choices_integers_and_binaries(mixed):
    assert_near(mixed.predict({"fluid": "water", "n": 4, "y[2]": 1, "x": 0.2}), [11.09], 0.2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([0.5], "takes a dict"),
        ({"fluids": "oil"}, "Did you mean 'fluid'"),
        ({"fluid": "tar"}, "one of .*'water'.*not 'tar'"),
        ({"fluid": ["oil"]}, "one of its options"),
        ({"n": 2.5}, "whole number"),
        ({"x": math.nan}, "finite number"),
        ({"x": 10**400}, "finite number"),
        ({"x": "0.5"}, "finite number"),
        ({"y[0]": 1, "y[1]": 1}, "No option"),
    ],
)
def test_bad_inputs_are_named(mixed, inputs, message):
    with pytest.raises(OptionError, match=message):
        mixed.predict(inputs)


def test_an_error_upstream_is_carried_through_a_box_that_is_well_known():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 6))
    m.first = ExternalBlackBox(function=math.sin, inputs=[m.x])
    m.second = ExternalBlackBox(function=lambda u: 1 - 10 * u, inputs=[m.first.output])
    m.cost = pyo.Objective(expr=m.second.output)
    prediction = solve(m, "pbnb", max_evals=7, refine=False).blackbox.predict({"x": 2.2})
    assert_near(prediction, [math.sin(2.2), 1 - 10 * math.sin(2.2)], 10)
    first, second = prediction.errors.values()
    assert first > 1e-4 and second == pytest.approx(10 * first, rel=0.2)


def test_a_torn_stream_is_an_input_and_an_open_recycle_a_violation():
    m = pyo.ConcreteModel()
    m.x, m.back = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 4))
    m.box = ExternalBlackBox(function=lambda x, back: x + back / 2, inputs=[m.x, m.back])
    m.loop = pyo.Constraint(expr=m.back == m.box.output)
    m.cost = pyo.Objective(expr=(m.box.output - 1) ** 2)
    found = solve(m, max_evals=12).blackbox
    assert found.predict({"x": 0.8, "back": 1.6}).violation == pytest.approx(0, abs=1e-3)
    assert found.predict({"x": 0.8}).violation == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("is_common", [True, False])
def test_instances_of_one_simulator(is_common):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 1))
    m.box = ExternalBlackBox(
        range(3), function=wave, inputs=lambda m, t: [m.x[0 if is_common else t], t / 2]
    )
    m.cost = pyo.Objective(expr=sum(box.output for box in m.box.values()))
    found = solve(m, "pbnb", max_evals=10, refine=False).blackbox
    prediction = found.predict(dict.fromkeys(found.variables, 0.35))
    assert_near(prediction, [wave(0.35, t / 2) for t in range(3)], 0.1)


def two_stages():
    """Two stages of two units each. A unit gives its number plus a parabola in its setting."""
    m = pyo.ConcreteModel()
    m.loss, m.unit = pyo.Var(range(2), bounds=(0, 20)), Disjunct(range(4))
    m.fee = pyo.Param(mutable=True, initialize=1)
    for k, unit in m.unit.items():
        unit.x = pyo.Var(bounds=(0, 1))
        unit.box = ExternalBlackBox(function=lambda x, k=k: k + (x - 0.5) ** 2, inputs=[unit.x])
        unit.sets = pyo.Constraint(expr=m.loss[k // 2] == unit.box.output + m.fee)
    m.stage = Disjunction(range(2), rule=lambda m, s: [m.unit[2 * s], m.unit[2 * s + 1]])
    m.cost = pyo.Objective(expr=m.loss[0] + m.loss[1])
    rows = [
        {f"unit[{k}].indicator_var": int(k in pair) for k in range(4)}
        | {f"unit[{k}].x": x for k in pair}
        | {m.unit[k].box.output.name: k + (x - 0.5) ** 2 for k in pair}
        for pair in ((0, 2), (1, 3))
        for x in np.linspace(0, 1, 7)
    ]
    return m, from_rows(m, rows)


def test_any_flowsheet_can_be_named():
    m, found = two_stages()
    early, m.fee = unpickled(found), 50
    for pair in ((0, 3), (1, 2), (1, 3)):
        inputs = {f"unit[{k}].indicator_var": 1 for k in pair} | {f"unit[{pair[0]}].x": 0.9}
        prediction = found.predict(inputs)
        assert prediction.objective == pytest.approx(sum(pair) + 2.16, abs=1e-3)
        assert [error is not None for error in prediction.errors.values()] == [
            k in pair for k in range(4)
        ]
    assert early.predict(inputs) == prediction and m.fee.value == 50
    assert found.predict({"unit[0].indicator_var": 0}).objective == pytest.approx(5)
    with pytest.raises(OptionError, match="rule out"):
        found.predict({"unit[0].indicator_var": 1, "unit[1].indicator_var": True})
    with pytest.raises(OptionError, match="only the flowsheets that were simulated"):
        early.predict({"unit[1].indicator_var": 1})


def test_a_front_has_all_its_objectives():
    m = box_model(lambda x: x * x, [(0, 2)])
    m.size = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    found = solve(m, objectives=[m.cost, m.size], max_evals=10).blackbox
    objectives = found.predict({"x[0]": 1.3}).objectives
    assert objectives == pytest.approx({"cost": 1.69, "size": 1.3}, abs=1e-3)
    assert found.predict(found.knee.inputs).objectives == found.knee.objectives


def test_under_noise_the_error_is_that_of_the_mean():
    rng = np.random.default_rng(0)
    m = box_model(lambda x: 0.0, [(0, 3)], noisy=True)
    xs = np.tile(np.linspace(0, 3, 12), 10)
    rows = [{"x[0]": x, m.box.output.name: math.sin(x) + rng.normal(0, 0.1)} for x in xs]
    found = from_rows(m, rows)
    for x in (xs[4], 2.0):
        prediction = found.predict({"x[0]": x})
        assert_near(prediction, [math.sin(x)], 0.04)
        assert only(prediction.errors) > 0.008


def test_failures_flags_and_sentinels_do_not_spoil_the_rest():
    def legacy(x):
        return None if x < 0.1 else (1e20, 0, math.nan) if x > 0.7 else (math.cos(3 * x), 1, x)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=legacy, inputs=[m.x], outputs=["cost", "ok", "size"])
    m.works = pyo.Constraint(expr=m.box.outputs["ok"] == 1)
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    found = solve(m, "pbnb", max_evals=25, refine=False).blackbox
    good, bad = found.predict({"x": 0.43}), found.predict({"x": 0.9})
    assert (good.objective, good.violation) == (pytest.approx(math.cos(1.29), abs=1e-3), 0)
    assert bad.violation == 1
    coded = next(record for record in found.history if record.inputs["x"] > 0.7)
    assert list(found.predict(coded.inputs).outputs.values())[:2] == [1e20, 0]


def test_no_call_and_one_call():
    with pytest.raises(OptionError, match="'box' has had no successful call"):
        solve(box_model(lambda x, y: None), max_evals=3).blackbox.predict({})
    found = solve(box_model(wave), max_evals=1).blackbox
    assert only(found.predict({}).errors) == 0
    elsewhere = found.predict({"x[0]": 1.7})
    assert (elsewhere.outputs, only(elsewhere.errors)) == (found.best.outputs, math.inf)


def test_a_profile_of_many_outputs():
    times = np.linspace(0, 2, 200)
    m = pyo.ConcreteModel()
    m.k = pyo.Var(bounds=(0.5, 3))
    m.times = pyo.RangeSet(200)
    m.box = ExternalBlackBox(function=lambda k: np.exp(-k * times), inputs=[m.k], outputs=m.times)
    m.cost = pyo.Objective(expr=sum(m.box.outputs.values()))
    found = solve(m, "pbnb", max_evals=10, refine=False).blackbox
    assert_near(found.predict({"k": 1.1}), np.exp(-1.1 * times), 0.01)


def test_a_snapshot_predicts_from_its_own_calls_and_leaves_the_search_alone():
    def run(is_watched):
        m = box_model(wave)
        m.z = pyo.Var(bounds=(-3, 3))
        m.cost.expr = m.box.output + (m.z**2 - 1) ** 2 + m.z * m.x[0]
        snapshots, early = [], []
        with pyo.SolverFactory("blackbox").study(m, max_evals=8) as study:
            while requests := study.ask():
                study.tell(requests[0], wave(*requests[0].args))
                if is_watched and len(study.snapshot().history) == 4:
                    snapshots += study.snapshot(), study.snapshot()
                    early.append(snapshots[0].predict({"x[0]": 0.7}))
        assert [each.predict({"x[0]": 0.7}) for each in snapshots[1:2]] == early[:1]
        return [record.inputs for record in study.results.blackbox.history], len(early)

    assert run(True) == (run(False)[0], 1)
