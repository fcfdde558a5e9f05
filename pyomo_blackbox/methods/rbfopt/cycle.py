"""The cycle of target values (sections 2.3 and 2.4), which turns nodes into the next points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_blackbox.methods.rbfopt.nodes import Model, Nodes, rescaling
from pyomo_blackbox.methods.rbfopt.options import RbfoptOptions
from pyomo_blackbox.methods.rbfopt.selection import select_models
from pyomo_blackbox.methods.rbfopt.smoothing import least_bumpy_values
from pyomo_blackbox.methods.rbfopt.subproblems import Bounds, Subproblems
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.surrogates.rbf import Interpolant

INFSTEP = -1
_LOCAL_GAIN = 1e-2
_REEVALUATIONS_TRIED = 3


class Proposal(NamedTuple):
    """``node`` is set where a low-fidelity node is to be simulated exactly."""

    point: np.ndarray
    step: str
    node: int | None = None


class Cycle:
    """``position`` is the paper's h: -1 for InfStep, kappa for the local step."""

    def __init__(
        self, search: Search, options: RbfoptOptions, nodes: Nodes, subproblems: Subproblems
    ) -> None:
        self._search, self._options, self._nodes = search, options, nodes
        self._subproblems = subproblems
        self._first = INFSTEP if options.infstep else 0
        self.position, self.completed = self._first, 0
        self.minimizer: np.ndarray | None = None
        self._initial_count = len(nodes)
        self._rank = len(nodes)
        self._models: tuple[Model, Model] | None = None

    def repeat_local_step(self) -> None:
        self.position, self.completed = self._options.global_steps, self.completed - 1

    def propose(self, count: int, accurate: bool) -> list[Proposal]:
        """The cycle's next steps. Each treats the earlier ones as known, at their forecasts."""
        nodes, kappa = self._nodes, self._options.global_steps
        raw = nodes.values()
        estimates, lower, upper = rescaling(raw[0], self._options)(raw)
        fitted: dict[Model, tuple[Interpolant, np.ndarray]] = {}
        proposals: list[Proposal] = []
        for _ in range(count):
            if self.position == self._first or self._models is None:
                self._models = select_models(nodes, estimates, self._options, self._search.noisy)
            choice = self._models[self.position >= kappa - 1]
            if choice not in fitted:
                system = nodes.system(choice)
                model = Interpolant(system, least_bumpy_values(system, lower, upper))
                fitted[choice] = model, self._subproblems.minimum(nodes, model)
            model, self.minimizer = fitted[choice]
            model = self._with_pending(model, [p.point for p in proposals if p.node is None])
            if self.position < kappa:
                proposal = self._global_step(model, self.minimizer)
            else:
                proposal, target = self._local_step(model, self.minimizer)
                if proposal and accurate and nodes.intervals and not proposals:
                    proposal = self._reconsider(proposal, model, target, lower, upper)
            proposals += [proposal] if proposal else []
            self.completed += self.position == kappa
            self.position = self._first if self.position == kappa else self.position + 1
        return proposals

    def _with_pending(self, model: Interpolant, pending: list[np.ndarray]) -> Interpolant:
        if not pending:
            return model
        scaled = self._nodes.scaled(np.array(pending))
        return Interpolant(
            model.system.with_points(scaled), np.r_[model.node_values, model.predict(scaled)]
        )

    def _global_step(self, model: Interpolant, minimizer: np.ndarray) -> Proposal | None:
        options, count = self._options, len(self._nodes)
        if self.position == INFSTEP:
            return self._aim(model, -np.inf, self._box(minimizer, 1), minimizer, "infstep")
        # Section 2.4 (a): alpha(k), the rank of the value that stands in for f_max.
        fall = (count - self._initial_count) // options.global_steps
        self._rank = (
            max(self._rank - fall, 2) if self.position and options.dynamic_target else count
        )
        highest = np.sort(model.node_values)[min(self._rank, count) - 1]
        lowest = model.predict(self._nodes.scaled(minimizer)[None])[0]
        share = 1 - self.position / options.global_steps
        target = lowest - share**2 * max(highest - lowest, 1e-6)  # Equation (11).
        reach = 0.5 * share if options.restricted_search and share <= 0.5 else 1  # Section 2.4 (c).
        return self._aim(model, target, self._box(minimizer, reach), minimizer, "global")

    def _local_step(
        self, model: Interpolant, minimizer: np.ndarray
    ) -> tuple[Proposal | None, float]:
        lowest = float(model.predict(self._nodes.scaled(minimizer)[None])[0])
        best = (
            model.predict(self._nodes.points).min()
            if self._search.noisy
            else model.node_values.min()
        )
        if (
            lowest < best - 1e-10
            and self._subproblems.is_new(self._nodes, model, minimizer[None])[0]
        ):
            return Proposal(minimizer, "local"), lowest
        target = min(best, lowest) - _LOCAL_GAIN
        return self._aim(model, target, self._box(minimizer, 1), minimizer, "local"), target

    def _aim(
        self, model: Interpolant, target: float, box: Bounds, centre: np.ndarray, step: str
    ) -> Proposal | None:
        point = self._subproblems.least_bumpy(self._nodes, model, target, box, centre)
        if point is None:  # Every integer point nearby is known.
            point = self._subproblems.least_bumpy(
                self._nodes, model, target, self._box(centre, 1), centre
            )
        return None if point is None else Proposal(point, step)

    def _box(self, centre: np.ndarray, reach: float) -> Bounds:
        space = self._search.space
        return (space.lower, space.upper) if reach == 1 else space.around(centre, reach)

    def _reconsider(
        self,
        proposal: Proposal,
        model: Interpolant,
        target: float,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> Proposal:
        """Is the target likelier at a low-fidelity node, (13), than at the new point, (14)?"""
        nodes = self._nodes
        possible = [w for w in nodes.intervals if lower[w] <= target <= upper[w]]
        if not possible:
            return proposal
        larger = model.system.with_points(nodes.scaled(proposal.point)[None])
        values = least_bumpy_values(larger, np.r_[lower, target], np.r_[upper, target])
        least = Interpolant(larger, values).bumpiness
        for w in sorted(possible, key=lambda w: model.node_values[w])[:_REEVALUATIONS_TRIED]:
            low, high = lower.copy(), upper.copy()
            low[w] = high[w] = target
            bumpiness = Interpolant(
                model.system, least_bumpy_values(model.system, low, high)
            ).bumpiness
            if bumpiness < least:
                least, proposal = bumpiness, Proposal(nodes.origins[w], "confirmation", w)
        return proposal
