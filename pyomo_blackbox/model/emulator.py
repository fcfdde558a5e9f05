"""One configuration with an ensemble in place of each black box: predictions with their errors."""

from __future__ import annotations

import copy
import io
import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.spatial import KDTree

from pyomo_blackbox.model.configuration import Configuration
from pyomo_blackbox.model.inner_problem import UNDEFINED, InnerProblem, InnerSolution
from pyomo_blackbox.model.readings import without_sentinels
from pyomo_blackbox.model.sequence import BlackBox
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.ensemble import Ensemble

_SAME_CALL = 1e-13  # Of each input's size: an expression may round differently in a batch.
_REACH = 2.0  # An error is carried downstream by the change at so many errors on either side.


class Calls(NamedTuple):
    """One black box's calls at some moment. The attributes are those of ``Readings``."""

    noisy: bool
    inputs: np.ndarray
    returned: np.ndarray
    levels: dict[int, list[float]]
    misfed: list[int]
    errors: np.ndarray

    @staticmethod
    def of(box: BlackBox) -> Calls:
        """Return the calls so far. The arrays are views of a record that is only appended to."""
        readings = copy.copy(box).readings  # If it has none yet, the search makes its own.
        about = box.simulator.noisy, box.calls.inputs
        levels, misfed = dict(readings.levels), list(readings.misfed)
        return Calls(*about, readings.returned, levels, misfed, box.calls.errors)

    def training_outputs(self) -> np.ndarray:
        """Return the outputs without sentinels, except for one that has had no other value."""
        outputs = without_sentinels(self.returned)
        outputs[self.misfed] = np.nan
        return np.where(np.isnan(outputs).all(axis=0), self.returned, outputs)


class Blueprint:
    """A configuration's calculation sequence and algebra, apart from the run and the user's model.

    Attributes:
        start: The inner variables from which each solve starts, if not the algebra's own.
        pools: The places of the black boxes that are fitted together, each group with whether it
            is *joint*: modelled as one black box with all their outputs.
        ranges: For each black box, the lower and upper bounds of its features.
    """

    def __init__(self, configuration: Configuration, start: np.ndarray | None) -> None:
        problem, boxes = configuration.problem, configuration.problem.boxes
        self.algebra, rewrite = problem.algebra.detached()
        self.sequence = problem.sequence.detached(self.algebra, rewrite)
        self.numbers, self.tolerance, self.start = configuration.numbers, problem.tolerance, start
        places = {box: place for place, box in enumerate(boxes)}
        self.pools = [([k], False) for box, k in places.items() if box.shared_simulator is None]
        self.pools += [
            ([places[box] for box in shared.instances], shared.is_multi_output)
            for shared in problem.sequence.shared_simulators
        ]
        # The bounds of a fed input say little of what it gets. The last stand for any expression.
        bounds = np.c_[[problem.algebra.lower, problem.algebra.upper], [-np.inf, np.inf]]
        bounds[:, problem.sequence.following] = bounds[:, -1:]
        bounds[:, problem.sequence.searched] = problem.space.lower, problem.space.upper
        self.ranges = [
            bounds[:, [e.index() if e.is_variable_type() else -1 for e in box.features.expressions]]
            for box in boxes
        ]

    def dumps(self) -> bytes | str:
        """Return a pickle of a blueprint that has not been used, or why there can be none."""
        stream = io.BytesIO()
        try:
            _AlgebraPickler(stream).dump(self)
        except RecursionError:
            return "an expression is nested too deeply to be pickled"
        except pickle.PicklingError as error:
            return str(error)
        return stream.getvalue()


class _AlgebraPickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, pyo.ExternalFunction):  # It would bring the user's whole model along.
            raise pickle.PicklingError(f"the ExternalFunction '{obj.name}' is not pickled")
        return NotImplemented


