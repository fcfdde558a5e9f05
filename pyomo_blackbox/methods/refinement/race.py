"""A race between categories: each gets a descent of its own, and the better ones more calls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.methods.contract import Batch, Search, Steps
from pyomo_blackbox.methods.refinement import constants
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.refinement.region import TrustRegion
from pyomo_blackbox.methods.refinement.starts import is_futile
from pyomo_blackbox.methods.sampling import design
from pyomo_blackbox.problem.surrogate_model.fitting import SurrogateFitter


@dataclass(eq=False)
class _Rival:
    """One combination of categories, as their coordinates, and how it has fared."""

    options: np.ndarray
    calls: int = 0
    descent: Descent | None = None
    is_out: bool = False


class Race:
    """The rivals are the leader's categories, and all that differ from them in one option.

    A rival begins at the leader's point, and its surrogates are fitted to the calls of all. The
    calls are shared in inverse proportion to rank, so that no rival is starved whenever the
    budget ends. One leaves the race only when its descent converges, or settles far behind.
    Each descent is appended to ``descents``.
    """

    def __init__(self, search: Search, descents: list[Descent]) -> None:
        self._search, self._descents = search, descents
        self._axes = search.space.categories
        self.has_rivals = len(self._axes) > 0 and not search.noisy
        self._simplex = int(search.space.ordered.sum()) + 1
        self._rivals: dict[bytes, _Rival] = {}
        self._fitter = SurrogateFitter(search.problem.algebra, search.problem.flowsheet)

    def run(self, reserve: int) -> Steps:
        """Go on until no rival of the leader is left, or only ``reserve`` calls."""
        search, samples = self._search, self._search.samples
        while self.has_rivals and samples.n_failed < len(samples) and search.remaining() > reserve:
            leader = samples.points[np.nanargmin(samples.values())].copy()
            queue = self._by_turn(leader)
            if not queue:
                return
            if not queue[0].calls:
                yield from self._enter([rival for rival in queue if not rival.calls], leader)
            elif (start := self._best_sample(queue[0])) is None:
                yield from self._look_for_a_start(queue[0], leader)
            else:
                yield from self._advance(queue[0], start, reserve)

    def _by_turn(self, leader: np.ndarray) -> list[_Rival]:
        """The rivals that are still in, first the one that has had least for its rank."""
        moves = self._search.space.moves(leader)[:, self._axes]
        options = leader[self._axes] + np.vstack([0 * moves[0], moves[moves.any(axis=1)]])
        rivals = [self._rivals.setdefault(each.tobytes(), _Rival(each)) for each in options]
        rivals[0].calls = max(rivals[0].calls, 1)
        values = self._search.samples.values()
        entered = sorted((r for r in rivals if r.calls), key=lambda r: self._outlook(r, values))
        waiting = self._most_promising([rival for rival in rivals if not rival.calls], leader)
        turns = {rival: rank * rival.calls for rank, rival in enumerate(entered, 1)}
        turns |= {rival: rank for rank, rival in enumerate(waiting, 1)}
        return sorted((rival for rival in turns if not rival.is_out), key=turns.__getitem__)

    def _outlook(self, rival: _Rival, values: np.ndarray) -> float:
        """Its best merit, less what its next step is expected to gain."""
        best = self._best_sample(rival)
        gain = rival.descent.expected_gain if rival.descent and not rival.is_out else 0.0
        return np.inf if best is None else values[best] - (gain if np.isfinite(gain) else 0.0)

    def _most_promising(self, rivals: list[_Rival], leader: np.ndarray) -> list[_Rival]:
        """In the order of their merits at the leader's point, if the surrogates err hopefully."""
        search = self._search
        models = self._fitter.fit(leader) if len(rivals) > 1 else None
        if models is None or search.problem.completion.rest:
            return [rivals[i] for i in search.rng.permutation(len(rivals))]
        if len(rivals) > constants.MOST_SCREENED_RIVALS:
            rivals = [rivals[i] for i in search.rng.permutation(len(rivals))]
        rivals, others = (
            rivals[: constants.MOST_SCREENED_RIVALS],
            rivals[constants.MOST_SCREENED_RIVALS :],
        )
        region = TrustRegion(search, models, leader, 1.0, search.samples.penalty_weight())
        points = np.array([self._switched(leader, rival) for rival in rivals])
        deviations = np.full(len(search.problem.flowsheet.known), constants.OPTIMISM)
        merits = np.minimum(region.merits(points, deviations), region.merits(points, -deviations))
        return [rivals[i] for i in np.lexsort((search.rng.random(len(rivals)), merits))] + others

    def _switched(self, point: np.ndarray, rival: _Rival) -> np.ndarray:
        point = point.copy()
        point[self._axes] = rival.options
        return point

    def _best_sample(self, rival: _Rival) -> int | None:
        samples = self._search.samples
        is_own = (samples.points[:, self._axes] == rival.options).all(axis=1)
        own = np.flatnonzero(is_own & ~np.isnan(samples.objectives))
        return int(own[samples.values(own).argmin()]) if len(own) else None

    def _enter(self, rivals: list[_Rival], leader: np.ndarray) -> Steps:
        """Try the leader's point in other categories, one for each worker."""
        search, points = self._search, []
        for rival in rivals[: search.workers]:
            rival.calls = 1
            point = self._switched(leader, rival)
            [point], [is_allowed] = search.constraints.project(point[None], *self._box_of(point))
            points += [point] if is_allowed else []
            rival.is_out = not is_allowed
        if points:
            yield Batch(np.array(points), "refinement: category", project=False)

    def _box_of(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._search.space.around(point, constants.LARGEST_RADIUS)

    def _look_for_a_start(self, rival: _Rival, leader: np.ndarray) -> Steps:
        """A simulator's range depends on the category, so one failure says little."""
        box = self._box_of(self._switched(leader, rival))
        rival.calls += self._search.workers
        rival.is_out = rival.calls > constants.FAIR_DESCENT * self._simplex
        yield Batch(design(self._search, self._search.workers, box), "refinement: category", box)
        rival.is_out &= self._best_sample(rival) is None

    def _advance(self, rival: _Rival, start: int, reserve: int) -> Steps:
        """Continue the rival's descent for one simplex of calls."""
        search, samples = self._search, self._search.samples
        if not search.space.ordered.any():
            rival.is_out = True  # There is nothing to descend in.
            return
        if rival.descent is None or start not in rival.descent.visited:
            rival.descent = Descent(search, start, constants.WIDE_RADIUS)
            self._descents.append(rival.descent)
        before, calls = len(samples), min(self._simplex, search.remaining() - reserve)

        is_paused = False

        def stop(descent: Descent) -> bool:
            nonlocal is_paused
            was_fair = len(descent.visited) > constants.FAIR_DESCENT * self._simplex
            if was_fair and is_futile(search, descent, ()):
                return True
            is_paused = len(samples) - before >= calls
            return is_paused

        yield from rival.descent.run(constants.COARSE_RESOLUTION, stop)
        rival.is_out = not is_paused
        rival.calls += len(samples) - before
