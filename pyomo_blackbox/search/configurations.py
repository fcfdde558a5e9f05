"""A model as a list of configurations: one for each choice of disjuncts, or one if it has none.

Every method searches one configuration at a time, as if it were the whole model.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_blackbox.model.configuration import Configuration
from pyomo_blackbox.model.problem import project
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.budget import next_by_rank
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Optima,
    Outcomes,
    Speculation,
    Steps,
)

_Result = TypeVar("_Result")


class ConfigurationView:
    """The part of a run that lies in one configuration.

    ``context`` has the configuration's own problem and samples. ``follow`` turns batches of its
    points into batches of the run's.
    """

    def __init__(self, run: Context, configuration: Configuration) -> None:
        self.configuration, self._run = configuration, run
        self.problem, self.samples = configuration.problem, configuration.samples
        self.context = replace(
            run, configuration=configuration, pending=self._pending, optima=Optima()
        )
        self.context.optima.observers.append(lambda i: run.optima.add(configuration.indices[i]))

    @property
    def leader(self) -> int | None:
        """The best sample or, if none is feasible, the least infeasible."""
        return self.samples.least_infeasible if self.samples.best is None else self.samples.best

    @property
    def standing(self) -> tuple[float, float]:
        """The leader's violation and objective, by which configurations are ranked."""
        if self.samples.best is not None or self.leader is None:
            return 0.0 if self.leader is not None else math.inf, self.samples.best_objective
        return float(self.samples.violations[self.leader]), math.inf

    @property
    def is_exhausted(self) -> bool:
        return self.problem.is_exhausted(self.samples)

    def follow(
        self, steps: Generator[Batch, Outcomes, _Result]
    ) -> Generator[Batch, Outcomes, _Result | None]:
        """Run steps in the configuration, and return their result; None once it is exhausted."""
        if self.configuration is self._run.configuration:
            return (yield from steps)
        outcomes = None
        while not self.is_exhausted:
            try:
                batch = steps.send(outcomes)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            outcomes = yield from self.simulate(batch)
        return None

    def simulate(self, batch: Batch) -> Generator[Batch, Outcomes, Outcomes]:
        """Simulate a batch of the configuration's points."""
        if self.configuration is self._run.configuration:
            return (yield batch)
        points, usable = project(self.problem, batch.points, batch.within, batch.close_recycles)
        answer = (yield self._lift(batch, points, usable)) if usable.any() else None
        return self._own_outcomes(points, usable, answer)

    def lift(self, batch: Batch | None) -> Batch | None:
        """Return a batch of the configuration's points as one of the run's, already projected."""
        if batch is None:
            return None
        points, usable = project(self.problem, batch.points, batch.within, batch.close_recycles)
        return self._lift(batch, points, usable) if usable.any() else None

    def _lift(self, batch: Batch, points: np.ndarray, usable: np.ndarray) -> Batch:
        # The run tells points apart exactly, so one that is known but for roundoff is reused.
        known = map(self.samples.find, self.problem.space.keys(points))
        rows = [p if k is None else self.samples.points[k] for p, k in zip(points, known)]
        return replace(
            batch,
            points=np.array([self.configuration.lift(row.tolist()) for row in rows])[usable],
            within=None,
            close_recycles=False,
            guesses=None if batch.guesses is None else batch.guesses[usable],
            speculation=batch.speculation and _LiftedSpeculation(self, batch.speculation),
        )

    def _own_outcomes(
        self, points: np.ndarray, usable: np.ndarray, answer: Outcomes | None
    ) -> Outcomes:
        count = len(points)
        indices, fresh = np.full(count, -1), np.zeros(count, dtype=bool)
        values, lower, upper = np.full((3, count), np.nan)
        if answer is not None:
            own = np.searchsorted(self.configuration.indices, answer.indices)
            indices[usable], fresh[usable] = np.where(answer.indices < 0, -1, own), answer.fresh
            if answer.lower is not None:
                values[usable], lower[usable] = answer.values, answer.lower
                upper[usable] = answer.upper
        found = indices >= 0
        values[found] = self.samples.values(indices[found])
        points[found] = self.samples.points[indices[found]]
        return Outcomes(points, values, indices, fresh, lower, upper)

    def _pending(self) -> np.ndarray:
        run, configuration = self._run, self.configuration
        pending = run.pending().tolist()
        own = [
            configuration.own(p) for p in pending if run.model.configuration_at(p) is configuration
        ]
        return np.array(own).reshape(len(own), self.problem.space.n)


