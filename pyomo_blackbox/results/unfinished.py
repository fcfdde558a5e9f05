"""Points that a run left between two black boxes, kept so that their calls are not made again."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_blackbox.engine.trial import Trial
from pyomo_blackbox.simulation.tables.earlier_data import UNFINISHED


def unfinished_rows(trials: Iterable[Trial]) -> list[dict[str, Any]]:
    """Rows of earlier data, for those of the points that have any result."""
    return [
        _row(trial)
        for trial in trials
        if not trial.cheap and any(r and r.result and r.result.outputs for r in trial.requests)
    ]


def _row(trial: Trial) -> dict[str, Any]:
    configuration = trial.configuration
    requests = [trial.requests[number] for number in configuration.numbers]
    row = configuration.values(np.array(configuration.own(trial.point)))
    for condition in configuration.conditions:
        value, request = condition.value, requests[condition.box]
        if value is None and request is not None:
            value = request.call.inputs[condition.position]
        row.setdefault(condition.title, condition.shown(value))
    for names, request in zip(configuration.output_names, requests):
        outputs = request and request.result and request.result.outputs
        row |= dict(zip(names, outputs)) if outputs else dict.fromkeys(names)
    return {"status": UNFINISHED} | row
