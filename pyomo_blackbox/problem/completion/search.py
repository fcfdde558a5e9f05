"""Looking for the best rest at one state, and knowing how sure the result is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.completion.elastic import random_starts
from pyomo_blackbox.problem.completion.judge import UNDEFINED, Completed, Judge
from pyomo_blackbox.problem.completion.remainder import Remainder
from pyomo_blackbox.subsolvers import Status, seconds_left

_SMALL = 100  # With more inner variables, the solve has one start and is only local.


class Found(NamedTuple):
    """An inner solution, whether a subsolver converged to it, and whether none is better."""

    completed: Completed
    is_solved: bool = False
    is_proven: bool = False


class RestSearch:
    """Looks for the best inner variables at one state, and knows how sure the result is.

    Its methods are called while the inputs and outputs are fixed at ``state``.
    """

    def __init__(
        self, remainder: Remainder, judge: Judge, own: np.ndarray, rng: np.random.Generator
    ) -> None:
        """``own`` are the inner variables as the user initialized them."""
        self._remainder, self._judge, self._own, self._rng = remainder, judge, own, rng
        self._is_small = len(own) <= _SMALL
        self._count = 0

    def solve(self, state: list[float], start: np.ndarray) -> Found:
        """Return the best local solution from ``start`` and, now and then, from afar."""
        self._count += 1
        remainder, judge = self._remainder, self._judge
        best = self._solve_from(state, start)
        if not (best.is_proven or remainder.is_linear or remainder.has_own_solver):
            solve = self._relax if remainder.is_overdetermined else self._optimize
            for other in self._other_starts(best.completed, start):
                best = self._better(best, solve(state, other))
        if not (best.is_solved and judge.is_feasible(best.completed)):
            # A start may be feasible where the subsolver failed, or was cut short.
            for given in (judge.evaluate(state, rest) for rest in (start, self._own)):
                if judge.is_feasible(given) or not seconds_left():
                    best = self._better(best, Found(given))
        return best

    def prove(self, state: list[float], found: Found) -> Found:
        """Solve globally, or show by intervals that nothing is feasible."""
        remainder, judge = self._remainder, self._judge
        is_feasible = judge.is_feasible(found.completed)
        if not is_feasible and not judge.holds_apart_from(remainder.rows, state, self._own):
            return found._replace(is_proven=True)
        is_root = is_feasible and not (remainder.has_freedom or remainder.has_integers)
        # Unbounded equations have unphysical roots, so the one near their start is the one meant.
        is_meant = is_root and np.isinf(remainder.upper - remainder.lower).any()
        is_tried = remainder.has_own_solver or remainder.has_integers
        if (self._is_small or remainder.is_linear) and not (is_meant or is_tried):
            start = self._own if found.completed.rest is None else found.completed.rest
            other = self._optimize(state, start, globally=True)
            found = self._better(found, other)
        if judge.is_feasible(found.completed):
            return found._replace(is_proven=found.is_proven or is_root)
        return found._replace(is_proven=found.is_proven or judge.rules_out(state))

    def _other_starts(self, best: Completed, start: np.ndarray) -> list[np.ndarray]:
        """Nonconvex algebra has local optima and false infeasibilities: now and then, look afar."""
        remainder = self._remainder
        failed = not self._judge.is_feasible(best) and not remainder.is_overdetermined
        starts = [self._own] if failed and (self._is_small or best is UNDEFINED) else []
        if self._is_small and (self._count <= 5 or self._count % 10 == 0):
            afar = random_starts(self._rng, 3, start, remainder.lower, remainder.upper)
            if failed:
                starts += list(afar)
            elif remainder.has_freedom and not remainder.has_integers:
                # Far from their start, equations have unphysical roots that look like bargains.
                is_bounded = np.isfinite(remainder.upper - remainder.lower)
                starts += list(np.where(is_bounded, afar, start))
        return starts

    def _better(self, best: Found, other: Found) -> Found:
        """``other`` wins only clearly. If it is proven and no worse, so is ``best``."""
        rank = self._judge.rank
        violation, objective = rank(other.completed)
        margin = 1e-9 * abs(objective) if math.isfinite(objective) else 0.0
        if (violation, objective + margin) < rank(best.completed):
            return other
        is_close = violation == rank(best.completed)[0] and math.isclose(
            objective, best.completed.objective, rel_tol=1e-6, abs_tol=1e-9
        )
        if is_close or not self._judge.is_feasible(best.completed):
            is_solved = best.is_solved or other.is_solved
            return Found(best.completed, is_solved, best.is_proven or other.is_proven)
        return best

    def _solve_from(self, state: list[float], start: np.ndarray) -> Found:
        remainder = self._remainder
        if remainder.is_square and (rest := remainder.simulate(start)) is not None:
            return Found(self._judge.evaluate(state, rest), is_solved=True)
        if remainder.is_overdetermined and not remainder.is_linear:
            return self._relax(state, start)
        found = self._optimize(state, start)
        if found.completed is not UNDEFINED:
            return found
        return self._relax(state, start)._replace(is_proven=found.is_proven)

    def _optimize(self, state: list[float], start: np.ndarray, globally: bool = False) -> Found:
        remainder, judge = self._remainder, self._judge
        status, proven, rest = remainder.optimize(start, globally)
        if status is Status.UNBOUNDED and judge.holds_apart_from(remainder.rows, state, start):
            return Found(Completed(-math.inf, 0.0), True, True)
        if rest is None:
            return Found(UNDEFINED, is_proven=proven)
        completed = judge.evaluate(state, rest)
        # The subsolver's tolerance is not ours, so its feasible point may not be one here.
        agrees = judge.is_feasible(completed) or not judge.holds_apart_from(
            remainder.rows, state, rest
        )
        return Found(completed, status is Status.OPTIMAL, proven and agrees)

    def _relax(self, state: list[float], start: np.ndarray) -> Found:
        tolerance = self._judge.tolerance
        rests = self._remainder.relax(start, tolerance / 100)
        if not rests:
            return Found(UNDEFINED)
        least, last = (self._judge.evaluate(state, rest) for rest in (rests[0], rests[-1]))
        if last.violation <= max(tolerance, 1.1 * least.violation):
            return Found(last, is_solved=len(rests) > 1 or not self._remainder.has_freedom)
        return Found(least)
