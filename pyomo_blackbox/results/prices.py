"""Shadow prices: the multipliers that can be trusted, under the user's names and in their sense."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.reading.algebra import Row
from pyomo_blackbox.problem.surrogate_model.multipliers import Multipliers, multipliers_at
from pyomo_blackbox.results.answer import Answer, active_constraints, full_vector

_ACCURACY = 0.025  # A price is given if its standard deviation is a smaller share of it.
_MOST_NAMES = 4


@dataclass(frozen=True)
class Prices:
    """Shadow prices: the trusted Lagrange multipliers, by the user's names and in their sense.

    ``duals`` is keyed by the user's constraints, and has a zero for each that does not bind.
    """

    of_constraints: dict[str, float] = field(default_factory=dict)
    of_bounds: dict[str, float] = field(default_factory=dict)
    duals: dict[Any, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def without_prices(problem: Problem, answer: Answer, cause: str) -> Prices:
    """Return no prices, with a note on the ``cause`` if the user might look for one."""
    rows = [row for row in problem.algebra.rows if _is_users(row)]
    active = set(active_constraints(problem, answer)) if rows else set()
    is_missed = any(row.is_equality or row.name in active for row in rows)
    return Prices(notes=[f"No shadow prices are given, because {cause}."] * is_missed)


def prices_at(problem: Problem, answer: Answer, typical_change: float) -> Prices:
    """Return the shadow prices at a local optimum, and notes on those that are left out."""
    if not problem.algebra.x:  # A flowsheet may leave nothing to vary.
        return Prices()
    with np.errstate(all="ignore"):
        found = multipliers_at(problem, full_vector(problem, answer), typical_change)
    if found is None:
        return without_prices(problem, answer, "the model is not smooth enough at the answer")
    prices, rows = Prices(), problem.algebra.rows
    values = (problem.algebra.sign * found.values + 0.0).tolist()
    is_trusted = found.errors <= _ACCURACY * np.abs(found.values)
    for row, value, binds, is_known in zip(rows, values, found.binds, is_trusted):
        if is_known and not isinstance(row.source, str):
            prices.duals[row.source] = value
            if binds:
                prices.of_constraints[row.name] = value
        elif is_known and binds and len(row.variables) == 1:  # A bound, and no internal feed.
            prices.of_bounds[row.name] = value
    links = [link for box in problem.boxes for link in box.port.component.link.values()]
    pairs = zip(links, values[-len(links) :], is_trusted[-len(links) :])
    prices.duals.update((link, value) for link, value, is_known in pairs if is_known)
    for index in problem.flowsheet.searched:
        place = len(rows) + index
        if found.values[place] and is_trusted[place]:
            side = "lower" if found.values[place] > 0 else "upper"
            name = f"the {side} bound of {problem.algebra.name_of(index)}"
            prices.of_bounds[name] = values[place]
    prices.notes.extend(_omissions(problem, found, is_trusted))
    return prices


def _omissions(problem: Problem, found: Multipliers, is_trusted: np.ndarray) -> list[str]:
    causes: dict[str, list[str]] = {}
    for row, error, is_known in zip(problem.algebra.rows, found.errors, is_trusted):
        if not is_known and _is_users(row):
            cause = (
                "the calls made do not show it well enough"
                if np.isfinite(error)
                else "it has no one price, being tied to other limits or to discrete variables"
            )
            causes.setdefault(cause, []).append(row.name)
    return [f"No shadow price for {_listed(names)}: {cause}." for cause, names in causes.items()]


def _is_users(row: Row) -> bool:
    """Whether the user wrote this constraint, and so may miss its price."""
    return not (isinstance(row.source, str) or isinstance(row.source.parent_block(), ChoiceData))


def _listed(names: list[str]) -> str:
    more = f" or {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more
