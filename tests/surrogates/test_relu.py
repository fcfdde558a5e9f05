import numpy as np
import pytest

from pyomo_blackbox.surrogates.relu import ReluModel


@pytest.mark.parametrize(("advanced", "count"), [(False, 5), (True, 9)])
def test_the_basis_counts_of_section_3_1(advanced, count):
    assert len(ReluModel([2, 2], [3, 3], advanced).weights) == count


def test_recursive_least_squares_equals_the_regularized_fit():
    rng = np.random.default_rng(0)
    points, values = rng.integers(0, 4, (30, 3)).astype(float), rng.normal(size=30)
    model = ReluModel([0] * 3, [3] * 3, advanced=True)
    prior, basis = model.weights.copy(), model.basis(points)
    for point, value in zip(points, values):
        model.update(point, value)
    gram = basis.T @ basis + 1e-3 * np.eye(len(prior))
    expected = np.linalg.solve(gram, basis.T @ values + 1e-3 * prior)
    assert model.weights == pytest.approx(expected, abs=1e-6)
