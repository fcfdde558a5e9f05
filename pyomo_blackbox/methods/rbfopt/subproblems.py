"""The auxiliary problems of Costa and Nannicini: their Pyomo blocks, and solving them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.rbfopt.nodes import Nodes
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.subsolvers import Program, VectorNode
from pyomo_blackbox.surrogates.rbf import Interpolant, RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import basis_named

# The auxiliary problems of Costa and Nannicini as Pyomo blocks.
#
# The public builders take the interpolation points x_i, one a row, and their values f(x_i). In each
# block ``rbf`` is one vectorized node: output 0 is the interpolant s(x) of equation (2), and output
# 1 the power 1 / |mu(x)| of equation (8).

FLOOR = 1e-14  # Keeps the logarithms finite at an interpolation point.
_STARTS = 100


def minimum_block(points: Any, values: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """Minimize s(x) over the box from ``lower`` to ``upper``."""
    return search_block("minimum", _fit(points, values, basis), lower, upper)


def bumpiness_block(
    points: Any, values: Any, lower: Any, upper: Any, target: float, basis: str = "cubic"
) -> Any:
    """Equation (10): maximize the logarithm of h(x) = power(x) / (s(x) - target)^2."""
    block = search_block("bumpiness", _fit(points, values, basis), lower, upper)
    block.target = target
    return _started_apart(block, points)


def infstep_block(points: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """InfStep: maximize the logarithm of power(x), which is (10) for a target of minus infinity."""
    block = search_block("infstep", _fit(points, np.zeros(len(points)), basis), lower, upper)
    return _started_apart(block, points)


def least_bumpy_block(points: Any, lower: Any, upper: Any, basis: str = "cubic") -> Any:
    """Equations (12) to (14): the least bumpy interpolant with values ``v`` within intervals.

    On the null space of the polynomial conditions the bumpiness is a convex quadratic in ``v``.
    For (13) and (14), give the point with the target value an interval of width zero.
    """
    return smoothing_block(RbfSystem(basis_named(basis), points), lower, upper)


def _fit(points: Any, values: Any, basis: str) -> Interpolant:
    return Interpolant(RbfSystem(basis_named(basis), points), np.asarray(values, dtype=float))


def _started_apart(block: Any, points: Any) -> Any:
    """Start far from the points: at each, the objective is at its worst and has no slope."""
    lower, upper = np.array([var.bounds for var in block.x.values()]).T
    starts = np.random.default_rng(0).uniform(lower, upper, (_STARTS, len(lower)))
    farthest = starts[cdist(starts, points).min(axis=1).argmax()]
    block.x.set_values(dict(enumerate(farthest.tolist())))
    return block


def search_block(kind: str, interpolant: Interpolant, lower: Any, upper: Any) -> Any:
    """Return the block of one ``kind`` of search, for an interpolant that exists."""
    block = pyo.ConcreteModel(kind)
    box = [(float(low), float(high)) for low, high in zip(lower, upper)]
    block.x = pyo.Var(
        range(len(box)), bounds=lambda _, i: box[i], initialize=lambda _, i: sum(box[i]) / 2
    )
    block.rbf = VectorNode(interpolant)
    value, power = (block.rbf.output(k, list(block.x.values())) for k in (0, 1))
    if kind == "minimum":
        block.lowest_value = pyo.Objective(expr=value)
    elif kind == "infstep":
        block.least_known = pyo.Objective(expr=pyo.log(power + FLOOR), sense=pyo.maximize)
    else:
        block.target = pyo.Param(mutable=True, initialize=0)
        log_h = pyo.log(power + FLOOR) - pyo.log((value - block.target) ** 2 + FLOOR)
        block.least_bumpy = pyo.Objective(expr=log_h, sense=pyo.maximize)
    return block


class Bumpiness:
    """|rows F|^2 as a ``VectorFunction`` of the values F at the ``free`` points."""

    def __init__(self, rows: np.ndarray, values: np.ndarray, free: np.ndarray) -> None:
        self._rows, self._offset = rows[:, free], rows[:, ~free] @ values[~free]
        self._curvature = 2 * self._rows.T @ self._rows

    def values(self, v: np.ndarray) -> np.ndarray:
        return np.square(self._rows @ v + self._offset).sum(keepdims=True)

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        return 2 * ((self._rows @ v + self._offset) @ self._rows)[None]

    def hessian(self, v: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights[0] * self._curvature


def smoothing_block(system: RbfSystem, lower: Any, upper: Any) -> Any:
    """``least_bumpy_block`` for points that are factorized already."""
    lower, upper = np.array([lower, upper], dtype=float)
    middle, free = (lower + upper) / 2, lower != upper
    block = pyo.ConcreteModel("least bumpy interpolant")
    block.v = pyo.Var(
        range(len(middle)),
        bounds=dict(enumerate(zip(lower.tolist(), upper.tolist()))),
        initialize=dict(enumerate(middle.tolist())),
    )
    block.squares = VectorNode(Bumpiness(system.rows, middle, free))
    block.weight = pyo.Param(mutable=True, initialize=1)
    arguments = [block.v[i] for i in np.flatnonzero(free).tolist()]
    block.bumpiness = pyo.Objective(expr=block.weight * block.squares.output(0, arguments))
    return block


_FIRST_OBJECTIVE = 100  # At the middles of the intervals: IPOPT's tolerance is absolute.
_SMOOTHING_IPOPT = {"tol": 1e-5, "mu_strategy": "adaptive", "hessian_constant": "yes"}


def least_bumpy_values(system: RbfSystem, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the least bumpy values within intervals, equations (12) to (14).

    If IPOPT fails, they are the middles of the intervals.
    """
    middles = (lower + upper) / 2
    bumpiness = float(np.square(system.rows @ middles).sum())
    if (lower == upper).all() or not bumpiness:
        return middles
    block = smoothing_block(system, lower, upper)
    block.weight = _FIRST_OBJECTIVE / bumpiness
    solution = Program(block).solve(ipopt_options=_SMOOTHING_IPOPT)
    return solution.values(block.v) if solution.ok else middles


