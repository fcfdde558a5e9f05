"""The record of every point of a run, and of those that it left between two black boxes."""

from __future__ import annotations

import copy
import itertools
import math
import os
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np

from pyomo_blackbox.engine.evaluations import OutsidePoint
from pyomo_blackbox.engine.requests import PendingPoint
from pyomo_blackbox.model import Configuration, Model
from pyomo_blackbox.model.configuration import Condition
from pyomo_blackbox.model.samples import FAILED_EARLIER, NOT_CALLED
from pyomo_blackbox.model.variables import distinct
from pyomo_blackbox.simulation.calls import FAILED, OK, Result, partial_outputs
from pyomo_blackbox.simulation.tables.cells import RUN_COLUMNS, as_cell, error_title, write_csv
from pyomo_blackbox.simulation.tables.earlier_data import UNFINISHED

_UNDEFINED = Result(
    "undefined", None, 0, "The model's algebra is undefined, or could not be solved, at this point."
)
_FAILED_EARLIER = Result(FAILED, None, 0, FAILED_EARLIER)


@dataclass(frozen=True)
class Record:
    """One point.

    ``inputs`` and ``outputs`` are keyed by the names of the model's variables. ``objective`` is
    in the model's own sense. ``status`` is "ok", "failed", "timeout", "outage" where the black box
    was down, or "undefined" where the calls succeeded but the algebra could not be evaluated or
    solved. Unless it is "ok", ``objective`` and ``violation`` are None and ``error`` says why.
    A failed call that gave some outputs has NaN for the missing ones; if it gave none, they are
    None. ``directories`` has, by black box, the directory that a ``Command`` kept. ``index`` is the
    record's place in the history. ``objectives`` has those of a front, by name; one sample can give
    several of its records, and ``_inner`` then holds the variables in which they differ.
    ``output_errors`` has the standard error of each output that was a ``Measurement``.
    """

    inputs: dict[str, Any]
    outputs: dict[str, float | None]
    objective: float | None
    violation: float | None
    feasible: bool
    status: str
    seconds: float
    step: str
    error: str = ""
    traceback: str = ""
    directories: dict[str, str] = field(default_factory=dict)
    index: int = field(default=-1, compare=False)
    objectives: dict[str, float] = field(default_factory=dict)
    output_errors: dict[str, float] = field(default_factory=dict)
    _inner: tuple[float, ...] = field(default=(), compare=False, repr=False)


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record's inputs or outputs without those of idle units, and the missing ones."""
    return {name: value for name, value in values.items() if value is not None and value == value}


def _outputs_of(result: Result | None) -> list[float]:
    """Return what a call gave. Its NaNs are one object, so that equal records compare equal."""
    if result is None:
        return []
    return list(result.outputs or partial_outputs(result.partial_outputs or ()) or ())


def _errors_of(
    names: Sequence[Sequence[str]], results: Iterable[Result | None]
) -> dict[str, float]:
    """Return the stated errors of a point's calls, by the names of their outputs."""
    known = (zip(own, r.errors) for own, r in zip(names, results) if r and r.errors)
    return given(dict(itertools.chain(*known)))


class Objectives(NamedTuple):
    """A front's objectives: whether each is maximized, and each sample's minimized values."""

    maximized: dict[str, bool]
    rows: list[Any]

    def named(self, values: Any) -> dict[str, float]:
        pairs = zip(self.maximized.items(), values.tolist())
        return {
            name: 0.0 - value if is_maximized else value for (name, is_maximized), value in pairs
        }


