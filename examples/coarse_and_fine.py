"""A coarse and a fine simulation of one reactor, and the exact calls that the coarse one saves.

Both integrate a cooled tube in which A turns into B and B into waste. The coarse one takes a
fortieth of the steps, and says how far off it may be.
"""

import math

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

PROFIT_WANTED = 0.65


def profit(inlet: float, coolant: float, minutes: float, steps: int) -> float:
    a, b, kelvin, dt = 1.0, 0.0, inlet, minutes / steps
    for _ in range(steps):
        formed = a * -math.expm1(-dt * math.exp(14 - 5000 / kelvin))
        lost = (b + formed / 2) * -math.expm1(-dt * math.exp(22 - 8500 / kelvin))
        a, b = a - formed, b + formed - lost
        kelvin = coolant + (kelvin + 30 * formed - coolant) * math.exp(-0.5 * dt)
    return b - 0.02 * minutes - 0.001 * (inlet - 300)


def fine(inlet: float, coolant: float, minutes: float) -> float:
    return profit(inlet, coolant, minutes, steps=2000)


def coarse(inlet: float, coolant: float, minutes: float) -> tuple[float, float, float]:
    """An estimate with its interval, from the difference between two step sizes."""
    estimate = profit(inlet, coolant, minutes, steps=50)
    error = 2 * abs(estimate - profit(inlet, coolant, minutes, steps=25))
    return estimate, estimate - error, estimate + error


def build_model(low_fidelity=None) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.inlet = pyo.Var(bounds=(300, 420))
    m.coolant = pyo.Var(bounds=(280, 400))
    m.minutes = pyo.Var(bounds=(0.2, 12))
    m.tube = ExternalBlackBox(
        function=fine, low_fidelity=low_fidelity, inputs=[m.inlet, m.coolant, m.minutes]
    )
    m.profit = pyo.Objective(expr=m.tube.output, sense=pyo.maximize)
    return m


def main() -> None:
    solver = pyo.SolverFactory("rbfopt", max_evals=120, target=PROFIT_WANTED)
    alone = solver.solve(build_model()).blackbox
    both = solver.solve(build_model(coarse)).blackbox
    print(f"Fine alone:  profit {alone.best.objective:.4f} after {alone.n_evals} fine calls")
    print(
        f"With coarse: profit {both.best.objective:.4f} after {both.n_evals} fine calls "
        f"and {both.n_low_fidelity_evals} coarse ones"
    )
    print(f"Exact calls saved: {alone.n_evals - both.n_evals}")


if __name__ == "__main__":
    main()
