"""``ExternalBlackBox``: a simulator as a Pyomo block."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, CustomBlock, ScalarCustomBlockMixin
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr import NumericValue, identify_variables

from pyomo_blackbox.choice import ChoiceData, listed_values
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.held import Held, apply_rule, hold_if_rule
from pyomo_blackbox.wiring import SOLE_OUTPUT, Argument, Wiring


@dataclass
class _Declaration:
    function: Held
    low_fidelity: Held
    inputs: Any
    outputs: Any
    noisy: bool
    timeout: float | None


class ExternalBlackBoxData(BlockData):
    """One simulator.

    Besides ``output`` or ``outputs`` the block holds ``inputs``, one Expression for each number
    that is passed, and ``link``, the constraints ``output == response(inputs)``. Algebraic
    solvers cannot read those, and so refuse the model instead of leaving the outputs free.
    """

    def _build(self) -> None:
        declaration = self.parent_component()._declaration
        self._function = declaration.function
        self._low_fidelity = declaration.low_fidelity
        self._noisy = declaration.noisy
        self._timeout = declaration.timeout
        self._last_call: tuple[list[float], list[float]] | None = None
        self._declare_inputs(apply_rule(declaration.inputs, self))
        self._declare_outputs(apply_rule(declaration.outputs, self))
        self._declare_link()

    def _error(self, problem: str) -> ModelError:
        return ModelError(f"Black box '{self.name}': {problem}")

    def _declare_inputs(self, inputs: Any) -> None:
        if isinstance(inputs, Mapping):
            items = list(inputs.items())
            if not all(isinstance(keyword, str) for keyword in inputs):
                raise self._error("the keys of inputs are keywords, so they must be strings.")
        else:
            listed = inputs if isinstance(inputs, list | tuple) else [inputs]
            items = [(None, item) for item in listed]
        self._layout: list[tuple[str | None, int | None]] = []
        self._indexed_inputs: list[tuple[Any, int]] = []
        scalars = []
        for keyword, item in items:
            members = self._members(item)
            self._layout.append((keyword, None if members is None else len(members)))
            scalars += [item] if members is None else members
        self._choices = {i: s for i, s in enumerate(scalars) if isinstance(s, ChoiceData)}
        scalars = [s._as_input() if i in self._choices else s for i, s in enumerate(scalars)]
        for scalar in scalars:
            is_numeric = isinstance(scalar, NumericValue) and not scalar.is_indexed()
            if not is_numeric and not isinstance(scalar, numbers.Real):
                raise self._error(
                    f"the input {scalar!s:.80} ({type(scalar).__name__}) is not a Var, Param, "
                    "Choice, number or numeric expression. Bind other arguments with "
                    "functools.partial."
                )
        self.inputs = pyo.Expression(range(len(scalars)))
        for position, scalar in enumerate(scalars):
            self.inputs[position] = scalar if isinstance(scalar, NumericValue) else float(scalar)

    def _members(self, item: Any) -> list[Any] | None:
        """The entries of an item that arrives as an array."""
        if isinstance(item, np.ndarray):
            return list(item.ravel())
        if isinstance(item, list | tuple | IndexedComponent_slice):
            return list(item)
        if isinstance(item, ComponentBase) and item.is_indexed():
            self._indexed_inputs.append((item, len(item)))
            return [item[index] for index in item.keys(SortComponents.ORDERED_INDICES)]
        return None

    def _declare_outputs(self, outputs: Any) -> None:
        if outputs is None:
            self.output = pyo.Var()
            self._outputs: dict[Hashable, Any] = {SOLE_OUTPUT: self.output}
            return
        if isinstance(outputs, VarData):
            outputs = {SOLE_OUTPUT: outputs}
        elif getattr(outputs, "ctype", None) is pyo.Var:
            outputs = dict(outputs.items())
        if isinstance(outputs, Mapping):
            for name, var in outputs.items():
                if not isinstance(var, VarData):
                    raise self._error(f"output {name!r} must map to a single Var, not to {var}.")
            self._outputs = dict(outputs)
            self.outputs = pyo.Reference(self._outputs, ctype=pyo.Var)
        else:
            names = self._output_names(outputs)
            self.outputs = pyo.Var(pyo.Set(initialize=names, dimen=None))
            self._outputs = {name: self.outputs[name] for name in names}
        if not self._outputs:
            raise self._error("outputs is empty. Leave it out for a single output.")

    def _output_names(self, outputs: Any) -> list[Hashable]:
        if isinstance(outputs, set | frozenset) or not hasattr(outputs, "__iter__"):
            raise self._error(f"outputs must be a list of names, a Set or a dict, not {outputs}.")
        names = [outputs] if isinstance(outputs, str) else list(outputs)
        if any(isinstance(name, ComponentBase) for name in names):
            raise self._error("to use existing Vars as outputs, give a dict from name to Var.")
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise self._error(f"the output name {repeated!r} appears twice.")
        return names

    def _declare_link(self) -> None:
        arguments = list(self.inputs.values())
        has_units = any(v.get_units() is not None for a in arguments for v in identify_variables(a))
        units = [None, *map(pyo.units.get_units, arguments)] if has_units else None
        self.response = pyo.ExternalFunction(self._respond, arg_units=units)
        self.link = pyo.Constraint(range(len(self._outputs)))
        for position, var in enumerate(self._outputs.values()):
            response = self.response(position, *arguments)
            unit = var.get_units()
            self.link[position] = var == (response if unit is None else response * unit)
        self._declared_links = [link.expr for link in self.link.values()]

    def _respond(self, position: int, *inputs: float) -> float:
        """The value of ``response``. The last call is kept, so ``display()`` repeats none."""
        last = self._last_call
        if last is None or not np.allclose(last[0], inputs, rtol=1e-12, atol=0):
            return self._call([float(value) for value in inputs])[int(position)]
        return last[1][int(position)]

    def _call(self, inputs: list[float]) -> list[float]:
        if self._function.target is None:
            raise self._error("it has no function to call.")
        wiring = self._wiring()
        outputs = wiring.read(wiring.call(self._function.target, inputs))
        self._last_call = (inputs, outputs)
        return outputs

    def _wiring(self) -> Wiring:
        """The calling convention, with the domains that the Vars have now."""
        for component, declared in self._indexed_inputs:
            if len(component) != declared:
                raise self._error(
                    f"its input '{component.name}' had {declared} members and now has "
                    f"{len(component)}. Declare the black box after discretizing or filling it."
                )
        scalars = [self._choices.get(i, expression.expr) for i, expression in self.inputs.items()]
        arguments, at = [], 0
        for keyword, size in self._layout:
            members = scalars[at : at + (1 if size is None else size)]
            integer = all(isinstance(m, VarData) and m.is_integer() for m in members)
            arguments.append(Argument(keyword, size, integer))
            at += len(members)
        names = (
            s.name if isinstance(s, ComponentBase) else f"input {i + 1}"
            for i, s in enumerate(scalars)
        )
        options = {i: listed for i, scalar in enumerate(scalars) if (listed := _options(scalar))}
        return Wiring(self.name, tuple(arguments), tuple(names), tuple(self._outputs), options)

    def evaluate(self) -> None:
        """Call the function once at the current values and load its outputs.

        Any exception of the function passes through. A fixed output keeps its value.
        """
        for choice in self._choices.values():
            if choice.value is None:
                raise self._error(f"its input '{choice.name}' has no value to evaluate at.")
            choice.set_value(choice.value)  # A solver leaves binaries a hair off a whole number.
        for expression in self.inputs.values():
            for var in identify_variables(expression):
                if var.value is None:
                    raise self._error(f"its input '{var.name}' has no value to evaluate at.")
        outputs = self._call([float(pyo.value(e)) for e in self.inputs.values()])
        for var, value in zip(self._outputs.values(), outputs):
            if not var.fixed:
                var.set_value(value, skip_validation=True)


def _options(scalar: Any) -> tuple[Any, ...] | None:
    if isinstance(scalar, ChoiceData):
        return scalar.options
    return listed_values(scalar) if isinstance(scalar, VarData) and not scalar.fixed else None


def _build_rule(block: ExternalBlackBoxData, *index: Any) -> None:
    block._build()


class ExternalBlackBox(CustomBlock):
    """A simulator inside a Pyomo model.

    Parameters
    ----------
    *index_sets
        Sets that index the component: one simulator for each index.
    function
        Any callable. It is never copied. Only a study, which asks you for each call, needs none.
    inputs
        A list (positional arguments), a dict (keyword arguments) or one component. An item is a
        Var, Param, number, expression or another black box's output, and arrives as a ``float``,
        or an ``int`` for an integer Var. A Choice arrives as its option. An indexed component
        arrives as one NumPy array. May be a rule, ``lambda m, i: [...]``.
    outputs
        Left out: one Var, ``box.output``. A list of names or a Set: ``box.outputs[name]``. A dict
        from name to an existing Var makes that Var the output. May be a rule. The function
        returns a number, a sequence or array in this order, or a mapping by name.
    noisy
        True if repeated calls differ. Results are then not cached, and the answer is a mean.
    timeout
        The seconds that a call may take.
    low_fidelity
        A cheaper callable with the same arguments that returns ``(estimate, lower, upper)``.
    """

    _ComponentDataClass = ExternalBlackBoxData
    _default_ctype = None

    def __init__(
        self,
        *index_sets: Any,
        function: Callable[..., Any] | None = None,
        inputs: Any,
        outputs: Sequence[Hashable] | Mapping[Any, Any] | Callable[..., Any] | None = None,
        noisy: bool = False,
        timeout: float | None = None,
        low_fidelity: Callable[..., Any] | None = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if not (function is None or callable(function)) or isinstance(function, NumericValue):
            raise ModelError(
                f"ExternalBlackBox: function must be callable, but is {function!s:.80}. Pass the "
                "function itself, function=simulate, and not the result of calling it."
            )
        if low_fidelity is not None and not callable(low_fidelity):
            raise ModelError(f"ExternalBlackBox: low_fidelity must be callable: {low_fidelity!r}.")
        if not isinstance(noisy, bool | np.bool_):
            raise ModelError(f"ExternalBlackBox: noisy must be True or False, not {noisy!r}.")
        if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
            raise ModelError(f"ExternalBlackBox: timeout must be seconds above 0: {timeout!r}.")
        labels = {key: text for key, text in (("name", name), ("doc", doc)) if text is not None}
        super().__init__(*index_sets, rule=_build_rule, **labels)
        self._declaration = _Declaration(
            Held(function),
            Held(low_fidelity),
            hold_if_rule(inputs),
            hold_if_rule(outputs),
            bool(noisy),
            None if timeout is None or math.isinf(timeout) else float(timeout),
        )


class ScalarExternalBlackBox(ScalarCustomBlockMixin, ExternalBlackBoxData, ExternalBlackBox):
    """A black box without an index."""


class IndexedExternalBlackBox(ExternalBlackBox):
    """A black box for each member of its index sets."""


ExternalBlackBox._scalar_custom_block = ScalarExternalBlackBox
ExternalBlackBox._indexed_custom_block = IndexedExternalBlackBox
