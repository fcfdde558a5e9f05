"""The scheduler: all that a study proposes, from the user's own points to the last replication.

It runs the solver's plan, and is the one place where the budget is shared out among the phases.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.search.budget import BudgetedRun
from pyomo_blackbox.search.configurations import ConfigurationView, Rotation, sample_users_start
from pyomo_blackbox.search.estimates import Estimate
from pyomo_blackbox.search.gdp import configurations_of
from pyomo_blackbox.search.hidden_constraints import FailureFilter
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Method,
    Proposals,
    Report,
    Scope,
    Steps,
    Strategy,
)
from pyomo_blackbox.search.multistart import Multistart
from pyomo_blackbox.search.plans import Activity, Phase, Plan, plan_for
from pyomo_blackbox.search.replication import Replication
from pyomo_blackbox.search.sampling import design, first_design
from pyomo_blackbox.search.starts import SpeculativeStarts


class _Unawaited:
    """The ``Speculation`` of a batch that the next one does not wait for."""

    def speculate(self) -> None:
        return None

    def is_overtaken(self) -> bool:
        return True


class Scheduler:
    """Gives each phase of a solver's plan its calls. All phases share one set of samples.

    ``propose`` may be started anew, if a replay leaves the journal's path.
    """

    def __init__(self, run: Context, strategy: type[Strategy], options: Any, refine: bool) -> None:
        self._run, self._strategy, self._options, self._refine = run, strategy, options, refine
        self.configurations = configurations_of(run)
        self._plan: Plan | None = None
        self._multistart = Multistart(self.configurations, Scope.BUDGET)
        self._methods: dict[ConfigurationView, Method] = {}
        self._activities: dict[Activity, BudgetedRun] = {}
        self._promised = 0.0  # The calls that the method will have had by the end of its phases.
        self._speculations: dict[ConfigurationView, SpeculativeStarts] = {}
        self._replicated: tuple[ConfigurationView, Replication] | None = None

    def propose(self, untried: np.ndarray) -> Proposals:
        """Simulate the user's start and earlier data's ``untried`` points, then run the plan."""
        run = self._run
        run.earlier.begin(len(run.samples))
        if not run.has_disjuncts:
            # The user's other points must not wait, or speculative ones could use up their calls.
            yield from sample_users_start(run, _Unawaited() if len(untried) else None)
        yield from self._simulate_untried(untried)
        if not run.space.n:
            return Ending(True, "there is nothing to search")
        plan = self._plan = plan_for(self._strategy, run, self._options, self._refine)
        self._multistart = Multistart(self.configurations, plan.scope)
        self._methods, self._activities = {}, {}
        self._promised = sum(self._calls(p) for p in plan.opening if p.activity is Activity.METHOD)
        yield from self.configurations.cover()
        return (yield from self._run_plan(plan))

    def replicate(self, reserve: int) -> Proposals:
        """Choose the answer of a noisy run, and measure it by so many fresh calls."""
        view = self.leader()
        if view is not None and view.context.noisy:
            nominated = _in_turns(self.report().candidates, self._multistart.nominees(view))
            leader = self._multistart.noisy_leader(view)
            self._replicated = view, Replication(view.context, nominated, leader)
            yield from view.follow(self._replicated[1].propose(reserve))
        return Ending(False, "the best point was replicated")

    def speculate(self) -> Batch | None:
        """Return work for a worker that the plan leaves idle."""
        view = self.configurations.least_sampled() or self.leader()
        if self._replicated or view is None or not view.context.space.n:
            return None
        if view not in self._speculations:
            self._speculations[view] = SpeculativeStarts(view.context, self._refine)
        return view.lift(self._speculations[view].speculate())

    def leader(self) -> ConfigurationView | None:
        """Return the configuration that holds the answer."""
        with np.errstate(all="ignore"):
            return self._replicated[0] if self._replicated else self.configurations.leader()

    def noisy_answer(self) -> Estimate | None:
        """Return the estimate of the leader's best point, also if the run was cut short."""
        with np.errstate(all="ignore"):
            if self._replicated:
                return self._replicated[1].best()
            if (view := self.leader()) is None:
                return None
            return Replication(view.context, (), self._multistart.noisy_leader(view)).best()

    def report(self, is_final: bool = True) -> Report:
        """Return what the method and the local searches know of the best configuration."""
        if self._plan is None or (view := self.leader()) is None:
            return Report()
        with np.errstate(all="ignore"):
            report = Report()
            if (method := self._methods.get(view)) is not None:
                report = method.report() if is_final else method.interim_report()
        if choice := self._plan.choice:
            # A method that only takes turns has no bound or regions worth showing.
            report = Report(
                candidates=report.candidates, details={"choice": choice}, notes=[choice]
            )
        return replace(report, notes=[*report.notes, *self._multistart.notes(view)])

    def _simulate_untried(self, points: np.ndarray) -> Steps:
        views = [self.configurations.at(point) for point in points]
        for view in dict.fromkeys(views):
            rows = points[[each is view for each in views]].tolist()
            own = np.array([view.configuration.own(row) for row in rows])
            if len(own := own[~view.samples.known(own)]):
                yield from view.simulate(Batch(own, "initial data", close_recycles=False))

    def _run_plan(self, plan: Plan) -> Proposals:
        run = self._run
        for phase in plan.opening:
            if phase.activity is Activity.METHOD and plan.choice and plan.cycle and run.n_earlier:
                phase = Phase(phase.activity, max(self._calls(phase) - run.n_earlier, 0))
            yield from self._run_phase(plan, phase)
        while plan.cycle and self._activities[plan.main].ending is None:
            before = run.remaining()
            for phase in plan.cycle:
                yield from self._run_phase(plan, phase)
            if run.remaining() == before:
                break
        ending = self._activities[plan.main].ending
        if plan.main is not Activity.METHOD and ending is not None:
            if run.samples.best is not None:
                return ending
            yield from self._run_phase(plan, Phase(Activity.METHOD))  # No point is feasible yet.
            ending = self._activities[Activity.METHOD].ending
        return ending or BudgetedRun.unfinished

    def _calls(self, phase: Phase) -> float:
        calls, remaining = phase.calls, self._run.remaining()
        if phase.share < 1:
            calls = min(calls, math.ceil(phase.share * remaining))
        return min(calls, max(remaining - phase.reserved, 0)) if phase.reserved else calls

    def _run_phase(self, plan: Plan, phase: Phase) -> Steps:
        activity, calls = phase.activity, self._calls(phase)
        begun = self._activities.get(activity)
        if begun is None or (begun.ending is not None and activity is not Activity.METHOD):
            begun = BudgetedRun(self._run, self._begin(plan, activity, calls))
            self._activities[activity] = begun
        if activity is Activity.METHOD and phase in plan.cycle:
            self._promised = begun.spent + calls if plan.main is activity else math.inf
        yield from begun.take(calls)

    def _begin(self, plan: Plan, activity: Activity, calls: float) -> Proposals | Steps:
        match activity:
            case Activity.METHOD:
                return self._run_method(plan)
            case Activity.REFINEMENT:
                return self._multistart.propose()
            case Activity.FIRST_SEARCHES:
                return self._multistart.first_searches()
            case Activity.ONE_SEARCH:
                return self._multistart.one_search()
            case Activity.FIRST_DESIGN:
                return FailureFilter(self._run).guard(first_design(self._run, int(calls)))
            case Activity.DESIGN:
                return FailureFilter(self._run).guard(self._design(int(calls)))

    def _design(self, count: int) -> Steps:
        if count := self._run.still_due("design", count):
            yield Batch(design(self._run, count, tries=10), "design", may_skip=True)

    def _run_method(self, plan: Plan) -> Proposals:
        """Run the global method in the best configurations by turns.

        Without refinement, each new configuration gets a turn of it in place of a local search.
        """
        configurations, rotation = self.configurations, Rotation(self.configurations)
        runs: dict[ConfigurationView, BudgetedRun] = {}
        start = None
        while True:
            start = start or (None if self._refine else configurations.next_start())
            view = start.view if start else rotation.next()
            if start and not start.point.size:
                yield from start.view.simulate(Batch(start.point[None], start.label))
            elif view is not None:
                if view not in runs:
                    runs[view] = BudgetedRun(view.context, self._start_method(plan, view))
                run = runs[view]
                yield from view.follow(run.take(configurations.turn_length(view, run.spent)))
                rotation.spent[view] = run.spent
                if run.ending is not None:
                    rotation.endings[view] = run.ending
            may_start = not (start or self._refine) and configurations.allow_more_starts(not view)
            start = configurations.next_start() if may_start else None
            if view is None and start is None:
                return rotation.ending() or BudgetedRun.unfinished

    def _start_method(self, plan: Plan, view: ConfigurationView) -> Proposals:
        def remaining() -> int:
            expected = self._promised - self._activities[Activity.METHOD].spent
            return int(max(min(expected, self._run.remaining()), 1))

        own = replace(view.context, remaining=remaining)
        if not plan.method.takes_low_fidelity:
            own = replace(own, low_fidelity_remaining=lambda: 0)
        self._methods[view] = method = plan.method(own, plan.options)
        return FailureFilter(view.context).guard(method.propose())


def _in_turns(first: Any, second: Any) -> list[np.ndarray]:
    """Return the points of two rankings as one, with two of the first for each of the second."""
    ranks = [*enumerate(first), *((2 * rank + 0.5, point) for rank, point in enumerate(second))]
    return [point for _, point in sorted(ranks, key=lambda pair: pair[0])]
