"""``predict``: the surrogates' estimate at a point that the user names, with no call."""

from __future__ import annotations

import math
import numbers
import pickle
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_blackbox.domains import suggestion
from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.model import Configuration, Model
from pyomo_blackbox.model.emulator import Blueprint, Calls, Emulator
from pyomo_blackbox.model.gdp.superstructure import Superstructure
from pyomo_blackbox.model.variables import Axis, Listed, distinct, fitting_options
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.results.history import History, Record, given
from pyomo_blackbox.surrogates.ensemble import Ensemble
from pyomo_blackbox.wiring import is_finite_number

SOLVE_AGAIN = "solve again with initial_data=results.blackbox.history"


@dataclass(frozen=True)
class Prediction:
    """The surrogates' estimate at a point. Its attributes are keyed and signed as a record's.

    ``errors`` are the outputs' standard errors, and infinite where the calls do not bound them.
    ``objective`` and ``violation`` follow from the outputs, and are None if the algebra is
    undefined there. ``objectives`` has those of a front.
    """

    outputs: dict[str, float | None]
    errors: dict[str, float | None]
    objective: float | None
    violation: float | None
    objectives: dict[str, float] = field(default_factory=dict)


class Predictor:
    """Predicts from the calls that a run had made when it was built. It fits nothing until asked.

    ``shown`` is the best point, or else the least infeasible. A pickled predictor has no ``model``,
    but keeps a blueprint of each configuration that had been read.
    """

    def __init__(self, model: Model, history: History, shown: Answer | None) -> None:
        self._model: Model | None = model
        self._history, self._fixed = history, dict(model.switches)
        self._default = shown.record if shown else None
        self._alternatives = _alternatives(model)
        self._configurations = {each.key: each for each in model.configurations}
        self._starts = {c.key: c.problem.inner_problem.start for c in model.configurations}
        if shown is not None and shown.inner is not None:
            self._starts[shown.configuration.key] = shown.inner
        # The flowsheet that ran a unit last has read most of its calls.
        by_age = sorted(model.configurations, key=lambda each: each.indices[-1:])
        boxes = {k: box for each in by_age for k, box in zip(each.numbers, each.problem.boxes)}
        self._calls = {number: Calls.of(box) for number, box in boxes.items()}
        self._pickled: dict[tuple[int, ...], bytes | str] = {}
        self._emulators: dict[tuple[int, ...], Emulator] = {}
        self._fitted: dict[Hashable, Ensemble] = {}

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._pickled
        if self._model is not None:
            pickled = {key: self._blueprint(c).dumps() for key, c in self._configurations.items()}
        return vars(self) | {"_model": None, "_pickled": pickled, "_emulators": {}, "_fitted": {}}

    def predict(self, inputs: Mapping[Any, Any]) -> Prediction:
        """Return the estimate at the best point, changed by ``inputs``."""
        values = _by_name(inputs)
        known = [*self._fixed, *self._history._variables]
        configuration = self._flowsheet(values)
        for name in values:
            if name not in known and name not in configuration.space.names:
                raise OptionError(_unknown(name, [*known, *configuration.space.names]))
        emulator, values = self.emulator(configuration), _without_none(values)
        defaults = self._defaults(configuration)
        point = np.array([_coordinate(axis, values, defaults) for axis in configuration.space.axes])
        with np.errstate(all="ignore"):
            return self._predict_at(configuration, emulator, point)

    def emulator(self, configuration: Configuration) -> Emulator:
        """Return a configuration on its surrogates, or raise if there can be none."""
        if (key := configuration.key) not in self._emulators:
            for name, number in zip(configuration.calls, configuration.numbers):
                if number not in self._calls or np.isnan(self._calls[number].returned).all():
                    raise OptionError(
                        f"Black box '{name}' has had no successful call, so there is nothing "
                        "to predict its outputs from."
                    )
            if self._model is not None:
                parts = self._blueprint(configuration), configuration.problem.algebra_solver
            elif isinstance(pickled := self._pickled[key], bytes):
                parts = pickle.loads(pickled), None
            else:
                raise OptionError(
                    f"These pickled or copied results cannot predict, since {pickled}. Use the "
                    f"original, or {SOLVE_AGAIN}."
                )
            self._emulators[key] = Emulator(parts[0], self._calls, self._fitted, parts[1])
        return self._emulators[key]

    def _blueprint(self, configuration: Configuration) -> Blueprint:
        blueprint = Blueprint(configuration, self._starts.get(configuration.key))
        if isinstance(self._model, Superstructure) and blueprint.start is None:
            # It was read after the solve, and the user's variables have other values by now.
            whole, sources = self._model.layout.algebra, configuration.problem.algebra.sources
            initial = dict(zip(map(id, whole.sources), whole.initial.tolist()))
            blueprint.algebra.initial = np.array([initial.get(id(s), math.nan) for s in sources])
        return blueprint

    def _predict_at(
        self, configuration: Configuration, emulator: Emulator, point: np.ndarray
    ) -> Prediction:
        estimates, first = emulator.estimate(point[None]), emulator.sequence.boxes[0].outputs.start
        outputs, errors = (
            dict.fromkeys(self._history._outputs)
            | dict(zip(configuration.outputs, each[0, first:].tolist()))
            for each in (estimates.states, estimates.errors)
        )
        algebra, front = emulator.algebra, self._history._objectives
        if not (front or estimates.errors.any()) and (record := self._record(configuration, point)):
            return Prediction(outputs, errors, record.objective, record.violation)
        [(objective, violation, _)], [values] = emulator.solve(estimates.states)
        if math.isnan(objective):
            return Prediction(outputs, errors, None, None)
        lower, upper = (side[emulator.sequence.searched] for side in (algebra.lower, algebra.upper))
        violation = float(np.maximum(lower - point, point - upper).max(initial=violation))
        objectives = front.named(values[: len(front.maximized)]) if front else {}
        return Prediction(outputs, errors, algebra.sign * objective, violation, objectives)

    def _record(self, configuration: Configuration, point: np.ndarray) -> Record | None:
        """Return a simulated point's record. Another inner solve might find another optimum."""
        own = configuration.samples.find(configuration.space.keys(point[None])[0])
        if own is None or configuration.indices[own] >= len(self._history):
            return None
        record = self._history[configuration.indices[own]]
        return None if record.objective is None else record

    def _defaults(self, configuration: Configuration) -> dict[str, Any]:
        """Return the best point's inputs, and for those that it lacks the configuration's own."""
        defaults = given(self._default.inputs) if self._default else {}
        if not defaults.keys() >= set(configuration.space.names):
            records = (r for r in self._history if r.violation is not None)
            ranked = sorted(records, key=lambda r: self._rank(r, configuration), reverse=True)
            defaults = {k: v for r in ranked for k, v in given(r.inputs).items()} | defaults
        return defaults

    def _rank(self, record: Record, configuration: Configuration) -> tuple[Any, ...]:
        is_other = not configuration.switches.items() <= record.inputs.items()
        violation = 0.0 if record.feasible else record.violation
        return is_other, violation, self._history._sign * (record.objective or 0.0)

    def _flowsheet(self, values: Mapping[str, Any]) -> Configuration:
        """Return the configuration that the values name, with the best point's other disjuncts."""
        chosen = {name: v for name, v in _without_none(values).items() if name in self._fixed}
        for name, value in chosen.items():
            if not isinstance(value, numbers.Real | np.bool_) or value not in (0, 1):
                raise OptionError(f"'{name}' must be 0 or 1, not {value!r:.80}.")
        best = self._default.inputs if self._default else self._fixed
        switches = {name: int(chosen.get(name, best[name] or 0)) for name in self._fixed}
        _settle(switches, set(chosen), self._alternatives)
        if (key := tuple(switches.values())) in self._configurations:
            return self._configurations[key]
        names = ", ".join(name for name, is_on in switches.items() if is_on) or "no disjunct"
        if self._model is None:
            raise OptionError(
                f"Pickled or copied results hold only the flowsheets that were simulated, and not "
                f"that with {names}. Use the original, or {SOLVE_AGAIN}."
            )
        if (found := self._model.configuration_named(switches)) is None:
            raise OptionError(
                f"The model's logic or constraints rule out the flowsheet with {names}. "
                "Give the indicator of each disjunct that differs from the best point's."
            )
        self._configurations[key] = found
        return found


