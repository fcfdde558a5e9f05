"""Our solvers beside NOMAD on a styrene plant: python examples/benchmarks/styrene.py FOLDER

FOLDER is a checkout of STYRENE (Audet, Béchard and Le Digabel, github.com/bbopt/styrene) in which
``make`` has been run in blackbox/truth. Four of its eleven constraints are flags of 0 or 1, and it
prints 1e+20 for what it cannot compute. NOMAD is told which are flags; our solvers are not.

A run's score is its best feasible objective as a share of the best known. Finished runs are kept,
so an interrupted command goes on where it stopped. After changing a solver, name it with --again.
"""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.cases import OURS
from benchmarks.runs import Outcome, Results, Run, split_solver
from benchmarks.tables import markdown
from pyomo_blackbox import ExternalBlackBox

PROGRAM = Path("blackbox", "truth", "truth.exe")
START_FILES = ("x0_feasible.txt", "x0_infeasible.txt", "30_feasible_pts.txt")
N_INPUTS, LOWER, UPPER = 8, 0.0, 100.0
# The flags come first, then the other constraints, each at most zero. The objective is last.
N_FLAGS, N_CONSTRAINTS = 4, 11
BEST_KNOWN, FEASIBILITY_TOLERANCE = -3.37137e7, 1e-6
EARLY, BUDGET = 90, 270
TIMEOUT_SECONDS = 120
_NOMAD_INTERRUPTED = -5


def read_starts(folder: Path) -> list[tuple[float, ...]]:
    """The distinct published starts, in the order of ``START_FILES``."""
    starts = []
    for path in (folder / "points" / name for name in START_FILES):
        if not path.is_file():
            raise ValueError(f"{folder} is no checkout of STYRENE: there is no {path}.")
        numbers = list(map(float, path.read_text().split()))
        starts += [tuple(numbers[i : i + N_INPUTS]) for i in range(0, len(numbers), N_INPUTS)]
    return list(dict.fromkeys(starts))


