"""What the summary says of the flags, sentinels and missing outputs that a run recognized."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pyomo_blackbox.model import Model, Problem
from pyomo_blackbox.model.sequence import BlackBox
from pyomo_blackbox.results.answer import Answer

_MOST_NAMES = 6


def recognition_notes(model: Model) -> list[str]:
    """Return a sentence for each way in which outputs were read, with the outputs' names."""
    names: dict[str, list[str]] = defaultdict(list)
    for problem in (configuration.problem for configuration in model.sampled):
        for box in problem.boxes:
            for position, sentence in _findings(box):
                names[sentence].append(_name(problem, box, position))
    return [sentence.replace("{}", _listed(found)) for sentence, found in names.items()]


def _findings(box: BlackBox) -> Iterator[tuple[int, str]]:
    readings = box.readings
    for position, levels in readings.levels.items():
        failing = [level for level in levels if level in readings.failing.get(position, ())]
        if len(failing) == len(levels):
            yield position, "Never passed, and gave no measure of its violation: {}."
        elif failing:
            yield position, f"Taken for a pass/fail flag that fails at {_values(failing)}: {{}}."
    for position, codes in readings.sentinels.items():
        kept_out = "and kept out of the surrogate"
        yield position, f"The value {_values(codes)} was taken for a sentinel, {kept_out}: {{}}."
    is_missing = np.isnan(readings.returned)
    for position in np.flatnonzero(is_missing[~is_missing.all(axis=1)].any(axis=0)).tolist():
        yield position, "Missing from failed calls whose other outputs were still used: {}."


def sentinel_warnings(answers: Sequence[Answer]) -> list[str]:
    """Return a warning for each suspected sentinel that these answers rest on."""
    names: dict[float, list[str]] = defaultdict(list)
    for answer in answers:
        problem = answer.problem
        for box in problem.boxes:
            for position, codes in box.readings.sentinels.items():
                value = answer.state[box.outputs][position]
                if value in codes and box.port.outputs[position] in problem.algebra.used:
                    names[value].append(_name(problem, box, position))
    return [
        f"The answer rests on the value {_values([code])} of {_listed(found)}, which stands far "
        "from the other values and may be a code for a failure. If so, mark it as one and solve "
        f"again: have your function return NaN for it, as in "
        f"`math.nan if value == {_values([code])} else value`."
        for code, found in names.items()
    ]


def _name(problem: Problem, box: BlackBox, position: int) -> str:
    return problem.algebra.name_of(box.port.outputs[position])


def _values(values: Iterable[float]) -> str:
    return " or ".join(repr(value).removesuffix(".0") for value in values)


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMES} more" if len(distinct) > _MOST_NAMES else ""
    return ", ".join(distinct[:_MOST_NAMES]) + more
