"""The surrogate's minimization, equation (5), as a Pyomo block."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pyomo_blackbox.surrogates.relu import ReluModel


def relu_minimum_block(
    lower: ArrayLike, upper: ArrayLike, weights: ArrayLike, advanced: bool = False
) -> pyo.ConcreteModel:
    """The exact minimum of a ReLU surrogate between whole-numbered bounds, as a shortest path.

    ``weights`` are the c_k of equation (2), in the order of Algorithms 1 and 2. They may be
    negative, which rules out an epigraph. Instead, ``choice[i, j]`` is 1 if x_i = j, and
    ``pair[i, j, k]`` is 1 if x_(i-1) = j and x_i = k::

        minimize  bias + Σ value_cost[i, j] choice[i, j] + Σ step_cost[i, k - j] pair[i, j, k]
        one_value[i]:    Σ_j choice[i, j] = 1
        leaving[i, j]:   Σ_k pair[i, j, k] = choice[i - 1, j]
        arriving[i, k]:  Σ_j pair[i, j, k] = choice[i, k]

    The costs are mutable: each is the sum of the units in x_i, or in x_i - x_(i-1), at that
    value. The basic model has no pairs. Every vertex of this LP is integer, and the expression
    ``x[i]`` is the minimizer. Constraints on ``x`` need ``choice`` to be made binary.
    """
    model = ReluModel(lower, upper, advanced)
    given = np.asarray(weights, dtype=float)
    if given.shape != model.weights.shape:
        raise ValueError(f"This model has {len(model.weights)} weights, not {given.size}.")
    model.weights = given
    return path_block(model)


def path_block(model: ReluModel) -> pyo.ConcreteModel:
    """``relu_minimum_block`` for a model that exists."""
    values = [range(a, b + 1) for a, b in zip(model.lower, model.upper, strict=True)]
    axes = range(len(values))
    block = pyo.ConcreteModel("ReLU minimum")
    block.bias = pyo.Param(mutable=True, initialize=0, within=pyo.Any)
    block.choice = pyo.Var([(i, j) for i in axes for j in values[i]], bounds=(0, 1))
    block.value_cost = pyo.Param(
        block.choice.index_set(), mutable=True, initialize=0, within=pyo.Any
    )
    block.one_value = pyo.Constraint(
        axes, rule=lambda b, i: sum(b.choice[i, j] for j in values[i]) == 1
    )
    block.x = pyo.Expression(axes, rule=lambda b, i: sum(j * b.choice[i, j] for j in values[i]))
    _add_pairs(block, values, axes[1:] if model.advanced else range(0))
    block.surrogate = pyo.Objective(
        expr=block.bias
        + sum(block.value_cost[key] * block.choice[key] for key in block.choice)
        + sum(block.step_cost[i, k - j] * block.pair[i, j, k] for i, j, k in block.pair)
    )
    load_costs(block, model)
    return block


def _add_pairs(block: Any, values: Sequence[range], links: range) -> None:
    pairs = [(i, j, k) for i in links for j, k in product(values[i - 1], values[i])]
    block.pair = pyo.Var(pairs, bounds=(0, None))
    steps = sorted({(i, k - j) for i, j, k in pairs})
    block.step_cost = pyo.Param(steps, mutable=True, initialize=0, within=pyo.Any)
    block.leaving = pyo.Constraint(
        [(i, j) for i in links for j in values[i - 1]],
        rule=lambda b, i, j: sum(b.pair[i, j, k] for k in values[i]) == b.choice[i - 1, j],
    )
    block.arriving = pyo.Constraint(
        [(i, k) for i in links for k in values[i]],
        rule=lambda b, i, k: sum(b.pair[i, j, k] for j in values[i - 1]) == b.choice[i, k],
    )


def load_costs(block: Any, model: ReluModel) -> None:
    """Bring the block's costs up to date with the model's weights."""
    block.bias.set_value(float(model.weights[0]))
    values = iter(np.concatenate(model.tables()).tolist())
    for costs in (block.value_cost, block.step_cost):
        costs.store_values(dict(zip(costs, values)), check=False)
