"""The names of a category stay text, and keep their meaning, in all that a run stores or shows."""

import csv
import json
import shutil
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from catalogues import SIZES, pipes_by_binaries, pressure_drop
from kit import Counted, solve
from matplotlib.figure import Figure

from pyomo_blackbox import Choice, Command, DataError, ExternalBlackBox
from pyomo_blackbox.plots import plot_samples

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["=1+1", "1", 1, "nan", "mean", "#3", "$\\frac{", "a; echo $(b), {0}\n'é'", "007", "-"]


def model(options=NAMES):
    """The best design is the name "1", which is not the number."""
    m, calls = pyo.ConcreteModel(), []
    m.kind, m.n = Choice(options=options), pyo.Var(domain=pyo.Binary)
    m.box = ExternalBlackBox(
        function=lambda kind, n: calls.append((kind, n)) or cost(kind, n),
        inputs={"kind": m.kind, "n": m.n},
    )
    m.cost = pyo.Objective(expr=m.box.output)
    return m, calls


def cost(kind, n):
    return n + (abs(NAMES.index(kind) - 1.1) if kind in NAMES else 20)


def assert_labels_hold(found):
    assert all(record.objective == cost(**record.inputs) for record in found.history)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    found = solve(model()[0], "pbnb", refine=False, journal=folder / "run.jsonl").blackbox
    found.history.to_csv(folder / "run.csv")
    assert len(found.history) == 2 * len(NAMES)
    return found, folder


@pytest.mark.parametrize("source", ["journal", "run.jsonl", "run.csv", "history", "frame"])
def test_stored_calls_keep_their_names_when_the_options_change(first_run, source, tmp_path):
    found, folder = first_run
    data = {"history": found.history, "frame": found.history.to_dataframe()}
    options = {"initial_data": data.get(source, folder / source)}
    if source == "journal":
        options = {"journal": shutil.copy(folder / "run.jsonl", tmp_path)}
    m, calls = model(["new", *reversed(NAMES[1:])])
    again = solve(m, "pbnb", refine=False, **options).blackbox
    assert (sorted(calls), m.kind.value) == ([("new", 0), ("new", 1)], "1")
    assert_labels_hold(again)


@pytest.mark.parametrize("source", ["run.jsonl", "run.csv"])
def test_a_choice_may_be_fixed_in_one_run_and_free_in_the_next(first_run, source, tmp_path):
    m, calls = model()
    m.kind.fix(1)
    fixed = solve(m, "pbnb", initial_data=first_run[1] / source).blackbox
    assert (calls, fixed.best.objective) == ([], cost(1, 0))
    fixed.history.to_csv(tmp_path / "fixed.csv")
    m.kind.unfix()
    assert_labels_hold(solve(m, "pbnb", refine=False, initial_data=tmp_path / "fixed.csv").blackbox)
    assert {kind for kind, _ in calls} == set(NAMES) - {1}


def test_a_journal_with_names_is_version_two_and_a_table_has_no_formula(first_run):
    lines = [json.loads(line) for line in (first_run[1] / "run.jsonl").read_text().splitlines()]
    assert max(line.get("version", 0) for line in lines) == 2
    with open(first_run[1] / "run.csv", encoding="utf-8", newline="") as file:
        assert not any(row["kind"].startswith(("=", "-")) for row in csv.DictReader(file))


def test_a_typed_table_may_vary_the_spelling_but_not_the_name():
    m, calls = model(["Mean", "007"])
    rows = [{"kind": name, "n": 0, "output": 1.0} for name in (" mean", 7, "Maen")]
    found = solve(m, "pbnb", initial_data=rows).blackbox
    assert sorted(calls) == [("007", 1), ("Mean", 1)]
    assert "no option with kind = 'Maen'" in str(found)
    with pytest.raises(DataError, match="no option with kind = 'Maen'"):
        solve(m, "pbnb", initial_data=rows[2:])


def test_the_summary_and_plots_show_names_as_text(first_run):
    assert "kind  '1'" in str(first_run[0])
    ax = plot_samples(first_run[0], ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, NAMES))


def test_a_command_gets_each_name_as_one_untouched_argument():
    m, names = pyo.ConcreteModel(), NAMES[6:8]
    m.kind = Choice(options=names)
    script = "import sys; print(len(sys.argv[1]) + 100 * len(sys.argv))"
    m.box = ExternalBlackBox(function=Command([sys.executable, "-c", script, "{0}"]), inputs=m.kind)
    m.cost = pyo.Objective(expr=m.box.output)
    history = solve(m, "blackbox").blackbox.history
    assert {r.inputs["kind"]: r.objective for r in history} == {n: 200 + len(n) for n in names}


