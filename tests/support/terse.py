"""A small plant whose simulator may say less than it knows."""

import math

import pyomo.environ as pyo
from kit import box_model

# The cost falls toward (3, 3, 3), and the load is the squared distance from (1, 1, 1).
LEAST_COST = 1 + (math.sqrt(12) - 1) ** 2  # At a load of one.


def cost_and_load(*x):
    return 1 + sum((v - 3) ** 2 for v in x), sum((v - 1) ** 2 for v in x)


def plant(report, limit=1, **options):
    """``report`` turns the cost and the load into the two outputs, of which the last is limited."""
    m = box_model(
        lambda *x: report(*cost_and_load(*x)), [(-1, 4)] * 3, outputs=["cost", "load"], **options
    )
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    if limit is not None:
        m.limit = pyo.Constraint(expr=m.box.outputs["load"] <= limit)
    return m
