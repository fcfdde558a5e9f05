"""Sparing an operator who rounds the settings those that would only repeat an earlier run."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_blackbox.engine.requests import PendingPoint
from pyomo_blackbox.model import Configuration, Model

_FEWEST_REPEATS = 2  # One may be chance, or a deliberate check.


class Rounding:
    """Learns from edits how finely inputs can be set, once they have led to known points."""

    def __init__(self, model: Model) -> None:
        self._model, self._n_repeats = model, 0
        self._moves: defaultdict[Configuration, list[np.ndarray]] = defaultdict(list)

    def see(self, evaluation: PendingPoint, is_repeat: bool) -> None:
        """Take note of a point that an edit has moved. A noisy one is worth repeating."""
        configuration = evaluation.configuration
        if not configuration.problem.noisy:
            move = np.subtract(evaluation.point, evaluation.proposed).tolist()
            move = np.array(configuration.own(move))
            self._moves[configuration].append(np.abs(move) * ~configuration.space.discrete)
            self._n_repeats += is_repeat

    def merge(self, points: np.ndarray) -> None:
        """Replace each point by the sample to which it would be rounded, if there is one."""
        for point in points if self._n_repeats >= _FEWEST_REPEATS else ():
            configuration = self._model.configuration_at(point.tolist())
            if moves := self._moves.get(configuration):
                # Rounding errors are uniform, so their median is half of the largest.
                grain = np.minimum(2 * np.median(moves, axis=0), np.max(moves, axis=0))
                offsets = np.abs(configuration.samples.points - configuration.own(point.tolist()))
                if len(near := np.flatnonzero((offsets <= grain).all(axis=1))):
                    point[:] = self._model.samples.points[configuration.indices[near[0]]]
