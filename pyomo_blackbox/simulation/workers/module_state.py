"""Carries the variables of a simulator's modules to a worker.

A worker imports those modules afresh. Without this, ``plant.FEED = 2`` or ``plant.load("winter")``
before the solve would be lost, and the worker would compute another function.
"""

from __future__ import annotations

import enum
import importlib
import logging
import os
import site
import sys
import tempfile
import time
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_blackbox.simulation.workers.shipping import dumps, importable, imported_by, unpack

#: A module's name, then the attributes or keys that lead from it to a variable.
Route = tuple[Any, ...]
#: Each variable's pickle, or None. Then the variables that share objects, each group in one pickle.
State = tuple[dict[Route, bytes | None], list[bytes]]
NO_STATE: State = ({}, [])

_NEVER_CARRIED = {*sys.stdlib_module_names, "__main__", "pyomo", "pyomo_blackbox"}
_DEEPEST_ROUTE = 5
#: An integer this large in both processes is taken for an address, as ctypes returns them.
_LOWEST_ADDRESS = 2**32
_ABSENT = object()
#: Sharing one of these does not tie two variables together: they never change, or go by name.
_UNSHARED = (
    *(str, bytes, int, float, tuple, frozenset, np.dtype, enum.Enum, logging.Logger, type),
    *(types.FunctionType, types.BuiltinFunctionType, types.CodeType, types.ModuleType),
)


def capture(modules: set[str]) -> State:
    """The variables of these modules, and of the user's own modules that they lead to.

    Of an installed package, only the public numbers and text are taken.
    """
    capturer = _Capturer(modules)
    done: set[str] = set()
    while waiting := sorted(capturer.modules - done):
        done.update(waiting)
        for name in waiting:
            if _is_users_own(name):
                capturer.add_parts((name,), sys.modules[name])
            elif name in modules and _source_of(name):
                for key, value in _parts(sys.modules[name]):
                    if not key.startswith("_") and _is_plain(value):
                        capturer.add((name, key), value)
    return capturer.pickles, capturer.groups()


class _Capturer:
    def __init__(self, modules: set[str]) -> None:
        self.modules = set(modules)
        self.pickles: dict[Route, bytes | None] = {}
        self._values: dict[Route, Any] = {}
        self._group_of: dict[Route, set[Route]] = {}
        self._holders: dict[int, tuple[Any, Route]] = {}

    def add_parts(self, route: Route, owner: Any) -> None:
        for key, value in _parts(owner) if len(route) < _DEEPEST_ROUTE else ():
            is_plain_method = isinstance(value, types.FunctionType)
            if _is_defined_at((*route, key), value):
                self.modules |= imported_by(value)
                self.add_parts((*route, key), value)
            elif is_plain_method or not (isinstance(owner, type) and hasattr(value, "__get__")):
                self.add((*route, key), value)

    def add(self, route: Route, value: Any) -> None:
        parts: list[Any] = []
        self.pickles[route] = _pickled(value, self.modules, parts)
        if self.pickles[route] is not None:
            self._values[route] = value
            self._tie(route, parts)
        elif isinstance(value, dict | types.SimpleNamespace) or _is_users_own(
            type(value).__module__
        ):
            self.add_parts(route, value)

    def _tie(self, route: Route, parts: list[Any]) -> None:
        """Put a variable in one group with those that hold any of its parts."""
        mutable = [part for part in parts if not issubclass(type(part), _UNSHARED)]
        holders = {self._holders.setdefault(id(part), (part, route))[1] for part in mutable}
        group = {route}.union(*(self._group_of.get(holder, ()) for holder in holders))
        self._group_of.update(dict.fromkeys(group, group))

    def groups(self) -> list[bytes]:
        groups = {id(group): group for group in self._group_of.values() if len(group) > 1}
        pickles = (_pickled({r: self._values[r] for r in group}) for group in groups.values())
        return [pickled for pickled in pickles if pickled is not None]


def restore(state: State) -> list[str]:
    """Set the variables that differ after a fresh import. Returns those that cannot be set."""
    pickles, groups = state
    changes, lost = _differences(pickles)
    for pickled in groups if changes else ():
        # A model and one of its variables must stay parts of one object, so all are replaced.
        group = _unpickled(pickled)
        if group is not _ABSENT and group.keys() & changes.keys():
            changes |= group
    for route, value in changes.items():
        # A flag beside a connection that stays behind may say that it is open.
        is_flag = isinstance(value, bool) and any(route[:-1] == other[:-1] for other in lost)
        if not is_flag and not _assign(_follow(route[:-1]), route[-1], value):
            lost.append(route)
    return [".".join(map(str, route)) for route in lost]


