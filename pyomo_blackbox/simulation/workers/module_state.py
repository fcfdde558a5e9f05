"""Carries the variables of a simulator's modules to a worker.

A worker imports those modules afresh. Without this, ``plant.FEED = 2`` or ``plant.load("winter")``
before the solve would be lost, and the worker would compute another function. Whatever is left
behind is named in a warning.
"""

from __future__ import annotations

import contextlib
import ctypes
import enum
import functools
import hashlib
import importlib
import logging
import numbers
import os
import pickle
import site
import sys
import tempfile
import time
import types
import zlib
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.simulation.workers.shipping import dumps, importable, imported_by, unpack

#: A module's name, then the attributes or keys that lead from it to a variable.
Route = tuple[Any, ...]
#: The fields of ``_State`` in a plain tuple, which a worker can load; see worker.py.
State = tuple[Any, ...]


class _State(NamedTuple):
    #: Each variable's pickle, or None if it has none.
    pickles: dict[Route, bytes | None]
    #: The variables that share objects, each group in one pickle.
    groups: list[bytes]
    #: The type's name and the keys of each object that is taken part by part.
    owners: dict[Route, tuple[str, set[Any]]]
    #: The variables that are compared, and never set.
    watched: set[Route]
    #: The integers that point into the solve's memory, as the handles from ctypes do.
    addresses: set[Route]


NO_STATE: State = ({}, [], {}, set(), set())

_LOGGER = logging.getLogger("pyomo_blackbox")
_NEVER_CARRIED = {*sys.stdlib_module_names, "__main__", "cloudpickle", "pyomo", "pyomo_blackbox"}
_DEEPEST_ROUTE = 10
#: An installed package with more loaded modules is a library, and too slow to search as a whole.
_MOST_MODULES_SEARCHED = 30
#: In a summary, a longer pickle is replaced by its hash.
_LONGEST_PICKLE = 4096
_LOWEST_ADDRESS = 2**32
_ABSENT = object()
#: What Python keeps in a module's namespace for itself.
_BOOKKEEPING = {
    *vars(types.ModuleType("")),
    *("__file__", "__cached__", "__path__", "__builtins__", "__all__", "__annotations__"),
    "__warningregistry__",
}
#: The attributes in which a method's decorator keeps its functions.
_DECORATORS = {
    staticmethod: ["__func__"],
    classmethod: ["__func__"],
    property: ["fget", "fset"],
    functools.cached_property: ["func"],
}
#: Objects from these modules, such as locks, hold nothing that a result depends on.
_STATELESS = {"_thread", "threading", "concurrent", "logging"}
#: Sharing one of these does not tie two variables together: they never change, or go by name.
_UNSHARED = (
    *(str, bytes, int, float, tuple, frozenset, np.dtype, enum.Enum, logging.Logger, type),
    *(types.FunctionType, types.BuiltinFunctionType, types.CodeType, types.ModuleType),
)


class Warnings:
    """Logs the names of variables that a worker does not have as the solve does, each once."""

    def __init__(self) -> None:
        self._named: set[str] = set()

    def note(self, names: Sequence[str], on_executor: bool = False) -> None:
        new = [name for name in names if name not in self._named]
        self._named.update(new)
        if new and on_executor:
            _LOGGER.warning(
                "The executor's processes keep their own module variables, and these differ from "
                "yours or cannot be compared: %s. If that matters, set them inside the function, "
                "with client.run or with an initializer.",
                ", ".join(new),
            )
        elif new:
            _LOGGER.warning(
                "Not copied to the workers, which use what their own import gives: %s. If that "
                "matters, set it inside the function, or pass "
                "executor=concurrent.futures.ThreadPoolExecutor(n).",
                ", ".join(new),
            )


def capture(modules: set[str]) -> State:
    """The variables of these modules, and of the modules that they lead to."""
    capturer = _Capturer(modules)
    return tuple(capturer.state._replace(groups=capturer.groups()))


