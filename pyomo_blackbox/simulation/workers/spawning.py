"""Side effects of starting a loky worker, and undoing them.

loky and multiprocessing each start a resource tracker, a process that would stay until Python
exits. Neither has a public way to stop it.
"""

from __future__ import annotations

import contextlib
import gc
import multiprocessing.util
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_LOCK = threading.RLock()
_our_trackers: list[Any] = []


@contextlib.contextmanager
def starting_worker(by_fork: bool) -> Iterator[None]:
    """A worker started in this block is deaf to Ctrl-C until ``worker.prepare`` has run."""
    process = multiprocessing.current_process()
    with _LOCK, warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        if os.name == "posix":
            if not by_fork:
                _start_trackers()  # First, because starting one unblocks the signal.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        # A daemon, such as a Dask worker, may have no children lest they be orphaned. Ours cannot.
        stack.callback(setattr, process, "daemon", process.daemon)
        process.daemon = False
        yield


def _start_trackers() -> None:
    from multiprocessing.resource_tracker import _resource_tracker as standard_tracker

    from loky.backend.resource_tracker import _resource_tracker as loky_tracker

    for tracker in (standard_tracker, loky_tracker):
        if getattr(tracker, "_fd", "unknown") is None:
            tracker.ensure_running()
            _our_trackers.append(tracker)


def stop_trackers() -> None:
    """End the trackers that our workers brought up, unless something still needs them."""
    with _LOCK:
        if not _our_trackers or multiprocessing.active_children():
            return
        if _semaphores_exist():
            gc.collect()
        while _our_trackers and not _semaphores_exist():
            tracker = _our_trackers.pop()
            if tracker._pid is not None:
                os.kill(tracker._pid, signal.SIGKILL)
                tracker._stop()


def _semaphores_exist() -> bool:
    finalizers = list(vars(multiprocessing.util)["_finalizer_registry"].values())
    return any("SemLock._cleanup" in repr(finalizer._callback) for finalizer in finalizers)


def _forget_parent() -> None:
    global _LOCK
    _LOCK = threading.RLock()
    _our_trackers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
