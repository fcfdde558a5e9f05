import base64
import itertools
import json
import math
import os
import pickle
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
import superstructures
from kit import SOLVERS, bowl, box_model, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError

from pyomo_blackbox import Choice, ExternalBlackBox, JournalError, OptionError
from pyomo_blackbox.results.report import calls, live

QUICK = {"solver": "pbnb", "refine": False}
MARKUP = "</script><!--<b onclick='x'>&amp; $\\frac$ 温度 $content"


class Page(HTMLParser):
    """A report's elements, the text and rows under each heading, and its packed calls."""

    def __init__(self, source):
        super().__init__()
        self.source = source if isinstance(source, str) else source.read_text(encoding="utf-8")
        self.tags, self.text, self.rows = [], {"": ""}, {}
        self._heading, self._inside, self._in_cell = "", "", False
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._inside = dict(attributes).get("id", tag)
        if tag == "tr":
            self.rows[self._heading].append([])
        elif tag in ("td", "th"):
            self.rows[self._heading][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._inside, self._in_cell = "", self._in_cell and tag not in ("td", "th")

    def handle_data(self, data):
        if self._inside == "h2":
            self._heading, self.text[data], self.rows[data] = data, "", []
        elif self._inside == "state":
            self.state = data
        elif self._inside == "calls-data":
            self._packed = json.loads(data)["columns"]
        elif self._inside not in ("script", "style"):
            self.text[self._heading] += data + " "
            if self._in_cell:
                self.rows[self._heading][-1][-1] += data

    @property
    def reloads(self):
        return "location.reload" in self.source or '"refresh"' in self.source

    @property
    def n_images(self):
        return sum(tag == "img" for tag, _ in self.tags)

    def column(self, title):
        if "Calls" not in self.rows:
            return []
        packed = self._packed[self.rows["Calls"][0].index(title)]
        values = np.frombuffer(base64.b64decode(packed["data"]), packed["type"]).tolist()
        return [packed["labels"][int(v)] for v in values] if packed["labels"] else values


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.html"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


@pytest.fixture
def brisk(monkeypatch, no_plots):
    monkeypatch.setattr(live, "LEAST_SECONDS", 0.05)


def page_of(results, path):
    results.blackbox.to_html(path)
    return Page(path)


def eventually(path, condition):
    """The page, once it meets the condition."""
    for _ in range(1000):
        if condition(page := Page(path)):
            return page
        time.sleep(0.02)
    pytest.fail(f"The page stayed at: {page.text}")


def with_calls(count):
    return lambda page: len(page.column("index")) == count


def two_objectives():
    m = box_model()
    m.size = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    m.size.deactivate()
    return m, {"objectives": [m.cost, m.size]}


def test_the_page_has_the_design_the_constraints_and_their_prices(path):
    m = box_model(lambda x, y: x**2 + y**2)
    m.demand = pyo.Constraint(expr=m.x[0] >= m.x[1] + 2)
    m.roomy = pyo.Constraint(expr=m.box.output <= 7)
    found = solve(m, report=path, max_evals=25, scope="local").blackbox
    page = Page(path)
    assert page.state == "Finished" and not page.reloads and found.message in page.text[""]
    assert [float(row[1]) for row in page.rows["Best design"][1:]] == pytest.approx([1, -1], 1e-3)
    _, demand, roomy = page.rows["Constraints"]
    assert demand[:2] == ["demand", "active"] and abs(float(demand[-1])) == pytest.approx(2, 0.02)
    assert roomy[:2] == ["roomy", ""] and float(roomy[2]) == pytest.approx(2) and "7" in roomy
    assert page.column("objective") == [record.objective for record in found.history]
    assert page.n_images == 2 and not re.search(r"https?:|url\(|@import", page.source)
    assert all(a["src"].startswith("data:") for _, a in page.tags if "src" in a or "href" in a)
    assert os.listdir(path.parent) == [path.name]
    found.to_html(path)
    assert Page(path).rows == page.rows


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_report_changes_no_call(solver, path, monkeypatch, no_plots, caplog):
    monkeypatch.setattr(live, "LEAST_SECONDS", 0)
    plain, watched = box_model(), box_model()
    solve(plain, solver, max_evals=8)
    NewFactory(solver).solve(watched, max_evals=8, report=path)
    assert watched.simulator.calls == plain.simulator.calls
    assert Page(path).column("x[0]") == [x for x, _ in plain.simulator.calls]
    assert not caplog.text


def test_a_confirmed_optimum_has_its_prices_during_the_run(path, monkeypatch, no_plots):
    monkeypatch.setattr(live, "LEAST_SECONDS", 0)
    pages, runs = [], []
    for report in (None, path):
        runs.append(
            m := box_model(lambda x, y: pages.append(path.exists() and Page(path)) or x * x + y * y)
        )
        m.demand = pyo.Constraint(expr=m.x[0] >= m.x[1] + 2)
        solve(m, "ddsbb", report=report, max_evals=30)
    assert runs[0].simulator.calls == runs[1].simulator.calls
    assert abs(float(pages[-1].rows["Constraints"][1][-1])) == pytest.approx(2, 0.02)
    assert "shadow price" in pages[-1].rows["Constraints"][0]


def test_names_labels_and_messages_stay_text(path, recwarn):
    def function(label, x):
        if x > 0.6:
            raise ValueError(f"{MARKUP}\udc80 at {x}")
        return x + len(label)

    m = pyo.ConcreteModel()
    m.label, m.x = Choice(options=[MARKUP, "plain"]), pyo.Var([MARKUP], bounds=(0, 1))
    m.box = ExternalBlackBox(function=function, inputs=[m.label, m.x[MARKUP]])
    m.add_component("<b>$^$", pyo.Objective(expr=m.box.output, sense=pyo.maximize))
    found = solve(m, max_evals=20, report=path, **QUICK).blackbox
    page, compact = Page(path), Page(found._repr_html_())
    for each in (page, compact):
        assert not any(tag == "b" or "onclick" in a for tag, a in each.tags)
        assert each.rows["Best design"][1][:2] == ["label", MARKUP]
        [_, (count, _, cause, _)] = each.rows["Failures by cause"]
        assert int(count) == found.n_failed > 1 and MARKUP in cause
    assert page.column("error") == [record.error for record in found.history]
    assert page.rows["Calls"][0][5] == m.x[MARKUP].name
    assert (page.n_images, compact.n_images) == (2, 1)
    assert "script" not in dict(compact.tags) and "Calls" not in compact.rows
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]


