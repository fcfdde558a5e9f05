"""A superstructure: four stages of water treatment, each with one of three units or none.

A unit takes the solids and organics that the last one left, and a dose. A membrane needs a
filter in some stage before it.
"""

import math

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox

STAGES, KINDS = range(4), ("filter", "oxidizer", "membrane", "none")
FEED, LIMITS, DOSES = (120.0, 60.0), (6.0, 5.0), (0.1, 1.0)  # Solids and organics in mg/l.
PRICES = {"filter": 3.0, "oxidizer": 5.0, "membrane": 9.0}
GROUND = (1.0, 1.15, 0.9, 1.25)  # What building costs at the site of each stage.


def unit(kind, solids, organics, dose):
    """The solids and organics that are left, and the cost of running the unit."""
    if kind == "filter":
        passing = math.exp(-2.4 * dose / (0.35 + dose)), 1 - 0.3 * dose * solids / (60 + solids)
        running = 6 * dose**2 + 0.02 * solids
    elif kind == "oxidizer":
        passing = 1 + 0.1 * dose, math.exp(-2.6 * dose / (1 + solids / 35))
        running = dose * (4 + 0.12 * organics) + 3 * dose**3
    else:
        passing = 0.3 - 0.26 * dose, 0.7 - 0.45 * dose
        running = dose**1.5 * (5 + 0.3 * solids + 0.05 * organics)
    return solids * passing[0], organics * passing[1], running


def flowsheet(kinds, doses):
    """The cost, and the room that is left in each constraint."""
    stream, cost, room = FEED, 0.0, []
    for stage, (kind, dose) in enumerate(zip(kinds, doses)):
        room.append(float(kind != "membrane" or "filter" in kinds[:stage]) - 1)
        if kind != "none":
            *stream, running = unit(kind, *stream, dose)
            cost += GROUND[stage] * PRICES[kind] + running
    return cost, [min(room), *(limit - left for limit, left in zip(LIMITS, stream))]


def build_model(unit=unit):
    m = pyo.ConcreteModel()
    m.stream = pyo.Var(range(len(STAGES) + 1), range(2), bounds=(0, 200))
    m.dose, m.spent = pyo.Var(STAGES, bounds=DOSES), pyo.Var(STAGES)
    m.use = Disjunct(STAGES, KINDS)
    for (stage, kind), use in m.use.items():
        inlet, outlet = list(m.stream[stage, :]), list(m.stream[stage + 1, :])
        if kind == "none":
            use.bypass = pyo.Constraint(range(2), rule={i: outlet[i] == inlet[i] for i in range(2)})
            use.bill = pyo.Constraint(expr=m.spent[stage] == 0)
            continue
        use.running = pyo.Var()
        use.unit = ExternalBlackBox(
            function=lambda *inputs, kind=kind: unit(kind, *inputs),
            inputs=[*inlet, m.dose[stage]],
            outputs={"solids": outlet[0], "organics": outlet[1], "running": use.running},
        )
        use.bill = pyo.Constraint(expr=m.spent[stage] == GROUND[stage] * PRICES[kind] + use.running)
    m.stage = Disjunction(STAGES, rule=lambda m, stage: list(m.use[stage, :]))
    m.protected = pyo.LogicalConstraintList()
    for stage in STAGES:
        filters = [m.use[earlier, "filter"].indicator_var for earlier in range(stage)]
        m.protected.add(m.use[stage, "membrane"].indicator_var.implies(pyo.lor(filters)))
    for i in range(2):
        m.stream[0, i].fix(FEED[i])
    m.limits = pyo.Constraint(range(2), rule=lambda m, i: m.stream[len(STAGES), i] <= LIMITS[i])
    m.cost = pyo.Objective(expr=sum(m.spent.values()))
    return m
