"""Notes on earlier results that contradict each other, or that today's model cannot use."""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.replay import as_listed, points_of
from pyomo_blackbox.errors import JournalError
from pyomo_blackbox.problem import Model
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry, is_journal, read_journal

_SAME_OUTPUT = 1e-9

Conflict = tuple[Call, Result, Result]  # A call, the result that is used, and another.


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def shown(values: Iterable[tuple[Any, Any]]) -> str:
    return f"{', '.join(f'{name} = {value!r}' for name, value in values):.200}"


def conflict_notes(conflicts: Sequence[Conflict], model: Model) -> list[str]:
    """A note on the results that were dropped for a different one of the same call."""
    different = [conflict for conflict in conflicts if not _agree(*conflict[1:])]
    if not different:
        return []
    call, *results = different[0]
    wiring = model.boxes[call.box].simulator.wiring
    used, dropped = (
        shown(zip(wiring.output_names, result.outputs)) if result.outputs else "a failure"
        for result in results
    )
    return [
        f"Earlier data conflict, so {counted(len(different), 'result')} went unused. In the first "
        f"case, '{wiring.name}' at {shown(zip(wiring.input_names, wiring.values(call.inputs)))} "
        f"gave {used}, which is used, and also {dropped}. Delete what is wrong, or declare "
        "noisy=True if repeated calls differ."
    ]


def _agree(first: Result, second: Result) -> bool:
    if first.outputs is None or second.outputs is None:
        return first.outputs is second.outputs
    pairs = zip(first.outputs, second.outputs)
    return all(math.isclose(a, b, rel_tol=_SAME_OUTPUT) for a, b in pairs)


def own_journal_notes(path: Any, model: Model) -> list[str]:
    """``journal_notes`` for the run's own journal, whose faults are raised when it is opened."""
    if path is None or not os.path.isfile(os.path.expanduser(path)) or not is_journal(path):
        return []
    try:
        entries = read_journal(path, [box.simulator for box in model.boxes])
    except JournalError:
        return []
    return journal_notes(path, as_listed(entries, model), model)


def journal_notes(path: Any, entries: Sequence[Entry], model: Model) -> list[str]:
    """Notes on a journal's calls that are no samples. ``entries`` are those that were read."""
    names = [box.simulator.wiring.name for box in model.boxes]
    read = Counter(names[entry.call.box] for entry in entries if not entry.has_failed)
    notes = [
        f"Left out of the journal {path}: {counted(count, 'call')} of {name!r}, "
        + ("at options" if name in names else "a black box")
        + " that the model does not have."
        for name, count in (_successes(path) - read).items()
    ]
    calls = (e for e in entries if e.step != outage.STEP and not e.call.low_fidelity)
    if elsewhere := [entry for entry in calls if not points_of([entry], model)]:
        call = elsewhere[0].call
        wiring = model.boxes[call.box].simulator.wiring
        notes.append(
            f"The journal {path} has {counted(len(elsewhere), 'call')} outside the present bounds, "
            f"options or fixed values, which cannot be the answer. The first is '{wiring.name}' at "
            f"{shown(zip(wiring.input_names, wiring.values(call.inputs)))}."
        )
    return notes


def _successes(path: Any) -> Counter[str]:
    """How many successful calls a sound journal holds of each black box."""
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read()
    counts: Counter[str] = Counter()
    for line in data.decode(json.detect_encoding(data), "replace").splitlines():
        try:
            record = json.loads(line)
        except ValueError:  # A blank line, or a torn last one.
            continue
        if "box" in record and record.get("status") == OK:
            counts[record["box"]] += 1
    return counts
