"""The whole model on its surrogates: the Pyomo block, screening many points, and solving it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.interpolate import PchipInterpolator

from pyomo_blackbox.model.algebra import Algebra, add_rows, limits_of, violations
from pyomo_blackbox.model.choices import Table, is_even
from pyomo_blackbox.model.expressions import Rewriter, substitution, variables_in
from pyomo_blackbox.model.inner_problem import InnerProblem, n_unmatched
from pyomo_blackbox.model.sequence import CalculationSequence
from pyomo_blackbox.model.variables import Space
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Status, VectorNode
from pyomo_blackbox.surrogates import Surrogate
from pyomo_blackbox.surrogates.boundary import Quadratic

_MOST_KEPT_CUBICS = 100_000


def relaxed_variables(
    block: Any, algebra: Algebra, sequence: CalculationSequence, x: Sequence[Any]
) -> list[tuple[Any, Any]]:
    """Each searched variable and each tabulated one in use, with its expression in ``x``."""
    pairs = list(zip(algebra.variables(sequence.searched), x))
    if not sequence.tables:
        return pairs
    inputs = (e for box in sequence.boxes for e in box.features.expressions)
    used = {var.index() for e in (*algebra.objectives, *inputs) for var in variables_in(e)}
    used.update(index for row in algebra.rows for index in row.variables)
    for table in sequence.tables:
        position, count = x[sequence.searched.index(table.position)], len(table.ones)
        places = [place for place, index in enumerate(table.variables) if index in used]
        node = VectorNode(_Curves(table, places))
        block.add_component(f"table_{table.position}", node)
        for number, index in enumerate(table.variables[place] for place in places):
            column = table.column(index)
            line = column[0] + (column[-1] - column[0]) / (count - 1) * position
            is_line = count == 2 or (index not in table.indicators and is_even(np.array(column)))
            pairs.append((algebra.x[index], line if is_line else node.output(number, [position])))
    return pairs


class _Curves:
    """Cubics through some columns that never overshoot, so a size stays between its neighbours.

    Fritsch and Butland, "A method for constructing local monotone piecewise cubic interpolants".
    """

    def __init__(self, table: Table, places: list[int]) -> None:
        self._table, self._places = table, places
        self._pieces: dict[int, np.ndarray] = {}

    def _piece(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The place of ``x`` in its piece, and the coefficients. They depend on four options."""
        table, count = self._table, len(self._table.ones)
        piece = min(max(int(x[0]), 0), count - 2)
        if piece not in self._pieces:
            if len(self._pieces) * len(self._places) > _MOST_KEPT_CUBICS:
                self._pieces.clear()
            knots = np.arange(max(piece - 1, 0), min(piece + 3, count))
            lines = np.zeros((len(knots), len(table.variables)))
            table.fill(lines, knots)
            cubics = PchipInterpolator(knots, lines[:, self._places]).c
            self._pieces[piece] = cubics[:, piece - knots[0]].copy()
        return float(x[0]) - piece, self._pieces[piece]

    def values(self, x: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.dot([t**3, t * t, t, 1], coefficients)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.dot([3 * t * t, 2 * t, 1, 0], coefficients)[:, None]

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        t, coefficients = self._piece(x)
        return np.array([[np.dot([6 * t, 2, 0, 0], coefficients) @ weights]])


# The price of a slack, in objective spreads for one output spread: far above any multiplier.
SLACK_PRICE = 1e3


def surrogate_block(
    algebra: Algebra,
    sequence: CalculationSequence,
    models: Sequence[Surrogate],
    n_cuts: int,
    has_errors: bool = False,
) -> Any:
    """Build the block; with x = origin + scale u and y = s(x) + spread (excess - deficit)::

        minimize    weight (f(x, y, z) - offset) + pull |u - anchor|^2 + price sum(slack)
        subject to  the user's rows in x, y and the other variables z

    The user's algebra stays strict, and only the surrogates may be contradicted: the slacks are
    the excesses and deficits. If it ``has_errors``, each y also gains error t, with |t| <= 1.
    """
    space, axes = sequence.space, range(sequence.space.n)
    block = pyo.ConcreteModel("model on surrogates")
    block.u = pyo.Var(axes, domain=lambda _, i: pyo.Integers if space.discrete[i] else pyo.Reals)
    for name in ("origin", "scale", "anchor", "pull"):
        block.add_component(name, pyo.Param(axes, mutable=True, initialize=0))
    for name in ("weight", "offset"):
        block.add_component(name, pyo.Param(mutable=True, initialize=1))
    block.slack = pyo.VarList(bounds=(0, None))
    # A surrogate is whole only by chance, and the simulator sees to that anyway.
    integrality = set(map(id, algebra.whole_outputs.values()))
    rows = [row for row in algebra.rows if id(row) not in integrality]
    constrained = sorted(algebra.outputs.intersection(i for row in rows for i in row.variables))
    block.spread = pyo.Param(constrained, mutable=True, initialize=1)
    uncertain = sorted(algebra.outputs) if has_errors else []
    block.error = pyo.Param(uncertain, mutable=True, initialize=0)
    block.t = pyo.Var(uncertain)
    rewrite = _add_surrogates(block, algebra, sequence, models)
    add_rows(block, "rows", rows, rewrite)
    block.edges = VectorNode(_ScaledCuts([], n_cuts, *np.ones((3, space.n))))
    block.cuts = pyo.Constraint(
        range(n_cuts), rule=lambda b, k: b.edges.output(k, b.u.values()) <= 0
    )
    block.merit = pyo.Objective(
        expr=block.weight * (rewrite(algebra.objective) - block.offset)
        + sum(block.pull[i] * (block.u[i] - block.anchor[i]) ** 2 for i in axes)
        + SLACK_PRICE * sum(block.slack.values())
    )
    return block


def _add_surrogates(
    block: Any, algebra: Algebra, sequence: CalculationSequence, models: Sequence[Surrogate]
) -> Rewriter:
    """Add a node for each black box, and return what writes the algebra in terms of the block."""
    x = [block.origin[i] + block.scale[i] * u for i, u in block.u.items()]
    pairs = relaxed_variables(block, algebra, sequence, x)
    in_u = substitution(pairs)
    for number, (box, model) in enumerate(zip(sequence.boxes, models)):
        node = VectorNode(model)
        block.add_component(f"surrogate_{number}", node)
        arguments = [in_u(expression) for expression in box.features.expressions]
        for position, index in enumerate(box.port.outputs):
            y = node.output(position, arguments)
            if index in block.t:
                y = y + block.error[index] * block.t[index]
            if index in block.spread:
                excess, deficit = block.slack.add(), block.slack.add()
                y = y + block.spread[index] * (excess - deficit)
            pairs.append((algebra.x[index], y))
    return substitution(pairs)


_ACTIVE = 1e-6  # Of a bound's size, plus one.
_NEWTON_STEPS = 4


class Screen:
    """Evaluates the algebra near one state, at which the inner variables have their optimum.

    The inner variables follow each other state by the chord method: they keep the rows that are
    active at the first state active, with its Jacobian. That is exact where linear rows define
    them. Where another active set would be better, the result errs toward a worse merit.

    Args:
        expressions: The objective and the rows' bodies, in the state and then the inner variables.
        inner: The indices of the inner variables in the algebra.
        centre: The first state, followed by the values of the inner variables.
    """

    def __init__(
        self,
        algebra: Algebra,
        expressions: CompiledExpressions,
        inner: list[int],
        centre: np.ndarray,
    ) -> None:
        self._rows, self._expressions = algebra.rows, expressions
        integrality = set(map(id, algebra.whole_outputs.values()))
        self._integrality = [k for k, row in enumerate(algebra.rows) if id(row) in integrality]
        self._inner = centre[len(centre) - len(inner) :]
        self._bounds = algebra.lower[inner], algebra.upper[inner]
        self._active, self._is_solvable = np.empty(0, dtype=int), False
        if inner:
            self._linearize(centre, ~algebra.integer[inner])

    def _linearize(self, centre: np.ndarray, is_continuous: np.ndarray) -> None:
        bodies = self._expressions.values(centre)[1:]
        jacobian = self._expressions.jacobian(centre)[1:, len(centre) - len(self._inner) :]
        lower, upper = limits_of(self._rows)
        is_free = is_continuous & _is_inside(self._inner, *self._bounds)
        jacobian = np.nan_to_num(jacobian.toarray(), posinf=0, neginf=0) * is_free
        self._active = np.flatnonzero(~_is_inside(bodies, lower, upper) & jacobian.any(axis=1))
        self._targets = np.where(upper - bodies < bodies - lower, upper, lower)[self._active]
        self._inverse = np.linalg.pinv(jacobian[self._active])
        self._is_solvable = round(np.vdot(jacobian[self._active], self._inverse.T)) == len(
            self._active
        )

    def __call__(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective and the violation of each state."""
        inner = np.tile(self._inner, (len(states), 1))
        values = self._expressions.batch_values(np.hstack([states, inner]))
        unsolved = 0.0
        for _ in range(_NEWTON_STEPS if len(self._active) else 0):
            residuals = values[:, 1 + self._active] - self._targets
            if not (np.abs(residuals) > 1e-12 * (1 + np.abs(self._targets))).any():
                break
            inner = inner - residuals @ self._inverse.T
            values = self._expressions.batch_values(np.hstack([states, inner]))
        if self._is_solvable:  # What further steps would remove is no violation.
            unsolved = np.abs(values[:, 1 + self._active] - self._targets)
        if ((clipped := np.clip(inner, *self._bounds)) != inner).any():
            values = self._expressions.batch_values(np.hstack([states, clipped]))
        amounts = violations(self._rows, values[:, 1:])
        amounts[:, self._active] -= unsolved
        amounts[:, self._integrality] = 0
        return values[:, 0], amounts.max(axis=1, initial=0)


def _is_inside(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    room = _ACTIVE * (1 + np.abs(values))
    return (values - lower > room) & (upper - values > room)


_MOST_SCREENED = 300  # Inner variables. With more, screening takes longer than the subsolver.
_MAX_NODES = 40
# A small tree over many searched integers seldom beats the outer approximation at its root.
_FEW_NODES = 3
_GAP = 0.1  # A step needs most of the gain that the best integers promise, and not all of it.
_NEARLY_FEASIBLE = 1e-5  # IPOPT may stop so short of a degenerate vertex. It is still a good step.
_LAST_ATTEMPTS = 5
# The surrogates' own roundoff hides the last digits, and a step does not need them.
_CONSTRAINED = {"tol": 1e-7, "acceptable_tol": 1e-4, "acceptable_iter": 3}
_FROM_AFAR = {"mu_strategy": "adaptive", "max_iter": 150}  # For a flowsheet, from another's values.
_UNCONSTRAINED = {
    "tol": 1e-5,
    "acceptable_tol": 1e-2,
    "acceptable_iter": 2,
    "acceptable_obj_change_tol": 1e-5,
    "mu_init": 1e-6,
    "max_iter": 25,
}


class Candidate(NamedTuple):
    """A solution on the surrogates. It is ``consistent`` if it needed no slack."""

    point: np.ndarray
    objective: float
    inner: np.ndarray
    consistent: bool


class Attempt(NamedTuple):
    """A solve's status, its evaluations, and where it ended, also if that is not feasible."""

    status: Status
    n_evaluations: int
    end: Candidate | None


class Cut(NamedTuple):
    """The points at which a ``function`` of the step from ``centre`` is not positive."""

    centre: np.ndarray
    function: Quadratic

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.function(points - self.centre)


class _ScaledCuts:
    """The ``VectorFunction`` of cuts in the block's variables, filled up with spare rows."""

    def __init__(
        self,
        cuts: Sequence[Cut],
        count: int,
        origin: np.ndarray,
        scale: np.ndarray,
        extent: np.ndarray,
    ) -> None:
        n = len(origin)
        self._levels = np.full(count, -1.0)
        self._gradients, self._hessians = np.zeros((count, n)), np.zeros((count, n, n))
        for k, cut in enumerate(cuts):
            _, gradient, hessian = cut.function
            gradient = gradient + hessian @ (origin - cut.centre)
            size = np.abs(gradient * extent).max() + extent @ np.abs(hessian) @ extent / n or 1.0
            self._levels[k], self._gradients[k] = cut(origin) / size, gradient * scale / size
            self._hessians[k] = hessian * np.outer(scale, scale) / size

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._levels + (self._gradients + self._hessians @ x / 2) @ x

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._gradients + self._hessians @ x

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, self._hessians, 1)


class SurrogateModel:
    """The whole model with a surrogate in place of each black box.

    It solves the trust-region subproblem and the projection. Each form of the block is compiled
    once. ``last`` tells how the last solve went.
    """

    def __init__(
        self,
        algebra: Algebra,
        sequence: CalculationSequence,
        inner_problem: InnerProblem,
        **ipopt_options: Any,
    ) -> None:
        self._algebra, self._sequence, self._inner_problem = algebra, sequence, inner_problem
        self._compiled: dict[tuple[int, bool], _Compiled] = {}
        self.last = Attempt(Status.FAILED, 0, None)
        self._attempts: list[tuple[np.ndarray, np.ndarray, bool]] = []  # A region, and if solved.
        # Each bound adds to the barrier: with thousands, it would drown the objective.
        barrier = {"mu_init": 1e-2 / (100 + len(inner_problem.indices))}
        self._ipopt_options = _CONSTRAINED | barrier if algebra.rows else _UNCONSTRAINED
        self._ipopt_options = self._ipopt_options | ipopt_options

    def predict_states(
        self, models: Sequence[Surrogate], points: np.ndarray, deviations: np.ndarray | None = None
    ) -> np.ndarray:
        """The states that the surrogates give, moved by ``deviations``, one for each slot."""
        states = self._sequence.blank_states(points)
        for box, model in zip(self._sequence.boxes, models):
            inputs = box.features(box.batch_inputs(states))
            moves = None if deviations is None else deviations[box.outputs]
            states[:, box.outputs] = model.predict(inputs, moves)
        return states

    def evaluate(
        self, models: Sequence[Surrogate], point: np.ndarray, inner: np.ndarray
    ) -> tuple[float, float]:
        """Return the objective and the violation that the surrogates predict at a point."""
        [state] = self._rounded(self.predict_states(models, point[None])).tolist()
        return self._inner_problem.solve(state, inner, simulated=False)[:2]

    def _rounded(self, states: np.ndarray) -> np.ndarray:
        slots = [self._sequence.known.index(index) for index in self._algebra.whole_outputs]
        states[:, slots] = np.rint(states[:, slots])
        return states

    @property
    def can_screen(self) -> bool:
        """Whether many points can be judged quickly, by ``screen_around``."""
        return len(self._inner_problem.indices) <= _MOST_SCREENED

    def screen_around(
        self, models: Sequence[Surrogate], point: np.ndarray, inner: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return a function from predicted states near a point to objectives and violations."""
        inner_problem = self._inner_problem
        if not inner_problem.indices:
            return inner_problem.evaluate_batch
        [state] = self.predict_states(models, point[None]).tolist()
        solved = inner_problem.solve(state, inner, simulated=False).inner
        self._expressions.refresh()
        centre = np.r_[state, inner if solved is None else solved]
        return Screen(self._algebra, self._expressions, inner_problem.indices, centre)

    @cached_property
    def _expressions(self) -> CompiledExpressions:
        algebra, order = self._algebra, self._sequence.known + self._inner_problem.indices
        bodies = [algebra.objective, *(row.body for row in algebra.rows)]
        return CompiledExpressions(bodies, algebra.variables(order))

    @cached_property
    def is_constrained(self) -> bool:
        """Whether some row does more than define an inner variable."""
        rows, inner = self._algebra.rows, set(self._inner_problem.indices)
        return len(rows) > len(inner) or any(inner.isdisjoint(row.variables) for row in rows)

    @cached_property
    def can_round(self) -> bool:
        """Whether screening can round the relaxation: if all are integers and no equality binds."""
        inner = self._inner_problem.indices
        if not (self._sequence.space.is_discrete and self.can_screen):
            return False
        return not (self._algebra.integer[inner].any() or n_unmatched(self._algebra.rows, inner))

    def solve(
        self,
        models: Sequence[Surrogate],
        start: np.ndarray,
        region: tuple[np.ndarray, np.ndarray],
        inner: np.ndarray,
        objective: tuple[float, float] | None = None,
        cuts: Sequence[Cut] = (),
        relax_integers: bool = False,
        errors: np.ndarray | None = None,
    ) -> Candidate | None:
        """Minimize within ``region``; ``objective`` is its value and its spread thereabouts.

        Without one, find the point nearest to ``start``. None means that IPOPT failed.
        With ``errors``, one for each output of a state, the surrogates err by as much as suits.
        """
        compiled = self._load_models(models, len(cuts), errors)
        block, space = compiled.block, self._sequence.space
        origin, scale = _load_geometry(block, space, start, region, cuts, projecting=not objective)
        offset, spread = objective or (0.0, np.inf)
        block.offset, block.weight = offset, 1 / spread

        values = np.zeros(len(self._algebra.x))
        values[self._inner_problem.indices] = inner
        if self._sequence.following:
            values[self._sequence.known] = self.predict_states(models, start[None])[0]
        before = compiled.program.n_evaluations
        solution = compiled.program.solve(
            start=compiled.start(values, (start - origin) / scale),
            max_iterations=200,
            max_nodes=_FEW_NODES if space.has_many_integers else _MAX_NODES,
            relax_integers=relax_integers,
            gap=_GAP,
            ipopt_options=self._ipopt_options | ({} if errors is None else _FROM_AFAR),
        )
        if objective and errors is None:
            self._attempts.append((*region, solution.ok))
        is_continuous = relax_integers or not compiled.program.has_integers
        is_usable = is_continuous and solution.violation < _NEARLY_FEASIBLE
        u = solution.x[compiled.u]
        values[compiled.indices] = solution.x[compiled.positions]
        slack = solution.x[compiled.slacks].sum()
        distance = sum(block.pull[i].value * (u[i] - block.anchor[i].value) ** 2 for i in block.u)
        gain = solution.objective - distance - SLACK_PRICE * slack
        end = Candidate(
            _onto_bounds(origin + scale * u, region, 1e-8 if self._algebra.rows else 1e-4),
            offset + spread * gain if objective else np.nan,
            values[self._inner_problem.indices],
            consistent=slack < 1e-7,
        )
        self.last = Attempt(solution.status, compiled.program.n_evaluations - before, end)
        return end if solution.ok or (is_usable and np.isfinite(solution.objective)) else None

    def has_failed_near(self, point: np.ndarray) -> bool:
        """Whether the last solves in regions that hold ``point`` all failed."""
        near = [ok for low, high, ok in self._attempts if ((low <= point) & (point <= high)).all()]
        return bool(near) and not any(near[-_LAST_ATTEMPTS:])

    def _load_models(
        self, models: Sequence[Surrogate], n_cuts: int, errors: np.ndarray | None
    ) -> _Compiled:
        n_cuts = n_cuts and 2 ** (n_cuts - 1).bit_length()  # So that few forms are compiled.
        if (form := (n_cuts, errors is not None)) not in self._compiled:
            block = surrogate_block(self._algebra, self._sequence, models, *form)
            self._compiled[form] = _Compiled(block, self._algebra)
        compiled = self._compiled[form]
        block = compiled.block
        for number, (box, model) in enumerate(zip(self._sequence.boxes, models)):
            block.component(f"surrogate_{number}").function = model
            for index, spread in zip(box.port.outputs, model.spread.tolist()):
                if index in block.spread:
                    block.spread[index] = spread
        outputs = (index for box in self._sequence.boxes for index in box.port.outputs)
        for index, error in zip(outputs, [] if errors is None else errors.tolist()):
            block.error[index], block.t[index].bounds = error, (-1, 1) if error else (0, 0)
        return compiled


def _load_geometry(
    block: Any,
    space: Space,
    start: np.ndarray,
    region: tuple[np.ndarray, np.ndarray],
    cuts: Sequence[Cut],
    projecting: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Scale each continuous variable by the region, so that IPOPT sees a problem of size one."""
    lower, upper = region
    extent = np.where(upper > lower, upper - lower, space.width)
    origin, scale = np.where(space.discrete, 0, start), np.where(space.discrete, 1, extent)
    # When optimizing, a faint pull keeps a variable that does not matter where it is.
    pull = (1 if projecting else 1e-7) * (scale / extent) ** 2
    low, high, anchor = (np.array([lower, upper, start]) - origin) / scale
    for i, row in enumerate(np.array([origin, scale, anchor, pull, low, high]).T.tolist()):
        block.origin[i], block.scale[i], block.anchor[i], block.pull[i], *bounds = row
        block.u[i].bounds = bounds
    block.edges.function = _ScaledCuts(cuts, len(block.cuts), origin, scale, extent)
    return origin, scale


def _onto_bounds(
    point: np.ndarray, region: tuple[np.ndarray, np.ndarray], share: float
) -> np.ndarray:
    """An interior-point method stops just short of a bound; the user means the bound itself."""
    lower, upper = region
    near = share * (upper - lower)
    return np.where(point < lower + near, lower, np.where(point > upper - near, upper, point))


class _Compiled:
    """A program, and where each kind of variable lies in it."""

    def __init__(self, block: Any, algebra: Algebra) -> None:
        self.block, self.program = block, Program(block)
        variables = self.program.variables
        self.u = [self.program.index(var) for var in block.u.values()]
        self.slacks = [self.program.index(var) for var in block.slack.values()]
        self.positions = [p for p, v in enumerate(variables) if v.parent_block() is algebra.model]
        self.indices = [variables[position].index() for position in self.positions]

    def start(self, values: np.ndarray, u: np.ndarray) -> np.ndarray:
        start = np.zeros(len(self.program.variables))
        start[self.positions] = values[self.indices]
        start[self.u] = u
        return start
