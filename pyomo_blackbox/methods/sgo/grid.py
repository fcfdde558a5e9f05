"""An adaptive grid: the nodes that are simulated, and the pool of those that may be next."""

from __future__ import annotations

import heapq

import numpy as np

from pyomo_blackbox.surrogates.smolyak import Block, Polynomial, children, level_of, parents

_PENALTIES = 10.0 ** np.arange(-4, 2.1, 0.5)


class Grid:
    """A block enters the pool once its parents are complete, so interpolation stays solvable."""

    def __init__(self, n: int, top: int) -> None:
        self.polynomial = Polynomial(n, top)
        self.values = np.empty(0)
        self._term_levels = np.empty(0, dtype=int)
        self._top = top
        self.pool = self.polynomial.nodes[:0]
        self.levels, self.predictions = np.empty(0, dtype=int), np.empty(0)
        self._block_of: list[Block] = []
        self._missing: dict[Block, int] = {}
        self._weight: dict[Block, float] = {}  # Of each block so far: its largest coefficient.
        self._ready: list[tuple[int, float, Block]] = [(0, 0.0, ())]

    def fill_pool(self, size: int, level: int) -> None:
        """Admit blocks up to a level until the pool has this size: no more can be paid for."""
        blocks: list[Block] = []
        parts = []
        while self._ready and self._ready[0][0] <= level and len(self.pool) + len(blocks) < size:
            block = heapq.heappop(self._ready)[2]
            parts.append(self.polynomial.nodes_of(block))
            self._missing[block] = len(parts[-1])
            blocks += [block] * len(parts[-1])
        if parts:
            nodes, levels = np.vstack(parts), np.array([level_of(block) for block in blocks])
            below = np.flatnonzero(self._term_levels < levels.max())
            predictions = self.polynomial.predict(self.polynomial.coordinates(nodes), below)
            self.pool, self._block_of = np.vstack([self.pool, nodes]), self._block_of + blocks
            self.levels, self.predictions = (
                np.r_[self.levels, levels],
                np.r_[self.predictions, predictions],
            )

    def add(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move nodes from the pool into the polynomial, and return their coefficients.

        A failed node keeps its prediction. The pool's predictions need no update: its nodes'
        parents are complete, and every other term is zero there.
        """
        if np.isnan(self.values).all() and len(self.values) and not np.isnan(values).all():
            # The centre failed. The constant term waited for the first values.
            self.polynomial.coefficients[0] = self.predictions[:] = np.nanmedian(values)
        coefficients = np.nan_to_num(values - self.predictions[chosen])
        self.polynomial.add(self.pool[chosen], coefficients)
        self.values = np.r_[self.values, values]
        self._term_levels = np.r_[self._term_levels, self.levels[chosen]]
        for position, size in zip(chosen.tolist(), np.abs(coefficients).tolist()):
            self._count(self._block_of[position], size)
        kept = np.setdiff1d(np.arange(len(self.pool)), chosen)
        self.pool, self.levels, self.predictions = (
            self.pool[kept],
            self.levels[kept],
            self.predictions[kept],
        )
        self._block_of = [self._block_of[position] for position in kept]
        return coefficients

    def _count(self, block: Block, size: float) -> None:
        self._missing[block] -= 1
        self._weight[block] = max(self._weight.get(block, 0.0), size)
        if not self._missing[block] and level_of(block) < self._top:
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
