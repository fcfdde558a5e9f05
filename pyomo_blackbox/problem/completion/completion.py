"""Solving the rest of the model once the inputs and the true outputs are known."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_blackbox.problem.completion.elastic import usable_start
from pyomo_blackbox.problem.completion.judge import UNDEFINED, Completed, Judge
from pyomo_blackbox.problem.completion.remainder import Remainder
from pyomo_blackbox.problem.completion.search import RestSearch
from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.subsolvers import seconds_left, until

__all__ = ["UNDEFINED", "Completed", "Completion"]

_OVERTIME = 1.5  # Seconds past the deadline, in all, for the inner problems of calls already made.


class Completion:
    """The problem in the inner variables, once a point's inputs and outputs are known.

    The *inner* variables are those that no black box sees; ``rest`` has their indices in the
    algebra. Solving for them turns a state into an objective and a violation.

    ``is_best_solved`` says that the subsolver converged at the best state so far. ``is_all_proven``
    says that no state has better inner variables than it was given; with ``thorough``, time is
    spent on proving that for as long as it holds.
    """

    def __init__(
        self,
        algebra: Algebra,
        known: list[int],
        tolerance: float,
        rng: np.random.Generator,
        solver: Any = None,
        thorough: bool = False,
    ) -> None:
        self.rest = sorted(set(range(len(algebra.x))) - set(known))
        self.is_best_solved = self.is_all_proven = True
        self._algebra, self._known, self._thorough = algebra, known, thorough
        self._judge = judge = Judge(algebra, known, self.rest, tolerance)
        self.evaluate, self.evaluate_batch = judge.evaluate, judge.evaluate_batch
        self.row_values = judge.row_values
        self.refresh = judge.refresh
        first = usable_start(algebra.initial, algebra.lower, algebra.upper)[self.rest]
        self._best = Completed(math.inf, math.inf, first)
        self._best_rank = (math.inf, math.inf)  # Of the simulated states.
        self._best_audited = math.inf
        self._overtime = _OVERTIME
        self._remainder = Remainder(algebra, self.rest, solver)
        self._search = RestSearch(self._remainder, judge, first, rng)

    @property
    def start(self) -> np.ndarray:
        """The inner variables of the best point so far."""
        assert self._best.rest is not None
        return self._best.rest

    @property
    def has_freedom(self) -> bool:
        """Whether the equations leave a choice of the inner variables."""
        return self._remainder.has_freedom

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return self._remainder.solver_error

    def complete(
        self, state: list[float], guess: np.ndarray | None = None, simulated: bool = True
    ) -> Completed:
        """Return the best inner variables at a state, or those that break the rows least.

        The solve starts from ``guess``, or else from ``start``. A state that was only predicted,
        and not ``simulated``, has no bearing on any verdict.
        """
        if not self.rest:
            return self._audited(state, self._judge.evaluate(state), simulated)
        for index, value in zip(self._known, state):
            self._algebra.x[index].set_value(value, skip_validation=True)
        with self._algebra.fixing(self._known), self._with_overtime():
            found = self._search.solve(state, self.start if guess is None else guess)
            if simulated and self._thorough and self.is_all_proven and not found.is_proven:
                found = self._search.prove(state, found)
        completed, rank = self._audited(state, found.completed, simulated), self._judge.rank
        if rank(completed) < rank(self._best) and completed.rest is not None:
            self._best = completed
        if simulated:
            self.is_all_proven &= found.is_proven and rank(completed) == rank(found.completed)
            if rank(completed) < self._best_rank:
                self._best_rank, self.is_best_solved = rank(completed), found.is_solved
        return completed

    def _audited(self, state: list[float], completed: Completed, simulated: bool) -> Completed:
        """Check a point that could be the answer by Pyomo's own, slow evaluation."""
        judge, objective = self._judge, completed.objective
        may_win = self._algebra.further_objectives or (simulated and objective < self._best_audited)
        if not (may_win and judge.is_feasible(completed) and math.isfinite(objective)):
            return completed
        completed = judge.audited(state, completed)
        if judge.is_feasible(completed):
            self._best_audited = objective
        return completed

    @contextmanager
    def _with_overtime(self) -> Iterator[None]:
        started, left = time.monotonic(), seconds_left()
        with until(started + max(left, self._overtime)):
            yield
        self._overtime -= max(time.monotonic() - started - left, 0.0)
