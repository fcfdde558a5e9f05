"""The mixed-integer programs that choose a flowsheet.

They are the set covering and the master problem of Türkay and Grossmann, "Logic-based MINLP
algorithms for the optimal synthesis of process networks", with each unit's envelope in place of
the linearizations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.problem.reading.algebra import Row, add_rows
from pyomo_blackbox.problem.reading.bounds import loosened
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.reading.expressions import linear_terms, substitution, variables_in
from pyomo_blackbox.problem.superstructure.envelopes import Envelope
from pyomo_blackbox.problem.superstructure.layout import Key, Layout
from pyomo_blackbox.problem.superstructure.ranges import Ranges
from pyomo_blackbox.problem.superstructure.units import Unit
from pyomo_blackbox.subsolvers import Program, Solution, Status

_LARGEST_M = 1e5  # Beyond this, HiGHS's tolerances could make it deny a flowsheet.
_ROOM = 100  # A missing bound is taken to lie this many times further out than any known.
_MAX_NODES, _GAP = 20, 1e-3  # The master only names candidates, so it need not be exact.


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

    def _solve(self, gap: float = 0.0) -> Suggestion | None:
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
        solution = program.solve(
            lower=lower, upper=upper, tolerance=1e-6, max_nodes=_MAX_NODES, gap=gap
        )
        self.is_spent = solution.status is Status.INFEASIBLE and solution.proven
        return self._suggestion(solution) if solution.ok else None

    def _suggestion(self, solution: Solution) -> Suggestion:
        layout = self._layout
        pairs = zip(layout.algebra.sources, solution.values(layout.algebra.x).tolist())
        values = ComponentMap(pair for pair in pairs if not isinstance(pair[0], str))
        return Suggestion(layout.key_of(solution), solution.objective, values)


class Covering(_Program):
    """The set-covering program: it chooses the flowsheet whose disjuncts earn most.

    Knows nothing of outputs and nonlinear rows, and so denies no feasible flowsheet.
    """

    def __init__(self, layout: Layout, ranges: Ranges, tolerance: float) -> None:
        super().__init__(layout, ranges, ())
        for part in ranges.given:
            for row in loosened(layout.rows[part], tolerance):
                if terms := linear_terms(row.body):
                    self._relax(layout.indicators[part], row, *terms)

    def suggest(self, rewards: Mapping[Part, float]) -> Suggestion | None:
        """The flowsheet whose parts have the greatest sum of rewards."""
        indicators = self._layout.indicators
        self._block.goal.expr = -sum(reward * indicators[part] for part, reward in rewards.items())
        return self._solve()

    def _relax(
        self, indicator: Any, row: Row, constant: float, coefficients: dict[int, float]
    ) -> None:
        """Add a linear row with a big-M term, unless that would have to be too large."""
        lower, upper, _ = self._ranges
        for sign, bound in ((1, row.upper), (-1, row.lower)):
            if math.isfinite(bound):
                ends = (
                    sign * c * (upper if sign * c > 0 else lower)[i]
                    for i, c in coefficients.items()
                )
                big_m = (
                    float(sum(ends)) - sign * (bound - constant) if variables_in(indicator) else 0
                )
                if abs(big_m) <= _LARGEST_M:
                    self.require(sign * (row.body - bound) <= math.ceil(big_m) * (1 - indicator))


class Master(_Program):
    """The master problem: the user's objective and rows, with each unit in its envelope.

    It is the hull form of Balas, "Disjunctive programming": a disjunct's linear rows hold in its
    *shares* of the variables, which are zero unless it is chosen. With weights w >= 0 that sum to
    its indicator, a unit's shares lie between sum(w low) and sum(w high) of its envelope. A unit
    without an envelope is left out.
    """

    def __init__(
        self,
        layout: Layout,
        ranges: Ranges,
        envelopes: Mapping[Unit, Envelope],
        excluded: Iterable[Key],
    ) -> None:
        super().__init__(layout, ranges, excluded)
        self._far = _beyond(ranges)
        self._block.own = pyo.VarList()
        self._block.goal.expr = layout.algebra.objective
        self._shares = {part: self._add_part(part) for part in ranges.given}
        groups = [group for part in ranges.given for group in part.rivals]
        grouped = {part for group in groups for part in group}
        for group in groups + [[part] for part in ranges.given if part not in grouped]:
            self._join([part for part in group if self._is_open(part)])
        for unit in layout.units:
            if unit in envelopes and unit.part in ranges.given:
                self._add_envelope(unit, envelopes[unit])
            else:
                self.require(layout.indicators[unit.part] <= 0)

    def suggest(self) -> Suggestion | None:
        """The best flowsheet that has been neither excluded nor suggested."""
        suggestion = self._solve(_GAP)
        if suggestion is not None:
            self.exclude(suggestion.key)
        return suggestion

    def _is_open(self, part: Part) -> bool:
        """Whether it may or may not be chosen."""
        return part in self._ranges.given and bool(variables_in(self._layout.indicators[part]))

    def _ends(self, bounds: Sequence[np.ndarray], index: int) -> tuple[float, float]:
        far = float(self._far[index])
        low, high = (float(np.clip(side[index], -far, far)) for side in bounds[:2])
        return _tidy(low), _tidy(high)

    def _add_part(self, part: Part) -> dict[int, Any]:
        """Add a part's rows, and return its shares by the variables' indices."""
        layout, algebra = self._layout, self._layout.algebra
        indicator, indices = layout.indicators[part], layout.variables_of(part)
        if not self._is_open(part):
            for row in layout.rows[part]:
                self.require(row.relation(row.body) if row.variables else True)
            return dict(zip(indices, algebra.variables(indices)))
        shares = {index: self._block.own.add() for index in indices}
        for index, share in shares.items():
            low, high = self._ends(self._ranges.given[part], index)
            self.require(share >= low * indicator)
            self.require(share <= high * indicator)
        curved = [row for row in layout.rows[part] if not self._add_linear(row, shares, indicator)]
        self._add_curved(part, curved, shares)
        return shares

    def _add_linear(self, row: Row, shares: Mapping[int, Any], indicator: Any) -> bool:
        terms = linear_terms(row.body)
        if terms is not None:
            body = sum(slope * shares[index] for index, slope in terms[1].items())
            for sign, bound in ((1, row.upper), (-1, row.lower)):
                if math.isfinite(bound):
                    self.require(sign * (body + (terms[0] - bound) * indicator) <= 0)
        return terms is not None

    def _add_curved(self, part: Part, rows: Sequence[Row], shares: Mapping[int, Any]) -> None:
        """These hold always, but in copies of the variables: log(flow) has no value at no flow."""
        algebra, idle = self._layout.algebra, 1 - self._layout.indicators[part]
        copies = []
        for index in sorted({index for row in rows for index in row.variables}):
            copy = self._block.own.add()
            low, high = copy.bounds = self._ends(self._ranges.given[part], index)
            self.require(copy >= shares[index] + low * idle)
            self.require(copy <= shares[index] + high * idle)
            copies.append((algebra.x[index], copy))
        rewrite = substitution(copies)
        for row in rows:
            self.require(row.relation(rewrite(row.body)))

    def _join(self, rivals: list[Part]) -> None:
        """A variable is the sum of exclusive disjuncts' shares, or free if none is chosen."""
        for index in sorted({index for part in rivals for index in self._shares[part]}):
            users = [part for part in rivals if index in self._shares[part]]
            gap = self._layout.algebra.x[index] - sum(self._shares[p][index] for p in users)
            idle = 1 - sum(self._layout.indicators[part] for part in users)
            low, high = self._ends(self._ranges[:2], index)
            self.require(gap >= low * idle)
            self.require(gap <= high * idle)

    def _add_envelope(self, unit: Unit, envelope: Envelope) -> None:
        weights = [self._block.own.add() for _ in envelope.low]
        for weight in weights:
            weight.bounds = 0, 1
        self.require(sum(weights) == self._layout.indicators[unit.part])
        for sign, columns in ((-1, envelope.low), (1, envelope.high)):
            for index, column in zip(unit.inputs + unit.outputs, columns.T.tolist()):
                mixture = pyo.quicksum(value * weight for value, weight in zip(column, weights))
                self.require(sign * (self._shares[unit.part][index] - mixture) <= 0)


def _beyond(ranges: Ranges) -> np.ndarray:
    """For each variable a size that stands in for a missing bound."""
    ends = np.abs(np.concatenate([(ranges.lower, ranges.upper), *ranges.given.values()]))
    own = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    return _ROOM * np.where(own > 1e-3, own, max(own.max(initial=0), 1))


def _tidy(bound: float) -> float:
    """Zero for roundoff, which would spoil the scaling."""
    return 0.0 if abs(bound) < 1e-9 else bound