def restore(state: State) -> tuple[list[str], list[str]]:
    """Set the variables that differ after a fresh import.

    Returns the names of those that could not be set, and of those that are best left as they are.
    """
    found = _Comparison(_State(*state))
    changes, lost = found.changes, found.lost
    for pickled in found.state.groups if changes else ():
        # A model and one of its variables must stay parts of one object, so all are replaced.
        group = _unpickled(pickled)
        if group is not _ABSENT and group.keys() & changes.keys():
            changes |= group
    beside_lost = {route[:-1] for route in lost}
    for route, value in changes.items():
        # A flag beside a connection that stays behind may say that it is open.
        is_flag = isinstance(value, bool) and route[:-1] in beside_lost
        if is_flag or not _assign(found.follow(route[:-1]), route[-1], value):
            lost.append(route)
    return [f"{name} changed after import" for name in _names(lost)], _names(found.own)


def summarize(modules: set[str]) -> bytes:
    """What ``compare`` needs of ``capture``: little enough to go with each call."""
    state = _Capturer(modules).state
    for route, pickled in state.pickles.items():
        if pickled and len(pickled) > _LONGEST_PICKLE and route[-1] != "__code__":
            state.pickles[route] = _digest(pickled)
    return zlib.compress(pickle.dumps(tuple(state)))


def compare(summary: bytes) -> list[str]:
    """The names of the variables that may differ in this process. None of them is set."""
    found = _Comparison(_State(*pickle.loads(zlib.decompress(summary))))
    return _names([*found.changes, *found.lost, *found.own])


class _Capturer:
    """Takes all of the user's own modules, and the public data of installed ones.

    The other settings of a small installed package are watched.
    """

    def __init__(self, modules: set[str]) -> None:
        self.state = _State({}, [], {}, set(), set())
        self._modules = set(modules)
        self._values: dict[Route, Any] = {}
        self._group_of: dict[Route, set[Route]] = {}
        self._holders: dict[int, tuple[Any, Route]] = {}
        self._opened: dict[int, Any] = {}
        self._is_own = functools.cache(_is_users_own)
        self._loaded = functools.cache(_loaded_below)
        done: set[str] = set()
        while waiting := sorted(self._modules - done):
            done.update(waiting)
            for name in waiting:
                self._add_module(name)

    def _add_module(self, name: str) -> None:
        package, module = name.partition(".")[0], sys.modules.get(name)
        if package in _NEVER_CARRIED or not isinstance(module, types.ModuleType):
            return
        if self._is_own(name):
            self._add_parts((name,), module)
        elif len(self._loaded(package)) <= _MOST_MODULES_SEARCHED:
            self._modules |= self._loaded(package)
            if _source_of(name):
                self._add_parts((name,), module)
        elif _source_of(name):
            for key, value in _parts(module).items():
                if not key.startswith("_") and _is_data(value):
                    self._add((name, key), value)
        elif not vars(module).get("__file__"):  # A folder with no __init__.py.
            self._modules |= set(filter(self._is_own, self._loaded(name)))

    def _add_parts(self, route: Route, owner: Any) -> None:
        self._opened[id(owner)] = owner
        parts, is_own = _parts(owner), self._is_own(route[0])
        if _is_foreign_wrapper(owner, route[0], self._is_own):
            parts = {k: v for k, v in parts.items() if k == "__wrapped__" or _is_setting(k, v)}
        elif is_own:
            self.state.owners[route] = type(owner).__name__, set(parts)
            self._modules |= imported_by(owner)
        for key, value in parts.items():
            if id(value) in self._opened and key in ("__wrapped__", *_cells(owner)):
                continue
            if _is_defined_at((*route, key), value) and len(route) < _DEEPEST_ROUTE:
                self._add_parts((*route, key), value)
            elif is_own or self._may_be_set(route[0], key, value):
                self._add((*route, key), value)

    def _may_be_set(self, module: str, key: str, value: Any) -> bool:
        """Whether a variable of an installed package may hold a setting of the user's."""
        if key.startswith("_") and isinstance(value, list | dict):
            # The others are caches and registries.
            return (
                isinstance(value, dict)
                and all(type(name) is str for name in value)
                and _is_data(value)
            )
        is_code = isinstance(value, types.FunctionType | type)
        maker = str((value if is_code else type(value)).__module__)
        is_its_object = not is_code and maker.partition(".")[0] == module.partition(".")[0]
        return _is_data(value) or is_its_object or maker == "__main__" or self._is_own(maker)

    def _add(self, route: Route, value: Any) -> None:
        is_own, parts = self._is_own(route[0]), []  # type: ignore[var-annotated]
        pickled = _pickled(value, self._modules if is_own else set(), parts)
        if pickled is None and not is_own:
            return
        self.state.pickles[route] = pickled
        if _is_address(value):
            self.state.addresses.add(route)
        if not is_own and not (_is_data(value) and _is_public(route)):
            self.state.watched.add(route)
        elif pickled is not None:
            self._values[route] = value
            self._tie(route, parts)
        elif id(value) in self._opened:
            del self.state.pickles[route]  # It is taken under another name.
        elif len(route) < _DEEPEST_ROUTE and self._can_open(value):
            self._add_parts(route, value)

    def _can_open(self, value: Any) -> bool:
        """Whether the parts of a value are all that there is to it."""
        if isinstance(value, dict):
            return all(map(_is_key, value))
        kinds = list | tuple | types.SimpleNamespace
        return isinstance(value, kinds) or self._is_own(type(value).__module__)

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


