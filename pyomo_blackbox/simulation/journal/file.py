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
from pyomo_blackbox.simulation.journal.format import FORMAT, HEADER, Contents, Entry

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
    """Open for appending within a ``with`` block.

    ``entries`` and ``open`` are the finished calls and the unanswered requests that it held then.
    ``declared_after`` says how many of those calls came before each black box's declaration.
    """

    def __init__(self, path: str | os.PathLike[str], simulators: Sequence[Simulator]) -> None:
        self.path = os.path.expanduser(os.fspath(path))
        self.entries: list[Entry] = []
        self.open: list[Entry] = []
        self._simulators = simulators

    def __enter__(self) -> Journal:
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
        self._file.close()

    def append(
        self, call: Call, result: Result | None, point: Mapping[str, float], step: str
    ) -> None:
        """Record a call, or with no result a request. It is on the disk when this returns."""
        self._write(self._contents.lines_for(Entry(call, result, dict(point), step)))

    def withdraw(self, call: Call, point: Mapping[str, float], step: str) -> None:
        """Turn a recorded failure back into an open request."""
        self._write(self._contents.lines_for(Entry(call, None, dict(point), step), withdraws=True))

    def _load(self) -> None:
        mark, self._codec, text = _decode(_read(self._file, self.path))
        self._contents = Contents(text, self._simulators, self.path)
        self.entries, self.open = self._contents.entries, self._contents.open
        self.declared_after = dict(self._contents.declared_after)
        sound = text[: self._contents.length]
        self._size = len(mark) + len(sound.encode(self._codec, "surrogateescape"))
        self._has_torn_end = sound != text
        self._line_is_open = bool(sound) and not sound.endswith("\n")
        if not self._contents.version:
            self._write([HEADER])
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
            self._contents.note_written(lines)
        except OSError as error:
            raise _cannot("write to", self.path, error) from error


def read_journal(path: str | os.PathLike[str], simulators: Sequence[Simulator]) -> list[Entry]:
    """The calls of these simulators, in order. The file may be in use by a running solve."""
    name = os.path.expanduser(os.fspath(path))
    try:
        with io.FileIO(name) as file:
            text = _decode(_read(file, name))[2]
    except OSError as error:
        raise _cannot("open", name, error) from error
    return Contents(text, simulators, name).entries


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
