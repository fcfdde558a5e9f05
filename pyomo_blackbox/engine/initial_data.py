"""Turning ``initial_data`` into calls and points, and notes on earlier data that go unused."""

from __future__ import annotations

import itertools
import json
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.replay import EarlierPoint, as_listed, points_of
from pyomo_blackbox.engine.requests import Requests
from pyomo_blackbox.errors import DataError, JournalError
from pyomo_blackbox.model import Configuration, Model
from pyomo_blackbox.model.configuration import Condition, keywords_of
from pyomo_blackbox.model.samples import FAILED_EARLIER
from pyomo_blackbox.model.variables import distinct
from pyomo_blackbox.search.earlier import GIVEN as STEP
from pyomo_blackbox.simulation.calls import FAILED, OK, Call, Result, partial_outputs
from pyomo_blackbox.simulation.journal import is_journal, read_contents
from pyomo_blackbox.simulation.journal_lines import ADDED, CALL, RETRACTED, Entry
from pyomo_blackbox.simulation.tables.cells import error_title
from pyomo_blackbox.simulation.tables.earlier_data import Column, Remarks, TableRow, read_rows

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
        entries = read_contents(path, [box.simulator for box in model.boxes]).entries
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
    calls = (e for e in entries if e.step not in (outage.STEP, ADDED) and not e.call.low_fidelity)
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
        for kind, change in ((CALL, 1), (RETRACTED, -1)):
            if kind in record and record.get("status") == OK:
                counts[record[kind]] += change
    return counts


# A table may have rounded a computed input, and the variables that it was computed from.
_SAME_CONSTANT, _SAME_COMPUTED = 1e-9, 1e-6
_OUTPUT_TITLE = re.compile(r"(.+)\.(?:output|outputs\[.*\])")


