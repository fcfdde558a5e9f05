"""What a study proposes: the user's own points, the plan, and replications of a noisy answer."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Ending, Proposals, Report, Search, Strategy
from pyomo_blackbox.methods.plans import plan_for
from pyomo_blackbox.methods.refinement.spare import SpareWork
from pyomo_blackbox.methods.replication import Estimate, Replication
from pyomo_blackbox.methods.scheduler import Scheduler


class _Unawaited:
    """The user's other points must not wait for the start, or spare work could use their calls."""

    def spare(self) -> None:
        return None

    def is_overtaken(self) -> bool:
        return True


class Course:
    """Each generator may be started anew, if a replay leaves the journal's path."""

    def __init__(
        self, search: Search, strategy: type[Strategy], options: Any, refine: bool
    ) -> None:
        self._replication: Replication | None = None
        self._search, self._strategy = search, strategy
        self._options, self._refine = options, refine
        self._scheduler: Scheduler | None = None
        self._spare = SpareWork(search, refine)

    def search(self, untried: np.ndarray) -> Proposals:
        search = self._search
        problem, samples = search.problem, search.samples
        start = problem.starting_point()
        if (
            start is not None
            and not samples.known(start[None])[0]
            and not search.would_repeat(start)
            and problem.input_constraints.admits(start)
        ):
            meanwhile = _Unawaited() if len(untried) else None
            yield Batch(start[None], "start", project=False, meanwhile=meanwhile)
        untried = untried[~samples.known(untried)]
        if len(untried):
            yield Batch(untried, "initial data", project=False)
        if not problem.space.n:
            return Ending(True, "there is nothing to search")
        plan = plan_for(self._strategy, search, self._options, self._refine)
        self._scheduler = Scheduler(search, plan)
        return (yield from self._scheduler.propose())

    def replicate(self) -> Proposals:
        self._replication = Replication(self._search, self.report().candidates)
        return self._replication.propose()

    def noisy_answer(self) -> Estimate | None:
        with np.errstate(all="ignore"):
            return (self._replication or Replication(self._search, ())).best()

    def spare(self) -> Batch | None:
        """Work for a worker that the plan leaves idle."""
        return self._spare.propose() if self._search.space.n and not self._replication else None

    def report(self) -> Report:
        with np.errstate(all="ignore"):
            return self._scheduler.report() if self._scheduler else Report()
