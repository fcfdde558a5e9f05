import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks.ddsbb_paper import PAPER_TOLERANCES, VARIANTS, camel

from pyomo_blackbox import ExternalBlackBox

CAMEL_BOX = [(-3, 3), (-2, 2)]
CAMEL_OPTIMUM = -1.0316285


def model(function, bounds, integers=(), sense=pyo.minimize, **box_options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)),
        bounds=lambda _, i: bounds[i],
        domain=lambda _, i: pyo.Integers if i in integers else pyo.Reals,
    )
    m.box = ExternalBlackBox(function=function, inputs=list(m.x.values()), **box_options)
    m.objective = pyo.Objective(expr=m.box.output, sense=sense)
    return m


def solve(m, **options):
    """The quickest variant, unless the options name another."""
    return pyo.SolverFactory("ddsbb").solve(m, **{"refine": False, **VARIANTS["HF"], **options})


def five_runs(m, **options):
    """For a claim about the typical run: the designs of one seed differ between Python versions."""
    return [solve(m.clone(), seed=seed, **options).blackbox for seed in range(5)]


def median_objective(runs):
    return np.median([run.best.objective if run.best else math.inf for run in runs])


def points(results):
    return np.array([list(record.inputs.values()) for record in results.blackbox.history])


def converged(results):
    return results.solver.termination_condition == pyo.TerminationCondition.optimal


def holders(regions, point):
    return [r for r in regions if (r.lower <= point).all() and (point <= r.upper).all()]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_solves_the_camel_from_ten_seeds(variant):
    # The multi-fidelity variants take twice the calls, so they get a coarser limit to save time.
    options = {"relative_width": 0.04} if VARIANTS[variant]["multifidelity"] else {}
    valid = 0
    for seed in range(10):
        m = model(camel, CAMEL_BOX)
        results = solve(m, seed=seed, max_evals=3000, **VARIANTS[variant], **options)
        assert converged(results)
        assert pyo.value(m.objective) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)
        assert results.blackbox.bound == pytest.approx(CAMEL_OPTIMUM, abs=0.2)
        valid += results.blackbox.bound <= CAMEL_OPTIMUM
    if variant == "MF":
        assert valid >= 9


def test_the_root_has_a_latin_hypercube_and_both_corners():
    sampled = points(solve(model(camel, CAMEL_BOX), max_evals=30))
    strata = np.floor((sampled[:21] + [3, 2]) / [6, 4] * 21)
    assert (np.sort(strata, axis=0) == np.arange(21)[:, None]).all()
    assert sampled[21:23].tolist() == [[-3, -2], [3, 2]]


def test_every_node_has_its_corners_and_enough_samples():
    results = solve(model(camel, CAMEL_BOX), max_evals=3000, **PAPER_TOLERANCES)
    sampled = points(results)
    for region in results.blackbox.regions:
        inside = sampled[((region.lower <= sampled) & (sampled <= region.upper)).all(axis=1)]
        assert len(inside) >= 5
        assert region.lower.tolist() in inside.tolist()
        assert region.upper.tolist() in inside.tolist()


def test_a_separable_quadratic_is_solved_at_the_root():
    m = model(lambda x, y: (x - 1.234) ** 2 + 3 * (y + 0.5) ** 2 + 7, CAMEL_BOX)
    results = solve(m)
    assert converged(results)
    assert results.blackbox.n_evals == 24
    assert [m.x[0].value, m.x[1].value] == pytest.approx([1.234, -0.5], abs=1e-6)
    assert results.blackbox.bound == pytest.approx(7)


def test_a_linear_function_ends_in_a_corner():
    m = model(lambda x, y: x - 2 * y, CAMEL_BOX)
    assert converged(solve(m))
    assert pyo.value(m.objective) == -7


def test_a_constant_function_ends_at_the_root():
    results = solve(model(lambda x, y: 4.0, CAMEL_BOX))
    assert converged(results)
    assert (results.blackbox.n_evals, results.blackbox.bound) == (23, 4)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("budget", [1, 4, 12, 23, 24, 31, 57, 120])
