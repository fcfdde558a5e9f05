"""Outputs that say less than a smooth number: sentinels, outputs in steps, and missing values.

All are recognized from a black box's calls alone, and may be revised as more calls come.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.simulation.cache import CallLog

_HUGE = 1e19
LARGEST_LEVEL = 1e9  # IPOPT takes 1e19 for infinity, and loses its digits long before.
_EVERY_CALL, _GROWTH = 200, 1.1  # A longer record is read anew when it has grown by this factor.
_FINEST_GRID = 60  # Steps between the least and the largest value.


class Readings:
    """One black box's calls as the search reads them. Outputs are known by their positions.

    Args:
        features: Gives the features of calls from their inputs.
        is_whole: For each output, whether it was declared a Binary or an Integer.

    Attributes:
        sentinels: The codes that each output has returned in place of a value.
        levels: All values of each output that takes few.
        failing: The sentinels and levels that make a point a failure. ``Triage`` decides that.
        explained: The calls that lack an output, but broke a constraint that they did measure.
        misfed: The calls that got a sentinel as an input, and so say nothing.
    """

    def __init__(
        self,
        calls: CallLog,
        features: Callable[[np.ndarray], np.ndarray],
        noisy: bool,
        is_whole: Sequence[bool],
    ) -> None:
        self._calls, self._features, self._noisy, self._is_whole = calls, features, noisy, is_whole
        self.sentinels: dict[int, list[float]] = {}
        self.levels: dict[int, list[float]] = {}
        self.failing: dict[int, list[float]] = {}
        self.explained: set[int] = set()
        self.misfed: set[int] = set()
        self._returned, self._read_at = calls.outputs, 0

    @property
    def returned(self) -> np.ndarray:
        """The outputs as they were returned, one row a call, and NaN where there was none."""
        calls = self._calls
        if len(self._returned) != len(calls):
            partial = {r: f.partial_outputs for r, f in calls.failures.items() if f.partial_outputs}
            self._returned = calls.outputs.copy() if partial else calls.outputs
            if partial:
                self._returned[list(partial)] = list(partial.values())
        return self._returned

    def returned_by(self, row: int) -> Sequence[float]:
        failure = self._calls.failures.get(row)
        return (failure and failure.partial_outputs) or self._calls.outputs[row].tolist()

    def ordinary_outputs(self, row: int | None) -> list[float] | None:
        """Return a call's outputs, unless there is no call or one of them is not ``usable``."""
        outputs = None if row is None or row in self.misfed else self._calls.outputs_of(row)
        special = (*self.sentinels.items(), *self.failing.items())
        return None if outputs is None or any(outputs[p] in v for p, v in special) else outputs

    def update(self) -> bool:
        """Recognize sentinels and levels anew, if there are enough new calls.

        Return whether that was done, and there are or were any.
        """
        count, had_any = len(self._calls), bool(self.sentinels or self.levels)
        is_due = count > self._read_at and not _EVERY_CALL < count < _GROWTH * self._read_at
        if not (is_due and PARAMETERS.recognize_outputs):
            return False
        self._read_at, self.sentinels, self.levels = count, {}, {}
        returned = self.returned
        if self.misfed:
            returned = returned.copy()
            returned[list(self.misfed)] = np.nan
        for position in _suspects(returned):
            values = returned[:, position]
            if codes := find_sentinels(values):
                self.sentinels[position] = codes
            self._find_levels(position, np.where(np.isin(values, codes), np.nan, values))
        return had_any or bool(self.sentinels or self.levels)

    def _find_levels(self, position: int, values: np.ndarray) -> None:
        is_known = ~np.isnan(values)
        levels = find_levels(values[is_known], self._is_whole[position])
        if len(levels) > 1:
            inputs, values = self._features(self._calls.inputs[is_known]), values[is_known]
            if self._noisy and _differs_within(inputs, values):
                return  # It is a random count or event, whose mean is what matters.
            discrete = inputs[:, (inputs == np.rint(inputs)).all(axis=0)]
            if len(levels) > 2 and not _differs_within(discrete, values):
                return  # A function of discrete inputs alone, which regression serves well.
        if levels:
            self.levels[position] = levels

    @property
    def usable(self) -> np.ndarray:
        """The outputs that train the surrogates: ``returned`` less sentinels and failing levels."""
        if not (self.sentinels or self.failing):
            return self.returned
        usable = self.returned.copy()
        for position, values in (*self.sentinels.items(), *self.failing.items()):
            usable[np.isin(usable[:, position], values), position] = np.nan
        usable[list(self.misfed)] = np.nan
        return usable

    def training_outputs(self, centre: np.ndarray | None = None) -> np.ndarray:
        """Return ``usable``, with a constant for each output that has no other value to fit.

        So has one whose call nearest to the features ``centre`` gave a sentinel that does no harm.
        """
        usable, returned = self.usable, self.returned
        if not (self.sentinels or self.has_failed):
            return usable
        is_passed = ~np.isnan(returned)
        for position, values in self.failing.items():
            is_passed[:, position] &= ~np.isin(returned[:, position], values)
        is_passed[list(self.misfed)] = False
        rows, outputs = np.flatnonzero(is_passed.any(axis=1)), usable.copy()
        if centre is not None and self.sentinels and len(rows):
            inputs = self._features(self._calls.inputs[rows])
            extent = np.ptp(inputs, axis=0)
            distances = np.linalg.norm((inputs - centre) / np.where(extent > 0, extent, 1), axis=1)
            rows = rows[np.argsort(distances, kind="stable")]
        is_unknown = np.isnan(usable).all(axis=0)
        for position in {*np.flatnonzero(is_unknown).tolist(), *self.sentinels}:
            passed = returned[rows[is_passed[rows, position]], position]
            nearest = passed[0] if len(passed) else 1.0  # Few functions are undefined at one.
            is_flat = centre is not None and nearest in self.sentinels.get(position, ())
            if is_flat or is_unknown[position]:
                outputs[rows, position] = np.clip(nearest, -LARGEST_LEVEL, LARGEST_LEVEL)
        return outputs

    @property
    def has_failed(self) -> bool:
        return bool(self._calls.failures or self.failing)

    def verdicts(self) -> dict[int | None, np.ndarray]:
        """Return for each call 1 if it passed, 0 if it failed and NaN if it does not tell.

        There is an array for each flag, by its position, and under None for working at all.
        """
        returned = self.returned
        has_failed, found = np.isnan(returned).any(axis=1), dict[int | None, np.ndarray]()
        for position, failing in self.failing.items():
            values, codes = returned[:, position], self.sentinels.get(position, ())
            is_failing, is_coded = np.isin(values, failing), np.isin(values, codes)
            has_failed |= is_failing & is_coded
            if (is_failing & ~is_coded).any():
                found[position] = np.where(np.isnan(values) | is_coded, np.nan, ~is_failing)
        found[None] = np.where(has_failed, 0.0, 1.0)
        for verdict in found.values():
            verdict[list(self.misfed)] = np.nan
        return found


