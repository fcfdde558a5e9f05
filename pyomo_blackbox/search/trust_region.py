"""The trust-region search: one iteration at a time, on the user's whole model.

It is built on chapter 10 of Conn, Scheinberg and Vicente, "Introduction to Derivative-Free
Optimization", with the optimum of the whole model on the surrogates as the trial point. Unlike
theirs, the region shrinks a little after every poor step, poised or not, since the surrogates learn
from that step. Only the test in ``optimality.py`` claims an optimum.

``TrustRegionSearch.step`` is one iteration. Its caller decides whether there is another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.acceptance import Acceptance, RatioTest
from pyomo_blackbox.search.geometry import geometry_points, is_poised
from pyomo_blackbox.search.interface import Attempt, Batch, Context, Outcomes, Steps
from pyomo_blackbox.search.nonsmooth import (
    PiecewiseModel,
    can_fit_hinges,
    has_hard_constraints,
    random_radii,
)
from pyomo_blackbox.search.parallel import SpeculativeSteps
from pyomo_blackbox.search.restoration import Restoration, calls_to_restore, restore_feasibility
from pyomo_blackbox.search.sampling import clustered_points
from pyomo_blackbox.search.subproblem import Iterate, TrustRegion
from pyomo_blackbox.surrogates import Tuning


class _Subproblem(NamedTuple):
    """A solved subproblem. ``trial`` is None if the subsolver found no point."""

    region: TrustRegion
    trial: Iterate | None
    predicted_reduction: float


class TrustRegionSearch:
    """A local search from a sample. Lengths are shares of each variable's range.

    Args:
        start: The index of the first centre among ``context.samples``.
        radius: That of the first region.
        acceptance: By default the ratio test. Noisy calls need ``noise.PosteriorMean``.

    Attributes:
        centre_index: The sample that is the current iterate.
        visited: The indices of the start and of all samples that this search has added.
        resolution: The radius at which it ends.
        refines_toward_zero: Whether it goes on below that while the objective nears zero.
        has_converged: Whether another step is pointless, until ``resume`` is called.
        is_paused: Whether that is only so that restarts get a turn.
    """

    def __init__(
        self, context: Context, start: int, radius: float, acceptance: Acceptance | None = None
    ) -> None:
        self.context, self.centre_index, self.radius = context, start, radius
        self.ratio_test = RatioTest(context)
        self.acceptance = acceptance or self.ratio_test
        self.fitter = SurrogateFitter(context.problem.algebra, context.problem.sequence)
        self.visited = [start]
        self.restorations: list[Restoration] = []
        self.resolution, self.has_converged = PARAMETERS.coarse_resolution, False
        self.refines_toward_zero = PARAMETERS.refine_toward_zero
        self.last_length = self.last_prediction = np.inf
        self._last_violation = np.inf  # At the centre of the last iteration.
        self._geometry_steps = self._short_steps = self._resumed_at = 0
        self.is_paused = False
        self._n_seen = len(context.samples)
        self._tested_for_kink: set[int] = set()
        self._solved: tuple[tuple[int, int, float], _Subproblem | None] | None = None

    def step(self) -> Steps:
        """Make one iteration. It may make no call, as when it only shrinks the region."""
        if np.isnan(self.context.samples.objectives[self.centre_index]):
            self._leave_failed_centre()
        elif self._needs_restoration():
            yield from self._restore_feasibility()
        elif self._suspects_kink():
            yield from self._follow_kink()
        elif self.is_at_resolution() or (subproblem := self._solve_subproblem()) is None:
            self.has_converged = True
        else:
            self._last_violation = self.iterate.violation
            if self._is_crawling(subproblem.region):
                self.has_converged = self.is_paused = True
            elif self._is_long_step_due(subproblem.region):
                yield from self._try_long_step()
            elif self._is_worth_a_call(subproblem):
                yield from self._try_trial_point(subproblem)
            else:
                yield from self._safety_step(subproblem)

    def run(self) -> Steps:
        """Iterate until convergence."""
        while not self.has_converged:
            yield from self.step()

    def resume(self, radius: float, resolution: float | None = None) -> None:
        """Let a search that has converged go on, with this radius and down to this resolution."""
        self.radius, self.resolution = radius, resolution or self.resolution
        self.has_converged, self.is_paused, self._resumed_at = False, False, len(self.visited)
        self.ratio_test.last_reduction = self._last_violation = np.inf

    @property
    def iterate(self) -> Iterate:
        return self.acceptance.iterate(self.centre_index)

    def predicted_reduction(self) -> float:
        """Return the fall in merit that the next step promises; infinite if it is no trial step."""
        if self._needs_restoration() or self._suspects_kink() or self.is_at_resolution():
            return np.inf
        subproblem = self._solve_subproblem()
        return subproblem.predicted_reduction if subproblem else 0.0

    def trial_point(self) -> Iterate | None:
        """Return the solution of the next subproblem, at no call."""
        subproblem = self._solve_subproblem()
        return subproblem and subproblem.trial

    def distance(self, point: np.ndarray) -> float:
        """Return a point's distance from the centre."""
        return float(
            self.context.step_lengths(point, self.context.samples.points[self.centre_index])
        )

    def fit_region(
        self, radius: float | None = None, tuning: Tuning = Tuning.IMPROVE
    ) -> TrustRegion | None:
        """Fit the surrogates around the centre. None while some black box has never succeeded."""
        centre = self.iterate
        surrogates = self.fitter.fit(centre.point, tuning)
        if surrogates is None:
            return None
        radius = self.radius if radius is None else radius
        return TrustRegion(self.context, surrogates, centre, radius, self.acceptance.penalty)

    def _leave_failed_centre(self) -> None:
        """Go back to the best visited sample, since the centre has been set aside."""
        self.centre_index = min(self.visited, key=self.ratio_test.merit)
        self.has_converged = self.ratio_test.merit(self.centre_index) == np.inf

    def _solve_subproblem(self) -> _Subproblem | None:
        """Fit the surrogates and find the trial point, unless nothing has changed since."""
        state = len(self.context.samples), self.centre_index, self.radius
        if self._solved is None or self._solved[0] != state:
            self._solved = state, None
            if region := self.fit_region():
                trial = self.acceptance.trial_point(region)
                reduction = trial and self.acceptance.predicted_reduction(region.centre, trial)
                self.last_prediction = reduction or 0.0
                self._solved = state, _Subproblem(region, trial, self.last_prediction)
        return self._solved[1]

    def _is_worth_a_call(self, subproblem: _Subproblem) -> bool:
        (region, trial, reduction), centre = subproblem, subproblem.region.centre
        if not self.acceptance.is_exact:
            return True  # Even at the centre, a noisy call tells something new.
        if trial is None or self.context.samples.known(trial.point[None])[0]:
            return False
        if trial.violation < centre.violation / 2:
            return True
        is_long = region.length(trial.point) > self._final_radius() / 10
        return is_long and reduction > self.ratio_test.negligible_reduction(centre.objective)

    def _try_trial_point(self, subproblem: _Subproblem) -> Steps:
        """Simulate the trial point, move the centre, and update the radius."""
        region, trial = subproblem.region, subproblem.trial or subproblem.region.centre
        points = self.acceptance.batch(region, trial)
        guesses = np.tile(trial.inner, (len(points), 1))
        outcomes = yield self._batch(points, "refinement", guesses)
        update = self.acceptance.update(region, trial, outcomes, self._best_of(outcomes))
        if update.centre_index != self.centre_index:
            self._geometry_steps = 0
        self.centre_index, self.radius, needs_geometry, self.has_converged = update
        self.last_length, self._solved = region.length(trial.point), None
        if needs_geometry and not is_poised(region := region.resized(self.radius, self.iterate)):
            yield from self._geometry_step(region)

    def _is_hemmed_in(self, region: TrustRegion) -> bool:
        """Whether the region is small and has edges, and the search is not a final polish."""
        is_open = self.acceptance.is_exact and self.resolution >= PARAMETERS.coarse_resolution
        return is_open and self.radius < PARAMETERS.long_step_radii[0] and region.has_edges

    def _is_crawling(self, region: TrustRegion) -> bool:
        """Whether edges have left the last steps little gain, beside what the search has made."""
        window = PARAMETERS.crawl_window * self.context.gradient_calls
        if len(self.visited) - self._resumed_at <= window or not self._is_hemmed_in(region):
            return False
        merits = np.array([self.ratio_test.merit(index) for index in self.visited])
        first, recent, now = merits[np.isfinite(merits)][0], merits[:-window].min(), merits.min()
        return bool(recent - now < PARAMETERS.crawl_gain * (first - now))

    def _is_long_step_due(self, region: TrustRegion) -> bool:
        if not self._is_hemmed_in(region):
            return False
        self._short_steps += 1
        period = PARAMETERS.long_step_period
        return bool(period) and self._short_steps % period == 0

    def _try_long_step(self) -> Steps:
        """Simulate the trial point of a far larger region, and adopt that if it succeeds.

        Its surrogates see only the best call of each cluster, and so the trend under small jumps.
        """
        context, centre, problem = self.context, self.iterate, self.context.problem
        shortest, longest = PARAMETERS.long_step_radii
        radius = shortest * (longest / shortest) ** context.rng.random()
        hidden = clustered_points(context, PARAMETERS.long_step_spacing * radius)
        surrogates = SurrogateFitter(problem.algebra, problem.sequence, hidden).fit(centre.point)
        if surrogates is None:
            return
        region = TrustRegion(context, surrogates, centre, radius, self.acceptance.penalty)
        trial = region.solve_subproblem()
        if trial is None or region.length(trial.point) < 2 * self.radius:
            return
        points = self.acceptance.batch(region, trial)
        guesses = np.tile(trial.inner, (len(points), 1))
        if self.move_to_best((yield self._batch(points, "refinement: long step", guesses))):
            self.radius = self.last_length = max(self.distance(region.centre.point), self.radius)

    def _safety_step(self, subproblem: _Subproblem) -> Steps:
        """Make Powell's safety step, for a trial point that is not worth a call.

        It improves the geometry, or shrinks a region in which the samples are poised.
        """
        (region, trial, _), space = subproblem, self.context.space
        self.last_length = self.radius if trial is None else region.length(trial.point)
        self._solved = None
        while not self.is_at_resolution():
            may_improve = space.is_discrete or self._geometry_steps < 2 * space.n + 2
            if may_improve and not is_poised(region) and (yield from self._geometry_step(region)):
                self._geometry_steps += 1
                return
            self._geometry_steps = 0
            self.radius /= 2 if space.is_discrete else 10
            if self.last_length > self.radius:
                return  # The smaller region cuts the step off, so there is a new trial point.
            region = region.resized(self.radius)

    def _geometry_step(self, region: TrustRegion) -> Attempt:
        """Simulate where the surrogates are uncertain. False if that taught nothing."""
        if not len(points := geometry_points(region, self.context.workers)):
            return False
        outcomes = yield self._batch(points, "refinement: geometry")
        self.move_to_best(outcomes)
        is_pending = outcomes.indices < 0
        return bool((outcomes.fresh & (is_pending | ~np.isnan(outcomes.values))).any())

    def is_at_resolution(self) -> bool:
        """Whether the region has become so small that the search ends."""
        return self.acceptance.is_exact and self.radius < self._final_radius()

    def _final_radius(self) -> float:
        if self.context.space.is_discrete:
            return 0.5 / self.context.space.width.max()  # Half a step of the finest integer.
        # Bounds may be far wider than the scale on which the objective still falls by its own size.
        scale = self.ratio_test.distance_to_zero if self.refines_toward_zero else np.inf
        return min(self.resolution, max(scale / 10, PARAMETERS.finest_resolution))

    def _suspects_kink(self) -> bool:
        """Whether this search holds the best point, and smooth surrogates get nowhere."""
        context, space = self.context, self.context.space
        is_open = self.resolution >= PARAMETERS.coarse_resolution and can_fit_hinges(context)
        if not is_open or self.centre_index in self._tested_for_kink:
            return False
        if len(self.visited) <= PARAMETERS.young_search * (space.ordered.sum() + 1):
            return False
        is_cramped = space.is_discrete and self.radius * space.width.max() < 2
        return (self.ratio_test.is_stalled or is_cramped) and context.samples.best in self.visited

    def _follow_kink(self) -> Steps:
        """Take steps on a model with hinges, if that fits the calls, while they improve."""
        context, first, is_discrete = (
            self.context,
            self.centre_index,
            self.context.space.is_discrete,
        )
        self._tested_for_kink.add(first)
        self.ratio_test.forget_poor_steps()
        model = PiecewiseModel(context)
        if not model.refit(self.iterate.point):
            return
        # A narrow valley passes for a kink, so with continuous variables smooth steps take turns.
        patience = left = PARAMETERS.nonsmooth_patience[is_discrete] * model.gradient_calls
        length = PARAMETERS.nonsmooth_radius
        radii = [length]
        while left > 0:
            start, left = self.iterate.point, left - context.workers
            radii += random_radii(context, length, context.workers - len(radii))
            region = self.fit_region(tuning=Tuning.KEEP) if has_hard_constraints(context) else None
            points = np.array([model.trial_point(radius, region) for radius in radii])
            outcomes = yield Batch(points, "refinement: crease")
            has_moved = self.move_to_best(outcomes)
            if np.isnan(outcomes.values).all():
                break  # Hinges know nothing of hidden constraints, and smooth steps do.
            is_kinked, radii = model.refit(self.iterate.point), []
            if has_moved:
                length = max(self.distance(start), PARAMETERS.coarse_resolution)
                radii = [min(2 * length, PARAMETERS.perturbation_radii[1])]
                if is_discrete or (is_kinked and length > PARAMETERS.coarse_resolution):
                    left = patience
        self.radius = self.radius if self.centre_index == first else max(self.radius, length)
        self.has_converged = is_discrete

    def _needs_restoration(self) -> bool:
        """Whether the centre is cheap but infeasible, and the steps are short or the calls few."""
        samples, violation = self.context.samples, self.ratio_test.violation(self.centre_index)
        if not (violation and self.acceptance.is_exact and PARAMETERS.restoration):
            return False
        if (
            self.context.space.is_discrete
            or samples.objectives[self.centre_index] >= samples.best_objective
        ):
            return False
        if any(self.centre_index in restoration.visited for restoration in self.restorations):
            return False
        is_short = self.last_length < PARAMETERS.coarse_resolution
        has_stalled = is_short and violation > self._last_violation / 2
        return has_stalled or self.is_at_resolution() or self._is_late()

    def _is_late(self) -> bool:
        """Whether no more calls are left than restoration may take."""
        calls = calls_to_restore(self.iterate.violation, self.context.problem.tolerance)
        return self.context.remaining() <= calls * self.context.workers

    def _restore_feasibility(self) -> Steps:
        context, centre = self.context, self.iterate
        restoration = yield from restore_feasibility(
            context, self.fitter, self.centre_index, centre.inner, persist=self._is_late()
        )
        self.restorations.append(restoration)
        self.visited += restoration.visited[1:]
        if restoration.least_infeasible != self.centre_index:
            self.centre_index = restoration.least_infeasible
            self.ratio_test.increase_penalty(centre, self.iterate)
        if restoration.scatter:
            self.radius = 0.0  # Shorter steps would only sample the simulator's own error.

    def move_to_best(self, outcomes: Outcomes) -> bool:
        """Take in new samples. True if one of them has a lower merit, and is now the centre."""
        before, self.centre_index = self.centre_index, self._best_of(outcomes)
        return self.centre_index != before

    def _best_of(self, outcomes: Outcomes) -> int:
        """Add new samples to ``visited``, and return the best of them and the centre by merit."""
        indices = [int(index) for index in outcomes.indices if index >= 0]
        indices += [index for index in self._speculative_samples() if index not in indices]
        self.visited, self._n_seen = self.visited + indices, len(self.context.samples)
        return min([self.centre_index, *indices], key=self.ratio_test.merit)

    def _batch(self, points: np.ndarray, label: str, guesses: np.ndarray | None = None) -> Batch:
        speculation = None
        if self.acceptance.is_exact:
            speculation = SpeculativeSteps(self.context, self.fit_region, self._is_overtaken)
        return Batch(points, label, close_recycles=False, guesses=guesses, speculation=speculation)

    def _is_overtaken(self) -> bool:
        """Whether a speculative point nearby has turned out better than the centre."""
        merit = self.ratio_test.merit
        return any(merit(index) < merit(self.centre_index) for index in self._speculative_samples())

    def _speculative_samples(self) -> list[int]:
        """Return those near the centre that an asynchronous run has added since the last move."""
        points = self.context.samples.points
        new = range(self._n_seen, len(points)) if self.context.asynchronous else ()
        return [index for index in new if self.distance(points[index]) <= 2.01 * self.radius]
