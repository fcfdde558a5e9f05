"""Solving for the least bumpy interpolant within intervals, equations (12) to (14)."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.rbfopt.blocks import smoothing_block
from pyomo_blackbox.subsolvers import Program
from pyomo_blackbox.surrogates.rbf import RbfSystem

_FIRST_OBJECTIVE = 100  # At the middles of the intervals: IPOPT's tolerance is absolute.
_IPOPT = {"tol": 1e-5, "mu_strategy": "adaptive", "hessian_constant": "yes"}


def least_bumpy_values(system: RbfSystem, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The values at the points. If IPOPT fails, the middles of the intervals."""
    middles = (lower + upper) / 2
    bumpiness = float(np.square(system.rows @ middles).sum())
    if (lower == upper).all() or not bumpiness:
        return middles
    block = smoothing_block(system, lower, upper)
    block.weight = _FIRST_OBJECTIVE / bumpiness
    solution = Program(block).solve(ipopt_options=_IPOPT)
    return solution.values(block.v) if solution.ok else middles
