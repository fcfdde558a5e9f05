"""Child processes that never outlive their purpose."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import IO, Any

from pyomo_blackbox.simulation import guard

#: Where calls that run in threads list their families, so that the solve can end them.
FAMILIES: ContextVar[set[ProcessFamily] | None] = ContextVar("families", default=None)

#: Popen arguments that keep the terminal's Ctrl-C from reaching a child, which would fail its call.
OWN_GROUP: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    OWN_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

_lifelines: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


class ProcessFamily:
    """One process and all that it starts. Give it ``environment``, ``adopt`` it, and ``end`` it.

    The guard starts first, so there is no moment at which killing us would leave an orphan.
    """

    def __init__(self) -> None:
        import psutil

        self._marker = f"PYOMO_BLACKBOX_{os.urandom(8).hex().upper()}"
        self.environment = {self._marker: "1"}
        self._leader: Any = None
        self._register = FAMILIES.get()
        self._lock = threading.Lock()
        site = os.path.dirname(os.path.dirname(psutil.__file__))
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", guard.__file__, self._marker, site],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            **OWN_GROUP,
        )
        assert self._guard.stdin is not None
        self._lifeline = self._guard.stdin
        _lifelines.add(self._lifeline)

    def adopt(self, pid: int) -> None:
        import psutil

        with contextlib.suppress(psutil.NoSuchProcess, BrokenPipeError):
            self._born, self._leader = guard.birth(pid), psutil.Process(pid)
            self._lifeline.write(f"{pid} {self._born}".encode())
        if self._register is not None:
            self._register.add(self)

    def leader_has_died(self) -> bool:
        import psutil

        try:
            return self._leader is None or self._leader.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    def end(self) -> None:
        """Kill every member. Any thread may call this, any number of times."""
        with self._lock:
            if self._lifeline.closed:
                return
            if self._leader is not None:
                guard.end_family(self._leader.pid, self._marker, self._born)
            with self._guard:
                self._guard.kill()
            if self._register is not None:
                self._register.discard(self)


def _close_inherited_lifelines() -> None:
    """A forked child would hold the guards' pipes open, and hide our death from them."""
    for lifeline in list(_lifelines):
        lifeline.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_lifelines)


@contextlib.contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold one Ctrl-C back until the block ends. A second one goes through at once."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held, pid = [], os.getpid()

    def hold(*arguments: Any) -> None:
        held.append(arguments)
        signal.signal(signal.SIGINT, handler)
        if os.getpid() != pid:  # A process forked in the block never reaches its end.
            handler(*arguments)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
