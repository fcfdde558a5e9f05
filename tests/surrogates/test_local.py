import numpy as np
import pytest

from pyomo_blackbox.surrogates.local import Axes, LocalModel
from pyomo_blackbox.surrogates.outputs import BoxModel, output_groups


def rates(x):
    return np.column_stack(
        [np.exp(-90 / (3 + x[:, 0])) * x[:, 1], np.sin(x[:, 0]) - x[:, 1], -1 / x.sum(axis=1)]
    )


def fitted(logarithmic, separately=False):
    inputs = np.random.default_rng(0).uniform(0.5, 3, (25, 2))
    axes = Axes(inputs[0], np.ones(2), np.array([False, logarithmic]))
    if separately:
        columns = [rates(inputs)[:, group] for group in output_groups(3)]
        return BoxModel([LocalModel(inputs, column, axes, noisy=False) for column in columns])
    return LocalModel(inputs, rates(inputs), axes, noisy=False)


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
