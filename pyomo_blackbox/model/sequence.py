"""The calculation sequence: from a point of the search space to the inputs of each black box.

A *state* is a list of what a simulation makes known: the searched variables, those that the
tables of choices give, the other inputs that follow, and then every output.
"""

from __future__ import annotations

import copy
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.numvalue import as_numeric
from scipy.optimize import least_squares

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.algebra import Algebra, Port, Row
from pyomo_blackbox.model.bounds import bounds_of_inputs
from pyomo_blackbox.model.choices import Table, tabulate
from pyomo_blackbox.model.expressions import Rewriter, linear_terms, variables_in
from pyomo_blackbox.model.readings import Readings
from pyomo_blackbox.model.variables import (
    MOST_INDICATORS,
    Axis,
    Integer,
    Space,
    fitting_options,
    option_codes,
)
from pyomo_blackbox.simulation.cache import CallLog
from pyomo_blackbox.simulation.calls import Simulator
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.wiring import Wiring


class Feed(NamedTuple):
    """A variable that equals ``slope * x[output] + offset``."""

    output: int
    slope: float
    offset: float


def find_feeds(algebra: Algebra, inputs: set[int]) -> dict[int, Feed]:
    """The inputs that two-variable linear equalities, such as arcs, tie to an output."""
    pairs: dict[int, list[Row]] = defaultdict(list)
    for row in algebra.rows:
        if row.is_equality and len(row.variables) == 2:
            for index in row.variables:
                pairs[index].append(row)
    feeds = {index: Feed(index, 1.0, 0.0) for index in sorted(algebra.outputs)}
    frontier = list(feeds)
    for known in frontier:
        for row in pairs[known]:
            other = sum(row.variables) - known
            if other in feeds or algebra.integer[other]:
                continue
            constant, coefficients = linear_terms(row.body) or (0, {})
            if len(coefficients) == 2:
                ratio, feed = -coefficients[known] / coefficients[other], feeds[known]
                offset = (row.lower - constant) / coefficients[other] + ratio * feed.offset
                feeds[other] = Feed(feed.output, ratio * feed.slope, offset)
                frontier.append(other)
    return {index: feed for index, feed in feeds.items() if index in inputs}


def order_in_stages(
    algebra: Algebra,
    inputs: list[list[int]],
    feeds: dict[int, Feed],
    is_bounded: Callable[[int], bool],
) -> tuple[list[list[int]], dict[int, Feed]]:
    """Group the black boxes into stages that depend only on earlier ones, tearing loops.

    Returns the stages and the feeds that were not torn. A torn input is searched.
    """
    owner = {output: box for box, port in enumerate(algebra.ports) for output in port.outputs}
    feeds = dict(feeds)
    waiting = list(range(len(algebra.ports)))

    def blocked(box: int) -> list[int]:
        return [i for i in inputs[box] if i in feeds and owner[feeds[i].output] in waiting]

    def is_in_loop(box: int, index: int) -> bool:
        upstream = [owner[feeds[index].output]]
        for source in upstream:
            upstream += {owner[feeds[i].output] for i in blocked(source)} - set(upstream)
        return box in upstream

    stages = []
    while waiting:
        ready = [box for box in waiting if not blocked(box)]
        if ready:
            stages.append(ready)
            waiting = [box for box in waiting if box not in ready]
            continue
        tears = ([i for i in blocked(box) if is_in_loop(box, i)] for box in waiting)
        best = min(filter(None, tears), key=lambda t: (not all(map(is_bounded, t)), len(t)))
        for index in best:
            del feeds[index]
    return stages, feeds


