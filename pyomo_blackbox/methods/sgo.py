"""Smolyak grids and Chebyshev polynomials, after Kieslich, Boukouvala and Floudas."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.distance import cdist

from pyomo_blackbox.domains import integer, one_of, option, real
from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.model import Space
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Method,
    Outcomes,
    Proposals,
    Report,
    Steps,
)
from pyomo_blackbox.subsolvers import Program, VectorNode
from pyomo_blackbox.surrogates.smolyak import (
    HIGHEST_LEVEL,
    Block,
    Polynomial,
    blocks_up_to,
    children,
    level_of,
    parents,
)

FINAL_SIZES = {"conservative": 0.05, "non_conservative": 0.0005}


@dataclass(frozen=True)
class SgoOptions:
    """The options of ``sgo``."""

    setting: str = option(
        "conservative",
        one_of(*FINAL_SIZES),
        "The paper's two settings: end at 5 % or at 0.05 % of the first region's size.",
    )
    final_size: float | None = option(
        None, real(0, 1, strict=True), "That size, in place of `setting`: the paper's ss_final."
    )
    reduction: float = option(
        0.5, real(0, 1, strict=True), "The factor by which each side shrinks: the paper's brr."
    )
    initial_level: int = option(1, integer(1), "The level of the full grid in each region.")
    max_level: int = option(3, integer(1), f"The highest level of a node, up to {HIGHEST_LEVEL}.")
    grid_weight: float = option(
        0.5,
        real(0, 1),
        "The weight in the consensus rank of a node's highest level in one variable. Its "
        "predicted value has the rest.",
    )
    pool_share: float = option(
        0.1, real(0, 1), "The share of the pool that is simulated in each inner iteration."
    )
    improvement_tol: float = option(
        1e-9,
        real(0),
        "Add no nodes beyond those whose coefficients are within this share of the values' range.",
    )
    starts: int = option(3, integer(1), "The starts from which IPOPT minimizes each polynomial.")

    def __post_init__(self) -> None:
        if not self.initial_level <= self.max_level <= HIGHEST_LEVEL:
            raise OptionError(
                f"The options must satisfy initial_level <= max_level <= {HIGHEST_LEVEL}, but they "
                f"are {self.initial_level} and {self.max_level}."
            )


def polynomial_block(function: Callable[[np.ndarray], float], n: int, level: int) -> Any:
    """Minimize over x in [-1, 1]^n the polynomial through ``function`` on the full Smolyak grid.

    The block's node ``polynomial`` is f_sp of equation (4) of Kieslich, Boukouvala and Floudas.
    """
    polynomial = Polynomial(n, max(level, 1))
    for block in blocks_up_to(n, level):
        nodes = polynomial.nodes_of(block)
        points = polynomial.coordinates(nodes)
        polynomial.add(nodes, np.array([function(x) for x in points]) - polynomial.predict(points))
    return minimization_block(polynomial)


def minimization_block(polynomial: Polynomial) -> Any:
    """Return ``polynomial_block`` for a polynomial that exists."""
    block = pyo.ConcreteModel("polynomial")
    block.x = pyo.Var(range(polynomial.n), bounds=(-1, 1), initialize=0)
    block.polynomial = VectorNode(polynomial)
    block.weight = pyo.Param(mutable=True, initialize=1)
    value = block.polynomial.output(0, list(block.x.values()))
    block.lowest_value = pyo.Objective(expr=block.weight * value)
    return block


class Window:
    """The part of the search space that a grid covers: the paper's refined bounds.

    A share ``size`` of each ordered axis, centred on a point as far as the bounds allow.

    No polynomial joins the options of a category, so those stay as they are at ``centre``.
    ``half`` is half the width along each of ``axes``, which the grid's variables stand for.
    """

    def __init__(self, space: Space, centre: np.ndarray, size: float) -> None:
        self._space, self.centre = space, centre
        self.axes = np.flatnonzero(space.ordered)
        whole = space.width / 2
        half = space.ordered * np.maximum(size * whole, np.minimum(whole, space.step))
        self.middle = np.clip(centre, space.lower + half, space.upper - half)
        self.half = half[self.axes]

    def points(self, x: np.ndarray) -> np.ndarray:
        """The points at rows of [-1, 1]^n, exact at the bounds of the space."""
        space, points = self._space, np.tile(self.middle, (len(x), 1))
        points[:, self.axes] += self.half * x
        # A node halfway between two integers rounds toward the centre.
        points += 1e-6 * space.step * np.sign(self.centre - points)
        unit = space.to_unit(points)
        return np.where(unit < 1e-14, space.lower, np.where(unit > 1 - 1e-14, space.upper, points))


_PENALTIES = 10.0 ** np.arange(-4, 2.1, 0.5)


class Grid:
    """An adaptive sparse grid: the simulated nodes, and the pool of those that may be next.

    The pool holds one level at a time, as in figure 11, so interpolation stays solvable.

    Coefficients within ``tolerance`` of the values' range have *vanished*. Past ``sure_level``, a
    block is left out if those of all its parents have: the polynomial is exact in its direction.
    """

    def __init__(self, n: int, top: int, sure_level: int, tolerance: float) -> None:
        self.polynomial = Polynomial(n, top)
        self.values = np.empty(0)
        self._term_levels = np.empty(0, dtype=int)
        self._top, self._sure_level, self._tolerance = top, sure_level, tolerance
        self.level = 0
        self.pool, self.predictions = self.polynomial.nodes[:0], np.empty(0)
        self._block_of: list[Block] = []
        self._missing: dict[Block, int] = {}
        self._weight: dict[Block, float] = {}  # Of each block so far: its largest coefficient.
        self._with_failures: set[Block] = set()
        self._ready: list[tuple[int, float, Block]] = [(0, 0.0, ())]

    @property
    def finest_levels(self) -> np.ndarray:
        """For each node of the pool, its highest level in any one variable."""
        return np.array([max((level for _, level in b), default=0) for b in self._block_of])

    @property
    def has_converged(self) -> bool:
        """Whether no node is left, or all coefficients of the highest level so far vanished."""
        if not len(self.pool) and self._next_level() is None:
            return True
        highest = self._term_levels.max(initial=0)
        blocks = [block for block in self._weight if level_of(block) == highest]
        return bool(highest >= self._sure_level) and self._have_vanished(blocks)

    def _have_vanished(self, blocks: list[Block]) -> bool:
        if not self._with_failures.isdisjoint(blocks):
            return False
        extent = np.nanmax(self.values) - np.nanmin(self.values)
        return bool(sum(self._weight[block] for block in blocks) <= self._tolerance * extent)

    def _next_level(self) -> int | None:
        """The level of the next block that is worth its calls."""
        while self._ready:
            level, _, block = self._ready[0]
            if level <= self._sure_level or not self._have_vanished(parents(block)):
                return level
            heapq.heappop(self._ready)
            self._missing[block], self._weight[block] = 0, 0.0
            self._release_children(block)
        return None

    def fill_pool(self, size: int) -> None:
        """Admit blocks until the pool has this size: no more can be paid for."""
        if not len(self.pool):
            self.level = self._next_level() or 0
        blocks: list[Block] = []
        parts = []
        while len(self.pool) + len(blocks) < size and self._next_level() == self.level:
            block = heapq.heappop(self._ready)[2]
            parts.append(self.polynomial.nodes_of(block))
            self._missing[block] = len(parts[-1])
            blocks += [block] * len(parts[-1])
        if parts:
            nodes, below = np.vstack(parts), np.flatnonzero(self._term_levels < self.level)
            predictions = self.polynomial.predict(self.polynomial.coordinates(nodes), below)
            self.pool, self._block_of = np.vstack([self.pool, nodes]), self._block_of + blocks
            self.predictions = np.r_[self.predictions, predictions]

    def add(self, chosen: np.ndarray, values: np.ndarray) -> None:
        """Move nodes from the pool into the polynomial.

        A failed node keeps its prediction. The pool's predictions need no update: its nodes'
        parents are complete, and every other term is zero there.
        """
        if np.isnan(self.values).all() and len(self.values) and not np.isnan(values).all():
            # The centre failed. The constant term waited for the first values.
            self.polynomial.coefficients[0] = self.predictions[:] = np.nanmedian(values)
        coefficients = np.nan_to_num(values - self.predictions[chosen])
        self.polynomial.add(self.pool[chosen], coefficients)
        self.values = np.r_[self.values, values]
        self._term_levels = np.r_[self._term_levels, np.full(len(chosen), self.level)]
        self._with_failures.update(self._block_of[i] for i in chosen[np.isnan(values)])
        for position, size in zip(chosen.tolist(), np.abs(coefficients).tolist()):
            block = self._block_of[position]
            self._missing[block] -= 1
            self._weight[block] = max(self._weight.get(block, 0.0), size)
            if not self._missing[block]:
                self._release_children(block)
        kept = np.setdiff1d(np.arange(len(self.pool)), chosen)
        self.pool, self.predictions = self.pool[kept], self.predictions[kept]
        self._block_of = [self._block_of[position] for position in kept]

    def _release_children(self, block: Block) -> None:
        if level_of(block) < self._top:
            for child in children(block, self.polynomial.n):
                if all(self._missing.get(parent) == 0 for parent in parents(child)):
                    weight = min(self._weight[parent] for parent in parents(child))
                    heapq.heappush(self._ready, (level_of(child), -weight, child))

    def smooth(self) -> None:
        """Refit by cross-validated ridge regression, which damps higher levels more."""
        polynomial, ok = self.polynomial, ~np.isnan(self.values)
        damping = 0.5 ** self._term_levels[1:]
        terms = polynomial.terms(polynomial.coordinates(polynomial.nodes[ok]))[:, 1:] * damping
        means, centred = terms.mean(axis=0), self.values[ok] - self.values[ok].mean()
        left, singular, right = np.linalg.svd(terms - means, full_matrices=False)
        kept = singular**2 / (singular**2 + _PENALTIES[:, None])
        residuals = np.square(centred - (kept * (centred @ left)) @ left.T).sum(axis=1)
        # Generalized cross-validation: Golub, Heath and Wahba, 1979.
        penalty = _PENALTIES[(residuals / (ok.sum() - 0.9 - kept.sum(axis=1)) ** 2).argmin()]
        weights = (singular / (singular**2 + penalty) * (centred @ left)) @ right
        polynomial.coefficients = np.r_[self.values[ok].mean() - means @ weights, weights * damping]


_START_SPACING = 0.6
_SAME_MINIMUM = 1e-2
_SCREENED = 500


class PolynomialMinimizer:
    """Finds a polynomial's local minima by IPOPT from several starts (section 4.4).

    One block serves every region, since a region only changes its Params.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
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
        block.middle = pyo.Param(range(self._context.space.n), mutable=True, initialize=0)
        block.half = pyo.Param(block.x.index_set(), mutable=True, initialize=1)
        point = list(block.middle.values())
        for i, axis in enumerate(window.axes.tolist()):
            point[axis] = point[axis] + block.half[i] * block.x[i]
        self._context.constraints.add_to(block, point)
        self._program = Program(block)
        return block


