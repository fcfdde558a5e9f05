"""The record of points: every point of a run, ranked by one number."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_blackbox.model.sequence import CalculationSequence
from pyomo_blackbox.model.variables import Space
from pyomo_blackbox.simulation.columns import Columns

NOT_CALLED = -1
FAILED_EARLIER = "The call is marked as failed in initial_data."


class Samples:
    """The points in the order they were simulated; a replication is a sample of its own.

    Objectives are in the minimized sense. A failed call has NaN for objective and violation.
    The arrays are views that are valid until the next point is added: do not write to them.

    A sample with a failing flag or sentinel is *set aside*: the search sees it as failed. If the
    outputs that a failed sample does have break a constraint, it keeps that violation. The results
    read what the simulator said, under the names that begin with ``reported``.
    """

    def __init__(self, space: Space, n_boxes: int, feasibility_tol: float) -> None:
        self.space = space
        self.tolerance = feasibility_tol
        self._rows = Columns(space.n + 3)
        self._origins = Columns(2 + n_boxes)
        self._steps: dict[str, int] = {}
        self._index: dict[int, int] = {}
        self._penalty = (0, 1.0)
        self._count = self.n_failed = self.reported_n_failed = 0
        self._reported: dict[int, tuple[float, float]] = {}  # Of the samples that are set aside.
        self.reported_best: int | None = None
        self.reported_least_infeasible: int | None = None
        # Earlier data gave these as failed, but did not say in which black box.
        self.failed_earlier: set[int] = set()
        self.errors: dict[int, float] = {}  # Of the objectives that rest on measurements.
        self.best: int | None = None
        self.best_objective = math.inf
        self.least_infeasible: int | None = None
        self._least_violation = math.inf

    def __len__(self) -> int:
        return self._count

    def add(
        self,
        point: Sequence[float],
        key: int,
        objective: float,
        violation: float,
        origin: tuple[str, float, Sequence[int]],
    ) -> int:
        """Store a sample and return its index. Only the engine calls this."""
        step, seconds, call_rows = origin
        self._origins.append([self._steps.setdefault(step, len(self._steps)), seconds, *call_rows])
        index = self._count
        self._count += 1
        self._rows.append([*point, self._index.setdefault(key, index), objective, violation])
        if math.isnan(objective):
            self.n_failed, self.reported_n_failed = self.n_failed + 1, self.reported_n_failed + 1
        elif violation <= self.tolerance:
            if objective < self.best_objective:
                self.best, self.best_objective = index, objective
            if self.reported_best is None or objective < self.reported(self.reported_best)[0]:
                self.reported_best = index
        else:
            if violation < self._least_violation:
                self.least_infeasible, self._least_violation = index, violation
            least = self.reported_least_infeasible
            if least is None or violation < self.reported(least)[1]:
                self.reported_least_infeasible = index
        return index

    def reported(self, index: int) -> tuple[float, float]:
        """Return a sample's objective and violation by the outputs as they were returned."""
        return self._reported.get(index) or tuple(self._rows.array[index, -2:].tolist())

    def is_set_aside(self, index: int) -> bool:
        return index in self._reported

    def set_aside(self, violations: Mapping[int, float | None]) -> None:
        """Let samples count as failed, each with a known violation or NaN. None undoes that."""
        rows, has_new_leader = self._rows.array, False
        for index, violation in violations.items():
            self.n_failed -= math.isnan(rows[index, -2])
            if violation is None:
                rows[index, -2:] = self._reported.pop(index, rows[index, -2:])
            else:
                self._reported[index] = self.reported(index)
                rows[index, -2:] = math.nan, violation
            self.n_failed += math.isnan(rows[index, -2])
            has_new_leader |= violation is None or index in (self.best, self.least_infeasible)
        if has_new_leader:
            is_infeasible = ~np.isnan(self.objectives) & ~self.feasible
            self.best, self.best_objective = _least(self.objectives, self.feasible)
            self.least_infeasible, self._least_violation = _least(self.violations, is_infeasible)
            self._penalty = (0, self._penalty[1])

    def origin(self, index: int) -> tuple[str, float, list[int]]:
        """The step that proposed a sample, its seconds, and its row in each black box's calls."""
        code, seconds, *rows = self._origins.array[index].tolist()
        return list(self._steps)[int(code)], seconds, [int(row) for row in rows]

    def state(self, sequence: CalculationSequence, index: int) -> list[float]:
        """The inputs and outputs of a sample whose calls succeeded."""
        state = sequence.blank_state(self.points[index].tolist())
        for box, row in zip(sequence.boxes, self._origins.array[index, 2:].astype(int).tolist()):
            box.inputs(state)
            if row != NOT_CALLED:
                state[box.outputs] = box.calls.outputs[row].tolist()
        return state

    def stated_errors(self, sequence: CalculationSequence, index: int) -> list[float]:
        """For each place of a sample's state, its known standard error or NaN."""
        errors = [math.nan] * len(sequence.known)
        for box, row in zip(sequence.boxes, self.call_rows[index].astype(int).tolist()):
            errors[box.outputs] = box.calls.measured.get(row, errors[box.outputs])
        return errors

    @property
    def points(self) -> np.ndarray:
        return self._rows.array[:, :-3]

    @property
    def call_rows(self) -> np.ndarray:
        """For each sample, its row in each black box's calls."""
        return self._origins.array[:, 2:]

    @property
    def first_at_same_point(self) -> np.ndarray:
        """For each sample, the index of the one that it replicates, or its own."""
        return self._rows.array[:, -3]

    @property
    def objectives(self) -> np.ndarray:
        return self._rows.array[:, -2]

    @property
    def violations(self) -> np.ndarray:
        return self._rows.array[:, -1]

    @property
    def feasible(self) -> np.ndarray:
        return self.violations <= self.tolerance

    @property
    def reported_feasible(self) -> np.ndarray:
        is_feasible = self.feasible
        for index, (_, violation) in self._reported.items():
            is_feasible[index] = violation <= self.tolerance
        return is_feasible

    @property
    def n_distinct(self) -> int:
        return len(self._index)

    def find(self, key: int) -> int | None:
        """The first sample with this key of ``Space.keys``."""
        return self._index.get(key)

    def known(self, points: np.ndarray) -> np.ndarray:
        """Which rows, once snapped to the space, have been simulated already."""
        keys = self.space.keys(self.space.snap(points))
        return np.array([key in self._index for key in keys], dtype=bool)

    def values(self, indices: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Merits: the objective where feasible, worse than the best where not, NaN on failure.

        The merits of infeasible samples shift as the run goes on, so read them afresh.
        """
        return self.merit(self.objectives[indices], self.violations[indices])

    def merit(self, objectives: np.ndarray, violations: np.ndarray) -> np.ndarray:
        """The merits that points with these objectives and violations would have."""
        infeasible = violations > self.tolerance
        if not infeasible.any():
            return objectives.copy()
        floor = self.best_objective if self.best is not None else -math.inf
        penalized = np.maximum(objectives, floor) + self.penalty_weight() * violations
        return np.where(infeasible, penalized, objectives)

    def penalty_weight(self) -> float:
        """A typical violation costs as much as the objective typically varies."""
        counted, weight = self._penalty
        if self._count > 1.1 * counted:
            objectives = self.objectives[~np.isnan(self.objectives)]
            violations = self.violations[self.violations > self.tolerance]
            if len(violations) and len(objectives):
                low, high = np.quantile(objectives, [0.1, 0.9])
                weight = float((high - low or abs(high) or 1.0) / np.median(violations))
                self._penalty = (self._count, weight)
        return weight

    def filled_values(self) -> np.ndarray:
        """``values()`` with a poor but ordinary merit for each failure, for models to be fitted."""
        values = self.values()
        failed = np.isnan(values)
        if failed.all():
            return np.zeros(len(values))
        if failed.any():
            nearest = self.space.distances(self.points[failed], self.points[~failed]).argmin(axis=1)
            values[failed] = np.maximum(values[~failed][nearest], np.median(values[~failed]))
        return values


def _least(values: np.ndarray, is_among: np.ndarray) -> tuple[int | None, float]:
    if not is_among.any():
        return None, math.inf
    index = int(np.where(is_among, values, math.inf).argmin())
    return index, float(values[index])
