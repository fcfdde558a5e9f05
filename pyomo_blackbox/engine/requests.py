"""The calls that a point needs: finding or requesting each, and stepping through the stages."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pyomo_blackbox.model import Model
from pyomo_blackbox.model.samples import NOT_CALLED
from pyomo_blackbox.model.sequence import BlackBox, same_function
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal_lines import ADDED, Entry

_SAME_INPUT = 1e-9


@dataclass(slots=True, eq=False)
class Request:
    """One call for one point. ``row`` is set once it is in its black box's record of calls.

    One with an ``origin`` is never asked for: it takes the result of that request, which another
    black box of the same function has made. One that ``is_closed`` gets no result: another call
    was run ``instead``, or else it was abandoned.
    """

    call: Call
    point: Sequence[float]
    step: str
    result: Result | None = None
    row: int | None = None
    is_free: bool = False
    is_live: bool = False  # It was asked for in this run, and not read from a file.
    origin: Request | None = None
    is_paid: bool = False  # A point on record has been charged for it.
    named: dict[str, Any] | None = None  # Its point as the journal writes it.
    is_journalled: bool = False
    begun: int = 0  # The places in the journal of its request, and of what closed it.
    ended: float = 0
    is_closed: bool = False
    instead: Request | None = None
    is_moved: bool = False  # Another call of its point was run at other inputs before.
    is_out: bool = False  # The user may have begun it, so it cannot be cancelled.
    n_points: int = 0  # Those that await it.

    def answer(self) -> Result | None:
        if self.result is None and (origin := self.origin) is not None:
            self.result = origin.result
            if origin.instead is not None and not self.is_closed:
                call = origin.instead.call._replace(box=self.call.box)
                self.instead = Request(call, (), "", origin.instead.result, origin=origin.instead)
            self.is_closed = origin.is_closed
        return self.result

    @property
    def is_open(self) -> bool:
        return self.answer() is None and not self.is_closed


class Requests:
    """Finds each call in the cache, among earlier results or under way, or else asks for it.

    A result enters the record of calls only with its point. So neither a restart nor the order
    in which answers arrive changes a run. ``loose`` are the requests that no point awaits.
    """

    def __init__(self, model: Model) -> None:
        self.unasked: deque[Request] = deque()
        self.on_new: Callable[[Request], None] | None = None
        self.on_cancel: Callable[[Request], None] | None = None
        self.loose: list[Request] = []
        self.has_edits = False  # Whether any request is closed, or any call was added.
        self.n_calls: Counter[int] = Counter()
        # Earlier calls that have a further result: each with the result in use, and the other.
        self.conflicts: list[tuple[Call, Result, Result]] = []
        self._boxes, self._configurations = model.boxes, model.configurations
        self._waiting: dict[Call, deque[Request]] = defaultdict(deque)
        self._barred: dict[Call, Request] = {}  # Closed requests, which are not made again.
        groups = same_function([box.simulator for box in model.boxes])
        self._function_of = {number: group[0] for group in groups for number in group}
        self._origins: dict[Call, Request] = {}  # By the call of the function's first black box.

    def store(self, entries: Iterable[Entry], free: bool = False) -> None:
        """Keep earlier results for the points that turn out to need them."""
        for entry in entries:
            call, result = entry.call._replace(inputs=tuple(entry.call.inputs)), entry.result
            request = Request(call, (), entry.step, result, is_free=free or entry.step == ADDED)
            if result is None or entry.asked is not None:
                self._store_closed(entry, request if result else None)
                continue
            queue = self._waiting[call]
            if queue and not self._is_a_draw(call) and (first := queue[-1].result) is not None:
                is_retried = result.status == OK != first.status
                # Within one source, a failure and a success are a call that was tried again.
                if first.status == result.status or queue[-1].is_free != free:
                    self.conflicts.append(
                        (call, result, first) if is_retried else (call, first, result)
                    )
                if not is_retried:
                    continue
                queue.pop()
            queue.append(request)
            self.offer(request)
            if entry.step == ADDED:
                self.loose.append(request)
                self.has_edits = True

    def _store_closed(self, entry: Entry, instead: Request | None) -> None:
        call, queue = entry.request, self._waiting[entry.request]
        request = Request(call, (), "", is_closed=True, instead=instead, ended=entry.ended)
        queue.insert(len(queue) if self._is_a_draw(call) else 0, request)
        self.offer(request)
        self.has_edits = True

    def reopen(self, entry: Entry) -> None:
        """Ask again for a request that an earlier study left open."""
        if not self._is_a_draw(entry.call) and any(r.result for r in self._waiting[entry.call]):
            return
        request = Request(entry.call, (), entry.step, is_live=True, named=entry.point)
        request.is_moved, request.begun, request.is_out = entry.is_moved, entry.begun, True
        self._waiting[entry.call].append(request)
        self.offer(request)
        self.unasked.append(request)
        self.loose.append(request)

    def close(self, request: Request, instead: Request | None = None) -> None:
        """End a request that was abandoned, or in whose place another call was run."""
        request.is_closed, request.instead, self.has_edits = True, instead, True
        self._forget(request)
        self.bar(request)

    def bar(self, request: Request) -> None:
        """Let a closed request stand for its call from now on, unless it was a replication."""
        call = request.call
        inputs = self._boxes[call.box].calls.inputs
        if not self._is_a_draw(call) or not (
            request.instead or (inputs == call.inputs).all(1).any()
        ):
            self._barred[call] = request

    def release(self, request: Request) -> None:
        """Hear that a point no longer awaits a request, and cancel one that nobody has seen."""
        request.n_points -= 1
        if not (request.n_points or request.is_out) and request in self.unasked:
            if self.on_cancel is not None:
                self.on_cancel(request)
            self.unasked.remove(request)
            self._forget(request)
            if self._origins.get(self._of_function(request.call)) is request:
                del self._origins[self._of_function(request.call)]

    def _forget(self, request: Request) -> None:
        if (queue := self._waiting.get(request.call)) and request in queue:
            queue.remove(request)
            if not queue:
                del self._waiting[request.call]

    def find(self, call: Call) -> Request | None:
        """The call, if it has been made or asked for. A noisy result is handed out once."""
        queue = self._waiting.get(call)
        if queue:
            return queue.popleft() if self._is_a_draw(call) or queue[0].is_closed else queue[0]
        if self._is_a_draw(call):
            return self._barred.get(call)
        box = self._boxes[call.box]
        log = box.low_fidelity_calls if call.low_fidelity else box.calls
        row = log.find(call.inputs)
        if row is not None:
            return Request(call, (), "", log.result_of(row), row)
        origin = self._origins.get(self._of_function(call)) if self._origins else None
        if origin is None or call in self._barred:
            return self._barred.get(call)
        origin.n_points += 1
        self._waiting[call].append(Request(call, (), "", origin.result, origin=origin))
        return self._waiting[call][0]

    def put_back(self, requests: Iterable[Request | None]) -> None:
        """Undo ``find`` for a point that is not recorded after all."""
        for request in filter(None, requests):
            request.n_points -= 1
            is_taken = self._is_a_draw(request.call) or request.is_closed
            if is_taken and self._barred.get(request.call) is not request:
                self._waiting[request.call].appendleft(request)

    def revive(self, call: Call, point: Sequence[float]) -> None:
        """Let a stored failure count toward an outage, as one of this run does."""
        for request in self._waiting.get(call, ()):
            if request.result is not None and request.result.status != OK:
                request.point, request.is_live = point, not request.is_free

    def create(self, call: Call, point: Sequence[float], step: str, is_moved: bool) -> Request:
        """Return a new request for a call, which waits to be asked for."""
        request = Request(call, point, step, is_live=True, is_moved=is_moved)
        if self.on_new is not None:
            self.on_new(request)
        if not self._is_a_draw(call):
            self._waiting[call].append(request)
            self.offer(request)
        self.unasked.append(request)
        return request

    def commit(self, requests: Sequence[Request | None]) -> tuple[list[int], float, bool]:
        """Put a point's calls on record. Return their rows, seconds and whether they cost."""
        rows, seconds, is_charged = [], 0.0, False
        for request in requests:
            if request is None or request.result is None:
                rows.append(NOT_CALLED)
                continue
            if request.row is None:
                call, box = request.call, self._boxes[request.call.box]
                log = box.low_fidelity_calls if call.low_fidelity else box.calls
                # A surrogate sees only the inputs that vary.
                is_foreign = self.has_edits and not self._has_todays_constants(call)
                request.row = NOT_CALLED if is_foreign else log.add(call.inputs, request.result)
                origin = request.origin or request
                if not origin.is_paid:
                    seconds, origin.is_paid = seconds + request.result.seconds, True
                    is_charged = is_charged or not origin.is_free
                if not self._is_a_draw(call):
                    self._forget(request)
                elif self._barred:
                    self._barred.pop(call, None)
            rows.append(request.row)
        return rows, seconds, is_charged

    def let_go(self, requests: Iterable[Request | None]) -> None:
        """Hear that a point is on record, though these of its requests may have no result."""
        for request in filter(None, requests):
            if request.is_closed:
                self.bar(request)
            elif request.is_open:
                request.n_points -= 1
                self.loose.append(request)

    def commit_loose(self) -> None:
        """Let the surrogates have the results that came for no point."""
        loose = [request for request in self.loose if not request.n_points]
        ran = (request.instead or request for request in loose)
        self.commit([r for r in ran if r.result and self._has_todays_constants(r.call)])
        self.loose = [request for request in loose if request.is_open]

    def _has_todays_constants(self, call: Call) -> bool:
        owners = (c for c in self._configurations if call.box in c.numbers)
        boxes = (c.problem.boxes[c.numbers.index(call.box)] for c in owners)
        return all(box.has_constants_of(call.inputs) for box in islice(boxes, 1))

    def offer(self, request: Request) -> None:
        """Let the function's other black boxes find it. A success takes a failure's place."""
        if request.call.box in self._function_of and not self._is_a_draw(request.call):
            call = self._of_function(request.call)
            earlier = self._origins.setdefault(call, request).result
            if earlier is not None and earlier.status != OK:
                self._origins[call] = request

    def _of_function(self, call: Call) -> Call:
        return call._replace(box=self._function_of.get(call.box, -1))

    def _is_a_draw(self, call: Call) -> bool:
        return self._boxes[call.box].simulator.noisy and not call.low_fidelity