def _differences(pickles: dict[Route, bytes | None]) -> tuple[dict[Route, Any], list[Route]]:
    """The values that differ from this process's, and the variables whose value did not come."""
    began = time.time()
    changes, lost = {}, []
    for route, pickled in pickles.items():
        if (owner := _follow(route[:-1])) is _ABSENT:
            continue
        fresh = _step(owner, route[-1])
        fresh_pickle = b"" if fresh is _ABSENT else _pickled(fresh)
        if fresh_pickle == pickled:
            continue
        value = _ABSENT if pickled is None else _unpickled(pickled)
        if value is _ABSENT:
            lost.append(route)
        # Equal values may pickle differently in two processes, as sets do.
        elif _pickled(value) != fresh_pickle and not _is_this_processes(fresh, value, began):
            changes[route] = value
    return changes, lost


def _source_of(name: str) -> str | None:
    """The Python file from which a worker would import a module whose variables matter."""
    module = sys.modules.get(name)
    if name.partition(".")[0] in _NEVER_CARRIED or not isinstance(module, types.ModuleType):
        return None
    file = vars(module).get("__file__") or ""
    return file if file.endswith(".py") and module.__name__ == name and importable(module) else None


def _is_users_own(name: str) -> bool:
    if (file := _source_of(name)) is None:
        return False
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not file.startswith(site.getusersitepackages())


def _parts(owner: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(owner, dict):
        yield from [item for item in owner.items() if type(item[0]) in (str, int)]
    elif isinstance(owner, types.FunctionType):
        names = ("__defaults__", "__kwdefaults__")
        yield from [(name, getattr(owner, name)) for name in names if getattr(owner, name)]
    elif not isinstance(owner, type) or type(owner).__module__ != "enum":
        for name, value in list(getattr(owner, "__dict__", {}).items()):
            if not name.startswith(("__", "_abc_")):
                yield name, value


def _is_defined_at(route: Route, value: Any) -> bool:
    """Whether a value is the function or class that the module's source puts at this place."""
    if not callable(value):
        return False
    try:
        return (value.__module__, *value.__qualname__.split(".")) == route
    except Exception:
        return False


def _is_plain(value: Any, depth: int = 3) -> bool:
    if type(value) in (list, tuple, dict):
        items = [*value, *value.values()] if type(value) is dict else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    return value is None or type(value) in (bool, int, float, str)


def _pickled(value: Any, *found: Any) -> bytes | None:
    try:
        return dumps(value, *found)
    except Exception:
        return None


def _unpickled(pickled: bytes) -> Any:
    try:
        return unpack(pickled)
    except Exception:
        return _ABSENT


def _follow(route: Route) -> Any:
    try:
        found = sys.modules.get(route[0]) or importlib.import_module(route[0])
    except (Exception, SystemExit):
        return _ABSENT  # If the simulator needs the module, it will say what is wrong.
    for key in route[1:]:
        found = _step(found, key)
    return found


def _step(owner: Any, key: Any) -> Any:
    if owner is None or owner is _ABSENT:
        return _ABSENT
    if isinstance(owner, dict):
        return owner.get(key, _ABSENT)
    if isinstance(owner, types.FunctionType):
        return getattr(owner, key, _ABSENT)
    return getattr(owner, "__dict__", {}).get(key, _ABSENT)


def _assign(owner: Any, key: Any, value: Any) -> bool:
    try:
        if isinstance(owner, dict):
            owner[key] = value
        else:
            setattr(owner, key, value)
    except (AttributeError, TypeError):
        return False
    return True


def _is_this_processes(fresh: Any, theirs: Any, imported: float) -> bool:
    """Whether the import made a value for this process alone: a scratch path, an id or a handle."""
    if isinstance(fresh, tempfile.TemporaryDirectory):
        return True
    if type(fresh) is int and type(theirs) is int:
        return fresh == os.getpid() or min(fresh, theirs) >= _LOWEST_ADDRESS
    if not isinstance(fresh, str | Path):
        return False
    if str(os.getpid()) in str(fresh) and str(os.getpid()) not in str(theirs):
        return True
    places = [Path(fresh), *Path(fresh).parents]
    own = [
        place for place in places if place not in (Path(str(theirs)), *Path(str(theirs)).parents)
    ]
    return bool(own) and os.path.isabs(fresh) and _is_newer(own[-1], imported)


def _is_newer(path: Path, moment: float) -> bool:
    try:
        # A file system's clock ticks coarsely.
        return path.stat().st_ctime >= moment - 0.02
    except (OSError, ValueError):
        return False
