"""The study: one run as questions and answers. Nothing here calls a simulator."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_blackbox.engine.course import Course
from pyomo_blackbox.engine.flowsheet_course import FlowsheetCourse
from pyomo_blackbox.engine.initial_data import InitialData
from pyomo_blackbox.engine.journalling import Journalling
from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.low_fidelity import CheapRound, LowFidelity
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.outage import OutageWatch
from pyomo_blackbox.engine.replay import Backlog
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.engine.rounds import Round
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.methods.contract import (
    Batch,
    Ending,
    Meanwhile,
    Proposals,
    Report,
    Search,
    Strategy,
)
from pyomo_blackbox.methods.front import FrontSearch
from pyomo_blackbox.methods.replication import replication_budget
from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.problem.doubts import doubt_of_convergence, doubt_of_exhaustion
from pyomo_blackbox.problem.superstructure.reading import read_problem
from pyomo_blackbox.simulation.calls import Result
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers.runners import default_workers
from pyomo_blackbox.subsolvers import until

_REPLICATE_AFTER = (
    StopReason.MAX_EVALS,
    StopReason.TARGET,
    StopReason.STALL,
    StopReason.CONVERGED,
    StopReason.FINISHED,
)
_SECONDS_FOR_THE_REPORT = 2
_SECONDS_FOR_THE_BACKLOG = 3  # Past the deadline: the journal may hold the best point.


class Study:
    """Constructing it checks the model. Then ``open``, ``ask`` and ``tell`` in turn, and ``close``.

    ``reason`` is None while new points may begin. Points that have begun are still seen through
    after that, unless the clock or Ctrl-C ended the run.
    """

    def __init__(
        self, model: Any, strategy: type[Strategy], options: RunOptions, method_options: Any
    ) -> None:
        self.started, self.options = time.monotonic(), options
        deadline = None if options.time_limit is None else self.started + options.time_limit
        problem_rng, rng = np.random.default_rng(options.seed).spawn(2)
        with until(deadline):
            problem = read_problem(
                model,
                options.feasibility_tol,
                problem_rng,
                options.algebra_solver,
                options.objectives,
            )
        for case in problem.cases:
            _check_size(case.problem, strategy)
        self.problem = problem
        self.max_evals = options.max_evals or strategy.default_budget(problem.n_searched)
        self.workers = options.workers or (
            default_workers(options.executor) if options.executor else 1
        )
        self.samples = Samples(problem.space, len(problem.boxes), problem.tolerance)
        self.rules = StopRules(options, problem, self.samples, deadline)
        self.ledger = ledger = Ledger(problem, self.samples, self.rules)
        cheap = options.max_low_fidelity_evals
        self.low_fidelity = LowFidelity(ledger, 3 * self.max_evals if cheap is None else cheap)
        budgets = ledger.remaining, self.low_fidelity.remaining
        self.search = search = Search(
            problem,
            self.samples,
            rng,
            self.workers,
            *budgets,
            ledger.pending,
            self.rules.target,
            options.asynchronous,
            has_budget=options.max_evals is not None,
        )
        course = FlowsheetCourse if problem.switches else Course
        self.course = course(search, strategy, method_options, options.refine)
        self.archive = self.rules.archive
        self._front: FrontSearch | None = None
        self.outages = OutageWatch(problem)
        self.reason: StopReason | None = None
        self.ending: Ending | None = None
        self.contradiction: dict[str, float] | None = None
        self.notes: list[str] = []

        noisy = (case.problem for case in problem.cases if case.problem.noisy and not self.archive)
        reserves = (replication_budget(each, self.max_evals) for each in noisy)
        self._reserve = max(reserves, default=0)
        ledger.limit = self.max_evals - (self._reserve if problem.space.n else 0)
        self._search_reason: StopReason | None = None  # Why the search ended, while replicating.
        self._journalling: Journalling | None = None
        self._backlog = Backlog(ledger, [])
        self._round: Round | None = None
        self._has_news = False

    def open(self, stack: ExitStack, journals_requests: bool) -> None:
        """Read the earlier data and the journal, which stays locked until ``stack`` closes."""
        problem, options, ledger = self.problem, self.options, self.ledger
        with until(self.rules.deadline):
            self.contradiction = problem.contradiction()
            if self.contradiction is not None:
                self.reason = StopReason.INFEASIBLE
                return
            given = InitialData(options.initial_data, problem, options.retry_failed)
            self.notes += given.notes
            given.store(ledger.requests)
            if options.journal is not None:
                simulators = [box.simulator for box in problem.boxes]
                journal = stack.enter_context(Journal(options.journal, simulators))
                journalling = Journalling(journal, problem, given.entries, options.retry_failed)
                self._read_journal(journalling, journals_requests)
            self._follow(lambda: self._search(given.untried))
            self.reason = Backlog(ledger, given.points).absorb()
            if options.asynchronous:  # Timing made the recorded path, so it cannot be followed.
                self._leave_recorded_path()

    def _search(self, untried: np.ndarray) -> Proposals:
        if self.archive is None:
            return self.course.search(untried)
        self._front = FrontSearch(self.search, self.archive)
        return self._front.propose(self.course.search(untried), len(untried))

    def _read_journal(self, journalling: Journalling, journals_requests: bool) -> None:
        ledger, self._journalling = self.ledger, journalling
        ledger.requests.store(journalling.entries)
        ledger.requests.on_new = lambda new: journalling.note_request(new, journals_requests)
        ledger.n_evals += journalling.n_checks
        self._backlog = Backlog(ledger, journalling.recorded_points())

    def ask(self, count: int) -> list[Request]:
        """At most so many new requests: none if the run is over or must first hear an answer."""
        unasked = self.ledger.requests.unasked
        if self.rules.deadline is None:
            self._prepare(count)
        else:
            with until(self.rules.deadline):
                self._prepare(count)
            if self.rules.out_of_time():
                self.reason = self.reason or StopReason.TIME_LIMIT
                return []
        return [unasked.popleft() for _ in range(min(count, len(unasked)))]

    def tell(self, request: Request, result: Result) -> None:
        """Keep an answer. It is in the journal when this returns, and acted on at the next ask."""
        if self._journalling is not None:
            with interrupt_deferred():
                self._journalling.note_result(request, result)
                request.result = result
        request.result, self._has_news = result, True
        self.ledger.requests.n_calls[request.call.box] += not request.call.low_fidelity

    def report(self) -> Report:
        """What the method knows. A last bound must not carry the run far past its deadline."""
        deadline = self.rules.deadline
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_REPORT)):
            return Report() if self.archive else self.course.report()

    def interrupt(self) -> None:
        self.reason, self._search_reason = StopReason.INTERRUPTED, None
        self.rules.deadline = time.monotonic()

    def close(self, reason: StopReason = StopReason.INTERRUPTED) -> None:
        """Record every point that is finished. ``reason`` holds if the run has no other."""
        self.ledger.requests.on_new, deadline = None, self.rules.deadline
        with until(deadline):
            self._settle(in_order=False)
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_BACKLOG)):
            self._backlog.absorb()
        if self.reason is None and self.ledger.n_evals >= self.max_evals:
            self.reason = StopReason.MAX_EVALS
        self.reason = self.reason or reason
        if self.outages.is_confirmed:
            self.reason = StopReason.OUTAGE
            for request in self.outages.excuse():
                if self._journalling is not None:
                    self._journalling.withdraw(request)
        elif self.reason is StopReason.MAX_EVALS or self.reason is StopReason.FINISHED:
            self.reason = self._search_reason or self.reason

    def _prepare(self, count: int) -> None:
        unasked, in_order = self.ledger.requests.unasked, not self.options.asynchronous
        while True:
            if self._has_news:
                self._settle(in_order)
            if len(unasked) >= count or not self._advance():
                return

    def _settle(self, in_order: bool) -> None:
        """Move each point on, and record those that are finished."""
        ledger, check = self.ledger, self.outages.check
        finished, is_blocked = [], False
        for trial in ledger.under_way:
            if not trial.advance(ledger.requests):
                is_blocked = in_order
            elif not is_blocked:
                finished.append(trial)
        for trial in finished:
            self._record(trial)
        if check is not None and check.result is not None:
            self.outages.judge()
            self.reason = StopReason.OUTAGE if self.outages.is_confirmed else self.reason
        self._has_news = False

    def _record(self, trial: Trial) -> None:
        try:
            if trial.cheap:
                self.low_fidelity.record(trial)
            else:
                reason = self.ledger.record(trial)
                self.reason = self.reason or reason
                self.outages.see(trial)
        finally:
            if trial.index is not None:
                self.ledger.under_way.remove(trial)

    def _advance(self) -> bool:
        """Take one step toward a new request. False if none is possible without an answer."""
        ledger, round_ = self.ledger, self._round
        if self.reason is not None:
            return not ledger.under_way and self._begin_replication()
        if self.outages.check is not None:
            return False
        if self.outages.suspect is not None and ledger.remaining():
            ledger.n_evals += 1
            ledger.requests.unasked.append(self.outages.begin_check())
        elif round_ is not None and round_.has_unbegun:
            return self._begin_point(round_)
        elif round_ is None or round_.is_over():
            self._next_round()
        elif not self.options.asynchronous:
            return False
        elif round_.batch.meanwhile is not None and round_.batch.meanwhile.is_overtaken():
            self._next_round()
        else:
            return bool(ledger.remaining()) and self._begin_spare(round_.batch.meanwhile)
        return True

    def _begin_point(self, round_: Round) -> bool:
        ledger, before = self.ledger, len(self.ledger.under_way)
        if self.rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif not round_.begin_next():
            if ledger.under_way:
                return False  # One of them may turn out to cost nothing.
            self.reason = StopReason.MAX_EVALS
        elif len(ledger.under_way) > before and ledger.under_way[-1].advance(ledger.requests):
            self._has_news = True
        return True

    def _begin_spare(self, meanwhile: Meanwhile | None) -> bool:
        ledger, before = self.ledger, len(self.ledger.under_way)
        source = self._front if self._front and self._front.has_begun else self.course
        for propose in (*([meanwhile.spare] if meanwhile else []), source.spare):
            with np.errstate(all="ignore"):
                batch = propose()
            if batch is not None and (round_ := Round(batch, ledger)).has_unbegun:
                self._begin_point(round_)
            if len(ledger.under_way) > before:
                return True
        return False

    def _next_round(self) -> None:
        """Send the method its outcomes, and take its next batch."""
        ledger, outcomes = self.ledger, self._round and self._round.outcomes()
        if self.problem.is_exhausted(self.samples):
            self._end_search(StopReason.EXHAUSTED)
            return
        try:
            with np.errstate(all="ignore"):
                batch = self._proposals.send(outcomes)  # type: ignore[arg-type]
        except StopIteration as end:
            self.ending = self.ending or end.value
            is_spent = not end.value.converged and not ledger.remaining()
            own = StopReason.CONVERGED if end.value.converged else StopReason.FINISHED
            self._end_search(StopReason.MAX_EVALS if is_spent else own)
            return
        if ledger.n_evals >= ledger.limit:
            self.reason = StopReason.MAX_EVALS
        elif self.rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif batch.low_fidelity:
            self._round = CheapRound(batch, ledger, self.low_fidelity.remaining())
        else:
            self._round = Round(batch, ledger)
            if not self._backlog.follow(self._round.points[self._round.rows]):
                self._leave_recorded_path()

    def _end_search(self, reason: StopReason) -> None:
        """Subsolvers give up at the deadline, so what a method concludes after it means nothing."""
        is_late = reason is not StopReason.MAX_EVALS and self.rules.out_of_time()
        doubt = None
        if reason is StopReason.EXHAUSTED:
            doubt = doubt_of_exhaustion(self.problem)
        elif reason is StopReason.CONVERGED and self.samples.best is not None:
            best = self.samples.points[self.samples.best].tolist()
            case = self.problem.case_of(best)
            doubt = doubt_of_convergence(case.problem, np.array(case.own(best)))
        if doubt is not None:
            self.ending, reason = Ending(False, doubt), StopReason.FINISHED
        self.reason = StopReason.TIME_LIMIT if is_late else reason

    def _follow(self, start: Callable[[], Proposals]) -> None:
        self._start, self._round = start, None
        self._proposals = self._open_requests_first(start, [])

    def _leave_recorded_path(self) -> None:
        reason = self._backlog.absorb()
        self.reason, self._round = self.reason or reason, None
        left_open = self._journalling.open_points() if self._journalling else []
        self._proposals = self._open_requests_first(self._start, [p.values for p in left_open])

    def _open_requests_first(
        self, start: Callable[[], Proposals], points: list[list[float]]
    ) -> Proposals:
        if points:
            yield Batch(np.array(points), "left open", project=False)
        return (yield from start())

    def _begin_replication(self) -> bool:
        is_due = self.problem.noisy and self.rules.searching and self.archive is None
        if not is_due or self.reason not in _REPLICATE_AFTER:
            return False
        self._search_reason, self.reason, self.rules.searching = self.reason, None, False
        self.ledger.limit = min(self.max_evals, self.ledger.n_evals + self._reserve)
        self._follow(self.course.replicate)
        return True


def _check_size(problem: Problem, strategy: type[Strategy]) -> None:
    names = [axis.name for axis in problem.space.axes]
    if len(names) > strategy.max_variables:
        boxes = ", ".join(f"'{box.simulator.wiring.name}'" for box in problem.boxes[:5])
        raise ModelError(
            f"{len(names)} variables feed the black boxes ({boxes}): '{names[0]}' to "
            f"'{names[-1]}'. The limit of '{strategy.name}' is {strategy.max_variables} "
            "searched variables. Fix some of them, or choose another solver."
        )
