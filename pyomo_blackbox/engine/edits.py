"""A user's changes to a study: other inputs, and abandoned, added and retracted calls.

Each is checked first, then written to the journal, and only then acted on. The search goes on
through the first two. After the others, a new study must be opened on the journal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_blackbox.engine import outage
from pyomo_blackbox.engine.journalling import Journalling, entry_of
from pyomo_blackbox.engine.replay import as_listed, points_of
from pyomo_blackbox.engine.requests import PendingPoint, Request, Requests
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.errors import StudyError
from pyomo_blackbox.model import Configuration
from pyomo_blackbox.model.samples import NOT_CALLED
from pyomo_blackbox.model.sequence import BlackBox, same_function
from pyomo_blackbox.search.earlier import GIVEN
from pyomo_blackbox.simulation.calls import Call, Result
from pyomo_blackbox.simulation.journal_lines import (
    ABANDONED,
    ADDED,
    CALL,
    CANCELLED,
    RETRACTED,
    REUSED,
    Entry,
)


def abandon(study: Study, request: Request) -> None:
    """Close a request without a result."""
    evaluations = study.evaluations
    if request.step != outage.STEP:
        _journalling(study).write((ABANDONED, entry_of(request)))
        evaluations.requests.close(request)
    elif request is study.outages.check:
        study.outages.dismiss()
        evaluations.n_evals -= 1
    evaluations.has_news = True


def tell_instead(study: Study, request: Request, inputs: Sequence[float], result: Result) -> None:
    """Close a request with the result of a call at other inputs."""
    requests, call = study.evaluations.requests, request.call._replace(inputs=tuple(inputs))
    if request.step == outage.STEP:  # It only has to work.
        request.call = call
        return study.tell(request, result)
    journalling = _journalling(study)
    is_awaited = any(request in point.requests for point in study.evaluations.under_way)
    twins = (other for other in requests.unasked if other.call == call)
    if not is_awaited and (twin := next(twins, None)):
        # The same edit of another call has moved its point, which now wants just this.
        journalling.write((CANCELLED, entry_of(request)), (CALL, entry_of(twin, result)))
        requests.close(request)
        requests.unasked.remove(twin)
        twin.is_journalled = True
        return study.tell(twin, result)
    journalling.write((CALL, entry_of(request, result)._replace(call=call, asked=request.call)))
    ran = Request(call, request.point, request.step, is_live=True, named=request.named)
    ran.is_journalled, ran.is_moved = True, request.is_moved
    requests.close(request, ran)
    return study.tell(ran, result)


def constants_of(study: Study, number: int) -> list[float | None]:
    """Return today's value for each input of a black box, or None where it varies."""
    _journalling(study)
    for _, box in _owners(study, number):
        return [None if i in box.varying else value for i, value in enumerate(box.port.inputs)]
    name = study.model.boxes[number].simulator.wiring.name
    raise StudyError(f"Black box '{name}' is in no flowsheet that the model allows.")


def add(study: Study, call: Call, result: Result) -> bool:
    """Record a call that was not asked for. Return False if it is on record already.

    An exact black box has one result at given inputs. A new one takes the place of a failure, or of
    an added call that is part of no point.
    """
    journalling, model = _journalling(study), study.model
    assert study.journal is not None
    recorded = as_listed(study.journal.entries, model)
    entry = _with_point(study, Entry(call, result, {}, ADDED), recorded)
    box, changes = model.boxes[call.box], []
    if not box.simulator.noisy:
        name, row = box.simulator.wiring.name, box.calls.find(entry.call.inputs)
        known = [other for other in recorded if other.call == entry.call]
        if row is not None and not known:
            known = [entry._replace(result=box.calls.result_of(row))]
        if any(map(entry.has_result_of, known)):
            return False
        for other in known:
            if not (
                other.has_failed or (other.step == ADDED and _is_loose(study, other, recorded))
            ):
                raise StudyError(
                    f"Black box '{name}' has another result at these inputs already. If that is "
                    "wrong, retract its record first. If repeated calls differ, declare noisy=True."
                )
            changes.append((RETRACTED, other))
        awaited = [other for other in study.journal.open if other.call == entry.call]
        if awaited and all(r.call != entry.call for r in study.evaluations.requests.unasked):
            raise StudyError(f"A request of '{name}' at these inputs is open. Answer it by tell().")
        changes += [(CANCELLED, other) for other in awaited]
    journalling.write(*_without_lines(study), *changes, (CALL, entry))
    return True


def _is_loose(study: Study, entry: Entry, recorded: Sequence[Entry]) -> bool:
    """Whether a call is one of several that a point needs, and no sample has it."""
    row = study.model.boxes[entry.call.box].calls.find(entry.call.inputs)
    is_alone = all(len(owner.numbers) == 1 for owner, _ in _owners(study, entry.call.box))
    return not is_alone and (
        row is None or not (study.samples.call_rows[:, entry.call.box] == row).any()
    )


