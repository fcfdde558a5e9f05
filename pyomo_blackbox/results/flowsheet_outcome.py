"""The results of a superstructure: those of its best flowsheet, with the whole run's history."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from pyomo_blackbox.engine.outage import OutageWatch
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import LoadError
from pyomo_blackbox.problem.superstructure.configuration import Configuration
from pyomo_blackbox.problem.superstructure.layout import Key
from pyomo_blackbox.problem.superstructure.superstructure import Superstructure
from pyomo_blackbox.results.designs import Designs
from pyomo_blackbox.results.explanation import distinct_optima
from pyomo_blackbox.results.flowsheet_history import FlowsheetHistory
from pyomo_blackbox.results.history import Record
from pyomo_blackbox.results.outcome import BlackBoxResults, conclude, count_calls, stop_message


def conclude_superstructure(
    study: Study, history: FlowsheetHistory, solver: str
) -> tuple[BlackBoxResults, Any, Any]:
    """As ``conclude`` does for an ordinary model."""
    problem, course = study.problem, study.scheduler
    assert isinstance(problem, Superstructure)
    leader = (best := course.leader()) and best.configuration
    flowsheet = leader or problem.empty_flowsheet()
    own_history = history.page_of(flowsheet).history
    found, values, duals = conclude(_within(study, flowsheet), own_history, solver)
    cases = (problem.case_of(point) for point in study.samples.points)
    sampled = {case.key: case for case in cases}
    designs = {
        key: Designs(_within(study, case), history.page_of(case).history, None)
        for key, case in sampled.items()
        if case is not flowsheet and case.samples.best is not None
    }
    optima = [flowsheet.indices[record.index] for record in found.optima] + [
        case.indices[own]
        for case in sampled.values()
        if case is not flowsheet
        for own in distinct_optima(course.configurations.of(case).search)
    ]
    least = study.samples.least_infeasible
    is_of_the_run = found.stop_reason in (StopReason.ALL_FAILED, StopReason.OUTAGE)
    return (
        replace(
            found,
            message=stop_message(study, history, found.stop_reason, found.best is not None, {})
            if is_of_the_run
            else found.message,
            n_calls=count_calls(study),
            history=history,
            variables=history.variables,
            best=found.best and history.lift(flowsheet.key, found.best),
            least_infeasible=None if least is None else history[least],
            optima=[history[i] for i in sorted(optima, key=study.samples.objectives.__getitem__)],
            disjuncts=flowsheet.disjuncts if found.best or found.least_infeasible else [],
            # What a method proves of one flowsheet says nothing of the others.
            bound=None,
            bound_history=[],
            regions=[],
            notes=[*found.notes, f"Flowsheets simulated: {len(sampled)}.", *problem.notes],
            _best_flowsheet=found,
            _designs=_FlowsheetDesigns(history, designs | {flowsheet.key: found._designs}),
        ),
        values,
        duals,
    )


def _within(study: Study, flowsheet: Configuration) -> Study:
    """The closed study as it would be if the flowsheet were the whole model."""
    view, ledger = copy.copy(study), copy.copy(study.ledger)
    view.problem = ledger.problem = flowsheet.problem
    view.samples = ledger.samples = flowsheet.samples
    places = enumerate(flowsheet.indices)
    ledger.rests = {own: ledger.rests[index] for own, index in places if index in ledger.rests}
    view.ledger, view.outages = ledger, OutageWatch(flowsheet.problem)
    ledger.places, view.search = (
        flowsheet.indices,
        study.scheduler.configurations.of(flowsheet).search,
    )
    return view


class _FlowsheetDesigns(Designs):
    """Hands a record to the designs of its own flowsheet."""

    def __init__(self, history: FlowsheetHistory, designs: dict[Key, Designs]) -> None:
        self._whole, self._designs = history, designs

    def load(self, record: Record, model: Any) -> None:
        if not isinstance(record, Record) or not 0 <= record.index < len(self._whole):
            raise LoadError(f"load() takes a record of these results first, not {record!r:.80}.")
        key, index = self._whole.locate(record.index)
        recorded = self._whole[record.index]
        if _given(record.inputs) != _given(recorded.inputs):
            raise LoadError("The record is not one of this run's. Use the results that hold it.")
        if key not in self._designs:
            raise LoadError("Only a feasible record can be loaded, and this one is not.")
        own = self._designs[key]._history[index]
        outputs = {name: record.outputs.get(name) for name in own.outputs}
        self._designs[key].load(
            replace(record, inputs=own.inputs, outputs=outputs, index=index), model
        )


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
