"""Several objectives as one, whose optimum is a chosen part of their Pareto front."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_blackbox.model.algebra import Algebra, Row
from pyomo_blackbox.model.expressions import variables_in
from pyomo_blackbox.model.inner_problem import UNDEFINED, InnerProblem, InnerSolution
from pyomo_blackbox.model.pareto.pieces import Pieces
from pyomo_blackbox.model.pareto.zones import Scale
from pyomo_blackbox.model.problem import Problem
from pyomo_blackbox.model.surrogate_model import Candidate, Screen, SurrogateModel
from pyomo_blackbox.model.uncertainty import with_back_off
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.surrogates import Surrogate

# The weights of the objectives that do not bind. They keep a solution from being dominated.
AT_AN_ANCHOR, _BESIDE_AN_ANCHOR, _IN_A_ZONE = 1e-3, 3e-2, 1e-2
_THINNEST = 0.1  # Of a zone's longest side: a thinner one would make the program ill-conditioned.
_NEVER_BINDS = 1e3
_INCONSISTENT = 1e300  # The merit of a solution that contradicts the surrogates.
# A point of a front gets no second step, so its solve must not end as early as a step's may.
_STRICT = {"acceptable_tol": 1e-6, "acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 5}
# A subsolver's error in a variable: a share of its size, and its distance from an active limit.
_RELATIVE_ERROR, _BARRIER_ERROR = 1e-7, 1e-6


class Scalarization(NamedTuple):
    """The function max(weight (f - reference) - offset) + augmentation @ (f - reference).

    It is that of Pascoletti and Serafini, "Scalarizing vector optimization problems", which also
    reaches the concave parts of a front. The objectives f are in their own units.
    """

    reference: np.ndarray
    weight: np.ndarray
    offset: np.ndarray
    augmentation: np.ndarray

    @classmethod
    def at_anchor(cls, objective: int, scale: Scale) -> Scalarization:
        """Return the one that seeks an anchor point: the best in one objective."""
        is_own = np.arange(len(scale.width)) == objective
        offset = ~is_own * _NEVER_BINDS
        return cls(scale.ideal, is_own / scale.width, offset, AT_AN_ANCHOR / scale.width)

    @classmethod
    def beside_anchor(cls, objective: int, scale: Scale) -> Scalarization:
        """Return the one that improves the other objectives, where this one has levelled off."""
        is_own = np.arange(len(scale.width)) == objective
        augmentation = _BESIDE_AN_ANCHOR * ~is_own / scale.width
        return cls(scale.ideal, is_own / scale.width, 0 * augmentation, augmentation)

    @classmethod
    def into_box(cls, lower: np.ndarray, upper: np.ndarray, scale: Scale) -> Scalarization:
        """Return the one along the diagonal of a box of scaled objectives."""
        sides = upper - lower
        weight = 1 / (np.maximum(sides, _THINNEST * sides.max()) * scale.width)
        return cls(scale.ideal + upper * scale.width, weight, 0 * weight, _IN_A_ZONE * weight)

    def level(self, values: np.ndarray) -> np.ndarray:
        """Return the maximum in the formula, for each row of objectives."""
        return np.max(self.weight * (values - self.reference) - self.offset, axis=-1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.level(values) + (values - self.reference) @ self.augmentation


class VectorObjective:
    """Evaluates a problem's objectives, and chooses its inner variables for a scalarization."""

    def __init__(self, problem: Problem) -> None:
        self.problem, algebra = problem, problem.algebra
        order = problem.sequence.known + problem.inner_problem.indices
        self.expressions = CompiledExpressions(algebra.objectives, algebra.variables(order))

    def values(self, state: Sequence[float], inner: np.ndarray | None) -> np.ndarray:
        """Return every objective, in the minimized sense."""
        return self.expressions.values(_joined(state, inner))

    def is_linear(self, objective: int) -> bool:
        return bool(self.expressions.degrees[objective] <= 1)

    def errors(self, state: Sequence[float], inner: np.ndarray | None) -> np.ndarray:
        """Return how far each objective may be off because a subsolver found the inner values."""
        if inner is None or not len(inner):
            return np.zeros(len(self.problem.algebra.objectives))
        own = _RELATIVE_ERROR * np.abs(inner) + _BARRIER_ERROR * self._is_in_no_equation
        own[self.problem.algebra.integer[self.problem.inner_problem.indices]] = 0
        jacobian = self.expressions.jacobian(_joined(state, inner))[:, len(state) :]
        return np.nan_to_num(abs(jacobian) @ own)

    def defined(self, state: list[float], solution: InnerSolution) -> InnerSolution:
        """Return the first objective's inner solution if all are defined there, or another."""
        inner_problem, inner = self.problem.inner_problem, solution.inner
        is_unbounded = solution.objective == -math.inf
        if math.isfinite(solution.objective) and np.isfinite(self.values(state, inner)).all():
            return solution
        if not inner_problem.has_freedom:
            return UNDEFINED
        zeros = np.zeros(len(self.problem.algebra.objectives))
        worst = Scalarization(zeros, zeros + 1, zeros, zeros)
        objective, _, found = self._solve(
            state, inner_problem.start if inner is None else inner, worst
        )
        if objective == -math.inf or (is_unbounded and found is not None):
            return InnerSolution(-math.inf, 0.0)
        if found is None or not np.isfinite(self.values(state, found[:-1])).all():
            return UNDEFINED
        return inner_problem.evaluate(state, found[:-1])

    def reoptimize(
        self, state: list[float], inner: np.ndarray, scalarization: Scalarization
    ) -> np.ndarray | None:
        """Return the feasible inner values that minimize a scalarization, from a given start."""
        _, violation, found = self._solve(state, inner, scalarization)
        return found[:-1] if found is not None and violation <= self.problem.tolerance else None

    def is_unbounded(self, state: list[float], inner: np.ndarray, objective: int) -> bool:
        """Whether the inner variables can improve one objective without end."""
        values = self.values(state, inner)
        alone = Scalarization(values, 0 * values, 0 * values, np.eye(len(values))[objective])
        return self._solve(state, inner, alone).objective == -math.inf

    @property
    def scalarized(self) -> InnerProblem:
        """The inner problem that ``reoptimize`` solves."""
        return self._epigraph.inner_problem

    def _solve(
        self, state: list[float], inner: np.ndarray, scalarization: Scalarization
    ) -> InnerSolution:
        """Solve the inner problem piece by piece. The result's last variable is the level."""
        epigraph, infeasible = self._epigraph, []
        epigraph.load(scalarization)

        def on_piece(last: InnerSolution | None) -> tuple[InnerSolution, np.ndarray, float] | None:
            own = inner if last is None or last.inner is None else last.inner[:-1]
            epigraph.inner_problem.refresh()
            start = epigraph.with_level(own, self.values(state, own))
            found = epigraph.inner_problem.solve(state, start, simulated=False)
            if found.objective != -math.inf and not found.violation <= self.problem.tolerance:
                infeasible.append(found)
                return None
            point = _joined(state, own if found.inner is None else found.inner[:-1])
            return found, point, found.objective

        return epigraph.pieces.minimize(_joined(state, inner), on_piece) or infeasible[0]

    @cached_property
    def _epigraph(self) -> _Epigraph:
        """An inner problem with integers is not split into pieces, for a global solver."""
        algebra, inner = self.problem.algebra, self.problem.inner_problem.indices
        return _Epigraph(self.problem, set() if algebra.integer[inner].any() else set(inner), [])

    @cached_property
    def _is_in_no_equation(self) -> np.ndarray:
        held = [i for row in self.problem.algebra.rows if row.is_equality for i in row.variables]
        return ~np.isin(self.problem.inner_problem.indices, held)


