"""What all the calls so far say about the mean outputs around a point."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.reading.flowsheet import BlackBox
from pyomo_blackbox.problem.surrogate_model.fitting import feature_bounds
from pyomo_blackbox.surrogates.outputs import output_groups
from pyomo_blackbox.surrogates.regression import (
    Draws,
    Form,
    Regression,
    Scale,
    Surfaces,
    first_form,
    tune,
)

# A fit takes cubic time in the sites, and tuning takes many fits.
_MOST_CALLS, _MOST_SITES, _MOST_TUNING_SITES = 20_000, 300, 100
# The growth of the data after which a form is tuned, and after which all forms compete again.
_RETUNE, _CONTEST = 1.2, 1.7
_FAR = 0.25  # In ranges. A centre that has moved this far needs a newly tuned form.
_COLD_EVALUATIONS, _WARM_EVALUATIONS = 20, 8
_WIDE_RATIO = 3  # A positive input whose bounds are this far apart may suit a logarithmic axis.


class Beliefs:
    """The regressions of each black box, in its own inputs. ``means`` stand in for the boxes."""

    def __init__(self, problem: Problem, fits: list[list[Regression]]) -> None:
        self._problem, self._fits = problem, fits
        self.means: list[Any] = [
            Surfaces([fit.mean for fit in parts], np.concatenate([_spread(fit) for fit in parts]))
            for parts in fits
        ]

    def states(self, points: np.ndarray) -> np.ndarray:
        return self._problem.surrogate_model.predict_states(self.means, points)

    def bands(self) -> list[Band]:
        return [Band(parts) for parts in self._fits]

    def regressions(self, points: np.ndarray) -> Iterator[tuple[Regression, np.ndarray]]:
        """Each regression, with the inputs that its black box would get at these points."""
        for parts, inputs in zip(self._fits, self._inputs(points)):
            yield from ((fit, inputs) for fit in parts)

    def _inputs(self, points: np.ndarray) -> list[np.ndarray]:
        states = self.states(points)
        return [np.nan_to_num(b.features(b.batch_inputs(states))) for b in self._problem.boxes]

    def sample(self, points: np.ndarray, rng: np.random.Generator) -> list[Any]:
        """Stand-ins that are as plausible as the means, in the region of these points."""
        return [
            Surfaces([fit.sample(inputs, rng) for fit in parts], mean.spread)
            for parts, inputs, mean in zip(self._fits, self._inputs(points), self.means)
        ]

    def errors(self, point: np.ndarray, calls: int) -> np.ndarray:
        """For each output, how the state moves if a mean of so many calls is one error off."""
        boxes, state = self._problem.boxes, self.states(point[None])[0]
        sizes = np.concatenate(
            [fit.errors(x[0], calls) for fit, x in self.regressions(point[None])]
        )
        shifts = np.zeros((len(sizes), len(state)))
        slots = np.concatenate([np.arange(len(state))[box.outputs] for box in boxes])
        shifts[np.arange(len(slots)), slots] = sizes
        states = np.tile(state, (len(shifts), 1))
        for box, mean in zip(boxes, self.means):
            inputs = box.features(box.batch_inputs(states))
            states[:, box.outputs] = mean.predict(inputs) + shifts[:, box.outputs]
        return states - state


class Band:
    """One black box's mean outputs, which ``deviations`` move by so many of their errors."""

    def __init__(self, fits: list[Regression]) -> None:
        self._fits = fits

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        means = np.hstack([fit.mean.predict(inputs) for fit in self._fits])
        if deviations is None or not deviations.any():
            return means
        errors = [np.hstack([fit.errors(x, math.inf) for fit in self._fits]) for x in inputs]
        return means + deviations * np.array(errors)


def _spread(fit: Regression) -> np.ndarray:
    near = fit.draws.means[np.argsort(fit.remoteness)[: 4 * fit.u.shape[1] + 4]]
    spread = np.maximum(np.ptp(near, axis=0), 1e-6 * np.abs(near).max(axis=0))
    return np.where(spread > 0, spread, 1.0)


