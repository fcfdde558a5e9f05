"""Calls of the cheap versions of the black boxes, with a budget of their own."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.stopping import Stop, StopReason
from pyomo_blackbox.methods.contract import Outcomes


class LowFidelity:
    """Used only if every black box has a cheap version: else a cheap point would cost a call."""

    def __init__(self, ledger: Ledger, budget: int, workers: int) -> None:
        boxes = ledger.problem.boxes
        self.n_evals = 0
        self._budget = budget if all(box.simulator.low_fidelity for box in boxes) else 0
        self._ledger, self._workers = ledger, workers

    def remaining(self) -> int:
        return self._budget - self.n_evals

    def evaluate(self, points: np.ndarray, usable: np.ndarray, step: str) -> Outcomes:
        caller, rules = self._ledger.caller, self._ledger.rules
        merits = np.full((len(points), 3), np.nan)
        fresh = np.zeros(len(points), dtype=bool)
        chosen = np.flatnonzero(usable)[: self.remaining()]
        for turn, position in enumerate(chosen):
            if not caller.in_process and turn % self._workers == 0:
                ahead = points[chosen[turn : turn + self._workers]].tolist()
                caller.prefetch(ahead, step, True, rules.deadline)
            if rules.out_of_time():
                raise Stop(StopReason.TIME_LIMIT)
            state, rows, _, fresh[position] = caller.simulate(points[position].tolist(), step, True)
            self.n_evals += int(fresh[position])
            if state is not None:
                merits[position] = self._merit_interval(state, rows)
        values, lower, upper = merits.T
        return Outcomes(points, values, np.full(len(points), -1), fresh, lower, upper)

    def _merit_interval(self, state: list[float], rows: list[int]) -> tuple[float, float, float]:
        """Move one output at a time to each end of its interval, and add up the effects."""
        merit = self._merit(state)
        below = above = 0.0
        for box, row in zip(self._ledger.problem.boxes, rows):
            _, lower, upper = box.cheap_calls.outputs[row].reshape(3, -1).tolist()
            for slot, ends in enumerate(zip(lower, upper), box.outputs.start):
                moved = (
                    [*state[:slot], end, *state[slot + 1 :]] for end in ends if end != state[slot]
                )
                changes = np.nan_to_num([0, *(self._merit(other) - merit for other in moved)])
                below, above = below + changes.min(), above + changes.max()
        return merit, merit + below, merit + above

    def _merit(self, state: list[float]) -> float:
        objective, violation, _ = self._ledger.problem.completion.complete(state)
        merit = self._ledger.samples.merit(np.array([objective]), np.array([violation]))[0]
        return float(merit) if np.isfinite(merit) else np.nan