class InitialData:
    """The option ``initial_data`` as calls and points, which are free of charge.

    Read before any call. A call is known by the inputs that the function received.

    ``entries`` are the calls, ``points`` those of today's model that they settle, and ``untried``
    the points that are to be simulated first.
    """

    def __init__(self, source: Any, model: Model, retry_failed: bool) -> None:
        self.entries: list[Entry] = []
        self.points: list[EarlierPoint] = []
        self.notes: list[str] = []
        self._model, self._retry_failed = model, retry_failed
        self._outside: list[Entry] = []
        self._untried: list[list[float]] = []
        self._remarks = Remarks(self.notes)
        self._strays: list[str] = []  # The rows that are outside the space.
        self._first_at: dict[int, TableRow] = {}  # By the key of its point.
        self._disputed: list[str] = []  # The points that both failed and succeeded.
        if isinstance(source, str | os.PathLike) and is_journal(source):
            self._read_journal(source)
        elif source is not None:
            self._read_table(source)
        self.notes = list(dict.fromkeys(self.notes))  # Each flowsheet reads the table anew.
        self.is_history = self._remarks.is_history
        self.untried = np.array(self._untried).reshape(len(self._untried), model.space.n)

    def retract(self, retractions: Sequence[Entry]) -> None:
        """Leave out a call for each of these that has its result, and one point for each point."""
        gone = []
        for retraction in as_listed(retractions, self._model):
            for entry in filter(retraction.has_result_of, self.entries):
                self.entries.remove(entry)
                gone.append(entry)
                break
        for point in points_of(gone, self._model):
            same = [other for other in self.points if other.key == point.key]
            for other in same[-1:] if self._model.noisy else same:
                self.points.remove(other)

    def store(self, requests: Requests) -> None:
        """Hand over the calls. Those outside the bounds serve the surrogates, but no point."""
        requests.store(self.entries, free=True)
        for call, result, *_ in self._outside:
            log = self._model.boxes[call.box].calls
            if result is not None and log.find(call.inputs) is None:
                log.add(call.inputs, result)

    def _read_journal(self, path: str | os.PathLike[str]) -> None:
        model = self._model
        contents = read_contents(path, [box.simulator for box in model.boxes])
        entries = as_listed(contents.entries, model)
        self.notes += journal_notes(path, entries, model)
        entries = [entry for entry in entries if entry.step != outage.STEP]
        entries = sorted(entries + as_listed(contents.abandoned, model), key=lambda e: e.begun)
        retried = [entry for entry in entries if self._retry_failed and entry.has_failed]
        self.entries = [entry for entry in entries if not (retried and entry.has_failed)]
        self.points = points_of(self.entries + contents.reused, model)
        self._untried = [point.values for point in points_of(retried, model)]

    def _read_table(self, source: Any) -> None:
        differences = []
        if self._model.switches and isinstance(source, Iterator):
            source = list(source)
        for switches, count in _flowsheets_in(source, self._model).items():
            named = dict(zip(self._model.switches, switches))
            configuration = self._model.configuration_named(named)
            if configuration is not None:
                differences += self._read_rows(source, configuration)
            else:
                chosen = ", ".join(name for name, value in named.items() if value)
                differences += [f"no flowsheet with {chosen:.200}"] * count
        if self._model.switches and None not in self._model.switches.values():
            differences += ["its disjuncts fixed otherwise"] * self._remarks.n_elsewhere
        n_different, first = sum(map(bool, differences)), next(filter(None, differences), "")
        if differences and n_different == len(differences):
            raise DataError(
                "No row of initial_data was taken at the present values of the fixed inputs and "
                f"Params, and at its options. In the first, the model has {first}."
            )
        if n_different:
            self.notes.append(
                f"{n_different} rows of initial_data were taken under other conditions, and are no "
                f"samples. In the first, the model has {first}."
            )
        if not differences:
            self.notes.append("initial_data has no rows.")
        self._note_unused()

    def _note_unused(self) -> None:
        if self._strays:
            self.notes.append(
                f"initial_data has {counted(len(self._strays), 'row')} outside the bounds or "
                "between whole numbers. Such a row is not simulated, and cannot be the answer. "
                f"The first has {self._strays[0]}."
            )
        if self._disputed:
            self.notes.append(
                f"Rows of initial_data conflict: {counted(len(self._disputed), 'point')} both "
                f"failed and succeeded, and the success is used. The first has {self._disputed[0]}."
            )
        present = {box.simulator.wiring.name for box in self._model.boxes}
        titles = filter(None, map(_OUTPUT_TITLE.fullmatch, self._remarks.spare_titles))
        if absent := list(dict.fromkeys(title[0] for title in titles if title[1] not in present)):
            self.notes.append(
                f"The columns {absent!r:.200} of initial_data were left out: the model has no "
                "such black box."
            )

    def _read_rows(self, source: Any, configuration: Configuration) -> list[str]:
        """Keep a configuration's rows. Returns for each how today's model differs from it."""
        self._configuration, self._conditions = configuration, configuration.conditions
        aliases: dict[str, list[str]] = defaultdict(list)
        for condition in self._conditions:
            aliases[condition.title] += filter(None, condition.aliases)
        options = {condition.title: condition.options for condition in self._conditions}
        optional = [Column(title, others, options[title]) for title, others in aliases.items()]
        optional += self._error_columns()
        where = [(_switch_column(name), value) for name, value in configuration.switches.items()]
        columns = self._input_columns(), self._output_columns(), optional
        rows = read_rows(source, *columns, where, self._remarks)
        givens = [dict(zip((c.name for c in optional), row.optional)) for row in rows]
        has_results = (row.partial if row.failed else row.outputs for row in rows)
        self._note_assumptions(list(itertools.compress(givens, has_results)))
        return [self._take(row, given) for row, given in zip(rows, givens)]

    def _note_assumptions(self, givens: list[dict[str, Any]]) -> None:
        """Results under other conditions would pass unnoticed if the table does not state them."""
        stated = {
            (condition.box, condition.position)
            for condition in self._conditions
            if not condition.is_part and any(row[condition.title] is not None for row in givens)
        }
        assumed = dict.fromkeys(
            f"{condition.title} = {condition.shown(condition.value)}"
            for condition in self._conditions
            if condition.value is not None
            and not condition.is_implied
            and (condition.box, condition.position) not in stated
            and all(row[condition.title] is None for row in givens)
        )
        note = f"initial_data does not say so, but is taken to be from {', '.join(assumed):.200}."
        if givens and assumed:
            self.notes.append(note)

    def _input_columns(self) -> list[Column]:
        """A variable also answers to its name within its block, and to its keyword."""
        problem, columns = self._configuration.problem, []
        sources = (s for s in problem.algebra.sources if not isinstance(s, str))
        choices = (c for box in problem.boxes for c in box.port.component._choices.values())
        aliases: dict[str, list[str]] = defaultdict(list)
        for component in [*sources, *choices]:
            aliases[component.name].append(component.local_name)
        for wiring in (box.simulator.wiring for box in problem.boxes):
            for name, keyword in zip(wiring.input_names, keywords_of(wiring)):
                aliases[name].append(keyword)
        for name, values in problem.space.columns.items():
            others = [alias for alias in dict.fromkeys(aliases[name]) if alias not in (name, "")]
            is_text = any(isinstance(value, str) for value in distinct(values))
            columns.append(Column(name, others, values if is_text else ()))
        return columns

    def _output_columns(self) -> list[Column]:
        name_of = self._configuration.problem.algebra.name_of
        return [
            Column(name_of(index), (str(name), f"{box.simulator.wiring.name}.{name}"))
            for box in self._configuration.problem.boxes
            for index, name in zip(box.port.outputs, box.simulator.wiring.output_names)
        ]

    def _error_columns(self) -> list[Column]:
        """Those of the standard errors, which only a noisy black box's outputs have."""
        boxes = self._configuration.problem.boxes
        is_noisy = (box.simulator.noisy for box in boxes for _ in box.port.outputs)
        outputs = itertools.compress(self._output_columns(), is_noisy)
        return [Column(error_title(c.name), list(map(error_title, c.aliases))) for c in outputs]

    def _errors(self, number: int, given: dict[str, Any]) -> list[float] | None:
        """Return the standard errors that a row states for one of the black boxes."""
        names = self._configuration.output_names[number]
        errors = [given.get(error_title(name)) for name in names]
        for name, error in zip(names, errors):
            if error is not None and (error < 0 or error == math.inf):
                raise DataError(
                    f"initial_data has {error} in the column {error_title(name)!r}. It must be "
                    "finite and not negative, or else empty."
                )
        stated = [math.nan if error is None else float(error) for error in errors]
        return None if all(map(math.isnan, stated)) else stated

    def _take(self, row: TableRow, given: dict[str, Any]) -> str:
        """Keep what a row tells. Returns how today's model differs from it, if it does."""
        space = self._configuration.space
        values = dict(zip(space.names, row.inputs))
        point = space.point(values)
        for axis in (space.axes[i] for i in np.flatnonzero(np.isnan(point))):
            return f"no option with {shown((name, values[name]) for name in axis.columns)}"
        row = row._replace(inputs=point.tolist())
        entries, difference = self._calls_of(row, given)
        if difference:
            self.entries += entries
        elif not space.contains(point):
            self._outside += entries
            outside = (space.axes[i].name for i in np.flatnonzero(space.snap(point) != point))
            self._strays.append(shown((name, values[name]) for name in outside))
        else:
            self._take_point(row, given, entries)
        return difference

    def _take_point(self, row: TableRow, given: dict[str, Any], entries: list[Entry]) -> None:
        """Keep a row that is a point of today's model."""
        lifted = self._configuration.lift(row.inputs)
        if row.outputs is None and (not row.failed or self._retry_failed):
            self.entries += entries
            self._untried.append(lifted)
            return
        [key] = self._model.space.keys(np.array([lifted]))
        first = self._first_at.setdefault(key, row)
        if first.inputs != row.inputs and not self._model.noisy:
            # Roundoff apart they are one point, so their calls must be compared.
            entries = self._calls_of(row._replace(inputs=first.inputs), given)[0]
        if first.failed != row.failed and not self._model.noisy:
            self._disputed.append(shown(self._configuration.values(np.array(row.inputs)).items()))
        self.entries += entries
        self.points.append(EarlierPoint(lifted, key, STEP, row.failed))

    def _calls_of(self, row: TableRow, given: dict[str, Any]) -> tuple[list[Entry], str]:
        sequence = self._configuration.problem.sequence
        point = self._configuration.values(np.array(row.inputs))
        state = sequence.blank_state(row.inputs)
        outputs = row.outputs or row.partial
        for slot, value in enumerate(outputs, len(state) - len(outputs)):
            state[slot] = math.nan if value is None else value
        entries, difference = [], ""
        for number, box in enumerate(sequence.boxes):
            conditions = [c for c in self._conditions if c.box == number]
            inputs, differs = _received(box.inputs(state), conditions, given)
            difference = difference or differs
            result = Result(OK, state[box.outputs], 0.0)
            if math.isnan(sum(state[box.outputs])):
                known = partial_outputs(state[box.outputs])
                # Of several black boxes, one with no output at all may never have been called.
                is_blamed = known is not None or len(sequence.boxes) == 1
                if not row.failed or self._retry_failed or not is_blamed:
                    continue
                result = Result(FAILED, None, 0.0, FAILED_EARLIER, partial_outputs=known)
            if math.isfinite(sum(inputs)):
                result = result._replace(errors=self._errors(number, given))
                call = Call(self._configuration.numbers[number], tuple(inputs))
                entries.append(Entry(call, result, point, STEP))
        return entries, difference


