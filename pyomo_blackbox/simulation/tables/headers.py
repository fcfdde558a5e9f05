"""Finds the wanted columns among the titles that people give them."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_blackbox.simulation.tables.export import original_text

_UNIT = re.compile(r"\s*\([^()]*\)$|\s+\[[^\[\]]*\]$|\[[^\[\]\d][^\[\]]*\]$")


class Column(NamedTuple):
    """A wanted column, and other titles that it may have. With ``options``, it holds names."""

    name: str
    aliases: Sequence[str] = ()
    options: Sequence[Any] = ()


class Header(NamedTuple):
    """``places`` gives the cell of each column found; ``doubt`` says what is ambiguous."""

    places: dict[int, int]
    status: int | None
    doubt: str


def fold(text: Any) -> str:
    """Text without what people vary freely: case, spacing, underscores and invisible marks."""
    plain = unicodedata.normalize("NFKC", str(text)).casefold()
    return re.sub(r"[\s_\ufeff\u200b-\u200f\u00ad]", "", plain)


def title_of(cell: Any) -> str:
    return "" if cell is None else original_text(str(cell)).strip().lstrip("\ufeff")


class HeaderMatcher:
    """An exact name beats an exact alias, which beats a match that ignores case or a unit."""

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
        places, doubt = self._assign(fits, titles)
        spare = {fold(t): place for place, t in enumerate(titles) if place not in places.values()}
        # A history adds "(run)" if a variable has taken the name.
        return Header(places, spare.get("status(run)", spare.get("status")), doubt)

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
        doubt = ""
        for place, (rank, candidates) in sorted(fits.items(), key=lambda item: item[1][0]):
            open_ones = [c for c in candidates if c not in places or fits[places[c]][0] == rank]
            names = " or ".join(repr(self._columns[c].name) for c in open_ones)
            if len(open_ones) > 1:
                doubt = f"column {place + 1}, {titles[place]!r}, could be {names}; use a full name"
            elif open_ones and open_ones[0] in places:
                first = places[open_ones[0]]
                doubt = (
                    f"column {first + 1}, {titles[first]!r}, and column {place + 1}, "
                    f"{titles[place]!r}, could both be {names}; rename one"
                )
            places.update(dict.fromkeys(open_ones, place))
        return places, doubt
