"""The feasible designs of a run that no other dominates."""

from __future__ import annotations

from itertools import chain, compress, islice

import moocore
import numpy as np

from pyomo_blackbox.problem.completion.completion import UNDEFINED, Completed
from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.front import zones
from pyomo_blackbox.problem.front.aim import AT_AN_END, Aim, AimedModel
from pyomo_blackbox.problem.front.nondominated import (
    MOST_OUTLINED,
    Design,
    Nondominated,
    is_nondominated,
    ranks,
)
from pyomo_blackbox.problem.front.zones import Gap, Scale
from pyomo_blackbox.simulation.columns import Columns
from pyomo_blackbox.subsolvers import seconds_left

# As shares of how much each objective varies over the feasible samples.
_LARGEST_ERROR = 1e-6  # Of a subsolver. A further completion must gain more, too.
_ONE_POINT = 1e-5  # A front within this may be the optimum of objectives that do not conflict.
_NARROWEST = 1e-4  # The least width of the scale, so that the search does not resolve roundoff.
# The least gain in hypervolume of one more completion of a sample. While calls are still being
# made it is larger, since a crowd of completions would hide the gaps that need a call.
_WORTH_KEEPING, WORTH_SHOWING = 1e-3, 5e-5
_CLEARLY = 1e-3  # Of the front's range, in every objective.
_STEPS = 65  # Along a line between two completions.
_MOST_COMPARED = 100  # Samples whose lines are searched for one aim.
_SAME_INPUTS = 1e-2  # Of each continuous input's range.
_LAG = 0.1  # The share of a large front, or of many samples, that the scale may not have seen yet.


