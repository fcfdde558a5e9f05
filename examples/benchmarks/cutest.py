"""CUTEst's problems as black boxes, in the S2MPJ translation of Gratton and Toint.

The objective and the nonlinear constraints are the outputs of one black box, and linear
constraints are algebra. ``cutest.jsonl`` gives each problem a box, and the local optimum that
exact derivatives reach from its standard start.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.meter import Meter
from benchmarks.task import FEASIBILITY_TOLERANCE, Evaluation, Task

GROUPS = {
    "bound": "bounds only, 3 to 12 inputs",
    "constrained": "constraints, 3 to 12 inputs",
    "large": "21 to 36 inputs",
}
_LINES = Path(__file__).with_suffix(".jsonl").read_text().splitlines()
_ENTRIES = {entry["name"]: entry for entry in map(json.loads, _LINES)}


def names(group: str) -> list[str]:
    return [name for name, entry in _ENTRIES.items() if entry["group"] == group]


class CutestCase:
    """Its points leave out the variables that the problem fixes."""

    has_integers = False
    solved_at = None  # These runs stop at the target, so their length tells.

    def __init__(self, name: str) -> None:
        from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

        self._problem = problem = s2mpj_load(name)
        entry = _ENTRIES[name]
        lower, upper, optimum = np.array(entry["lower"]), np.array(entry["upper"]), entry["optimum"]
        self._start, self._free = np.clip(problem.x0, lower, upper), lower < upper
        self._lower, self._upper = lower[self._free], upper[self._free]
        self._integer = np.zeros(len(self._lower), dtype=bool)
        self.budget = 30 * (problem.n + 1)
        self.optimum = optimum
        if problem.mcon:
            self.good_enough = optimum + 1e-3 * max(1, abs(optimum))
        else:  # Moré and Wild, "Benchmarking Derivative-Free Optimization Algorithms".
            self.good_enough = optimum + 1e-5 * (problem.fun(self._start) - optimum)

    def _with_fixed(self, x: np.ndarray) -> np.ndarray:
        whole = self._start.copy()
        whole[self._free] = x
        return whole

    def _simulate(self, x: np.ndarray) -> np.ndarray:
        """The objective, what must not be positive, and what must be zero."""
        problem, whole = self._problem, self._with_fixed(x)
        return np.hstack([problem.fun(whole), problem.cub(whole), problem.ceq(whole)])

    def _judge(self, x: np.ndarray, outputs: np.ndarray) -> Evaluation:
        problem, whole = self._problem, self._with_fixed(x)
        excesses, residuals = np.split(outputs[1:], [problem.m_nonlinear_ub])
        return Evaluation(
            float(outputs[0]),
            np.hstack([residuals, problem.aeq @ whole - problem.beq]),
            np.hstack([-excesses, problem.bub - problem.aub @ whole]),
        )

    def task(self, meter: Meter) -> Task:
        problem, simulate = self._problem, meter.watch(self._simulate)
        return Task(
            self._lower,
            self._upper,
            self._integer,
            meter,
            lambda x: self._judge(x, simulate(x)),
            n_equalities=problem.m_nonlinear_eq + problem.m_linear_eq,
            n_inequalities=problem.m_nonlinear_ub + problem.m_linear_ub,
            initial=self._start[self._free],
            is_local=True,
        )

    def solve(self, meter: Meter, solver: str, options: dict[str, Any]) -> np.ndarray | None:
        import pyomo.environ as pyo

        from pyomo_blackbox import ExternalBlackBox

        problem, m = self._problem, pyo.ConcreteModel()
        m.x = pyo.Var(
            range(len(self._lower)),
            bounds=lambda m, i: (float(self._lower[i]), float(self._upper[i])),
            initialize=dict(enumerate(self._start[self._free].tolist())),
        )
        outputs = range(1 + problem.m_nonlinear_ub + problem.m_nonlinear_eq)
        m.box = ExternalBlackBox(function=meter.watch(self._simulate), inputs=m.x, outputs=outputs)
        m.objective = pyo.Objective(expr=m.box.outputs[0])
        m.rows = pyo.ConstraintList()
        for i in outputs[1:]:
            m.rows.add(
                m.box.outputs[i] <= 0 if i <= problem.m_nonlinear_ub else m.box.outputs[i] == 0
            )
        for excess in self._linear(problem.aub, problem.bub, m.x):
            m.rows.add(excess <= 0)
        for residual in self._linear(problem.aeq, problem.beq, m.x):
            m.rows.add(residual == 0)
        # A little tighter than the check, which sums the linear rows in another order.
        pyo.SolverFactory(solver).solve(m, feasibility_tol=0.9 * FEASIBILITY_TOLERANCE, **options)
        return np.array([var.value for var in m.x.values()], dtype=float)

    def _linear(self, matrix: np.ndarray, right: np.ndarray, x: Any) -> list[Any]:
        """The rows of ``matrix @ x - right`` that hold a variable, as Pyomo expressions."""
        constants = matrix[:, ~self._free] @ self._start[~self._free] - right
        return [
            sum(a * x[i] for i, a in enumerate(row.tolist()) if a) + constant
            for row, constant in zip(matrix[:, self._free], constants.tolist())
            if row.any()
        ]

    def check(self, x: np.ndarray) -> Evaluation:
        return self._judge(x, self._simulate(x)).within(x, self._lower, self._upper, self._integer)
