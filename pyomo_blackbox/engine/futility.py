"""When to give up on a run in which every point has failed."""

from __future__ import annotations

import re

from pyomo_blackbox.problem import Model

# So many points that are spread evenly miss a twentieth of the box once in a thousand runs.
_FAIR_SEARCH = 135
# What a program raises when it, or what it runs on, is broken, whatever the inputs are.
_BROKEN = re.compile(
    r"(ImportError|ModuleNotFoundError|NameError|AttributeError|SyntaxError|NotImplementedError"
    r"|OSError|FileNotFoundError|NotADirectoryError|PermissionError|Connection\w*Error):"
    r"|.*\blicen[cs]e",
    re.IGNORECASE | re.DOTALL,
)


class Futility:
    """Decides when to give up on a run in which every point has failed.

    It tells a broken simulator from one that works in a small part of the box, by its errors.
    """

    def __init__(self, model: Model, max_evals: int | None) -> None:
        self._boxes = model.boxes
        self._if_broken = max(25, 10 * (model.space.n + 1))
        self._otherwise = max(self._if_broken, _FAIR_SEARCH, (max_evals or 0) // 2)

    def is_reached(self, failures: int) -> bool:
        if failures < self._if_broken:
            return False
        return failures >= self._otherwise or self._is_broken()

    def _is_broken(self) -> bool:
        """Whether some black box has only ever raised errors that inputs seldom cause."""
        return any(
            0 < len(box.calls) == len(box.calls.failures)
            and all(_BROKEN.match(failure.error) for failure in box.calls.failures.values())
            for box in self._boxes
        )
