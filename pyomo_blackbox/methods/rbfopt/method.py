"""The algorithm of Costa and Nannicini: restarts, and the fast and the accurate phase."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.methods.rbfopt.cycle import Cycle, Proposal
from pyomo_blackbox.methods.rbfopt.nodes import MOST_NODES, Nodes
from pyomo_blackbox.methods.rbfopt.options import RbfoptOptions
from pyomo_blackbox.methods.rbfopt.subproblems import Subproblems
from pyomo_blackbox.search.interface import (
    Batch,
    Method,
    Proposals,
    Report,
    Search,
    Steps,
)
from pyomo_blackbox.search.sampling import design

_DESIGN_TRIES = 20


class Rbfopt(Method):
    """Gutmann's RBF method."""

    name = "rbfopt"
    summary = "Gutmann's radial basis function method, for few calls and several optima"
    Options = RbfoptOptions
    max_variables = 200
    takes_low_fidelity = True

    def __init__(self, search: Search, options: RbfoptOptions) -> None:
        super().__init__(search, options)
        self._subproblems = Subproblems(search, options.min_distance)
        self._nodes = Nodes(search, options, 0)
        self._cycle: Cycle | None = None
        self._minimizers: list[np.ndarray] = []
        self._restarts = 0
        limit = options.fast_iterations
        self._fast_steps_left = 20 * (search.space.n + 1) if limit is None else limit

    @property
    def _is_fast(self) -> bool:
        """Whether this is the first phase of section 4."""
        has_budget = self.search.low_fidelity_remaining() > 0 and self._fast_steps_left > 0
        return has_budget and self._restarts < self.options.fast_restarts

    def propose(self) -> Proposals:
        while True:
            yield from self._initial_step()
            yield from self._iterate()
            self._minimizers += self.report().candidates[:1]
            self._restarts += 1
            self._nodes = Nodes(self.search, self.options, len(self.search.samples))

    def report(self) -> Report:
        latest = None if self._cycle is None else self._cycle.minimizer
        return Report(candidates=([] if latest is None else [latest]) + self._minimizers)

    def _initial_step(self) -> Steps:
        """Section 2.1. Points that rounding merges, or that fail, are drawn again."""
        search, nodes = self.search, self._nodes
        nodes.add_samples(np.empty(0))
        wanted = self.options.initial_points or search.space.n + 1
        for attempt in range(_DESIGN_TRIES):
            has_value = bool(nodes.intervals) or search.samples.n_failed < len(search.samples)
            if len(nodes) >= wanted and has_value:
                return
            count = max(wanted - len(nodes), search.workers, 0 if has_value else wanted)
            # A cheap function that has given nothing so far may be broken.
            is_cheap = self._is_fast and (attempt < 2 or bool(nodes.intervals))
            points = design(search, count, tries=_DESIGN_TRIES)
            yield from self._simulate([Proposal(point, "design") for point in points], is_cheap)

    def _iterate(self) -> Steps:
        """Run cycles until the search stalls: section 2.4 (b)."""
        search, nodes, options = self.search, self._nodes, self.options
        if not len(nodes):
            return
        cycle = self._cycle = Cycle(search, options, nodes, self._subproblems)
        record, record_cycle, idle, may_repeat = math.inf, 0, 0, True
        while len(nodes) < MOST_NODES and idle <= 2 * options.global_steps + 2:
            nodes.add_samples(np.empty(0))
            best, size = nodes.values()[0].min(), len(nodes)
            if best < record - self._needed_gain(best):
                record, record_cycle = best, cycle.completed
            if 0 < options.restart_cycles <= cycle.completed - record_cycle:
                return
            is_fast = self._is_fast
            proposals = cycle.propose(search.workers, accurate=not is_fast)
            self._fast_steps_left -= search.workers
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
        outcomes = yield Batch(points, step, project=step != "confirmation")
        for proposal, index in zip(proposals, outcomes.indices.tolist()):
            if proposal.node is not None and index >= 0:
                nodes.make_exact(proposal.node, index)
        nodes.add_samples(outcomes.indices)

    def _worth_confirming(self, added: list[int], record: float) -> list[int]:
        """Section 4: nodes that may reach the target, and the best if it clearly improves."""
        intervals, target = self._nodes.intervals, self.search.target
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
