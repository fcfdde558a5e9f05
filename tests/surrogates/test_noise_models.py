import numpy as np
import pytest

from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.training import BlackBoxTrainer, output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform


def fit(inputs, outputs, weights=None):
    """Three successive fits around the middle of the unit cube."""
    trainer, n = BlackBoxTrainer(output_groups(outputs.shape[1]), noisy=True), inputs.shape[1]
    transforms = [InputTransform.linear(np.full(n, 0.5), np.ones(n))]
    return [trainer.fit(TrainingSet.of(inputs, outputs, weights), transforms) for _ in range(3)][-1]


def test_the_logarithmic_link_gives_the_mean_of_skewed_noise():
    rng = np.random.default_rng(0)
    x = np.r_[rng.random(150), np.repeat(np.linspace(0, 1, 10), 60)][:, None]
    y = np.exp(3 * x) * rng.lognormal(-0.5, 1, x.shape)  # The median is 0.61 of the mean.
    grid = np.array([[0.3], [0.5], [0.7]])
    assert fit(x, y).predict(grid) == pytest.approx(np.exp(3 * grid), rel=0.15)


def test_noise_that_varies_is_measured_where_it_is():
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    model = fit(x, np.sin(3 * x) - 0.5 + 0.01 * np.exp(3 * x) * rng.standard_normal(x.shape))
    for at in (0.1, 0.9):
        expected = 0.01 * np.exp(3 * at)
        assert model.standard_errors(np.array([at]), 1) == pytest.approx(expected, rel=0.3)


def test_calls_count_by_their_weights():
    rng = np.random.default_rng(0)
    x, errors = rng.random((40, 1)).repeat(2, axis=0), rng.choice([1e-3, 1.0], 80, p=[0.3, 0.7])
    y = np.sin(6 * x) + (errors * rng.standard_normal(80))[:, None]
    grid = np.linspace(0.2, 0.8, 7)[:, None]
    assert fit(x, y, errors**-2).predict(grid) == pytest.approx(np.sin(6 * grid), abs=0.01)
    assert fit(x, y).predict(grid) != pytest.approx(np.sin(6 * grid), abs=0.05)


def test_an_output_whose_replicates_never_differ_is_interpolated():
    rng = np.random.default_rng(0)
    x = np.r_[0.5, rng.random(9)].repeat(2)[:, None]
    model = fit(x, np.hstack([np.cos(9 * x), x + rng.normal(0, 0.1, x.shape)]))
    assert model.values(x[0])[0] == pytest.approx(np.cos(4.5), abs=1e-9)
    exact, noisy = model.standard_errors(x[0], 1)
    assert exact < 1e-3 and noisy == pytest.approx(0.1, rel=0.5)


def test_draws_have_the_posteriors_mean_and_covariance():
    rng = np.random.default_rng(0)
    x, grid = rng.random((15, 2)), rng.uniform(-0.2, 1.2, (4, 2))
    (process,) = fit(x, x[:, :1] - x[:, 1:] ** 2 + rng.normal(0, 0.2, (15, 1))).processes
    draws = np.array([process.sample(grid, rng).predict(grid)[:, 0] for _ in range(1500)])
    covariance = process.variance * process.posterior_covariance(grid)
    deviations = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=0) - process.predict(grid)[:, 0]) / deviations).max() < 0.1
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(deviations, deviations)).max() < 0.12
    change = covariance.diagonal()[1:] + covariance[0, 0] - 2 * covariance[0, 1:]
    assert process.variance * process.latent_changes(grid)[1] == pytest.approx(change)


@pytest.mark.parametrize(
    ("n", "term"), [(1, lambda x: np.sin(3 * x)), (3, lambda x: (x - 0.4) ** 2)]
)
def test_two_standard_errors_cover_the_mean(n, term):
    scores = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, probes = rng.random((25 * n, n)), rng.uniform(0.2, 0.8, (5, n))
        model = fit(x, term(x).sum(axis=1, keepdims=True) + rng.normal(0, 0.1, (len(x), 1)))
        misses = model.predict(probes)[:, 0] - term(probes).sum(axis=1)
        scores += [e / model.standard_errors(p, np.inf)[0] for e, p in zip(misses, probes)]
    assert np.mean(np.abs(scores) < 2) >= 0.85 and np.sqrt(np.mean(np.square(scores))) > 0.6
