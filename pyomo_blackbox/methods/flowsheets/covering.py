"""The first calls of a superstructure: enough for a surrogate of each unit."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.flowsheets.visit import Visit, Visits
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.problem.superstructure.units import Unit

_SHARE = 0.5  # Of the budget, at most.
_NOISY_DESIGN = 3  # Times as many calls as without noise.
_DRAWS = 6  # Of a point in a mixed flowsheet. More would push it into the corners.


def cover(search: Search, problem: Superstructure, visits: Visits) -> Steps:
    """A design in each covering flowsheet; but where units feed others, in ever new flowsheets.

    A unit that is only ever fed by the same others would be known for those feeds alone.
    """
    reserve = (1 - _SHARE) * search.remaining()
    n_fed = 0  # These get their share of the calls later, in mixed flowsheets.
    for done, flowsheet in enumerate(problem.covering):
        visit = visits.of(flowsheet)
        is_fed = any(box.links for box in visit.problem.boxes)
        share = (search.remaining() - reserve) / (len(problem.covering) - done + n_fed)
        wanted = max(map(_calls_wanted, flowsheet.units), default=0)
        count = min(wanted, 1 if is_fed else max(int(share), 1))
        n_fed += is_fed
        if count or not len(search.samples):
            yield from visit.follow(_sample(visit, max(count, 1)))
    if n_fed:
        yield from _mix(search, problem, visits, reserve)


def _calls_wanted(unit: Unit) -> int:
    """Those that give it a slope, and one more to tell how far that can be trusted."""
    return max((len(unit.varying) + 2) * _repeats(unit) - len(unit.calls), 0)


def _repeats(unit: Unit) -> int:
    return _NOISY_DESIGN if unit.simulator.noisy else 1


def _sample(visit: Visit, count: int) -> Steps:
    """The user's own point, and a design."""
    problem, samples = visit.problem, visit.samples
    start, size = problem.starting_point(), len(samples) + count
    if not problem.space.n:
        yield Batch(np.empty((count if problem.noisy else 1, 0)), "design")
        return
    is_known = start is None or samples.known(start[None])[0] or visit.search.would_repeat(start)
    if start is not None and not is_known and problem.input_constraints.admits(start):
        yield Batch(start[None], "start", project=False)
    yield from first_design(visit.search, size)


def _mix(search: Search, problem: Superstructure, visits: Visits, reserve: float) -> Steps:
    units = list(dict.fromkeys(unit for flowsheet in problem.covering for unit in flowsheet.units))
    covering = problem.new_covering()
    assert covering is not None
    for _ in range(sum(map(_calls_wanted, units))):
        if search.remaining() <= reserve or not any(map(_calls_wanted, units)):
            return
        rewards = {part: search.rng.uniform(-1, 1) for part in problem.layout.parts}
        for unit in units:
            lack = _calls_wanted(unit) / _repeats(unit)
            rewards[unit.part] += lack + 0.5 * np.sign(lack)
        if flowsheet := problem.next_possible(covering, rewards):
            visit = visits.of(flowsheet)
            yield from visit.follow(_fill_a_gap(visit))


def _fill_a_gap(visit: Visit) -> Steps:
    """Of a few random points, those whose searched inputs are furthest from the units' calls."""
    search, flowsheet = visit.search, visit.problem.flowsheet
    if not search.space.n:
        yield Batch(np.empty((1, 0)), "design")
        return
    points = design(search, _DRAWS * search.workers)
    states, room = flowsheet.blank_states(points), np.zeros(len(points))
    for box in (box for box in flowsheet.boxes if len(box.calls)):
        inputs = box.batch_inputs(states)
        gaps = (inputs[:, None] - box.calls.inputs) / np.ptp(inputs, axis=0)
        room += np.linalg.norm(np.nan_to_num(gaps, posinf=0, neginf=0), axis=2).min(axis=1)
    yield Batch(points[np.argsort(-room, kind="stable")[: search.workers]], "design")
