"""One trust-region descent: fit, solve the whole model, simulate, accept or shrink."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Outcomes, Search, Steps
from pyomo_blackbox.methods.refinement.probes import informative_points, promising_points
from pyomo_blackbox.methods.refinement.region import Step, TrustRegion
from pyomo_blackbox.problem.surrogate_model.fitting import Fitter
from pyomo_blackbox.surrogates.local import Tuning

_GOOD_RATIO, _POOR_RATIO = 0.6, 0.1
_LARGEST_RADIUS = 1.0
_SHORTEST_HOP, _LONGEST_HOP = 0.01, 0.4
_OPTIMISM = 1.5  # In standard deviations.
_FIRST_PENALTY = 0.3  # Of the samples' weight. It is raised as steps show the need.


class Descent:
    """Lengths are shares of each variable's range. The merit is objective + penalty violation."""

    def __init__(
        self, search: Search, start: int, radius: float, hidden: Sequence[int] = ()
    ) -> None:
        self.centre, self.radius = start, radius
        self.visited = [start]
        self.expected_gain = np.inf
        self.last_gain = np.inf
        self.last_length = np.inf
        self._search = search
        self._fitter = Fitter(
            search.problem.algebra, search.problem.flowsheet, search.samples.points[list(hidden)]
        )
        self._rest = search.problem.completion.start
        self._penalty = _FIRST_PENALTY * search.samples.penalty_weight()
        self._failures = 0
        self._neighbours_tried = 0
        self._tuning = Tuning.IMPROVE

    @property
    def point(self) -> np.ndarray:
        return self._search.samples.points[self.centre].copy()

    def run(self, resolution: float, abandon: Callable[[Descent], bool] = lambda _: False) -> Steps:
        """Descend until steps shorter than ``resolution`` are all that is left."""
        space = self._search.space
        has_continuous = not space.integer.all()
        self._neighbours_tried = 0
        self.last_gain = np.inf
        # Below half a step of the finest integer, an integer region cannot shrink.
        resolution = resolution if has_continuous else 0.5 / space.width.max()
        is_closing = True
        while True:
            # Closing a recycle takes steps as small as the violation.
            is_closing = is_closing and self._violation(self.centre) > 0 and has_continuous
            smallest = min(resolution, 1e-9) if is_closing else resolution
            if self.radius < smallest and not (yield from self._try_neighbour()):
                return
            models = self._fitter.fit(self.point, self._tuning)
            if models is None:
                return
            self._tuning = Tuning.IMPROVE
            region = TrustRegion(self._search, models, self.point, self.radius, self._penalty)
            step = region.best_step(
                self._objective(self.centre), self._rest, self._violation(self.centre)
            )
            gain = 0.0 if step is None else self._predicted_gain(step)
            length = self.radius if step is None else self._length(step.point)
            self.expected_gain = gain
            is_closing = step is not None and step.violation <= 0.9 * self._violation(self.centre)
            if abandon(self):
                return
            if step is not None and self._is_worth_a_call(step, gain, length, smallest):
                yield from self._take(region, step, gain, length)
            elif self.last_gain < 100 * self._negligible_gain() and not self._violation(
                self.centre
            ):
                self.radius, self.last_gain = 0.0, np.inf
            else:
                yield from self._without_a_step(region, length, smallest)

    def hop(self, steps: int) -> Generator[Batch, Outcomes, bool]:
        """Try promising points at every scale around the optimum. True once one is better."""
        search, space = self._search, self._search.space
        finest = min(np.where(space.integer, 2 / space.width, _SHORTEST_HOP).max(), 0.1)
        for step in range(steps):
            models = self._fitter.fit(self.point, Tuning.KEEP if step % 3 else Tuning.IMPROVE)
            if models is None:
                break
            radius = finest * (_LONGEST_HOP / finest) ** search.rng.random()
            region = TrustRegion(search, models, self.point, radius, self._penalty)
            points = promising_points(region, search.workers, _OPTIMISM * search.rng.random())
            before, merit = self.point, self._merit(self.centre)
            self._absorb((yield Batch(points, "refinement: hop")))
            if self._merit(self.centre) < merit:
                self.radius = self._length(before)
                return True
        return False

    def _objective(self, index: int) -> float:
        return float(self._search.samples.objectives[index])

    def _violation(self, index: int) -> float:
        violation = float(self._search.samples.violations[index])
        return 0.0 if violation <= self._search.problem.tolerance else violation

    def _merit(self, index: int) -> float:
        merit = self._objective(index) + self._penalty * self._violation(index)
        return np.inf if np.isnan(merit) else merit

    def _length(self, point: np.ndarray) -> float:
        return float(np.abs((point - self.point) / self._search.space.width).max())

    def _predicted_gain(self, step: Step) -> float:
        """Raise the penalty until a step toward feasibility counts as a gain."""
        price = step.objective - self._objective(self.centre)
        restored = self._violation(self.centre) - step.violation
        if restored > 0.01 * self._violation(self.centre):
            self._penalty = max(self._penalty, 2 * price / restored)
        return self._penalty * restored - price

    def _is_worth_a_call(self, step: Step, gain: float, length: float, smallest: float) -> bool:
        if self._search.samples.known(step.point[None])[0]:
            return False
        if step.violation < 0.5 * self._violation(self.centre):
            return True
        return gain > self._negligible_gain() and length > smallest / 10

    def _negligible_gain(self) -> float:
        objective = self._objective(self.centre)
        typical = np.nanmedian(np.abs(self._search.samples.objectives - objective))
        return max(1e-9 * min(typical, abs(objective)), 1e-13 * abs(objective))

    def _take(self, region: TrustRegion, step: Step, gain: float, length: float) -> Steps:
        points = step.point[None]
        if self._search.workers > 1:
            near = region.resized(self.point, min(2 * length, self.radius))
            points = np.vstack(
                [points, informative_points(near, self._search.workers - 1, step.point)]
            )
        before = self._merit(self.centre)
        guesses = np.tile(step.rest, (len(points), 1))
        outcomes = yield Batch(points, "refinement", project=False, guesses=guesses)
        index = int(outcomes.indices[0])
        ratio = (before - self._merit(index)) / gain if index >= 0 and gain > 0 else -np.inf
        self._absorb(outcomes)
        self.last_length = length
        # On a smooth objective alone, a second fit takes time and saves no calls.
        is_simple = self._search.problem.is_plain and not self._search.space.integer.any()
        if ratio < _GOOD_RATIO and not is_simple:
            self._tuning = Tuning.CHALLENGE
        if ratio > 0:
            self._rest, self.last_gain = step.rest, ratio * gain
        if ratio >= _POOR_RATIO and outcomes.fresh[0]:
            self._failures = 0
            wanted = (
                max(self.radius, 2 * length)
                if ratio > _GOOD_RATIO
                else max(self.radius / 2, length)
            )
            self.radius = min(wanted, _LARGEST_RADIUS)
        elif outcomes.fresh[0] and np.isnan(outcomes.values[0]):
            self._failures += 1
            self.radius *= 0.8  # The edge of failure has moved, which is most of the lesson.
        else:
            yield from self._after_a_poor_step(region, length)

    def _after_a_poor_step(self, region: TrustRegion, length: float) -> Steps:
        self._failures += 1
        # Each poor step teaches the surrogates, so shrink slowly; but a long run of them is noise.
        is_noise = self._failures > self._search.space.n + 3
        shrunk = min(self.radius * (0.5 if is_noise else 0.9), 4 * length)
        self.radius = max(shrunk, self.radius / 5)
        region = region.resized(self.point, self.radius)
        if self._failures > 1 and not region.is_poised():
            yield from self._improve_geometry(region)

    def _without_a_step(self, region: TrustRegion, length: float, smallest: float) -> Steps:
        """The surrogates see nothing to gain. Believe them only where they are well founded."""
        space = self._search.space
        self.last_length = length
        while self.radius >= smallest:
            may_try = space.integer.all() or self._failures < 2 * space.n + 2
            if may_try and not region.is_poised() and (yield from self._improve_geometry(region)):
                self._failures += 1
                return
            self._failures = 0
            self.radius /= 2 if space.integer.all() else 10
            if length > self.radius:
                return  # The smaller region cuts the step off, so there is a new one.
            region = region.resized(self.point, self.radius)

    def _improve_geometry(self, region: TrustRegion) -> Generator[Batch, Outcomes, bool]:
        points = informative_points(region, self._search.workers)
        if not len(points):
            return False
        outcomes = yield Batch(points, "refinement: geometry", project=False)
        self._absorb(outcomes)
        return bool((outcomes.fresh & ~np.isnan(outcomes.values)).any())

    def _try_neighbour(self) -> Generator[Batch, Outcomes, bool]:
        """A smooth model says little of the next integer, so look before giving up."""
        space = self._search.space
        while self._neighbours_tried < space.integer.sum():
            self._neighbours_tried += 1
            models = self._fitter.fit(self.point)
            if models is None:
                break
            region = TrustRegion(self._search, models, self.point, self.radius, self._penalty)
            points = promising_points(region, self._search.workers, 1, adjacent=True)
            if not len(points):
                break
            before = self.centre
            self._absorb((yield Batch(points, "refinement: neighbour", project=False)))
            if self.centre != before:
                self._neighbours_tried = 0
                self.radius = min(float((1 / space.width[space.integer]).min()), 0.1)
                return True
        return False

    def _absorb(self, outcomes: Outcomes) -> None:
        indices = [int(index) for index in outcomes.indices if index >= 0]
        self.visited += indices
        self.centre = min([self.centre, *indices], key=self._merit)