class Archive:
    """``recorded`` has the objectives of every sample as the history shows it; NaN if it failed.

    Where variables that no black box sees can trade one objective for another, a sample gives
    several designs. ``unbounded`` is the number of a later objective that they improve without end.
    """

    def __init__(self, n_objectives: int) -> None:
        self._n_objectives = n_objectives
        self._front = Nondominated(n_objectives)
        self.recorded: list[np.ndarray] = []
        self.feasible: dict[int, Design] = {}
        self.unbounded: int | None = None
        self._bounded: set[Configuration] = set()
        self._reach: dict[int, list[np.ndarray]] = {}  # At each sample's first completions.
        self._models: dict[Configuration, AimedModel] = {}
        self._ideals: dict[int, np.ndarray] = {}  # The best values of each reach.
        self._feasible_values = Columns(n_objectives)
        self._last_spread = (0, np.ones(n_objectives))  # With the number of samples that gave it.
        self._n_latest = 0  # The designs offered since the latest sample came.
        self._tried: set[tuple[tuple[float, ...], float]] = set()

    def model_of(self, case: Configuration) -> AimedModel:
        if case not in self._models:
            self._models[case] = AimedModel(case.problem)
        return self._models[case]

    @property
    def current(self) -> Nondominated:
        """The front with every design so far."""
        self._front.update()
        return self._front

    @property
    def designs(self) -> list[Design]:
        return self.current.designs

    def best_values(self, index: int) -> np.ndarray:
        """Each objective's best over a sample's first completions."""
        return self._ideals.get(index, self.recorded[index])

    def holds(self, index: int) -> bool:
        """Whether the latest sample has a design on the front."""
        front = self._front
        latest = chain(reversed(front.offered), reversed(front.designs))
        own = islice(latest, self._n_latest)
        return any(d.sample == index and front.n_as_good(d.values) == 1 for d in own)

    def add(
        self, case: Configuration, state: list[float], completed: Completed | None
    ) -> Completed:
        """Take the run's next sample, with None if a call failed. Returns its completion."""
        index, count, model = len(self.recorded), self._n_objectives, self.model_of(case)
        self._n_latest = 0
        completed = UNDEFINED if completed is None else model.defined(state, completed)
        is_defined = np.isfinite(completed.objective)
        values = model.values(state, completed.rest) if is_defined else np.full(count, np.nan)
        self.recorded.append(values)
        if is_defined and completed.violation <= case.problem.tolerance:
            self.feasible[index] = design = Design(index, case, state, completed.rest, values)
            self._feasible_values.append(values.tolist())
            self._offer(design)
            if case.problem.completion.has_freedom and self._is_bounded(design):
                self._extend_reach(index, values)
                for objective in range(count):
                    self.complete(index, Aim.at_end(objective, self.scale()), 0)
                whole = Gap((), np.zeros(count), np.ones(count), np.empty(0))
                self.complete(index, Aim.into(whole, self.scale()))
                self.fill(int(len(self._front.designs) <= MOST_OUTLINED))
        return completed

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
        if not np.isfinite(values).all():
            return False
        self._extend_reach(index, values)
        if zones.gain(scale(self._recent().outline_values), scale(values)) < least_gain:
            return False
        if not self._is_news(design, rest, values):
            return False
        self._offer(design._replace(rest=rest, values=values))
        return True

    def fill(self, count: int, least_gain: float = _WORTH_KEEPING) -> None:
        """Narrow so many of the widest gaps, with further completions of the samples near them."""
        is_free = any(model.problem.completion.has_freedom for model in self._models.values())
        for _ in range(count * is_free):
            front, scale = self.current, self.scale()
            gaps = zones.gaps(front.outline_values, front.bounds(), scale)
            gap = next((gap for gap in gaps if (gap.key, least_gain) not in self._tried), None)
            if gap is None or gap.promise < least_gain or not seconds_left():
                return
            self._tried.add((gap.key, least_gain))
            distances = np.abs(scale(front.outline_values) - (gap.lower + gap.upper) / 2).max(
                axis=1
            )
            nearest = dict.fromkeys(front.outline[row].sample for row in np.argsort(distances))
            aim = Aim.into(gap, scale)
            likeliest = self._likeliest(aim, np.inf)
            for index in dict.fromkeys(likeliest + list(nearest)[: self._n_objectives + 1]):
                self.complete(index, aim, 0)

    def challenge(self) -> None:
        """Replace each outlined design that a new completion should clearly dominate."""
        for design in self.current.outline if self._reach else []:
            scale = self.scale()
            corner = scale(design.values)
            aim = Aim.into(Gap((), corner - 1, corner, np.empty(0)), scale)
            if seconds_left() and self._front.n_as_good(design.values) == 1:
                for index in self._likeliest(aim, -_CLEARLY):
                    self.complete(index, aim, 0)

    def _likeliest(self, aim: Aim, bar: float) -> list[int]:
        """The sample that promises most for an aim, unless even that misses the bar."""
        if not self._ideals:
            return []
        indices, lower_bounds = list(self._ideals), aim(np.array(list(self._ideals.values())))
        likeliest = []
        for row in np.argsort(lower_bounds, kind="stable")[:_MOST_COMPARED]:
            if lower_bounds[row] >= bar:
                break
            if (promise := _promise(self._reach[indices[row]], aim)) < bar:
                likeliest, bar = [indices[row]], promise
        return likeliest

    def scale(self) -> Scale:
        """A design that gains a trifle in one objective at a vast price does not stretch it."""
        values, spread = self._recent().outline_values, self._spread()
        ideal, least = values.min(axis=0), _NARROWEST * spread
        width = np.ptp(values, axis=0) if len(values) > 1 else spread
        unit = (values - ideal) / np.maximum(width, least)
        tilted = unit + AT_AN_END / 10 * unit.sum(axis=1, keepdims=True)
        proper = values[moocore.is_nondominated(tilted)]
        width = proper.max(axis=0) - ideal if len(proper) > 1 else width
        return Scale(ideal, np.maximum(width, least))

    def hypervolume(self) -> float:
        """As a share of the box from the best values to the reference."""
        if not self.designs:
            return 0.0
        whole = zones.REFERENCE**self._n_objectives
        return zones.hypervolume(self.scale()(self._front.values)) / whole

    def front(self) -> list[Design]:
        """Sorted by the first objective. No design owes its place to a subsolver's error."""
        values = self.current.values
        order = np.lexsort(values.T[::-1])
        designs = [self._front.designs[row] for row in order]
        if not designs or self._is_one_point():
            return designs[:1]
        errors = np.array([self.model_of(d.case).errors(d.state, d.rest) for d in designs])
        places = ranks(values[order], np.minimum(errors, _LARGEST_ERROR * self._spread()))
        return list(compress(designs, is_nondominated(places)))

    def _is_one_point(self) -> bool:
        """Whether the front is only the last steps toward a common optimum."""
        designs, values = self._front.designs, self._front.values
        case, is_narrow = designs[0].case, np.ptp(values, axis=0) <= _ONE_POINT * self._spread()
        if not is_narrow.all() or any(design.case is not case for design in designs):
            return False
        space, integer = case.problem.space, case.problem.algebra.integer
        apart = np.ptp([design.state[: space.n] for design in designs], axis=0)
        is_whole = integer[case.problem.completion.rest]
        wholes = {tuple(d.rest[is_whole]) for d in designs if d.rest is not None}
        allowed = np.where(space.discrete, 0, _SAME_INPUTS * space.width)
        return len(wholes) <= 1 and bool((apart <= allowed).all())

    def _recent(self) -> Nondominated:
        """The front, which may lack its latest designs if it is large."""
        size = len(self._front.designs)
        is_due = size <= MOST_OUTLINED or len(self._front.offered) > _LAG * size
        return self.current if is_due else self._front

    def _spread(self) -> np.ndarray:
        """From each best value to the upper quartile, which an outlier does not move."""
        values, (seen, spread) = self._feasible_values.array, self._last_spread
        if len(values) > seen * (1 + _LAG * (seen > MOST_OUTLINED)):
            best = values.min(axis=0)
            spread = np.quantile(values, 0.75, axis=0) - best
            spread = np.where(spread > 0, spread, np.where(best != 0, np.abs(best), 1.0))
            self._last_spread = len(values), spread
        return spread

    def _extend_reach(self, index: int, values: np.ndarray) -> None:
        if len(reach := self._reach.setdefault(index, [])) < len(values) + 2:
            reach.append(values)
            self._ideals[index] = np.min(reach, axis=0)

    def _is_news(self, design: Design, rest: np.ndarray, values: np.ndarray) -> bool:
        """Whether a further completion dominates its sample's first, or gains beyond its error."""
        if self._front.n_as_good(values):
            return False
        errors = self.model_of(design.case).errors(design.state, rest)
        doubted = values + np.minimum(errors, _LARGEST_ERROR * self._spread())
        return bool((values <= design.values).all()) or not self._front.n_as_good(doubted)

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

    def _offer(self, design: Design) -> None:
        self._front.offer(design)
        self._n_latest += 1


def _promise(reach: list[np.ndarray], aim: Aim) -> float:
    """What a sample should give for an aim, on the lines between its first completions.

    Those are its ends and its middle, which can all be far from a gap that it fills best.
    """
    corners = np.array(reach)
    shares = np.linspace(0, 1, _STEPS)[:, None, None, None]
    levels = aim(shares * corners[:, None] + (1 - shares) * corners)
    return float(np.where(np.isnan(levels), np.inf, levels).min())
