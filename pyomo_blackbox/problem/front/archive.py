"""The feasible designs of a run that no other dominates."""

from __future__ import annotations

from typing import NamedTuple

import moocore
import numpy as np

from pyomo_blackbox.problem.case import Case
from pyomo_blackbox.problem.completion.completion import Completed
from pyomo_blackbox.problem.front import zones
from pyomo_blackbox.problem.front.aim import AT_AN_END, Aim, AimedModel
from pyomo_blackbox.problem.front.zones import Gap, Scale
from pyomo_blackbox.subsolvers import seconds_left

# As shares of how much each objective varies over the feasible samples.
_ROUNDOFF = 1e-6  # A design that gains no more than this is no better.
_ONE_POINT = 1e-5  # A front within this is the common optimum of objectives that do not conflict.
_NARROWEST = 1e-4  # The least width of the scale, so that the search does not resolve roundoff.
# The least gain in hypervolume of one more completion of a sample. While calls are still being
# made it is larger, since a crowd of completions would hide the gaps that need a call.
_WORTH_KEEPING, WORTH_SHOWING = 1e-3, 5e-5
_CLEARLY = 1e-3  # Of the front's range, in every objective.
_STEPS = 65  # Along a line between two completions.


class Design(NamedTuple):
    """A sample with one choice of the other variables. ``values`` are in the minimized sense."""

    sample: int
    case: Case
    state: list[float]
    rest: np.ndarray | None
    values: np.ndarray