class History(Sequence[Record]):
    """The records in the order of their calls. They are built on demand from compact arrays.

    On a superstructure a record's inputs begin with the indicators, as 0 or 1. What its flowsheet
    does not search is None, and so are the outputs of idle units. The records of runs
    outside the search space come after those of the samples.
    """

    _unfinished: Sequence[dict[str, Any]] = ()  # No records, but earlier data for the next run.
    _length: int | None = None  # The number of samples, in one that does not follow the run.
    _outside: Sequence[tuple[Record, dict[str, Any]]] = ()  # Each with its row of the table.

    def __init__(self, model: Model, objectives: Objectives | None = None) -> None:
        self._objectives, self._sign = objectives, model.sign
        self._samples, self._configurations = model.samples, model.configurations
        self._switches = list(model.switches)
        self._outputs = [v.name for box in model.boxes for v in box.component._outputs.values()]
        self._by_key: dict[tuple[int, ...], Configuration] = {}
        self._searched: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self._n_samples + len(self._outside)

    @property
    def _n_samples(self) -> int:
        return len(self._samples) if self._length is None else self._length

    def _as_of_now(
        self, unfinished: Sequence[dict[str, Any]], outside: Sequence[OutsidePoint]
    ) -> History:
        """Return a history that keeps the present records while the run goes on."""
        self._catch_up()
        other = copy.copy(self)
        other._length, other._unfinished = len(self), unfinished
        places = enumerate(outside, len(self))
        other._outside = [(self._outside_record(p, k), _row(p.evaluation)) for k, p in places]
        other._configurations, other._by_key = list(self._configurations), dict(self._by_key)
        return other

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...

    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        chosen = range(len(self))[index]
        return self._record(chosen) if isinstance(chosen, int) else list(map(self._record, chosen))

    def __repr__(self) -> str:
        return f"<History of {len(self)} points>"

    def _catch_up(self) -> None:
        """Take note of the configurations that the run has sampled since the last time."""
        for configuration in self._configurations[len(self._by_key) :]:
            self._by_key[configuration.key] = configuration
            self._searched = tuple(dict.fromkeys(self._searched + configuration.space.names))

    @property
    def _variables(self) -> tuple[str, ...]:
        """The names of the variables that some configuration searches."""
        self._catch_up()
        return self._searched

    def _locate(self, index: int) -> tuple[Configuration, int]:
        """Return a record's configuration, and its place among that one's samples."""
        self._catch_up()
        key = tuple(map(round, self._samples.points[index, : len(self._switches)].tolist()))
        return self._by_key[key], bisect_left(self._by_key[key].indices, index)

    def _outside_record(self, outside: OutsidePoint, index: int) -> Record:
        point, objective, violation, seconds = outside
        configuration = point.configuration
        inputs: dict[str, Any] = {**configuration.switches, **dict.fromkeys(self._searched)}
        inputs |= configuration.space.values(np.array(configuration.own(point.point)))
        requests = (point.requests[number] for number in configuration.numbers)
        results = [request.result if request else None for request in requests]
        outputs: dict[str, float | None] = dict.fromkeys(self._outputs)
        for names, result in zip(configuration.output_names, results):
            outputs.update(zip(names, _outputs_of(result)))
        others: dict[str, Any] = {"output_errors": _errors_of(configuration.output_names, results)}
        if math.isfinite(objective):
            values = self._sign * objective, violation, False
            return Record(inputs, outputs, *values, OK, seconds, point.step, index=index, **others)
        failure = next((r for r in results if r and r.status != OK), _UNDEFINED)
        details = failure.status, seconds, point.step, failure.error, failure.traceback
        return Record(inputs, outputs, None, None, False, *details, index=index, **others)

    def _record(self, index: int) -> Record:
        if index >= self._n_samples:
            return self._outside[index - self._n_samples][0]
        configuration, own = self._locate(index)
        samples = configuration.samples
        step, seconds, call_rows = samples.origin(own)
        inputs: dict[str, Any] = {**configuration.switches, **dict.fromkeys(self._searched)}
        inputs |= configuration.space.values(samples.points[own])
        outputs: dict[str, float | None] = dict.fromkeys(self._outputs)
        directories: dict[str, str] = {}
        failure, errors = None, dict[str, float]()
        calls = zip(configuration.calls.items(), configuration.output_names, call_rows)
        for (box, log), names, row in calls:
            if row != NOT_CALLED:
                outputs.update(zip(names, _outputs_of(log.result_of(row))))
            if row in log.measured:
                errors |= _errors_of([names], [log.result_of(row)])
            failure = failure or log.failures.get(row)
            directories |= {box: log.directories[row]} if row in log.directories else {}
        objective, violation = samples.reported(own)
        if not math.isnan(objective):
            values = self._sign * objective, violation, violation <= samples.tolerance
            named = self._objectives.named(self._objectives.rows[index]) if self._objectives else {}
            more: dict[str, Any] = {"objectives": named, "output_errors": errors}
            return Record(
                inputs, outputs, *values, OK, seconds, step, "", "", directories, index, **more
            )
        failure = failure or (_FAILED_EARLIER if own in samples.failed_earlier else _UNDEFINED)
        details = failure.error, failure.traceback, directories, index, dict[str, float](), errors
        return Record(inputs, outputs, None, None, False, failure.status, seconds, step, *details)

    def _table(self, with_implied: bool = False) -> tuple[list[str], Iterator[list[Any]]]:
        """Return the titles and rows. A row gives the point, and what the functions received.

        The columns are those of all configurations, each empty in the rows of one that lacks it.
        """
        shown: dict[Configuration, dict[str, Condition]] = {c: {} for c in self._configurations}
        for configuration, conditions in shown.items():
            for condition in configuration.conditions:
                # Only those show that a run outside the space got another input than it was fed.
                if with_implied or self._outside or not condition.is_implied:
                    conditions.setdefault(condition.title, condition)
        titles = (t for conditions in shown.values() for t in conditions if t not in self._outputs)
        names = list(dict.fromkeys([*self._switches, *self._variables, *titles, *self._outputs]))
        names += map(error_title, self._measured())

        def cells_of(r: Record) -> dict[str, Any]:
            if r.index >= self._n_samples:
                return self._outside[r.index - self._n_samples][1]
            configuration, own = self._locate(r.index)
            cells = configuration.values(configuration.samples.points[own])
            cells |= {t: _received(configuration, c, own) for t, c in shown[configuration].items()}
            cells |= {error_title(name): error for name, error in r.output_errors.items()}
            return cells | {name: r.outputs[name] for name in configuration.outputs}

        def rows() -> Iterator[list[Any]]:
            for r in self:
                run = r.objective, r.violation, r.status, r.seconds, r.step, r.error
                yield [*map(cells_of(r).get, names), *run]

        return names + [f"{t} (run)" if t in names else t for t in RUN_COLUMNS], rows()

    def _measured(self) -> list[str]:
        """Return the outputs that some call gave with a standard error."""
        found = {
            name
            for each in self._configurations
            for log, names in zip(each.calls.values(), each.output_names)
            if log.measured
            for name in itertools.compress(names, ~np.isnan(log.errors).all(axis=0))
        }
        return [name for name in dict.fromkeys(self._outputs) if name in found]

    def _exported(self) -> tuple[list[str], Iterator[list[Any]]]:
        """The table, with a last column for each objective of a front."""
        header, rows = self._table()
        if self._objectives is None:
            return header, rows
        names = list(self._objectives.maximized)
        titles = [f"{name} (front)" if name in header else name for name in names]
        return header + titles, (
            row + [*map(r.objectives.get, names)] for row, r in zip(rows, self)
        )

    def _options(self) -> dict[str, tuple[Any, ...]]:
        """Return, by title, the options that a column may hold in any configuration."""
        options: dict[str, tuple[Any, ...]] = {}
        for each in self._configurations:
            columns = each.space.columns | {c.title: c.options for c in each.conditions}
            for title, own in columns.items():
                options[title] = (*options.get(title, ()), *distinct(own))
        return options

    def _rows_with_every_input(self) -> list[dict[str, Any]]:
        header, rows = self._table(with_implied=True)
        return [*(dict(zip(header, row)) for row in rows), *self._unfinished]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point. ``initial_data=`` reads the file back exactly."""
        header, rows = self._exported()
        options = self._options()
        columns = [set(options.get(title, ())) for title in header]
        write_csv(path, header, (map(as_cell, row, columns) for row in rows))

    def to_dataframe(self) -> Any:
        """The same table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe() needs pandas: pip install pandas") from error
        header, rows = self._exported()
        return pandas.DataFrame(list(rows), columns=header)


