"""Pickles the standard library's caches without the connections that they hold.

A cache is how a simulator keeps one connection for each process or thread, so a copy that lacks
the connection makes its own.
"""

from __future__ import annotations

import copy
import functools
import io
import pickle
import threading
from typing import Any

import cloudpickle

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
