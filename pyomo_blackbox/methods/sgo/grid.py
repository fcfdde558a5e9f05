"""An adaptive grid: the nodes that are simulated, and the pool of those that may be next."""

from __future__ import annotations

import heapq

import numpy as np

from pyomo_blackbox.surrogates.smolyak import Block, Polynomial, children, level_of, parents

_PENALTIES = 10.0 ** np.arange(-4, 2.1, 0.5)


class Grid:
    """The pool holds one level at a time, as in figure 11, so interpolation stays solvable.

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
