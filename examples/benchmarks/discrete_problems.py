"""The two noisy experiments of section 4 of the IDONE paper.

Bliek, Verwer and de Weerdt, "Black-box combinatorial optimization using models with
integer-valued minima".
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_SCENARIOS = 100
_MOST_CITIES_SOLVED = 18


@dataclass(frozen=True)
class DiscreteProblem:
    """Solvers call ``noisy``. ``true`` scores their answer, and ``optimum`` is its least value."""

    name: str
    lower: np.ndarray
    upper: np.ndarray
    noisy: Callable[[np.ndarray], float]
    true: Callable[[np.ndarray], float]
    optimum: float | None


def binaries(seed: int, n: int = 100) -> DiscreteProblem:
    """Section 4.2: the convex quadratic (7) and (8), plus uniform noise in [0, 1]."""
    # A stream of its own: a solver given the same seed must not draw the optimum.
    rng = np.random.default_rng([seed, n])
    uniform = rng.random((n, n))
    matrix = (uniform + uniform.T) / n + np.eye(n)
    best = rng.integers(0, 2, n)

    def true(x: np.ndarray) -> float:
        return float((x - best) @ matrix @ (x - best))

    def noisy(x: np.ndarray) -> float:
        return true(x) + rng.random()

    return DiscreteProblem("binaries", np.zeros(n, int), np.ones(n, int), noisy, true, 0.0)


def routing(matrix_path: str | Path, seed: int) -> DiscreteProblem:
    """Section 4.1: a tour's worst length in 100 scenarios, each leg delayed by up to 1.

    The file holds a square matrix of distances. The tour starts at the first city, and each
    variable says which of the remaining cities is next, counting from 1 (section 3.2.1).
    """
    distances = np.loadtxt(matrix_path, ndmin=2)
    cities = len(distances)
    if distances.shape != (cities, cities) or cities < 3:
        raise ValueError(f"{matrix_path} must hold a square matrix for three cities or more.")
    rng = np.random.default_rng([seed, cities])

    def true(x: np.ndarray) -> float:
        remaining = list(range(1, cities))
        tour = [0, *[remaining.pop(int(choice) - 1) for choice in x], *remaining, 0]
        return float(distances[tour[:-1], tour[1:]].sum())

    def noisy(x: np.ndarray) -> float:
        return true(x) + float(rng.random((_SCENARIOS, cities)).sum(axis=1).max())

    upper = np.arange(cities - 1, 1, -1)
    optimum = _shortest_tour(distances) if cities <= _MOST_CITIES_SOLVED else None
    return DiscreteProblem(Path(matrix_path).stem, np.ones_like(upper), upper, noisy, true, optimum)


def _shortest_tour(distances: np.ndarray) -> float:
    """Held and Karp's recursion over the sets of visited cities, as bit masks."""
    others = np.arange(len(distances) - 1)
    sets = np.arange(2 ** len(others))
    holds = (sets[:, None] >> others) & 1 == 1
    sizes = holds.sum(axis=1)
    length = np.full(holds.shape, np.inf)
    length[1 << others, others] = distances[0, 1:]
    for size in others[1:] + 1:
        for last in others:
            ending = sets[(sizes == size) & holds[:, last]]
            before = length[ending ^ (1 << last)]
            length[ending, last] = (before + distances[1:, last + 1]).min(axis=1)
    return float((length[-1] + distances[1:, 0]).min())
