"""Where calls fail: one model, which every method consults."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import RBFInterpolator

from pyomo_blackbox.problem.reading.flowsheet import BlackBox, Flowsheet
from pyomo_blackbox.problem.samples import Samples
from pyomo_blackbox.surrogates.classifier import Classifier

_REFIT, _RETUNE = 1.02, 1.25  # After the calls have grown by these factors.
_MOST_INTERPOLATED = 200


class Failures:
    """Each black box that has failed has a classifier in its own inputs.

    So a unit's failure says nothing against the variables of another, and what a unit downstream
    receives counts, however the point brought it about.
    """

    def __init__(self, flowsheet: Flowsheet) -> None:
        self._flowsheet = flowsheet
        self._fates: dict[object, _Fates] = defaultdict(_Fates)
        self._other_fates = _Fates()
        self._unexplained: list[int] = []
        self._examined = 0

    def chance(self, points: np.ndarray, samples: Samples) -> np.ndarray:
        """Of success at each point, as far as the calls so far tell."""
        chances = np.ones(len(points))
        if not samples.n_failed or not len(points):
            return chances
        for box, features in self._features(points):
            relatives = box.relatives
            if (fates := self._fates[relatives[0]]).is_behind(sum(len(b.calls) for b in relatives)):
                known, outputs = box.pooled_calls()
                fates.learn(known, ~np.isnan(outputs[:, 0]))
            chances *= fates.chance(features)
        if len(rows := self.beyond_calls(samples)):
            encode = self._flowsheet.space.encode
            if (fates := self._other_fates).is_behind(len(rows)):
                fates.learn(encode(samples.points[rows]), ~np.isnan(samples.objectives[rows]))
            chances *= fates.chance(encode(points))
        return chances

    def beyond_calls(self, samples: Samples) -> np.ndarray:
        """The samples that failed though no call did, if there are any, and those that worked.

        The algebra was undefined there, or earlier data did not say which black box had failed.
        """
        for index in samples.failures(since=self._examined):
            calls = zip(self._flowsheet.boxes, samples.origin(index)[2])
            if not any(row in box.calls.failures for box, row in calls):
                self._unexplained.append(index)
        self._examined = samples.n_failed
        if not self._unexplained:
            return np.empty(0, dtype=int)
        return np.union1d(np.flatnonzero(~np.isnan(samples.objectives)), self._unexplained)

    def _features(self, points: np.ndarray) -> Iterator[tuple[BlackBox, np.ndarray]]:
        """Each black box that has failed, with the features that it would get at the points."""
        flowsheet = self._flowsheet
        states = flowsheet.blank_states(points)
        for depth, stage in enumerate(flowsheet.stages, 1):
            later = (flowsheet.boxes[k] for each in flowsheet.stages[depth:] for k in each)
            feeds_a_failure = any(box.has_failed for box in later)
            for number in stage:
                box = flowsheet.boxes[number]
                if box.has_failed or feeds_a_failure:
                    features = box.features(box.batch_inputs(states))
                    if box.has_failed:
                        yield box, features
                    if feeds_a_failure:
                        states[:, box.outputs] = _rough_outputs(box, features)


class _Fates:
    """A classifier that is kept up to date with a growing record."""

    def __init__(self) -> None:
        self._classifier: Classifier | None = None
        self._fitted_at = self._tuned_at = 0
        self._origin = self._extent = np.empty(0)

    def is_behind(self, count: int) -> bool:
        return count > _REFIT * self._fitted_at

    def learn(self, known: np.ndarray, worked: np.ndarray) -> None:
        if worked.all() or not worked.any() or not known.shape[1]:
            return
        tune = len(known) > _RETUNE * self._tuned_at
        self._origin, self._extent = _frame(known)
        parameters = None if self._classifier is None else self._classifier.parameters
        unit = (known - self._origin) / self._extent
        self._classifier = Classifier(unit, worked, parameters, tune)
        self._fitted_at, self._tuned_at = len(known), len(known) if tune else self._tuned_at

    def chance(self, features: np.ndarray) -> np.ndarray:
        """One while there is nothing to tell apart, and where the features are not finite."""
        if self._classifier is None:
            return np.ones(len(features))
        unit = (features - self._origin) / self._extent
        is_finite = np.isfinite(unit).all(axis=1)
        return np.where(
            is_finite, self._classifier.chance(np.nan_to_num(unit, posinf=0, neginf=0)), 1
        )


def _frame(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    extent = np.ptp(known, axis=0)
    return known.min(axis=0), np.where(extent > 0, extent, np.inf)


def _rough_outputs(box: BlackBox, features: np.ndarray) -> np.ndarray:
    """An interpolation over the whole box, which is far quicker than a descent's surrogates."""
    rows = np.flatnonzero(~np.isnan(box.calls.outputs[:, 0]))
    if not len(rows):
        return np.full((len(features), len(box.port.outputs)), np.nan)
    rows = rows[:: -(-len(rows) // _MOST_INTERPOLATED)]
    known, outputs = box.features(box.calls.inputs[rows]), box.calls.outputs[rows]
    if not known.shape[1]:
        return np.tile(outputs.mean(axis=0), (len(features), 1))
    origin, extent = _frame(known)
    model = RBFInterpolator((known - origin) / extent, outputs, kernel="linear", smoothing=1e-6)
    return model((features - origin) / extent)
