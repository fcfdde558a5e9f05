"""HTML in which every string is text unless it was built here."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

DIGITS = 7


class Html(str):
    """Markup, which ``tag`` does not escape."""


def joined(parts: Iterable[Any]) -> Html:
    """Return the parts end to end, with all but markup escaped. None is left out."""
    shown = (part for part in parts if part is not None)
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in shown))


def tag(name: str, /, *children: Any, **attributes: Any) -> Html:
    """Return an element. ``class_`` stands for ``class``, and an attribute of None is left out."""
    pairs = ((key.rstrip("_"), value) for key, value in attributes.items() if value is not None)
    start = name + "".join(f' {key}="{html.escape(str(value))}"' for key, value in pairs)
    return Html(f"<{start}>" if name == "img" else f"<{start}>{joined(children)}</{name}>")


def shown(value: Any, digits: int = DIGITS) -> str:
    """Return a cell's text: a number to so many digits, and a dash for one that is missing."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    return str(int(value)) if value == int(value) and abs(value) < 1e12 else f"{value:.{digits}g}"


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def row(cells: Iterable[Any], is_text: Iterable[bool], kind: str | None = None) -> Html:
    """Return a table's row. Numbers are aligned to the right, and text to the left."""
    parts = (
        tag("td", shown(cell), class_="text" if left else None)
        for cell, left in zip(cells, is_text)
    )
    return tag("tr", *parts, class_=kind)


def table(titles: Sequence[str], rows: Sequence[Sequence[Any]], text: Sequence[int] = (0,)) -> Html:
    """Return a table whose columns at the places ``text`` hold text. Empty ones are left out."""
    kept = [k for k in range(len(titles)) if any(cells[k] not in (None, "") for cells in rows)]
    is_text = [k in text for k in kept]
    head = tag("tr", *(tag("th", titles[k], class_="text" if k in text else None) for k in kept))
    body = (row((cells[k] for k in kept), is_text) for cells in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")
