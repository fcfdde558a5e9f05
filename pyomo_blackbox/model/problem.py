"""One configuration as an optimization problem: its parts, projection, and caveats on a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_blackbox.model.algebra import Algebra
from pyomo_blackbox.model.bounds import find_contradiction
from pyomo_blackbox.model.failures import Failures
from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.inner_problem import InnerProblem, n_unmatched
from pyomo_blackbox.model.input_constraints import InputConstraints
from pyomo_blackbox.model.reading import Statement, read_model
from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.model.sequence import CalculationSequence
from pyomo_blackbox.model.surrogate_model import SurrogateModel
from pyomo_blackbox.model.triage import Triage
from pyomo_blackbox.model.user_solver import available_solver

_MOST_LISTED_NUMBERS = 200_000
_MOST_GROUPS = 8
_MOST_PROVEN_POINTS = 1000  # In a space this small, each inner problem is solved globally.


class Problem:
    """One configuration as searched variables, black boxes and algebra.

    ``model`` is a Pyomo model without disjunctions, or a statement of one. Building a problem calls
    no simulator.
    """

    def __init__(
        self, model: Any, tolerance: float, rng: np.random.Generator, algebra_solver: Any = None
    ) -> None:
        if not isinstance(model, Statement):
            objective, tree = read_model(model)
            model = tree.statement(objective)
        self.statement, self.objective = model, model.objective
        self.algebra = Algebra(model)
        self.sequence = CalculationSequence(self.algebra, tolerance)
        self.space = self.sequence.space
        self.boxes = self.sequence.boxes
        self.tolerance = tolerance
        self.noisy = any(box.simulator.noisy for box in self.boxes)
        self._rng = rng
        solver = None if algebra_solver is None else available_solver(algebra_solver)
        self.algebra_solver = solver
        thorough = self.space.size <= _MOST_PROVEN_POINTS and not self.noisy
        self.inner_problem = InnerProblem(
            self.algebra, self.sequence.known, tolerance, rng, solver, thorough
        )
        self.input_constraints = InputConstraints(self.algebra, self.sequence, tolerance, rng)

    def contradiction(self) -> dict[str, float] | None:
        """The worst constraints, if they cannot hold whatever the outputs are."""
        proven = self.sequence.contradictory
        return find_contradiction(self.algebra, self.tolerance, self._rng, proven)

    def starting_point(self) -> np.ndarray | None:
        """The user's own design, if it is a point of the space."""
        space, searched = self.space, self.sequence.searched
        point = self.algebra.initial[searched]
        torn = np.array([isinstance(self.algebra.sources[i], str) for i in searched], dtype=bool)
        torn &= ~np.isin(searched, [table.position for table in self.sequence.tables])
        point = np.where(torn & np.isnan(point), (space.lower + space.upper) / 2, point)
        # A solver leaves values a hair outside their bounds, or off a whole number.
        slack = np.where(space.discrete, self.tolerance, 1e-8 * space.width)
        return space.snap(point) if (np.abs(space.snap(point) - point) <= slack).all() else None

    def propagated(
        self, state: Sequence[float], inner: np.ndarray | None, errors: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the standard errors of the objective and of the rows, given those of a state.

        Outputs err independently; very many do so in a few groups.
        """
        inner_problem, first = self.inner_problem, self.boxes[0].outputs.start
        slots = first + np.flatnonzero(errors[first:] > 0)
        found = []
        for group in [slots[:0], *np.array_split(slots, min(len(slots), _MOST_GROUPS) or 1)]:
            moved = (state + np.isin(np.arange(len(state)), group) * np.nan_to_num(errors)).tolist()
            for box in self.boxes:
                box.inputs(moved)  # Moves the inputs that follow from outputs.
            with np.errstate(all="ignore"):
                objective = inner_problem.solve(moved, inner, simulated=False).objective
                found.append(np.r_[objective, inner_problem.row_values(moved, inner)])
        sizes = np.linalg.norm(np.nan_to_num(np.array(found[1:]) - found[0]), axis=0)
        return float(sizes[0]), sizes[1:]

    def is_exhausted(self, samples: Samples) -> bool:
        """Whether every point that could be simulated has been."""
        if self.noisy or self.space.size == math.inf:
            return False
        allowed = self._allowed_points
        if allowed is None:
            return samples.n_distinct >= self.space.size
        return samples.n_distinct >= len(allowed) and bool(samples.known(allowed).all())

    @cached_property
    def _allowed_points(self) -> np.ndarray | None:
        """What the constraints on inputs leave of an integer space, if that can be listed."""
        space = self.space
        if not self.input_constraints.present or space.size * space.n > _MOST_LISTED_NUMBERS:
            return None
        points = space.lower + np.array(list(np.ndindex(*(space.width.astype(int) + 1))))
        return points[self.input_constraints.allowed(points, self.tolerance)]

    @cached_property
    def has_recycle(self) -> bool:
        """Whether equalities on outputs leave only a surface of the space feasible."""
        algebra, sequence = self.algebra, self.sequence
        free = self.inner_problem.indices + sequence.following
        without_outputs = [r for r in algebra.rows if algebra.outputs.isdisjoint(r.variables)]
        return n_unmatched(algebra.rows, free) > n_unmatched(without_outputs, free)

    @cached_property
    def projection_fitter(self) -> SurrogateFitter:
        """One for the whole run: a fit from scratch for each point would take most of its time."""
        return SurrogateFitter(self.algebra, self.sequence)

    @cached_property
    def is_bound_constrained(self) -> bool:
        """Whether one output is the objective, and the only constraints are bounds."""
        return (
            len(self.algebra.outputs) == 1
            and not self.algebra.rows
            and not self.inner_problem.indices
        )

    @cached_property
    def failures(self) -> Failures:
        return Failures(self.sequence, self.triage)

    @cached_property
    def triage(self) -> Triage:
        return Triage(self.algebra, self.sequence, self.inner_problem)

    @cached_property
    def surrogate_model(self) -> SurrogateModel:
        return SurrogateModel(self.algebra, self.sequence, self.inner_problem)


def project(
    problem: Problem,
    points: np.ndarray,
    within: tuple[np.ndarray, np.ndarray] | None,
    close_recycles: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points to simulate, and for which of the proposals there is one.

    Constraints on inputs hold, the linear ones to roundoff and on the feasible side, for which a
    point may leave ``within`` by a hair. With ``close_recycles``, equalities on outputs are met as
    the surrogates see them.
    """
    space = problem.space
    lower, upper = space.lower, space.upper
    found = np.isfinite(points).all(axis=1)
    points = space.snap(np.where(found[:, None], points, lower))
    if within is not None:
        lower, upper = space.inscribed(*within)
        points = np.clip(points, lower, upper)
    if close_recycles and points.size and problem.has_recycle:
        points = np.array([_close_recycles(problem, point, lower, upper) for point in points])
    if problem.input_constraints.present:
        points, feasible = problem.input_constraints.project(points, lower, upper)
        found &= feasible
    return points, found


def _close_recycles(
    problem: Problem, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    space = problem.space
    if any(len(box.calls) <= len(box.varying) for box in problem.boxes):
        return point
    models = problem.projection_fitter.fit(point)
    if models is None:
        return point
    region = space.pinned(point, (lower, upper))
    inner = problem.inner_problem.start
    nearest = problem.surrogate_model.solve(models, point, region, inner, relax_integers=True)
    return point if nearest is None else space.snap(nearest.point)


# The methods resolve a share of each range. Beyond this ratio that is coarser than the value.
_WIDEST = 1e9


def exhaustion_caveat(problem: Problem) -> str | None:
    """Why simulating every point does not prove the best one optimal, if there is a reason."""
    if problem.inner_problem.is_all_proven:
        return None
    return "every point was simulated, but at some the other variables may have better values"


def convergence_caveat(problem: Problem, best: np.ndarray) -> str | None:
    """Why a method's own test of convergence at ``best`` is not enough, if there is a reason."""
    space = problem.space
    if not problem.inner_problem.is_best_solved:
        return "the solve for the other variables did not converge at the best point"
    if problem.surrogate_model.has_failed_near(best):
        return "the model on the surrogates could not be solved near the best point"
    too_wide = np.flatnonzero(space.width > _WIDEST * np.maximum(np.abs(best), 1))
    if too_wide.size:
        name = space.names[too_wide[0]]
        return f"the range of '{name}' is too wide to resolve its value, so give it tighter bounds"
    return None
