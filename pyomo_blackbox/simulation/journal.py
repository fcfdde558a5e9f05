"""The journal: a file that holds every finished call, whatever happens to the process.

Its lines are headers, declarations of black boxes, calls and open requests.
"""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import json
import logging
import math
import os
import re
import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_blackbox.errors import JournalError
from pyomo_blackbox.simulation.calls import (
    FAILED,
    OK,
    TIMEOUT,
    Call,
    Result,
    Simulator,
    partial_outputs,
)
from pyomo_blackbox.wiring import Wiring

FORMAT, VERSION = "pyomo_blackbox journal", 2


def _header(version: int) -> str:
    return json.dumps({"format": FORMAT, "version": version})


# A journal is as old a version as its lines allow. A further header announces newer ones.
HEADER = _header(1)


class Entry(NamedTuple):
    """One call, with no ``result`` if it is open. ``point`` holds the searched variables."""

    call: Call
    result: Result | None
    point: dict[str, Any]
    step: str

    @property
    def has_failed(self) -> bool:
        return self.result is not None and self.result.status != OK


class Declaration(NamedTuple):
    """What identifies a black box. ``keywords`` has one item for each input number."""

    black_box: str
    inputs: list[str]
    keywords: list[str | None]
    outputs: list[str]

    @classmethod
    def of(cls, wiring: Wiring) -> Declaration:
        keywords = [
            argument.keyword
            for argument in wiring.arguments
            for _ in range(1 if argument.size is None else argument.size)
        ]
        outputs = [str(name) for name in wiring.output_names]
        return cls(wiring.name, list(wiring.input_names), keywords, outputs)


