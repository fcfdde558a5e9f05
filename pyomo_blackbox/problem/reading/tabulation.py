"""Making one axis of each choice that a black box depends on.

The algebra gains a variable for the option's position, which is searched. The binaries, the
variables tied to them and each sum over them, such as a size or a price, are then looked up in a
table: exactly, and with no solver. The rows that the table makes true leave the algebra.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr import MonomialTermExpression, SumExpression

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem.axes import Catalogue, Category, Listed
from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.reading.expressions import Rewriter, substitution, variables_in
from pyomo_blackbox.problem.reading.selections import Selection, find_selections


@dataclass(frozen=True, eq=False)
class Table:
    """``values[k]`` are those of the ``variables`` when the variable ``position`` is k."""

    axis: Listed
    position: int
    variables: list[int]
    values: np.ndarray
    definitions: list[Row]  # The same as linear rows, for a mixed-integer solver.


def tabulate(algebra: Algebra, tolerance: float) -> list[Table]:
    """Rewrite the algebra in place. Choices that feed no black box are left to completion."""
    inputs = {index for port in algebra.ports for e in port.inputs for index in _indices(e)}
    searched = []
    for selection in find_selections(algebra, inputs):
        own = [r for r in algebra.rows if r.variables and selection.table.keys() >= {*r.variables}]
        allowed = np.flatnonzero(selection.allowed(algebra, own, tolerance))
        if _is_axis(selection, inputs) and len(allowed) > 1:
            selection.keep(allowed)
            algebra.rows[:] = [row for row in algebra.rows if not any(row is r for r in own)]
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


def _indices(expression: Any) -> list[int]:
    return [var.index() for var in variables_in(expression)]


def _is_axis(selection: Selection, inputs: set[int]) -> bool:
    """Not if the inputs are only a few of the binaries: the others are then the algebra's."""
    seen = inputs.intersection(selection.table)
    is_part = seen < set(selection.binaries) and len(seen) < len(selection.options) - 1
    return bool(seen) and (selection.declared is not None or not is_part)


def _make_constant(algebra: Algebra, selection: Selection, position: int) -> None:
    values = ((algebra.x[i], float(column[position])) for i, column in selection.table.items())
    rewrite = substitution(values)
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
        self._owners = {index: each for each in selections for index in each.table}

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
        if others or owner is None:
            return self(expression)
        return self._column(owner, owner.evaluate(self._algebra, [expression])[:, 0])

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if not isinstance(node, SumExpression):
            return super()._rebuild(node, args)
        terms: dict[Selection | None, list[Any]] = {None: []}
        for term in args:
            var = _factors(term)[1]
            is_variable = hasattr(var, "is_variable_type") and var.is_variable_type()
            terms.setdefault(self._owners.get(var.index()) if is_variable else None, []).append(
                term
            )
        folded = terms.pop(None)
        for owner, own in terms.items():
            assert owner is not None
            values = np.sum([c * owner.table[v.index()] for c, v in map(_factors, own)], axis=0)
            folded.append(self._column(owner, values) if own[1:] else own[0])
        return sum(folded) if terms else super()._rebuild(node, args)

    def _column(self, selection: Selection, values: np.ndarray) -> Any:
        """The variable that has these values, which is added if there is none."""
        for index, column in selection.table.items():
            if np.array_equal(column, values):
                return self._algebra.x[index]
        if not np.isfinite(values).all():
            option = selection.options[np.isfinite(values).argmin()]
            raise ModelError(f"An expression of '{selection.name}' is undefined at {option!r}.")
        index = self._algebra.add_variable(
            f"a sum over {selection.name}", values.min(), values.max()
        )
        selection.table[index], self._owners[index] = values, selection
        return self._algebra.x[index]


def _factors(term: Any) -> tuple[float, Any]:
    return tuple(term.args) if isinstance(term, MonomialTermExpression) else (1.0, term)


def _table_of(algebra: Algebra, selection: Selection, inputs: set[int]) -> Table:
    """``inputs`` are the variables that the user wrote into the black boxes' inputs."""
    for index, column in selection.table.items():
        selection.table[index] = np.rint(column) if algebra.integer[index] else column
    sizes = _sort_by_size(algebra, selection)
    shown = [index for index in selection.table if index in inputs]
    columns = {selection.name: selection.options}
    if selection.declared is None:
        columns = {
            algebra.name_of(i): [*map(int if algebra.integer[i] else float, selection.table[i])]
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
    for index, column in selection.table.items():
        algebra.restrict(index, column.min(), column.max())
        algebra.initial[index] = np.nan if start is None else column[start]
    algebra.initial[position] = np.nan if start is None else start
    values = np.column_stack(list(selection.table.values()))
    return Table(axis, position, list(selection.table), values, definitions)


def _sort_by_size(algebra: Algebra, selection: Selection) -> list[float] | None:
    """Put the options of a catalogue in order, and return their sizes. None for a category.

    Binaries make a catalogue if all that the black boxes see of them rises or falls together.
    """
    declared = selection.declared
    if isinstance(declared, ChoiceData) and not declared.is_catalogue:
        return None
    seen = {i: None for port in algebra.ports for e in port.inputs for i in _indices(e)}
    columns = [selection.table[index] for index in seen if index in selection.table]
    columns = [np.array(selection.options, float)] if declared is not None else columns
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
    for indices in (first, selection.binaries, list(selection.table)):
        given = [index for index in indices if not np.isnan(algebra.initial[index])]
        fits = [
            np.isclose(
                selection.table[i],
                algebra.initial[i],
                1e-6,
                1e-6 * np.ptp(selection.table[i]) + 1e-12,
            )
            for i in given
        ]
        if given and np.all(fits, axis=0).sum() == 1:
            return int(np.all(fits, axis=0).argmax())
    return None


def _add_position(algebra: Algebra, selection: Selection) -> int:
    name = f"the position in {selection.name}"
    return algebra.add_variable(name, 0, len(selection.options) - 1, integer=True)


def _definitions(algebra: Algebra, selection: Selection, position: int) -> list[Row]:
    """Linear rows that hold at the lines of the table and nowhere else."""
    x, table, count = algebra.x, selection.table, len(selection.options)
    if all(is_even(column) for column in table.values()):
        lines = {i: (float(c[0]), float(c[-1] - c[0]) / (count - 1)) for i, c in table.items()}
        bodies = [x[i] - first - step * x[position] for i, (first, step) in lines.items()]
    else:
        binaries = {int(table[i].argmax()): i for i in selection.binaries if table[i].any()}
        for k in sorted(set(range(count)) - binaries.keys()):
            binaries[k] = algebra.add_variable(f"option {k} of {selection.name}", 0, 1, True)
            table[binaries[k]] = (np.arange(count) == k).astype(float)
        others = {i: column for i, column in table.items() if i not in binaries.values()}
        bodies = [sum(x[index] for index in binaries.values()) - 1] + [
            x[i] - sum(float(column[k]) * x[index] for k, index in binaries.items() if column[k])
            for i, column in (others | {position: np.arange(count)}).items()
        ]
    name = f"the options of {selection.name}"
    return [Row(name, body, 0.0, 0.0, tuple(_indices(body))) for body in bodies]


def is_even(column: np.ndarray) -> bool:
    """Whether the values are equally spaced, and so a linear function of the position."""
    line = np.linspace(column[0], column[-1], len(column))
    return bool(np.abs(column - line).max() <= 1e-14 * np.abs(column).max())
