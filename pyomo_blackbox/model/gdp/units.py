"""What is known of each unit of a superstructure: one surrogate for all the flowsheets it is in."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.gdp.layout import Layout, Limit, Propagation, Ranges
from pyomo_blackbox.model.reading import Part
from pyomo_blackbox.model.readings import LARGEST_LEVEL, without_sentinels
from pyomo_blackbox.model.variables import MOST_INDICATORS, Bounds, option_codes
from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.measurements import merged
from pyomo_blackbox.surrogates.noise import Heteroscedastic
from pyomo_blackbox.surrogates.training import output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, box_cox, identity

_MOST_CALLS = 40  # Of one unit, spread as evenly as they can be. Pooled or noisy, thrice as many.
_POINTS_AN_INPUT, _MOST_POINTS = 10, 80
_LISTED_CORNERS = 5  # Up to so many inputs, every corner of their box is among the points.
_REACH = 10  # In spans of an output's values so far: how far beyond them it may be predicted.
_MOST_DOUBT = 0.5  # In the same spans: the largest standard deviation.
_SPANNING_STEP, _SPANNING_REACH = 1e-3, 0.5  # Calls so far apart show a slope.
_SPANNED, _UNSEEN_SLOPE = 0.02, 8.0  # Farther from their hull, it may change by so many spans.
_PREDICTED = 1e-3  # Of the interquartile range of an output.
_INPUT_PLAY = 0.25  # With more, the inputs may miss the points' hull by this share of the box.


class Envelope(NamedTuple):
    """A row for each of some points: the least and the most of the inputs and then the outputs."""

    low: np.ndarray
    high: np.ndarray


class UnitModels:
    """The model of each unit, which is fitted again only when it has new calls."""

    def __init__(self, layout: Layout, ranges: Ranges) -> None:
        self._units, self._propagation = layout.units, Propagation(layout, 0.0)
        self._ranges = self._propagation.ranges({}) or ranges
        self._models: dict[Unit, UnitModel] = {}

    def of(self, unit: Unit) -> UnitModel | None:
        """Return a unit's model. None until a call of it, or of one that is alike, succeeds."""
        alike = [each for each in unit.alike if each.part in self._ranges.given]
        if not any(each.n_successes for each in alike):
            return None
        known = self._models.get(alike[0])
        if known is None or known.n_calls != sum(len(each.calls) for each in alike):
            ends = np.array([self._input_bounds(each, self._ranges) for each in alike])
            new = UnitModel(alike, (ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)))
            new.n_informative = known.count_informative(alike) if known else new.n_calls
            known = self._models[alike[0]] = new
        return known

    def n_informative(self, units: Iterable[Unit]) -> int:
        """Return the calls of some units that their surrogates had not predicted."""
        return sum(model.n_informative for model in {*map(self.of, units)} if model)

    def envelopes(self, visited: np.ndarray) -> tuple[dict[Unit, Envelope], Ranges | None]:
        """Return what each unit may be able to do, and the ranges that this leaves.

        The envelopes take in the inputs at the ``visited`` values of the layout's variables.
        """
        ranges: Ranges | None = self._ranges
        envelopes: dict[Unit, Envelope] = {}
        # The first pass shows what the units upstream can feed, which the second then covers.
        for is_first in (True, False):
            if ranges is None:
                break
            envelopes = {
                unit: model.envelope(self._input_bounds(unit, ranges), visited[:, unit.inputs])
                for unit in self._units
                if unit.part in ranges.given and (model := self.of(unit))
            }
            ranges = self._propagation.ranges(_limits(envelopes, with_inputs=not is_first))
        return envelopes, ranges

    @staticmethod
    def _input_bounds(unit: Unit, ranges: Ranges) -> Bounds:
        lower, upper = ranges.given[unit.part]
        return lower[unit.inputs], upper[unit.inputs]


def _limits(envelopes: Mapping[Unit, Envelope], with_inputs: bool) -> dict[Part, list[Limit]]:
    limits: dict[Part, list[Limit]] = {}
    for unit, (low, high) in envelopes.items():
        kept = slice(0 if with_inputs else len(unit.inputs), None)
        limit = (unit.inputs + unit.outputs)[kept], low.min(axis=0)[kept], high.max(axis=0)[kept]
        limits.setdefault(unit.part, []).append(limit)
    return limits


