"""The calls that a point needs: finding or requesting each, and stepping through the stages."""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_blackbox.model import Model
from pyomo_blackbox.model.samples import NOT_CALLED
from pyomo_blackbox.model.sequence import BlackBox, same_function
from pyomo_blackbox.simulation.calls import OK, Call, Result
from pyomo_blackbox.simulation.journal import Entry


@dataclass(slots=True, eq=False)
class Request:
    """One call for one point. ``row`` is set once it is in its black box's record of calls.

    One with an ``origin`` is never asked for: it takes the result of that request, which another
    black box of the same function has made.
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

    def answer(self) -> Result | None:
        if self.result is None and self.origin is not None:
            self.result = self.origin.result
        return self.result


class Requests:
    """Finds each call in the cache, among earlier results or under way, or else asks for it.

    A result enters the record of calls only with its point. So neither a restart nor the order
    in which answers arrive changes a run.
    """

    def __init__(self, model: Model) -> None:
        self.unasked: deque[Request] = deque()
        self.on_new: Callable[[Request], None] | None = None
        self.n_calls: Counter[int] = Counter()
        # Earlier calls that have a further result: each with the result in use, and the other.
        self.conflicts: list[tuple[Call, Result, Result]] = []
        self._boxes = model.boxes
        self._waiting: dict[Call, deque[Request]] = defaultdict(deque)
        groups = same_function([box.simulator for box in model.boxes])
        self._function_of = {number: group[0] for group in groups for number in group}
        self._origins: dict[Call, Request] = {}  # By the call of the function's first black box.

    def store(self, entries: Iterable[Entry], free: bool = False) -> None:
        """Keep earlier results for the points that turn out to need them."""
        for call, result, _, step in entries:
            if result is None:
                continue
            call = call._replace(inputs=tuple(call.inputs))
            queue = self._waiting[call]
            if queue and not self._is_a_draw(call):
                first = queue[0].result
                assert first is not None
                is_retried = result.status == OK != first.status
                # Within one source, a failure and a success are a call that was tried again.
                if first.status == result.status or queue[0].is_free != free:
                    self.conflicts.append(
                        (call, result, first) if is_retried else (call, first, result)
                    )
                if not is_retried:
                    continue
                queue.clear()
            queue.append(Request(call, (), step, result, is_free=free))
            self._offer(queue[-1])

    def find(self, call: Call) -> Request | None:
        """The call, if it has been made or asked for. A noisy result is handed out once."""
        if self._is_a_draw(call):
            queue = self._waiting and self._waiting.get(call)
            return queue.popleft() if queue else None
        box = self._boxes[call.box]
        log = box.low_fidelity_calls if call.low_fidelity else box.calls
        row = log.find(call.inputs)
        if row is not None:
            return Request(call, (), "", log.result_of(row), row)
        queue = self._waiting.get(call)
        if queue:
            return queue[0]
        origin = self._origins.get(self._of_function(call)) if self._origins else None
        if origin is None:
            return None
        self._waiting[call].append(Request(call, (), "", origin.result, origin=origin))
        return self._waiting[call][0]

    def put_back(self, requests: Iterable[Request | None]) -> None:
        """Undo ``find`` for a point that is not recorded after all."""
        for request in filter(None, requests):
            if self._is_a_draw(request.call):
                self._waiting[request.call].appendleft(request)

    def revive(self, call: Call, point: Sequence[float]) -> None:
        """Let a stored failure count toward an outage, as one of this run does."""
        for request in self._waiting.get(call, ()):
            if request.result is not None and request.result.status != OK:
                request.point, request.is_live = point, not request.is_free

    def create(self, call: Call, point: Sequence[float], step: str) -> Request:
        """Return a new request for a call, which waits to be asked for."""
        request = Request(call, point, step, None, None, False, True)
        if self.on_new is not None:
            self.on_new(request)
        if not self._is_a_draw(call):
            self._waiting[call].append(request)
            self._offer(request)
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
                request.row = log.add(call.inputs, request.result)
                origin = request.origin or request
                if not origin.is_paid:
                    seconds, origin.is_paid = seconds + request.result.seconds, True
                    is_charged = is_charged or not origin.is_free
                if not self._is_a_draw(call):
                    del self._waiting[call]
            rows.append(request.row)
        return rows, seconds, is_charged

    def _offer(self, request: Request) -> None:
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
    """

    def __init__(
        self,
        model: Model,
        point: list[float],
        key: int,
        step: str,
        guess: np.ndarray | None = None,
        is_low_fidelity: bool = False,
    ) -> None:
        self.point = point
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
        self._awaited = []
        for own in stage:
            box, number = self._sequence.boxes[own], self.configuration.numbers[own]
            inputs = box.inputs(self.state)
            if not math.isfinite(sum(inputs)):
                self.failed = True
                continue
            call = Call(number, tuple(inputs), self.is_low_fidelity)
            request = self.requests[number] = requests.find(call)
            if request is None and may_ask:
                request = self.requests[number] = requests.create(call, self.point, self.step)
            self._awaited.append((box, request or Request(call, self.point, self.step)))
