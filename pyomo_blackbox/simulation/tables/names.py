"""The options of a category, as cells of a table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from pyomo_blackbox.simulation.tables.cells import is_number, to_number
from pyomo_blackbox.simulation.tables.export import cell_text, original_text
from pyomo_blackbox.simulation.tables.headers import fold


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