class Features:
    """The inputs that vary, with an indicator for each option in place of a name.

    A surrogate learns how far apart the indicators are, and so how much one option's calls say
    of another's. Very many indicators, be they of a name or inputs themselves, give way to the
    option's code. ``expressions`` are the features in the algebra's variables.
    """

    def __init__(
        self, port: Port, varying: list[int], wiring: Wiring, tables: Sequence[Table]
    ) -> None:
        self.expressions: list[Any] = []
        self._positions: list[int] = []
        numbers: list[float] = []
        inputs = {position: as_numeric(port.inputs[position]) for position in varying}
        # The positions of a name or of binaries; for binaries, the code of each.
        self._coded: list[tuple[list[int], np.ndarray | None]] = []
        codes = [code for table in tables for code in self._take_coded(inputs, wiring, table)]
        for position, expression in inputs.items():
            options = wiring.categories.get(position)
            features = _indicators(expression, options, tables) if options else {np.nan: expression}
            self.expressions += features.values()
            self._positions += [position] * len(features)
            numbers += features
        self.expressions += codes
        self._numbers = np.array(numbers)
        self._is_number = np.isnan(self._numbers)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The features of calls, one a row."""
        columns = inputs[:, self._positions]
        features = np.where(self._is_number, columns, columns == self._numbers)
        codes = [
            option_codes(inputs[:, positions[0]]) if each is None else inputs[:, positions] @ each
            for positions, each in self._coded
        ]
        return np.hstack([features, *codes]) if codes else features

    def _take_coded(self, inputs: dict[int, Any], wiring: Wiring, table: Table) -> list[Any]:
        """Remove the inputs that a table's code stands for, and return the code's variables."""
        if not table.codes:
            return []
        indices = {i: e.index() for i, e in inputs.items() if e.is_variable_type()}
        names = [i for i in wiring.categories if indices.get(i) in table.columns]
        binaries = [i for i, index in indices.items() if index in table.indicators]
        coded: list[tuple[list[int], np.ndarray | None]] = [([i], None) for i in names]
        if len(binaries) > MOST_INDICATORS:
            options = [table.indicators[indices[i]] for i in binaries]
            coded += [(binaries, np.column_stack([table.columns[c][options] for c in table.codes]))]
        self._coded += coded
        taken = [inputs.pop(position) for positions, _ in coded for position in positions]
        return [taken[0].parent_component()[index] for _ in coded for index in table.codes]


def _indicators(var: Any, options: Sequence[Any], tables: Sequence[Table]) -> dict[float, Any]:
    """For each number that ``var`` takes, the binary that is then one. Two options share one."""
    if var.is_constant():  # Other flowsheets of a superstructure give it other options.
        return {float(var.value): as_numeric(1.0)}
    table = next(table for table in tables if var.index() in table.variables)
    numbers, x = table.column(var.index()), var.parent_component()
    binaries = {numbers[option]: x[index] for index, option in table.indicators.items()}
    return binaries if len(options) > 2 else dict([binaries.popitem()])


def same_function(simulators: Sequence[Simulator]) -> list[list[int]]:
    """The groups of two or more whose calls at equal inputs are the same call.

    One that has no function is in none: whoever answers a study may tell them apart by name.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, simulator in enumerate(simulators):
        if simulator.function is not None:
            wiring = simulator.wiring
            convention = wiring.arguments, wiring.output_names, repr(dict(wiring.options))
            functions = _identity(simulator.function), _identity(simulator.low_fidelity)
            groups[functions, convention, simulator.noisy, simulator.timeout].append(number)
    return [group for group in groups.values() if len(group) > 1]


def _identity(function: Any) -> Hashable:
    """Each mention of a method makes a new object."""
    return (
        (id(function.__self__), id(function.__func__))
        if inspect.ismethod(function)
        else id(function)
    )


class SharedSimulator:
    """Instances of one simulator: black boxes of one function, which share their calls.

    If every point gives them all the same variables, as in a fit to several experiments, it
    ``is_multi_output``: they are modelled like one black box with all their outputs. Otherwise
    their calls are pooled, and each constant in which they differ becomes a feature of all.
    """

    def __init__(self, instances: list[BlackBox], tables: Sequence[Table]) -> None:
        self.instances, first = instances, instances[0]
        inputs = zip(*(box.port.inputs for box in instances))
        is_common = [len(set(map(str, column))) == 1 for column in inputs]
        varying = {position for box in instances for position in box.varying}
        self.n_common = sum(is_common[position] for position in varying)
        self.is_multi_output = self.n_common == len(varying) and not first.simulator.noisy
        positions = [i for i, common in enumerate(is_common) if i in varying or not common]
        for box in instances:
            box.shared_simulator = self
            if not self.is_multi_output:
                box.features = Features(box.port, positions, box.simulator.wiring, tables)


