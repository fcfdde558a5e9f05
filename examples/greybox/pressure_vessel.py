"""Design the cheapest pressure vessel from plates that come in sixteenths of an inch.

Two of the simulator's inputs are integers, and the rules for wall thickness involve inputs alone,
so no call is spent on a vessel that breaks them. The least cost is 6059.71.
"""

from math import pi

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

GAUGE = 1 / 16  # inch
CAPACITY = 1_296_000  # cubic inches


def estimate(shell_gauges, head_gauges, radius, length):
    """A cylinder with two hemispherical heads."""
    shell, head = GAUGE * shell_gauges, GAUGE * head_gauges
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    return {"cost": material + welding, "volume": pi * radius**2 * (length + 4 * radius / 3)}


def build_model():
    m = pyo.ConcreteModel()
    m.shell = pyo.Var(domain=pyo.Integers, bounds=(1, 32))
    m.head = pyo.Var(domain=pyo.Integers, bounds=(1, 32))
    m.radius = pyo.Var(bounds=(10, 200))
    m.length = pyo.Var(bounds=(10, 200))
    m.vessel = ExternalBlackBox(
        function=estimate, inputs=[m.shell, m.head, m.radius, m.length], outputs=["cost", "volume"]
    )

    m.shell_stress = pyo.Constraint(expr=GAUGE * m.shell >= 0.0193 * m.radius)
    m.head_stress = pyo.Constraint(expr=GAUGE * m.head >= 0.00954 * m.radius)
    m.capacity = pyo.Constraint(expr=m.vessel.outputs["volume"] / CAPACITY >= 1)
    m.cost = pyo.Objective(expr=m.vessel.outputs["cost"])
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=60)
    print(results.blackbox)


if __name__ == "__main__":
    main()
