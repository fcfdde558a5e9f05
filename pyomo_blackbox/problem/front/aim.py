"""A model's several objectives as one, whose optimum is a chosen part of their trade-off."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.completion.completion import UNDEFINED, Completed, Completion
from pyomo_blackbox.problem.front.pieces import Pieces
from pyomo_blackbox.problem.front.zones import Gap, Scale
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.surrogate_model.model import Candidate, Cut, SurrogateModel
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.surrogates import Surrogate

# The weights of the objectives that do not bind. They keep a solution from being dominated.
AT_AN_END, _BESIDE_AN_END, _IN_A_GAP = 1e-3, 3e-2, 1e-2
_THINNEST = 0.1  # Of a gap's longest side: a thinner one would make the program ill-conditioned.
_NEVER_BINDS = 1e3
_INCONSISTENT = 1e300  # The merit of a solution that contradicts the surrogates.
# A point of a front gets no second step, so its solve must not end as early as a step's may.
_STRICT = {"acceptable_tol": 1e-6, "acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 5}
# A subsolver's error in a variable: a share of its size, and its distance from an active limit.
_RELATIVE_ERROR, _BARRIER_ERROR = 1e-7, 1e-6


class Aim(NamedTuple):
    """Minimize max(weight (f - target) - leeway) + tilt @ (f - target), in the objectives' units.

    It is the scalarization of Pascoletti and Serafini, "Scalarizing vector optimization
    problems", which also reaches the concave parts of a front.
    """

    target: np.ndarray
    weight: np.ndarray
    leeway: np.ndarray
    tilt: np.ndarray

    @classmethod
    def at_end(cls, objective: int, scale: Scale) -> Aim:
        is_own = np.arange(len(scale.width)) == objective
        return cls(
            scale.ideal, is_own / scale.width, ~is_own * _NEVER_BINDS, AT_AN_END / scale.width
        )

    @classmethod
    def beside_end(cls, objective: int, scale: Scale) -> Aim:
        """The best in the others that is no worse in this one, which may have levelled off."""
        end = cls.at_end(objective, scale)
        return end._replace(
            leeway=0 * end.leeway, tilt=_BESIDE_AN_END * end.leeway / _NEVER_BINDS / scale.width
        )

    @classmethod
    def into(cls, gap: Gap, scale: Scale) -> Aim:
        """Along the gap's diagonal, from its worst corner."""
        sides = gap.upper - gap.lower
        weight = 1 / (np.maximum(sides, _THINNEST * sides.max()) * scale.width)
        return cls(scale.ideal + gap.upper * scale.width, weight, 0 * weight, _IN_A_GAP * weight)

    def level(self, values: np.ndarray) -> np.ndarray:
        return np.max(self.weight * (values - self.target) - self.leeway, axis=-1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.level(values) + (values - self.target) @ self.tilt


class AimedModel:
    """A problem with an aim for its objective: one more variable, the aim's level, is its last.

    ``margins`` tighten the ``guarded`` rows, which are the inequalities that hold an output, and
    then keep a solution from each jump of an ``Expr_if``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, algebra = problem, problem.algebra
        self._order = order = problem.flowsheet.known + problem.completion.rest
        self._values = CompiledExpressions(algebra.objectives, algebra.variables(order))
        self.guarded = [
            number
            for number, row in enumerate(algebra.rows)
            if not row.is_equality and not algebra.outputs.isdisjoint(row.variables)
        ]
        self._settings = settings = pyo.ConcreteModel("aim")
        for name in Aim._fields:
            count = range(len(algebra.objectives))
            settings.add_component(name, pyo.Param(count, mutable=True, initialize=1))
        settings.margin = pyo.Param(self.guarded, mutable=True, initialize=0)

    def values(self, state: Sequence[float], rest: np.ndarray | None) -> np.ndarray:
        """Every objective, in the minimized sense."""
        return self._values.values(_joined(state, rest))

    def errors(self, state: Sequence[float], rest: np.ndarray | None) -> np.ndarray:
        """How far each objective may be off because a subsolver found the rest."""
        if rest is None or not len(rest):
            return np.zeros(len(self.problem.algebra.objectives))
        own = _RELATIVE_ERROR * np.abs(rest) + _BARRIER_ERROR * self._is_in_no_equation
        own[self.problem.algebra.integer[self.problem.completion.rest]] = 0
        jacobian = self._values.jacobian(_joined(state, rest))[:, len(state) :]
        return np.nan_to_num(abs(jacobian) @ own)

    def defined(self, state: list[float], completed: Completed) -> Completed:
        """The first objective's completion if all have a value there, or else one where they do."""
        completion, rest = self.problem.completion, completed.rest
        is_unbounded = completed.objective == -math.inf
        if math.isfinite(completed.objective) and np.isfinite(self.values(state, rest)).all():
            return completed
        if not completion.has_freedom:
            return UNDEFINED
        zeros = np.zeros(len(self.problem.algebra.objectives))
        worst = Aim(zeros, zeros + 1, zeros, zeros)
        objective, _, found = self._complete(
            state, completion.start if rest is None else rest, worst
        )
        if objective == -math.inf or (is_unbounded and found is not None):
            return Completed(-math.inf, 0.0)
        if found is None or not np.isfinite(self.values(state, found[:-1])).all():
            return UNDEFINED
        return completion.evaluate(state, found[:-1])

    def batch_values(self, states: np.ndarray) -> np.ndarray:
        """For each row, which is a state followed by any rest."""
        return self._values.batch_values(states)

    def complete(self, state: list[float], rest: np.ndarray, aim: Aim) -> np.ndarray | None:
        """The feasible rest that serves the aim best, starting from a given one."""
        _, violation, found = self._complete(state, rest, aim)
        return found[:-1] if found is not None and violation <= self.problem.tolerance else None

    def is_unbounded(self, state: list[float], rest: np.ndarray, objective: int) -> bool:
        """Whether the rest can make one objective as good as it likes."""
        values = self.values(state, rest)
        alone = Aim(values, 0 * values, 0 * values, np.eye(len(values))[objective])
        return self._complete(state, rest, alone).objective == -math.inf

    def _complete(self, state: list[float], rest: np.ndarray, aim: Aim) -> Completed:
        self._load(aim, np.zeros(len(self.guarded)))
        pieces, completion = self._for_rest

        def on_piece(last: Completed | None) -> tuple[Completed, np.ndarray, float] | None:
            own = rest if last is None or last.rest is None else last.rest[:-1]
            start = np.append(own, self._level(aim, state, own))
            completion.refresh()
            found = completion.complete(state, start, simulated=False)
            if found.objective != -math.inf and not found.violation <= self.problem.tolerance:
                missed.append(found)
                return None
            point = _joined(state, own if found.rest is None else found.rest[:-1])
            return found, point, found.objective

        missed: list[Completed] = []
        return pieces.minimize(_joined(state, rest), on_piece) or missed[0]

    def _level(self, aim: Aim, state: Sequence[float], rest: np.ndarray) -> float:
        level = float(aim.level(self.values(state, rest)))
        return level if math.isfinite(level) else 0.0

    def solve(
        self,
        models: Sequence[Surrogate],
        start: np.ndarray,
        region: tuple[np.ndarray, np.ndarray],
        rest: np.ndarray,
        aim: Aim,
        margins: np.ndarray,
        cuts: Sequence[Cut],
    ) -> Candidate | None:
        """The point of a region that serves the aim best, on the surrogates."""
        pieces, whole = self._on_surrogates
        self._load(aim, margins[: len(self.guarded)])
        pieces.keep_from_jumps(margins[len(self.guarded) :])

        def state_at(point: np.ndarray) -> np.ndarray:
            return whole.predict_states(models, point[None])[0]

        def on_piece(last: Candidate | None) -> tuple[Candidate, np.ndarray, float] | None:
            point, own = (start, rest) if last is None else (last.point, last.rest)
            level = self._level(aim, state_at(point).tolist(), own)
            found = whole.solve(models, point, region, np.append(own, level), (0.0, 1.0), cuts)
            if found is None:
                return None
            found = found._replace(rest=found.rest[:-1])
            merit = found.objective if found.consistent else _INCONSISTENT
            return found, _joined(state_at(found.point), found.rest), merit

        return pieces.minimize(_joined(state_at(start), rest), on_piece)

    @property
    def n_margins(self) -> int:
        return len(self.guarded) + self._on_surrogates[0].n_jumps

    def guarded_values(self, state: Sequence[float], rest: np.ndarray) -> np.ndarray:
        """The value of everything that has a margin."""
        rows = self.problem.completion.row_values(state, rest)[self.guarded]
        return np.append(rows, self._on_surrogates[0].jump_values(_joined(state, rest)))

    def is_linear(self, objective: int) -> bool:
        return bool(self._values.degrees[objective] <= 1)

    def has_kink(self, objective: int) -> bool:
        """Whether the algebra gives an objective a kink, itself or perhaps through the rest."""
        pieces, own = self._on_surrogates[0], self.problem.algebra.objectives[objective]
        rest = set(self.problem.completion.rest)
        if pieces.objectives[objective] is not own:
            return True
        pairs = zip(pieces.rows, self.problem.algebra.rows)
        held = {index for new, old in pairs if new is not old for index in old.variables}
        return any(var.index() in rest and var.index() in held for var in variables_in(own))

    def _load(self, aim: Aim, margins: np.ndarray) -> None:
        for name, values in aim._asdict().items():
            self._settings.component(name).store_values(dict(enumerate(values.tolist())))
        self._settings.margin.store_values(dict(zip(self.guarded, margins.tolist())))

    def _algebra(self, pieces: Pieces) -> Algebra:
        algebra, aim = copy.copy(self.problem.algebra), self._settings
        algebra.x, algebra.sources = list(algebra.x), list(algebra.sources)
        level = algebra.x[algebra.add_variable("the aim's level", -math.inf, math.inf)]
        rows = [row for number, row in enumerate(pieces.rows) if number not in aim.margin]
        for number in self.guarded:
            row, margin = pieces.rows[number], aim.margin[number]
            if math.isfinite(row.lower):
                rows.append(replace(row, body=row.body - margin, upper=math.inf))
            if math.isfinite(row.upper):
                rows.append(replace(row, body=row.body + margin, lower=-math.inf))
        excesses = [f - aim.target[i] for i, f in enumerate(pieces.objectives)]
        for i, excess in enumerate(excesses):
            body = aim.weight[i] * excess - aim.leeway[i] - level
            indices = tuple(var.index() for var in variables_in(body))
            rows.append(Row("the aim", body, -math.inf, 0.0, indices))
        algebra.rows = rows + pieces.limits
        algebra.objective = level + sum(aim.tilt[i] * excess for i, excess in enumerate(excesses))
        return algebra

    def _completion(self, algebra: Algebra) -> Completion:
        problem = self.problem
        known, rng = problem.flowsheet.known, np.random.default_rng(0)
        return Completion(algebra, known, problem.tolerance, rng, problem.algebra_solver)

    @cached_property
    def _for_rest(self) -> tuple[Pieces, Completion]:
        """A rest with integers is left whole, for a global solver."""
        algebra, rest = self.problem.algebra, self.problem.completion.rest
        pieces = Pieces(algebra, self._order, set() if algebra.integer[rest].any() else set(rest))
        return pieces, self._completion(self._algebra(pieces))

    @cached_property
    def _on_surrogates(self) -> tuple[Pieces, SurrogateModel]:
        problem = self.problem
        continuous = set(np.flatnonzero(~problem.algebra.integer).tolist())
        pieces = Pieces(problem.algebra, self._order, continuous)
        algebra = self._algebra(pieces)
        completion = self._completion(algebra)
        return pieces, SurrogateModel(algebra, problem.flowsheet, completion, **_STRICT)

    @cached_property
    def _is_in_no_equation(self) -> np.ndarray:
        held = [i for row in self.problem.algebra.rows if row.is_equality for i in row.variables]
        return ~np.isin(self.problem.completion.rest, held)


def _joined(state: Sequence[float] | np.ndarray, rest: np.ndarray | None) -> np.ndarray:
    return np.concatenate([state, [] if rest is None else rest])
