"""Results as Markdown, padded so that it also reads well in a terminal."""

import math
from collections.abc import Mapping, Sequence

from benchmarks.runs import Outcome, Run
from benchmarks.scores import Scores


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows)]

    def line(cells: Sequence[str]) -> str:
        padded = [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
        return f"| {' | '.join(padded)} |"

    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join(map(line, [header, rule, *rows]))


def figure(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _calls_cell(scores: Scores, solver: str, problem: str) -> str:
    runs = scores.runs(solver, problem)
    if not runs:
        return "n/a"
    if all(outcome.error for outcome in runs):
        return "out of time" if all(o.error.startswith("hung") for o in runs) else "crashed"
    solved = sum(outcome.solved_at is not None for outcome in runs)
    count = f" ({solved}/{len(runs)})" if 0 < solved < len(runs) else ""
    return figure(scores.median_calls(solver, problem)) + count


def calls_table(scores: Scores, solvers: Sequence[str]) -> str:
    """Median calls to solve, and the runs solved if only some were."""
    rows = [
        [problem, str(scores.budgets[problem])]
        + [_calls_cell(scores, solver, problem) for solver in solvers]
        for problem in scores.problems
    ]
    return markdown(["Problem", "Budget", *solvers], rows)


def summary_table(scores: Scores, solvers: Sequence[str]) -> str:
    def over_runs(solver: str) -> str:
        runs = scores.runs(solver)
        return f"{scores.share_solved(solver):.2f} of {len(runs)}"

    columns = {
        "Solver": list(solvers),
        "Runs solved": list(map(over_runs, solvers)),
        "Calls / best peer's": [
            f"{scores.ratio_to_best_peer(solver):.2f}".replace("nan", "") if scores.peers else ""
            for solver in solvers
        ],
        "Own ms a call": [figure(scores.own_milliseconds(solver)) for solver in solvers],
        "Crashed or out of time": [
            str(sum(outcome.error is not None for outcome in scores.runs(solver)) or "")
            for solver in solvers
        ],
    }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    return markdown(list(columns), list(zip(*columns.values())))


def where_peers_win(scores: Scores) -> str:
    """Against the first of our solvers."""
    if not scores.peers or not scores.ours:
        return ""
    solver = scores.ours[0]
    wins: dict[str, list[str]] = {}
    for problem, peer in scores.peers_that_win(solver).items():
        wins.setdefault(peer, []).append(problem)
    if not wins:
        return f"No peer needs fewer calls than `{solver}` on any of these problems."
    parts = (f"{peer} on {', '.join(problems)}" for peer, problems in wins.items())
    return f"These need fewer calls than `{solver}`: {'; '.join(parts)}."


def values_table(scores: Scores) -> str:
    header = ["Solver"]
    for problem in scores.problems:
        header += [problem, f"Own ms a call on {problem}"]
    rows = []
    for solver in scores.solvers:
        rows.append([solver])
        for problem in scores.problems:
            rows[-1].append(figure(scores.median_value(solver, problem)))
            rows[-1].append(figure(scores.own_milliseconds(solver, problem)))
    legend = "The median noise-free value of the point returned after 1,000 calls."
    return f"{legend}\n\n{markdown(header, rows)}"


def solved_table(scores: Scores) -> str:
    """For runs that spend their whole budget."""

    def solved(solver: str, problem: str | None = None) -> str:
        runs = scores.runs(solver, problem)
        return f"{sum(o.solved_at is not None for o in runs)}/{len(runs)}" if runs else "n/a"

    solvers = scores.solvers
    rows = [[p, str(scores.budgets[p]), *(solved(s, p) for s in solvers)] for p in scores.problems]
    rows.append(["All", "", *map(solved, solvers)])
    rows.append(["Own ms a call", "", *(figure(scores.own_milliseconds(s)) for s in solvers)])
    legend = "The runs whose answer solves the problem. n/a: the peer cannot take it."
    return f"{legend}\n\n{markdown(['Problem', 'Budget', *solvers], rows)}"


def scale_table(outcomes: Mapping[Run, Outcome]) -> str:
    header = ["Work", "Solver", "Calls timed", "Own s", "Own ms a call", "Calls a second"]
    rows = []
    for run, o in outcomes.items():
        if o.error:
            rows.append([run.problem, run.solver, "failed", "", "", "", ""])
            continue
        figures = o.calls, o.own_seconds, 1000 * o.own_seconds / o.calls, o.calls / o.wall_seconds
        rows.append([run.problem, run.solver, *map(figure, figures), figure(o.megabytes)])
    done = {run.problem: outcome for run, outcome in outcomes.items() if not outcome.error}
    return "\n\n".join([markdown([*header, "Peak MB"], rows), *_scale_ratios(done)])


def _scale_ratios(done: Mapping[str, Outcome]) -> list[str]:
    sentences = []
    if (small := done.get("1000_equations")) and (large := done.get("10000_equations")):
        time = (large.own_seconds / large.calls) / (small.own_seconds / small.calls)
        added = [max(o.megabytes - o.import_megabytes, 1) for o in (small, large)]
        sentences.append(
            f"Ten times the equations take {time:.1f} times the time a call and "
            f"{added[1] / added[0]:.1f} times the memory beyond the imports."
        )
    return sentences
