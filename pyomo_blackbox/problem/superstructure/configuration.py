"""One flowsheet of a superstructure, as an ordinary problem."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.bounds import intervals_of
from pyomo_blackbox.problem.reading.expressions import linear_terms, variables_in
from pyomo_blackbox.problem.reading.statement import Statement
from pyomo_blackbox.problem.superstructure.layout import Key, Layout


def configuration_of(layout: Layout, key: Key, problem: Problem, length: int) -> Configuration:
    """Return a flowsheet that shares its units' calls with all others. Raises on a model's fault.

    ``length`` is the number of coordinates of the run's points.
    """
    numbers = {id(unit.component): number for number, unit in enumerate(layout.units)}
    units = {}
    for box in problem.boxes:
        number = numbers[id(box.port.component)]
        units[number] = unit = layout.units[number]
        box.share(unit, unit.varying, problem.flowsheet.tables)
    switches = {switch.name: value for switch, value in zip(layout.switches, key)}
    padding = length - len(key) - problem.space.n
    configuration = Configuration(problem, switches, layout.chosen(key), units, padding)
    configuration.contradiction = problem.contradiction()
    if configuration.contradiction is None:
        _refuse_loose_outputs(configuration, layout)
        _pin_absent_variables(configuration, layout)
    return configuration


def _refuse_loose_outputs(configuration: Configuration, layout: Layout) -> None:
    """Summing the outputs of all units is a common slip: that of an idle one is not zero."""
    algebra = configuration.problem.algebra
    held = algebra.outputs.union(*(row.variables for row in algebra.rows))
    outputs = ComponentMap((v, u) for u in layout.units for v in u.component._outputs.values())
    coefficients = ((linear_terms(each) or (0, {}))[1].items() for each in algebra.objectives)
    for index, slope in itertools.chain(*coefficients):
        source, bound = algebra.sources[index], (algebra.lower if slope > 0 else algebra.upper)
        if index not in held and source in outputs and math.isinf(bound[index]):
            disjunct = outputs[source].part.disjunct.name
            raise ModelError(
                f"The objective uses '{source.name}', but nothing gives that a value where the "
                f"Disjunct '{disjunct}' is not chosen. Constrain it in the other disjuncts, "
                f"or multiply it by {disjunct}.binary_indicator_var."
            )


def _pin_absent_variables(configuration: Configuration, layout: Layout) -> None:
    """One that is only multiplied by zero still needs a value, for pyo.value() to work."""
    algebra, whole = configuration.problem.algebra, layout.algebra
    present = ComponentSet([*algebra.sources, *(var for var, _ in algebra.pinned)])
    used = {
        index
        for part in configuration.parts
        for row in layout.rows[part]
        for index in row.variables
    }
    for index in sorted(used.union(var.index() for var in variables_in(sum(whole.objectives)))):
        source = whole.sources[index]
        if not isinstance(source, str) and source not in present and source.value is None:
            value = float(np.clip(0, whole.lower[index], whole.upper[index]))
            algebra.pinned.append((source, value))


def statement_of(layout: Layout, key: Key, objective: Any, booleans: Any) -> Statement:
    """The chosen disjuncts' constraints and black boxes. ``booleans`` are the logic's values."""
    parts = layout.chosen(key)
    rows = [row for part in parts for row in layout.rows[part] if not isinstance(row.source, str)]
    decided = _decided(layout, key, rows)
    given = ComponentMap(zip(layout.binaries, key))
    counted = (var for relation in layout.counting for var in variables_in(relation.body))
    undecided = ComponentSet(layout.stands_for.get(var, var) for var in counted)
    given.update([pair for pair in booleans.items() if pair[0] not in undecided])
    for index, value in (decided or {}).items():
        given.setdefault(layout.algebra.sources[index], value)
    is_open = [row for row in rows if decided is None or not decided.keys() >= {*row.variables}]
    return Statement(
        objective,
        boxes=[box for part in parts for box in part.boxes],
        constraints=[row.source for row in rows if not row.variables]
        + [row.source for row in is_open if row.variables],
        relations=layout.counting,
        stands_for=layout.stands_for,
        given=ComponentMap((var, value) for var, value in given.items() if not var.fixed),
        idle=[unit.component for unit in layout.units if unit.part not in parts],
        further_objectives=layout.further_objectives,
        tied=layout.tied,
        settled=layout.settled,
        requirements=[each for part in parts for each in part.requirements],
    )


def _decided(layout: Layout, key: Key, rows: list[Any]) -> dict[int, float] | None:
    """The switches, and the variables that the rows then leave one value, such as idle flows.

    Without them a balance often ties an input to one output alone, so that it is not searched.
    None if the rows may contradict each other.
    """
    algebra, bounds = layout.algebra, layout.bounds(key)
    box = bounds and intervals_of(algebra, rows, roundoff=0.0).narrow(*bounds)
    if not box:
        return None
    parts = layout.chosen(key)
    outputs = {index for unit in layout.units if unit.part in parts for index in unit.outputs}
    switches = {var.index() for term in layout.switch_terms for var in variables_in(term)}
    return {
        index: float(box[0][index]) + 0.0
        for index in np.flatnonzero(box[0] == box[1]).tolist()
        if index in switches or (index not in outputs and _is_continuous(algebra.sources[index]))
    }


def _is_continuous(source: Any) -> bool:
    return not isinstance(source, str) and source.is_numeric_type() and source.is_continuous()
