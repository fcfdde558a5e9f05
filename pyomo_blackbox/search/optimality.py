"""The test that makes a sample a confirmed local optimum, and the calls that it needs.

A feasible sample passes if

1. other samples close by span every continuous direction, and show no kink,
2. the whole model, solved on surrogates through those samples, gains next to nothing nearby, and
3. each step of one discrete variable has been tried, or is ruled out by the constraints on inputs.

The first two are the criticality step of Conn, Scheinberg and Vicente, "Introduction to
Derivative-Free Optimization", section 10.3. Lengths are shares of each variable's range.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.problem import convergence_caveat
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Batch, Context, Outcomes
from pyomo_blackbox.search.shared_simulators import spans_each_box
from pyomo_blackbox.search.trust_region import TrustRegionSearch
from pyomo_blackbox.surrogates import BlackBoxSurrogate

NEIGHBOURHOOD = 0.02  # The test looks this far. Optima that are closer are one.
_REDUCTION = 2e-5  # Of the objective: were it to fall so across the whole range, that is 0.1 %.
_RADII = (5e-3, 1e-3, 2e-4, 4e-5)  # The samples must be poised at one of these.
_ATTEMPTS = 3
_MOST_SAMPLES = 500  # The first so many give the objective's scale.
# The test for a kink.
_TOUCHING, _CLOSE, _BEYOND = 3e-4, 1e-3, 0.1
_BENT = 0.3  # Of the steepest gradient nearby. Curvature explains far less over so short a way.
_VISIBLE = 2e-5  # Of an output's typical change. Less is the simulator's own tolerance.


def least_reduction(context: Context, index: int) -> float:
    """Return the reduction that refutes an optimum. No large constant or zero distorts it."""
    size, changes = abs(context.samples.objectives[index]), _changes_afar(context, index)
    small, typical = np.quantile(changes, [0.1, 0.5])
    return _REDUCTION * float(max(min(size, typical), 0.01 * small)) + 1e-13 * size


def typical_change(context: Context, index: int) -> float:
    """Return by how much the objective typically differs away from this sample."""
    return float(np.median(_changes_afar(context, index)))


def _changes_afar(context: Context, index: int) -> np.ndarray:
    """Return the objective's changes at one sample a grid cell, so that no cluster decides."""
    samples = context.samples
    changes = np.abs(samples.objectives - samples.objectives[index])
    offsets = context.space.offsets(samples.points[:_MOST_SAMPLES], samples.points[index])
    cells = np.rint(offsets / (2 * PARAMETERS.same_basin)) + 0.0
    firsts = {cell.tobytes(): i for i, cell in reversed(list(enumerate(cells))) if cell.any()}
    is_far = np.isin(np.arange(len(changes)), list(firsts.values()))
    for chosen in (is_far & (changes > 0), changes > 0):
        if chosen.any():
            return changes[chosen]
    return np.ones(1)


def separations(context: Context, points: np.ndarray, index: int) -> np.ndarray:
    """Return the distances of points from a sample, in the maximum norm."""
    return context.step_lengths(points, context.samples.points[index])


def is_stationary(context: Context, index: int, holds_discrete: bool = True) -> bool:
    """Whether a feasible sample passes tests 1 and 2."""
    space, problem, point = context.space, context.problem, context.samples.points[index].copy()
    if convergence_caveat(problem, point) or not is_fully_linear(context, index):
        return False
    if space.is_discrete:
        return True
    if has_kink(context, index):
        return False
    models = SurrogateFitter(problem.algebra, problem.sequence).fit(point)
    free = space.around(point, NEIGHBOURHOOD)
    held = space.pinned(point, free)
    if models is None or not _predicted_reduction(context, index, models, point, held) <= 1:
        return False
    # IPOPT would stay on a saddle point, so it also starts from beside the sample.
    aside = space.sample(np.random.default_rng(0).random(space.n), held)
    region = held if holds_discrete or space.has_many_integers else free
    return not _predicted_reduction(context, index, models, aside, region) > 1


def is_local_optimum(context: Context, index: int) -> bool:
    """Whether a sample passes the whole test. This makes no call."""
    if context.noisy or not context.samples.feasible[index] or is_refuted(context, index):
        return False
    is_all_tried = next(untried_steps(context, index), None) is None
    return is_all_tried and is_stationary(context, index, holds_discrete=False)


def is_refuted(context: Context, index: int) -> bool:
    """Whether a feasible sample in the neighbourhood is clearly better."""
    samples, point = context.samples, context.samples.points[index]
    lower, upper = context.space.around(point, NEIGHBOURHOOD)
    is_near = ((samples.points >= lower) & (samples.points <= upper)).all(axis=1)
    if context.space.is_discrete:
        is_switched = (samples.points != point)[:, context.space.categories].any(axis=1)
        is_near |= is_switched & ((samples.points != point).sum(axis=1) == 1)
    lowest = samples.objectives[is_near & samples.feasible].min()
    return bool(samples.objectives[index] - lowest > least_reduction(context, index))


