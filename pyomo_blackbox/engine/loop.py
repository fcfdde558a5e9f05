"""The one loop: it sends each batch through projection, the journal and the ledger."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.low_fidelity import LowFidelity
from pyomo_blackbox.engine.replay import Backlog, Diverged
from pyomo_blackbox.engine.stopping import Stop, StopReason
from pyomo_blackbox.methods.contract import Batch, Ending, Outcomes, Proposals
from pyomo_blackbox.problem.projection import project


class Loop:
    def __init__(self, ledger: Ledger, backlog: Backlog, low_fidelity: LowFidelity) -> None:
        self._ledger, self._backlog, self._low_fidelity = ledger, backlog, low_fidelity

    def drive(self, start: Callable[[], Proposals]) -> Ending:
        """Run the generator that ``start`` makes to its end. Raises Stop if the run ends first."""
        try:
            return self._drive(start())
        except Diverged:
            if reason := self._backlog.absorb():
                raise Stop(reason) from None
        return self._drive(start())

    def _drive(self, proposals: Proposals) -> Ending:
        ledger = self._ledger
        outcomes = None
        with closing(proposals):
            while True:
                if ledger.problem.is_exhausted(ledger.samples):
                    raise Stop(StopReason.EXHAUSTED)
                try:
                    with np.errstate(all="ignore"):
                        batch = next(proposals) if outcomes is None else proposals.send(outcomes)
                except StopIteration as end:
                    return end.value
                outcomes = self.evaluate(batch)

    def evaluate(self, batch: Batch) -> Outcomes:
        ledger = self._ledger
        if not ledger.remaining:
            raise Stop(StopReason.MAX_EVALS)
        if ledger.rules.out_of_time():
            raise Stop(StopReason.TIME_LIMIT)
        with np.errstate(all="ignore"):
            points, found = project(ledger.problem, batch.points, batch.within, batch.project)
        if batch.low_fidelity:
            return self._low_fidelity.evaluate(points, found, batch.step)
        self._backlog.follow(points[found])
        guesses = None if batch.guesses is None else list(batch.guesses[found])
        indices, fresh = np.full(len(points), -1), np.zeros(len(points), dtype=bool)
        indices[found], fresh[found] = ledger.evaluate(points[found], batch.step, guesses)
        values = np.full(len(points), np.nan)
        values[found] = ledger.samples.values(indices[found])
        points[found] = ledger.samples.points[indices[found]]
        return Outcomes(points, values, indices, fresh)
