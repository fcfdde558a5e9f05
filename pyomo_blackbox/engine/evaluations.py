"""A method's batch from its projection to its outcomes, and the budget that it is charged to."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.engine.outage import OutageWatch
from pyomo_blackbox.engine.requests import PendingPoint, Requests
from pyomo_blackbox.engine.rounding import Rounding
from pyomo_blackbox.engine.stopping import StopReason, StopRules
from pyomo_blackbox.model import Model
from pyomo_blackbox.model.inner_problem import UNDEFINED
from pyomo_blackbox.search.interface import Batch, Outcomes


class OutsidePoint(NamedTuple):
    """A run at inputs that no point of the space has. It is in the history, but is no sample."""

    evaluation: PendingPoint
    objective: float
    violation: float
    seconds: float


class Evaluations:
    """The run's evaluations: the budget, the points under way, and putting them on record.

    ``n_evals`` counts the points that cost a call, so no black box is called more often.

    ``under_way`` holds the points that have begun and are not on record, oldest first.
    ``has_news`` says that one of them may be able to move on. ``n_dropped`` counts the points that
    were abandoned or run outside the space, and ``n_refused`` the latest in a row that repeated
    an abandoned or edited one. ``edited`` has the keys of the samples
    that an edit has moved.
    """

    def __init__(self, model: Model, rules: StopRules) -> None:
        self.model, self.samples, self.rules = model, model.samples, rules
        self.requests = Requests(model)
        self.outages, self.rounding = OutageWatch(model), Rounding(model)
        self.has_news = False
        self.n_evals = self.n_failed = self.limit = self.n_refused = self.n_dropped = 0
        self.outside: list[OutsidePoint] = []
        self.edited: set[int] = set()
        self.under_way: list[PendingPoint] = []
        self.free: list[int] = []  # The samples that cost no call.
        # The other variables at each feasible sample, and at each that was the least infeasible.
        self.inner_values: dict[int, np.ndarray] = {}

    def call_of(self, index: int) -> int:
        """Return how many calls the samples up to this one have cost."""
        return index + 1 - bisect.bisect_right(self.free, index)

    def remaining(self) -> int:
        """Return how many calls may still begin."""
        return max(self.limit - self.n_evals - len(self.under_way), 0)

    def pending(self) -> np.ndarray:
        """Return the points that are being simulated, one a row."""
        points = [
            evaluation.proposed for evaluation in self.under_way if not evaluation.is_low_fidelity
        ]
        return np.array(points).reshape(len(points), self.model.space.n)

    def record(self, evaluation: PendingPoint) -> StopReason | None:
        """Solve a point's inner problem, and add the sample. Return any reason to stop."""
        if self.requests.has_edits and not self._is_a_sample(evaluation):
            return None
        samples, inner_problem = self.samples, evaluation.configuration.problem.inner_problem
        solution = (
            UNDEFINED
            if evaluation.failed
            else inner_problem.solve(evaluation.state, evaluation.guess)
        )
        if self.rules.archive is not None:
            simulated = None if evaluation.failed else solution
            solution = self.rules.archive.add(evaluation.configuration, evaluation.state, simulated)
        objective, violation, inner = solution
        rows, seconds, evaluation.is_charged = self.requests.commit(evaluation.requests)
        if evaluation.former:
            self.requests.commit(evaluation.calls)
        self.n_evals += evaluation.is_charged
        self.n_failed += evaluation.is_charged and evaluation.failed
        value = math.nan if objective == -math.inf else objective
        origin = (evaluation.step, seconds, rows)
        evaluation.index = samples.add(evaluation.point, evaluation.key, value, violation, origin)
        if self.model.noisy and not math.isnan(value):
            self._note_error(evaluation, inner)
        changes = self.model.assign(evaluation.index, evaluation.configuration)
        if changes and self.rules.archive is not None:
            self.rules.archive.set_aside(filter(samples.is_set_aside, self.rules.archive.feasible))
        if not evaluation.is_charged:
            self.free.append(evaluation.index)
        is_least = evaluation.index == samples.reported_least_infeasible
        if inner is not None and (violation <= self.model.tolerance or is_least):
            self.inner_values[evaluation.index] = inner
        self.outages.see(evaluation, evaluation.failed and samples.violations[-1] > 0)
        return self.rules.after(evaluation.index, objective, evaluation.is_charged)

    def _note_error(self, evaluation: PendingPoint, inner: np.ndarray | None) -> None:
        """Give the newest sample the error that its measurements make in the objective."""
        problem, errors = evaluation.configuration.problem, np.zeros(len(evaluation.state))
        for box, number in zip(problem.boxes, evaluation.configuration.numbers):
            if (request := evaluation.requests[number]) and request.row in box.calls.measured:
                errors[box.outputs] = box.calls.measured[request.row]
        if (errors > 0).any() and (error := problem.propagated(evaluation.state, inner, errors)[0]):
            self.samples.errors[len(self.samples) - 1] = error

    def _is_a_sample(self, evaluation: PendingPoint) -> bool:
        """Return whether a point becomes a sample after any edits, or else record what is left."""
        self.requests.let_go([*evaluation.former, *evaluation.requests])
        is_new = any(request.row is None for request in evaluation.calls)
        is_repeat = any(r.is_closed and r.n_points > 1 for r in evaluation.former)
        self.n_refused = self.n_refused + 1 if is_repeat and not is_new else 0
        known: int | None = -1
        if not (evaluation.is_dropped or evaluation.miss):
            if evaluation.pinned:
                [evaluation.key] = self.model.space.keys(np.array([evaluation.point]))
                self.edited.add(evaluation.key)
            known = self.samples.find(evaluation.key)
            if evaluation.pinned and is_new:
                self.rounding.see(evaluation, is_repeat=known is not None)
            if is_new or known is None:
                return True
        self.n_dropped += known == -1 and not is_repeat
        _, seconds, evaluation.is_charged = self.requests.commit(evaluation.calls)
        self.n_evals, evaluation.index = self.n_evals + evaluation.is_charged, known
        if is_new and not evaluation.is_dropped:
            self.n_failed += evaluation.is_charged and evaluation.failed
            solve = evaluation.configuration.problem.inner_problem.solve
            with np.errstate(all="ignore"):
                found = UNDEFINED if evaluation.failed else solve(evaluation.state, None, False)
            violation = max(found.violation, evaluation.miss)
            self.outside.append(OutsidePoint(evaluation, found.objective, violation, seconds))
        return False


