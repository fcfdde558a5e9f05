"""From a point of the search space to the inputs of each black box.

A *state* is a list of what a simulation makes known: the searched variables, those that the
tables of choices give, the other inputs that follow, and then every output.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem.axes import Axis, Integer
from pyomo_blackbox.problem.reading.algebra import Algebra, Port
from pyomo_blackbox.problem.reading.bounds import bounds_of_inputs
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.reading.families import Family, find_families
from pyomo_blackbox.problem.reading.features import Features
from pyomo_blackbox.problem.reading.sequencing import Feed, find_feeds, sequence
from pyomo_blackbox.problem.reading.tabulation import Table, tabulate
from pyomo_blackbox.problem.space import Space
from pyomo_blackbox.simulation.cache import CallLog
from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.subsolvers import CompiledExpressions

_MOST_CELLS = 2**21  # 16 MB


class Link(NamedTuple):
    """``state[target] = slope * state[source] + offset``, kept within the target's bounds.

    A simulator is never called outside them; the broken equality then counts as a violation.
    """

    target: int
    source: int
    slope: float
    offset: float
    lower: float
    upper: float


class Simulated:
    """A black box's function, and all its calls so far."""

    def __init__(self, component: ExternalBlackBoxData) -> None:
        self.component = component
        self.simulator = Simulator(
            component._wiring(),
            component._function.target,
            component._low_fidelity.target,
            component._noisy,
            component._timeout,
        )
        n_inputs, n_outputs = len(component.inputs), len(component._outputs)
        self.calls = CallLog(n_inputs, n_outputs, component._noisy)
        self.cheap_calls = CallLog(n_inputs, 3 * n_outputs)
        # For each input that a choice decides, its axis and its value at each option.
        self.listed: dict[int, tuple[int, Sequence[float]]] = {}


