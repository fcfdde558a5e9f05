"""The Pareto archive: the feasible designs of a run that no other dominates."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from itertools import chain, compress, islice
from typing import NamedTuple

import moocore
import numpy as np

from pyomo_blackbox.model.configuration import Configuration
from pyomo_blackbox.model.inner_problem import UNDEFINED, InnerSolution
from pyomo_blackbox.model.pareto import zones
from pyomo_blackbox.model.pareto.scalarization import AT_AN_ANCHOR, Scalarization, VectorObjective
from pyomo_blackbox.model.pareto.zones import Scale
from pyomo_blackbox.simulation.columns import Columns
from pyomo_blackbox.subsolvers import seconds_left

MOST_OUTLINED = 300  # Finding the zones between so many designs takes quadratic time.
# As shares of how much each objective varies over the feasible samples.
_LARGEST_ERROR = 1e-6  # Of a subsolver. A further inner optimum must gain more, too.
_ONE_POINT = 1e-5  # A front within this may be the optimum of objectives that do not conflict.
_NARROWEST = 1e-4  # The least width of the scale, so that the search does not resolve roundoff.
# The least gain in hypervolume of a sample's further inner optimum. While calls are still being
# made it is larger, since a crowd of such optima would hide the zones that need a call.
_WORTH_KEEPING, WORTH_SHOWING = 1e-3, 5e-5
_CLEARLY = 1e-3  # Of the front's range, in every objective.
_CHALLENGERS = 4  # Samples that are completed anew against one design, at most.
_STEPS = 65  # Along a line between two inner optima.
_MOST_COMPARED = 100  # Samples whose lines are searched for one scalarization.
_SAME_INPUTS = 1e-2  # Of each continuous input's range.
_LAG = 0.1  # The share of a large front, or of many samples, that the scale may not have seen yet.


class Design(NamedTuple):
    """A sample with one choice of the inner variables. ``values`` are in the minimized sense."""

    sample: int
    configuration: Configuration
    state: list[float]
    inner: np.ndarray | None
    values: np.ndarray

    @property
    def point(self) -> np.ndarray:
        """The searched variables of its configuration."""
        return np.array(self.state[: self.configuration.problem.space.n])


class Nondominated:
    """A nondominated set, kept in nearly linear time: ``update`` filters all offers together.

    Dominance is exact, and of equal designs the first stays. ``designs`` and ``values`` are the
    front at the last update. ``outline`` and ``outline_values`` are all of a small front, and an
    evenly spread part of a large one, with its anchor points.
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
        """Return how many designs, kept or offered, are no worse than this in any objective."""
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


