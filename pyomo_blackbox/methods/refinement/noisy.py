"""Refinement under noise: follow the smoothed surrogates, never a single draw."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.refinement.probes import informative_points
from pyomo_blackbox.methods.refinement.region import TrustRegion
from pyomo_blackbox.problem.surrogate_model.fitting import Fitter

_FIRST_RADIUS, _LARGEST_RADIUS = 0.2, 0.4
_CALLS = 40  # For each variable, plus one: about what the local surrogates can hold.
_CLEAR_SIGNAL, _FAINT_SIGNAL = 8.0, 3.0  # The variation within the region, in noise deviations.


def descend_noisily(search: Search, start: int) -> Steps:
    """Keep the region just wide enough that the signal in it stands out from the noise."""
    samples, problem = search.samples, search.problem
    fitter = Fitter(problem.algebra, problem.flowsheet)
    centre, radius, rest = samples.points[start].copy(), _FIRST_RADIUS, problem.completion.start
    slot = len(search.nominees)
    search.nominees.append(centre)
    size = max(search.workers, 2 + search.space.n // 3)
    for _ in range(_CALLS * (search.space.n + 1) // size):
        models = fitter.fit(centre)
        if models is None:
            return
        region = TrustRegion(search, models, centre, radius, samples.penalty_weight())
        step = region.best_step(float(samples.objectives[start]), rest)
        target = (
            centre if step is None or samples.likely_to_fail(step.point[None])[0] else step.point
        )
        points = np.vstack([target, informative_points(region, size - 1, target)])
        outcomes = yield Batch(points, "refinement", project=False)
        if np.isnan(outcomes.values[0]):
            radius /= 2
            continue
        probed = zip(problem.boxes, region.model_inputs(region.random_points(50)))
        signal = min(model.signal_to_noise(x) for box, (model, x) in probed if box.simulator.noisy)
        reached_edge = np.abs((target - centre) / search.space.width).max() > 0.9 * radius
        if signal < _FAINT_SIGNAL:
            radius = min(1.3 * radius, _LARGEST_RADIUS)
        elif signal > _CLEAR_SIGNAL and not reached_edge:
            radius *= 0.7
        centre = search.nominees[slot] = outcomes.points[0]
