"""Calls in local worker processes, where a crash or a hang costs one call and no other."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.simulation.calls import Result, Simulator, execute
from pyomo_blackbox.simulation.signals import interrupt_deferred
from pyomo_blackbox.simulation.workers import module_state, worker
from pyomo_blackbox.simulation.workers.dispatch import POLL_SECONDS, Ended, Runner, Waiting
from pyomo_blackbox.simulation.workers.shipping import cannot_send, pack
from pyomo_blackbox.simulation.workers.slot import Slot, close_slots
from pyomo_blackbox.simulation.workers.spawning import CAN_FORK


class PoolRunner(Runner):
    """With one worker, only the simulators that have a timeout leave this process.

    ``warn`` is told the module variables that do not reach a worker. By default they are logged.
    """

    def __init__(
        self,
        simulators: Sequence[Simulator],
        workers: int,
        serials: Iterator[int] | None = None,
        always_isolate: bool = False,
        warn: Callable[[Sequence[str]], None] | None = None,
    ) -> None:
        self._simulators = simulators
        self._workers = workers
        self._serials = serials or itertools.count()
        self._isolated = {
            box: simulator
            for box, simulator in enumerate(simulators)
            if workers > 1 or always_isolate or simulator.timeout is not None
        }
        self.in_process = not self._isolated
        # Several copies of a licence or a connection would collide; one stands in for the original.
        self._may_fork = CAN_FORK and workers == 1
        self._slots: list[Slot] = []
        self._news = threading.Event()
        self._made_here: list[tuple[int, Result]] = []
        self._warn = warn or module_state.Warnings().note
        self._cargo = self._pack()

    def _pack(self) -> worker.Cargo | None:
        """What a fresh worker needs. None if it must be forked instead."""
        modules: set[str] = set()
        try:
            packed = {box: pack(simulator, modules) for box, simulator in self._isolated.items()}
        except OptionError:
            if self._may_fork:
                return None
            raise
        return packed, module_state.capture(modules)

    def _is_busy(self) -> bool:
        return bool(self._made_here) or any(slot.position is not None for slot in self._slots)

    def _has_room(self) -> bool:
        self._fill_slots()
        return any(slot.is_idle for slot in self._slots)

    def _fill_slots(self) -> None:
        with interrupt_deferred():
            while len(self._slots) < self._workers:
                self._slots.append(Slot(self._isolated, self._cargo, self._news))

    def _start(self, waiting: Waiting) -> bool:
        position, call = waiting[0]
        if call.box not in self._isolated:
            if self._is_busy():
                return False
            waiting.popleft()
            result = execute(self._simulators[call.box], call.inputs, call.low_fidelity)
            self._made_here.append((position, result))
            return True
        if not self._has_room():
            return False
        with interrupt_deferred():
            slot = next(slot for slot in self._slots if slot.is_idle)
            if slot.begin(position, call, next(self._serials), self.keeper.offer):
                waiting.popleft()
            else:
                self._retire(slot)
        return True

    def _wait(self, is_late: bool) -> None:
        self._news.wait(POLL_SECONDS)
        self._news.clear()

    def _collect(self, waiting: Waiting) -> Ended:
        while self._made_here:
            yield self._made_here.pop()
        for slot in list(self._slots):
            position = slot.position
            if not slot.is_ready:
                self._check_start(slot)
                continue
            if position is not None and (result := slot.outcome()) is not None:
                yield position, result
            if slot.is_idle and slot.has_died():
                self._retire(slot)

    def _check_start(self, slot: Slot) -> None:
        if (greeting := slot.greeting()) is None:
            return
        kind, detail = greeting
        lost, own = detail if kind == worker.READY else ([], [])
        if (lost or kind == worker.UNFIT) and self._may_fork and self._cargo is not None:
            self._cargo = None
            self._retire(slot)
        elif kind == worker.READY:
            self._warn([*lost, *own])
        else:
            self._retire(slot)
            names = ", ".join(repr(simulator.wiring.name) for simulator in self._isolated.values())
            raise cannot_send(f"The function of black box {names}", detail)

    def _finished(self) -> Ended:
        yield from self._made_here
        for slot in self._slots:
            position = slot.position
            if position is not None and (result := slot.returned()) is not None:
                yield position, result

    def _retire(self, slot: Slot) -> None:
        self._slots.remove(slot)
        slot.kill()

    def _abort(self) -> None:
        self._made_here = []
        for slot in [slot for slot in self._slots if not slot.is_idle]:
            self._retire(slot)

    def _close(self) -> None:
        self._abort()
        slots, self._slots = self._slots, []
        close_slots(slots)