Bounds = tuple[np.ndarray, np.ndarray]
Cost = Callable[[np.ndarray], np.ndarray]

_IPOPT = {"tol": 1e-4, "acceptable_tol": 1e-2, "acceptable_iter": 2, "mu_init": 1e-5}
_MOST_ITERATIONS = 200
# The linear basis has a kink at each node. A minimum often lies there, where IPOPT cannot converge.
_ITERATIONS_AT_KINKS = 25
_MOST_NEIGHBOURS = 200
_MANY_NODES = 500


class Subproblems:
    """Solves the search blocks: screens starts, runs IPOPT once, rounds, avoids nodes.

    Points are in the model's units here; the blocks and the interpolant use scaled ones.
    """

    def __init__(self, context: Context, min_distance: float) -> None:
        self._context, self._min_distance = context, min_distance
        self._compiled: dict[str, tuple[Any, Program]] = {}

    def minimum(self, nodes: Nodes, model: Interpolant) -> np.ndarray:
        """y*, the minimizer of the interpolant. It may be a known point."""
        space = self._context.space
        lowest = nodes.unscaled(nodes.points[np.argsort(model.node_values, kind="stable")[:5]])
        bounds = space.lower, space.upper

        def cost(points: np.ndarray) -> np.ndarray:
            return self._barred(points, model.predict(nodes.scaled(points)))

        light = Interpolant(model.system, model.node_values, with_power=False)
        pool = np.vstack([lowest, self._candidates(bounds, lowest[0], len(nodes))])
        return self._optimize("minimum", nodes, light, bounds, pool, cost, 0.0)[0]

    def least_bumpy(
        self, nodes: Nodes, model: Interpolant, target: float, bounds: Bounds, centre: np.ndarray
    ) -> np.ndarray | None:
        """The new point that maximizes h of (9), or InfStep's if ``target`` is -inf."""

        def cost(points: np.ndarray) -> np.ndarray:
            scaled = nodes.scaled(points)
            costs = -np.log(model.power(scaled) + FLOOR)
            if np.isfinite(target):
                costs += np.log((model.predict(scaled) - target) ** 2 + FLOOR)
            return np.where(self.is_new(nodes, model, points), self._barred(points, costs), np.inf)

        kind = "bumpiness" if np.isfinite(target) else "infstep"
        pool = self._candidates(bounds, centre, len(nodes))
        point, lowest_cost = self._optimize(kind, nodes, model, bounds, pool, cost, target)
        return point if lowest_cost < np.inf else None

    def is_new(self, nodes: Nodes, model: Interpolant, points: np.ndarray) -> np.ndarray:
        """Return which points are far enough from the known ones to be simulated."""
        context = self._context
        if context.noisy and context.space.is_discrete:
            return np.ones(len(points), dtype=bool)  # Another draw is new information.
        gaps = cdist(nodes.scaled(points), model.system.points).min(axis=1)
        is_new = gaps > (0 if context.space.is_discrete else self._min_distance)
        return (
            is_new & ~context.samples.known(points)
            if len(context.samples) > len(nodes) - len(nodes.intervals)
            else is_new
        )

    def _barred(self, points: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Points that break a constraint or will probably fail come after all others."""
        context = self._context
        penalty = 2 * ~context.constraints.satisfied(points) + context.likely_to_fail(points)
        return np.nan_to_num(costs, nan=1e9) + 1e9 * penalty

    def _candidates(self, bounds: Bounds, centre: np.ndarray, n_nodes: int) -> np.ndarray:
        """Uniform points, and points around ``centre`` at every scale."""
        space, rng = self._context.space, self._context.rng
        # Screening one takes time that is quadratic in the nodes.
        count = min(50 + 15 * space.n, 200 if n_nodes <= _MANY_NODES else 75)
        uniform = space.sample(rng.random((count, space.n)), bounds)
        scales = np.maximum(
            10 ** rng.uniform(-2.5, -0.5, (count, 1)) * space.width, 0.7 * space.step
        )
        moves = rng.standard_normal((count, space.n)) * (
            rng.random((count, space.n)) < max(4 / space.n, 0.1)
        )
        near = np.where(
            space.ordered | (np.abs(moves) < 1), centre + scales * moves * space.ordered, uniform
        )
        return np.vstack([uniform, np.clip(space.snap(near), *bounds)])

    def _optimize(
        self,
        kind: str,
        nodes: Nodes,
        model: Interpolant,
        bounds: Bounds,
        pool: np.ndarray,
        cost: Cost,
        target: float,
    ) -> tuple[np.ndarray, float]:
        costs = cost(pool)
        start = pool[costs.argmin()]
        solved = self._solve(kind, nodes, model, bounds, start, target)
        point, lowest = start, float(costs.min())
        if solved is not None:
            solved, solved_cost = self._round(solved, bounds, cost)
            point, lowest = (solved, solved_cost) if solved_cost <= lowest else (point, lowest)
        return point, lowest

    def _solve(
        self,
        kind: str,
        nodes: Nodes,
        model: Interpolant,
        bounds: Bounds,
        start: np.ndarray,
        target: float,
    ) -> np.ndarray | None:
        # No relaxation joins the options of a list: those of the start stay, until ``_round``.
        lower, upper, first = nodes.scaled(
            np.vstack([np.where(nodes.listed, start, bounds), start])
        )
        block, program = self._compiled.get(kind) or self._compile(kind, nodes, model)
        for i, position in block.position.items():
            position.bounds = (float(start[i]),) * 2
        block.rbf.function = model
        if kind == "bumpiness":
            block.target = target
        for var, low, high, value in zip(
            block.x.values(), lower.tolist(), upper.tolist(), first.tolist()
        ):
            var.bounds = (low, high)
            var.set_value(value, skip_validation=True)
        has_kinks = kind == "minimum" and model.system.basis.has_kinks
        solution = program.solve(
            tolerance=1e-9,
            max_iterations=_ITERATIONS_AT_KINKS if has_kinks else _MOST_ITERATIONS,
            relax_integers=True,
            ipopt_options=_IPOPT,
        )
        if not solution.ok:
            return None
        x = solution.values(list(block.x.values()))
        if not self._context.constraints.present:  # IPOPT stops just short of a bound.
            x = np.where(x < lower + 1e-4, lower, np.where(x > upper - 1e-4, upper, x))
        return np.clip(nodes.unscaled(x), *bounds)

    def _compile(self, kind: str, nodes: Nodes, model: Interpolant) -> tuple[Any, Program]:
        origin = np.zeros(nodes.points.shape[1])
        block = search_block(kind, model, origin, origin + 1)
        block.position = pyo.Var(np.flatnonzero(nodes.listed).tolist())
        x = nodes.coordinates(list(block.x.values()), dict(block.position.items()))
        self._context.constraints.add_to(block, x)
        self._compiled[kind] = block, Program(block)
        return self._compiled[kind]

    def _round(self, relaxed: np.ndarray, bounds: Bounds, cost: Cost) -> tuple[np.ndarray, float]:
        """Round the integers, then move to the best neighbour for as long as one is better."""
        space, rng = self._context.space, self._context.rng
        point = np.clip(space.snap(relaxed), *bounds)
        lowest = float(cost(point[None])[0])
        for _ in range(min(2 * space.n_discrete, 10)):
            single = space.moves(point)
            pairs = single[rng.integers(len(single), size=(2, min(len(single) ** 2, 40)))].sum(
                axis=0
            )
            pool = np.clip(
                point + np.vstack([rng.permutation(single)[:_MOST_NEIGHBOURS], pairs]), *bounds
            )
            costs = cost(pool)
            if not costs.min() < lowest:
                break
            point, lowest = pool[costs.argmin()], float(costs.min())
        return point, lowest
