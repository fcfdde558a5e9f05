"""Reading a user's model later as it was when the run began."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.numeric_types import native_types

from pyomo_blackbox.problem.reading.statement import Statement

Setting = tuple[Any, str, Any]  # A component, one of its attributes, and a value for that.

# The public setters validate, mark Vars as stale and fold the domain into the bounds, so they
# could not put a setting back exactly.
_OF_A_VAR = ("_lb", "_ub", "_domain", "_fixed")


class Snapshot:
    """The Params, fixed values, bounds, domains and expressions that a statement depends on.

    The values of free Vars are only starts, and a running simulator may be using them.
    """

    def __init__(self, statement: Statement) -> None:
        objectives = [statement.objective, *statement.further_objectives]
        self._settings: list[Setting] = [(each, "sense", each.sense) for each in objectives]
        self._settings += [(each, "_expr", each.expr) for each in statement.constraints]
        roots = [*objectives, *statement.expressions, *(c.expr for c in statement.constraints)]
        for node in nodes_in(roots):
            self._settings += [(node, name, getattr(node, name)) for name in _attributes(node)]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Undo the user's changes for a while. A model that is unchanged is not written to."""
        changed = [each for each in self._settings if getattr(*each[:2]) is not each[2]]
        present = [(owner, name, getattr(owner, name)) for owner, name, _ in changed]
        try:
            for setting in changed:
                setattr(*setting)
            yield
        finally:
            for setting in present:
                setattr(*setting)


def nodes_in(roots: Iterable[Any]) -> Iterator[Any]:
    """Every node of the expressions and of their Vars' bounds, each once."""
    seen, stack = {}, list(roots)
    while stack:
        node = stack.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen[id(node)] = node
        yield node
        if node.is_expression_type():
            stack += node.args
        elif node.is_variable_type() and node.is_numeric_type():
            stack += node._lb, node._ub


def _attributes(node: Any) -> tuple[str, ...]:
    if node.is_named_expression_type():
        return ("expr",)
    if node.is_variable_type() and node.is_numeric_type():
        return (*_OF_A_VAR, "_value") if node.fixed else _OF_A_VAR
    return ("_value",) if node.is_parameter_type() else ()
