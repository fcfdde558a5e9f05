"""The options that every solver takes, and how all ways of giving them become one."""

from __future__ import annotations

import dataclasses
import os
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue

from pyomo_blackbox.domains import BOOLEAN, Domain, integer, option, real, satisfying, suggestion
from pyomo_blackbox.errors import OptionError


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value) != ""


def _to_tee(value: Any) -> Any:
    return value if hasattr(value, "write") else BOOLEAN.convert(value)


@dataclasses.dataclass(frozen=True)
class RunOptions:
    max_evals: int | None = option(
        None,
        integer(1),
        "No black box is called more often than this; failures, replications and a journal's "
        "records count. By default 100 (n + 1) for n searched variables; for pbnb, 100,000.",
    )
    time_limit: float | None = option(
        None, real(0), "Start no call after this many seconds. Also spelled timelimit."
    )
    target: float | None = option(None, real(), "Stop at a feasible objective this good.")
    stall_evals: int | None = option(None, integer(1), "Stop after so many calls without progress.")
    seed: int = option(0, integer(0), "The same seed and workers give the same calls.")
    refine: bool = option(
        True, BOOLEAN, "Spend part of the budget on local refinement. False runs the method alone."
    )
    feasibility_tol: float = option(
        1e-6, real(0, strict=True), "The violation of a constraint that still counts as feasible."
    )
    workers: int | None = option(
        None,
        integer(1),
        "The number of calls that run at once, in local processes or on the executor. "
        "By default 1, or the executor's size.",
    )
    executor: Any = option(
        None,
        satisfying(
            "a concurrent.futures executor or a Dask client", lambda e: hasattr(e, "submit")
        ),
        "Where calls run. It is not shut down.",
    )
    journal: Any = option(
        None,
        satisfying("a path", _is_path),
        "A file that records every call as it ends. Running the script again finishes the run.",
    )
    initial_data: Any = option(
        None,
        satisfying(
            "a path, a history or a DataFrame", lambda v: _is_path(v) or isinstance(v, Iterable)
        ),
        "Earlier results, free of charge: a journal, a history, a CSV or xlsx file, a DataFrame.",
    )
    max_low_fidelity_evals: int | None = option(
        None,
        integer(0),
        "The budget of the low_fidelity functions, which rbfopt uses. By default 3 max_evals.",
    )
    algebra_solver: Any = option(
        None,
        satisfying(
            "a Pyomo solver or its name", lambda s: isinstance(s, str) or hasattr(s, "solve")
        ),
        "Solves the rest of the model at each simulated point, in place of HiGHS and IPOPT.",
    )
    callback: Any = option(
        None,
        satisfying("a callable", callable),
        "Called with the record of each point. It stops the run by returning True or by raising "
        "StopIteration.",
    )
    tee: Any = option(False, Domain("True, False or a stream", _to_tee), "Show progress.")
    load_solutions: bool = option(True, BOOLEAN, "Load the best feasible point into the model.")
    raise_exception_on_nonoptimal_result: bool = option(
        False, BOOLEAN, "Raise Pyomo's NoFeasibleSolutionError if no feasible point was found."
    )


_ALIASES = {"timelimit": "time_limit"}
_NESTED = ("options", "solver_options", "options_string")
# Pyomo's own tools pass these to every solver. They concern files that we do not write.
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
        "warmstart",
    }
)


def flatten(given: Mapping[str, Any] | str | None) -> dict[str, Any]:
    """One dict from keywords, nested ``options`` and ``name=value`` text. Keywords win."""
    if isinstance(given, str):
        words = [word.partition("=") for word in shlex.split(given)]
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
    return run, method


def config_for(method_options: type) -> ConfigDict:
    """The same declarations as the ``CONFIG`` of a new-style Pyomo solver."""
    config = ConfigDict()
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
