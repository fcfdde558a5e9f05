"""Functions and rules that a component keeps through ``clone()`` and ``pickle``."""

from __future__ import annotations

import threading
from typing import Any

import cloudpickle
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import NumericValue


class Held:
    """Keeps a callable out of ``clone()``, and lets ``pickle`` store a lambda."""

    _pickling = threading.local()

    def __init__(self, target: Any) -> None:
        self.target = target

    def __deepcopy__(self, memo: dict[int, Any]) -> Held:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if getattr(self._pickling, "active", False):  # The callable refers back to its model.
            return Held, (None,), {"target": self.target}
        self._pickling.active = True
        try:
            return _restore_held, (cloudpickle.dumps(self.target),)
        finally:
            self._pickling.active = False


def _restore_held(payload: bytes) -> Held:
    return Held(cloudpickle.loads(payload))


def hold_if_rule(given: Any) -> Any:
    is_pyomo = isinstance(given, ComponentBase | NumericValue | IndexedComponent_slice)
    return Held(given) if callable(given) and not is_pyomo else given


def apply_rule(given: Any, block: Any) -> Any:
    """What a held rule returns for a member of an indexed block. Anything else is itself."""
    if not isinstance(given, Held):
        return given
    index = block.index()
    indices = () if index is None else index if isinstance(index, tuple) else (index,)
    return given.target(block.parent_block(), *indices)
