"""Reads earlier results from tables as people save them, and never guesses at a number."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_blackbox.errors import DataError
from pyomo_blackbox.simulation.journal import is_journal
from pyomo_blackbox.simulation.tables.cells import (
    Column,
    Header,
    HeaderMatcher,
    Names,
    Unlisted,
    decimal_mark,
    fold,
    is_history,
    is_missing,
    is_number,
    marks_shown,
    title_of,
    to_number,
)
from pyomo_blackbox.simulation.tables.sources import SourceTable, tables_of

__all__ = ["Column", "Remarks", "TableRow", "is_journal", "read_rows"]

_LOGGER = logging.getLogger("pyomo_blackbox")
_MOST_TITLE_ROWS = 100
_FAILURES = {"failed", "fail", "failure", "error", "crashed", "timeout", "timedout"}
_SPREADSHEET_ERRORS = {"#div/0!", "#num!", "#value!"}
UNFINISHED = "unfinished"
_CUT_SHORT = {"outage", UNFINISHED}  # A row of such a status lacks outputs for a known reason.
_SUCCESSES = {"ok", "success", "successful", "done", "complete", "completed", "converged"}
_TOTALS = {"total", "totals", "grandtotal", "subtotal", "sum"}
_AVERAGES = {"mean", "average", "median"}  # Such a row may also be a run at average conditions.


class TableRow(NamedTuple):
    """The values of one row of earlier data.

    ``outputs`` is None if the row failed or lacks any.

    ``partial`` holds the outputs that such a row does give, with None for the others. A
    column of names gives the option, or else the text that is none of them.
    """

    inputs: list[Any]
    outputs: list[float] | None
    failed: bool
    optional: list[Any]
    partial: Sequence[float | None] = ()


@dataclass
class Remarks:
    """What reading passed over or presumed.

    ``spare_titles`` are those of columns that were not wanted, and ``n_elsewhere`` counts the rows
    that ``where`` left out.
    """

    notes: list[str] = field(default_factory=list)
    spare_titles: list[str] = field(default_factory=list)
    n_elsewhere: int = 0
    is_history: bool = False


class _Found(NamedTuple):
    """A table's best candidate for a header, and how many rows lie above it."""

    table: SourceTable
    header: Header
    depth: int
    label: Any
    titles: Sequence[Any]


def read_rows(
    source: Any,
    inputs: Sequence[Column],
    outputs: Sequence[Column],
    optional: Sequence[Column] = (),
    where: Sequence[tuple[Column, float]] = (),
    remarks: Remarks | None = None,
) -> list[TableRow]:
    """The rows of a CSV or xlsx file, a DataFrame or a list of mappings.

    The source must have every input column, and either every output column or none. A row that
    has another number in a column of ``where`` is left out.
    """
    columns = [*inputs, *outputs, *optional, *(column for column, _ in where)]
    names = (str(option) for column in columns for option in column.options)
    tables = tables_of(source, spaces_matter=any(name.startswith(" ") for name in names))
    if not tables:
        return []
    found = _find_header(tables, columns, len(inputs))
    reader = _RowReader(found, columns, len(inputs), len(outputs), remarks or Remarks())
    reader.check_header()
    return reader.read({i: value for i, (_, value) in enumerate(where, len(columns) - len(where))})


def _find_header(tables: Sequence[SourceTable], columns: Sequence[Column], inputs: int) -> _Found:
    matcher = HeaderMatcher(columns)

    def merit(found: _Found) -> tuple[int, int, int]:
        places = found.header.places
        width = len(found.titles) if places and found.table.delimiter != " " else 0
        return sum(index < inputs for index in places), len(places), width

    best = [
        max(candidates, key=lambda found: merit(found)[:2])
        for table in tables
        if (candidates := _candidates(table, matcher))
    ]
    if not best:
        raise DataError(f"{tables[0].name} is empty, or is not a table.")
    chosen = max(best, key=lambda found: (*merit(found), _names_found(found, columns)))
    rivals = [f.table.name for f in best if f.table.is_sheet and merit(f)[:2] == merit(chosen)[:2]]
    if len(rivals) > 1 and merit(chosen)[0] == inputs:
        raise DataError(
            f"Several sheets have the wanted columns: {'; '.join(rivals)}. Hide or delete the "
            "others, or pass pandas.read_excel(path, sheet_name=...)."
        )
    return chosen


