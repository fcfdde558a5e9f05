"""Getting the result of a call: from the cache, from the journal, or from the simulator."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_blackbox.problem import Problem
from pyomo_blackbox.results.history import NOT_CALLED
from pyomo_blackbox.simulation.calls import Call, Result, execute
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.processes import interrupt_deferred
from pyomo_blackbox.simulation.workers.runners import Runner

Key = tuple[int, tuple[float, ...], bool]


class Simulated(NamedTuple):
    """A point after its calls. ``state`` is None if one failed; ``fresh`` if one was not cached."""

    state: list[float] | None
    call_rows: list[int]
    seconds: float
    fresh: bool


class Caller:
    """Results that exist but are not yet part of the run wait in a queue.

    The journal's records and the workers' results both arrive there, and the loop takes them
    point by point. So neither a restart nor the order in which workers finish changes a run.
    """

    def __init__(self, problem: Problem, runner: Runner, journal: Journal | None) -> None:
        self.in_process = runner.in_process
        self._flowsheet, self._names = problem.flowsheet, problem.space.names
        self._runner, self._journal = runner, journal
        self._waiting: dict[Key, deque[Result]] = defaultdict(deque)

    def enqueue(self, call: Call, result: Result) -> None:
        self._waiting[call.box, tuple(call.inputs), call.low_fidelity].append(result)

    def simulate(self, point: list[float], step: str, cheap: bool = False) -> Simulated:
        """Run a point through the black boxes, stopping at the first stage with a failure."""
        flowsheet = self._flowsheet
        state = flowsheet.blank_state(point)
        rows = [NOT_CALLED] * len(flowsheet.boxes)
        seconds, fresh, failed = 0.0, False, False
        for stage in flowsheet.stages:
            for number in stage:
                box = flowsheet.boxes[number]
                inputs = box.inputs(state)
                if not math.isfinite(sum(inputs)):
                    failed = True
                    continue
                log = box.cheap_calls if cheap else box.calls
                row = log.find(inputs)
                if row is None:
                    result = self._obtain(Call(number, inputs, cheap), point, step)
                    row, outputs = log.add(inputs, result), result.outputs
                    seconds, fresh = seconds + result.seconds, True
                else:
                    outputs = log.outputs_of(row)
                rows[number] = row
                if outputs is None:
                    failed = True
                else:
                    state[box.outputs] = outputs[: len(box.port.outputs)]
            if failed:
                return Simulated(None, rows, seconds, fresh)
        return Simulated(state, rows, seconds, fresh)

    def _obtain(self, call: Call, point: list[float], step: str) -> Result:
        if self._waiting:
            key = (call.box, tuple(call.inputs), call.low_fidelity)
            if key in self._waiting:
                result = self._waiting[key].popleft()
                if not self._waiting[key]:
                    del self._waiting[key]
                return result
        assert self.in_process, "a call that runs elsewhere must be prefetched"
        result = execute(self._flowsheet.boxes[call.box].simulator, call.inputs, call.low_fidelity)
        self._write(call, result, point, step)
        return result

    def _write(self, call: Call, result: Result, point: list[float], step: str) -> None:
        if self._journal is not None:
            with interrupt_deferred():
                self._journal.append(call, result, dict(zip(self._names, point)), step)

    def is_ready(self, point: list[float], cheap: bool = False) -> bool:
        """Whether ``simulate`` would need no new call."""
        return not self._missing_calls([point], cheap)

    def prefetch(
        self, points: Sequence[list[float]], step: str, cheap: bool, deadline: float | None
    ) -> None:
        """Run the calls of these points on the workers, one stage of the flowsheet at a time."""
        for _ in self._flowsheet.stages:
            missing = self._missing_calls(points, cheap)
            if not missing:
                return
            self._run(missing, step, deadline)

    def _run(
        self, missing: list[tuple[Call, list[float]]], step: str, deadline: float | None
    ) -> None:
        results: dict[int, Result] = {}

        def keep(position: int, result: Result) -> None:
            results[position] = result
            call, point = missing[position]
            self._write(call, result, point, step)

        try:
            self._runner.run([call for call, _ in missing], keep, deadline)
        finally:
            for position in sorted(results):
                self.enqueue(missing[position][0], results[position])

    def _missing_calls(
        self, points: Sequence[list[float]], cheap: bool
    ) -> list[tuple[Call, list[float]]]:
        """The calls that these points need next, each with its point."""
        flowsheet = self._flowsheet
        missing = []
        asked: Counter[Key] = Counter()
        for point in points:
            state = flowsheet.blank_state(point)
            for stage in flowsheet.stages:
                complete = True
                for number in stage:
                    box = flowsheet.boxes[number]
                    call = Call(number, box.inputs(state), cheap)
                    is_new, outputs = self._peek(call, asked)
                    if is_new:
                        missing.append((call, point))
                    if outputs is None:
                        complete = False
                    else:
                        state[box.outputs] = outputs[: len(box.port.outputs)]
                if not complete:
                    break
        return missing

    def _peek(self, call: Call, asked: Counter[Key]) -> tuple[bool, Sequence[float] | None]:
        """Whether a call has yet to be asked for, and its outputs if they are there."""
        if not math.isfinite(sum(call.inputs)):
            return False, None
        box = self._flowsheet.boxes[call.box]
        log = box.cheap_calls if call.low_fidelity else box.calls
        row = log.find(call.inputs)
        if row is not None:
            return False, log.outputs_of(row)
        key = (call.box, tuple(call.inputs), call.low_fidelity)
        replicates = box.simulator.noisy and not call.low_fidelity
        turn = asked[key] if replicates else 0
        is_first = replicates or not asked[key]
        asked[key] += 1
        queue = self._waiting.get(key, ())
        return (False, queue[turn].outputs) if turn < len(queue) else (is_first, None)
