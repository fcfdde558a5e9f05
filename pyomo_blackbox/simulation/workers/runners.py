"""Chooses where calls run: in this process, in local workers or on the user's executor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.simulation.workers.dispatch import Runner
from pyomo_blackbox.simulation.workers.executors import ExecutorRunner, is_dask_client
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
    return ExecutorRunner(simulators, workers, executor)


def default_workers(executor: Any) -> int:
    """How many calls an executor can run at once; the number of CPUs if it does not say."""
    client = getattr(executor, "_client", executor)
    if is_dask_client(client):
        size = sum(client.nthreads().values())
    else:
        size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    return size if isinstance(size, int) and size > 0 else os.cpu_count() or 1
