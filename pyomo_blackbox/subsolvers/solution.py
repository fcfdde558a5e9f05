"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np


class Status(Enum):
    """How a solve ended. OPTIMAL and INFEASIBLE may be local: see ``Solution.proven``."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"  # Stopped early, at a point that meets the constraints.
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"

    @property
    def ok(self) -> bool:
        return self in (Status.OPTIMAL, Status.FEASIBLE)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve returns.

    ``x`` is within the bounds whatever the status; ``violation`` is the largest at ``x``.

    ``proven`` says that the status holds of the whole program, and not only near ``x`` or in a
    subsolver's doubtful arithmetic.
    """

    status: Status
    objective: float
    x: np.ndarray
    violation: float
    message: str
    proven: bool
    _variables: list[Any] = field(repr=False)
    _columns: dict[int, int] = field(repr=False)

    @property
    def ok(self) -> bool:
        return self.status.ok

    def __getitem__(self, var: Any) -> float:
        """A Var that the program does not move gives its own value, or NaN if it has none."""
        column = self._columns.get(id(var))
        if column is not None:
            return float(self.x[column])
        return math.nan if var.value is None else float(var.value)

    def values(self, variables: Iterable[Any]) -> np.ndarray:
        """The values of several Vars, or of the members of an indexed Var."""
        members = variables.values() if hasattr(variables, "values") else variables
        return np.array([self[var] for var in members], dtype=float)

    def load(self) -> None:
        """Write ``x`` to the Vars."""
        for var, value in zip(self._variables, self.x.tolist()):
            var.set_value(value, skip_validation=True)
