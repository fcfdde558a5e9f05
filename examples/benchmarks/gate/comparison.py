"""The change from one revision to another over paired runs, with confidence intervals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.runs import Outcome

CONFIDENCE = 0.95
_LARGEST_GAP = 100.0  # In units of the accuracy wanted. An infeasible answer counts as this.

Pair = tuple[Outcome, Outcome]


class Change(NamedTuple):
    """The mean of paired differences, new minus base, and its confidence interval."""

    mean: float
    low: float
    high: float

    def as_ratio(self) -> str:
        """For differences of logarithms."""
        return "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(self))

    def as_difference(self) -> str:
        return "{:+.2f} ({:+.2f} to {:+.2f})".format(*self)


def change_in(measure: Callable[[Outcome], float], pairs: Sequence[Pair]) -> Change:
    """Student's interval, which is unbounded for a single pair."""
    differences = np.array([measure(new) - measure(base) for base, new in pairs])
    mean, count = float(differences.mean()), len(differences)
    if count < 2:
        return Change(mean, -math.inf, math.inf)
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * stats.sem(differences)
    return Change(mean, mean - reach, mean + reach)


class Comparison:
    """Paired runs of one kind of model. A run that gives up unsolved counts as twice its calls."""

    HEADER = ("Pairs", "Same calls", "Calls, new / base", "Solved", "Change", "Gap", "Overhead")

    def __init__(self, pairs: Sequence[Pair]) -> None:
        self.pairs = pairs
        self.crashes = sum(bool(new.error) and not base.error for base, new in pairs)
        self._finished = [pair for pair in pairs if pair[0].calls and pair[1].calls]
        self.calls = change_in(_log_calls, self._finished or pairs)
        self.solved = change_in(lambda outcome: outcome.solved_at is not None, pairs)
        self.gap = change_in(_log_gap, pairs)

    @property
    def is_loss(self) -> bool:
        """Whether a run newly crashed, or an interval lies wholly on the worse side."""
        return bool(self.crashes or self.calls.low > 0 or self.solved.high < 0 or self.gap.low > 0)

    def cells(self) -> list[str]:
        same = sum(base.fingerprint == new.fingerprint for base, new in self._finished)
        share = np.mean([new.solved_at is not None for _, new in self.pairs])
        overhead = change_in(_log_overhead, self._finished or self.pairs)
        return [
            str(len(self.pairs)),
            str(same),
            self.calls.as_ratio(),
            f"{share:.2f}",
            self.solved.as_difference(),
            self.gap.as_ratio(),
            f"{math.exp(overhead.mean):.2f}",
        ]


def _log_calls(outcome: Outcome) -> float:
    return math.log(outcome.solved_at or 2 * max(outcome.calls, 1))


def _log_gap(outcome: Outcome) -> float:
    gap = _LARGEST_GAP if outcome.value is None else outcome.value
    return math.log(min(max(gap, 1.0), _LARGEST_GAP))


def _log_overhead(outcome: Outcome) -> float:
    return math.log(max(outcome.own_seconds, 1e-6) / max(outcome.calls, 1))
