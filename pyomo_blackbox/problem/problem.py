"""A user's model as a search space, black boxes and algebra."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_blackbox.problem.completion.completion import Completion
from pyomo_blackbox.problem.completion.remainder import n_unmatched
from pyomo_blackbox.problem.completion.user_solver import available_solver
from pyomo_blackbox.problem.failures import Failures
from pyomo_blackbox.problem.feasibility import find_contradiction
from pyomo_blackbox.problem.input_constraints import InputConstraints
from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.problem.reading.inspection import read_model
from pyomo_blackbox.problem.reading.statement import Statement
from pyomo_blackbox.problem.samples import Samples
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.problem.surrogate_model.model import SurrogateModel

_MOST_LISTED_NUMBERS = 200_000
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
        self.flowsheet = Flowsheet(self.algebra, tolerance)
        self.space = self.flowsheet.space
        self.boxes = self.flowsheet.boxes
        self.tolerance = tolerance
        self.noisy = any(box.simulator.noisy for box in self.boxes)
        self._rng = rng
        solver = None if algebra_solver is None else available_solver(algebra_solver)
        self.algebra_solver = solver
        thorough = self.space.size <= _MOST_PROVEN_POINTS and not self.noisy
        self.completion = Completion(
            self.algebra, self.flowsheet.known, tolerance, rng, solver, thorough
        )
        self.input_constraints = InputConstraints(self.algebra, self.flowsheet, tolerance, rng)

    def contradiction(self) -> dict[str, float] | None:
        """The worst constraints, if they cannot hold whatever the outputs are."""
        proven = self.flowsheet.contradictory
        return find_contradiction(self.algebra, self.tolerance, self._rng, proven)

    def starting_point(self) -> np.ndarray | None:
        """The user's own design, if it is a point of the space."""
        space, searched = self.space, self.flowsheet.searched
        point = self.algebra.initial[searched]
        torn = np.array([isinstance(self.algebra.sources[i], str) for i in searched], dtype=bool)
        torn &= ~np.isin(searched, [table.position for table in self.flowsheet.tables])
        point = np.where(torn & np.isnan(point), (space.lower + space.upper) / 2, point)
        # A solver leaves values a hair outside their bounds, or off a whole number.
        slack = np.where(space.discrete, self.tolerance, 1e-8 * space.width)
        return space.snap(point) if (np.abs(space.snap(point) - point) <= slack).all() else None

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
        algebra, flowsheet = self.algebra, self.flowsheet
        free = self.completion.rest + flowsheet.following
        without_outputs = [r for r in algebra.rows if algebra.outputs.isdisjoint(r.variables)]
        return n_unmatched(algebra.rows, free) > n_unmatched(without_outputs, free)

    @cached_property
    def projection_fitter(self) -> SurrogateFitter:
        """One for the whole run: a fit from scratch for each point would take most of its time."""
        return SurrogateFitter(self.algebra, self.flowsheet)

    @cached_property
    def is_plain(self) -> bool:
        """Whether one output is the objective, and the only constraints are bounds."""
        return len(self.algebra.outputs) == 1 and not self.algebra.rows and not self.completion.rest

    @cached_property
    def failures(self) -> Failures:
        return Failures(self.flowsheet)

    @cached_property
    def surrogate_model(self) -> SurrogateModel:
        return SurrogateModel(self.algebra, self.flowsheet, self.completion)