class Archive:
    """Takes in a run's samples, and keeps their Pareto front.

    Where inner variables can trade one objective for another, a sample gives several designs.

    Attributes:
        recorded: The objectives of every sample as the history shows it; NaN if it failed.
        feasible: The first design of each feasible sample, by its index.
        unbounded: The number of a later objective that the inner variables improve without end.
    """

    def __init__(self, n_objectives: int) -> None:
        self._n_objectives = n_objectives
        self._front = Nondominated(n_objectives)
        self.recorded: list[np.ndarray] = []
        self.feasible: dict[int, Design] = {}
        self.unbounded: int | None = None
        self._hidden: set[int] = set()  # Samples with a sentinel, which would ruin the scale.
        self._hidden_designs: list[Design] = []
        self._bounded: set[Configuration] = set()
        self._inner_optima: dict[int, list[np.ndarray]] = {}  # The first ones of each sample.
        self._objectives_of: dict[Configuration, VectorObjective] = {}
        self._ideals: dict[int, np.ndarray] = {}  # The best values among those.
        self._feasible_values = Columns(n_objectives)
        self._last_spread = (0, np.ones(n_objectives))  # With the number of samples that gave it.
        self._n_latest = 0  # The designs offered since the latest sample came.
        self._tried: set[tuple[tuple[float, ...], float]] = set()

    def copy(self) -> Archive:
        """Return an archive of the same designs, which changes apart from this one."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(part) for name, part in vars(self).items()})
        vars(other._front).update({name: copy.copy(p) for name, p in vars(self._front).items()})
        other._inner_optima = {index: list(own) for index, own in self._inner_optima.items()}
        return other

    def objectives_of(self, configuration: Configuration) -> VectorObjective:
        if configuration not in self._objectives_of:
            self._objectives_of[configuration] = VectorObjective(configuration.problem)
        return self._objectives_of[configuration]

    @property
    def current(self) -> Nondominated:
        """The front with every design so far."""
        self._front.update()
        return self._front

    @property
    def designs(self) -> list[Design]:
        return self.current.designs

    def best_values(self, index: int) -> np.ndarray:
        """Return each objective's best over a sample's first inner optima."""
        return self._ideals.get(index, self.recorded[index])

    def holds(self, index: int) -> bool:
        """Whether the latest sample has a design on the front."""
        front = self._front
        latest = chain(reversed(front.offered), reversed(front.designs))
        own = islice(latest, self._n_latest)
        return any(d.sample == index and front.n_as_good(d.values) == 1 for d in own)

    def add(
        self, configuration: Configuration, state: list[float], solution: InnerSolution | None
    ) -> InnerSolution:
        """Take the run's next sample, with None if a call failed. Return its inner solution."""
        index = len(self.recorded)
        count = self._n_objectives
        objectives = self.objectives_of(configuration)
        self._n_latest = 0
        solution = UNDEFINED if solution is None else objectives.defined(state, solution)
        is_defined = np.isfinite(solution.objective)
        values = objectives.values(state, solution.inner) if is_defined else np.full(count, np.nan)
        self.recorded.append(values)
        if is_defined and solution.violation <= configuration.problem.tolerance:
            self.feasible[index] = design = Design(
                index, configuration, state, solution.inner, values
            )
            self._feasible_values.append(values.tolist())
            self._offer(design)
            if configuration.problem.inner_problem.has_freedom and self._is_bounded(design):
                self._note_inner_optimum(index, values)
                for objective in range(count):
                    self.reoptimize(index, Scalarization.at_anchor(objective, self.scale()), 0)
                middle = Scalarization.into_box(np.zeros(count), np.ones(count), self.scale())
                self.reoptimize(index, middle)
                self.fill(int(len(self._front.designs) <= MOST_OUTLINED))
        return solution

    def set_aside(self, indices: Iterable[int]) -> None:
        """Keep these samples off the front and let all others back, unless none would be left."""
        hidden = set(indices)
        hidden = hidden if len(hidden) < len(self.feasible) else set()
        if hidden != self._hidden:
            designs = self.designs + self._hidden_designs + list(self.feasible.values())
            self._front = Nondominated(self._n_objectives)
            self._hidden, self._hidden_designs = hidden, []
            for design in {id(design): design for design in designs}.values():
                self._offer(design)
            self._feasible_values, self._last_spread = Columns(self._n_objectives), (0, np.ones(0))
            for index in self.feasible.keys() - hidden:
                self._feasible_values.append(self.feasible[index].values.tolist())

    def reoptimize(
        self, index: int, scalarization: Scalarization, least_gain: float = _WORTH_KEEPING
    ) -> bool:
        """Solve a sample's inner problem for a scalarization. Return whether that gave a design."""
        design = self.feasible.get(index)
        if (
            design is None
            or design.inner is None
            or not design.configuration.problem.inner_problem.has_freedom
        ):
            return False
        objectives, scale = self.objectives_of(design.configuration), self.scale()
        inner = objectives.reoptimize(design.state, design.inner, scalarization)
        if inner is None:
            return False
        values = objectives.values(design.state, inner)
        if not np.isfinite(values).all():
            return False
        self._note_inner_optimum(index, values)
        if (
            zones.hypervolume_improvement(scale(self._recent().outline_values), scale(values))
            < least_gain
        ):
            return False
        if not self._is_improvement(design, inner, values):
            return False
        self._offer(design._replace(inner=inner, values=values))
        return True

    def fill(self, count: int, least_gain: float = _WORTH_KEEPING) -> None:
        """Narrow so many of the widest zones, by reoptimizing the samples near them."""
        is_free = any(
            objectives.problem.inner_problem.has_freedom
            for objectives in self._objectives_of.values()
        )
        for _ in range(count * is_free):
            front, scale = self.current, self.scale()
            found = zones.search_zones(front.outline_values, front.bounds(), scale)
            zone = next((zone for zone in found if (zone.key, least_gain) not in self._tried), None)
            if zone is None or zone.potential < least_gain or not seconds_left():
                return
            self._tried.add((zone.key, least_gain))
            distances = np.abs(scale(front.outline_values) - zone.middle).max(axis=1)
            nearest = dict.fromkeys(front.outline[row].sample for row in np.argsort(distances))
            scalarization = Scalarization.into_box(zone.lower, zone.upper, scale)
            likeliest = [index for _, index in self._likeliest(scalarization, np.inf, 1)]
            for index in dict.fromkeys(likeliest + list(nearest)[: self._n_objectives + 1]):
                self.reoptimize(index, scalarization, 0)

    def challenge(self) -> None:
        """Try to dominate each outlined design by reoptimizing other samples.

        Interpolation ranks those only roughly, so after each success the next one is tried too.
        """
        for design in self.current.outline if self._inner_optima else []:
            scale = self.scale()
            corner = scale(design.values)
            below = Scalarization.into_box(corner - 1, corner, scale)
            if not seconds_left() or self._front.n_as_good(design.values) != 1:
                continue
            for least, index in self._likeliest(below, -_CLEARLY, _CHALLENGERS):
                least_gain = 0 if least < -_CLEARLY else WORTH_SHOWING
                is_due = least < -_CLEARLY or index != design.sample
                if is_due and not self.reoptimize(index, below, least_gain):
                    break

    def _likeliest(
        self, scalarization: Scalarization, cutoff: float, count: int
    ) -> list[tuple[float, int]]:
        """Return the samples' least interpolated values of a scalarization, with their indices.

        Only samples whose best value in each objective would get below ``cutoff`` count.
        """
        if not (indices := list(self._ideals)):
            return []
        lower_bounds = scalarization(np.array(list(self._ideals.values())))
        found: list[tuple[float, int]] = []
        for row in np.argsort(lower_bounds, kind="stable")[:_MOST_COMPARED]:
            if lower_bounds[row] >= cutoff:
                break
            least = _interpolated_minimum(self._inner_optima[indices[row]], scalarization)
            found = sorted([*found, (least, indices[row])])[:count]
            cutoff = min(cutoff, found[-1][0]) if len(found) == count else cutoff
        return found

    def scale(self) -> Scale:
        """Return the front's scale. A design that gains a trifle at a vast price is left out."""
        values, spread = self._recent().outline_values, self._spread()
        ideal, least = values.min(axis=0), _NARROWEST * spread
        width = np.ptp(values, axis=0) if len(values) > 1 else spread
        unit = (values - ideal) / np.maximum(width, least)
        tilted = unit + AT_AN_ANCHOR / 10 * unit.sum(axis=1, keepdims=True)
        proper = values[moocore.is_nondominated(tilted)]
        width = proper.max(axis=0) - ideal if len(proper) > 1 else width
        return Scale(ideal, np.maximum(width, least))

    def hypervolume(self) -> float:
        """Return the hypervolume as a share of the box from the best values to the reference."""
        if not self.designs:
            return 0.0
        whole = zones.REFERENCE**self._n_objectives
        return zones.hypervolume(self.scale()(self._front.values)) / whole

    def front(self) -> list[Design]:
        """Return the designs by the first objective, but none that a subsolver's error kept."""
        values = self.current.values
        order = np.lexsort(values.T[::-1])
        designs = [self._front.designs[row] for row in order]
        if not designs or self._is_one_point():
            return designs[:1]
        errors = np.array(
            [self.objectives_of(d.configuration).errors(d.state, d.inner) for d in designs]
        )
        places = ranks(values[order], np.minimum(errors, _LARGEST_ERROR * self._spread()))
        return list(compress(designs, is_nondominated(places)))

    def _is_one_point(self) -> bool:
        """Whether the front is only the last steps toward a common optimum."""
        designs, values = self._front.designs, self._front.values
        configuration = designs[0].configuration
        is_narrow = np.ptp(values, axis=0) <= _ONE_POINT * self._spread()
        if not is_narrow.all() or any(
            design.configuration is not configuration for design in designs
        ):
            return False
        space, integer = configuration.problem.space, configuration.problem.algebra.integer
        apart = np.ptp([design.state[: space.n] for design in designs], axis=0)
        is_whole = integer[configuration.problem.inner_problem.indices]
        wholes = {tuple(d.inner[is_whole]) for d in designs if d.inner is not None}
        allowed = np.where(space.discrete, 0, _SAME_INPUTS * space.width)
        return len(wholes) <= 1 and bool((apart <= allowed).all())

    def _recent(self) -> Nondominated:
        """The front, which may lack its latest designs if it is large."""
        size = len(self._front.designs)
        is_due = size <= MOST_OUTLINED or len(self._front.offered) > _LAG * size
        return self.current if is_due else self._front

    def _spread(self) -> np.ndarray:
        """Return each objective's range up to its upper quartile, which no outlier moves."""
        values, (seen, spread) = self._feasible_values.array, self._last_spread
        if len(values) > seen * (1 + _LAG * (seen > MOST_OUTLINED)):
            best = values.min(axis=0)
            spread = np.quantile(values, 0.75, axis=0) - best
            spread = np.where(spread > 0, spread, np.where(best != 0, np.abs(best), 1.0))
            self._last_spread = len(values), spread
        return spread

    def _note_inner_optimum(self, index: int, values: np.ndarray) -> None:
        if len(inner_optima := self._inner_optima.setdefault(index, [])) < len(values) + 2:
            inner_optima.append(values)
            self._ideals[index] = np.min(inner_optima, axis=0)

    def _is_improvement(self, design: Design, inner: np.ndarray, values: np.ndarray) -> bool:
        """Whether a further optimum dominates its sample's first, or gains beyond its error."""
        if self._front.n_as_good(values):
            return False
        errors = self.objectives_of(design.configuration).errors(design.state, inner)
        worst = values + np.minimum(errors, _LARGEST_ERROR * self._spread())
        return bool((values <= design.values).all()) or not self._front.n_as_good(worst)

    def _is_bounded(self, design: Design) -> bool:
        """Whether the later objectives are bounded. It is asked once in each configuration."""
        if design.configuration not in self._bounded and design.inner is not None:
            objectives = self.objectives_of(design.configuration)
            for objective in range(1, len(design.values)):
                if objectives.is_unbounded(design.state, design.inner, objective):
                    self.unbounded = objective
                    return False
            self._bounded.add(design.configuration)
        return True

    def _offer(self, design: Design) -> None:
        if design.sample in self._hidden:
            self._hidden_designs.append(design)
        else:
            self._front.offer(design)
            self._n_latest += 1