class PendingPoint:
    """One point on its way through the black boxes.

    It runs stage by stage, and ends at the first stage with a failure.

    ``requests`` has an item for each black box: None unless it was called. Only those of the
    point's ``configuration`` are, so a unit outside the chosen flowsheet never runs. Once the
    point is on record, ``index`` is its sample and ``is_charged`` says whether it cost a call.

    A call that was run in a request's place moves the point to where it has those inputs, and the
    stages begin again. If the space has no such point, ``miss`` is by how much the inputs are off.
    A point with an abandoned request ``is_dropped``. Neither becomes a sample.
    """

    # Few points are edited, and most runs have very many points.
    miss = 0.0
    is_dropped = is_held = False
    pinned: Mapping[int, Request] = {}  # By black box, the calls that were run in requests' place.
    former: Sequence[Request] = ()  # The requests that an edit has left it no use for.

    def __init__(
        self,
        model: Model,
        point: list[float],
        key: int,
        step: str,
        guess: np.ndarray | None = None,
        is_low_fidelity: bool = False,
    ) -> None:
        self.point = self.proposed = point
        self.key = key
        self.step = step
        self.guess = guess
        self.is_low_fidelity = is_low_fidelity
        self.configuration = model.configuration_at(point)
        self._sequence = self.configuration.problem.sequence
        self.state = self._sequence.blank_state(self.configuration.own(point))
        self.requests: list[Request | None] = [None] * len(model.boxes)
        self.failed = self.is_done = self.is_charged = False
        self.index: int | None = None
        self._next_stage = 0
        self._awaited: list[tuple[BlackBox, Request]] = []

    def advance(self, requests: Requests, may_ask: bool = True) -> bool:
        """Go as far as the answers so far allow. True once the point needs no more."""
        stages = self._sequence.stages
        while not self.is_done:
            if requests.has_edits and self._follow_edits(requests, may_ask):
                continue
            if self.is_dropped or self.miss:  # Its other calls are charged with it.
                if any(request.is_open for request in self.former):
                    return False
                if self.is_dropped:
                    self.is_done = True
                    break
            for box, request in self._awaited:
                if (result := request.result or request.answer()) is None:
                    return False
                outputs = result.outputs
                if outputs is None:
                    self.failed = True
                else:
                    self.state[box.outputs] = outputs[: len(box.port.outputs)]
            if self.failed or self._next_stage == len(stages):
                self.is_done = True
            else:
                self._begin(stages[self._next_stage], requests, may_ask)
                self._next_stage += 1
        return True

    def _begin(self, stage: list[int], requests: Requests, may_ask: bool) -> None:
        self._awaited, lacking = [], []
        for own in stage:
            box, number = self._sequence.boxes[own], self.configuration.numbers[own]
            inputs = box.inputs(self.state)
            if not math.isfinite(sum(inputs)):
                self.failed = True
                continue
            call = Call(number, tuple(inputs), self.is_low_fidelity)
            request = self.requests[number] = self._find(call, requests)
            if request is None:
                lacking.append((box, call))
            else:
                self._awaited.append((box, request))
        if lacking and requests.has_edits and self._closed():
            return
        self.is_dropped = bool(lacking and self.miss)  # No call could make it the answer.
        for box, call in () if self.is_dropped else lacking:
            # Another black box of its function may have asked for it just now.
            request = self._find(call, requests) if len(lacking) > 1 else None
            if request is None and may_ask:
                request = requests.create(call, self.proposed, self.step, bool(self.pinned))
                request.n_points = 1
            self.requests[call.box] = request
            self._awaited.append((box, request or Request(call, self.proposed, self.step)))

    def _find(self, call: Call, requests: Requests) -> Request | None:
        if (request := self.pinned.get(call.box)) is not None:
            pairs = zip(call.inputs, request.call.inputs)
            misses = (abs(a - b) for a, b in pairs if not math.isclose(a, b, rel_tol=_SAME_INPUT))
            self.miss = max([self.miss, *misses])
            return request
        for request in self.former:
            if request.call == call:
                self.former = [other for other in self.former if other is not request]
                return request
        if (request := requests.find(call)) is not None:
            request.n_points += 1
        return request

    def _closed(self) -> list[tuple[BlackBox, Request]]:
        return [(box, r) for box, r in self._awaited if r.answer() is None and r.is_closed]

    def _follow_edits(self, requests: Requests, may_ask: bool) -> bool:
        """Move the point or drop it, if a request that it awaits is closed. Return whether so."""
        if not (closed := self._closed()):
            return False
        found = (r for r in self.requests if r is not None and r not in self.pinned.values())
        self.former = [*self.former, *found]
        self.requests, self._awaited, self._next_stage = [None] * len(self.requests), [], 0
        box, first = min(closed, key=lambda pair: pair[1].ended)  # As it happened, in a replay.
        if first.instead is None:
            self.is_dropped = True
        else:
            self.pin(box, first.instead)
            requests.offer(first.instead)
        unseen = [r for r in self.former if may_ask and r.is_open and not r.is_out]
        self.former = [request for request in self.former if request not in unseen]
        for request in unseen:
            requests.release(request)
        return True

    def pin(self, box: BlackBox, request: Request) -> None:
        """Use a call that has been run, and move the point as near to its inputs as it can be."""
        before = np.array(self.configuration.own(self.point))
        own = self._sequence.point_for(box, request.call.inputs, before, self.state)
        self.pinned = {**self.pinned, request.call.box: request}
        self.move_to(np.where(np.isnan(own), before, own))

    def move_to(self, own: np.ndarray) -> None:
        """Take a point of the configuration, which may lie outside its space."""
        self.point = self.configuration.lift(own.tolist())
        self.state, self.failed = self._sequence.blank_state(own.tolist()), False
        self.miss = float(np.abs(self.configuration.space.snap(own) - own).max(initial=0))

    def put_back(self, requests: Requests) -> None:
        """Undo ``advance`` for a point that is not recorded after all."""
        found = (r for r in self.requests if r not in self.pinned.values())
        requests.put_back([*found, *reversed(self.former)])

    @property
    def calls(self) -> list[Request]:
        """All of its requests that have a result, whether it has a use for them or not."""
        found = (r.instead or r for r in (*self.requests, *self.former) if r is not None)
        return [request for request in found if request.result]
