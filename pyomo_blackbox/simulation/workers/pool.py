"""Calls in local worker processes, where a crash or a hang costs one call and no other."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.simulation.calls import Call, Result, Simulator, execute
from pyomo_blackbox.simulation.processes import interrupt_deferred
from pyomo_blackbox.simulation.workers.dispatch import POLL_SECONDS, Ended, Runner, Waiting
from pyomo_blackbox.simulation.workers.shipping import cannot_send, pack
from pyomo_blackbox.simulation.workers.slot import CAN_FORK, Slot, close_slots


class PoolRunner(Runner):
    """With one worker, only the simulators that have a timeout leave this process."""

    def __init__(
        self,
        simulators: Sequence[Simulator],
        workers: int,
        serials: Iterator[int] | None = None,
        always_isolate: bool = False,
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
        self._slots: list[Slot] = []
        self._made_here: list[tuple[int, Result]] = []
        self._packed: dict[int, bytes] | None = None
        try:
            self._packed = {box: pack(simulator) for box, simulator in self._isolated.items()}
        except OptionError as error:
            self._fall_back_on_fork(error)

    def _fall_back_on_fork(self, error: OptionError) -> None:
        # Several copies of a licence or a connection would collide; one stands in for the original.
        if self._workers > 1 or not CAN_FORK:
            raise error
        self._packed = None

    def _is_busy(self) -> bool:
        return bool(self._made_here) or any(slot.position is not None for slot in self._slots)

    def _advance(self, waiting: Waiting) -> None:
        if waiting and waiting[0][1].box not in self._isolated:
            if not self._is_busy():
                self._call_here(*waiting.popleft())
                return
        elif waiting:
            self._fill_slots(waiting)
        active = [slot for slot in self._slots if slot.future is not None]
        expiry = min((slot.expiry for slot in active), default=math.inf)
        patience = min(POLL_SECONDS, max(0.0, expiry - time.monotonic()))
        wait([slot.future for slot in active if slot.future], patience, FIRST_COMPLETED)

    def _call_here(self, position: int, call: Call) -> None:
        result = execute(self._simulators[call.box], call.inputs, call.low_fidelity)
        self._made_here.append((position, result))

    def _fill_slots(self, waiting: Waiting) -> None:
        with interrupt_deferred():
            for slot in list(self._slots):
                if waiting and slot.future is None:
                    position, call = waiting[0]
                    timeout = self._simulators[call.box].timeout
                    if slot.begin(position, call, timeout, self._serials):
                        waiting.popleft()
                    else:
                        self._retire(slot)
            while len(self._slots) < self._workers:
                self._slots.append(Slot(self._isolated, self._packed))

    def _collect(self, waiting: Waiting) -> Ended:
        while self._made_here:
            yield self._made_here.pop()
        for slot in list(self._slots):
            position = slot.position
            if position is None:
                self._check_start(slot)
            elif (result := slot.outcome()) is not None:
                if not slot.is_usable:
                    self._retire(slot)
                yield position, result

    def _check_start(self, slot: Slot) -> None:
        if cause := slot.start_failure():
            self._retire(slot)
            names = ", ".join(repr(simulator.wiring.name) for simulator in self._isolated.values())
            error = cannot_send(f"The function of black box {names}", cause)
            if self._packed is None or not slot.is_usable:
                raise error
            self._fall_back_on_fork(error)

    def _finished(self, interrupted: bool) -> Ended:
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
        for slot in [slot for slot in self._slots if slot.future is not None]:
            self._retire(slot)

    def _close(self) -> None:
        self._abort()
        slots, self._slots = self._slots, []
        if self._isolated:
            close_slots(slots)
