"""Nonlinear programs, with or without integers, to global optimality through SCIP."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.deadline import interruptibly, seconds_left
from pyomo_blackbox.subsolvers.derivatives.compiled import Point
from pyomo_blackbox.subsolvers.derivatives.graph import LEAF, SUM
from pyomo_blackbox.subsolvers.instance import LARGE, WIDEST_RATIO, Instance, Outcome, better
from pyomo_blackbox.subsolvers.presolve import scaling_at
from pyomo_blackbox.subsolvers.solution import Status

_HUGE = 1e15  # SCIP does no arithmetic with numbers this large.
# PySCIPOpt's expressions are trees, walked by recursion.
_MOST_LEVELS, _MOST_NODES = 100, 20_000


class Untranslatable(Exception):
    """SCIP lacks an operator, or the program is too large."""


class NumberTooLarge(Untranslatable):
    """The program holds a number that is not finite, or that SCIP does no arithmetic with."""


class ScipModel:
    """An instance as a model of SCIP's.

    Minimize a variable that bounds the objective. Flat functions are scaled up to slope one.
    """

    def __init__(self, instance: Instance) -> None:
        import pyscipopt

        graph = instance.functions.graph
        self._scip, self._instance, self._graph = pyscipopt, instance, graph
        start = instance.at(instance.start)
        self._is_free = graph.depends_on(instance.lower < instance.upper)
        self._constants = start.nodes.tolist()
        self._factors = np.maximum(scaling_at(instance, start).factors, 1.0).tolist()
        self._smallest = self._largest = 1.0
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self._variables = self._add_variables()
        self._cost = self.model.addVar(lb=None, obj=1.0)
        objective, *bodies = self._roots()
        self._add_row(instance.sign * self._factors[0] * objective - self._cost, -math.inf, 0.0)
        ends = zip(instance.row_lower.tolist(), instance.row_upper.tolist())
        for body, factor, (low, high) in zip(bodies, self._factors[1:], ends):
            self._add_row(factor * body, factor * low, factor * high)

    @property
    def is_well_scaled(self) -> bool:
        """Whether SCIP's absolute tolerances suit every coefficient and range."""
        return self._smallest >= 1 / WIDEST_RATIO and self._largest <= LARGE

    def scaled_cost(self, point: Point) -> float:
        return self._factors[0] * self._instance.cost(point)

    def suggest(self, point: Point) -> None:
        """Give SCIP a feasible point to beat."""
        solution = self.model.createSol()
        values = [*point.x.tolist(), self.scaled_cost(point)]
        for var, value in zip([*self._variables, self._cost], values):
            self.model.setSolVal(solution, var, value)
        self.model.addSol(solution)

    def best_point(self) -> np.ndarray:
        solution: Any = self.model.getBestSol()
        return np.array([solution[var] for var in self._variables])

    def _add_variables(self) -> list[Any]:
        instance, variables = self._instance, []
        for low, high, whole in zip(
            instance.lower.tolist(), instance.upper.tolist(), instance.integers
        ):
            low, high = (-math.inf if low <= -1e19 else low), (math.inf if high >= 1e19 else high)
            self._note(high - low if high - low < math.inf else 0.0)
            variables.append(
                self.model.addVar(
                    vtype="I" if whole else "C", lb=self._end(low), ub=self._end(high)
                )
            )
        return variables

    def _add_row(self, body: Any, low: float, high: float) -> None:
        if low > -math.inf or high < math.inf:
            body = self._scip.Expr() + body if isinstance(body, float) else body
            self.model.addCons(self._scip.ExprCons(body, lhs=self._end(low), rhs=self._end(high)))

    def _end(self, bound: float) -> float | None:
        if math.isinf(bound):
            return None
        self._note(max(abs(bound), 1.0))
        return bound

    def _note(self, number: float) -> float:
        size = abs(number) or 1.0
        if not size < _HUGE:
            raise NumberTooLarge
        self._smallest, self._largest = min(self._smallest, size), max(self._largest, size)
        return number

    def _roots(self) -> list[Any]:
        """The objective and the rows, each a float or an expression."""
        graph = self._graph
        if max(graph.levels) > _MOST_LEVELS:
            raise Untranslatable
        terms: dict[int, Any] = dict(zip(graph.variables, self._variables))
        sizes, is_free = [1] * len(graph), self._is_free
        for node, (operator, args) in enumerate(zip(graph.operators, graph.args)):
            if not is_free[node]:
                terms[node] = self._constants[node]
            elif operator != LEAF:
                sizes[node] += sum(sizes[arg] for arg in args) * (2 if operator in _TWICE else 1)
                if sizes[node] > _MOST_NODES:
                    raise Untranslatable
                terms[node] = self._apply(node, [terms[arg] for arg in args])
        return [self._checked(terms[root]) for root in graph.roots]

    def _checked(self, term: Any) -> Any:
        if isinstance(term, float) and not abs(term) < _HUGE:
            raise NumberTooLarge
        return term

    def _apply(self, node: int, args: list[Any]) -> Any:
        operator, scip = self._graph.operators[node], self._scip
        if operator == "if" and isinstance(args[0], float):
            return args[1] if self._checked(args[0]) else args[2]
        args = [self._checked(arg) for arg in args]
        if operator == SUM:
            weights = map(self._note, self._graph.coefficients[node])
            return self._sum([weight * arg for weight, arg in zip(weights, args)])
        args = [self._note(arg) if isinstance(arg, float) else arg for arg in args]
        if self._graph.degrees[node] > 1:
            # As polynomials, products of sums would be multiplied out.
            args = [a if isinstance(a, float) else scip.scip.buildGenExprObj(a) for a in args]
        if operator not in _RULES and operator != "power":
            raise Untranslatable
        try:
            return (
                self._power(node, *args) if operator == "power" else _RULES[operator](scip, *args)
            )
        except (ArithmeticError, ValueError, TypeError):
            raise Untranslatable from None

    def _sum(self, terms: list[Any]) -> Any:
        is_curved = [isinstance(term, self._scip.scip.GenExpr) for term in terms]
        linear = self._scip.quicksum(t for t, curved in zip(terms, is_curved) if not curved)
        return sum((t for t, curved in zip(terms, is_curved) if curved), linear)

    def _power(self, node: int, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, float):
            return base**exponent
        if isinstance(base, float):
            return self._scip.exp(math.log(base) * exponent)
        variables, root = list(self._graph.variables), self._graph.args[node][0]
        if root not in variables or self._instance.lower[variables.index(root)] <= 0:
            raise Untranslatable  # The logarithm would cut off a base that is not positive.
        return self._scip.exp(exponent * self._scip.log(base))


