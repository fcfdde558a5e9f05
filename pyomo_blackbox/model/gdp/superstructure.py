"""A model with disjunctions: its flowsheets, each read as a problem when it is first wanted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.bounds import intervals_of
from pyomo_blackbox.model.configuration import Configuration, Model, OrdinaryModel, Unit
from pyomo_blackbox.model.expressions import linear_terms, variables_in
from pyomo_blackbox.model.gdp.layout import Key, Layout, Propagation, Propositions, UndecidedLogic
from pyomo_blackbox.model.gdp.master import Covering
from pyomo_blackbox.model.problem import Problem
from pyomo_blackbox.model.reading import Part, Statement, Tree, read_model
from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.model.sequence import SharedSimulator
from pyomo_blackbox.model.variables import Axis, Bounds, Integer, Space
from pyomo_blackbox.subsolvers import until


def configuration_of(layout: Layout, key: Key, problem: Problem, length: int) -> Configuration:
    """Return a flowsheet that shares its units' calls with all others. Raises on a model's fault.

    ``length`` is the number of coordinates of the run's points.
    """
    numbers = {id(unit.component): number for number, unit in enumerate(layout.units)}
    units = {}
    for box in problem.boxes:
        number = numbers[id(box.port.component)]
        units[number] = unit = layout.units[number]
        box.share(unit, unit.varying, problem.sequence.tables)
    _pool_calls(problem, list(units.values()))
    switches = {switch.name: value for switch, value in zip(layout.switches, key)}
    padding = length - len(key) - problem.space.n
    configuration = Configuration(problem, switches, layout.chosen(key), units, padding)
    fault = _loose_output(configuration, layout)
    breaks_constant_row = not all(
        row.variables or row.lower <= row.body <= row.upper for row in problem.algebra.rows
    )
    if fault or breaks_constant_row or problem.sequence.contradictory:
        configuration.contradiction = problem.contradiction()
    if configuration.contradiction is None:
        if fault:
            raise ModelError(fault)
        _pin_absent_variables(configuration, layout)
    return configuration


def _pool_calls(problem: Problem, units: list[Unit]) -> None:
    """Let the units that are alike learn from each other's calls, as in an ordinary model."""
    for first in dict.fromkeys(unit.alike[0] for unit in units):
        boxes = [box for box, unit in zip(problem.boxes, units) if first in unit.alike]
        if len({tuple(map(str, box.port.inputs)) for box in boxes}) > 1:
            SharedSimulator(boxes, problem.sequence.tables)


def _loose_output(configuration: Configuration, layout: Layout) -> str | None:
    """Return the error of an objective that holds an idle unit's output, which is not zero."""
    algebra = configuration.problem.algebra
    held = algebra.outputs.union(*(row.variables for row in algebra.rows))
    outputs = ComponentMap((v, u) for u in layout.units for v in u.component._outputs.values())
    coefficients = ((linear_terms(each) or (0, {}))[1].items() for each in algebra.objectives)
    for index, slope in itertools.chain(*coefficients):
        source, bound = algebra.sources[index], (algebra.lower if slope > 0 else algebra.upper)
        if index not in held and source in outputs and math.isinf(bound[index]):
            disjunct = outputs[source].part.disjunct.name
            return (
                f"The objective uses '{source.name}', but nothing gives that a value where the "
                f"Disjunct '{disjunct}' is not chosen. Constrain it in the other disjuncts, "
                f"or multiply it by {disjunct}.binary_indicator_var."
            )
    return None


def _pin_absent_variables(configuration: Configuration, layout: Layout) -> None:
    """One that is only multiplied by zero still needs a value, for pyo.value() to work."""
    algebra, whole = configuration.problem.algebra, layout.algebra
    present = ComponentSet([*algebra.sources, *(var for var, _ in algebra.pinned)])
    used = {
        index
        for part in configuration.parts
        for row in layout.rows[part]
        for index in row.variables
    }
    for index in sorted(used.union(var.index() for var in variables_in(sum(whole.objectives)))):
        source = whole.sources[index]
        if not isinstance(source, str) and source not in present and source.value is None:
            value = float(np.clip(0, whole.lower[index], whole.upper[index]))
            algebra.pinned.append((source, value))


def statement_of(layout: Layout, key: Key, objective: Any, booleans: Any) -> Statement:
    """The chosen disjuncts' constraints and black boxes. ``booleans`` are the logic's values."""
    parts = layout.chosen(key)
    rows = [row for part in parts for row in layout.rows[part] if not isinstance(row.source, str)]
    decided = _decided(layout, key, rows)
    given = ComponentMap(zip(layout.binaries, key))
    counted = (var for relation in layout.counting for var in variables_in(relation.body))
    undecided = ComponentSet(layout.stands_for.get(var, var) for var in counted)
    given.update([pair for pair in booleans.items() if pair[0] not in undecided])
    for index, value in (decided or {}).items():
        given.setdefault(layout.algebra.sources[index], value)
    is_open = [row for row in rows if decided is None or not decided.keys() >= {*row.variables}]
    return Statement(
        objective,
        boxes=[box for part in parts for box in part.boxes],
        constraints=[row.source for row in rows if not row.variables]
        + [row.source for row in is_open if row.variables],
        relations=layout.counting,
        stands_for=layout.stands_for,
        given=ComponentMap((var, value) for var, value in given.items() if not var.fixed),
        idle=[unit.component for unit in layout.units if unit.part not in parts],
        further_objectives=layout.further_objectives,
        tied=layout.tied,
        settled=layout.settled,
        requirements=[each for part in parts for each in part.requirements],
    )


