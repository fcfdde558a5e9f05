"""The dispatcher: which point of a study begins next, on a journal's path and beyond it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np

from pyomo_blackbox.engine.evaluations import (
    Evaluations,
    LowFidelity,
    LowFidelityBatch,
    PendingBatch,
)
from pyomo_blackbox.engine.journalling import Journalling
from pyomo_blackbox.engine.replay import EarlierPoint, Replay, begin
from pyomo_blackbox.engine.requests import PendingPoint
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.model.problem import convergence_caveat, exhaustion_caveat
from pyomo_blackbox.search.interface import (
    Batch,
    Context,
    Ending,
    Proposals,
    Speculation,
)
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


_MOST_REFUSED = 200  # So many repeats of abandoned points mean that a method has no others.


class OffPath(Exception):
    """The search has proposed another point than the journal's next."""


class Dispatcher:
    """Decides which point of a study begins next, and why none does.

    It begins the scheduler's batches, a journal's open requests, speculative points and outage
    checks.

    ``reason`` is None while new points may begin. While a noisy answer is replicated,
    ``search_reason`` says why the search ended. ``replay`` is what the journal has left to replay.
    If the study ``is_manual``, a user answers it, who may be working on the open requests. These
    then come back whatever has ended the search, and leaving the journal's path raises ``OffPath``.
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
        self.is_manual = False
        self._journalling: Journalling | None = None
        self._expected: EarlierPoint | None = None  # The next to begin, by the journal's timeline.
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

    def start(
        self, given: Sequence[EarlierPoint], untried: np.ndarray, journalling: Journalling | None
    ) -> None:
        """Take the earlier data: ``given`` become samples, and ``untried`` are simulated first."""
        self._follow(lambda: self._propose(untried))
        self.reason = Replay(self._evaluations, given).absorb()
        self._journalling, self._n_given = journalling, len(self._context.samples)
        self._first_seed = self._context.rng.bit_generator.state
        points = journalling.recorded_points() if journalling else []
        # Only a user's requests are all on record, and show the timing that made the path.
        if journalling and points and self._context.asynchronous and not self.is_manual:
            journalling.begin_search()
        self._resume(points, journalling.began if journalling else 0)
        self._reseed()

    def catch_up(self, settle: Callable[[], None]) -> None:
        """Follow the journal to its end. ``settle`` records the points that are finished."""
        under_way = self._evaluations.under_way
        if self._context.asynchronous:
            held: dict[int, PendingPoint] = {}
            for point, is_end in self.replay.timeline():
                if is_end:
                    held.pop(point.begun).is_held = False
                    settle()
                    continue
                self._expected = point
                while self._expected is not None and self.advance():
                    settle()
                if self._expected is not None:
                    break
                held[point.begun] = under_way[-1]
            self._expected = None
            for evaluation in held.values():
                evaluation.is_held = False
        while self.replay and not self._context.asynchronous and self.advance():
            settle()
        if self.replay and self.reason is None:
            raise OffPath
        settle()
        self._resume(self.replay.take_all(), math.inf)
        while self._left_open:
            self._reopen_point()
        settle()

    def stop(self, reason: StopReason | None) -> None:
        """Give a reason to stop, unless the run has one already."""
        self.reason = self.reason or reason

    def advance(self) -> bool:
        """Take one step toward a new request. False if none is possible without an answer."""
        evaluations, pending, outages = self._evaluations, self._pending, self._evaluations.outages
        is_asynchronous = self._context.asynchronous
        if self._left_open and self.is_manual:
            return self._reopen_point()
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
        elif is_asynchronous and evaluations.under_way and not evaluations.remaining():
            return False  # No point could begin, so no journal would show when the method moved on.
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
        under_way = self._evaluations.under_way
        before = len(under_way)
        if self._rules.out_of_time():
            self.reason = StopReason.TIME_LIMIT
        elif not pending.begin_next():
            if under_way:
                return False  # One of them may turn out to cost nothing.
            self.reason = StopReason.MAX_EVALS
        elif len(under_way) > before:
            self._launch(under_way[-1])
        return True

    def _launch(self, evaluation: PendingPoint) -> None:
        """Take a point that has begun off the journal's backlog, and look for its first calls."""
        if self.replay and not evaluation.is_low_fidelity:
            recorded = self.replay.take(evaluation.key)
            if self._expected is not None and recorded is self._expected:
                evaluation.is_held, self._expected = True, None
            elif self._expected and (
                recorded or not self.replay.is_free(evaluation.point, evaluation.key)
            ):
                raise OffPath
        if evaluation.advance(self._evaluations.requests):
            self._evaluations.has_news = True

    def _reopen_point(self) -> bool:
        """Finish a point that the journal left open. No method waits for it."""
        if self.is_manual:
            self._evaluations.under_way.append(begin(self._evaluations, self._left_open.popleft()))
            self._launch(self._evaluations.under_way[-1])
            return True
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
                pending.reuse(self.replay.coordinates)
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
        if evaluations.n_refused > _MOST_REFUSED:
            self.ending = Ending(False, "it proposes only points that were abandoned or edited")
            self.reason, evaluations.n_refused = StopReason.FINISHED, 0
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
            points = self._pending.points[self._pending.rows]
            if not (self._context.asynchronous or self.replay.holds(points)):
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
        assert self._journalling is not None
        if self.is_manual:
            raise OffPath
        self._journalling.begin_search()
        self._resume(self.replay.take_all(), self._journalling.began)
        self._reseed()
        self._follow(self._start)

    def _resume(self, points: Sequence[EarlierPoint], began: float) -> None:
        """Go to where the search last began, after so many of the journal's lines.

        The points that had ended become samples, and those that were open are begun first.
        """
        evaluations, journalling = self._evaluations, self._journalling
        ended = Replay(evaluations, [point for point in points if point.ended < began])
        self.stop(ended.absorb())
        halfway = journalling.between_stages(ended.unfinished) if journalling else []
        if journalling and ended.unfinished:
            n_lost = journalling.n_lost([point for point, _ in ended.unfinished])
            evaluations.n_evals += max(n_lost - len(halfway), 0)
        later = sorted(
            [p for p in (*points, *halfway) if p.ended >= began], key=attrgetter("begun")
        )
        self._left_open = deque(p for p in later if p.begun < began)
        self.replay = Replay(evaluations, later)
        evaluations.requests.commit_loose()

    def _reseed(self) -> None:
        """Draw other random numbers than the earlier searches, which would repeat their designs."""
        count = self._journalling.began if self._journalling else 0
        if count := count + self._n_given * self._context.asynchronous:
            bits = self._context.rng.bit_generator
            bits.state = self._first_seed
            bits.state = np.random.default_rng([bits.random_raw(), count]).bit_generator.state

    def _begin_replication(self) -> bool:
        """Go on with replications of a noisy answer. Return whether any are due."""
        evaluations, rules = self._evaluations, self._rules
        is_due = evaluations.model.noisy and rules.searching and rules.archive is None
        if not is_due or self.reason not in _REPLICATE_AFTER:
            return False
        self.search_reason, self.reason, rules.searching = self.reason, None, False
        evaluations.limit = min(self._max_evals, evaluations.n_evals + self._reserve)
        self._follow(lambda: self._scheduler.replicate(self._reserve))
        return True


def _lazily(start: Callable[[], Proposals]) -> Proposals:
    """Yield the proposals of ``start``, which is called only when the first is wanted."""
    return (yield from start())
