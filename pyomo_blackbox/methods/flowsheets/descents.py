"""The descents that a flowsheet gets between the turns of the solver's own method."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo_blackbox.methods.contract import Batch, Steps
from pyomo_blackbox.methods.flowsheets.forecasts import Forecast
from pyomo_blackbox.methods.flowsheets.visit import Visit
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.sampling import design

_TRUST = 3  # A descent may gain this many times what its next step promises.
_POLISHED = 1e-8  # Of the objective: a smaller gain is not worth a call.
_STALLED = 2  # So many calls in a row that do not halve the violation end a descent.


def try_forecast(forecast: Forecast) -> Steps:
    point, rest = forecast.point[None], forecast.rest[None]
    yield Batch(point, "flowsheet", project=False, guesses=rest)


def descend(
    visit: Visit, rival: float, patience: int, least_gain: Callable[[float], float]
) -> Steps:
    """From the flowsheet's leader, until that settles or has no hope of beating ``rival``.

    If it is feasible, the first ``patience`` calls are made whatever the hope. It has settled
    once a step promises less than ``least_gain`` of the objective.
    """
    samples = visit.samples
    violations: dict[int, float] = {}  # At the centre, after so many calls.
    if visit.leader is None:
        yield Batch(design(visit.search, max(2, visit.search.workers)), "design")
    if visit.leader is None:
        return

    def is_over(descent: Descent) -> bool:
        objective, n_calls = float(samples.objectives[descent.centre]), len(descent.visited) - 1
        violations[n_calls] = descent.violation
        if descent.violation:
            span = _STALLED * visit.search.workers + (visit.size if rival == math.inf else 0)
            earlier = (v for count, v in violations.items() if count <= n_calls - span)
            return 2 * descent.violation > min((v for v in earlier if v), default=math.inf)
        if n_calls < patience:
            return False
        gain = _TRUST * descent.expected_gain
        return objective - gain >= rival or descent.expected_gain < least_gain(objective)

    descent = Descent(visit.search, visit.leader, constants.WIDE_RADIUS)
    yield from descent.run(constants.COARSE_RESOLUTION, is_over)


def polish(visit: Visit) -> Steps:
    """Take the flowsheet's best point to full precision."""

    def is_over(descent: Descent) -> bool:
        negligible = _POLISHED * abs(visit.samples.best_objective)
        has_looked = len(descent.visited) > visit.size
        return has_looked and not descent.violation and descent.expected_gain <= negligible

    if visit.samples.best is not None:
        descent = Descent(visit.search, visit.samples.best, constants.FIRST_RADIUS)
        yield from descent.run(constants.FINE_RESOLUTION, is_over)
