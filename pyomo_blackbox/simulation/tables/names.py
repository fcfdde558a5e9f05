"""The options of a category, as cells of a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_blackbox.simulation.tables.cells import is_number, to_number
from pyomo_blackbox.simulation.tables.export import original_text
from pyomo_blackbox.simulation.tables.headers import fold


def option_in(cell: Any, options: Sequence[Any], is_typed: bool) -> Any:
    """The option that a cell names, or None if it names none, or could name several.

    An exact name beats one that differs in case or spacing, or that a spreadsheet has made a
    number of. Unless the source ``is_typed``, 1 is the number and '1 the text, if both are options.
    """
    names = [option for option in options if isinstance(option, str)]
    numbers = [option for option in options if not isinstance(option, str)]
    value = _number(cell)
    as_number = [option for option in numbers if option == value]
    if not isinstance(cell, str):
        tries = [
            as_number,
            [name for name in names if value is not None and _number(name) == value],
        ]
    else:
        exact = [name for name in names if name == (cell if is_typed else original_text(cell))]
        marked = [name for name in names if "'" + name == cell.strip()]
        tries = [exact, marked, as_number] if is_typed or cell[:1] == "'" else [as_number, exact]
        tries += [marked, [name for name in names if fold(name) == fold(original_text(cell))]]
        tries.append([name for name in names if value is not None and _number(name) == value])
    fitting = next(filter(None, tries), [])
    return fitting[0] if len(fitting) == 1 else None


def as_cell(option: Any, options: Sequence[Any]) -> Any:
    """An option for a CSV file: a name that reads as a number among the options gets a mark."""
    is_ambiguous = options and isinstance(option, str) and _number(option) in options
    return f"'{option}" if is_ambiguous else option


def _number(cell: Any) -> float | None:
    try:
        return to_number(cell, "") if is_number(cell) else None
    except ValueError:
        return None
