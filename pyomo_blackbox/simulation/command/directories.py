"""The directory in which one call of a program runs."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyomo_blackbox.simulation.calls import ON_DIRECTORY

KEEP = ("failed", "all")
_PREFIX = "blackbox-call-"


@contextlib.contextmanager
def call_directory(parent: str | None, keep: str, failure: type[Exception]) -> Iterator[Path]:
    """A new directory, which is deleted unless all are kept or the block raises ``failure``."""
    parent = parent or tempfile.gettempdir()
    os.makedirs(parent, exist_ok=True)
    is_kept = keep == "all"
    folder = _next_numbered(parent) if is_kept else tempfile.mkdtemp(prefix=_PREFIX, dir=parent)
    # Told now, because a call that is killed at its timeout cannot tell later.
    report = ON_DIRECTORY.get() or (lambda path: None)
    report(folder)
    try:
        yield Path(folder)
    except failure:
        is_kept = True
        raise
    finally:
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)
            report("")


def _next_numbered(parent: str) -> str:
    """Making a directory is atomic, so workers and later runs never share a number."""
    matches = (re.fullmatch(rf"{_PREFIX}(\d{{5,7}})", name) for name in os.listdir(parent))
    numbers = itertools.count(max((int(match[1]) for match in matches if match), default=0) + 1)
    while True:
        folder = os.path.join(parent, f"{_PREFIX}{next(numbers):05d}")
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder)
            return folder
