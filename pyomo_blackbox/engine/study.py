"""The study: one run as questions and answers. Nothing here calls a simulator."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_blackbox.engine.evaluations import (
    Evaluations,
    LowFidelity,
    LowFidelityBatch,
    PendingBatch,
)
from pyomo_blackbox.engine.initial_data import InitialData
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.replay import EarlierPoint, Journalling, Replay
from pyomo_blackbox.engine.requests import PendingPoint, Request
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model import Problem
from pyomo_blackbox.model.gdp.superstructure import read_problem
from pyomo_blackbox.model.problem import convergence_caveat, exhaustion_caveat
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Proposals,
    Report,
    Speculation,
    Strategy,
)
from pyomo_blackbox.search.pareto import ParetoSearch
from pyomo_blackbox.search.replication import replication_budget
from pyomo_blackbox.search.scheduler import Scheduler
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


class Dispatcher:
    """Decides which point of a study begins next, and why none does.

    It begins the scheduler's batches, a journal's open requests, speculative points and outage
    checks.

    ``reason`` is None while new points may begin. While a noisy answer is replicated,
    ``search_reason`` says why the search ended. ``replay`` is what the journal has left to replay.
    """

    def __init__(
        self,
        context: Context,
        scheduler: Scheduler,
        evaluations: Evaluations,
        low_fidelity: LowFidelity,
        max_evals: int,
    ) -> None:
        self.reason: StopReason | None = None
        self.search_reason: StopReason | None = None
        self.ending: Ending | None = None
        self.replay = Replay(evaluations, [])
        self.open_points: Callable[[], Sequence[EarlierPoint]] = list
        self._context, self._scheduler, self._evaluations = context, scheduler, evaluations
        self._low_fidelity = low_fidelity
        self._max_evals = max_evals
        self._rules = evaluations.rules
        self._front: ParetoSearch | None = None
        self._pending: PendingBatch | None = None
        self._left_open: deque[EarlierPoint] = deque()

        model = context.model
        configurations = model.configurations if self._rules.archive is None else []
        noisy = (each.problem for each in configurations if each.problem.noisy)
        self._reserve = max((replication_budget(each, max_evals) for each in noisy), default=0)
        evaluations.limit = max_evals - (self._reserve if model.space.n else 0)

    def start(self, given: Sequence[EarlierPoint], untried: np.ndarray) -> None:
        """Take the earlier data: ``given`` become samples, and ``untried`` are simulated first."""
        self._follow(lambda: self._propose(untried))
        self.reason = Replay(self._evaluations, given).absorb()
        if self._context.asynchronous:  # Timing made the recorded path, so it cannot be followed.
            self._leave_recorded_path()
            # With the random numbers of the earlier runs, each would draw their designs again.
            if count := len(self._context.samples) + len(self._left_open):
                bits = self._context.rng.bit_generator
                bits.state = np.random.default_rng([bits.random_raw(), count]).bit_generator.state

    def stop(self, reason: StopReason | None) -> None:
        """Give a reason to stop, unless the run has one already."""
        self.reason = self.reason or reason

    def advance(self) -> bool:
        """Take one step toward a new request. False if none is possible without an answer."""
        evaluations, pending, outages = self._evaluations, self._pending, self._evaluations.outages
        is_asynchronous = self._context.asynchronous
        if self.reason is not None:
            return not evaluations.under_way and self._begin_replication()
        if outages.check is not None:
            return False
        if outages.suspect is not None and evaluations.remaining():
            evaluations.n_evals += 1
            evaluations.requests.unasked.append(outages.begin_check())
        elif self._left_open:
            return self._reopen_point()
        elif pending is None:
            if evaluations.under_way and not (is_asynchronous and evaluations.remaining()):
                return False
            self._next_batch()
        elif pending.has_unbegun:
            return self._begin_point(pending)
        elif pending.is_over():
            self._next_batch()
        elif not is_asynchronous:
            return False
        elif (speculation := pending.batch.speculation) and speculation.is_overtaken():
            self._next_batch()
        else:
            return bool(evaluations.remaining()) and self._begin_speculative(speculation)
        return True

    def _propose(self, untried: np.ndarray) -> Proposals:
        if self._rules.archive is None:
            return self._scheduler.propose(untried)
        self._front = ParetoSearch(self._scheduler.configurations, self._rules.archive)
        return self._front.propose(self._scheduler.propose(untried), len(untried))

    def _begin_point(self, pending: PendingBatch) -> bool:
        """Begin a batch's next point. Return False if it must wait for the budget."""
        evaluations, under_way = self._evaluations, self._evaluations.under_way
        before = len(under_way)
        if self._rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif not pending.begin_next():
            if under_way:
                return False  # One of them may turn out to cost nothing.
            self.reason = StopReason.MAX_EVALS
        elif len(under_way) > before and under_way[-1].advance(evaluations.requests):
            evaluations.has_news = True
        return True

    def _reopen_point(self) -> bool:
        """Finish a point that the journal left open. No method waits for it."""
        point = self._left_open[0]
        pending = PendingBatch(
            Batch(np.array([point.values]), point.step, close_recycles=False), self._evaluations
        )
        has_advanced = not pending.has_unbegun or self._begin_point(pending)
        if not pending.has_unbegun:
            self._left_open.popleft()
        return has_advanced

    def _begin_speculative(self, speculation: Speculation | None) -> bool:
        """Begin a speculative point for an idle worker. Return whether there was one."""
        evaluations, before = self._evaluations, len(self._evaluations.under_way)
        source = self._front if self._front and self._front.has_begun else self._scheduler
        for propose in (*([speculation.speculate] if speculation else []), source.speculate):
            with np.errstate(all="ignore"):
                batch = propose()
            if batch is not None and (pending := PendingBatch(batch, evaluations)).has_unbegun:
                self._begin_point(pending)
            if len(evaluations.under_way) > before:
                return True
        return False

    def _next_batch(self) -> None:
        """Send the method its outcomes, and take its next batch."""
        evaluations, outcomes = self._evaluations, self._pending and self._pending.outcomes()
        if evaluations.model.is_exhausted():
            self._end_search(StopReason.EXHAUSTED)
            return
        try:
            with np.errstate(all="ignore"):
                batch = self._proposals.send(outcomes)  # type: ignore[arg-type]
        except StopIteration as end:
            self.ending = self.ending or end.value
            is_spent = not end.value.converged and not evaluations.remaining()
            own = StopReason.CONVERGED if end.value.converged else StopReason.FINISHED
            self._end_search(StopReason.MAX_EVALS if is_spent else own)
            return
        if evaluations.n_evals >= evaluations.limit:
            self.reason = StopReason.MAX_EVALS
        elif self._rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif batch.low_fidelity:
            self._pending = LowFidelityBatch(batch, evaluations, self._low_fidelity.remaining())
        else:
            self._pending = PendingBatch(batch, evaluations)
            self._pending.reuse(self.replay.coordinates)
            if not self.replay.follow(self._pending.points[self._pending.rows]):
                self._leave_recorded_path()

    def _end_search(self, reason: StopReason) -> None:
        """Stop for the method's own ``reason``, unless that cannot be trusted.

        Subsolvers give up at the deadline, so what a method concludes after it means nothing.
        """
        model, samples = self._evaluations.model, self._evaluations.samples
        is_late = reason is not StopReason.MAX_EVALS and self._rules.out_of_time()
        caveat = None
        if reason is StopReason.EXHAUSTED:
            caveat = exhaustion_caveat(model.configurations[0].problem)
        elif reason is StopReason.CONVERGED and samples.best is not None:
            best = samples.points[samples.best].tolist()
            configuration = model.configuration_at(best)
            caveat = convergence_caveat(configuration.problem, np.array(configuration.own(best)))
        if caveat is not None:
            self.ending, reason = Ending(False, caveat), StopReason.FINISHED
        self.reason = StopReason.TIME_LIMIT if is_late else reason

    def _follow(self, start: Callable[[], Proposals]) -> None:
        self._start, self._pending = start, None
        self._proposals = _lazily(start)

    def _leave_recorded_path(self) -> None:
        """Make samples of what is left of the journal, and start the method anew."""
        self.stop(self.replay.absorb())
        self._left_open = deque(self.open_points())
        self._follow(self._start)

    def _begin_replication(self) -> bool:
        """Go on with replications of a noisy answer. Return whether any are due."""
        evaluations, rules = self._evaluations, self._rules
        is_due = evaluations.model.noisy and rules.searching and rules.archive is None
        if not is_due or self.reason not in _REPLICATE_AFTER:
            return False
        self.search_reason, self.reason, rules.searching = self.reason, None, False
        evaluations.limit = min(self._max_evals, evaluations.n_evals + self._reserve)
        self._follow(self._scheduler.replicate)
        return True


