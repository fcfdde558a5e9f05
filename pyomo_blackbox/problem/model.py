"""A run's model as a list of configurations. One without disjuncts has a list of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.projection import project
from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import Simulated
from pyomo_blackbox.problem.samples import Samples
from pyomo_blackbox.problem.space import Bounds


class Model(ABC):
    """All that the engine and the results know of the user's model. Building it calls nothing.

    Attributes:
        sign: 1 if the objective is minimized, and -1 if it is maximized.
        boxes: Every black box, whichever configurations it is in.
        space: The space of the run's points, and ``samples`` those that were simulated.
        switches: The names that tell configurations apart, each with any fixed value.
        configurations: Those that were read before the first call, then others as they are sampled.
        n_searched: The number of decisions, by which budgets are sized.
        notes: Sentences on configurations that had to be left out.
    """

    def __init__(
        self,
        objective: Any,
        algebra: Algebra,
        boxes: Sequence[Simulated],
        samples: Samples,
        switches: dict[str, int | None],
    ) -> None:
        self.objective, self.sign = objective, algebra.sign
        self.boxes, self.switches = boxes, switches
        self.samples, self.space, self.tolerance = samples, samples.space, samples.tolerance
        self.noisy = any(box.simulator.noisy for box in boxes)
        self.configurations: list[Configuration] = []
        self.n_searched = self.space.n
        self.notes: list[str] = []

    @property
    def sampled(self) -> list[Configuration]:
        """The configurations that have samples, in the order of their first."""
        return sorted((c for c in self.configurations if c.indices), key=lambda c: c.indices[0])

    def assign(self, index: int, configuration: Configuration) -> None:
        """Give the run's newest sample to the configuration in which it was simulated."""
        if not configuration.indices and configuration not in self.configurations:
            self.configurations.append(configuration)
        configuration.take(self.samples, index)

    @abstractmethod
    def configuration_at(self, point: Sequence[float]) -> Configuration:
        """Return the configuration in which a point of the run is simulated."""

    @abstractmethod
    def configuration_named(self, values: Mapping[str, Any]) -> Configuration | None:
        """Return that of a point which is given by name; None if the model no longer has it."""

    @abstractmethod
    def varied_configurations(self, most: int) -> list[Configuration]:
        """Return some that hold every disjunct between them, and then others, up to ``most``."""

    @abstractmethod
    def contradiction(self) -> dict[str, float] | None:
        """Return the worst constraints, if they cannot hold whatever the outputs are."""

    @abstractmethod
    def is_exhausted(self) -> bool:
        """Return whether it is known that every point that could be simulated has been."""

    @abstractmethod
    def project(
        self, points: np.ndarray, within: Bounds | None, close_recycles: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points to simulate, and for which of the proposals there is one."""


class OrdinaryModel(Model):
    """A model without disjuncts. The run's points and samples are those of its configuration."""

    def __init__(self, problem: Problem) -> None:
        self._only = only = Configuration(problem, {})
        super().__init__(problem.objective, problem.algebra, problem.boxes, only.samples, {})
        self.configurations.append(only)

    def configuration_at(self, point: Sequence[float]) -> Configuration:
        return self._only

    def configuration_named(self, values: Mapping[str, Any]) -> Configuration:
        return self._only

    def varied_configurations(self, most: int) -> list[Configuration]:
        return [self._only]

    def contradiction(self) -> dict[str, float] | None:
        return self._only.problem.contradiction()

    def is_exhausted(self) -> bool:
        return self._only.problem.is_exhausted(self.samples)

    def project(
        self, points: np.ndarray, within: Bounds | None, close_recycles: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        return project(self._only.problem, points, within, close_recycles)
