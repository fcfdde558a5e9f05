"""What each kind of axis does with sampling, distance, splitting and encoding."""

import numpy as np
import pytest

from pyomo_blackbox.model.variables import Axis, Catalogue, Category, Integer, Space

SPACE = Space(
    [
        Axis("x", -1, 3),
        Integer("n", 2, 6),
        Catalogue("d", [1, 2, 11]),
        Category("fluid", ["a", "b", "c", "d"]),
    ]
)
POINT = np.array([0.0, 3, 1, 1])
POINTS = SPACE.sample(np.random.default_rng(0).random((4000, 4)))


def test_every_option_is_as_likely():
    for column, count in zip(POINTS.T[1:], (5, 3, 4)):
        assert np.unique(column, return_counts=True)[1] == pytest.approx(
            [4000 / count] * count, 0.1
        )


def test_models_see_sizes_and_indicators():
    assert SPACE.values(POINT) == {"x": 0.0, "n": 3, "d": 2, "fluid": "b"}
    assert SPACE.encode(POINT) == pytest.approx([0.25, 0.25, 0.1, 0, 1, 0, 0])
    assert SPACE.decode(SPACE.encode(POINTS)) == pytest.approx(POINTS)


def test_all_other_categories_are_equally_far_and_one_move_away():
    others = np.array([[0.0, 3, 1, option] for option in (0, 2, 3)])
    assert SPACE.distances(POINT[None], others).tolist() == [[1, 1, 1]]
    assert np.array_equal((POINT + SPACE.moves(POINT))[4:], others)
    assert SPACE.axes[3].split(0, 3, 2) == [(0, 0), (1, 1), (2, 2), (3, 3)]


def test_a_region_holds_a_step_of_each_integer_and_one_category():
    lower, upper = SPACE.around(POINT, 0.01)
    assert lower == pytest.approx([-0.04, 2, 0, 1])
    assert upper == pytest.approx([0.04, 4, 2, 1])
