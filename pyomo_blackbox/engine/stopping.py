"""Why a run ends."""

from __future__ import annotations

import enum
import math
import re
import time
from collections.abc import Callable

from pyomo_blackbox.engine.options import RunOptions
from pyomo_blackbox.model import Model
from pyomo_blackbox.model.pareto.archive import Archive

# So many points that are spread evenly miss a twentieth of the box once in a thousand runs.
_FAIR_SEARCH = 135
# What a program raises when it, or what it runs on, is broken, whatever the inputs are.
_BROKEN = re.compile(
    r"(ImportError|ModuleNotFoundError|NameError|AttributeError|SyntaxError|NotImplementedError"
    r"|OSError|FileNotFoundError|NotADirectoryError|PermissionError|Connection\w*Error):"
    r"|.*\blicen[cs]e",
    re.IGNORECASE | re.DOTALL,
)


class AllFailedRule:
    """Decides when to give up on a run in which every point has failed.

    It tells a broken simulator from one that works in a small part of the box, by its errors.
    """

    def __init__(self, model: Model, max_evals: int | None) -> None:
        self._model, self._boxes = model, model.boxes
        self._if_broken = max(25, 10 * (model.space.n + 1))
        self._otherwise = max(self._if_broken, _FAIR_SEARCH, (max_evals or 0) // 2)

    def is_reached(self, failures: int) -> bool:
        if failures < self._if_broken or is_only_infeasible(self._model):
            return False
        return failures >= self._otherwise or self._is_broken()

    def _is_broken(self) -> bool:
        """Whether some black box has only ever raised errors that inputs seldom cause."""
        return any(
            0 < len(box.calls) == len(box.calls.failures)
            and all(_BROKEN.match(failure.error) for failure in box.calls.failures.values())
            for box in self._boxes
        )


def is_only_infeasible(model: Model) -> bool:
    """Whether failed calls gave some outputs, and those have always broken a constraint."""
    triages = [configuration.problem.triage for configuration in model.sampled]
    is_unexplained = any(triage.has_unexplained_gap for triage in triages)
    return bool((model.samples.violations > 0).any()) and not is_unexplained


class StopReason(str, enum.Enum):
    """Why a run ended. Each member equals its text, so ``stop_reason == "max_evals"`` holds."""

    MAX_EVALS = "max_evals"
    TIME_LIMIT = "time_limit"
    TARGET = "target"
    STALL = "stall_evals"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    PAUSED = "paused"
    CONVERGED = "converged"
    EXHAUSTED = "exhausted"
    FINISHED = "finished"
    ALL_FAILED = "all_failed"
    OUTAGE = "outage"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"

    def __str__(self) -> str:
        return self.value


class StopRules:
    """The user's rules, and giving up on a simulator that never succeeds.

    Each of the ``observers`` is called with the index of every new sample, and stops the run by
    returning True.
    """

    def __init__(self, options: RunOptions, model: Model, deadline: float | None) -> None:
        self.deadline = deadline
        # The front so far, if there are several objectives. Joining it counts as progress.
        self.archive = Archive(len(options.objectives)) if options.objectives else None
        self._objectives = options.objectives
        self.unbounded = model.objective  # The objective to blame, if the run ends as unbounded.
        self.observers: list[Callable[[int], bool | None]] = []
        self.watches_records = any(
            rule is not None for rule in (options.target, options.stall_evals, options.callback)
        )
        self.searching = True  # False while the best points are only being replicated.
        self.target = -math.inf if options.target is None else model.sign * options.target
        self._patience = options.stall_evals or math.inf
        self._samples = model.samples
        self._all_failed = AllFailedRule(model, options.max_evals)
        self._progress = (math.inf, math.inf)
        self._calls_since_progress = 0

    def out_of_time(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def after(self, index: int, objective: float, fresh: bool) -> StopReason | None:
        """The reason to stop now that a sample has been added, if there is one."""
        is_asked_to = self.observers and any(observe(index) for observe in self.observers)
        if self.archive is not None and self.archive.unbounded is not None:
            self.unbounded = self._objectives[self.archive.unbounded]
            return StopReason.UNBOUNDED
        if objective == -math.inf:
            return StopReason.UNBOUNDED
        if is_asked_to:
            return StopReason.CALLBACK
        if self.watches_records and (reason := self._watch(index, fresh)):
            return reason
        have_all_failed = fresh and self._samples.reported_n_failed == index + 1
        if have_all_failed and self._all_failed.is_reached(index + 1):
            return StopReason.ALL_FAILED
        return None

    def _watch(self, index: int, fresh: bool) -> StopReason | None:
        if not self.searching:
            return None
        if self._samples.best_objective <= self.target:
            return StopReason.TARGET
        self._calls_since_progress = (
            0 if self._improves(index) else self._calls_since_progress + fresh
        )
        return StopReason.STALL if self._calls_since_progress >= self._patience else None

    def _improves(self, index: int) -> bool:
        """Progress is a better feasible objective or, before there is one, a smaller violation."""
        samples = self._samples
        if self.archive is not None and self.archive.holds(index):
            return True
        if index == samples.best:
            standing = (0.0, samples.best_objective)
            needed = (0.0, samples.best_objective + 1e-9 * abs(samples.best_objective))
        elif index == samples.least_infeasible:
            standing = needed = (float(samples.violations[index]), 0.0)
        else:
            return False
        improved = needed < self._progress
        self._progress = min(standing, self._progress) if improved else self._progress
        return improved
