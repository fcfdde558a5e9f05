"""The derivatives of each node with respect to its own arguments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_blackbox.subsolvers.derivatives.external import Invocation
from pyomo_blackbox.subsolvers.derivatives.graph import OUTPUT, SUM, Graph
from pyomo_blackbox.subsolvers.derivatives.operators import OPERATORS, Formula, strong_zero_product


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=np.intp)


@dataclass
class _Rule:
    """A formula, the nodes it reads (first row: the node; then its arguments), where it writes."""

    formula: Formula
    operands: np.ndarray
    place: slice


@dataclass
class _ActiveInvocation:
    call: Invocation
    args: np.ndarray
    moving: np.ndarray
    place: slice


class _Layout:
    """Pairs of nodes, gathered a run at a time."""

    def __init__(self) -> None:
        self.left: list[np.ndarray] = []
        self.right: list[np.ndarray] = []
        self.size = 0

    def add(self, left: np.ndarray, right: np.ndarray) -> slice:
        self.left.append(left)
        self.right.append(right)
        self.size += len(left)
        return slice(self.size - len(left), self.size)

    def add_call(self, call: Invocation, active: np.ndarray, *, second: bool) -> _ActiveInvocation:
        args = np.array(call.args)
        moving = np.flatnonzero(active[args])
        left = args[moving] if second else np.array(call.nodes)
        place = self.add(left.repeat(len(moving)), np.tile(args[moving], len(left)))
        return _ActiveInvocation(call, args, moving, place)


class Edges:
    """An edge joins a node to an argument that depends on the variables; it has a slope."""

    def __init__(self, graph: Graph) -> None:
        self.active = np.array(graph.degrees) > 0
        by_operator: dict[str, list[int]] = {}
        for _, operator, nodes in graph.stages:
            by_operator.setdefault(operator, []).extend(nodes)
        layout = _Layout()
        sums = graph.sums(by_operator.pop(SUM, []))
        moving = self.active[sums.args]
        linear = layout.add(sums.nodes.repeat(sums.lengths)[moving], sums.args[moving])
        by_operator.pop(OUTPUT, None)
        self.operands = {
            operator: np.array([(node, *graph.args[node]) for node in nodes]).T
            for operator, nodes in by_operator.items()
        }
        self._rules = []
        for operator, operands in self.operands.items():
            for i, formula in OPERATORS[operator].first.items():
                chosen = operands[:, self.active[operands[1 + i]]]
                if chosen.size:
                    self._rules.append(_Rule(formula, chosen, layout.add(chosen[0], chosen[1 + i])))
        self.calls = [call for call in graph.calls if self.active[call.nodes[0]]]
        self._calls = [layout.add_call(call, self.active, second=False) for call in self.calls]
        self.parents, self.children = joined(layout.left), joined(layout.right)
        self._constant_slopes = np.ones(layout.size + 1)
        self._constant_slopes[linear] = sums.coefficients[moving]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """One slope an edge, and a final 1 that stands for the absence of an edge."""
        slopes = self._constant_slopes.copy()
        for rule in self._rules:
            slopes[rule.place] = rule.formula(*values[rule.operands])
        for item in self._calls:
            slopes[item.place] = item.call.jacobian(values[item.args]).take(item.moving, 1).ravel()
        return slopes


class Curvatures:
    """The second derivatives of nodes, one for each ordered pair of arguments that has one."""

    def __init__(self, edges: Edges) -> None:
        layout = _Layout()
        self._rules = []
        for operator, operands in edges.operands.items():
            for (i, j), formula in OPERATORS[operator].second.items():
                chosen = operands[:, edges.active[operands[1 + i]] & edges.active[operands[1 + j]]]
                if chosen.size:
                    for left, right in sorted({(i, j), (j, i)}):
                        place = layout.add(chosen[1 + left], chosen[1 + right])
                        self._rules.append(_Rule(formula, chosen, place))
        self._nodes = joined([rule.operands[0] for rule in self._rules])
        self._calls = [layout.add_call(call, edges.active, second=True) for call in edges.calls]
        self.left, self.right = joined(layout.left), joined(layout.right)

    def weighted(self, values: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
        """Each second derivative times the adjoint of its node."""
        result = np.empty(len(self.left))
        for rule in self._rules:
            result[rule.place] = rule.formula(*values[rule.operands])
        elementwise = slice(len(self._nodes))
        result[elementwise] = strong_zero_product(result[elementwise], adjoints[self._nodes])
        for item in self._calls:
            hessian = item.call.hessian(values[item.args], adjoints[item.call.nodes])
            result[item.place] = hessian.take(item.moving, 0).take(item.moving, 1).ravel()
        return result
