"""Fitting a surrogate to each black box, propagating their errors, and linearizing them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_blackbox.model.algebra import Algebra
from pyomo_blackbox.model.sequence import BlackBox, CalculationSequence, SharedSimulator
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess, Tuning
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.training import BlackBoxTrainer, OwnCalls, output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, spans_wide_range

# The surrogates of black boxes that run one function, for little more than the work of one.
#
# Both classes are used alike: ``begin`` a fit, and then ``fit`` the instances in their order.

# Gives the input transforms for some black boxes, a centre and their calls' inputs.
Transforms = Callable[[Sequence[BlackBox], np.ndarray, np.ndarray], list[InputTransform]]

_TUNED_INSTANCES = 3  # The others take over the hyperparameters of the last of these.


class PooledCalls:
    """Fits each instance to its own calls nearby, and to the nearest of the other instances'."""

    def __init__(self, shared_simulator: SharedSimulator, transforms_of: Transforms) -> None:
        self._shared_simulator = shared_simulator
        self._transforms_of = transforms_of
        first = shared_simulator.instances[0]
        groups = output_groups(len(first.port.outputs))
        tuned = shared_simulator.instances[
            :: -(-len(shared_simulator.instances) // _TUNED_INSTANCES)
        ]
        self._trainers = {box: BlackBoxTrainer(groups, first.simulator.noisy) for box in tuned}
        self._last_tuned = first

    def fork(self) -> PooledCalls:
        """Return a copy that is tuned apart from this one."""
        other = copy.copy(self)
        other._trainers = {box: trainer.fork() for box, trainer in self._trainers.items()}
        return other

    def begin(self) -> None:
        """Gather the instances' calls."""
        instances = self._shared_simulator.instances
        features = instances[0].pooled_features()
        outputs = np.vstack([box.readings.training_outputs() for box in instances])
        used = np.flatnonzero(~np.isnan(outputs).all(axis=1))
        first = rows = np.arange(len(used))
        if not instances[0].simulator.noisy:  # One call may be on the record of several instances.
            table = np.nan_to_num(np.hstack([features, outputs])[used], nan=np.inf)
            _, first, rows = np.unique(table, axis=0, return_index=True, return_inverse=True)
        errors = np.vstack([box.calls.errors for box in instances])[used[first]]
        self._calls = TrainingSet.of(features[used[first]], outputs[used[first]], errors=errors)
        ends = np.searchsorted(used, np.cumsum([len(box.calls) for box in instances]))
        self._rows = dict(zip(instances, np.split(rows.ravel(), ends[:-1])))
        self._transforms: list[InputTransform] = []

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BlackBoxSurrogate | None:
        """Return the instance's surrogate, or None if an output has no value."""
        calls, instances = self._calls, self._shared_simulator.instances
        if not len(calls) or not PARAMETERS.gp_share_between_instances:
            return None
        self._transforms = self._transforms or self._transforms_of(instances, centre, calls.inputs)
        transforms = [replace(transform, centre=centre) for transform in self._transforms]
        own = OwnCalls(np.zeros(len(calls), dtype=bool), len(box.varying))
        own.is_own[self._rows[box]] = True
        if box not in self._trainers:
            return self._trainers[self._last_tuned].condition(calls, transforms[0], own)
        self._last_tuned = box
        return self._trainers[box].fit(calls, transforms, tuning, own)


class JointOutputs:
    """Fits instances that always get the same variables as one black box with all their outputs."""

    def __init__(self, shared_simulator: SharedSimulator, transforms_of: Transforms) -> None:
        self._instances, self._transforms_of = shared_simulator.instances, transforms_of
        count = len(shared_simulator.instances)
        each = len(shared_simulator.instances[0].port.outputs)
        groups = output_groups(count * each)
        if len(groups) == 1 < len(output_groups(each)):
            groups = list(np.arange(count * each).reshape(each, count))
        self._trainer = BlackBoxTrainer(groups, noisy=False)
        self._surrogates: dict[BlackBox, BlackBoxSurrogate] = {}

    def fork(self) -> JointOutputs:
        """Return a copy that is tuned apart from this one."""
        other = copy.copy(self)
        other._trainer = self._trainer.fork()
        return other

    def begin(self) -> None:
        """Forget the last fit."""
        self._surrogates = {}

    def fit(self, box: BlackBox, centre: np.ndarray, tuning: Tuning) -> BlackBoxSurrogate | None:
        """Return the instance's surrogate, or None if no point has succeeded in every instance."""
        is_first = box is self._instances[0] and PARAMETERS.gp_share_between_instances
        if is_first and len(calls := self._common_calls()):
            transforms = self._transforms_of([box], centre, calls.inputs)
            if joint := self._trainer.fit(calls, transforms, tuning):
                self._surrogates = dict(zip(self._instances, joint.split(len(self._instances))))
        return self._surrogates.get(box)

    def _common_calls(self) -> TrainingSet:
        """Return the points at which every instance gave values, with its outputs dealt in turn."""
        records, tables = [], [box.readings.training_outputs() for box in self._instances]
        for box, table in zip(self._instances, tables):
            used = np.flatnonzero(~np.isnan(table).all(axis=1))
            features = map(tuple, box.features(box.calls.inputs[used]).tolist())
            records.append(dict(zip(features, used.tolist())))
        common = [key for key in records[0] if all(key in record for record in records)]
        rows = ([record[key] for key in common] for record in records)
        outputs = np.stack([table[own] for table, own in zip(tables, rows)], axis=2)
        return TrainingSet.of(np.array(common), outputs.reshape(len(common), outputs[:1].size))


class SurrogateFitter:
    """Fits each black box, exact or noisy, in its own inputs. Each fit starts from the last.

    The calls at the ``hidden`` points are left out.
    """

    def __init__(
        self, algebra: Algebra, sequence: CalculationSequence, hidden: Iterable[np.ndarray] = ()
    ) -> None:
        self._sequence = sequence
        self._lower, self._upper = np.r_[algebra.lower, -np.inf], np.r_[algebra.upper, np.inf]
        self._lower[sequence.searched] = sequence.space.lower
        self._upper[sequence.searched] = sequence.space.upper
        self._trainers = [
            BlackBoxTrainer(output_groups(len(box.port.outputs)), box.simulator.noisy)
            for box in sequence.boxes
        ]
        self._shared = {
            shared_simulator: (JointOutputs if shared_simulator.is_multi_output else PooledCalls)(
                shared_simulator, self._transforms
            )
            for shared_simulator in sequence.shared_simulators
        }
        self._hidden: list[list[int]] = [[] for _ in sequence.boxes]
        for point in hidden:
            self._hide(sequence.blank_state(point.tolist()))

    def hide_from(self, rows: Iterable[int]) -> None:
        """Leave out each black box's calls from its row on."""
        boxes = self._sequence.boxes
        self._hidden = [list(range(row, len(box.calls))) for box, row in zip(boxes, rows)]

    def fork(self) -> SurrogateFitter:
        """Return a fitter that starts from this one's hyperparameters, and goes its own way."""
        other = copy.copy(self)
        other._trainers = [trainer.fork() for trainer in self._trainers]
        other._shared = {
            shared_simulator: shared.fork() for shared_simulator, shared in self._shared.items()
        }
        return other

    def fit(
        self, point: np.ndarray, tuning: Tuning = Tuning.IMPROVE
    ) -> list[BlackBoxSurrogate] | None:
        """Return a surrogate for each black box, around the inputs that it gets at ``point``.

        The result is None while some output has no value, or if an input is undefined there.
        With ``Tuning.KEEP``, hyperparameters are not tuned even if that is due.
        """
        state = self._sequence.blank_state(point.tolist())
        surrogates = []
        for shared in self._shared.values():
            shared.begin()
        for number, box in enumerate(self._sequence.boxes):
            inputs = box.inputs(state)
            if not np.isfinite(inputs).all():
                return None
            centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
            surrogate = (
                self._shared[box.shared_simulator].fit(box, centre, tuning)
                if box.shared_simulator
                else None
            )
            surrogate = surrogate or self._fit_alone(number, centre, row, tuning)
            if surrogate is None:
                return None
            true = None if box.simulator.noisy else box.readings.ordinary_outputs(row)
            state[box.outputs] = true or surrogate.predict(centre[None])[0].tolist()
            surrogates.append(surrogate)
        return surrogates

    def _hide(self, state: list[float]) -> None:
        for box, rows in zip(self._sequence.boxes, self._hidden):
            row = box.calls.find(box.inputs(state))
            outputs = None if row is None else box.calls.outputs_of(row)
            if row is None or outputs is None:
                return
            rows.append(row)
            state[box.outputs] = outputs

    def _fit_alone(
        self, number: int, centre: np.ndarray, row: int | None, tuning: Tuning
    ) -> BlackBoxSurrogate | None:
        """Fit to the black box's own calls, of which ``row`` is the one at the centre."""
        box = self._sequence.boxes[number]
        outputs = box.readings.training_outputs(centre)
        is_used = ~np.isnan(outputs).all(axis=1)
        is_used[[other for other in self._hidden[number] if other != row]] = False
        is_used[box.calls.repeats] = False
        if not is_used.any():
            return None
        features, errors = box.features(box.calls.inputs[is_used]), box.calls.errors[is_used]
        calls = TrainingSet.of(features, outputs[is_used], errors=errors)
        transforms = self._transforms([box], centre, calls.inputs)
        return self._trainers[number].fit(calls, transforms, tuning)

    def _transforms(
        self, boxes: Sequence[BlackBox], centre: np.ndarray, inputs: np.ndarray
    ) -> list[InputTransform]:
        """Return the linear input transform and, if a range is wide, one with logarithms."""
        features = (box.features.expressions for box in boxes)
        # The last bounds, which are infinite, stand for any expression.
        indices = [[e.index() if e.is_variable_type() else -1 for e in each] for each in features]
        places = np.array(indices, dtype=int)
        lower, upper = self._lower[places].min(axis=0), self._upper[places].max(axis=0)
        bounded = np.isfinite(upper - lower) & (upper > lower)
        seen = np.ptp(inputs, axis=0)
        width = np.where(
            bounded, upper - lower, np.where(seen > 0, seen, np.abs(centre) + (centre == 0))
        )
        wide = bounded & spans_wide_range(lower, upper) & (inputs > 0).all(axis=0) & (centre > 0)
        transforms = [InputTransform.linear(centre, width)]
        if wide.any():
            ratios = np.where(wide, upper / np.where(wide, lower, 1), 1)
            transforms.append(InputTransform(centre, np.where(wide, np.log(ratios), width), wide))
        return transforms


def processes_at(
    sequence: CalculationSequence, surrogates: Sequence[BlackBoxSurrogate], points: np.ndarray
) -> Iterator[tuple[GaussianProcess, np.ndarray]]:
    """Yield each Gaussian process, with the inputs that its black box would get at ``points``."""
    for surrogate, inputs in zip(surrogates, _inputs_at(sequence, surrogates, points)):
        yield from ((process, inputs) for process in surrogate.processes)


def sample_surrogates(
    sequence: CalculationSequence,
    surrogates: Sequence[BlackBoxSurrogate],
    points: np.ndarray,
    rng: np.random.Generator,
) -> list[BlackBoxSurrogate]:
    """Return a posterior draw of each surrogate, in the region of ``points``."""
    inputs = _inputs_at(sequence, surrogates, points)
    return [surrogate.sample(own, rng) for surrogate, own in zip(surrogates, inputs)]


def propagate_errors(
    sequence: CalculationSequence,
    surrogates: Sequence[BlackBoxSurrogate],
    point: np.ndarray,
    calls: float,
) -> np.ndarray:
    """Return how the state at ``point`` changes if one output is a standard error too high.

    The errors are those of a mean of so many ``calls``, and pass through the black boxes
    downstream. There is a row for each output, and a column for each slot of the state.
    """
    inputs = _inputs_at(sequence, surrogates, point[None])
    errors = np.concatenate([s.standard_errors(x[0], calls) for s, x in zip(surrogates, inputs)])
    states = sequence.blank_states(np.tile(point, (1 + len(errors), 1)))
    slots = np.concatenate([np.arange(states.shape[1])[box.outputs] for box in sequence.boxes])
    shifts = np.zeros(states.shape)
    shifts[1 + np.arange(len(slots)), slots] = errors
    for box, surrogate in zip(sequence.boxes, surrogates):
        predicted = surrogate.predict(box.features(box.batch_inputs(states)))
        states[:, box.outputs] = predicted + shifts[:, box.outputs]
    return states[1:] - states[0]


def _inputs_at(
    sequence: CalculationSequence, surrogates: Sequence[BlackBoxSurrogate], points: np.ndarray
) -> list[np.ndarray]:
    """Return each black box's inputs at ``points``, with the outputs upstream predicted."""
    states, inputs = sequence.blank_states(points), []
    for box, surrogate in zip(sequence.boxes, surrogates):
        features = box.features(box.batch_inputs(states))
        states[:, box.outputs] = surrogate.predict(features)
        inputs.append(np.nan_to_num(features))
    return inputs


@dataclass(frozen=True)
class Tangent:
    """The linear surrogate outputs + jacobian_matrix (x - centre), exact at a simulated point.

    It serves feasibility restoration: a Gaussian process's roundoff hides residuals below 1e-9.
    """

    centre: np.ndarray
    outputs: np.ndarray
    jacobian_matrix: np.ndarray
    spread: np.ndarray

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        return self.outputs + (inputs - self.centre) @ self.jacobian_matrix.T

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.predict(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.jacobian_matrix

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), len(x)))


def tangents_at(
    sequence: CalculationSequence,
    models: Sequence[BlackBoxSurrogate],
    point: np.ndarray,
    radius: float,
    flat: bool,
) -> list[Tangent]:
    """Return each surrogate's linearization at ``point``, for a trust region of this radius.

    With ``flat``, the Jacobians are zero, which makes a step one of direct substitution.
    """
    state, tangents = sequence.blank_state(point.tolist()), []
    for box, model in zip(sequence.boxes, models):
        inputs = box.inputs(state)
        centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
        true = box.readings.ordinary_outputs(row)
        state[box.outputs] = outputs = true or model.values(centre).tolist()
        jacobian_matrix = model.jacobian(centre) * (not flat)
        tangents.append(Tangent(centre, np.array(outputs), jacobian_matrix, radius * model.spread))
    return tangents
