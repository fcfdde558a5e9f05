"""The mixed-integer programs that choose a flowsheet.

They are the set covering and the master problem of Türkay and Grossmann, "Logic-based MINLP
algorithms for the optimal synthesis of process networks", with each unit's envelope in place of
the linearizations. A disjunct's rows are relaxed by big-M terms, each as small as the ranges allow.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.problem.reading.algebra import Row, add_rows
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.reading.expressions import linear_terms, substitution, variables_in
from pyomo_blackbox.problem.superstructure.envelopes import Envelope
from pyomo_blackbox.problem.superstructure.layout import Key, Layout
from pyomo_blackbox.problem.superstructure.ranges import Ranges
from pyomo_blackbox.problem.superstructure.units import Unit
from pyomo_blackbox.subsolvers import Program, Solution, Status

_LARGEST_SAFE_M = 1e5  # Beyond this, HiGHS's tolerances could make it deny a flowsheet.
_ROOM = 100  # A missing bound is taken to lie this many times further out than any known.
_MAX_NODES = 100


class Suggestion(NamedTuple):
    """A flowsheet, its objective in the program, and the values of the user's variables."""

    key: Key
    objective: float
    values: Any


class _Program:
    """The logic, and what both programs do alike. ``is_spent`` proves that no flowsheet is left."""

    def __init__(self, layout: Layout, ranges: Ranges, excluded: Iterable[Key]) -> None:
        self._layout, self._ranges = layout, ranges
        self._block = pyo.ConcreteModel("choice of a flowsheet")
        self._block.relaxed = pyo.ConstraintList()
        self._block.goal = pyo.Objective(expr=0)
        self._lower, self._upper = ranges.lower, ranges.upper
        add_rows(self._block, "logic", layout.logic)
        self.is_spent = not all(
            r.lower <= r.body <= r.upper for r in layout.logic if not r.variables
        )
        for term in layout.switch_terms:
            self.require(term <= 1)  # A switch that no row holds still needs a value.
        for part in layout.parts:
            if part not in ranges.given:
                self.require(layout.indicators[part] <= 0)
        for key in excluded:
            self.exclude(key)

    def require(self, relation: Any) -> None:
        if isinstance(relation, bool | np.bool_):
            self.is_spent = self.is_spent or not relation
        else:
            self._block.relaxed.add(relation)

    def exclude(self, key: Key) -> None:
        terms = zip(self._layout.switch_terms, key)
        self.require(sum(1 - term if value else term for term, value in terms) >= 1)

    def _solve(self) -> Suggestion | None:
        if self.is_spent:
            return None
        algebra, program = self._layout.algebra, Program(self._block)
        ends = [
            (self._ranges.lower[v.index()], self._ranges.upper[v.index()])
            if v.parent_block() is algebra.model
            else (-math.inf if v.lb is None else v.lb, math.inf if v.ub is None else v.ub)
            for v in program.variables
        ]
        lower, upper = np.reshape(ends, (-1, 2)).T
        solution = program.solve(lower=lower, upper=upper, tolerance=1e-6, max_nodes=_MAX_NODES)
        self.is_spent = solution.status is Status.INFEASIBLE and solution.proven
        return self._suggestion(solution) if solution.ok else None

    def _suggestion(self, solution: Solution) -> Suggestion:
        layout = self._layout
        pairs = zip(layout.algebra.sources, solution.values(layout.algebra.x).tolist())
        values = ComponentMap(pair for pair in pairs if not isinstance(pair[0], str))
        return Suggestion(layout.key_of(solution), solution.objective, values)

    def _relax(self, part: Part, row: Row, largest_m: float = math.inf) -> None:
        """Add a linear row that holds where the part does, unless that takes too large an M."""
        constant, slopes = linear_terms(row.body) or (0, {})
        indicator = self._layout.indicators[part]
        if not variables_in(indicator):
            largest_m = math.inf
        for sign, bound in ((1, row.upper), (-1, row.lower)):
            if math.isfinite(bound):
                most = self._most({i: sign * c for i, c in slopes.items()})
                big_m = most - sign * (bound - constant) if variables_in(indicator) else 0
                if abs(big_m) <= largest_m:
                    self.require(sign * (row.body - bound) <= max(big_m, 0) * (1 - indicator))

    def _most(self, slopes: Mapping[int, float]) -> float:
        ends = (c * (self._upper if c > 0 else self._lower)[i] for i, c in slopes.items() if c)
        return float(sum(ends))


