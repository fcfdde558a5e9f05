"""The calls that a flowsheet gets before the solver's own method: a design, and descents."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Steps
from pyomo_blackbox.methods.flowsheets.forecasts import Forecast
from pyomo_blackbox.methods.flowsheets.visit import Visit
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.sampling import design, first_design

_TRUST = 3  # A descent may gain this many times what its next step promises.
_SETTLED = 1e-4  # Of the objective: a smaller gain does not decide between flowsheets.
_POLISHED = 1e-8  # Of the objective: a smaller gain is not worth a call.
_NOISY_DESIGN = 3  # Times as many calls as without noise.


def calls_wanted(visit: Visit) -> int:
    """Those that give each unit a slope, and one more to tell how far it can be trusted."""
    wanted = (
        (len(unit.varying) + 2) * (_NOISY_DESIGN if unit.simulator.noisy else 1) - unit.n_successes
        for unit in visit.flowsheet.units
    )
    return max(wanted, default=0)


def sample(visit: Visit, count: int) -> Steps:
    """The user's own point, and a design."""
    problem, samples = visit.problem, visit.samples
    start, before = problem.starting_point(), len(samples)
    if not problem.space.n:
        yield Batch(np.empty((count if problem.noisy else 1, 0)), "design")
        return
    is_new = start is not None and not samples.known(start[None])[0]
    if start is not None and is_new and problem.input_constraints.admits(start):
        yield Batch(start[None], "start", project=False)
    if len(samples) > 1:
        yield Batch(design(visit.search, count - len(samples) + before, tries=10), "design")
    else:
        yield from first_design(visit.search, before + count)


def try_forecast(forecast: Forecast) -> Steps:
    point, rest = forecast.point[None], forecast.rest[None]
    yield Batch(point, "flowsheet", project=False, guesses=rest)


def descend(visit: Visit, rival: float, patience: int) -> Steps:
    """From the flowsheet's leader, until that settles or has no hope of beating ``rival``.

    The first ``patience`` calls are made whatever the hope.
    """
    samples = visit.samples
    if visit.leader is None:
        yield Batch(design(visit.search, max(2, visit.search.workers)), "design")
    if visit.leader is None:
        return

    def is_over(descent: Descent) -> bool:
        objective, n_calls = float(samples.objectives[descent.centre]), len(descent.visited) - 1
        if n_calls < patience:
            return False
        if descent.violation:
            return objective >= rival and n_calls > visit.size
        gain = _TRUST * descent.expected_gain
        return objective - gain >= rival or gain < _SETTLED * abs(objective)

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
