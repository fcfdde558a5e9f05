"""Declaring options. Each domain also reads text, as ``pyomo solve`` passes it."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values an option takes. ``convert`` raises ValueError or TypeError on others."""

    description: str
    convert: Callable[[Any], Any]


def option(default: Any, domain: Domain, description: str) -> Any:
    """Declare a field of an options dataclass. None is allowed where it is the default."""
    return dataclasses.field(
        default=default, metadata={"domain": domain, "description": description}
    )


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that names the known word nearest to a mistyped one."""
    nearest = difflib.get_close_matches(str(word).lower(), sorted(known), n=1, cutoff=0)
    return f"Did you mean {nearest[0]!r}?" if nearest else ""


def _to_float(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        raise TypeError
    return float(value)


def _to_bool(value: Any) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if not isinstance(value, numbers.Integral | np.bool_ | str) or str(value).lower() not in words:
        raise ValueError
    return words[str(value).lower()]


def integer(minimum: int) -> Domain:
    """Whole numbers from ``minimum`` up."""

    def convert(value: Any) -> int:
        number = _to_float(value)
        if not number.is_integer() or number < minimum:
            raise ValueError
        return int(value) if isinstance(value, numbers.Integral) else int(number)

    return Domain(f"an integer ≥ {minimum}", convert)


def real(lower: float = -math.inf, upper: float = math.inf, *, strict: bool = False) -> Domain:
    """Numbers between two bounds, which ``strict`` excludes."""

    def convert(value: Any) -> float:
        number = _to_float(value)
        if not (lower < number < upper if strict else lower <= number <= upper):
            raise ValueError
        return number

    above, below = (">", "<") if strict else ("≥", "≤")
    limits = [f"{s} {b:g}" for s, b in ((above, lower), (below, upper)) if math.isfinite(b)]
    return Domain(f"a number {' and '.join(limits)}".strip(), convert)


def one_of(*choices: str) -> Domain:
    """One of a few words."""

    def convert(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(suggestion(value, choices))
        return value

    return Domain("one of " + ", ".join(map(repr, choices)), convert)


def satisfying(description: str, test: Callable[[Any], bool]) -> Domain:
    """Objects that pass ``test``, taken as they are."""

    def convert(value: Any) -> Any:
        if not test(value):
            raise TypeError
        return value

    return Domain(description, convert)


BOOLEAN = Domain("True or False", _to_bool)