class _Comparison:
    """How the variables of this process stand to a state.

    ``changes`` has the values that differ, ``lost`` the variables whose value did not come, and
    ``own`` those that this process has made for itself.
    """

    def __init__(self, state: _State) -> None:
        self.state, self._began = state, time.time()
        self.changes: dict[Route, Any] = {}
        self.lost: list[Route] = []
        self.own: list[Route] = []
        self._parts: dict[Route, dict[Any, Any]] = {}
        # An import may set another module's variables, so all come first.
        names = dict.fromkeys(route[0] for route in [*state.owners, *state.pickles])
        self._modules = {name: _imported(name) for name in names}
        for route, pickled in state.pickles.items():
            # If the simulator needs a module that is absent, it will say what is wrong.
            if self._modules[route[0]] is not _ABSENT:
                self._compare(route, pickled)
        for route in filter(self._is_alike, state.owners):
            for key in self._parts_at(route).keys() - state.owners[route][1]:
                if not isinstance(self.follow((*route, key)), types.ModuleType):
                    self.changes[(*route, key)] = _ABSENT

    def follow(self, route: Route) -> Any:
        if len(route) == 1:
            return self._modules[route[0]]
        return self._parts_at(route[:-1]).get(route[-1], _ABSENT)

    def _parts_at(self, route: Route) -> dict[Any, Any]:
        if route not in self._parts:
            self._parts[route] = _parts(self.follow(route))
        return self._parts[route]

    def _is_alike(self, route: Route) -> bool:
        """Whether there is an object of the same type here, to take the parts of the solve's."""
        owners = self.state.owners
        return route not in owners or type(self.follow(route)).__name__ == owners[route][0]

    def _compare(self, route: Route, pickled: bytes | None) -> None:
        if self.follow(route[:-1]) is _ABSENT or not self._is_alike(route[:-1]):
            owners = (route[:depth] for depth in range(2, len(route)))
            gone = next(o for o in owners if self.follow(o) is _ABSENT or not self._is_alike(o))
            (self.own if route in self.state.watched else self.lost).append(gone)
            return
        if route in self.state.owners and self._is_alike(route):
            return
        fresh = self.follow(route)
        fresh_pickle = b"" if fresh is _ABSENT else _pickled(fresh)
        if pickled is None and fresh_pickle is None:
            if type(fresh).__module__.partition(".")[0] not in _STATELESS:
                self.own.append(route)
            return
        if fresh_pickle == pickled or (fresh_pickle and _digest(fresh_pickle) == pickled):
            return
        value = _ABSENT if pickled is None else _unpickled(pickled)
        if value is not _ABSENT and _is_same(value, fresh, fresh_pickle):
            return
        is_address = route in self.state.addresses
        if route in self.state.watched or (is_address and _is_address(fresh)):
            self.own.append(route)
        elif value is _ABSENT or is_address:
            self.lost.append(route)
        elif _is_this_processes(fresh, value, self._began):
            self.own.append(route)
        else:
            self.changes[route] = value