def find_shared_simulators(boxes: Sequence[BlackBox], tables: Sequence[Table]) -> None:
    """Mark the black boxes that share a simulator. Fixed names keep black boxes apart."""
    for group in same_function([box.simulator for box in boxes]):
        alike: dict[Hashable, list[BlackBox]] = defaultdict(list)
        for box in (boxes[number] for number in group):
            names = (box.port.inputs[i] for i in box.simulator.wiring.categories)
            alike[tuple(None if variables_in(name) else name for name in names)].append(box)
        for instances in alike.values():
            if len(instances) > 1 and any(box.varying for box in instances):
                SharedSimulator(instances, tables)


_MOST_CELLS = 2**21  # 16 MB
_ROUNDOFF = 1e-12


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


class RecordedSimulator:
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
        self.low_fidelity_calls = CallLog(n_inputs, 3 * n_outputs)
        # For each input that a choice decides, its axis and its value at each option.
        self.listed: dict[int, tuple[int, Sequence[float]]] = {}


class BlackBox(RecordedSimulator):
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
        self.shared_simulator: SharedSimulator | None = None
        self._inputs = CompiledExpressions(port.inputs, known)

    def share(self, other: RecordedSimulator, varying: list[int], tables: list[Table]) -> None:
        """Use the calls of other flowsheets too, in which the inputs at ``varying`` may differ."""
        self.calls = other.calls
        self.low_fidelity_calls = other.low_fidelity_calls
        self.varying = varying
        self.shared_simulator = None
        self.features = Features(self.port, varying, self.simulator.wiring, tables)

    def detached(self, known: list[Any], rewrite: Rewriter) -> BlackBox:
        """Return a copy that only finds its inputs and features, in the variables ``known``."""
        other = BlackBox.__new__(BlackBox)
        other.links, other.outputs = self.links, self.outputs
        other.features = copy.copy(self.features)
        other.features.expressions = []
        other._inputs = CompiledExpressions(map(rewrite, self.port.inputs), known)
        return other

    @property
    def pooled_boxes(self) -> list[BlackBox]:
        """The black boxes whose calls are pooled with this one's. It is among them."""
        return (
            [self]
            if self.shared_simulator is None or self.shared_simulator.is_multi_output
            else self.shared_simulator.instances
        )

    @cached_property
    def readings(self) -> Readings:
        is_whole = [var.is_integer() for var in self.component._outputs.values()]
        return Readings(self.calls, self.features, self.simulator.noisy, is_whole)

    @property
    def has_failed(self) -> bool:
        """Whether some pooled call has failed, or has had a failing flag or sentinel."""
        return any(box.readings.has_failed for box in self.pooled_boxes)

    def pooled_features(self) -> np.ndarray:
        return self.features(np.vstack([box.calls.inputs for box in self.pooled_boxes]))

    def inputs(self, state: list[float]) -> list[float]:
        """The function's inputs. Those that follow from earlier outputs enter the state."""
        for target, source, slope, offset, lower, upper in self.links:
            state[target] = min(max(slope * state[source] + offset, lower), upper)
        return self._inputs.scalar_values(state)

    def has_constants_of(self, inputs: Sequence[float]) -> bool:
        """Whether a call got today's value for each input that does not vary."""
        constants = set(range(len(inputs))).difference(self.varying)
        return all(self.port.inputs[i] == inputs[i] for i in constants)

    def batch_inputs(self, states: np.ndarray) -> np.ndarray:
        """``inputs`` for one state a row."""
        for target, source, slope, offset, lower, upper in self.links:
            states[:, target] = np.clip(slope * states[:, source] + offset, lower, upper)
        return self._inputs.batch_values(states)


