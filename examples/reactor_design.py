"""Design a reactor that an ODE integrator simulates, at least cost and with a purity constraint.

In a plug-flow reactor the feed A turns into the product B, and B into the by-product C. Heat
speeds up both reactions, the unwanted one more. The simulator is a black box; the cost and the
purity are Pyomo algebra in its inputs and outputs.
"""

from math import exp

import pyomo.environ as pyo
from scipy.integrate import solve_ivp

from pyomo_blackbox import ExternalBlackBox


def simulate(temperature, residence_time):
    """The moles of B and C that leave for each mole of A fed; in kelvin and minutes."""
    k1 = 0.100 * exp(-6000 * (1 / temperature - 1 / 350))
    k2 = 0.015 * exp(-9000 * (1 / temperature - 1 / 350))

    def rates(_, moles):
        a, b, _ = moles
        return [-k1 * a, k1 * a - k2 * b, k2 * b]

    outlet = solve_ivp(rates, (0, residence_time), [1, 0, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    return {"product": outlet[1], "byproduct": outlet[2]}


def build_model():
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(bounds=(310, 360))
    m.residence_time = pyo.Var(bounds=(5, 120))
    m.reactor = ExternalBlackBox(
        function=simulate,
        inputs=[m.temperature, m.residence_time],
        outputs=["product", "byproduct"],
    )
    product, byproduct = m.reactor.outputs["product"], m.reactor.outputs["byproduct"]

    m.purity = pyo.Expression(expr=product / (product + byproduct))
    m.specification = pyo.Constraint(expr=m.purity >= 0.92)

    feed = 40
    heating = 0.1 * (m.temperature - 298)
    vessel = 1.5 * m.residence_time**0.6
    m.cost = pyo.Objective(expr=(feed + heating + vessel) / product)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("ddsbb").solve(m, max_evals=100)

    print(f"Temperature      {pyo.value(m.temperature):8.2f} K")
    print(f"Residence time   {pyo.value(m.residence_time):8.2f} min")
    print(f"Purity           {100 * pyo.value(m.purity):8.2f} %")
    print(f"Cost             {pyo.value(m.cost):8.2f} $/kmol")
    print(f"Estimated bound  {results.blackbox.bound:8.2f} $/kmol")
    print(f"Simulator calls  {results.blackbox.n_evals:8d}")


if __name__ == "__main__":
    main()
