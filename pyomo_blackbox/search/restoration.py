"""Feasibility restoration: closing a recycle, or meeting any other constraint on outputs.

Near an optimum, each step that lowers the objective opens a loop by as much as it closes it.
Restoration takes Newton steps instead: the shortest that meet the linearized constraints.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter, tangents_at
from pyomo_blackbox.model.surrogate_model import Candidate
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.edges import Edges
from pyomo_blackbox.search.interface import Batch, Context, Outcomes
from pyomo_blackbox.surrogates import Surrogate


class Restoration(NamedTuple):
    """The samples that an attempt ``visited``, its start first, and the least infeasible of them.

    ``scatter`` is the violation that ever so short steps still left, if that ended the attempt.
    """

    visited: list[int]
    least_infeasible: int
    scatter: float = 0.0


def calls_to_restore(violation: float, tolerance: float) -> int:
    """Return the calls that restoration needs if each gains one digit."""
    return math.ceil(math.log10(violation / max(tolerance, 1e-16 * violation))) if violation else 0


def restore_feasibility(
    context: Context, fitter: SurrogateFitter, start: int, inner: np.ndarray, persist: bool
) -> Generator[Batch, Outcomes, Restoration]:
    """Take restoration steps while they halve the violation; with ``persist``, a little longer."""
    samples, visited, least_infeasible, latest = context.samples, [start], start, start
    stalls: list[float] = []  # The violations since the last one that was halved.
    is_short = True
    while not samples.feasible[least_infeasible] and len(stalls) < PARAMETERS.restoration_stalls:
        step = restoration_step(
            context, fitter, latest, inner, substitute=bool(stalls) and is_short
        )
        if step is None:
            return Restoration(visited, least_infeasible)
        outcomes = yield Batch(
            step.point[None], "refinement: closing", close_recycles=False, guesses=step.inner[None]
        )
        if np.isnan(outcomes.values[0]):
            return Restoration(visited, least_infeasible)
        length = float(context.step_lengths(step.point, samples.points[latest]))
        is_short = length < PARAMETERS.coarse_resolution
        visited.append(int(outcomes.indices[0]))
        violation, least = samples.violations[[visited[-1], least_infeasible]].tolist()
        least_infeasible = visited[-1] if violation < least else least_infeasible
        latest = visited[-1] if is_short else least_infeasible
        stalls = [] if violation < least / 2 else [*stalls, violation]
        if stalls and not (is_short or persist):
            break
    is_imprecise = is_short and not samples.feasible[least_infeasible]
    return Restoration(visited, least_infeasible, max(stalls) if is_imprecise else 0)


def restoration_step(
    context: Context,
    fitter: SurrogateFitter,
    index: int,
    inner: np.ndarray,
    substitute: bool = False,
    held: np.ndarray | bool = False,
) -> Candidate | None:
    """Return the shortest step from a sample that promises to halve its violation, if any.

    A long step is found on the surrogates, and a short one on their tangents. Outputs that are
    printed with few digits do not follow a short step at all, so ``substitute`` first tries direct
    substitution, which holds them constant. ``held`` marks variables that must not move.
    """
    problem, space, point = context.problem, context.space, context.samples.points[index].copy()
    surrogates = fitter.fit(point)
    if surrogates is None:
        return None

    def solve(models: Sequence[Surrogate], radius: float) -> tuple[Candidate | None, float]:
        """Return the step if it is promising, and its length in any case."""
        lower, upper = space.pinned(point, space.around(point, radius))
        bounds = np.where(held, point, lower), np.where(held, point, upper)
        step = problem.surrogate_model.solve(models, point, bounds, inner)
        if step is None:
            return None, 0.0
        _, violation = problem.surrogate_model.evaluate(models, step.point, step.inner)
        is_promising = violation <= context.samples.violations[index] / 2
        return step if is_promising else None, float(context.step_lengths(step.point, point))

    step, length = solve(surrogates, PARAMETERS.wide_radius)
    if step is not None and length > PARAMETERS.coarse_resolution:
        return step
    for flat in (True, False) if substitute and PARAMETERS.direct_substitution else (False,):
        radius = PARAMETERS.coarse_resolution if flat else PARAMETERS.wide_radius
        found = None
        # IPOPT errs by a share of the region, so shrink that until the step fills it.
        while radius >= PARAMETERS.finest_resolution:
            tangents = tangents_at(problem.sequence, surrogates, point, radius, flat)
            step, length = solve(tangents, radius)
            found = step or found
            radius = 0.0 if length > radius / 100 else max(4 * length, radius / 1e4)
        if found is not None:
            return found
    return None


def step_inside(context: Context, index: int) -> np.ndarray | None:
    """Return the nearest point within the constraints, from a sample that lacks some outputs."""
    problem, point = context.problem, context.samples.points[index].copy()
    if (surrogates := problem.projection_fitter.fit(point)) is None:
        return None
    region, inner = context.space.around(point, PARAMETERS.wide_radius), problem.inner_problem.start
    cuts = Edges(context, surrogates, point, PARAMETERS.wide_radius).of_failures()
    if (step := problem.surrogate_model.solve(surrogates, point, region, inner, cuts=cuts)) is None:
        return None
    model = context.back_off.at(surrogates, step.point, step.inner, PARAMETERS.gap_back_off)
    inside = model.solve(surrogates, step.point, region, step.inner, cuts=cuts)
    return (inside if inside and inside.consistent else step).point


def precision_notes(context: Context, restorations: list[Restoration]) -> list[str]:
    """Return a note if the simulator's precision kept a point from being the answer."""
    samples = context.samples
    margin = 1e-3 * abs(samples.best_objective) if samples.best is not None else 0.0
    lost = [
        each
        for each in restorations
        if each.scatter
        and samples.objectives[each.least_infeasible] < samples.best_objective - margin
    ]
    if not lost:
        return []
    cheapest = min(lost, key=lambda each: samples.objectives[each.least_infeasible])
    index, problem = cheapest.least_infeasible, context.problem
    return [
        f"A point with the objective {problem.algebra.sign * samples.objectives[index]:.7g} "
        f"violates the constraints by only {samples.violations[index]:.2g}, and shorter steps did "
        "no better: the simulator seems not to be precise enough for feasibility_tol="
        f"{problem.tolerance:g}. Tighten its own tolerance or have it print more digits, or "
        f"set feasibility_tol={10.0 ** math.ceil(math.log10(cheapest.scatter)):g}."
    ]
