"""Choosing a flowsheet: the eight-process problem, with its nonlinear units as black boxes.

The data are those of example 3 in Duran and Grossmann, "An outer-approximation algorithm for a
class of mixed-integer nonlinear programs". The optimum, 68.01, builds the processes 2, 4, 6 and 8.
"""

import math
from collections.abc import Callable
from functools import partial

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox

FIXED_COSTS = {1: 5, 2: 8, 3: 6, 4: 10, 5: 6, 6: 7, 7: 4, 8: 5}
FEED_COSTS = {2: 1, 4: 1, 10: 15, 14: 15, 17: 80, 19: 25, 21: 35}
REVENUES = {3: 10, 5: 15, 9: 40, 18: 65, 20: 60, 22: 80, 25: 35}
LARGEST_FLOWS = {3: 2, 5: 2, 9: 2, 10: 1, 14: 1, 17: 2, 19: 2, 21: 2, 25: 3}
# The streams that are empty where a process is not built.
STREAMS = {
    1: [2, 3],
    2: [4, 5],
    3: [9],
    4: [12, 13, 14],
    5: [15, 16],
    6: [19, 20],
    7: [21, 22],
    8: [10, 17, 18],
}
# Of each simulated process: its feeds, its product and the scale of its yield.
SIMULATED = {
    1: ([2], 3, 1.0),
    2: ([4], 5, 1.2),
    6: ([19], 20, 1.5),
    7: ([21], 22, 1.0),
    8: ([10, 17], 18, 1.0),
}


def product(scale: float, feed: float) -> float:
    """Stands in for the simulator of a process."""
    return scale * math.log1p(feed)


def build(simulate: Callable[[float, float], float] = product) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(2, 26), bounds=lambda _, i: (0, LARGEST_FLOWS.get(i, 10)))
    m.built, m.absent = Disjunct(list(STREAMS)), Disjunct(list(STREAMS))
    m.process = Disjunction(list(STREAMS), rule=lambda m, p: [m.built[p], m.absent[p]])
    x = m.flow
    for process, streams in STREAMS.items():
        m.absent[process].empty = pyo.Constraint(streams, rule=lambda _, i: x[i] == 0)
    for process, (feeds, outlet, scale) in SIMULATED.items():
        m.built[process].unit = ExternalBlackBox(
            function=partial(simulate, scale), inputs=sum(x[i] for i in feeds), outputs=x[outlet]
        )
    m.built[3].balance = pyo.Constraint(expr=1.5 * x[9] + x[10] == x[8])
    m.absent[3].bypass = pyo.Constraint(expr=x[10] == x[8])
    m.built[4].balance = pyo.Constraint(expr=1.25 * (x[12] + x[14]) == x[13])
    m.built[5].balance = pyo.Constraint(expr=x[15] == 2 * x[16])
    add_network(m)

    investment = sum(cost * m.built[p].binary_indicator_var for p, cost in FIXED_COSTS.items())
    feeds = sum(price * x[i] for i, price in FEED_COSTS.items())
    sales = sum(price * x[i] for i, price in REVENUES.items())
    m.cost = pyo.Objective(expr=122 + investment + feeds - sales)
    return m


def add_network(m: pyo.ConcreteModel) -> None:
    """The mixers and splitters, the specifications, and which processes go together."""
    x, built = m.flow, {process: m.built[process].indicator_var for process in STREAMS}
    m.balances = pyo.ConstraintList()
    m.balances.add(x[3] + x[5] == x[6] + x[11])
    m.balances.add(x[6] == x[7] + x[8])
    m.balances.add(x[11] == x[12] + x[15])
    m.balances.add(x[13] == x[19] + x[21])
    m.balances.add(x[17] == x[9] + x[16] + x[25])
    m.balances.add(x[23] == x[20] + x[22])
    m.balances.add(x[23] == x[14] + x[24])
    m.ratios = pyo.ConstraintList()
    for stream, other, least, most in [(10, 17, 0.4, 0.8), (12, 14, 2, 5)]:
        m.ratios.add(x[stream] >= least * x[other])
        m.ratios.add(x[stream] <= most * x[other])
    m.logic = pyo.LogicalConstraintList()
    m.logic.add(built[1].xor(built[2]))
    m.logic.add(pyo.atmost(1, built[4], built[5]))
    m.logic.add(pyo.atmost(1, built[6], built[7]))
    m.logic.add(built[4].equivalent_to(built[6].lor(built[7])))
    m.logic.add(built[3].implies(built[8]))


def main() -> None:
    print(pyo.SolverFactory("blackbox").solve(build(), max_evals=25).blackbox)


if __name__ == "__main__":
    main()
