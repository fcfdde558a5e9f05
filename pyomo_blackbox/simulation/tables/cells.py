"""The cells of a table as people and spreadsheets write them: numbers, titles and names.

What is written here reads back exactly, and is safe to open in a spreadsheet.
"""

from __future__ import annotations

import csv
import decimal
import math
import numbers
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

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
    """Return a cell's number, or None if it is empty. A ``ValueError`` says why it has none.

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


def error_title(output: str) -> str:
    """The title of the column that holds an output's standard errors."""
    return f"standard error of {output}"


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


_UNIT = re.compile(r"\s*\([^()]*\)$|\s+\[[^\[\]]*\]$|\[[^\[\]\d][^\[\]]*\]$")


class Column(NamedTuple):
    """A wanted column, and other titles that it may have. With ``options``, it holds names."""

    name: str
    aliases: Sequence[str] = ()
    options: Sequence[Any] = ()


class Header(NamedTuple):
    """The columns that a row of titles has.

    ``places`` gives the cell of each column found; ``ambiguity`` says what is ambiguous.
    """

    places: dict[int, int]
    status: int | None
    ambiguity: str


def fold(text: Any) -> str:
    """Text without what people vary freely: case, spacing, underscores and invisible marks."""
    plain = unicodedata.normalize("NFKC", str(text)).casefold()
    return re.sub(r"[\s_\ufeff\u200b-\u200f\u00ad]", "", plain)


def title_of(cell: Any) -> str:
    return "" if cell is None else original_text(str(cell)).strip().lstrip("\ufeff")


class HeaderMatcher:
    """Finds the wanted columns among the titles that people give them.

    An exact name beats an exact alias, which beats a match that ignores case or a unit.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._ranks: list[dict[str, set[int]]] = [defaultdict(set) for _ in range(4)]
        for index, column in enumerate(columns):
            self._ranks[0][column.name].add(index)
            self._ranks[2][fold(column.name)].add(index)
            for alias in map(str, column.aliases):
                self._ranks[1][alias].add(index)
                self._ranks[3][fold(alias)].add(index)

    def match(self, cells: Sequence[Any]) -> Header:
        titles = [title_of(cell) for cell in cells]
        fits = {place: fit for place, title in enumerate(titles) if (fit := self._fit(title))}
        places, ambiguity = self._assign(fits, titles)
        spare = {fold(t): place for place, t in enumerate(titles) if place not in places.values()}
        # A history adds "(run)" if a variable has taken the name.
        return Header(places, spare.get("status(run)", spare.get("status")), ambiguity)

    def _fit(self, title: str) -> tuple[int, list[int]] | None:
        """The best rank at which a title names any columns, and those columns."""
        bare = title.lstrip("#").strip()  # numpy.savetxt writes its header as a comment.
        for demotion, text in enumerate((title, bare, _UNIT.sub("", bare))):
            keys = (text, text, fold(text), fold(text))
            for rank, (names, key) in enumerate(zip(self._ranks, keys)):
                if key and key in names:
                    return 4 * demotion + rank, sorted(names[key])
        return None

    def _assign(
        self, fits: dict[int, tuple[int, list[int]]], titles: Sequence[str]
    ) -> tuple[dict[int, int], str]:
        places: dict[int, int] = {}
        ambiguity = ""
        for place, (rank, candidates) in sorted(fits.items(), key=lambda item: item[1][0]):
            open_ones = [c for c in candidates if c not in places or fits[places[c]][0] == rank]
            names = " or ".join(repr(self._columns[c].name) for c in open_ones)
            if len(open_ones) > 1:
                ambiguity = (
                    f"column {place + 1}, {titles[place]!r}, could be {names}; use a full name"
                )
            elif open_ones and open_ones[0] in places:
                first = places[open_ones[0]]
                ambiguity = (
                    f"column {first + 1}, {titles[first]!r}, and column {place + 1}, "
                    f"{titles[place]!r}, could both be {names}; rename one"
                )
            places.update(dict.fromkeys(open_ones, place))
        return places, ambiguity


class Unlisted(str):
    """The text of a cell that names no option. It equals none, even one that reads the same."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unlisted) and str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class Names:
    """Finds the option that a cell names.

    Unless the source ``is_typed``, 1 is the number and '1 the text, if both are options.
    """

    def __init__(self, options: Sequence[Any], is_typed: bool) -> None:
        self._is_typed = is_typed
        names = [option for option in options if isinstance(option, str)]
        self._listed = {option: option for option in options}
        self._written = _grouped(options, lambda option: cell_text(as_cell(option, self._listed)))
        self._folded = _grouped(names, fold)
        self._numeric = _grouped(names, _number)

    def exactly(self, cell: Any) -> Any:
        """The option that is the cell, or that a history writes as the cell. Else None."""
        if not isinstance(cell, str):
            return self._listed.get(cell if isinstance(cell, int) else _number(cell))
        if self._is_typed:
            return self._listed.get(cell)
        if cell in self._written:
            return _only(self._written[cell])
        text = original_text(cell)
        if text.startswith("'") and _number(text.lstrip("'")) is not None:
            return self._listed.get(text, self._listed.get(text[1:]))
        return self._listed.get(_number(cell), self._listed.get(text))

    def find(self, cell: Any) -> Any:
        """The option that a cell names, or None if it names none, or could name several.

        An exact name beats one that differs in case or spacing, or that a spreadsheet has made a
        number of.
        """
        if (option := self.exactly(cell)) is not None:
            return option
        number = _number(cell)
        tries = [self._numeric.get(number)]
        if isinstance(cell, str):
            text = cell.strip()
            keys = [text[1:] if text.startswith("'") else None, number]
            tries[:0] = [[self._listed[key]] for key in keys if key in self._listed]
            tries.insert(-1, self._folded.get(fold(original_text(cell))) if text else None)
        return _only(next(filter(None, tries), []))

    def spellings(self, cells: Iterable[Any]) -> dict[Any, list[Any]]:
        """For each option, the distinct cells that name it."""
        distinct = dict.fromkeys(c for c in cells if isinstance(c, str) or is_number(c))
        return _grouped(distinct, self.find)


def as_cell(option: Any, options: Container[Any]) -> Any:
    """An option for a CSV file: a name that reads as a number among the options gets a mark."""
    is_ambiguous = options and isinstance(option, str) and _number(option.lstrip("'")) in options
    return f"'{option}" if is_ambiguous else option


def _grouped(items: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    groups.pop(None, None)
    return dict(groups)


def _only(options: list[Any]) -> Any:
    return options[0] if len(options) == 1 else None


def _number(cell: Any) -> float | None:
    try:
        return to_number(cell, "") if is_number(cell) else None
    except ValueError:
        return None
