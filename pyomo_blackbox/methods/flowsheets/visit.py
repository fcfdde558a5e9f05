"""A flowsheet as the methods see it: an ordinary search, whose batches are passed on to the run."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Meanwhile, Outcomes, Proposals, Search, Steps
from pyomo_blackbox.methods.optima import Optima
from pyomo_blackbox.problem.projection import project
from pyomo_blackbox.problem.superstructure.configuration import Configuration
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure


class Visit:
    """``search`` has the flowsheet's own problem and samples."""

    def __init__(self, run: Search, flowsheet: Configuration) -> None:
        self.flowsheet, self._run = flowsheet, run
        self.problem, self.samples = flowsheet.problem, flowsheet.samples
        self.size = flowsheet.problem.space.n + 1  # The calls that a slope costs.
        self.share = 1.0  # Of the run's remaining calls: what the flowsheet may expect.
        lists: dict[str, Any] = {
            f.name: [] for f in fields(run) if isinstance(getattr(run, f.name), list)
        }
        self.search = replace(
            run,
            problem=self.problem,
            samples=self.samples,
            remaining=self._remaining,
            pending=self._pending,
            optima=Optima(),
            **lists,
        )
        self.search.optima.observers.append(lambda own: run.optima.add(flowsheet.indices[own]))

    @property
    def leader(self) -> int | None:
        """The best sample or, if none is feasible, the least infeasible."""
        return self.samples.least_infeasible if self.samples.best is None else self.samples.best

    @property
    def standing(self) -> tuple[float, float]:
        """The leader's violation and objective, by which flowsheets are ranked."""
        if self.samples.best is not None or self.leader is None:
            return 0.0 if self.leader is not None else math.inf, self.samples.best_objective
        return float(self.samples.violations[self.leader]), math.inf

    @property
    def is_exhausted(self) -> bool:
        return self.problem.is_exhausted(self.samples)

    def follow(self, steps: Steps | Proposals) -> Steps:
        """Run steps that are written in the flowsheet's own space."""
        outcomes = None
        while not self.is_exhausted:
            try:
                batch = steps.send(outcomes)  # type: ignore[arg-type]
            except StopIteration:
                return
            outcomes = yield from self.simulate(batch)

    def simulate(self, batch: Batch) -> Generator[Batch, Outcomes, Outcomes]:
        points, usable = project(self.problem, batch.points, batch.within, batch.project)
        answer = (yield self._lift(batch, points, usable)) if usable.any() else None
        return self._own_outcomes(points, usable, answer)

    def lifted(self, batch: Batch | None) -> Batch | None:
        """A batch whose outcomes nobody awaits, as one of the run."""
        if batch is None:
            return None
        points, usable = project(self.problem, batch.points, batch.within, batch.project)
        return self._lift(batch, points, usable) if usable.any() else None

    def _lift(self, batch: Batch, points: np.ndarray, usable: np.ndarray) -> Batch:
        """The run tells points apart exactly, so one that is known but for roundoff is reused."""
        known = map(self.samples.find, self.problem.space.keys(points))
        rows = [p if k is None else self.samples.points[k] for p, k in zip(points, known)]
        lifted = np.array([self.flowsheet.lift(row.tolist()) for row in rows])
        guesses = None if batch.guesses is None else batch.guesses[usable]
        meanwhile = _Lifted(self, batch.meanwhile) if batch.meanwhile else None
        return replace(
            batch, points=lifted[usable], within=None, guesses=guesses, meanwhile=meanwhile
        )

    def _own_outcomes(
        self, points: np.ndarray, usable: np.ndarray, answer: Outcomes | None
    ) -> Outcomes:
        count = len(points)
        indices, fresh = np.full(count, -1), np.zeros(count, dtype=bool)
        values, lower, upper = np.full((3, count), np.nan)
        if answer is not None:
            own = np.searchsorted(self.flowsheet.indices, answer.indices)
            indices[usable], fresh[usable] = np.where(answer.indices < 0, -1, own), answer.fresh
            if answer.lower is not None:
                values[usable], lower[usable] = answer.values, answer.lower
                upper[usable] = answer.upper
        found = indices >= 0
        values[found] = self.samples.values(indices[found])
        points[found] = self.samples.points[indices[found]]
        return Outcomes(points, values, indices, fresh, lower, upper)

    def _remaining(self) -> int:
        return math.ceil(self.share * self._run.remaining())

    def _pending(self) -> np.ndarray:
        key = self.flowsheet.key
        own = [self.flowsheet.own(p) for p in self._run.pending() if tuple(p[: len(key)]) == key]
        return np.array(own).reshape(len(own), self.problem.space.n)


class _Lifted:
    """A flowsheet's ``Meanwhile`` as one of the run."""

    def __init__(self, visit: Visit, own: Meanwhile) -> None:
        self._visit, self._own = visit, own

    def spare(self) -> Batch | None:
        return self._visit.lifted(self._own.spare())

    def is_overtaken(self) -> bool:
        return self._own.is_overtaken()


class Visits:
    """The flowsheets that a run has met. Iterating gives those with samples, the best first."""

    def __init__(self, run: Search) -> None:
        self._run = run
        self._visits: dict[Key, Visit] = {}
        self._n_seen = 0

    def of(self, flowsheet: Configuration) -> Visit:
        if flowsheet.key not in self._visits:
            self._visits[flowsheet.key] = Visit(self._run, flowsheet)
        return self._visits[flowsheet.key]

    def at(self, point: np.ndarray) -> Visit:
        """That of a point of the run."""
        assert isinstance(self._run.problem, Superstructure)
        return self.of(self._run.problem.case_of(point.tolist()))

    def __iter__(self) -> Iterator[Visit]:
        samples = self._run.samples
        for point in samples.points[self._n_seen :]:
            self.at(point)
        self._n_seen = len(samples)
        sampled = (visit for visit in self._visits.values() if len(visit.samples))
        return iter(sorted(sampled, key=lambda v: (v.standing, v.flowsheet.indices[0])))