class Estimates(NamedTuple):
    """Predicted states, one a row, and their errors by source.

    ``carried`` has, for each output that feeds a black box, how all outputs change if that one is
    a standard error too high. ``own`` has the errors that the other outputs add themselves.
    """

    states: np.ndarray
    carried: np.ndarray
    own: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard errors, with the sources taken to be independent."""
        return np.sqrt(self.own**2 + (self.carried**2).sum(axis=0))


class Emulator:
    """Predicts the states of one configuration, and solves its algebra there.

    Args:
        calls: Those of each of the run's black boxes, by its number.
        fitted: The ensembles so far, which all configurations of a run share.
        solver: The user's own solver for the inner problem, if any.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        calls: Mapping[int, Calls],
        fitted: dict[Hashable, Ensemble],
        solver: Any,
    ) -> None:
        self.algebra, self.sequence = blueprint.algebra, blueprint.sequence
        self.calls = [calls[number] for number in blueprint.numbers]
        self._blueprint, self._fitted, self._solver = blueprint, fitted, solver

    @cached_property
    def _stand_ins(self) -> list[_StandIn]:
        blueprint, boxes = self._blueprint, self.sequence.boxes
        features = [_padded(box.features(each.inputs)) for box, each in zip(boxes, self.calls)]
        stand_ins: dict[int, _StandIn] = {}
        for pool, is_joint in blueprint.pools:
            inputs, calls = [features[k] for k in pool], [self.calls[k] for k in pool]
            ranges = np.array([blueprint.ranges[k] for k in pool])
            ranges = _padded(np.array([ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)]))
            data = _training_set(inputs, calls, is_joint)
            key = tuple(blueprint.numbers[k] for k in pool), data.inputs.tobytes(), ranges.tobytes()
            if key not in self._fitted:
                self._fitted[key] = Ensemble(data, calls[0].noisy, ranges)
            ensemble = self._fitted[key]
            if not is_joint:
                stand_ins |= dict.fromkeys(pool, _StandIn(ensemble, slice(None), inputs, calls))
            for place, k in enumerate(pool) if is_joint else ():
                columns = slice(place, None, len(pool))
                stand_ins[k] = _StandIn(ensemble, columns, [features[k]], [self.calls[k]])
        return [stand_ins[k] for k in range(len(boxes))]

    def estimate(self, points: np.ndarray) -> Estimates:
        """Return the states at the points, with each error carried through the boxes downstream."""
        boxes, states = self.sequence.boxes, self.sequence.blank_states(points)
        fed = sorted({link.source for box in boxes for link in box.links})
        own, carried = np.zeros(states.shape), np.zeros((len(fed), *states.shape))
        for box, stand_in in zip(boxes, self._stand_ins):
            means, errors = stand_in.predict(box.features(box.batch_inputs(states)))
            states[:, box.outputs], sources = means, [link.source for link in box.links]
            if len(moving := np.flatnonzero(carried[:, :, sources].any(axis=(1, 2)))):
                moved = states + np.multiply.outer([_REACH, -_REACH], carried[moving])
                inputs = box.features(box.batch_inputs(moved.reshape(-1, states.shape[1])))
                (up, down), aside = np.reshape(stand_in.predict(inputs), (2, *moved.shape[:3], -1))
                size = np.hypot(up - means, down - means) / (_REACH * 2**0.5)
                carried[moving, :, box.outputs] = np.copysign(np.nan_to_num(size), up - down)
                is_moved = np.any(carried[:, :, sources], axis=(0, 2))
                errors[is_moved] = np.maximum(errors, aside.mean(axis=(0, 1)))[is_moved]
            errors[np.isinf(own[:, sources]).any(axis=1)] = np.inf
            own[:, box.outputs] = errors
            for changes, slot in zip(carried, fed):
                if box.outputs.start <= slot < box.outputs.stop:
                    is_finite = np.isfinite(own[:, slot])
                    changes[is_finite, slot], own[is_finite, slot] = own[is_finite, slot], 0
        return Estimates(states, carried, own)

    def solve(self, states: np.ndarray) -> tuple[list[InnerSolution], np.ndarray]:
        """Return each state's inner solution, and a row of all objectives and then the bodies.

        The objectives are minimized. The inputs that follow from outputs are set anew.
        """
        states, known = states.copy(), self.sequence.known
        whole = [known.index(index) for index in self.algebra.whole_outputs]
        states[:, whole] = np.rint(states[:, whole])
        for box in self.sequence.boxes:
            box.batch_inputs(states)
        # An inner problem learns from its solves, so a used one might answer differently.
        problem = self._new_inner_problem() if self._inner_problem.indices else self._inner_problem
        solutions, x = [], np.full((len(states), len(self.algebra.x)), np.nan)
        for state, row in zip(states.tolist(), x):
            solution = UNDEFINED
            if np.isfinite(state).all():
                solution = problem.solve(state, self._blueprint.start, simulated=False)
            if np.isfinite(solution.objective):
                row[known] = state
                row[problem.indices] = [] if solution.inner is None else solution.inner
            solutions.append(solution)
        return solutions, self._expressions.batch_values(x)

    def _new_inner_problem(self) -> InnerProblem:
        tolerance, rng = self._blueprint.tolerance, np.random.default_rng(0)
        return InnerProblem(self.algebra, self.sequence.known, tolerance, rng, self._solver)

    @cached_property
    def _inner_problem(self) -> InnerProblem:
        return self._new_inner_problem()

    @cached_property
    def _expressions(self) -> CompiledExpressions:
        algebra = self.algebra
        return CompiledExpressions(
            [*algebra.objectives, *(r.body for r in algebra.rows)], algebra.x
        )


