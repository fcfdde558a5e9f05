"""Turns CSV files, workbooks, DataFrames and mappings into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_blackbox.errors import DataError
from pyomo_blackbox.simulation.tables.cells import Uncalculated, is_history

LARGEST_FILE = 100 * 10**6
_MOST_CELLS = 20 * 10**6
_MOST_ROWS = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Only titles can differ between these, and the one under which the titles match is taken.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-2", "iso8859-15"),
    *("cp850", "cp437", "cp866", "mac-roman", "cp932", "gbk", "cp949", "cp950"),
)
_DELIMITERS = (",", ";", "\t", "|", " ")
_END = "\ud800"  # A lone surrogate, which no decoded file holds.

Rows = Iterator[tuple[Any, Sequence[Any]]]


class SourceTable(NamedTuple):
    """One way to read a source. ``rows()`` yields each row's label and cells, from the top."""

    name: str
    rows: Callable[[], Rows]
    delimiter: str | None = None
    is_sheet: bool = False
    is_trimmed: bool = False  # Whether spaces after a delimiter are dropped as padding.


def tables_of(source: Any, spaces_matter: bool = False) -> list[SourceTable]:
    """A workbook's sheets, a text file under each encoding and delimiter, or the one table.

    Spaces after a delimiter are padding, but part of the cell in a history. If ``spaces_matter``,
    they are so in any file whose first line is not padded.
    """
    if isinstance(source, str | os.PathLike):
        return _from_file(os.path.expanduser(os.fspath(source)), spaces_matter)
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        return [_from_frame(source)]
    if isinstance(source, Mapping):
        source = _records_of(source)
    records = list(source) if isinstance(source, Iterable) else None
    if records is None or not all(isinstance(record, Mapping) for record in records):
        raise DataError(
            "Earlier data must be a journal, a history, a CSV or xlsx file, a DataFrame or a list "
            f"of mappings from names to values, not {source!r:.100}."
        )
    titles = list({title: None for record in records for title in record})
    body = [[record.get(title) for title in titles] for record in records]
    return [_in_memory("the earlier data", titles, range(1, len(body) + 1), body)] * bool(body)


def _records_of(columns: Mapping[Any, Any]) -> list[Mapping[Any, Any]]:
    if not all(isinstance(c, Iterable) and not isinstance(c, str) for c in columns.values()):
        return [columns]
    try:
        return [dict(zip(columns, row)) for row in zip(*columns.values(), strict=True)]
    except ValueError as error:
        raise DataError("The columns of the earlier data differ in length.") from error


def _from_frame(frame: Any) -> SourceTable:
    labels = list(frame.index)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None)
    body = list(cells.itertuples(index=False, name=None))
    return _in_memory("the DataFrame", list(frame.columns), labels, body)


def _in_memory(name: str, titles: list[Any], labels: Iterable[Any], body: list[Any]) -> SourceTable:
    rows = [("of titles", titles), *zip(labels, body)]
    return SourceTable(name, lambda: iter(rows))


def _from_file(path: str, spaces_matter: bool) -> list[SourceTable]:
    try:
        with open(path, "rb") as file:
            _check_size(path, os.fstat(file.fileno()).st_size)
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise DataError(f"Cannot read the earlier data in {path}: {error.strerror}.") from error
    _check_size(path, len(data))
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV.")
    return [
        _text_table(path, data, encoding, delimiter, spaces_matter)
        for encoding in _encodings(data)
        for delimiter in _DELIMITERS
    ]


def _check_size(path: str, size: int) -> None:
    if size > LARGEST_FILE:
        raise DataError(
            f"{path} is too large: it holds {size / 1e6:,.0f} MB, and the limit for earlier data "
            f"is {LARGEST_FILE // 10**6} MB. Keep the rows that matter, or pass a DataFrame."
        )


def _encodings(data: bytes) -> Sequence[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    if data.count(0, 0, 400) > len(data[:400]) / 4:
        return ["utf-16-le", "utf-16-be"]
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")
    return ["utf-8"]


def _text_table(
    path: str, data: bytes, encoding: str, delimiter: str, spaces_matter: bool
) -> SourceTable:
    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline=""):
            line = line.replace("\0", "\ufffd").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
            yield re.sub(r"^#\s+", "#", line.strip()) if delimiter == " " else line
        yield _END

    titles = next(lines()).rstrip().split(delimiter)
    is_tight = len(titles) > 1 and not any(title.startswith(" ") for title in titles)
    is_trimmed = delimiter == " " or not (is_history(titles) or (spaces_matter and is_tight))

    def rows() -> Rows:
        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=is_trimmed)
        number = 0
        try:
            for number, cells in enumerate(reader, start=1):
                if cells == [_END]:
                    return
                if cells and cells[-1].endswith(_END):
                    raise DataError(f"{path}, row {number}: a quotation mark is never closed.")
                yield number, cells
        except csv.Error as error:
            raise DataError(f"{path}, row {number + 1}: this is not CSV ({error}).") from error

    return SourceTable(path, rows, delimiter, is_trimmed=is_trimmed)


def _from_workbook(path: str, data: bytes) -> list[SourceTable]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            _check_size(f"{path}, unpacked,", sum(part.file_size for part in archive.infolist()))
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            pairs = list(zip(values.worksheets, formulas.worksheets))
            visible = [pair for pair in pairs if pair[0].sheet_state == "visible"]
            return [_sheet_table(path, *pair) for pair in visible]
    except DataError:
        raise
    except Exception as error:  # openpyxl lets its parsers' own errors through.
        raise DataError(f"{path} cannot be read as an xlsx workbook: {error}") from error


def _sheet_table(path: str, values: Any, formulas: Any) -> SourceTable:
    name, rows, size = f"{path}, sheet {values.title!r}", [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    for number, (cells, sources) in enumerate(zip(values.rows, formulas.rows), start=1):
        size += len(cells)
        if size > _MOST_CELLS or number > _MOST_ROWS:
            raise DataError(f"{name} is too large: the limit is {_MOST_CELLS:,} cells.")
        if row := list(map(_sheet_cell, cells, sources)):
            rows.append((number, row))
    return SourceTable(name, lambda: iter(rows), is_sheet=True)


def _sheet_cell(cell: Any, source: Any) -> Any:
    if cell.value is None and source.data_type == "f" and cell.data_type == "n":
        return Uncalculated(getattr(source.value, "text", source.value))
    return cell.value
