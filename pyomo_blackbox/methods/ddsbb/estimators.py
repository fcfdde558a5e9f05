"""The estimators of a node: a band around each output, and where the simulator works."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.problem import Samples
from pyomo_blackbox.surrogates import GaussianProcess
from pyomo_blackbox.surrogates.band import ConfidenceBands
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.rbf import Interpolant, RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import basis_named
from pyomo_blackbox.surrogates.training import output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, spans_wide_range

# A fit takes cubic time, so it gets this many calls for each input, within limits.
_CALLS_AN_INPUT, _FEWEST_CALLS, _MOST_CALLS = 15, 45, 120
_LATEST_CALLS = 8  # These tested the last bound, so they are never thinned out.
_NEIGHBOURHOOD = 3  # In sides of the node.
_CELLS = 500  # Calls in one cell of a grid this fine count as one.
_SHARP = 0.1 / _CELLS  # The multiquadric's shape: below the calls' spacing, it cannot overshoot.


class Calls(NamedTuple):
    """The successful calls of one black box, oldest first, in its inputs that vary."""

    inputs: np.ndarray
    outputs: np.ndarray


def capacity(n_inputs: int) -> int:
    """The most calls that one fit takes."""
    return min(max(_CALLS_AN_INPUT * n_inputs, _FEWEST_CALLS), _MOST_CALLS)


def fit_bands(
    calls: Calls, reached: np.ndarray, previous: ConfidenceBands | None
) -> ConfidenceBands:
    """Bands for the inputs that a node reaches, of which ``reached`` holds some, one a row."""
    low, high = reached.min(axis=0), reached.max(axis=0)
    seen = np.ptp(calls.inputs, axis=0)
    width = np.where(high > low, high - low, np.where(seen > 0, seen / 4, 1.0))
    chosen = _choose((calls.inputs - (low + high) / 2) / width)
    inputs, outputs = calls.inputs[chosen], calls.outputs[chosen]
    data, processes = TrainingSet.of(inputs, outputs), []
    for number, group in enumerate(output_groups(outputs.shape[1])):
        own = data.of_outputs(group)
        if previous is None:
            fits = [GaussianProcess(own, axes, has_trend=False) for axes in _axes(inputs, low)]
            processes.append(min(fits, key=lambda each: each.posterior.cost))
        else:
            processes.append(previous.model.processes[number].refit(own))
    spread = np.ptp(np.quantile(outputs, [0.25, 0.75], axis=0), axis=0)
    return ConfidenceBands(
        processes, np.where(spread > 0, spread, np.ptp(outputs, axis=0) + (spread == 0))
    )


def _axes(inputs: np.ndarray, least: np.ndarray) -> list[InputTransform]:
    """The inputs as they are and, if any has a wide positive range, with logarithms."""
    low, high = np.minimum(inputs.min(axis=0), least), inputs.max(axis=0)
    width, wide = np.where(high > low, high - low, 1.0), spans_wide_range(low, high)
    choices = [InputTransform.linear((low + high) / 2, width)]
    if wide.any():
        centre = np.where(wide, np.sqrt(np.abs(low * high)), (low + high) / 2)
        ratio = np.where(wide, high / np.where(wide, low, 1), 1)
        choices.append(InputTransform(centre, np.where(wide, np.log(ratio), width), wide))
    return choices


def _choose(offsets: np.ndarray) -> np.ndarray:
    """Rows of ``offsets`` from a node's middle, in its sides: those inside, then the nearest."""
    latest_first = np.unique(np.rint(offsets[::-1] * _CELLS), axis=0, return_index=True)[1]
    rows = len(offsets) - 1 - np.sort(latest_first)
    outside = np.linalg.norm(np.maximum(np.abs(offsets[rows]) - 0.55, 0), axis=1)
    count, inside = capacity(offsets.shape[1]), rows[outside == 0]
    if len(inside) <= count:
        # Far calls blur a small node, so they only make up twice the terms of a quadratic.
        n = offsets.shape[1]
        count = min(count, max(int((outside <= _NEIGHBOURHOOD).sum()), (n + 1) * (n + 2)))
        return rows[np.argsort(outside, kind="stable")[:count]]
    chosen = list(range(_LATEST_CALLS))
    gaps = cdist(offsets[inside], offsets[inside[chosen]]).min(axis=1)
    while len(chosen) < count:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(
            gaps, np.linalg.norm(offsets[inside] - offsets[inside[chosen[-1]]], axis=1)
        )
    return inside[chosen]


def fit_success(samples: Samples, box: Box) -> Interpolant:
    """A function of the node's unit coordinates: 1 at samples that worked, -1 at the others."""
    unit = box.to_unit(samples.points)
    offsets, failed = unit - 0.5 * (box.width > 0), np.isnan(samples.objectives)
    kinds = [rows for rows in (np.flatnonzero(~failed), np.flatnonzero(failed)) if len(rows)]
    chosen = np.concatenate([rows[_choose(offsets[rows])] for rows in kinds])
    labels = np.where(failed[chosen], -1.0, 1.0)
    system = RbfSystem(basis_named("multiquadric", _SHARP), unit[chosen])
    return Interpolant(system, labels, with_power=False)


def importance(bands: Sequence[ConfidenceBands], inputs: Sequence[np.ndarray]) -> np.ndarray:
    """For each side of a node, the length scales that it spans, squared and summed over outputs.

    ``inputs`` are those of each black box at the sides' lower ends, and then at their upper ends.
    """
    total = np.zeros(len(inputs[0]) // 2)
    for box_bands, ends in zip(bands, inputs):
        for process in box_bands.model.processes:
            low, high = np.split(process.input_transform(ends) @ process.metric.T, 2)
            total += np.square(high - low).sum(axis=1)
    return np.nan_to_num(total)
