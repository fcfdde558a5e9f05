"""IDONE, Algorithm 3 of Bliek, Verwer and de Weerdt: a ReLU surrogate with integer minima."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real
from pyomo_blackbox.model import Space
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Method,
    Proposals,
    Report,
    Steps,
)
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.subsolvers import Program
from pyomo_blackbox.surrogates.relu import ReluModel


@dataclass(frozen=True)
class IdoneOptions:
    """The options of ``idone``."""

    surrogate: str | None = option(
        None,
        one_of("basic", "advanced"),
        "The paper's basic model, which is separable, or its advanced one, which also links each "
        "variable to the next. Default: advanced if that has at most 500 basis functions.",
    )
    regularization: float = option(
        1e-3, real(1e-9, 1e9), "λ in equation (4): how firmly the weights keep to their prior."
    )
    exploration: float | None = option(
        None,
        real(0, 1),
        "p in equation (6): the chance that a variable is moved one step away from the "
        "surrogate's minimizer. Default: 1 / n.",
    )
    revisit: bool = option(
        False,
        BOOLEAN,
        "On a noisy model, call a point again when exploration draws it again, as the paper does.",
    )
    lattice_steps: int = option(
        8,
        integer(4),
        "Steps of the lattice along a continuous variable, or an integer one whose range is "
        "above both this and 32. Large problems get fewer.",
    )


def relu_minimum_block(
    lower: ArrayLike, upper: ArrayLike, weights: ArrayLike, advanced: bool = False
) -> pyo.ConcreteModel:
    """The exact minimum of a ReLU surrogate between whole-numbered bounds, as a shortest path.

    ``weights`` are the c_k of equation (2), in the order of Algorithms 1 and 2. They may be
    negative, which rules out an epigraph. Instead, ``choice[i, j]`` is 1 if x_i = j, and
    ``pair[i, j, k]`` is 1 if x_(i-1) = j and x_i = k::

        minimize  bias + Σ value_cost[i, j] choice[i, j] + Σ step_cost[i, k - j] pair[i, j, k]
        one_value[i]:    Σ_j choice[i, j] = 1
        leaving[i, j]:   Σ_k pair[i, j, k] = choice[i - 1, j]
        arriving[i, k]:  Σ_j pair[i, j, k] = choice[i, k]

    The costs are mutable: each is the sum of the units in x_i, or in x_i - x_(i-1), at that
    value. The basic model has no pairs. Every vertex of this LP is integer, and the expression
    ``x[i]`` is the minimizer. Constraints on ``x`` need ``choice`` to be made binary.
    """
    model = ReluModel(lower, upper, advanced)
    given = np.asarray(weights, dtype=float)
    if given.shape != model.weights.shape:
        raise ValueError(f"This model has {len(model.weights)} weights, not {given.size}.")
    model.weights = given
    return path_block(model)


def path_block(model: ReluModel) -> pyo.ConcreteModel:
    """``relu_minimum_block`` for a model that exists."""
    values = [range(a, b + 1) for a, b in zip(model.lower, model.upper, strict=True)]
    axes = range(len(values))
    block = pyo.ConcreteModel("ReLU minimum")
    block.bias = pyo.Param(mutable=True, initialize=0, within=pyo.Any)
    block.choice = pyo.Var([(i, j) for i in axes for j in values[i]], bounds=(0, 1))
    block.value_cost = pyo.Param(
        block.choice.index_set(), mutable=True, initialize=0, within=pyo.Any
    )
    block.one_value = pyo.Constraint(
        axes, rule=lambda b, i: sum(b.choice[i, j] for j in values[i]) == 1
    )
    block.x = pyo.Expression(axes, rule=lambda b, i: sum(j * b.choice[i, j] for j in values[i]))
    _add_pairs(block, values, axes[1:] if model.advanced else range(0))
    block.surrogate = pyo.Objective(
        expr=block.bias
        + sum(block.value_cost[key] * block.choice[key] for key in block.choice)
        + sum(block.step_cost[i, k - j] * block.pair[i, j, k] for i, j, k in block.pair)
    )
    load_costs(block, model)
    return block


def _add_pairs(block: Any, values: Sequence[range], links: range) -> None:
    pairs = [(i, j, k) for i in links for j, k in product(values[i - 1], values[i])]
    block.pair = pyo.Var(pairs, bounds=(0, None))
    steps = sorted({(i, k - j) for i, j, k in pairs})
    block.step_cost = pyo.Param(steps, mutable=True, initialize=0, within=pyo.Any)
    block.leaving = pyo.Constraint(
        [(i, j) for i in links for j in values[i - 1]],
        rule=lambda b, i, j: sum(b.pair[i, j, k] for k in values[i]) == b.choice[i - 1, j],
    )
    block.arriving = pyo.Constraint(
        [(i, k) for i in links for k in values[i]],
        rule=lambda b, i, k: sum(b.pair[i, j, k] for j in values[i - 1]) == b.choice[i, k],
    )


def load_costs(block: Any, model: ReluModel) -> None:
    """Bring the block's costs up to date with the model's weights."""
    block.bias.set_value(float(model.weights[0]))
    values = iter(np.concatenate(model.tables()).tolist())
    for costs in (block.value_cost, block.step_cost):
        costs.store_values(dict(zip(costs, values)), check=False)


_LONGEST_EXACT_RANGE = 32
# The covariance matrix of recursive least squares grows with the square of this.
_MOST_STEPS = 600
_FEWEST_STEPS = 4


class Lattice:
    """Evenly spaced knots along each axis of a box of the space, ``steps`` + 1 of them.

    A *position* counts knots from zero, and is fractional between two of them. An axis is
    ``exact`` if its knots are all the values that the variable has in the box.
    """

    def __init__(self, space: Space, lower: np.ndarray, upper: np.ndarray, steps: int) -> None:
        self.lower, self.upper = lower, upper
        self._space = space
        whole = np.where(space.discrete, upper - lower, np.inf)
        for longest in range(min(max(steps, _LONGEST_EXACT_RANGE), _MOST_STEPS), 0, -1):
            self.exact = whole <= np.where(space.ordered, longest, _MOST_STEPS)
            self.steps = np.where(self.exact, whole, min(steps, longest)).astype(int)
            if self.steps.sum() <= _MOST_STEPS or longest == _FEWEST_STEPS:
                break
        self.spacing = (upper - lower) / self.steps
        self.size = math.prod((self.steps + 1).tolist())

    def points(self, positions: np.ndarray) -> np.ndarray:
        return self._space.snap(self.lower + positions * self.spacing)

    def positions(self, points: np.ndarray) -> np.ndarray:
        return (points - self.lower) / self.spacing

    def holds(self, points: np.ndarray) -> np.ndarray:
        positions = self.positions(points)
        return np.asarray(((positions > -1e-6) & (positions < self.steps + 1e-6)).all(axis=1))

    def everywhere(self) -> np.ndarray:
        return np.indices((self.steps + 1).tolist()).reshape(len(self.steps), -1).T.astype(float)

    def explore(self, positions: np.ndarray, p: float, rng: np.random.Generator) -> np.ndarray:
        """Equation (6): with probability p, a step up or down; at a bound, a step inwards.

        A category has no neighbours, so it steps to any other option.
        """
        draws = rng.random(positions.shape)
        delta = np.where(draws < p / 2, -1, np.where(draws < p, 1, 0))
        outside = (positions + delta < 0) | (positions + delta > self.steps)
        moved = np.clip(positions + np.where(outside, -delta, delta), 0, self.steps)
        for i in self._space.categories:
            switch = (delta[:, i] != 0) * rng.integers(1, self.steps[i] + 1, len(positions))
            moved[:, i] = (positions[:, i] + switch) % (self.steps[i] + 1)
        return moved

    def around(self, centre: np.ndarray, finest: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The next box: centred on a point, and narrower along the axes that are not exact.

        An axis keeps its width if the point is at an end beyond which the space goes on.
        None if there is nothing to gain, widths of ``finest`` of the range being the limit.
        """
        space, width = self._space, self.upper - self.lower
        position = self.positions(centre)
        at_end = (position < 0.5) & (self.lower > space.lower)
        at_end |= (position > self.steps - 0.5) & (self.upper < space.upper)
        narrow = ~self.exact & ~at_end & (space.discrete | (width > finest * space.width))
        if not (narrow | at_end).any():
            return None
        width = np.where(narrow, width * np.maximum(2.5 / self.steps, 0.3), width)
        width = np.where(space.discrete, np.ceil(width), width)
        lower = space.snap(np.minimum(centre - width / 2, space.upper - width))
        return lower, space.snap(lower + width)


