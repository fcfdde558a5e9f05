"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

_MISSING = {"", "nan", "na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "-", "--", "—"}
_WORDS = {"true": 1.0, "false": 0.0, "∞": math.inf, "-∞": -math.inf}
_INFINITY = re.compile(r"[+-]?inf(inity)?")
_EXPONENT = r"(?:[ed][+-]?\d+)?"
# With a decimal point, and with a decimal comma. "1.234" and "1,234" fit both.
_STYLES = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"
        rf"|[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_LONGEST_NUMBER = 400
# Most cells are like this, and skipping the general rules reads them several times faster.
_PLAIN = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})(?:e[+-]\d+)?", re.ASCII)


class Uncalculated(str):
    """A spreadsheet formula that was saved without its value."""


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return not _PLAIN.fullmatch(cell) and _clean(cell) in _MISSING
    return cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell))


def is_number(cell: Any) -> bool:
    """Whether a cell can be read as a number in some style."""
    return bool(_readings(cell))


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks of the cells that can be read in one style only."""
    shown: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and len(readings := _readings(cell)) == 1:
            shown.update(readings)
    return shown


def decimal_mark(shown: set[str], usual: str | None) -> str | None:
    """The one mark that is shown; ``usual`` if there is none; None if there are both."""
    if len(shown) == 1:
        return min(shown)
    return None if shown else usual


def to_number(cell: Any, mark: str | None) -> float | None:
    """None for an empty cell. A ``ValueError`` says why a cell cannot be read.

    ``mark`` is "." or ","; "" takes a point as decimal but does not presume thousands.
    """
    if is_missing(cell):
        return None
    readings = _readings(cell)
    if not readings:
        raise ValueError(_why_not(cell))
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if mark or (mark == "" and "," not in cell):
        return readings[mark or "."]
    low, high = sorted(readings.values(), key=abs)
    raise ValueError(
        f"{cell!r} could be {low:g} or {high:g}; write it without a thousands separator, or with "
        "a fourth decimal"
    )


def _readings(cell: Any) -> dict[str, float]:
    """A cell's value under each decimal mark that fits it."""
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return dict.fromkeys(_STYLES, float(cell))
        except OverflowError:
            return {}
    if not isinstance(cell, str) or isinstance(cell, Uncalculated) or len(cell) > _LONGEST_NUMBER:
        return {}
    text = _clean(cell)
    if text in _WORDS or _INFINITY.fullmatch(text):
        return dict.fromkeys(_STYLES, _WORDS[text] if text in _WORDS else float(text))
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text.replace("d", "e")).replace(",", "."))
        for mark, style in _STYLES.items()
        if style.fullmatch(text)
    }


def _clean(cell: str) -> str:
    text = cell.strip().lower()
    if not text.isascii():
        # Only width and spaces are normalized: NFKC would also turn 10² into 102.
        text = re.sub(r"[\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
        text = re.sub(r"[\ufeff\u200b-\u200f]", "", re.sub(r"\s", " ", text))
        text = re.sub("[\u2212\u2013]", "-", text).strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return re.sub(r"^(-?)[$€£] ?| ?[$€£]$", r"\1", text.removeprefix("'"))


def _why_not(cell: Any) -> str:
    if isinstance(cell, Uncalculated):
        return f"the formula {cell} has no saved value; open the file in a spreadsheet and save it"
    if isinstance(cell, str) and cell.strip().endswith("%"):
        return f"{cell!r} could be a fraction or a percentage; write the number that the model uses"
    if hasattr(cell, "isoformat"):
        return f"{cell} is a date or a time, not a number"
    return f"{cell!r:.80} is not a number"
