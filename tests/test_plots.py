import io
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

from pyomo_blackbox import ExternalBlackBox, OptionError
from pyomo_blackbox.plots import plot_comparison, plot_level_set, plot_progress, plot_samples

ODD_NAME = r"cost $\oops{$"


def bowl(*x):
    if x[0] > 0.8:
        raise RuntimeError("no convergence")
    return sum((value - 0.3) ** 2 for value in x)


def solve(solver="ddsbb", n=2, sense=pyo.minimize, floor=0.01, calls=60, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 1))
    m.box = ExternalBlackBox(function=bowl, inputs=list(m.x.values()))
    m.floor = pyo.Constraint(expr=m.box.output >= floor)
    m.add_component(ODD_NAME, pyo.Objective(expr=int(sense) * m.box.output, sense=sense))
    return m, pyo.SolverFactory(solver).solve(m, max_evals=calls, refine=False, **options)


def draw(plot, *arguments):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return ax


def artist(ax, label):
    (found,) = [a for a in ax.get_children() if a.get_label() == label]
    return found


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_progress_shows_the_best_value_the_bound_and_the_failures(sense):
    _, results = solve(sense=sense)
    found = results.blackbox
    ax = draw(plot_progress, results)
    calls, best = artist(ax, "best so far").get_data()
    assert (calls[-1], best[-1]) == (len(found.history), found.best.objective)
    assert (int(sense) * np.diff(best) <= 0).all()
    assert artist(ax, "data-driven bound").get_ydata()[-1] == found.bound_history[-1][1]
    assert len(artist(ax, "failed").get_offsets()) == found.n_failed > 0
    assert found.objective_name in ax.get_ylabel()


def test_samples_are_drawn_in_the_variables_asked_for():
    m, results = solve(n=3)
    ax = draw(plot_samples, results.blackbox, m.x[2], "x[0]")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")
    assert artist(ax, "best").get_offsets().tolist() == [[m.x[2].value, m.x[0].value]]
    assert (artist(ax, "failed").get_offsets()[:, 1] > 0.8).all()
    with pytest.raises(OptionError, match=r"Did you mean 'x\[1\]'"):
        plot_samples(results, "x1")
    with pytest.raises(OptionError, match="Only 'pbnb'"):
        plot_level_set(results)


def test_a_torn_variable_is_drawn_by_its_own_name():
    m = pyo.ConcreteModel()
    m.x, m.recycle = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 2))
    m.loop = ExternalBlackBox(
        function=lambda x, back: x + back / 2, inputs=[m.x, m.recycle], outputs=m.recycle
    )
    m.cost = pyo.Objective(expr=(m.recycle - 1) ** 2)
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=8)
    assert draw(plot_samples, results, m.x, m.recycle).get_ylabel() == "recycle (torn)"


def test_one_variable_is_drawn_against_the_objective():
    m, results = solve(n=1, calls=30)
    best = artist(draw(plot_samples, results), "best").get_offsets().tolist()
    assert best == [[m.x[0].value, results.blackbox.best.objective]]


def test_the_level_set_covers_the_share_that_was_kept():
    _, results = solve("pbnb", calls=1000)
    paths = artist(draw(plot_level_set, results), "kept").get_paths()
    area = sum(np.ptp(path.vertices, axis=0).prod() for path in paths)
    assert area == pytest.approx(results.blackbox.level_set.volume_ratio)


def test_a_run_without_a_feasible_point_says_so():
    _, hopeless = solve(floor=9, calls=15)
    for plot in (plot_progress, plot_samples):
        assert "no feasible point" in draw(plot, hopeless).get_title()
    ax = draw(plot_comparison, {"_a": hopeless, ODD_NAME: solve(calls=15)[1]})
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["_a (no feasible point)", ODD_NAME]


def test_a_long_run_is_thinned_but_keeps_its_best_value():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0, 1))
    m.box = ExternalBlackBox(function=np.linalg.norm, inputs=m.x)
    m.size = pyo.Objective(expr=m.box.output)
    results = pyo.SolverFactory("pbnb").solve(m, max_evals=6000, refine=False, delta=0.001)
    ax = draw(plot_progress, results)
    assert len(artist(ax, "feasible").get_offsets()) <= 5000 < len(results.blackbox.history)
    assert artist(ax, "best so far").get_ydata()[-1] == pyo.value(m.size)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    _, results = solve(calls=5)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_progress(results)
