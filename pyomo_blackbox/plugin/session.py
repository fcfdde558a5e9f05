"""A study together with what its user sees: the history, the progress and the results."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.contrib.solver.common.util import NoFeasibleSolutionError

from pyomo_blackbox.engine.dispatcher import OffPath
from pyomo_blackbox.engine.initial_data import conflict_notes, own_journal_notes
from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.engine.start import start_of, starting_from
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import StudyError
from pyomo_blackbox.model.reading import Snapshot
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
        self,
        name: str,
        model: Any,
        strategy: type[Strategy],
        options: RunOptions,
        own: Any,
        is_manual: bool = False,
    ) -> None:
        if isinstance(options.initial_data, History):
            options = replace(options, initial_data=options.initial_data._rows_with_every_input())
        elif is_manual and isinstance(options.initial_data, Iterator):
            options = replace(options, initial_data=list(options.initial_data))
        self._name, self._block, started = name, model, time.monotonic()
        self.report: LiveReport | None = None
        if options.report is not None:
            path = checked_path(options.report, data_files(options))
            self.report = LiveReport(path, name)
        has_journal = is_manual or options.journal is not None
        self._start = start_of(model, options.journal) if has_journal else {}
        self._new_study = partial(Study, model, strategy, options, own, self._start, started)
        self._settings: list[Snapshot] = []
        study = self._read()
        self._notes = own_journal_notes(options.journal, study.model)
        if is_manual:
            self._settings = [each.snapshot() for each in study.model.configurations]
        self.stack = ExitStack()
        self._display = self.stack.enter_context(ExitStack())
        self._console = Console(options.tee)
        self._n_shown = 0  # The samples that the progress and the callback have seen.
        self._follow(study)

    def _read(self) -> Study:
        """Return a new study of the model as it was when the session began."""
        with ExitStack() as stack:
            for settings in self._settings:
                stack.enter_context(settings.restored())
            stack.enter_context(starting_from(self._block, self._start))
            return self._new_study()

    def _follow(self, study: Study) -> None:
        self.study, self.history, options = study, _history_of(study), study.options
        study.notes += self._notes
        self._display.close()
        observers: list[Callable[[int], bool | None]] = []
        if options.tee:
            kind = Progress if study.archive is None else FrontProgress
            progress = self._display.enter_context(kind(self._console, self.history, study))
            observers.append(progress.update)
            study.context.optima.observers.append(progress.show_optimum)
        if options.callback is not None:
            observers.append(self._call_back)

        def show(index: int) -> bool:
            is_new, self._n_shown = index >= self._n_shown, max(self._n_shown, index + 1)
            return is_new and any(observe(index) for observe in observers)

        study.rules.observers += [show] if observers else []

    def open(self) -> None:
        """Open a study that a user answers, and go to where the journal's last one was left."""
        self.study.open(self.stack, journals_requests=True, is_manual=True)
        try:
            self.study.catch_up()
        except OffPath:
            self.reopen()

    def reopen(self) -> None:
        """Let a new study begin its search on all that the journal holds."""
        earlier, study = self.study, self._successor()
        assert study.journal is not None
        study.journal.start = self._start
        self._follow(study)
        study.open(self.stack, journals_requests=True, is_manual=True)
        if earlier.reason is StopReason.CALLBACK:
            study.stop(earlier.reason)
        study.catch_up()
        self._n_shown = len(study.samples)

    def _successor(self) -> Study:
        """Return a new study that takes over the journal and the count of calls."""
        study = self._read()
        boxes = ([id(box.component) for box in each.model.boxes] for each in (study, self.study))
        if next(boxes) != next(boxes):
            raise StudyError("The model's black boxes have changed. Open a new study on it.")
        study.journal = self.study.journal
        study.evaluations.requests.n_calls = self.study.evaluations.requests.n_calls
        return study

    def settled(self) -> tuple[Study, History]:
        """Return the study and its history with every finished point on record.

        Points go on record in order, so if some wait for an earlier one, a copy records them.
        """
        study, history = self.study, self.history
        if study.journalling and any(point.is_done for point in study.evaluations.under_way):
            study = self._successor()
            # Only the path tells which calls replicate a noisy answer.
            if not (self.study.rules.searching or study.recall(self.study, follows_path=True)):
                study = self._successor()
            if not study.journalling:
                study.recall(self.study, follows_path=False)
            study.notes += self._notes
            history = _history_of(study)
        return study, _as_of_now(history, study)

    def _call_back(self, index: int) -> bool:
        try:
            answer = self.study.options.callback(self.history[index])
        except StopIteration:
            return True
        # Only a boolean counts: a callback that returns the count of bytes written goes on.
        return answer is True or bool(hasattr(answer, "dtype") and answer.dtype == bool and answer)

    def update_report(self, is_behind: bool = False) -> None:
        """Let the report follow a change, before waiting for a simulator or for the user."""
        if self.report is not None:
            self.report.update(self.study, self.history, is_behind)

    @contextmanager
    def errors_reported(self) -> Iterator[None]:
        """Let the report's last page show an exception that ends the run."""
        try:
            yield
        except BaseException as error:
            if self.report is not None:
                self.report.abort(error, self.study, self.history)
            raise

    def snapshot(self) -> BlackBoxResults:
        """What ``results.blackbox`` would be now. Nothing is loaded, logged or called."""
        study, history = self.settled()
        with ExitStack() as stack:
            for configuration in study.model.sampled:
                stack.enter_context((inner := configuration.problem.inner_problem).on_the_side())
                if study.archive is not None and inner.has_freedom:
                    objectives = study.archive.objectives_of(configuration)
                    stack.enter_context(objectives.scalarized.on_the_side())
            return self._conclude(study, history)[0]

    def _conclude(self, study: Study, history: History) -> tuple[BlackBoxResults, Any, Any]:
        found, values, duals = conclude(study, history, self._name)
        return replace(found, notes=[*found.notes, *_conflict_notes(study)]), values, duals

    def results(self, pack: Packer) -> Any:
        """Pyomo's results of the closed study. The answer is loaded before the summary is shown."""
        study = self.study
        for note in _conflict_notes(study):
            logger.warning("%s: %s", self._name, note)
        with self.errors_reported():
            found, values, duals = self._conclude(study, _as_of_now(self.history, study))
            results = pack(found, values, duals, study)
        if self.report is not None:
            self.report.finish(found)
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


def _history_of(study: Study) -> History:
    if study.archive is None:
        return History(study.model)
    maximized = {each.name: not each.is_minimizing() for each in study.options.objectives}
    return History(study.model, Objectives(maximized, study.archive.recorded))


def _as_of_now(history: History, study: Study) -> History:
    evaluations = study.evaluations
    return history._as_of_now(unfinished_rows(evaluations.under_way), evaluations.outside)


def _conflict_notes(study: Study) -> list[str]:
    return conflict_notes(study.evaluations.requests.conflicts, study.model)
