"""One solve, from a model and options to its outcome."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from pyomo_blackbox.engine.caller import Caller
from pyomo_blackbox.engine.initial_data import InitialData
from pyomo_blackbox.engine.ledger import Ledger
from pyomo_blackbox.engine.loop import Loop
from pyomo_blackbox.engine.low_fidelity import LowFidelity
from pyomo_blackbox.engine.replay import Backlog
from pyomo_blackbox.engine.stopping import Stop, StopReason, StopRules
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.methods.contract import Batch, Ending, Method, Proposals, Report, Search
from pyomo_blackbox.methods.plans import plan_for
from pyomo_blackbox.methods.replication import Replication, replication_budget
from pyomo_blackbox.methods.scheduler import Scheduler
from pyomo_blackbox.plugin.options import RunOptions
from pyomo_blackbox.problem import Problem, Samples
from pyomo_blackbox.results.history import History
from pyomo_blackbox.results.progress import Progress
from pyomo_blackbox.simulation.journal import Journal
from pyomo_blackbox.simulation.workers.runners import default_workers, open_runner

_REPLICATE_AFTER = (
    StopReason.MAX_EVALS,
    StopReason.TARGET,
    StopReason.STALL,
    StopReason.CONVERGED,
    StopReason.FINISHED,
)


class Run:
    """Constructing it checks the model; ``execute`` makes the calls."""

    def __init__(
        self, model: Any, method_class: type[Method], options: RunOptions, method_options: Any
    ) -> None:
        self.started = time.monotonic()
        self.options, self._method_class, self._method_options = (
            options,
            method_class,
            method_options,
        )
        problem_rng, self._rng = np.random.default_rng(options.seed).spawn(2)
        problem = Problem(model, options.feasibility_tol, problem_rng, options.algebra_solver)
        _check_size(problem, method_class)
        self.problem = problem
        self.max_evals = options.max_evals or method_class.default_budget(problem.space.n)
        self.workers = options.workers or (
            default_workers(options.executor) if options.executor else 1
        )
        self.samples = Samples(problem.space, len(problem.boxes), problem.tolerance)
        self.history = History(problem, self.samples)
        self.reason = StopReason.INFEASIBLE
        self.ending: Ending | None = None
        self.contradiction: dict[str, float] | None = None
        self.replication: Replication | None = None
        self._method: Method | None = None
        self._nominees: list[np.ndarray] = []

    def execute(self) -> None:
        problem, options = self.problem, self.options
        self.contradiction = problem.contradiction()
        source = None if self.contradiction is not None else options.initial_data
        initial_data = InitialData(source, problem)
        with ExitStack() as stack:
            backlog = self._open(stack)
            if self.contradiction is not None:
                return
            try:
                self._search(initial_data, backlog)
            except KeyboardInterrupt:
                self.reason = StopReason.INTERRUPTED
            except Exception as error:
                error.history = self.history  # type: ignore[attr-defined]
                raise

    def _open(self, stack: ExitStack) -> Backlog:
        problem, options = self.problem, self.options
        simulators = [box.simulator for box in problem.boxes]
        runner = stack.enter_context(open_runner(simulators, self.workers, options.executor))
        journal = None
        if options.journal is not None:
            journal = stack.enter_context(Journal(options.journal, simulators))
        on_record = None
        if options.tee:
            progress = Progress(options.tee, self.history, self.samples, self.max_evals)
            on_record = stack.enter_context(progress).update
        rules = StopRules(options, problem, self.history, self.samples, self.started)
        caller = Caller(problem, runner, journal)
        self.ledger = Ledger(
            problem, self.samples, self.history, caller, rules, self.workers, on_record
        )
        cheap_budget = options.max_low_fidelity_evals
        cheap_budget = 3 * self.max_evals if cheap_budget is None else cheap_budget
        self.low_fidelity = LowFidelity(self.ledger, cheap_budget, self.workers)
        return Backlog(self.ledger, journal.entries if journal else [])

    def _search(self, initial_data: InitialData, backlog: Backlog) -> None:
        ledger = self.ledger
        loop = Loop(ledger, backlog, self.low_fidelity)
        reserve = replication_budget(self.max_evals) if self.problem.noisy else 0
        ledger.limit = self.max_evals - (reserve if self.problem.space.n else 0)
        try:
            if reason := initial_data.load(ledger):
                raise Stop(reason)
            self.ending = loop.drive(lambda: self._propose(initial_data.untried))
            self.reason = StopReason.CONVERGED if self.ending.converged else StopReason.FINISHED
            if not self.ending.converged and not ledger.remaining:
                self.reason = StopReason.MAX_EVALS
        except Stop as stop:
            self.reason = stop.reason
        if self.problem.noisy and self.reason in _REPLICATE_AFTER:
            ledger.rules.searching = False
            ledger.limit = min(self.max_evals, ledger.n_evals + reserve)
            try:
                loop.drive(self._replicate)
            except Stop as stop:
                self.reason = self.reason if stop.reason is StopReason.MAX_EVALS else stop.reason
        backlog.absorb()

    def _view(self) -> Search:
        return Search(
            self.problem,
            self.samples,
            self._rng,
            self.workers,
            lambda: self.ledger.remaining,
            self.low_fidelity.remaining,
            lambda: self.samples.points[:0],
            self.ledger.rules.target,
            self._nominees,
        )

    def _propose(self, untried: np.ndarray) -> Proposals:
        """The user's own points first, then the method."""
        problem, samples = self.problem, self.samples
        start = problem.starting_point()
        if (
            start is not None
            and not samples.known(start[None])[0]
            and problem.input_constraints.admits(start)
        ):
            yield Batch(start[None], "start", project=False)
        untried = untried[~samples.known(untried)]
        if len(untried):
            yield Batch(untried, "initial data", project=False)
        if not problem.space.n:
            return Ending(True, "there is nothing to search")

        search = self._view()
        plan = plan_for(self._method_class, search, self._method_options, self.options.refine)
        self._method = Scheduler(search, plan)
        return (yield from self._method.propose())

    def _replicate(self) -> Proposals:
        self.replication = Replication(self._view(), self.report().candidates)
        return self.replication.propose()

    def report(self) -> Report:
        with np.errstate(all="ignore"):
            return self._method.report() if self._method else Report()


def _check_size(problem: Problem, method_class: type[Method]) -> None:
    names = problem.space.names
    if len(names) > method_class.max_variables:
        boxes = ", ".join(f"'{box.simulator.wiring.name}'" for box in problem.boxes[:5])
        raise ModelError(
            f"{len(names)} variables feed the black boxes ({boxes}): '{names[0]}' to "
            f"'{names[-1]}'. The limit of '{method_class.name}' is {method_class.max_variables} "
            "searched variables. Fix some of them, or choose another solver."
        )
