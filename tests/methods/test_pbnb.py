import itertools
import math
import random
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_blackbox import ExternalBlackBox

SQUARE = [(-2, 2), (-2, 2)]


def rosenbrock(x, y):
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


def bowl(x, y):
    return (x - 0.5) ** 2 + (y + 1) ** 2


def model(function, bounds=SQUARE, noise=0.0, integers=(), seed=0):
    gauss = random.Random(seed).gauss
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)),
        bounds=lambda _, i: bounds[i],
        domain=lambda _, i: pyo.Integers if i in integers else pyo.Reals,
    )
    m.box = ExternalBlackBox(
        function=lambda *x: function(*x) + gauss(0, noise),
        inputs=list(m.x.values()),
        noisy=noise > 0,
    )
    m.objective = pyo.Objective(expr=m.box.output)
    return m


def solve(m, **options):
    return pyo.SolverFactory("pbnb").solve(m, **{"refine": False, **options}).blackbox


def answer(m):
    return [var.value for var in m.x.values()]


def points(run):
    return np.array([list(record.inputs.values()) for record in run.history])


def cover(regions, grid):
    """For each point, how many of the regions hold it."""
    grid = np.atleast_2d(grid)
    return sum(((r.lower <= grid) & (grid <= r.upper)).all(axis=1).astype(int) for r in regions)


def test_sample_sizes_of_the_halved_schedule():
    iterations = solve(model(bowl, noise=0.1), max_iterations=4).level_set.iterations
    assert [each.points_per_region for each in iterations] == [20, 27, 33, 40]
    assert (iterations[0].n_regions, iterations[0].replications) == (3, 5)
    assert (iterations[0].n_points, iterations[0].n_samples) == (60, 300)
    for k, each in enumerate(iterations, 1):
        allowed = 0.25 / 2**k / (2 * (each.n_regions - 1))
        assert 0.5**each.replications <= allowed < 0.5 ** (each.replications - 1)


def test_sample_sizes_of_the_fixed_schedule():
    level_set = solve(model(bowl), alpha_schedule="fixed", max_iterations=20).level_set
    assert {each.points_per_region for each in level_set.iterations} == {42}


def test_the_fixed_schedule_finds_its_own_limit():
    level_set = solve(model(bowl), alpha_schedule="fixed").level_set
    # Nine cuts bring the diagonal from 1 to 0.0092, and step 0 makes the first.
    assert level_set.complete
    assert len(level_set.iterations) == 8
    assert level_set.iterations[0].points_per_region == math.ceil(math.log(0.25 / 8, 0.9))


def test_without_noise_one_region_survives_and_points_are_reused():
    m = model(bowl)
    results = pyo.SolverFactory("pbnb").solve(m, refine=False)
    run, level_set = results.blackbox, results.blackbox.level_set
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert [each.volume_ratio for each in level_set.iterations] == pytest.approx(
        3.0 ** -np.arange(1, 9)
    )
    assert {each.replications for each in level_set.iterations} == {1}
    sizes = [each.points_per_region for each in level_set.iterations]
    assert run.n_evals == 3 * sum(sizes) - sum(sizes[:-1])
    assert answer(m) == pytest.approx([0.5, -1], abs=0.02)
    assert level_set.probability == level_set.incumbent_probability == 0.75


def test_replications_are_reused():
    run = solve(model(bowl, noise=0.1), max_iterations=2)
    first, second = run.level_set.iterations
    calls = Counter(map(tuple, points(run)[: second.n_samples]))
    assert set(calls.values()) == {first.replications, second.replications}


# The end leaves about 0.4 % and 3 %. Seeds differ by a factor of three, and the noisier run is
# cut short by its budget.
@pytest.mark.parametrize("noise, low, high", [(0.1, 0.0013, 0.012), (1.0, 0.02, 0.09)])
def test_more_noise_leaves_more_of_rosenbrock(noise, low, high):
    m = model(rosenbrock, noise=noise)
    level_set = solve(m, max_evals=150_000 if noise < 1 else 100_000).level_set
    assert low < level_set.volume_ratio < high
    assert cover(level_set.regions, [1, 1])
    assert rosenbrock(*answer(m)) < noise / 2


def test_the_regions_meet_the_level_set_as_often_as_theorem_3_says():
    # The best tenth is a narrow trench, easily missed; a wide basin elsewhere lures the search.
    def trench(x):
        return -1.0 if 0.85 <= x <= 0.95 else (x - 0.2) ** 2

    met = []
    for seed in range(40):
        m = model(trench, [(0, 1)], noise=0.5, seed=seed)
        level_set = solve(m, seed=seed, max_iterations=2, max_evals=2500).level_set
        assert level_set.guarantee_reached and level_set.probability == 0.5
        met.append(any(r.lower[0] < 0.95 and r.upper[0] > 0.85 for r in level_set.regions))
    assert np.mean(met) >= 0.9


@pytest.mark.parametrize("budget", [1, 30, 500, 3000])
def test_regions_tile_the_box_wherever_the_run_stops(budget):
    run = solve(model(rosenbrock, noise=0.1), max_evals=budget)
    remaining = [region for region in run.regions if not region.pruned]
    lower, upper = np.array([[r.lower, r.upper] for r in remaining]).transpose(1, 0, 2)
    assert (cover(run.regions, np.random.default_rng(0).uniform(-2, 2, (200, 2))) == 1).all()
    assert run.level_set.volume_ratio == pytest.approx(np.prod(upper - lower, axis=1).sum() / 16)
    assert run.level_set.ranges == dict(zip(["x[0]", "x[1]"], zip(lower.min(0), upper.max(0))))
    assert not run.level_set.complete


