"""Linear surrogates that hold a simulated point's outputs to the last digit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.surrogates.outputs import BoxModel


@dataclass(frozen=True)
class Tangent:
    """outputs + slopes (x - centre). A Gaussian process's roundoff hides residuals below 1e-9."""

    centre: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray

    def predict(self, inputs: np.ndarray, deviations: np.ndarray | None = None) -> np.ndarray:
        return self.outputs + (inputs - self.centre) @ self.slopes.T

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.predict(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.slopes

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), len(x)))


def tangents_at(
    flowsheet: Flowsheet, models: Sequence[BoxModel], point: np.ndarray, radius: float, flat: bool
) -> list[Tangent]:
    """With the slopes of ``models``, or ``flat`` with none, for a region of this radius."""
    state, tangents = flowsheet.blank_state(point.tolist()), []
    for box, model in zip(flowsheet.boxes, models):
        inputs = box.inputs(state)
        centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
        true = None if row is None else box.calls.outputs_of(row)
        state[box.outputs] = outputs = true or model.values(centre).tolist()
        slopes = model.jacobian(centre) * (not flat)
        tangents.append(Tangent(centre, np.array(outputs), slopes, radius * model.spread))
    return tangents