def _spaced(points: np.ndarray, spacing: float) -> np.ndarray:
    """The points that are not within ``spacing`` of an earlier one."""
    return points[~np.tril(cdist(points, points) < spacing, -1).any(axis=1)]


_MOST_SMOOTHED = 600  # Regression on a noisy grid is dense.
_FIRST_REGION_SHARE = 0.5


class Sgo(Method):
    """Smolyak grid optimization: the two loops of figure 11. No random number is used."""

    name = "sgo"
    summary = "Smolyak grids and Chebyshev polynomials, for smooth simulators"
    Options = SgoOptions
    max_variables = 200

    def __init__(self, context: Context, options: SgoOptions) -> None:
        super().__init__(context, options)
        self._multistart = PolynomialMinimizer(context)
        space = context.space
        middle = np.where(space.ordered, (space.lower + space.upper) / 2, space.lower)
        self._window = Window(space, middle, 1.0)
        self._centres: list[np.ndarray] = []

    def propose(self) -> Proposals:
        """The outer loop: approximate, minimize, shrink the region around the incumbent."""
        context, options = self.context, self.options
        final_size = options.final_size or FINAL_SIZES[options.setting]
        regions = 1 + math.ceil(math.log(final_size) / math.log(options.reduction))
        yield from self._choose_categories(self._window.centre, 1.0)
        if not context.space.ordered.any():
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
            yield from self._approximate(grid, int(share * context.remaining()))
            if context.samples.n_failed == len(context.samples):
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
        context, options = self.context, self.options
        # One call stays in hand for the polynomial's minimizer, if there can be a polynomial.
        affordable = context.remaining() - 1 if context.remaining() > 2 else 2 * context.space.n + 1
        for _ in range(options.initial_level + 1):
            grid.fill_pool(affordable - len(grid.values))
            yield from self._simulate(
                grid, np.arange(len(grid.pool))[: affordable - len(grid.values)]
            )
        allowance = min(allowance, affordable, _MOST_SMOOTHED if context.noisy else allowance)
        while True:
            is_blind = context.samples.n_failed == len(context.samples)
            left = (affordable if is_blind else allowance) - len(grid.values)
            grid.fill_pool(min(context.remaining(), 10 * left))
            if left <= 0 or not len(grid.pool):
                return
            count = max(min(math.ceil(options.pool_share * len(grid.pool)), left), context.workers)
            yield from self._simulate(
                grid, np.argsort(self._consensus_rank(grid), kind="stable")[:count]
            )

    def _consensus_rank(self, grid: Grid) -> np.ndarray:
        """w_grid r_grid + w_obj r_obj. Nodes that will probably fail come last."""
        by_level, by_value = (
            np.searchsorted(np.sort(key), key) for key in (grid.finest_levels, grid.predictions)
        )
        rank = self.options.grid_weight * by_level + (1 - self.options.grid_weight) * by_value
        if self.context.samples.n_failed:
            points = self._window.points(grid.polynomial.coordinates(grid.pool))
            rank += len(rank) * self.context.likely_to_fail(points)
        return rank

    def _simulate(self, grid: Grid, chosen: np.ndarray) -> Steps:
        if len(chosen):
            points = self._window.points(grid.polynomial.coordinates(grid.pool[chosen]))
            grid.add(chosen, (yield Batch(points, "grid", may_skip=True)).values)

    def _minimize(self, grid: Grid) -> Generator[Batch, Outcomes, bool]:
        """Section 4.4: simulate the polynomial's minima, if any, and note the new centre."""
        context, samples = self.context, self.context.samples
        minima = np.empty((0, context.space.n))
        if np.count_nonzero(~np.isnan(grid.values)) > 1:
            if context.noisy:
                grid.smooth()
            minima = self._window.points(
                self._multistart.minima(grid, self._window, self.options.starts)
            )
        outcomes = yield Batch(minima, "polynomial minimum")
        if context.noisy and len(minima) and not np.isnan(outcomes.values[0]):
            self._centres.append(outcomes.points[0])  # The best draw is mostly luck.
        else:
            self._centres.append(samples.points[np.nanargmin(samples.values())].copy())
        return bool(len(minima))

    def _choose_categories(self, centre: np.ndarray, size: float) -> Steps:
        """Switch one category of the centre while that helps, and set the next window there."""
        space = self.context.space
        for _ in space.categories:
            moves = space.moves(centre)
            switches = moves[moves[:, space.categories].any(axis=1)]
            outcomes = yield Batch(np.vstack([centre, centre + switches]), "categories")
            best = int(np.nan_to_num(outcomes.values, nan=np.inf).argmin())
            if not best:
                break
            centre = outcomes.points[best]
        self._window = Window(space, centre, size)