class Plant:
    """The program as a function. ``shares`` has the score after each of its calls."""

    def __init__(self, program: Path) -> None:
        self._program = program.resolve()
        self.shares: list[float] = []

    def simulate(self, x: Sequence[float]) -> list[float]:
        outputs = self._outputs(x)
        *constraints, objective = outputs
        is_feasible = all(value <= FEASIBILITY_TOLERANCE for value in constraints)
        best = self.shares[-1] if self.shares else 0.0
        self.shares.append(max(best, objective / BEST_KNOWN) if is_feasible else best)
        return outputs

    def _outputs(self, x: Sequence[float]) -> list[float]:
        """All NaN if the program hangs, or prints anything but its twelve numbers."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "x.txt").write_text("\n".join(str(float(value)) for value in x))
            try:
                done = subprocess.run(
                    [self._program, "x.txt"],
                    cwd=folder,
                    capture_output=True,
                    timeout=TIMEOUT_SECONDS,
                )
                outputs = list(map(float, done.stdout.split()))
            except (subprocess.TimeoutExpired, ValueError):
                outputs = []
        return outputs if len(outputs) == N_CONSTRAINTS + 1 else [math.nan] * (N_CONSTRAINTS + 1)


def solve_with_ours(plant: Plant, start: Sequence[float], run: Run) -> None:
    name, options = split_solver(run.solver)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N_INPUTS), bounds=(LOWER, UPPER), initialize=lambda m, i: start[i])
    m.y = pyo.Var(range(N_CONSTRAINTS + 1))
    m.plant = ExternalBlackBox(function=plant.simulate, inputs=m.x, outputs=m.y)
    m.limits = pyo.Constraint(range(N_CONSTRAINTS), rule=lambda m, i: m.y[i] <= 0)
    m.objective = pyo.Objective(expr=m.y[N_CONSTRAINTS])
    results = pyo.SolverFactory(name).solve(m, **{"max_evals": BUDGET, "seed": run.seed, **options})
    if results.solver.termination_condition == pyo.TerminationCondition.userInterrupt:
        raise KeyboardInterrupt


def solve_with_nomad(plant: Plant, start: Sequence[float], run: Run) -> None:
    """The flags are extreme barriers, and the other constraints progressive ones."""
    import PyNomad

    def black_box(point: Any) -> int:
        outputs = plant.simulate([point.get_coord(i) for i in range(N_INPUTS)])
        point.setBBO(" ".join(map(repr, outputs)).encode())
        return int(not any(map(math.isnan, outputs)))

    settings = [
        "BB_OUTPUT_TYPE" + " EB" * N_FLAGS + " PB" * (N_CONSTRAINTS - N_FLAGS) + " OBJ",
        f"MAX_BB_EVAL {BUDGET}",
        f"SEED {run.seed}",
        "DISPLAY_DEGREE 0",
    ]
    bounds = [LOWER] * N_INPUTS, [UPPER] * N_INPUTS
    if (
        PyNomad.optimize(black_box, list(start), *bounds, settings)["run_flag"]
        == _NOMAD_INTERRUPTED
    ):
        raise KeyboardInterrupt


def perform(run: Run, program: Path, start: Sequence[float]) -> Outcome:
    """Both solvers catch Ctrl-C. It is raised again, so that a cut run is not kept as finished."""
    plant, began = Plant(program), time.process_time()
    solve = solve_with_nomad if run.solver == "nomad" else solve_with_ours
    solve(plant, start, run)
    seconds = time.process_time() - began
    return Outcome(calls=len(plant.shares), own_seconds=seconds, shares=plant.shares)


def share_after(outcome: Outcome, calls: int) -> float:
    return max((outcome.shares or [])[:calls], default=0.0)


def table(outcomes: Mapping[Run, Outcome]) -> str:
    """The scores by start. The means are over the starts that every solver has finished."""
    solvers = dict.fromkeys(run.solver for run in outcomes)
    columns = [(solver, calls) for calls in (EARLY, BUDGET) for solver in solvers]
    shares: dict[str, dict[tuple[str, int], float]] = {}
    for run, outcome in outcomes.items():
        for calls in (EARLY, BUDGET):
            shares.setdefault(run.problem, {})[run.solver, calls] = share_after(outcome, calls)
    if whole := [row for row in shares.values() if len(row) == len(columns)]:
        means = {column: statistics.mean(row[column] for row in whole) for column in columns}
        shares[f"Mean of {len(whole)}"] = means
    rows = [
        [start, *(f"{row[column]:.3f}" if column in row else "-" for column in columns)]
        for start, row in shares.items()
    ]
    return markdown(["Start", *(f"{solver}, {calls} calls" for solver, calls in columns)], rows)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add(
        "--solvers",
        nargs="+",
        default=["blackbox", "nomad"],
        help="nomad, or ours, which take options as in rbfopt:refine=False",
    )
    add(
        "--starts",
        nargs="+",
        type=int,
        default=range(10),
        help="0 is x0_feasible, 1 is x0_infeasible, and the 30 further ones follow; by default 0-9",
    )
    add("--seed-offset", type=int, default=0, help="a run's seed is its start's number plus this")
    results = Path(__file__).resolve().parents[2] / "benchmark-results" / "styrene"
    add("--results", type=Path, default=results, metavar="DIR")
    add("--again", nargs="+", default=[], metavar="SOLVER", help="repeat these solvers' runs")
    add("--no-run", action="store_true", help="only report the finished runs")
    return parser


def check(args: argparse.Namespace, n_starts: int) -> None:
    if not (program := args.folder / PROGRAM).is_file():
        raise ValueError(f"STYRENE is not built: run make in {program.parent}.")
    for solver in args.solvers:
        if solver != "nomad" and split_solver(solver)[0] not in OURS:
            raise ValueError(f"'{solver}' is neither nomad nor one of {', '.join(OURS)}.")
    if strangers := set(args.again) - set(args.solvers):
        raise ValueError(f"--again names {min(strangers)}, which is not among --solvers.")
    if strangers := set(args.starts) - set(range(n_starts)):
        raise ValueError(f"There is no start {min(strangers)}: they are 0 to {n_starts - 1}.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    try:
        starts = read_starts(args.folder)
        check(args, len(starts))
    except ValueError as error:
        parser.error(str(error))
    runs = {
        Run("styrene", str(number), solver, number + args.seed_offset): starts[number]
        for number in args.starts
        for solver in args.solvers
    }
    results = Results(args.results)
    for run, start in runs.items():
        if not args.no_run and (run.solver in args.again or results.get(run) is None):
            results.add(run, outcome := perform(run, args.folder / PROGRAM, start))
            news = f"{share_after(outcome, BUDGET):.3f} in {outcome.calls} calls"
            print(f"{run.solver} from start {run.problem}: {news}", file=sys.stderr, flush=True)
    print(table({run: outcome for run in runs if (outcome := results.get(run))}))


if __name__ == "__main__":
    main()
