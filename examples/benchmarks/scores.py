"""The figures of one suite."""

import math
from collections import defaultdict
from collections.abc import Mapping
from statistics import geometric_mean, mean, median

from benchmarks.peers import PEERS
from benchmarks.runs import Outcome, Run


class Scores:
    """A run that is not solved, crashed or hung counts as needing infinitely many calls."""

    def __init__(self, outcomes: Mapping[Run, Outcome], budgets: Mapping[str, int]) -> None:
        self.budgets = budgets
        self.problems = list(dict.fromkeys(run.problem for run in outcomes))
        self.solvers = list(dict.fromkeys(run.solver for run in outcomes))
        self.peers = [solver for solver in self.solvers if solver in PEERS]
        self.ours = [solver for solver in self.solvers if solver not in PEERS]
        self._cells: dict[tuple[str, str], list[Outcome]] = defaultdict(list)
        for run, outcome in outcomes.items():
            self._cells[run.solver, run.problem].append(outcome)

    def runs(self, solver: str, problem: str | None = None) -> list[Outcome]:
        problems = self.problems if problem is None else [problem]
        return [outcome for each in problems for outcome in self._cells[solver, each]]

    def calls_to_solve(self, solver: str, problem: str) -> list[float]:
        return [outcome.solved_at or math.inf for outcome in self.runs(solver, problem)]

    def median_calls(self, solver: str, problem: str) -> float:
        return median(self.calls_to_solve(solver, problem) or [math.inf])

    def share_solved(self, solver: str, problem: str | None = None) -> float:
        runs = self.runs(solver, problem)
        return mean(outcome.solved_at is not None for outcome in runs) if runs else 0.0

    def ratio_to_best_peer(self, solver: str) -> float:
        """The geometric mean of median calls, over the problems that it and some peer solve."""
        pairs = (
            (self.median_calls(solver, each), min(self.median_calls(p, each) for p in self.peers))
            for each in self.problems
        )
        ratios = [own / best for own, best in pairs if max(own, best) < math.inf]
        return geometric_mean(ratios) if ratios else math.nan

    def peers_that_win(self, solver: str) -> dict[str, str]:
        """For each problem on which a peer needs fewer calls, the best such peer."""
        winners = {}
        for problem in self.problems:
            calls, peer = min((self.median_calls(peer, problem), peer) for peer in self.peers)
            if calls < self.median_calls(solver, problem):
                winners[problem] = peer
        return winners

    def median_value(self, solver: str, problem: str) -> float:
        values = [math.inf if o.value is None else o.value for o in self.runs(solver, problem)]
        return median(values or [math.inf])

    def own_milliseconds(self, solver: str, problem: str | None = None) -> float:
        runs = self.runs(solver, problem)
        calls = sum(outcome.calls for outcome in runs)
        return 1000 * sum(outcome.own_seconds for outcome in runs) / calls if calls else math.inf
