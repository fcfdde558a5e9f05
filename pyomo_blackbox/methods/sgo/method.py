"""The two loops of Kieslich, Boukouvala and Floudas, figure 11. No random number is used."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from pyomo_blackbox.methods.sgo.grid import Grid
from pyomo_blackbox.methods.sgo.multistart import Multistart
from pyomo_blackbox.methods.sgo.options import FINAL_SIZES, SgoOptions
from pyomo_blackbox.methods.sgo.window import Window
from pyomo_blackbox.search.interface import (
    Batch,
    Ending,
    Method,
    Outcomes,
    Proposals,
    Report,
    Search,
    Steps,
)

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
        middle = np.where(space.ordered, (space.lower + space.upper) / 2, space.lower)
        self._window = Window(space, middle, 1.0)
        self._centres: list[np.ndarray] = []

    def propose(self) -> Proposals:
        """The outer loop: approximate, minimize, shrink the region around the incumbent."""
        search, options = self.search, self.options
        final_size = options.final_size or FINAL_SIZES[options.setting]
        regions = 1 + math.ceil(math.log(final_size) / math.log(options.reduction))
        yield from self._choose_categories(self._window.centre, 1.0)
        if not search.space.ordered.any():
            return Ending(False, "no change of one category gives a better point")
        shortfall = None
        for done in range(regions):
            share = max(1 / (regions - done), 0 if done else _FIRST_REGION_SHARE)
            grid = Grid(
                len(self._window.axes),
                options.max_level,
                sure_level=options.initial_level + 1,
                tolerance=options.improvement_tol,
            )
            yield from self._approximate(grid, int(share * search.remaining()))
            if search.samples.n_failed == len(search.samples):
                return Ending(False, "every node of the grid failed")
            if not (yield from self._minimize(grid)):
                shortfall = "one of its polynomials could not be minimized"
            elif not grid.has_converged:
                shortfall = shortfall or "the budget cut its grids short"
            yield from self._choose_categories(self._centres[-1], options.reduction ** (done + 1))
        reason = "the region shrank to its final size"
        return Ending(False, f"{reason}, but {shortfall}") if shortfall else Ending(True, reason)

    def report(self) -> Report:
        return Report(candidates=self._centres[::-1])

    def _approximate(self, grid: Grid, allowance: int) -> Steps:
        """The inner loop (section 4.3), which also ends when the region's allowance is spent."""
        search, options = self.search, self.options
        # One call stays in hand for the polynomial's minimizer, if there can be a polynomial.
        affordable = search.remaining() - 1 if search.remaining() > 2 else 2 * search.space.n + 1
        for _ in range(options.initial_level + 1):
            grid.fill_pool(affordable - len(grid.values))
            yield from self._simulate(
                grid, np.arange(len(grid.pool))[: affordable - len(grid.values)]
            )
        allowance = min(allowance, affordable, _MOST_SMOOTHED if search.noisy else allowance)
        while True:
            is_blind = search.samples.n_failed == len(search.samples)
            left = (affordable if is_blind else allowance) - len(grid.values)
            grid.fill_pool(min(search.remaining(), 10 * left))
            if left <= 0 or not len(grid.pool):
                return
            count = max(min(math.ceil(options.pool_share * len(grid.pool)), left), search.workers)
            yield from self._simulate(
                grid, np.argsort(self._consensus_rank(grid), kind="stable")[:count]
            )

    def _consensus_rank(self, grid: Grid) -> np.ndarray:
        """w_grid r_grid + w_obj r_obj. Nodes that will probably fail come last."""
        by_level, by_value = (
            np.searchsorted(np.sort(key), key) for key in (grid.finest_levels, grid.predictions)
        )
        rank = self.options.grid_weight * by_level + (1 - self.options.grid_weight) * by_value
        if self.search.samples.n_failed:
            points = self._window.points(grid.polynomial.coordinates(grid.pool))
            rank += len(rank) * self.search.likely_to_fail(points)
        return rank

    def _simulate(self, grid: Grid, chosen: np.ndarray) -> Steps:
        if len(chosen):
            points = self._window.points(grid.polynomial.coordinates(grid.pool[chosen]))
            grid.add(chosen, (yield Batch(points, "grid", may_skip=True)).values)

    def _minimize(self, grid: Grid) -> Generator[Batch, Outcomes, bool]:
        """Section 4.4: simulate the polynomial's minima, if any, and note the new centre."""
        search, samples = self.search, self.search.samples
        minima = np.empty((0, search.space.n))
        if np.count_nonzero(~np.isnan(grid.values)) > 1:
            if search.noisy:
                grid.smooth()
            minima = self._window.points(
                self._multistart.minima(grid, self._window, self.options.starts)
            )
        outcomes = yield Batch(minima, "polynomial minimum")
        if search.noisy and len(minima) and not np.isnan(outcomes.values[0]):
            self._centres.append(outcomes.points[0])  # The best draw is mostly luck.
        else:
            self._centres.append(samples.points[np.nanargmin(samples.values())].copy())
        return bool(len(minima))

    def _choose_categories(self, centre: np.ndarray, size: float) -> Steps:
        """Switch one category of the centre while that helps, and set the next window there."""
        space = self.search.space
        for _ in space.categories:
            moves = space.moves(centre)
            switches = moves[moves[:, space.categories].any(axis=1)]
            outcomes = yield Batch(np.vstack([centre, centre + switches]), "categories")
            best = int(np.nan_to_num(outcomes.values, nan=np.inf).argmin())
            if not best:
                break
            centre = outcomes.points[best]
        self._window = Window(space, centre, size)
