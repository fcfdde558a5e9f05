"""A node's lower bound from a convex underestimator of its samples' objectives.

Equation numbers are those of Zhai and Boukouvala.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.tree import DdsbbOptions, Node
from pyomo_blackbox.model import InputConstraints
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.subsolvers import Program


def underestimator_block(
    points: ArrayLike,
    values: ArrayLike,
    low_fidelity_points: ArrayLike | None = None,
    low_fidelity_values: ArrayLike | None = None,
) -> pyo.ConcreteModel:
    """The LP for the convex, separable quadratic that lies closest below the samples.

    With samples (x_i, f_i), low-fidelity samples (x_m, f_m) and q(x) = a·x² + b·x + c::

        minimize    Σ_i (f_i − q(x_i)) + Σ_m (f_m − q(x_m))     total_gap           (7)
        subject to  q(x_i) ≤ f_i                                below_samples       (8), (10)
                    q(x_m) ≤ f_m                                below_low_fidelity  (9), (11)
                    a ≥ 0                                                           (12)

    This is (F3); without low-fidelity samples it is (F2). Points are rows. The variables are
    ``a[d]``, ``b[d]`` and ``c``.
    """
    terms, levels = _rows(points, values)
    n = terms.shape[1] // 2
    cheap_terms, cheap_levels = terms[:0], levels[:0]
    if low_fidelity_points is not None or low_fidelity_values is not None:
        cheap_terms, cheap_levels = _rows(low_fidelity_points, low_fidelity_values)
    if cheap_terms.shape[1] != terms.shape[1]:
        raise ValueError(f"Low-fidelity points must have {n} coordinates, like the samples.")

    block = pyo.ConcreteModel("underestimator")
    block.a = pyo.Var(range(n), domain=pyo.NonNegativeReals)
    block.b = pyo.Var(range(n))
    block.c = pyo.Var()
    coefficients = [*block.a.values(), *block.b.values(), block.c]

    def quadratic(row: np.ndarray) -> LinearExpression:
        return LinearExpression([*map(MonomialTermExpression, zip(row.tolist(), coefficients))])

    def below(rows: np.ndarray, limits: np.ndarray) -> pyo.Constraint:
        return pyo.Constraint(
            range(len(rows)), rule=lambda _, i: quadratic(rows[i]) <= float(limits[i])
        )

    block.below_samples = below(terms, levels)
    block.below_low_fidelity = below(cheap_terms, cheap_levels)
    total = float(levels.sum() + cheap_levels.sum())
    block.total_gap = pyo.Objective(
        expr=total - quadratic(terms.sum(axis=0) + cheap_terms.sum(axis=0))
    )
    return block


def _rows(points: ArrayLike | None, values: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """For each sample the factors of (a, b, c), and its value."""
    x, f = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    if x.ndim != 2 or f.shape != x.shape[:1]:
        raise ValueError(
            f"Expected one row of coordinates for each value, but got points of shape {x.shape} "
            f"and values of shape {f.shape}."
        )
    if not (np.isfinite(x).all() and np.isfinite(f).all()):
        raise ValueError("Points and values must be finite: leave failed samples out.")
    return np.column_stack([x**2, x, np.ones(len(x))]), f


def lower_bound_block(n: int) -> pyo.ConcreteModel:
    """An underestimator's minimum over a node, to which constraints on ``x`` can be added.

    Over the box alone the minimum is known in closed form. The Params are mutable::

        minimize    a·u² + b·u                 underestimator
        where       x = lower + width·u,  0 ≤ u ≤ 1
    """
    block = pyo.ConcreteModel("lower bound")
    sides = range(n)
    block.a = pyo.Param(sides, initialize=1.0, mutable=True)
    block.b = pyo.Param(sides, initialize=0.0, mutable=True)
    block.lower = pyo.Param(sides, initialize=0.0, mutable=True)
    block.width = pyo.Param(sides, initialize=1.0, mutable=True)
    block.u = pyo.Var(sides, bounds=(0, 1), initialize=0.5)
    block.x = pyo.Expression(sides, rule=lambda m, d: m.lower[d] + m.width[d] * m.u[d])
    block.underestimator = pyo.Objective(
        expr=sum(block.a[d] * block.u[d] ** 2 + block.b[d] * block.u[d] for d in sides)
    )
    return block


@dataclass(frozen=True)
class Underestimator:
    """a·u² + b·u + c, in a node's unit coordinates."""

    a: np.ndarray
    b: np.ndarray
    c: float

    @classmethod
    def fit(
        cls, unit: np.ndarray, values: np.ndarray, cheap_unit: np.ndarray, cheap_values: np.ndarray
    ) -> Underestimator | None:
        """Solve (F3) for values of order one. None if HiGHS finds no solution."""
        block = underestimator_block(unit, values, cheap_unit, cheap_values)
        solution = Program(block).solve()
        if not solution.ok:
            return None
        # A side of no width leaves its coefficients out of the LP.
        varies = np.flatnonzero(unit.any(axis=0) | cheap_unit.any(axis=0)).tolist()
        a, b = np.zeros((2, unit.shape[1]))
        a[varies] = np.maximum([solution[block.a[d]] for d in varies], 0.0)
        b[varies] = [solution[block.b[d]] for d in varies]
        fitted = cls(a, b, solution[block.c])
        # HiGHS meets (8) only to its tolerance.
        return cls(a, b, fitted.c - max(0.0, float((fitted(unit) - values).max())))

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        return unit**2 @ self.a + unit @ self.b + self.c

    def minimizer(self, box: Box, incumbent: np.ndarray) -> np.ndarray:
        """The lowest point of the box. Along a flat side it stays with ``incumbent``.

        Each side is a parabola of its own, so rounding its vertex is exact for an integer.
        """
        vertex = np.where(self.b > 0, 0.0, np.where(self.b < 0, 1.0, box.to_unit(incumbent)))
        curved = self.a > 0
        vertex[curved] = np.clip(-self.b, 0, 2 * self.a)[curved] / (2 * self.a[curved])
        return box.from_unit(vertex)