def _lazily(start: Callable[[], Proposals]) -> Proposals:
    """Yield the proposals of ``start``, which is called only when the first is wanted."""
    return (yield from start())


_SECONDS_FOR_THE_REPORT = 2
_SECONDS_FOR_THE_REPLAY = 3  # Past the deadline: the journal may hold the best point.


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
            has_budget=options.max_evals is not None,
        )
        self.scheduler = Scheduler(context, strategy, method_options, options.refine)
        self.archive = self.rules.archive
        self.outages = evaluations.outages
        self.contradiction: dict[str, float] | None = None
        self.notes: list[str] = []
        self.executor_outage = ""
        self._dispatcher = Dispatcher(
            context, self.scheduler, evaluations, self.low_fidelity, self.max_evals
        )
        self._journalling: Journalling | None = None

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

    def open(self, stack: ExitStack, journals_requests: bool) -> None:
        """Read the earlier data and the journal, which stays locked until ``stack`` closes."""
        model, options, evaluations = self.model, self.options, self.evaluations
        with until(self.rules.deadline):
            self.contradiction = model.contradiction()
            if self.contradiction is not None:
                self._dispatcher.stop(StopReason.INFEASIBLE)
                return
            given = InitialData(options.initial_data, model, options.retry_failed)
            self.notes += given.notes
            given.store(evaluations.requests)
            if options.journal is not None:
                simulators = [box.simulator for box in model.boxes]
                journal = stack.enter_context(Journal(options.journal, simulators))
                journalling = Journalling(journal, model, given.entries, options.retry_failed)
                self._read_journal(journalling, journals_requests)
            self._dispatcher.start(given.points, given.untried)

    def _read_journal(self, journalling: Journalling, journals_requests: bool) -> None:
        evaluations, self._journalling = self.evaluations, journalling
        evaluations.requests.store(journalling.entries)
        evaluations.requests.on_new = lambda new: journalling.note_request(new, journals_requests)
        evaluations.n_evals += journalling.n_checks
        evaluations.outages.resume(journalling.n_checks)
        for call, point in journalling.last_failures():
            evaluations.requests.revive(call, point)
        self._dispatcher.replay = replay = Replay(evaluations, journalling.recorded_points())
        self._dispatcher.open_points = lambda: journalling.open_points(replay.unfinished)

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
        request.result, self.evaluations.has_news = result, True
        self.evaluations.requests.n_calls[request.call.box] += not request.call.low_fidelity

    def report(self) -> Report:
        """Return what the method knows, without carrying the run far past its deadline."""
        deadline = self.rules.deadline
        with until(deadline and max(deadline, time.monotonic() + _SECONDS_FOR_THE_REPORT)):
            return Report() if self.archive else self.scheduler.report()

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
        dispatcher = self._dispatcher
        self.evaluations.requests.on_new, deadline = None, self.rules.deadline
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
                if self._journalling is not None:
                    self._journalling.withdraw(request)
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
            if not evaluation.advance(evaluations.requests):
                is_blocked = in_order
            elif not is_blocked:
                finished.append(evaluation)
        for evaluation in finished:
            self._record(evaluation)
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
