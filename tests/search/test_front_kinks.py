"""Ends of a front at which an objective is nonsmooth. Each objective's best value is zero."""

import math

import pyomo.environ as pyo
import pytest
from kit import box_model, solve
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression


def least_miss(function, rule, is_turned, max_evals):
    """As a share of its range. A turned objective comes second, negated and maximized."""
    m = box_model(
        lambda x, y: (function(x, y), x + (y - 0.5) ** 2), [(0, 2), (0, 1)], outputs=[0, 1]
    )
    sense = pyo.maximize if is_turned else pyo.minimize
    m.miss = pyo.Objective(expr=int(sense) * rule(m, m.box.outputs[0]), sense=sense)
    m.size = pyo.Objective(expr=m.box.outputs[1])
    objectives = [m.size, m.miss] if is_turned else [m.miss, m.size]
    least = {"miss": math.inf, "size": math.inf}

    def has_both_ends(record):
        if record.feasible:
            least["miss"] = min(least["miss"], abs(record.objectives["miss"]))
            least["size"] = min(least["size"], record.objectives["size"])
        return max(least.values()) < 5e-3

    options = {"objectives": objectives, "max_evals": max_evals, "callback": has_both_ends}
    found = solve(m, "blackbox", **options).blackbox
    misses = [int(sense) * record.objectives["miss"] for record in found.front]
    return min(misses) / max(misses)


def duty(x, y):
    return math.expm1(x) * (1 + y / 4) - 2


def through_a_variable(m, error):
    m.distance = pyo.Var()
    m.definition = pyo.Constraint(expr=m.distance == abs(error))
    return m.distance


RULES = {
    "abs": lambda m, e: abs(e),
    "max": lambda m, e: MaxExpression([e, -4 * e, -1]),
    "min": lambda m, e: -MinExpression([2 * e, -e]),
    "jump": lambda m, e: pyo.Expr_if(e <= 0, -e, 1 + e),
    "range": lambda m, e: pyo.Expr_if(pyo.inequality(0, e, 1), e, 0.5 + e**2),
    "nested": lambda m, e: abs(abs(e + 3) - 3) + abs(m.x[1] - 0.8),
    "variable": through_a_variable,
}


@pytest.mark.parametrize(("number", "name"), list(enumerate(RULES)))
def test_an_end_on_a_kink_of_the_algebra_is_reached(number, name):
    assert least_miss(duty, RULES[name], number % 2, max_evals=18) < 5e-3


@pytest.mark.parametrize(
    ("function", "is_turned"),
    [
        (lambda x, y: abs(duty(x, y)), False),
        (lambda x, y: max(1.3 - x, 2 * (x - 1.3)) + abs(y - 0.2), True),
    ],
)
def test_an_end_on_a_kink_inside_the_simulator_is_reached(function, is_turned):
    assert least_miss(function, lambda m, y: y, is_turned, max_evals=36) < 5e-3


def test_an_end_at_the_tip_of_a_cone_is_reached():
    def distance(m, error):
        return pyo.sqrt(error**2 + (m.x[1] - 0.8) ** 2)

    assert least_miss(duty, distance, False, max_evals=18) < 5e-3


def test_an_end_on_a_kink_in_another_variable_is_reached():
    m = box_model(lambda n: 1.0 + n, [(0, 1)], [0])
    m.trim = pyo.Var(bounds=(0, 3))
    m.goal = pyo.Objective(
        [0, 1], rule=lambda m, k: abs(m.trim**2 - 2 * m.box.output) if k else m.trim + m.x[0]
    )
    end = solve(m, "blackbox", objectives=m.goal, max_evals=2).blackbox.front[-1]
    assert list(end.objectives.values()) == pytest.approx([math.sqrt(2), 0], abs=1e-4)
