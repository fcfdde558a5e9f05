"""How all the ways of giving options become one."""

from __future__ import annotations

import dataclasses
import os
import shlex
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue

from pyomo_blackbox.domains import suggestion
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.errors import OptionError

_ALIASES = {"timelimit": "time_limit"}
_NESTED = ("options", "solver_options", "options_string")
# Pyomo's own tools pass these to every solver. They concern files and threads that we lack.
_IGNORED = frozenset(
    {
        "file_determinism",
        "keepfiles",
        "logfile",
        "report_timing",
        "solnfile",
        "solver_io",
        "suffixes",
        "symbolic_solver_labels",
        "threads",
        "timer",
        "warmstart",
        "working_dir",
    }
)


def _words(text: str) -> list[str]:
    """Split as a shell does, but keep the backslashes of a Windows path."""
    # Where paths have none, a backslash may still escape a space.
    lexer = shlex.shlex(text if os.name == "nt" else text.replace("\\ ", "\0"), posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        return [word.replace("\0", " ") for word in lexer]
    except ValueError as error:
        raise OptionError(f"The options {text!r} cannot be read: {error}.") from error


def flatten(given: Mapping[str, Any] | str | None) -> dict[str, Any]:
    """One dict from keywords, nested ``options`` and ``name=value`` text. Keywords win."""
    if isinstance(given, str):
        words = [word.partition("=") for word in _words(given)]
        for name, equals, _ in words:
            if not equals:
                raise OptionError(f"Options in text are written name=value, but found {name!r}.")
        given = {name: None if value == "None" else value for name, _, value in words}
    if given is not None and not hasattr(given, "items"):
        raise OptionError(f"options must be a dict, not {given!r}.")
    items = dict(given.items()) if given else {}
    flat: dict[str, Any] = {}
    for name in _NESTED:
        flat |= flatten(items.pop(name, None)) if name in items else {}
    for name, value in items.items():
        if name not in _IGNORED and not (name in _ALIASES and value is None):
            flat[_ALIASES.get(name, name)] = value
    return flat


def resolve(solver: str, given: Mapping[str, Any], method_options: type) -> tuple[RunOptions, Any]:
    """Validate the options, and split them into the run's and the method's."""
    fields = _fields(method_options)
    for name in given:
        if name not in fields:
            raise OptionError(f"'{solver}' has no option {name!r}. {suggestion(name, fields)}")
    values = {name: _convert(fields[name], value) for name, value in given.items()}
    run, method = (
        cls(**{f.name: values[f.name] for f in dataclasses.fields(cls) if f.name in values})
        for cls in (RunOptions, method_options)
    )
    if run.objectives and (run.target is not None or values.get("scope") == "local"):
        other = "scope='local'" if run.target is None else "target"
        raise OptionError(f"{other} concerns one objective, so it cannot go with objectives.")
    if values.get("scope") == "local" and not run.refine:
        raise OptionError("scope='local' needs refinement's descents. Leave out refine=False.")
    return run, method


def config_for(method_options: type) -> ConfigDict:
    """The same declarations as the ``CONFIG`` of a new-style Pyomo solver."""
    config = ConfigDict()
    config.declare("solver_options", ConfigDict(implicit=True, description="The same, by name."))
    for name in ("symbolic_solver_labels", "threads", "timer", "working_dir"):
        config.declare(name, ConfigValue(None, description="Accepted, and without effect."))
    for name, field in _fields(method_options).items():
        config.declare(name, ConfigValue(field.default, description=field.metadata["description"]))
    return config


def _fields(method_options: type) -> dict[str, dataclasses.Field[Any]]:
    return {f.name: f for cls in (RunOptions, method_options) for f in dataclasses.fields(cls)}


def _convert(field: dataclasses.Field[Any], value: Any) -> Any:
    if value is None and field.default is None:
        return None
    domain = field.metadata["domain"]
    try:
        return domain.convert(value)
    except (TypeError, ValueError) as error:
        hint = str(error) if str(error).startswith("Did you mean") else ""
        message = f"The option '{field.name}' must be {domain.description}, not {value!r:.80}."
        raise OptionError(f"{message} {hint}".strip()) from None
