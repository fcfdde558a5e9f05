"""Fitting a surrogate to each black box of a flowsheet, and propagating their uncertainty."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pyomo_blackbox.problem.reading.algebra import Algebra
from pyomo_blackbox.problem.reading.flowsheet import BlackBox, Flowsheet
from pyomo_blackbox.problem.surrogate_model.sharing import JointOutputs, PooledCalls
from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess, Tuning
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.training import BlackBoxTrainer, output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, spans_wide_range


class SurrogateFitter:
    """Fits each black box, exact or noisy, in its own inputs. Each fit starts from the last.

    The calls at the ``hidden`` points are left out.
    """

    def __init__(
        self, algebra: Algebra, flowsheet: Flowsheet, hidden: Iterable[np.ndarray] = ()
    ) -> None:
        self._flowsheet = flowsheet
        self._lower, self._upper = np.r_[algebra.lower, -np.inf], np.r_[algebra.upper, np.inf]
        self._lower[flowsheet.searched] = flowsheet.space.lower
        self._upper[flowsheet.searched] = flowsheet.space.upper
        self._trainers = [
            BlackBoxTrainer(output_groups(len(box.port.outputs)), box.simulator.noisy)
            for box in flowsheet.boxes
        ]
        self._shared = {
            family: (JointOutputs if family.is_abreast else PooledCalls)(family, self._transforms)
            for family in flowsheet.families
        }
        self._hidden: list[list[int]] = [[] for _ in flowsheet.boxes]
        for point in hidden:
            self._hide(flowsheet.blank_state(point.tolist()))

    def fork(self) -> SurrogateFitter:
        """Return a fitter that starts from this one's hyperparameters, and goes its own way."""
        other = copy.copy(self)
        other._trainers = [trainer.fork() for trainer in self._trainers]
        other._shared = {family: shared.fork() for family, shared in self._shared.items()}
        return other

    def fit(
        self, point: np.ndarray, tuning: Tuning = Tuning.IMPROVE
    ) -> list[BlackBoxSurrogate] | None:
        """Return a surrogate for each black box, around the inputs that it gets at ``point``.

        The result is None while some output has no value, or if an input is undefined there.
        With ``Tuning.KEEP``, hyperparameters are not tuned even if that is due.
        """
        state = self._flowsheet.blank_state(point.tolist())
        surrogates = []
        for shared in self._shared.values():
            shared.begin()
        for number, box in enumerate(self._flowsheet.boxes):
            inputs = box.inputs(state)
            if not np.isfinite(inputs).all():
                return None
            centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
            surrogate = self._shared[box.family].fit(box, centre, tuning) if box.family else None
            surrogate = surrogate or self._fit_alone(number, centre, row, tuning)
            if surrogate is None:
                return None
            true = None if row is None or box.simulator.noisy else box.calls.outputs_of(row)
            state[box.outputs] = true or surrogate.predict(centre[None])[0].tolist()
            surrogates.append(surrogate)
        return surrogates

    def _hide(self, state: list[float]) -> None:
        for box, rows in zip(self._flowsheet.boxes, self._hidden):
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
        box = self._flowsheet.boxes[number]
        is_used = ~np.isnan(box.calls.outputs).all(axis=1)
        is_used[[other for other in self._hidden[number] if other != row]] = False
        if not is_used.any():
            return None
        calls = TrainingSet.of(box.features(box.calls.inputs[is_used]), box.calls.outputs[is_used])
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
    flowsheet: Flowsheet, surrogates: Sequence[BlackBoxSurrogate], points: np.ndarray
) -> Iterator[tuple[GaussianProcess, np.ndarray]]:
    """Yield each Gaussian process, with the inputs that its black box would get at ``points``."""
    for surrogate, inputs in zip(surrogates, _inputs_at(flowsheet, surrogates, points)):
        yield from ((process, inputs) for process in surrogate.processes)


def sample_surrogates(
    flowsheet: Flowsheet,
    surrogates: Sequence[BlackBoxSurrogate],
    points: np.ndarray,
    rng: np.random.Generator,
) -> list[BlackBoxSurrogate]:
    """Return a posterior draw of each surrogate, in the region of ``points``."""
    inputs = _inputs_at(flowsheet, surrogates, points)
    return [surrogate.sample(own, rng) for surrogate, own in zip(surrogates, inputs)]


def propagate_errors(
    flowsheet: Flowsheet, surrogates: Sequence[BlackBoxSurrogate], point: np.ndarray, calls: float
) -> np.ndarray:
    """Return how the state at ``point`` changes if one output is a standard error too high.

    The errors are those of a mean of so many ``calls``, and pass through the black boxes
    downstream. There is a row for each output, and a column for each slot of the state.
    """
    inputs = _inputs_at(flowsheet, surrogates, point[None])
    errors = np.concatenate([s.standard_errors(x[0], calls) for s, x in zip(surrogates, inputs)])
    states = flowsheet.blank_states(np.tile(point, (1 + len(errors), 1)))
    slots = np.concatenate([np.arange(states.shape[1])[box.outputs] for box in flowsheet.boxes])
    shifts = np.zeros(states.shape)
    shifts[1 + np.arange(len(slots)), slots] = errors
    for box, surrogate in zip(flowsheet.boxes, surrogates):
        predicted = surrogate.predict(box.features(box.batch_inputs(states)))
        states[:, box.outputs] = predicted + shifts[:, box.outputs]
    return states[1:] - states[0]


def _inputs_at(
    flowsheet: Flowsheet, surrogates: Sequence[BlackBoxSurrogate], points: np.ndarray
) -> list[np.ndarray]:
    """Return each black box's inputs at ``points``, with the outputs upstream predicted."""
    states, inputs = flowsheet.blank_states(points), []
    for box, surrogate in zip(flowsheet.boxes, surrogates):
        features = box.features(box.batch_inputs(states))
        states[:, box.outputs] = surrogate.predict(features)
        inputs.append(np.nan_to_num(features))
    return inputs