class Archive:
    """``recorded`` has the objectives of every sample as the history shows it; NaN if it failed.

    Where variables that no black box sees can trade one objective for another, a sample gives
    several designs. ``unbounded`` is the number of a later objective that they improve without end.
    """

    def __init__(self, n_objectives: int) -> None:
        self.designs: list[Design] = []
        self.values = np.empty((0, n_objectives))
        self.bounds = np.full((1, n_objectives), np.inf)  # Of the zones.
        self.recorded: list[np.ndarray] = []
        self.feasible: dict[int, Design] = {}
        self.unbounded: int | None = None
        self._bounded: set[Case] = set()
        self._reach: dict[int, list[np.ndarray]] = {}  # At each sample's first completions.
        self._models: dict[Case, AimedModel] = {}
        self._spread = np.ones(n_objectives)
        self._tried: set[tuple[tuple[float, ...], float]] = set()

    def model_of(self, case: Case) -> AimedModel:
        if case not in self._models:
            self._models[case] = AimedModel(case.problem)
        return self._models[case]

    def holds(self, index: int) -> bool:
        return any(design.sample == index for design in self.designs)

    def add(self, case: Case, state: list[float], completed: Completed) -> None:
        """Take the run's next sample."""
        index, count = len(self.recorded), self.values.shape[1]
        is_defined = np.isfinite(completed.objective)
        values = self.model_of(case).values(state, completed.rest) if is_defined else np.nan
        self.recorded.append(np.broadcast_to(values, count))
        if np.isfinite(values).all() and completed.violation <= case.problem.tolerance:
            design = Design(index, case, state, completed.rest, self.recorded[index])
            self.feasible[index] = design
            self._spread = _spread(np.array([each.values for each in self.feasible.values()]))
            self._offer(design)
            if case.problem.completion.has_freedom and self._is_bounded(design):
                self._reach[index] = [design.values]
                for objective in range(count):
                    self.complete(index, Aim.at_end(objective, self.scale()), 0)
                whole = Gap((), np.zeros(count), np.ones(count), np.empty(0))
                self.complete(index, Aim.into(whole, self.scale()))
                self.fill(1)

    def complete(self, index: int, aim: Aim, least_gain: float = _WORTH_KEEPING) -> bool:
        """Choose a sample's other variables anew, for an aim. True if that gave a design."""
        design = self.feasible.get(index)
        if design is None or design.rest is None or not design.case.problem.completion.has_freedom:
            return False
        model, scale = self.model_of(design.case), self.scale()
        rest = model.complete(design.state, design.rest, aim)
        if rest is None:
            return False
        values = model.values(design.state, rest)
        if len(reach := self._reach.setdefault(index, [])) < len(values) + 2:
            reach.append(values)
        is_worthwhile = zones.gain(scale(self.values), scale(values)) >= least_gain
        return is_worthwhile and self._offer(design._replace(rest=rest, values=values))

    def fill(self, count: int, least_gain: float = _WORTH_KEEPING) -> None:
        """Narrow so many of the widest gaps, with further completions of the samples near them."""
        is_free = any(model.problem.completion.has_freedom for model in self._models.values())
        for _ in range(count * is_free):
            scale = self.scale()
            gaps = zones.gaps(self.values, self.bounds, scale)
            gap = next((gap for gap in gaps if (gap.key, least_gain) not in self._tried), None)
            if gap is None or gap.promise < least_gain or not seconds_left():
                return
            self._tried.add((gap.key, least_gain))
            distances = np.abs(scale(self.values) - (gap.lower + gap.upper) / 2).max(axis=1)
            nearest = dict.fromkeys(self.designs[row].sample for row in np.argsort(distances))
            aim = Aim.into(gap, scale)
            likeliest = self._likeliest(aim, np.inf)
            for index in dict.fromkeys(likeliest + list(nearest)[: self.values.shape[1] + 1]):
                self.complete(index, aim, 0)

    def challenge(self) -> None:
        """Replace each design that a new completion of some sample should clearly dominate."""
        for design in list(self.designs) if self._reach else []:
            scale = self.scale()
            corner = scale(design.values)
            aim = Aim.into(Gap((), corner - 1, corner, np.empty(0)), scale)
            if seconds_left() and any(kept is design for kept in self.designs):
                for index in self._likeliest(aim, -_CLEARLY):
                    self.complete(index, aim, 0)

    def _likeliest(self, aim: Aim, bar: float) -> list[int]:
        """The sample that promises most for an aim, unless even that misses the bar."""
        promises = {index: _promise(reach, aim) for index, reach in self._reach.items()}
        return [i for i in sorted(promises, key=promises.__getitem__)[:1] if promises[i] < bar]

    def scale(self) -> Scale:
        """A design that gains a trifle in one objective at a vast price does not stretch it."""
        ideal, least = self.values.min(axis=0), _NARROWEST * self._spread
        width = np.ptp(self.values, axis=0) if len(self.values) > 1 else self._spread
        unit = (self.values - ideal) / np.maximum(width, least)
        tilted = unit + AT_AN_END / 10 * unit.sum(axis=1, keepdims=True)
        proper = self.values[moocore.is_nondominated(tilted)]
        width = proper.max(axis=0) - ideal if len(proper) > 1 else width
        return Scale(ideal, np.maximum(width, least))

    def hypervolume(self) -> float:
        """As a share of the box from the best values to the reference."""
        if not self.designs:
            return 0.0
        whole = zones.REFERENCE ** self.values.shape[1]
        return zones.hypervolume(self.scale()(self.values)) / whole

    def front(self) -> list[Design]:
        """Sorted by the first objective."""
        designs = [self.designs[i] for i in np.lexsort(self.values.T[::-1])]
        if designs and (np.ptp(self.values, axis=0) <= _ONE_POINT * self._spread).all():
            return designs[:1]
        return designs

    def _is_bounded(self, design: Design) -> bool:
        """Asked once in each case. The first objective is minimized at every sample anyway."""
        if design.case not in self._bounded and design.rest is not None:
            model = self.model_of(design.case)
            for objective in range(1, len(design.values)):
                if model.is_unbounded(design.state, design.rest, objective):
                    self.unbounded = objective
                    return False
            self._bounded.add(design.case)
        return True

    def _offer(self, design: Design) -> bool:
        slack = _ROUNDOFF * self._spread
        is_beaten = (self.values <= design.values + slack).all(axis=1)
        is_kept = ~(design.values <= self.values + slack).all(axis=1)
        is_better = (design.values <= self.values).all(axis=1) & (design.values < self.values).any(
            1
        )
        if not np.isfinite(design.values).all() or (is_beaten & ~is_better).any():
            return False
        self.designs = [self.designs[row] for row in np.flatnonzero(is_kept)] + [design]
        self.values = np.array([d.values for d in self.designs])
        self.bounds = zones.split(self.bounds, design.values)
        return True


def _promise(reach: list[np.ndarray], aim: Aim) -> float:
    """What a sample should give for an aim, on the lines between its first completions.

    Those are its ends and its middle, which can all be far from a gap that it fills best.
    """
    corners = np.array(reach)
    shares = np.linspace(0, 1, _STEPS)[:, None, None, None]
    levels = aim(shares * corners[:, None] + (1 - shares) * corners)
    return float(np.where(np.isnan(levels), np.inf, levels).min())


def _spread(values: np.ndarray) -> np.ndarray:
    """From the best value to the upper quartile, which an outlier does not move."""
    best = values.min(axis=0)
    spread = np.quantile(values, 0.75, axis=0) - best
    return np.where(spread > 0, spread, np.where(best != 0, np.abs(best), 1.0))
