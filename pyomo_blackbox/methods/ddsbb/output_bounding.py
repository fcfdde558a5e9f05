"""A node's lower bound from the model's own algebra, over estimators of the outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.estimators import Calls, fit_bands, fit_success, importance
from pyomo_blackbox.methods.ddsbb.nodes import Node
from pyomo_blackbox.methods.ddsbb.relaxation import build_relaxation
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.subsolvers import Program, Solution, Status
from pyomo_blackbox.surrogates.band import ConfidenceBands

_PROBES = 30  # Random points that show which inputs a node reaches, and where its bands are wide.
_RANDOM_STARTS = 2
_MOST_NODES = 40
# The estimators' roundoff hides the last digits and defeats a line search, so IPOPT stops once the
# objective has settled. What that may leave, in units of ``scale``, is taken off the bound.
_IPOPT = {
    "tol": 1e-4,
    "compl_inf_tol": 1e-6,
    "acceptable_tol": 1e-1,
    "acceptable_iter": 3,
    "acceptable_obj_change_tol": 1e-5,
    "acceptable_compl_inf_tol": 1e-5,
    "accept_after_max_steps": 5,
}
_RESOLUTION = 5e-4
_STAY_NEAR = {"mu_init": 1e-5}  # A strong barrier would drive a good start out of its basin.
_MOST_ITERATIONS = 100


class Minimum(NamedTuple):
    """A solution of a node's relaxation. ``point`` is not rounded; ``rest`` completes it."""

    value: float
    point: np.ndarray
    rest: np.ndarray
    has_slack: bool
    is_optimal: bool


@dataclass
class Estimate:
    """What a node's bound rests on. Its children start from it."""

    bands: list[ConfidenceBands]
    minimum: Minimum | None = None


