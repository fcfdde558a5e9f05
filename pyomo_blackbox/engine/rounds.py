"""A method's batch while its points are simulated."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.search.interface import Batch, Outcomes


class Round:
    """A method's batch while its points are simulated.

    It projects the points, begins them in order, and gathers their outcomes.
    """

    def __init__(self, batch: Batch, ledger: Ledger) -> None:
        self.batch, self._ledger = batch, ledger
        with np.errstate(all="ignore"):
            self.points, usable = ledger.model.project(batch.points, batch.within, batch.project)
        self.rows: list[int] = np.flatnonzero(usable).tolist()
        self._coordinates = self.points.tolist()
        self._keys = ledger.model.space.keys(self.points)
        # For each row that has begun: its own trial, another's, or the index of a known sample.
        self._sources: list[Trial | int] = []
        self._own: set[int] = set()
        self._charged: list[int] = []

    def reuse(self, coordinates: Mapping[int, list[float]]) -> None:
        """Take these coordinates by key, so that a last digit cannot repeat a recorded call."""
        if coordinates:
            self._coordinates = list(map(coordinates.get, self._keys, self._coordinates))

    @property
    def has_unbegun(self) -> bool:
        return len(self._sources) < len(self.rows)

    def is_over(self) -> bool:
        """Whether the method can be sent the outcomes, once every row has begun."""
        return all(isinstance(s, int) or s.index is not None for s in self._sources)

    def begin_next(self) -> bool:
        """Begin a row. False if it needs a call and the budget has none to give."""
        ledger, sources = self._ledger, self._sources
        row, last = self.rows[len(sources)], sources[-1] if sources else 0
        if not isinstance(last, int) and last.index is not None:
            # Thousands of finished trials would keep the garbage collector busy.
            sources[-1], previous = last.index, self.rows[len(sources) - 1]
            if last.is_charged and previous in self._own:
                self._charged.append(previous)
        is_noisy = ledger.model.configuration_at(self._coordinates[row]).problem.noisy
        source = None if is_noisy else self._known(self._keys[row])
        if source is not None:
            self._sources.append(source)
        elif ledger.remaining():
            self._begin_trial(row)
        else:
            return False
        return True

    def _begin_trial(self, row: int) -> None:
        ledger, batch = self._ledger, self.batch
        guess = None if batch.guesses is None else batch.guesses[row]
        point, key = self._coordinates[row], self._keys[row]
        trial = Trial(ledger.model, point, key, batch.step, guess, batch.low_fidelity)
        self._sources.append(trial)
        self._own.add(row)
        ledger.under_way.append(trial)

    def _known(self, key: int) -> Trial | int | None:
        index = self._ledger.samples.find(key)
        if index is not None:
            return index
        return next((t for t in self._ledger.under_way if t.key == key and not t.cheap), None)

    def outcomes(self) -> Outcomes:
        """Return what the method is sent: each row's point, merit and sample."""
        samples, count = self._ledger.samples, len(self.points)
        indices, fresh = np.full(count, -1), np.zeros(count, dtype=bool)
        fresh[self._charged] = True
        for row, source in zip(self.rows, self._sources):
            if isinstance(source, int):
                indices[row] = source
            else:
                indices[row] = -1 if source.index is None else source.index
                fresh[row] = row in self._own and (source.is_charged or source.index is None)
        found, values = indices >= 0, np.full(count, np.nan)
        values[found] = samples.values(indices[found])
        self.points[found] = samples.points[indices[found]]
        return Outcomes(self.points, values, indices, fresh)
