"""Running a plan: the one place where the budget is shared out."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_blackbox.methods.avoidance import Avoidance
from pyomo_blackbox.methods.contract import Batch, Ending, Method, Proposals, Report, Search, Steps
from pyomo_blackbox.methods.optima import Scope
from pyomo_blackbox.methods.plans import Activity, Phase, Plan
from pyomo_blackbox.methods.refinement import Refinement
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.methods.turns import Turns


class Scheduler:
    """Gives each phase its calls. All activities share one set of samples."""

    def __init__(self, search: Search, plan: Plan) -> None:
        self._search, self._plan = search, plan
        # An asynchronous descent takes one step at a time, and spare work fills the other workers.
        is_serial = search.asynchronous and not (search.noisy or search.space.is_large_lattice)
        self._refinement = Refinement(
            replace(search, workers=1) if is_serial else search, plan.scope
        )
        self._avoidance = Avoidance(search)
        self._method: Method | None = None
        self._turns: dict[Activity, Turns] = {}
        self._promised = 0.0  # The calls that the method will have had by the end of its phases.

    def propose(self) -> Proposals:
        search, plan = self._search, self._plan
        self._promised = sum(self._calls(p) for p in plan.opening if p.activity is Activity.METHOD)
        for phase in plan.opening:
            yield from self._run(phase)
        while plan.cycle and self._turns[plan.leader].ending is None:
            before = search.remaining()
            for phase in plan.cycle:
                yield from self._run(phase)
            if search.remaining() == before:
                break
        ending = self._turns[plan.leader].ending
        if plan.leader is not Activity.METHOD and ending is not None:
            if search.samples.best is not None:
                # A leader that ends because no call is left has no evidence.
                has_evidence = plan.scope is not Scope.LOCAL and search.remaining() > 0
                return Ending(ending.converged or has_evidence, ending.reason)
            yield from self._run(Phase(Activity.METHOD))  # No descent found a feasible point.
            ending = self._turns[Activity.METHOD].ending
        return ending or Turns.unfinished

    def report(self) -> Report:
        report, choice = self._method.report() if self._method else Report(), self._plan.choice
        if choice:
            # A method that only takes turns has no bound or regions worth showing.
            report = Report(
                candidates=report.candidates, details={"choice": choice}, notes=[choice]
            )
        return replace(report, notes=[*report.notes, *self._refinement.notes()])

    def _calls(self, phase: Phase) -> float:
        calls, remaining = phase.calls, self._search.remaining()
        if phase.share < 1:
            calls = min(calls, math.ceil(phase.share * remaining))
        return min(calls, max(remaining - phase.spared, 0)) if phase.spared else calls

    def _run(self, phase: Phase) -> Steps:
        activity, calls = phase.activity, self._calls(phase)
        turns = self._turns.get(activity)
        if turns is None or (turns.ending is not None and activity is not Activity.METHOD):
            proposals = self._avoidance.guard(self._begin(activity, calls))
            turns = self._turns[activity] = Turns(self._search, proposals)
        if activity is Activity.METHOD and phase in self._plan.cycle:
            is_leader = self._plan.leader is activity
            self._promised = turns.spent + calls if is_leader else math.inf
        yield from turns.take(calls)

    def _begin(self, activity: Activity, calls: float) -> Proposals | Steps:
        match activity:
            case Activity.METHOD:
                return self._run_method()
            case Activity.REFINEMENT:
                return self._refinement.propose()
            case Activity.FIRST_DESIGN:
                return first_design(self._search, int(calls))
            case Activity.DESIGN:
                return self._design(int(calls))
            case Activity.FIRST_DESCENT:
                return self._refinement.descend_from_design()
            case Activity.DESCENT:
                return self._refinement.descend_once()

    def _design(self, count: int) -> Steps:
        if count:
            yield Batch(design(self._search, count, tries=10), "design", may_skip=True)

    def _run_method(self) -> Proposals:
        search, plan = self._search, self._plan

        def remaining() -> int:
            expected = self._promised - self._turns[Activity.METHOD].spent
            return int(max(min(expected, search.remaining()), 1))

        view = replace(search, remaining=remaining)
        if not plan.method.takes_low_fidelity:
            view = replace(view, low_fidelity_remaining=lambda: 0)
        self._method = plan.method(view, plan.options)
        return (yield from self._method.propose())