def _flowsheets_in(source: Any, model: Model) -> Counter[tuple[Any, ...]]:
    """The values that the rows give the switches. A fixed one needs no column."""
    free = [name for name, value in model.switches.items() if value is None]
    fixed = [name for name in model.switches if name not in free]
    if not free:
        return Counter([tuple(model.switches.values())])
    found: Counter[tuple[Any, ...]] = Counter()
    columns = [list(map(_switch_column, names)) for names in (free, fixed)]
    for row in read_rows(source, columns[0], [], columns[1]):
        given = zip(free + fixed, row.inputs + row.optional)
        values = model.switches | {name: value for name, value in given if value is not None}
        found[tuple(values.values())] += 1
    return found


def _switch_column(name: str) -> Column:
    """An indicator also answers to the names of its binary and of its disjunct."""
    disjunct = name.removesuffix(".indicator_var")
    return Column(name, [disjunct, f"{disjunct}.binary_indicator_var"] if disjunct != name else [])


def _received(
    today: list[float], conditions: list[Condition], given: dict[str, Any]
) -> tuple[list[float], str]:
    """The inputs that a row's call received, NaN where unknown, and any difference from today's."""
    inputs, difference = list(today), ""
    stated = {c.position for c in conditions if not c.is_part and given[c.title] is not None}
    for condition in conditions:
        position, then = condition.position, given[condition.title]
        now = today[position] if condition.value is None else condition.value
        if then is None or math.isnan(now) or (condition.is_part and position in stated):
            continue
        if condition.options:
            if then != (name := condition.shown(now)):
                is_option = then in condition.options
                inputs[position] = condition.options.index(then) if is_option else math.nan
                difference = difference or f"{condition.title} = {name!r}, and the row {then!r}"
            continue
        tolerance = _SAME_COMPUTED if condition.value is None else _SAME_CONSTANT
        is_same = math.isclose(then, now, rel_tol=tolerance)
        if condition.value is None and is_same and then != now:
            # Rounding explains a small difference only if no constant has changed.
            parts = (c for c in conditions if c.is_part and c.position == position)
            is_same = not any(_has_changed(part, given[part.title]) for part in parts)
        if not is_same:
            inputs[position] = math.nan if condition.is_part else then
            difference = difference or f"{condition.title} = {now:.12g}, and the row {then:.12g}"
    return inputs, difference


def _has_changed(part: Condition, then: float | None) -> bool:
    assert part.value is not None
    return then is not None and not math.isclose(then, part.value, rel_tol=_SAME_CONSTANT)
