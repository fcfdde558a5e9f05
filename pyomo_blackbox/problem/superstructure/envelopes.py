"""What each unit may be able to do, by a surrogate through its calls in all flowsheets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from pyomo_blackbox.problem.axes import MOST_INDICATORS, option_codes
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.space import Bounds
from pyomo_blackbox.problem.superstructure.layout import Layout
from pyomo_blackbox.problem.superstructure.ranges import Limit, Propagation, Ranges
from pyomo_blackbox.problem.superstructure.units import Unit
from pyomo_blackbox.surrogates import BlackBoxSurrogate, GaussianProcess
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.noise import Heteroscedastic
from pyomo_blackbox.surrogates.training import output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, box_cox, identity

_MOST_CALLS = 40  # Of one unit, spread as evenly as they can be.
_POINTS_AN_INPUT, _MOST_POINTS = 10, 80
_LISTED_CORNERS = 5  # Up to so many inputs, every corner of their box is among the points.
_REACH = 10  # In spans of an output's values so far: how far beyond them it may be predicted.
_MOST_DOUBT = 0.5  # In the same spans: the largest standard deviation.
_INPUT_PLAY = 0.25  # With more, the inputs may miss the points' hull by this share of the box.


class Envelope(NamedTuple):
    """A row for each of some points: the least and the most of the inputs and then the outputs."""

    low: np.ndarray
    high: np.ndarray


class Envelopes:
    """What each unit may be able to do, by a surrogate through its calls in all flowsheets.

    A unit is fitted again only when it has new calls.
    """

    def __init__(self, layout: Layout, ranges: Ranges) -> None:
        self._units, self._propagation = layout.units, Propagation(layout, 0.0)
        self._ranges = self._propagation.ranges({}) or ranges
        self._models: dict[Unit, _UnitModel] = {}

    def at(self, optimism: float) -> tuple[dict[Unit, Envelope], Ranges | None]:
        """With outputs that may err by so many deviations; and the ranges that those leave."""
        ranges: Ranges | None = self._ranges
        envelopes: dict[Unit, Envelope] = {}
        # The first pass shows what the units upstream can feed, which the second then covers.
        for is_first in (True, False):
            if ranges is None:
                break
            units = [u for u in self._units if u.n_successes and u.part in ranges.given]
            envelopes = {u: self._model(u).envelope(ranges.given[u.part], optimism) for u in units}
            ranges = self._propagation.ranges(_limits(envelopes, with_inputs=not is_first))
        return envelopes, ranges

    def surrogate(self, unit: Unit) -> BlackBoxSurrogate | None:
        """The surrogate behind a unit's envelope, if a flowsheet can use it as it is."""
        is_usable = unit.n_successes and unit.part in self._ranges.given
        return (
            self._model(unit).model if is_usable and not unit.simulator.wiring.categories else None
        )

    def _model(self, unit: Unit) -> _UnitModel:
        if unit not in self._models or self._models[unit].n_calls != len(unit.calls):
            self._models[unit] = _UnitModel(unit, self._ranges.given[unit.part])
        return self._models[unit]


def _limits(envelopes: Mapping[Unit, Envelope], with_inputs: bool) -> dict[Part, list[Limit]]:
    limits: dict[Part, list[Limit]] = {}
    for unit, (low, high) in envelopes.items():
        kept = slice(0 if with_inputs else len(unit.inputs), None)
        limit = (unit.inputs + unit.outputs)[kept], low.min(axis=0)[kept], high.max(axis=0)[kept]
        limits.setdefault(unit.part, []).append(limit)
    return limits


