"""Run our solvers beside their peers, and print the calls that each needs.

Finished runs are kept, so an interrupted command goes on where it stopped. After changing a
solver, name it and add --again.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from benchmarks import pages, profiles, tables
from benchmarks.cases import OURS, WITH_AND_WITHOUT_REFINEMENT
from benchmarks.peers import PEERS
from benchmarks.runs import Outcome, Results, Run, split_solver
from benchmarks.scores import Scores
from benchmarks.suites import SUITES, build_case, perform, plan
from benchmarks.workers import run_all

ROOT = Path(__file__).resolve().parents[2]
GROUPS = {"ours": WITH_AND_WITHOUT_REFINEMENT, "peers": tuple(PEERS)}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python examples/benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--suites",
        nargs="+",
        choices=[*SUITES, "all"],
        default=[suite for suite in SUITES if not suite.endswith("unseen")],
        help="by default all but 'unseen' and its rough versions, on which nothing may be tuned",
    )
    add(
        "--solvers",
        nargs="+",
        default=list(GROUPS),
        help=f"'ours' ({', '.join(OURS)}, and each paper's method alone), "
        f"'peers' ({', '.join(PEERS)}), or any of these names; "
        "ours take options, as in rbfopt:refine=False,workers=2",
    )
    add("--problems", nargs="+", help="only these problems of the chosen suites")
    add("--seeds", nargs="+", type=int, help="by default 0 to 2, and 0 to 4 on grey-box problems")
    add("--jobs", type=int, default=1, help="runs at a time")
    add("--quick", action="store_true", help="stop each box run as soon as it is solved")
    add("--br17", type=Path, metavar="FILE", help="TSPLIB's br17 matrix; left out without it")
    add("--results", type=Path, default=ROOT / "benchmark-results", metavar="DIR")
    add("--again", action="store_true", help="repeat the finished runs of our solvers")
    add("--again-peers", action="store_true", help="repeat the finished runs of the peers")
    add("--no-run", action="store_true", help="only report the finished runs")
    add("--cpu-limit", type=float, default=900, metavar="SECONDS", help="for one run")
    add(
        "--docs",
        nargs="?",
        type=Path,
        const=ROOT / "docs",
        metavar="DIR",
        help="rewrite the tables and data profiles of the pages in DIR, by default docs",
    )
    return parser


def choose_runs(args: argparse.Namespace) -> list[Run]:
    """Solver by solver, since each has a process of its own."""
    suites = list(SUITES) if "all" in args.suites else args.suites
    solvers = dict.fromkeys(s for given in args.solvers for s in GROUPS.get(given, [given]))
    for solver in solvers:
        if split_solver(solver)[0] not in OURS and solver not in PEERS:
            raise ValueError(f"'{solver}' is no solver. Only {', '.join(OURS)} take options.")
    problems = [(suite, problem) for suite in suites for problem in SUITES[suite].problems]
    if unknown := set(args.problems or []) - {problem for _, problem in problems}:
        raise ValueError(f"The chosen suites have no problem {', '.join(sorted(unknown))}.")
    if args.problems:
        problems = [(suite, problem) for suite, problem in problems if problem in args.problems]
    if args.br17 is not None and not args.br17.is_file():
        raise ValueError(f"There is no file {args.br17}.")
    if args.br17 is None and ("discrete", "br17") in problems:
        print("Leaving out br17, which needs --br17 FILE.", file=sys.stderr)
        problems.remove(("discrete", "br17"))
    if args.jobs < 1:
        raise ValueError("--jobs must be at least 1.")
    return [
        run
        for solver in solvers
        for suite, problem in problems
        for run in plan(suite, problem, solver, args.seeds, args.quick)
    ]


def run_missing(runs: Sequence[Run], results: Results, args: argparse.Namespace) -> None:
    def is_due(run: Run) -> bool:
        again = args.again_peers if run.solver in PEERS else args.again
        return again or results.get(run) is None

    due = list(filter(is_due, runs))
    print(f"{len(due)} runs to do; reusing {len(runs) - len(due)} finished.", file=sys.stderr)
    finished = run_all(due, partial(perform, br17=args.br17), args.jobs, args.cpu_limit)
    for count, (run, outcome) in enumerate(finished, start=1):
        results.add(run, outcome)
        solved = f", solved at {outcome.solved_at}" if outcome.solved_at else ""
        news = outcome.error or f"{outcome.value} in {outcome.calls} calls{solved}"
        label = f"[{count}/{len(due)}] {run.solver} {run.problem} seed {run.seed}"
        print(f"{label}: {news}", file=sys.stderr, flush=True)


def score(suite: str, outcomes: Mapping[Run, Outcome]) -> Scores:
    problems = [] if suite == "discrete" else {run.problem for run in outcomes}
    return Scores(outcomes, {problem: build_case(suite, problem).budget for problem in problems})


def report(suite: str, outcomes: Mapping[Run, Outcome], docs: Path | None) -> None:
    if suite == "scale":
        texts = {suite: tables.scale_table(outcomes)}
    elif suite == "discrete":
        texts = {suite: tables.values_table(score(suite, outcomes))}
    elif SUITES[suite].version.is_noisy:
        texts = {suite: tables.solved_table(score(suite, outcomes))}
    else:
        scores = score(suite, outcomes)
        leading = [*scores.ours[:1], *scores.peers]
        summary = f"{tables.summary_table(scores, leading)}\n\n{tables.where_peers_win(scores)}"
        texts = {f"{suite}-calls": tables.calls_table(scores, leading), suite: summary.strip()}
        if scores.ours[1:]:
            texts[f"{suite}-ours"] = tables.summary_table(scores, scores.ours)
        if docs and pages.shows(docs, picture := f"images/{suite}.png"):
            (docs / picture).parent.mkdir(exist_ok=True)
            profiles.draw(scores, leading, SUITES[suite].title, docs / picture)
    print(f"\n## {SUITES[suite].title}", *texts.values(), sep="\n\n")
    for run, outcome in outcomes.items():
        if outcome.error:
            print(f"{run.solver} {run.problem} seed {run.seed}: {outcome.error}")
    if docs:
        pages.fill(docs, texts)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    try:
        runs = choose_runs(args)
    except ValueError as error:
        parser.error(str(error))
    results = Results(args.results)
    if not args.no_run:
        run_missing(runs, results, args)
    for suite in SUITES:
        outcomes = {run: done for run in runs if run.suite == suite and (done := results.get(run))}
        if outcomes:
            report(suite, outcomes, args.docs)
