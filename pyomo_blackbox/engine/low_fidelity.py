"""Calls of the cheap versions of the black boxes, with a budget of their own."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.rounds import Round
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.search.interface import Batch, Outcomes


class LowFidelity:
    """The budget of calls of the black boxes' low-fidelity versions.

    It is zero unless every black box has one: else a low-fidelity point would cost a call.
    """

    def __init__(self, ledger: Ledger, budget: int) -> None:
        self.n_evals = 0
        self._ledger = ledger
        boxes = ledger.model.boxes
        self._budget = budget if all(box.simulator.low_fidelity for box in boxes) else 0

    def remaining(self) -> int:
        return self._budget - self.n_evals

    def record(self, trial: Trial) -> None:
        """Put a point's calls on record. It is no sample, so its index is -1."""
        trial.index, trial.is_charged = -1, self._ledger.requests.commit(trial.requests)[2]
        self.n_evals += trial.is_charged


class CheapRound(Round):
    """A batch of low-fidelity points. The rows past ``budget`` are rejected."""

    def __init__(self, batch: Batch, ledger: Ledger, budget: int) -> None:
        super().__init__(batch, ledger)
        del self.rows[budget:]

    def begin_next(self) -> bool:
        self._begin_trial(self.rows[len(self._sources)])
        return True

    def outcomes(self) -> Outcomes:
        count = len(self.points)
        merits, fresh = np.full((count, 3), np.nan), np.zeros(count, dtype=bool)
        for row, trial in zip(self.rows, self._sources):
            assert isinstance(trial, Trial)
            fresh[row] = trial.is_charged
            if not trial.failed:
                merits[row] = self._merit_interval(trial)
        values, lower, upper = merits.T
        return Outcomes(self.points, values, np.full(count, -1), fresh, lower, upper)

    def _merit_interval(self, trial: Trial) -> tuple[float, float, float]:
        """Move one output at a time to each end of its interval, and add up the effects."""
        state = trial.state
        merit = self._merit(trial, state)
        below = above = 0.0
        for box, number in zip(trial.configuration.problem.boxes, trial.configuration.numbers):
            request = trial.requests[number]
            assert request is not None
            _, lower, upper = box.cheap_calls.outputs[request.row].reshape(3, -1).tolist()
            for slot, ends in enumerate(zip(lower, upper), box.outputs.start):
                moved = (
                    [*state[:slot], end, *state[slot + 1 :]] for end in ends if end != state[slot]
                )
                changes = np.nan_to_num(
                    [0, *(self._merit(trial, other) - merit for other in moved)]
                )
                below, above = below + changes.min(), above + changes.max()
        return merit, merit + below, merit + above

    def _merit(self, trial: Trial, state: list[float]) -> float:
        completion = trial.configuration.problem.completion
        objective, violation, _ = completion.complete(state, simulated=False)
        merit = self._ledger.samples.merit(np.array([objective]), np.array([violation]))[0]
        return float(merit) if np.isfinite(merit) else np.nan
