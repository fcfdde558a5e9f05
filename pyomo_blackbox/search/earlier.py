"""The exploration that earlier runs have done, which a search that begins anew need not repeat.

A local search needs no such record: its surrogates see all calls, and it goes on where they end.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict

import numpy as np

from pyomo_blackbox.model import Configuration
from pyomo_blackbox.model.samples import Samples
from pyomo_blackbox.simulation.journal_lines import ADDED

REPLICATION = "replication"
GIVEN = "initial data"  # The step of a table's rows, which does not say why they were simulated.
_APART = 0.02  # Of each range: a point that is nearer to an earlier one explores nothing.
_MOST_GIVEN = 2000  # Finding those that explore takes quadratic time.


class EarlierSamples:
    """Counts the samples from before a search toward its designs, restarts and tests.

    Each counts once, for the step that proposed it. Where the step is unknown, one that lay apart
    from all before it counts for any, if the run ``counts_given`` data.
    """

    def __init__(self) -> None:
        self.counts_given = False
        self.begin(0)

    def begin(self, n_samples: int) -> None:
        """Hear that a search begins, when the run has so many samples."""
        self._n_samples = n_samples
        self._steps: dict[Configuration, defaultdict[str, list[int]]] = {}
        self._counts: dict[Configuration, int] = {}
        self._taken: Counter[tuple[Configuration, str]] = Counter()

    def of_step(self, configuration: Configuration, step: str) -> list[int]:
        """Return a configuration's samples that count for a step, oldest first."""
        steps = self._by_step(configuration)
        return sorted(steps[step] + steps[GIVEN])

    def last_replicates(self, configuration: Configuration) -> list[int]:
        """Return the samples that may have replicated the last point that a search asked for."""
        samples = configuration.samples
        steps = [samples.origin(own)[0] for own in range(self.count(configuration))]
        asked = [own for own, step in enumerate(steps) if step != ADDED]
        if not asked or steps[asked[-1]] not in (REPLICATION, GIVEN):
            return []
        is_there = (samples.points == samples.points[asked[-1]]).all(axis=1)
        return [own for own in asked if is_there[own] and steps[own] in (REPLICATION, GIVEN)]

    def count(self, configuration: Configuration) -> int:
        """Return the number of a configuration's samples; zero if all are from a plain table."""
        self._by_step(configuration)
        return self._counts[configuration]

    def take(self, configuration: Configuration, step: str, wanted: int) -> int:
        """Count up to so many samples toward a step, and return how many there were."""
        found = 0
        for source in (step, GIVEN):
            left = len(self._by_step(configuration)[source]) - self._taken[configuration, source]
            self._taken[configuration, source] += (taken := min(left, wanted - found))
            found += taken
        return found

    def _by_step(self, configuration: Configuration) -> defaultdict[str, list[int]]:
        if configuration not in self._steps:
            samples, steps = configuration.samples, defaultdict[str, list[int]](list)
            count = bisect_left(configuration.indices, self._n_samples)
            for own in range(count):
                steps[samples.origin(own)[0]].append(own)
            self._counts[configuration] = count * (self.counts_given or len(steps[GIVEN]) < count)
            given = steps[GIVEN][:_MOST_GIVEN] if self.counts_given else []
            steps[GIVEN] = [own for own in given if isolation(samples, own) > _APART]
            # The first of them stand for the first design, which goes by the number of samples.
            for step in ("design", GIVEN):
                steps[step] = [own for own in steps[step] if own >= 2 * (samples.space.n + 1)]
            self._steps[configuration] = steps
        return self._steps[configuration]


def isolation(samples: Samples, index: int) -> float:
    """Return a sample's distance from the nearest before it, in the maximum norm."""
    offsets = samples.space.offsets(samples.points[:index], samples.points[index])
    return float(np.abs(offsets).max(axis=1, initial=0).min(initial=np.inf))
