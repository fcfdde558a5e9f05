"""The designs that no other dominates, kept in nearly linear time however many there are."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import moocore
import numpy as np

from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.front import zones
from pyomo_blackbox.simulation.columns import Columns

MOST_OUTLINED = 300  # Finding the gaps between so many designs takes quadratic time.


class Design(NamedTuple):
    """A sample with one choice of the other variables. ``values`` are in the minimized sense."""

    sample: int
    case: Configuration
    state: list[float]
    rest: np.ndarray | None
    values: np.ndarray


class Nondominated:
    """Designs are offered one by one, and ``update`` filters them together.

    Dominance is exact, and of equal designs the first stays. ``designs`` and ``values`` are the
    front at the last update. ``outline`` and ``outline_values`` are all of a small front, and an
    evenly spread part of a large one, with its ends.
    """

    def __init__(self, n_objectives: int) -> None:
        self.designs: list[Design] = []
        self.outline: list[Design] = []
        self.values = self.outline_values = np.empty((0, n_objectives))
        self.offered: list[Design] = []
        self._offered_values = Columns(n_objectives)
        self._is_outlined = np.empty(0, dtype=bool)
        self._bounds = np.full((1, n_objectives), np.inf)
        self._unsplit: list[np.ndarray] = []  # The outline's points that the bounds lack.

    def offer(self, design: Design) -> None:
        self.offered.append(design)
        self._offered_values.append(design.values.tolist())

    def n_as_good(self, values: np.ndarray) -> int:
        """How many designs, kept or offered, are no worse than this in any objective."""
        count = 0
        for table in (self.values, self._offered_values.array):
            is_as_good = table[:, 0] <= values[0]
            for column, value in zip(table.T[1:], values[1:]):
                is_as_good &= column <= value
            count += int(np.count_nonzero(is_as_good))
        return count

    def update(self) -> None:
        if not self.offered:
            return
        values = np.vstack([self.values, self._offered_values.array])
        is_kept = is_nondominated(values)
        is_new = np.arange(len(values)) >= len(self.designs)
        self.designs = list(compress(self.designs + self.offered, is_kept.tolist()))
        self.values = np.asfortranarray(values[is_kept])
        self._is_outlined = np.append(self._is_outlined, is_new[is_new])[is_kept]
        self._unsplit += list(values[is_kept & is_new])
        self.offered, self._offered_values = [], Columns(values.shape[1])
        is_crowded = self._is_outlined.sum() > MOST_OUTLINED
        if is_crowded or (len(self.designs) <= MOST_OUTLINED and not self._is_outlined.all()):
            self._is_outlined = _spread_evenly(self.values)
            self._bounds = np.full((1, values.shape[1]), np.inf)
            self._unsplit = list(self.values[self._is_outlined])
        self.outline = list(compress(self.designs, self._is_outlined.tolist()))
        self.outline_values = self.values[self._is_outlined]

    def bounds(self) -> np.ndarray:
        """The local upper bounds of the zones that the outline leaves."""
        for point in self._unsplit:
            self._bounds = zones.split(self._bounds, point)
        self._unsplit = []
        return self._bounds


def is_nondominated(values: np.ndarray) -> np.ndarray:
    """Which rows no other dominates, and no earlier one equals."""
    is_kept = np.zeros(len(values), dtype=bool)
    distinct, first = np.unique(values + 0.0, axis=0, return_index=True)
    is_kept[first] = moocore.is_nondominated(distinct)
    return is_kept


def ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each value's place in its column. Values that differ by less than an error share one."""
    places = np.empty(values.shape)
    for column, error, place in zip(values.T, errors.T, places.T):
        count, least, allowed = 0, -np.inf, 0.0
        for row in np.argsort(column, kind="stable").tolist():
            if column[row] - least > max(allowed, error[row]):
                count, least, allowed = count + 1, column[row], error[row]
            place[row] = count
    return places


def _spread_evenly(values: np.ndarray) -> np.ndarray:
    """Which rows make an outline with room to grow: the ends, then the farthest from all chosen."""
    is_chosen = np.full(len(values), len(values) <= MOST_OUTLINED)
    if is_chosen.all():
        return is_chosen
    width = np.ptp(values, axis=0)
    unit = (values - values.min(axis=0)) / np.where(width > 0, width, 1)
    ends, distances = values.argmin(axis=0).tolist(), np.full(len(values), np.inf)
    for _ in range(MOST_OUTLINED // 2):
        row = ends.pop() if ends else distances.argmax()
        is_chosen[row] = True
        distances = np.minimum(distances, ((unit - unit[row]) ** 2).sum(axis=1))
    return is_chosen