def test_an_open_request_keeps_its_name_in_a_later_study(tmp_path):
    solver, journal = pyo.SolverFactory("blackbox"), tmp_path / "lab.jsonl"
    with solver.study(model(["a", "b", "c", "d"])[0], journal=journal) as study:
        [first] = study.ask(1)
    with solver.study(model(["e", "d", "c", "b", "a"])[0], journal=journal) as study:
        assert study.ask(1)[0].kwargs == first.kwargs
    assert first.kwargs["kind"] in "abcd"


@pytest.mark.parametrize("form", ["sums", "tied"])
@pytest.mark.parametrize(("option", "suffix"), [("journal", "jsonl"), ("initial_data", "csv")])
def test_released_files_of_models_with_binaries_still_open(form, option, suffix, tmp_path):
    simulator = Counted(pressure_drop)
    path = shutil.copy(FIXTURES / f"binaries-{form}-v1.{suffix}", tmp_path)
    m = pipes_by_binaries(form == "tied", simulator)
    found = solve(m, "pbnb", refine=False, max_evals=100, **{option: path}).blackbox
    assert (len(found.history), len(simulator.calls)) == (len(SIZES) ** 2, len(SIZES) ** 2 - 5)


AWKWARD = [
    *("A", " A", "A ", "a", "A_", "\tA", "'A", "''A", '"A"', "A,B", "A;B", "Ａ", "\ufeffA", "_"),
    *("A\nB", "A\rB", "A\r\nB", "A\n", "A\0", "A\ud800", "é", "e\u0301", "水", "A\x1a\n", "\ue000"),
    *(1, "1", " 1", "1 ", "'1", "''1", "1.0", "01", -1, "-1", "'-1", 1.234, "1,234", 2**60 + 1),
    *(
        "True",
        "None",
        "none",
        "NaN",
        "inf",
        "-",
        "=A1",
        "'=A1",
        " =A1",
        "@x",
        "#",
        "total",
        "(1, 2)",
    ),
]


def labelled_model(options, first=True):
    """Each option costs its place in ``AWKWARD``. The Choice may be the first column or not."""
    m, calls = pyo.ConcreteModel(), []
    m.kind, m.n = Choice(options=options), pyo.Var(domain=pyo.Binary)
    inputs = {"kind": m.kind, "n": m.n} if first else {"n": m.n, "kind": m.kind}
    m.box = ExternalBlackBox(
        function=lambda kind, n: calls.append(kind) or AWKWARD.index(kind) + n / 2, inputs=inputs
    )
    m.cost = pyo.Objective(expr=m.box.output)
    return m, calls


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("route", ["csv", "history"])
def test_every_label_survives_a_round_trip_and_passes_for_no_other(route, first, tmp_path):
    alone = {"refine": False, "max_evals": 200}
    starts = [{"kind": kind, "n": n} for kind in AWKWARD for n in (0, 1)]
    m, _ = labelled_model(AWKWARD, first)
    history = solve(m, "pbnb", initial_data=starts, **alone).blackbox.history
    history.to_csv(tmp_path / "run.csv")
    data = history if route == "history" else tmp_path / "run.csv"
    for options in (AWKWARD, AWKWARD[::2], AWKWARD[1::2]):
        m, calls = labelled_model(options, first)
        again = solve(m, "pbnb", initial_data=data, **alone).blackbox
        assert (calls, len(again.history)) == ([], 2 * len(options))
        assert all(int(r.objective) == AWKWARD.index(r.inputs["kind"]) for r in again.history)
        assert "conflict" not in str(again)


def test_titles_of_every_sort_survive_a_round_trip(tmp_path):
    keys = ["A", " A", "a", "", 2, "2", None, True, (1, "b"), "=1", "a\nb", "a\rb", "é,"]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(pyo.Set(initialize=keys, dimen=None), bounds=(0, 1))
    m.box = ExternalBlackBox(function=lambda x: x**2, inputs=m.x, outputs=keys)
    m.cost = pyo.Objective(expr=sum(m.box.outputs.values()))
    history = solve(m, max_evals=3).blackbox.history
    history.to_csv(tmp_path / "run.csv")
    again = solve(m, max_evals=1, initial_data=tmp_path / "run.csv").blackbox.history
    assert [(r.inputs, r.outputs) for r in again[:3]] == [(r.inputs, r.outputs) for r in history]


def test_a_released_history_of_labels_opens_whole():
    m, calls = labelled_model(["A", " A", "A\r\nB", 1, "1", -1, "-1", "=A1", "None"])
    found = solve(m, "pbnb", refine=False, initial_data=FIXTURES / "labels-v1.csv").blackbox
    assert not calls
    assert all(int(r.objective) == AWKWARD.index(r.inputs["kind"]) for r in found.history)
