"""Finding the choices in a model's algebra, however written, and making one axis of each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import MonomialTermExpression, SumExpression
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.choice import ChoiceData, check_length
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.algebra import Algebra, Row, violations
from pyomo_blackbox.model.expressions import Rewriter, linear_terms, substitution, variables_in
from pyomo_blackbox.model.variables import (
    MOST_INDICATORS,
    Catalogue,
    Category,
    Indicator,
    Listed,
    option_codes,
)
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


# Making one axis of each choice that a black box depends on.
#
# The algebra gains a variable for the option's position, which is searched. The binaries, the
# variables tied to them and each sum over them, such as a size or a price, are then looked up in a
# table: exactly, and with no solver. The rows that the table makes true leave the algebra.


@dataclass(frozen=True, eq=False)
class Table:
    """The values of some variables when the variable ``position`` is k.

    Those of ``columns`` are listed. Of the ``binaries``, the one at the place ``ones[k]`` is one
    and the others are zero; all are zero if that place is negative. ``codes`` are the columns
    that surrogates see in place of very many indicators.
    """

    axis: Listed
    position: int
    columns: dict[int, np.ndarray]
    binaries: list[int]
    ones: np.ndarray
    codes: list[int]
    definitions: list[Row]  # The same as linear rows, for a mixed-integer solver.

    @cached_property
    def variables(self) -> list[int]:
        return [*self.columns, *self.binaries]

    @cached_property
    def indicators(self) -> dict[int, int]:
        """For each binary that can be one, the option at which it is."""
        return {self.binaries[place]: k for k, place in enumerate(self.ones.tolist()) if place >= 0}

    def fill(self, lines: np.ndarray, positions: np.ndarray) -> None:
        """Write the values of ``variables`` at these positions into an array of zeros."""
        for place, column in enumerate(self.columns.values()):
            lines[:, place] = column[positions]
        rows = np.flatnonzero(self.ones[positions] >= 0)
        lines[rows, len(self.columns) + self.ones[positions[rows]]] = 1

    def column(self, index: int) -> Sequence[float]:
        """A variable's value at each option."""
        if index in self.columns:
            return list(self.columns[index].tolist())
        return Indicator(self.indicators.get(index), len(self.ones), float)

    def nearest(self, x: np.ndarray) -> int:
        """The position nearest, by the 1-norm, to values of all variables. NaN is any value."""
        binaries = x[self.binaries]
        switching = np.append(np.abs(1 - binaries) - np.abs(binaries), 0)[self.ones]
        gaps = [np.abs(column - x[index]) for index, column in self.columns.items()]
        return int(np.nansum([switching, *gaps], axis=0).argmin())


def tabulate(algebra: Algebra, tolerance: float) -> list[Table]:
    """Make one axis of each choice that a black box depends on, and return their tables.

    The algebra is rewritten in place. Other choices are left to the inner problem.
    """
    inputs = _inputs(algebra)
    searched = []
    for selection in find_selections(algebra, inputs):
        variables = set(selection.variables)
        own = [row for row in algebra.rows if row.variables and variables.issuperset(row.variables)]
        allowed = np.flatnonzero(selection.allowed(algebra, own, tolerance))
        if _is_axis(selection, inputs) and len(allowed) > 1:
            selection.keep(allowed)
            settled = set(map(id, own))
            algebra.rows[:] = [row for row in algebra.rows if id(row) not in settled]
            searched.append(selection)
            continue
        if not selection.binaries:
            algebra.rows += _definitions(algebra, selection, _add_position(algebra, selection))
        if _is_axis(selection, inputs):
            # If no option is allowed, the rows stay to prove it.
            _make_constant(algebra, selection, allowed[0] if len(allowed) else 0)
    _Folder(algebra, searched).fold_algebra()
    tables = [_table_of(algebra, selection, inputs) for selection in searched]
    _require_choices(algebra, {index for table in tables for index in table.variables})
    algebra.definitions += [row for table in tables for row in table.definitions]
    return tables


def _inputs(algebra: Algebra) -> set[int]:
    return {index for port in algebra.ports for e in port.inputs for index in _indices(e)}


def _indices(expression: Any) -> list[int]:
    return [var.index() for var in variables_in(expression)]


def _is_axis(selection: Selection, inputs: set[int]) -> bool:
    """Not if the inputs are only a few of the binaries: the others are then the algebra's."""
    seen = inputs.intersection(selection.variables)
    is_part = seen < set(selection.binaries) and len(seen) < len(selection.options) - 1
    return bool(seen) and (selection.declared is not None or not is_part)


def _make_constant(algebra: Algebra, selection: Selection, position: int) -> None:
    values = {index: float(index == selection.chosen[position]) for index in selection.binaries}
    values |= {index: float(column[position]) for index, column in selection.table.items()}
    rewrite = substitution((algebra.x[index], value) for index, value in values.items())
    for port in algebra.ports:
        port.inputs[:] = map(rewrite, port.inputs)