class UnitModel:
    """One surrogate for the whole range of the inputs of some units that are alike.

    ``surrogate`` is None while they have only one call, or if no input varies.
    """

    def __init__(self, units: list[Unit], bounds: Bounds) -> None:
        self._varying, simulator = units[0].varying, units[0].simulator
        self._called = np.vstack([unit.calls.inputs[:, self._varying] for unit in units])
        self.n_calls = self.n_informative = len(self._called)
        self._counts, self._is_noisy = [len(unit.calls) for unit in units], simulator.noisy
        reported = np.vstack([unit.calls.outputs for unit in units])
        outputs = without_sentinels(reported)
        self._failed = np.isnan(outputs).any(axis=1)
        if self._failed.all():  # The subsolvers must have some number, and not 1e20.
            outputs = np.clip(reported, -LARGEST_LEVEL, LARGEST_LEVEL)
            self._failed = np.isnan(outputs[:, 0])
        categories = simulator.wiring.categories
        self._options = [len(categories.get(position, ())) for position in self._varying]
        inputs, outputs = self._called[~self._failed], outputs[~self._failed]
        lower, upper = self._box(bounds)
        seen = np.ptp(inputs, axis=0)
        width = np.where(seen > 0, np.minimum(upper - lower, 4 * seen), upper - lower)
        counts = np.array(self._options, dtype=int)
        widths = [_encoded(np.empty(0), count).shape[1] for count in self._options]
        self._scale = np.where((width > 0) & (counts == 0), width, 1.0).repeat(
            np.array(widths, dtype=int)
        )
        most = _MOST_CALLS * (3 if simulator.noisy or len(units) > 1 else 1)
        kept = _spread_out(self._features(inputs) / self._scale, most, not simulator.noisy)
        self._inputs, self._outputs = inputs[kept], outputs[kept]
        self._stated = np.vstack([unit.calls.errors for unit in units])[~self._failed][kept]
        self.surrogate = self._fit() if self._varying and len(kept) > 1 else None

    def _fit(self) -> BlackBoxSurrogate:
        features = self._features(self._inputs)
        transform = InputTransform.linear(features[0], self._scale)
        calls = TrainingSet.of(features, self._outputs, errors=self._stated)
        calls = merged(calls) if self._is_noisy else calls
        noise, links = (Heteroscedastic(), identity) if self._is_noisy else (None, box_cox)
        return BlackBoxSurrogate(
            [
                GaussianProcess(
                    calls.of_outputs(group), transform, noise=noise, output_transforms=links
                )
                for group in output_groups(self._outputs.shape[1])
            ]
        )

    def count_informative(self, units: list[Unit]) -> int:
        """Return ``n_informative``, with the calls since this fit that it does not predict."""
        new = [(unit.calls, count) for unit, count in zip(units, self._counts)]
        inputs = np.vstack([calls.inputs[count:, self._varying] for calls, count in new])
        if self.surrogate is None or self._is_noisy:
            return self.n_informative + len(inputs)
        outputs = np.vstack([calls.outputs[count:] for calls, count in new])
        errors = np.abs(self.surrogate.predict(self._features(inputs)) - outputs)
        usual = np.subtract(*np.quantile(self._outputs, [0.75, 0.25], axis=0))
        return self.n_informative + int((~(errors <= _PREDICTED * usual).all(axis=1)).sum())

    def distances(self, inputs: np.ndarray) -> np.ndarray:
        """Return each row's distance from the nearest successful call, in the inputs' ranges."""
        features = self._features(inputs[:, self._varying]) / self._scale
        called = self._features(self._called[~self._failed]) / self._scale
        return np.abs(features[:, None] - called).max(axis=2, initial=0).min(axis=1)

    def errors(self, inputs: np.ndarray) -> np.ndarray:
        """Return the standard deviation of each output at some rows of the function's inputs.

        The rows lie around the first. A surrogate may be sure of a direction in which no call
        has moved, so there an output is taken to be steep.
        """
        if self.surrogate is None:  # One call says nothing of other inputs.
            return np.outer(self.distances(inputs) > 0, np.abs(self._outputs.mean(axis=0)))
        features, span = self._features(inputs[:, self._varying]), np.ptp(self._outputs, axis=0)
        ends = [self.surrogate.predict(features, np.full(len(span), sign)) for sign in (-1.0, 1.0)]
        errors = np.fmin(np.ptp(ends, axis=0) / 2, _MOST_DOUBT * span)
        unseen = _UNSEEN_SLOPE * np.maximum(self._unspanned(features) - _SPANNED, 0)
        return np.fmax(errors, np.outer(unseen, span))

    def _unspanned(self, features: np.ndarray) -> np.ndarray:
        """Return each row's distance from the affine hull of the calls near the first."""
        called = (self._features(self._called[~self._failed]) - features[0]) / self._scale
        near = called[np.abs(called).max(axis=1) <= _SPANNING_REACH]
        offsets = (features - features[0]) / self._scale
        offsets, near = (np.c_[np.ones(len(each)), each] for each in (offsets, near))
        precision = np.eye(near.shape[1]) + near.T @ near / _SPANNING_STEP**2
        variances = (offsets * np.linalg.solve(precision, offsets.T).T).sum(axis=1)
        return np.sqrt(np.maximum(variances - _SPANNING_STEP**2, 0))

    def envelope(self, bounds: Bounds, visited: np.ndarray) -> Envelope:
        """Return the predictions at the calls, at the ``visited`` inputs and all over a box."""
        lower, upper = self._box(bounds)
        visited = np.unique(visited[np.isfinite(visited).all(axis=1)], axis=0)
        points = np.vstack([self._inputs[:_MOST_CALLS], visited, self._scatter(lower, upper)])
        if self.surrogate is None:
            level = np.tile(self._outputs.mean(axis=0), (len(points), 1))
            doubt = np.abs(level) * (points != self._inputs[0]).any(axis=1)[:, None]
            low, high = level - doubt, level + doubt
        else:
            low = high = self._predict(self.surrogate, points)
        play = (upper - lower) * (_INPUT_PLAY if len(lower) > _LISTED_CORNERS else 0)
        return Envelope(np.hstack([points - play, low]), np.hstack([points + play, high]))

    def _predict(self, surrogate: BlackBoxSurrogate, points: np.ndarray) -> np.ndarray:
        """Far from the calls a surrogate says anything, so it is held near what was seen."""
        least, most = self._outputs.min(axis=0), self._outputs.max(axis=0)
        reach = _REACH * (most - least)
        # A flow or a cost that has always had one sign is taken to keep it.
        floor = np.maximum(least - reach, np.where(least >= 0, 0, -np.inf))
        mean = np.nan_to_num(surrogate.predict(self._features(points)))
        return np.clip(mean, floor, most + reach)

    def _box(self, bounds: Bounds) -> Bounds:
        """The inputs' bounds. One that is missing lies as far beyond the calls as those spread."""
        lower, upper = bounds
        least, most = self._called.min(axis=0), self._called.max(axis=0)
        reach = np.maximum(most - least, np.maximum(np.abs(least), np.abs(most)) / 2)
        lower = np.where(np.isfinite(lower), lower, np.minimum(least, upper) - reach)
        return lower, np.where(np.isfinite(upper), upper, np.maximum(most, lower) + reach)

    def _scatter(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Corners and inner points of a box, less those whose nearest call failed."""
        n = len(lower)
        if not n:
            return np.empty((0, 0))
        inner = qmc.Halton(n, scramble=False).random(min(_POINTS_AN_INPUT * n, _MOST_POINTS) + 1)
        corners = np.rint(inner) if n > _LISTED_CORNERS else list(np.ndindex(*[2] * n))
        points = lower + np.vstack([corners, inner[1:]]) * (upper - lower)
        for column, count in enumerate(self._options):
            points[:, column] = np.rint(points[:, column]) if count else points[:, column]
        scaled = (self._features(each) / self._scale for each in (points, self._called))
        nearest = cdist(*scaled).argmin(axis=1)
        return np.unique(points[~self._failed[nearest]], axis=0)

    def _features(self, inputs: np.ndarray) -> np.ndarray:
        """The inputs, with those of a category encoded."""
        return np.hstack([inputs[:, :0], *map(_encoded, inputs.T, self._options)])


def _encoded(values: np.ndarray, n_options: int) -> np.ndarray:
    """An input as it is or, if it has options, an indicator for each or the option's code."""
    if n_options > MOST_INDICATORS:
        return option_codes(values)
    return values[:, None] == np.arange(n_options) if n_options else values[:, None]


def _spread_out(points: np.ndarray, count: int, only_distinct: bool) -> list[int]:
    """The last row, and then each time the row that is furthest from those taken."""
    taken = [len(points) - 1]
    distances = np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[taken[-1]], axis=1))
        distances[taken] = -1
        if only_distinct and distances.max() <= 0:
            break
        taken.append(int(distances.argmax()))
    return taken
