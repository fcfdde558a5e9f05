"""The solvers' own time and memory on long runs and on large models."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import psutil

from benchmarks.meter import Meter
from benchmarks.runs import Outcome, Run, split_solver

NOISE = np.random.default_rng(0)


def rastrigin(x: np.ndarray) -> float:
    shifted = x - 0.7
    return float(np.sum(shifted**2 + 10 - 10 * np.cos(2 * np.pi * shifted)))


def ripples(x: np.ndarray) -> float:
    """Not separable, or ``sgo`` would find that out and converge at once."""
    return float(np.log1p(rastrigin(x)) + np.sin(x.mean()))


def noisy_rastrigin(x: np.ndarray) -> float:
    """Without noise, ``pbnb`` converges within a few thousand calls."""
    return rastrigin(x) + 20 * NOISE.standard_normal()


def heater(x: np.ndarray) -> list[float]:
    """A duty and a fuel cost."""
    duty = 1 + x[0] * x[1] + 0.5 * np.sin(3 * x[2]) + x[3] ** 2
    return [duty, np.sum((x - 0.3) ** 2) + 0.1 * np.cos(5 * x[0])]


def box_model(n: int, function: Callable, noisy: bool = False) -> Any:
    import pyomo.environ as pyo

    from pyomo_blackbox import ExternalBlackBox

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-5.12, 5.12))
    m.box = ExternalBlackBox(function=function, inputs=m.x, noisy=noisy)
    m.objective = pyo.Objective(expr=m.box.output)
    return m


def pipe_model(n: int, function: Callable) -> Any:
    """A simulated heater feeds a pipe of ``n`` cells, which lose heat nonlinearly."""
    import pyomo.environ as pyo

    from pyomo_blackbox import ExternalBlackBox

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.heater = ExternalBlackBox(function=function, inputs=m.x, outputs=["duty", "fuel"])
    m.heat = pyo.Var(range(n), bounds=(0, 10))

    @m.Constraint(range(n))
    def balance(m: Any, i: int) -> Any:
        upstream = m.heat[i - 1] if i else m.heater.outputs["duty"]
        return m.heat[i] + 0.5 * m.heat[i] ** 2 / n == upstream

    m.delivery = pyo.Constraint(expr=m.heat[n - 1] >= 1)
    m.cost = pyo.Objective(expr=m.heater.outputs["fuel"] + 0.1 * sum(m.heat.values()) / n)
    return m


def heat_pump(load: float, fan: float, ambient: float) -> float:
    return load * (0.3 - 0.007 * ambient + 0.01 * load / np.sqrt(fan)) + 0.35 * fan**3


def year_model(function: Callable) -> Any:
    """The heat pump's model over 365 periods, with ``function`` as its simulator."""
    from benchmarks.models import heat_pump_day

    with mock.patch.object(heat_pump_day, "power_drawn", function):
        return heat_pump_day.build_model(365)


def misfit(option: float | str, x: float) -> float:
    return (np.log(float(option)) - 6) ** 2 + (x - 0.2) ** 2


def catalogue_model(n: int, kind: type, function: Callable) -> Any:
    """A choice among ``n`` uneven sizes, each with a price. As ``str``, they are a category."""
    import pyomo.environ as pyo

    from pyomo_blackbox import Choice, ExternalBlackBox

    m = pyo.ConcreteModel()
    m.part = Choice(options=[kind(k**1.1) for k in range(1, n + 1)])
    m.x = pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=function, inputs=[m.part, m.x])
    price = sum(1e-3 * (k % 7) * chosen for k, chosen in enumerate(m.part.chosen.values()))
    m.cost = pyo.Objective(expr=m.box.output + price)
    return m


@dataclass(frozen=True)
class Workload:
    """With ``warm_up``, the seconds of that many first calls are left out of the time a call."""

    solver: str
    build: Callable[[Callable], Any]
    function: Callable
    calls: int
    options: dict[str, Any] = field(default_factory=dict)
    warm_up: int = 0


ALONE = {"refine": False}
WORKLOADS = {
    "million_calls": Workload(
        "pbnb", partial(box_model, 10, noisy=True), noisy_rastrigin, 1_000_000, ALONE
    ),
    "1000_points": Workload(
        "rbfopt",
        partial(box_model, 10),
        rastrigin,
        1050,
        ALONE | {"restart_cycles": 0},
        warm_up=950,
    ),
    "20_variables": Workload("sgo", partial(box_model, 20), ripples, 20_000),
    "1000_equations": Workload("blackbox", partial(pipe_model, 1_000), heater, 30, warm_up=1),
    "10000_equations": Workload("blackbox", partial(pipe_model, 10_000), heater, 30, warm_up=1),
    "365_periods": Workload("blackbox", year_model, heat_pump, 10),
    "5000_sizes": Workload("blackbox", partial(catalogue_model, 5_000, float), misfit, 30),
    "50000_sizes": Workload("blackbox", partial(catalogue_model, 50_000, float), misfit, 30),
    "5000_names": Workload("blackbox", partial(catalogue_model, 5_000, str), misfit, 30),
    "50000_names": Workload("blackbox", partial(catalogue_model, 50_000, str), misfit, 30),
}


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(run: Run) -> Outcome:
    """The calls and seconds after the warm-up, and the peak memory of the whole process."""
    import pyomo.environ as pyo

    import_megabytes = peak_megabytes()
    workload = WORKLOADS[run.problem]
    name, options = split_solver(run.solver)
    options = {"max_evals": workload.calls, "seed": run.seed} | workload.options | options
    meter = Meter(workload.calls, for_peer=False)
    model = workload.build(meter.watch(workload.function))

    def clocks() -> np.ndarray:
        return np.array([time.process_time() - meter.simulator_seconds, time.perf_counter()])

    readings = [clocks()]
    if workload.warm_up:
        options["callback"] = lambda record: readings.append(clocks())
    results = pyo.SolverFactory(name).solve(model, **options).blackbox
    if results.n_evals <= workload.warm_up:
        return Outcome(error=f"ended after {results.n_evals} calls: {results.message}")
    own_seconds, wall_seconds = (clocks() - readings[workload.warm_up]).tolist()
    return Outcome(
        value=results.best and results.best.objective,
        calls=results.n_evals - workload.warm_up,
        own_seconds=own_seconds,
        wall_seconds=wall_seconds,
        megabytes=peak_megabytes(),
        import_megabytes=import_megabytes,
    )
