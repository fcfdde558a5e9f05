"""Rows that may be broken at a price, and starting points for nonconvex solves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.problem.reading.algebra import Row


def elastic_block(rows: Sequence[Row], objective: Any = 0) -> Any:
    """Minimize ``sum(slack) + weight * objective``, where the slacks make every row hold."""
    block = pyo.ConcreteModel("least violation")
    block.weight = pyo.Param(mutable=True, initialize=0)
    block.slack = pyo.VarList(domain=pyo.NonNegativeReals, initialize=0)
    block.rows = pyo.ConstraintList()
    for row in rows:
        body = row.body
        if math.isfinite(row.lower):
            body = body + block.slack.add()
        if math.isfinite(row.upper):
            body = body - block.slack.add()
        block.rows.add(row.relation(body))
    block.price = pyo.Objective(expr=pyo.quicksum(block.slack.values()) + block.weight * objective)
    return block


def usable_start(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """``values`` within their bounds. A missing one starts near 1, which suits log and division."""
    bounded = np.isfinite(lower) & np.isfinite(upper)
    low, high = np.where(bounded, lower, 0), np.where(bounded, upper, 0)
    default = np.where(bounded & (high - low < 1e4), (low + high) / 2, 1.0)
    return np.clip(np.where(np.isfinite(values), values, default), lower, upper)


def random_starts(
    rng: np.random.Generator, count: int, around: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Uniform points within the bounds; a missing bound is put a few magnitudes from ``around``."""
    reach = 5 * (1 + np.abs(around))
    low = np.where(np.isfinite(lower), lower, around - reach)
    high = np.where(np.isfinite(upper), upper, around + reach)
    return low + rng.random((count, len(around))) * (high - low)
