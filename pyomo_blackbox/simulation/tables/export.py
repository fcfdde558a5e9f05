"""Writes tables that read back exactly and are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import math
import numbers
import os
import re
from collections.abc import Iterable
from typing import Any

RUN_COLUMNS = ("objective", "violation", "status", "seconds", "step", "error")  # Of a history.
_LONGEST_CELL = 32_000  # A spreadsheet holds little more.
_LOOKS_LIKE_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def write_csv(
    path: str | os.PathLike[str], header: Iterable[Any], rows: Iterable[Iterable[Any]]
) -> None:
    """Write UTF-8. Floats keep every digit; None and NaN are empty cells."""
    name = os.path.expanduser(path)
    with open(name, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_as_text(str(title)) for title in header)
        writer.writerows(map(cell_text, row) for row in rows)


def is_history(titles: Iterable[Any]) -> bool:
    """Whether these are the titles of an exported history."""
    return {str(title).removesuffix(" (run)") for title in titles}.issuperset(RUN_COLUMNS)


def original_text(cell: str) -> str:
    """A cell without the apostrophe that kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and _LOOKS_LIKE_FORMULA.match(cell) else cell


def cell_text(value: Any) -> str:
    """A value as it is written."""
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else repr(float(value))
    return _as_text(str(value))


def _as_text(text: str) -> str:
    text = text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()[:_LONGEST_CELL]
    return "'" + text if _LOOKS_LIKE_FORMULA.match(text) else text
