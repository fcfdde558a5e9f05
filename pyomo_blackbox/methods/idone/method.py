"""IDONE, Algorithm 3 of Bliek, Verwer and de Weerdt."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from pyomo_blackbox.methods.idone.lattice import Lattice
from pyomo_blackbox.methods.idone.options import IdoneOptions
from pyomo_blackbox.methods.idone.surrogate import Surrogate
from pyomo_blackbox.search.interface import (
    Batch,
    Ending,
    Method,
    Proposals,
    Report,
    Search,
    Steps,
)
from pyomo_blackbox.search.sampling import design

_DRAWS = 24
_LONGEST_WALK = 40
_LARGEST_LISTED_LATTICE = 20_000
_IDLE_STEPS = 50
# The narrowest box, as a share of a continuous variable's range.
_FINEST, _FINEST_IN_NOISE = 1e-6, 0.1
_CANDIDATES = 4


class Idone(Method):
    name = "idone"
    summary = "Integer and noisy problems, by a ReLU surrogate with integer minima (IDONE)"
    Options = IdoneOptions
    max_variables = 1000

    def __init__(self, search: Search, options: IdoneOptions) -> None:
        super().__init__(search, options)
        self._minimizers: deque[tuple[float, ...]] = deque(maxlen=100)
        # Projection may move a proposal, so the samples alone do not tell what was tried.
        self._proposed: set[int] = set()

    def propose(self) -> Proposals:
        """Algorithm 3 on the whole lattice; if that is coarse, on finer ones in turn with it."""
        search, space = self.search, self.search.space
        if not len(search.samples):
            yield Batch(design(search, search.workers), "initial guess")
        while True:
            before = len(search.samples)
            box: tuple[np.ndarray, np.ndarray] | None = space.lower, space.upper
            while box is not None:
                lattice = Lattice(space, *box, self.options.lattice_steps)
                yield from self._search_lattice(lattice)
                box = self._next_box(lattice)
            if len(search.samples) == before:
                return Ending(False, "it finds no point of its lattice that is new and feasible")

    def _search_lattice(self, lattice: Lattice) -> Steps:
        """Update the model, find its minimum, explore. A coarse lattice is left on a stall."""
        search = self.search
        surrogate = Surrogate(search, lattice, self.options)
        is_whole = lattice.exact.all() and lattice.size >= search.space.size
        patience = np.inf if is_whole else (3 * search.space.n + 3) * (4 if search.noisy else 1)
        lowest, stalled, idle = np.inf, 0, 0
        while stalled < patience and idle < _IDLE_STEPS:
            surrogate.learn()
            centre = surrogate.minimizer()
            if centre is None or search.samples.n_failed == len(search.samples):
                centre = np.rint(
                    lattice.positions(design(search, 1, (lattice.lower, lattice.upper))[0])
                )
            else:
                self._minimizers.append(tuple(lattice.points(centre)))
            points = self._explore(lattice, centre, first_walk=idle // 2)
            if not len(points):
                return
            outcomes = yield Batch(points, "exploration")
            idle = 0 if outcomes.fresh.any() else idle + 1
            least = np.fmin.reduce(outcomes.values, initial=lowest)
            lowest, stalled = least, 0 if least < lowest else stalled + len(points)

    def _explore(self, lattice: Lattice, centre: np.ndarray, first_walk: int) -> np.ndarray:
        """Section 3.4: a point for each worker, new and feasible as far as such are found."""
        search = self.search
        revisit = search.noisy and self.options.revisit
        feasible: dict[int, np.ndarray] = {}
        to_project: dict[int, np.ndarray] = {}
        for points in self._draws(lattice, centre, first_walk):
            keys, allowed = search.space.keys(points), search.constraints.satisfied(points)
            allowed = allowed & ~search.likely_to_fail(points)
            for key, point, is_allowed in zip(keys, points, allowed, strict=True):
                if revisit or (key not in self._proposed and search.samples.find(key) is None):
                    (feasible if is_allowed else to_project).setdefault(key, point)
            # A random step seldom keeps an equality, so projection has to.
            if len(feasible) >= search.workers or len(to_project) >= 8 * _DRAWS * search.workers:
                break
        chosen = dict(list((feasible | to_project).items())[: search.workers])
        if not chosen and search.noisy and lattice.exact.all():
            # Every point has had a call: more calls near the minimizer are what is left to do.
            return next(self._draws(lattice, centre, 0))[: search.workers]
        self._proposed.update(chosen)
        return np.array(list(chosen.values()))

    def _draws(self, lattice: Lattice, centre: np.ndarray, first_walk: int) -> Iterator[np.ndarray]:
        """Draws of x* + δ, then ever longer walks of such steps, then all of a small lattice."""
        search, p = self.search, self.options.exploration
        fair = 1 / max(search.space.n, 2)
        start = np.tile(centre, (max(_DRAWS, 2 * search.workers), 1))
        positions = lattice.explore(start, 1 / search.space.n if p is None else p, search.rng)
        for walk in range(_LONGEST_WALK):
            if walk >= first_walk:
                yield lattice.points(positions)
            positions = lattice.explore(positions, min(fair * (1 + walk // 4), 0.5), search.rng)
        if lattice.size <= _LARGEST_LISTED_LATTICE:
            positions = lattice.everywhere()
            yield lattice.points(
                positions[np.abs(positions - centre).sum(axis=1).argsort(kind="stable")]
            )
        else:
            yield lattice.points(search.rng.integers(0, lattice.steps + 1, start.shape))

    def _next_box(self, lattice: Lattice) -> tuple[np.ndarray, np.ndarray] | None:
        samples = self.search.samples
        inside = np.flatnonzero(lattice.holds(samples.points) & ~np.isnan(samples.objectives))
        if not len(inside):
            return None
        best = samples.points[inside[samples.values(inside).argmin()]]
        return lattice.around(best, _FINEST_IN_NOISE if self.search.noisy else _FINEST)

    def report(self) -> Report:
        """The surrogate's last minimizer, then those that it has lately chosen most often."""
        frequent = [point for point, _ in Counter(self._minimizers).most_common(_CANDIDATES)]
        points = dict.fromkeys([*list(self._minimizers)[-1:], *frequent])
        return Report(candidates=[np.array(point) for point in points])
