"""What a study of a superstructure proposes: in each flowsheet, the course of an ordinary model."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_blackbox.engine.course import Course
from pyomo_blackbox.methods.contract import Batch, Ending, Method, Proposals, Search, Strategy
from pyomo_blackbox.methods.flowsheets import Synthesis, TurnTaking, Visit, Visits
from pyomo_blackbox.problem.superstructure.configuration import Configuration
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure


class FlowsheetCourse(Course):
    """``leader`` is the flowsheet that holds the answer, and ``course_of`` its own course."""

    def __init__(
        self, search: Search, strategy: type[Strategy], options: Any, refine: bool
    ) -> None:
        self._search, self._strategy = search, strategy
        self._options, self._refine = options, refine
        self._visits = Visits(search)
        self._courses: dict[Visit, Course] = {}
        self._synthesis: Synthesis | None = None
        self._replicated: Visit | None = None

    def search(self, untried: np.ndarray) -> Proposals:
        search = self._search
        for point in untried:
            visit = self._visits.at(point)
            own = np.array([visit.flowsheet.own(point.tolist())])
            if not visit.samples.known(own)[0]:
                yield from visit.simulate(Batch(own, "initial data", project=False))
        # A paper's method keeps a third of the budget. The descents between its turns are ours.
        owed = search.remaining() // 3 if self._refine and self._is_paper else 0
        turns = TurnTaking(search, self._explore, owed)
        self._synthesis = Synthesis(search, self._visits, turns, self._refine)
        return (yield from self._synthesis.propose())

    def replicate(self) -> Proposals:
        visit = self._replicated = self._leading_visit()
        if visit is not None and visit.problem.noisy:
            visit.share = 1.0
            yield from visit.follow(self._course(visit).replicate())
        return Ending(False, "the answer is replicated")

    def spare(self) -> Batch | None:
        visit = None if self._replicated else self._least_known() or next(iter(self._visits), None)
        return visit.lifted(self._course(visit).spare()) if visit else None

    @property
    def leader(self) -> Configuration | None:
        visit = self._replicated or self._leading_visit()
        return visit.flowsheet if visit else None

    def search_of(self, flowsheet: Configuration) -> Search:
        return self._visits.of(flowsheet).search

    def course_of(self, flowsheet: Configuration) -> Course:
        return self._course(self._visits.of(flowsheet))

    @property
    def _is_paper(self) -> bool:
        return issubclass(self._strategy, Method)

    def _least_known(self) -> Visit | None:
        """A covering flowsheet with too few points for a slope, and so to be ranked."""
        assert isinstance(self._search.problem, Superstructure)
        visits = (self._visits.of(flowsheet) for flowsheet in self._search.problem.covering)
        counts = {v: len(v.samples) + len(v.search.pending()) for v in visits if v.size > 1}
        lacking = (visit for visit, count in counts.items() if count < visit.size)
        return min(lacking, key=counts.__getitem__, default=None)

    def _leading_visit(self) -> Visit | None:
        with np.errstate(all="ignore"):
            return self._synthesis.best() if self._synthesis else next(iter(self._visits), None)

    def _course(self, visit: Visit, anew: bool = False) -> Course:
        if anew or visit not in self._courses:
            refine = self._refine and not self._is_paper
            self._courses[visit] = Course(visit.search, self._strategy, self._options, refine)
        return self._courses[visit]

    def _explore(self, visit: Visit) -> Proposals:
        return self._course(visit, anew=True).search(np.empty((0, visit.problem.space.n)))
