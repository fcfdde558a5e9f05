"""One run of the gate: build the problem, solve it, and judge the loaded answer."""

import math
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from benchmarks import cases, suites
from benchmarks.gate.problems import GENERATED, Draft, Family
from benchmarks.meter import Meter
from benchmarks.runs import Outcome, Run
from benchmarks.task import FEASIBILITY_TOLERANCE
from pyomo_blackbox import ExternalBlackBox

# Design problems of the benchmarks, as suite/problem. The held-out ones stay out of the gate.
WRITTEN = {
    "constrained": ["greybox/otto_tank", "extra/solvent_blend", "extra/runaway_reactor"],
    "integer": ["greybox/pressure_vessel", "extra/distillation"],
    "categories": ["choices/tube_cooler", "choices/furnace_wall"],
    "recycles": ["greybox/otto_flowsheet", "extra/recycle_loop", "real-units/otto_flowsheet"],
    "failures": ["failing/two_tanks", "failing/otto_flowsheet"],
    "noise": ["noisy/otto_tank"],
    "superstructures": ["choices/treatment_train"],
}
KINDS = {kind: [*families, *WRITTEN.get(kind, [])] for kind, families in GENERATED.items()}
# Whole suites of the benchmarks, which run only when they are named.
SUITES = {
    name: [f"{name}/{problem}" for problem in suites.SUITES[name].problems]
    for name in ("continuous", "integer", "cutest-bound", "cutest-constrained", "noisy", "failing")
}
_UNLIMITED = 10**6


def perform(run: Run, solver: str) -> Outcome:
    """The outcome's ``value`` is the distance from the optimum, in units of the accuracy wanted."""
    cases.load(solver)
    if "/" not in run.problem:
        return _generated(run, GENERATED[run.suite][run.problem], solver)
    suite, problem = run.problem.split("/")
    case: Any = suites.build_case(suite, problem, run.seed)
    is_noisy = suites.SUITES[suite].version.is_noisy
    outcome = cases.attempt(case, Run(suite, problem, solver, run.seed, quick=not is_noisy))
    if outcome.value is None:
        return outcome
    gap = (outcome.value - case.optimum) / (case.good_enough - case.optimum)
    return replace(outcome, value=gap)


def _generated(run: Run, family: Family, solver: str) -> Outcome:
    meter = Meter(_UNLIMITED, for_peer=False)
    rng = np.random.default_rng([run.seed, zlib.crc32(run.problem.encode())])
    draft = Draft(rng, family.habits, meter.watch)
    family.fill(draft)
    found: list[list[float]] = []  # The objectives of a front's feasible points.

    def gap() -> float:
        if draft.hypervolume_share is None:
            return (_true_objective(draft) - draft.optimum) / (draft.scale * family.accuracy)
        return (1 - draft.hypervolume_share(np.reshape(found, (-1, 2)))) / family.accuracy

    def has_the_front(record: Any) -> bool:
        if record.feasible:
            found.append(list(record.objectives.values()))
        return gap() <= 1

    options: dict[str, Any] = {"seed": run.seed}
    if family.calls_per_input:
        options["max_evals"] = family.calls_per_input * (draft.size + 1)
    if draft.hypervolume_share:
        options |= {"objectives": draft.model.cost, "callback": has_the_front}
    elif family.calls_per_input and not family.habits.noise:
        options["target"] = draft.optimum + 0.999 * draft.scale * family.accuracy
    with ThreadPoolExecutor(1) as executor:
        if family.workers > 1:
            options |= {"workers": family.workers, "executor": executor}
        start = time.process_time()
        pyo.SolverFactory(solver).solve(draft.model, **options)
        overhead = time.process_time() - start - meter.simulator_seconds
    value = gap()
    return Outcome(
        value if math.isfinite(value) else None,
        meter.calls if value <= 1 else None,
        meter.calls,
        overhead,
        fingerprint=meter.fingerprint,
    )


def _true_objective(draft: Draft) -> float:
    """Simulate the loaded answer again, without noise. Infinite if it is not feasible."""
    draft.is_judged, blocks = True, list(_chosen_blocks(draft.model))
    try:
        for block in blocks:
            if isinstance(block.parent_component(), ExternalBlackBox):
                block.evaluate()
        rows = draft.model.component_data_objects(pyo.Constraint, descend_into=False)
        violation = max((-row.slack() for row in rows), default=0.0)
    except (RuntimeError, ValueError):  # The call fails, or nothing was loaded.
        return math.inf
    is_feasible = violation <= FEASIBILITY_TOLERANCE + 2 * draft.habits.noise
    return pyo.value(draft.model.cost) if is_feasible else math.inf


def _chosen_blocks(block: Any) -> Iterator[Any]:
    for child in block.component_data_objects((pyo.Block, Disjunct), descend_into=False):
        if child.ctype is not Disjunct or child.indicator_var.value:
            yield child
            yield from _chosen_blocks(child)
