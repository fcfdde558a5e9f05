"""Prepare an instance for an interior-point method: an interior, a start and a scaling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.instance import Instance, inside, spread

BOUND_PUSH = 1e-3
_PASSES = 10
_DRAWS = 30
_LARGEST_SLOPE = 100.0  # As in IPOPT's own gradient-based scaling.


def rows_to_bounds(instance: Instance) -> tuple[Instance, np.ndarray]:
    """Turn linear rows of one unfixed variable into bounds, and say which rows remain.

    A big-M row whose binary is fixed often leaves no interior; as a bound it fixes its variable.
    """
    plan, count = instance.functions.jacobian_plan, len(instance.row_lower)
    linear = instance.functions.degrees[1:] == 1
    remaining = np.isfinite(instance.row_lower) | np.isfinite(instance.row_upper)
    for done in range(_PASSES + 1):
        moving = np.flatnonzero((instance.lower < instance.upper)[plan.columns] & (plan.rows > 0))
        rows = plan.rows[moving] - 1
        counts = np.bincount(rows, minlength=count)
        remaining &= counts > 0
        single = moving[(remaining & linear & (counts == 1))[rows]]
        if done == _PASSES or not len(single):
            break
        instance = _tighten(instance, single)
        remaining[plan.rows[single] - 1] = False
    return instance, remaining


def _tighten(instance: Instance, entries: np.ndarray) -> Instance:
    """Bounds that would cross meet instead; the row is then found broken when it is judged."""
    plan = instance.functions.jacobian_plan
    point = instance.functions.at(np.where(instance.lower < instance.upper, 0.0, instance.lower))
    rows, columns, slopes = plan.rows[entries] - 1, plan.columns[entries], point.jacobian[entries]
    ends = np.array([instance.row_lower[rows], instance.row_upper[rows]]) - point.values[1:][rows]
    ends = np.where(np.isfinite(slopes) & (slopes != 0), ends / slopes, np.nan)
    lower, upper = instance.lower.copy(), instance.upper.copy()
    np.fmax.at(lower, columns, ends.min(axis=0))
    np.fmin.at(upper, columns, ends.max(axis=0))
    lower = np.minimum(lower, instance.upper)
    upper = np.where(upper - lower <= 1e-14 * np.abs(lower.clip(-1e300)), lower, upper)
    upper = np.where(np.isinf(upper) & (upper < 0), instance.upper, upper)
    return replace(instance, lower=lower, upper=upper, start=np.clip(instance.start, lower, upper))


def _units(instance: Instance, x: np.ndarray) -> np.ndarray:
    """The size of a large move in each variable; zero for a fixed one."""
    return np.minimum(instance.upper - instance.lower, np.maximum(np.abs(x), 1.0))


def usable_starts(instance: Instance) -> Iterator[Point]:
    """The given start and then others, off the bounds, where all functions can be evaluated."""
    moving = (instance.lower < instance.upper)[instance.functions.jacobian_plan.columns]
    for x in _candidates(instance):
        margin = BOUND_PUSH * _units(instance, x)
        point = instance.at(np.clip(x, instance.lower + margin, instance.upper - margin))
        if np.isfinite(point.values).all() and np.isfinite(point.jacobian[moving]).all():
            yield point


def _candidates(instance: Instance) -> Iterator[np.ndarray]:
    yield instance.start
    is_open = np.isinf(instance.upper - instance.lower)
    for draw in range(_DRAWS):
        fractions = spread(len(instance.start), draw)
        x = inside(instance.lower, instance.upper, fractions)
        if draw % 3 == 1:
            x = 0.9 * instance.start + 0.1 * x
        elif draw % 3 == 2:
            x = np.where(is_open, instance.start + (2 * fractions - 1) * 4.0 ** (draw // 3 + 1), x)
        yield instance.clip(x)


@dataclass(frozen=True)
class Scaling:
    """``units`` divide the variables; ``factors`` multiply the objective and the rows."""

    units: np.ndarray
    factors: np.ndarray


def scaling_at(instance: Instance, point: Point) -> Scaling:
    """Scale steep functions down, as IPOPT would, and flat ones up, as it would not.

    A function counts as flat only if it is also flat some way off, since the start may
    happen to be a stationary point.
    """
    units = _units(instance, point.x)
    slopes = _steepest(instance, point, units)
    factors = np.minimum(1.0, _LARGEST_SLOPE / slopes)
    if ((slopes < 0.1) & (instance.functions.degrees > 0)).any():
        step = (0.05 + 0.2 * spread(len(units), 0)) * units
        step = np.where(point.x + step < instance.upper, step, -step)
        slopes = np.maximum(slopes, _steepest(instance, instance.at(point.x + step), units))
        flat = (slopes > 0) & (slopes < 0.1)
        factors[flat] = np.minimum(1 / slopes[flat], 1e16)
    return Scaling(units, np.maximum(factors, 1e-16))


def _steepest(instance: Instance, point: Point, units: np.ndarray) -> np.ndarray:
    plan = instance.functions.jacobian_plan
    sizes = np.abs(point.jacobian) * units[plan.columns]
    steepest = np.zeros(len(point.values))
    np.maximum.at(steepest, plan.rows, np.where(np.isfinite(sizes), sizes, 0.0))
    return steepest
