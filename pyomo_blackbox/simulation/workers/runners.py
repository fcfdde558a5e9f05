"""Chooses where calls run: in this process, in local workers or on the user's executor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.simulation.workers.dispatch import Runner
from pyomo_blackbox.simulation.workers.executors import ExecutorRunner, size_of
from pyomo_blackbox.simulation.workers.pool import PoolRunner

__all__ = ["Runner", "default_workers", "open_runner"]


def open_runner(simulators: Sequence[Simulator], workers: int, executor: Any = None) -> Runner:
    """A context manager that runs at most ``workers`` calls at a time.

    A function that cannot be pickled raises here. No process starts before the first call.
    """
    if executor is None:
        return PoolRunner(simulators, workers)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise OptionError(
            "executor= takes a concurrent.futures executor or a Dask Client, "
            f"not {executor!r:.100}."
        )
    if (client := _dask_client(executor)) is not None:
        from pyomo_blackbox.simulation.workers.dask_runner import DaskRunner

        return DaskRunner(simulators, workers, client, getattr(executor, "_kwargs", {}))
    return ExecutorRunner(simulators, workers, executor)


def default_workers(executor: Any) -> int:
    """How many calls an executor can run at once; the number of CPUs if it does not say."""
    client = _dask_client(executor)
    size = size_of(executor) if client is None else sum(client.nthreads().values())
    return size or os.cpu_count() or 1


def _dask_client(executor: Any) -> Any:
    """The executor if it is a Dask client, or the client whose ``get_executor`` made it."""
    for client in (executor, getattr(executor, "_client", None)):
        if hasattr(client, "get_executor") and hasattr(client, "nthreads"):
            return client
    return None
