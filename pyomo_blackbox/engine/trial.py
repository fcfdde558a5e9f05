"""One point on its way through the black boxes."""

from __future__ import annotations

import math

import numpy as np

from pyomo_blackbox.engine.requests import Request, Requests
from pyomo_blackbox.problem import Model
from pyomo_blackbox.problem.reading.flowsheet import BlackBox
from pyomo_blackbox.simulation.calls import Call


class Trial:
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
        cheap: bool = False,
    ) -> None:
        self.point, self.key, self.step, self.guess, self.cheap = point, key, step, guess, cheap
        self.configuration = model.configuration_at(point)
        self._flowsheet = self.configuration.problem.flowsheet
        self.state = self._flowsheet.blank_state(self.configuration.own(point))
        self.requests: list[Request | None] = [None] * len(model.boxes)
        self.failed = self.is_done = self.is_charged = False
        self.index: int | None = None
        self._next_stage = 0
        self._awaited: list[tuple[BlackBox, Request]] = []

    def advance(self, requests: Requests, may_ask: bool = True) -> bool:
        """Go as far as the answers so far allow. True once the point needs no more."""
        stages = self._flowsheet.stages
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
            box, number = self._flowsheet.boxes[own], self.configuration.numbers[own]
            inputs = box.inputs(self.state)
            if not math.isfinite(sum(inputs)):
                self.failed = True
                continue
            call = Call(number, tuple(inputs), self.cheap)
            request = self.requests[number] = requests.find(call)
            if request is None and may_ask:
                request = self.requests[number] = requests.create(call, self.point, self.step)
            self._awaited.append((box, request or Request(call, self.point, self.step)))
