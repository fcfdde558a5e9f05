"""The algorithm's parameters, in one table. They are internal, and none is a user's option.

The regression gate sets them by name, so an ablation needs no change to the code. Limits that
only bound time or memory stay beside the code that they bound.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any


@dataclass
class Parameters:
    """Each switch turns a heuristic on, and each number has its meaning beside it."""

    def update(self, **settings: Any) -> None:
        """Set parameters by name, for the whole process."""
        if unknown := settings.keys() - {field.name for field in fields(self)}:
            raise ValueError(f"There is no algorithm parameter {', '.join(sorted(unknown))}.")
        vars(self).update(settings)


PARAMETERS = Parameters()