def has_kink(context: Context, index: int) -> bool:
    """Whether no plane fits some output at the samples that all but touch this one.

    A local search stalls on a kink, where smooth surrogates see no way on although there is one.
    """
    space, samples = context.space, context.samples
    offsets = space.offsets(samples.points, samples.points[index])
    distances = np.linalg.norm(offsets, axis=1)
    usable = ~np.isnan(samples.objectives) & ~offsets[:, space.discrete].any(axis=1)
    chosen = np.flatnonzero(usable & (distances > 0))
    chosen = chosen[np.argsort(distances[chosen], kind="stable")][: 200 + 10 * space.n]
    offsets, distances = offsets[chosen], distances[chosen, None]
    touching, beyond = distances[:, 0] < _TOUCHING, distances[:, 0] > _CLOSE
    if not (touching.any() and beyond.any()):
        return False
    states = np.array([samples.state(context.problem.sequence, i) for i in (index, *chosen)])
    changes = (states[1:] - states[0])[:, context.problem.boxes[0].outputs.start :]
    near = beyond & (distances[:, 0] <= max(_BEYOND, distances[beyond].min()))
    steepest = np.abs(changes[near] / distances[near]).max(axis=0)
    plane = np.linalg.lstsq(offsets[touching], changes[touching], rcond=None)[0]
    misses = np.abs(offsets[touching] @ plane - changes[touching])
    is_visible = misses > _VISIBLE * np.maximum(
        np.median(np.abs(changes[beyond]), axis=0), steepest
    )
    return bool((is_visible & (misses > _BENT * steepest * distances[touching])).any())


def _predicted_reduction(
    context: Context,
    index: int,
    models: list[BlackBoxSurrogate],
    start: np.ndarray,
    region: tuple[np.ndarray, np.ndarray],
) -> float:
    """Return the predicted reduction in a region, in units of ``least_reduction``, or NaN."""
    problem, objective = context.problem, float(context.samples.objectives[index])
    least = least_reduction(context, index)
    spread = 1e3 * least  # IPOPT's tolerance is then well below the gain in question.
    if problem.algebra.rows:  # Contradicting the surrogates must stay dearer than any multiplier.
        spread = max(spread, NEIGHBOURHOOD * typical_change(context, index))
    found = problem.surrogate_model.solve(
        models, start, region, problem.inner_problem.start, (objective, spread)
    )
    return (objective - found.objective) / least if found and found.consistent else np.nan


def is_fully_linear(context: Context, index: int, radii: tuple[float, ...] = _RADII) -> bool:
    """Whether the samples close by span every continuous direction, as test 1 asks."""
    wanted = _n_directions(context)
    problem, is_continuous = context.problem, ~context.space.discrete
    return any(
        spans_each_box(
            problem, _nearby(context, index, r), is_continuous, PARAMETERS.poised_extent * r
        )
        or len(_spanned(context, index, r)) >= wanted
        for r in radii
    )


def _n_directions(context: Context) -> int:
    return context.space.n - context.space.n_discrete - context.constraints.n_equalities


def _spanned(context: Context, index: int, radius: float) -> np.ndarray:
    """Return an orthonormal basis of the directions in which the samples nearby extend."""
    _, extents, directions = np.linalg.svd(_nearby(context, index, radius), full_matrices=False)
    return directions[extents >= PARAMETERS.poised_extent * radius]


def _nearby(context: Context, index: int, radius: float) -> np.ndarray:
    """Return the offsets of the successful samples nearby that differ in no discrete axis."""
    space, samples = context.space, context.samples
    offsets = space.offsets(samples.points[~np.isnan(samples.objectives)], samples.points[index])
    is_near = np.abs(offsets).max(axis=1, initial=0) <= PARAMETERS.poised_reach * radius
    return offsets[is_near & ~offsets[:, space.discrete].any(axis=1)]


