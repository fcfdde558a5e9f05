"""The values from which a search starts, though an earlier run has loaded its answer over them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.model.expressions import BLOCKS
from pyomo_blackbox.simulation.journal import is_journal, read_text
from pyomo_blackbox.simulation.journal_lines import Outline, Values, outline_of


def start_of(block: Any, journal: str | os.PathLike[str] | None) -> Values:
    """Return the free variables' values; but the journal's start if they are one of its points."""
    variables = _free_variables(block)
    today = {name: _number(var.value) for name, var in variables.items()}
    if not variables or journal is None or not os.path.isfile(os.path.expanduser(journal)):
        return today
    outline = outline_of(read_text(journal) if is_journal(journal) else "")
    if outline.start is None or not _is_recorded(block.model(), today, outline):
        return today
    return {name: outline.start.get(name, value) for name, value in today.items()}


def _is_recorded(model: Any, values: Values, outline: Outline) -> bool:
    """Whether the model stands at a point that was proposed, or at a call that replaced one."""
    blocks = {each.name: each for each in model.block_data_objects(descend_into=BLOCKS)}
    shown = {**values, **{k: b.value for k, b in blocks.items() if isinstance(b, ChoiceData)}}
    for point in outline.points:
        if (names := point.keys() & shown.keys()) and all(point[n] == shown[n] for n in names):
            return True
    return any(_has_inputs(blocks.get(name), inputs) for name, inputs in outline.edited)


def _has_inputs(box: Any, inputs: list[float | str]) -> bool:
    if not isinstance(box, ExternalBlackBoxData) or len(box.inputs) != len(inputs):
        return False
    present = [
        box._choices[i].value if i in box._choices else pyo.value(expression, exception=False)
        for i, expression in box.inputs.items()
    ]
    return all(
        a == b or (isinstance(a, float) and isinstance(b, float) and math.isclose(a, b))
        for a, b in zip(present, inputs)
    )


@contextmanager
def starting_from(block: Any, start: Values) -> Iterator[None]:
    """Give the free variables these values for a while. Those that have them are not written to."""
    variables = _free_variables(block) if start else {}
    changes = [
        (var, var.value, var.stale, start[name])
        for name, var in variables.items()
        if name in start and _number(var.value) != start[name]
    ]
    try:
        for var, _, _, value in changes:
            is_logical = value is not None and var.ctype is pyo.BooleanVar
            var.set_value(bool(value) if is_logical else value, skip_validation=True)
        yield
    finally:
        for var, value, is_stale, _ in changes:
            var.set_value(value, skip_validation=True)
            var.stale = is_stale


def _free_variables(block: Any) -> dict[str, Any]:
    if not isinstance(block, BlockData) or block.model() is None:
        return {}  # Reading the model says what is wrong with it.
    found = block.model().component_data_objects((pyo.Var, pyo.BooleanVar), descend_into=BLOCKS)
    return {var.name: var for var in found if not var.fixed}


def _number(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
