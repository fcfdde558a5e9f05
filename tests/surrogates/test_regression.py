import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pyomo_blackbox.surrogates.regression import (
    Draws,
    Regression,
    Scale,
    Surfaces,
    first_form,
    tune,
)


def fit(inputs, outputs, centre, logarithmic=False, is_exponential=True):
    lower, upper = inputs.min(axis=0), inputs.max(axis=0)
    form = first_form(Scale(lower, upper, np.full(len(lower), logarithmic)), is_exponential)
    draws = Draws.gather(inputs, outputs, noisy=True)
    for _ in range(3):
        _, form = tune(draws, centre, form, 20)
    return Regression(draws, centre, form)


def test_the_exponential_link_gives_the_mean_of_skewed_noise():
    rng = np.random.default_rng(0)
    x = np.r_[rng.random(150), np.repeat(np.linspace(0, 1, 10), 60)][:, None]
    y = np.exp(3 * x) * rng.lognormal(-0.5, 1, x.shape)  # The median is 0.61 of the mean.
    grid = np.array([[0.3], [0.5], [0.7]])
    assert fit(x, y, grid[1]).mean.predict(grid) == pytest.approx(np.exp(3 * grid), rel=0.15)


def test_noise_that_varies_is_measured_where_it_is():
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    y = np.sin(3 * x) - 0.5 + 0.01 * np.exp(3 * x) * rng.standard_normal(x.shape)
    regression = fit(x, y, np.array([0.5]), is_exponential=False)
    for at in (0.1, 0.9):
        assert regression.errors(np.array([at]), 1) == pytest.approx(0.01 * np.exp(3 * at), rel=0.3)


@pytest.mark.parametrize("logarithmic", [False, True])
def test_derivatives_match_finite_differences(logarithmic):
    rng = np.random.default_rng(0)
    x, at, weights = rng.uniform(1, 4, (40, 2)), np.array([2.0, 3.0]), np.array([0.7, -1.2])
    y = np.column_stack([np.exp(np.sin(x).sum(axis=1)), np.cos(x.prod(axis=1) / 3)])
    regression = fit(x, y + rng.normal(0, 0.01, y.shape), at, logarithmic)
    model = Surfaces([regression.sample(x[:10] + 0.1, rng)], np.ones(2))
    assert model.values(at) == pytest.approx(model.predict(at[None])[0])
    assert model.jacobian(at) == pytest.approx(approx_fprime(at, model.values, 1e-6), abs=1e-4)
    expected = approx_fprime(at, lambda point: weights @ model.jacobian(point), 1e-6)
    assert model.hessian(at, weights) == pytest.approx(expected, abs=1e-4)
