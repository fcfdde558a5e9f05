"""Keeping the books: the budget, and putting finished points on record."""

from __future__ import annotations

import bisect
import math

import numpy as np

from pyomo_blackbox.engine.outage import OutageWatch
from pyomo_blackbox.engine.requests import Requests
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.problem import Model
from pyomo_blackbox.problem.completion.completion import UNDEFINED


class Ledger:
    """The run's evaluations: the budget, the points under way, and putting them on record.

    ``n_evals`` counts the points that cost a call, so no black box is called more often.

    ``under_way`` holds the points that have begun and are not on record, oldest first.
    ``has_news`` says that one of them may be able to move on.
    """

    def __init__(self, model: Model, rules: StopRules) -> None:
        self.model, self.samples, self.rules = model, model.samples, rules
        self.requests = Requests(model)
        self.outages = OutageWatch(model)
        self.has_news = False
        self.n_evals = self.n_failed = self.limit = 0
        self.under_way: list[Trial] = []
        self._free: list[int] = []  # The samples that cost no call.
        # The other variables at each feasible sample, and at each that was the least infeasible.
        self.rests: dict[int, np.ndarray] = {}

    def call_of(self, index: int) -> int:
        """Return how many calls the samples up to this one have cost."""
        return index + 1 - bisect.bisect_right(self._free, index)

    def remaining(self) -> int:
        """Return how many calls may still begin."""
        return max(self.limit - self.n_evals - len(self.under_way), 0)

    def pending(self) -> np.ndarray:
        """Return the points that are being simulated, one a row."""
        points = [trial.point for trial in self.under_way if not trial.cheap]
        return np.array(points).reshape(len(points), self.model.space.n)

    def record(self, trial: Trial) -> StopReason | None:
        """Solve a point's inner problem, and add the sample. Return any reason to stop."""
        samples, completion = self.samples, trial.configuration.problem.completion
        completed = UNDEFINED if trial.failed else completion.complete(trial.state, trial.guess)
        if self.rules.archive is not None:
            simulated = None if trial.failed else completed
            completed = self.rules.archive.add(trial.configuration, trial.state, simulated)
        objective, violation, rest = completed
        rows, seconds, trial.is_charged = self.requests.commit(trial.requests)
        self.n_evals += trial.is_charged
        self.n_failed += trial.is_charged and trial.failed
        value = math.nan if objective == -math.inf else objective
        origin = (trial.step, seconds, rows)
        trial.index = samples.add(trial.point, trial.key, value, violation, origin)
        self.model.assign(trial.index, trial.configuration)
        if not trial.is_charged:
            self._free.append(trial.index)
        is_kept = violation <= self.model.tolerance or trial.index == samples.least_infeasible
        if rest is not None and is_kept:
            self.rests[trial.index] = rest
        self.outages.see(trial)
        return self.rules.after(trial.index, objective, trial.is_charged)
