"""The algorithm of Costa and Nannicini: the cycle of target values, restarts and phases."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.methods.rbfopt.nodes import (
    MOST_NODES,
    Nodes,
    RbfChoice,
    RbfoptOptions,
    rescaling,
    select_models,
)
from pyomo_blackbox.methods.rbfopt.subproblems import Bounds, Subproblems, least_bumpy_values
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Method,
    Proposals,
    Report,
    Steps,
)
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.surrogates.rbf import Interpolant

INFSTEP = -1
_LOCAL_GAIN = 1e-2
_REEVALUATIONS_TRIED = 3


class Proposal(NamedTuple):
    """A point to simulate. ``node`` is set if it repeats a low-fidelity node exactly."""

    point: np.ndarray
    step: str
    node: int | None = None


class Cycle:
    """The cycle of target values (sections 2.3 and 2.4), which gives the next points.

    ``position`` is the paper's h: -1 for InfStep, kappa for the local step.
    """

    def __init__(
        self, context: Context, options: RbfoptOptions, nodes: Nodes, subproblems: Subproblems
    ) -> None:
        self._context, self._options, self._nodes = context, options, nodes
        self._subproblems = subproblems
        self._first = INFSTEP if options.infstep else 0
        self.position, self.completed = self._first, 0
        self.minimizer: np.ndarray | None = None
        self._initial_count = len(nodes)
        self._rank = len(nodes)
        self._models: tuple[RbfChoice, RbfChoice] | None = None

    def repeat_local_step(self) -> None:
        self.position, self.completed = self._options.global_steps, self.completed - 1

    def propose(self, count: int, accurate: bool) -> list[Proposal]:
        """Return the next steps. Each takes the earlier ones at their predicted values."""
        nodes, kappa = self._nodes, self._options.global_steps
        raw = nodes.values()
        estimates, lower, upper = rescaling(raw[0], self._options)(raw)
        fitted: dict[RbfChoice, tuple[Interpolant, np.ndarray]] = {}
        proposals: list[Proposal] = []
        for _ in range(count):
            if self.position == self._first or self._models is None:
                self._models = select_models(nodes, estimates, self._options, self._context.noisy)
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
            return self._step_to_target(
                model, -np.inf, self._box(minimizer, 1), minimizer, "infstep"
            )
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
        return self._step_to_target(model, target, self._box(minimizer, reach), minimizer, "global")

    def _local_step(
        self, model: Interpolant, minimizer: np.ndarray
    ) -> tuple[Proposal | None, float]:
        lowest = float(model.predict(self._nodes.scaled(minimizer)[None])[0])
        best = (
            model.predict(self._nodes.points).min()
            if self._context.noisy
            else model.node_values.min()
        )
        if (
            lowest < best - 1e-10
            and self._subproblems.is_new(self._nodes, model, minimizer[None])[0]
        ):
            return Proposal(minimizer, "local"), lowest
        target = min(best, lowest) - _LOCAL_GAIN
        return self._step_to_target(
            model, target, self._box(minimizer, 1), minimizer, "local"
        ), target

    def _step_to_target(
        self, model: Interpolant, target: float, box: Bounds, centre: np.ndarray, step: str
    ) -> Proposal | None:
        point = self._subproblems.least_bumpy(self._nodes, model, target, box, centre)
        if point is None:  # Every integer point nearby is known.
            point = self._subproblems.least_bumpy(
                self._nodes, model, target, self._box(centre, 1), centre
            )
        return None if point is None else Proposal(point, step)

    def _box(self, centre: np.ndarray, reach: float) -> Bounds:
        space = self._context.space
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


_DESIGN_TRIES = 20


class Rbfopt(Method):
    """Gutmann's RBF method, with restarts, and a fast and an accurate phase."""

    name = "rbfopt"
    summary = "Gutmann's radial basis function method, for few calls and several optima"
    Options = RbfoptOptions
    max_variables = 200
    takes_low_fidelity = True

    def __init__(self, context: Context, options: RbfoptOptions) -> None:
        super().__init__(context, options)
        self._subproblems = Subproblems(context, options.min_distance)
        self._nodes = Nodes(context, options, 0)
        self._cycle: Cycle | None = None
        self._minimizers: list[np.ndarray] = []
        self._restarts = 0
        limit = options.fast_iterations
        self._fast_steps_left = 20 * (context.space.n + 1) if limit is None else limit

    @property
    def _is_fast(self) -> bool:
        """Whether this is the first phase of section 4."""
        has_budget = self.context.low_fidelity_remaining() > 0 and self._fast_steps_left > 0
        return has_budget and self._restarts < self.options.fast_restarts

    def propose(self) -> Proposals:
        while True:
            yield from self._initial_step()
            yield from self._iterate()
            self._minimizers += self.report().candidates[:1]
            self._restarts += 1
            self._nodes = Nodes(self.context, self.options, len(self.context.samples))

    def report(self) -> Report:
        latest = None if self._cycle is None else self._cycle.minimizer
        return Report(candidates=([] if latest is None else [latest]) + self._minimizers)

    def _initial_step(self) -> Steps:
        """Section 2.1. Points that rounding merges, or that fail, are drawn again."""
        context, nodes = self.context, self._nodes
        nodes.add_samples(np.empty(0))
        wanted = self.options.initial_points or context.space.n + 1
        for attempt in range(_DESIGN_TRIES):
            has_value = bool(nodes.intervals) or context.samples.n_failed < len(context.samples)
            if len(nodes) >= wanted and has_value:
                return
            count = max(wanted - len(nodes), context.workers, 0 if has_value else wanted)
            # A cheap function that has given nothing so far may be broken.
            is_cheap = self._is_fast and (attempt < 2 or bool(nodes.intervals))
            points = design(context, count, tries=_DESIGN_TRIES)
            yield from self._simulate([Proposal(point, "design") for point in points], is_cheap)

    def _iterate(self) -> Steps:
        """Run cycles until the search stalls: section 2.4 (b)."""
        context, nodes, options = self.context, self._nodes, self.options
        if not len(nodes):
            return
        cycle = self._cycle = Cycle(context, options, nodes, self._subproblems)
        record, record_cycle, idle, may_repeat = math.inf, 0, 0, True
        while len(nodes) < MOST_NODES and idle <= 2 * options.global_steps + 2:
            nodes.add_samples(np.empty(0))
            best, size = nodes.values()[0].min(), len(nodes)
            if best < record - self._needed_gain(best):
                record, record_cycle = best, cycle.completed
            if 0 < options.restart_cycles <= cycle.completed - record_cycle:
                return
            is_fast = self._is_fast
            proposals = cycle.propose(context.workers, accurate=not is_fast)
            self._fast_steps_left -= context.workers
            yield from self._simulate(proposals, is_fast)
            idle = 0 if len(nodes) > size else idle + 1
            improved = [p.step for p in proposals] == ["local"] and nodes.values()[0].min() < best
            if repeats := options.repeat_local and improved and may_repeat:
                cycle.repeat_local_step()
            may_repeat = not repeats

    def _needed_gain(self, best: float) -> float:
        """Relative to the value, or to the spread if an offset makes the value far larger."""
        spread = float(np.median(self._nodes.values()[0])) - best
        return self.options.min_improvement * min(abs(best), spread)

    def _simulate(self, proposals: list[Proposal], is_cheap: bool) -> Steps:
        nodes = self._nodes
        if not proposals:
            return
        points = np.array([proposal.point for proposal in proposals])
        step = proposals[0].step if len({p.step for p in proposals}) == 1 else "cycle"
        if is_cheap:
            record = nodes.values()[1].min(initial=math.inf)  # The paper's f_B.
            added = nodes.add_estimates((yield Batch(points, step, low_fidelity=True)))
            chosen = self._worth_confirming(added, record)
            proposals = [Proposal(nodes.origins[node], "confirmation", node) for node in chosen]
            yield from self._simulate(proposals, False)
            return
        outcomes = yield Batch(points, step, close_recycles=step != "confirmation")
        for proposal, index in zip(proposals, outcomes.indices.tolist()):
            if proposal.node is not None and index >= 0:
                nodes.make_exact(proposal.node, index)
        nodes.add_samples(outcomes.indices)

    def _worth_confirming(self, added: list[int], record: float) -> list[int]:
        """Section 4: nodes that may reach the target, and the best if it clearly improves."""
        intervals, target = self._nodes.intervals, self.context.target
        ranked = sorted(added, key=lambda node: intervals[node][0])
        return [
            node
            for node in ranked
            if intervals[node][1] <= target
            or (
                node == ranked[0]
                and intervals[node][0] < record - self._needed_gain(intervals[node][0])
            )
        ]
