import numpy as np
import pytest

from pyomo_blackbox.surrogates.hinges import HingeFit


def floor_and_wall(x):
    return x[:, 0] + 0.2 * x[:, 1] ** 2 + 500 * np.maximum(x[:, 1] - x[:, 0] - 0.2, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_gentle_floor_is_seen_beside_a_steep_wall(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([[0, 0], rng.uniform(-1, 1, (40, 2))])
    fit = HingeFit(x, floor_and_wall(x), np.ones(len(x)))
    model, probes = fit.best(rng), np.array([[0.5, 0.1], [-0.4, -0.5], [-0.3, 0.6], [0.1, 0.7]])
    assert model(probes) == pytest.approx(floor_and_wall(probes), rel=0.05)
    assert model.misfit < 0.1 * fit.smooth.misfit
