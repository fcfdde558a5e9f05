"""Weighting calls by their known standard errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.noise import Nugget
from pyomo_blackbox.surrogates.transforms import InputTransform, identity

_FREEDOM = 10  # A stated error tells the noise's size as well as so many further calls would.
_WEIGHTS = 1e-12, 1e6
_MOST_PLAIN_CALLS = 100


def merged(calls: TrainingSet) -> TrainingSet:
    """Return noisy calls with replicates merged, each weighted by any known error.

    A measurement is taken for the mean of replicates whose scatter gives its error. So the
    likelihood learns the noise's size from it, and not only its weight.
    """
    is_known = ~np.isnan(calls.errors)
    if not is_known.any():
        return calls.merge_replicates()
    usual = np.array([_usual_deviation(calls, column) for column in range(is_known.shape[1])])
    errors = np.where(is_known, calls.errors, usual)
    shares = np.where(usual > 0, errors / np.where(usual > 0, usual, 1), 1)
    weights = 1 / np.clip((shares**2).mean(axis=1), 1 / _WEIGHTS[1], 1 / _WEIGHTS[0])
    freedom = _FREEDOM * is_known.any(axis=1)
    scatter = np.outer(freedom, usual**2)
    return replace(calls, weights=weights, counts=1 + freedom, scatter=scatter).merge_replicates()


def _usual_deviation(calls: TrainingSet, column: int) -> float:
    """Return the deviation of an output's calls without a stated error, or else a usual one."""
    errors = calls.errors[:, column]
    plain = calls[np.flatnonzero(np.isnan(errors))[-_MOST_PLAIN_CALLS:]]
    plain, stated = plain.of_outputs(np.array([column])), errors[errors > 0]
    if len(plain) > plain.inputs.shape[1] + 2 and np.ptp(plain.outputs):
        extent = np.ptp(plain.inputs, axis=0)
        transform = InputTransform.linear(plain.inputs[0], np.where(extent > 0, extent, 1))
        noise = Nugget.log_normal(1e-2, 3.0, 1e-8, 1e4)
        process = GaussianProcess(plain, transform, noise=noise, output_transforms=identity)
        return float(np.sqrt(process.posterior.hyperparameters.nuggets[0] * process.variance[0]))
    return (
        float(np.median(stated)) if len(stated) else float(plain.outputs.std() if len(plain) else 0)
    )
