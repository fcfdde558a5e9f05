"""The inner problem: solving for the variables that no black box sees, at a known state."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_blackbox.model.algebra import (
    Algebra,
    Row,
    constraint_block,
    elastic_block,
    random_starts,
    usable_start,
    violations,
)
from pyomo_blackbox.model.bounds import intervals_of, loosened
from pyomo_blackbox.model.user_solver import UserProgram
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status, seconds_left, until
from pyomo_blackbox.subsolvers.intervals import Intervals

# Of the size of a row's terms. No solver can place a variable of 1e12 to within 1e-6.
_LAST_DIGITS = 2e-15


class InnerSolution(NamedTuple):
    """The objective, violation and inner variables at a state.

    Objective and violation are NaN where the algebra is undefined; -inf is unbounded.
    """

    objective: float
    violation: float
    inner: np.ndarray | None = None


UNDEFINED = InnerSolution(math.nan, math.nan)


class Evaluator:
    """Evaluates the algebra at a state, which holds the ``known`` variables, and inner ones."""

    def __init__(self, algebra: Algebra, known: list[int], inner: list[int], tolerance: float):
        self.tolerance = tolerance
        self._algebra, self._inner, self._order = algebra, inner, known + inner
        expressions = [algebra.objective, *(row.body for row in algebra.rows)]
        self._values = CompiledExpressions(expressions, algebra.variables(self._order))
        self.refresh = self._values.refresh  # For an algebra that holds mutable Params.
        self._limits = [(row.lower, row.upper) for row in algebra.rows]
        self._is_solved_for = np.append(np.zeros(len(known), bool), ~algebra.integer[inner])
        self._is_count = np.isin(inner, list(algebra.in_logic)) & ~algebra.integer[inner]

    def audited(self, state: list[float], solution: InnerSolution) -> InnerSolution:
        """A feasible point, with any violation of the user's own constraints and logic."""
        x = np.empty(len(self._order))
        x[self._order] = state if solution.inner is None else np.append(state, solution.inner)
        worst = max(self._algebra.broken_requirements(x, self.tolerance).values(), default=0.0)
        if worst == math.inf:
            return UNDEFINED
        return solution._replace(violation=max(solution.violation, worst))

    def row_values(self, state: Sequence[float], inner: np.ndarray | None) -> np.ndarray:
        """The value of each row's body."""
        return self._values.values(np.concatenate([state, [] if inner is None else inner]))[1:]

    def evaluate_batch(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return objectives and violations of many states, with no inner variables."""
        values = self._values.batch_values(states)
        return values[:, 0], violations(self._algebra.rows, values[:, 1:]).max(axis=1, initial=0)

    def evaluate(self, state: list[float], inner: np.ndarray | None = None) -> InnerSolution:
        """Return the objective and the violation, with the integers rounded first."""
        if inner is not None:
            inner = np.where(self._algebra.integer[self._inner], np.rint(inner), inner)
            if self._is_count.any():  # Logic knows no tolerance: 1.999999999 crews are not two.
                short = inner.round(3) + 0.0
                inner = np.where(self._is_count & (np.abs(inner - short) < 1e-7), short, inner)
        x = state if inner is None else state + inner.tolist()
        objective, *bodies = self._values.scalar_values(x)
        violation = 0.0
        for body, (lower, upper) in zip(bodies, self._limits):
            if not lower <= body <= upper:
                if not math.isfinite(body):
                    return UNDEFINED
                violation = max(violation, lower - body, body - upper)
        if violation > self.tolerance and inner is not None:
            amounts = violations(self._algebra.rows, np.array(bodies))
            roundoff = _LAST_DIGITS * self._values.at(x).term_sizes(self._is_solved_for)[1:]
            violation = float(amounts[amounts > roundoff].max(initial=0))
        return InnerSolution(objective, violation, inner) if math.isfinite(objective) else UNDEFINED

    def rank(self, solution: InnerSolution) -> tuple[float, float]:
        """Lower is better: feasibility first, and then the objective."""
        if math.isnan(solution.objective):
            return math.inf, math.inf
        return max(solution.violation, self.tolerance), solution.objective

    def is_feasible(self, solution: InnerSolution) -> bool:
        return solution.violation <= self.tolerance

    def holds_apart_from(
        self, rows: Collection[Row], state: list[float], inner: np.ndarray
    ) -> bool:
        """Whether all rows but these hold."""
        left_out = set(map(id, rows))
        amounts = violations(self._algebra.rows, self.row_values(state, inner))
        pairs = zip(self._algebra.rows, amounts)
        return all(id(row) in left_out or amount <= self.tolerance for row, amount in pairs)

    def rules_out(self, state: list[float]) -> bool:
        """Return whether intervals prove that no inner variables are feasible at a state."""
        algebra = self._algebra
        lower, upper = (
            np.append(state, end[self._inner]) for end in (algebra.lower, algebra.upper)
        )
        return self._intervals.excludes(lower, upper)

    @cached_property
    def _intervals(self) -> Intervals:
        rows = loosened(self._algebra.rows, self.tolerance)
        return intervals_of(self._algebra, rows, self._order)


# A square system has nothing to optimize, so IPOPT's barrier and multipliers only cost time.
_NEWTON = {"mu_init": 1e-9, "constr_mult_init_max": 0.0, "bound_mult_init_method": "mu-based"}


def n_unmatched(rows: Sequence[Row], free: Sequence[int]) -> int:
    """How many of the equalities are left when each takes one free variable of its own."""
    column = {index: position for position, index in enumerate(free)}
    equalities = [row for row in rows if row.is_equality and row.variables]
    entries = [
        (r, column[i]) for r, row in enumerate(equalities) for i in row.variables if i in column
    ]
    if not entries:
        return len(equalities)
    pattern = csr_matrix(
        (np.ones(len(entries)), tuple(zip(*entries))), (len(equalities), len(free))
    )
    return int((maximum_bipartite_matching(pattern, perm_type="column") < 0).sum())


class Optimum(NamedTuple):
    """A subsolver's verdict. ``inner`` is None unless it found a feasible point."""

    status: Status
    proven: bool
    inner: np.ndarray | None


class InnerPrograms:
    """The rows that hold inner variables, compiled as programs that are solved often.

    Its methods are called while the inputs and outputs are fixed, and return the inner variables.
    """

    def __init__(self, algebra: Algebra, inner: list[int], solver: Any) -> None:
        self._algebra, self._inner, self._solver = algebra, inner, solver
        is_inner = set(inner)
        self.rows = [row for row in algebra.rows if not is_inner.isdisjoint(row.variables)]
        self._equalities = [row for row in self.rows if row.is_equality]
        unmatched = n_unmatched(self.rows, inner)
        self.is_overdetermined = unmatched > 0
        self.has_freedom = len(inner) > len(self._equalities) - unmatched
        self.has_integers = bool(algebra.integer[inner].any())
        self.is_square = not (unmatched or self.has_freedom or self.has_integers)
        self.has_own_solver = solver is not None
        self.lower, self.upper = algebra.lower[inner], algebra.upper[inner]
        self._parts: list[_CompiledBlock] = []

    @property
    def is_linear(self) -> bool:
        return (self._square if self.is_square else self._strict).is_linear

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return max((getattr(part.program, "last_error", "") for part in self._parts), default="")

    def simulate(self, start: np.ndarray) -> np.ndarray | None:
        """Solve a square system's equations alone; the inequalities are then only checked."""
        part = self._square
        solution = part.program.solve(
            start=part.start(start), ipopt_options=_NEWTON, max_iterations=30
        )
        return part.inner(solution.x, start) if solution.ok else None

    def optimize(self, start: np.ndarray, globally: bool = False) -> Optimum:
        part = self._strict
        solution = part.program.solve(start=part.start(start), globally=globally)
        inner = part.inner(solution.x, start) if solution.ok else None
        return Optimum(solution.status, solution.proven, inner)

    def relax(self, start: np.ndarray, allowance: float) -> list[np.ndarray]:
        """Return the least violating inner variables, then the best within ``allowance``."""
        part = self._elastic
        part.block.weight = 0
        least = part.program.solve(start=part.start(start))
        solutions = [least]
        if least.ok and self.has_freedom:
            part.block.weight = 1
            upper = least.x + allowance
            upper[part.positions] = self.upper[part.columns]
            solutions.append(part.program.solve(start=least.x, upper=upper))
        return [part.inner(solution.x, start) for solution in solutions if solution.ok]

    @cached_property
    def _square(self) -> _CompiledBlock:
        return self._compile(constraint_block("equations", self._equalities), 0)

    @cached_property
    def _strict(self) -> _CompiledBlock:
        return self._compile(constraint_block("inner problem", self.rows), self._algebra.objective)

    @cached_property
    def _elastic(self) -> _CompiledBlock:
        return self._compile(elastic_block(self.rows, self._algebra.objective), None)

    def _compile(self, block: Any, objective: Any) -> _CompiledBlock:
        if objective is not None:
            block.objective = pyo.Objective(expr=objective)
        self._parts.append(_CompiledBlock(block, self._algebra, self._inner, self._solver))
        return self._parts[-1]


class _CompiledBlock:
    """A compiled block, and where the inner variables lie among its own."""

    def __init__(self, block: Any, algebra: Algebra, inner: list[int], solver: Any) -> None:
        compiled = Program(block)
        variables = list(compiled.variables)
        self.block, self.is_linear, self._size = block, compiled.is_linear, len(variables)
        self.program: Any = (
            UserProgram(solver, algebra.model, block, compiled) if solver else compiled
        )
        self.positions = [p for p, v in enumerate(variables) if v.parent_block() is algebra.model]
        self.columns = np.searchsorted(inner, [variables[p].index() for p in self.positions])

    def start(self, inner: np.ndarray) -> np.ndarray:
        start = np.zeros(self._size)
        start[self.positions] = inner[self.columns]
        return start

    def inner(self, x: np.ndarray, start: np.ndarray) -> np.ndarray:
        inner = start.copy()
        inner[self.columns] = x[self.positions]
        return inner


_SMALL = 100  # With more inner variables, the solve has one start and is only local.


class InnerResult(NamedTuple):
    """An inner solution, whether a subsolver converged to it, and whether none is better."""

    solution: InnerSolution
    is_solved: bool = False
    is_proven: bool = False


class InnerSearch:
    """Looks for the best inner variables at one state, and knows how sure the result is.

    Its methods are called while the inputs and outputs are fixed at ``state``.
    """

    def __init__(
        self,
        programs: InnerPrograms,
        evaluator: Evaluator,
        own: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """``own`` are the inner variables as the user initialized them."""
        self._programs, self._evaluator, self._own, self._rng = programs, evaluator, own, rng
        self._is_small = len(own) <= _SMALL
        self._count = 0

    def fork(self, programs: InnerPrograms) -> InnerSearch:
        """Return a search that goes on from here with other programs, apart from this one."""
        other = copy.copy(self)
        other._programs, other._rng = programs, copy.deepcopy(self._rng)
        return other

    def solve(self, state: list[float], start: np.ndarray) -> InnerResult:
        """Return the best local solution from ``start`` and, now and then, from afar."""
        self._count += 1
        programs, evaluator = self._programs, self._evaluator
        best = self._solve_from(state, start)
        if not (best.is_proven or programs.is_linear or programs.has_own_solver):
            solve = self._relax if programs.is_overdetermined else self._optimize
            for other in self._other_starts(best.solution, start):
                best = self._better(best, solve(state, other))
        if not (best.is_solved and evaluator.is_feasible(best.solution)):
            # A start may be feasible where the subsolver failed, or was cut short.
            for given in (evaluator.evaluate(state, inner) for inner in (start, self._own)):
                if evaluator.is_feasible(given) or not seconds_left():
                    best = self._better(best, InnerResult(given))
        return best

    def prove(self, state: list[float], found: InnerResult) -> InnerResult:
        """Solve globally, or show by intervals that nothing is feasible."""
        programs, evaluator = self._programs, self._evaluator
        is_feasible = evaluator.is_feasible(found.solution)
        if not is_feasible and not evaluator.holds_apart_from(programs.rows, state, self._own):
            return found._replace(is_proven=True)
        is_root = is_feasible and not (programs.has_freedom or programs.has_integers)
        # Unbounded equations have unphysical roots, so the one near their start is the one meant.
        is_meant = is_root and np.isinf(programs.upper - programs.lower).any()
        is_tried = programs.has_own_solver or programs.has_integers
        if (self._is_small or programs.is_linear) and not (is_meant or is_tried):
            start = self._own if found.solution.inner is None else found.solution.inner
            other = self._optimize(state, start, globally=True)
            found = self._better(found, other)
        if evaluator.is_feasible(found.solution):
            return found._replace(is_proven=found.is_proven or is_root)
        return found._replace(is_proven=found.is_proven or evaluator.rules_out(state))

    def _other_starts(self, best: InnerSolution, start: np.ndarray) -> list[np.ndarray]:
        """Nonconvex algebra has local optima and false infeasibilities: now and then, look afar."""
        programs = self._programs
        failed = not self._evaluator.is_feasible(best) and not programs.is_overdetermined
        starts = [self._own] if failed and (self._is_small or best is UNDEFINED) else []
        if self._is_small and (self._count <= 5 or self._count % 10 == 0):
            afar = random_starts(self._rng, 3, start, programs.lower, programs.upper)
            if failed:
                starts += list(afar)
            elif programs.has_freedom and not programs.has_integers:
                # Far from their start, equations have unphysical roots that look like bargains.
                is_bounded = np.isfinite(programs.upper - programs.lower)
                starts += list(np.where(is_bounded, afar, start))
        return starts

    def _better(self, best: InnerResult, other: InnerResult) -> InnerResult:
        """``other`` wins only clearly. If it is proven and no worse, so is ``best``."""
        rank = self._evaluator.rank
        violation, objective = rank(other.solution)
        margin = 1e-9 * abs(objective) if math.isfinite(objective) else 0.0
        if (violation, objective + margin) < rank(best.solution):
            return other
        is_close = violation == rank(best.solution)[0] and math.isclose(
            objective, best.solution.objective, rel_tol=1e-6, abs_tol=1e-9
        )
        if is_close or not self._evaluator.is_feasible(best.solution):
            is_solved = best.is_solved or other.is_solved
            return InnerResult(best.solution, is_solved, best.is_proven or other.is_proven)
        return best

    def _solve_from(self, state: list[float], start: np.ndarray) -> InnerResult:
        programs = self._programs
        if programs.is_square and (inner := programs.simulate(start)) is not None:
            return InnerResult(self._evaluator.evaluate(state, inner), is_solved=True)
        if programs.is_overdetermined and not programs.is_linear:
            return self._relax(state, start)
        found = self._optimize(state, start)
        if found.solution is not UNDEFINED:
            return found
        return self._relax(state, start)._replace(is_proven=found.is_proven)

    def _optimize(
        self, state: list[float], start: np.ndarray, globally: bool = False
    ) -> InnerResult:
        programs, evaluator = self._programs, self._evaluator
        status, proven, inner = programs.optimize(start, globally)
        if status is Status.UNBOUNDED and evaluator.holds_apart_from(programs.rows, state, start):
            return InnerResult(InnerSolution(-math.inf, 0.0), True, True)
        if inner is None:
            return InnerResult(UNDEFINED, is_proven=proven)
        solution = evaluator.evaluate(state, inner)
        # The subsolver's tolerance is not ours, so its feasible point may not be one here.
        agrees = evaluator.is_feasible(solution) or not evaluator.holds_apart_from(
            programs.rows, state, inner
        )
        return InnerResult(solution, status is Status.OPTIMAL, proven and agrees)

    def _relax(self, state: list[float], start: np.ndarray) -> InnerResult:
        tolerance = self._evaluator.tolerance
        inner_values = self._programs.relax(start, tolerance / 100)
        if not inner_values:
            return InnerResult(UNDEFINED)
        least, last = (
            self._evaluator.evaluate(state, inner) for inner in (inner_values[0], inner_values[-1])
        )
        if last.violation <= max(tolerance, 1.1 * least.violation):
            return InnerResult(
                last, is_solved=len(inner_values) > 1 or not self._programs.has_freedom
            )
        return InnerResult(least)


_OVERTIME = 1.5  # Seconds past the deadline, in all, for the inner problems of calls already made.


class InnerProblem:
    """The problem in the inner variables, once a point's inputs and outputs are known.

    The *inner* variables are those that no black box sees; ``indices`` has their places in the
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
        self.indices = sorted(set(range(len(algebra.x))) - set(known))
        self.tolerance = tolerance
        self.is_best_solved = self.is_all_proven = True
        self._algebra, self._known, self._thorough = algebra, known, thorough
        self._evaluator = evaluator = Evaluator(algebra, known, self.indices, tolerance)
        self.evaluate, self.evaluate_batch = evaluator.evaluate, evaluator.evaluate_batch
        self.row_values = evaluator.row_values
        self.refresh = evaluator.refresh
        first = usable_start(algebra.initial, algebra.lower, algebra.upper)[self.indices]
        self._best = InnerSolution(math.inf, math.inf, first)
        self._best_rank = (math.inf, math.inf)  # Of the simulated states.
        self._best_audited = math.inf
        self._overtime = _OVERTIME
        self._programs = InnerPrograms(algebra, self.indices, solver)
        self._solver = solver
        self._search = InnerSearch(self._programs, evaluator, first, rng)

    @property
    def start(self) -> np.ndarray:
        """The inner variables of the best point so far."""
        assert self._best.inner is not None
        return self._best.inner

    @property
    def has_freedom(self) -> bool:
        """Whether the equations leave a choice of the inner variables."""
        return self._programs.has_freedom

    @property
    def solver_error(self) -> str:
        """The last exception of the user's own solver."""
        return self._programs.solver_error

    def solve(
        self, state: list[float], guess: np.ndarray | None = None, simulated: bool = True
    ) -> InnerSolution:
        """Return the best inner variables at a state, or those that break the rows least.

        The solve starts from ``guess``, or else from ``start``. A state that was only predicted,
        and not ``simulated``, has no bearing on any verdict.
        """
        if not self.indices:
            return self._audited(state, self._evaluator.evaluate(state), simulated)
        for index, value in zip(self._known, state):
            self._algebra.x[index].set_value(value, skip_validation=True)
        with self._algebra.fixing(self._known), self._with_overtime():
            found = self._search.solve(state, self.start if guess is None else guess)
            if simulated and self._thorough and self.is_all_proven and not found.is_proven:
                found = self._search.prove(state, found)
        solution, rank = self._audited(state, found.solution, simulated), self._evaluator.rank
        if rank(solution) < rank(self._best) and solution.inner is not None:
            self._best = solution
        if simulated:
            self.is_all_proven &= found.is_proven and rank(solution) == rank(found.solution)
            if rank(solution) < self._best_rank:
                self._best_rank, self.is_best_solved = rank(solution), found.is_solved
        return solution

    @contextmanager
    def on_the_side(self) -> Iterator[None]:
        """Let the solves of a block leave no trace in later starts, random numbers or LP bases."""
        kept = self._search, self._best, self._best_audited, self._overtime
        self._search = self._search.fork(self._spare_programs)
        try:
            yield
        finally:
            self._search, self._best, self._best_audited, self._overtime = kept

    @cached_property
    def _spare_programs(self) -> InnerPrograms:
        return InnerPrograms(self._algebra, self.indices, self._solver)

    def _audited(
        self, state: list[float], solution: InnerSolution, simulated: bool
    ) -> InnerSolution:
        """Check a point that could be the answer by Pyomo's own, slow evaluation."""
        evaluator, objective = self._evaluator, solution.objective
        may_win = self._algebra.further_objectives or (simulated and objective < self._best_audited)
        if not (may_win and evaluator.is_feasible(solution) and math.isfinite(objective)):
            return solution
        solution = evaluator.audited(state, solution)
        if evaluator.is_feasible(solution):
            self._best_audited = objective
        return solution

    @contextmanager
    def _with_overtime(self) -> Iterator[None]:
        started, left = time.monotonic(), seconds_left()
        with until(started + max(left, self._overtime)):
            yield
        self._overtime -= max(time.monotonic() - started - left, 0.0)
