"""A few steps of L-BFGS, for hyperparameters that are tuned a little after every call.

SciPy's takes as long to set up as these steps take, and cannot be held to so few evaluations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_LEAST_GAIN = 0.02  # In nats: a step that promises less is not worth an evaluation.


def improve(objective: Objective, lower: np.ndarray, upper: np.ndarray, steps: int) -> None:
    """Descend from the origin, in coordinates of size one. The objective keeps the best point.

    There is no line search: a step that fails still teaches the curvature, and the next is shorter.
    """
    x, longest = np.zeros(len(lower)), 1.0
    cost, gradient = objective(x)
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(steps):
        is_free = np.where(gradient > 0, x > lower, x < upper)
        step = -_inverse_hessian_times(gradient * is_free, pairs) * is_free
        step *= min(1, longest / (np.linalg.norm(step) or 1))
        if not -step @ gradient > _LEAST_GAIN:
            return
        trial = np.clip(x + step, lower, upper)
        trial_cost, trial_gradient = objective(trial)
        step, change = trial - x, (trial_gradient - gradient) * is_free
        if step @ change > 0 and trial_cost < np.inf:
            pairs.append((step, change))
        if trial_cost < cost:
            x, cost, gradient, longest = trial, trial_cost, trial_gradient, 3 * longest
        else:
            longest = float(np.linalg.norm(step)) / 2


def _inverse_hessian_times(
    vector: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Nocedal and Wright, "Numerical Optimization", Algorithm 7.4 and equation (7.20)."""
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    for step, change in pairs[-1:]:
        vector = vector * (step @ change / (change @ change))
    for step, change in pairs:
        vector = vector + (shares.pop() - change @ vector / (step @ change)) * step
    return vector
