"""Why a search that ended by itself may still not call its answer optimal."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.problem.problem import Problem

# The methods resolve a share of each range. Beyond this ratio that is coarser than the value.
_WIDEST = 1e9


def doubt_of_exhaustion(problem: Problem) -> str | None:
    """Why simulating every point does not prove the best one optimal, if there is a reason."""
    if problem.completion.is_all_proven:
        return None
    return "every point was simulated, but at some the other variables may have better values"


def doubt_of_convergence(problem: Problem, best: np.ndarray) -> str | None:
    """Why a method's own test of convergence at ``best`` is not enough, if there is a reason."""
    space = problem.space
    if not problem.completion.is_best_solved:
        return "the solve for the other variables did not converge at the best point"
    if problem.surrogate_model.has_failed_near(best):
        return "the model on the surrogates could not be solved near the best point"
    too_wide = np.flatnonzero(space.width > _WIDEST * np.maximum(np.abs(best), 1))
    if too_wide.size:
        name = space.names[too_wide[0]]
        return f"the range of '{name}' is too wide to resolve its value, so give it tighter bounds"
    return None
