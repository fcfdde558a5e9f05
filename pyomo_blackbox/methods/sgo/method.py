"""The two loops of Kieslich, Boukouvala and Floudas, figure 11. No random number is used."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.contract import (
    Batch,
    Ending,
    Method,
    Proposals,
    Report,
    Search,
    Steps,
)
from pyomo_blackbox.methods.sgo.grid import Grid
from pyomo_blackbox.methods.sgo.multistart import Multistart
from pyomo_blackbox.methods.sgo.options import FINAL_SIZES, SgoOptions

_MOST_SMOOTHED = 600  # Regression on a noisy grid is dense.
_FIRST_REGION_SHARE = 0.5


class Sgo(Method):
    """Smolyak grid optimization."""

    name = "sgo"
    summary = "Smolyak grids and Chebyshev polynomials, for smooth simulators"
    Options = SgoOptions
    max_variables = 200

    def __init__(self, search: Search, options: SgoOptions) -> None:
        super().__init__(search, options)
        self._multistart = Multistart(search)
        space = search.space
        self._middle, self._half = (space.lower + space.upper) / 2, space.width / 2
        self._centres: list[np.ndarray] = []

    def propose(self) -> Proposals:
        """The outer loop: approximate, minimize, shrink the region around the incumbent."""
        search, options = self.search, self.options
        final_size = options.final_size or FINAL_SIZES[options.setting]
        regions = 1 + math.ceil(math.log(final_size) / math.log(options.reduction))
        for done in range(regions):
            share = max(1 / (regions - done), 0 if done else _FIRST_REGION_SHARE)
            grid = Grid(search.space.n, options.max_level)
            yield from self._approximate(grid, int(share * search.remaining()))
            if search.samples.n_failed == len(search.samples):
                return Ending(False, "every node of the grid failed")
            yield from self._minimize(grid)
            self._shrink(options.reduction ** (done + 1))
        return Ending(True, "the region shrank to its final size")

    def report(self) -> Report:
        return Report(candidates=self._centres[::-1])

    def _approximate(self, grid: Grid, allowance: int) -> Steps:
        """The inner loop (section 4.3), which also ends when the region's allowance is spent."""
        search, options = self.search, self.options
        # One call stays in hand for the polynomial's minimizer, if there can be a polynomial.
        affordable = search.remaining() - 1 if search.remaining() > 2 else 2 * search.space.n + 1
        for level in range(options.initial_level + 1):
            grid.fill_pool(affordable - len(grid.values), level)
            yield from self._simulate(
                grid, np.arange(len(grid.pool))[: affordable - len(grid.values)]
            )
        allowance = min(allowance, affordable, _MOST_SMOOTHED if search.noisy else allowance)
        while True:
            is_blind = search.samples.n_failed == len(search.samples)
            left = (affordable if is_blind else allowance) - len(grid.values)
            grid.fill_pool(min(search.remaining(), 10 * left), options.max_level)
            if left <= 0 or not len(grid.pool):
                return
            count = max(min(math.ceil(options.pool_share * len(grid.pool)), left), search.workers)
            first = len(grid.values)
            yield from self._simulate(
                grid, np.argsort(self._consensus_rank(grid), kind="stable")[:count]
            )
            if not np.isnan(grid.values[first:]).any():
                change = np.abs(grid.polynomial.coefficients[first:]).sum()
                if change <= options.improvement_tol * (
                    np.nanmax(grid.values) - np.nanmin(grid.values)
                ):
                    return

    def _consensus_rank(self, grid: Grid) -> np.ndarray:
        """w_grid r_grid + w_obj r_obj. Nodes that will probably fail come last."""
        by_level, by_value = (
            np.searchsorted(np.sort(key), key) for key in (grid.levels, grid.predictions)
        )
        rank = self.options.grid_weight * by_level + (1 - self.options.grid_weight) * by_value
        if self.search.samples.n_failed:
            points = self._to_space(grid.polynomial.coordinates(grid.pool))
            rank += len(rank) * self.search.samples.likely_to_fail(points)
        return rank

    def _simulate(self, grid: Grid, chosen: np.ndarray) -> Steps:
        if len(chosen):
            points = self._to_space(grid.polynomial.coordinates(grid.pool[chosen]))
            grid.add(chosen, (yield Batch(points, "grid")).values)

    def _minimize(self, grid: Grid) -> Steps:
        """Section 4.4: simulate the polynomial's minima, and note the new centre."""
        search, samples = self.search, self.search.samples
        minima = np.empty((0, search.space.n))
        if np.count_nonzero(~np.isnan(grid.values)) > 1:
            if search.noisy:
                grid.smooth()
            minima = self._to_space(
                self._multistart.minima(grid, self._middle, self._half, self.options.starts)
            )
        outcomes = yield Batch(minima, "polynomial minimum")
        if search.noisy and len(minima) and not np.isnan(outcomes.values[0]):
            self._centres.append(outcomes.points[0])  # The best draw is mostly luck.
        else:
            self._centres.append(samples.points[np.nanargmin(samples.values())].copy())

    def _shrink(self, size: float) -> None:
        """Centre the region on the incumbent as far as the bounds allow."""
        space = self.search.space
        self._half = np.maximum(
            size * space.width / 2, space.integer * np.minimum(space.width / 2, 1)
        )
        self._middle = np.clip(
            self._centres[-1], space.lower + self._half, space.upper - self._half
        )

    def _to_space(self, x: np.ndarray) -> np.ndarray:
        space, points = self.search.space, self._middle + self._half * x
        if self._centres:  # A node halfway between two integers rounds toward the incumbent.
            points = points + 1e-6 * space.integer * np.sign(self._centres[-1] - points)
        return np.where(
            np.abs(space.to_unit(points) - 0.5) > 0.5 - 1e-14,
            np.where(x > 0, space.upper, space.lower),
            points,
        )
