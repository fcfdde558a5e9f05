import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve
from matplotlib.figure import Figure

from pyomo_blackbox import Choice, ExternalBlackBox, OptionError
from pyomo_blackbox.plots import plot_slices


def hill(x, y):
    return np.cos(x - 0.3) + np.exp(-(y**2))


def solved(calls):
    m = box_model(hill, [(-1, 2), (-1, 1)], sense=pyo.maximize)
    m.floor = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1)
    return m, solve(m, "blackbox", max_evals=calls)


def draw(results, rows, columns, *chosen):
    figure = Figure()
    axes = plot_slices(results, *chosen, axes=figure.subplots(rows, columns))
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return axes


def band_width(ax):
    edge = ax.collections[0].get_paths()[0].vertices
    return max(np.ptp(edge[edge[:, 0] == x, 1]) for x in edge[:, 0])


def test_slices_follow_the_true_model_within_their_bands():
    m, results = solved(30)
    (objective, _), (floor, _) = draw(results, 2, 2)
    x, predicted = objective.lines[0].get_data()
    misses = np.abs(predicted - hill(np.array(x), m.x[1].value))
    assert misses[np.array(x) >= m.x[0].value].max() < 0.05  # The calls keep to the constraint.
    assert misses.max() < band_width(objective) / 2
    assert floor.lines[0].get_ydata() == pytest.approx(np.array(x) + m.x[1].value)
    assert np.isnan(objective.lines[1].get_ydata()[np.array(x) < m.x[0].value - 1e-3]).all()
    assert len(m.simulator.calls) == 30


def test_more_calls_narrow_the_band():
    runs = (solve(box_model(hill, sense=pyo.maximize), "blackbox", max_evals=n) for n in (8, 50))
    few, many = (band_width(draw(results, 1, 1, "x[0]")[0, 0]) for results in runs)
    assert few > 3 * many


def test_options_and_other_variables_are_drawn():
    m = pyo.ConcreteModel()
    m.fluid, m.x, m.z = Choice(options=[r"$\oops{$", "oil"]), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.box = ExternalBlackBox(function=lambda f, x: len(f) + x, inputs=[m.fluid, m.x])
    m.cover = pyo.Constraint(expr=m.z >= 2 * m.box.output)
    m.cost = pyo.Objective(expr=m.z)
    [[ax]] = draw(solve(m, "blackbox", max_evals=10), 1, 1, m.fluid, [])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(m.fluid.options)
    assert ax.collections[1].get_offsets()[:, 1].tolist() == pytest.approx([16, 6], rel=0.05)


def test_what_cannot_be_drawn_is_named():
    m, results = solved(6)
    with pytest.raises(OptionError, match="Did you mean 'floor'"):
        plot_slices(results, constraints="flor")
    draw(results, 2, 1, m.x[0])
    copy = pickle.loads(pickle.dumps(results))
    draw(copy, 2, 1, "x[0]")
    with pytest.raises(OptionError, match="Pickled"):
        plot_slices(copy, m.x)


def test_slices_of_a_noisy_run_follow_the_mean():
    rng = np.random.default_rng(0)
    m = box_model(lambda x, y: -hill(x, y) + rng.normal(0, 0.02), [(-1, 2), (-1, 1)], noisy=True)
    [[ax]] = draw(solve(m, "blackbox", max_evals=80), 1, 1, "x[0]")
    x, predicted = ax.lines[0].get_data()
    assert np.abs(predicted + hill(np.array(x), m.x[1].value)).max() < band_width(ax) < 0.5


def test_a_failing_region_is_grey_and_a_feed_is_no_limit():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.first = ExternalBlackBox(function=lambda x: x if x >= 2 else None, inputs=[m.x])
    m.second = ExternalBlackBox(function=lambda u: u * u, inputs=[m.first.output])
    m.cost = pyo.Objective(expr=m.second.output)
    [[ax]] = draw(solve(m, "blackbox", max_evals=15), 1, 1)
    x, blue = map(np.array, ax.lines[1].get_data())
    assert np.isnan(blue[x < 1.7]).all() and np.isfinite(blue[x > 2.3]).all()
