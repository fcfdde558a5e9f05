"""Linear surrogates that hold a simulated point's outputs to the last digit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.surrogates import BlackBoxSurrogate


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
    flowsheet: Flowsheet,
    models: Sequence[BlackBoxSurrogate],
    point: np.ndarray,
    radius: float,
    flat: bool,
) -> list[Tangent]:
    """Return each surrogate's linearization at ``point``, for a trust region of this radius.

    With ``flat``, the Jacobians are zero, which makes a step one of direct substitution.
    """
    state, tangents = flowsheet.blank_state(point.tolist()), []
    for box, model in zip(flowsheet.boxes, models):
        inputs = box.inputs(state)
        centre, row = box.features(np.array([inputs]))[0], box.calls.find(inputs)
        true = None if row is None else box.calls.outputs_of(row)
        state[box.outputs] = outputs = true or model.values(centre).tolist()
        jacobian_matrix = model.jacobian(centre) * (not flat)
        tangents.append(Tangent(centre, np.array(outputs), jacobian_matrix, radius * model.spread))
    return tangents
