"""Choose the working fluid of an organic Rankine cycle, with its temperatures and its flow.

The cycle draws on 10 kg/s of water at 150 °C. Each fluid has its own best temperatures, and the
simulator fails above a fluid's critical point, so comparing them at one design picks the wrong one.

Needs CoolProp: pip install "pyomo_blackbox[coolprop]".
"""

import pyomo.environ as pyo
from CoolProp.CoolProp import PropsSI

from pyomo_blackbox import Choice, ExternalBlackBox

# The yearly cost of each fluid's charge and safety measures, in kW of power forgone.
UPKEEP = {
    "R245fa": 12,
    "R1233zd(E)": 15,
    "R1234ze(E)": 22,
    "R134a": 10,
    "Isobutane": 8,
    "n-Butane": 8,
    "Isopentane": 7,
    "n-Pentane": 7,
}
SOURCE, SOURCE_CAPACITY = 423.0, 42.5  # K, and kW/K.
COOLANT, COOLANT_CAPACITY = 288.0, 400.0
TURBINE, PUMP = 0.8, 0.7  # Isentropic efficiencies.


def cycle(fluid, boiling, superheat, condensing, flow):
    """The net power in kW, the temperature differences in K, and the top pressure in bar."""

    def enthalpy(*state):
        return PropsSI("H", *state, fluid) / 1e3

    high, low = (PropsSI("P", "T", T, "Q", 0, fluid) for T in (boiling, condensing))
    condensate = enthalpy("P", low, "Q", 0)
    pumping = (high - low) / PropsSI("D", "P", low, "Q", 0, fluid) / PUMP / 1e3
    live = ("P", high, "T", boiling + superheat)
    expansion = TURBINE * (enthalpy(*live) - enthalpy("P", low, "S", PropsSI("S", *live, fluid)))

    def source_above(h, temperature):
        return SOURCE - flow * (enthalpy(*live) - h) / SOURCE_CAPACITY - temperature

    condensed = flow * (enthalpy("P", low, "Q", 1) - condensate)
    return {
        "power": flow * (expansion - pumping),
        "boiler pinch": source_above(enthalpy("P", high, "Q", 0), boiling),
        "cold end": source_above(condensate + pumping, condensing),
        "condenser pinch": condensing - COOLANT - condensed / COOLANT_CAPACITY,
        "pressure": high / 1e5,
    }


def build_model():
    m = pyo.ConcreteModel()
    m.fluid = Choice(options=list(UPKEEP))
    m.boiling = pyo.Var(bounds=(330, 405))
    m.superheat = pyo.Var(bounds=(2, 40))
    m.condensing = pyo.Var(bounds=(298, 325))
    m.flow = pyo.Var(bounds=(3, 25))
    differences = ["boiler pinch", "cold end", "condenser pinch"]
    m.cycle = ExternalBlackBox(
        function=cycle,
        inputs=[m.fluid, m.boiling, m.superheat, m.condensing, m.flow],
        outputs=["power", *differences, "pressure"],
    )
    m.approach = pyo.Constraint(differences, rule=lambda m, name: m.cycle.outputs[name] >= 8)
    m.hot_end = pyo.Constraint(expr=m.boiling + m.superheat <= SOURCE - 8)
    m.rating = pyo.Constraint(expr=m.cycle.outputs["pressure"] <= 28)
    upkeep = sum(UPKEEP[fluid] * m.fluid.chosen[fluid] for fluid in UPKEEP)
    m.gain = pyo.Objective(expr=m.cycle.outputs["power"] - upkeep, sense=pyo.maximize)
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=150)
    print(results.blackbox)
    print(f"Use {m.fluid.value}.")
    return results


if __name__ == "__main__":
    main()
