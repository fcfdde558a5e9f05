"""``solver.study(model)``: a run whose calls the user makes."""

from __future__ import annotations

import logging
import numbers
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_blackbox.engine import edits
from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import StudyError
from pyomo_blackbox.plugin.session import Packer, Session
from pyomo_blackbox.results.history import History, Record, given
from pyomo_blackbox.results.outcome import BlackBoxResults
from pyomo_blackbox.simulation.calls import FAILED, Call, Result, execute
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.wiring import Wiring

logger = logging.getLogger("pyomo_blackbox")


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
        self._session, self._pack = session, pack
        self._token, self._n_asked = uuid.uuid4().hex, 0
        self._open: dict[int, tuple[Request, float]] = {}
        self._is_closed = False
        self._is_stale = False  # The journal has a change that only a new study can take in.
        self._lock = threading.RLock()  # A job queue may report from threads of its own.
        # Never held while the solver works, so that an answer does not wait for the journal.
        self._answering = threading.RLock()
        self._answers: deque[tuple[Request, Result]] = deque()
        try:
            session.open()
            session.update_report()
        except BaseException:
            session.stack.close()
            raise

    @property
    def _study(self) -> Study:
        return self._session.study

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
            self._refresh()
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

    def tell(self, request: Experiment, result: Any, inputs: Any = None) -> None:
        """Give whatever the function could return. None or an exception is a failed call.

        ``inputs`` is what was really run, if not what was asked for: a dict of the keyword inputs
        that differ, or the list of all positional ones. The result is then filed there.
        """
        if inputs is not None and self._tell_instead(request, result, inputs):
            return
        with self._answering:
            self._check_open()
            number = self._number_of(request, "tell")
            own, asked_at = self._open[number]
            read = self._read(own.call, result)._replace(seconds=time.monotonic() - asked_at)
            if inputs is None:
                _warn_if_edited(request, self._wiring(own.call.box), own.call)
            with interrupt_deferred():
                self._study.keep(own, read)
                self._answers.append((own, read))
                del self._open[number]
        with self._lock:
            if not self._is_closed:
                self._pass_on_answers()
                self._refresh()
                self._study.ask(0)
                self._session.update_report()

    def _tell_instead(self, request: Experiment, result: Any, inputs: Any) -> bool:
        """Return False, having done nothing, if the inputs are those that were asked for."""
        with self._changing():
            self._refresh()
            number = self._number_of(request, "tell")
            own, asked_at = self._open[number]
            ran = self._wiring(own.call.box).read_inputs(inputs, own.call.inputs)
            if ran == own.call.inputs:
                return False
            read = self._read(own.call, result)._replace(seconds=time.monotonic() - asked_at)
            with interrupt_deferred():
                edits.tell_instead(self._study, own, ran, read)
                del self._open[number]
        return True

    def abandon(self, request: Experiment) -> None:
        """Withdraw a request. It costs no budget, is no failure, and is not suggested again."""
        with self._changing():
            self._refresh()
            number = self._number_of(request, "abandon")
            with interrupt_deferred():
                edits.abandon(self._study, self._open[number][0])
                del self._open[number]

    def add(self, box: str, inputs: Any, result: Any) -> None:
        """Record a run that was not asked for, free of charge.

        ``box`` is a black box's name, and ``inputs`` a dict or a list of what its function would
        have got. Those that are constant in the model may be left out of a dict.
        """
        with self._changing():
            names = [each.simulator.wiring.name for each in self._study.model.boxes]
            if not isinstance(box, str) or box not in names:
                shown = repr(box) if isinstance(box, str) else f"a {type(box).__name__}"
                raise StudyError(f"add() takes one of the names {names!r:.300}, not {shown:.80}.")
            constants = edits.constants_of(self._study, number := names.index(box))
            call = Call(number, self._wiring(number).read_inputs(inputs, constants))
            read = self._read(call, result)._replace(seconds=0.0)
            with interrupt_deferred():
                self._is_stale |= edits.add(self._study, call, read)
            if any(fixed not in (None, value) for fixed, value in zip(constants, call.inputs)):
                logger.warning(
                    "The run added to '%s' had another value for an input that is constant in the "
                    "model. A journal keeps it, but this study makes no use of it.",
                    box,
                )

    def retract(self, record: Record) -> None:
        """Take a record of the history out of it, of the surrogates and of the answer.

        Its calls stay spent. Later records that reused one of them go with it.
        """
        with self._changing():
            self._refresh()
            study, history = self._session.settled()
            index = _place_of(record, history)
            with interrupt_deferred():
                edits.retract(study, index, self._study)
                self._is_stale = True
            self._refresh()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Let one thread change the study, once it has all answers so far."""
        with self._lock, self._answering:
            self._check_open()
            self._pass_on_answers()
            yield
            if self._is_stale and self._session.report is not None:
                self._session.report.reopen_early(self._refresh)
            if not self._is_stale:
                self._study.ask(0)
            self._session.update_report(is_behind=self._is_stale)

    def _refresh(self) -> None:
        """Take in added and retracted calls. The requests that are out stay valid."""
        if not self._is_stale:
            return
        with self._answering, interrupt_deferred():
            self._pass_on_answers()
            self._session.reopen()
            unasked = self._study.evaluations.requests.unasked
            for number, (old, asked_at) in self._open.items():
                same = [new for new in unasked if new.call == old.call]
                for new in [new for new in same if new.begun == old.begun][:1] or same[:1]:
                    unasked.remove(new)
                    self._open[number] = new, asked_at
            self._is_stale = False

    def snapshot(self) -> BlackBoxResults:
        """What ``results.blackbox`` would be now. It loads nothing into the model."""
        with self._lock:
            if self.results is not None:
                return self.results.blackbox
            self._pass_on_answers()
            self._refresh()
            self._study.ask(0)
            return self._session.snapshot()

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
                    self._refresh()
                    self._study.close(StopReason.PAUSED)
                self.results = self._session.results(self._pack)

    def _check_open(self) -> None:
        if self._is_closed:
            raise StudyError("The study is closed. With its journal, a new one goes on from there.")

    def _hand_out(self, request: Request) -> Experiment:
        wiring = self._wiring(request.call.box)
        args, kwargs = _arguments(wiring, request.call)
        self._n_asked, request.is_out = self._n_asked + 1, True
        self._open[self._n_asked] = request, time.monotonic()
        return Experiment(wiring.name, args, kwargs, (self._token, self._n_asked))

    def _wiring(self, box: int) -> Wiring:
        return self._study.model.boxes[box].simulator.wiring

    def _number_of(self, request: Any, method: str) -> int:
        if not isinstance(request, Experiment):
            raise StudyError(f"{method}() takes one request from ask(), not {request!r:.100}.")
        token, number = request._ticket
        if token != self._token:
            raise StudyError(
                f"{request} belongs to another study. If that one had the same journal, ask() "
                "hands out its open requests again: answer those."
            )
        if number not in self._open:
            raise StudyError(
                f"{request} has been answered already, or abandoned. That stands: to change it, "
                "use retract() and add()."
            )
        return number

    def _read(self, call: Call, result: Any) -> Result:
        """Raises WiringError if the result has the wrong shape; the request then stays open."""
        if isinstance(result, BaseException):
            trace = "".join(traceback.format_exception(result))
            return Result(FAILED, None, 0.0, f"{type(result).__name__}: {result}", trace)
        simulator = self._study.model.boxes[call.box].simulator
        return execute(replace(simulator, function=lambda *_, **__: result), call.inputs)


def _arguments(wiring: Wiring, call: Call) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return wiring.call(lambda *args, **kwargs: (args, kwargs), call.inputs)


def _warn_if_edited(request: Experiment, wiring: Wiring, call: Call) -> None:
    """Warn if a request's dict or arrays were changed in place, which the study cannot follow."""
    args, kwargs = _arguments(wiring, call)
    pairs = [*zip(args, request.args), *((kwargs.get(k, v), v) for k, v in request.kwargs.items())]
    if not all(asked is shown or np.array_equal(asked, shown) for asked, shown in pairs):
        logger.warning(
            "A request of '%s' was edited in place, but its result is filed under what was asked "
            "for, %.200s. To file it under what was run, use tell(request, result, inputs=...).",
            request.box,
            kwargs or list(args),
        )


def _place_of(record: Any, history: History) -> int:
    """Return where the history now has a record, which may be from an earlier snapshot or study."""
    if not isinstance(record, Record):
        raise StudyError(
            f"retract() takes a record, such as snapshot().history[3], not {record!r:.80}."
        )

    def content(each: Record) -> Any:
        return given(each.inputs), given(each.outputs), each.objective is None

    same = [each.index for each in history if content(each) == content(record)]
    if not same:
        raise StudyError(
            "The record is not in this study's history: it was retracted, belongs to another "
            "study, or is the mean of noisy calls. Take one from snapshot().history."
        )
    return record.index if record.index in same else same[-1]
