"""A result's known standard error weights it, wherever the result comes from or goes."""

import math
import random

import pyomo.environ as pyo
import pytest
from kit import box_model, in_series, solve

from pyomo_blackbox import DataError, ExternalBlackBox, Measurement, WiringError


def study_of(m, **options):
    return pyo.SolverFactory("blackbox").study(m, **options)


def line(**options):
    return box_model(bounds=[(0, 1)], noisy=True, **options)


def test_the_answer_is_the_weighted_mean_of_its_replicates():
    m = line()
    m.cost.expr = 3 * m.box.output
    with study_of(m) as study:
        for value, error in [(1.0, 0.1), (1.3, 0.2), (-50, 100)]:
            study.add("box", [0.5], Measurement(value, error))
        study.add("box", [0.9], Measurement(-5, 20))  # Lower, but it says next to nothing.
    found, total = study.results.blackbox, 100 + 25 + 1e-4
    assert m.x[0].value == 0.5 and found.n_replications == 3
    assert m.box.output.value == pytest.approx((100 + 25 * 1.3 - 50e-4) / total)
    assert found.output_errors == pytest.approx({"box.output": total**-0.5})
    assert found.standard_error == pytest.approx(3 * total**-0.5)


def test_what_a_measurement_feeds_takes_its_weight():
    m = in_series()
    m.first._noisy = True
    with study_of(m) as study:
        for value, error in [(1.0, 0.01), (3.0, 10.0)]:
            study.add("first", [0.5], Measurement(value, error))
            study.add("second", {"y": value, "b": 1}, 2 * value)
    assert (m.first.output.value, m.second.output.value) == pytest.approx((1, 2), abs=1e-4)


@pytest.mark.parametrize("others", [lambda value: Measurement(value, 0.01), float])
def test_the_surrogate_discounts_results_with_large_errors(others):
    def miss(doubtful):
        rng = random.Random(0)
        with study_of(line()) as study:
            for k in range(12):
                study.add("box", [k / 11], others((k / 11 - 0.4) ** 2 + rng.gauss(0, 0.01)))
            for x in (0.68, 0.7, 0.72):
                study.add("box", [x], doubtful(-1.0))
            return abs(study.snapshot().predict({"x[0]": 0.7}).objective - 0.09)

    assert miss(lambda value: Measurement(value, 5.0)) < 0.02
    assert miss(others) > 0.2


def test_the_search_is_not_misled_by_results_with_large_errors():
    def distance(wrap):
        rng = random.Random(1)

        def simulate(x, y):
            error = rng.choice([0.002, 2.0])
            return wrap((x - 0.3) ** 2 + (y + 0.6) ** 2 + rng.gauss(0, error), error)

        solve(m := box_model(simulate, noisy=True), max_evals=40)
        return math.dist((m.x[0].value, m.x[1].value), (0.3, -0.6))

    assert distance(Measurement) < 0.03 and distance(lambda value, _: value) > 0.1


def two_outputs(function=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=function, inputs=m.x, outputs=["a", "b"], noisy=True)
    m.cost = pyo.Objective(expr=m.box.outputs["a"] + m.box.outputs["b"])
    return m


def test_errors_pass_through_workers_the_journal_the_history_and_csv(tmp_path):
    m = two_outputs(lambda x: {"a": Measurement(x, 0.1 + x), "b": 1.0})
    history = solve(m, max_evals=4, workers=2, journal=tmp_path / "run").blackbox.history
    assert [r.output_errors for r in history] == [
        {"box.outputs[a]": 0.1 + r.inputs["x"]} for r in history
    ]
    history.to_csv(tmp_path / "run.csv")
    for source in (history, history.to_dataframe(), tmp_path / "run.csv", tmp_path / "run"):
        with study_of(two_outputs(), initial_data=source) as study:
            again = study.snapshot().history
        assert sorted(str(r.output_errors) for r in again) == sorted(
            str(r.output_errors) for r in history
        )


@pytest.mark.parametrize("error", [-0.1, math.inf, math.nan, None, "0.1", [0.1, 0.2]])
def test_an_error_must_be_a_finite_number_that_is_not_negative(error):
    with pytest.raises(WiringError, match="Measurement's error"):
        solve(line(function=lambda x: Measurement(x, error)))


def test_a_table_must_not_state_a_negative_error():
    with pytest.raises(DataError, match="standard error of box.output"):
        study_of(line(), initial_data=[{"x[0]": 0, "output": 1, "Standard error of output": -1}])


def test_an_exact_black_box_takes_no_measurement():
    with study_of(box_model()) as study:
        [request] = study.ask()
        with pytest.raises(WiringError, match="noisy=True"):
            study.tell(request, Measurement(1.0, 0.1))
        study.tell(request, 1.0)


def test_errors_of_zero_and_missing_values_are_taken():
    results = iter([Measurement(math.nan, math.nan), Measurement(5.0, 0.5)])
    m = line(function=lambda x: next(results, Measurement((x - 0.3) ** 2, 0)))
    found = solve(m, max_evals=20).blackbox
    assert found.n_failed == 1 and found.standard_error == 0 and abs(m.x[0].value - 0.3) < 0.05
