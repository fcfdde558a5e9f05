"""The study: one run as questions and answers. Nothing here calls a simulator."""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_blackbox.engine.dispatcher import Dispatcher, OffPath
from pyomo_blackbox.engine.evaluations import (
    Evaluations,
    LowFidelity,
)
from pyomo_blackbox.engine.initial_data import InitialData
from pyomo_blackbox.engine.journalling import Journalling
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.requests import PendingPoint, Request
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model import Problem
from pyomo_blackbox.model.gdp.superstructure import read_problem
from pyomo_blackbox.search.interface import (
    Context,
    Ending,
    Report,
    Strategy,
)
from pyomo_blackbox.search.scheduler import Scheduler
from pyomo_blackbox.simulation.calls import Result
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.journal_lines import Entry, Values
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers.runners import default_workers
from pyomo_blackbox.subsolvers import until

_SECONDS_FOR_THE_REPORT = 2
_SECONDS_FOR_THE_REPLAY = 3  # Past the deadline: the journal may hold the best point.


class Study:
    """One run as requests and answers: ``open``, then ``ask`` and ``tell`` in turn, and ``close``.

    Constructing it reads and checks the Pyomo ``block``. ``reason`` is None while new points may
    begin. Points that have begun are still seen through after that, unless the clock or Ctrl-C
    ended the run. ``start`` has the variables' values, for the journal, and ``started`` is the time
    from which the run counts.
    """

    def __init__(
        self,
        block: Any,
        strategy: type[Strategy],
        options: RunOptions,
        method_options: Any,
        start: Values,
        started: float,
    ) -> None:
        self.started, self.options, self._start = started, options, start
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
        self.evaluations = evaluations = Evaluations(model, self.rules)
        cheap = options.max_low_fidelity_evals
        self.low_fidelity = LowFidelity(evaluations, 3 * self.max_evals if cheap is None else cheap)
        budgets = evaluations.remaining, self.low_fidelity.remaining
        self.context = context = Context(
            model,
            None if model.switches else model.configurations[0],
            rng,
            self.workers,
            *budgets,
            evaluations.pending,
            self.rules.target,
            options.asynchronous,
            n_dropped=lambda: evaluations.n_dropped,
            has_budget=options.max_evals is not None,
        )
        self.scheduler = Scheduler(context, strategy, method_options, options.refine)
        self.archive = self.rules.archive
        self.outages = evaluations.outages
        self.contradiction: dict[str, float] | None = None
        self.notes: list[str] = []
        self.executor_outage = ""
        self._is_closed = False
        self._dispatcher = Dispatcher(
            context, self.scheduler, evaluations, self.low_fidelity, self.max_evals
        )
        self.given: Sequence[Entry] = ()  # The calls of the earlier data.
        self.journal: Journal | None = None
        self.journalling: Journalling | None = None

    @property
    def reason(self) -> StopReason | None:
        return self._dispatcher.reason

    @property
    def final_reason(self) -> StopReason:
        """The reason that the run would give if it were left now."""
        dispatcher = self._dispatcher
        is_spent = self.evaluations.n_evals >= self.max_evals
        reason = dispatcher.reason or (StopReason.MAX_EVALS if is_spent else StopReason.PAUSED)
        if reason is StopReason.MAX_EVALS or reason is StopReason.FINISHED:
            return dispatcher.search_reason or reason
        return reason

    @property
    def ending(self) -> Ending | None:
        return self._dispatcher.ending

    def open(self, stack: ExitStack, journals_requests: bool, is_manual: bool = False) -> None:
        """Read the earlier data and the journal, which stays locked until ``stack`` closes.

        A study that ``is_manual`` has a journal in any case, if only in memory. It may have been
        given that of an earlier study in ``journal``.
        """
        model, options, evaluations = self.model, self.options, self.evaluations
        self._dispatcher.is_manual = is_manual
        with until(self.rules.deadline):
            self.contradiction = model.contradiction()
            if self.contradiction is not None:
                self._dispatcher.stop(StopReason.INFEASIBLE)
                return
            given = InitialData(options.initial_data, model, options.retry_failed)
            self.notes += given.notes
            # A table that no search has made leaves the plan for a budget as it is.
            self.context.earlier.counts_given = given.is_history or options.max_evals is None
            retry_failed = options.retry_failed and self.journal is None
            if self.journal is None and (options.journal is not None or is_manual):
                simulators = [box.simulator for box in model.boxes]
                self.journal = stack.enter_context(Journal(options.journal, simulators, is_manual))
                if is_manual and not self.journal.contents.position:
                    self.journal.start = self._start
            if self.journal is not None:
                given.retract(self.journal.contents.retractions)
            given.store(evaluations.requests)
            self.given = given.entries
            if self.journal is not None:
                self.journalling = Journalling(
                    self.journal, model, given.entries, retry_failed, self._start
                )
                self._read_journal(self.journalling, journals_requests, is_manual)
            self._dispatcher.start(given.points, given.untried, self.journalling)

    def _read_journal(self, journalling: Journalling, is_written: bool, is_manual: bool) -> None:
        evaluations, requests = self.evaluations, self.evaluations.requests
        requests.store(journalling.entries)
        for entry in journalling.take_open() if is_manual else ():
            requests.reopen(entry)
        requests.on_new = lambda new: journalling.note_request(new, is_written)
        requests.on_cancel = journalling.cancel if is_written else None
        evaluations.n_evals += journalling.n_checks + journalling.n_retracted
        evaluations.outages.resume(journalling.n_checks)
        for call, point in journalling.last_failures():
            requests.revive(call, point)

    def catch_up(self) -> None:
        """Go to where the journal's last study was left. Raises ``OffPath`` if it cannot."""

        def settle() -> None:
            if self.evaluations.has_news or self.options.asynchronous:
                self._settle(in_order=not self.options.asynchronous)

        with until(self.rules.deadline):
            self._dispatcher.catch_up(settle)

    def recall(self, other: Study, follows_path: bool) -> bool:
        """Open and close on another study's journal, which is only read. False if off its path."""
        assert self.journal is not None
        self.journal = copy.copy(self.journal)
        self.journal.start = self.journal.start if follows_path else {}
        self.open(ExitStack(), journals_requests=False, is_manual=True)
        try:
            self.catch_up()
        except OffPath:
            return False
        self._dispatcher.reason, self._dispatcher.ending = other.final_reason, other.ending
        self._settle(in_order=False)
        return True

    def stop(self, reason: StopReason | None) -> None:
        """Give a reason to stop, unless the run has one already."""
        self._dispatcher.stop(reason)

    def ask(self, count: int) -> list[Request]:
        """Return at most ``count`` new requests: none if the run is over or awaits an answer."""
        unasked = self.evaluations.requests.unasked
        if self.rules.deadline is None:
            self._prepare(count)
        else:
            with until(self.rules.deadline):
                self._prepare(count)
            if self.rules.out_of_time():
                self._dispatcher.stop(StopReason.TIME_LIMIT)
                owed = [request for request in unasked if request.is_out][:count]
                for request in owed:
                    unasked.remove(request)
                return owed
        if count == 1 and unasked:
            return [unasked.popleft()]
        return [unasked.popleft() for _ in range(min(count, len(unasked)))]

    def keep(self, request: Request, result: Result) -> None:
        """Put an answer in the journal ahead of ``tell``. Any thread may, even during ``ask``."""
        if self.journalling is not None:
            self.journalling.note_result(request, result)

    def tell(self, request: Request, result: Result) -> None:
        """Take an answer. It is in the journal when this returns, and acted on at the next ask."""
        if self.journalling is not None:
            with interrupt_deferred():
                self.keep(request, result)
                request.result = result
        request.result, self.evaluations.has_news = result, True
        self.evaluations.requests.n_calls[request.call.box] += not request.call.low_fidelity

    def report(self) -> Report:
        """Return what the method knows, without carrying the run far past its deadline."""
        deadline = self.rules.deadline
        is_final = self._is_closed or self.reason is not None
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_REPORT)):
            return Report() if self.archive else self.scheduler.report(is_final=is_final)

    def interrupt(self) -> None:
        """End the run as Ctrl-C does: no further call or solve begins."""
        self._dispatcher.reason, self._dispatcher.search_reason = StopReason.INTERRUPTED, None
        self.rules.deadline = time.monotonic()

    def give_up(self, cause: str) -> None:
        """End the run because the executor is down. No open request counts as a failure."""
        self._dispatcher.reason, self._dispatcher.search_reason = StopReason.OUTAGE, None
        self.executor_outage = cause

    def close(self, reason: StopReason = StopReason.INTERRUPTED) -> None:
        """Record every point that is finished. ``reason`` holds if the run has no other."""
        dispatcher, self._is_closed = self._dispatcher, True
        requests, deadline = self.evaluations.requests, self.rules.deadline
        requests.on_new = requests.on_cancel = None
        with until(deadline):
            self._settle(in_order=False)
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_REPLAY)):
            dispatcher.replay.absorb()
        dispatcher.stop(
            StopReason.MAX_EVALS if self.evaluations.n_evals >= self.max_evals else reason
        )
        if self.outages.is_confirmed:
            dispatcher.reason = StopReason.OUTAGE
            for request in self.outages.excuse(self.workers):
                if self.journalling is not None:
                    self.journalling.withdraw(request)
        dispatcher.reason = self.final_reason

    def _prepare(self, count: int) -> None:
        """Record finished points and begin new ones, until ``count`` requests wait."""
        unasked, in_order = self.evaluations.requests.unasked, not self.options.asynchronous
        while True:
            if self.evaluations.has_news:
                self._settle(in_order)
            if len(unasked) >= count or not self._dispatcher.advance():
                return

    def _settle(self, in_order: bool) -> None:
        """Move each point on, and record those that are finished."""
        evaluations, check = self.evaluations, self.outages.check
        finished, is_blocked = [], False
        for evaluation in evaluations.under_way:
            if evaluation.is_held or not evaluation.advance(evaluations.requests):
                is_blocked = in_order
            elif not is_blocked:
                finished.append(evaluation)
        for evaluation in finished:
            self._record(evaluation)
        if evaluations.requests.loose:
            evaluations.requests.commit_loose()
        if check is not None and check.result is not None:
            self.outages.judge()
            if self.outages.is_confirmed:
                self._dispatcher.reason = StopReason.OUTAGE
        self.evaluations.has_news = False

    def _record(self, evaluation: PendingPoint) -> None:
        try:
            if evaluation.is_low_fidelity:
                self.low_fidelity.record(evaluation)
            else:
                self._dispatcher.stop(self.evaluations.record(evaluation))
        finally:
            if evaluation.index is not None:
                self.evaluations.under_way.remove(evaluation)


def _check_size(problem: Problem, strategy: type[Strategy]) -> None:
    names = [axis.name for axis in problem.space.axes]
    if len(names) > strategy.max_variables:
        boxes = ", ".join(f"'{box.simulator.wiring.name}'" for box in problem.boxes[:5])
        raise ModelError(
            f"{len(names)} variables feed the black boxes ({boxes}): '{names[0]}' to "
            f"'{names[-1]}'. The limit of '{strategy.name}' is {strategy.max_variables} "
            "searched variables. Fix some of them, or choose another solver."
        )
