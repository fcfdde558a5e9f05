"""Trade the return of the Williams-Otto flowsheet against its waste, in one solve.

The flowsheet has a recycle around its simulated reactor, and every point of the front closes it.
"""

import pyomo.environ as pyo
from greybox.otto_flowsheet import build_model


def main() -> None:
    m = build_model()
    m.output = pyo.Constraint(expr=m.product >= 4)
    m.waste_flow = pyo.Objective(expr=m.waste)
    objectives = [m.return_on_investment, m.waste_flow]
    found = pyo.SolverFactory("blackbox").solve(m, objectives=objectives, max_evals=50).blackbox
    print(found)
    found.load(found.knee, m)
    print(f"At the knee, purge {100 * m.purge.value:.1f} % of the bottoms.")


if __name__ == "__main__":
    main()
