"""The record of every point of a run."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.problem.samples import NOT_CALLED
from pyomo_blackbox.simulation.calls import OK
from pyomo_blackbox.simulation.tables.export import write_csv

UNDEFINED = "undefined"


@dataclass(frozen=True)
class Record:
    """One point.

    ``inputs`` and ``outputs`` are keyed by the names of the model's variables. ``objective`` is
    in the model's own sense. ``status`` is "ok", "failed", "timeout", or "undefined" where the
    calls succeeded but the algebra could not be evaluated or solved. Unless it is "ok",
    ``objective`` and ``violation`` are None and ``error`` says why.
    """

    inputs: dict[str, float]
    outputs: dict[str, float | None]
    objective: float | None
    violation: float | None
    feasible: bool
    status: str
    seconds: float
    step: str
    error: str = ""
    traceback: str = ""


class History(Sequence[Record]):
    """The records in the order of their calls. They are built on demand from compact arrays."""

    def __init__(self, problem: Problem, samples: Samples) -> None:
        algebra = problem.algebra
        self._samples, self._space = samples, problem.space
        self._sign, self._tolerance = algebra.sign, problem.tolerance
        self._logs = [box.calls for box in problem.boxes]
        self._output_names = [list(map(algebra.name_of, b.port.outputs)) for b in problem.boxes]
        self._constants = constant_inputs(problem)

    def __len__(self) -> int:
        return len(self._samples)

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...

    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        chosen = range(len(self))[index]
        return self._record(chosen) if isinstance(chosen, int) else list(map(self._record, chosen))

    def __repr__(self) -> str:
        return f"<History of {len(self)} points>"

    def _record(self, index: int) -> Record:
        samples, space = self._samples, self._space
        values = zip(space.names, samples.points[index].tolist(), space.integer)
        inputs = {name: int(value) if whole else value for name, value, whole in values}
        outputs: dict[str, float | None] = {}
        failure = None
        step, seconds, call_rows = samples.origin(index)
        for log, names, row in zip(self._logs, self._output_names, call_rows):
            found = None if row == NOT_CALLED else log.outputs_of(row)
            outputs |= dict(zip(names, found)) if found else dict.fromkeys(names)
            failure = failure or log.failures.get(row)
        objective, violation = float(samples.objectives[index]), float(samples.violations[index])
        if not math.isnan(objective):
            feasible = violation <= self._tolerance
            return Record(
                inputs, outputs, self._sign * objective, violation, feasible, OK, seconds, step
            )
        if failure is None:
            error = "The model's algebra is undefined, or could not be solved, at this point."
            return Record(inputs, outputs, None, None, False, UNDEFINED, seconds, step, error)
        status, error, traceback = failure.status, failure.error, failure.traceback
        return Record(inputs, outputs, None, None, False, status, seconds, step, error, traceback)

    def _header(self) -> list[str]:
        names = [*self._space.names, *self._constants]
        names += [name for names in self._output_names for name in names]
        extras = ["objective", "violation", "status", "seconds", "step", "error"]
        return names + [f"{extra} (run)" if extra in names else extra for extra in extras]

    def _table(self) -> Iterator[list[Any]]:
        for r in self:
            values = [*r.inputs.values(), *self._constants.values(), *r.outputs.values()]
            yield [*values, r.objective, r.violation, r.status, r.seconds, r.step, r.error]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a point. ``initial_data=`` reads the file back exactly."""
        write_csv(path, self._header(), self._table())

    def to_dataframe(self) -> Any:
        """The same table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_dataframe() needs pandas: pip install pandas") from error
        return pandas.DataFrame(list(self._table()), columns=self._header())


def constant_inputs(problem: Problem) -> dict[str, float]:
    """The black boxes' inputs that are not searched, by name: data holds only at these values."""
    constants = {}
    for box in problem.boxes:
        wiring = box.simulator.wiring
        for position, (name, value) in enumerate(zip(wiring.input_names, box.port.inputs)):
            if position not in box.varying:
                constants[f"{wiring.name} {name}" if name.startswith("input ") else name] = value
    return constants
