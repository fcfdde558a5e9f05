"""Which point of a study begins next, and why none does."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.low_fidelity import CheapRound, LowFidelity
from pyomo_blackbox.engine.replay import Backlog, EarlierPoint
from pyomo_blackbox.engine.rounds import Round
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.problem.doubts import doubt_of_convergence, doubt_of_exhaustion
from pyomo_blackbox.search.interface import Batch, Ending, Proposals, Search, Speculation
from pyomo_blackbox.search.pareto import ParetoSearch
from pyomo_blackbox.search.replication import replication_budget
from pyomo_blackbox.search.scheduler import Scheduler

_REPLICATE_AFTER = (
    StopReason.MAX_EVALS,
    StopReason.TARGET,
    StopReason.STALL,
    StopReason.CONVERGED,
    StopReason.FINISHED,
)


class Steering:
    """Decides which point of a study begins next, and why none does.

    It begins the scheduler's batches, a journal's open requests, speculative points and outage
    checks.

    ``reason`` is None while new points may begin. While a noisy answer is replicated,
    ``search_reason`` says why the search ended. ``backlog`` is what the journal has left to replay.
    """

    def __init__(
        self,
        search: Search,
        scheduler: Scheduler,
        ledger: Ledger,
        low_fidelity: LowFidelity,
        max_evals: int,
    ) -> None:
        self.reason: StopReason | None = None
        self.search_reason: StopReason | None = None
        self.ending: Ending | None = None
        self.backlog = Backlog(ledger, [])
        self.open_points: Callable[[], Sequence[EarlierPoint]] = list
        self._search, self._scheduler, self._ledger = search, scheduler, ledger
        self._low_fidelity, self._max_evals, self._rules = low_fidelity, max_evals, ledger.rules
        self._front: ParetoSearch | None = None
        self._round: Round | None = None
        self._left_open: deque[EarlierPoint] = deque()

        model = search.model
        configurations = model.configurations if self._rules.archive is None else []
        noisy = (each.problem for each in configurations if each.problem.noisy)
        self._reserve = max((replication_budget(each, max_evals) for each in noisy), default=0)
        ledger.limit = max_evals - (self._reserve if model.space.n else 0)

    def start(self, given: Sequence[EarlierPoint], untried: np.ndarray) -> None:
        """Take the earlier data: ``given`` become samples, and ``untried`` are simulated first."""
        self._follow(lambda: self._propose(untried))
        self.reason = Backlog(self._ledger, given).absorb()
        if self._search.asynchronous:  # Timing made the recorded path, so it cannot be followed.
            self._leave_recorded_path()
            # With the random numbers of the earlier runs, each would draw their designs again.
            if count := len(self._search.samples) + len(self._left_open):
                bits = self._search.rng.bit_generator
                bits.state = np.random.default_rng([bits.random_raw(), count]).bit_generator.state

    def stop(self, reason: StopReason | None) -> None:
        """Give a reason to stop, unless the run has one already."""
        self.reason = self.reason or reason

    def advance(self) -> bool:
        """Take one step toward a new request. False if none is possible without an answer."""
        ledger, round_, outages = self._ledger, self._round, self._ledger.outages
        if self.reason is not None:
            return not ledger.under_way and self._begin_replication()
        if outages.check is not None:
            return False
        if outages.suspect is not None and ledger.remaining():
            ledger.n_evals += 1
            ledger.requests.unasked.append(outages.begin_check())
        elif self._left_open:
            return self._reopen_point()
        elif round_ is None:
            if ledger.under_way and not (self._search.asynchronous and ledger.remaining()):
                return False
            self._next_round()
        elif round_.has_unbegun:
            return self._begin_point(round_)
        elif round_.is_over():
            self._next_round()
        elif not self._search.asynchronous:
            return False
        elif round_.batch.speculation is not None and round_.batch.speculation.is_overtaken():
            self._next_round()
        else:
            return bool(ledger.remaining()) and self._begin_spare(round_.batch.speculation)
        return True

    def _propose(self, untried: np.ndarray) -> Proposals:
        if self._rules.archive is None:
            return self._scheduler.propose(untried)
        self._front = ParetoSearch(self._scheduler.configurations, self._rules.archive)
        return self._front.propose(self._scheduler.propose(untried), len(untried))

    def _begin_point(self, round_: Round) -> bool:
        """Begin a batch's next point. Return False if it must wait for the budget."""
        ledger, before = self._ledger, len(self._ledger.under_way)
        if self._rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif not round_.begin_next():
            if ledger.under_way:
                return False  # One of them may turn out to cost nothing.
            self.reason = StopReason.MAX_EVALS
        elif len(ledger.under_way) > before and ledger.under_way[-1].advance(ledger.requests):
            ledger.has_news = True
        return True

    def _reopen_point(self) -> bool:
        """Finish a point that the journal left open. No method waits for it."""
        point = self._left_open[0]
        round_ = Round(Batch(np.array([point.values]), point.step, project=False), self._ledger)
        has_advanced = not round_.has_unbegun or self._begin_point(round_)
        if not round_.has_unbegun:
            self._left_open.popleft()
        return has_advanced

    def _begin_spare(self, speculation: Speculation | None) -> bool:
        """Begin a speculative point for an idle worker. Return whether there was one."""
        ledger, before = self._ledger, len(self._ledger.under_way)
        source = self._front if self._front and self._front.has_begun else self._scheduler
        for propose in (*([speculation.speculate] if speculation else []), source.speculate):
            with np.errstate(all="ignore"):
                batch = propose()
            if batch is not None and (round_ := Round(batch, ledger)).has_unbegun:
                self._begin_point(round_)
            if len(ledger.under_way) > before:
                return True
        return False

    def _next_round(self) -> None:
        """Send the method its outcomes, and take its next batch."""
        ledger, outcomes = self._ledger, self._round and self._round.outcomes()
        if ledger.model.is_exhausted():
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
        elif self._rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif batch.low_fidelity:
            self._round = CheapRound(batch, ledger, self._low_fidelity.remaining())
        else:
            self._round = Round(batch, ledger)
            self._round.reuse(self.backlog.coordinates)
            if not self.backlog.follow(self._round.points[self._round.rows]):
                self._leave_recorded_path()

    def _end_search(self, reason: StopReason) -> None:
        """Stop for the method's own ``reason``, unless that cannot be trusted.

        Subsolvers give up at the deadline, so what a method concludes after it means nothing.
        """
        model, samples = self._ledger.model, self._ledger.samples
        is_late = reason is not StopReason.MAX_EVALS and self._rules.out_of_time()
        doubt = None
        if reason is StopReason.EXHAUSTED:
            doubt = doubt_of_exhaustion(model.configurations[0].problem)
        elif reason is StopReason.CONVERGED and samples.best is not None:
            best = samples.points[samples.best].tolist()
            configuration = model.configuration_at(best)
            doubt = doubt_of_convergence(configuration.problem, np.array(configuration.own(best)))
        if doubt is not None:
            self.ending, reason = Ending(False, doubt), StopReason.FINISHED
        self.reason = StopReason.TIME_LIMIT if is_late else reason

    def _follow(self, start: Callable[[], Proposals]) -> None:
        self._start, self._round = start, None
        self._proposals = _lazily(start)

    def _leave_recorded_path(self) -> None:
        """Make samples of what is left of the journal, and start the method anew."""
        self.stop(self.backlog.absorb())
        self._left_open = deque(self.open_points())
        self._follow(self._start)

    def _begin_replication(self) -> bool:
        """Go on with replications of a noisy answer. Return whether any are due."""
        ledger, rules = self._ledger, self._rules
        is_due = ledger.model.noisy and rules.searching and rules.archive is None
        if not is_due or self.reason not in _REPLICATE_AFTER:
            return False
        self.search_reason, self.reason, rules.searching = self.reason, None, False
        ledger.limit = min(self._max_evals, ledger.n_evals + self._reserve)
        self._follow(self._scheduler.replicate)
        return True


def _lazily(start: Callable[[], Proposals]) -> Proposals:
    """Yield the proposals of ``start``, which is called only when the first is wanted."""
    return (yield from start())
