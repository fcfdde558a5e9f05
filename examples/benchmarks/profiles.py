"""Data profiles, after Moré and Wild, "Benchmarking derivative-free optimization algorithms"."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.scores import Scores

BUDGET = 30  # In units of n + 1 calls.


def data_profile(scores: Scores, solver: str, budgets: np.ndarray) -> np.ndarray:
    """The share of runs solved within each budget. A problem that it cannot take is unsolved."""
    shares = []
    for problem in scores.problems:
        calls = np.array(scores.calls_to_solve(solver, problem) or [np.inf])
        needed = BUDGET * calls / scores.budgets[problem]
        shares.append(np.mean(needed[:, None] <= budgets, axis=0))
    return np.mean(shares, axis=0)


def draw(scores: Scores, shown: Sequence[str], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    budgets = np.linspace(0, BUDGET, 301)
    for solvers, style in ((scores.ours, "-"), (scores.peers, "--")):
        for solver in filter(shown.__contains__, solvers):
            shares = data_profile(scores, solver, budgets)
            width = 2.6 if solver == "blackbox" else 1.2
            axes.step(budgets, shares, f"C{len(axes.lines) % 10}{style}", where="post", lw=width)
            axes.lines[-1].set_label(solver)
    axes.set(title=title, xlim=(0, BUDGET), ylim=(0, 1.02))
    axes.set(xlabel="Simulator calls / (n + 1)", ylabel="Share of runs solved")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
