import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from pyomo_blackbox.surrogates.rbf import Interpolant, RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import BASES, basis_named

RNG = np.random.default_rng(0)
POINTS, PROBES = RNG.random((14, 3)) * 3, RNG.random((4, 3)) * 3
VALUES = np.sin(POINTS).sum(axis=1)
PHI = {
    "linear": (lambda r: r, 0),
    "cubic": (lambda r: r**3, 1),
    "multiquadric": (lambda r: np.sqrt(r**2 + 1), 0),
    "thin_plate": (lambda r: r**2 * np.log(np.where(r > 0, r, 1)), 1),
}
every_basis = pytest.mark.parametrize("name", BASES)


def grown(name):
    system = RbfSystem(basis_named(name), POINTS[:2])
    for point in POINTS[2:]:
        system.extend(point[None])
    return system


def reference(name, points, values):
    kernel = name.replace("thin_plate", "thin_plate_spline")
    return RBFInterpolator(points, values, kernel=kernel, epsilon=1, degree=PHI[name][1])


@every_basis
def test_an_updated_factorization_interpolates_like_scipy(name):
    expected = reference(name, POINTS, VALUES)(PROBES)
    assert Interpolant(grown(name), VALUES).predict(PROBES) == pytest.approx(expected)


@every_basis
def test_cross_validation_equals_brute_force(name):
    expected = [
        reference(name, np.delete(POINTS, j, axis=0), np.delete(VALUES, j))(POINTS[j, None])[0]
        for j in range(len(POINTS))
    ]
    assert grown(name).leave_one_out(VALUES) == pytest.approx(expected)


@every_basis
def test_equation_8_equals_solving_7(name):
    phi, degree = PHI[name]
    points = np.vstack([POINTS, PROBES[0]])
    tail = np.column_stack([np.ones(len(points)), points][: degree + 1])
    matrix = np.block(
        [[phi(cdist(points, points)), tail], [tail.T, np.zeros((tail.shape[1],) * 2)]]
    )
    mu = np.linalg.inv(matrix)[len(POINTS), len(POINTS)]
    power = Interpolant(grown(name), VALUES).power(PROBES[:1])[0]
    assert 1 / power == pytest.approx((-1) ** (degree + 1) * mu)


@every_basis
def test_derivatives_agree_with_finite_differences(name):
    model, x, weights = Interpolant(grown(name), VALUES), PROBES[0], np.array([0.7, -1.3])

    def differences(function):
        return np.array([(function(x + h) - function(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)])

    assert model.jacobian(x) == pytest.approx(differences(model.values).T, abs=1e-6)
    expected = differences(lambda x: weights @ model.jacobian(x))
    assert model.hessian(x, weights) == pytest.approx(expected, abs=1e-5)


@every_basis
def test_near_duplicates_on_a_plane_do_no_harm(name):
    points = np.column_stack([POINTS[:, :2], 1 - POINTS[:, :2].sum(axis=1)])
    system = RbfSystem(basis_named(name), np.vstack([points, points + 1e-13]))
    assert Interpolant(system, np.tile(VALUES, 2)).predict(points) == pytest.approx(
        VALUES, abs=1e-5
    )
