"""What a method is given, what it yields and what it is sent.

A method only proposes points::

    def propose(self):
        while ...:
            outcomes = yield Batch(points, "name of the step")
        return Ending(converged=True, reason="the gap closed")

The study rounds, clips and projects each point, serves known ones from its cache, and owns
the budget and stopping. When the run ends, the generator is closed at whichever ``yield`` it
stands. Points are in the model's own units, and values are always to be minimized.
"""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from pyomo_blackbox.model import Configuration, InputConstraints, Model, Problem, Samples, Space
from pyomo_blackbox.model.uncertainty import BackOff
from pyomo_blackbox.search.earlier import EarlierSamples


@dataclass(frozen=True)
class Batch:
    """Points, one a row, that may be simulated side by side.

    Attributes:
        label: What the history shows as each point's step.
        within: A box (lower, upper) that rounding and projection must not leave.
        low_fidelity: Whether the cheap functions are called.
        close_recycles: Whether points are also moved to where the surrogates close each recycle.
            They are always moved as far as the constraints on inputs demand.
        guesses: For each point, a start for the inner variables.
        speculation: What an asynchronous run does while it waits.
        may_skip: Whether a point that is almost sure to fail may be rejected.

    On a noisy model every row is a fresh replication.
    """

    points: np.ndarray
    label: str
    within: tuple[np.ndarray, np.ndarray] | None = None
    low_fidelity: bool = False
    close_recycles: bool = True
    guesses: np.ndarray | None = None
    speculation: Speculation | None = None
    may_skip: bool = False


class Speculation(Protocol):
    """Speculative evaluations, which keep workers busy while a batch is awaited."""

    def speculate(self) -> Batch | None:
        """One point for an idle worker. It becomes a sample, and has no outcome."""

    def is_overtaken(self) -> bool:
        """Whether to stop waiting. The slow rows then have index -1, and are ``fresh``."""


@dataclass(frozen=True)
class Outcomes:
    """One row for each row of a batch.

    ``points`` are where the simulator really ran. ``values`` are merits, as in
    ``Samples.values``, and NaN for a failed call or a rejected point. ``indices`` are positions
    in ``Context.samples``; -1 marks a point that was rejected, free of charge, because nothing
    near it meets the constraints on inputs, or that was skipped. ``fresh`` is False where no
    budget was spent.

    Low-fidelity points are not samples: their index is -1, and ``lower`` and ``upper`` enclose
    the merit. Those past the low-fidelity budget are rejected.
    """

    points: np.ndarray
    values: np.ndarray
    indices: np.ndarray
    fresh: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(frozen=True)
class Ending:
    """Why a method stopped by itself. ``converged``: its own convergence test passed."""

    converged: bool
    reason: str


Proposals = Generator[Batch, Outcomes, Ending]
Steps = Generator[Batch, Outcomes, None]
Attempt = Generator[Batch, Outcomes, bool]  # Steps that return whether they succeeded.


@dataclass(frozen=True)
class Region:
    """A box of the search space, with bounds in the order of ``results.blackbox.variables``."""

    lower: np.ndarray
    upper: np.ndarray
    pruned: bool


@dataclass(frozen=True)
class Report:
    """What a method knows beyond the samples.

    ``bound`` and ``bound_history``, pairs of ``len(samples)`` and the bound then, are in the
    minimized sense. ``candidates`` are points the method believes in, best first; a noisy run
    replicates them. Each of ``details`` becomes an attribute of ``results.blackbox``, and
    ``notes`` are sentences for its summary.
    """

    bound: float | None = None
    bound_history: Sequence[tuple[int, float]] = ()
    regions: Sequence[Region] = ()
    candidates: Sequence[np.ndarray] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()


class Scope(enum.Enum):
    """What ends a search, unless its budget does so first."""

    BUDGET = "only a long run of restarts without improvement"
    STOPPING_RULES = "the finding that more calls are unlikely to improve"
    LOCAL = "the first confirmed local optimum"


class Optima:
    """The samples that passed the test of local optimality, in that order.

    Each of the ``observers`` is called with the index of a new one.
    """

    def __init__(self) -> None:
        self.indices: list[int] = []
        self.observers: list[Callable[[int], None]] = []

    def add(self, index: int) -> None:
        if index not in self.indices:
            self.indices.append(index)
            for observe in self.observers:
                observe(index)


