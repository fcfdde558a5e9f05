"""Random functions on the unit cube whose least value, zero, is at a given point.

Each takes a generator and the minimizer, and returns a function of one point.
"""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], float]
Landscape = Callable[[np.random.Generator, np.ndarray], Function]

# Variables are measured from this share of their range below the lower bound.
NEAR_ZERO = 1e-3


def _rotation(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def _stretch(rng: np.random.Generator, n: int, ratio: float) -> np.ndarray:
    """A rotation, followed by scales from 1 down to 1 / ``ratio``."""
    return np.geomspace(1, 1 / ratio, n)[:, None] * _rotation(rng, n)


def _convex(rng: np.random.Generator, best: np.ndarray, ratio: float) -> Function:
    matrix = 3 * _stretch(rng, len(best), ratio)

    def function(u: np.ndarray) -> float:
        z = matrix @ (u - best)
        return float(np.sum(np.log(np.cosh(z)) + 0.2 * z**2) + 0.05 * (z @ z) ** 2)

    return function


def bowl(rng: np.random.Generator, best: np.ndarray) -> Function:
    """Convex, well conditioned, and no polynomial."""
    return _convex(rng, best, 3)


def trough(rng: np.random.Generator, best: np.ndarray) -> Function:
    """The same with a condition number of 1,000."""
    return _convex(rng, best, 32)


def valley(rng: np.random.Generator, best: np.ndarray) -> Function:
    """A narrow valley along a sine curve in each pair of rotated axes."""
    matrix, bends = 3 * _rotation(rng, len(best)), rng.uniform(0.7, 1.5, len(best) - 1)

    def function(u: np.ndarray) -> float:
        z = matrix @ (u - best)
        return float(z[0] ** 2 + 30 * np.sum((z[1:] - bends * np.sin(z[:-1])) ** 2))

    return function


def rates(rng: np.random.Generator, best: np.ndarray) -> Function:
    """A sum of exponentials, which spans decades."""
    slopes = 4 * rng.standard_normal((2 * len(best), len(best)))

    def function(u: np.ndarray) -> float:
        exponents = slopes @ (u - best)
        return float(np.sum(np.expm1(exponents) - exponents))

    return function


def power_law(rng: np.random.Generator, best: np.ndarray) -> Function:
    """A posynomial, with poles just outside the lower bounds."""
    n = len(best)
    powers = np.diag(rng.uniform(0.5, 2, n)) + rng.uniform(-1, 1, (n, n)) * np.eye(n, k=1)

    def function(u: np.ndarray) -> float:
        logarithms = powers @ np.log((u + NEAR_ZERO) / (best + NEAR_ZERO))
        return float(np.sum(np.cosh(logarithms) - 1))

    return function


def chain(rng: np.random.Generator, best: np.ndarray) -> Function:
    """Stages in which each variable meets only its neighbours."""
    weights, gains = rng.uniform(0.3, 3, len(best)), rng.uniform(-1.5, 1.5, len(best) - 1)

    def function(u: np.ndarray) -> float:
        z = 2 * (u - best)
        return float(weights @ (np.expm1(z) - z) + np.sum((z[1:] - gains * np.tanh(z[:-1])) ** 2))

    return function


def wells(rng: np.random.Generator, best: np.ndarray) -> Function:
    """Eight wells of different shapes and depths in a plateau."""
    n = len(best)
    centres = np.vstack([best, rng.uniform(0.05, 0.95, (7, n))])
    depths = np.r_[1, rng.uniform(0.4, 0.9, 7)]
    shapes = np.array([rng.uniform(4, 9) * _stretch(rng, n, 3) for _ in centres])

    def function(u: np.ndarray) -> float:
        z = np.einsum("kij,kj->ki", shapes, u - centres)
        return float(1 - np.max(depths / (1 + np.sum(z**2, axis=1))))

    return function


def ripples(rng: np.random.Generator, best: np.ndarray) -> Function:
    """A funnel with about four local minima along each rotated axis."""
    matrix, frequencies = _rotation(rng, len(best)), rng.uniform(18, 30, len(best))

    def function(u: np.ndarray) -> float:
        z = matrix @ (u - best)
        return float(np.sum(z**2 + 0.03 * (1 - np.cos(frequencies * z))))

    return function


def worst_case(rng: np.random.Generator, best: np.ndarray) -> Function:
    """The largest of three smooth functions, which all meet at the minimizer."""
    slopes, smooth = rng.standard_normal((3, len(best))), bowl(rng, best)
    slopes -= slopes.mean(axis=0)
    return lambda u: float(np.max(slopes @ (u - best))) + 0.5 * smooth(u)


def penalty(rng: np.random.Generator, best: np.ndarray) -> Function:
    """A smooth cost, plus an exact penalty on two curved limits that bind at the minimizer."""
    normals, smooth = rng.standard_normal((2, len(best))), bowl(rng, best)

    def function(u: np.ndarray) -> float:
        z = u - best
        excesses = np.maximum(normals @ z + 0.5 * z @ z, 0)
        return float(smooth(u) - np.sum(normals @ z) + 8 * excesses.sum())

    return function
