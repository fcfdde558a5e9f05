"""Polynomial interpolation on nested Smolyak grids of Chebyshev extrema.

Kieslich, Boukouvala and Floudas, "Optimization of black-box problems using Smolyak grids and
polynomial approximations", section 2.1. A level here is the paper's k - 1.

The polynomial is that of equation (4), in a hierarchical basis: a node's term is one at the node,
and zero at every other node whose level is no higher in some variable. A new node's coefficient
is then its value less the prediction there, and no linear system is solved.
"""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

# The variables that leave the centre, each with its level: one tensor product of equation (1).
Block = tuple[tuple[int, int], ...]

HIGHEST_LEVEL = 6
_CHUNK = 2_000_000


@cache
def _axis(top: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the extrema up to a level, in order of appearance, and their Chebyshev series."""
    size = 2**top + 1
    nodes, series = np.zeros(size), np.zeros((size, size))
    series[0, 0] = 1
    for level in range(1, top + 1):
        count, own = 2**level + 1, _members(level)
        extrema = -np.cos(np.pi * np.arange(count) / (count - 1))
        nodes[own] = extrema[[0, 2]] if level == 1 else extrema[1::2]
        series[:count, own] = np.linalg.inv(chebyshev.chebvander(nodes[:count], count - 1))[:, own]
    return nodes, series


def _members(level: int) -> range:
    return range(1 if level == 1 else 2 ** (level - 1) + 1, 2**level + 1)


def level_of(block: Block) -> int:
    """Return the level of the smallest full grid that holds the block."""
    return sum(level for _, level in block)


def parents(block: Block) -> list[Block]:
    """Return the blocks that are one level lower in one variable."""
    return [
        tuple((v, level - (v == lowered)) for v, level in block if (v, level) != (lowered, 1))
        for lowered, _ in block
    ]


def children(block: Block, n: int) -> list[Block]:
    """Return the blocks that are one level higher in one of ``n`` variables."""
    levels = dict(block)
    return [tuple(sorted((levels | {v: levels.get(v, 0) + 1}).items())) for v in range(n)]


def blocks_up_to(n: int, level: int) -> list[Block]:
    """Return the blocks of the full grid, parents first."""
    layers: list[list[Block]] = [[()]]
    for _ in range(level):
        layers.append(list(dict.fromkeys(c for block in layers[-1] for c in children(block, n))))
    return [block for layer in layers for block in layer]


class Polynomial:
    """A sum of terms on [-1, 1]^n, and a ``VectorFunction``.

    A node is a row of ``top`` codes, variable * size + position among the extrema; unused codes
    are zero, whose factor is one.
    """

    def __init__(self, n: int, top: int) -> None:
        self.n, self._top, self._size = n, top, 2**top + 1
        self._extrema, series = _axis(top)
        self._series = [series, chebyshev.chebder(series), chebyshev.chebder(series, 2)]
        self.nodes = np.empty((0, top), dtype=int)
        self.coefficients = np.empty(0)

    def nodes_of(self, block: Block) -> np.ndarray:
        """Return the block's nodes, one a row."""
        choices = [
            [v * self._size + position for position in _members(level)] for v, level in block
        ]
        return np.array(list(itertools.product(*choices, *[[0]] * (self._top - len(block)))))

    def coordinates(self, nodes: np.ndarray) -> np.ndarray:
        """Return the point in [-1, 1]^n of each node."""
        points = np.zeros((len(nodes), self.n))
        rows, columns = np.nonzero(nodes)
        variables, positions = np.divmod(nodes[rows, columns], self._size)
        points[rows, variables] = self._extrema[positions]
        return points

    def add(self, nodes: np.ndarray, coefficients: np.ndarray) -> None:
        """Add the terms of these nodes."""
        self.nodes = np.vstack([self.nodes, nodes])
        self.coefficients = np.r_[self.coefficients, coefficients]

    def _factors(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        series = self._series[derivative]
        return (chebyshev.chebvander(points, len(series) - 1) @ series).reshape(len(points), -1)

    def terms(self, points: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the value of each chosen term at each point."""
        factors, codes = self._factors(points), self.nodes[chosen]
        product = factors[:, codes[:, 0]]
        for column in codes.T[1:]:
            product *= factors[:, column] if column.any() else 1
        return product

    def predict(self, points: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the sum of the chosen terms at each point."""
        coefficients = self.coefficients[chosen]
        step = max(_CHUNK // (len(coefficients) + self.n * self._size), 1)
        parts = [
            self.terms(points[i : i + step], chosen) @ coefficients
            for i in range(0, len(points), step)
        ]
        return np.concatenate([np.empty(0), *parts])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.predict(x[None])

    def _without(self, factors: np.ndarray, *columns: int) -> np.ndarray:
        return self.coefficients * np.delete(factors, columns, axis=1).prod(axis=1)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        factors, slopes = (self._factors(x[None], order)[0, self.nodes] for order in (0, 1))
        variables = self.nodes // self._size
        gradient = np.zeros(self.n)
        for a in range(self._top):
            gradient += np.bincount(
                variables[:, a], self._without(factors, a) * slopes[:, a], self.n
            )
        return gradient[None]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        factors, slopes, bends = (
            self._factors(x[None], order)[0, self.nodes] for order in range(3)
        )
        variables, half = self.nodes // self._size, np.zeros(self.n**2)
        for a, b in itertools.combinations_with_replacement(range(self._top), 2):
            derivative = bends[:, a] / 2 if a == b else slopes[:, a] * slopes[:, b]
            cells = variables[:, a] * self.n + variables[:, b]
            half += np.bincount(cells, self._without(factors, a, b) * derivative, self.n**2)
        square = half.reshape(self.n, self.n)
        return weights[0] * (square + square.T)