def _alternatives(model: Model) -> list[tuple[str | None, list[str], bool]]:
    """Return for each disjunction, outer ones first, the indicator of the disjunct that holds it,
    those of its members, and whether they exclude each other."""
    return [
        (
            None if part.disjunct is None else part.disjunct.indicator_var.name,
            [member.disjunct.indicator_var.name for member in members],
            members in part.exclusive_groups,
        )
        for part in (model.layout.parts if isinstance(model, Superstructure) else ())
        for members in part.disjunctions
    ]


def _settle(
    switches: dict[str, int],
    named: set[str],
    alternatives: list[tuple[str | None, list[str], bool]],
) -> None:
    """Change the indicators that were not ``named``, where their disjunctions leave no choice."""
    for holder, members, _ in reversed(alternatives):
        is_needed = any(switches[name] for name in named.intersection(members))
        if holder is not None and holder not in named and is_needed:
            switches[holder], named = 1, named | {holder}
    for holder, members, is_exclusive in alternatives:
        others = [name for name in members if name not in named]
        is_decided = is_exclusive and any(switches[name] for name in named.intersection(members))
        if is_decided or (holder is not None and not switches[holder]):
            switches.update(dict.fromkeys(others, 0))
        elif len(others) == 1 and not any(map(switches.get, members)):
            switches[others[0]] = 1


