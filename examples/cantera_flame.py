"""Tune a Cantera combustor for least NO, when the flame goes out in part of the range.

A leaner, faster flame makes less NO, until it blows out. There the simulator raises an error. No
penalty value is needed: the solver records the failure and keeps away from that region.

Needs Cantera: pip install "pyomo_blackbox[cantera]".
"""

import cantera as ct
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox


def burn(equivalence_ratio, residence_time):
    """Emissions in ppm of a well-stirred methane flame; the residence time is in milliseconds."""
    seconds = residence_time / 1000
    gas = ct.Solution("gri30.yaml", transport_model=None)
    gas.TP = 600, 10 * ct.one_atm
    gas.set_equivalence_ratio(equivalence_ratio, "CH4", "O2:1, N2:3.76")
    inlet = ct.Reservoir(gas, clone=True)

    gas.equilibrate("HP")  # Start alight.
    combustor = ct.IdealGasReactor(gas, clone=True)
    exhaust = ct.Reservoir(gas, clone=True)
    feed = ct.MassFlowController(inlet, combustor, mdot=lambda _: combustor.mass / seconds)
    ct.PressureController(combustor, exhaust, primary=feed, K=0.01)
    ct.ReactorNet([combustor]).advance(50 * seconds)

    if combustor.T < 1000:
        raise RuntimeError("the flame went out")
    return {species: 1e6 * combustor.phase[species].X[0] for species in ("NO", "CO")}


def build_model():
    m = pyo.ConcreteModel()
    m.equivalence_ratio = pyo.Var(bounds=(0.35, 0.65))
    m.residence_time = pyo.Var(bounds=(0.2, 2))
    m.combustor = ExternalBlackBox(
        function=burn, inputs=[m.equivalence_ratio, m.residence_time], outputs=["NO", "CO"]
    )
    m.burnout = pyo.Constraint(expr=m.combustor.outputs["CO"] / 1000 <= 5)
    m.emissions = pyo.Objective(expr=m.combustor.outputs["NO"])
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=35)

    print(f"Equivalence ratio  {pyo.value(m.equivalence_ratio):8.3f}")
    print(f"Residence time     {pyo.value(m.residence_time):8.3f} ms")
    print(f"NO                 {pyo.value(m.combustor.outputs['NO']):8.3f} ppm")
    print(f"CO                 {pyo.value(m.combustor.outputs['CO']):8.0f} ppm")
    print(f"The flame went out in {results.blackbox.n_failed} of {results.blackbox.n_evals} calls.")


if __name__ == "__main__":
    main()