class Learner:
    """Fits the beliefs. It keeps the forms between fits, and tunes them now and then."""

    def __init__(self, problem: Problem) -> None:
        self._problem, algebra, space = problem, problem.algebra, problem.space
        self._bounds = np.array([np.r_[algebra.lower, -np.inf], np.r_[algebra.upper, np.inf]])
        self._bounds[:, problem.flowsheet.searched] = space.lower, space.upper
        self._lineages = [
            [_Lineage(group) for group in output_groups(len(box.port.outputs))]
            for box in problem.boxes
        ]

    def fork(self) -> Learner:
        """One that begins with these forms, and goes its own way."""
        other = copy.copy(self)
        other._lineages = [list(map(copy.copy, parts)) for parts in self._lineages]
        return other

    def fit(self, point: np.ndarray) -> Beliefs | None:
        """None while some black box has never succeeded."""
        state, fits = self._problem.flowsheet.blank_state(point.tolist()), []
        shared: dict[BlackBox, list[Regression]] = {}
        for box, lineages in zip(self._problem.boxes, self._lineages):
            centre = box.features(np.array([box.inputs(state)], dtype=float))[0]
            if not np.isfinite(centre).all():
                return None
            if box not in shared:
                # Black boxes of one function share a regression, as many as it has room for.
                count = max(_MOST_SITES // max(len(box.calls), 1), 1)
                boxes = [other for other in box.relatives if other not in shared][:count]
                if not (parts := self._regress(boxes, lineages, centre)):
                    return None
                shared |= dict.fromkeys(boxes, parts)
            fits.append(shared[box])
            state[box.outputs] = np.hstack([f.mean.predict(centre[None])[0] for f in fits[-1]])
        return Beliefs(self._problem, fits)

    def _regress(
        self, boxes: list[BlackBox], lineages: list[_Lineage], centre: np.ndarray
    ) -> list[Regression]:
        inputs, outputs = boxes[0].pooled_calls(boxes)
        succeeded = ~np.isnan(outputs[:, 0])
        if not succeeded.any():
            return []
        inputs, outputs = inputs[succeeded], outputs[succeeded]
        scales = self._scales(boxes, inputs)
        if len(inputs) > _MOST_CALLS:
            near = np.argpartition(_distances(scales[0], inputs, centre), _MOST_CALLS)
            inputs, outputs = inputs[near[:_MOST_CALLS]], outputs[near[:_MOST_CALLS]]
        draws = Draws.gather(inputs, outputs, boxes[0].simulator.noisy)
        return [lineage.fit(draws, centre, scales) for lineage in lineages]

    def _scales(self, boxes: list[BlackBox], inputs: np.ndarray) -> list[Scale]:
        """The inputs as they are and, if any has a wide positive range, with logarithms."""
        lower, upper = feature_bounds(boxes, *self._bounds)
        bounded = np.isfinite(upper - lower) & (upper > lower)
        low, seen = inputs.min(axis=0), np.ptp(inputs, axis=0)
        lower = np.where(bounded, lower, low)
        upper = np.where(bounded, upper, low + np.where(seen > 0, seen, np.abs(low) + 1))
        wide = (lower > 0) & (upper > _WIDE_RATIO * lower) & (low > 0)
        choices = [np.zeros_like(wide), wide] if wide.any() else [wide]
        return [Scale(lower, upper, logarithmic) for logarithmic in choices]


def _distances(scale: Scale, inputs: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.linalg.norm(scale(inputs) - scale(centre), axis=-1)


class _Lineage:
    """The forms of one group of outputs: with either scale, and with either link."""

    def __init__(self, group: slice) -> None:
        self._group = group
        self._forms: dict[tuple[int, bool], Form] = {}
        self._winner = (0, False)
        self._tuned_at = self._contested_at = 0  # In calls.
        self._centre = np.empty(0)

    def fit(self, draws: Draws, centre: np.ndarray, scales: list[Scale]) -> Regression:
        draws = draws.of_outputs(self._group)
        distances, calls = _distances(scales[0], draws.inputs, centre), draws.counts.sum()
        links = (False, True) if draws.sign.any() else (False,)
        kinds = [(number, link) for number in range(len(scales)) for link in links]
        if calls >= _CONTEST * self._contested_at or self._winner not in kinds:
            self._contested_at = calls
        elif (
            calls >= _RETUNE * self._tuned_at or _distances(scales[0], self._centre, centre) > _FAR
        ):
            kinds = [self._winner]
        else:
            kinds = []
        if kinds:
            most = max(_MOST_TUNING_SITES, min(12 * len(centre), _MOST_SITES))
            self._tune(draws.thinned(distances, most), centre, scales, kinds)
            self._tuned_at, self._centre = calls, centre
        return Regression(draws.thinned(distances, _MOST_SITES), centre, self._forms[self._winner])

    def _tune(
        self, draws: Draws, centre: np.ndarray, scales: list[Scale], kinds: list[tuple[int, bool]]
    ) -> None:
        forms, costs = dict(self._forms), {}
        for kind in kinds:
            scale = scales[kind[0]]
            if kind not in forms:
                _, forms[kind] = tune(draws, centre, first_form(scale, kind[1]), _COLD_EVALUATIONS)
            form = replace(forms[kind], scale=scale)
            costs[kind], forms[kind] = tune(draws, centre, form, _WARM_EVALUATIONS)
        self._forms, self._winner = forms, min(costs, key=costs.__getitem__)
