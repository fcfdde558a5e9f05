"""Every option of a run, and every way of keeping it, on a superstructure."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import solve
from superstructures import (
    BEST_REACTOR_COST,
    REACTORS,
    Train,
    assert_true_and_feasible,
    chosen,
    reactors,
)

from pyomo_blackbox import LoadError, OptionError
from pyomo_blackbox.plots import plot_progress, plot_samples, plot_slices

TRAIN = Train(stages=2, units=2)


def points(history):
    return [({k: v for k, v in r.inputs.items() if v is not None}, r.outputs) for r in history]


def calls(m):
    return [(unit, call) for unit, simulator in m.simulators.items() for call in simulator.calls]


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    m, journal = TRAIN.model(), tmp_path_factory.mktemp("run") / "run.jsonl"
    return m, solve(m, "blackbox", max_evals=14, journal=journal).blackbox, journal


def test_records_and_the_summary_show_the_chosen_units_alone(first_run):
    m, found, _ = first_run
    for record, (s, k) in ((r, unit) for r in found.history for unit in m.use):
        is_idle = not record.inputs[f"use[{s},{k}].indicator_var"]
        assert (record.inputs[f"setting[{s},{k}]"] is None) == is_idle
        assert (record.outputs[f"use[{s},{k}].unit.outputs[left]"] is None) == is_idle
    assert "Chosen disjuncts:\n  use[0,0]\n  use[1,1]\n" in str(found)
    design = str(found).partition("Objective")[2]  # The count of calls names every unit that ran.
    assert "[0,1]" not in design and "indicator_var" not in design


def test_the_summary_gives_another_optimum_by_its_own_disjuncts_and_variables():
    found = solve(reactors(), "blackbox").blackbox
    assert re.search(r"\n  -[\d.]+ in reactor\[tank\] at T\[tank\] = [\d.]+\n", str(found))


@pytest.mark.parametrize("kind", ["history", "csv", "frame", "journal"])
def test_earlier_data_come_back_exactly_and_free(first_run, kind, tmp_path):
    earlier, found, journal = first_run
    found.history.to_csv(tmp_path / "run.csv")
    sources = {"csv": tmp_path / "run.csv", "frame": found.history.to_dataframe()}
    source = (sources | {"history": found.history, "journal": journal})[kind]
    m = TRAIN.model()
    again = solve(m, "blackbox", max_evals=1, initial_data=source).blackbox
    assert all(point in points(again.history) for point in points(found.history))
    assert again.n_evals == 1 and not set(calls(m)) & set(calls(earlier))


def test_rows_of_flowsheets_that_are_now_ruled_out_are_no_samples(first_run):
    m = TRAIN.model()
    m.use[0, 0].indicator_var.fix(False)
    again = solve(m, "blackbox", max_evals=2, initial_data=first_run[1].history).blackbox
    assert not any(record.inputs["use[0,0].indicator_var"] for record in again.history)
    assert len(again.history) > 2 and "no flowsheet with use[0,0]" in str(again)


def test_a_journal_replays_the_run_without_a_call(first_run):
    _, found, journal = first_run
    m = TRAIN.model()
    again = solve(m, "blackbox", max_evals=14, journal=journal).blackbox
    assert points(again.history) == points(found.history) and not calls(m)
    assert re.search("Calls: 14, .*; 0 simulator runs in this solve", str(again))


def test_any_feasible_record_loads_its_own_flowsheet(first_run):
    found = pickle.loads(pickle.dumps(first_run[1]))
    for record in (found.history[0], found.history[5], found.best):
        m = TRAIN.model()
        found.load(record, m)
        names = {name.removesuffix(".indicator_var") for name, v in record.inputs.items() if v == 1}
        assert chosen(m) == names and not calls(m)
        assert pyo.value(m.cost) == pytest.approx(record.objective)
        assert_true_and_feasible(m)
    with pytest.raises(LoadError, match="not one of this run's"):
        found.load(solve(reactors(), max_evals=1).blackbox.best, m)


def test_the_best_flowsheet_is_drawn(first_run):
    assert plot_samples(first_run[1]).get_xlabel() == "setting[0,0]"
    assert plot_progress(first_run[1]).lines


@pytest.mark.parametrize("plot", [plot_samples, plot_slices])
def test_an_idle_variable_is_drawn_in_the_way_that_the_error_gives(first_run, plot):
    m, found = TRAIN.model(), first_run[1]
    with pytest.raises(OptionError, match=r"not searched in the best flowsheet \(use\[0,0\], "):
        plot(found, m.setting[0, 1])
    m.use[0, 1].indicator_var.fix(True)
    again = solve(m, "blackbox", max_evals=4, initial_data=found.history)
    assert np.ravel(plot(again, m.setting[0, 1]))[-1].get_xlabel() == "setting[0,1]"


def test_ask_and_tell_asks_for_chosen_units():
    m = reactors()
    with pyo.SolverFactory("blackbox").study(m, max_evals=18) as study:
        while requests := study.ask(2):
            for request in requests:
                name = next(name for name in REACTORS if name in request.box)
                study.tell(request, m.simulators[name](*request.args))
    assert pyo.value(m.cost) == pytest.approx(BEST_REACTOR_COST, abs=0.01)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers(asynchronous):
    m = reactors()
    with ThreadPoolExecutor(3) as pool:
        solve(m, "blackbox", max_evals=36, executor=pool, workers=3, asynchronous=asynchronous)
    assert chosen(m) == {"reactor[tube]"} and len(set(calls(m))) == len(calls(m)) <= 36


@pytest.mark.parametrize("solver", ["blackbox", "pbnb"])
def test_noisy_units(solver):
    rng = np.random.default_rng(0)
    m = reactors(lambda true: lambda T: true(T) + 0.01 * rng.standard_normal(), noisy=True)
    found = solve(m, solver, max_evals=70).blackbox
    assert chosen(m) == {"reactor[tube]"} and m.T["tube"].value == pytest.approx(0.8, abs=0.1)
    assert found.n_replications > 5 and found.best.outputs["conversion"] == m.conversion.value


def test_low_fidelity_functions_serve_in_each_flowsheet():
    m = reactors(low_fidelity=lambda T: (0.8 - (T - 0.6) ** 2, -1, 2))
    found = solve(m, "rbfopt", max_evals=21, max_low_fidelity_evals=6).blackbox
    assert found.n_low_fidelity_evals and chosen(m) == {"reactor[tube]"}