class ConstrainedMinimum:
    """Minimizes underestimators where the constraints on inputs hold.

    Elsewhere there are no samples to hold an underestimator up, so its values mean nothing.
    """

    def __init__(self, constraints: InputConstraints, n: int) -> None:
        self._block = lower_bound_block(n)
        constraints.add_to(self._block, list(self._block.x.values()))
        self._program = Program(self._block)

    def find(
        self, underestimator: Underestimator, box: Box, start: np.ndarray
    ) -> np.ndarray | None:
        """The minimizer in unit coordinates, with integers relaxed. None if the solve fails."""
        block = self._block
        for d, u in enumerate(box.to_unit(start).tolist()):
            block.a[d], block.b[d] = float(underestimator.a[d]), float(underestimator.b[d])
            block.lower[d], block.width[d] = float(box.lower[d]), float(box.width[d])
            block.u[d].set_value(u, skip_validation=True)
        solution = self._program.solve(relax_integers=True, max_iterations=100)
        if not solution.ok:
            return None
        return np.clip([solution[u] for u in block.u.values()], 0.0, 1.0)


# Training time grows faster than the square of the number of samples.
_MOST_SAMPLES = 400
# For values from 0 to 1: the penalty C and the half-width ε of the tube that is free of it.
_EXACT = {"C": 30.0, "epsilon": 0.005}
_NOISY = {"C": 3.0, "epsilon": 0.05}
# The kernel falls to 1/e over half of the node's diagonal.
_DECAY_OVER_DIAGONAL = 4.0