def _padded(features: np.ndarray) -> np.ndarray:
    """Give a black box whose inputs are all constant one feature, which is too."""
    return features if features.shape[1] else np.zeros((len(features), 1))


def _training_set(inputs: list[np.ndarray], calls: list[Calls], is_joint: bool) -> TrainingSet:
    """Return the calls of a pool, with a joint one's outputs dealt in turn."""
    features, tables = np.vstack(inputs), [each.training_outputs() for each in calls]
    if not is_joint:
        errors = np.vstack([each.errors for each in calls])
        return TrainingSet.of(features, np.vstack(tables), errors=errors)
    features, rows = np.unique(features, axis=0, return_inverse=True)
    outputs = np.full((len(features), tables[0].shape[1], len(tables)), np.nan)
    ends = np.cumsum([len(table) for table in tables])
    for place, (own, table) in enumerate(zip(np.split(rows.ravel(), ends[:-1]), tables)):
        outputs[own, :, place] = table
    return TrainingSet.of(features, outputs.reshape(len(features), -1))


class _StandIn:
    """Gives a black box's outputs: those of an exact call if there was one, else the ensemble's.

    ``columns`` are its outputs among the ensemble's, and ``inputs`` the features of ``calls``.
    An output with few levels, such as a flag, gets the nearest of them.
    """

    def __init__(
        self, ensemble: Ensemble, columns: slice, inputs: list[np.ndarray], calls: list[Calls]
    ) -> None:
        self._ensemble, self._columns = ensemble, columns
        features, returned = np.vstack(inputs), np.vstack([each.returned for each in calls])
        is_exact = ~np.isnan(returned).all(axis=1) & (not calls[0].noisy)
        self._features, self._returned = features[is_exact], returned[is_exact]
        # Levels that one instance has seen, or that were read earlier, may not be all.
        seen = {p: np.unique(returned[~np.isnan(returned[:, p]), p]) for p in calls[0].levels}
        self._levels = {p: v for p, v in calls[0].levels.items() if np.array_equal(seen[p], v)}
        self._sizes = np.abs(features).max(axis=0, initial=1e-100)
        self._tree = KDTree(self._features / self._sizes)

    def predict(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and their standard errors, each of shape (rows, outputs)."""
        features = _padded(features)
        means, errors = (each[:, self._columns] for each in self._ensemble.predict(features))
        for position, levels in self._levels.items():
            mean = means[:, position]
            nearest = np.take(levels, np.abs(mean[:, None] - levels).argmin(axis=1)) + 0 * mean
            errors[:, position] = np.hypot(errors[:, position], nearest - mean)
            means[:, position] = nearest
        if len(self._features):
            scaled = np.clip(np.nan_to_num(features / self._sizes, nan=2), -2, 2)
            rows = self._tree.query(scaled)[1]
            is_same = np.isclose(features, self._features[rows], _SAME_CALL, 0).all(axis=1)
            is_known = is_same[:, None] & ~np.isnan(self._returned[rows])
            means[is_known], errors[is_known] = self._returned[rows][is_known], 0
        return means, errors