def _with_point(study: Study, entry: Entry, recorded: Sequence[Entry]) -> Entry:
    """Return an added call with the point that it completes, or else with what it tells of one."""
    calls, number, fallback = Requests(study.model), entry.call.box, None
    calls.store([*study.given, *recorded], free=True)
    for configuration, box, near in _candidates(study, number, recorded):
        space, sequence = configuration.space, configuration.problem.sequence
        upstream = _outputs_at(study, configuration, near, calls)
        own = sequence.point_for(box, entry.call.inputs, near, upstream)
        is_known = np.isfinite(own)
        names = {
            name for axis, known in zip(space.axes, is_known) if known for name in axis.columns
        }
        values = configuration.values(np.where(is_known, own, space.lower))
        named = {k: v for k, v in values.items() if k in names or k in configuration.switches}
        fallback = fallback or entry._replace(point=named)
        if not is_known.all():
            continue
        evaluation = PendingPoint(study.model, configuration.lift(own.tolist()), 0, ADDED)
        evaluation.pinned = {number: Request(entry.call, (), ADDED, entry.result)}
        is_done = evaluation.advance(calls, may_ask=False)
        evaluation.put_back(calls)
        if is_done and evaluation.requests[number] and not (evaluation.miss or evaluation.former):
            # Its inputs as the point gives them, which may differ in the last digit.
            call = entry.call._replace(inputs=tuple(box.inputs(evaluation.state)))
            return entry._replace(call=call, point=named)
    assert fallback is not None
    return fallback


def _candidates(
    study: Study, number: int, recorded: Sequence[Entry]
) -> Iterator[tuple[Configuration, BlackBox, np.ndarray]]:
    """Yield the points that an added call may be part of, with NaN for what is not known of them.

    The first lacks only variables since the call that was added last. A black box that is fed by
    another may go with any earlier point.
    """
    owners = list(_owners(study, number))
    others = [entry for entry in reversed(recorded) if entry.call.box != number]
    is_last = bool(others) and others[0] is recorded[-1] and others[0].step == ADDED
    for configuration, box in owners if is_last else ():
        point = configuration.space.point(others[0].point)
        if others[0].call.box in configuration.numbers and np.isnan(point).any():
            yield configuration, box, point
    for configuration, box in owners:
        yield configuration, box, np.full(configuration.space.n, np.nan)
    for configuration, box in owners:
        points = (configuration.space.point(entry.point) for entry in others)
        for point in (*points, *configuration.samples.points) if box.links else ():
            yield configuration, box, point


def _outputs_at(
    study: Study, configuration: Configuration, own: np.ndarray, calls: Requests
) -> list[float]:
    """Return a point's state as far as the calls go. What it lacks of the point does not matter."""
    point = np.where(np.isnan(own), configuration.space.lower, own)
    evaluation = PendingPoint(study.model, configuration.lift(point.tolist()), 0, ADDED)
    evaluation.advance(calls, may_ask=False)
    evaluation.put_back(calls)
    return evaluation.state


def _owners(study: Study, number: int) -> Iterator[tuple[Configuration, BlackBox]]:
    for configuration in study.model.configurations:
        if number in configuration.numbers:
            yield configuration, configuration.problem.boxes[configuration.numbers.index(number)]


def retract(study: Study, index: int, writer: Study) -> None:
    """Take back the record at this place of a study's history, in the journal of ``writer``.

    That is the calls that were made for it, or all of its calls if it only reused others'.
    """
    model, samples = study.model, study.samples
    assert study.journal is not None
    if index < len(samples):
        calls, rows = _calls_of(study, index), samples.call_rows
        is_first = ~(rows[:index] == rows[index]).any(axis=0)
        found = [entry for entry in calls if is_first[entry.call.box]] or calls
    else:
        requests = study.evaluations.outside[index - len(samples)].evaluation.requests
        found = [Entry(r.call, r.result, {}, r.step) for r in requests if r and r.result]
    if not found:
        raise StudyError("The record has no call to take back. Correct its row in initial_data.")
    stored = list(zip(study.journal.entries, as_listed(study.journal.entries, model)))
    groups = same_function([box.simulator for box in model.boxes])
    lines: list[Entry] = []
    for entry in found:
        # One call serves all black boxes of a function, and is journalled for the first to ask.
        alike = next((group for group in groups if entry.call.box in group), [entry.call.box])
        twins = [entry._replace(call=entry.call._replace(box=box)) for box in alike]
        same = [own for own, listed in stored if any(map(listed.has_result_of, twins))]
        line = same[-1] if same else entry
        lines += [] if line in lines else [line]
    _journalling(writer).write(*_without_lines(study), *((RETRACTED, line) for line in lines))


def _calls_of(study: Study, index: int) -> list[Entry]:
    """Return the calls of a sample."""
    model, values = study.model, study.samples.points[index].tolist()
    configuration, (step, _, rows) = model.configuration_at(values), study.samples.origin(index)
    point, calls = configuration.values(np.array(configuration.own(values))), []
    for number, (box, row) in enumerate(zip(model.boxes, rows)):
        if row != NOT_CALLED:
            call = Call(number, tuple(box.calls.inputs[row].tolist()))
            calls.append(Entry(call, box.calls.result_of(row), point, step))
    return calls


def _without_lines(study: Study) -> list[tuple[str, Entry]]:
    """Return a line for each sample that only reused calls, which a new search might not find."""
    model, samples = study.model, study.samples
    free = [k for k in study.evaluations.free if samples.origin(k)[0] not in (ADDED, GIVEN)]
    if not free or study.journal is None:
        return []
    contents = study.journal.contents
    recorded = points_of([*study.given, *contents.entries, *contents.reused], model)
    known, keys = {point.key for point in recorded}, model.space.keys(samples.points[free])
    missing = {key: index for key, index in zip(keys, free) if key not in known}
    firsts = (entry for index in missing.values() for entry in _calls_of(study, index)[:1])
    return [(REUSED, entry._replace(result=None)) for entry in firsts]


def _journalling(study: Study) -> Journalling:
    if study.journalling is None:
        raise StudyError("The constraints cannot hold, so the study has no points to change.")
    return study.journalling
