"""Whether a simulator that was declared exact looks noisy, judged by the calls already made.

Between the closest calls, noise differs as much however close they are. A smooth or kinked
function differs in proportion to the distance, a cusp as its square root, and a rounded one
often not at all.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import pdist, squareform

from pyomo_blackbox.problem import Problem

_MOST_BOXES, _MOST_OUTPUTS, _MOST_CALLS = 20, 12, 1000
_CLOSE = 0.02  # As a share of the inputs' ranges.
_PAIR_COUNTS = (12, 24, 40)
# In nats: how well noise must explain each pair, and by how much it must beat each power law.
_POOREST_FIT = -1.85
_EVIDENCE = {0.5: 2.0, 1.0: 8.0, 2.0: 8.0}
_ROUNDOFF = 1e-7  # As a share of the output. Less than this does the search no harm.
_OUTLIERS, _OUTLIER_RANGE = 0.05, 15.0  # Pairs across a jump: their share, and range in e-folds.


def noise_notes(problem: Problem) -> list[str]:
    """Return a sentence for each black box that was declared exact but looks noisy."""
    notes = []
    for box in [box for box in problem.boxes if not box.simulator.noisy][:_MOST_BOXES]:
        rows = np.flatnonzero(~np.isnan(box.calls.outputs[:, 0]))[-_MOST_CALLS:]
        if len(rows) < 2 * _PAIR_COUNTS[0]:
            continue
        pairs, distances = _closest_pairs(box.features(box.calls.inputs[rows]))
        stride = -(-len(box.port.outputs) // _MOST_OUTPUTS)
        for index, values in list(zip(box.port.outputs, box.calls.outputs[rows].T))[::stride]:
            if deviation := _noise_level(values[pairs], distances):
                notes.append(
                    f"'{box.simulator.wiring.name}' looks noisy: between nearly equal inputs, "
                    f"{problem.algebra.name_of(index)} scatters by about {deviation:.1g}. If it "
                    "is random, declare it with noisy=True, or the answer is its luckiest call."
                )
                break
    return notes


def _closest_pairs(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Calls with their nearest neighbours, closest first, where no whole-numbered input differs."""
    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    is_whole = (inputs == np.rint(inputs)).all(axis=0)
    if is_whole.all():
        return np.empty((0, 2), dtype=int), np.empty(0)
    apart = squareform(pdist(inputs / np.where(is_whole, 1, np.ptp(inputs, axis=0))))
    apart[apart == 0] = np.inf
    pairs = np.unique(np.sort([np.arange(len(apart)), apart.argmin(axis=1)], axis=0).T, axis=0)
    distances = apart[pairs[:, 0], pairs[:, 1]]
    order = np.argsort(distances, kind="stable")[: np.count_nonzero(distances < _CLOSE)]
    return pairs[order], distances[order]


def _noise_level(values: np.ndarray, distances: np.ndarray) -> float | None:
    """The deviation of the noise, if noise explains these pairs of values far better than a law."""
    for count in _PAIR_COUNTS:
        differences = np.abs(values[:count, 0] - values[:count, 1])
        if len(differences) < _PAIR_COUNTS[0] or not differences.all():
            return None
        typical = float(np.median(differences))
        if typical <= _ROUNDOFF * np.median(np.abs(values[:count])):
            return None
        sizes, lengths = np.log(differences), np.log(distances[:count])
        fit = _log_likelihood(sizes)
        margins = (fit - _log_likelihood(sizes - p * lengths) - n for p, n in _EVIDENCE.items())
        if fit > _POOREST_FIT * len(sizes) and min(margins) > 0:
            return typical / 0.95  # The median difference of two normal draws is 0.95 deviations.
    return None


def _log_likelihood(logs: np.ndarray) -> float:
    """That of the logarithms of half-normal numbers, at the scale that suits them best."""
    ratios = np.exp(np.minimum(logs[:, None] - np.linspace(logs.min(), logs.max(), 60), 10))
    density = np.sqrt(2 / np.pi) * ratios * np.exp(-(ratios**2) / 2)
    return float(np.log((1 - _OUTLIERS) * density + _OUTLIERS / _OUTLIER_RANGE).sum(axis=0).max())
