"""A problem as the peers see it: a vector in; an objective and constraints out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.meter import Finished, Meter

FEASIBILITY_TOLERANCE = 1e-5
# Requests that repeat an input are free, so something else must end a peer that only repeats.
REQUESTS_PER_CALL = 5


@dataclass(frozen=True)
class Evaluation:
    """Feasible means ``equalities == 0`` and ``inequalities >= 0``. A failure is all NaN."""

    objective: float
    equalities: np.ndarray = field(default_factory=lambda: np.empty(0))
    inequalities: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def violation(self) -> float:
        return float(np.max([0.0, *np.abs(self.equalities), *-self.inequalities]))

    @property
    def is_feasible(self) -> bool:
        return math.isfinite(self.objective) and self.violation <= FEASIBILITY_TOLERANCE

    def within(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray
    ) -> "Evaluation":
        """With the bounds and integrality of ``x`` as further constraints."""
        return Evaluation(
            self.objective,
            np.concatenate([self.equalities, (x - np.rint(x))[integer]]),
            np.concatenate([self.inequalities, x - lower, upper - x]),
        )


@dataclass
class Task:
    """Keeps the best feasible point that a peer asks for, which is taken as its answer.

    A peer begins at ``start``, as our solvers do: the model's own point, or else the middle of
    the box. ``is_local`` means that the optimum nearest to it is wanted, to many digits.
    """

    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    meter: Meter
    function: Callable[[np.ndarray], Evaluation]
    stop_at: float = -math.inf
    n_equalities: int = 0
    n_inequalities: int = 0
    initial: np.ndarray | None = None
    unordered: Sequence[int] = ()  # The integers that are positions in a list of names.
    is_local: bool = False
    is_noisy: bool = False
    best: np.ndarray | None = None
    best_objective: float = math.inf
    requests: int = 0

    @property
    def budget(self) -> int:
        return self.meter.budget

    @property
    def start(self) -> np.ndarray:
        middle = (self.lower + self.upper) / 2
        x = (
            middle
            if self.initial is None
            else np.where(np.isnan(self.initial), middle, self.initial)
        )
        return np.clip(np.where(self.integer, np.rint(x), x), self.lower, self.upper)

    def starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """For a peer that is restarted: ``start``, and then random points without end."""
        yield self.start
        while True:
            yield self.random_point(rng)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        self.requests += 1
        if self.requests > REQUESTS_PER_CALL * self.budget:
            raise Finished
        x = np.clip(np.where(self.integer, np.rint(x), x), self.lower, self.upper)
        evaluation = self.function(x)
        if evaluation.is_feasible and evaluation.objective < self.best_objective:
            self.best, self.best_objective = x, evaluation.objective
            if evaluation.objective <= self.stop_at:
                raise Finished
        return evaluation

    def objective(self, x: np.ndarray) -> float:
        return self.evaluate(x).objective

    def random_point(self, rng: np.random.Generator) -> np.ndarray:
        x = rng.uniform(self.lower, self.upper + self.integer)
        return np.where(self.integer, np.floor(x), x)
