"""Sending a simulator to another process."""

from __future__ import annotations

import copy
import dis
import functools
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

# Pickles the standard library's caches without the connections that they hold.
#
# A cache is how a simulator keeps one connection for each process or thread, so a copy that lacks
# the connection makes its own.

CachedFunction: Any = type(functools.cache(abs))


def reduce_cache(obj: Any) -> Any:
    """How to rebuild a cache, or an object with a ``cached_property``. None for anything else."""
    kind: Any = type(obj)
    if kind is CachedFunction:
        settings = {k: v for k, v in vars(obj).items() if not k.startswith(("__", "cache_"))}
        return _cached, (obj.__wrapped__, obj.cache_parameters()), settings
    if kind is functools.cached_property:
        return kind, (obj.func,), {"attrname": obj.attrname}
    if kind is threading.local:
        return _thread_local, ({k: v for k, v in vars(obj).items() if _can_send(v, obj)},)
    cached = [name for name in _cached_properties(kind) if name in getattr(obj, "__dict__", ())]
    connections = [name for name in cached if not _can_send(vars(obj)[name], obj)]
    if not connections or vars(bare := copy.copy(obj)) is vars(obj):
        return None
    for name in connections:
        vars(bare).pop(name, None)
    return bare.__reduce_ex__(pickle.HIGHEST_PROTOCOL)


@functools.lru_cache(maxsize=256)
def _cached_properties(kind: type) -> list[str]:
    members = [item for base in kind.__mro__ for item in vars(base).items()]
    return [name for name, member in members if type(member) is functools.cached_property]


def _can_send(value: Any, owner: Any) -> bool:
    """Whether a value can be pickled, apart from its references back to its owner."""

    class Probe(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return "owner" if obj is owner else None

    try:
        Probe(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _thread_local(values: dict[str, Any]) -> threading.local:
    local = threading.local()
    vars(local).update(values)
    return local


_REGISTRY_LOCK = threading.RLock()


def pack(simulator: Simulator, modules: set[str] | None = None) -> bytes:
    """Pickle a simulator, or say why that cannot be done and what to do about it."""
    try:
        return dumps(simulator, modules)
    except Exception as error:
        subject = f"The function of black box '{simulator.wiring.name}'"
        raise cannot_send(subject, f"{type(error).__name__}: {error}") from error


def dumps(value: Any, modules: set[str] | None = None, parts: list[Any] | None = None) -> bytes:
    """Pickle a value, lambdas and notebook functions included.

    The ``modules`` that it uses and the objects that are its ``parts`` are added to those given.
    """
    stream = io.BytesIO()
    pickler = _Pickler(stream, set() if modules is None else modules)
    with _REGISTRY_LOCK:
        try:
            pickler.dump(value)
        finally:
            for module in pickler.sent_by_value:
                cloudpickle.unregister_pickle_by_value(module)
    if parts is not None:
        parts += [part for _, part in pickler.memo.copy().values()]
    return stream.getvalue()


def unpack(data: bytes) -> Any:
    """The inverse of ``pack`` and ``dumps``, for bytes that this solve made."""
    return _Unpickler(io.BytesIO(data)).load()


def imported_by(function: Any) -> set[str]:
    """The loaded modules that a function imports as it runs, by a statement or by their name."""
    function = function.__wrapped__ if isinstance(function, CachedFunction) else function
    if not isinstance(function, types.FunctionType):
        return set()
    codes, package = [function.__code__], function.__globals__.get("__package__") or ""
    names, module = set(), ""
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        if {"import_module", "__import__", "modules"} & set(code.co_names):
            names |= {text for text in code.co_consts if isinstance(text, str)}
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for number, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level = steps[number - 2].argval  # The count of leading dots.
                base = package.rsplit(".", level - 1)[0] if level else ""
                module = f"{base}.{step.argval}".strip(".")
                names |= {module, module.partition(".")[0]}
            elif step.opname == "IMPORT_FROM":
                names.add(f"{module}.{step.argval}")
    return names & sys.modules.keys()


def cannot_send(subject: str, cause: str) -> OptionError:
    return OptionError(
        f"{subject} cannot be sent to a worker process ({cause}). Create what cannot be pickled "
        "(a lock, a connection, a licence) inside the function, where functools.cache keeps one "
        "for each worker, or run the calls in this process: "
        "pass executor=concurrent.futures.ThreadPoolExecutor(n) or workers=1, with no timeout=."
    )


class _Pickler(cloudpickle.Pickler):
    """Also sends by value the code of modules that were loaded from a path, as ``pyomo solve``
    and pytest load them: a worker could not import those by name. Caches go without what a
    worker must make for itself."""

    def __init__(self, stream: io.BytesIO, modules: set[str]) -> None:
        super().__init__(stream)
        self.sent_by_value: list[types.ModuleType] = []
        self._modules = modules
        self._checked = {"__main__", *cloudpickle.list_registry_pickle_by_value()}

    def reducer_override(self, obj: Any) -> Any:
        reduction = self._reduce(obj)
        if isinstance(obj, types.ModuleType):
            self._modules.add(obj.__name__)
        elif isinstance(obj, types.FunctionType | type | CachedFunction):
            if reduction is NotImplemented:  # It goes by name, so the worker imports its module.
                self._modules.add(obj.__module__)
            else:
                self._modules |= imported_by(obj)
        return reduction

    def _reduce(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType | type) and obj.__module__ not in self._checked:
            self._checked.add(obj.__module__)
            module = sys.modules.get(obj.__module__)
            if module is not None and module.__name__ == obj.__module__ and not importable(module):
                cloudpickle.register_pickle_by_value(module)
                self.sent_by_value.append(module)
        if isinstance(obj, CachedFunction) and _has_importable_name(obj):
            return NotImplemented
        return reduce_cache(obj) or super().reducer_override(obj)


def _has_importable_name(function: Any) -> bool:
    module = sys.modules.get(function.__module__)
    if module is None or module.__name__ == "__main__" or not importable(module):
        return False
    try:
        return operator.attrgetter(function.__qualname__)(module) is function
    except AttributeError:
        return False


def importable(module: types.ModuleType) -> bool:
    """Whether importing a module's name would load the same file."""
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
