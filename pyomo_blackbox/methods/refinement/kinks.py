"""Whether the calls show that the outputs have no slope at a point.

A descent stalls on a sharp ridge, where smooth surrogates see no way on although there is one.
"""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Search

_TOUCHING, _CLOSE, _NEAR = 3e-4, 1e-3, 0.1  # Shares of each variable's range.
_BENT = 0.3  # Of the steepest slope nearby. Curvature explains far less over so short a way.
_VISIBLE = 2e-5  # Of an output's typical change. Less is the simulator's own tolerance.


def has_kink(search: Search, index: int) -> bool:
    """Whether no plane fits some output at the samples that all but touch this one."""
    space, samples = search.space, search.samples
    offsets = space.offsets(samples.points, samples.points[index])
    distances = np.linalg.norm(offsets, axis=1)
    usable = ~np.isnan(samples.objectives) & ~offsets[:, space.discrete].any(axis=1)
    chosen = np.flatnonzero(usable & (distances > 0))
    chosen = chosen[np.argsort(distances[chosen], kind="stable")][: 200 + 10 * space.n]
    offsets, distances = offsets[chosen], distances[chosen, None]
    touching, beyond = distances[:, 0] < _TOUCHING, distances[:, 0] > _CLOSE
    if not (touching.any() and beyond.any()):
        return False
    states = np.array([samples.state(search.problem.flowsheet, i) for i in (index, *chosen)])
    changes = (states[1:] - states[0])[:, search.problem.boxes[0].outputs.start :]
    near = beyond & (distances[:, 0] <= max(_NEAR, distances[beyond].min()))
    steepest = np.abs(changes[near] / distances[near]).max(axis=0)
    plane = np.linalg.lstsq(offsets[touching], changes[touching], rcond=None)[0]
    misses = np.abs(offsets[touching] @ plane - changes[touching])
    is_visible = misses > _VISIBLE * np.maximum(
        np.median(np.abs(changes[beyond]), axis=0), steepest
    )
    return bool((is_visible & (misses > _BENT * steepest * distances[touching])).any())
