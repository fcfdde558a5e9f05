import numpy as np
import pytest

from pyomo_blackbox.methods.sgo import polynomial_block
from pyomo_blackbox.surrogates.smolyak import Polynomial, blocks_up_to


@pytest.mark.parametrize(
    ("n", "sizes"), [(2, [5, 13, 29, 65]), (5, [11, 61, 241, 801]), (10, [21, 221, 1581, 8801])]
)
def test_grid_sizes_of_table_1(n, sizes):
    for level, size in enumerate(sizes, 1):
        polynomial = Polynomial(n, level)
        nodes = np.vstack([polynomial.nodes_of(block) for block in blocks_up_to(n, level)])
        assert len(np.unique(polynomial.coordinates(nodes), axis=0)) == len(nodes) == size


def branin(u):
    x, y = 2.5 + 7.5 * u[..., 0], 7.5 + 7.5 * u[..., 1]
    valley = y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10


@pytest.mark.parametrize(("level", "error"), [(2, 21.805), (3, 2.9077), (4, 1.93e-4)])
def test_largest_error_on_branin(level, error):
    axis = np.linspace(-1, 1, 300)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    predicted = polynomial_block(branin, 2, level).polynomial.function.predict(points)
    assert np.abs(predicted - branin(points)).max() == pytest.approx(error, rel=3e-3)


def test_derivatives_agree_with_finite_differences():
    model = polynomial_block(lambda x: np.exp(x @ [1, -0.5, 0.3]), 3, 3).polynomial.function
    x, steps = np.array([0.2, -0.7, 0.5]), 1e-5 * np.eye(3)
    gradient = [(model.values(x + h) - model.values(x - h))[0] / 2e-5 for h in steps]
    hessian = [(model.jacobian(x + h) - model.jacobian(x - h))[0] / 2e-5 for h in steps]
    assert model.jacobian(x)[0] == pytest.approx(gradient, abs=1e-7)
    assert model.hessian(x, np.ones(1)) == pytest.approx(np.array(hessian), abs=1e-7)
