"""Sharing the budget: running a generator for so many calls, and taking turns by rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pyomo_blackbox.search.interface import Batch, Context, Ending, Outcomes, Proposals, Steps

# So many proposals in a row that cost no call mean that a method has nothing new to offer.
_IDLE_BATCHES = 500
_LARGEST_PIECE = 4096


_Item = TypeVar("_Item")


def next_by_rank(ranked: Sequence[_Item], calls: Callable[[_Item], float | None]) -> _Item | None:
    """Return the item whose turn it is, so that the k-th best gets 1 / k of the best one's calls.

    ``calls`` tells how many an item has had, or None if it wants no more.
    """
    counts = ((rank, calls(item), item) for rank, item in enumerate(ranked, 1))
    dues = [(rank * count, rank, item) for rank, count, item in counts if count is not None]
    return min(dues)[2] if dues else None


class BudgetedRun:
    """Runs a generator of batches for a number of calls at a time, without its noticing.

    ``spent`` counts the generator's calls, and ``ending`` is set once it has returned.
    """

    unfinished = Ending(False, "its share of the budget is spent")

    def __init__(self, context: Context, proposals: Proposals | Steps) -> None:
        self.spent = 0
        self.ending: Ending | None = None
        self._context, self._proposals = context, proposals
        self._batch: Batch | None = None
        self._pieces: list[Outcomes] = []
        self._done = 0
        self._idle = 0

    def take(self, calls: float) -> Steps:
        """Go on for this many calls, even if that ends within a batch."""
        limit = self.spent + calls
        while self.ending is None:
            if self._batch is None or self._done == len(self._batch.points):
                self._advance()
            elif self.spent >= limit:
                return
            else:
                size = min(limit - self.spent, max(self._context.remaining(), 1), _LARGEST_PIECE)
                outcomes = yield self._piece(int(size))
                self._pieces.append(outcomes)
                self._done += len(outcomes.values)
                self.spent += 0 if self._batch.low_fidelity else int(outcomes.fresh.sum())

    def _piece(self, size: int) -> Batch:
        batch = self._batch
        assert batch is not None
        if batch.low_fidelity:
            return batch
        # A piece that leaves workers idle takes as long as a full one.
        rows = slice(
            self._done, self._done + -(-size // self._context.workers) * self._context.workers
        )
        guesses = None if batch.guesses is None else batch.guesses[rows]
        return replace(batch, points=batch.points[rows], guesses=guesses)

    def _advance(self) -> None:
        try:
            if self._batch is None:
                batch = next(self._proposals)
            else:
                outcomes = self._joined()
                self._idle = 0 if outcomes.fresh.any() else self._idle + 1
                if self._idle > _IDLE_BATCHES:
                    self.ending = Ending(False, "it finds no point that is new and feasible")
                    return
                batch = self._proposals.send(outcomes)
        except StopIteration as end:
            self.ending = end.value or Ending(False, "it is done")
            return
        points = np.atleast_2d(np.asarray(batch.points, dtype=float))
        points = points.reshape(-1, n) if (n := self._context.space.n) else points
        self._batch, self._pieces, self._done = replace(batch, points=points), [], 0

    def _joined(self) -> Outcomes:
        if len(self._pieces) == 1:
            return self._pieces[0]
        nothing = np.empty(0)
        empty = Outcomes(
            np.empty((0, self._context.space.n)), nothing, nothing.astype(int), nothing > 0
        )
        fields = ("points", "values", "indices", "fresh")
        pieces = [empty, *self._pieces]
        return Outcomes(*(np.concatenate([getattr(p, name) for p in pieces]) for name in fields))
