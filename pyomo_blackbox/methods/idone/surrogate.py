"""The ReLU model of one lattice: kept fitted to the samples, and minimized by HiGHS."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.methods.idone.blocks import load_costs, path_block
from pyomo_blackbox.methods.idone.lattice import Lattice
from pyomo_blackbox.methods.idone.options import IdoneOptions
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.subsolvers import Program
from pyomo_blackbox.surrogates.relu import ReluModel

# More weights than this are seldom determined by the calls, and the LP grows with them.
_MOST_ADVANCED_BASIS = 500
_REFIT_GROWTH = 1.5
# In units of the distance from the least value up to the median.
_OUTLIER = 2.0
_FAILURE = 1.0


class Surrogate:
    """Works in the lattice's positions, and in values scaled to suit the prior weights."""

    def __init__(self, search: Search, lattice: Lattice, options: IdoneOptions) -> None:
        self._search, self._lattice = search, lattice
        steps = lattice.steps
        advanced = 1 + 6 * steps.sum() - 2 * (steps[0] + steps[-1]) <= _MOST_ADVANCED_BASIS
        if options.surrogate:
            advanced = options.surrogate == "advanced"
        self._model = ReluModel(np.zeros_like(steps), steps, advanced, options.regularization)
        tables = self._model.tables()
        self._prior_level = sum(table.mean() for table in tables)
        self._prior_spread = np.sqrt(sum(table.var() for table in tables)) or 1.0
        self._median, self._spread = 0.0, 0.0
        self._seen = self._count = self._fitted = 0
        self._block = path_block(self._model)
        self._choices = list(self._block.choice.values())
        self._starts = np.r_[0, np.cumsum(steps + 1)[:-1]]
        self._choice_positions = np.concatenate([np.arange(count + 1) for count in steps])
        if search.constraints.present:
            self._add_constraints()
        self._program = Program(self._block)
        self._integers = np.array([var.is_integer() for var in self._program.variables])
        # Given as arrays, because reading them from the block again takes longer than the solve.
        bounds = np.array([var.bounds for var in self._program.variables], dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        self._box = {"lower": lower, "upper": upper, "start": np.zeros(len(bounds))}

    def _add_constraints(self) -> None:
        """Between the knots of a coarse axis, the minimizer may mix them to meet a constraint."""
        lattice, block = self._lattice, self._block
        x = [float(lattice.lower[i]) + float(lattice.spacing[i]) * block.x[i] for i in block.x]
        self._search.constraints.add_to(block, x, linear_only=True)
        for (axis, _), choice in block.choice.items():
            if lattice.exact[axis]:
                choice.domain = pyo.Binary

    def learn(self) -> None:
        """Take in the samples that are new, whoever proposed them.

        The scale of the values is revised, and the model fitted afresh, each time their number
        has grown by half. On average a step's time is then still independent of that number.
        """
        samples, lattice = self._search.samples, self._lattice
        new = self._seen + np.flatnonzero(lattice.holds(samples.points[self._seen :]))
        self._seen = len(samples)
        self._count += len(new)
        values = samples.values(new)
        far_below = (values < self._median - 100 * self._spread).any()
        if self._count > _REFIT_GROWTH * self._fitted or far_below:
            self._refit()
            return
        positions = lattice.positions(samples.points[new])
        for position, value in zip(positions, self._scaled(values), strict=True):
            self._model.update(position, value)

    def _refit(self) -> None:
        samples = self._search.samples
        inside = np.flatnonzero(self._lattice.holds(samples.points))
        values = samples.values(inside)
        finite = values[np.isfinite(values)]
        if len(finite):
            self._median = float(np.median(finite))
            self._spread = self._median - finite.min() or np.ptp(finite) or abs(self._median) or 1
        self._model.fit(self._lattice.positions(samples.points[inside]), self._scaled(values))
        self._fitted = self._count

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Values with the prior's level and spread. Outliers count by their logarithm."""
        standard = (values - self._median) / (self._spread or 1.0)
        excess = np.maximum(standard - _OUTLIER, 0)
        standard = np.minimum(standard, _OUTLIER) + np.log1p(excess)
        standard = np.where(np.isfinite(standard), standard, _FAILURE)
        return self._prior_level + self._prior_spread * standard

    def minimizer(self) -> np.ndarray | None:
        """The position that solves (5), or None if HiGHS finds none."""
        load_costs(self._block, self._model)
        # The relaxation is quicker, and is often integer even under the user's constraints.
        for relax in (True, False):
            solution = self._program.solve(relax_integers=relax, **self._box)
            if not solution.ok:
                return None
            if not _is_fractional(solution.x[self._integers]).any():
                break
        choices = solution.values(self._choices)
        choices = np.where(_is_fractional(choices), choices, np.rint(choices))
        return np.add.reduceat(choices * self._choice_positions, self._starts)


def _is_fractional(numbers: np.ndarray) -> np.ndarray:
    return np.abs(numbers - np.rint(numbers)) > 1e-6
