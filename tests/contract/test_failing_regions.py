"""Every solver learns where calls fail, and keeps away."""

from itertools import groupby

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import Counted, bowl, box_model, in_series, solve

from pyomo_blackbox import Choice, ExternalBlackBox


def in_a_corner(*x):
    """It works in a twentieth of the unit cube."""
    if x[0] > 0.25 or x[-1] < 0.8:
        raise RuntimeError("no convergence")
    return (x[0] - 0.1) ** 2 + (x[-1] - 0.9) ** 2 + sum((v - 0.4) ** 2 for v in x[1:-1])


def test_a_method_alone_keeps_to_a_small_region_once_it_has_found_it(solver):
    m = box_model(in_a_corner, [(0, 1)] * 2)
    statuses = [r.status for r in solve(m, solver, max_evals=70, refine=False).blackbox.history]
    later = statuses[statuses.index("ok") :]
    assert later.count("ok") > len(later) / 4  # Five times the share of a random search.


def test_a_small_region_is_found_in_many_dimensions():
    m = box_model(in_a_corner, [(0, 1)] * 8)
    assert solve(m, "blackbox", max_evals=200, target=1e-3).blackbox.stop_reason == "target"


@pytest.mark.parametrize(
    ("error", "max_evals", "calls"),
    [
        (RuntimeError("no convergence"), None, 135),
        (RuntimeError("no convergence"), 400, 200),
        (RuntimeError("The licence has expired."), 400, 30),
        (ModuleNotFoundError("No module named 'solver'"), None, 30),
    ],
)
def test_the_error_decides_when_to_give_up(error, max_evals, calls):
    def hopeless(x, y):
        raise error

    found = solve(box_model(hopeless), "blackbox", max_evals=max_evals).blackbox
    assert (found.stop_reason, found.n_evals) == ("all_failed", calls)


@pytest.mark.parametrize("kind", ["integer", "catalogue", "category"])
def test_a_tempting_option_that_fails_is_not_called_again_and_again(kind):
    options = {"integer": [0, 1, 2, 3], "catalogue": [1, 2, 5, 9], "category": list("abcd")}[kind]

    def cycle(option, temperature, flow):
        rank = options.index(option)
        if temperature > [0.9, 0.8, 0.7, 0.2][rank]:
            raise ValueError("supercritical")
        return (flow - 0.3) ** 2 + (temperature - 0.6) ** 2 - 0.05 * rank

    m = pyo.ConcreteModel()
    m.fluid = (
        Choice(options=options)
        if kind != "integer"
        else pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    )
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    m.box = ExternalBlackBox(function=cycle, inputs=[m.fluid, m.x[0], m.x[1]])
    m.cost = pyo.Objective(expr=m.box.output)
    history = solve(m, "blackbox", max_evals=50).blackbox.history
    streaks = [
        len(list(run)) for status, run in groupby(r.status for r in history) if status != "ok"
    ]
    assert max(streaks) <= 8
    assert pyo.value(m.cost) == pytest.approx(-0.1, abs=1e-4)


def test_each_of_many_black_boxes_fails_in_its_own_input():
    """Only one point in 1,700 works, but each unit tells where it does."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 1))
    m.unit = pyo.Block(range(8))
    for i, unit in m.unit.items():
        function = Counted(lambda x: (x - 0.3) ** 2 if x < 0.394 else None)
        unit.box = ExternalBlackBox(function=function, inputs=[m.x[i]])
    m.cost = pyo.Objective(expr=sum(unit.box.output for unit in m.unit.values()))
    assert solve(m, "blackbox", max_evals=40, target=1e-5).blackbox.stop_reason == "target"


def test_an_optimum_on_an_edge_in_what_a_black_box_receives_from_another():
    m = in_series(lambda a: a * a, lambda y, b: None if y + b > 2 else (y - 2) ** 2 + (b - 1) ** 2)
    solve(m, "blackbox", max_evals=60, target=1.0019 * 0.5)
    assert pyo.value(m.cost) == pytest.approx(0.5, rel=2e-3)


def test_an_optimum_in_a_corner_of_the_region_that_works():
    m = box_model(lambda x, y: bowl(x, y) if x < -0.2 and y < -1.1 else None)
    solve(m, "blackbox", max_evals=90, target=1.0019 * bowl(-0.2, -1.1))
    assert pyo.value(m.cost) == pytest.approx(bowl(-0.2, -1.1), rel=2e-3)


def test_failures_by_chance_hide_nothing():
    rng = np.random.default_rng(1)
    m = box_model(lambda x, y: bowl(x, y) if rng.random() > 0.25 else None)
    solve(m, "blackbox", max_evals=50)
    assert pyo.value(m.cost) == pytest.approx(1, abs=1e-5)


def test_an_optimum_on_an_oblique_edge_in_five_dimensions():
    normal = np.array([1, -2, 2, 4, 0]) / 5

    def beyond(*x):
        offset = np.array(x) - 0.45
        return ((offset - normal / 4) ** 2).sum() if offset @ normal <= 0 else None

    found = solve(box_model(beyond, [(0, 1)] * 5), "blackbox", max_evals=70, target=1 / 16 + 1e-3)
    assert found.blackbox.stop_reason == "target"
