"""Child processes that never outlive their purpose."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import threading
import weakref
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
    End a family as soon as its leader is reaped: from then on, the number may pass to another.
    """

    def __init__(self) -> None:
        import psutil

        self._marker = f"PYOMO_BLACKBOX_{os.urandom(8).hex().upper()}"
        self.environment = {self._marker: "1"}
        self._leader: int | None = None
        self._older = frozenset(psutil.pids())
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
        self._leader = pid
        with contextlib.suppress(OSError):
            self._lifeline.write(str(pid).encode())
        if self._register is not None:
            self._register.add(self)

    def end(self) -> None:
        """Kill every member. Any thread may call this, any number of times."""
        with self._lock:
            if self._lifeline.closed:
                return
            if self._leader is not None:
                guard.end_family(self._leader, self._marker, self._older)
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
