"""The points of the contending regions, and their replications."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.problem import Samples

# A point whose first calls all failed is taken to lie where the simulator does not work.
_FAILURES_TO_GIVE_UP = 3


@dataclass(frozen=True)
class Estimates:
    """For each point ĝ, and the g_* and g^* of step 2; infinite where no call has worked."""

    mean: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


class Pool:
    """Points and calls as indices into ``Samples``: 9 bytes a point and 8 a call.

    For each point, ``first`` is its first call, ``region`` the position of its region among the
    contending ones, and ``drawn`` whether it counts as a uniform draw.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self.first = np.empty(0, dtype=np.int32)
        self.region = np.empty(0, dtype=np.int32)
        self.drawn = np.empty(0, dtype=bool)
        self._owners = [np.empty(0, dtype=np.int32)]
        self._calls = [np.empty(0, dtype=np.int32)]

    def __len__(self) -> int:
        return len(self.first)

    def points(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._samples.points[self.first[which]]

    def add_points(self, calls: np.ndarray, regions: np.ndarray, drawn: bool = True) -> None:
        """Take in new points by their first calls. Rejected ones are left out."""
        made = calls >= 0
        calls, regions = calls[made], regions[made]
        self.add_calls(calls, len(self) + np.arange(len(calls)))
        self.first = np.concatenate([self.first, calls.astype(np.int32)])
        self.region = np.concatenate([self.region, regions.astype(np.int32)])
        self.drawn = np.concatenate([self.drawn, np.full(len(calls), drawn)])

    def add_calls(self, calls: np.ndarray, owners: np.ndarray) -> None:
        made = calls >= 0
        self._calls.append(calls[made].astype(np.int32))
        self._owners.append(owners[made].astype(np.int32))

    def _ledger(self) -> tuple[np.ndarray, np.ndarray]:
        """Every call, and the point that it belongs to."""
        if len(self._calls) > 1:
            self._calls = [np.concatenate(self._calls)]
            self._owners = [np.concatenate(self._owners)]
        return self._calls[0], self._owners[0]

    def draws(self, n_regions: int) -> np.ndarray:
        """The number of uniform points in each region."""
        return np.bincount(self.region[self.drawn], minlength=n_regions)

    def successes(self) -> np.ndarray:
        calls, owners = self._ledger()
        return np.bincount(owners[~np.isnan(self._samples.objectives[calls])], minlength=len(self))

    def short_of(self, replications: int) -> np.ndarray:
        """The points with fewer successful calls than this that are worth another try."""
        successes = self.successes()
        failures = np.bincount(self._ledger()[1], minlength=len(self)) - successes
        patience = _FAILURES_TO_GIVE_UP * (successes + 1)
        return np.flatnonzero((successes < replications) & (failures < patience))

    def estimates(self) -> Estimates:
        """Of the merit; of the violation as long as the run has no feasible sample."""
        samples = self._samples
        calls, owners = self._ledger()
        values = samples.violations[calls] if samples.best is None else samples.values(calls)
        worked = np.isfinite(values)
        values, owners = values[worked], owners[worked]
        counts = np.bincount(owners, minlength=len(self))
        mean = np.bincount(owners, values / counts[owners], minlength=len(self))
        least, greatest = np.full(len(self), np.inf), np.full(len(self), -np.inf)
        np.minimum.at(least, owners, values)
        np.maximum.at(greatest, owners, values)
        return Estimates(np.where(counts, mean, np.inf), least, np.where(counts, greatest, np.inf))

    def by_region(self, n_regions: int) -> list[np.ndarray]:
        """The points of each region."""
        order = np.argsort(self.region, kind="stable")
        return np.split(order, np.searchsorted(self.region[order], np.arange(1, n_regions)))

    def regroup(self, regions: np.ndarray) -> None:
        """Move each point to a new region, and forget those for which that is -1."""
        calls, owners = self._ledger()
        kept = regions >= 0
        self._calls = [calls[kept[owners]]]
        self._owners = [(np.cumsum(kept, dtype=np.int32) - 1)[owners[kept[owners]]]]
        self.first, self.drawn = self.first[kept], self.drawn[kept]
        self.region = regions[kept].astype(np.int32)