_RULES: dict[str, Any] = {
    "product": lambda scip, a, b: a * b,
    "quotient": lambda scip, a, b: a / b,
    "square": lambda scip, a: a**2,
    "abs": lambda scip, a: abs(a),
    "exp": lambda scip, a: scip.exp(a),
    "log": lambda scip, a: scip.log(a),
    "log10": lambda scip, a: scip.log(a) / math.log(10),
    "sqrt": lambda scip, a: scip.sqrt(a),
    "sin": lambda scip, a: scip.sin(a),
    "cos": lambda scip, a: scip.cos(a),
    "sinh": lambda scip, a: (scip.exp(a) - scip.exp(-a)) / 2,
    "cosh": lambda scip, a: (scip.exp(a) + scip.exp(-a)) / 2,
    "max": lambda scip, a, b: (a + b + abs(a - b)) / 2,
    "min": lambda scip, a, b: (a + b - abs(a - b)) / 2,
}
_TWICE = ("sinh", "cosh", "max", "min")  # Their arguments are written out two times.


GAP = 1e-6
# The limits on nodes end a solve at the same place on any machine. This one is a last resort.
_SECONDS_A_NODE = 0.03
_PARAMETERS = {
    "limits/gap": GAP,
    "limits/absgap": GAP,
    "misc/catchctrlc": False,
    # These fix an integer at a bound even if that is a pole, and so cut off all feasible points.
    "misc/allowstrongdualreds": False,
    # On programs this small and solved this often, these take most of the time and gain nothing.
    "heuristics/mpec/freq": -1,
    "heuristics/multistart/freq": -1,
    "misc/usesymmetry": 0,
    "presolving/maxrestarts": 0,
    "propagating/obbt/freq": -1,
    "separating/aggregation/freq": -1,
    # Below 1e-10 the LP solver prints a warning that cannot be turned off.
    "constraints/nonlinear/tightenlpfeastol": False,
}


