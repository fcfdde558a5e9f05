"""How well the repeated calls at a noisy answer pin it down."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.problem.feasibility import worst_rows
from pyomo_blackbox.problem.reading.algebra import violations
from pyomo_blackbox.search.estimates import Estimate, Verdict, deviations

# As shares of a value: scatter below these is left by roundoff, or by the solve of the algebra.
_ROUNDOFF, _SUBSOLVER = 1e-13, 1e-8
_MOST_CALLS = 200  # Enough for the deviation of a row.
_ENOUGH_CALLS = 6  # From here on, two errors cover about nine cases in ten.


@dataclass(frozen=True)
class Precision:
    """Standard errors: of the objective, of the outputs by name, and of the rows by position."""

    n_replications: int = 1
    standard_error: float | None = None
    output_errors: Mapping[str, float] = field(default_factory=dict)
    row_errors: Mapping[int, float] = field(default_factory=dict)
    notes: Sequence[str] = ()


def precision_of(
    problem: Problem, samples: Samples, estimate: Estimate, output_names: Sequence[str]
) -> Precision:
    """Return the standard errors that the repeated calls at a noisy answer give."""
    count = len(estimate.replicates)
    if count == 1:
        note = "The answer rests on one noisy call, so its error is unknown."
        return Precision(notes=[note, *_misses(problem, estimate)])

    def errors(values: np.ndarray, floor: float) -> list[float]:
        scatter = deviations(values)
        return (
            scatter * (scatter > floor * np.abs(values).max(axis=0)) / math.sqrt(count)
        ).tolist()

    floor = _SUBSOLVER if problem.completion.rest else _ROUNDOFF
    objective = errors(samples.objectives[estimate.replicates, None], floor)[0]
    outputs = errors(estimate.states[:, problem.boxes[0].outputs.start :], _ROUNDOFF)
    rows = [problem.completion.row_values(s, estimate.rest) for s in estimate.states[:_MOST_CALLS]]
    return Precision(
        count,
        objective,
        dict(zip(output_names, outputs)),
        dict(enumerate(errors(np.array(rows), _ROUNDOFF))),
        _misses(problem, estimate) + _caution(count) * any(outputs),
    )


def _caution(count: int) -> list[str]:
    """The deviation of a few calls is often far too small, which Student's t allows for."""
    if count >= _ENOUGH_CALLS:
        return []
    width = stdtrit(count - 1, 0.975)
    return [f"The errors rest on {count} calls, so allow {width:.1f} errors for 95 % confidence."]


def _misses(problem: Problem, estimate: Estimate) -> list[str]:
    """A sentence on the constraints that the mean outputs do not meet to the tolerance."""
    rows, bodies = (
        problem.algebra.rows,
        problem.completion.row_values(estimate.state, estimate.rest),
    )
    missed = worst_rows(rows, violations(rows, bodies), problem.tolerance)
    if not missed:
        return []
    amounts = ", ".join(f"{name} by {amount:.2g}" for name, amount in missed.items())
    if estimate.verdict is Verdict.HOLDS:
        return [f"The mean outputs miss {amounts}, which is within the error of the mean."]
    return [f"The mean outputs miss {amounts}. Noise can explain that; more calls would settle it."]
