"""Solving the whole model on the surrogates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.problem.completion.completion import Completion
from pyomo_blackbox.problem.completion.remainder import n_unmatched
from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.problem.space import Space
from pyomo_blackbox.problem.surrogate_model.block import SLACK_PRICE, surrogate_block
from pyomo_blackbox.problem.surrogate_model.screening import Screen
from pyomo_blackbox.subsolvers import CompiledExpressions, Program
from pyomo_blackbox.surrogates import Surrogate

_MOST_SCREENED = 300  # Inner variables. With more, screening takes longer than the subsolver.
_MAX_NODES = 40
# A small tree over many searched integers seldom beats the outer approximation at its root.
_FEW_NODES = 3
_GAP = 0.1  # A step needs most of the gain that the best integers promise, and not all of it.
_NEARLY_FEASIBLE = 1e-5  # IPOPT may stop so short of a degenerate vertex. It is still a good step.
_LAST_ATTEMPTS = 5
# The surrogates' own roundoff hides the last digits, and a step does not need them.
_CONSTRAINED = {"tol": 1e-7, "acceptable_tol": 1e-4, "acceptable_iter": 3}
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
    rest: np.ndarray
    consistent: bool


class Cut(NamedTuple):
    """The half-space ``normal @ point <= offset``."""

    normal: np.ndarray
    offset: float


class SurrogateModel:
    """The whole model with a surrogate in place of each black box.

    It solves the trust-region subproblem and the projection. Each form of the block is compiled
    once.
    """

    def __init__(
        self, algebra: Algebra, flowsheet: Flowsheet, completion: Completion, **ipopt_options: Any
    ) -> None:
        self._algebra, self._flowsheet, self._completion = algebra, flowsheet, completion
        self._compiled: dict[tuple[int, bool], _Compiled] = {}
        self._attempts: list[tuple[np.ndarray, np.ndarray, bool]] = []  # A region, and if solved.
        # Each bound adds to the barrier: with thousands, it would drown the objective.
        barrier = {"mu_init": 1e-2 / (100 + len(completion.rest))}
        self._ipopt_options = _CONSTRAINED | barrier if algebra.rows else _UNCONSTRAINED
        self._ipopt_options = self._ipopt_options | ipopt_options

    def predict_states(
        self, models: Sequence[Surrogate], points: np.ndarray, deviations: np.ndarray | None = None
    ) -> np.ndarray:
        """The states that the surrogates give, moved by ``deviations``, one for each slot."""
        states = self._flowsheet.blank_states(points)
        for box, model in zip(self._flowsheet.boxes, models):
            inputs = box.features(box.batch_inputs(states))
            moves = None if deviations is None else deviations[box.outputs]
            states[:, box.outputs] = model.predict(inputs, moves)
        return states

    def evaluate(
        self, models: Sequence[Surrogate], point: np.ndarray, rest: np.ndarray
    ) -> tuple[float, float]:
        """Return the objective and the violation that the surrogates predict at a point."""
        [state] = self.predict_states(models, point[None]).tolist()
        return self._completion.complete(state, rest, simulated=False)[:2]

    @property
    def can_screen(self) -> bool:
        """Whether many points can be judged quickly, by ``screen_around``."""
        return len(self._completion.rest) <= _MOST_SCREENED

    def screen_around(
        self, models: Sequence[Surrogate], point: np.ndarray, rest: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Return a function from predicted states near a point to objectives and violations."""
        completion = self._completion
        if not completion.rest:
            return completion.evaluate_batch
        [state] = self.predict_states(models, point[None]).tolist()
        solved = completion.complete(state, rest, simulated=False).rest
        self._expressions.refresh()
        centre = np.r_[state, rest if solved is None else solved]
        return Screen(self._algebra, self._expressions, completion.rest, centre)

    @cached_property
    def _expressions(self) -> CompiledExpressions:
        algebra, order = self._algebra, self._flowsheet.known + self._completion.rest
        bodies = [algebra.objective, *(row.body for row in algebra.rows)]
        return CompiledExpressions(bodies, algebra.variables(order))

    @cached_property
    def is_constrained(self) -> bool:
        """Whether some row does more than define an inner variable."""
        rows, inner = self._algebra.rows, set(self._completion.rest)
        return len(rows) > len(inner) or any(inner.isdisjoint(row.variables) for row in rows)

    @cached_property
    def can_round(self) -> bool:
        """Whether screening can round the relaxation: if all are integers and no equality binds."""
        inner = self._completion.rest
        if not (self._flowsheet.space.is_discrete and self.can_screen):
            return False
        return not (self._algebra.integer[inner].any() or n_unmatched(self._algebra.rows, inner))

    def solve(
        self,
        models: Sequence[Surrogate],
        start: np.ndarray,
        region: tuple[np.ndarray, np.ndarray],
        rest: np.ndarray,
        objective: tuple[float, float] | None = None,
        cuts: Sequence[Cut] = (),
        relax_integers: bool = False,
        worst: float | None = None,
    ) -> Candidate | None:
        """Minimize within ``region``; ``objective`` is its value and its spread thereabouts.

        Without one, find the point nearest to ``start``. Given ``worst``, the violation there,
        solve the minimax form. None means that IPOPT failed.
        """
        compiled = self._load_models(models, len(cuts), minimax=worst is not None)
        block, space = compiled.block, self._flowsheet.space
        origin, scale = _load_geometry(block, space, start, region, cuts, projecting=not objective)
        offset, spread = objective or (0.0, np.inf)
        block.offset, block.weight, block.worst = offset, 1 / spread, worst or 1

        values = np.zeros(len(self._algebra.x))
        values[self._completion.rest] = rest
        if self._flowsheet.following:
            values[self._flowsheet.known] = self.predict_states(models, start[None])[0]
        solution = compiled.program.solve(
            start=compiled.start(values, (start - origin) / scale),
            max_iterations=200,
            max_nodes=_FEW_NODES if space.is_large_lattice else _MAX_NODES,
            relax_integers=relax_integers,
            gap=_GAP,
            ipopt_options=self._ipopt_options,
        )
        if objective:
            self._attempts.append((*region, solution.ok))
        is_continuous = relax_integers or not compiled.program.has_integers
        is_usable = is_continuous and solution.violation < _NEARLY_FEASIBLE
        if not solution.ok and not (is_usable and np.isfinite(solution.objective)):
            return None
        u = solution.x[compiled.u]
        values[compiled.indices] = solution.x[compiled.positions]
        slack = solution.x[compiled.slacks].sum()
        distance = sum(block.pull[i].value * (u[i] - block.anchor[i].value) ** 2 for i in block.u)
        gain = solution.objective - distance - SLACK_PRICE * slack
        return Candidate(
            _onto_bounds(origin + scale * u, region, 1e-8 if self._algebra.rows else 1e-4),
            offset + spread * gain if objective else np.nan,
            values[self._completion.rest],
            consistent=slack < 1e-7,
        )

    def has_failed_near(self, point: np.ndarray) -> bool:
        """Whether the last solves in regions that hold ``point`` all failed."""
        near = [ok for low, high, ok in self._attempts if ((low <= point) & (point <= high)).all()]
        return bool(near) and not any(near[-_LAST_ATTEMPTS:])

    def _load_models(self, models: Sequence[Surrogate], n_cuts: int, minimax: bool) -> _Compiled:
        n_cuts = n_cuts and 2 ** (n_cuts - 1).bit_length()  # So that few forms are compiled.
        if (n_cuts, minimax) not in self._compiled:
            block = surrogate_block(self._algebra, self._flowsheet, models, n_cuts, minimax)
            self._compiled[n_cuts, minimax] = _Compiled(block, self._algebra)
        compiled = self._compiled[n_cuts, minimax]
        block = compiled.block
        for number, (box, model) in enumerate(zip(self._flowsheet.boxes, models)):
            block.component(f"surrogate_{number}").function = model
            for index, spread in zip(box.port.outputs, model.spread.tolist()):
                if index in block.spread:
                    block.spread[index] = spread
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
    for k in block.limit:
        cut = cuts[k % len(cuts)]
        size = np.abs(cut.normal * extent).max()
        for i, slope in enumerate((cut.normal * scale / size).tolist()):
            block.normal[k, i] = slope
        # A spare row repeats a cut from farther off.
        block.limit[k] = float((cut.offset - cut.normal @ origin) / size) + (k >= len(cuts))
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
