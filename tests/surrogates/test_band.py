import numpy as np
import pytest

from pyomo_blackbox.surrogates import GaussianProcess
from pyomo_blackbox.surrogates.band import ConfidenceBands
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.transforms import InputTransform


def outputs(x):
    """One needs no transform, one suits a logarithm, and one is negative."""
    a, b = x.T
    return np.column_stack([np.sin(2 * a) + b, np.exp(2 * a + np.sin(b)), -np.exp(a * b / 2)])


@pytest.fixture
def band():
    inputs = np.random.default_rng(0).uniform(0.5, 3, (20, 2))
    axes = InputTransform(np.full(2, 1.5), np.full(2, 2.0), np.array([False, True]))
    data = TrainingSet.of(inputs, outputs(inputs))
    return ConfidenceBands([GaussianProcess(data, axes, has_trend=False)], np.ones(3))


def test_the_band_holds_the_function_and_narrows_to_the_prediction(band):
    points = np.random.default_rng(1).uniform(0.5, 3, (300, 2))
    below, above = np.array([band.values(x).reshape(3, 2) for x in points]).transpose(2, 0, 1)
    assert ((below <= outputs(points)) & (outputs(points) <= above)).mean(axis=0).min() > 0.9
    predicted = band.prediction(points[0]).values(points[0])
    assert predicted == pytest.approx(band.model.predict(points[:1])[0].repeat(2), rel=1e-4)


def test_derivatives_against_finite_differences(band):
    x, steps, weights = np.array([2.9, 0.6]), 1e-4 * np.eye(2), np.arange(1.0, 7.0)
    slopes = np.transpose([band.values(x + h) - band.values(x - h) for h in steps]) / 2e-4
    bends = np.array([weights @ (band.jacobian(x + h) - band.jacobian(x - h)) for h in steps])
    assert band.jacobian(x) == pytest.approx(slopes, rel=1e-4)
    assert band.hessian(x, weights) == pytest.approx(bends / 2e-4, rel=1e-4)
