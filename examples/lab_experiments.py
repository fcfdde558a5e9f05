"""Laboratory experiments by ask and tell: two flasks a day, and a journal between the days.

Each day is a new study, as it would be a new process. The yield of an enzymatic conversion is
measured; the cost of the enzyme and of the heating is algebra.
"""

import math
import tempfile
from pathlib import Path

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

FLASKS = 2


def measure_yield(celsius: float, enzyme: float) -> float | None:
    """Stands in for the laboratory. Above 66 degrees the batch gels, and gives no reading."""
    if celsius > 66:
        return None
    activity = math.exp((celsius - 50) / 18) / (1 + math.exp((celsius - 58) / 3))
    return 1 - math.exp(-0.9 * enzyme * activity)


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.celsius = pyo.Var(bounds=(30, 70), initialize=40)
    m.enzyme = pyo.Var(bounds=(0.5, 6), initialize=2)
    m.flask = ExternalBlackBox(inputs={"celsius": m.celsius, "enzyme": m.enzyme})
    m.margin = pyo.Objective(
        expr=100 * m.flask.output - 6 * m.enzyme - 0.1 * m.celsius, sense=pyo.maximize
    )
    return m


def one_day(journal: Path, readings: list[tuple[dict, float | None]]) -> tuple[list[dict], object]:
    """Enter yesterday's readings, and return today's settings with the results so far."""
    solver = pyo.SolverFactory("blackbox")
    with solver.study(build_model(), max_evals=16, workers=FLASKS, journal=journal) as study:
        for request in study.ask(len(readings)):
            study.tell(request, next(value for was, value in readings if was == request.kwargs))
        settings = [request.kwargs for request in study.ask(FLASKS)]
    return settings, study.results.blackbox


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder) / "lab.jsonl"
        settings, results = one_day(journal, [])
        while settings:
            readings = [(setting, measure_yield(**setting)) for setting in settings]
            settings, results = one_day(journal, readings)
    print(results)


if __name__ == "__main__":
    main()