def solve_with_scip(
    instance: Instance,
    translated: ScipModel,
    solve_locally: Callable[[Instance], Outcome],
    max_nodes: int,
) -> Outcome:
    """SCIP's verdict, which is one on the true program only away from singularities.

    ``solve_locally`` takes a continuous program. It makes a first incumbent of the start's
    integers, and brings SCIP's point from its tolerance to ours.
    """
    first = solve_locally(instance.with_integers_at(instance.start))
    if first.status is Status.UNBOUNDED:
        return first
    if first.status.ok:
        translated.suggest(first.point)
    model = translated.model
    ending = _run(model, max_nodes)
    best = first
    if ending != "error" and model.getNSols():
        found = instance.with_integers_at(translated.best_point())
        as_it_is = found.stop(Status.FEASIBLE, "")
        best = better(instance, best, solve_locally(found))
        if instance.accepts(as_it_is.point):
            best = better(instance, best, as_it_is)
    if best.status.ok and ending != "error" and model.isInfinity(-model.getDualbound()):
        far = solve_locally(replace(instance.relaxed(), start=best.point.x)).point
        if instance.falls_without_end(best.point, far.x - best.point.x):
            best = replace(best, status=Status.UNBOUNDED)
    return replace(_judge(instance, translated, ending, best), message=f"SCIP: {ending}")


def _run(model: Any, max_nodes: int) -> str:
    limits = {
        "limits/totalnodes": max(max_nodes, 1),
        "limits/time": min(seconds_left(), max(max_nodes, 1000) * _SECONDS_A_NODE),
    }
    from pyscipopt import SCIP_PARAMSETTING

    model.setHeuristics(SCIP_PARAMSETTING.FAST)
    model.setSeparating(SCIP_PARAMSETTING.FAST)
    model.setParams(_PARAMETERS | limits)
    try:
        interruptibly(model.optimizeNogil, model.interruptSolve)
    except Exception:  # PySCIPOpt raises no class of its own.
        return "error"
    return model.getStatus()


def _judge(instance: Instance, translated: ScipModel, ending: str, best: Outcome) -> Outcome:
    """SCIP's verdict counts as proven if its numbers were moderate and our own point agrees."""
    if best.status is Status.UNBOUNDED:
        return best
    if not best.status.ok:
        if ending == "infeasible":
            return Outcome(Status.INFEASIBLE, best.point, "", translated.is_well_scaled)
        return Outcome(Status.FAILED, best.point, "")
    if ending.endswith("limit") and ending != "gaplimit" or ending == "userinterrupt":
        return Outcome(Status.FEASIBLE, best.point, "")
    if ending not in ("optimal", "gaplimit"):
        return Outcome(Status.FAILED, best.point, "")
    cost, bound = translated.scaled_cost(best.point), translated.model.getDualbound()
    agrees = math.isclose(cost, bound, rel_tol=100 * GAP, abs_tol=100 * GAP)
    is_moderate = translated.is_well_scaled and np.isfinite(bound)
    return Outcome(Status.OPTIMAL, best.point, "", bool(agrees and is_moderate))