def test_a_front_has_its_plot_and_its_designs(path):
    m, options = two_objectives()
    found = solve(m, max_evals=12, report=path, **options).blackbox
    page = Page(path)
    rows = page.rows["Designs on the front"][1:]
    assert [int(row[0]) for row in rows] == [record.index for record in found.front]
    assert [int(row[0]) for row in rows if "knee" in row] == [found.knee.index]
    assert "Front" in page.rows and page.n_images == 2
    assert page.column("size") == page.column("x[0]")


def test_flowsheets_are_ranked_also_from_pickled_results(path, no_plots):
    found = solve(superstructures.reactors(), max_evals=15).blackbox
    pickle.loads(pickle.dumps(found)).to_html(path)
    page = Page(path)
    rows = page.rows["Flowsheets"][1:]
    assert [row[0] for row in rows] == ["reactor[tube]", "reactor[bed]", "reactor[tank]"]
    assert [int(row[-1]) for row in rows] == [page.column("flowsheet").count(r[0]) for r in rows]
    assert "pip install matplotlib" in page.text["Progress"]


def test_a_noisy_answer_has_its_error(path, no_plots):
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: bowl(x, y) + rng.normal(0, 0.1), noisy=True)
    found = solve(m, max_evals=40, report=path, **QUICK).blackbox
    assert f"± {found.standard_error:.2g}" in Page(path).text[""]


def test_without_a_feasible_point_the_page_shows_the_nearest(path):
    m = box_model()
    m.low = pyo.Constraint(expr=m.box.output <= 0)
    with pytest.raises(NoFeasibleSolutionError):
        solve(m, max_evals=8, report=path, raise_exception_on_nonoptimal_result=True, **QUICK)
    page = Page(path)
    assert page.state == "Finished" and "Least infeasible point" in page.rows
    least = min(bowl(*point) for point in m.simulator.calls)
    assert page.rows["Constraints"][1][:2] == ["low", f"violated by {least:.3g}"]


