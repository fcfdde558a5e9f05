"""The Lagrange multipliers of the whole model at an optimum, and how far they can be trusted.

With g the objective's gradient and A the gradients of all that binds, the black boxes'
y - s(x) = 0 among them, the multipliers solve A' m = g by least squares (Nocedal and Wright,
"Numerical Optimization", equation 18.21). Each is the minimized objective's change for a unit
rise of its bound. Discrete variables are held.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_blackbox.model.algebra import limits_of
from pyomo_blackbox.model.problem import Problem
from pyomo_blackbox.model.sequence import BlackBox
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.surrogates.sensitivities import Sensitivities

_DEPENDENT = 1e-9  # Gradients of length one with a smaller singular value are dependent.
_UNEXPLAINED = 0.1  # Of the objective's typical change, across each variable's range.
_NEARLY = 30  # Times the room that the feasibility tolerance explains.
_ROUNDOFF = 1e-7  # Of the same change: a multiplier or an error this small is zero.
_SAME_OPTION = 1e-9  # Of its range: a held input that is this close differs by roundoff alone.


class Multipliers(NamedTuple):
    """For each row, then each variable's bounds, then each output's link to its black box.

    ``errors`` are standard deviations, and infinite where a multiplier is not unique.
    """

    binds: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def multipliers_at(problem: Problem, x: np.ndarray, typical_change: float) -> Multipliers | None:
    """``x`` holds every variable of the algebra. None if no multipliers explain the gradient."""
    algebra, scales = problem.algebra, _scales(problem, x)
    scale = sparse.diags(scales)
    compiled = CompiledExpressions([algebra.objective, *(r.body for r in algebra.rows)], algebra.x)
    jacobian = compiled.jacobian(x)
    links = [_OutputEquations(problem, box, x, scales) for box in problem.boxes]
    everything = [jacobian[1:], sparse.identity(len(x)), *(link.gradients for link in links)]
    gradients = sparse.vstack(everything, "csr") @ scale
    gradient = (jacobian[0] @ scale).toarray().ravel()
    rooms = _rooms(problem, x, compiled.values(x)[1:], jacobian[1:])
    # A local search stops once little is left to gain, perhaps just short of a limit that binds.
    fits = [_LeastSquares(gradients, gradient, rooms <= reach) for reach in (1, _NEARLY)]
    fit = fits[1] if fits[1].residual < fits[0].residual / 2 else fits[0]
    if not fit.residual <= _UNEXPLAINED * typical_change:
        return None
    (lower, upper), used, roundoff = fit.sides, fit.used, _ROUNDOFF * typical_change / fit.lengths
    values, errors = np.zeros(len(lower)), np.where(lower | upper, np.inf, 0.0)
    values[used] = np.where(np.abs(fit.values) > roundoff, fit.values, 0)
    deviations, first = np.where(fit.is_unique(), 0, np.inf), len(algebra.rows) + len(x)
    for link in links:
        weights, first = values[first : first + link.size], first + link.size
        moves = fit.solve((link.inputs_by_x @ scale).toarray().T)
        deviations = np.hypot(deviations, link.sensitivities.errors(moves, weights))
    errors[used] = np.where(deviations > roundoff, deviations, 0)
    has_wrong_sign = ((values > 0) & ~lower) | ((values < 0) & ~upper)
    return Multipliers(lower | upper, values, np.maximum(errors, has_wrong_sign * np.abs(values)))


def _scales(problem: Problem, x: np.ndarray) -> np.ndarray:
    """A natural length for each variable, and zero for those that are held."""
    sequence = problem.sequence
    scales = np.where(np.abs(x) > 1e-6, np.abs(x), 1.0)
    scales[sequence.searched] = problem.space.width
    for box in problem.boxes:
        seen = np.nanmedian(np.abs(box.readings.training_outputs() - x[box.port.outputs]), axis=0)
        scales[box.port.outputs] = np.maximum(scales[box.port.outputs], seen)
    scales[sequence.tabulated] = 0
    return np.where(problem.algebra.integer, 0, scales)


def _rooms(problem: Problem, x: np.ndarray, bodies: np.ndarray, jacobian: Any) -> np.ndarray:
    """The room above the lower limits and below the upper ones. Up to one, there is none."""
    algebra = problem.algebra
    limits = limits_of(algebra.rows).T
    bounds = np.column_stack([algebra.lower, algebra.upper])
    bounds[list(algebra.outputs)] = -np.inf, np.inf  # Theirs are rows.
    terms = np.nan_to_num(abs(jacobian) @ np.abs(x), posinf=0)
    row_units = 10 * problem.tolerance * np.maximum(np.maximum(np.abs(bodies), terms), 1)
    bound_units = 10 * problem.tolerance * np.maximum(np.abs(x), 1)
    bound_units[problem.sequence.searched] = 1e-6 * problem.space.width
    values, (lower, upper) = np.r_[bodies, x], np.vstack([limits, bounds]).T
    rooms = np.array([values - lower, upper - values]) / np.r_[row_units, bound_units]
    return np.hstack([np.where(lower == upper, 0, rooms), np.zeros((2, len(algebra.outputs)))])


class _OutputEquations:
    """y - s(inputs(x)) = 0 for one black box, to first order."""

    def __init__(self, problem: Problem, box: BlackBox, x: np.ndarray, scales: np.ndarray) -> None:
        compiled = CompiledExpressions(box.features.expressions, problem.algebra.x)
        by_x, levels = compiled.jacobian(x), x[box.port.outputs]
        outputs = box.readings.training_outputs()
        succeeded = ~np.isnan(outputs).any(axis=1)
        offsets = box.features(box.calls.inputs[succeeded]) - compiled.values(x)
        changes, reach = outputs[succeeded] - levels, abs(by_x) @ scales
        ranges = np.maximum(np.ptp(offsets, axis=0), reach)
        ranges[~(ranges > 0)] = 1
        offsets /= ranges
        # Another option is a jump, which no Taylor model spans: it would bend the gradient.
        is_alike = (np.abs(offsets[:, reach == 0]) < _SAME_OPTION).all(axis=1)
        if reach.any() and is_alike.sum() > np.count_nonzero(reach):
            moving = np.flatnonzero(reach)
            offsets, changes = offsets[is_alike][:, moving], changes[is_alike]
            by_x, ranges = by_x[moving], ranges[moving]
        self.size, self.inputs_by_x = len(levels), sparse.diags(1 / ranges) @ by_x
        self.sensitivities = Sensitivities(offsets, changes, levels)
        outputs = sparse.identity(len(x), format="csr")[box.port.outputs]
        self.gradients = outputs - sparse.csr_matrix(self.sensitivities.jacobian) @ self.inputs_by_x


class _LeastSquares:
    """The multipliers ``values`` of the limits ``used``, by the sparse augmented system.

    ``sides`` says which lower and which upper limits bind.
    """

    def __init__(self, gradients: Any, gradient: np.ndarray, sides: np.ndarray) -> None:
        lengths = np.sqrt(np.asarray(gradients.multiply(gradients).sum(axis=1)).ravel())
        self.sides, self.used = sides, np.flatnonzero(sides.any(axis=0) & (lengths != 0))
        self.lengths, self.residual = lengths[self.used], np.inf
        if not (np.isfinite(self.lengths).all() and np.isfinite(gradient).all()):
            return
        self._gradients = gradients[self.used]
        matrix = sparse.diags(1 / self.lengths) @ self._gradients
        rows, columns = (_DEPENDENT * sparse.identity(size) for size in matrix.shape)
        self._factors = splu(sparse.bmat([[-rows, matrix], [matrix.T, columns]], "csc"))
        self.values = self.solve(gradient[:, None])[:, 0]
        self.residual = np.abs(self._gradients.T @ self.values - gradient).max()

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """The multipliers for each column, were it the objective's gradient."""
        padded = np.vstack([np.zeros((len(self.used), targets.shape[1])), targets])
        solved = self._factors.solve(padded) if targets.size else padded
        return solved[: len(self.used)] / self.lengths[:, None]

    def is_unique(self) -> np.ndarray:
        """Which multipliers come back from the gradient that they make."""
        lengths = self.lengths[:, None]
        trials = np.random.default_rng(0).standard_normal((len(lengths), 2)) / lengths
        misses = (self.solve(self._gradients.T @ trials) - trials) * lengths
        return np.abs(misses).max(axis=1) < 1e-4
