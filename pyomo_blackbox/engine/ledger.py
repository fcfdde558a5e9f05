"""Simulating points and keeping the books: the budget, the samples and the incumbent."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_blackbox.engine.caller import Caller
from pyomo_blackbox.engine.stopping import Stop, StopReason, StopRules
from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.problem.completion.completion import UNDEFINED
from pyomo_blackbox.results.history import History

# Workers get this many calls each at a time, unless a rule may stop the run at any record.
_CALLS_A_WORKER = 8


class Ledger:
    """``n_evals`` counts the points that cost a call, so no black box is called more often."""

    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        history: History,
        caller: Caller,
        rules: StopRules,
        workers: int,
        on_record: Callable[[int, int], None] | None,
    ) -> None:
        self.problem, self.samples, self.history = problem, samples, history
        self.caller, self.rules = caller, rules
        self.n_evals = 0
        self.n_failed = 0
        self.limit = 0
        # The other variables at the best and at the least infeasible sample.
        self.rests: dict[int, np.ndarray | None] = {}
        self._on_record = on_record
        self._chunk = workers * (1 if rules.watches_records or workers == 1 else _CALLS_A_WORKER)

    @property
    def remaining(self) -> int:
        return max(self.limit - self.n_evals, 0)

    def evaluate(
        self, points: np.ndarray, step: str, guesses: Sequence[np.ndarray | None] | None = None
    ) -> tuple[list[int], list[bool]]:
        """The sample of each point and whether it cost a call. Raises Stop to end the run."""
        rows, keys = points.tolist(), self.problem.space.keys(points)
        find = (lambda key: None) if self.problem.noisy else self.samples.find
        indices, paid = [], []
        fetched = 0
        for position, (point, key) in enumerate(zip(rows, keys)):
            index, before = find(key), self.n_evals
            if index is None:
                if before >= self.limit:
                    raise Stop(StopReason.MAX_EVALS)
                if self.caller.in_process:
                    if self.rules.out_of_time():
                        raise Stop(StopReason.TIME_LIMIT)
                elif position >= fetched:
                    fetched = position + min(self._chunk, self.remaining)
                    self._prefetch(rows[position:fetched], keys[position:fetched], step)
                index, reason = self.record(
                    point, key, step, guesses[position] if guesses else None
                )
                if reason is not None:
                    self.record_ready(
                        rows[position + 1 : fetched], keys[position + 1 : fetched], step
                    )
                    raise Stop(reason)
            indices.append(index)
            paid.append(self.n_evals > before)
        return indices, paid

    def _prefetch(self, rows: list[list[float]], keys: list[int], step: str) -> None:
        if not self.problem.noisy:
            unknown = {k: r for k, r in zip(keys[::-1], rows[::-1]) if self.samples.find(k) is None}
            keys, rows = list(unknown)[::-1], list(unknown.values())[::-1]
        try:
            if not self.rules.out_of_time():
                self.caller.prefetch(rows, step, False, self.rules.deadline)
            if self.rules.out_of_time():
                raise Stop(StopReason.TIME_LIMIT)
        except (KeyboardInterrupt, Stop):
            self.record_ready(rows, keys, step)
            raise

    def record_ready(self, rows: list[list[float]], keys: list[int], step: str) -> None:
        """Record the points whose calls have finished already, so that none is lost."""
        for point, key in zip(rows, keys):
            is_new = self.problem.noisy or self.samples.find(key) is None
            if is_new and self.caller.is_ready(point):
                self.record(point, key, step)

    def record(
        self,
        point: list[float],
        key: int,
        step: str,
        guess: np.ndarray | None = None,
        free: bool = False,
    ) -> tuple[int, StopReason | None]:
        """Simulate and complete one point. Returns its sample and any reason to stop."""
        state, call_rows, seconds, fresh = self.caller.simulate(point, step)
        fresh = fresh and not free
        self.n_evals += fresh
        self.n_failed += fresh and state is None
        completed = UNDEFINED if state is None else self.problem.completion.complete(state, guess)
        objective, violation, rest = completed
        samples = self.samples
        if rest is not None:
            self.rests = {
                i: self.rests[i]
                for i in (samples.best, samples.least_infeasible)
                if i in self.rests
            }
            self.rests[len(samples)] = rest
        index = samples.add(
            point,
            key,
            math.nan if objective == -math.inf else objective,
            violation,
            (step, seconds, call_rows),
        )
        if self._on_record is not None:
            self._on_record(index, self.n_evals)
        return index, self.rules.after(index, objective, fresh)

    def state_of(self, index: int) -> list[float]:
        """The inputs and outputs of a sample whose calls succeeded."""
        flowsheet = self.problem.flowsheet
        state = flowsheet.blank_state(self.samples.points[index].tolist())
        for box, row in zip(flowsheet.boxes, self.samples.origin(index)[2]):
            box.inputs(state)
            state[box.outputs] = box.calls.outputs[row].tolist()
        return state
