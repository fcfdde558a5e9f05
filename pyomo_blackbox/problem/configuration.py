"""A configuration: the model with its disjuncts fixed, and the samples that a run has of it."""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.problem.conditions import conditions_of
from pyomo_blackbox.problem.problem import Problem
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.samples import Samples
from pyomo_blackbox.problem.superstructure.units import Unit


class Configuration:
    """One flowsheet of a superstructure, or the whole of a model that has no disjuncts.

    A point of the run is the ``key``, then a point of ``problem``, then ``padding`` zeros.
    A pickled configuration keeps its names and samples, which the results need, and no Pyomo
    component: it has no ``problem``, ``parts`` or ``units``.

    Attributes:
        switches: By name, the value of each indicator. ``key`` has the values alone.
        parts: The model's root and the chosen disjuncts, whose names are in ``disjuncts``.
        units: The superstructure's unit for each black box of ``problem``.
        numbers: The place of each of those black boxes among the run's.
        samples: The configuration's own points. ``indices`` has their places among the run's.
        calls: By the black box's name, its record of calls.
        output_names: For each black box, the names of its outputs.
        contradiction: The worst constraints, if they are proven not to hold here.
    """

    def __init__(
        self,
        problem: Problem,
        switches: Mapping[str, int],
        parts: Sequence[Part] = (),
        units: Mapping[int, Unit] | None = None,
        padding: int = 0,
    ) -> None:
        self.problem, self.space, self._padding = problem, problem.space, padding
        self.switches, self.key = dict(switches), tuple(switches.values())
        self.parts, self.disjuncts = parts, [part.disjunct.name for part in parts[1:]]
        self.numbers = list(units or range(len(problem.boxes)))
        self.units = list(units.values()) if units else []
        self.samples = Samples(problem.space, len(problem.boxes), problem.tolerance)
        self.indices = array("q")
        self.calls = {box.simulator.wiring.name: box.calls for box in problem.boxes}
        name_of = problem.algebra.name_of
        self.output_names = [list(map(name_of, box.port.outputs)) for box in problem.boxes]
        self.conditions = conditions_of(problem)
        self.contradiction: dict[str, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("problem", "parts", "units")}

    @property
    def outputs(self) -> list[str]:
        """The names of all outputs, in the order that a state has them."""
        return [name for names in self.output_names for name in names]

    def own(self, point: Sequence[float]) -> Sequence[float]:
        """Return a point of the run as one of ``problem``."""
        return point[len(self.key) : len(self.key) + self.space.n]

    def lift(self, own: Sequence[float]) -> list[float]:
        """Return a point of ``problem`` as one of the run."""
        return [*map(float, self.key), *own, *[0.0] * self._padding]

    def values(self, own: np.ndarray) -> dict[str, Any]:
        """Return a point of ``problem`` as the user sees it, by name."""
        return self.switches | self.space.values(own)

    def state_of(self, own: int) -> list[float]:
        """Return the inputs and outputs of one of ``samples`` whose calls succeeded."""
        return self.samples.state(self.problem.flowsheet, own)

    def take(self, run: Samples, index: int) -> None:
        """Make a sample of the run one of ``samples``, unless those are the run's own."""
        self.indices.append(index)
        if run is self.samples:
            return
        point = np.array(self.own(run.points[index]))
        step, seconds, rows = run.origin(index)
        if index in run.failed_earlier:
            self.samples.failed_earlier.add(len(self.samples))
        [key] = self.space.keys(point[None])
        found = float(run.objectives[index]), float(run.violations[index])
        origin = step, seconds, [rows[number] for number in self.numbers]
        self.samples.add(point.tolist(), key, *found, origin)