class _UnitModel:
    """One surrogate for the whole range of a unit's inputs."""

    def __init__(self, unit: Unit, bounds: Bounds) -> None:
        self._unit, self.n_calls = unit, len(unit.calls)
        self._called = unit.calls.inputs[:, unit.varying].copy()
        self._failed = np.isnan(unit.calls.outputs[:, 0])
        categories = unit.simulator.wiring.categories
        self._options = [len(categories.get(position, ())) for position in unit.varying]
        inputs, outputs = self._called[~self._failed], unit.calls.outputs[~self._failed]
        lower, upper = self._box(bounds)
        seen = np.ptp(inputs, axis=0)
        width = np.where(seen > 0, np.minimum(upper - lower, 4 * seen), upper - lower)
        counts = np.array(self._options, dtype=int)
        widths = [_encoded(np.empty(0), count).shape[1] for count in self._options]
        self._scale = np.where((width > 0) & (counts == 0), width, 1.0).repeat(
            np.array(widths, dtype=int)
        )
        kept = _spread_out(
            self._features(inputs) / self._scale, _MOST_CALLS * (1 + 2 * unit.simulator.noisy)
        )
        self._inputs, self._outputs = inputs[kept], outputs[kept]
        self.model = self._fit() if unit.varying and len(kept) > 1 else None

    def _fit(self) -> BlackBoxSurrogate:
        features = self._features(self._inputs)
        transform = InputTransform.linear(features[0], self._scale)
        calls = TrainingSet.of(features, self._outputs)
        noise = Heteroscedastic() if self._unit.simulator.noisy else None
        links = identity if self._unit.simulator.noisy else box_cox
        return BlackBoxSurrogate(
            [
                GaussianProcess(
                    calls.of_outputs(group), transform, noise=noise, output_transforms=links
                )
                for group in output_groups(self._outputs.shape[1])
            ]
        )

    def envelope(self, bounds: Bounds, optimism: float) -> Envelope:
        lower, upper = self._box(bounds)
        points = np.vstack([self._inputs[:_MOST_CALLS], self._scatter(lower, upper)])
        if self.model is None:
            level = np.tile(self._outputs.mean(axis=0), (len(points), 1))
            # One call says nothing of other inputs.
            doubt = (
                max(optimism, 1) * np.abs(level) * (points != self._inputs[0]).any(axis=1)[:, None]
            )
            low, high = level - doubt, level + doubt
        else:
            low, high = self._predict(self.model, points, optimism)
        play = (upper - lower) * (_INPUT_PLAY if len(lower) > _LISTED_CORNERS else 0)
        return Envelope(np.hstack([points - play, low]), np.hstack([points + play, high]))

    def _predict(self, model: BlackBoxSurrogate, points: np.ndarray, optimism: float) -> Bounds:
        """Far from the calls a surrogate says anything, so hopes are held near what was seen."""
        least, most = self._outputs.min(axis=0), self._outputs.max(axis=0)
        features, span = self._features(points), most - least
        mean = np.clip(
            np.nan_to_num(model.predict(features)), least - _REACH * span, most + _REACH * span
        )
        low = high = mean
        if optimism:
            moves = np.full(len(span), optimism)
            ends = np.nan_to_num([model.predict(features, sign * moves) for sign in (-1, 1)])
            doubt = np.minimum(np.ptp(ends, axis=0) / 2, optimism * _MOST_DOUBT * span)
            low, high = mean - doubt, mean + doubt
        # A flow or a cost that has always had one sign is taken to keep it, short of wild hopes.
        floor = np.where((least >= 0) & (optimism <= 1), 0, -np.inf)
        return np.maximum(low, floor), np.maximum(high, floor)

    def _box(self, bounds: Bounds) -> Bounds:
        """The inputs' bounds. One that is missing lies as far beyond the calls as those spread."""
        lower, upper = (side[self._unit.inputs] for side in bounds)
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


def _spread_out(points: np.ndarray, count: int) -> list[int]:
    """The last row, and then each time the row that is furthest from those taken."""
    taken = [len(points) - 1]
    distances = np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[taken[-1]], axis=1))
        distances[taken] = -1
        taken.append(int(distances.argmax()))
    return taken
