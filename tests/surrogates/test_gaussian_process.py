import numpy as np
import pytest

from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess, Tuning
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.kernels import RATIONAL_QUADRATIC, Exponential, SquaredExponential
from pyomo_blackbox.surrogates.likelihood import Hyperparameters, MarginalLikelihood
from pyomo_blackbox.surrogates.noise import Heteroscedastic, Interpolation
from pyomo_blackbox.surrogates.training import BlackBoxTrainer, RefitSchedule, output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, box_cox, log_link
from pyomo_blackbox.surrogates.trend import trend_in

INPUTS = np.random.default_rng(0).uniform(0.5, 3, (25, 2))
PROBES = np.array([[0.9, 1.0], [1.5, 2.0], [2.5, 1.2]])
TOGETHER, APART = [np.arange(3)], output_groups(3)


def rates(x):
    return np.column_stack(
        [np.exp(-90 / (3 + x[:, 0])) * x[:, 1], np.sin(x[:, 0]) - x[:, 1], -1 / x.sum(axis=1)]
    )


def fitted(groups, logarithmic=True, gaps=False, noisy=False):
    """With ``gaps``, the second output lacks every fourth call."""
    outputs = rates(INPUTS)
    outputs[1::4, 1] *= np.nan if gaps else 1
    transform = InputTransform(INPUTS[0], np.ones(2), np.array([False, logarithmic]))
    return BlackBoxTrainer(groups, noisy).fit(TrainingSet.of(INPUTS, outputs), [transform])


def assert_derivatives_are_right(model):
    x, weights = np.array([1.7, 1.1]), np.array([30, -1, 2])

    def differences(function):
        return np.array([(function(x + h) - function(x - h)) / 2e-4 for h in 1e-4 * np.eye(2)])

    assert model.values(x) == pytest.approx(model.predict(x[None])[0])
    assert model.jacobian(x) == pytest.approx(differences(model.values).T, abs=1e-5)
    expected = differences(lambda x: weights @ model.jacobian(x))
    assert model.hessian(x, weights) == pytest.approx(expected, abs=1e-4)


def test_a_rate_over_many_decades_keeps_its_relative_accuracy():
    assert fitted(TOGETHER).predict(PROBES) == pytest.approx(rates(PROBES), rel=0.05)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("groups", [TOGETHER, APART])
@pytest.mark.parametrize("gaps", [False, True])
def test_derivatives_agree_with_finite_differences(logarithmic, groups, gaps):
    assert_derivatives_are_right(fitted(groups, logarithmic, gaps))


@pytest.mark.parametrize("noisy", [False, True])
def test_so_do_those_of_a_posterior_draw(noisy):
    model = fitted(APART, gaps=True, noisy=noisy)
    assert_derivatives_are_right(model.sample(PROBES + 1, np.random.default_rng(0)))


@pytest.mark.parametrize("groups", [TOGETHER, APART])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_missing_value_is_left_out_of_its_own_output_alone(groups, noisy):
    model = fitted(groups, gaps=True, noisy=noisy)
    assert sum(process.data.outputs.size for process in model.processes) == (
        25 + 19 + 25 if noisy else 18 * 3  # An exact fit takes the nearest eighteen.
    )
    assert model.predict(PROBES)[:, 1:] == pytest.approx(rates(PROBES)[:, 1:], rel=0.05, abs=0.02)


def test_an_output_without_any_value_has_no_surrogate():
    calls = TrainingSet.of(INPUTS, rates(INPUTS) * [1, np.nan, 1])
    transform = InputTransform.linear(INPUTS[0], np.ones(2))
    assert BlackBoxTrainer(APART, noisy=False).fit(calls, [transform]) is None


def test_the_parts_of_a_split_surrogate_are_its_outputs():
    whole = fitted(APART)
    first, second = whole.split(2)
    assert first.predict(PROBES) == pytest.approx(whole.predict(PROBES)[:, ::2])
    assert second.jacobian(PROBES[0]) == pytest.approx(whole.jacobian(PROBES[0])[1:2])
    errors = whole.standard_errors(PROBES[1], 1)
    assert second.standard_errors(PROBES[1], 1) == pytest.approx(errors[1:2])


def test_a_sparse_hessian_is_learned_from_fewer_calls_than_a_quadratic_has_terms():
    def chain(x):
        return (x**2).sum(axis=1, keepdims=True) + x[:, :1] * x[:, 1:2] + x[:, 4:5]

    inputs, probes = np.split(np.random.default_rng(0).uniform(-1, 1, (70, 10)), [50])  # Of 66.
    data = TrainingSet.of(inputs, chain(inputs))

    def error(has_trend):
        transform = InputTransform.linear(inputs[0], np.ones(10))
        model = BlackBoxSurrogate([GaussianProcess(data, transform, has_trend=has_trend)])
        return np.abs(model.predict(probes) - chain(probes)).max()

    assert error(has_trend=True) < 0.1 * error(has_trend=False)


TIED = np.array([[0, 0, 1], [2, 3, 4]]), np.full(5, -0.2), np.ones(5)


@pytest.mark.parametrize(
    "kernel", [RATIONAL_QUADRATIC, Exponential(*TIED), SquaredExponential(*TIED)]
)
@pytest.mark.parametrize("noisy", [False, True])
def test_the_likelihoods_gradient_agrees_with_finite_differences(kernel, noisy):
    rng, trend, likelihoods = np.random.default_rng(0), trend_in(3), []
    x = rng.uniform(-1, 1, (20, 3)).repeat(1 + noisy * rng.integers(3, size=20), axis=0)
    y = 2 + np.sin(x @ rng.normal(size=(3, 2))) + noisy * rng.normal(0, 0.1, (len(x), 2))
    data = TrainingSet.of(x, y, rng.uniform(0.5, 2, len(x))).merge_replicates()

    def maximize(observed, start, tuning):
        terms = trend(data.inputs)
        likelihoods.append(MarginalLikelihood(data.inputs, terms, observed, kernel, trend))
        return likelihoods[-1].maximize(start, tuning)

    noise, transforms = (Heteroscedastic(), log_link) if noisy else (Interpolation(), box_cox)
    noise.fit(data.inputs, data, transforms(data.outputs), maximize, None, Tuning.IMPROVE)
    metric = kernel.initial_metric(3, -0.7)
    start = metric + 0.2 * rng.random(metric.shape), np.log([1e-3, 1e-2]), trend.prior_mean - 3
    moves = [rng.normal(size=part.shape) for part in start]

    def along(step):
        metric, log_nuggets, relevances = (a + step * b for a, b in zip(start, moves))
        return likelihoods[-1].evaluate(Hyperparameters(metric, np.exp(log_nuggets), relevances))

    slope = sum(map(np.vdot, along(0)[1], moves))
    assert slope == pytest.approx((along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rel=1e-5)


def test_the_schedule_counts_new_calls_against_the_training_set():
    schedule = RefitSchedule(retune=0.1, restart=0.25)
    steps = [schedule.next_tuning(calls, 40).name for calls in (40, 43, 44, 47, 48, 52)]
    assert steps == ["RESTART", "KEEP", "IMPROVE", "KEEP", "IMPROVE", "RESTART"]