def _names(routes: Collection[Route]) -> list[str]:
    return list(dict.fromkeys(".".join(map(str, route)) for route in routes))


def _imported(name: str) -> Any:
    try:
        return sys.modules.get(name) or importlib.import_module(name)
    except (Exception, SystemExit):
        return _ABSENT


def _loaded_below(package: str) -> set[str]:
    return {name for name in list(sys.modules) if f"{name}.".startswith(f"{package}.")}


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


def _parts(owner: Any) -> dict[Any, Any]:
    """The variables that an object holds. Those of a function's closure are named ``<so>``."""
    kind = type(owner)
    if issubclass(kind, dict):
        return {key: value for key, value in owner.items() if _is_key(key)}
    if issubclass(kind, list | tuple):
        return dict(enumerate(owner))
    if kind in _DECORATORS:
        return {name: getattr(owner, name) for name in _DECORATORS[kind]}
    parts = dict(getattr(owner, "__dict__", {}))
    if issubclass(kind, types.ModuleType):
        return {name: value for name, value in parts.items() if name not in _BOOKKEEPING}
    if issubclass(kind, type):
        return {name: v for name, v in parts.items() if _is_class_variable(owner, name, v)}
    parts = {k: v for k, v in parts.items() if k == "__wrapped__" or not k.startswith("__")}
    if kind is types.FunctionType:
        parts |= {
            key: getattr(owner, key) for key in ("__defaults__", "__kwdefaults__", "__code__")
        }
    for name, cell in _cells(owner).items():
        with contextlib.suppress(ValueError):
            parts[name] = cell.cell_contents
    for name in _slots(kind):
        with contextlib.suppress(AttributeError):
            parts[name] = getattr(owner, name)
    return parts


def _cells(owner: Any) -> dict[str, types.CellType]:
    if not isinstance(owner, types.FunctionType):
        return {}
    cells = zip(owner.__code__.co_freevars, owner.__closure__ or ())
    return {f"<{name}>": cell for name, cell in cells if name != "__class__"}


def _slots(kind: type) -> Iterable[str]:
    members = (
        item for base in kind.__mro__ if "__slots__" in vars(base) for item in vars(base).items()
    )
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def _is_class_variable(owner: type, name: str, value: Any) -> bool:
    """False for what Python or a metaclass has put into a class."""
    kind = type(value)
    if kind is types.FunctionType or kind in _DECORATORS:
        return not isinstance(owner, enum.EnumMeta) or not name.startswith("_")
    is_generated = hasattr(kind, "__get__") and kind.__module__ in (
        "builtins",
        "_collections",
        "collections",
    )
    return not (
        is_generated or isinstance(owner, enum.EnumMeta) or name.startswith(("__", "_abc_"))
    )


def _is_defined_at(route: Route, value: Any) -> bool:
    """Whether a value is the function or class that the module's source puts at this place.

    It may lie under decorators.
    """
    if type(value) in _DECORATORS:
        value = getattr(value, _DECORATORS[type(value)][0])
    if not callable(value):
        return False
    try:
        place = (value.__module__, *value.__qualname__.split("."))
    except Exception:
        return False
    inner = {"__wrapped__", *(name for names in _DECORATORS.values() for name in names)}
    below = route[len(place) :]
    return route[: len(place)] == place and all(k in inner or str(k)[:1] == "<" for k in below)


