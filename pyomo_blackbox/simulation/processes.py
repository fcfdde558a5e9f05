"""Child processes that never outlive their purpose."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from pyomo_blackbox.simulation import guard

#: Where calls that run in threads list their families, so that the solve can end them.
FAMILIES: ContextVar[set[ProcessFamily] | None] = ContextVar("families", default=None)


class ProcessFamily:
    """One process and all that it starts. Give it ``environment``, then ``adopt`` it."""

    def __init__(self) -> None:
        self._marker = f"PYOMO_BLACKBOX_{os.urandom(8).hex().upper()}"
        self.environment = {self._marker: "1"}
        self._leader: Any = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._register = FAMILIES.get()
        self._lock = threading.Lock()

    def adopt(self, pid: int) -> None:
        import psutil

        try:
            self._leader = psutil.Process(pid)
            self._identity = (pid, self._marker, guard.birth(pid))
        except psutil.NoSuchProcess:
            return
        site = os.path.dirname(os.path.dirname(psutil.__file__))
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", guard.__file__, *map(str, self._identity), site],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            **OWN_GROUP,
        )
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
            if self._guard is None:
                return
            guard.end_family(*self._identity)
            with self._guard:
                self._guard.kill()
            self._guard = None
            if self._register is not None:
                self._register.discard(self)


#: Popen arguments that keep the terminal's Ctrl-C from reaching a child, which would fail its call.
OWN_GROUP: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    OWN_GROUP = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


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
