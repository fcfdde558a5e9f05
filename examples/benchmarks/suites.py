"""Which solvers run on which problems, and with how many seeds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks import box_cases, cases, cutest, scale
from benchmarks.cases import ALONE, OURS, Case
from benchmarks.failing import Failing
from benchmarks.peers import PEERS, Peer
from benchmarks.runs import Outcome, Run, split_solver
from benchmarks.versions import Choosing, Noisy, RealUnits, Version

# The optima of the last two sets come from multistart SLSQP with unlimited calls, the integers
# being enumerated.
OPTIMA = {
    "greybox": {
        "otto_flowsheet": 121.1088,
        "otto_tank": 178.5292,
        "two_tanks": 0.388811,
        "pressure_vessel": 6059.714,
        "cracking_fit": 5.806326,
        "synthesis": 1.92310,
    },
    "extra": {
        "recycle_loop": 133.5978,
        "solvent_blend": 1.351187,
        "runaway_reactor": 22.74769,
        "distillation": 63.32437,
    },
    "unseen": {
        "chiller_plant": 77.96773,
        "sterilizer": 22.62129,
        "fermentation_fit": 10.60710,
        "optical_coating": 0.6497749,
    },
    # By SLSQP for each combination of options; the network's is the best that is published.
    "choices": {
        "rankine_fluid": 405.4997,
        "tube_cooler": 3476.896,
        "furnace_wall": 191.5366,
        "two_loop_network": 419_000,
        "treatment_train": 32.21973,
    },
    "periods": {"heat_pump_day": 14.25078},  # By IPOPT, with the simulator written as algebra.
}


@dataclass(frozen=True)
class Suite:
    """``version`` is how the grey-box problems among ``problems`` are made rough."""

    title: str
    problems: Sequence[str]
    peers: Sequence[str]
    seeds: int
    version: type[Version] = Version


_ANY_BOX = ("random", "pysot-dycors", "optuna-tpe", "nomad", "coin-rbfopt")
_LOCAL = ("scipy-slsqp", "scipy-cobyqa")
_CONSTRAINED = (*_LOCAL, "nomad")
_ROUGH = ("pybads", "nomad")
_SEEN = [*OPTIMA["greybox"], *OPTIMA["extra"]]
_BALANCED = (
    *("otto_flowsheet", "otto_tank", "two_tanks", "synthesis"),
    *("recycle_loop", "chiller_plant"),
)
SUITES = {
    "continuous": Suite(
        "Continuous box problems",
        box_cases.CONTINUOUS.split(),
        ("scipy-direct", "scipy-cobyqa", "egobox", "pybads", *_ANY_BOX),
        seeds=3,
    ),
    "integer": Suite("Integer box problems", box_cases.INTEGER.split(), _ANY_BOX, seeds=3),
    "greybox": Suite("Grey-box problems", list(OPTIMA["greybox"]), _CONSTRAINED, seeds=5),
    "extra": Suite("More grey-box problems", list(OPTIMA["extra"]), _CONSTRAINED, seeds=5),
    "unseen": Suite("Grey-box problems kept aside", list(OPTIMA["unseen"]), _CONSTRAINED, seeds=5),
    "choices": Suite(
        "Catalogues, categories and superstructures",
        list(OPTIMA["choices"]),
        ("optuna-tpe", "nomad"),
        3,
        Choosing,
    ),
    "periods": Suite("One function in 24 periods", list(OPTIMA["periods"]), (), seeds=5),
    "noisy": Suite("Grey-box problems with noise", _SEEN, _ROUGH, 3, Noisy),
    "noisy-unseen": Suite("With noise, kept aside", list(OPTIMA["unseen"]), _ROUGH, 3, Noisy),
    "failing": Suite("Grey-box problems of which a third fails", _SEEN, _ROUGH, 2, Failing),
    "failing-unseen": Suite("Failing, kept aside", list(OPTIMA["unseen"]), _ROUGH, 2, Failing),
    "real-units": Suite("Balances in real units", _BALANCED, _ROUGH, 2, RealUnits),
    **{
        f"cutest-{group}": Suite(f"CUTEst, {title}", cutest.names(group), _LOCAL, seeds=1)
        for group, title in cutest.GROUPS.items()
    },
    "discrete": Suite("Noisy discrete problems", ("binaries", "br17"), ("random", "optuna-tpe"), 3),
    "scale": Suite("Scale", list(scale.WORKLOADS), (), seeds=1),
}


def build_case(suite: str, problem: str, seed: int = 0, br17: Path | None = None) -> Case:
    if suite == "discrete":
        return box_cases.discrete(problem, seed, br17)
    if suite.startswith("cutest"):
        return cutest.CutestCase(problem)
    group = next((group for group, optima in OPTIMA.items() if problem in optima), None)
    if group is None:
        return box_cases.table_2(problem)
    # Imported late, so that a peer on a box problem shares its process with nothing of ours.
    from benchmarks.model_cases import ModelCase
    from benchmarks.superstructure_cases import StagesCase

    package = "greybox" if group == "greybox" else "benchmarks.models"
    is_example = Path(__file__).parents[1].joinpath(f"{problem}.py").exists()
    module = problem if is_example else f"{package}.{problem}"
    case = StagesCase if problem == "treatment_train" else ModelCase
    return case(module, OPTIMA[group][problem], SUITES[suite].version(seed))


def perform(run: Run, br17: Path | None = None) -> Outcome:
    cases.load(run.solver)
    if run.suite == "scale":
        return scale.measure(run)
    return cases.attempt(build_case(run.suite, run.problem, run.seed, br17), run)


def _applies(peer: Peer, suite: str, problem: str) -> bool:
    if not peer.takes_integers and build_case(suite, problem).has_integers:
        return False
    if suite == "continuous" or (peer.takes_constraints and not SUITES[suite].version.is_noisy):
        return True
    # A peer judges feasibility call by call, and no single call meets a noisy equality.
    case: Any = build_case(suite, problem)
    return not case.has_noisy_equalities and (peer.takes_constraints or not case.has_constraints)


def plan(
    suite: str, problem: str, solver: str, seeds: Sequence[int] | None, quick: bool
) -> Iterator[Run]:
    """The runs of one solver on one problem: none if it does not apply."""
    name, _ = split_solver(solver)
    seeds = range(SUITES[suite].seeds) if seeds is None else seeds
    if suite == "scale":
        if name == scale.WORKLOADS[problem].solver and not solver.endswith(ALONE):
            yield Run(suite, problem, solver, seeds[0])
        return
    if name not in OURS:
        if name not in SUITES[suite].peers:
            return
        if not _applies(PEERS[name], suite, problem):
            return
        is_slow = (name, problem) == ("optuna-tpe", "binaries")
        if is_slow or not PEERS[name].is_random:
            seeds = seeds[:1]
    is_box = suite in ("continuous", "integer")
    is_noisy = suite == "discrete" or SUITES[suite].version.is_noisy
    stops_at_target = quick if is_box else not is_noisy
    for seed in seeds:
        yield Run(suite, problem, solver, seed, stops_at_target)
