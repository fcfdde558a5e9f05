"""Closing a recycle, or meeting any other constraint on outputs, with no regard to the objective.

Near an optimum, each step that gains in the objective opens the loop by as much as it closes it.
These are Newton's steps instead: the shortest that meet the constraints on the tangents.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Outcomes, Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.problem.surrogate_model.model import Candidate
from pyomo_blackbox.problem.surrogate_model.tangent import tangents_at
from pyomo_blackbox.surrogates import Surrogate


class Closure(NamedTuple):
    """The samples that an attempt ``visited``, its start first, and the least infeasible of them.

    ``scatter`` is the violation that ever so short steps still left, if that ended the attempt.
    """

    visited: list[int]
    closest: int
    scatter: float = 0.0


def calls_to_close(violation: float, tolerance: float) -> int:
    """Enough if each call gains one digit."""
    return math.ceil(math.log10(violation / max(tolerance, 1e-16 * violation))) if violation else 0


def close(
    search: Search, fitter: SurrogateFitter, start: int, rest: np.ndarray, persist: bool
) -> Generator[Batch, Outcomes, Closure]:
    """Step toward feasibility while that halves the violation; with ``persist``, a bit longer."""
    samples, visited, closest, latest = search.samples, [start], start, start
    stalls: list[float] = []  # The violations since the last one that was halved.
    is_short = True
    while not samples.feasible[closest] and len(stalls) < constants.CLOSING_STALLS:
        step = _shortest_step(search, fitter, latest, rest, substitute=bool(stalls) and is_short)
        if step is None:
            return Closure(visited, closest)
        outcomes = yield Batch(
            step.point[None], "refinement: closing", project=False, guesses=step.rest[None]
        )
        if np.isnan(outcomes.values[0]):
            return Closure(visited, closest)
        is_short = _length(search, step, latest) < constants.COARSE_RESOLUTION
        visited.append(int(outcomes.indices[0]))
        violation, least = samples.violations[[visited[-1], closest]].tolist()
        closest = visited[-1] if violation < least else closest
        latest = visited[-1] if is_short else closest
        stalls = [] if violation < least / 2 else [*stalls, violation]
        if stalls and not (is_short or persist):
            break
    return Closure(
        visited, closest, max(stalls) if is_short and not samples.feasible[closest] else 0
    )


def _shortest_step(
    search: Search, fitter: SurrogateFitter, index: int, rest: np.ndarray, substitute: bool
) -> Candidate | None:
    """A step that promises to halve the violation: on the surrogates if long, else on tangents.

    Outputs that are printed with few digits do not follow a short step at all. So ``substitute``
    first tries direct substitution, which holds them constant.
    """
    problem, space, point = search.problem, search.space, search.samples.points[index].copy()
    models = fitter.fit(point)
    if models is None:
        return None

    def solve(surrogates: Sequence[Surrogate], radius: float) -> tuple[Candidate | None, float]:
        """The step if it is promising, and its length in any case."""
        region = space.pinned(point, space.around(point, radius))
        step = problem.surrogate_model.solve(surrogates, point, region, rest)
        if step is None:
            return None, 0.0
        [state] = problem.surrogate_model.predict_states(surrogates, step.point[None])
        promised = problem.completion.complete(state.tolist(), step.rest, simulated=False)
        is_promising = promised.violation <= search.samples.violations[index] / 2
        return step if is_promising else None, _length(search, step, index)

    step, length = solve(models, constants.WIDE_RADIUS)
    if step is not None and length > constants.COARSE_RESOLUTION:
        return step
    for flat in (True, False) if substitute else (False,):
        radius = constants.COARSE_RESOLUTION if flat else constants.WIDE_RADIUS
        found = None
        # IPOPT errs by a share of the region, so shrink that until the step fills it.
        while radius >= constants.FINEST_RESOLUTION:
            step, length = solve(
                tangents_at(problem.flowsheet, models, point, radius, flat), radius
            )
            found = step or found
            radius = 0.0 if length > radius / 100 else max(4 * length, radius / 1e4)
        if found is not None:
            return found
    return None


def _length(search: Search, step: Candidate, start: int) -> float:
    return float(np.abs(search.space.offsets(step.point, search.samples.points[start])).max())


def precision_notes(search: Search, closures: list[Closure]) -> list[str]:
    """A note if the simulator's precision kept a point from being the answer."""
    samples = search.samples
    margin = 1e-3 * abs(samples.best_objective) if samples.best is not None else 0.0
    lost = [
        closure
        for closure in closures
        if closure.scatter and samples.objectives[closure.closest] < samples.best_objective - margin
    ]
    if not lost:
        return []
    closure = min(lost, key=lambda each: samples.objectives[each.closest])
    objective = search.problem.algebra.sign * samples.objectives[closure.closest]
    return [
        f"A point with the objective {objective:.7g} violates the constraints by only "
        f"{samples.violations[closure.closest]:.2g}, and shorter steps did no better: the "
        f"simulator seems not to be precise enough for feasibility_tol="
        f"{search.problem.tolerance:g}. Tighten its own tolerance or have it print more digits, or "
        f"set feasibility_tol={10.0 ** math.ceil(math.log10(closure.scatter)):g}."
    ]
