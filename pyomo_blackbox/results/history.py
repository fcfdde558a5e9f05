"""The record of every point of a run."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, overload

from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.problem.axes import distinct
from pyomo_blackbox.problem.conditions import Condition, conditions_of
from pyomo_blackbox.problem.samples import FAILED_EARLIER, NOT_CALLED
from pyomo_blackbox.simulation.calls import FAILED, OK, Result
from pyomo_blackbox.simulation.tables.export import RUN_COLUMNS, write_csv
from pyomo_blackbox.simulation.tables.names import as_cell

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
    ``directories`` has, by black box, the directory that a ``Command`` kept. ``index`` is the
    record's place in the history. ``objectives`` has those of a front, by name; one sample can give
    several of its records, and ``_rest`` then holds the variables in which they differ.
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
    _rest: tuple[float, ...] = field(default=(), compare=False, repr=False)


class Objectives(NamedTuple):
    """Those of a front: whether each is maximized, by name, and every sample's minimized values."""

    maximized: dict[str, bool]
    rows: list[Any]

    def named(self, values: Any) -> dict[str, float]:
        pairs = zip(self.maximized.items(), values.tolist())
        return {
            name: 0.0 - value if is_maximized else value for (name, is_maximized), value in pairs
        }


class History(Sequence[Record]):
    """The records in the order of their calls. They are built on demand from compact arrays."""

    _unfinished: Sequence[dict[str, Any]] = ()  # No records, but earlier data for the next run.

    def __init__(
        self, problem: Problem, samples: Samples, objectives: Objectives | None = None
    ) -> None:
        self._objectives = objectives
        algebra = problem.algebra
        self._samples, self._space = samples, problem.space
        self._sign, self._tolerance = algebra.sign, problem.tolerance
        self._logs = [box.calls for box in problem.boxes]
        self._output_names = [list(map(algebra.name_of, b.port.outputs)) for b in problem.boxes]
        self._box_names = [box.simulator.wiring.name for box in problem.boxes]
        self._conditions = conditions_of(problem)

    def __len__(self) -> int:
        return len(self._samples)

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...

    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        chosen = range(len(self))[index]
        return self._full(chosen) if isinstance(chosen, int) else list(map(self._full, chosen))

    def __repr__(self) -> str:
        return f"<History of {len(self)} points>"

    def _full(self, index: int) -> Record:
        record = self._record(index)
        if self._objectives is None or record.objective is None:
            return record
        return replace(record, objectives=self._objectives.named(self._objectives.rows[index]))

    def _record(self, index: int) -> Record:
        samples = self._samples
        step, seconds, call_rows = samples.origin(index)
        inputs = self._space.values(samples.points[index])
        outputs: dict[str, float | None] = {}
        directories: dict[str, str] = {}
        failure = None
        for box, log, names, row in zip(self._box_names, self._logs, self._output_names, call_rows):
            found = None if row == NOT_CALLED else log.outputs_of(row)
            outputs |= dict(zip(names, found)) if found else dict.fromkeys(names)
            failure = failure or log.failures.get(row)
            directories |= {box: log.directories[row]} if row in log.directories else {}
        objective, violation = float(samples.objectives[index]), float(samples.violations[index])
        if not math.isnan(objective):
            values = self._sign * objective, violation, violation <= self._tolerance
            return Record(inputs, outputs, *values, OK, seconds, step, "", "", directories, index)
        failure = failure or (_FAILED_EARLIER if index in samples.failed_earlier else _UNDEFINED)
        details = failure.error, failure.traceback, directories, index
        return Record(inputs, outputs, None, None, False, failure.status, seconds, step, *details)

    def _table(self, with_implied: bool = False) -> tuple[list[str], Iterator[list[Any]]]:
        """The titles and rows. A row gives the point, and what the functions received there."""
        conditions: dict[str, Condition] = {}
        for condition in self._conditions:
            if with_implied or not condition.is_implied:
                conditions.setdefault(condition.title, condition)
        names = [*self._space.names, *conditions]
        names += [name for names in self._output_names for name in names]

        def rows() -> Iterator[list[Any]]:
            for index, r in enumerate(self):
                received = [self._value_of(c, index) for c in conditions.values()]
                values = [*r.inputs.values(), *received, *r.outputs.values()]
                yield [*values, r.objective, r.violation, r.status, r.seconds, r.step, r.error]

        return self._titled(names), rows()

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

    def _titled(self, names: list[str]) -> list[str]:
        return names + [f"{extra} (run)" if extra in names else extra for extra in RUN_COLUMNS]

    def _options(self) -> dict[str, Any]:
        """By title, the options that a column may hold."""
        return self._space.columns | {c.title: c.options for c in self._conditions}

    def _value_of(self, condition: Condition, index: int) -> Any:
        row = self._samples.origin(index)[2][condition.box]
        if condition.value is not None or row == NOT_CALLED:
            return condition.shown(condition.value)
        return condition.shown(float(self._logs[condition.box].inputs[row, condition.position]))

    def _rows_with_every_input(self) -> list[dict[str, Any]]:
        header, rows = self._table(with_implied=True)
        return [*(dict(zip(header, row)) for row in rows), *self._unfinished]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point. ``initial_data=`` reads the file back exactly."""
        header, rows = self._exported()
        options = self._options()
        columns = [set(distinct(options.get(title, ()))) for title in header]
        write_csv(path, header, (map(as_cell, row, columns) for row in rows))

    def to_dataframe(self) -> Any:
        """The same table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe() needs pandas: pip install pandas") from error
        header, rows = self._exported()
        return pandas.DataFrame(list(rows), columns=header)
