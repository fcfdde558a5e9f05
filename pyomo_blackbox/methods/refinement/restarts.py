"""Descents from distinct good points, and the final polish of the best."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_blackbox.methods.contract import Batch, Ending, Proposals, Search, Steps
from pyomo_blackbox.methods.refinement.descent import Descent
from pyomo_blackbox.methods.refinement.lattice import LatticeSearch
from pyomo_blackbox.methods.refinement.noisy import descend_noisily
from pyomo_blackbox.methods.replication import ranked_groups
from pyomo_blackbox.methods.sampling import design, first_design
from pyomo_blackbox.methods.turns import Turns

_COARSE, _FINE = 1e-3, 1e-7  # Resolutions, as shares of each range.
_FIRST_RADIUS = 0.25
_START_SPACING = 0.17  # As a share of the box's diagonal.
_SAME_BASIN = 0.1
_SETTLING_STEP, _HOPELESS_GAIN = 0.08, 0.1  # The gain is a share of the gap to the best value.
_FRUITLESS_DESCENTS = 20
_CANDIDATES = 400
_MOST_BRANCHED_INTEGERS = 50
_WIDE_RADIUS = 0.5


def has_useful_algebra(search: Search) -> bool:
    """Whether a large lattice is worth one descent: its outputs tell more than the merit does."""
    algebra = search.problem.algebra
    constrains_outputs = any(not algebra.outputs.isdisjoint(row.variables) for row in algebra.rows)
    is_affordable = not search.noisy and search.space.integer.sum() <= _MOST_BRANCHED_INTEGERS
    return is_affordable and (constrains_outputs or len(algebra.outputs) > 1)


class Refinement:
    """Remembers its descents, so that it can be left and taken up again."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._descents: list[Descent] = []
        self._used: set[int] = set()
        self._polished: set[int] = set()
        self._fruitless = 0
        self._returns = 0
        self._hopped_from: set[int | None] = set()
        self._polish_reserve = 2 * (search.space.n + 1)
        self._is_under_way = False

    def propose(self) -> Proposals:
        """Descend until no distinct good point is left."""
        search, space = self._search, self._search.space
        if space.is_large_lattice:
            return (yield from self._search_lattice())
        self._fruitless = 0
        while self._fruitless < _FRUITLESS_DESCENTS:
            yield from self.polish_if_due()
            # New starts, first the middle of the box: bounds are often drawn around a known design.
            count = max((space.n + 1) // 2, search.workers)
            middle = space.from_unit(np.full((1, space.n), 0.5))
            yield Batch(
                design(search, count) if self._is_under_way else middle, "refinement: start"
            )
            self._is_under_way = True
            if not (yield from self.descend_once()).converged:
                # Every sample has a better one nearby, which points to one funnel.
                self._fruitless += 1
                self._returns = max(self._returns, 1)
            yield from self.hop()
        yield from self.polish()
        return Ending(False, f"{_FRUITLESS_DESCENTS} restarts in a row found nothing better")

    def _search_lattice(self) -> Proposals:
        """Move the integers from neighbour to neighbour, and descend in the other variables."""
        search = self._search
        if has_useful_algebra(search) and not self._descents:
            calls = min(4 * (search.space.n + 1), search.remaining() * 2 // 3)
            yield from Turns(search, self.descend_from_design()).take(calls)
        method = LatticeSearch(search)
        turns = Turns(search, method.propose())
        while turns.ending is None:
            yield from turns.take(min(5 * search.space.n, search.remaining() // 2 + 1))
            search.nominees[:] = method.ends
            if not search.space.integer.all():
                yield from Turns(search, self.polish()).take(search.remaining() // 2 + 1)
        return turns.ending

    def descend_from_design(self) -> Proposals:
        """Each black box needs only enough calls for a slope in its own inputs."""
        size = max(len(box.varying) for box in self._search.problem.boxes) + 2
        yield from first_design(self._search, size)
        return (yield from self._descend(self._next_start(), _WIDE_RADIUS))

    def descend_once(self) -> Proposals:
        """One descent, from the best point that lies in no basin that is known."""
        start = None if self._search.space.is_large_lattice else self._next_start()
        return (yield from self._descend(start, _FIRST_RADIUS))

    def _descend(self, start: int | None, radius: float) -> Proposals:
        samples = self._search.samples
        if start is None:
            return Ending(False, "no distinct good point is left")
        before, home = samples.best_objective, samples.best
        if self._search.noisy:
            first = len(samples)
            self._used.add(start)
            yield from descend_noisily(self._search, start)
            self._used.update(range(first, len(samples)))
            self._fruitless += _FRUITLESS_DESCENTS // 2
        else:
            self._is_under_way = True
            descent = Descent(self._search, start, radius, self._lures(start))
            self._descents.append(descent)
            yield from descent.run(_COARSE, self._is_futile)
            home = start if home is None else home
            apart = np.abs((samples.points[home] - descent.point) / self._search.space.width).max()
            self._returns = (
                self._returns + 1 if len(self._descents) > 1 and apart < 2 * _SAME_BASIN else 0
            )
            gained = before - samples.best_objective > 1e-6 * abs(samples.best_objective)
            self._fruitless = 0 if gained else self._fruitless + 1
        return Ending(True, "the descent converged")

    def hop(self) -> Steps:
        """Look around the best optimum: the longer, the more descents have led back to it."""
        best = self._search.samples.best
        descent = next((d for d in self._descents if best in d.visited), None)
        # Rounding makes false optima in a narrow valley, so with integers it always pays to look.
        least = 2 if self._search.space.integer.any() else int(best not in self._hopped_from)
        self._hopped_from.add(best)
        steps = min(least + 2 * self._returns, 6) * (self._search.space.n + 1)
        while descent is not None:
            spare = self._search.remaining() - (0 if self._polished else self._polish_reserve)
            if not (yield from descent.hop(min(steps, spare) // self._search.workers)):
                return
            yield from descent.run(_COARSE)

    def polish(self) -> Steps:
        """Take the best point to full precision."""
        best = self._search.samples.best
        if best is None or best in self._polished or self._search.noisy:
            return
        descent = next((d for d in self._descents if best in d.visited), None)
        if descent is None:
            descent = Descent(self._search, best, _FIRST_RADIUS)
            self._descents.append(descent)
        descent.radius = max(descent.radius, 3 * _COARSE)
        yield from descent.run(_FINE)
        self._polished.update(descent.visited)

    def _lures(self, start: int) -> list[int]:
        """Earlier descents' better points: a surrogate through them leads back to their basin."""
        values = self._search.samples.values()
        if not self._search.problem.is_plain:
            return []
        return [
            i for descent in self._descents for i in descent.visited if values[i] < values[start]
        ]

    def polish_if_due(self) -> Steps:
        if self._search.remaining() <= self._polish_reserve:
            yield from self.polish()

    def _is_futile(self, descent: Descent) -> bool:
        """Whether a descent is settling above the best point, or entering a basin that is known."""
        samples, space = self._search.samples, self._search.space
        if samples.best is None or samples.best in descent.visited:
            return False
        value = samples.values(np.array([descent.centre]))[0]
        for other in self._descents[:-1]:
            apart = np.abs((other.point - descent.point) / space.width).max()
            if apart < _SAME_BASIN and samples.values(np.array([other.centre]))[0] <= value:
                return True
        if descent.last_length >= _SETTLING_STEP or not samples.feasible[descent.centre]:
            return False
        # A descent that has only begun may take short, modest steps and still go far.
        gained = samples.values(np.array(descent.visited[:1]))[0] - value
        is_young = len(descent.visited) <= 3 * (space.n + 1)
        scale = min(value - samples.best_objective, gained if is_young else math.inf)
        return max(descent.expected_gain, descent.last_gain) < _HOPELESS_GAIN * scale

    def _next_start(self) -> int | None:
        """The best unused sample that has no better one close by."""
        samples, space = self._search.samples, self._search.space
        used = self._used.union(*(descent.visited for descent in self._descents))
        if self._search.noisy:
            order = np.array([group[0] for group in ranked_groups(samples, _CANDIDATES)], dtype=int)
        else:
            values = samples.values()
            order = np.argsort(values, kind="stable")[
                : min(len(samples) - samples.n_failed, _CANDIDATES + len(used))
            ]
        unit = space.to_unit(samples.points[order])
        spacing = _START_SPACING * math.sqrt(space.n)
        for rank, index in enumerate(order.tolist()):
            if (
                index not in used
                and cdist(unit[rank, None], unit[:rank]).min(initial=np.inf) > spacing
            ):
                return index
        return None