def test_a_run_without_calls_has_a_page(path):
    m = box_model()
    m.impossible = pyo.Constraint(expr=m.x[0] >= 5)
    solve(m, report=path)
    page = Page(path)
    assert "Calls" not in page.rows and not page.reloads
    assert page.rows["Constraints"][1][0] == "impossible"


def test_extreme_and_missing_values_are_shown(path):
    values = [math.nan, math.inf, 1.7e308, -1.7e308, 5e-324]
    answers = iter(values)
    with np.errstate(all="ignore"):
        results = solve(box_model(lambda x, y: next(answers)), max_evals=5, **QUICK)
    page = page_of(results, path)
    assert [row[2] for row in page.rows["Calls"][1:4]] == ["–", "–", "1.7e+308"]
    assert page.column("objective")[2:] == values[2:] and len(page.rows["Failures by cause"]) == 3


def test_a_table_that_outgrows_its_room_says_what_it_lacks(path, monkeypatch, no_plots):
    def function(x, y):
        if x > 1:
            raise RuntimeError(f"At {x}: " + "<" * 3000)
        return bowl(x, y) + np.arange(300)

    m = box_model(function, outputs=list(range(300)))
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    results = solve(m, max_evals=200, **QUICK)
    assert page_of(results, path).column("box.outputs[299]")
    monkeypatch.setattr(calls, "_LEAST_BYTES", 0)
    page, history = page_of(results, path), results.blackbox.history
    assert len(json.dumps(page._packed, separators=(",", ":"))) < 175 * 200
    assert "left out" in page.text["Calls"] and len(page.rows["Its outputs"]) == 301
    assert page.column("x[1]") == pytest.approx([record.inputs["x[1]"] for record in history])


@pytest.mark.parametrize("has_front", [True, False])
def test_a_long_call_finds_the_earlier_ones_on_the_page(has_front, path, brisk):
    m, options = two_objectives() if has_front else (box_model(), {})
    pages = []

    def function(x, y):
        if (count := len(m.simulator.calls) - 1) in (0, 4, 5):
            pages.append(eventually(path, with_calls(count)))
        return -count

    m.simulator.function = function
    solve(m, max_evals=6, report=path, **QUICK, **options)
    assert [(page.state, page.reloads) for page in pages] == [("Running", True)] * 3
    assert pages[2].rows["Its outputs"][1] == ["box.output", "-4"]
    assert has_front == ("Designs on the front" in pages[2].rows)
    assert pages[2].rows["Under way"][1][0] == "open" and not Page(path).reloads


def test_a_slow_worker_does_not_hide_the_others_calls(path, brisk):
    counter = itertools.count()

    def function(x, y):
        if next(counter) == 1:
            eventually(path, lambda page: page.text.get("Under way", "").count("answered ") > 4)
        return bowl(x, y)

    m = box_model(function)
    with ThreadPoolExecutor(2) as executor:
        found = solve(m, max_evals=8, report=path, executor=executor, **QUICK).blackbox
    assert next(counter) == 8 and not found.n_failed


def test_fast_calls_are_not_each_written(path, monkeypatch, no_plots):
    monkeypatch.setattr(live, "LEAST_SECONDS", 1000)
    versions = set()
    m = box_model(lambda x, y: versions.add(path.read_bytes()) or bowl(x, y))
    solve(m, max_evals=30, report=path, **QUICK)
    assert len(versions) == 1 and len(Page(path).column("index")) == 30


@pytest.mark.parametrize(
    ("error", "state"),
    [(KeyboardInterrupt, "Interrupted"), (ZeroDivisionError, "Error"), (SystemExit, "Error")],
)
def test_the_last_page_says_what_ended_the_run(error, state, path, no_plots):
    def callback(record):
        if record.index == 3:
            raise error(MARKUP)

    try:
        solve(box_model(), report=path, callback=callback, **QUICK)
    except (ZeroDivisionError, SystemExit):
        assert MARKUP in Page(path).text[""]
    page = Page(path)
    assert (page.state, page.reloads, len(page.column("index"))) == (state, False, 4)


