"""Answering a study's requests by calling the simulators: what ``solve`` does."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from pyomo_blackbox.engine.requests import Request
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.simulation.calls import Call, Result, execute
from pyomo_blackbox.simulation.workers.dispatch import ExecutorDown
from pyomo_blackbox.simulation.workers.runners import Runner, open_runner

# Workers get this many calls each at a time, unless a rule may stop the run at any record.
_CALLS_A_WORKER = 8


def drive(study: Study, on_change: Callable[[], None] = lambda: None) -> None:
    """Run a study to its end. Ctrl-C ends it early, with every finished call on record.

    ``on_change`` is called between the study's latest change and each wait for a simulator.
    """
    simulators = [box.simulator for box in study.model.boxes]
    for simulator in simulators:
        if simulator.function is None:
            raise ModelError(
                f"Black box '{simulator.wiring.name}' has no function to call. Give it function=, "
                "or answer its calls yourself through solver.study(model)."
            )
    is_asynchronous = study.options.asynchronous
    with ExitStack() as stack:
        runner = stack.enter_context(open_runner(simulators, study.workers, study.options.executor))
        try:
            # Only its open requests tell a later run that a point is half simulated.
            study.open(stack, is_asynchronous and len(simulators) > 1)
            on_change()
            if runner.in_process:
                while requests := study.ask(1):
                    on_change()
                    box, inputs, low_fidelity = requests[0].call
                    study.tell(requests[0], execute(simulators[box], inputs, low_fidelity))
            elif is_asynchronous:
                _run(study, runner, [], on_change, asks_for_more=True)
                study.ask(0)
            else:
                _in_batches(study, runner, on_change)
        except KeyboardInterrupt:
            study.interrupt()
        except ExecutorDown as error:
            study.give_up(str(error))
        study.close()


def _in_batches(study: Study, runner: Runner, on_change: Callable[[], None]) -> None:
    """Asking only when all is answered makes the run the same whichever worker ends first."""
    is_watched = study.rules.watches_records or study.workers == 1
    while requests := study.ask(study.workers * (1 if is_watched else _CALLS_A_WORKER)):
        _run(study, runner, requests, on_change, asks_for_more=False)


def _run(
    study: Study,
    runner: Runner,
    requests: Sequence[Request],
    on_change: Callable[[], None],
    asks_for_more: bool,
) -> None:
    """Answer the requests and, if it ``asks_for_more``, a new one whenever a worker is free."""
    running, positions = dict(enumerate(requests)), itertools.count(len(requests))

    def more() -> Call | None:
        requests = study.ask(1)
        on_change()
        for request in requests:
            running[next(positions)] = request
            return request.call
        return None

    def keep(position: int, result: Result) -> None:
        study.keep(running[position], result)

    def tell(position: int, result: Result) -> None:
        study.tell(running.pop(position), result)
        on_change()

    on_change()
    runner.run(
        [request.call for request in requests],
        tell,
        study.rules.deadline,
        more if asks_for_more else None,
        None if study.options.journal is None else keep,
    )