def test_a_small_budget_gives_the_best_point_and_says_what_holds():
    m = model(bowl)
    run = solve(m, max_evals=30)
    assert pyo.value(m.objective) == min(record.objective for record in run.history)
    assert np.histogram(points(run)[:, 0], 3, (-2, 2))[0].tolist() == [10, 10, 10]
    assert not run.level_set.guarantee_reached
    assert (run.level_set.volume_ratio, run.level_set.incumbent_probability) == (1, None)
    assert "guarantee was not reached" in str(run)
    assert f"at least {1 - 0.9**30:.3g}" in str(run)


def test_a_run_cut_short_keeps_the_guarantee_of_its_last_iteration():
    run = solve(model(bowl, noise=0.1), max_evals=600)
    assert len(run.level_set.iterations) == 1
    assert run.level_set.probability == 0.5
    assert run.level_set.incumbent_probability == pytest.approx(1 - (2 + 1 / 2) * 0.25)
    assert "completed (1)" in str(run)


def test_theorem_5_needs_a_record():
    """On a plateau the incumbent changes by luck alone; on a slope it sets records."""

    def probability(function, noise, seed):
        m = model(function, noise=noise, seed=seed)
        level_set = solve(m, seed=seed, max_iterations=3).level_set
        assert level_set.guarantee_reached
        return level_set.incumbent_probability

    by_luck = [probability(lambda x, y: 0.0, 0.1, seed) for seed in range(3)]
    assert None in by_luck and set(by_luck) <= {None, 1 - (2 + 1 / 2) * 0.25}
    records = {probability(bowl, 1e-6, seed) for seed in range(3)}
    assert None not in records and records & {1 - (2 + 1 / 4) * 0.25, 1 - (2 + 1 / 8) * 0.25}


@pytest.mark.parametrize("noise", [0, 0.05])
def test_integer_regions_end_as_single_points(noise):
    m = model(lambda i, j: abs(i - 13) + abs(j + 2), [(0, 19), (-5, 5)], noise, integers=(0, 1))
    run = solve(m)
    assert answer(m) == [13, -2]
    assert run.level_set.complete
    assert all((r.lower == r.upper).all() for r in run.level_set.regions)
    assert run.level_set.volume_ratio == pytest.approx(len(run.level_set.regions) / 220)
    assert (cover(run.regions, list(itertools.product(range(20), range(-5, 6)))) == 1).all()


def test_an_exhausted_domain_leaves_its_best_points():
    run = solve(model(lambda i, j: abs(i - 1) + (j == 1), [(0, 1), (0, 2)], integers=(0, 1)))
    assert run.n_evals == 6
    assert [region.lower.tolist() for region in run.level_set.regions] == [[1, 0], [1, 2]]
    assert run.level_set.complete and run.level_set.incumbent_probability == 1


def test_one_region_left_by_the_constraints():
    m = model(bowl, noise=0.1)
    m.corner = pyo.Constraint(expr=m.x[0] ** 3 - m.x[1] >= 5)
    first = solve(m, max_iterations=1).level_set.iterations[0]
    assert (first.n_regions, first.replications) == (1, 4)


def test_mixed_variables():
    m = model(lambda i, y: bowl(i / 10, y), [(-20, 20), (-2, 2)], integers=(0,))
    level_set = solve(m).level_set
    assert answer(m) == pytest.approx([5, -1], abs=0.02)
    assert level_set.ranges["x[0]"] == (5, 5)


def test_regions_that_the_constraints_rule_out_get_no_call():
    m = model(bowl)
    m.limit = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2)
    run = solve(m)
    assert points(run).sum(axis=1).min() >= 2
    assert run.level_set.iterations[0].n_regions == 2
    assert pyo.value(m.objective) == pytest.approx(3.125, abs=0.05)


def test_projected_points_are_declared():
    m = model(bowl)
    m.line = pyo.Constraint(expr=m.x[0] + m.x[1] == 0.5)
    run = solve(m, min_diameter=0.1)
    assert answer(m) == pytest.approx([1, -0.5], abs=0.05)
    assert "not uniform" in str(run)


def test_failures_are_pruned_and_not_replicated_in_full():
    m = model(lambda x, y: bowl(x, y) if x > 0 else math.nan, noise=0.05)
    run = solve(m, max_evals=5000)
    assert max(Counter(tuple(point) for point in points(run) if point[0] <= 0).values()) == 3
    assert run.level_set.ranges["x[0]"][0] > -0.3
    assert bowl(*answer(m)) < 0.05


def test_calls_that_fail_at_random_do_not_lose_the_optimum():
    chance = random.Random(0).random
    m = model(lambda i: abs(i - 4) if chance() > 0.2 else math.nan, [(0, 8)], 0.05, integers=(0,))
    assert solve(m).n_failed > 0
    assert answer(m) == [4]


def test_the_users_design_keeps_its_region():
    m = model(lambda x, y: -1.0 if (x, y) == (-1.9, 1.9) else bowl(x, y))
    m.x[0].value, m.x[1].value = -1.9, 1.9
    assert cover(solve(m).level_set.regions, [-1.9, 1.9])


@pytest.mark.parametrize("stretch, scale, shift", [(1e7, 1e-7, 0), (1e-7, 1e7, 0), (1, 1, 1e6)])
def test_units_do_not_matter(stretch, scale, shift):
    bounds = [(-2 * stretch, 2 * stretch), (-2, 2)]
    scaled = solve(model(lambda x, y: scale * bowl(x / stretch, y) + shift, bounds))
    assert points(scaled) / [stretch, 1] == pytest.approx(points(solve(model(bowl))))
