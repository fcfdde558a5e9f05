"""The history of a superstructure: those of its flowsheets, in the order of the run."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_blackbox.problem import Samples
from pyomo_blackbox.problem.superstructure.configuration import Configuration
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.results.history import History, Objectives, Record
from pyomo_blackbox.simulation.tables.export import RUN_COLUMNS


class Page(NamedTuple):
    """One flowsheet's own history, and the places of its records in the run's."""

    switches: dict[str, int]
    history: History
    indices: list[int]


class FlowsheetHistory(History):
    """A record's inputs begin with the indicators, as 0 or 1.

    What its flowsheet does not search is None, and so are the outputs of idle units.
    """

    def __init__(
        self, problem: Superstructure, samples: Samples, objectives: Objectives | None
    ) -> None:
        self._objectives = objectives
        self._samples, self._switches = samples, list(problem.switches)
        self._problem: Superstructure | None = problem
        outputs = (var for unit in problem.layout.units for var in unit.component._outputs.values())
        self._blank_outputs = dict.fromkeys(var.name for var in outputs)
        self._pages: dict[Key, Page] = {}
        self._n_seen = 0
        for flowsheet in problem.assortment:
            self.page_of(flowsheet)

    def page_of(self, flowsheet: Configuration) -> Page:
        if flowsheet.key not in self._pages:
            own = History(flowsheet.problem, flowsheet.samples)
            self._pages[flowsheet.key] = Page(flowsheet.switches, own, flowsheet.indices)
        return self._pages[flowsheet.key]

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that some flowsheet searches."""
        pages = self._all_pages().values()
        return tuple(dict.fromkeys(name for page in pages for name in page.history._space.names))

    def locate(self, index: int) -> tuple[Key, int]:
        """A record's flowsheet, and its place in that one's history."""
        key = tuple(map(round, self._samples.points[index, : len(self._switches)]))
        return key, bisect_left(self._all_pages()[key].indices, index)

    def lift(self, key: Key, record: Record) -> Record:
        """A record of a flowsheet's own history as one of this."""
        page = self._pages[key]
        inputs = page.switches | dict.fromkeys(self.variables) | record.inputs
        outputs = self._blank_outputs | record.outputs
        return replace(record, inputs=inputs, outputs=outputs, index=page.indices[record.index])

    def __getstate__(self) -> dict[str, Any]:
        self._all_pages()
        return self.__dict__ | {"_problem": None}

    def _all_pages(self) -> dict[Key, Page]:
        if self._problem is not None:
            for point in self._samples.points[self._n_seen :]:
                self.page_of(self._problem.case_of(point))
            self._n_seen = len(self._samples)
        return self._pages

    def _record(self, index: int) -> Record:
        key, own = self.locate(index)
        return self.lift(key, self._pages[key].history[own])

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for page in self._all_pages().values():
            for title, own in page.history._options().items():
                options[title] = tuple(dict.fromkeys([*options.get(title, ()), *own]))
        return options

    def _table(self, with_implied: bool = False) -> tuple[list[str], Iterator[list[Any]]]:
        """The columns of all flowsheets, each empty in the rows of those that lack it."""
        pages, count = self._all_pages(), len(RUN_COLUMNS)
        tables = {key: page.history._table(with_implied) for key, page in pages.items()}
        titles = (title for header, _ in tables.values() for title in header[:-count])
        inputs = (title for title in titles if title not in self._blank_outputs)
        names = list(dict.fromkeys([*self._switches, *self.variables, *inputs]))
        names += [name for name in self._blank_outputs if name not in self.variables]

        def rows() -> Iterator[list[Any]]:
            for index in range(len(self)):
                key, _ = self.locate(index)
                header, row = tables[key][0], next(tables[key][1])
                cells = pages[key].switches | dict(zip(header[:-count], row))
                yield [*map(cells.get, names), *row[-count:]]

        return self._titled(names), rows()