def _require_choices(algebra: Algebra, tabulated: set[int]) -> None:
    for port in algebra.ports:
        for position, choice in port.component._choices.items():
            if not tabulated.issuperset(_indices(port.inputs[position])):
                raise ModelError(
                    f"The Choice '{choice.name}' is an input of '{port.component.name}', but it is "
                    "deactivated, relaxed or outside the block being solved. Restore it, or fix it."
                )


class _Folder(Rewriter):
    """Exchanges each sum over one selection's variables for a new column of its table."""

    def __init__(self, algebra: Algebra, selections: list[Selection]) -> None:
        super().__init__(lambda leaf: leaf)
        self._algebra = algebra
        self._owners = {index: each for each in selections for index in each.variables}

    def fold_algebra(self) -> None:
        algebra = self._algebra
        for port in algebra.ports:
            port.inputs[:] = map(self._fold_input, port.inputs)
        if self._owners:
            algebra.objective, *algebra.further_objectives = map(self, algebra.objectives)
        for number, row in enumerate(algebra.rows):
            if not self._owners.keys().isdisjoint(row.variables):
                body = self(row.body)
                algebra.rows[number] = replace(row, body=body, variables=tuple(_indices(body)))

    def _fold_input(self, expression: Any) -> Any:
        owner, *others = {self._owners.get(index) for index in _indices(expression)} or [None]
        if others or owner is None or expression.is_variable_type():
            return self(expression)
        return self._column(owner, owner.evaluate(expression))

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if not isinstance(node, SumExpression):
            return super()._rebuild(node, args)
        terms: dict[Selection | None, list[Any]] = {None: []}
        for term in args:
            linear = linear_term(term)
            terms.setdefault(self._owners.get(linear[1]) if linear else None, []).append(term)
        folded = terms.pop(None)
        for owner, own in terms.items():
            assert owner is not None
            linear_terms = list(filter(None, map(linear_term, own)))
            folded.append(
                self._column(owner, owner.combination(linear_terms)) if own[1:] else own[0]
            )
        return sum(folded) if terms else super()._rebuild(node, args)

    def _column(self, selection: Selection, values: np.ndarray) -> Any:
        """The variable that has these values, which is added if there is none."""
        binary = int(selection.chosen[values.argmax()])
        for index in [binary] * (binary != NO_BINARY) + list(selection.table):
            if np.array_equal(selection.column(index), values):
                return self._algebra.x[index]
        if not np.isfinite(values).all():
            option = selection.options[np.isfinite(values).argmin()]
            raise ModelError(f"An expression of '{selection.name}' is undefined at {option!r}.")
        index = self._algebra.add_variable(
            f"a sum over {selection.name}", values.min(), values.max()
        )
        selection.table[index], self._owners[index] = values, selection
        return self._algebra.x[index]


def _table_of(algebra: Algebra, selection: Selection, inputs: set[int]) -> Table:
    """``inputs`` are the variables that the user wrote into the black boxes' inputs."""
    for index, column in selection.table.items():
        selection.table[index] = np.rint(column) if algebra.integer[index] else column
    sizes = _sort_by_size(algebra, selection)
    shown = [index for index in [*selection.binaries, *selection.table] if index in inputs]
    count, option_of = len(selection.options), _options_of_binaries(selection)
    columns: dict[str, Sequence[Any]] = {selection.name: selection.options}
    if selection.declared is None:
        columns = {
            algebra.name_of(i): [*map(int if algebra.integer[i] else float, selection.table[i])]
            if i in selection.table
            else Indicator(option_of.get(i), count, int)
            for i in shown
        }
    name = next(iter(columns)) if len(columns) == 1 else selection.name
    axis = (
        Category(name, selection.options, columns)
        if sizes is None
        else Catalogue(name, sizes, columns)
    )
    start = _start(algebra, selection, shown if selection.declared is None else [])
    position = _add_position(algebra, selection)
    definitions = _definitions(algebra, selection, position)
    codes = _add_codes(algebra, selection)
    for index, column in selection.table.items():
        algebra.restrict(index, column.min(), column.max())
        algebra.initial[index] = np.nan if start is None else column[start]
    for index in set(selection.binaries) - _options_of_binaries(selection).keys():
        algebra.restrict(index, 0, 0)
    binaries = selection.binaries
    algebra.initial[binaries] = np.nan if start is None else binaries == selection.chosen[start]
    algebra.initial[position] = np.nan if start is None else start
    places = {index: place for place, index in enumerate(binaries)}
    ones = np.array([places.get(index, -1) for index in selection.chosen.tolist()])
    return Table(axis, position, selection.table, binaries, ones, codes, definitions)


