"""Sending a simulator to another process."""

from __future__ import annotations

import importlib
import io
import operator
import os
import pickle
import sys
import threading
import types
from typing import Any

import cloudpickle

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.simulation.calls import Simulator

_REGISTRY_LOCK = threading.Lock()


def pack(simulator: Simulator) -> bytes:
    """Pickle a simulator, lambdas and notebook functions included."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    with _REGISTRY_LOCK:
        try:
            pickler.dump(simulator)
        except Exception as error:
            subject = f"The function of black box '{simulator.wiring.name}'"
            raise cannot_send(subject, f"{type(error).__name__}: {error}") from error
        finally:
            for module in pickler.sent_by_value:
                cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


def unpack(data: bytes) -> Simulator:
    """The inverse of ``pack``, for bytes that this solve made."""
    return _Unpickler(io.BytesIO(data)).load()


def cannot_send(subject: str, cause: str) -> OptionError:
    return OptionError(
        f"{subject} cannot be sent to a worker process ({cause}). Create what cannot be pickled "
        "(a lock, a connection, a licence) inside the function, or run the calls in this process: "
        "pass executor=concurrent.futures.ThreadPoolExecutor(n) or workers=1, with no timeout=."
    )


class _Pickler(cloudpickle.Pickler):
    """Also sends by value the code of modules that were loaded from a path, as ``pyomo solve``
    and pytest load them: a worker could not import those by name."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.sent_by_value: list[types.ModuleType] = []
        self._checked = {"__main__", *cloudpickle.list_registry_pickle_by_value()}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType | type) and obj.__module__ not in self._checked:
            self._checked.add(obj.__module__)
            module = sys.modules.get(obj.__module__)
            if module is not None and module.__name__ == obj.__module__ and not _importable(module):
                cloudpickle.register_pickle_by_value(module)
                self.sent_by_value.append(module)
        return super().reducer_override(obj)


def _importable(module: types.ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if not file or not file.endswith(".py"):
        return True
    parts, path = module.__name__.split("."), None
    for depth in range(1, len(parts) + 1):
        name = ".".join(parts[:depth])
        try:
            specs = (finder.find_spec(name, path) for finder in sys.meta_path)
            spec = next(filter(None, specs), None)
        except (AttributeError, ImportError, KeyError):
            return True
        if spec is None:
            return False
        path = list(spec.submodule_search_locations or ())
    assert spec is not None
    return not spec.has_location or os.path.realpath(spec.origin or "") == os.path.realpath(file)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Unlike pickle's own import, this one leaves the top package alone; see bootstrap.py.
        if module.startswith("pyomo_blackbox."):
            return operator.attrgetter(name)(importlib.import_module(module))
        return super().find_class(module, name)