def test_bound_and_regions_hold_wherever_the_run_stops(budget, refine):
    m = model(camel, CAMEL_BOX)
    run = solve(m, max_evals=budget, refine=refine, **VARIANTS["MF_VS"]).blackbox
    values = [record.objective for record in run.history]

    assert run.bound <= min(values)
    assert all(bound <= min(values[:count]) for count, bound in run.bound_history)
    if budget >= 5:
        assert math.isfinite(run.bound)
        assert run.bound_history[-1] == (len(values), run.bound)
    assert sum(np.prod(r.upper - r.lower) for r in run.regions) == pytest.approx(24)
    for point in np.random.default_rng(0).uniform([-3, -2], [3, 2], (50, 2)):
        assert len(holders(run.regions, point)) == 1
    assert not any(r.pruned for r in holders(run.regions, [m.x[0].value, m.x[1].value]))


def test_the_bound_of_a_maximum_lies_above_it():
    m = model(lambda x, y: -camel(x, y), CAMEL_BOX, sense=pyo.maximize)
    run = solve(m, max_evals=150).blackbox
    assert run.bound > -CAMEL_OPTIMUM >= pyo.value(m.objective)
    assert any(region.pruned for region in run.regions)


@pytest.mark.parametrize(
    "option, loose, tight",
    [
        ("absolute_gap", 2, 0.02),
        ("relative_gap", 0.7, 0.02),
        ("min_width", 1, 0.1),
        ("relative_width", 0.2, 0.02),
    ],
)
def test_each_stopping_test_ends_the_run(option, loose, tight):
    calls = []
    for limit in (loose, tight):
        m = model(camel, CAMEL_BOX)
        results = solve(m, max_evals=3000, **{option: limit})
        run = results.blackbox
        gap = pyo.value(m.objective) - run.bound
        widths = np.array([r.upper - r.lower for r in run.regions if not r.pruned])
        measure = {
            "absolute_gap": gap,
            "relative_gap": gap / abs(run.bound),
            "min_width": widths.max(),
            "relative_width": (widths / [6, 4]).max(),
        }
        assert converged(results)
        assert measure[option] <= limit
        calls.append(run.n_evals)
    assert calls[0] < calls[1]


@pytest.mark.parametrize(
    "stretch, scale, shift", [(1e7, 1, 0), (1e-7, 1, 0), (1, 1e7, 0), (1, 1e-7, 0), (1, 1, 1e6)]
)
def test_units_do_not_spoil_the_answer(stretch, scale, shift):
    bounds = [(-3 * stretch, 3 * stretch), (-2, 2)]
    m = model(lambda x, y: scale * camel(x / stretch, y) + shift, bounds)
    assert converged(solve(m, max_evals=3000))
    assert camel(m.x[0].value / stretch, m.x[1].value) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)


def test_values_over_twenty_decades_do_not_close_the_gap_early():
    m = model(lambda x, y: 10 ** (20 * ((x - 0.3) ** 2 + (y - 0.2) ** 2)), [(0, 1), (0, 1)])
    solve(m, max_evals=1000, target=1.009)
    assert pyo.value(m.objective) < 1.01


def test_importance_branches_on_the_variable_that_matters():
    m = model(lambda x, y: 0.001 * x + math.sin(5 * y) + y / 2, CAMEL_BOX)
    widths = [
        r.upper - r.lower for r in solve(m, max_evals=50, **VARIANTS["HF_VS"]).blackbox.regions
    ]
    assert len(widths) > 2
    assert all(width[0] == 6 for width in widths)


def test_integer_regions_share_no_point_and_no_call_repeats():
    def rough(i, j):
        return math.sin(i + j / 2) + 0.1 * ((i - 7) ** 2 + j**2)

    m = model(rough, [(0, 12), (-4, 5)], integers=(0, 1))
    results = solve(m, max_evals=1000)
    lattice = list(itertools.product(range(13), range(-4, 6)))
    assert converged(results)
    assert all(len(holders(results.blackbox.regions, point)) == 1 for point in lattice)
    assert len(np.unique(points(results), axis=0)) == results.blackbox.n_evals < len(lattice)
    assert pyo.value(m.objective) == min(rough(*point) for point in lattice)


