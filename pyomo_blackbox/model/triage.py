"""Which samples the search takes for failures, and what it still knows of those.

In the taxonomy of Le Digabel and Wild, "A taxonomy of constraints in black-box simulation-based
optimization", a flag is a nonquantifiable constraint, and a sentinel reports a hidden one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_blackbox.model.algebra import Algebra, violations
from pyomo_blackbox.model.bounds import intervals_of, loosened
from pyomo_blackbox.model.inner_problem import InnerProblem
from pyomo_blackbox.model.samples import NOT_CALLED, Samples
from pyomo_blackbox.model.sequence import BlackBox, CalculationSequence
from pyomo_blackbox.subsolvers import CompiledExpressions
from pyomo_blackbox.subsolvers.intervals import Intervals

_Values = dict[int, list[float]]  # By the output's slot in a state.


class Triage:
    """Sets aside the samples of one configuration that have a failing flag or sentinel.

    A flag's value fails if it breaks a constraint whatever the rest is. A sentinel fails if it
    makes a sample worse than an ordinary value would.

    Attributes:
        flagged: The samples that are set aside although they have every other output.
        unexplained: The samples that failed though no call did, as where the algebra is undefined.
        has_unexplained_gap: Whether some sample lacked outputs, and broke no constraint with the
            others.
    """

    def __init__(
        self, algebra: Algebra, sequence: CalculationSequence, inner_problem: InnerProblem
    ) -> None:
        self._algebra, self._sequence, self._inner_problem = algebra, sequence, inner_problem
        self.flagged: set[int] = set()
        self.unexplained: list[int] = []
        self.has_unexplained_gap = False
        self._sentinels: _Values = {}
        self._levels: _Values = {}
        self._failing_levels: _Values = {}
        self._does_harm: dict[tuple[int, float], bool] = {}
        self._are_excluded: dict[tuple[int, float], bool] = {}
        self._measured: dict[tuple[int, bytes], float] = {}
        self._has_failing = False
        self._least_ordinary = math.inf  # The best objective that rests on no harmful sentinel.

    def review(self, samples: Samples) -> dict[int, float | None]:
        """Take in the newest sample, and return the argument for ``Samples.set_aside``.

        Earlier samples are in it too, if the newest has changed what is recognized.
        """
        newest, boxes = len(samples) - 1, self._sequence.boxes
        has_failed = math.isnan(samples.objectives[newest])
        if has_failed and not any(row in box.calls.failures for box, row in self._calls(samples)):
            self.unexplained.append(newest)
        is_revised = sum(box.readings.update() for box in boxes) and self._revise(samples)
        if not (is_revised or has_failed or self._has_failing):
            return {}
        if is_revised:
            self.flagged, self._least_ordinary = set(), math.inf
            for box in boxes:
                box.readings.explained.clear()
        indices = range(0 if is_revised else newest, newest + 1)
        states = {index: self._state(samples, index) for index in indices}
        for index, state in states.items():
            objective, violation = samples.reported(index)
            if violation <= samples.tolerance and not self._harmful(state):
                self._least_ordinary = min(self._least_ordinary, objective)
        verdicts = {index: self._judge(samples, index, state) for index, state in states.items()}
        return {i: v for i, v in verdicts.items() if v is not None or samples.is_set_aside(i)}

    def is_flagged(self, samples: Samples) -> np.ndarray:
        """Return which samples are among ``flagged``."""
        is_flagged = np.zeros(len(samples), dtype=bool)
        is_flagged[list(self.flagged)] = True
        return is_flagged

    def _calls(self, samples: Samples, index: int = -1) -> Iterator[tuple[BlackBox, int]]:
        calls = zip(self._sequence.boxes, samples.origin(index)[2])
        return ((box, row) for box, row in calls if row != NOT_CALLED)

    def _state(self, samples: Samples, index: int) -> np.ndarray:
        """Return a sample's state, with NaN for what is missing."""
        state = self._sequence.blank_state(samples.points[index].tolist())
        for box, row in self._calls(samples, index):
            box.inputs(state)
            state[box.outputs] = box.readings.returned_by(row)
        return np.array(state)

    def _harmful(self, state: np.ndarray) -> list[int]:
        """Return the slots at which a state has a sentinel that does harm."""
        coded = (slot for slot, codes in self._sentinels.items() if state[slot] in codes)
        return [slot for slot in coded if self._does_harm.get((slot, state[slot]))]

    def _judge(self, samples: Samples, index: int, state: np.ndarray) -> float | None:
        """Return the known violation of a sample that counts as failed, or NaN; else None."""
        (objective, violation), failing = samples.reported(index), self._harmful(state)
        flags = [s for s, levels in self._failing_levels.items() if state[s] in levels]
        if violation <= samples.tolerance and objective < self._least_ordinary < math.inf:
            return None  # It beats every ordinary point, so it may lie on a real plateau.
        if not (failing or flags or math.isnan(objective)):
            return None
        state[failing] = math.nan
        self._mark_misfed(samples, index, state)
        lacking = [(b, row) for b, row in self._calls(samples, index) if _lacks(b, state)]
        state[flags] = math.nan
        known = self._known_violation(samples, index, state) if lacking or flags else math.nan
        is_partial = bool(lacking) and not _lacks_all(self._sequence, state)
        self.has_unexplained_gap |= is_partial and not (flags or known > 0)
        if flags and not (lacking or math.isnan(objective)):
            self.flagged.add(index)
        for box, row in lacking if known > 0 else ():
            box.readings.explained.add(row)
        return known if failing or flags or known > 0 else None

    def _mark_misfed(self, samples: Samples, index: int, state: np.ndarray) -> None:
        """Blank the outputs of each call that was fed a value which the state lacks."""
        for box, row in self._calls(samples, index):
            if any(math.isnan(state[link.source]) for link in box.links):
                state[[link.target for link in box.links]] = state[box.outputs] = math.nan
                box.readings.misfed.add(row)

    def _known_violation(self, samples: Samples, index: int, state: np.ndarray) -> float:
        """Return the violation of the rows that a state has the outputs for, or NaN if none."""
        is_missing, inner_problem = np.isnan(state), self._inner_problem
        if _lacks_all(self._sequence, state):
            return math.nan
        if (key := (index, is_missing.tobytes())) not in self._measured:
            inner = None
            if inner_problem.indices:
                usual = np.ones(len(state))
                usual = usual if samples.best is None else self._state(samples, samples.best)
                filled = np.where(is_missing, usual, state).tolist()
                inner = inner_problem.solve(filled, simulated=False).inner
                inner = np.full(len(inner_problem.indices), np.nan) if inner is None else inner
            with np.errstate(all="ignore"):
                bodies = inner_problem.row_values(state.tolist(), inner)
            amounts = violations(self._algebra.rows, bodies)
            self._measured[key] = float(amounts[np.isfinite(amounts)].max(initial=0))
        return self._measured[key] if self._measured[key] > samples.tolerance else math.nan

    # Which values fail

    def _revise(self, samples: Samples) -> bool:
        """Decide which of the recognized values fail. Return whether the samples are affected."""
        before = self._failing()
        slots = [(box, box.outputs.start) for box in self._sequence.boxes]
        varying = [(box, first) for box, first in slots if box.varying]
        levels = {k + p: v for box, k in varying for p, v in box.readings.levels.items()}
        self._sentinels = {k + p: v for box, k in slots for p, v in box.readings.sentinels.items()}
        if levels != self._levels:
            self._levels, self._are_excluded = levels, {}
        found = {slot: self._failing_of(slot, samples) for slot in levels}
        self._failing_levels = {slot: values for slot, values in found.items() if values}
        for box, first in slots:
            for position, codes in box.readings.sentinels.items():
                for code in codes:
                    self._weigh(samples, box, position, code)
            own = range(first, box.outputs.stop)
            box.readings.failing = {s - first: v for s, v in self._failing().items() if s in own}
        self._has_failing = bool(self._failing())
        return self._failing() != before

    def _failing(self) -> _Values:
        failing = {slot: list(levels) for slot, levels in self._failing_levels.items()}
        for slot, codes in self._sentinels.items():
            if harmful := [code for code in codes if self._does_harm.get((slot, code))]:
                failing[slot] = failing.get(slot, []) + harmful
        return failing

    def _failing_of(self, slot: int, samples: Samples) -> list[float]:
        """Return the values of an output that make it a flag which has failed."""
        levels = self._levels[slot]
        if samples.reported_least_infeasible is None:
            return []
        if len(levels) == 1 and samples.reported_best is not None:
            return []
        failing = [level for level in levels if self._is_excluded(slot, level)]
        if len(failing) == len(levels) > 2:
            return []  # Their order may lead to a value that passes.
        if any(box.simulator.noisy for box in self._sequence.boxes) and len(failing) < len(levels):
            # A limit on a count, or one such as 0.1 on an output of 0 or 1, is meant for the mean.
            [passing, *others] = (level for level in levels if level not in failing)
            if others:
                return []
            for level in failing:
                rare, common = (passing + share * (level - passing) for share in (0.001, 0.49))
                if self._is_excluded(slot, common) and not self._is_excluded(slot, rare):
                    return []
        return failing

    def _is_excluded(self, slot: int, value: float) -> bool:
        """Whether intervals prove that no point with this value is feasible.

        Other outputs with few values are taken to stay among those, as in a sum of flags.
        """
        if (slot, value) not in self._are_excluded:
            algebra, known = self._algebra, self._sequence.known
            lower, upper = algebra.lower.copy(), algebra.upper.copy()
            lower[list(algebra.outputs)], upper[list(algebra.outputs)] = -np.inf, np.inf
            for other, levels in (self._levels | {slot: [value]}).items():
                lower[known[other]], upper[known[other]] = levels[0], levels[-1]
            is_excluded = self._intervals.narrow(lower, upper) is None
            if is_excluded and len(self._levels) > 1:
                # Another flag that has never passed must not put the blame on this one.
                lower[known[slot]], upper[known[slot]] = -np.inf, np.inf
                if self._intervals.narrow(lower, upper) is None:
                    lower[list(algebra.outputs)], upper[list(algebra.outputs)] = -np.inf, np.inf
                    lower[known[slot]] = upper[known[slot]] = value
                    is_excluded = self._intervals.narrow(lower, upper) is None
            self._are_excluded[slot, value] = is_excluded
        return self._are_excluded[slot, value]

    @cached_property
    def _intervals(self) -> Intervals:
        tolerance = self._inner_problem.tolerance
        return intervals_of(self._algebra, loosened(self._algebra.rows, tolerance))

    def _weigh(self, samples: Samples, box: BlackBox, position: int, code: float) -> None:
        """Find out whether a sentinel does harm, at the latest sample that has it."""
        slot, number = box.outputs.start + position, self._sequence.boxes.index(box)
        if self._does_harm.get((slot, code)):
            return
        rows = set(np.flatnonzero(box.readings.returned[:, position] == code).tolist())
        latest = (i for i in reversed(range(len(samples))) if samples.origin(i)[2][number] in rows)
        if (index := next(latest, None)) is None:
            return
        ordinary = self._ordinary(self._state(samples, index))
        coded = np.where(np.arange(len(ordinary)) == slot, code, ordinary)
        is_fed = any(link.source == slot for b in self._sequence.boxes for link in b.links)
        scores = [self._scores(state, samples.tolerance) for state in (ordinary, coded)]
        self._does_harm[slot, code] = is_fed or bool((scores[1] > scores[0]).any())

    def _ordinary(self, state: np.ndarray) -> np.ndarray:
        """Return a state with the nearest ordinary value for each sentinel and missing output."""
        for box in self._sequence.boxes:
            outputs = state[box.outputs]
            for position, values in enumerate(box.readings.returned.T):
                codes = box.readings.sentinels.get(position, [])
                if math.isnan(outputs[position]) or outputs[position] in codes:
                    values = values[~np.isnan(values) & ~np.isin(values, codes)]
                    ends = (values.min(), values.max()) if len(values) else (-1, 1)
                    outputs[position] = np.clip(np.nan_to_num(outputs[position], nan=1), *ends)
        return np.nan_to_num(state, nan=1)

    def _scores(self, state: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the violation and each objective at a state; infinite where undefined."""
        with np.errstate(all="ignore"):
            objective, violation, inner = self._inner_problem.solve(state.tolist(), None, False)
            inner = self._inner_problem.start if inner is None else inner
            further = self._further_objectives.values(np.r_[state, inner])
        scores = np.r_[np.maximum(violation, tolerance), objective, further]
        return np.where(np.isnan(scores), np.inf, scores)

    @cached_property
    def _further_objectives(self) -> CompiledExpressions:
        algebra, order = self._algebra, self._sequence.known + self._inner_problem.indices
        return CompiledExpressions([0.0, *algebra.further_objectives], algebra.variables(order))


def _lacks(box: BlackBox, state: np.ndarray) -> bool:
    return bool(np.isnan(state[box.outputs]).any())


def _lacks_all(sequence: CalculationSequence, state: np.ndarray) -> bool:
    return all(np.isnan(state[box.outputs]).all() for box in sequence.boxes)