class Contents:
    """A journal's text, read for one model's simulators.

    ``entries`` are the finished calls and ``open`` the requests that have no answer. ``length``
    counts the characters before a torn last line, or all of them if there is none. A declaration
    binds a black box only from its first finished call on. ``declared_after`` counts the finished
    calls before each black box's first declaration.
    """

    def __init__(self, text: str, simulators: Sequence[Simulator], path: str) -> None:
        self._path = path
        self._ours = [Declaration.of(simulator.wiring) for simulator in simulators]
        self._wirings = [simulator.wiring for simulator in simulators]
        self._boxes = {ours.black_box: box for box, ours in enumerate(self._ours)}
        self._declared: dict[str, Declaration] = {}
        self._called: dict[str, None] = {}
        # For each box that fits its declaration, where its inputs stand in the journal's lines.
        self._places: dict[int, list[int]] = {}
        self.version = 0
        self.entries: list[Entry] = []
        self.open: list[Entry] = []
        self.declared_after: dict[int, int] = {}
        self.length = len(text)
        self._read(text)
        if self._called and not self._called.keys() & self._boxes.keys():
            raise self._different(
                f"it records {', '.join(map(repr, self._called))}, "
                f"but the model has {', '.join(map(repr, self._boxes))}"
            )

    def lines_for(self, entry: Entry, withdraws: bool = False) -> list[str]:
        """The entry's line, after any header and declaration that it needs.

        An open entry that ``withdraws`` cancels the last failure of the same call. Any open entry
        has all black boxes declared, so that a later run knows which ones its point was to call.
        """
        call, result = entry.call, entry.result
        ours = self._ours[call.box]
        places = self._places.get(call.box, range(len(call.inputs)))
        record: dict[str, Any] = {"open" if result is None else "box": ours.black_box}
        values = self._wirings[call.box].values(call.inputs)
        record["inputs"] = [_to_json(value) for _, value in sorted(zip(places, values))]
        if result is not None:
            outputs = None if result.outputs is None else list(map(float, result.outputs))
            record.update(status=result.status, outputs=outputs, seconds=float(result.seconds))
        record.update(step=entry.step, point={k: _to_json(v) for k, v in entry.point.items()})
        flags = {"low_fidelity": call.low_fidelity, "withdraws": withdraws}
        record.update({name: True for name, is_set in flags.items() if is_set})
        if result is not None and result.status != OK:
            record.update(error=result.error, traceback=result.traceback)
        if result is not None and result.partial_outputs is not None:
            known = result.partial_outputs
            record["partial_outputs"] = [None if math.isnan(v) else float(v) for v in known]
        if result is not None and result.directory:
            record["directory"] = result.directory

        is_declared = call.box in self._places
        is_redeclared = not is_declared and ours.black_box in self._declared
        has_text = any(isinstance(value, str) for value in (*values, *entry.point.values()))
        needed = 2 if result is None or is_redeclared or has_text else 1
        lines = [_header(needed)] if needed > self.version else []
        boxes = range(len(self._ours)) if result is None else [call.box]
        lines += [json.dumps(self._ours[box]._asdict()) for box in boxes if box not in self._places]
        return [*lines, json.dumps(record, allow_nan=False)]

    def note_written(self, lines: Sequence[str]) -> None:
        """Take in the headers and declarations that are now in the file."""
        for line in lines:
            if line.startswith(('{"format"', '{"black_box"')):
                self._take(json.loads(line))

    def _read(self, text: str) -> None:
        lines = re.split(r"\n|\r(?!\n)", text.rstrip("\r\n\t \0"))
        for number, line in enumerate(lines, start=1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except (ValueError, RecursionError) as error:
                if number == len(lines) and self._may_be_torn(line, text):
                    self.length = sum(len(earlier) + 1 for earlier in lines[:-1])
                    return
                raise self._damaged(number, "it is not JSON") from error
            try:
                self._take(record)
            except KeyError as error:
                raise self._damaged(number, f"{error} is missing") from error
            except (AttributeError, OverflowError, TypeError, ValueError) as error:
                raise self._damaged(number, str(error)) from error
        # A power cut can leave zeros where the last line was to go.
        self.length = len(text.rstrip("\0"))

    def _may_be_torn(self, line: str, text: str) -> bool:
        was_finished = text.endswith("\n") and line.endswith(("}", "},"))
        return not was_finished if self.version else HEADER.startswith(line)

    def _take(self, record: Any) -> None:
        if not self.version or "format" in record:
            self._check_header(record)
        elif "black_box" in record:
            self._declare(Declaration(*(record[field] for field in Declaration._fields)))
        else:
            is_open = "open" in record
            name = record["open" if is_open else "box"]
            if name not in self._declared:
                raise ValueError(f"black box {name!r} has not been declared")
            box = self._boxes.get(name)
            if not is_open:
                self._called[name] = None
                if box is not None and box not in self._places:
                    self._match(self._declared[name], self._ours[box])  # Raises with the cause.
            if box is not None and box in self._places and (entry := self._entry(box, record)):
                self._add(entry, bool(record.get("withdraws")))

    def _add(self, entry: Entry, withdraws: bool) -> None:
        if entry.result is not None:
            self.entries.append(entry)
            _remove_last(self.open, lambda other: other.call == entry.call)
            return
        self.open.append(entry)
        if withdraws:
            at = _remove_last(self.entries, lambda old: old.call == entry.call and old.has_failed)
            for box, count in self.declared_after.items():
                self.declared_after[box] = count - (at < count)

    def _check_header(self, record: Any) -> None:
        if record["format"] != FORMAT:
            raise ValueError("it is the header of some other format")
        if record["version"] not in range(1, VERSION + 1):
            raise JournalError(
                f"The journal {self._path} has format version {record['version']!r}, and this "
                f"release reads up to {VERSION}. If a newer pyomo_blackbox wrote it, upgrade."
            )
        self.version = max(self.version, record["version"])

    def _declare(self, theirs: Declaration) -> None:
        name = theirs.black_box
        if name in self._called and self._declared[name] != theirs:
            raise ValueError(f"black box {name!r} was declared otherwise before")
        self._declared[name] = theirs
        if (box := self._boxes.get(name)) is not None:
            self.declared_after.setdefault(box, len(self.entries))
            try:
                self._places[box] = self._match(theirs, self._ours[box])
            except JournalError:
                self._places.pop(box, None)

    def _match(self, theirs: Declaration, ours: Declaration) -> list[int]:
        """Where each of our inputs stands among theirs, if they are the same black box."""

        def differing(what: str, there: Sequence[Any], here: Sequence[Any]) -> JournalError:
            return self._different(
                f"there {ours.black_box!r} has the {what} {there}, but in the model {here}"
            )

        # Even a new order is refused: it relabels the values of a function that returns a tuple.
        if theirs.outputs != ours.outputs:
            raise differing("outputs", theirs.outputs, ours.outputs)
        count = len(ours.inputs)
        if len(theirs.inputs) != count or len(theirs.keywords) != count:
            raise differing(f"{len(theirs.inputs)} inputs", theirs.inputs, ours.inputs)
        if all(theirs.keywords) and all(ours.keywords):
            their_keys, our_keys = _numbered(theirs.keywords), _numbered(ours.keywords)
            if their_keys.keys() != our_keys.keys():
                raise differing("keyword inputs", theirs.keywords, ours.keywords)
            return [their_keys[key] for key in our_keys]
        shared = set(theirs.inputs) & set(ours.inputs)
        if any(a != b and a in shared and b in shared for a, b in zip(theirs.inputs, ours.inputs)):
            raise differing("inputs in the order", theirs.inputs, ours.inputs)
        return list(range(count))

    def _entry(self, box: int, record: Mapping[str, Any]) -> Entry | None:
        """None for a call at an option that the model does not have now."""
        places, wiring = self._places[box], self._wirings[box]
        values = _items(record["inputs"], len(places), "inputs", _value_from_json)
        inputs = [wiring.number_for(i, values[place]) for i, place in enumerate(places)]
        numbers = tuple(number for number in inputs if number is not None)
        if len(numbers) < len(inputs):
            return None
        low_fidelity = bool(record.get("low_fidelity"))
        count = len(self._ours[box].outputs) * (3 if low_fidelity else 1)
        return Entry(
            Call(box, numbers, low_fidelity),
            None if "open" in record else _result(record, count),
            {name: _value_from_json(value) for name, value in record["point"].items()},
            str(record["step"]),
        )

    def _damaged(self, number: int, cause: str) -> JournalError:
        if not self.version:
            return JournalError(
                f"{self._path} is not a journal, or its first line is damaged: it does not begin "
                f"with {HEADER}. The file is unchanged; choose another path."
            )
        return JournalError(
            f"The journal {self._path} is damaged at line {number}: {cause}. The file is "
            "unchanged; repair or delete that line to keep the other calls."
        )

    def _different(self, difference: str) -> JournalError:
        return JournalError(
            f"The journal {self._path} belongs to a different black box: {difference}. The file "
            "is unchanged; declare the black box as it was, or choose another path."
        )


def _result(record: Mapping[str, Any], n_outputs: int) -> Result:
    status, outputs, known = record["status"], None, None
    if status not in (OK, FAILED, TIMEOUT):
        raise ValueError(f"the status {status!r} is unknown")
    if status == OK:
        outputs = _items(record["outputs"], n_outputs, "outputs", _from_json)
        if not all(map(math.isfinite, outputs)):
            raise ValueError("an output is not finite")
    elif (given := record.get("partial_outputs")) is not None:
        known = partial_outputs(_items(given, n_outputs, "partial outputs", _from_json_or_null))
    error, trace, folder = (str(record.get(key, "")) for key in ("error", "traceback", "directory"))
    return Result(status, outputs, _from_json(record["seconds"]), error, trace, folder, known)


def _remove_last(entries: list[Entry], fits: Callable[[Entry], bool]) -> int:
    """Returns where the entry stood, or the list's length if none fits."""
    for position in reversed(range(len(entries))):
        if fits(entries[position]):
            del entries[position]
            return position
    return len(entries)


def _numbered(keywords: Sequence[str | None]) -> dict[tuple[str | None, int], int]:
    """Positions by keyword and, for an array, by index within it."""
    first: dict[str | None, int] = {}
    return {(key, at - first.setdefault(key, at)): at for at, key in enumerate(keywords)}


def _items(values: Any, count: int, what: str, read: Callable[[Any], Any]) -> list[Any]:
    if not isinstance(values, list) or len(values) != count:
        raise ValueError(f"it should have {count} {what}")
    return [read(value) for value in values]


def _to_json(value: float | str) -> Any:
    if isinstance(value, str):
        return {"text": value}  # A bare string stands for a number that is not finite.
    return float(value) if math.isfinite(value) else str(float(value))


def _value_from_json(value: Any) -> float | str:
    is_text = isinstance(value, dict) and isinstance(value.get("text"), str)
    return value["text"] if is_text else _from_json(value)


def _from_json_or_null(value: Any) -> float | None:
    return None if value is None else _from_json(value)


def _from_json(value: Any) -> float:
    if type(value) not in (float, int) and value not in ("inf", "-inf", "nan"):
        raise ValueError(f"{value!r:.50} is not a number")
    return float(value)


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

    ``entries`` and ``open`` are the finished calls and the unanswered requests that it held when it
    was opened. ``declared_after`` says how many of those calls came before each black box's
    declaration.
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