class Svr:
    """An SVR with a Gaussian kernel, for points in the unit cube and values from 0 to 1."""

    def __init__(self, unit: np.ndarray, values: np.ndarray, noisy: bool) -> None:
        from sklearn.svm import SVR

        if len(values) > _MOST_SAMPLES:
            ranks = np.linspace(0, len(values) - 1, _MOST_SAMPLES).astype(int)
            kept = np.argsort(values, kind="stable")[ranks]
            unit, values = unit[kept], values[kept]
        self._samples = unit
        self._gamma = _DECAY_OVER_DIAGONAL / unit.shape[1]
        model = SVR(gamma=self._gamma, **(_NOISY if noisy else _EXACT))
        # Left alone, scikit-learn draws a seed, unused here, from NumPy's global state.
        model.random_state = 0
        model.fit(unit, values)
        self._centres = model.support_vectors_
        self._weights = model.dual_coef_[0]
        self._intercept = float(model.intercept_[0])

    def _terms(self, unit: np.ndarray) -> np.ndarray:
        return self._weights * np.exp(-self._gamma * cdist(unit, self._centres, "sqeuclidean"))

    def predict(self, unit: np.ndarray) -> np.ndarray:
        return self._terms(unit).sum(axis=1) + self._intercept

    def importance(self) -> np.ndarray:
        """For each variable, the mean square of the derivative over the samples."""
        terms = self._terms(self._samples)
        offsets = terms @ self._centres - terms.sum(axis=1)[:, None] * self._samples
        return ((2 * self._gamma * offsets) ** 2).mean(axis=0)


# The LP does not tell values apart that are closer than this share of their range. Taking it off
# the bound keeps a gap open that has merely been lost among values of many decades.
_RESOLUTION = 1e-9
# Values are capped this many times as far above the least as the median is. What lies below
# the cap lies below the value, and an outlier no longer bends the fit and drags the bound down.
_OUTLIER = 10
# The median counts one sample in each cell of a grid this fine, so that clusters do not sway it.
_CELLS = 16


