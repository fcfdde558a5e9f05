"""Run two revisions of the package on the same problems and seeds, and report what changed.

The exit status is 1 if some kind of model lost beyond its confidence interval. Finished runs are
kept under the contents of their revision, so the base is run only once.
"""

import argparse
import itertools
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.gate.comparison import CONFIDENCE, Comparison, Pair
from benchmarks.gate.revisions import ROOT, Revision, copy_aside, parse_setting, perform
from benchmarks.runs import Results, Run
from benchmarks.tables import markdown
from benchmarks.workers import run_all

RELEASE = "2498933"
QUICK_SEEDS, FULL_SEEDS = 2, 10


def make_parser(kinds: Sequence[str], suites: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python examples/benchmarks/gate", description=__doc__)
    add = parser.add_argument
    add("--base", default=RELEASE, help="a git revision or a checkout; by default the last release")
    add("--new", default=str(ROOT), help="the same; by default this checkout as it stands")
    add(
        "--set",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="algorithm parameters of the new revision; with '--base .' this is an ablation",
    )
    add("--solver", default="blackbox")
    add("--kinds", nargs="+", choices=kinds, metavar="KIND", help=", ".join(kinds))
    add("--suites", nargs="+", choices=suites, default=[], help="suites of the benchmarks")
    add("--problems", nargs="+", help="only these problems of the chosen kinds")
    add("--quick", action="store_true", help=f"{QUICK_SEEDS} seeds in place of {FULL_SEEDS}")
    add("--seeds", type=int, help="the number of seeds")
    add("--first-seed", type=int, default=0)
    add("--by-problem", action="store_true", help="a row for each problem, not for each kind")
    add("--jobs", type=int, default=2, help="runs at a time")
    add("--again", action="store_true", help="repeat finished runs, to compare overhead today")
    add("--results", type=Path, default=ROOT / "benchmark-results" / "gate", metavar="DIR")
    add("--cpu-limit", type=float, default=120, metavar="SECONDS", help="for one run")
    return parser


def run_pairs(
    runs: Sequence[Run], base: Revision, new: Revision, args: argparse.Namespace
) -> dict[Run, Pair]:
    """The outcomes of both revisions for each run, from the cache where it has them."""
    results, keys = Results(args.results), (base.key, new.key)
    revisions = dict(zip(keys, (base, new)))
    wanted = [replace(run, solver=key) for key in revisions for run in runs]
    due = [run for run in wanted if args.again or results.get(run) is None]
    print(f"{len(due)} runs to do; reusing {len(wanted) - len(due)} finished.", file=sys.stderr)
    # Side by side, both revisions meet the same load on the machine, so their times compare.
    shares = [share for key in revisions if (share := [run for run in due if run.solver == key])]
    shares = shares if args.jobs >= len(shares) else [due]
    job = partial(perform, revisions)
    streams = [run_all(share, job, args.jobs // len(shares), args.cpu_limit) for share in shares]
    for finished in itertools.zip_longest(*streams):
        for run, outcome in filter(None, finished):
            results.add(run, outcome)
    return {run: tuple(results.get(replace(run, solver=key)) for key in keys) for run in runs}


def report(pairs: Mapping[Run, Pair], by_problem: bool) -> bool:
    """Print the table. True if no row is a loss."""
    groups: dict[str, list[Pair]] = {}
    for run, pair in pairs.items():
        groups.setdefault(run.problem if by_problem else run.suite, []).append(pair)
    rows = {name: Comparison(group) for name, group in groups.items()}
    rows["all"] = Comparison(list(pairs.values()))
    cells = [[name, *row.cells(), "LOSS" if row.is_loss else ""] for name, row in rows.items()]
    print(markdown(["Problem" if by_problem else "Kind", *Comparison.HEADER, ""], cells))
    print(f"\nIn brackets are {CONFIDENCE:.0%} intervals. Gap and overhead are new / base.")
    for run, pair in pairs.items():
        for side, outcome in zip(("base", "new"), pair):
            if outcome.error:
                print(f"{side}, {run.problem}, seed {run.seed}: {outcome.error}")
    return not any(row.is_loss for row in rows.values())


def main(argv: Sequence[str] | None = None) -> int:
    # Imported late, since each worker imports this module before it chooses its revision.
    from benchmarks.gate.trials import KINDS, SUITES

    parser = make_parser(list(KINDS), list(SUITES))
    args = parser.parse_args(argv)
    kinds = args.kinds or ([] if args.suites else KINDS)
    problems = [(kind, problem) for kind in kinds for problem in KINDS[kind]]
    problems += [(f"suite {name}", problem) for name in args.suites for problem in SUITES[name]]
    if unknown := set(args.problems or []) - {problem for _, problem in problems}:
        parser.error(f"The chosen kinds have no problem {', '.join(sorted(unknown))}.")
    count = args.seeds if args.seeds is not None else QUICK_SEEDS if args.quick else FULL_SEEDS
    if min(count, args.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1.")
    try:
        for setting in args.set:
            parse_setting(setting)
        base = Revision(copy_aside(args.base, args.results), args.solver)
        new = Revision(copy_aside(args.new, args.results), args.solver, tuple(args.set))
    except ValueError as error:
        parser.error(str(error))
    runs = [
        Run(kind, problem, "", seed)
        for kind, problem in problems
        if problem in (args.problems or [problem])
        for seed in range(args.first_seed, args.first_seed + count)
    ]
    return 0 if report(run_pairs(runs, base, new, args), args.by_problem) else 1
