"""``solver.study(model)``: a run whose calls the user makes."""

from __future__ import annotations

import numbers
import threading
import time
import traceback
import uuid
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.errors import StudyError
from pyomo_blackbox.plugin.session import Packer, Session
from pyomo_blackbox.results.outcome import BlackBoxResults
from pyomo_blackbox.simulation.calls import FAILED, Result, execute
from pyomo_blackbox.simulation.signals import interrupt_deferred


@dataclass(frozen=True)
class Experiment:
    """A request: what ``function(*args, **kwargs)`` of the black box named ``box`` would return.

    It can be pickled and hashed, and a copy is as good as the original.
    """

    box: str
    args: tuple[Any, ...] = field(compare=False)
    kwargs: dict[str, Any] = field(compare=False)
    _ticket: tuple[str, int] = field(repr=False)


class AskAndTell:
    """A run whose calls the user makes, through ``ask`` and ``tell``.

    ``results`` is None until the study is closed, which leaving its ``with`` block does.
    """

    def __init__(self, session: Session, pack: Packer) -> None:
        self.results: Any = None
        self._session, self._study, self._pack = session, session.study, pack
        self._token, self._n_asked = uuid.uuid4().hex, 0
        self._open: dict[int, tuple[Request, float]] = {}
        self._is_closed = False
        self._lock = threading.RLock()  # A job queue may report from threads of its own.
        # Never held while the solver works, so that an answer does not wait for the journal.
        self._answering = threading.RLock()
        self._answers: deque[tuple[Request, Result]] = deque()
        try:
            self._study.open(session.stack, journals_requests=True)
            session.update_report()
        except BaseException:
            session.stack.close()
            raise

    def __enter__(self) -> AskAndTell:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is KeyboardInterrupt:
            self._study.interrupt()
        self.close()

    def ask(self, n: int = 1) -> list[Experiment]:
        """At most n new requests: none if the run is over or must first hear an answer."""
        if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 0:
            raise StudyError(f"ask() takes the number of requests wanted, not {n!r}.")
        with self._lock:
            self._check_open()
            wanted: list[Request] = []
            try:
                while requests := self._study.ask(n - len(wanted)):
                    wanted += [request for request in requests if not request.call.low_fidelity]
                    for request in (r for r in requests if r.call.low_fidelity):
                        simulator = self._study.model.boxes[request.call.box].simulator
                        self._study.tell(request, execute(simulator, request.call.inputs, True))
                self._session.update_report()
            except BaseException:
                self._study.evaluations.requests.unasked.extendleft(reversed(wanted))
                raise
            return [self._hand_out(request) for request in wanted]

    def tell(self, request: Experiment, result: Any) -> None:
        """Give whatever the function could return. None or an exception is a failed call."""
        with self._answering:
            self._check_open()
            number = self._number_of(request)
            own, asked_at = self._open[number]
            read = self._read(own, result)._replace(seconds=time.monotonic() - asked_at)
            with interrupt_deferred():
                self._study.keep(own, read)
                self._answers.append((own, read))
                del self._open[number]
        with self._lock:
            if not self._is_closed:
                self._pass_on_answers()
                self._study.ask(0)
                self._session.update_report()

    def snapshot(self) -> BlackBoxResults:
        """What ``results.blackbox`` would be now. It loads nothing into the model."""
        with self._lock:
            return self._session.snapshot() if self.results is None else self.results.blackbox

    def _pass_on_answers(self) -> None:
        with interrupt_deferred():
            while self._answers:
                self._study.tell(*self._answers.popleft())

    def close(self) -> None:
        """Load the best point, set ``results`` and release the journal."""
        with self._lock:
            if not self._is_closed:
                with self._answering:
                    self._is_closed = True
                with self._session.errors_reported(), self._session.stack:
                    self._pass_on_answers()
                    self._study.close(StopReason.PAUSED)
                self.results = self._session.results(self._pack)

    def _check_open(self) -> None:
        if self._is_closed:
            raise StudyError("The study is closed. With its journal, a new one goes on from there.")

    def _hand_out(self, request: Request) -> Experiment:
        wiring = self._study.model.boxes[request.call.box].simulator.wiring
        args, kwargs = wiring.call(lambda *args, **kwargs: (args, kwargs), request.call.inputs)
        self._n_asked += 1
        self._open[self._n_asked] = request, time.monotonic()
        return Experiment(wiring.name, args, kwargs, (self._token, self._n_asked))

    def _number_of(self, request: Any) -> int:
        if not isinstance(request, Experiment):
            raise StudyError(f"tell() takes one request from ask() first, not {request!r:.100}.")
        token, number = request._ticket
        if token != self._token:
            raise StudyError(
                f"{request} belongs to another study. If that one had the same journal, ask() "
                "hands out its open requests again: answer those."
            )
        if number not in self._open:
            raise StudyError(f"{request} has been answered already. The first answer stands.")
        return number

    def _read(self, request: Request, result: Any) -> Result:
        """Raises WiringError if the result has the wrong shape; the request then stays open."""
        if isinstance(result, BaseException):
            trace = "".join(traceback.format_exception(result))
            return Result(FAILED, None, 0.0, f"{type(result).__name__}: {result}", trace)
        simulator = self._study.model.boxes[request.call.box].simulator
        return execute(replace(simulator, function=lambda *_, **__: result), request.call.inputs)
