"""Jumps and outliers among the exact calls near a point, which no smooth surrogate could fit.

An output is taken to be smooth but for a few jumps, each of one height. Which calls lie beyond a
jump is found by generalized least squares, under the prior of a Taylor series. In every function
here the rows are calls, nearest first, and the first is the centre.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from pyomo_blackbox.parameters import PARAMETERS

_CURVATURES = (3.0, 30.0)  # In gradients, over an input's range: on a slope, and near an optimum.
_ROUGHNESS = 0.03  # Of a call's change: a jump's height varies too, and digits are rounded.
_MOST_JUMPS = 3
_STEEP = 4.0  # In median slopes.
_SURE = 9.0  # In squared errors: the height at which it is clear on which side a call lies.


class Jump(NamedTuple):
    """A jump of some ``height`` in one output, and the inputs of calls on either side of it."""

    height: float
    inputs: np.ndarray
    is_beyond: np.ndarray


def usual_changes(outputs: np.ndarray, squared_distances: np.ndarray) -> np.ndarray:
    """Return how much each output would change at each row, by its median slope or curvature."""
    if len(outputs) < 4 or not squared_distances[1:].all():
        return np.full(outputs.shape, np.inf)
    changes, way = np.abs(outputs[1:] - outputs[0]), np.sqrt(squared_distances[1:, None])
    usual = np.maximum(*(np.median(changes / run, axis=0) * run for run in (way, way**2)))
    return np.vstack([np.full(outputs.shape[1], np.inf), np.where(usual > 0, usual, np.inf)])


def find_outliers(y: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return which values of one output change far more than usual, and than all others do."""
    ratios = np.abs(y - y[0]) / usual
    ordered = np.sort(ratios)
    least, gap = PARAMETERS.gp_outlier_ratios
    firsts = ordered[1:][(ordered[1:] > least) & (ordered[1:] > gap * ordered[:-1])]
    return ratios >= firsts.min(initial=np.inf)


def remove_jumps(inputs: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, list[Jump]]:
    """Return an output's values as if every call lay on the centre's side, and the jumps.

    ``x`` are the ``inputs`` as shares of their ranges.
    """
    offsets, changes, n = x[1:] - x[0], y[1:] - y[0], x.shape[1]
    lengths, distances = np.linalg.norm(offsets, axis=1), cdist(x, x)
    if len(offsets) < n + 2 or not lengths.all() or not _may_jump(distances, y):
        return y, []
    fits = (_fit_sides(offsets, changes, curvature) for curvature in _CURVATURES)
    _, precision, sides = min(fits, key=lambda fit: fit[0])
    if not len(sides):
        return y, []
    heights = np.linalg.lstsq(sides @ precision @ sides.T, sides @ precision @ changes, None)[0]
    rest = changes - heights @ sides
    variance, slope = rest @ precision @ rest / len(rest), np.abs(rest / lengths)[: 2 * n + 2].max()
    jumps = []
    for height, side in zip(heights.tolist(), sides):
        is_sure = np.r_[True, height**2 * precision.diagonal() > _SURE * variance]
        is_beyond = np.r_[False, side > 0]
        gap = distances[is_sure & is_beyond][:, is_sure & ~is_beyond].min(initial=np.inf)
        is_sudden = gap < PARAMETERS.jump_gap and abs(height) > PARAMETERS.jump_slope * slope * gap
        if is_sudden and (is_sure & is_beyond).sum() > 1:
            y = y - height * is_beyond
            jumps.append(Jump(height, inputs[is_sure], is_beyond[is_sure]))
    return y, jumps


def _may_jump(distances: np.ndarray, y: np.ndarray) -> bool:
    """Whether some close calls differ far more steeply than most distant ones. It is quick."""
    slopes = np.abs(y[:, None] - y) / np.where(distances > 0, distances, np.inf)
    is_close = distances < PARAMETERS.jump_gap
    return bool(slopes[is_close].max() > _STEEP * np.median(slopes[0, 1:]))


def _fit_sides(
    offsets: np.ndarray, changes: np.ndarray, curvature: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return a cost, the changes' inverse covariance, and for each jump the calls beyond it.

    The prior is a random quadratic with a remainder. The cost is minus the profile log-likelihood,
    with half a nat for each call's side of each jump.
    """
    (count, n), products, squares = offsets.shape, offsets @ offsets.T, (offsets**2).sum(axis=1)
    kernel = products + curvature**2 * (products**2 + np.outer(squares, squares)) / n
    kernel += np.diag(_ROUGHNESS**2 * kernel.diagonal() + (3 * curvature) ** 2 * squares**3)
    scale = np.sqrt(kernel.diagonal())
    factor = cho_factor(kernel / np.outer(scale, scale), check_finite=False)
    precision = cho_solve(factor, np.eye(count), check_finite=False) / np.outer(scale, scale)
    sides, misfit = _find_sides(precision, changes)
    cost = count / 2 * (np.log(max(misfit, 1e-300)) + len(sides))
    return float(cost + np.log(factor[0].diagonal() * scale).sum()), precision, sides


def _find_sides(precision: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a row of ones and zeros for each jump that explains much, and the misfit left."""
    misfit, sides, count = changes @ precision @ changes, [], 0
    for number in range(1, _MOST_JUMPS + 1):
        sides.append(side := _best_side(precision, changes))
        pull = precision @ side
        if not side @ pull > 0:
            break
        precision = precision - np.outer(pull, pull) / (side @ pull)
        left = changes @ precision @ changes
        if left < PARAMETERS.jump_evidence ** (number - count) * misfit:
            misfit, count = left, number
            if left < 1e-9 * (changes**2 * precision.diagonal()).sum():
                break
        elif left > 0.5 ** (number - count) * misfit:  # Not even with another jump.
            break
    return np.array(sides[:count]), float(misfit)


def _best_side(precision: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the calls that one common height explains best, as ones among zeros.

    It starts from the best threshold on the changes or on their leave-one-out residuals, and then
    moves one call at a time.
    """
    pull, diagonal = precision @ changes, np.maximum(precision.diagonal(), 1e-300)
    orders = [np.argsort(sign * each) for each in (changes, pull / diagonal) for sign in (1, -1)]
    candidates = np.vstack([np.tri(len(pull))[:, np.argsort(order)] for order in orders])
    sizes = ((candidates @ precision) * candidates).sum(axis=1)
    floor = 1e-9 * (candidates @ diagonal)
    side = candidates[((candidates @ pull) ** 2 / np.maximum(sizes, floor)).argmax()].copy()
    for _ in range(len(side)):
        moves, product = 1 - 2 * side, precision @ side
        fit, size = side @ pull, side @ product
        sizes = np.maximum(size + 2 * moves * product + diagonal, 1e-9 * (side @ diagonal) + 1e-300)
        gains = (fit + moves * pull) ** 2 / sizes
        if not gains.max() * size > 1.0001 * fit**2:
            break
        side[gains.argmax()] += moves[gains.argmax()]
    return np.asarray(side)
