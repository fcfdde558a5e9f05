"""Optimize an IDAES flowsheet in which the reactor's behaviour comes from a simulator.

A Heater warms ethyl acetate and caustic soda, and an Arc leads them to a CSTR. IDAES supplies the
mass and energy balances. A black box, standing for a vendor's own model of the tank, replaces the
CSTR's performance equation: it takes the volume and the inlet, and returns the reaction's extent.

Needs the ``idaes`` extra.
"""

from math import exp

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc
from scipy.optimize import brentq

from pyomo_blackbox import ExternalBlackBox

FEED = {"H2O": 55388, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}  # mol/m³


def simulate_tank(volume, flow, temperature, ester, soda):
    """The moles a second that react in an adiabatic stirred tank. All in SI units."""

    def imbalance(reacted):
        heated = temperature + 49000 * reacted / (55388 * 75.327)
        rate_constant = 3.132e6 * exp(-43000 / (8.314462618 * heated))
        return flow * reacted - volume * rate_constant * (ester - reacted) * (soda - reacted)

    return flow * brentq(imbalance, 0, min(ester, soda), xtol=1e-13)


def build_flowsheet():
    """The design problem as pure algebra: the heat, the soda and the volume that cost least."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.heater = Heater(property_package=fs.properties)
    fs.tank = CSTR(
        property_package=fs.properties, reaction_package=fs.reactions, has_heat_of_reaction=True
    )
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.tank.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    feed = fs.heater.inlet
    feed.flow_vol.fix(0.01)
    feed.temperature.fix(298.15)
    feed.pressure.fix(101325)
    for species, concentration in FEED.items():
        feed.conc_mol_comp[0, species].fix(concentration)
    soda, volume, duty = feed.conc_mol_comp[0, "NaOH"], fs.tank.volume[0], fs.heater.heat_duty[0]
    soda.bounds = (100, 150)
    volume.bounds = (0.01, 1)

    ester_left = fs.tank.outlet.conc_mol_comp[0, "EthylAcetate"]
    m.conversion = pyo.Expression(expr=1 - ester_left / FEED["EthylAcetate"])
    m.specification = pyo.Constraint(expr=m.conversion >= 0.95)
    m.cost = pyo.Objective(expr=400 * volume**0.6 + 4e-5 * duty + 2 * soda)
    return m


def build_model():
    """The same problem with the simulator in place of the tank's performance equation."""
    m = build_flowsheet()
    tank = m.fs.tank
    tank.cstr_performance_eqn.deactivate()
    m.simulator = ExternalBlackBox(
        function=simulate_tank,
        inputs={
            "volume": tank.volume[0],
            "flow": tank.inlet.flow_vol[0],
            "temperature": tank.inlet.temperature[0],
            "ester": tank.inlet.conc_mol_comp[0, "EthylAcetate"],
            "soda": tank.inlet.conc_mol_comp[0, "NaOH"],
        },
        outputs={"extent": tank.control_volume.rate_reaction_extent[0, "R1"]},
    )
    return m


def main():
    m = build_model()
    results = pyo.SolverFactory("blackbox").solve(m, max_evals=30)

    heater, tank = m.fs.heater, m.fs.tank
    print(f"Heat duty        {pyo.value(heater.heat_duty[0]) / 1000:8.1f} kW")
    print(f"Soda in the feed {pyo.value(heater.inlet.conc_mol_comp[0, 'NaOH']):8.1f} mol/m³")
    print(f"Tank volume      {pyo.value(tank.volume[0]):8.3f} m³")
    print(f"Conversion       {100 * pyo.value(m.conversion):8.2f} %")
    print(f"Cost             {pyo.value(m.cost):8.2f}")
    print(f"Simulator calls  {results.blackbox.n_evals:8d}")


if __name__ == "__main__":
    main()