def _is_foreign_wrapper(owner: Any, module: str, is_own: Callable[[str], bool]) -> bool:
    """Whether a library's decorator made it, whose workings are no concern of ours."""
    if (
        isinstance(owner, type)
        or not hasattr(owner, "__dict__")
        or "__wrapped__" not in vars(owner)
    ):
        return False
    is_function = isinstance(owner, types.FunctionType)
    maker = owner.__globals__.get("__name__", "") if is_function else type(owner).__module__
    return type(owner) not in _DECORATORS and maker != module and not is_own(maker)


def _is_setting(name: str, value: Any) -> bool:
    is_internal = callable(value) or isinstance(value, types.MappingProxyType)
    return not name.startswith(("_", "<")) and not is_internal


def _is_public(route: Route) -> bool:
    return all(
        key in ("__defaults__", "__kwdefaults__") or key[:1] not in "_<" for key in route[1:]
    )


def _is_key(key: Any) -> bool:
    """Whether a dictionary's key finds the same item in another process, and needs no import."""
    if type(key) is tuple:
        return all(map(_is_key, key))
    return key is None or type(key) in (bool, int, float, str, bytes)


def _is_data(value: Any, depth: int = _DEEPEST_ROUTE) -> bool:
    """Whether it consists of numbers, arrays, text and paths alone."""
    kind = type(value)
    if kind in (list, tuple, set, frozenset, dict):
        items = [*value, *value.values()] if kind is dict else value
        return depth > 0 and all(_is_data(item, depth - 1) for item in items)
    if issubclass(kind, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return value is None or issubclass(kind, numbers.Number | str | bytes | PurePath)


def _is_same(value: Any, fresh: Any, fresh_pickle: bytes | None) -> bool:
    """Equal values may pickle differently in two processes, as sets and code do."""
    if type(value) in (types.CodeType, set, frozenset) and type(fresh) is type(value):
        return value == fresh
    # Both have then been through one round trip, which may reorder a set or merge equal strings.
    again = _pickled(value)
    return again == fresh_pickle or (
        bool(fresh_pickle) and again == _pickled(_unpickled(fresh_pickle or b""))
    )


def _digest(pickled: bytes) -> bytes:
    """A hash that is no valid pickle."""
    return b"\0" + hashlib.sha256(pickled).digest()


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


def _assign(owner: Any, key: Any, value: Any) -> bool:
    """Set a variable, or delete it if the value is absent. False if that cannot be done."""
    try:
        if isinstance(owner, list | tuple) and value is _ABSENT:
            return False
        if isinstance(owner, dict) and value is _ABSENT:
            del owner[key]
        elif isinstance(owner, dict | list):
            owner[key] = value
        elif key in _cells(owner) and value is not _ABSENT:
            _cells(owner)[key].cell_contents = value
        elif value is _ABSENT:
            delattr(owner, key)
        else:
            setattr(owner, key, value)
    except Exception:
        return False
    return True


def _is_address(value: Any) -> bool:
    """Whether an integer points into this process's memory.

    The system is asked to copy a byte from there, and refuses where a direct read would crash.
    """
    if type(value) is not int or not _LOWEST_ADDRESS <= value <= sys.maxsize:
        return False
    reader, writer = os.pipe()
    try:
        return os.write(writer, (ctypes.c_char * 1).from_address(value)) == 1
    except OSError:
        return False
    finally:
        os.close(reader)
        os.close(writer)


def _is_this_processes(fresh: Any, theirs: Any, imported: float) -> bool:
    """Whether the import made a value for this process alone: a scratch path or its id."""
    if isinstance(fresh, tempfile.TemporaryDirectory):
        return True
    if type(fresh) is int and type(theirs) is int:
        return fresh == os.getpid()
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
