"""The options that every solver takes."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Iterable
from typing import Any

from pyomo.core import Objective

from pyomo_blackbox.domains import BOOLEAN, Domain, integer, option, real, satisfying


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.fspath(value) != ""


def _to_tee(value: Any) -> Any:
    """As in Pyomo, a list may name several places."""
    if isinstance(value, list | tuple):
        return [place for place in map(_to_tee, value) if place]
    is_place = hasattr(value, "write") or isinstance(value, logging.Logger)
    return value if is_place else BOOLEAN.convert(value)


def _to_objectives(value: Any) -> tuple[Any, ...]:
    """An indexed Objective stands for its members."""
    items = [value] if hasattr(value, "ctype") else list(value)
    if any(getattr(item, "ctype", None) is not Objective for item in items):
        raise TypeError
    members = [each for item in items for each in (item.values() if item.is_indexed() else [item])]
    if not 2 <= len(members) <= 4:
        raise ValueError
    return tuple(members)


@dataclasses.dataclass(frozen=True)
class RunOptions:
    max_evals: int | None = option(
        None,
        integer(1),
        "No black box is called more often than this; failures, replications and a journal's "
        "records count. By default 100 (n + 1) for n searched variables; for pbnb, 100,000. "
        "Without it, blackbox stops as soon as more calls are unlikely to gain.",
    )
    time_limit: float | None = option(
        None, real(0), "Start no call after this many seconds. Also spelled timelimit."
    )
    objectives: Any = option(
        None,
        Domain("a list of two to four Objectives", _to_objectives),
        "Find the trade-off between these, active or not. The model gets the best in the first.",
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
        "By default 1, or the executor's size. In a study, the requests that you run side by side.",
    )
    asynchronous: bool = option(
        False,
        BOOLEAN,
        "Give a worker that finishes a new point at once. The calls then depend on timing.",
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
    retry_failed: bool = option(
        False, BOOLEAN, "Call again the points that the journal or initial_data records as failed."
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
    tee: Any = option(False, Domain("True, False, a stream or a logger", _to_tee), "Show progress.")
    report: Any = option(
        None,
        satisfying("a path", _is_path),
        "A self-contained HTML page there follows the run, from its first point to its end.",
    )
    load_solutions: bool = option(True, BOOLEAN, "Load the best feasible point into the model.")
    raise_exception_on_nonoptimal_result: bool = option(
        False, BOOLEAN, "Raise Pyomo's NoFeasibleSolutionError if no feasible point was found."
    )
