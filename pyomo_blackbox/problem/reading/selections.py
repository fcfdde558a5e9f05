"""Finding the choices in a model's algebra, however they were written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import MonomialTermExpression, SumExpression
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.problem.reading.algebra import Algebra, Row, violations
from pyomo_blackbox.problem.reading.expressions import Rewriter, linear_terms, variables_in
from pyomo_blackbox.subsolvers import CompiledExpressions

_MOST_CELLS = 2**21  # Expressions are evaluated at so many options at once as fill 16 MB.
NO_BINARY = -1


@dataclass(eq=False)
class Selection:
    """One of several options, with the variables that follow from it.

    ``chosen`` gives, for each option, the index of the binary that is then one, or ``NO_BINARY``.
    The other ``binaries`` are then zero, so none needs a column. ``table`` gives, for the index of
    any further variable, its value at each option. ``declared`` is the Choice or the Var within a
    Set; it is None for binaries that the user's own constraint holds together.
    """

    name: str
    options: list[Any]
    table: dict[int, np.ndarray]
    chosen: np.ndarray
    declared: Any = None
    binaries: list[int] = field(default_factory=list)
    is_optional: bool = False  # Whether the binaries may also all be zero.

    @property
    def variables(self) -> list[int]:
        return [*self.table, *self.binaries]

    def column(self, index: int) -> np.ndarray:
        """A variable's value at each option."""
        return self.table[index] if index in self.table else (self.chosen == index).astype(float)

    def at_chosen(self, values: Mapping[int, float]) -> np.ndarray:
        """For each option the value that its binary has among these, or else zero."""
        return np.array([values.get(index, 0.0) for index in self.chosen.tolist()], dtype=float)

    def combination(self, terms: Sequence[tuple[float, int]]) -> np.ndarray:
        """The value at each option of a sum of variables, given with their coefficients."""
        coefficients: dict[int, float] = defaultdict(float)
        for slope, index in terms:
            coefficients[index] += slope
        others = (slope * self.table[index] for slope, index in terms if index in self.table)
        return self.at_chosen(coefficients) + sum(others)

    def evaluate(self, expression: Any) -> np.ndarray:
        """The value at each option of an expression of ``variables``."""
        sums = _Sums(self)
        expression = sums(expression)
        variables = variables_in(expression)
        compiled = CompiledExpressions([expression], variables)
        columns = [sums.columns.get(id(var), self.table.get(var.index())) for var in variables]
        indices = np.array([var.index() or 0 for var in variables])
        step, parts = max(1, _MOST_CELLS // max(1, len(variables))), []
        for first in range(0, len(self.options), step):
            points = (self.chosen[first : first + step, None] == indices).astype(float)
            for place, column in enumerate(columns):
                if column is not None:
                    points[:, place] = column[first : first + step]
            parts.append(compiled.batch_values(points)[:, 0])
        return np.concatenate(parts)

    def keep(self, positions: np.ndarray) -> None:
        """Keep only these options, in this order."""
        self.options = [self.options[position] for position in positions]
        self.table = {index: column[positions] for index, column in self.table.items()}
        self.chosen = self.chosen[positions]

    def allowed(self, algebra: Algebra, rows: list[Row], tolerance: float) -> np.ndarray:
        """Which options meet the bounds, the domains and these rows of ``variables``."""
        worst = np.zeros(len(self.options))
        for i, values in self.table.items():
            fraction = np.abs(values - np.rint(values)) * algebra.integer[i]
            misses = [worst, algebra.lower[i] - values, values - algebra.upper[i], fraction]
            worst = np.max(misses, axis=0)
        for row in rows:
            worst = np.maximum(worst, violations([row], self.evaluate(row.body)[:, None])[:, 0])
        return worst <= tolerance


class _Sums(Rewriter):
    """Exchanges the linear terms of each sum for one variable, whose values are in ``columns``."""

    def __init__(self, selection: Selection) -> None:
        super().__init__(lambda leaf: leaf)
        self._selection = selection
        self._variables: list[Any] = []  # Kept, so that their ids are not used again.
        self.columns: dict[int, np.ndarray] = {}

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if not isinstance(node, SumExpression):
            return super()._rebuild(node, args)
        terms = list(map(linear_term, args))
        var = pyo.Var()
        var.construct()
        self._variables.append(var)
        self.columns[id(var)] = self._selection.combination(list(filter(None, terms)))
        return SumExpression([var, *(arg for arg, term in zip(args, terms) if term is None)])


def linear_term(term: Any) -> tuple[float, int] | None:
    """The coefficient and the variable's index, if a term is a multiple of one variable."""
    slope, var = term.args if isinstance(term, MonomialTermExpression) else (1.0, term)
    return (slope, var.index()) if isinstance(var, VarData) else None


def find_selections(algebra: Algebra, inputs: set[int]) -> list[Selection]:
    """Each Var within a Set, and each group of binaries that decides some of ``inputs``.

    No two share a variable. Where groups overlap, as the rows and columns of an assignment do,
    a Choice comes first, and then a group that makes a size.
    """
    equalities: dict[int, list[Row]] = defaultdict(list)
    for row in algebra.rows:
        for index in row.variables if row.is_equality else ():
            equalities[index].append(row)
    sums = [{var.index() for var in variables_in(e)} for p in algebra.ports for e in p.inputs]

    def makes_a_size(group: Selection) -> bool:
        tied = _ties(algebra, group, equalities, algebra.outputs)
        own = set(group.binaries)
        is_summed = any(len(each & own) > 1 for each in sums)
        return is_summed or not inputs.isdisjoint(tied)

    groups = [group for row in algebra.rows if (group := _binaries_of(algebra, row))]
    groups = [group for group in groups if not group.is_optional or makes_a_size(group)]
    groups.sort(key=lambda group: (group.declared is None, not makes_a_size(group)))
    found, taken = [], set(algebra.outputs)
    for selection in [*_listed_variables(algebra), *groups]:
        is_listed = not selection.binaries
        if not is_listed and not taken.isdisjoint(selection.binaries):
            continue
        ties = _ties(algebra, selection, equalities, taken | algebra.listed.keys())
        if is_listed or not inputs.isdisjoint([*selection.variables, *ties]):
            for index, (row, slope) in ties.items():
                selection.table[index] = _solved(selection, index, row, slope)
            found.append(selection)
            taken.update(selection.variables)
    return found


def _listed_variables(algebra: Algebra) -> list[Selection]:
    return [
        Selection(
            algebra.name_of(i),
            list(sizes),
            {i: np.array(sizes, float)},
            np.full(len(sizes), NO_BINARY),
            algebra.sources[i],
        )
        for i, sizes in algebra.listed.items()
    ]


def _binaries_of(algebra: Algebra, row: Row) -> Selection | None:
    """The options of a row that lets at most one of its binaries be one."""
    indices = list(row.variables)
    is_binary = (algebra.lower[indices] == 0) & (algebra.upper[indices] == 1)
    if not indices or not (is_binary & algebra.integer[indices]).all():
        return None
    constant, coefficients = linear_terms(row.body) or (0, {})
    if len(coefficients) < len(indices) or len(set(coefficients.values())) > 1:
        return None
    low, high = sorted(
        (bound - constant) / coefficients[indices[0]] for bound in (row.lower, row.upper)
    )
    has_none, has_one = low <= 0 <= high, low <= 1 <= high
    if high >= 2 - 1e-6 or not (has_none or has_one):
        return None
    choice = None if isinstance(row.source, str) else row.source.parent_block()
    if isinstance(choice, ChoiceData) and row.source is choice.exactly_one and has_one:
        name, options = choice.name, [algebra.sources[index].index() for index in indices]
    else:
        choice, name = None, row.name
        options = [*map(algebra.name_of, indices * has_one), *["none"] * has_none]
    chosen = np.array(indices * has_one + [NO_BINARY] * has_none)
    return Selection(name, options, {}, chosen, choice, indices, has_none and has_one)


def _ties(
    algebra: Algebra, selection: Selection, equalities: dict[int, list[Row]], taken: set[int]
) -> dict[int, tuple[Row, float]]:
    """The further variables that equalities decide, in order, each with its row and slope."""
    ties: dict[int, tuple[Row, float]] = {}
    queue = selection.variables
    known = set(queue)
    tried: dict[int, int] = {}  # For each row, how many variables were known when it was tried.
    for index in queue:
        for row in equalities[index]:
            if tried.get(id(row)) == len(known):
                continue
            tried[id(row)] = len(known)
            unknown = set(row.variables) - known
            if len(unknown) != 1 or (other := unknown.pop()) in taken:
                continue
            terms, var = generate_standard_repn(row.body, quadratic=False), algebra.x[other]
            coefficients = [c for v, c in zip(terms.linear_vars, terms.linear_coefs) if v is var]
            if coefficients and not any(v is var for v in terms.nonlinear_vars):
                ties[other] = row, coefficients[0]
                known.add(other)
                queue.append(other)
    return ties


def _solved(selection: Selection, index: int, row: Row, slope: float) -> np.ndarray:
    selection.table[index] = np.zeros(len(selection.options))
    values = (row.lower - selection.evaluate(row.body)) / slope + 0.0
    # Dividing costs the last digit: the user who ties d / 1000 to 0.15 means 150.
    return values if abs(slope) == 1 else np.array([float(f"{value:.15g}") for value in values])
