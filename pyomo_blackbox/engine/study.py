"""The study: one run as questions and answers. Nothing here calls a simulator."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_blackbox.engine.initial_data import InitialData
from pyomo_blackbox.engine.journalling import Journalling
from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.low_fidelity import LowFidelity
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.replay import Backlog
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.engine.steering import Steering
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.superstructure.reading import read_problem
from pyomo_blackbox.search.interface import Ending, Report, Search, Strategy
from pyomo_blackbox.search.scheduler import Scheduler
from pyomo_blackbox.simulation.calls import Result
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers.runners import default_workers
from pyomo_blackbox.subsolvers import until

_SECONDS_FOR_THE_REPORT = 2
_SECONDS_FOR_THE_BACKLOG = 3  # Past the deadline: the journal may hold the best point.


class Study:
    """One run as requests and answers: ``open``, then ``ask`` and ``tell`` in turn, and ``close``.

    Constructing it reads and checks the Pyomo ``block``. ``reason`` is None while new points may
    begin. Points that have begun are still seen through after that, unless the clock or Ctrl-C
    ended the run.
    """

    def __init__(
        self, block: Any, strategy: type[Strategy], options: RunOptions, method_options: Any
    ) -> None:
        self.started, self.options = time.monotonic(), options
        deadline = None if options.time_limit is None else self.started + options.time_limit
        problem_rng, rng = np.random.default_rng(options.seed).spawn(2)
        with until(deadline):
            model = read_problem(
                block,
                options.feasibility_tol,
                problem_rng,
                options.algebra_solver,
                options.objectives,
            )
        for configuration in model.configurations:
            _check_size(configuration.problem, strategy)
        self.model = model
        self.max_evals = options.max_evals or strategy.default_budget(model.n_searched)
        self.workers = options.workers or (
            default_workers(options.executor) if options.executor else 1
        )
        self.samples = model.samples
        self.rules = StopRules(options, model, deadline)
        self.ledger = ledger = Ledger(model, self.rules)
        cheap = options.max_low_fidelity_evals
        self.low_fidelity = LowFidelity(ledger, 3 * self.max_evals if cheap is None else cheap)
        budgets = ledger.remaining, self.low_fidelity.remaining
        self.search = search = Search(
            model,
            None if model.switches else model.configurations[0],
            rng,
            self.workers,
            *budgets,
            ledger.pending,
            self.rules.target,
            options.asynchronous,
            has_budget=options.max_evals is not None,
        )
        self.scheduler = Scheduler(search, strategy, method_options, options.refine)
        self.archive = self.rules.archive
        self.outages = ledger.outages
        self.contradiction: dict[str, float] | None = None
        self.notes: list[str] = []
        self.executor_outage = ""
        self._steering = Steering(search, self.scheduler, ledger, self.low_fidelity, self.max_evals)
        self._journalling: Journalling | None = None

    @property
    def reason(self) -> StopReason | None:
        return self._steering.reason

    @property
    def ending(self) -> Ending | None:
        return self._steering.ending

    def open(self, stack: ExitStack, journals_requests: bool) -> None:
        """Read the earlier data and the journal, which stays locked until ``stack`` closes."""
        model, options, ledger = self.model, self.options, self.ledger
        with until(self.rules.deadline):
            self.contradiction = model.contradiction()
            if self.contradiction is not None:
                self._steering.stop(StopReason.INFEASIBLE)
                return
            given = InitialData(options.initial_data, model, options.retry_failed)
            self.notes += given.notes
            given.store(ledger.requests)
            if options.journal is not None:
                simulators = [box.simulator for box in model.boxes]
                journal = stack.enter_context(Journal(options.journal, simulators))
                journalling = Journalling(journal, model, given.entries, options.retry_failed)
                self._read_journal(journalling, journals_requests)
            self._steering.start(given.points, given.untried)

    def _read_journal(self, journalling: Journalling, journals_requests: bool) -> None:
        ledger, self._journalling = self.ledger, journalling
        ledger.requests.store(journalling.entries)
        ledger.requests.on_new = lambda new: journalling.note_request(new, journals_requests)
        ledger.n_evals += journalling.n_checks
        ledger.outages.resume(journalling.n_checks)
        for call, point in journalling.last_failures():
            ledger.requests.revive(call, point)
        self._steering.backlog = backlog = Backlog(ledger, journalling.recorded_points())
        self._steering.open_points = lambda: journalling.open_points(backlog.unfinished)

    def ask(self, count: int) -> list[Request]:
        """Return at most ``count`` new requests: none if the run is over or awaits an answer."""
        unasked = self.ledger.requests.unasked
        if self.rules.deadline is None:
            self._prepare(count)
        else:
            with until(self.rules.deadline):
                self._prepare(count)
            if self.rules.out_of_time():
                self._steering.stop(StopReason.TIME_LIMIT)
                return []
        if count == 1 and unasked:
            return [unasked.popleft()]
        return [unasked.popleft() for _ in range(min(count, len(unasked)))]

    def keep(self, request: Request, result: Result) -> None:
        """Put an answer in the journal ahead of ``tell``. Any thread may, even during ``ask``."""
        if self._journalling is not None:
            self._journalling.note_result(request, result)

    def tell(self, request: Request, result: Result) -> None:
        """Take an answer. It is in the journal when this returns, and acted on at the next ask."""
        if self._journalling is not None:
            with interrupt_deferred():
                self.keep(request, result)
                request.result = result
        request.result, self.ledger.has_news = result, True
        self.ledger.requests.n_calls[request.call.box] += not request.call.low_fidelity

    def report(self) -> Report:
        """Return what the method knows, without carrying the run far past its deadline."""
        deadline = self.rules.deadline
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_REPORT)):
            return Report() if self.archive else self.scheduler.report()

    def interrupt(self) -> None:
        """End the run as Ctrl-C does: no further call or solve begins."""
        self._steering.reason, self._steering.search_reason = StopReason.INTERRUPTED, None
        self.rules.deadline = time.monotonic()

    def give_up(self, cause: str) -> None:
        """End the run because the executor is down. No open request counts as a failure."""
        self._steering.reason, self._steering.search_reason = StopReason.OUTAGE, None
        self.executor_outage = cause

    def close(self, reason: StopReason = StopReason.INTERRUPTED) -> None:
        """Record every point that is finished. ``reason`` holds if the run has no other."""
        steering = self._steering
        self.ledger.requests.on_new, deadline = None, self.rules.deadline
        with until(deadline):
            self._settle(in_order=False)
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_BACKLOG)):
            steering.backlog.absorb()
        steering.stop(StopReason.MAX_EVALS if self.ledger.n_evals >= self.max_evals else reason)
        if self.outages.is_confirmed:
            steering.reason = StopReason.OUTAGE
            for request in self.outages.excuse(self.workers):
                if self._journalling is not None:
                    self._journalling.withdraw(request)
        elif self.reason is StopReason.MAX_EVALS or self.reason is StopReason.FINISHED:
            steering.reason = steering.search_reason or self.reason

    def _prepare(self, count: int) -> None:
        """Record finished points and begin new ones, until ``count`` requests wait."""
        unasked, in_order = self.ledger.requests.unasked, not self.options.asynchronous
        while True:
            if self.ledger.has_news:
                self._settle(in_order)
            if len(unasked) >= count or not self._steering.advance():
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
            if self.outages.is_confirmed:
                self._steering.reason = StopReason.OUTAGE
        self.ledger.has_news = False

    def _record(self, trial: Trial) -> None:
        try:
            if trial.cheap:
                self.low_fidelity.record(trial)
            else:
                self._steering.stop(self.ledger.record(trial))
        finally:
            if trial.index is not None:
                self.ledger.under_way.remove(trial)


def _check_size(problem: Problem, strategy: type[Strategy]) -> None:
    names = [axis.name for axis in problem.space.axes]
    if len(names) > strategy.max_variables:
        boxes = ", ".join(f"'{box.simulator.wiring.name}'" for box in problem.boxes[:5])
        raise ModelError(
            f"{len(names)} variables feed the black boxes ({boxes}): '{names[0]}' to "
            f"'{names[-1]}'. The limit of '{strategy.name}' is {strategy.max_variables} "
            "searched variables. Fix some of them, or choose another solver."
        )
