"""Trial points for an objective with kinks, on which smooth surrogates stall.

The objective is then modelled by a quadratic with hinges. The violation still comes from the
surrogates of the outputs, inside the user's algebra.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_blackbox.model.variables import Bounds
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.search.subproblem import TrustRegion
from pyomo_blackbox.surrogates.hinges import HingeFit, Hinges

_POPULATION, _ELITE, _GENERATIONS = 60, 10, 40
_STRICT = 30.0


def can_fit_hinges(context: Context) -> bool:
    """Whether the calls are exact, and the variables few enough for a model of several pieces."""
    is_small = 1 < context.space.ordered.sum() <= PARAMETERS.most_hinged_variables
    can_screen = context.problem.surrogate_model.can_screen
    return PARAMETERS.nonsmooth_steps and not context.noisy and bool(is_small) and can_screen


def has_hard_constraints(context: Context) -> bool:
    """Whether the algebra has more than inequalities on inputs, which a filter could handle."""
    problem, outputs = context.problem, context.problem.algebra.outputs
    rows = (
        row.is_equality or not outputs.isdisjoint(row.variables) for row in problem.algebra.rows
    )
    return bool(problem.inner_problem.indices) or any(rows)


class PiecewiseModel:
    """A function of the ordered variables near a centre, as a quadratic with hinges."""

    def __init__(self, context: Context) -> None:
        self._context, space = context, context.space
        self.gradient_calls = int(space.ordered.sum()) + 1
        self._is_ordered = np.repeat(space.ordered, [axis.n_features for axis in space.axes])
        self.hinges: Hinges | None = None
        self._centre, self._origin = space.lower, space.encode(space.lower)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the predicted heights above the centre."""
        assert self.hinges is not None
        return self.hinges(self._offsets(points))

    def _offsets(self, points: np.ndarray) -> np.ndarray:

        return (self._context.space.encode(points) - self._origin)[:, self._is_ordered]

    def refit(
        self, centre: np.ndarray, points: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> bool:
        """Fit the nearest points, by default the samples. Return whether they show a kink.

        They do if hinges explain them far better than a quadratic does.
        """
        context, space = self._context, self._context.space
        if points is None or values is None:
            points, values = context.samples.points, context.samples.objectives
        is_same = (points == centre)[:, space.categories].all(axis=1)
        usable = np.flatnonzero(is_same & ~np.isnan(values))
        order = np.argsort(space.distances(centre[None], points[usable])[0], kind="stable")
        near = usable[order[: PARAMETERS.hinge_calls * self.gradient_calls]]
        if len(near) < 2 * self.gradient_calls or not np.ptp(values[near]):
            return False
        was_open = self.hinges.open_at(self._offsets(points[near])) if self.hinges else None
        self._centre, self._origin = centre, space.encode(centre)
        # With the calls weighted at random, steps try whatever the calls leave open: Rubin, "The
        # Bayesian Bootstrap".
        counts = context.rng.exponential(size=len(near)) if self.hinges else np.ones(len(near))
        fit = HingeFit(self._offsets(points[near]), values[near] - values[near[0]], counts)
        self.hinges = fit.best(context.rng, was_open)
        return self.hinges.misfit < PARAMETERS.hinge_evidence * fit.smooth.misfit

    def trial_point(self, radius: float, region: TrustRegion | None) -> np.ndarray:
        """Return the new point of the lowest merit within a radius, but not right at the centre.

        ``region`` predicts the violation. Without one, points must meet the constraints on inputs.
        """
        context, reach = self._context, self._context.space.reach(radius)

        def merits(points: np.ndarray) -> np.ndarray:
            lengths = np.abs((points - self._centre) / reach).max(axis=1)
            if region is None:
                price = np.where(context.constraints.satisfied(points), 0, np.inf)
            else:
                # As in the subproblem, the constraints are all but strict.
                price = np.nan_to_num(
                    _STRICT * region.penalty * region.predict(points)[1], nan=np.inf
                )
            return np.where(lengths > PARAMETERS.perturbation_core, self(points) + price, np.inf)

        pool = differential_evolution(context, merits, context.space.around(self._centre, radius))
        return pool[np.lexsort((context.likely_to_fail(pool), context.samples.known(pool)))[0]]


def random_radii(context: Context, length: float, count: int) -> list[float]:
    """Return radii from a third of the last step's length up, drawn evenly in the logarithm."""
    shortest = min(length, PARAMETERS.nonsmooth_radius) / 3
    ratio = PARAMETERS.perturbation_radii[1] / shortest
    return [shortest * ratio ** context.rng.random() for _ in range(count)]


def differential_evolution(
    context: Context, values: Callable[[np.ndarray], np.ndarray], box: Bounds
) -> np.ndarray:
    """Return a final population, best first, of Zhang and Sanderson's current-to-pbest.

    The valleys are too sharp for IPOPT, and SciPy's version takes five times as long.
    """
    space, rng = context.space, context.rng
    pool = space.sample(rng.random((_POPULATION, space.n)), box)
    heights = values(pool)
    for _ in range(_GENERATIONS):
        leaders = pool[np.argsort(heights)[rng.integers(_ELITE, size=_POPULATION)]]
        first, second = pool[rng.integers(_POPULATION, size=(2, _POPULATION))]
        jitter = 0.4 * space.step * rng.standard_normal(pool.shape)  # Or rounding would freeze it.
        trials = pool + 0.6 * (leaders - pool + first - second) + jitter
        trials = np.clip(space.snap(trials), *box)
        found = values(trials)
        is_lower = found < heights
        pool[is_lower], heights[is_lower] = trials[is_lower], found[is_lower]
    return pool[np.argsort(heights, kind="stable")]
