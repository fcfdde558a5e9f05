"""What a table's row depends on besides the searched variables, and the titles it goes by."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core.base.param import ParamData
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.wiring import Wiring


class Condition(NamedTuple):
    """A column that shows what input ``position`` of a black box received.

    ``value`` is None if that differs from point to point. A condition that ``is_part`` is one
    constant within the input's expression. One that ``is_implied`` repeats another column. With
    ``options``, the input is a category, and its number a position among them.
    """

    title: str
    aliases: tuple[str, ...]
    box: int
    position: int
    value: float | None
    is_part: bool = False
    is_implied: bool = False
    options: tuple[Any, ...] = ()

    def shown(self, number: float | None) -> Any:
        return self.options[round(number)] if self.options and number is not None else number


def conditions_of(problem: Problem) -> list[Condition]:
    outputs = (problem.algebra.name_of(i) for box in problem.boxes for i in box.port.outputs)
    shown = {*problem.space.names, *outputs}
    conditions = []
    for number, box in enumerate(problem.boxes):
        wiring = box.simulator.wiring
        for position, (name, keyword) in enumerate(zip(wiring.input_names, keywords_of(wiring))):
            component, options = box.port.component, wiring.categories.get(position, ())
            expression = component._choices.get(position, component.inputs[position].expr)
            value = None if position in box.varying else box.port.inputs[position]
            by_place = f"{wiring.name} input {position + 1}"
            general = f"{wiring.name} input {keyword}" if keyword else by_place
            where = number, position, value
            if name.startswith("input "):
                title = general if value is None else by_place
                conditions.append(Condition(title, (general, keyword), *where))
            elif name not in shown:
                conditions.append(
                    Condition(name, (expression.local_name, keyword), *where, options=options)
                )
            conditions.append(Condition(general, (), *where, is_implied=True, options=options))
            if expression.is_expression_type():
                conditions += [
                    Condition(leaf.name, (leaf.local_name,), number, position, constant, True)
                    for leaf, constant in _constants_in(expression)
                    if leaf.name not in shown
                ]
    return conditions


def keywords_of(wiring: Wiring) -> list[str]:
    """For each input number its keyword, with its place if that is an array's; or else ""."""
    return [
        "" if keyword is None else keyword if size is None else f"{keyword}[{place}]"
        for keyword, size in ((argument.keyword, argument.size) for argument in wiring.arguments)
        for place in range(1 if size is None else size)
    ]


def _constants_in(expression: Any) -> Iterator[tuple[Any, float]]:
    for param in identify_mutable_parameters(expression):
        if isinstance(param, ParamData):
            yield param, param.value
    for var in identify_variables(expression, include_fixed=True):
        if var.fixed:
            yield var, var.value
        elif var.is_numeric_type() and var.lb is not None and var.lb == var.ub:
            yield var, var.lb