class CalculationSequence:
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
        _, kept = order_in_stages(algebra, inputs, feeds, lambda index: True)
        # Fed inputs need no bounds, unless there is a loop and so a choice of where to tear it.
        bounds = bounds_of_inputs(
            algebra, [i for i in every_input if i not in feeds or kept != feeds], tolerance
        )
        self.contradictory = bounds is None
        lower, upper = bounds or (np.zeros(len(algebra.x)), np.zeros(len(algebra.x)))
        stages, feeds = order_in_stages(
            algebra, inputs, feeds, lambda i: upper[i] - lower[i] < math.inf
        )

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
        find_shared_simulators(self.boxes, self.tables)

    @property
    def shared_simulators(self) -> list[SharedSimulator]:
        return list(
            dict.fromkeys(
                box.shared_simulator for box in self.boxes if box.shared_simulator is not None
            )
        )

    def detached(self, algebra: Algebra, rewrite: Rewriter) -> CalculationSequence:
        """Return a copy for a detached algebra, which has no simulators and no calls."""
        other, known = copy.copy(self), algebra.variables(self.known)
        other.tables = [replace(table, definitions=[]) for table in self.tables]
        other._lookups = [(axis, table) for (axis, _), table in zip(self._lookups, other.tables)]
        other.boxes = [box.detached(known, rewrite) for box in self.boxes]
        return other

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

    def with_inputs(self, point: np.ndarray, box: BlackBox, inputs: Sequence[float]) -> np.ndarray:
        """Return the point with the variables and options that are inputs of a call set to these.

        It may lie outside the space. A choice is NaN if no option has the values.
        """
        point = point.copy()
        for slot, value in zip(box.slots, inputs):
            if slot is not None and slot < self.space.n:
                point[slot] = value
        # What the function received names the option, however the model was written then.
        received: dict[int, list[tuple[float, Sequence[float]]]] = {}
        for position, (axis, column) in box.listed.items():
            received.setdefault(axis, []).append((inputs[position], column))
        for axis, columns in received.items():
            options = fitting_options(columns)
            point[axis] = point[axis] if point[axis] in options else min(options, default=np.nan)
        return point

    def point_for(
        self, box: BlackBox, inputs: Sequence[float], near: np.ndarray, state: Sequence[float]
    ) -> np.ndarray:
        """Return ``with_inputs``, and also solve the inputs that are expressions for their Vars.

        ``state`` gives the outputs upstream, where they are known.
        """
        point, space = self.with_inputs(near, box, inputs), self.space
        computed = [i for i in box.varying if box.slots[i] is None]
        used = {var.index() for i in computed for var in variables_in(box.port.inputs[i])}
        axes = [k for k, index in enumerate(self.searched) if index in used and k not in box.slots]
        if not axes:
            return point
        middle, wanted = (space.lower + space.upper) / 2, np.array(inputs)[computed]

        def residuals(unit: np.ndarray) -> np.ndarray:
            trial = np.where(np.isnan(point), space.snap(middle), point)
            trial[axes] = middle[axes] + unit * space.width[axes]
            moved, first = self.blank_state(trial.tolist()), self.boxes[0].outputs.start
            moved[first:] = state[first:]
            misses = np.array(box.inputs(moved))[computed] - wanted
            return np.nan_to_num(misses / np.where(wanted == 0, 1, np.abs(wanted)), nan=1e3)

        first = np.nan_to_num((point - middle)[axes] / space.width[axes])
        if np.isnan(point[axes]).any() or not (np.abs(residuals(first)) < _ROUNDOFF).all():
            with np.errstate(all="ignore"):
                unit = least_squares(residuals, first, ftol=1e-15, xtol=1e-15, gtol=None).x
            found = middle[axes] + unit * space.width[axes]
            point[axes] = np.where(space.discrete[axes], np.rint(found), found)
            snapped = space.snap(point)
            is_on_bound = np.abs(snapped - point) < _ROUNDOFF * space.width
            point[axes] = np.where(is_on_bound, snapped, point)[axes]
        return point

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