def without_sentinels(outputs: np.ndarray) -> np.ndarray:
    """Return a copy of calls' outputs, with NaN for each sentinel."""
    outputs = outputs.copy()
    for position in _suspects(outputs) if PARAMETERS.recognize_outputs else ():
        values = outputs[:, position]
        values[np.isin(values, find_sentinels(values))] = np.nan
    return outputs


def _suspects(outputs: np.ndarray) -> list[int]:
    """Return the outputs that have repeated a value, or had a huge one."""
    ordered = np.sort(outputs, axis=0)
    is_repeated = (ordered[1:] == ordered[:-1]).any(axis=0)
    return list(np.flatnonzero(is_repeated | (np.abs(ordered) >= _HUGE).any(axis=0)).tolist())


def find_sentinels(values: np.ndarray) -> list[float]:
    """Return the values of one output that look like codes, and stand far from all others."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_code = np.zeros(len(distinct), dtype=bool)
    for place in np.flatnonzero(np.abs(distinct) >= _HUGE):
        is_code[place] = counts[place] > 1 or _is_round(distinct[place])
    largest = np.abs(distinct[~is_code]).max(initial=0)
    is_code &= np.abs(distinct) / PARAMETERS.huge_sentinel_ratio > largest
    codes, distinct, counts = distinct[is_code].tolist(), distinct[~is_code], counts[~is_code]
    # Several codes may lie on one side, as -999 and -9999 do.
    for low, high in ((2, 0), (0, 2), (1, 1), (1, 0), (0, 1)):
        others = distinct[low : len(distinct) - high]
        ends = [*range(low), *range(len(distinct) - high, len(distinct))]
        if low + high <= len(distinct) and all(
            counts[i] > 1 and _is_apart(distinct[i], others) for i in ends
        ):
            return [*codes, *distinct[ends].tolist()]
    return codes


def _is_apart(value: float, others: np.ndarray) -> bool:
    """Whether a repeated value is a code beside these sorted others. Nines need less evidence."""
    is_nines = re.fullmatch(r"(-99|999)9*(\.9+|\.25|\.0)", repr(float(value))) is not None
    if not len(others):
        return is_nines
    gap, extent = max(others[0] - value, value - others[-1]), others[-1] - others[0]
    if is_nines:
        return bool(gap > PARAMETERS.sentinel_gaps[0] * extent)
    is_plain = _is_round(value) or value == round(value)
    return bool(is_plain and len(others) > 3 and gap > PARAMETERS.sentinel_gaps[1] * extent)


def _is_round(value: float) -> bool:
    """Whether a number has few digits, is all nines, or is the largest that a computer holds."""
    digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(digits) <= 3 or set(digits) == {"9"} or digits in ("340282", "179769")


def find_levels(values: np.ndarray, is_declared_whole: bool) -> list[float]:
    """Return all of an output's values if it takes few, and none if it does not.

    They must repeat, and be whole numbers or lie on a coarse grid. An output that is flat only in
    places, as one that is cut off at zero, has neither.
    """
    levels, counts = np.unique(values, return_counts=True)
    if len(values) < (len(levels) + 1 if is_declared_whole else max(2 * len(levels), 4)):
        return []
    if len(levels) > PARAMETERS.most_flag_values:
        return []
    if len(levels) == 1 or (levels == np.rint(levels)).all() or counts.min() > 1:
        return list(levels.tolist())
    steps = (levels - levels[0]) / np.diff(levels).min()
    is_on_grid = steps[-1] <= _FINEST_GRID and (np.abs(steps - np.rint(steps)) < 1e-3).all()
    return list(levels.tolist()) if is_on_grid and len(levels) > 2 else []


def _differs_within(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether some rows have equal keys and different values."""
    keys = np.column_stack([np.zeros(len(values)), keys])
    return len(np.unique(np.column_stack([keys, values]), axis=0)) > len(np.unique(keys, axis=0))
