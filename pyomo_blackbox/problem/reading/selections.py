"""Finding the choices in a model's algebra, however they were written."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.problem.reading.algebra import Algebra, Row, violations
from pyomo_blackbox.problem.reading.expressions import linear_terms, variables_in
from pyomo_blackbox.subsolvers import CompiledExpressions


@dataclass(eq=False)
class Selection:
    """One of several options, with a table of the variables that follow from it.

    ``table`` gives, for a variable's index, its value at each option. ``declared`` is the Choice
    or the Var within a Set; it is None for binaries that the user's own constraint holds together.
    """

    name: str
    options: list[Any]
    table: dict[int, np.ndarray]
    declared: Any = None
    binaries: list[int] = field(default_factory=list)
    is_optional: bool = False  # Whether the binaries may also all be zero.

    def evaluate(self, algebra: Algebra, expressions: list[Any]) -> np.ndarray:
        """A column for each expression of the table's variables, and a row for each option."""
        compiled = CompiledExpressions(expressions, algebra.variables(list(self.table)))
        return compiled.batch_values(np.column_stack(list(self.table.values())))

    def keep(self, positions: np.ndarray) -> None:
        """Keep only these options, in this order."""
        self.options = [self.options[position] for position in positions]
        self.table = {index: column[positions] for index, column in self.table.items()}

    def allowed(self, algebra: Algebra, rows: list[Row], tolerance: float) -> np.ndarray:
        """Which options meet the bounds, the domains and these rows of the table's variables."""
        indices, values = list(self.table), np.column_stack(list(self.table.values()))
        misses = [
            algebra.lower[indices] - values,
            values - algebra.upper[indices],
            np.abs(values - np.rint(values)) * algebra.integer[indices],
            violations(rows, self.evaluate(algebra, [row.body for row in rows])),
        ]
        return np.asarray(np.hstack(misses).max(axis=1) <= tolerance)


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
        is_summed = any(len(each.intersection(group.table)) > 1 for each in sums)
        return is_summed or not inputs.isdisjoint(tied)

    groups = [group for row in algebra.rows if (group := _binaries_of(algebra, row))]
    groups = [group for group in groups if not group.is_optional or makes_a_size(group)]
    groups.sort(key=lambda group: (group.declared is None, not makes_a_size(group)))
    found, taken = [], set(algebra.outputs)
    for selection in [*_listed_variables(algebra), *groups]:
        is_listed = not selection.binaries
        if not is_listed and not taken.isdisjoint(selection.table):
            continue
        ties = _ties(algebra, selection, equalities, taken | algebra.listed.keys())
        if is_listed or not inputs.isdisjoint([*selection.table, *ties]):
            for index, (row, slope) in ties.items():
                selection.table[index] = _solved(algebra, selection, index, row, slope)
            found.append(selection)
            taken.update(selection.table)
    return found


def _listed_variables(algebra: Algebra) -> list[Selection]:
    return [
        Selection(algebra.name_of(i), list(sizes), {i: np.array(sizes, float)}, algebra.sources[i])
        for i, sizes in algebra.listed.items()
    ]


def _binaries_of(algebra: Algebra, row: Row) -> Selection | None:
    """The options of a row that lets at most one of its binaries be one."""
    indices = list(row.variables)
    is_binary = (algebra.lower[indices] == 0) & (algebra.upper[indices] == 1)
    if not indices or not (is_binary & algebra.integer[indices]).all():
        return None
    constant, slopes = linear_terms(row.body) or (0, {})
    if len(slopes) < len(indices) or len(set(slopes.values())) > 1:
        return None
    low, high = sorted((bound - constant) / slopes[indices[0]] for bound in (row.lower, row.upper))
    has_none, has_one = low <= 0 <= high, low <= 1 <= high
    if high >= 2 - 1e-6 or not (has_none or has_one):
        return None
    rows = np.eye(len(indices) + 1, len(indices))[[has_one] * len(indices) + [has_none]]
    choice = None if isinstance(row.source, str) else row.source.parent_block()
    if isinstance(choice, ChoiceData) and row.source is choice.exactly_one and has_one:
        name, options = choice.name, [algebra.sources[index].index() for index in indices]
    else:
        choice, name = None, row.name
        options = [*map(algebra.name_of, indices * has_one), *["none"] * has_none]
    table = dict(zip(indices, rows.T))
    return Selection(name, options, table, choice, indices, has_none and has_one)


def _ties(
    algebra: Algebra, selection: Selection, equalities: dict[int, list[Row]], taken: set[int]
) -> dict[int, tuple[Row, float]]:
    """The further variables that equalities decide, in order, each with its row and slope."""
    ties: dict[int, tuple[Row, float]] = {}
    queue = list(selection.table)
    known = set(queue)
    for index in queue:
        for row in equalities[index]:
            unknown = set(row.variables) - known
            if len(unknown) != 1 or (other := unknown.pop()) in taken:
                continue
            terms, var = generate_standard_repn(row.body, quadratic=False), algebra.x[other]
            slopes = [c for v, c in zip(terms.linear_vars, terms.linear_coefs) if v is var]
            if slopes and not any(v is var for v in terms.nonlinear_vars):
                ties[other] = row, slopes[0]
                known.add(other)
                queue.append(other)
    return ties


def _solved(
    algebra: Algebra, selection: Selection, index: int, row: Row, slope: float
) -> np.ndarray:
    selection.table[index] = np.zeros(len(selection.options))
    values = (row.lower - selection.evaluate(algebra, [row.body])[:, 0]) / slope + 0.0
    # Dividing costs the last digit: the user who ties d / 1000 to 0.15 means 150.
    return values if abs(slope) == 1 else np.array([float(f"{value:.15g}") for value in values])
