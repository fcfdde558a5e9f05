"""Version 1 of the journal's lines: a header, declarations of black boxes, and calls."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pyomo_blackbox.errors import JournalError
from pyomo_blackbox.simulation.calls import FAILED, OK, TIMEOUT, Call, Result, Simulator
from pyomo_blackbox.wiring import Wiring

FORMAT, VERSION = "pyomo_blackbox journal", 1
HEADER = json.dumps({"format": FORMAT, "version": VERSION})


class Entry(NamedTuple):
    """One finished call. ``point`` holds the searched variables' values at that call, by name."""

    call: Call
    result: Result
    point: dict[str, float]
    step: str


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

    ``length`` counts the characters before a torn last line, or all of them if there is none.
    """

    def __init__(self, text: str, simulators: Sequence[Simulator], path: str) -> None:
        self._path = path
        self._ours = [Declaration.of(simulator.wiring) for simulator in simulators]
        self._boxes = {ours.black_box: box for box, ours in enumerate(self._ours)}
        self._declared: dict[str, Declaration] = {}
        # For each box, where each of its inputs stands in the journal's lines.
        self._places = [list(range(len(ours.inputs))) for ours in self._ours]
        self._has_header = False
        self.entries: list[Entry] = []
        self.length = len(text)
        self._read(text)
        if self._declared and not self._declared.keys() & self._boxes.keys():
            raise self._different(
                f"it records {', '.join(map(repr, self._declared))}, "
                f"but the model has {', '.join(map(repr, self._boxes))}"
            )

    def missing_lines(self) -> list[str]:
        """The header and the declarations that must be written before any call is."""
        new = [ours for ours in self._ours if ours.black_box not in self._declared]
        return [HEADER] * (not self._has_header) + [json.dumps(ours._asdict()) for ours in new]

    def line_for(self, entry: Entry) -> str:
        call, result = entry.call, entry.result
        inputs = [value for _, value in sorted(zip(self._places[call.box], call.inputs))]
        record: dict[str, Any] = {
            "box": self._ours[call.box].black_box,
            "inputs": [_to_json(value) for value in inputs],
            "status": result.status,
            "outputs": None if result.outputs is None else list(map(float, result.outputs)),
            "seconds": float(result.seconds),
            "step": entry.step,
            "point": {name: _to_json(value) for name, value in entry.point.items()},
        }
        if call.low_fidelity:
            record["low_fidelity"] = True
        if result.status != OK:
            record.update(error=result.error, traceback=result.traceback)
        return json.dumps(record, allow_nan=False)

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
        return not was_finished if self._has_header else HEADER.startswith(line)

    def _take(self, record: Any) -> None:
        if not self._has_header or "format" in record:
            self._check_header(record)
        elif "black_box" in record:
            self._declare(Declaration(*(record[field] for field in Declaration._fields)))
        elif record["box"] not in self._declared:
            raise ValueError(f"black box {record['box']!r} has not been declared")
        elif record["box"] in self._boxes:
            self.entries.append(self._entry(record))

    def _check_header(self, record: Any) -> None:
        if record["format"] != FORMAT:
            raise ValueError("it is the header of some other format")
        if record["version"] != VERSION:
            raise JournalError(
                f"The journal {self._path} has format version {record['version']!r}, and this "
                f"release reads version {VERSION}. If a newer pyomo_blackbox wrote it, upgrade."
            )
        self._has_header = True

    def _declare(self, theirs: Declaration) -> None:
        if self._declared.setdefault(theirs.black_box, theirs) != theirs:
            raise ValueError(f"black box {theirs.black_box!r} was declared otherwise before")
        if theirs.black_box in self._boxes:
            box = self._boxes[theirs.black_box]
            self._places[box] = self._match(theirs, self._ours[box])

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

    def _entry(self, record: Mapping[str, Any]) -> Entry:
        box, status = self._boxes[record["box"]], record["status"]
        low_fidelity = bool(record.get("low_fidelity"))
        if status not in (OK, FAILED, TIMEOUT):
            raise ValueError(f"the status {status!r} is unknown")
        inputs = _numbers(record["inputs"], len(self._places[box]), "inputs")
        outputs = None
        if status == OK:
            count = len(self._ours[box].outputs) * (3 if low_fidelity else 1)
            outputs = _numbers(record["outputs"], count, "outputs")
            if not all(map(math.isfinite, outputs)):
                raise ValueError("an output is not finite")
        texts = (str(record.get("error", "")), str(record.get("traceback", "")))
        return Entry(
            Call(box, tuple(inputs[place] for place in self._places[box]), low_fidelity),
            Result(status, outputs, _from_json(record["seconds"]), *texts),
            {name: _from_json(value) for name, value in record["point"].items()},
            str(record["step"]),
        )

    def _damaged(self, number: int, cause: str) -> JournalError:
        if not self._has_header:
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


def _numbered(keywords: Sequence[str | None]) -> dict[tuple[str | None, int], int]:
    """Positions by keyword and, for an array, by index within it."""
    first: dict[str | None, int] = {}
    return {(key, at - first.setdefault(key, at)): at for at, key in enumerate(keywords)}


def _numbers(values: Any, count: int, what: str) -> list[float]:
    if not isinstance(values, list) or len(values) != count:
        raise ValueError(f"it should have {count} {what}")
    return [_from_json(value) for value in values]


def _to_json(value: float) -> float | str:
    return float(value) if math.isfinite(value) else str(float(value))


def _from_json(value: Any) -> float:
    if type(value) not in (float, int) and value not in ("inf", "-inf", "nan"):
        raise ValueError(f"{value!r:.50} is not a number")
    return float(value)
