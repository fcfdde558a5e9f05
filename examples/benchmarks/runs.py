"""One solver on one problem with one seed, and the directory that keeps finished runs."""

import ast
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    """``solver`` may carry options, as in ``rbfopt:refine=False``."""

    suite: str
    problem: str
    solver: str
    seed: int
    quick: bool = False


@dataclass(frozen=True)
class Outcome:
    """``value`` is the objective at the returned point, simulated again, if that is feasible.

    ``solved_at`` counts the calls up to the first good point, if the returned point is good.
    ``error`` says how a run crashed or hung. Runs at scale also record the wall time, and the peak
    memory at the end and after the imports. ``fingerprint`` is the meter's. ``shares`` has, for
    STYRENE, the best feasible objective after each call as a share of the best known.
    """

    value: float | None = None
    solved_at: int | None = None
    calls: int = 0
    own_seconds: float = 0.0
    wall_seconds: float | None = None
    megabytes: float | None = None
    import_megabytes: float | None = None
    error: str | None = None
    fingerprint: int = 0
    shares: list[float] | None = None


def split_solver(text: str) -> tuple[str, dict[str, Any]]:
    """``"sgo:refine=False,workers=2"`` as a name and its options."""
    name, _, settings = text.partition(":")
    options = {}
    for setting in filter(None, settings.split(",")):
        option, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"Write the option '{setting}' of '{text}' as name=value.")
        try:
            options[option] = ast.literal_eval(value)
        except (ValueError, SyntaxError):
            options[option] = value
    return name, options


class Results:
    """A line of JSON for each finished run. The last line about a run counts."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._path = directory / "runs.jsonl"
        self._outcomes: dict[Run, Outcome] = {}
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        for line in lines:
            try:
                record = json.loads(line)
            except json.JSONDecodeError:  # Empty, or torn by an interruption.
                continue
            self._outcomes[Run(**record["run"])] = Outcome(**record["outcome"])

    def get(self, run: Run) -> Outcome | None:
        """A full run also answers for a quick one."""
        full = Run(run.suite, run.problem, run.solver, run.seed)
        return self._outcomes.get(run) or self._outcomes.get(full)

    def add(self, run: Run, outcome: Outcome) -> None:
        self._outcomes[run] = outcome
        with self._path.open("a") as file:
            # The newline comes first, so that a torn line cannot spoil the next.
            file.write("\n" + json.dumps({"run": asdict(run), "outcome": asdict(outcome)}))
