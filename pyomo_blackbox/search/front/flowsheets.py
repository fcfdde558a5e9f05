"""The flowsheets in which a front is sought."""

from __future__ import annotations

from pyomo_blackbox.problem.case import Case
from pyomo_blackbox.problem.front.archive import Archive
from pyomo_blackbox.problem.projection import project
from pyomo_blackbox.problem.superstructure.configuration import Configuration
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.search.configurations import Configurations
from pyomo_blackbox.search.front.forecaster import Forecaster
from pyomo_blackbox.search.interface import Batch, Search

_MOST_FLOWSHEETS = 32  # Besides those that the first objective's search has sampled.


class Forecasters(dict[Case, Forecaster]):
    """One for each flowsheet. An ordinary model is its own single one."""

    def __init__(self, search: Search, archive: Archive) -> None:
        self._search, self._archive, self._visits = search, archive, Configurations(search)
        problem = search.problem
        for case in _possible(problem) if isinstance(problem, Superstructure) else problem.cases:
            self.__missing__(case)

    def __missing__(self, case: Case) -> Forecaster:
        model = self._archive.model_of(case)
        if isinstance(case, Configuration):
            visit = self._visits.of(case)
            self[case] = Forecaster(visit.search, model, visit.lift)
        else:
            self[case] = Forecaster(self._search, model, self._projected)
        return self[case]

    def _projected(self, batch: Batch) -> Batch | None:
        points, usable = project(self._search.problem, batch.points, None, batch.project)
        return Batch(points, batch.step) if usable.all() else None


def _possible(problem: Superstructure) -> list[Configuration]:
    """Some that hold every disjunct between them, and then any others."""
    found, covering = list(problem.assortment), problem.new_covering()
    if covering is None:
        return found
    for case in found:
        covering.exclude(case.key)
    rewards = dict.fromkeys(problem.layout.parts, 0.0)
    while len(found) < _MOST_FLOWSHEETS and (other := problem.next_possible(covering, rewards)):
        covering.exclude(other.key)
        found.append(other)
    return found
