"""The number by which a descent compares points that may be infeasible."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.contract import Search
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.region import Step


class Merit:
    """The exact penalty function objective + ``penalty`` violation, of samples by their index."""

    def __init__(self, search: Search) -> None:
        self._samples, self._tolerance = search.samples, search.problem.tolerance
        self._has_continuous = not search.space.is_discrete
        self.penalty = constants.FIRST_PENALTY * search.samples.penalty_weight()

    def __call__(self, index: int) -> float:
        """Infinite for a failed call."""
        merit = self.objective(index) + self.penalty * self.violation(index)
        return np.inf if np.isnan(merit) else merit

    def objective(self, index: int) -> float:
        return float(self._samples.objectives[index])

    def violation(self, index: int) -> float:
        """Zero within the tolerance."""
        violation = float(self._samples.violations[index])
        return 0.0 if violation <= self._tolerance else violation

    def predicted_gain(self, centre: int, step: Step) -> float:
        """The fall in merit, once the penalty is high enough that nearing feasibility is one.

        As in Nocedal and Wright, "Numerical Optimization", section 18.3.
        """
        price = step.objective - self.objective(centre)
        restored = self.violation(centre) - step.violation
        if restored > 0.01 * self.violation(centre):
            self._pay(price, restored)
        return self.penalty * restored - price

    def prefer(self, closer: int, other: int) -> None:
        """Raise the penalty until the sample that is ``closer`` to feasibility is the better."""
        price = self.objective(closer) - self.objective(other)
        self._pay(price, self.violation(other) - self.violation(closer))

    def _pay(self, price: float, restored: float) -> None:
        self.penalty = max(self.penalty, 2 * price / restored)

    def negligible_gain(self, centre: int) -> float:
        """A gain that is not worth a call, or that roundoff would hide."""
        objective = self.objective(centre)
        typical = np.nanmedian(np.abs(self._samples.objectives - objective))
        hidden = self._printed_precision() * abs(objective)
        return max(constants.NEGLIGIBLE_GAIN * min(typical, abs(objective)), hidden)

    def _printed_precision(self) -> float:
        """The relative roundoff of the objective: more than a float's if it has few digits."""
        latest = self._samples.objectives[-constants.PRINTED_SAMPLES :].tolist()
        if len(set(latest)) > 2 and self._has_continuous:
            for digits in range(1, 13):
                if all(float(f"{value:.{digits}g}") == value or value != value for value in latest):
                    return 0.5 * 10.0**-digits
        return 1e-13
