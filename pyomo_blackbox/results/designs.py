"""Every feasible point of a run as values of the user's variables, to be loaded with no call."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import LoadError
from pyomo_blackbox.model import Configuration
from pyomo_blackbox.model.expressions import BLOCKS
from pyomo_blackbox.model.reading import nodes_in
from pyomo_blackbox.results.answer import Answer, declared_inputs, tied_booleans
from pyomo_blackbox.results.history import History, Record, given

_SAME_VALUE = 1e-5


class _Design(NamedTuple):
    """Values by the variables' names, and the inputs and outputs of each black box by its name."""

    values: dict[str, float]
    calls: dict[str, tuple[list[float], list[float]]]


class _Packed(NamedTuple):
    """An array without its zeros, of which the binaries of a long catalogue have very many."""

    is_nonzero: np.ndarray  # Eight to a byte.
    nonzeros: np.ndarray
    length: int

    @classmethod
    def of(cls, values: np.ndarray) -> _Packed:
        return cls(np.packbits(values != 0), values[values != 0], len(values))

    def unpacked(self) -> np.ndarray:
        values = np.zeros(self.length)
        values[np.unpackbits(self.is_nonzero, count=self.length).astype(bool)] = self.nonzeros
        return values


class Designs:
    """Loads records into a model.

    It holds names and numbers alone, so it pickles, and fits a clone or a rebuilt model.
    """

    def __init__(self, study: Study, history: History, answer: Answer | None) -> None:
        self._history, self._answer = history, answer.record if answer else None
        everything = _variables(study.model.objective.parent_block())
        fixed = {name: var.value for name, var in everything.items() if var.fixed}
        self._solutions: dict[Configuration, _Solutions] = {}
        for each in study.model.configurations:
            own_answer = answer if answer and answer.configuration is each else None
            if own_answer or each.samples.reported_best is not None:
                self._solutions[each] = _Solutions(
                    each, study.evaluations.inner_values, fixed, own_answer
                )

    def load(self, record: Record, model: Any) -> None:
        """Give the model's variables their values at a record, or raise LoadError."""
        if not isinstance(record, Record):
            raise LoadError(
                "load() takes a record of these results first, such as best or history[3], "
                f"not {record!r:.80}."
            )
        index, is_answer = record.index, _is_same(record, self._answer)
        if not 0 <= index < len(self._history) or not (
            is_answer or _is_same(record, self._history[index])
        ):
            raise LoadError("The record is not one of this run's. Use the results that hold it.")
        if not record.feasible:
            cause = record.error or f"it violates the constraints by {record.violation:.3g}."
            raise LoadError(f"Only a feasible record can be loaded, and this one is not: {cause}")
        configuration, own = self._history._locate(index)
        solutions = self._solutions[configuration]
        solutions.load(solutions.design_of(record, own, is_answer), model)