def test_the_page_follows_a_study(path, brisk):
    solver = pyo.SolverFactory("pbnb")
    with solver.study(box_model(), report=path, refine=False, workers=4) as study:
        assert Page(path).state == "Running"
        study.tell(study.ask()[0], 9.0)
        first, second, third = study.ask(3)
        study.tell(third, 3.0)
        page = eventually(path, lambda page: "answered" in page.text.get("Under way", ""))
        assert [row[-1] for row in page.rows["Under way"] if row[0] == "answered"] == ["3"]
        study.abandon(first)
        study.add("box", [0.5, 0.5], 1.0)
        eventually(path, lambda page: sorted(page.column("objective")) == [1, 3, 9])
        study.retract(study.snapshot().best)
        page = eventually(path, lambda page: sorted(page.column("objective")) == [3, 9])
        assert page.rows["Its outputs"][1] == ["box.output", "3"]
        study.tell(second, 0.5, inputs=[5.0, 0.0])
        page = eventually(path, lambda page: 5 in page.column("x[0]"))
        assert page.rows["Its outputs"][1] == ["box.output", "3"]
    assert Page(path).state == "Paused" and not Page(path).reloads


def test_a_flood_of_added_runs_is_taken_in_later(path, brisk):
    with pyo.SolverFactory("pbnb").study(box_model(), report=path) as study:
        study._session.report._reopening.due = math.inf
        study.add("box", [0.5, 0.5], 1.0)
        assert not eventually(path, lambda page: "added last" in page.text[""]).column("index")
        study.ask()
        assert "added last" not in eventually(path, with_calls(1)).text[""]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing/run.html", "does not exist"),
        ("missing/", "a directory"),
        (".", "a directory"),
        ("./calls.jsonl", "journal"),
        ("link.html", "initial_data"),
        ("a\0b", "needs a path"),
    ],
)
def test_a_bad_path_is_refused_before_the_first_call(name, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = tmp_path / "earlier.csv"
    data.write_text("x[0],x[1],box.output\n0,0,2\n")
    os.link(data, "link.html")
    m, options = box_model(), {"journal": "calls.jsonl", "initial_data": data, **QUICK}
    with pytest.raises(OptionError, match=cause):
        solve(m, report=name, **options)
    assert not m.simulator.calls and sorted(os.listdir()) == ["earlier.csv", "link.html"]
    with pytest.raises(OptionError, match=cause):
        solve(m, max_evals=2, **options).blackbox.to_html(name)


def test_a_refused_second_run_leaves_the_first_ones_page(path, no_plots):
    options = {"journal": path.with_name("calls.jsonl"), "report": path}
    with pyo.SolverFactory("pbnb").study(box_model(), **options):
        with pytest.raises(JournalError):
            solve(box_model(), **options)
        assert Page(path).state == "Running"


def test_a_page_that_cannot_be_written_warns_once_and_comes_back(path, brisk, monkeypatch, caplog):
    def function(x, y):
        if len(m.simulator.calls) == 1:
            os.chdir(path.anchor)
            path.unlink()
            path.mkdir()
        elif len(m.simulator.calls) == 5:
            path.rmdir()
        time.sleep(0.06)
        return bowl(x, y)

    m = box_model(function)
    monkeypatch.chdir(path.parent)
    assert solve(m, max_evals=6, report=path.name, **QUICK).blackbox.n_failed == 0
    assert caplog.text.count("The report") == 1 and str(path) in caplog.text
    assert Page(path).state == "Finished" and os.listdir(path.parent) == [path.name]


def test_the_users_figures_and_settings_are_left_alone(path):
    from matplotlib import pyplot

    with matplotlib.rc_context({"text.usetex": True}):
        figure = pyplot.figure()
        before = dict(matplotlib.rcParams), pyplot.get_fignums()
        solve(box_model(), max_evals=4, report=path, **QUICK)
        assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == before
        assert pyplot.gcf() is figure and not figure.axes
        pyplot.close(figure)
    assert Page(path).n_images == 2