class OutputBounding:
    """Fits the estimators of a node, and solves its relaxation from several starts."""

    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        self._compiled: dict[bool, tuple[Any, Program]] = {}
        self.offset, self.scale = 0.0, 1.0  # Of the objective near the best point.

    def can_fit(self) -> bool:
        """Whether more samples have worked than a slope takes in any black box.

        Calls are not counted: a black box with discrete inputs may never have so many.
        """
        samples = self._search.samples
        most = max(len(box.features.expressions) for box in self._problem.boxes)
        return len(samples) - samples.n_failed > most + 1

    def _calls(self) -> list[Calls]:
        logs = [(box, ~np.isnan(box.calls.outputs[:, 0])) for box in self._problem.boxes]
        return [Calls(b.features(b.calls.inputs[ok]), b.calls.outputs[ok]) for b, ok in logs]

    def update(
        self, node: Node, previous: Estimate | None, cutoff: float, all_starts: bool
    ) -> Estimate:
        """Set the node's bound. Once it is below ``cutoff``, only ``all_starts`` tries more."""
        box, space = node.box, self._search.space
        probes = space.sample(self._search.rng.random((_PROBES, space.n)), box.bounds)
        estimate = Estimate(self._fit(np.vstack([box.bounds, probes]), previous))
        self._load(box, estimate.bands)
        minima, statuses = [], set()
        for start, is_feasible in self._starts(node, probes, previous):
            status, minimum = self._minimize(box, estimate.bands, start, cutoff, is_feasible)
            statuses.add(status)
            minima += [minimum] if minimum else []
            if minimum and minimum.value < cutoff and not all_starts:
                break
        # A feasible sample is a point of the relaxation, so a higher minimum is only a local one.
        least = node.least_feasible(self._search.samples)
        minima = [each for each in minima if each.value <= least + _RESOLUTION * self.scale]
        estimate.minimum = min(minima, key=lambda each: each.value, default=None)
        node.is_solved = any(minimum.is_optimal for minimum in minima)
        if estimate.minimum:
            # An unfinished solve shows that the bound is no higher, but cannot raise it.
            node.bound = min(estimate.minimum.value, math.inf if node.is_solved else node.bound)
        if Status.UNBOUNDED in statuses:
            node.bound, node.is_solved = -math.inf, False
        elif statuses == {Status.INFEASIBLE} and self._search.samples.best_objective < least:
            node.bound, node.is_solved = math.inf, True
        node.importance = self._importance(box, estimate.bands)
        return estimate

    def _importance(self, box: Box, bands: list[ConfidenceBands]) -> np.ndarray:
        n = box.space.n
        ends = np.tile(box.from_unit(np.full(n, 0.5)), (2, n, 1))
        ends[:, range(n), range(n)] = box.bounds
        return importance(bands, self._inputs(bands, ends.reshape(-1, n)))

    def lowest_prediction(self, box: Box, estimate: Estimate) -> Minimum | None:
        """The optimum with each output at its prediction, near that of the relaxation."""
        assert estimate.minimum is not None
        inputs = self._inputs(estimate.bands, estimate.minimum.point[None])
        self._load(box, [each.prediction(near[0]) for each, near in zip(estimate.bands, inputs)])
        return self._minimize(box, estimate.bands, estimate.minimum.point, math.inf)[1]

    def _fit(self, points: np.ndarray, previous: Estimate | None) -> list[ConfidenceBands]:
        calls = self._calls()
        earlier = previous.bands if previous else [fit_bands(c, c.inputs, None) for c in calls]
        return [*map(fit_bands, calls, self._inputs(earlier, points), earlier)]

    def _states(self, bands: list[ConfidenceBands], points: np.ndarray) -> np.ndarray:
        return self._problem.surrogate_model.predict_states([b.model for b in bands], points)

    def _inputs(self, bands: list[ConfidenceBands], points: np.ndarray) -> list[np.ndarray]:
        states = self._states(bands, points)
        return [box.features(box.batch_inputs(states)) for box in self._problem.boxes]

    def _starts(
        self, node: Node, probes: np.ndarray, previous: Estimate | None
    ) -> list[tuple[np.ndarray, bool]]:
        """The last minimizer, the best sample, the probe farthest from any, and random ones.

        Each comes with whether it is known to be feasible.
        """
        samples, box = self._search.samples, node.box
        members = node.members(samples)
        starts = []
        if previous and previous.minimum:
            starts.append((np.clip(previous.minimum.point, *box.bounds), False))
        if len(members):
            best = members[np.nan_to_num(samples.values(members), nan=np.inf).argmin()]
            gaps = box.space.distances(probes, samples.points[members]).min(axis=1)
            starts.append((samples.points[best], bool(samples.feasible[best])))
            starts.append((probes[gaps.argmax()], False))
        return starts + [(probe, False) for probe in probes[:_RANDOM_STARTS]]

    def _load(self, box: Box, bands: list[ConfidenceBands]) -> None:
        samples = self._search.samples
        success = fit_success(samples, box) if samples.n_failed else None
        if (key := success is not None) not in self._compiled:
            block = build_relaxation(self._problem, bands, success)
            self._compiled[key] = block, Program(block)
        block, _ = self._loaded = self._compiled[key]
        if success is not None:
            block.success.function = success
        for number, (black_box, box_bands) in enumerate(zip(self._problem.boxes, bands)):
            block.component(f"estimators_{number}").function = box_bands
            for index, spread in zip(black_box.port.outputs, box_bands.spread.tolist()):
                if index in block.spread:
                    block.spread[index] = spread
        for i, u in block.u.items():
            block.lower[i], block.width[i] = float(box.lower[i]), float(box.width[i])
            u.setub(1 if box.width[i] else 0)
        block.offset, block.scale = self.offset, self.scale

    def _minimize(
        self,
        box: Box,
        bands: list[ConfidenceBands],
        start: np.ndarray,
        cutoff: float,
        is_feasible: bool = False,
    ) -> tuple[Status, Minimum | None]:
        """The model's own integers stay relaxed where that already reaches ``cutoff``."""
        (block, program), problem = self._loaded, self._problem
        values = np.zeros(len(problem.algebra.x))
        values[problem.completion.rest] = problem.completion.start
        values[problem.flowsheet.known] = self._states(bands, start[None])[0]
        for index, z in block.z.items():
            z.set_value(float(values[index]), skip_validation=True)
        block.u.set_values(dict(enumerate(box.to_unit(start).tolist())), skip_validation=True)
        block.slack.setub(0 if is_feasible else None)
        ipopt = _IPOPT | _STAY_NEAR if is_feasible else _IPOPT
        options: dict[str, Any] = {"max_iterations": _MOST_ITERATIONS, "ipopt_options": ipopt}
        solution = program.solve(relax_integers=True, tolerance=1e-6, **options)
        if solution.ok and program.has_integers and self._value(solution) < cutoff:
            whole = program.solve(
                start=solution.x, max_nodes=_MOST_NODES, tolerance=1e-6, **options
            )
            solution = whole if whole.status is Status.OPTIMAL else solution
        if not solution.ok:
            return solution.status, None
        u = solution.values(block.u)
        u = np.where(u < 1e-4, 0, np.where(u > 1 - 1e-4, 1, u))  # IPOPT stops short of a bound.
        return solution.status, Minimum(
            self._value(solution),
            box.lower * (1 - u) + box.upper * u,
            solution.values([block.z[index] for index in problem.completion.rest]),
            has_slack=bool(solution.values(block.slack).sum() > 1e-6),
            is_optimal=solution.status is Status.OPTIMAL,
        )

    def _value(self, solution: Solution) -> float:
        return self.offset + self.scale * (solution.objective - _RESOLUTION)
