"""The probability that a point can be simulated: one model, which every method consults."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.interpolate import RBFInterpolator

from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.model.sequence import BlackBox, CalculationSequence
from pyomo_blackbox.model.triage import Triage
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.classifier import Classifier
from pyomo_blackbox.surrogates.training import RefitSchedule

_REFIT = 1.02  # A classifier is conditioned anew once the calls have grown by this factor.
_MOST_INTERPOLATED = 200


class Failures:
    """The hidden constraints and the flags: the probability that a point passes them.

    Each black box that has failed has a classifier in its own inputs, and so has each of its flags.

    So a unit's failure says nothing against the variables of another, and what a unit downstream
    receives counts, however the point brought it about.
    """

    def __init__(self, sequence: CalculationSequence, triage: Triage) -> None:
        self._sequence, self._triage = sequence, triage
        self._of_boxes: dict[BlackBox, dict[int | None, _GrowingClassifier]] = defaultdict(dict)
        self._fitted_at: dict[BlackBox, int] = defaultdict(int)
        self._of_points = _GrowingClassifier()

    def chance(self, points: np.ndarray, samples: Samples) -> np.ndarray:
        """Return the probability of success at each point, given the calls so far."""
        chances = np.ones(len(points))
        if not samples.n_failed or not len(points):
            return chances
        for box, features in self._features(points):
            # A unit's flags tend to fail together, so their product would be too gloomy.
            classifiers = self._classifiers(box.pooled_boxes[0])
            chances *= np.min([each.chance(features) for each in classifiers], axis=0)
        if len(rows := self.beyond_calls(samples)):
            encode = self._sequence.space.encode
            if (classifier := self._of_points).is_behind(len(rows)):
                classifier.fit(encode(samples.points[rows]), ~np.isnan(samples.objectives[rows]))
            chances *= classifier.chance(encode(points))
        return chances

    def beyond_calls(self, samples: Samples) -> np.ndarray:
        """Return the samples that failed though no call did, and those that worked; or none.

        The algebra was undefined there, or earlier data did not say which black box had failed.
        """
        if not self._triage.unexplained:
            return np.empty(0, dtype=int)
        return np.union1d(np.flatnonzero(~np.isnan(samples.objectives)), self._triage.unexplained)

    def _classifiers(self, box: BlackBox) -> Iterable[_GrowingClassifier]:
        """Return those of a black box and the others of its pool, brought up to date."""
        count = sum(len(each.calls) for each in box.pooled_boxes)
        if count > _REFIT * self._fitted_at[box]:
            self._fitted_at[box], earlier = count, self._of_boxes.pop(box, {})
            for test, known, passed in pass_fail_tests(box):
                classifier = self._of_boxes[box][test] = earlier.get(test) or _GrowingClassifier()
                classifier.fit(known, passed)
        return self._of_boxes[box].values()

    def _features(self, points: np.ndarray) -> Iterator[tuple[BlackBox, np.ndarray]]:
        """Yield each black box that has failed, with the features that it gets at the points."""
        sequence = self._sequence
        states = sequence.blank_states(points)
        for depth, stage in enumerate(sequence.stages, 1):
            later = (sequence.boxes[k] for each in sequence.stages[depth:] for k in each)
            feeds_a_failure = any(box.has_failed for box in later)
            for number in stage:
                box = sequence.boxes[number]
                if box.has_failed or feeds_a_failure:
                    features = box.features(box.batch_inputs(states))
                    if box.has_failed:
                        yield box, features
                    if feeds_a_failure:
                        states[:, box.outputs] = _rough_outputs(box, features)


def pass_fail_tests(
    box: BlackBox, is_hidden: bool = False
) -> Iterator[tuple[int | None, np.ndarray, np.ndarray]]:
    """Yield each flag's position, or None for working, with calls' features and which passed.

    With ``is_hidden``, a call that a measured constraint explains says nothing of working.
    """
    boxes, features = box.pooled_boxes, box.pooled_features()
    verdicts = [each.readings.verdicts() for each in boxes]
    for each, own in zip(boxes, verdicts) if is_hidden else ():
        own[None][list(each.readings.explained)] = np.nan
    for test in dict.fromkeys(test for own in verdicts for test in own):
        # A flag that has never failed in one instance has passed wherever that one worked.
        parts = [own.get(test, np.where(own[None], own[None], np.nan)) for own in verdicts]
        passed = np.concatenate(parts)
        yield test, features[~np.isnan(passed)], passed[~np.isnan(passed)] > 0


class _GrowingClassifier:
    """A classifier that is kept up to date with a growing record."""

    def __init__(self) -> None:
        self._classifier: Classifier | None = None
        self._fitted_at, self._schedule = 0, RefitSchedule(PARAMETERS.gp_regression_retune_share)
        self._origin = self._extent = np.empty(0)

    def is_behind(self, count: int) -> bool:
        return count > _REFIT * self._fitted_at

    def fit(self, known: np.ndarray, worked: np.ndarray) -> None:
        if worked.all() or not worked.any() or not known.shape[1]:
            return
        tuning = self._schedule.next_tuning(len(known), len(known))
        self._origin, self._extent = _frame(known)
        unit = (known - self._origin) / self._extent
        self._classifier = Classifier(unit, worked, self._classifier, tuning)
        self._fitted_at = len(known)

    def chance(self, features: np.ndarray) -> np.ndarray:
        """Return the probability of success: one before a fit, and for undefined features."""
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
    """Return the outputs by a linear RBF, which is far quicker than a Gaussian process."""
    outputs = box.readings.training_outputs()
    rows = np.flatnonzero(~np.isnan(outputs).any(axis=1))
    if not len(rows):
        return np.full((len(features), len(box.port.outputs)), np.nan)
    rows = rows[:: -(-len(rows) // _MOST_INTERPOLATED)]
    known, outputs = box.features(box.calls.inputs[rows]), outputs[rows]
    if not known.shape[1]:
        return np.tile(outputs.mean(axis=0), (len(features), 1))
    origin, extent = _frame(known)
    model = RBFInterpolator((known - origin) / extent, outputs, kernel="linear", smoothing=1e-6)
    return model((features - origin) / extent)