def _options_of_binaries(selection: Selection) -> dict[int, int]:
    return {i: k for k, i in enumerate(selection.chosen.tolist()) if i != NO_BINARY}


def _add_codes(algebra: Algebra, selection: Selection) -> list[int]:
    """Add the options' codes as columns, if a surrogate would see too many indicators."""
    declared, keys = selection.declared, np.arange(len(selection.options))
    if isinstance(declared, ChoiceData):
        # The members of an indexed black box share a surrogate, whichever options each has left.
        listed = {option: k for k, option in enumerate(declared.options)}
        keys = np.array([listed[option] for option in selection.options])
    has_names = isinstance(declared, ChoiceData) and not declared.is_catalogue
    seen = keys if has_names else _inputs(algebra).intersection(selection.binaries)
    if len(seen) <= MOST_INDICATORS:
        return []
    columns = option_codes(keys).T
    codes = algebra.add_variables([f"the code of {selection.name}"] * len(columns), 0, 1)
    selection.table.update(zip(codes, columns))
    return codes


def _sort_by_size(algebra: Algebra, selection: Selection) -> list[float] | None:
    """Put the options of a catalogue in order, and return their sizes. None for a category.

    Binaries make a catalogue if all that the black boxes see of them rises or falls together.
    """
    declared = selection.declared
    if isinstance(declared, ChoiceData) and not declared.is_catalogue:
        return None
    seen = {i: None for port in algebra.ports for e in port.inputs for i in _indices(e)}
    if declared is not None:
        columns = [np.array(selection.options, float)]
    else:
        binaries = seen.keys() & _options_of_binaries(selection).keys()
        if len(binaries) > 2:  # Only those of the first and the last option can be monotone.
            return None
        columns = [selection.column(i) for i in seen if i in selection.table or i in binaries]
    if not columns:
        return None
    sizes = max(columns, key=lambda column: len(set(column.tolist())))
    order = np.argsort(sizes, kind="stable")
    changes = np.diff(np.array(columns)[:, order])
    if not np.ptp(sizes) or ((changes > 0).any(axis=1) & (changes < 0).any(axis=1)).any():
        return None
    selection.keep(order)
    return sizes[order].tolist()


def _start(algebra: Algebra, selection: Selection, first: list[int]) -> int | None:
    """The option that the user's values name. Those of ``first`` prevail over the others."""
    for indices in (first, selection.binaries, selection.variables):
        given = [index for index in indices if not np.isnan(algebra.initial[index])]
        binaries = [index for index in given if index not in selection.table]
        off, on = (~np.isclose(bit, algebra.initial[binaries], 1e-6, 1e-6) for bit in (0, 1))
        misfits = off.sum() + selection.at_chosen(dict(zip(binaries, 1.0 * on - off)))
        for index in selection.table.keys() & given:
            column = selection.table[index]
            slack = 1e-6 * np.ptp(column) + 1e-12
            misfits += ~np.isclose(column, algebra.initial[index], 1e-6, slack)
        if given and (misfits == 0).sum() == 1:
            return int(misfits.argmin())
    return None


def _add_position(algebra: Algebra, selection: Selection) -> int:
    name = f"the position in {selection.name}"
    return algebra.add_variable(name, 0, len(selection.options) - 1, integer=True)


def _definitions(algebra: Algebra, selection: Selection, position: int) -> list[Row]:
    """Linear rows that hold at the lines of the table and nowhere else."""
    x, table, count = algebra.x, selection.table, len(selection.options)
    binaries = _options_of_binaries(selection)
    if (count == 2 or not binaries) and all(map(is_even, table.values())):
        columns = {index: selection.column(index) for index in [*binaries, *table]}
        lines = {i: (float(c[0]), float(c[-1] - c[0]) / (count - 1)) for i, c in columns.items()}
        bodies = [x[i] - first - step * x[position] for i, (first, step) in lines.items()]
    else:
        check_length(selection.name, count)
        lacking = np.flatnonzero(selection.chosen == NO_BINARY)
        added = algebra.add_variables(
            [f"option {k} of {selection.name}" for k in lacking], 0, 1, True
        )
        selection.chosen[lacking], selection.binaries = added, selection.binaries + added
        chosen = algebra.variables(selection.chosen)
        bodies = [sum(chosen) - 1] + [
            x[i] - sum(float(value) * binary for value, binary in zip(column, chosen) if value)
            for i, column in (table | {position: np.arange(count)}).items()
        ]
    name = f"the options of {selection.name}"
    return [Row(name, body, 0.0, 0.0, tuple(_indices(body))) for body in bodies]


def is_even(column: np.ndarray) -> bool:
    """Whether the values are equally spaced, and so a linear function of the position."""
    line = np.linspace(column[0], column[-1], len(column))
    return bool(np.abs(column - line).max() <= 1e-14 * np.abs(column).max())