def test_six_integer_points_are_exhausted():
    m = model(lambda i, j: (i * 5 + j * 3) % 4 - j, [(0, 1), (0, 2)], integers=(0, 1))
    run = solve(m).blackbox
    assert run.n_evals == 6
    assert run.bound == pyo.value(m.objective) == -1


def test_mixed_variables():
    m = model(lambda i, y: camel(i / 10, y), [(-30, 30), (-2, 2)], integers=(0,))
    assert converged(solve(m, max_evals=3000))
    assert abs(m.x[0].value) == 1
    assert pyo.value(m.objective) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)


def test_failures_are_survived_and_avoided():
    m = model(lambda x, y: camel(x, y) if x + y < 0 else math.nan, CAMEL_BOX)
    runs = five_runs(m, max_evals=200, **VARIANTS["MF_VS"])
    assert median_objective(runs) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)
    assert all(0 < run.n_failed < run.n_evals / 4 for run in runs)


def test_the_search_goes_on_when_the_whole_design_fails():
    def island(x, y):
        return x + y if max(abs(x - 2.3), abs(y + 1.4)) < 0.6 else math.nan

    m = model(island, CAMEL_BOX)
    runs = five_runs(m, max_evals=500, initial_points=2, target=-0.21)
    unlucky = [run for run in runs if all(record.error for record in run.history[:4])]
    assert len(unlucky) >= 3
    assert median_objective(unlucky) < -0.2  # On the island, values run from -0.3 to 2.1.


def test_a_narrow_feasible_set_of_the_outputs_is_found():
    m = model(lambda x, y: (x - 2) ** 2 + (y - 1) ** 2, CAMEL_BOX)
    m.near = pyo.Constraint(expr=m.box.output <= 0.01)
    m.objective.expr = m.x[0] + m.x[1]
    least = 3 - 0.1 * math.sqrt(2)
    runs = five_runs(m, max_evals=600, target=least + 0.019)
    assert median_objective(runs) == pytest.approx(least, abs=0.02)
    assert all(run.bound <= run.best.objective for run in runs)


def test_fractions_that_sum_to_one():
    m = model(lambda a, b, c: (a - 0.5) ** 2 + (b - 0.4) ** 2 + (c - 0.4) ** 2, [(0, 1)] * 3)
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
    results = solve(m)
    assert converged(results)
    assert points(results).sum(axis=1) == pytest.approx(1)
    assert pyo.value(m.objective) == pytest.approx(0.03, abs=1e-5)
    assert results.blackbox.bound == pytest.approx(0.03, abs=1e-4)


def test_parallel_batches_solve_the_camel():
    m = model(camel, CAMEL_BOX)
    with ThreadPoolExecutor(4) as executor:
        results = solve(m, max_evals=3000, workers=4, executor=executor)
    steps = [record.step for record in results.blackbox.history]
    assert converged(results)
    assert pyo.value(m.objective) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)
    assert min(len(list(batch)) for _, batch in itertools.groupby(steps)) >= 4


def test_a_journal_continues_the_same_run(tmp_path):
    calls = []

    def counted(x, y):
        calls.append((x, y))
        return camel(x, y)

    whole = solve(model(camel, CAMEL_BOX), max_evals=120)
    for budget in (23, 47, 120):
        continued = solve(model(counted, CAMEL_BOX), max_evals=budget, journal=tmp_path / "calls")
    assert np.array_equal(calls, points(whole))
    assert continued.blackbox.bound == whole.blackbox.bound


def test_a_history_spares_the_design():
    first = solve(model(camel, CAMEL_BOX), max_evals=80).blackbox
    m = model(camel, CAMEL_BOX)
    second = solve(m, max_evals=150, initial_data=first.history).blackbox
    fresh = list(second.history)[-second.n_evals :]
    assert fresh[0].step == "validation"
    assert pyo.value(m.objective) == pytest.approx(CAMEL_OPTIMUM, abs=0.01)
    assert first.bound < second.bound


def test_noise():
    noise = np.random.default_rng(0)
    m = model(lambda x, y: camel(x, y) + noise.normal(0, 0.05), CAMEL_BOX, noisy=True)
    solve(m, max_evals=200, **VARIANTS["MF_VS"])
    assert camel(m.x[0].value, m.x[1].value) < CAMEL_OPTIMUM + 0.1
