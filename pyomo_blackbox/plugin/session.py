"""A study together with what its user sees: the history, the progress and the results."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from pyomo.contrib.solver.common.util import NoFeasibleSolutionError

from pyomo_blackbox.engine.initial_data import conflict_notes, own_journal_notes
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.results.history import History, Objectives, unfinished_rows
from pyomo_blackbox.results.outcome import BlackBoxResults, conclude
from pyomo_blackbox.results.progress import Console, FrontProgress, Progress
from pyomo_blackbox.results.report.files import checked_path, data_files
from pyomo_blackbox.results.report.live import LiveReport
from pyomo_blackbox.search.interface import Strategy

logger = logging.getLogger("pyomo_blackbox")

# Makes Pyomo's results from ours, the variables' values and the duals, and loads those if asked to.
Packer = Callable[[BlackBoxResults, Any, dict[Any, float], Study], Any]


class Session:
    """What ``solve`` and ``study`` share. Leaving ``stack`` ends the progress display."""

    def __init__(
        self, name: str, model: Any, strategy: type[Strategy], options: RunOptions, own: Any
    ) -> None:
        if isinstance(options.initial_data, History):
            options = replace(options, initial_data=options.initial_data._rows_with_every_input())
        self._name = name
        self._report: LiveReport | None = None
        if options.report is not None:
            path = checked_path(options.report, data_files(options))
            self._report = LiveReport(path, name)
        self.study = study = Study(model, strategy, options, own)
        study.notes += own_journal_notes(options.journal, study.model)
        objectives = None
        if study.archive is not None:
            maximized = {each.name: not each.is_minimizing() for each in options.objectives}
            objectives = Objectives(maximized, study.archive.recorded)
        self.history = History(study.model, objectives)
        self.stack = ExitStack()
        self._console = Console(options.tee)
        if options.tee:
            kind = Progress if objectives is None else FrontProgress
            progress = self.stack.enter_context(kind(self._console, self.history, study))
            study.rules.observers.append(progress.update)
            study.context.optima.observers.append(progress.show_optimum)
        if options.callback is not None:
            study.rules.observers.append(self._call_back)

    def _call_back(self, index: int) -> bool:
        try:
            answer = self.study.options.callback(self.history[index])
        except StopIteration:
            return True
        # Only a boolean counts: a callback that returns the count of bytes written goes on.
        return answer is True or bool(hasattr(answer, "dtype") and answer.dtype == bool and answer)

    def update_report(self) -> None:
        """Let the report follow a change, before waiting for a simulator or for the user."""
        if self._report is not None:
            self._report.update(self.study, self.history)

    @contextmanager
    def errors_reported(self) -> Iterator[None]:
        """Let the report's last page show an exception that ends the run."""
        try:
            yield
        except BaseException as error:
            if self._report is not None:
                self._report.abort(error, self.study, self.history)
            raise

    def snapshot(self) -> BlackBoxResults:
        """What ``results.blackbox`` would be now. Nothing is loaded, logged or called."""
        return self._conclude()[0]

    def _conclude(self) -> tuple[BlackBoxResults, Any, Any]:
        study = self.study
        history = self.history._as_of_now(unfinished_rows(study.evaluations.under_way))
        found, values, duals = conclude(study, history, self._name)
        return replace(found, notes=[*found.notes, *self._conflict_notes()]), values, duals

    def _conflict_notes(self) -> list[str]:
        return conflict_notes(self.study.evaluations.requests.conflicts, self.study.model)

    def results(self, pack: Packer) -> Any:
        """Pyomo's results of the closed study. The answer is loaded before the summary is shown."""
        study = self.study
        for note in self._conflict_notes():
            logger.warning("%s: %s", self._name, note)
        with self.errors_reported():
            found, values, duals = self._conclude()
            results = pack(found, values, duals, study)
        if self._report is not None:
            self._report.finish(found)
        if study.options.tee:
            self._console.write(str(found))
        for warning in found._warnings:
            logger.warning("%s: %s", self._name, warning)
        if found.stop_reason is StopReason.PAUSED:
            return results
        if found.best is None and study.options.raise_exception_on_nonoptimal_result:
            raise NoFeasibleSolutionError(found.message)
        if found.best is None:
            logger.warning("%s: %s The model is unchanged.", self._name, found.message)
        elif found.stop_reason is StopReason.OUTAGE:
            logger.warning("%s: %s", self._name, found.message)
        return results
