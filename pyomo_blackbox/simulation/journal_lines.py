"""The journal's format: what its lines say, and the lines that say more.

They are headers, declarations of black boxes, calls, and requests that are open or were abandoned.
A retraction is one more line, so that the file is only ever appended to.
"""

from __future__ import annotations

import contextlib
import json
import math
import re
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

FORMAT, VERSION = "pyomo_blackbox journal", 3
# The kinds of line about a call. Each is the key under which the black box is named.
CALL, OPEN, ABANDONED, CANCELLED, RETRACTED = "box", "open", "abandoned", "cancelled", "retracted"
REUSED = "reused"  # A point that needed only other points' calls, one of which the line names.
_KINDS = (OPEN, ABANDONED, CANCELLED, RETRACTED, REUSED, CALL)
WITHDRAWN = "withdraws"  # An open request that takes the place of a failure.
ADDED = "added"  # The step of a call that was not asked for.

Values = Mapping[str, float | None]  # Of a model's variables, by name.


def _header(version: int) -> str:
    return json.dumps({"format": FORMAT, "version": version})


# A journal is as old a version as its lines allow. A further header announces newer ones.
HEADER = _header(1)


class Entry(NamedTuple):
    """One call, with no ``result`` if it is open or was abandoned.

    Attributes:
        point: The searched variables of the point that was proposed.
        asked: The request, if the call was run in its place.
        is_moved: Whether such a call had moved the point before this one was requested.
        begun, ended: Among the lines about calls, the places of its request and of its end.
    """

    call: Call
    result: Result | None
    point: dict[str, Any]
    step: str
    asked: Call | None = None
    is_moved: bool = False
    begun: int = 0
    ended: float = 0

    @property
    def request(self) -> Call:
        return self.asked or self.call

    def has_result_of(self, other: Entry) -> bool:
        """Whether both are one call with the same outputs, or a failure of one call."""
        outputs = (list(e.result and e.result.outputs or ()) for e in (self, other))
        return self.call == other.call and next(outputs) == next(outputs)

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

    A declaration binds a black box only from its first finished call on.

    Attributes:
        entries: The finished calls, less the ``retracted``.
        open, abandoned: The requests that have no answer yet, and those that are to get none.
        reused: Points that have no call of their own.
        retractions: All that was retracted, which may include the calls of earlier data.
        position: The number of lines about calls. The search last began after ``search_began``.
        length: The characters before a torn last line, or all of them if there is none.
        declared_after: The number of finished calls before each black box's first declaration.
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
        self.version = self.position = self.search_began = 0
        self.entries: list[Entry] = []
        self.open: list[Entry] = []
        self.abandoned: list[Entry] = []
        self.reused: list[Entry] = []
        self.retracted: list[Entry] = []
        self.retractions: list[Entry] = []
        self.declared_after: dict[int, int] = {}
        self.length = len(text)
        self._read(text)
        if self._called and not self._called.keys() & self._boxes.keys():
            raise self._different(
                f"it records {', '.join(map(repr, self._called))}, "
                f"but the model has {', '.join(map(repr, self._boxes))}"
            )

    def lines_for(self, changes: Sequence[tuple[str, Entry]], start: Values | None) -> list[str]:
        """A line for each kind and entry, after any header and declarations that they need.

        With the variables' ``start`` values, the first line says that the search begins there. A
        request has all black boxes declared, so that a later run knows which its point was to call.
        """
        records = [self._record(kind, entry) for kind, entry in changes]
        if start is not None:
            records[0]["start"] = dict(start)
        needed = max(self._version_for(kind, entry) for kind, entry in changes)
        lines = [_header(needed)] if needed > self.version else []
        has_request = any(entry.result is None for _, entry in changes)
        boxes = range(len(self._ours)) if has_request else sorted({e.call.box for _, e in changes})
        lines += [json.dumps(self._ours[box]._asdict()) for box in boxes if box not in self._places]
        return lines + [json.dumps(record, allow_nan=False) for record in records]

    def _version_for(self, kind: str, entry: Entry) -> int:
        if kind not in (CALL, OPEN, WITHDRAWN) or entry.asked or entry.step == ADDED:
            return 3
        if entry.result is not None and entry.result.errors is not None:
            return 3
        box, values = entry.call.box, self._wirings[entry.call.box].values(entry.call.inputs)
        is_redeclared = box not in self._places and self._ours[box].black_box in self._declared
        has_text = any(isinstance(value, str) for value in (*values, *entry.point.values()))
        return 2 if kind != CALL or is_redeclared or has_text else 1

    def _inputs(self, call: Call) -> list[Any]:
        places = self._places.get(call.box, range(len(call.inputs)))
        values = self._wirings[call.box].values(call.inputs)
        return [_to_json(value) for _, value in sorted(zip(places, values))]

    def _record(self, kind: str, entry: Entry) -> dict[str, Any]:
        call, result, withdraws = entry.call, entry.result, kind == WITHDRAWN
        record: dict[str, Any] = {OPEN if withdraws else kind: self._ours[call.box].black_box}
        record["inputs"] = self._inputs(call)
        if entry.asked is not None and kind == CALL:
            record["asked"] = self._inputs(entry.asked)
        if result is not None:
            outputs = None if result.outputs is None else list(map(float, result.outputs))
            record.update(status=result.status, outputs=outputs, seconds=float(result.seconds))
        record.update(step=entry.step, point={k: _to_json(v) for k, v in entry.point.items()})
        same = [other.begun for other in self.open if other.call == entry.request]
        if kind in (CALL, ABANDONED, CANCELLED) and entry.begun in same[1:]:
            record["request"] = entry.begun
        flags = {"low_fidelity": call.low_fidelity, WITHDRAWN: withdraws, "moved": entry.is_moved}
        record.update({name: True for name, is_set in flags.items() if is_set})
        if result is not None and result.status != OK:
            record.update(error=result.error, traceback=result.traceback)
        if result is not None and result.partial_outputs is not None:
            known = result.partial_outputs
            record["partial_outputs"] = [None if math.isnan(v) else float(v) for v in known]
        if result is not None and result.errors is not None:
            record["errors"] = [None if math.isnan(v) else float(v) for v in result.errors]
        if result is not None and result.directory:
            record["directory"] = result.directory
        return record

    def note_written(self, lines: Sequence[str], with_calls: bool) -> None:
        """Take in the headers and declarations that are now in the file, and perhaps the calls."""
        for line in lines:
            if with_calls or line.startswith(('{"format"', '{"black_box"')):
                self._take(json.loads(line))
            else:
                self.position += 1

    def _read(self, text: str) -> None:
        lines = _lines_of(text)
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
            kind = next((kind for kind in _KINDS if kind in record), CALL)
            name = record[kind]
            if name not in self._declared:
                raise ValueError(f"black box {name!r} has not been declared")
            box = self._boxes.get(name)
            if kind == CALL:
                self._called[name] = None
                if box is not None and box not in self._places:
                    self._match(self._declared[name], self._ours[box])  # Raises with the cause.
            if box in self._places and (entry := self._entry(box, kind, record)):
                self._add(WITHDRAWN if kind == OPEN and record.get(WITHDRAWN) else kind, entry)
            if "start" in record:
                _start_values(record["start"])
                self.search_began = self.position
            self.position += 1
            if kind == RETRACTED or record.get("step") == ADDED:
                self.search_began = self.position

    def _add(self, kind: str, entry: Entry) -> None:
        if kind == RETRACTED:
            self.retractions.append(entry)
            self.retracted += self._remove_call(entry.has_result_of)
        elif kind == REUSED:
            self.reused.append(entry)
        elif kind in (OPEN, WITHDRAWN):
            if kind == WITHDRAWN:
                failed = self._remove_call(lambda old: old.call == entry.call and old.has_failed)
                entry = entry._replace(begun=failed[0].begun) if failed else entry
            self.open.append(entry._replace(ended=math.inf))
        else:
            if entry.step != ADDED:
                entry = self._close_request(entry)
            if kind != CANCELLED:
                (self.entries if kind == CALL else self.abandoned).append(entry)

    def _close_request(self, entry: Entry) -> Entry:
        """Return the entry with the place of its request: the first alike, unless it names one."""
        same = [k for k, other in enumerate(self.open) if other.call == entry.request]
        if not same:
            return entry._replace(begun=self.position)
        own = next((k for k in same if self.open[k].begun == entry.begun), same[0])
        return entry._replace(begun=self.open.pop(own).begun)

    def _remove_call(self, fits: Callable[[Entry], bool]) -> list[Entry]:
        """Remove the last finished call that fits, and return it in a list, if there is one."""
        for at in reversed(range(len(self.entries))):
            if fits(self.entries[at]):
                for box, count in self.declared_after.items():
                    self.declared_after[box] = count - (at < count)
                return [self.entries.pop(at)]
        return []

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

    def _call(self, box: int, written: Any, low_fidelity: bool) -> Call | None:
        """None for a call at an option that the model does not have now."""
        places, wiring = self._places[box], self._wirings[box]
        values = _items(written, len(places), "inputs", _value_from_json)
        inputs = [wiring.number_for(i, values[place]) for i, place in enumerate(places)]
        numbers = tuple(number for number in inputs if number is not None)
        return Call(box, numbers, low_fidelity) if len(numbers) == len(inputs) else None

    def _entry(self, box: int, kind: str, record: Mapping[str, Any]) -> Entry | None:
        low_fidelity = bool(record.get("low_fidelity"))
        if (call := self._call(box, record["inputs"], low_fidelity)) is None:
            if "asked" in record and (asked := self._call(box, record["asked"], False)):
                self._close_request(Entry(asked, None, {}, ""))
            return None
        count = len(self._ours[box].outputs) * (3 if low_fidelity else 1)
        return Entry(
            call,
            _result(record, count) if kind in (CALL, RETRACTED) else None,
            _point(record),
            str(record["step"]),
            self._call(box, record["asked"], False) if "asked" in record else None,
            bool(record.get("moved")),
            int(record.get("request", self.position)),
            self.position,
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
    if (errors := record.get("errors")) is not None:
        errors = _items(errors, n_outputs, "errors", _from_json_or_null)
        if not all(each is None or 0 <= each < math.inf for each in errors):
            raise ValueError("a standard error is negative or not finite")
        errors = [math.nan if each is None else each for each in errors]
    seconds = _from_json(record["seconds"])
    return Result(status, outputs, seconds, error, trace, folder, known, errors)


def _lines_of(text: str) -> list[str]:
    return re.split(r"\n|\r(?!\n)", text.rstrip("\r\n\t \0"))


def _start_values(written: Any) -> Values:
    return {name: _from_json_or_null(value) for name, value in written.items()}


class Outline(NamedTuple):
    """What can be read of a journal without a model.

    ``start`` has the values from which the search last began, if they are recorded. ``edited`` has
    the black box and the inputs of each call that was run in a request's place.
    """

    start: Values | None
    points: list[dict[str, Any]]
    edited: list[tuple[str, list[float | str]]]


def outline_of(text: str) -> Outline:
    """Return a journal's outline. It passes over damaged lines, which ``Contents`` reports."""
    start, points, edited = None, [], []
    for line in _lines_of(text) if re.search(r'"start"\s*:', text) else ():
        with contextlib.suppress(
            AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError
        ):
            record = json.loads(line)
            start = _start_values(record["start"]) if "start" in record else start
            points.append(_point(record))
            if "asked" in record:
                edited.append((record[CALL], list(map(_value_from_json, record["inputs"]))))
    return Outline(start, points, edited)


def _point(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _value_from_json(value) for name, value in record["point"].items()}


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
