"""The user's model over estimators of its black boxes' outputs, as a Pyomo block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_blackbox.errors import DataError
from pyomo_blackbox.methods.ddsbb.estimators import Calls, fit_bands
from pyomo_blackbox.problem import Problem
from pyomo_blackbox.problem.reading.algebra import add_rows
from pyomo_blackbox.problem.reading.expressions import substitution
from pyomo_blackbox.problem.reading.flowsheet import BlackBox
from pyomo_blackbox.problem.surrogate_model.block import SLACK_PRICE
from pyomo_blackbox.problem.surrogate_model.relaxation import relaxed_variables
from pyomo_blackbox.subsolvers import VectorFunction, VectorNode
from pyomo_blackbox.surrogates.band import ConfidenceBands


def relaxation_block(model: Any, calls: Mapping[Any, tuple[ArrayLike, ArrayLike]]) -> Any:
    """Optimize a model with each output free between estimators that are fitted to calls.

    ``calls`` maps each black box, or its name, to its inputs and its outputs, one call a row.
    With the searched variables x = lower + width u, the outputs y and the other variables z::

        optimize    f(x, y, z) + price Σ slack                              bound
        subject to  the model's constraints in x, y and z                   rows
        where       y = (1 - w) below(x) + w above(x) + spread (excess - deficit)
                    0 ≤ u, w ≤ 1

    The objective has the model's sense and units. Only outputs that are constrained have slacks,
    which can only loosen the bound: they give a node without a feasible point a finite, poor one.
    Searched integers are relaxed, since the tree branches on them. ``x`` is indexed by name.
    """
    problem = Problem(model, 1e-6, np.random.default_rng(0))
    given = {getattr(key, "name", key): pair for key, pair in calls.items()}
    data = [_checked(box, given) for box in problem.boxes]
    bands = [fit_bands(each, each.inputs, None) for each in data]
    block = build_relaxation(problem, bands)
    if problem.algebra.sign < 0:
        block.bound.set_value(-block.bound.expr)
        block.bound.sense = pyo.maximize
    return block


def _checked(box: BlackBox, given: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Calls:
    name, sizes = box.port.component.name, (len(box.port.inputs), len(box.port.outputs))
    if name not in given:
        raise DataError(f"No calls are given for the black box '{name}'.")
    inputs, outputs = (np.asarray(rows, dtype=float) for rows in given[name])
    inputs, outputs = (rows[:, None] if rows.ndim == 1 else rows for rows in (inputs, outputs))
    if (inputs.shape[1:], outputs.shape) != (sizes[:1], (*inputs.shape[:1], sizes[1])):
        raise DataError(
            f"A call of '{name}' has {sizes[0]} inputs and {sizes[1]} outputs, but the shapes "
            f"given are {inputs.shape} and {outputs.shape}."
        )
    if len(inputs) < len(box.varying) + 2 or not np.isfinite(np.hstack([inputs, outputs])).all():
        raise DataError(
            f"'{name}' needs at least {len(box.varying) + 2} calls, all finite: leave failed "
            "ones out."
        )
    return Calls(box.features(inputs), outputs)


def build_relaxation(
    problem: Problem, bands: Sequence[ConfidenceBands], success: VectorFunction | None = None
) -> Any:
    """``relaxation_block``, minimized, over the whole space. ``success`` keeps it from failures.

    Its objective is divided by ``scale`` after ``offset`` is taken off.
    """
    algebra, space = problem.algebra, problem.space
    block, axes = pyo.ConcreteModel("relaxation"), range(space.n)
    block.lower = pyo.Param(axes, mutable=True, initialize=dict(enumerate(space.lower.tolist())))
    block.width = pyo.Param(axes, mutable=True, initialize=dict(enumerate(space.width.tolist())))
    block.offset = pyo.Param(mutable=True, initialize=0)
    block.scale = pyo.Param(mutable=True, initialize=1)
    block.u = pyo.Var(axes, bounds=(0, 1), initialize=0.5)
    block.slack = pyo.VarList(bounds=(0, None), initialize=0)
    x = [block.lower[i] + block.width[i] * u for i, u in block.u.items()]
    names = [axis.name for axis in space.axes]
    block.x = pyo.Expression(names, initialize=dict(zip(names, x)))
    pairs = relaxed_variables(block, algebra, problem.flowsheet, x) + _add_others(block, problem)
    rewrite = substitution(pairs + _add_outputs(block, problem, bands, substitution(pairs)))
    add_rows(block, "rows", algebra.rows, rewrite)
    if success is not None:
        block.success = VectorNode(success)
        chance = block.success.output(0, list(block.u.values()))
        block.works = pyo.Constraint(expr=chance + block.slack.add() >= 0)
    block.bound = pyo.Objective(
        expr=(rewrite(algebra.objective) - block.offset) / block.scale
        + SLACK_PRICE * sum(block.slack.values())
    )
    return block


def _add_others(block: Any, problem: Problem) -> list[tuple[Any, Any]]:
    """A copy ``z`` of each variable that is neither searched nor an output."""
    algebra = problem.algebra
    block.z = pyo.Var(problem.flowsheet.following + problem.completion.rest)
    for index, z in block.z.items():
        z.domain, z.bounds = algebra.x[index].domain, algebra.x[index].bounds
        z.set_value(algebra.x[index].value, skip_validation=True)
    return [(algebra.x[index], z) for index, z in block.z.items()]


def _add_outputs(
    block: Any, problem: Problem, bands: Sequence[ConfidenceBands], rewrite: Any
) -> list[tuple[Any, Any]]:
    algebra, pairs = problem.algebra, []
    constrained = algebra.outputs.intersection(i for row in algebra.rows for i in row.variables)
    block.w = pyo.Var(sorted(algebra.outputs), bounds=(0, 1), initialize=0.5)
    block.spread = pyo.Param(sorted(constrained), mutable=True)
    for number, (box, box_bands) in enumerate(zip(problem.boxes, bands)):
        node = VectorNode(box_bands)
        block.add_component(f"estimators_{number}", node)
        inputs = [rewrite(expression) for expression in box.features.expressions]
        for position, index in enumerate(box.port.outputs):
            below, above = (node.output(2 * position + side, inputs) for side in (0, 1))
            y = (1 - block.w[index]) * below + block.w[index] * above
            if index in constrained:
                block.spread[index] = float(box_bands.spread[position])
                y = y + block.spread[index] * (block.slack.add() - block.slack.add())
            pairs.append((algebra.x[index], y))
    return pairs
