"""A black box of a superstructure, whichever flowsheet it is in."""

from __future__ import annotations

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.problem.reading.disjunctions import Part
from pyomo_blackbox.problem.reading.flowsheet import Simulated


class Unit(Simulated):
    """A black box of a superstructure, whose calls serve every flowsheet.

    It runs where ``part`` holds. ``varying`` are the positions of the inputs that are not constant
    in all flowsheets. ``inputs`` has the layout's variable for each of those, and ``outputs`` for
    each output.
    """

    def __init__(
        self,
        component: ExternalBlackBoxData,
        part: Part,
        inputs: dict[int, int],
        outputs: list[int],
    ) -> None:
        super().__init__(component)
        self.part = part
        self.varying, self.inputs, self.outputs = list(inputs), list(inputs.values()), outputs

    @property
    def n_successes(self) -> int:
        return len(self.calls) - len(self.calls.failures)
