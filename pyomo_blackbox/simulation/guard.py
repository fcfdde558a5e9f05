"""Ends a family of processes. As a script, it does so when its parent dies, even by kill -9.

It is a process and not a thread because a simulator that hangs in compiled code holds the GIL.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Container

_PATIENCE = 5.0
_NOBODY = -1


def end_family(leader: int, marker: str, older: Container[int] = ()) -> None:
    """Kill the leader, its descendants, its process group and all that inherited ``marker``.

    Each covers a way to escape the others: losing a parent, leaving the group, or clearing the
    environment. Nobody is reaped here, so whoever started the leader can still read its exit code.
    ``older`` are processes that ran before the family did. No clock decides, as it may be set.
    """
    import contextlib

    import psutil

    give_up = time.monotonic() + _PATIENCE
    while (members := _members(leader, marker, older)) and time.monotonic() < give_up:
        for member in members:
            with contextlib.suppress(psutil.Error):
                member.kill()
        time.sleep(0.005)


def _members(leader: int, marker: str, older: Container[int]) -> list:
    import psutil

    found = {}
    for pid in psutil.pids():
        try:
            in_group = pid == leader or (hasattr(os, "getpgid") and os.getpgid(pid) == leader)
            if pid in older and not in_group:
                continue
            process = psutil.Process(pid)
            if process.status() != psutil.STATUS_ZOMBIE and (
                in_group or marker in process.environ()
            ):
                found[pid] = process
                found.update({child.pid: child for child in process.children(recursive=True)})
        except (psutil.Error, OSError):
            continue
    return list(found.values())


def _stand_guard(marker: str, psutil_directory: str) -> None:
    adopted = sys.stdin.buffer.read()  # Returns when the parent's end of the pipe closes.
    sys.path.append(psutil_directory)
    end_family(int(adopted or _NOBODY), marker)


if __name__ == "__main__":
    _stand_guard(*sys.argv[1:])