class ScalarizedModel(SurrogateModel):
    """The model on surrogates, with the scalarization of the last ``load`` as its objective.

    It is screened as it stands, and solved in epigraph form. ``back_off`` has a distance for each
    inequality that holds an output, and then one for each jump of an ``Expr_if``.
    """

    def __init__(self, objectives: VectorObjective) -> None:
        self._objectives, problem = objectives, objectives.problem
        algebra = copy.copy(problem.algebra)
        self._uncertain = [
            number
            for number, row in enumerate(algebra.rows)
            if not row.is_equality and not algebra.outputs.isdisjoint(row.variables)
        ]
        continuous = set(np.flatnonzero(~algebra.integer).tolist())
        self._epigraph = epigraph = _Epigraph(problem, continuous, self._uncertain)
        self._smooth = SurrogateModel(
            epigraph.algebra, problem.sequence, epigraph.inner_problem, **_STRICT
        )
        terms, augmentation = epigraph.terms(algebra.objectives)
        algebra.objective = MaxExpression(terms) + augmentation
        super().__init__(algebra, problem.sequence, problem.inner_problem)
        self.back_off = np.zeros(len(self._uncertain) + epigraph.pieces.n_jumps)

    def load(self, scalarization: Scalarization) -> None:
        self._epigraph.load(scalarization)
        self._expressions.refresh()

    def evaluate(
        self, models: Sequence[Surrogate], point: np.ndarray, inner: np.ndarray
    ) -> tuple[float, float]:
        """Return the predicted scalarization and violation, with the inner variables held."""
        [state] = self.predict_states(models, point[None]).tolist()
        objective = self._expressions.values(_joined(state, inner))[0]
        return objective, self._inner_problem.evaluate(state, inner).violation

    def screen_around(
        self, models: Sequence[Surrogate], point: np.ndarray, inner: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """As in the base class, but the inner variables follow from their given values."""
        centre = _joined(self.predict_states(models, point[None])[0], inner)
        return Screen(self._algebra, self._expressions, self._inner_problem.indices, centre)

    @cached_property
    def can_round(self) -> bool:
        """As in the base class, unless there are inner variables: rounding does not solve them."""
        return (
            not self._inner_problem.indices and self._objectives.problem.surrogate_model.can_round
        )

    def solve(
        self,
        models: Sequence[Surrogate],
        start: np.ndarray,
        region: tuple[np.ndarray, np.ndarray],
        inner: np.ndarray,
        objective: tuple[float, float] | None = None,
        *options: Any,
        **named: Any,
    ) -> Candidate | None:
        """Minimize piece by piece, and without the back-off if that leaves no room.

        ``objective`` is not used, since a scalarization is already of size one.
        """
        epigraph = self._epigraph

        def state_at(point: np.ndarray) -> list[float]:
            return self.predict_states(models, point[None])[0].tolist()

        def on_piece(last: Candidate | None) -> tuple[Candidate, np.ndarray, float] | None:
            point, own = (start, inner) if last is None else (last.point, last.inner)
            own = epigraph.with_level(own, self._objectives.values(state_at(point), own))
            found = self._smooth.solve(models, point, region, own, (0.0, 1.0), *options, **named)
            if found is None:
                return None
            found = found._replace(inner=found.inner[:-1])
            merit = found.objective if found.consistent else _INCONSISTENT
            return found, _joined(state_at(found.point), found.inner), merit

        for back_off in (self.back_off, 0 * self.back_off):
            epigraph.load_back_off(back_off)
            found = epigraph.pieces.minimize(_joined(state_at(start), inner), on_piece)
            if found is None or found.consistent or not back_off.any():
                break
        return found

    def uncertain_values(self, state: Sequence[float], inner: np.ndarray) -> np.ndarray:
        """Return the value of everything that has a back-off."""
        rows = self._inner_problem.row_values(state, inner)[self._uncertain]
        return np.append(rows, self._epigraph.pieces.jump_values(_joined(state, inner)))

    def has_kink(self, objective: int) -> bool:
        """Whether the algebra gives an objective a kink, perhaps through an inner variable."""
        pieces, own = self._epigraph.pieces, self._objectives.problem.algebra.objectives[objective]
        if pieces.objectives[objective] is not own:
            return True
        pairs = zip(pieces.rows, self._algebra.rows)
        held = {index for new, old in pairs if new is not old for index in old.variables}
        held.intersection_update(self._inner_problem.indices)
        return any(var.index() in held for var in variables_in(own))


class _Epigraph:
    """A scalarized problem in smooth form: a last variable, the level, bounds each term.

    Args:
        free: The variables whose kinks split the algebra into ``pieces``.
        uncertain: The numbers of the rows that take a back-off.
    """

    def __init__(self, problem: Problem, free: Collection[int], uncertain: list[int]) -> None:
        algebra, known = copy.copy(problem.algebra), problem.sequence.known
        self.pieces = pieces = Pieces(problem.algebra, known + problem.inner_problem.indices, free)
        self._settings = settings = pyo.ConcreteModel("scalarization")
        for name in Scalarization._fields:
            parameter = pyo.Param(range(len(pieces.objectives)), mutable=True, initialize=1)
            settings.add_component(name, parameter)
        settings.back_off = pyo.Param(range(len(uncertain)), mutable=True, initialize=0)

        algebra.x, algebra.sources = list(algebra.x), list(algebra.sources)
        level = algebra.x[algebra.add_variable("the scalarization's level", -math.inf, math.inf)]
        terms, augmentation = self.terms(pieces.objectives)
        algebra.objective, algebra.rows = level + augmentation, pieces.rows + pieces.limits
        for body in (term - level for term in terms):
            indices = tuple(var.index() for var in variables_in(body))
            algebra.rows.append(Row("the scalarization", body, -math.inf, 0.0, indices))
        rows = [pieces.rows[number] for number in uncertain]
        self.algebra: Algebra = with_back_off(algebra, rows, list(settings.back_off.values()))
        rng, solver = np.random.default_rng(0), problem.algebra_solver
        self.inner_problem = InnerProblem(self.algebra, known, problem.tolerance, rng, solver)

    def terms(self, objectives: Sequence[Any]) -> tuple[list[Any], Any]:
        """Return the expressions under the maximum, and the one that is added to it."""
        own = self._settings
        excesses = [f - own.reference[i] for i, f in enumerate(objectives)]
        terms = [own.weight[i] * excess - own.offset[i] for i, excess in enumerate(excesses)]
        return terms, sum(own.augmentation[i] * excess for i, excess in enumerate(excesses))

    def load(self, scalarization: Scalarization) -> None:
        self._scalarization = scalarization
        for name, values in scalarization._asdict().items():
            self._settings.component(name).store_values(dict(enumerate(values.tolist())))

    def load_back_off(self, distances: np.ndarray) -> None:
        """Set the distances from the uncertain rows, which are followed by those from jumps."""
        rows, jumps = np.split(distances, [len(self._settings.back_off)])
        self._settings.back_off.store_values(dict(enumerate(rows.tolist())))
        self.pieces.keep_from_jumps(jumps)

    def with_level(self, inner: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a start: the inner values, and the level of these values of the objectives."""
        level = float(self._scalarization.level(values))
        return np.append(inner, level if math.isfinite(level) else 0.0)


def _joined(state: Sequence[float] | np.ndarray, inner: np.ndarray | None) -> np.ndarray:
    return np.concatenate([state, [] if inner is None else inner])
