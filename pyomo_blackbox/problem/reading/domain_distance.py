"""An output's domain with gaps, such as a finite Set, as a row."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_blackbox.errors import ModelError


def domain_distance(value: Any, var: Any) -> Any:
    """The distance from ``value`` to the domain of ``var``. The simulator's value is not moved."""
    domain = var.domain
    if domain.isfinite() and not all(isinstance(member, Real) for member in domain):
        raise ModelError(f"The output '{var.name}' is a number, but its domain holds other things.")
    distances = [_range_distance(value, part) for part in domain.ranges()]
    if not distances:
        raise ModelError(f"The domain of the output '{var.name}' is empty.")
    return MinExpression(distances)


def _range_distance(value: Any, part: Any) -> Any:
    low, high = sorted((part.start, part.end))
    gaps = [low - value] if math.isfinite(low) else []
    gaps += [value - high] if math.isfinite(high) else []
    if part.step and low < high:
        steps = (value - part.start) / part.step
        gaps.append(abs((steps - pyo.floor(steps + 0.5)) * part.step))
    return MaxExpression([0.0, *gaps])
