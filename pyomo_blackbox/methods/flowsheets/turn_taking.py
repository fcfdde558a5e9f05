"""The turns that the solver's own method gets in the best flowsheets."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_blackbox.methods.contract import Ending, Proposals, Search, Steps
from pyomo_blackbox.methods.flowsheets.visit import Visit
from pyomo_blackbox.methods.turns import Turns

TURN = 4  # In calls for each searched variable of a flowsheet, plus one: the shortest turn.
_EXPECTED_SHARE = 2 / 3  # Of the calls that are left: what a method plans with in a flowsheet.


class TurnTaking:
    """``explore`` starts the method on a flowsheet. It is ``owed`` so many calls in all."""

    def __init__(self, search: Search, explore: Callable[[Visit], Proposals], owed: int) -> None:
        self._search, self._explore, self._owed = search, explore, owed
        self._methods: dict[Visit, Turns] = {}

    def next_of(self, ranked: list[Visit]) -> Visit | None:
        """The flowsheet whose method has had least: the k-th best is due 1 / k of the best's."""
        ranks = enumerate(_rivals(ranked), 1)
        dues = {v: (self._spent(v) / v.size + TURN) * k for k, v in ranks}
        rival = min((v for v in dues if not self._has_ended(v)), key=dues.__getitem__, default=None)
        if rival is None or self._search.has_budget or self.ending_in(ranked[0]) is None:
            return rival
        # The evidence that ended the search of the best flowsheet also limits the others.
        return rival if not self._spent(rival) or dues[rival] <= dues[ranked[0]] else None

    def take(self, visit: Visit, reserve: int) -> Steps:
        """One turn, which leaves ``reserve`` calls unless those are all that is left."""
        if visit not in self._methods:
            self._methods[visit] = Turns(visit.search, self._explore(visit))
        before = self._search.remaining()
        calls = max(TURN * visit.size, self._spent(visit) // 2, self._search.workers)
        calls = min(calls, before - reserve) if before > reserve else before
        visit.share = _EXPECTED_SHARE
        yield from visit.follow(self._methods[visit].take(max(calls, 1)))
        visit.share = 1.0
        self._owed = max(self._owed - (before - self._search.remaining()), 0)

    def owed(self, ranked: list[Visit]) -> int:
        """Nothing, once the method has ended in every flowsheet that it may search."""
        return 0 if all(map(self._has_ended, _rivals(ranked))) else self._owed

    def ending_in(self, visit: Visit) -> Ending | None:
        return self._methods[visit].ending if visit in self._methods else None

    def _spent(self, visit: Visit) -> int:
        return self._methods[visit].spent if visit in self._methods else 0

    def _has_ended(self, visit: Visit) -> bool:
        return self.ending_in(visit) is not None or visit.is_exhausted or visit.size == 1


def _rivals(ranked: list[Visit]) -> list[Visit]:
    """The two best flowsheets, and the best of each unit."""
    rivals: list[Visit] = []
    for visit in ranked:
        seen = {unit for rival in rivals for unit in rival.flowsheet.units}
        if len(rivals) < 2 or not seen.issuperset(visit.flowsheet.units):
            rivals.append(visit)
    return rivals
