"""The polynomial's minimization as a Pyomo block."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox.subsolvers import VectorNode
from pyomo_blackbox.surrogates.smolyak import Polynomial, blocks_up_to


def polynomial_block(function: Callable[[np.ndarray], float], n: int, level: int) -> Any:
    """Minimize over x in [-1, 1]^n the polynomial through ``function`` on the full Smolyak grid.

    The block's node ``polynomial`` is f_sp of equation (4) of Kieslich, Boukouvala and Floudas.
    """
    polynomial = Polynomial(n, max(level, 1))
    for block in blocks_up_to(n, level):
        nodes = polynomial.nodes_of(block)
        points = polynomial.coordinates(nodes)
        polynomial.add(nodes, np.array([function(x) for x in points]) - polynomial.predict(points))
    return minimization_block(polynomial)


def minimization_block(polynomial: Polynomial) -> Any:
    block = pyo.ConcreteModel("polynomial")
    block.x = pyo.Var(range(polynomial.n), bounds=(-1, 1), initialize=0)
    block.polynomial = VectorNode(polynomial)
    block.weight = pyo.Param(mutable=True, initialize=1)
    value = block.polynomial.output(0, list(block.x.values()))
    block.lowest_value = pyo.Objective(expr=block.weight * value)
    return block