@dataclass(frozen=True)
class Context:
    """A method's view of the run.

    ``samples`` may hold points before the method starts (the user's own, earlier data) and may
    grow between two of its steps (refinement). ``remaining()`` is the number of calls that this
    method can still expect; it may turn out to get more. ``low_fidelity_remaining()`` is zero
    unless a black box has a cheap version. ``workers`` is the batch size that keeps all busy.
    ``pending()`` are the points that are being simulated: none, unless the run is asynchronous.
    """

    model: Model
    configuration: Configuration | None  # None in the view of a whole superstructure.
    rng: np.random.Generator
    workers: int
    remaining: Callable[[], int]
    low_fidelity_remaining: Callable[[], int]
    pending: Callable[[], np.ndarray]
    target: float = -math.inf  # The user's, in the minimized sense.
    asynchronous: bool = False
    has_budget: bool = True  # False if the user gave none, and ``remaining()`` is only a cap.
    n_dropped: Callable[[], int] = int  # Points that were abandoned, or run outside the space.
    optima: Optima = field(default_factory=Optima)
    earlier: EarlierSamples = field(default_factory=EarlierSamples)

    @cached_property
    def problem(self) -> Problem:
        assert self.configuration is not None, "Only a flowsheet has a problem: see Search.model."
        return self.configuration.problem

    @cached_property
    def samples(self) -> Samples:
        return (self.configuration or self.model).samples

    @cached_property
    def space(self) -> Space:
        return (self.configuration or self.model).space

    @cached_property
    def back_off(self) -> BackOff:
        return BackOff(self.problem)

    @property
    def constraints(self) -> InputConstraints:
        return self.problem.input_constraints

    @property
    def noisy(self) -> bool:
        return self.model.noisy if self.has_disjuncts else self.problem.noisy

    @property
    def gradient_calls(self) -> int:
        """The n + 1 calls of a simplex gradient, which is the unit of most budgets."""
        return (self.model.n_searched if self.has_disjuncts else self.space.n) + 1

    @property
    def has_disjuncts(self) -> bool:
        """Whether this is the run of a superstructure, whose points belong to no one box."""
        return self.configuration is None

    @property
    def is_bound_constrained(self) -> bool:
        """Whether one output is the objective, and the model has no other algebra."""
        return not self.has_disjuncts and self.problem.is_bound_constrained

    @property
    def has_many_integers(self) -> bool:
        return not self.has_disjuncts and self.space.has_many_integers

    def still_due(self, step: str, count: int) -> int:
        """Return how many of so many exploring calls are left after those of earlier searches."""
        if self.configuration is None:
            return count
        return count - self.earlier.take(self.configuration, step, max(count, 0))

    def earlier_replicates(self) -> list[int]:
        """Return the samples with which an earlier search may have been measuring its answer."""
        return self.earlier.last_replicates(self.configuration) if self.configuration else []

    @property
    def n_earlier(self) -> int:
        """The calls of earlier searches, which count toward what this one has spent."""
        return sum(map(self.earlier.count, [self.configuration] if self.configuration else []))

    def would_repeat(self, point: np.ndarray) -> bool:
        """Whether a resumed asynchronous run has this point already, and no cache would tell."""
        if not (self.noisy and self.asynchronous):
            return False
        key, *pending = self.space.keys(np.vstack([point, self.pending()]))
        return key in pending or self.samples.find(key) is not None

    def step_lengths(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return each point's distance from ``centre``: the largest share of a variable's range."""
        return np.abs(self.space.offsets(points, centre)).max(axis=-1, initial=0)

    def chance_of_success(self, points: np.ndarray) -> np.ndarray:
        """Return the probability that the calls at each point succeed."""
        return self.problem.failures.chance(points, self.samples)

    def likely_to_fail(self, points: np.ndarray) -> np.ndarray:
        return self.chance_of_success(points) < 0.5


class Strategy(ABC):
    """What a solver's name stands for. ``Options`` is a frozen dataclass of ``domains.option``s."""

    name: ClassVar[str]
    summary: ClassVar[str]
    Options: ClassVar[type]
    max_variables: ClassVar[int]

    @staticmethod
    def default_budget(n_variables: int) -> int:
        return 100 * (n_variables + 1)


class Method(Strategy):
    """A global search that proposes points."""

    takes_low_fidelity: ClassVar[bool] = False

    def __init__(self, context: Context, options: Any) -> None:
        self.context = context
        self.options = options

    @abstractmethod
    def propose(self) -> Proposals:
        """Yield batches until the method's own test ends the search."""

    def report(self) -> Report:
        """Called once the run is over, which may be at any ``yield`` or before the first."""
        return Report()

    def interim_report(self) -> Report:
        """Called while the run goes on, so it must not change what the method proposes."""
        return self.report()
