import numpy as np
import pytest

from pyomo_blackbox.surrogates.likelihood import Likelihood
from pyomo_blackbox.surrogates.local import Axes, LocalModel
from pyomo_blackbox.surrogates.outputs import BoxModel, output_groups
from pyomo_blackbox.surrogates.trend import terms_of


def rates(x):
    return np.column_stack(
        [np.exp(-90 / (3 + x[:, 0])) * x[:, 1], np.sin(x[:, 0]) - x[:, 1], -1 / x.sum(axis=1)]
    )


def fitted(logarithmic, separately=False):
    inputs = np.random.default_rng(0).uniform(0.5, 3, (25, 2))
    axes = Axes(inputs[0], np.ones(2), np.array([False, logarithmic]))
    groups = output_groups(3) if separately else [slice(0, 3)]
    return BoxModel([LocalModel(inputs, rates(inputs)[:, g], axes, noisy=False) for g in groups])


def test_a_rate_over_many_decades_keeps_its_relative_accuracy():
    probes = np.array([[0.9, 1.0], [1.5, 2.0], [2.5, 1.2]])
    assert fitted(True).predict(probes) == pytest.approx(rates(probes), rel=0.05)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("separately", [False, True])
def test_derivatives_agree_with_finite_differences(logarithmic, separately):
    model, x, weights = fitted(logarithmic, separately), np.array([1.7, 1.1]), np.array([30, -1, 2])

    def differences(function):
        return np.array([(function(x + h) - function(x - h)) / 2e-4 for h in 1e-4 * np.eye(2)])

    assert model.values(x) == pytest.approx(model.predict(x[None])[0])
    assert model.jacobian(x) == pytest.approx(differences(model.values).T, abs=1e-5)
    expected = differences(lambda x: weights @ model.jacobian(x))
    assert model.hessian(x, weights) == pytest.approx(expected, abs=1e-4)


def test_a_sparse_hessian_is_learned_from_fewer_calls_than_a_quadratic_has_terms():
    def chain(x):
        return (x**2).sum(axis=1, keepdims=True) + x[:, :1] * x[:, 1:2] + x[:, 4:5]

    inputs, probes = np.split(np.random.default_rng(0).uniform(-1, 1, (70, 10)), [50])  # Of 66.
    axes = Axes(inputs[0], np.ones(10), np.zeros(10, dtype=bool))

    def error(has_trend):
        model = LocalModel(inputs, chain(inputs), axes, noisy=False, has_trend=has_trend)
        return np.abs(model.predict(probes) - chain(probes)).max()

    assert error(has_trend=True) < 0.1 * error(has_trend=False)


def test_the_likelihoods_gradient_agrees_with_finite_differences():
    rng, terms = np.random.default_rng(0), terms_of(3)
    x = rng.uniform(-1, 1, (20, 3))
    likelihood = Likelihood(x, np.sin(x @ rng.normal(size=(3, 2))), False, terms)
    start = np.eye(3) + 0.2 * rng.random((3, 3)), np.log([1e-3, 1e-2]), terms.prior_mean - 3
    moves = [rng.normal(size=part.shape) for part in start]

    def along(step):
        metric, log_nuggets, relevances = (a + step * b for a, b in zip(start, moves))
        return likelihood.evaluate(metric, np.exp(log_nuggets), relevances)

    slope = sum(map(np.vdot, along(0)[1], moves))
    assert slope == pytest.approx((along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rel=1e-5)