def _interpolated_minimum(inner_optima: list[np.ndarray], scalarization: Scalarization) -> float:
    """Return the least of a scalarization on the lines between a sample's first inner optima.

    Those are its anchor points and its middle, which can all be far from a zone that it fills best.
    """
    corners = np.array(inner_optima)
    shares = np.linspace(0, 1, _STEPS)[:, None, None, None]
    levels = scalarization(shares * corners[:, None] + (1 - shares) * corners)
    return float(np.where(np.isnan(levels), np.inf, levels).min())


def is_nondominated(values: np.ndarray) -> np.ndarray:
    """Return which rows no other dominates, and no earlier one equals."""
    is_kept = np.zeros(len(values), dtype=bool)
    distinct, first = np.unique(values + 0.0, axis=0, return_index=True)
    is_kept[first] = moocore.is_nondominated(distinct)
    return is_kept


def ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return each value's place in its column. Values within an error share one."""
    places = np.empty(values.shape)
    for column, error, place in zip(values.T, errors.T, places.T):
        count, least, allowed = 0, -np.inf, 0.0
        for row in np.argsort(column, kind="stable").tolist():
            if column[row] - least > max(allowed, error[row]):
                count, least, allowed = count + 1, column[row], error[row]
            place[row] = count
    return places


def _spread_evenly(values: np.ndarray) -> np.ndarray:
    """Return which rows make an outline with room to grow: anchors, then the farthest points."""
    is_chosen = np.full(len(values), len(values) <= MOST_OUTLINED)
    if is_chosen.all():
        return is_chosen
    width = np.ptp(values, axis=0)
    unit = (values - values.min(axis=0)) / np.where(width > 0, width, 1)
    anchors, distances = values.argmin(axis=0).tolist(), np.full(len(values), np.inf)
    for _ in range(MOST_OUTLINED // 2):
        row = anchors.pop() if anchors else distances.argmax()
        is_chosen[row] = True
        distances = np.minimum(distances, ((unit - unit[row]) ** 2).sum(axis=1))
    return is_chosen
