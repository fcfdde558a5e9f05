"""One trust-region descent on the whole model.

It follows chapter 10 of Conn, Scheinberg and Vicente, "Introduction to Derivative-Free
Optimization", with the surrogates' optimum under the user's constraints as the step:

1. Fit the surrogates around the centre.
2. Find their best step within the region.
3. Criticality: if it promises nothing, mend the geometry or else shrink the region.
4. Otherwise simulate it, and move the centre if the merit fell.
5. Resize the region by the ratio of the real gain to the predicted one.
6. After a poor step, mend the geometry.
7. If the centre is infeasible when the steps have become short or the calls few, close the gap.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Outcomes, Search, Steps
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.closing import Closure, calls_to_close, close
from pyomo_blackbox.methods.refinement.companions import Companions, batch_around
from pyomo_blackbox.methods.refinement.merit import Merit
from pyomo_blackbox.methods.refinement.probes import informative_points, promising_points
from pyomo_blackbox.methods.refinement.region import Step, TrustRegion
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter
from pyomo_blackbox.surrogates import Tuning

Attempt = Generator[Batch, Outcomes, bool]  # Steps that tell whether they succeeded.


class Descent:
    """A descent from the sample ``start``, whose surrogates leave out the ``hidden`` samples.

    ``centre`` and ``visited`` are indices of samples. Lengths are shares of each variable's range.
    """

    def __init__(
        self, search: Search, start: int, radius: float, hidden: Sequence[int] = ()
    ) -> None:
        self.centre, self.radius = start, radius
        self.visited = [start]
        self.expected_gain = np.inf  # Of the step that is about to be taken.
        self.last_gain = np.inf  # Of the last step that succeeded.
        self.last_length = np.inf
        self.closures: list[Closure] = []
        self.search = search
        self._merit = Merit(search)
        self._fitter = SurrogateFitter(
            search.problem.algebra, search.problem.flowsheet, search.samples.points[list(hidden)]
        )
        self._rest = search.problem.completion.start
        self._setbacks = 0  # Poor steps and geometry calls since the last good step.
        self._neighbours_tried = 0
        self._n_recent = max(constants.RECENT_STEPS, 2 * search.space.n)
        self.were_poor: deque[bool] = deque(maxlen=self._n_recent)
        self._poor_step: np.ndarray | None = None  # The last one, if it made things worse.
        self._way_to_zero = np.inf  # If the last success had followed a parabola with minimum zero.
        self._seen = len(search.samples)

    @property
    def point(self) -> np.ndarray:
        return self.search.samples.points[self.centre].copy()

    @property
    def violation(self) -> float:
        """At the centre; zero if that is feasible."""
        return self._merit.violation(self.centre)

    @property
    def is_thwarted(self) -> bool:
        """Whether most of the recent steps were poor."""
        return sum(self.were_poor) >= constants.THWARTING_SHARE * self._n_recent

    @property
    def negligible_gain(self) -> float:
        return self._merit.negligible_gain(self.centre)

    def distance(self, point: np.ndarray) -> float:
        """From the centre, in the maximum norm."""
        return float(np.abs(self.search.space.offsets(point, self.point)).max())

    def run(self, resolution: float, abandon: Callable[[Descent], bool] = lambda _: False) -> Steps:
        """Descend until steps shorter than ``resolution`` are all that is left."""
        self._neighbours_tried, self.last_gain = 0, np.inf
        before = np.inf  # The violation at the last centre.
        while True:
            smallest = self._smallest_radius(resolution)
            if self._is_time_to_close(before, self.radius < smallest):
                yield from self._close()
            before = self.violation
            if self.radius < smallest and not (yield from self._try_neighbours()):
                return
            region = self.fit(self.radius)
            if region is None:
                return
            region = self._without_unheeded_step(region)
            step = self.step_in(region)
            length = self.radius if step is None else self.distance(step.point)
            self.expected_gain = self.gain_of(step) if step else 0.0
            if abandon(self):
                return
            if step is not None and self._is_worth_a_call(step, length, smallest):
                yield from self._take(region, step, length)
            elif self._has_converged():
                self.radius, self.last_gain = 0.0, np.inf
            else:
                yield from self._test_criticality(region, length, smallest)

    def _smallest_radius(self, resolution: float) -> float:
        space = self.search.space
        if space.is_discrete:
            return 0.5 / space.width.max()  # Half a step of the finest integer.
        notable = constants.NOTABLE_GAIN * abs(self._merit.objective(self.centre))
        if self.centre == self.search.samples.best and self.expected_gain > notable:
            resolution = min(resolution, constants.COARSE_RESOLUTION / 30)
        # Bounds may be far wider than the scale on which the objective still falls by its own size.
        return min(resolution, max(self._way_to_zero / 10, constants.FINEST_RESOLUTION))

    def fit(self, radius: float, tuning: Tuning = Tuning.IMPROVE) -> TrustRegion | None:
        """Step 1. None while some black box has never succeeded."""
        models = self._fitter.fit(self.point, tuning)
        if models is None:
            return None
        return TrustRegion(self.search, models, self.point, radius, self._merit.penalty)

    def step_in(self, region: TrustRegion) -> Step | None:
        """Step 2."""
        return region.best_step(self._merit.objective(self.centre), self._rest, self.violation)

    def gain_of(self, step: Step) -> float:
        return self._merit.predicted_gain(self.centre, step)

    def is_overtaken(self) -> bool:
        """Whether a spare worker has found a better point nearby."""
        return min([self.centre, *self._arrivals()], key=self._merit) != self.centre

    def _arrivals(self) -> list[int]:
        """The samples near the centre that an asynchronous run has added since the last move."""
        points = self.search.samples.points
        new = range(self._seen, len(points)) if self.search.asynchronous else ()
        return [index for index in new if self.distance(points[index]) <= 2.01 * self.radius]

    def _batch(self, points: np.ndarray, name: str, guesses: np.ndarray | None = None) -> Batch:
        meanwhile = Companions(self.search, self)
        return Batch(points, name, project=False, guesses=guesses, meanwhile=meanwhile)

    def _is_worth_a_call(self, step: Step, length: float, smallest: float) -> bool:
        if self.search.samples.known(step.point[None])[0]:
            return False
        if step.violation < 0.5 * self.violation:
            return True
        return self.expected_gain > self.negligible_gain and length > smallest / 10

    def _has_converged(self) -> bool:
        """Whether the last success already gained next to nothing, at a feasible point."""
        return self.last_gain < 100 * self.negligible_gain and not self.violation

    def _test_criticality(self, region: TrustRegion, length: float, smallest: float) -> Steps:
        """Step 3. The surrogates see nothing to gain: believe them only where well founded."""
        space = self.search.space
        self.last_length = length
        while self.radius >= smallest:
            may_try = space.is_discrete or self._setbacks < 2 * space.n + 2
            if may_try and not region.is_poised() and (yield from self._mend_geometry(region)):
                self._setbacks += 1
                return
            self._setbacks = 0
            self.radius /= 2 if space.is_discrete else 10
            if length > self.radius:
                return  # The smaller region cuts the step off, so there is a new one.
            region = region.resized(self.point, self.radius)

    def _take(self, region: TrustRegion, step: Step, length: float) -> Steps:
        """Steps 4 to 6."""
        points, gain = batch_around(self, region, step), self.expected_gain
        before = self._merit(self.centre)
        guesses = np.tile(step.rest, (len(points), 1))
        outcomes = yield self._batch(points, "refinement", guesses)
        index = int(outcomes.indices[0])
        if index < 0 and outcomes.fresh[0]:
            self._follow_spare_worker(outcomes, region)
            return
        ratio = (before - self._merit(index)) / gain if index >= 0 and gain > 0 else -np.inf
        self.move_to_best(outcomes)
        self.last_length = length
        if ratio > 0:
            self._rest, self.last_gain = step.rest, ratio * gain
            self._way_to_zero = length * abs(self._merit(index) / self.last_gain) ** 0.5

        is_fresh = bool(outcomes.fresh[0])
        is_success = is_fresh and ratio >= constants.POOR_RATIO
        has_failed = is_fresh and bool(np.isnan(outcomes.values[0]))
        self.were_poor.append(not (is_success or has_failed))
        self._setbacks = 0 if is_success else self._setbacks + 1
        if is_success:
            self.radius = self._radius_after_success(ratio, length)
        elif has_failed:
            self.radius *= constants.FAILED_CALL_SHRINK
        else:
            self.radius = self._radius_after_setback(length)
            self._poor_step = step.point if ratio < 0 else None
            region = region.resized(self.point, self.radius)
            # Beside an edge of failure, such a call is likely to fail as well.
            if (self._setbacks > 1 or not region.is_at_an_edge) and not region.is_poised():
                yield from self._mend_geometry(region)

    def _follow_spare_worker(self, outcomes: Outcomes, region: TrustRegion) -> None:
        """The step is still being simulated, and another point has succeeded in its place."""
        self.move_to_best(outcomes)
        self._setbacks, self.last_length = 0, self.distance(region.centre)
        self.radius = min(max(self.radius, 2 * self.last_length), constants.LARGEST_RADIUS)

    def _radius_after_success(self, ratio: float, length: float) -> float:
        if ratio > constants.GOOD_RATIO:
            return min(max(self.radius, 2 * length), constants.LARGEST_RADIUS)
        return max(self.radius / 2, length)

    def _radius_after_setback(self, length: float) -> float:
        """Shrink toward a few lengths of the step, but by no more than a factor of five."""
        is_noise = self._setbacks > self.search.space.n + 3
        shrink = constants.FAST_SHRINK if is_noise else constants.SLOW_SHRINK
        return max(min(self.radius * shrink, 4 * length), self.radius / 5)

    def _without_unheeded_step(self, region: TrustRegion) -> TrustRegion:
        """A poor step may lie beyond the calls that are fitted, and so would be taken again."""
        step, self._poor_step = self._poor_step, None
        if step is None or not region.can_screen:
            return region
        if region.merits(step[None])[0] >= self._merit(self.centre):
            return region
        self.radius = min(self.radius, constants.FAST_SHRINK * self.distance(step))
        return region.resized(self.point, self.radius)

    def _mend_geometry(self, region: TrustRegion) -> Attempt:
        """Step 6. Call where the surrogates know least."""
        points = informative_points(region, self.search.workers)
        if not len(points):
            return False
        outcomes = yield self._batch(points, "refinement: geometry")
        self.move_to_best(outcomes)
        is_pending = outcomes.indices < 0
        return bool((outcomes.fresh & (is_pending | ~np.isnan(outcomes.values))).any())

    def _is_time_to_close(self, before: float, is_ending: bool) -> bool:
        search, centre = self.search, self.centre
        if not self.violation or search.space.is_discrete:
            return False
        if any(centre in closure.visited for closure in self.closures):
            return False
        if self._merit.objective(centre) >= search.samples.best_objective:
            return False
        has_stalled = self.last_length < constants.COARSE_RESOLUTION and self.violation > before / 2
        return is_ending or has_stalled or self._is_late()

    def _is_late(self) -> bool:
        """Whether no more calls are left than closing may take."""
        calls = calls_to_close(self.violation, self.search.problem.tolerance)
        return self.search.remaining() <= calls * self.search.workers

    def _close(self) -> Steps:
        """Step 7."""
        closure = yield from close(
            self.search, self._fitter, self.centre, self._rest, self._is_late()
        )
        self.closures.append(closure)
        self.visited += closure.visited[1:]
        if closure.closest != self.centre:
            self._merit.prefer(closure.closest, self.centre)
            self.centre = closure.closest
        if closure.scatter:
            self.radius = 0.0  # Shorter steps would only sample the simulator's own error.

    def _try_neighbours(self) -> Attempt:
        """A smooth model says little of the next integer, so look before giving up."""
        space = self.search.space
        while self._neighbours_tried < space.n_discrete:
            self._neighbours_tried += 1
            region = self.fit(self.radius)
            if region is None:
                break
            points = promising_points(region, self.search.workers, 1, adjacent=True)
            if not len(points):
                break
            if self.move_to_best((yield Batch(points, "refinement: neighbour", project=False))):
                self._neighbours_tried = 0
                self.radius = min(float((1 / space.width[space.discrete]).min()), 0.1)
                return True
        return False

    def move_to_best(self, outcomes: Outcomes) -> bool:
        """Record the new samples. True if one of them is better, and is now the centre."""
        indices = [int(index) for index in outcomes.indices if index >= 0]
        indices += [index for index in self._arrivals() if index not in indices]
        self.visited, self._seen = self.visited + indices, len(self.search.samples)
        before, self.centre = self.centre, min([self.centre, *indices], key=self._merit)
        return self.centre != before