class _LiftedSpeculation:
    def __init__(self, view: ConfigurationView, own: Speculation) -> None:
        self._view, self._own, self.is_overtaken = view, own, own.is_overtaken

    def speculate(self) -> Batch | None:
        return self._view.lift(self._own.speculate())


@dataclass(frozen=True)
class Start:
    """A point in other categories or disjuncts than the incumbent's, to begin a local search at.

    Attributes:
        label: The step that the history shows for the point.
        patience: The calls before the search may be abandoned. None asks for the one call only.
        inner: A guess of the inner variables at the point.
    """

    view: ConfigurationView
    point: np.ndarray
    label: str
    patience: int | None
    inner: np.ndarray | None = None


class Configurations:
    """The configurations that a run has met. ``gdp.Flowsheets`` also proposes new ones."""

    def __init__(self, run: Context) -> None:
        self.run = run
        self._views: dict[Configuration, ConfigurationView] = {}

    def of(self, configuration: Configuration) -> ConfigurationView:
        if configuration not in self._views:
            self._views[configuration] = ConfigurationView(self.run, configuration)
        return self._views[configuration]

    def at(self, point: np.ndarray) -> ConfigurationView:
        """Return the configuration that holds a point of the run."""
        return self.of(self.run.model.configuration_at(point.tolist()))

    def ranked(self) -> list[ConfigurationView]:
        """Return the configurations that are searched, best first."""
        return [self.of(self.run.model.configurations[0])]

    def leader(self) -> ConfigurationView | None:
        return next(iter(self.ranked()), None)

    def contenders(self) -> list[ConfigurationView]:
        """Return those that get restarts and turns of the global method, best first."""
        return self.ranked()

    def turn_length(self, view: ConfigurationView, spent: int) -> float:
        """Return the calls of a configuration's next turn, if it has had so many."""
        return math.inf

    def cover(self) -> Steps:
        """Simulate the points that are needed before configurations can be compared."""
        yield from ()

    def next_start(self) -> Start | None:
        """Return where to search another configuration, if one is promising."""
        return None

    def least_reduction(self, objective: float) -> float:
        """Return the reduction below which a local search pauses, so that others can begin."""
        return -math.inf

    def allow_more_starts(self, is_last_chance: bool) -> bool:
        """Hear that a turn is over, or that none is left. Return whether a start may follow."""
        return False

    def least_sampled(self) -> ConfigurationView | None:
        """Return a configuration that has too few points to be ranked, if there is one."""
        return None

    def qualify(self, ending: Ending | None) -> Ending | None:
        """Return how the run ends, given how the search of the best configuration did."""
        return ending

    def notes(self) -> list[str]:
        """Return sentences on the configurations that were and were not searched."""
        return []


def sample_users_start(context: Context, speculation: Speculation | None = None) -> Steps:
    """Simulate the values that the model's variables came with, if they are new and allowed."""
    start = context.problem.starting_point()
    if start is None or context.samples.known(start[None])[0] or context.would_repeat(start):
        return
    if context.constraints.admits(start):
        yield Batch(start[None], "start", close_recycles=False, speculation=speculation)


class Rotation:
    """Turns of one activity among the best configurations, shared by rank.

    ``spent`` has each one's calls, and ``endings`` says why the activity has ended in it.
    """

    def __init__(self, configurations: Configurations) -> None:
        self._configurations = configurations
        self.spent: Counter[ConfigurationView] = Counter()
        self.endings: dict[ConfigurationView, Ending] = {}

    def next(self) -> ConfigurationView | None:
        """Return the configuration whose turn it is, or None once the activity has ended in all."""
        ranked = self._configurations.contenders()
        if not self._configurations.run.has_disjuncts:
            return None if ranked[0] in self.endings else ranked[0]
        due = next_by_rank(ranked, lambda each: None if self._has_ended(each) else self._load(each))
        if due is None or self._configurations.run.has_budget or ranked[0] not in self.endings:
            return due
        # The stopping rule that ended the search of the best one also limits the others.
        is_owed = (ranked.index(due) + 1) * self._load(due) <= self._load(ranked[0])
        return due if is_owed or not self.spent[due] else None

    def ending(self) -> Ending | None:
        """Return how the whole activity has ended."""
        leader = self._configurations.leader()
        return self._configurations.qualify(self.endings.get(leader) if leader else None)

    def _load(self, view: ConfigurationView) -> float:
        return self.spent[view] / view.context.gradient_calls + PARAMETERS.shortest_turn

    def _has_ended(self, view: ConfigurationView) -> bool:
        return view in self.endings or view.is_exhausted or not view.context.space.n
