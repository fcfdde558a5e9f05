"""Sample sizes and poisedness where several black boxes are instances of one simulator."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.model import Problem
from pyomo_blackbox.model.expressions import variables_in
from pyomo_blackbox.model.sequence import BlackBox

_FEW = 6


def first_design_size(box: BlackBox) -> int:
    """Return the points for a gradient and one more. Each gives a call of every instance."""
    # Very many binaries count as their code.
    alone, shared_simulator = (
        min(len(box.varying), len(box.features.expressions)) + 2,
        box.shared_simulator,
    )
    if shared_simulator is None or shared_simulator.is_multi_output:
        return alone
    quadratic = math.comb(len(box.features.expressions) + 2, 2)
    return min(
        alone,
        max(shared_simulator.n_common + 1, math.ceil(quadratic / len(shared_simulator.instances))),
    )


def effective_dimension(problem: Problem) -> int:
    """Return the number of axes, without those of a simulator's instances beyond the first few.

    Pools of candidates are sized by it: each candidate costs a prediction for every instance.
    """
    repeated = {axis for axes in parallel_axes(problem) for axis in axes[_FEW:].ravel().tolist()}
    return problem.space.n - len(repeated)


def parallel_axes(problem: Problem) -> list[np.ndarray]:
    """Return each shared simulator's axes: a row for an instance, and a column for an input."""
    found = []
    for shared_simulator in problem.sequence.shared_simulators:
        columns = zip(*(box.slots for box in shared_simulator.instances))
        own = [
            slots
            for slots in columns
            if len({*slots}) == len(slots)
            and all(s is not None and s < problem.space.n for s in slots)
        ]
        found += [np.transpose(own)] if own else []
    return found


def spans_each_box(
    problem: Problem, offsets: np.ndarray, counted: np.ndarray, least: float
) -> bool:
    """Whether the offsets extend by ``least`` in every direction of each black box's inputs.

    That gives the gradients of many instances with as few points as one needs. Only the axes in the
    mask ``counted`` matter.
    """
    if not problem.sequence.shared_simulators:
        return False
    for axes in _axes_of_each_box(problem):
        own = offsets[:, [axis for axis in axes if counted[axis]]]
        if (np.linalg.svd(own, compute_uv=False) >= least).sum() < own.shape[1]:
            return False
    return True


def _axes_of_each_box(problem: Problem) -> list[list[int]]:
    """The distinct sets of axes on which a black box's inputs may depend."""
    sequence = problem.sequence
    axis_of = {index: axis for axis, index in enumerate(sequence.searched)}
    found: set[frozenset[int]] = set()
    for stage in sequence.stages:
        upstream = frozenset().union(*found)
        for box in (sequence.boxes[number] for number in stage):
            own = {axis_of.get(var.index(), -1) for e in box.port.inputs for var in variables_in(e)}
            own |= {axis for axis, _ in box.listed.values()}
            found.add(frozenset(own - {-1}) | (upstream if -1 in own else frozenset()))
    return [sorted(axes) for axes in found if axes]