class PendingBatch:
    """A method's batch while its points are simulated.

    It projects the points, begins them in order, and gathers their outcomes.
    """

    def __init__(self, batch: Batch, evaluations: Evaluations) -> None:
        self.batch, self._evaluations = batch, evaluations
        with np.errstate(all="ignore"):
            self.points, usable = evaluations.model.project(
                batch.points, batch.within, batch.close_recycles
            )
        evaluations.rounding.merge(self.points)
        self.rows: list[int] = np.flatnonzero(usable).tolist()
        self._coordinates = self.points.tolist()
        self._keys = evaluations.model.space.keys(self.points)
        # For each row that has begun: its own evaluation, another's, or a known sample's index.
        self._sources: list[PendingPoint | int] = []
        self._own: set[int] = set()
        self._charged: list[int] = []

    def reuse(self, coordinates: Mapping[int, list[float]]) -> None:
        """Take these coordinates by key, so that a last digit cannot repeat a recorded call."""
        if coordinates:
            self._coordinates = list(map(coordinates.get, self._keys, self._coordinates))

    @property
    def has_unbegun(self) -> bool:
        return len(self._sources) < len(self.rows)

    def is_over(self) -> bool:
        """Whether the method can be sent the outcomes, once every row has begun."""
        return all(isinstance(s, int) or s.index is not None for s in self._sources)

    def begin_next(self) -> bool:
        """Begin a row. False if it needs a call and the budget has none to give."""
        evaluations, sources = self._evaluations, self._sources
        row, last = self.rows[len(sources)], sources[-1] if sources else 0
        if not isinstance(last, int) and last.index is not None:
            # Thousands of finished evaluations would keep the garbage collector busy.
            sources[-1], previous = last.index, self.rows[len(sources) - 1]
            if last.is_charged and last.index >= 0 and previous in self._own:
                self._charged.append(previous)
        is_noisy = evaluations.model.configuration_at(self._coordinates[row]).problem.noisy
        source = None if is_noisy else self._known(self._keys[row])
        if source is not None:
            self._sources.append(source)
        elif evaluations.remaining():
            self._begin_evaluation(row)
        else:
            return False
        return True

    def _begin_evaluation(self, row: int) -> None:
        evaluations, batch = self._evaluations, self.batch
        guess = None if batch.guesses is None else batch.guesses[row]
        point, key = self._coordinates[row], self._keys[row]
        evaluation = PendingPoint(
            evaluations.model, point, key, batch.label, guess, batch.low_fidelity
        )
        self._sources.append(evaluation)
        self._own.add(row)
        evaluations.under_way.append(evaluation)

    def _known(self, key: int) -> PendingPoint | int | None:
        index = self._evaluations.samples.find(key)
        if index is not None:
            return index
        under_way = self._evaluations.under_way
        return next((t for t in under_way if t.key == key and not t.is_low_fidelity), None)

    def outcomes(self) -> Outcomes:
        """Return what the method is sent: each row's point, merit and sample."""
        samples, count = self._evaluations.samples, len(self.points)
        indices, fresh = np.full(count, -1), np.zeros(count, dtype=bool)
        fresh[self._charged] = True
        for row, source in zip(self.rows, self._sources):
            if isinstance(source, int):
                indices[row] = source
            else:
                indices[row] = -1 if source.index is None else source.index
                is_spent = source.index is None or (source.is_charged and source.index >= 0)
                fresh[row] = row in self._own and is_spent
        found, values = indices >= 0, np.full(count, np.nan)
        values[found] = samples.values(indices[found])
        self.points[found] = samples.points[indices[found]]
        return Outcomes(self.points, values, indices, fresh)


