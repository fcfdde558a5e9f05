"""The Pyomo block of the whole model, with a surrogate in place of each black box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_blackbox.problem.reading.algebra import Algebra, Row, add_rows
from pyomo_blackbox.problem.reading.expressions import Rewriter, substitution
from pyomo_blackbox.problem.reading.flowsheet import Flowsheet
from pyomo_blackbox.problem.surrogate_model.relaxation import relaxed_variables
from pyomo_blackbox.subsolvers import VectorNode
from pyomo_blackbox.surrogates import Surrogate

# The price of a slack, in objective spreads for one output spread: far above any multiplier.
SLACK_PRICE = 1e3


def surrogate_block(
    algebra: Algebra,
    flowsheet: Flowsheet,
    models: Sequence[Surrogate],
    n_cuts: int,
    minimax: bool,
) -> Any:
    """Build the block; with x = origin + scale u and y = s(x) + spread (excess - deficit)::

        minimize    weight (f(x, y, z) - offset) + pull |u - anchor|^2 + price sum(slack)
        subject to  the user's rows in x, y and the other variables z

    The user's algebra stays strict, and only the surrogates may be contradicted: the slacks are
    the excesses and deficits. With ``minimax`` the surrogates are strict instead, and one slack
    covers the worst violation of the rows that hold outputs, in units of ``worst``.
    """
    space, axes = flowsheet.space, range(flowsheet.space.n)
    block = pyo.ConcreteModel("model on surrogates")
    block.u = pyo.Var(axes, domain=lambda _, i: pyo.Integers if space.discrete[i] else pyo.Reals)
    for name in ("origin", "scale", "anchor", "pull"):
        block.add_component(name, pyo.Param(axes, mutable=True, initialize=0))
    for name in ("weight", "offset", "worst"):
        block.add_component(name, pyo.Param(mutable=True, initialize=1))
    block.slack = pyo.VarList(bounds=(0, None))
    constrained = sorted(algebra.outputs.intersection(i for r in algebra.rows for i in r.variables))
    block.spread = pyo.Param([] if minimax else constrained, mutable=True, initialize=1)
    rewrite = _add_surrogates(block, algebra, flowsheet, models)
    strict = [r for r in algebra.rows if not minimax or algebra.outputs.isdisjoint(r.variables)]
    add_rows(block, "rows", strict, rewrite)
    if minimax:
        soft = [row for row in algebra.rows if not algebra.outputs.isdisjoint(row.variables)]
        _add_soft_rows(block, soft, rewrite)
    block.normal = pyo.Param(range(n_cuts), axes, mutable=True, initialize=0)
    block.limit = pyo.Param(range(n_cuts), mutable=True, initialize=1)
    block.cuts = pyo.Constraint(
        range(n_cuts), rule=lambda b, k: sum(b.normal[k, i] * b.u[i] for i in axes) <= b.limit[k]
    )
    block.merit = pyo.Objective(
        expr=block.weight * (rewrite(algebra.objective) - block.offset)
        + sum(block.pull[i] * (block.u[i] - block.anchor[i]) ** 2 for i in axes)
        + SLACK_PRICE * sum(block.slack.values())
    )
    return block


def _add_surrogates(
    block: Any, algebra: Algebra, flowsheet: Flowsheet, models: Sequence[Surrogate]
) -> Rewriter:
    """Add a node for each black box, and return what writes the algebra in terms of the block."""
    x = [block.origin[i] + block.scale[i] * u for i, u in block.u.items()]
    pairs = relaxed_variables(block, algebra, flowsheet, x)
    in_u = substitution(pairs)
    for number, (box, model) in enumerate(zip(flowsheet.boxes, models)):
        node = VectorNode(model)
        block.add_component(f"surrogate_{number}", node)
        arguments = [in_u(expression) for expression in box.features.expressions]
        for position, index in enumerate(box.port.outputs):
            y = node.output(position, arguments)
            if index in block.spread:
                excess, deficit = block.slack.add(), block.slack.add()
                y = y + block.spread[index] * (excess - deficit)
            pairs.append((algebra.x[index], y))
    return substitution(pairs)


def _add_soft_rows(block: Any, rows: Sequence[Row], rewrite: Rewriter) -> None:
    slack = block.slack.add()
    block.soft_rows = pyo.ConstraintList()
    for row in rows:
        for sign, bound in ((-1, row.lower), (1, row.upper)):
            if math.isfinite(bound):
                block.soft_rows.add(sign * (rewrite(row.body) - bound) / block.worst <= slack)
