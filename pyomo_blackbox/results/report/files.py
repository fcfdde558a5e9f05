"""Where a report may be written, and replacing it so that no reader sees half a page."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Mapping
from typing import Any

from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.errors import OptionError


def _resolved(path: Any) -> str:
    return os.path.realpath(os.path.expanduser(os.fsdecode(path)))


def data_files(options: RunOptions) -> dict[str, str]:
    """Return, by option, the files that hold a run's calls."""
    given = {"journal": options.journal, "initial_data": options.initial_data}
    return {k: _resolved(v) for k, v in given.items() if isinstance(v, str | os.PathLike)}


def checked_path(path: Any, protected: Mapping[str, str]) -> str:
    """Return a report's absolute path, since a simulator may change the working directory.

    Raises OptionError if no file can be there, or if it is one of the ``protected`` files.
    """
    try:
        name, target = os.fsdecode(path), _resolved(path)
    except (TypeError, ValueError):
        raise OptionError(f"A report needs a path, not {path!r:.80}.") from None
    refusal = f"The report cannot be written to '{name}'"
    if not os.path.basename(name) or (os.path.exists(target) and not os.path.isfile(target)):
        raise OptionError(f"{refusal}, which is a directory or a device. Name a file.")
    if not os.path.isdir(directory := os.path.dirname(target)):
        raise OptionError(f"{refusal}: the directory '{directory}' does not exist.")
    for option, other in protected.items():
        both_exist = os.path.exists(target) and os.path.exists(other)
        is_same = both_exist and os.path.samefile(target, other)
        if is_same or os.path.normcase(target) == os.path.normcase(other):
            raise OptionError(f"{refusal}: that is the run's {option}, whose calls would be lost.")
    return target


def replace_file(path: str, page: str) -> None:
    """Write a page beside ``path`` and move it there. An earlier file's permissions are kept."""
    temporary = os.path.join(os.path.dirname(path), f".report-{uuid.uuid4().hex[:12]}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(page.encode(errors="backslashreplace"))
        with contextlib.suppress(OSError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), path) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)