class BlackBox(Simulated):
    """One black box of a problem, and how to find its inputs in a state."""

    def __init__(
        self,
        port: Port,
        known: list[Any],
        slot: dict[int, int],
        links: list[Link],
        tables: list[Table],
    ):
        super().__init__(port.component)
        self.port = port
        self.links = links
        first = slot[port.outputs[0]]
        self.outputs = slice(first, first + len(port.outputs))
        # The positions of the inputs that are not constant.
        self.varying = [i for i, expression in enumerate(port.inputs) if variables_in(expression)]
        # For each input that is a plain variable, its place in a state.
        self.slots = [
            slot[e.index()] if variables_in(e) and e.is_variable_type() else None
            for e in port.inputs
        ]
        self.features = Features(port, self.varying, self.simulator.wiring, tables)
        owners = {slot[index]: table for table in tables for index in table.variables}
        self.listed = {
            i: (slot[owners[own].position], owners[own].column(port.inputs[i].index()))
            for i, own in enumerate(self.slots)
            if own is not None and own in owners
        }
        self.family: Family | None = None
        self._inputs = CompiledExpressions(port.inputs, known)

    def share(self, other: Simulated, varying: list[int], tables: list[Table]) -> None:
        """Use the calls of other flowsheets too, in which the inputs at ``varying`` may differ."""
        self.calls, self.cheap_calls, self.varying = other.calls, other.cheap_calls, varying
        self.family = None
        self.features = Features(self.port, varying, self.simulator.wiring, tables)

    @property
    def relatives(self) -> list[BlackBox]:
        """The black boxes whose calls are pooled with this one's. It is among them."""
        return [self] if self.family is None or self.family.is_abreast else self.family.members

    @property
    def has_failed(self) -> bool:
        return any(box.calls.failures for box in self.relatives)

    def pooled_calls(self, boxes: Sequence[BlackBox] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Return the features and outputs of all pooled calls, or of these boxes'."""
        boxes = boxes or self.relatives
        inputs = np.vstack([box.calls.inputs for box in boxes])
        return self.features(inputs), np.vstack([box.calls.outputs for box in boxes])

    def inputs(self, state: list[float]) -> list[float]:
        """The function's inputs. Those that follow from earlier outputs enter the state."""
        for target, source, slope, offset, lower, upper in self.links:
            state[target] = min(max(slope * state[source] + offset, lower), upper)
        return self._inputs.scalar_values(state)

    def batch_inputs(self, states: np.ndarray) -> np.ndarray:
        """``inputs`` for one state a row."""
        for target, source, slope, offset, lower, upper in self.links:
            states[:, target] = np.clip(slope * states[:, source] + offset, lower, upper)
        return self._inputs.batch_values(states)


class Flowsheet:
    """The calculation sequence: the search space, and the black boxes in the order they run.

    ``known`` and ``searched`` are indices of the algebra's variables. ``stages`` groups the black
    boxes that can run side by side. ``contradictory`` is set when deriving bounds showed that
    nothing is feasible; the space then means nothing.
    """

    def __init__(self, algebra: Algebra, tolerance: float) -> None:
        self.tables = tabulate(algebra, tolerance)
        self.tabulated = [index for table in self.tables for index in table.variables]
        inputs = [self._decisions(port) for port in algebra.ports]
        every_input = list(dict.fromkeys(index for indices in inputs for index in indices))
        feeds = find_feeds(algebra, set(every_input))
        _, kept = sequence(algebra, inputs, feeds, lambda index: True)
        # Fed inputs need no bounds, unless there is a loop and so a choice of where to tear it.
        bounds = bounds_of_inputs(
            algebra, [i for i in every_input if i not in feeds or kept != feeds], tolerance
        )
        self.contradictory = bounds is None
        lower, upper = bounds or (np.zeros(len(algebra.x)), np.zeros(len(algebra.x)))
        stages, feeds = sequence(algebra, inputs, feeds, lambda i: upper[i] - lower[i] < math.inf)

        self.searched = [i for i in every_input if i not in feeds and lower[i] < upper[i]]
        for index in self.searched:
            _require_bounds(algebra, index, lower[index], upper[index])
        listed = {table.position: table.axis for table in self.tables}
        self.space = Space(
            [listed.get(i) or _range(algebra, i, lower[i], upper[i]) for i in self.searched]
        )
        self._lookups = [(self.searched.index(t.position), t) for t in self.tables]
        order = [box for stage in stages for box in stage]
        self.stages = [[order.index(box) for box in stage] for stage in stages]
        self.following = sorted(set(every_input) - set(self.searched))
        outputs = [index for box in order for index in algebra.ports[box].outputs]
        self.known = self.searched + self.tabulated + self.following + outputs
        self._blank = [math.nan if i in feeds else float(lower[i]) for i in self.following]
        self._blank += [math.nan] * len(outputs)
        self.boxes = [self._make_box(algebra, box, inputs[box], feeds) for box in order]
        find_families(self.boxes, self.tables)

    @property
    def families(self) -> list[Family]:
        return list(dict.fromkeys(box.family for box in self.boxes if box.family is not None))

    def _decisions(self, port: Port) -> list[int]:
        """The variables that decide a black box's inputs. A choice counts as its position."""
        positions = {index: table.position for table in self.tables for index in table.variables}
        indices = (var.index() for expression in port.inputs for var in variables_in(expression))
        return list(dict.fromkeys(positions.get(index, index) for index in indices))

    def _make_box(
        self, algebra: Algebra, number: int, inputs: list[int], feeds: dict[int, Feed]
    ) -> BlackBox:
        slot = {index: position for position, index in enumerate(self.known)}
        links = []
        for index in filter(feeds.__contains__, inputs):
            source, slope, offset = feeds[index]
            bounds = float(algebra.lower[index]), float(algebra.upper[index])
            links.append(Link(slot[index], slot[source], slope, offset, *bounds))
        return BlackBox(
            algebra.ports[number], algebra.variables(self.known), slot, links, self.tables
        )

    def in_parts(self, points: np.ndarray) -> list[np.ndarray]:
        """The points, so few at a time that their states are small beside a long catalogue."""
        return np.array_split(points, len(points) * len(self.known) // _MOST_CELLS + 1)

    def blank_state(self, point: Sequence[float]) -> list[float]:
        """The state before any black box has run."""
        if not self._lookups:
            return [*point, *self._blank]
        return list(self.blank_states(np.array([point], dtype=float))[0].tolist())

    def blank_states(self, points: np.ndarray) -> np.ndarray:
        """``blank_state`` for one point a row."""
        states, first = np.zeros((len(points), len(self.known))), self.space.n
        states[:, :first] = points
        for axis, table in self._lookups:
            table.fill(states[:, first:], np.rint(points[:, axis]).astype(int))
            first += len(table.variables)
        states[:, first:] = self._blank
        return states


def _range(algebra: Algebra, index: int, lower: float, upper: float) -> Axis:
    return (Integer if algebra.integer[index] else Axis)(algebra.name_of(index), lower, upper)


def _require_bounds(algebra: Algebra, index: int, lower: float, upper: float) -> None:
    sides = [side for side, bound in (("lower", lower), ("upper", upper)) if math.isinf(bound)]
    if not sides:
        return
    name, missing = algebra.name_of(index), " or ".join(sides)
    if isinstance(algebra.sources[index], str):
        raise ModelError(
            f"Black boxes feed each other in a loop, so '{name}' must be searched, but it has no "
            f"{missing} bound. Give an output in the loop bounds, with setlb() and setub()."
        )
    raise ModelError(
        f"'{name}' is an input of a black box but has no {missing} bound, and none follows from "
        "the constraints. Give it bounds=(lower, upper), or fix it."
    )
