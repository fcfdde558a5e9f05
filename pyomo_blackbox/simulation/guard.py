"""Ends a family of processes. As a script, it does so when its parent dies, even by kill -9.

It is a process and not a thread because a simulator that hangs in compiled code holds the GIL.
"""

from __future__ import annotations

import os
import sys
import time

_PATIENCE = 5.0
_CLOCK_SLACK = 2.0
_NOBODY = -1


def end_family(leader: int, marker: str, born: float) -> None:
    """Kill the leader, its descendants, its process group and all that inherited ``marker``.

    Each covers a way to escape the others: losing a parent, leaving the group, or clearing the
    environment. Nobody is reaped here, so whoever started the leader can still read its exit code.
    """
    import contextlib

    import psutil

    give_up = time.monotonic() + _PATIENCE
    while (members := _members(leader, marker, born)) and time.monotonic() < give_up:
        for member in members:
            with contextlib.suppress(psutil.Error):
                member.kill()
        time.sleep(0.005)


def birth(pid: int) -> float:
    """Seconds from boot to a process's start, which setting the clock does not change."""
    import psutil

    return psutil.Process(pid).create_time() - psutil.boot_time()


def _members(leader: int, marker: str, born: float) -> list:
    import psutil

    found, start = {}, psutil.boot_time() + born
    try:
        if leader != _NOBODY and birth(leader) > born + _CLOCK_SLACK:
            leader = _NOBODY  # Its number has passed to another process.
    except psutil.Error:
        pass
    for pid in psutil.pids():
        try:
            process = psutil.Process(pid)
            if process.create_time() < start - _CLOCK_SLACK or process.status() == "zombie":
                continue
            in_group = hasattr(os, "getpgid") and os.getpgid(pid) == leader
            if pid == leader or in_group or marker in process.environ():
                found[pid] = process
                found.update({child.pid: child for child in process.children(recursive=True)})
        except (psutil.Error, OSError):
            continue
    return list(found.values())


def _stand_guard(marker: str, psutil_directory: str) -> None:
    adopted = sys.stdin.buffer.read().split()  # Returns when the parent's end of the pipe closes.
    sys.path.append(psutil_directory)
    leader, born = adopted or (_NOBODY, birth(os.getpid()))
    end_family(int(leader), marker, float(born))


if __name__ == "__main__":
    _stand_guard(*sys.argv[1:])
