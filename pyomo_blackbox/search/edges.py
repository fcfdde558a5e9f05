"""The edges that bound a trust region's steps: of failed calls, of flags, and of jumps.

Each is learned from the calls on either side of it, and becomes a cut, so that steps slide along.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.failures import pass_fail_tests
from pyomo_blackbox.model.sequence import BlackBox
from pyomo_blackbox.model.surrogate_model import Cut
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.surrogates import BlackBoxSurrogate
from pyomo_blackbox.surrogates.boundary import Quadratic, fit_boundary

_CALLS_AN_INPUT, _MOST_CALLS = 10, 150  # For one edge. A fit takes cubic time.
_CLUSTER = 0.1  # In radii.


class CostlyJump(NamedTuple):
    """The cuts that keep a step from a jump, and the rise in merit of one that crosses it."""

    cuts: list[Cut]
    rise: float


class Edges:
    """The edges near a centre. A black box's are found in its own inputs, linearized there."""

    def __init__(
        self,
        context: Context,
        surrogates: Sequence[BlackBoxSurrogate],
        centre: np.ndarray,
        radius: float,
    ) -> None:
        self._context, self._surrogates = context, surrogates
        self._centre, self._radius = centre, radius

    def of_failures(self) -> list[Cut]:
        """Return the cuts of each flag and each black box that has failed nearby."""
        samples, problem, cuts = self._context.samples, self._context.problem, list[Cut]()
        for box in problem.boxes if samples.n_failed else ():
            for _, known, passed in pass_fail_tests(box, is_hidden=True) if box.has_failed else ():
                cuts += self._cuts(known, ~passed, self._features(box))
        if len(rows := problem.failures.beyond_calls(samples)):
            failed = np.isnan(samples.objectives[rows])
            cuts += self._cuts(samples.points[rows], failed, self._stencil)
        return cuts

    def of_jumps(self, penalty: float) -> list[CostlyJump]:
        """Return the jumps nearby that raise the merit. On a front, none is only a cost."""
        problem, found = self._context.problem, list[CostlyJump]()
        for box, surrogate in zip(problem.boxes, self._surrogates):
            for position, jump in () if problem.algebra.further_objectives else surrogate.jumps:
                slot = box.outputs.start + position
                rise = self._merit(slot, jump.height, penalty) - self._merit(slot, 0, penalty)
                if rise > 0:
                    cuts = self._cuts(jump.inputs, jump.is_beyond, self._features(box))
                    found.append(CostlyJump(list(cuts), rise))
        return [jump for jump in found if jump.cuts]

    def _merit(self, slot: int, change: float, penalty: float) -> float:
        """Return the merit at the centre, if one output were changed so."""
        problem, state = self._context.problem, self._states[0].copy()
        state[slot] += change
        objective, violation, _ = problem.inner_problem.solve(state.tolist(), simulated=False)
        return objective + penalty * violation

    @cached_property
    def _stencil(self) -> np.ndarray:
        """The centre, and then a step from it along each axis, for differences."""
        space, centre = self._context.space, self._centre
        steps = np.where(space.ordered, space.reach(self._radius), 0)
        steps = np.where(centre + steps > space.upper, -steps, steps)
        steps *= np.where(space.discrete, 1, 0.01)
        return space.snap(np.vstack([centre, centre + np.diag(steps)]))

    @cached_property
    def _states(self) -> np.ndarray:
        return self._context.problem.surrogate_model.predict_states(self._surrogates, self._stencil)

    def _features(self, box: BlackBox) -> np.ndarray:
        return box.features(box.batch_inputs(self._states))

    def _cuts(self, known: np.ndarray, failed: np.ndarray, moved: np.ndarray) -> Iterator[Cut]:
        """Yield the edges among calls with these features. ``moved`` are those of the stencil."""
        if not failed.any():
            return
        steps, offsets = np.diagonal(self._stencil[1:] - self._centre), known - moved[0]
        jacobian = np.nan_to_num((moved[1:] - moved[0]).T / np.where(steps, steps, np.inf))
        reach = np.linalg.norm(jacobian * self._context.space.reach(self._radius), axis=1)
        moves = reach > 0
        # What no step changes, such as a category, has an edge for each of its values.
        held = offsets[:, ~moves]
        is_alike = (np.abs(held) <= 1e-9 * np.ptp(held, axis=0)).all(axis=1)
        points, failed = offsets[is_alike][:, moves] / reach[moves], failed[is_alike]
        distances = np.abs(points).max(axis=1, initial=0)
        near = _nearest(distances, min(_CALLS_AN_INPUT * (moves.sum() + 1), _MOST_CALLS))
        is_close = (distances[near][failed[near]] <= PARAMETERS.edge_reach).any()
        if not (is_close and moves.any()) or failed[near].all():
            return
        chain = jacobian[moves] / reach[moves, None]
        for level, gradient, hessian in fit_boundary(points[near], failed[near], self._radius):
            if not failed[near[0]]:  # The margin must not cut off the centre.
                level = min(level, -1e-3 * float(np.linalg.norm(gradient)))
            yield Cut(self._centre, Quadratic(level, gradient @ chain, chain.T @ hessian @ chain))


def _nearest(distances: np.ndarray, count: int) -> np.ndarray:
    """Return so many rows, nearest first. A cluster at the centre takes at most a third."""
    clustered = int(np.count_nonzero(distances < _CLUSTER))
    order = np.argsort(distances, kind="stable")
    return np.delete(order, np.s_[count // 3 : max(clustered, count // 3)])[:count]
