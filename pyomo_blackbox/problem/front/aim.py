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

from pyomo_blackbox.problem.completion.completion import Completed, Completion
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
# A point of a front gets no second step, so its solve must not end as early as a step's may.
_STRICT = {"acceptable_tol": 1e-6, "acceptable_constr_viol_tol": 1e-7, "acceptable_iter": 5}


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

    ``guarded`` are the rows that ``margins`` can tighten: the inequalities that hold an output.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, algebra = problem, problem.algebra
        order = problem.flowsheet.known + problem.completion.rest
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
        return self._values.values(np.concatenate([state, [] if rest is None else rest]))

    def batch_values(self, states: np.ndarray) -> np.ndarray:
        """Of a model that has no rest."""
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
        self._completion.refresh()
        start = np.append(rest, aim.level(self.values(state, rest)))
        return self._completion.complete(state, start, simulated=False)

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
        self._load(aim, margins)
        state = self._surrogate_model.predict_states(models, start[None])[0]
        level = np.nan_to_num(aim.level(self.values(state, rest)))
        found = self._surrogate_model.solve(
            models, start, region, np.append(rest, level), (0.0, 1.0), cuts
        )
        return found and found._replace(rest=found.rest[:-1])

    def _load(self, aim: Aim, margins: np.ndarray) -> None:
        for name, values in aim._asdict().items():
            self._settings.component(name).store_values(dict(enumerate(values.tolist())))
        self._settings.margin.store_values(dict(zip(self.guarded, margins.tolist())))

    @cached_property
    def _algebra(self) -> Algebra:
        algebra, aim = copy.copy(self.problem.algebra), self._settings
        algebra.x, algebra.sources = list(algebra.x), list(algebra.sources)
        level = algebra.x[algebra.add_variable("the aim's level", -math.inf, math.inf)]
        rows = [row for number, row in enumerate(algebra.rows) if number not in aim.margin]
        for number in self.guarded:
            row, margin = algebra.rows[number], aim.margin[number]
            if math.isfinite(row.lower):
                rows.append(replace(row, body=row.body - margin, upper=math.inf))
            if math.isfinite(row.upper):
                rows.append(replace(row, body=row.body + margin, lower=-math.inf))
        excesses = [f - aim.target[i] for i, f in enumerate(algebra.objectives)]
        for i, excess in enumerate(excesses):
            body = aim.weight[i] * excess - aim.leeway[i] - level
            indices = tuple(var.index() for var in variables_in(body))
            rows.append(Row("the aim", body, -math.inf, 0.0, indices))
        algebra.rows = rows
        algebra.objective = level + sum(aim.tilt[i] * excess for i, excess in enumerate(excesses))
        return algebra

    @cached_property
    def _completion(self) -> Completion:
        problem = self.problem
        known, rng = problem.flowsheet.known, np.random.default_rng(0)
        return Completion(self._algebra, known, problem.tolerance, rng, problem.algebra_solver)

    @cached_property
    def _surrogate_model(self) -> SurrogateModel:
        return SurrogateModel(self._algebra, self.problem.flowsheet, self._completion, **_STRICT)
