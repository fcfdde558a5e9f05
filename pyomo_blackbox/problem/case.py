"""How a run's points relate to the ordinary problem in which they are simulated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyomo_blackbox.problem.problem import Problem
    from pyomo_blackbox.problem.samples import Samples


class Case:
    """An ordinary model is its own single case. A superstructure has one for each flowsheet.

    ``numbers`` gives, for each black box of ``problem``, its place among the run's black boxes.
    ``switches`` names the values that tell this case from the others.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.numbers = list(range(len(problem.boxes)))
        self.switches: dict[str, int] = {}

    def own(self, point: Sequence[float]) -> Sequence[float]:
        """A point of the run as one of ``problem``."""
        return point

    def lift(self, own: Sequence[float]) -> list[float]:
        """The inverse of ``own``."""
        return list(own)

    def note(self, samples: Samples, index: int) -> None:
        """Told of each of the run's samples that belongs to this case."""

    def values(self, own: Any) -> dict[str, Any]:
        """A point of ``problem`` as the user sees it."""
        return self.switches | self.problem.space.values(own)
