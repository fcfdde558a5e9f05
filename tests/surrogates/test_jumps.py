import numpy as np
import pytest

from pyomo_blackbox.surrogates.jumps import remove_jumps


def calls(seed, function):
    x = np.random.default_rng(seed).normal(0, 0.02, (25, 4))
    x[0] = 0
    x = x[np.argsort(np.linalg.norm(x, axis=1))]
    return x, function(x)


def smooth(x):
    return np.exp(x @ [1, -2, 0.5, 0]) + 3 * x[:, 3] ** 2


@pytest.mark.parametrize("seed", range(5))
def test_a_jump_is_found_and_taken_out(seed):
    x, y = calls(seed, lambda x: smooth(x) - 0.7 * (x[:, 1] + x[:, 2] < -0.005))
    without, [jump] = remove_jumps(x, x, y)
    assert without == pytest.approx(smooth(x), abs=5e-3)
    assert (jump.is_beyond == (jump.inputs[:, 1] + jump.inputs[:, 2] < -0.005)).all()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("function", [smooth, lambda x: 1e3 * x[:, 0] ** 2 + np.abs(x[:, 1])])
def test_a_continuous_output_has_none(seed, function):
    x, y = calls(seed, function)
    without, jumps = remove_jumps(x, x, y)
    assert not jumps and (without == y).all()
