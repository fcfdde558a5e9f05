"""A run's model as a list of configurations. One without disjuncts has a list of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.model.algebra import Algebra
from pyomo_blackbox.model.problem import Problem, project
from pyomo_blackbox.model.reading import Part, Snapshot
from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.model.sequence import RecordedSimulator
from pyomo_blackbox.model.variables import Bounds
from pyomo_blackbox.wiring import Wiring


class Condition(NamedTuple):
    """A column that shows what input ``position`` of a black box received.

    ``value`` is None if that differs from point to point. A condition that ``is_part`` is one
    constant within the input's expression. One that ``is_implied`` repeats another column. With
    ``options``, the input is a category, and its number a position among them.
    """

    title: str
    aliases: tuple[str, ...]
    box: int
    position: int
    value: float | None
    is_part: bool = False
    is_implied: bool = False
    options: tuple[Any, ...] = ()

    def shown(self, number: float | None) -> Any:
        return self.options[round(number)] if self.options and number is not None else number


def conditions_of(problem: Problem) -> list[Condition]:
    outputs = (problem.algebra.name_of(i) for box in problem.boxes for i in box.port.outputs)
    shown = {*problem.space.names, *outputs}
    conditions = []
    for number, box in enumerate(problem.boxes):
        wiring = box.simulator.wiring
        for position, (name, keyword) in enumerate(zip(wiring.input_names, keywords_of(wiring))):
            component, options = box.port.component, wiring.categories.get(position, ())
            expression = component._choices.get(position, component.inputs[position].expr)
            value = None if position in box.varying else box.port.inputs[position]
            by_place = f"{wiring.name} input {position + 1}"
            general = f"{wiring.name} input {keyword}" if keyword else by_place
            where = number, position, value
            if name.startswith("input "):
                title = general if value is None else by_place
                conditions.append(Condition(title, (general, keyword), *where))
            elif name not in shown:
                conditions.append(
                    Condition(name, (expression.local_name, keyword), *where, options=options)
                )
            conditions.append(Condition(general, (), *where, is_implied=True, options=options))
            if expression.is_expression_type():
                conditions += [
                    Condition(leaf.name, (leaf.local_name,), number, position, constant, True)
                    for leaf, constant in _constants_in(expression)
                    if leaf.name not in shown
                ]
    return conditions


def keywords_of(wiring: Wiring) -> list[str]:
    """For each input number its keyword, with its place if that is an array's; or else ""."""
    return [
        "" if keyword is None else keyword if size is None else f"{keyword}[{place}]"
        for keyword, size in ((argument.keyword, argument.size) for argument in wiring.arguments)
        for place in range(1 if size is None else size)
    ]


def _constants_in(expression: Any) -> Iterator[tuple[Any, float]]:
    for param in identify_mutable_parameters(expression):
        if isinstance(param, ParamData):
            yield param, param.value
    for var in identify_variables(expression, include_fixed=True):
        if var.fixed:
            yield var, var.value
        elif var.is_numeric_type() and var.lb is not None and var.lb == var.ub:
            yield var, var.lb


class Unit(RecordedSimulator):
    """A black box of a superstructure, whose calls serve every flowsheet.

    It runs where ``part`` holds. ``varying`` are the positions of the inputs that are not constant
    in all flowsheets. ``inputs`` has the layout's variable for each of those, and ``outputs`` for
    each output. The units that are ``alike``, this one among them, run one function with the same
    ``constants``, so each learns from the others' calls.
    """

    def __init__(
        self,
        component: ExternalBlackBoxData,
        part: Part,
        inputs: dict[int, int],
        outputs: list[int],
        constants: tuple[float | None, ...],
    ) -> None:
        super().__init__(component)
        self.part = part
        self.varying, self.inputs, self.outputs = list(inputs), list(inputs.values()), outputs
        self.constants, self.alike = constants, [self]

    @property
    def n_successes(self) -> int:
        return len(self.calls) - len(self.calls.failures)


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

    def snapshot(self) -> Snapshot:
        """Return the Params, fixed values and bounds that it depends on, as they are now."""
        statement = self.problem.statement
        inputs = (each for box in statement.boxes for each in box.inputs.values())
        return Snapshot(replace(statement, expressions=[*statement.expressions, *inputs]))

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
        return self.samples.state(self.problem.sequence, own)

    def take(self, run: Samples, index: int) -> None:
        """Make a sample of the run one of ``samples``, unless those are the run's own."""
        self.indices.append(index)
        if run is self.samples:
            return
        point = np.array(self.own(run.points[index]))
        step, seconds, rows = run.origin(index)
        if index in run.failed_earlier:
            self.samples.failed_earlier.add(len(self.samples))
        if index in run.errors:
            self.samples.errors[len(self.samples)] = run.errors[index]
        [key] = self.space.keys(point[None])
        found = float(run.objectives[index]), float(run.violations[index])
        origin = step, seconds, [rows[number] for number in self.numbers]
        self.samples.add(point.tolist(), key, *found, origin)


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
        boxes: Sequence[RecordedSimulator],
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

    def assign(self, index: int, configuration: Configuration) -> dict[int, float | None]:
        """Give the run's newest sample to the configuration in which it was simulated.

        Return the run's samples that are then set aside, or are no longer.
        """
        if not configuration.indices and configuration not in self.configurations:
            self.configurations.append(configuration)
        configuration.take(self.samples, index)
        if not (changes := configuration.problem.triage.review(configuration.samples)):
            return {}
        configuration.samples.set_aside(changes)
        if configuration.samples is not self.samples:
            changes = {configuration.indices[own]: known for own, known in changes.items()}
            self.samples.set_aside(changes)
        return changes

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
