"""Starts a worker's process, fresh or forked, with a pipe in each direction.

A pool from ``multiprocessing`` or a library would not do: it cannot end one of its calls, breaks
when a worker dies, and leaves a resource tracker running after the solve.
"""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.simulation.processes import OWN_GROUP
from pyomo_blackbox.simulation.signals import drop_handlers
from pyomo_blackbox.simulation.workers import worker

CAN_FORK = hasattr(os, "fork")
_BOOTSTRAP = str(Path(__file__).with_name("bootstrap.py"))


class Forked:
    """A forked process, with the part of ``Popen``'s interface that a worker needs."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._exit_code: int | None = None
        self._lock = threading.Lock()

    def poll(self) -> int | None:
        with self._lock:
            if self._exit_code is None:
                try:
                    pid, status = os.waitpid(self.pid, os.WNOHANG)
                except ChildProcessError:  # The user's program reaps its children itself.
                    pid, status = self.pid, 0
                self._exit_code = os.waitstatus_to_exitcode(status) if pid else None
            return self._exit_code


def start_worker(
    environment: Mapping[str, str], inherited: Mapping[int, Simulator] | None
) -> tuple[subprocess.Popen[bytes] | Forked, IO[bytes], IO[bytes]]:
    """The process, its requests and its replies. It is forked if it is to inherit simulators."""
    (their_requests, requests), (replies, their_replies) = os.pipe(), os.pipe()
    theirs = (their_requests, their_replies)
    process: subprocess.Popen[bytes] | Forked
    try:
        if inherited is None:
            process = _spawn(theirs, environment)
        else:
            process = _fork(theirs, (requests, replies), environment, inherited)
    except BaseException:
        os.close(requests)
        os.close(replies)
        raise
    finally:
        os.close(their_requests)
        os.close(their_replies)
    return process, open(requests, "wb"), open(replies, "rb")


def _spawn(pipes: tuple[int, ...], environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
    options: dict[str, Any] = {"pass_fds": pipes}
    if sys.platform == "win32":
        import msvcrt

        pipes = tuple(map(msvcrt.get_osfhandle, pipes))
        for handle in pipes:
            os.set_handle_inheritable(handle, True)
        options = {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": pipes})}
    return subprocess.Popen(
        [sys.executable, _BOOTSTRAP, *map(str, pipes)],
        stdin=subprocess.DEVNULL,
        env={**os.environ, **environment},
        **options,
        **OWN_GROUP,
    )


def _fork(
    pipes: tuple[int, int],
    unused: tuple[int, int],
    environment: Mapping[str, str],
    simulators: Mapping[int, Simulator],
) -> Forked:
    worker.flush_output()  # Or both processes would write what is buffered.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        if pid := os.fork():
            return Forked(pid)
    try:
        os.setsid()
        drop_handlers()
        for descriptor in unused:
            os.close(descriptor)
        os.environ.update(environment)
        # A daemon, such as a Dask worker, may have no children lest they be orphaned. Ours cannot.
        multiprocessing.current_process().daemon = False
        with open(pipes[0], "rb") as requests, open(pipes[1], "wb") as replies:
            worker.serve(requests, replies, simulators)
    finally:
        os._exit(0)