# More weights than this are seldom determined by the calls, and the LP grows with them.
_MOST_ADVANCED_BASIS = 500
_REFIT_GROWTH = 1.5
# In units of the distance from the least value up to the median.
_OUTLIER = 2.0
_FAILURE = 1.0


class LatticeSurrogate:
    """The ReLU model of one lattice, kept fitted to the samples and minimized by HiGHS.

    Works in the lattice's positions, and in values scaled to suit the prior weights.
    """

    def __init__(self, context: Context, lattice: Lattice, options: IdoneOptions) -> None:
        self._context, self._lattice = context, lattice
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
        if context.constraints.present:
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
        self._context.constraints.add_to(block, x, linear_only=True)
        for (axis, _), choice in block.choice.items():
            if lattice.exact[axis]:
                choice.domain = pyo.Binary

    def learn(self) -> None:
        """Take in the samples that are new, whoever proposed them.

        The scale of the values is revised, and the model fitted afresh, each time their number
        has grown by half. On average a step's time is then still independent of that number.
        """
        samples, lattice = self._context.samples, self._lattice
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
        samples = self._context.samples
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


_DRAWS = 24
_LONGEST_WALK = 40
_LARGEST_LISTED_LATTICE = 20_000
_IDLE_STEPS = 50
# The narrowest box, as a share of a continuous variable's range.
_FINEST, _FINEST_IN_NOISE = 1e-6, 0.1
_CANDIDATES = 4