class _Solutions:
    """The values of the user's variables at each feasible sample of one configuration.

    ``inner_values`` is keyed by the run's indices. ``fixed`` has the fixed Vars' values by name.
    """

    def __init__(
        self,
        configuration: Configuration,
        inner_values: Mapping[int, np.ndarray],
        fixed: dict[str, Any],
        answer: Answer | None,
    ) -> None:
        problem, samples = configuration.problem, configuration.samples
        algebra, known = problem.algebra, problem.sequence.known
        self._samples, self._tolerance = samples, problem.tolerance
        self._logs = {box.port.component.name: box.calls for box in problem.boxes}
        self._outputs = configuration.outputs
        outputs = [index for box in problem.boxes for index in box.port.outputs]
        others = slice(problem.space.n, len(known) - len(outputs))
        order = [*known[: others.stop], *problem.inner_problem.indices, *outputs]
        sources = [algebra.sources[index] for index in order]
        used = {var.name: value for var, value in algebra.fixed}
        names = (None if isinstance(source, str) else source.name for source in sources)
        self._names = [None if name in used else name for name in names]
        self._is_integer = algebra.integer[order].tolist()
        self._listed = {algebra.name_of(i): sizes for i, sizes in algebra.listed.items()}
        self._pinned = {var.name: value for var, value in algebra.pinned}
        self._fixed = fixed | used
        # The samples and the logs of calls hold all the other values.
        has_others = len(order) > problem.space.n + len(outputs)
        self._others: dict[int, _Packed] = {}
        for own in np.flatnonzero(samples.reported_feasible & has_others).tolist():
            inner = inner_values.get(configuration.indices[own], ())
            self._others[own] = _Packed.of(np.r_[configuration.state_of(own)[others], inner])
        if answer is not None:
            inner = np.empty(0) if answer.inner is None else answer.inner
            self._answer_others = np.r_[answer.state[others], inner]
            self._answer_inputs = dict(zip(self._logs, declared_inputs(problem, answer)))

    def load(self, design: _Design, model: Any) -> None:
        if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
            raise LoadError(f"load() takes a record and then a concrete model, not {model!r:.80}.")
        variables = _variables(model)
        wanted = self._wanted(design.values, variables, model)
        self._check_fixed(design.values, variables, model)
        changes = [(variables[n], value) for n, value in wanted.items() if not variables[n].fixed]
        before = [(var, var.value) for var, _ in changes]
        _assign(changes)
        boxes = {box.name: box for box in _root(model).block_data_objects(descend_into=BLOCKS)}
        try:
            calls = [self._checked_call(boxes, name, *call) for name, call in design.calls.items()]
            self._check_fixed(wanted, variables, model)
        except LoadError:
            _assign(before)
            raise
        for box, call in calls:
            box._last_call = call
        tied = tied_booleans(_root(model))
        _assign([(boolean, x.value) for boolean, x in tied if x.name in design.values])

    def design_of(self, record: Record, index: int, is_answer: bool) -> _Design:
        """Return the values at a record, which is the configuration's sample ``index``."""
        others = self._others[index].unpacked() if index in self._others else np.empty(0)
        others = self._answer_others if is_answer else others
        if record._inner:
            others = np.r_[others[: -len(record._inner)], record._inner]
        outputs: list[Any] = [record.outputs[name] for name in self._outputs]
        numbers = np.r_[self._samples.points[index], others, outputs].tolist()
        values = {
            name: round(number) if is_integer else number
            for name, number, is_integer in zip(self._names, numbers, self._is_integer, strict=True)
            if name is not None
        }
        for name, sizes in self._listed.items():
            values[name] = sizes[np.abs(np.array(sizes) - values[name]).argmin()]
        calls = {}
        for (name, log), row in zip(self._logs.items(), self._samples.origin(index)[2]):
            count = log.outputs.shape[1]
            inputs = self._answer_inputs[name] if is_answer else log.inputs[row].tolist()
            calls[name], outputs = (inputs, outputs[:count]), outputs[count:]
        return _Design(self._pinned | values, calls)

    def _wanted(
        self, values: dict[str, float], variables: dict[str, Any], model: Any
    ) -> dict[str, Any]:
        """The record's values, and those that were fixed in its run."""
        for name in values:
            if name not in variables:
                raise LoadError(
                    f"Model '{model.name}' has no variable '{name}'. Load into the model that was "
                    "solved, a clone of it, or one that is built the same way."
                )
        return {name: value for name, value in self._fixed.items() if name in variables} | values

    def _check_fixed(self, wanted: dict[str, Any], variables: dict[str, Any], model: Any) -> None:
        """Raise if a variable that matters is fixed at another value than the record gives it."""
        # A BooleanVar and its binary are one decision, though Pyomo may fix either alone.
        booleans = (var for var in variables.values() if var.ctype is pyo.BooleanVar)
        twins = [(b.name, x.name) for b in booleans if (x := b.get_associated_binary()) is not None]
        of_twin = {a: wanted.get(b) for pair in twins for a, b in (pair, pair[::-1])}
        in_use = None
        for name, var in variables.items():
            value = of_twin.get(name) if wanted.get(name) is None else wanted[name]
            if not var.fixed or value is None or self._fits(var, value):
                continue
            in_use = _in_use(model) if in_use is None else in_use
            if id(var) in in_use or name in of_twin or name not in self._fixed:
                value = bool(value) if var.ctype is pyo.BooleanVar else value
                raise LoadError(
                    f"'{name}' is fixed at {var.value}, but the record has {value}. Unfix it first."
                )

    def _fits(self, var: Any, value: float) -> bool:
        """A continuous value that the run computed may have been fixed with fewer digits."""
        if var.value is None:
            return False
        if var.ctype is pyo.BooleanVar or var.is_integer():
            return bool(abs(var.value - value) <= _SAME_VALUE)
        if var.name in self._fixed or not var.is_continuous():
            return math.isclose(var.value, value, rel_tol=1e-9)
        width = 1 if None in var.bounds else min(var.ub - var.lb, 1)
        return bool(abs(var.value - value) <= _SAME_VALUE * max(width, abs(value)))

    def _checked_call(
        self, boxes: dict[str, Any], name: str, inputs: list[float], outputs: list[float]
    ) -> tuple[Any, tuple[list[float], list[float]]]:
        """Outputs hold only for the inputs that were simulated, and a Param may have changed."""
        box = boxes.get(name)
        if not isinstance(box, ExternalBlackBoxData) or len(box.inputs) != len(inputs):
            raise LoadError(f"The model has no black box '{name}' of {len(inputs)} inputs.")
        now = [pyo.value(expression, exception=False) for expression in box.inputs.values()]
        for expression, value, simulated in zip(box.inputs.values(), now, inputs):
            if not self._is_close(value, simulated):
                raise LoadError(
                    f"The record was simulated with {simulated} for the input {expression.expr} of "
                    f"'{name}', which is now {value}. Restore that value, or solve again."
                )
        return box, (now, outputs)

    def _is_close(self, value: float | None, wanted: float) -> bool:
        """A torn stream differs from its source by up to the tolerance."""
        slack = 10 * self._tolerance * max(1, abs(wanted))
        return value is not None and abs(value - wanted) <= slack


def _is_same(record: Record, other: Record | None) -> bool:
    """A record that was taken in mid-run lacks the variables of later flowsheets."""
    pairs = ((record.inputs, other.inputs), (record.outputs, other.outputs)) if other else ()
    return bool(pairs) and all(given(mine) == given(others) for mine, others in pairs)


def _root(block: Any) -> Any:
    while block.parent_block() is not None:
        block = block.parent_block()
    return block


def _variables(block: Any) -> dict[str, Any]:
    """By name, those of the whole model: a block that is solved may use its neighbours'."""
    found = _root(block).component_data_objects((pyo.Var, pyo.BooleanVar), descend_into=BLOCKS)
    return {var.name: var for var in found}


def _in_use(model: Any) -> set[int]:
    """The ids of the nodes of the active constraints and of all objectives, as a front has."""
    root, kinds = _root(model), (pyo.Constraint, pyo.LogicalConstraint)
    constraints = root.component_data_objects(kinds, active=True, descend_into=BLOCKS)
    objectives = root.component_data_objects(pyo.Objective, descend_into=BLOCKS)
    return set(map(id, nodes_in(each.expr for each in (*constraints, *objectives))))


def _assign(values: list[tuple[Any, float]]) -> None:
    for var, value in values:
        var.set_value(value, skip_validation=True)
