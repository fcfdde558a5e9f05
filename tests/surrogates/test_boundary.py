import numpy as np
import pytest

from pyomo_blackbox.surrogates.boundary import fit_boundary


def fails(edges, points):
    return np.max([edge(points) for edge in edges], axis=0) > 0


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: x @ [1, -2, 0.5] > 0.3,
        lambda x: ((x + 0.2) ** 2).sum(axis=1) > 0.8,
        lambda x: (x[:, 0] > 0.2) | (x[:, 1] > 0.1),
    ],
    ids=["plane", "ball", "corner"],
)
def test_an_edge_is_learned_from_signs_alone(truth):
    known, others = np.random.default_rng(0).uniform(-1, 1, (2, 150, 3))
    predicted = fails(fit_boundary(known, truth(known), 0.1), others)
    assert (predicted == truth(others)).mean() > 0.85
    assert (truth(others) & ~predicted).mean() < 0.03  # It errs toward caution.


def test_calls_on_the_edge_bisect():
    points, grid = np.array([0.0, 1.0]), np.linspace(0, 1, 10_001)[:, None]
    for _ in range(20):
        centre, failure = points[points <= 0.7183].max(), points[points > 0.7183].min()
        radius = failure - centre
        edges = fit_boundary((points[:, None] - centre) / radius, points > 0.7183, radius)
        points = np.append(points, centre + radius * grid[fails(edges, grid).argmax()])
    assert points[-1] == pytest.approx(0.7183, abs=1e-4)
