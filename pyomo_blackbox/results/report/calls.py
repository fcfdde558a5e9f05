"""The sortable table of calls: its columns, packed for the page's script, and its first rows."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.results.flowsheets import disjuncts_of, has_flowsheets
from pyomo_blackbox.results.history import Record
from pyomo_blackbox.results.report.markup import DIGITS, Html, joined, row, shortened, tag
from pyomo_blackbox.simulation.calls import OK

# The room for the packed columns. The rest of a page takes about a megabyte at most.
_LEAST_BYTES, _BYTES_A_CALL = 3_500_000, 175
_LONGEST_LABEL, _LABEL_SHARE = 2000, 0.2  # No column's distinct texts get more of the room.
_ROWS_A_PAGE, _CELLS_A_PAGE = (20, 500), 8000
_FIRST_ROWS_BYTES = 200_000
_SINGLE = np.finfo(np.float32)


class Column(NamedTuple):
    """A column's numbers, NaN where missing. With ``labels`` they are positions among those."""

    title: str
    values: np.ndarray
    labels: list[str] | None = None

    def cell(self, index: int) -> Any:
        return self.values[index] if self.labels is None else self.labels[self.values[index]]


def status_of(record: Record) -> str:
    if record.status != OK:
        return record.status
    return "feasible" if record.feasible else "infeasible"


def read_history(history: Iterable[Record]) -> tuple[list[Record], list[Column]]:
    """Return the records without their outputs, and those as columns, which take less memory."""
    records, rows = [], []
    names: list[str] = []
    for record in history:
        records.append(replace(record, outputs={}))
        rows.append(np.array(list(record.outputs.values()), dtype=float))
        names = names or list(record.outputs)
    return records, list(map(Column, names, np.transpose(rows)))


def calls_table(found: Any, outputs: list[Column]) -> Html:
    """Return the table with its first rows, and the data from which the script draws the others."""
    records = found.history
    room = max(_LEAST_BYTES, _BYTES_A_CALL * len(records))

    def column(title: str, values: Any) -> Column:
        return _column(title, list(values), _LABEL_SHARE * room)

    names = list(found._maximized)
    leading = [
        column("index", (r.index for r in records)),
        column("status", map(status_of, records)),
        *(column(name, (r.objectives.get(name) for r in records)) for name in names),
        *([] if names else [column("objective", (r.objective for r in records))]),
        column("violation", (r.violation for r in records)),
    ]
    if has_flowsheets(found):
        flowsheets = (", ".join(disjuncts_of(r, found)) for r in records)
        leading.append(column("flowsheet", flowsheets))
    trailing = [
        column("seconds", (round(r.seconds, 3) for r in records)),
        column("step", (r.step for r in records)),
        column("error", (r.error.strip() for r in records)),
    ]
    inputs = [column(name, [r.inputs.get(name) for r in records]) for name in found.variables]
    room -= sum(len(_packed(each)) for each in leading + trailing)
    middle = list(_fitting(inputs + outputs, room, is_single=False))
    if is_single := len(middle) < len(inputs + outputs):
        middle = list(_fitting(inputs + outputs, room, is_single=True))
    packed = [*map(_packed, leading), *(text for _, text in middle), *map(_packed, trailing)]
    columns = [*leading, *(each for each, _ in middle), *trailing]
    left_out = len(inputs + outputs) - len(middle)
    hint = "Click a title to sort. The index is the record's place in results.blackbox.history."
    if is_single:
        hint += " Inputs and outputs are kept in single precision."
    if left_out:
        hint += f" The last {left_out} of them are left out; history.to_csv() writes them all."
    return joined([tag("p", hint, class_="hint"), _markup(found, columns, packed)])


def _column(title: str, values: list[Any], label_bytes: float) -> Column:
    """Return a column of numbers, or of labels if some value is text. Long labels are cut."""
    if not any(issubclass(kind, str) for kind in set(map(type, values))):
        return Column(title, np.array(values, dtype=float))
    texts, length = ["" if value is None else str(value) for value in values], _LONGEST_LABEL
    while True:
        cut = {text: shortened(text, length) for text in set(texts)}
        labels = sorted(set(cut.values()), key=lambda label: (label.casefold(), label))
        if length == 1 or len(_json(labels)) <= label_bytes:
            break
        length = max(min(length, max(map(len, labels))) * 2 // 3, 1)
    places = {label: place for place, label in enumerate(labels)}
    return Column(title, np.array([places[cut[text]] for text in texts]), labels)


def _fitting(columns: list[Column], room: int, is_single: bool) -> Iterator[tuple[Column, str]]:
    """Yield the first columns, each with its packed form, until the room is used up."""
    for column in columns:
        packed = _packed(column, is_single)
        room -= len(packed)
        if room < 0:
            return
        yield column, packed


def _packed(column: Column, is_single: bool = False) -> str:
    """Return a column as JSON, with its numbers in the smallest binary type that holds them."""
    values = column.values
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    is_whole = bool((sizes == np.rint(sizes)).all())
    largest = 2**24 if is_whole else _SINGLE.max
    fits_single = sizes.max(initial=0) <= largest and sizes.min(initial=1) >= _SINGLE.tiny
    if is_whole and ((values >= 0) & (values < 256)).all():
        kind = "u1"
    else:
        kind = "f4" if fits_single and (is_whole or is_single) else "f8"
    data = base64.b64encode(values.astype(f"<{kind}").tobytes()).decode()
    return _json({"type": kind, "data": data, "labels": column.labels})


def _json(value: Any) -> str:
    """Return ASCII JSON that cannot end the script element that it stands in."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _markup(found: Any, columns: list[Column], packed: list[str]) -> Html:
    count, is_text = len(found.history), [column.labels is not None for column in columns]
    page_size = int(np.clip(_CELLS_A_PAGE // len(columns), *_ROWS_A_PAGE)) // 10 * 10
    best = sorted({record.index for record in found.front or [found.best] if record})
    titles = (
        tag("th", tag("button", column.title, type="button"), class_="text" if left else None)
        for column, left in zip(columns, is_text)
    )
    rows, size = [], 0  # For a reader that runs no script.
    for place, record in enumerate(found.history[:page_size]):
        kind = "best" if record.index in best else status_of(record)
        rows.append(row((column.cell(place) for column in columns), is_text, kind))
        size += len(rows[-1].encode(errors="backslashreplace"))
        if size > _FIRST_ROWS_BYTES:
            break
    body = tag("table", tag("thead", tag("tr", *titles)), tag("tbody", *rows), id="calls")
    settings = _json({"pageSize": page_size, "digits": DIGITS, "best": best})
    data = Html(f'{{"settings":{settings},"columns":[{",".join(packed)}]}}')
    return joined(
        [
            tag("nav", tag("span", f"1 to {len(rows)} of {count}"), id="pages"),
            tag("div", body, class_="scroll tall"),
            tag("script", data, type="application/json", id="calls-data"),
        ]
    )
