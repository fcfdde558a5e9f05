"""Close the recycle of the Williams-Otto flowsheet around a simulated reactor.

A and B react to C, then to the product P and the by-product E, and on to the waste G. A decanter
removes G and a column takes P overhead. Part of the bottoms is purged and the rest returns, so
the reactor's composition depends on its own rates. The best return on investment is 121.1 %.
"""

from math import exp

import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

DENSITY = 50
FRACTION_BOUNDS = {"A": (0.01, 0.3), "B": (0.1, 0.6), "C": (0.001, 0.06), "P": (0.01, 0.15)}


def reaction_rates(temperature, volume, fractions):
    """The temperature is in hundreds of degrees Rankine."""
    a, b, c, p = fractions
    holdup = DENSITY * volume
    return [
        5.9755e9 * exp(-120 / temperature) * a * b * holdup,
        2.5962e12 * exp(-150 / temperature) * b * c * holdup,
        9.6283e15 * exp(-200 / temperature) * p * c * holdup,
    ]


def build_model():
    m = pyo.ConcreteModel()
    m.reactants = pyo.Set(initialize=["A", "B", "C", "P"])
    m.temperature = pyo.Var(bounds=(5.8, 6.8))
    m.volume = pyo.Var(bounds=(0.03, 0.1))
    m.fraction = pyo.Var(m.reactants, bounds=FRACTION_BOUNDS)
    m.feed = pyo.Var(["A", "B"], bounds={"A": (1, 50), "B": (1, 100)})
    m.purge = pyo.Var(bounds=(0.01, 1))
    m.effluent = pyo.Var(["A", "B", "C", "E", "P"], bounds=(0, 500))

    m.reactor = ExternalBlackBox(
        function=reaction_rates, inputs=[m.temperature, m.volume, m.fraction], outputs=[1, 2, 3]
    )
    rate, flow = m.reactor.outputs, m.effluent

    m.waste = pyo.Expression(expr=1.5 * rate[3])
    m.total = pyo.Expression(expr=sum(flow.values()) + m.waste)
    # An azeotrope keeps a tenth of E's mass of P in the bottoms.
    m.product = pyo.Expression(expr=flow["P"] - 0.1 * flow["E"])
    m.purged = pyo.Expression(expr=m.purge * (flow["A"] + flow["B"] + flow["C"] + 1.1 * flow["E"]))

    m.balance_A = pyo.Constraint(expr=m.feed["A"] == m.purge * flow["A"] + rate[1])
    m.balance_B = pyo.Constraint(expr=m.feed["B"] == m.purge * flow["B"] + rate[1] + rate[2])
    m.balance_C = pyo.Constraint(expr=2 * rate[1] == m.purge * flow["C"] + 2 * rate[2] + rate[3])
    m.balance_E = pyo.Constraint(expr=2 * rate[2] == m.purge * flow["E"])
    m.balance_P = pyo.Constraint(
        expr=0.1 * (1 - m.purge) * flow["E"] + rate[2] == flow["P"] + 0.5 * rate[3]
    )
    m.well_mixed = pyo.Constraint(m.reactants, rule=lambda m, j: m.fraction[j] * m.total == flow[j])
    m.demand = pyo.Constraint(expr=(0, m.product, 4.763))

    holdup = DENSITY * m.volume
    sales = 2207 * m.product + 50 * m.purged
    materials = 168 * m.feed["A"] + 252 * m.feed["B"]
    operation = 2.22 * m.total + 84 * m.waste + 60 * holdup
    m.return_on_investment = pyo.Objective(
        expr=100 * (sales - materials - operation) / (600 * holdup), sense=pyo.maximize
    )
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=210, stall_evals=40)
    print(results.blackbox)
    print(f"Purge {100 * m.purge.value:.1f} % of the bottoms.")


if __name__ == "__main__":
    main()