class Bounding:
    """Computes a node's lower bound from its samples, and the points that would test it.

    Fits the underestimator of a node, in the node's own scale of inputs and values.
    """

    def __init__(self, context: Context, options: DdsbbOptions) -> None:
        self._context = context
        self._options = options

    def values(self, node: Node) -> np.ndarray:
        """What the node's bound must lie below, for each of its samples; infinite on failure."""
        samples = self._context.samples
        members = node.members(samples)
        values = samples.values(members) if node.bounds_objective else samples.violations[members]
        return np.where(np.isfinite(values), values, math.inf)

    def update(self, node: Node) -> list[np.ndarray]:
        """Set the node's bound and importance, and return the minimizers to be validated."""
        samples = self._context.samples
        node.bounds_objective = samples.best is not None
        node.misfit, node.is_solved = 0.0, True
        values = self.values(node)
        if not len(values):
            # Only the constraints on inputs keep a box empty that had its design.
            node.bound = math.inf if self._context.constraints.present else -math.inf
            return []
        worked = values < math.inf
        node.bound = least = float(values.min())
        if not worked.any() or node.exhausted(samples):
            return []
        points = samples.points[node.members(samples)]
        half_range = self._half_range(node, points[worked], values[worked])
        if half_range == 0:
            # Equal values make a plateau only if there are enough of them.
            node.misfit = 0.0 if worked.sum() > 2 * points.shape[1] else math.inf
            return []
        # A failure counts as the worst value, which steers both minimizers away from it.
        scaled = np.minimum((values / 2 - least / 2) / half_range, 1.0)
        lowest, misfit, minimizers = self._fit(node, points, scaled)
        node.bound = least + 2 * (min(lowest, 0.0) - _RESOLUTION) * half_range
        # With few samples for its 2 n + 1 coefficients, any underestimator fits well.
        tested = len(points) >= 2 * (2 * points.shape[1] + 1)
        node.misfit = 2 * misfit * half_range if tested else math.inf
        members = node.members(samples)[worked]
        if node.bounds_objective and not samples.feasible[members].all():
            relaxed = self._relaxed_bound(node.box, points[worked], samples.objectives[members])
            node.bound = max(node.bound, relaxed)
        return minimizers

    def _relaxed_bound(self, box: Box, points: np.ndarray, objectives: np.ndarray) -> float:
        """A bound on the objective alone: tighter where a penalty puts a kink in the values."""
        unit, least = box.to_unit(points), float(objectives.min())
        half_range = min(float(objectives.max()) / 2 - least / 2, _half_headroom(unit, objectives))
        if half_range == 0 or len(points) <= 2 * points.shape[1] + 1:
            return -math.inf
        scaled = np.minimum((objectives / 2 - least / 2) / half_range, 1.0)
        underestimator = Underestimator.fit(unit, scaled, unit[:0], scaled[:0])
        if underestimator is None:
            return -math.inf
        lowest = underestimator(self._minimizer(underestimator, box, points[scaled.argmin()]))
        return least + 2 * (min(float(lowest), 0.0) - _RESOLUTION) * half_range

    def _half_range(self, node: Node, points: np.ndarray, values: np.ndarray) -> float:
        """Half the range of the capped values: the whole of it might overflow."""
        least = float(values.min())
        half_range = float(values.max()) / 2 - least / 2
        if node.bounds_objective:
            # A node may hold nothing but outliers, which only the whole space reveals.
            first_least, headroom = self._first_scale
            half_range = min(half_range, headroom + max(first_least / 2 - least / 2, 0.0))
        return min(half_range, _half_headroom(node.box.to_unit(points), values))

    @cached_property
    def _first_scale(self) -> tuple[float, float]:
        """The least value and the headroom of all samples, when the objective is first bounded."""
        samples = self._context.samples
        values = samples.values()
        worked = np.isfinite(values)
        unit = self._context.space.to_unit(samples.points[worked])
        return float(values[worked].min()), _half_headroom(unit, values[worked])

    def _fit(
        self, node: Node, points: np.ndarray, values: np.ndarray
    ) -> tuple[float, float, list[np.ndarray]]:
        """The underestimator's minimum, misfit and minimizer, and the lowest prediction's point."""
        box, options = node.box, self._options
        unit = box.to_unit(points)
        cheap_points, cheap_values = points[:0], values[:0]
        if options.multifidelity or options.branching == "importance":
            svr = Svr(unit, values, self._context.noisy)
            node.importance = svr.importance()
            if options.multifidelity:
                cheap_points = self._low_fidelity_points(box)
                cheap_values = svr.predict(box.to_unit(cheap_points))
        minimizers = [cheap_points[cheap_values.argmin()]] if len(cheap_values) else []
        underestimator = Underestimator.fit(unit, values, box.to_unit(cheap_points), cheap_values)
        if underestimator is None:
            node.is_solved = False
            return -math.inf, 0.0, minimizers
        lowest = self._minimizer(underestimator, box, points[values.argmin()])
        misfit = float((values - underestimator(unit)).max())
        return float(underestimator(lowest)), misfit, [box.from_unit(lowest), *minimizers]

    def _low_fidelity_points(self, box: Box) -> np.ndarray:
        context = self._context
        unit = context.rng.random((self._options.low_fidelity_points, context.space.n))
        points = context.space.sample(unit, box.bounds)
        return points[context.constraints.satisfied(points)]

    def _minimizer(self, underestimator: Underestimator, box: Box, best: np.ndarray) -> np.ndarray:
        """In unit coordinates. Should the constrained solve fail, the box's minimum is safe."""
        point = underestimator.minimizer(box, best)
        if not self._context.constraints.satisfied(point[None])[0]:
            constrained = self._constrained_minimum.find(underestimator, box, best)
            if constrained is not None:
                return constrained
        return box.to_unit(point)

    @cached_property
    def _constrained_minimum(self) -> ConstrainedMinimum:
        return ConstrainedMinimum(self._context.constraints, self._context.space.n)


def _half_headroom(unit: np.ndarray, values: np.ndarray) -> float:
    """Half the distance from the least value to the cap; infinite if most values are the least."""
    apart = np.unique(np.rint(unit * _CELLS), axis=0, return_index=True)[1]
    return _OUTLIER * float(np.median(values[apart] / 2 - values.min() / 2)) or math.inf