def _decided(layout: Layout, key: Key, rows: list[Any]) -> dict[int, float] | None:
    """The switches, and the variables that the rows then leave one value, such as idle flows.

    Without them a balance often ties an input to one output alone, so that it is not searched.
    None if the rows may contradict each other.
    """
    algebra, bounds = layout.algebra, layout.bounds(key)
    box = bounds and intervals_of(algebra, rows, roundoff=0.0).narrow(*bounds)
    if not box:
        return None
    parts = layout.chosen(key)
    outputs = {index for unit in layout.units if unit.part in parts for index in unit.outputs}
    switches = {var.index() for term in layout.switch_terms for var in variables_in(term)}
    return {
        index: float(box[0][index]) + 0.0
        for index in np.flatnonzero(box[0] == box[1]).tolist()
        if index in switches or (index not in outputs and _is_continuous(algebra.sources[index]))
    }


def _is_continuous(source: Any) -> bool:
    return not isinstance(source, str) and source.is_numeric_type() and source.is_continuous()


_MOST_REJECTIONS = 100  # Of flowsheets whose nonlinear rows cannot hold, in one search for another.
_SPARING = 1e-2  # Against a reward of one for a new unit: what a covering pays for any other.
_USERS_START = 1e3


class Superstructure(Model):
    """A model with one configuration for each choice of disjuncts that its logic allows.

    ``covering`` are few flowsheets that hold every unit between them, and those of the
    ``disjunct_covering`` hold every disjunct. Reading them finds a model's faults before any call.
    """

    def __init__(
        self, objective: Any, tree: Tree, tolerance: float, rng: np.random.Generator, solver: Any
    ) -> None:
        self.layout = layout = Layout(objective, tree)
        switches = {
            switch.name: None if variables_in(term) else round(term)
            for switch, term in zip(layout.switches, layout.switch_terms)
        }
        space = _Points(list(switches), layout.n_input_variables)
        samples = Samples(space, len(layout.units), tolerance)
        super().__init__(objective, layout.algebra, layout.units, samples, switches)
        self._solver = solver
        self._seed = int(rng.integers(2**63))
        self._propositions = Propositions(layout)
        self._read: dict[Key, Configuration | None] = {}
        self._checked: set[Key] = set()  # For a contradiction, which takes as long as reading.
        self.ranges = Propagation(layout, tolerance).ranges({})
        self._is_proven_infeasible = self.ranges is None
        self._is_strict = True
        with until(None):  # A deadline must not pass for a model that has no flowsheet.
            self._refuse_shared_outputs()
            self.covering = self._cover([part for part in layout.parts if part.boxes], [])
            self.disjunct_covering = self._cover(layout.parts, list(self.covering))
        self._is_strict = False
        self.configurations += self.disjunct_covering
        names = {
            axis.name
            for flowsheet in self.disjunct_covering
            for axis in flowsheet.problem.space.axes
        }
        self.n_searched = len(names) + sum(len(part.disjunctions) for part in layout.parts)

    def configuration(self, key: Key) -> Configuration | None:
        """Return a flowsheet, read on first use. None if it is ruled out or unreadable."""
        if key not in self._read:
            try:
                with until(None), self.layout.snapshot.restored():
                    self._read[key] = self._configure(key)
            except ModelError as error:
                names = ", ".join(part.disjunct.name for part in self.layout.chosen(key)[1:])
                if self._is_strict and not isinstance(error, UndecidedLogic):
                    raise ModelError(f"{error} (With the disjuncts {names}.)") from None
                self.notes.append(f"The flowsheet of {names} was left out. {error}")
                self._read[key] = None
        return self._read[key]

    def possible(self, key: Key) -> Configuration | None:
        """The flowsheet, unless it is known that no point of it is feasible."""
        found = self.configuration(key)
        if found is not None and found.contradiction is None and key not in self._checked:
            self._checked.add(key)
            with until(None):
                found.contradiction = found.problem.contradiction()
        return found if found is not None and found.contradiction is None else None

    def configuration_at(self, point: Sequence[float]) -> Configuration:
        found = self._read[tuple(map(round, point[: len(self.switches)]))]
        assert found is not None
        return found

    def configuration_named(self, values: Mapping[str, Any]) -> Configuration | None:
        key = tuple(values.get(name, fixed or 0) for name, fixed in self.switches.items())
        return self.possible(tuple(map(int, key))) if set(key) <= {0, 1} else None

    def varied_configurations(self, most: int) -> list[Configuration]:
        found, covering = list(self.disjunct_covering), self.new_covering()
        if covering is None:
            return found
        for flowsheet in found:
            covering.exclude(flowsheet.key)
        rewards = dict.fromkeys(self.layout.parts, 0.0)
        while len(found) < most and (other := self.next_possible(covering, rewards)):
            covering.exclude(other.key)
            found.append(other)
        return found

    def contradiction(self) -> dict[str, float] | None:
        if self.covering or not self._is_proven_infeasible:
            return None
        try:
            key = self._propositions.any_key()
        except UndecidedLogic:
            return {}  # No flowsheet can hold, but the logic may not be the cause.
        if key is None:
            return self._propositions.broken_rows()
        self.possible(key)
        found = (flowsheet.contradiction for flowsheet in filter(None, self._read.values()))
        return next(filter(None, found), {})

    def is_exhausted(self) -> bool:
        return False  # The search over flowsheets tells.

    def project(
        self, points: np.ndarray, within: Bounds | None, close_recycles: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points as they are: the search has projected each in its flowsheet."""
        return points.copy(), np.ones(len(points), dtype=bool)

    def new_covering(self, has_rows: bool = True) -> Covering | None:
        return Covering(self.layout, self.ranges, self.tolerance, has_rows) if self.ranges else None

    def next_possible(
        self, covering: Covering, rewards: Mapping[Part, float]
    ) -> Configuration | None:
        """The flowsheet of the greatest reward among those not known to be infeasible."""
        for _ in range(_MOST_REJECTIONS):
            suggestion = covering.suggest(rewards)
            if suggestion is None:
                break
            if found := self.possible(suggestion.key):
                return found
            covering.exclude(suggestion.key)
        return None

    def _configure(self, key: Key) -> Configuration | None:
        booleans = self._propositions.values_at(key)
        if booleans is None:
            return None
        statement = statement_of(self.layout, key, self.objective, booleans)
        # A flowsheet's random numbers must not depend on which others were read before it.
        rng = np.random.default_rng([self._seed, *key])
        problem = Problem(statement, self.tolerance, rng, self._solver)
        return configuration_of(self.layout, key, problem, self.space.n)

    def _cover(self, parts: list[Part], found: list[Configuration]) -> list[Configuration]:
        """Add flowsheets greedily, until each of the parts that can be chosen is in one.

        Where nonlinear rows contradict each other, ever fewer parts are wanted at once.
        """
        covering, n_rejected = self.new_covering(), 0
        wanted = left = [p for p in parts if not any(p in flowsheet.parts for flowsheet in found)]
        while covering is not None and (left or not found) and n_rejected < _MOST_REJECTIONS:
            rewards = {
                part: -_SPARING * (len(part.boxes) + bool(n_rejected and part.constraints) / 10)
                for part in self.layout.parts
            }
            rewards |= dict.fromkeys(wanted, 1.0) | ({} if found else self._start_rewards())
            if (suggestion := covering.suggest(rewards)) is None:
                self._is_proven_infeasible = covering.is_spent and not (found or self.notes)
                break
            if found and set(wanted).isdisjoint(self.layout.chosen(suggestion.key)):
                wanted = left = [part for part in left if part not in wanted]
            elif flowsheet := self.possible(suggestion.key):
                found.append(flowsheet)
                left = [part for part in left if part not in flowsheet.parts]
                wanted = left[: 2 * len(wanted)]
            else:
                covering.exclude(suggestion.key)
                wanted, n_rejected = wanted[: (len(wanted) + 1) // 2], n_rejected + 1
        return found

    def _start_rewards(self) -> dict[Part, float]:
        values = ((part, part.disjunct.indicator_var.value) for part in self.layout.parts[1:])
        return {p: _USERS_START * (2 * value - 1) for p, value in values if value is not None}

    def _refuse_shared_outputs(self) -> None:
        """Units may share an output, such as the conversion of whichever reactor is built."""
        for first, second in combinations(self.layout.units, 2):
            shared = {*map(id, first.component._outputs.values())}
            for var in (v for v in second.component._outputs.values() if id(v) in shared):
                if self._propositions.may_hold_together(first.part, second.part):
                    raise ModelError(
                        f"'{var.name}' is declared as an output twice: '{first.component.name}' "
                        f"and '{second.component.name}' can be chosen together."
                    )
                break


class _Points(Space):
    """The switches, and room for the own point of any flowsheet. No method searches in it."""

    def __init__(self, switches: list[str], room: int) -> None:
        slots = [Axis(f"coordinate {number}", -np.inf, np.inf) for number in range(room)]
        super().__init__([*(Integer(name, 0, 1) for name in switches), *slots])

    def keys(self, points: np.ndarray) -> list[int]:
        return [hash(row.tobytes()) for row in points + 0.0]


def read_problem(
    model: Any, tolerance: float, rng: np.random.Generator, solver: Any, objectives: Any = None
) -> Model:
    """A superstructure if the model has disjuncts to choose from, and else an ordinary model."""
    objective, tree = read_model(model, objectives)
    if tree.has_disjuncts:
        return Superstructure(objective, tree, tolerance, rng, solver)
    return OrdinaryModel(Problem(tree.statement(objective), tolerance, rng, solver))
