"""Eight pipes in two loops, each of one of 14 sizes, that must keep 30 m of head at six nodes.

Alperovits and Shamir, "Design of optimal water distribution systems". The best costs 419,000.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import Choice, ExternalBlackBox

INCHES = [1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24]
PRICES = dict(zip(INCHES, [2, 5, 8, 11, 16, 23, 32, 50, 60, 90, 130, 170, 300, 550]))  # A metre.
PIPES = [(1, 2), (2, 3), (2, 4), (4, 5), (4, 6), (6, 7), (3, 5), (5, 7)]
LENGTH, ROUGHNESS, RESERVOIR = 1000, 130, 210
NODES = [2, 3, 4, 5, 6, 7]
DEMAND = np.array([100, 100, 120, 270, 330, 200]) / 3600
GROUND = np.array([150, 160, 155, 150, 165, 160])
INFLOW = np.array([[(node == end) - (node == start) for start, end in PIPES] for node in NODES])
FED = RESERVOIR * np.array([start == 1 for start, _ in PIPES])


def heads(inches):
    """Newton's method on the flows and heads, with Hazen and Williams's friction."""
    resistance = 10.667 * LENGTH / ROUGHNESS**1.852 / (0.0254 * inches) ** 4.871
    flow = np.linalg.lstsq(INFLOW, DEMAND, rcond=None)[0]
    for _ in range(60):
        friction = resistance * (np.abs(flow) + 1e-9) ** 0.852
        system = np.block([[np.diag(1.852 * friction), INFLOW.T], [INFLOW, np.zeros((6, 6))]])
        solved = np.linalg.solve(system, np.r_[FED + 0.852 * friction * flow, DEMAND])
        flow, head = solved[: len(PIPES)], solved[len(PIPES) :]
    return head - GROUND


def build_model():
    m = pyo.ConcreteModel()
    m.size = Choice(PIPES, options=INCHES)
    m.network = ExternalBlackBox(function=heads, inputs=m.size, outputs=NODES)
    m.head = pyo.Constraint(NODES, rule=lambda m, node: m.network.outputs[node] >= 30)
    metres = (LENGTH * price * m.size[p].chosen[d] for p in PIPES for d, price in PRICES.items())
    m.cost = pyo.Objective(expr=sum(metres))
    return m