class LowFidelity:
    """The budget of calls of the black boxes' low-fidelity versions.

    It is zero unless every black box has one: else a low-fidelity point would cost a call.
    """

    def __init__(self, evaluations: Evaluations, budget: int) -> None:
        self.n_evals = 0
        self._evaluations = evaluations
        boxes = evaluations.model.boxes
        self._budget = budget if all(box.simulator.low_fidelity for box in boxes) else 0

    def remaining(self) -> int:
        return self._budget - self.n_evals

    def record(self, evaluation: PendingPoint) -> None:
        """Put a point's calls on record. It is no sample, so its index is -1."""
        evaluation.index, evaluation.is_charged = (
            -1,
            self._evaluations.requests.commit(evaluation.requests)[2],
        )
        self.n_evals += evaluation.is_charged


class LowFidelityBatch(PendingBatch):
    """A batch of low-fidelity points. The rows past ``budget`` are rejected."""

    def __init__(self, batch: Batch, evaluations: Evaluations, budget: int) -> None:
        super().__init__(batch, evaluations)
        del self.rows[budget:]

    def begin_next(self) -> bool:
        self._begin_evaluation(self.rows[len(self._sources)])
        return True

    def outcomes(self) -> Outcomes:
        count = len(self.points)
        merits, fresh = np.full((count, 3), np.nan), np.zeros(count, dtype=bool)
        for row, evaluation in zip(self.rows, self._sources):
            assert isinstance(evaluation, PendingPoint)
            fresh[row] = evaluation.is_charged
            if not evaluation.failed:
                merits[row] = self._merit_interval(evaluation)
        values, lower, upper = merits.T
        return Outcomes(self.points, values, np.full(count, -1), fresh, lower, upper)

    def _merit_interval(self, evaluation: PendingPoint) -> tuple[float, float, float]:
        """Move one output at a time to each end of its interval, and add up the effects."""
        state = evaluation.state
        merit = self._merit(evaluation, state)
        below = above = 0.0
        for box, number in zip(
            evaluation.configuration.problem.boxes, evaluation.configuration.numbers
        ):
            request = evaluation.requests[number]
            assert request is not None
            _, lower, upper = box.low_fidelity_calls.outputs[request.row].reshape(3, -1).tolist()
            for slot, ends in enumerate(zip(lower, upper), box.outputs.start):
                moved = (
                    [*state[:slot], end, *state[slot + 1 :]] for end in ends if end != state[slot]
                )
                changes = np.nan_to_num(
                    [0, *(self._merit(evaluation, other) - merit for other in moved)]
                )
                below, above = below + changes.min(), above + changes.max()
        return merit, merit + below, merit + above

    def _merit(self, evaluation: PendingPoint, state: list[float]) -> float:
        inner_problem = evaluation.configuration.problem.inner_problem
        objective, violation, _ = inner_problem.solve(state, simulated=False)
        merit = self._evaluations.samples.merit(np.array([objective]), np.array([violation]))[0]
        return float(merit) if np.isfinite(merit) else np.nan
