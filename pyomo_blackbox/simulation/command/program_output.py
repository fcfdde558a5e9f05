"""Reads numbers from what a program wrote. A ``ValueError`` says what is missing."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pyomo_blackbox.wiring import SOLE_OUTPUT

# Fortran writes 1.0D+03, drops the letter from 1.0-100, and fills an overflowing field with stars.
_EXPONENT = r"(?:[edq][+-]?\d+|(?<=\d)[+-]\d{3}(?![\d.]))"
_NUMBER = rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}?|nan\b|inf(?:inity)?\b)|\*{{3,}}"
_ASSIGNMENT = re.compile(
    rf"(?<![\w.])([^\W\d][\w.\[\]()]*(?: [^\W\d][\w.\[\]()]*){{0,5}})[ \t]*[=:][ \t]*"
    rf"({_NUMBER})(?![.,:/\-]?\d|\.?[edq][+-]?\d)",
    re.IGNORECASE,
)
_FOLLOWING_NUMBER = re.compile(rf"[\s=:]*({_NUMBER})(?![.,]?\d|\.?[edq][+-]?\d)", re.IGNORECASE)

Outputs = dict[Any, float] | list[float]


def read_patterns(text: str, patterns: Mapping[Any, re.Pattern[str]]) -> dict[Any, float]:
    """Each pattern's last match: its first group, or else the number that follows it."""
    values = {}
    for name, pattern in patterns.items():
        found = [_matched_number(match) for match in pattern.finditer(text)]
        words = [word for word in found if word is not None]
        if not words:
            raise ValueError(f"the pattern for {name!r}, '{pattern.pattern}', finds no number")
        if (value := _number(words[-1])) is None:
            raise ValueError(f"the pattern for {name!r} finds {words[-1]!r}, which is not a number")
        values[name] = value
    return values


def _matched_number(match: re.Match[str]) -> str | None:
    if not match.re.groups:
        following = _FOLLOWING_NUMBER.match(match.string, match.end())
        return following[1] if following else None
    if match[1] is None:
        return None
    # A group such as ([\d.]+) stops short of the exponent, which must not be dropped.
    exponent = re.compile(_EXPONENT, re.IGNORECASE).match(match.string, match.end(1))
    return match[1] + (exponent[0] if exponent else "")


def read_outputs(text: str, names: Sequence[Any] | None) -> Outputs:
    """Read JSON, CSV, ``name = value`` lines or bare numbers: the first that has ``names``."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    table = _from_table(lines)
    tries: list[Outputs] = [_from_json(text), table, _from_assignments(lines)]
    readings = [reading for reading in [*tries, [] if table else _bare(lines)] if reading]
    if not readings:
        raise ValueError("there are no outputs to read")
    if names is None:
        return readings[0]
    for reading in readings:
        if isinstance(reading, dict) and all(str(name) in reading for name in names):
            return {name: reading[str(name)] for name in names}
    for reading in readings:
        if isinstance(reading, list) and len(reading) == len(names):
            return reading
    if list(names) == [SOLE_OUTPUT] and len(readings[0]) == 1:
        return readings[0]
    raise ValueError(f"the outputs {list(names)} were expected, and not {readings[0]!r:.300}")


def _number(word: str) -> float | None:
    word = word.strip().lower()
    if not re.fullmatch(_NUMBER, word):
        return None
    if word.startswith("*"):
        return math.nan
    return float(re.sub(r"[dq]|(?<=\d)(?=[+-])", "e", word))


def _from_json(text: str) -> Outputs:
    """The last object or array that starts a line, so a log may surround it."""
    decoder, found, end = json.JSONDecoder(), None, 0
    for start in re.finditer(r"^[ \t]*([\[{])", text, re.MULTILINE):
        if start.start(1) >= end:
            try:
                value, end = decoder.raw_decode(text, start.start(1))
            except (ValueError, RecursionError):
                continue
            is_log_prefix = re.compile(r"[ \t]*\S").match(text, end)  # As in "[1] starting".
            found = found if is_log_prefix else value
    if isinstance(found, list) and found and isinstance(found[-1], dict):
        found = found[-1]
    if not isinstance(found, list | dict):
        return []
    values = dict(_leaves("", found))
    return list(values.values()) if isinstance(found, list) else values


def _leaves(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _leaves(f"{name}[{index}]", item)
    elif value is None:
        yield name, math.nan
    elif (number := _number(value) if isinstance(value, str) else float(value)) is not None:
        yield name, number


def _split(line: str) -> list[str]:
    for delimiter in ";\t,":
        if delimiter in line:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            decimal = "," if delimiter == ";" else "."
            return [re.sub(rf"(?<=\d)[{decimal}](?=\d)", ".", cell.strip()) for cell in cells]
    return line.split()


def _from_table(lines: Sequence[str]) -> dict[Any, float]:
    """Rows of a name and a value, or else the last row under a row of titles."""
    rows: list[list[str]] = []
    for line in reversed(lines):
        cells = _split(line.lstrip("#"))
        if "=" in line or (rows and len(cells) != len(rows[0])):
            break
        rows.append(cells)
        if all(_number(cell) is None for cell in cells):
            break
    if not rows:
        return {}
    numbers = [[_number(cell) for cell in row] for row in rows]
    titles = rows[-1] if len(rows) > 1 and not any(n is not None for n in numbers[-1]) else []
    values = {
        title: math.nan if number is None else number
        for title, cell, number in zip(titles, rows[0], numbers[0])
        if number is not None or not cell
    }
    for row, row_numbers in zip(reversed(rows), reversed(numbers)):
        if len(row) == 2 and row_numbers[0] is None and row_numbers[1] is not None:
            values[row[0].rstrip(":")] = row_numbers[1]
    return values


def _from_assignments(lines: Sequence[str]) -> dict[Any, float]:
    values = {}
    for line in lines:
        for name, word in _ASSIGNMENT.findall(line):
            if (number := _number(word)) is not None:
                values[name] = number
    return values


def _bare(lines: Sequence[str]) -> list[float]:
    """The numbers on the last lines, back to one that has anything else."""
    rows = []
    for line in reversed(lines):
        cells = _split(line)
        numbers = [number for number in map(_number, cells) if number is not None]
        if len(numbers) < len(cells):
            break
        rows.append(numbers)
    return [number for row in reversed(rows) for number in row]