class Covering(_Program):
    """Knows nothing of outputs and nonlinear rows, and so denies no feasible flowsheet."""

    def __init__(self, layout: Layout, ranges: Ranges, tolerance: float) -> None:
        super().__init__(layout, ranges, ())
        for part in ranges.given:
            for row in layout.rows[part]:
                if linear_terms(row.body):
                    loose = row.with_bounds(row.lower - tolerance, row.upper + tolerance)
                    self._relax(part, loose, _LARGEST_SAFE_M)

    def suggest(self, rewards: Mapping[Part, float]) -> Suggestion | None:
        """The flowsheet whose parts have the greatest sum of rewards."""
        indicators = self._layout.indicators
        self._block.goal.expr = -sum(reward * indicators[part] for part, reward in rewards.items())
        return self._solve()


class Master(_Program):
    """The user's objective and rows, with each unit anywhere in its envelope.

    With weights w >= 0 that sum to a unit's indicator, its inputs are sum(w inputs), and its
    outputs lie between sum(w low) and sum(w high). A unit without an envelope is left out.
    """

    def __init__(
        self,
        layout: Layout,
        ranges: Ranges,
        envelopes: Mapping[Unit, Envelope],
        excluded: Iterable[Key],
    ) -> None:
        super().__init__(layout, ranges, excluded)
        self._lower, self._upper = _closed(ranges)
        self._block.own = pyo.VarList()
        self._block.goal.expr = layout.algebra.objective
        for part in ranges.given:
            curved = []
            for row in layout.rows[part]:
                if linear_terms(row.body):
                    self._relax(part, row)
                else:
                    curved.append(row)
            self._add_curved(part, curved)
        for unit in layout.units:
            if unit in envelopes:
                self._add_envelope(unit, envelopes[unit])
            else:
                self.require(layout.indicators[unit.part] <= 0)

    def suggest(self) -> Suggestion | None:
        """The best flowsheet that has been neither excluded nor suggested."""
        suggestion = self._solve()
        if suggestion is not None:
            self.exclude(suggestion.key)
        return suggestion

    def _add_curved(self, part: Part, rows: Sequence[Row]) -> None:
        """These hold always, but in copies of the variables: log(flow) has no value at no flow."""
        algebra, (lower, upper) = self._layout.algebra, self._ranges.given[part]
        shared = {index for row in rows for index in row.variables} - {*self._layout.private[part]}
        copies = []
        for index in sorted(shared) if variables_in(self._layout.indicators[part]) else ():
            copy = self._block.own.add()
            copy.bounds = float(lower[index]), float(upper[index])
            copies.append((algebra.x[index], copy))
            span = float(self._upper[index] - self._lower[index])
            for sign in (1, -1):
                gap = sign * (algebra.x[index] - copy)
                self.require(gap <= span * (1 - self._layout.indicators[part]))
        rewrite = substitution(copies)
        for row in rows:
            self.require(row.relation(rewrite(row.body)))

    def _add_envelope(self, unit: Unit, envelope: Envelope) -> None:
        indicator = self._layout.indicators[unit.part]
        weights = [self._block.own.add() for _ in envelope.low]
        for weight in weights:
            weight.bounds = 0, 1
        self.require(sum(weights) == indicator)
        for sign, columns in ((-1, envelope.low), (1, envelope.high)):
            for index, column in zip(unit.inputs + unit.outputs, columns.T.tolist()):
                mixture = pyo.quicksum(value * weight for value, weight in zip(column, weights))
                gap = sign * (self._layout.algebra.x[index] - mixture)
                self.require(gap <= self._most({index: sign}) * (1 - indicator))


def _closed(ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
    """The ranges, with a guess for each missing bound. It only serves to size big-M terms."""
    ends = np.abs(np.concatenate([(ranges.lower, ranges.upper), *ranges.given.values()]))
    own = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    far = _ROOM * np.where(own > 1e-3, own, max(own.max(initial=0), 1))
    return np.maximum(ranges.lower, -far), np.minimum(ranges.upper, far)
