"""The local minima of a polynomial, by IPOPT from several starts (section 4.4)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.sgo.blocks import minimization_block
from pyomo_blackbox.methods.sgo.grid import Grid
from pyomo_blackbox.methods.sgo.window import Window
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.subsolvers import Program

_START_SPACING = 0.6
_SAME_MINIMUM = 1e-2
_SCREENED = 500


class Multistart:
    """One block serves every region, since a region only changes its Params."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._block: Any = None

    def minima(self, grid: Grid, window: Window, starts: int) -> np.ndarray:
        """The distinct minima in [-1, 1]^n, lowest first."""
        polynomial = grid.polynomial
        block = self._block or self._compile(grid, window)
        block.polynomial.function = polynomial
        block.weight = 1 / (np.nanmax(grid.values) - np.nanmin(grid.values) or 1)
        block.middle.store_values(dict(enumerate(window.middle.tolist())))
        block.half.store_values(dict(enumerate(window.half.tolist())))
        nodes = polynomial.nodes[np.argsort(grid.values, kind="stable")[:_SCREENED]]
        found = []
        for start in _spaced(polynomial.coordinates(nodes), _START_SPACING)[:starts]:
            block.x.set_values(dict(enumerate((0.98 * start).tolist())))
            solution = self._program.solve(
                max_iterations=200,
                relax_integers=True,
                ipopt_options={"tol": 1e-7, "mu_init": 1e-6},
            )
            if solution.ok:
                found.append((solution.objective, solution.values(list(block.x.values()))))
        minima = np.array([x for _, x in sorted(found, key=lambda each: each[0])]).reshape(
            -1, polynomial.n
        )
        return _spaced(np.where(np.abs(minima) > 1 - 1e-6, np.sign(minima), minima), _SAME_MINIMUM)

    def _compile(self, grid: Grid, window: Window) -> Any:
        block = self._block = minimization_block(grid.polynomial)
        block.middle = pyo.Param(range(self._search.space.n), mutable=True, initialize=0)
        block.half = pyo.Param(block.x.index_set(), mutable=True, initialize=1)
        point = list(block.middle.values())
        for i, axis in enumerate(window.axes.tolist()):
            point[axis] = point[axis] + block.half[i] * block.x[i]
        self._search.constraints.add_to(block, point)
        self._program = Program(block)
        return block


def _spaced(points: np.ndarray, spacing: float) -> np.ndarray:
    """The points that are not within ``spacing`` of an earlier one."""
    return points[~np.tril(cdist(points, points) < spacing, -1).any(axis=1)]
