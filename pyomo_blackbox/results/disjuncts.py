"""A model's disjuncts and BooleanVars in the answer, whether or not the user transformed it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.disjunct import DisjunctData
from pyomo.gdp.util import get_src_constraint

from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.reading.expressions import BLOCKS

# How the names of the blocks begin that Pyomo's transformations of logic and disjunctions add.
_TRANSFORMATIONS = ("_pyomo_gdp", "_logical_to_disjunctive", "logic_to_linear")


def tied_booleans(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each free BooleanVar with its associated binary, which Pyomo does not keep it equal to."""
    for boolean in model.component_data_objects(pyo.BooleanVar, descend_into=BLOCKS):
        binary = boolean.get_associated_binary()
        if binary is not None and not boolean.fixed:
            yield boolean, binary


def chosen_disjuncts(problem: Problem, values: Any) -> list[str]:
    """The names of those whose indicators are true among the values, or are fixed to be."""
    disjuncts = problem.objective.model().component_data_objects(Disjunct, descend_into=BLOCKS)
    return [d.name for d in disjuncts if _is_chosen(d, values) and not _is_generated(d)]


def users_constraints(problem: Problem, names: Sequence[str], values: Any) -> list[str]:
    """Of the rows that stand for logic or disjuncts, only a chosen disjunct's own constraints."""
    hidden = {relation.name for relation in problem.statement.relations}
    wanted = set(names)
    generated = {
        row.name: row.source
        for row in problem.algebra.rows
        if not isinstance(row.source, str) and _is_generated(row.source) and row.name in wanted
    }
    shown = (_origin(generated[name], values) if name in generated else name for name in names)
    return list(dict.fromkeys(name for name in shown if name and name not in hidden))


def _origin(constraint: Any, values: Any) -> str | None:
    try:
        source = get_src_constraint(constraint)
    except GDP_Error:
        return None
    holders = (block for block in _blocks_around(source) if isinstance(block, DisjunctData))
    is_shown = not source.equality and not _is_generated(source)
    return source.name if is_shown and all(_is_chosen(d, values) for d in holders) else None


def _is_chosen(disjunct: Any, values: Any) -> bool:
    binary = disjunct.binary_indicator_var
    return bool(binary.value if binary.fixed else values.get(binary, 0))


def _is_generated(component: Any) -> bool:
    return any(b.local_name.startswith(_TRANSFORMATIONS) for b in _blocks_around(component))


def _blocks_around(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component