def _received(configuration: Configuration, condition: Condition, own: int) -> Any:
    """Return what a condition's input was at one of a configuration's samples."""
    row = configuration.samples.origin(own)[2][condition.box]
    if condition.value is not None or row == NOT_CALLED:
        return condition.shown(condition.value)
    log = list(configuration.calls.values())[condition.box]
    return condition.shown(float(log.inputs[row, condition.position]))


def unfinished_rows(points: Iterable[PendingPoint]) -> list[dict[str, Any]]:
    """Rows of earlier data, for those of the points that have any result."""
    return [
        _row(point)
        for point in points
        if not point.is_low_fidelity and any(r and _outputs_of(r.result) for r in point.requests)
    ]


def _row(point: PendingPoint) -> dict[str, Any]:
    configuration = point.configuration
    requests = [point.requests[number] for number in configuration.numbers]
    row = configuration.values(np.array(configuration.own(point.point)))
    for condition in configuration.conditions:
        value, request = condition.value, requests[condition.box]
        if request is not None and not condition.is_part:
            value = request.call.inputs[condition.position]
        row.setdefault(condition.title, condition.shown(value))
    results = [request.result if request else None for request in requests]
    for names, result in zip(configuration.output_names, results):
        row |= dict.fromkeys(names) | dict(zip(names, _outputs_of(result)))
    row |= {error_title(k): v for k, v in _errors_of(configuration.output_names, results).items()}
    # Only a failed row passes on a call that lacks some outputs.
    has_failed = any(result and result.partial_outputs for result in results)
    return {"status": FAILED if has_failed else UNFINISHED} | row
