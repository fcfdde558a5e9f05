"""The journal: a file that holds every finished call, whatever happens to the process."""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import logging
import os
import sys
import weakref
from collections.abc import Mapping, Sequence

from pyomo_blackbox.errors import JournalError
from pyomo_blackbox.simulation.calls import Call, Result, Simulator
from pyomo_blackbox.simulation.journal_lines import (
    CALL,
    FORMAT,
    HEADER,
    OPEN,
    Contents,
    Entry,
    Values,
)

_LOGGER = logging.getLogger("pyomo_blackbox")
# We write ASCII, but an editor may have saved the file again.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    b"": "utf-8",
}
_open_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


class Journal:
    """The journal's file, locked and open for appending within a ``with`` block.

    ``contents`` are what it held when it was opened and, if it ``keeps_up``, all that was written
    since. Without a path there is no file, and the contents are all there is. ``start`` holds the
    variables' values if the search has begun anew, until the next line records that.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        simulators: Sequence[Simulator],
        keeps_up: bool = False,
    ) -> None:
        self.path = "" if path is None else os.path.expanduser(os.fspath(path))
        self.start: Values | None = None
        self._simulators, self._keeps_up = simulators, keeps_up

    @property
    def entries(self) -> list[Entry]:
        return self.contents.entries

    @property
    def open(self) -> list[Entry]:
        return self.contents.open

    def __enter__(self) -> Journal:
        if not self.path:
            self.contents = Contents(HEADER, self._simulators, self.path)
            return self
        try:
            self._file = io.FileIO(self.path, "a+")
        except OSError as error:
            raise _cannot("open", self.path, error) from error
        try:
            _open_files.add(self._file)
            _lock(self._file, self.path)
            self._load()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        if self.path:
            self._file.close()

    def append(
        self, call: Call, result: Result | None, point: Mapping[str, float], step: str
    ) -> None:
        """Record a call, or with no result a request. It is on the disk when this returns."""
        self.write((OPEN if result is None else CALL, Entry(call, result, dict(point), step)))

    def write(self, *changes: tuple[str, Entry]) -> None:
        """Record entries, each as a line of its kind. They are on the disk when this returns."""
        lines = self.contents.lines_for(changes, self.start)
        if self.path:
            self._write(lines)
        self.contents.note_written(lines, self._keeps_up)
        self.start = None

    def _load(self) -> None:
        mark, self._codec, text = _decode(_read(self._file, self.path))
        self.contents = Contents(text, self._simulators, self.path)
        sound = text[: self.contents.length]
        self._size = len(mark) + len(sound.encode(self._codec, "surrogateescape"))
        self._has_torn_end = sound != text
        self._line_is_open = bool(sound) and not sound.endswith("\n")
        if not self.contents.version:
            self._write([HEADER])
            self.contents.note_written([HEADER], False)
            _sync_directory(self.path)

    def _write(self, lines: Sequence[str]) -> None:
        data = ("\n" * self._line_is_open + "\n".join(lines) + "\n").encode(self._codec)
        try:
            if self._has_torn_end:
                self._file.truncate(self._size)
            self._has_torn_end, written = True, 0
            while written < len(data):
                written += self._file.write(data[written:])
            _sync(self._file.fileno())  # If this fails, a second attempt replaces the lines.
            self._size += written
            self._has_torn_end = self._line_is_open = False
        except OSError as error:
            raise _cannot("write to", self.path, error) from error


def read_journal(path: str | os.PathLike[str], simulators: Sequence[Simulator]) -> list[Entry]:
    """The calls of these simulators, in order. The file may be in use by a running solve."""
    return read_contents(path, simulators).entries


def read_contents(path: str | os.PathLike[str], simulators: Sequence[Simulator]) -> Contents:
    return Contents(read_text(path), simulators, os.path.expanduser(os.fspath(path)))


def read_text(path: str | os.PathLike[str]) -> str:
    name = os.path.expanduser(os.fspath(path))
    try:
        with io.FileIO(name) as file:
            return _decode(_read(file, name))[2]
    except OSError as error:
        raise _cannot("open", name, error) from error


def is_journal(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as a journal does. False if it cannot be read."""
    try:
        with io.FileIO(os.path.expanduser(os.fspath(path))) as file:
            start = _decode(file.read(512))[2].lstrip()
    except OSError:
        return False
    return start.startswith("{") and FORMAT in start


def _read(file: io.FileIO, path: str) -> bytes:
    try:
        file.seek(0)
        # A device has no size, and may have no end.
        return file.readall() if os.fstat(file.fileno()).st_size else b""
    except OSError as error:
        raise _cannot("read", path, error) from error


def _decode(data: bytes) -> tuple[bytes, str, str]:
    mark = next(mark for mark in _MARKS if data.startswith(mark))
    codec = _MARKS[mark]
    errors = "surrogateescape" if codec == "utf-8" else "replace"
    return mark, codec, data[len(mark) :].decode(codec, errors)


def _lock(file: io.FileIO, path: str) -> None:
    """Take a lock that the system releases when the file closes or the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(2**31 - 2)  # Windows locks keep readers out, so lock a byte past the end.
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise JournalError(
                f"The journal {path} is locked: another solve is writing to it. Wait for that "
                "solve, or give this one a journal of its own."
            ) from error
        _LOGGER.warning("The journal %s cannot be locked, so let no other solve use it.", path)


def _sync(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's cache, where a power cut loses it."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Not every file system offers it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_directory(path: str) -> None:
    """Make a new file's name durable too, where the system allows it."""
    with contextlib.suppress(OSError):
        directory = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            _sync(directory)
        finally:
            os.close(directory)


def _cannot(action: str, path: str, error: OSError) -> JournalError:
    cause = error.strerror or str(error)
    if error.errno == errno.ENOENT and not os.path.isdir(os.path.dirname(path) or "."):
        cause = f"the directory {os.path.dirname(path)} does not exist"
    elif error.errno in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None)):
        cause = (
            f"the disk is full or a quota is reached ({cause}). The calls recorded so far are "
            "kept; free some space and run again to go on"
        )
    return JournalError(f"Cannot {action} the journal {path}: {cause}.")


def _close_inherited_files() -> None:
    """A forked child shares the lock, and would hold it after the solve had died."""
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited_files)