def untried_steps(context: Context, index: int) -> Iterator[np.ndarray]:
    """Yield the neighbours that test 3 lacks. Beside continuous variables, categories are held."""
    space, samples, point = context.space, context.samples, context.samples.points[index]
    moves = space.moves(point)
    if not space.is_discrete:
        moves = moves[~moves[:, space.categories].any(axis=1)]
    if not len(moves):
        return
    tried: set[bytes] = set()
    if not space.is_discrete:
        offsets = space.offsets(samples.points, point)[:, ~space.discrete]
        near = samples.points[np.abs(offsets).max(axis=1) <= PARAMETERS.same_basin]
        tried = {row.tobytes() for row in near[:, space.discrete]}
    # An equality rules out every single step, so one must then be undone by another.
    needs_pairs = space.is_discrete and context.constraints.n_equalities
    starts = [point, *(point + moves)] if needs_pairs else [point]
    for number, start in enumerate(starts):
        steps = start + moves[number:]
        steps = steps[((steps >= space.lower) & (steps <= space.upper)).all(axis=1)]
        for part in context.problem.sequence.in_parts(steps):
            for step in part[context.constraints.satisfied(part) & ~samples.known(part)]:
                if step[space.discrete].tobytes() not in tried and context.constraints.admits(step):
                    yield step


def _unspanned_points(context: Context, index: int) -> np.ndarray:
    """Return, for each worker, a point close by in a direction that test 1 lacks."""
    space, point = context.space, context.samples.points[index]
    # Shadow prices need gradients that are true to a few percent, and so closer calls.
    radii = _RADII[1:] if context.problem.algebra.rows else _RADII
    if is_fully_linear(context, index, radii):
        return np.empty((0, space.n))
    region = space.pinned(point, space.around(point, radii[0]))
    pool = space.sample(context.rng.random((40 + 10 * space.n, space.n)), region)
    is_allowed = context.constraints.satisfied(pool)
    if not is_allowed.any():
        pool, is_allowed = context.constraints.project(pool[: 2 * space.n + 4], *region)
    pool = pool[is_allowed]
    is_safe = ~context.likely_to_fail(pool)
    pool = pool[is_safe] if is_safe.any() else pool
    known, offsets = _spanned(context, index, radii[0]), space.offsets(pool, point)
    offsets, chosen = offsets - offsets @ known.T @ known, []
    for _ in range(min(context.workers, _n_directions(context) - len(known), len(pool))):
        chosen.append(int(np.linalg.norm(offsets, axis=1).argmax()))
        taken = offsets[chosen[-1]]
        offsets = offsets - np.outer(offsets @ taken, taken) / max(taken @ taken, 1e-300)
    return pool[chosen]


def confirm(
    context: Context,
    start: int,
    searches: list[TrustRegionSearch],
    give_up: Callable[[int], bool] = lambda _: False,
) -> Generator[Batch, Outcomes, int | None]:
    """Search from a feasible sample, with the calls that the test needs, until one passes it.

    Returns that sample, if any. Each local search joins ``searches``. ``give_up`` is asked
    about the best sample so far.
    """
    samples, first = context.samples, len(context.samples)

    def leader() -> int:
        own = np.r_[start, first : len(samples)]
        own = own[samples.feasible[own]]
        return int(own[samples.objectives[own].argmin()])

    attempts = 0
    while attempts < _ATTEMPTS:
        before = leader()
        yield from _simulate_missing_points(context, before)
        if not context.space.has_many_integers or not context.space.is_discrete:
            searches.append(local := TrustRegionSearch(context, leader(), NEIGHBOURHOOD))
            local.resolution, negligible = (
                PARAMETERS.fine_resolution,
                1e-4 * least_reduction(context, before),
            )
            while not (local.has_converged or give_up(leader())):
                if local.predicted_reduction() < negligible and not local.iterate.violation:
                    break
                yield from local.step()
            local.has_converged = True
        if give_up(leader()):
            return None
        if is_local_optimum(context, leader()):
            context.optima.add(leader())
            return leader()
        if _lies_on_an_edge(context, leader()):
            return None
        has_stepped = (samples.points[leader()] != samples.points[before])[context.space.discrete]
        attempts += not has_stepped.any()
    return None


def _lies_on_an_edge(context: Context, index: int) -> bool:
    """Whether a call that all but touches a sample has failed, so that the test cannot pass."""
    failures = context.samples.points[np.isnan(context.samples.objectives)]
    return bool(separations(context, failures, index).min(initial=np.inf) < _TOUCHING)


def _simulate_missing_points(context: Context, index: int) -> Generator[Batch, Outcomes, None]:
    """Make the calls that tests 1 and 3 lack, until one of them is clearly better."""
    samples = context.samples
    wanted = samples.objectives[index] - least_reduction(context, index)
    steps = context.rng.permutation(list(untried_steps(context, index)))
    for first in range(0, len(steps), context.workers):
        batch = steps[first : first + context.workers]
        indices = (yield Batch(batch, "refinement: confirm", close_recycles=False)).indices
        if any(i >= 0 and samples.feasible[i] and samples.objectives[i] < wanted for i in indices):
            return
    for _ in range(2 * _n_directions(context)):
        if len(points := _unspanned_points(context, index)):
            yield Batch(points, "refinement: confirm", close_recycles=False)
