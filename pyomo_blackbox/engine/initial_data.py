"""Turning ``initial_data`` into samples, free of charge."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.replay import Backlog
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.errors import DataError
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.results.history import History, constant_inputs
from pyomo_blackbox.simulation.calls import FAILED, OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry, is_journal, read_journal
from pyomo_blackbox.simulation.tables.earlier_data import Column, TableRow, read_rows

STEP = "initial data"


class InitialData:
    """Read before any call. ``untried`` are the points of the rows that have inputs alone."""

    def __init__(self, source: Any, problem: Problem) -> None:
        self._entries: list[Entry] = []
        self._outside: list[Entry] = []
        self._problem = problem
        untried = []
        if isinstance(source, str | os.PathLike) and is_journal(source):
            self._entries = read_journal(source, [box.simulator for box in problem.boxes])
        elif source is not None:
            for row in self._read_table(source):
                point = np.array(row.inputs, dtype=float)
                inside = problem.space.contains(point)
                if row.outputs is not None or row.failed:
                    (self._entries if inside else self._outside).extend(self._calls_of(row))
                elif inside:
                    untried.append(point)
        self.untried = np.array(untried).reshape(len(untried), problem.space.n)

    def load(self, ledger: Ledger) -> StopReason | None:
        """Add the samples. Rows outside the bounds serve the surrogates, but are no samples."""
        for entry in self._outside:
            self._problem.boxes[entry.call.box].calls.add(entry.call.inputs, entry.result)
        return Backlog(ledger, self._entries).absorb(free=True)

    def _read_table(self, source: Any) -> list[TableRow]:
        problem = self._problem
        if isinstance(source, History):
            header = source._header()
            source = [dict(zip(header, row)) for row in source._table()]
            if not source:
                return []
        algebra, constants = problem.algebra, constant_inputs(problem)
        inputs = [
            Column(name, self._input_aliases(i, name)) for i, name in enumerate(problem.space.names)
        ]
        outputs = [
            Column(algebra.name_of(index), (str(name), f"{box.simulator.wiring.name}.{name}"))
            for box in problem.boxes
            for index, name in zip(box.port.outputs, box.simulator.wiring.output_names)
        ]
        rows = read_rows(source, inputs, outputs, [Column(name) for name in constants])
        matching = [row for row in rows if _agrees(row.optional, list(constants.values()))]
        if rows and not matching:
            raise DataError(
                "No row of initial_data was taken at the present values of the fixed inputs: "
                + ", ".join(f"{name} = {value:g}" for name, value in constants.items())
            )
        return matching

    def _input_aliases(self, slot: int, name: str) -> tuple[str, ...]:
        """A variable also answers to its name within its block, and to its keyword."""
        aliases = [
            getattr(
                self._problem.algebra.sources[self._problem.flowsheet.searched[slot]],
                "local_name",
                name,
            )
        ]
        for box in self._problem.boxes:
            at = 0
            for argument in box.simulator.wiring.arguments:
                if argument.keyword and argument.size is None and box.slots[at] == slot:
                    aliases.append(argument.keyword)
                at += 1 if argument.size is None else argument.size
        return tuple(alias for alias in dict.fromkeys(aliases) if alias != name)

    def _calls_of(self, row: TableRow) -> list[Entry]:
        flowsheet = self._problem.flowsheet
        point = dict(zip(flowsheet.space.names, row.inputs))
        state = flowsheet.blank_state(row.inputs)
        if row.failed or row.outputs is None:
            # The row does not say which black box failed. With several, none is blamed.
            failure = Result(FAILED, None, 0.0, "The call is marked as failed in initial_data.")
            call = Call(0, flowsheet.boxes[0].inputs(state))
            return [Entry(call, failure, point, STEP)] if len(flowsheet.boxes) == 1 else []
        state[flowsheet.boxes[0].outputs.start :] = row.outputs
        return [
            Entry(Call(number, box.inputs(state)), Result(OK, state[box.outputs], 0.0), point, STEP)
            for number, box in enumerate(flowsheet.boxes)
        ]


def _agrees(given: list[float | None], constants: list[float]) -> bool:
    return all(g is None or math.isclose(g, c, rel_tol=1e-9) for g, c in zip(given, constants))