def _by_name(inputs: Any) -> dict[str, Any]:
    if not hasattr(inputs, "items") or hasattr(inputs, "ctype"):
        raise OptionError(f"predict() takes a dict with keys of record.inputs, not {inputs!r:.80}.")
    return {getattr(key, "name", key): value for key, value in inputs.items()}


def _without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values but for None, which a record has for what its flowsheet does not search."""
    return {name: value for name, value in values.items() if value is not None}


def _unknown(name: Any, known: list[str]) -> str:
    return (
        f"{name!r:.80} is no key of record.inputs: it is not searched, being fixed, an output or "
        f"computed from others, or is misspelt. {suggestion(name, known)}"
    )


def _coordinate(axis: Axis, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> float:
    """Return an axis's coordinate by the ``values`` or, without any, by the ``defaults``."""
    own = {name: values[name] for name in axis.columns if name in values}
    default = axis.coordinate(defaults)
    if not own:
        if math.isnan(default):
            raise OptionError(f"Give '{axis.name}' a value: no simulated point has one to take.")
        return min(max(default, axis.lower), axis.upper)
    for name, value in own.items():
        if not (is_finite_number(value) or (isinstance(axis, Listed) and isinstance(value, str))):
            kind = "one of its options" if isinstance(axis, Listed) else "a finite number"
            raise OptionError(f"'{name}' must be {kind}, not {value!r:.80}.")
    if isinstance(axis, Listed):
        return _option(axis, own, default)
    value = float(own[axis.name])
    if axis.step and abs(value - round(value)) > 1e-9:
        raise OptionError(f"'{axis.name}' must be a whole number, not {value}.")
    return float(round(value)) if axis.step else value


def _option(axis: Listed, values: Mapping[str, Any], default: float) -> float:
    """Return the position of the one option that has these values, or ``default`` if it has."""
    fitting = fitting_options((value, axis.columns[name]) for name, value in values.items())
    if default in fitting or len(fitting) == 1:
        return default if default in fitting else fitting.pop()
    if fitting:
        raise OptionError(f"{values!r:.200} fits several options of '{axis.name}'. Choose one.")
    if len(values) > 1:
        raise OptionError(f"No option of '{axis.name}' has all of {values!r:.200}.")
    [(name, value)] = values.items()
    options = list(dict.fromkeys(distinct(axis.columns[name])))
    raise OptionError(f"'{name}' must be one of {options!r:.200}, not {value!r:.80}.")
