"""The flowsheets in which a front is sought."""

from __future__ import annotations

from pyomo_blackbox.problem.configuration import Configuration
from pyomo_blackbox.problem.front.archive import Archive
from pyomo_blackbox.problem.projection import project
from pyomo_blackbox.search.configurations import Configurations
from pyomo_blackbox.search.front.forecaster import Forecaster
from pyomo_blackbox.search.interface import Batch, Search

_MOST_FLOWSHEETS = 32  # Besides those that the first objective's search has sampled.


class Forecasters(dict[Configuration, Forecaster]):
    """One for each flowsheet. An ordinary model is its own single one."""

    def __init__(self, search: Search, archive: Archive) -> None:
        self._search, self._archive, self._visits = search, archive, Configurations(search)
        for case in search.model.varied_configurations(_MOST_FLOWSHEETS):
            self.__missing__(case)

    def __missing__(self, case: Configuration) -> Forecaster:
        model = self._archive.model_of(case)
        if self._search.has_disjuncts:
            visit = self._visits.of(case)
            self[case] = Forecaster(visit.search, model, visit.lift)
        else:
            self[case] = Forecaster(self._search, model, self._projected)
        return self[case]

    def _projected(self, batch: Batch) -> Batch | None:
        points, usable = project(self._search.problem, batch.points, None, batch.project)
        return Batch(points, batch.step) if usable.all() else None
