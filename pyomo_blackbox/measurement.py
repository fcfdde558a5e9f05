"""A result together with its known standard error."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo_blackbox.errors import WiringError
from pyomo_blackbox.labels import is_missing


@dataclass(frozen=True)
class Measurement:
    """A ``value`` and its standard ``error``, in the same unit.

    It may stand for any output of a black box with ``noisy=True``, and weights that by the inverse
    of the error's square. A value of None or NaN is a missing one, whatever the error is.
    """

    value: float
    error: float

    def __post_init__(self) -> None:
        value, error = _number(self.value, "value"), _number(self.error, "error")
        if math.isfinite(value) and not 0 <= error < math.inf:
            raise WiringError(
                f"A Measurement's error must be finite and not negative, but is {self.error!r}. "
                "Where it is unknown, give the value alone."
            )
        object.__setattr__(self, "value", value)
        object.__setattr__(self, "error", error)


def _number(given: Any, what: str) -> float:
    try:
        if not isinstance(given, str | bytes) and getattr(given, "size", 1) == 1:
            plain = given.item() if hasattr(given, "item") else given
            return math.nan if is_missing(given) else float(plain)
    except (OverflowError, TypeError, ValueError):
        pass
    raise WiringError(
        f"A Measurement's {what} must be one number, not {given!r:.80}. Give each output its own."
    )