class Idone(Method):
    """Minimizes a ReLU surrogate over the integers, and perturbs each minimizer at random."""

    name = "idone"
    summary = "Integer and noisy problems, by a ReLU surrogate with integer minima (IDONE)"
    Options = IdoneOptions
    max_variables = 1000

    def __init__(self, context: Context, options: IdoneOptions) -> None:
        super().__init__(context, options)
        self._minimizers: deque[tuple[float, ...]] = deque(maxlen=100)
        # Projection may move a proposal, so the samples alone do not tell what was tried.
        self._proposed: set[int] = set()

    def propose(self) -> Proposals:
        """Algorithm 3 on the whole lattice; if that is coarse, on finer ones in turn with it."""
        context, space = self.context, self.context.space
        if not len(context.samples):
            yield Batch(design(context, context.workers), "initial guess")
        while True:
            before = len(context.samples)
            box: tuple[np.ndarray, np.ndarray] | None = space.lower, space.upper
            while box is not None:
                lattice = Lattice(space, *box, self.options.lattice_steps)
                yield from self._search_lattice(lattice)
                box = self._next_box(lattice)
            if len(context.samples) == before:
                return Ending(False, "it finds no point of its lattice that is new and feasible")

    def _search_lattice(self, lattice: Lattice) -> Steps:
        """Update the model, find its minimum, explore. A coarse lattice is left on a stall."""
        context = self.context
        surrogate = LatticeSurrogate(context, lattice, self.options)
        is_whole = lattice.exact.all() and lattice.size >= context.space.size
        patience = np.inf if is_whole else (3 * context.space.n + 3) * (4 if context.noisy else 1)
        lowest, stalled, idle = np.inf, 0, 0
        while stalled < patience and idle < _IDLE_STEPS:
            surrogate.learn()
            centre = surrogate.minimizer()
            if centre is None or context.samples.n_failed == len(context.samples):
                centre = np.rint(
                    lattice.positions(design(context, 1, (lattice.lower, lattice.upper))[0])
                )
            else:
                self._minimizers.append(tuple(lattice.points(centre)))
            points = self._explore(lattice, centre, first_walk=idle // 2)
            if not len(points):
                return
            outcomes = yield Batch(points, "exploration")
            idle = 0 if outcomes.fresh.any() else idle + 1
            least = np.fmin.reduce(outcomes.values, initial=lowest)
            lowest, stalled = least, 0 if least < lowest else stalled + len(points)

    def _explore(self, lattice: Lattice, centre: np.ndarray, first_walk: int) -> np.ndarray:
        """Section 3.4: a point for each worker, new and feasible as far as such are found."""
        context = self.context
        revisit = context.noisy and self.options.revisit
        feasible: dict[int, np.ndarray] = {}
        to_project: dict[int, np.ndarray] = {}
        for points in self._draws(lattice, centre, first_walk):
            keys, allowed = context.space.keys(points), context.constraints.satisfied(points)
            allowed = allowed & ~context.likely_to_fail(points)
            for key, point, is_allowed in zip(keys, points, allowed, strict=True):
                if revisit or (key not in self._proposed and context.samples.find(key) is None):
                    (feasible if is_allowed else to_project).setdefault(key, point)
            # A random step seldom keeps an equality, so projection has to.
            if len(feasible) >= context.workers or len(to_project) >= 8 * _DRAWS * context.workers:
                break
        chosen = dict(list((feasible | to_project).items())[: context.workers])
        if not chosen and context.noisy and lattice.exact.all():
            # Every point has had a call: more calls near the minimizer are what is left to do.
            return next(self._draws(lattice, centre, 0))[: context.workers]
        self._proposed.update(chosen)
        return np.array(list(chosen.values()))

    def _draws(self, lattice: Lattice, centre: np.ndarray, first_walk: int) -> Iterator[np.ndarray]:
        """Draws of x* + δ, then ever longer walks of such steps, then all of a small lattice."""
        context, p = self.context, self.options.exploration
        fair = 1 / max(context.space.n, 2)
        start = np.tile(centre, (max(_DRAWS, 2 * context.workers), 1))
        positions = lattice.explore(start, 1 / context.space.n if p is None else p, context.rng)
        for walk in range(_LONGEST_WALK):
            if walk >= first_walk:
                yield lattice.points(positions)
            positions = lattice.explore(positions, min(fair * (1 + walk // 4), 0.5), context.rng)
        if lattice.size <= _LARGEST_LISTED_LATTICE:
            positions = lattice.everywhere()
            yield lattice.points(
                positions[np.abs(positions - centre).sum(axis=1).argsort(kind="stable")]
            )
        else:
            yield lattice.points(context.rng.integers(0, lattice.steps + 1, start.shape))

    def _next_box(self, lattice: Lattice) -> tuple[np.ndarray, np.ndarray] | None:
        samples = self.context.samples
        inside = np.flatnonzero(lattice.holds(samples.points) & ~np.isnan(samples.objectives))
        if not len(inside):
            return None
        best = samples.points[inside[samples.values(inside).argmin()]]
        return lattice.around(best, _FINEST_IN_NOISE if self.context.noisy else _FINEST)

    def report(self) -> Report:
        """The surrogate's last minimizer, then those that it has lately chosen most often."""
        frequent = [point for point, _ in Counter(self._minimizers).most_common(_CANDIDATES)]
        points = dict.fromkeys([*list(self._minimizers)[-1:], *frequent])
        return Report(candidates=[np.array(point) for point in points])
