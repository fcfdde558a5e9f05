"""Each paper's method without refinement, on a problem that a random search does not solve."""

import numpy as np
import pyomo.environ as pyo
import pytest
from kit import box_model, solve

SHIFT = np.array([0.62, -0.35, 0.17, -0.71])
LEVELS = np.array([3, 0, 4, 1, 2, 4, 0, 3, 1, 2])


def valley(x):
    """Smooth, neither separable nor polynomial, and zero at ``SHIFT``."""
    d = x - SHIFT[: x.shape[-1]]
    return (np.exp(d) - d - 1).sum(axis=-1) + 0.3 * np.diff(d).sum(axis=-1) ** 2


def ladder(x):
    """Zero at ``LEVELS``; each variable is tied to the next."""
    return np.abs(x - LEVELS).sum(axis=-1) + np.abs(np.diff(x - LEVELS)).sum(axis=-1)


# The function, its variables, their bounds, whether they are integers, the calls, the value.
CASES = {
    "ddsbb": (valley, 4, (-1, 1), False, 200, 7e-3),
    "rbfopt": (valley, 4, (-1, 1), False, 60, 3e-3),
    "sgo": (valley, 4, (-1, 1), False, 200, 1e-6),
    "pbnb": (valley, 3, (-1, 1), False, 1500, 3e-4),
    "idone": (ladder, 10, (0, 4), True, 400, 0),
}


@pytest.mark.parametrize("solver", CASES)
def test_the_method_reaches_a_value_that_a_random_search_does_not(solver):
    function, n, (low, high), whole, calls, goal = CASES[solver]
    rng, shape = np.random.default_rng(0), (200, calls, n)
    draws = rng.integers(low, high + 1, shape) if whole else rng.uniform(low, high, shape)
    assert (function(draws).min(axis=1) <= goal).mean() <= 0.02

    def reaches(seed):
        m = box_model(lambda *x: function(np.array(x)), [(low, high)] * n, range(n * whole))
        solve(m, solver, refine=False, max_evals=calls, target=goal, seed=seed)
        return pyo.value(m.cost) <= goal

    assert sum(map(reaches, range(3))) >= 2