def _names_found(found: _Found, columns: Sequence[Column]) -> int:
    """How many options with accents a table names: only the right encoding reads them."""
    count = 0
    for index, place in found.header.places.items():
        names = {fold(option) for option in columns[index].options if not str(option).isascii()}
        with contextlib.suppress(DataError):
            rows = found.table.rows() if names else ()
            count += len(names & {fold(cells[place]) for _, cells in rows if place < len(cells)})
    return count


def _candidates(table: SourceTable, matcher: HeaderMatcher) -> list[_Found]:
    found = []
    # Under the wrong delimiter a file need not parse. Under the right one, reading reports it.
    with contextlib.suppress(DataError):
        for depth, (label, cells) in enumerate(itertools.islice(table.rows(), _MOST_TITLE_ROWS)):
            if any(map(title_of, cells)):
                found.append(_Found(table, matcher.match(cells), depth, label, cells))
    return found


class _RowReader:
    """Reads the rows below one table's header."""

    def __init__(
        self, found: _Found, columns: Sequence[Column], inputs: int, outputs: int, remarks: Remarks
    ) -> None:
        self._found, self._columns, self._remarks = found, columns, remarks
        self._table, self._places = found.table, found.header.places
        self._inputs = range(inputs)
        self._outputs = range(inputs, inputs + outputs)
        self._optional = range(inputs + outputs, len(columns))
        self._is_file = self._table.delimiter is not None or self._table.is_sheet
        self._marks: dict[int, str | None] = {}
        self._partial: list[str] = []
        self._skipped: list[Any] = []
        self._is_history = remarks.is_history = is_history(map(title_of, found.titles))
        is_typed = self._table.delimiter is None
        self._named = {
            i: Names(columns[i].options, is_typed) for i in self._places if columns[i].options
        }
        self._others: set[tuple[int, Any]] = set()  # Cells that only resemble an option.

    def check_header(self) -> None:
        found = self._found
        where = f"{self._table.name}, row {found.label}"
        if found.header.ambiguity:
            raise DataError(f"{where}: {found.header.ambiguity}.")
        has_outputs = any(index in self._places for index in self._outputs)
        needed = [*self._inputs, *(self._outputs if has_outputs else ())]
        titles = [title for title in map(title_of, found.titles) if title]
        if missing := [self._columns[i].name for i in needed if i not in self._places]:
            raise DataError(
                f"{where}: there is no column for {', '.join(map(repr, missing))}. The titles in "
                f"that row are {titles!r:.500}."
            )
        if self._outputs and not has_outputs and len(titles) > len(self._places):
            names = [self._columns[index].name for index in self._outputs]
            self._warn(
                f"{where}: none of {titles!r:.500} is an output ({names!r:.500}), so the rows will "
                "be simulated."
            )
        wanted = set(self._places.values())
        spare = (title for place, title in enumerate(found.titles) if place not in wanted)
        self._remarks.spare_titles += map(title_of, spare)

    def _warn(self, note: str) -> None:
        _LOGGER.warning("%s", note)
        self._remarks.notes.append(note)

    def _check_spellings(self, index: int, cells: list[Any]) -> None:
        """A history spells each option one way, so two spellings in it were two options."""
        names = self._named[index]
        padded = (o for o in self._columns[index].options if str(o).startswith(" "))
        for option in padded if self._table.is_trimmed else ():
            if (
                option not in cells
                and (bare := option.lstrip(" ")) in cells
                and names.exactly(bare)
            ):
                self._warn(
                    f"In {self._table.name}, spaces before a value were taken for padding, so any "
                    f"{option!r:.80} was read as {bare!r:.80}. If there is one, put it in quotes."
                )
        for option, spellings in names.spellings(cells).items():
            exact = [cell for cell in spellings if names.exactly(cell) is not None]
            if self._is_history and len(spellings) > 1:
                if isinstance(option, str) and exact:
                    exact = [max(exact, key=len)]  # Beside the name '1, a plain 1 was the number.
                self._others.update((index, cell) for cell in spellings if cell not in exact)
            elif inexact := [cell for cell in spellings if cell not in exact]:
                self._remarks.notes.append(
                    f"In {self._table.name}, {inexact[0]!r:.80} was read as {option!r:.80}."
                )

    def read(self, where: dict[int, float]) -> list[TableRow]:
        body = list(self._body())
        for index in self._named:
            self._check_spellings(index, [self._cell(cells, index) for _, cells in body])
        shown = {i: marks_shown(self._cell(cells, i) for _, cells in body) for i in self._places}
        anywhere = set().union(*(own for i, own in shown.items() if i not in self._named))
        # Semicolons suggest decimal commas, so there "1.234" alone settles nothing.
        usual = None if self._table.delimiter == ";" else ""
        self._marks = {i: decimal_mark(own or anywhere, usual) for i, own in shown.items()}
        rows = [
            self._row(label, cells)
            for label, cells in body
            if all(self._number(label, cells, i) in (None, value) for i, value in where.items())
        ]
        self._remarks.n_elsewhere = len(body) - len(rows)
        self._check_statuses(body)
        if self._partial:
            self._warn(
                f"{self._partial[0]} is empty. Rows that lack some outputs ({len(self._partial)} "
                "in all) will be simulated."
            )
        if self._skipped:
            self._remarks.notes.append(
                f"{self._table.name}, row {self._skipped[0]} was taken for a comment or a summary, "
                f"and left out ({len(self._skipped)} such in all)."
            )
        return rows

    def _check_statuses(self, body: Sequence[tuple[Any, Sequence[Any]]]) -> None:
        """Warn of a status that may mean a failure, since its row is taken for a result."""
        column, known = self._found.header.status, _SUCCESSES | _FAILURES | _CUT_SHORT
        statuses = (
            (label, cells[column])
            for label, cells in body
            if column is not None and column < len(cells)
        )
        unknown = [
            (label, status)
            for label, status in statuses
            if not is_missing(status) and fold(str(status)) not in known | {"undefined"}
        ]
        if unknown:
            self._warn(
                f"{self._table.name}, row {unknown[0][0]} has the unknown status "
                f"{unknown[0][1]!r:.80}, and was taken for a success ({len(unknown)} such in all). "
                "Write 'failed' if it was none."
            )

    def _body(self) -> Iterator[tuple[Any, Sequence[Any]]]:
        """The rows below the header, less empty rows, notes, units and repeated headers."""
        rows = itertools.islice(self._table.rows(), self._found.depth + 1, None)
        titles = [title_of(cell) for cell in self._found.titles]
        may_be_units = self._is_file
        for label, cells in rows:
            if len(titles) == 1 and self._table.delimiter:
                cells = [self._table.delimiter.join(cells).rstrip(",; ")]  # A decimal comma.
            if self._names_options(cells):
                may_be_units = False
                self._check_width(label, cells)
                yield label, cells
                continue
            wanted = [self._cell(cells, index) for index in self._places]
            filled = [cell for cell in wanted if not is_missing(cell)]
            has_option = any(self._option(cells, index) is not None for index in self._named)
            if not has_option and not any(map(is_number, filled)):
                is_units = may_be_units and len(wanted) > 1 and all(map(_is_words, filled))
                repeats = list(map(title_of, cells)) == titles
                is_run = self._has_failed(cells) and any(
                    self._has_text(cells, i) for i in self._named
                )
                if not is_run and (not filled or is_units or repeats or self._is_note(cells)):
                    may_be_units = may_be_units and not filled
                    continue
            may_be_units = False
            if not self._is_comment(cells) and not self._is_summary(label, cells):
                self._check_width(label, cells)
                yield label, cells
            elif any(map(is_number, filled)):
                self._skipped.append(label)

    def _has_text(self, cells: Sequence[Any], index: int) -> bool:
        """In a history, "none" or "-" in a column of names is a name too."""
        cell = self._cell(cells, index)
        return (
            bool(cell.strip())
            if self._is_history and isinstance(cell, str)
            else not is_missing(cell)
        )

    def _verdicts(self, cells: Sequence[Any]) -> set[str]:
        """The words in a row's outputs and status."""
        status = self._found.header.status
        verdicts = [self._cell(cells, index) for index in self._outputs]
        verdicts += [cells[status]] if status is not None and status < len(cells) else []
        return {fold(cell) for cell in verdicts if isinstance(cell, str)}

    def _has_failed(self, cells: Sequence[Any]) -> bool:
        return bool(self._verdicts(cells) & _FAILURES)

    def _names_options(self, cells: Sequence[Any]) -> bool:
        """Whether a row begins with an option, which is data even if it reads "mean" or "#3"."""
        first = [index for index in self._named if self._places[index] == 0]
        return bool(first) and self._option(cells, first[0]) is not None

    def _option(self, cells: Sequence[Any], index: int) -> Any:
        cell = self._cell(cells, index)
        is_other = self._others and isinstance(cell, Hashable) and (index, cell) in self._others
        return None if is_other else self._named[index].find(cell)

    def _value(self, label: Any, cells: Sequence[Any], index: int) -> Any:
        if index not in self._named:
            return self._number(label, cells, index)
        cell, option = self._cell(cells, index), self._option(cells, index)
        if option is not None or not self._has_text(cells, index):
            return option
        return Unlisted(cell)

    def _is_note(self, cells: Sequence[Any]) -> bool:
        texts = [cell for cell in cells if not is_missing(cell)]
        fills_row = len(texts) >= len(self._found.titles)
        return self._is_file and not fills_row and all(map(_is_words, texts))

    def _is_comment(self, cells: Sequence[Any]) -> bool:
        """A line that was commented out. In a column of labels, "#3" is a label."""
        first = title_of(cells[0])
        is_marked = first.startswith("#") and not first.endswith(("!", "?", "N/A"))
        is_label = 0 not in self._places.values() and first[1:].isdigit()
        return self._table.delimiter is not None and is_marked and not is_label and first != "###"

    def _is_summary(self, label: Any, cells: Sequence[Any]) -> bool:
        first = next(place for place, cell in enumerate(cells) if not is_missing(cell))
        word = fold(cells[first]).rstrip(":")
        if word not in _AVERAGES:
            return word in _TOTALS
        if not all(is_number(self._cell(cells, i)) or i in self._named for i in self._inputs):
            return True
        raise DataError(
            f"{self._table.name}, row {label}, column {first + 1}: {cells[first]!r} suggests a "
            "summary and not a run. Delete the row, or give it another label."
        )

    def _check_width(self, label: Any, cells: Sequence[Any]) -> None:
        width = len(self._found.titles)
        if self._table.delimiter == " " and len(cells) != width:
            raise DataError(
                f"{self._table.name}, row {label}: there are {len(cells)} values for {width} "
                "titles, and spaces do not show which is which. Separate them with commas."
            )
        while self._table.delimiter == "," and not title_of(self._found.titles[width - 1]):
            width -= 1
        if self._table.delimiter is not None and any(map(is_number, cells[width:])):
            raise DataError(
                f"{self._table.name}, row {label}, column {width + 1}: there are more values than "
                "titles. Give each column a title; with decimal commas, separate by semicolons."
            )

    def _row(self, label: Any, cells: Sequence[Any]) -> TableRow:
        inputs = []
        for index in self._inputs:
            value = self._value(label, cells, index)
            if value is None or not (isinstance(value, str) or math.isfinite(value)):
                needed = "one of its options" if index in self._named else "a finite number"
                raise DataError(f"{self._where(label, index)}: an input needs {needed}.")
            inputs.append(value)
        optional = [self._value(label, cells, index) for index in self._optional]
        words = self._verdicts(cells)
        if words & _FAILURES:
            return TableRow(inputs, None, True, optional, self._partial_outputs(label, cells))
        values = [self._number(label, cells, index) for index in self._outputs]
        outputs = [value for value in values if value is not None]
        if not all(map(math.isfinite, outputs)):
            return TableRow(inputs, None, True, optional, self._partial_outputs(label, cells))
        if None not in values:
            return TableRow(inputs, outputs, False, optional)
        if outputs and not words & _CUT_SHORT:
            self._partial.append(self._where(label, self._outputs[values.index(None)]))
        return TableRow(inputs, None, False, optional, values if outputs else ())

    def _partial_outputs(self, label: Any, cells: Sequence[Any]) -> Sequence[float | None]:
        """A failed row's outputs, with None for each that is empty, infinite or marked failed.

        One that has a number for every output holds placeholders, and not results.
        """
        values: list[float | None] = []
        for index in self._outputs:
            word = fold(self._cell(cells, index))
            is_marked = word in _FAILURES or word in _SPREADSHEET_ERRORS
            try:
                value = None if is_marked else self._number(label, cells, index)
            except DataError:
                return ()
            values.append(value if value is not None and math.isfinite(value) else None)
        return values if 0 < values.count(None) < len(values) else ()

    def _cell(self, cells: Sequence[Any], index: int) -> Any:
        place = self._places.get(index, len(cells))
        return cells[place] if place < len(cells) else None

    def _number(self, label: Any, cells: Sequence[Any], index: int) -> float | None:
        try:
            return to_number(self._cell(cells, index), self._marks.get(index))
        except ValueError as error:
            raise DataError(f"{self._where(label, index)}: {error}.") from None

    def _where(self, label: Any, index: int) -> str:
        title = title_of(self._found.titles[self._places[index]])
        return f"{self._table.name}, row {label}, column {title!r}"


def _is_words(cell: Any) -> bool:
    """Text such as a unit or a remark, as opposed to a number that was written badly."""
    if not isinstance(cell, str) or is_number(cell):
        return False
    text = cell.strip()
    return text.startswith("1/") or not (text[0] in "0123456789+-.=" or ";" in text or "\t" in text)
