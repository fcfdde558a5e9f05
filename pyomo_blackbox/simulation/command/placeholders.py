"""Puts input values into a command's arguments and templates."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.errors import WiringError

_FIELD = r"(?P<name>\w+)(?:\[(?P<index>\d+)\])?(?::(?P<format>[\w.<>^+\- #]+))?"
# Other braces are left alone, so JSON and a script's ${HOME} need no escaping.
_PLACEHOLDER = re.compile(rf"(?<!\$)\{{(?P<escaped>\{{)?{_FIELD}\}}(?(escaped)\}})")


class Placeholders:
    """One call's inputs, as ``{0}``, ``{T}``, ``{x[2]}`` or ``{T:12.5e}``."""

    def __init__(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self._values = {**{str(position): value for position, value in enumerate(args)}, **kwargs}
        self._used: set[str] = set()

    def fill(self, text: str) -> str:
        return _PLACEHOLDER.sub(lambda match: " ".join(self._words(match)), text)

    def fill_argument(self, argument: str) -> list[str]:
        """An array that stands alone becomes one argument for each element."""
        match = _PLACEHOLDER.fullmatch(argument)
        return self._words(match) if match else [self.fill(argument)]

    def leftovers(self) -> list[str]:
        """Every value, if none has been placed. Placing only some is a mistake."""
        if not self._used:
            return [_written(item, "") for value in self._values.values() for item in _items(value)]
        if unused := [name for name in self._values if name not in self._used]:
            raise WiringError(
                f"The Command's arguments and templates have no placeholder {_braced(unused)}, "
                "so the program would never see that input."
            )
        return []

    def _words(self, match: re.Match[str]) -> list[str]:
        if match["escaped"]:
            return [match[0][1:-1]]
        if match["name"] not in self._values:
            raise WiringError(
                f"The Command has the placeholder {match[0]}, but its inputs are "
                f"{_braced(list(self._values))}. Give inputs= as a dict to name them, or double "
                "the braces if this is plain text."
            )
        self._used.add(match["name"])
        items = _items(self._values[match["name"]])
        try:
            chosen = items if match["index"] is None else [items[int(match["index"])]]
            return [_written(item, match["format"]) for item in chosen]
        except (IndexError, ValueError) as error:
            raise WiringError(f"The Command cannot fill in {match[0]}: {error}.") from error


def _items(value: Any) -> list[Any]:
    return np.ravel(value).tolist()


def _written(value: Any, format_: str | None) -> str:
    if format_:
        return format(value, format_)
    return str(int(value)) if isinstance(value, numbers.Integral) else str(value)


def _braced(names: Sequence[str]) -> str:
    return ", ".join(f"{{{name}}}" for name in names)
