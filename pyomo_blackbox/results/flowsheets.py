"""How the flowsheets of a superstructure are shown: their disjuncts, and the table of the best."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.gdp import Disjunction
from pyomo.repn import generate_standard_repn

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.model.reading import BLOCKS
from pyomo_blackbox.results.history import Record

_MOST_ROWS, _LONGEST_LIST = 5, 60
_ZEROS, _BYPASS, _EMPTY, _UNIT = range(4)  # What a disjunct holds. An empty one leaves flows free.


class Flowsheet(NamedTuple):
    """A simulated flowsheet: the disjuncts that are shown, its best record and its points."""

    disjuncts: list[str]
    best: Record
    n_evals: int


def absent_disjuncts(model: Any) -> frozenset[str]:
    """Return the names of those that only say that a unit is absent.

    Such a one is empty, sets variables to zero or passes them on, and an alternative does more.
    """
    absent, present = set[str](), set[str]()
    for disjunction in model.component_data_objects(Disjunction, descend_into=BLOCKS):
        kinds = {disjunct.name: _kind(disjunct) for disjunct in disjunction.disjuncts}
        fullest = max(kinds.values(), default=_UNIT)
        for name, kind in kinds.items():
            (absent if kind < fullest else present).add(name)
    return frozenset(absent - present)


def _kind(disjunct: Any) -> int:
    blocks = list(disjunct.block_data_objects(descend_into=BLOCKS))
    has_choices = any(disjunct.component_data_objects(Disjunction, descend_into=BLOCKS))
    if has_choices or any(isinstance(block, ExternalBlackBoxData) for block in blocks):
        return _UNIT
    kinds = []
    for constraint in disjunct.component_data_objects(pyo.Constraint):
        try:
            repn = generate_standard_repn(_unfixed(constraint.body), quadratic=False)
            is_zero = repn.is_linear() and constraint.ub == repn.constant
        except (RecursionError, ValueError, ArithmeticError):
            return _UNIT
        slopes = repn.linear_coefs
        is_link = constraint.equality and len(slopes) == 2 and not sum(slopes)
        is_shut = len(slopes) == 1 and (constraint.equality or slopes[0] > 0)
        if not (is_zero and (is_link or is_shut)):
            return _UNIT
        kinds.append(_BYPASS if is_link else _ZEROS)
    return max(kinds, default=_EMPTY)


def _unfixed(body: Any) -> Any:
    """Return an expression with free variables for its fixed ones: a feed is passed on too."""
    fixed = {id(var): pyo.Var() for var in identify_variables(body) if var.fixed}
    for var in fixed.values():
        var.construct()
    return replace_expressions(body, fixed) if fixed else body


def has_flowsheets(found: Any) -> bool:
    return bool(found.history) and len(found.history[-1].inputs) > len(found.variables)


def disjuncts_of(record: Record, found: Any) -> list[str]:
    """Return those of a record that are shown. Its inputs that are not searched are indicators."""
    chosen = (name for name, on in record.inputs.items() if on and name not in found.variables)
    names = (name.removesuffix(".indicator_var") for name in chosen)
    return [name for name in names if name not in found._absent]


def shown_disjuncts(found: Any) -> list[str]:
    """Return the answer's disjuncts, with a count in place of those that leave a unit out."""
    shown = [name for name in found.disjuncts if name not in found._absent]
    count = len(found.disjuncts) - len(shown)
    return shown + [f"({count} that leave{'s' * (count == 1)} a unit out)"] * bool(count)


def ranked_flowsheets(found: Any) -> list[Flowsheet]:
    """Return the simulated flowsheets: the answer's first, and then by their best records."""

    def rank(record: Record) -> tuple[float, float]:
        if record.objective is None or record.violation is None:
            return math.inf, math.inf
        sign = -1 if found.maximize else 1
        return 0.0 if record.feasible else record.violation, sign * record.objective

    def key_of(record: Record) -> tuple[Any, ...]:
        return tuple(value for name, value in record.inputs.items() if name not in searched)

    searched, groups = set(found.variables), defaultdict(list)
    for record in found.history:
        groups[key_of(record)].append(record)
    leaders = {key: min(own, key=rank) for key, own in groups.items()}
    leaders = dict(sorted(leaders.items(), key=lambda item: rank(item[1])))
    if found.best is not None:  # Under noise it is a mean, and not the luckiest call.
        leaders.pop(key_of(found.best), None)
        leaders = {key_of(found.best): found.best} | leaders
    return [
        Flowsheet(disjuncts_of(best, found), best, len(groups[key]))
        for key, best in leaders.items()
    ]


def flowsheet_table(found: Any) -> list[str]:
    """Return the lines on the best few. A long list of disjuncts gives way to how it differs."""
    if not has_flowsheets(found) or len(ranked := ranked_flowsheets(found)) < 2:
        return []
    rows, first = [("best value", "calls", "disjuncts")], ranked[0].disjuncts
    is_long = any(len(", ".join(each.disjuncts)) > _LONGEST_LIST for each in ranked[:_MOST_ROWS])
    for disjuncts, best, n_evals in ranked[:_MOST_ROWS]:
        value = "failed" if best.objective is None else f"infeasible by {best.violation:.2g}"
        names = _difference(disjuncts, first) if is_long else ", ".join(disjuncts) or "no unit"
        rows.append((f"{best.objective:.7g}" if best.feasible else value, str(n_evals), names))
    width = max(len(value) for value, *_ in rows)
    return [f"{value:>{width}}  {calls:>5}  {names}" for value, calls, names in rows]


def _difference(names: list[str], first: list[str]) -> str:
    added = ", ".join(name for name in names if name not in first)
    dropped = ", ".join(name for name in first if name not in names)
    parts = [added and f"with {added}", dropped and f"without {dropped}"]
    return "; ".join(filter(None, parts)) or "those chosen"
