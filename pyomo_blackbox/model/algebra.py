"""A private, flat copy of the user's algebra, and the Pyomo blocks that are made of its rows."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.external import _PythonCallbackFunctionID
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_blackbox.choice import listed_values
from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.constants import always_holds
from pyomo_blackbox.model.expressions import (
    Rewriter,
    ZeroFolder,
    given_value,
    substitution,
    variables_in,
)
from pyomo_blackbox.model.reading import Recorder, Statement, broken_requirements


@dataclass(frozen=True)
class Row:
    """``lower <= body <= upper``. ``source`` is the user's constraint, or a description."""

    source: Any
    body: Any
    lower: float
    upper: float
    variables: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.source if isinstance(self.source, str) else self.source.name

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    def with_bounds(self, lower: float, upper: float) -> Row:
        return replace(self, lower=lower, upper=upper)

    def relation(self, body: Any) -> tuple[Any, ...]:
        """This row's bounds around another body, as a Constraint takes them."""
        if self.is_equality:
            return body, self.lower
        return _finite(self.lower), body, _finite(self.upper)


@dataclass(frozen=True)
class Port:
    """A black box in the copy. ``declared`` are its inputs before outputs were stood in for."""

    component: ExternalBlackBoxData
    inputs: list[Any]
    declared: list[Any]
    outputs: list[int]


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class Algebra:
    """The variables ``x[i]``, the rows, and the objective in the minimized sense.

    Parameters and fixed Vars are numbers here. The bounds of an output are rows. Where an output
    feeds a black box, a new variable stands in for it and a row equates the two, so a direct
    feed and one through a constraint are the same thing from here on.
    """

    def __init__(self, statement: Statement) -> None:
        objective, boxes = statement.objective, statement.boxes
        self.model = pyo.ConcreteModel("algebra")
        self.model.x = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        self.x: list[Any] = []
        self.sources: list[Any] = []  # The user's Var behind each variable, or a name.
        self.pinned = [*statement.given.items(), *statement.settled.items()]  # Left only one value.
        self.fixed: list[tuple[Any, float]] = []  # The fixed Vars in use, with their values then.
        self.rows: list[Row] = []
        self.listed: dict[int, tuple[float, ...]] = {}  # The values of each Var within a Set.
        self.whole_outputs: dict[int, Row] = {}  # The row that keeps each of them an integer.
        self.definitions: list[Row] = []  # The rows that the tables of choices make true.
        self.sign = 1.0 if objective.sense == pyo.minimize else -1.0
        self._copies: dict[int, Any] = {id(var): value for var, value in statement.given.items()}
        self._stand_ins: dict[int, Any] = {}
        self._stands_for, self._idle = statement.stands_for, {*map(id, statement.idle)}
        self._copy = (ZeroFolder if statement.given else Rewriter)(self._copy_leaf)

        outputs = self._add_outputs(boxes)
        self.outputs = {index for indices in outputs for index in indices}
        self.ports = [self._add_port(box, indices) for box, indices in zip(boxes, outputs)]
        for constraint in statement.constraints:
            body, lower, upper = self._copy(constraint.body), constraint.lb, constraint.ub
            if always_holds(constraint):  # Subsolvers cannot take its infinite body.
                body, lower, upper = 0.0, None, 1.0
            self._add_row(constraint, body, lower, upper)
        first = len(self.rows)
        for name, body, lower, upper in statement.relations:
            self._add_row(name, self._copy(body), lower, upper)
        self.in_logic = {index for row in self.rows[first:] for index in row.variables}
        self.expressions = [self._copy(expression) for expression in statement.expressions]
        self.objective = self._copy_objective(objective)
        self.further_objectives = list(map(self._copy_objective, statement.further_objectives))
        objectives, record = [objective, *statement.further_objectives], Recorder().record
        defined = (record(each, None, each.expr, None) for each in objectives)
        self._requirements, self._tied = [*statement.requirements, *defined], statement.tied

        self.lower = np.array([-math.inf if v.lb is None else v.lb for v in self.x], dtype=float)
        self.upper = np.array([math.inf if v.ub is None else v.ub for v in self.x], dtype=float)
        self.integer = np.array([v.is_integer() for v in self.x], dtype=bool)
        self.initial = np.array([math.nan if v.value is None else v.value for v in self.x], float)
        del self._copy, self._copies

    @property
    def objectives(self) -> list[Any]:
        return [self.objective, *self.further_objectives]

    @cached_property
    def used(self) -> set[int]:
        """The variables that some objective or row holds."""
        in_objectives = (var.index() for each in self.objectives for var in variables_in(each))
        return {*in_objectives, *(index for row in self.rows for index in row.variables)}

    def detached(self) -> tuple[Algebra, Rewriter]:
        """Return a copy that knows nothing of the user's model, and what moves expressions to it.

        It can be evaluated, solved and pickled, but has no names and no black boxes.
        """
        other = copy.copy(self)
        other.model = pyo.ConcreteModel("algebra")
        other.model.x = pyo.Var(pyo.NonNegativeIntegers, dense=False)
        other.x, other.sources = [other.model.x[i] for i in range(len(self.x))], [""] * len(self.x)
        for new, old in zip(other.x, self.x):
            new.domain, new.bounds = old.domain, old.bounds
        rewrite = substitution(zip(self.x, other.x))
        rows = {id(row): replace(row, source="", body=rewrite(row.body)) for row in self.rows}
        other.rows = list(rows.values())
        other.whole_outputs = {i: rows[id(row)] for i, row in self.whole_outputs.items()}
        other.objective, *other.further_objectives = map(rewrite, self.objectives)
        other.ports, other.definitions, other.expressions = [], [], []
        other.pinned, other.fixed, other._requirements, other._tied = [], [], [], []
        other.listed, other._stand_ins, other._stands_for = {}, {}, {}
        return other, rewrite

    def name_of(self, index: int) -> str:
        source = self.sources[index]
        return source if isinstance(source, str) else source.name

    def users_values(self, x: np.ndarray) -> Any:
        """The value of each of the user's variables that is not fixed, at a value of ``x``."""
        values, fixed = ComponentMap(self.pinned), {id(var) for var, _ in self.fixed}
        for source, value, whole in zip(self.sources, x.tolist(), self.integer):
            if not isinstance(source, str) and id(source) not in fixed:
                values[source] = round(value) if whole else value
        for index, listed in self.listed.items():
            values[self.sources[index]] = listed[np.abs(np.array(listed) - x[index]).argmin()]
        values.update([(b, round(values[binary])) for b, binary in self._tied if binary in values])
        return values

    def broken_requirements(self, x: np.ndarray, tolerance: float) -> dict[str, float]:
        """The user's constraints and logic that do not hold at ``x``, as Pyomo evaluates them."""
        return broken_requirements(self._requirements, self.users_values(x), tolerance)

    def variables(self, indices: Sequence[int] | np.ndarray) -> list[Any]:
        return [self.x[index] for index in indices]

    def add_variable(self, name: str, lower: float, upper: float, integer: bool = False) -> int:
        """Add a variable that the user's model does not have, and return its index."""
        return self.add_variables([name], lower, upper, integer)[0]

    def add_variables(
        self, names: Sequence[str], lower: float, upper: float, integer: bool = False
    ) -> list[int]:
        """``add_variable`` for each name."""
        indices = list(range(len(self.x), len(self.x) + len(names)))
        for index in indices:
            self.x.append(self.model.x[index])
            self.x[-1].domain = pyo.Integers if integer else pyo.Reals
            self.x[-1].bounds = float(lower), float(upper)
        self.sources += names
        self.lower = np.append(self.lower, np.full(len(names), lower))
        self.upper = np.append(self.upper, np.full(len(names), upper))
        self.integer = np.append(self.integer, np.full(len(names), integer))
        self.initial = np.append(self.initial, np.full(len(names), math.nan))
        return indices

    def restrict(self, index: int, lower: float, upper: float) -> None:
        self.x[index].bounds = self.lower[index], self.upper[index] = float(lower), float(upper)

    @contextmanager
    def fixing(self, indices: Sequence[int]) -> Iterator[None]:
        """Fix variables while a program is compiled or handed to a solver."""
        variables = self.variables(indices)
        for var in variables:
            var.fix(var.value or 0.0, skip_validation=True)
        try:
            yield
        finally:
            for var in variables:
                var.unfix()

    def _copy_objective(self, objective: Any) -> Any:
        if objective.expr is None:
            raise ModelError(f"The objective '{objective.name}' has no expression.")
        return self._copy(objective.expr) * (1 if objective.sense == pyo.minimize else -1)

    def _new_variable(self, source: Any, like: Any, integer: bool = False) -> Any:
        var = self.model.x[len(self.x)]
        var.domain = pyo.Integers if integer else pyo.Reals
        var.bounds = _bounds(like, integer)
        var.set_value(like.value, skip_validation=True)
        self.x.append(var)
        self.sources.append(source)
        return var

    def _add_row(self, source: Any, body: Any, lower: float | None, upper: float | None) -> None:
        if lower is not None or upper is not None:
            low = -math.inf if lower is None else float(lower)
            high = math.inf if upper is None else float(upper)
            indices = tuple(var.index() for var in variables_in(body))
            self.rows.append(Row(source, body, low, high, indices))

    def _add_outputs(self, boxes: Sequence[ExternalBlackBoxData]) -> list[list[int]]:
        indices: list[list[int]] = []
        for box in boxes:
            indices.append([])
            for original in box._outputs.values():
                if id(original) in self._copies:
                    raise ModelError(f"'{original.name}' is declared as an output twice.")
                var = self._new_variable(original, original)
                indices[-1].append(var.index())
                self._copies[id(original)] = given_value(original) if original.fixed else var
                self._constrain_output(var, original)
        return indices

    def _constrain_output(self, var: Any, original: Any) -> None:
        if original.fixed:
            self.fixed.append((original, original.value))
            var.bounds = (original.value, original.value)
            self._add_row(f"the fixed value of {original.name}", var, *var.bounds)
            return
        self._add_row(f"the bounds of {original.name}", var, *var.bounds)
        if original.is_integer():
            whole = self._new_variable(f"{original.name} (rounded)", original, integer=True)
            self._add_row(f"the integer domain of {original.name}", var - whole, 0, 0)
            self.whole_outputs[var.index()] = self.rows[-1]
        elif not original.is_continuous() and original.domain is not pyo.Any:
            self._add_row(f"the domain of {original.name}", domain_distance(var, original), 0, 0)

    def _add_port(self, box: ExternalBlackBoxData, outputs: list[int]) -> Port:
        declared = [self._copy(expression) for expression in box.inputs.values()]
        fed = [v for e in declared for v in variables_in(e) if v.index() in self.outputs]
        stand_in = substitution((var, self._stand_in(var)) for var in fed)
        return Port(box, [stand_in(expression) for expression in declared], declared, outputs)

    def _stand_in(self, output: Any) -> Any:
        if output.index() not in self._stand_ins:
            name = self.name_of(output.index())
            var = self._stand_ins[output.index()] = self._new_variable(f"{name} (torn)", output)
            self._add_row(f"the feed from {name}", var - output, 0, 0)
        return self._stand_ins[output.index()]

    def _copy_leaf(self, leaf: Any) -> Any:
        if id(leaf) in self._copies:
            return self._copies[id(leaf)]
        if leaf.is_logical_type() and not leaf.is_numeric_type():
            return self._copy_boolean(leaf)
        if isinstance(leaf, _PythonCallbackFunctionID) or not leaf.is_numeric_type():
            return leaf
        if not leaf.is_variable_type() or leaf.fixed:
            self.fixed += [(leaf, given_value(leaf))] if leaf.is_variable_type() else []
            return given_value(leaf)
        owner = leaf.parent_block()
        if isinstance(owner, ExternalBlackBoxData) and id(owner) not in self._idle:
            raise ModelError(
                f"'{leaf.name}' is used, but its black box '{owner.name}' is "
                "deactivated or outside the block being solved. Activate it, or fix the output."
            )
        listed = listed_values(leaf)
        if listed:
            _check_start(leaf, listed)
        if listed and listed[1:]:
            var = self._new_variable(leaf, leaf)
            var.bounds, self.listed[var.index()] = (listed[0], listed[-1]), listed
            return var
        lower, upper = listed * 2 if listed else _bounds(leaf, leaf.is_integer())
        if lower is not None and lower == upper:
            self.pinned.append((leaf, lower))
            return lower
        return self._new_variable(self._stands_for.get(leaf, leaf), leaf, leaf.is_integer())

    def _copy_boolean(self, leaf: Any) -> Any:
        if not leaf.is_variable_type() or leaf.fixed:
            return bool(given_value(leaf))
        binary = leaf.get_associated_binary()
        if binary is None:
            raise ModelError(
                f"The BooleanVar '{leaf.name}' is used in an expression. Fix it, or use a Var "
                "within=Binary."
            )
        return self._copy(binary) >= 0.5


def _check_start(var: Any, listed: tuple[float, ...]) -> None:
    """A start outside the bounds is ignored, as that of any Var is. One between values is wrong."""
    if var.value is None or var.value in var.domain or np.isclose(listed, var.value, 1e-9, 0).any():
        return
    raise ModelError(
        f"'{var.name}' starts at {var.value}, which is not among its values {listed!r:.400}. "
        "Give it one of those, or None."
    )


def _bounds(var: Any, integer: bool) -> tuple[float | None, float | None]:
    lower, upper = var.bounds
    crossed = lower is not None and upper is not None and lower > upper
    if crossed and math.isclose(lower, upper, rel_tol=1e-14):  # As 0.1 + 0.2 and 0.3 are.
        lower, crossed = upper, False
    if integer:
        lower = None if lower is None else math.ceil(lower - _roundoff(lower))
        upper = None if upper is None else math.floor(upper + _roundoff(upper))
    if lower is not None and upper is not None and lower > upper:
        problem = "are crossed: lower exceeds upper" if crossed else "hold no integer"
        raise ModelError(f"The bounds of '{var.name}', {var.bounds}, {problem}.")
    return lower, upper


def _roundoff(bound: float) -> float:
    """How far a computed bound, such as 0.3 / 0.1, may miss the whole number that it means."""
    return 0 if bound == round(bound) else max(1e-9, 2 * math.ulp(bound))


def constraint_block(name: str, rows: Sequence[Row], rewrite: Rewriter | None = None) -> Any:
    """A new model with these rows as ``rows``. The variables stay where they are."""
    block = pyo.ConcreteModel(name)
    add_rows(block, "rows", rows, rewrite)
    return block


def add_rows(block: Any, name: str, rows: Sequence[Row], rewrite: Rewriter | None = None) -> None:
    """Add those of the rows that hold a variable to a block, as a ConstraintList."""
    constraints = pyo.ConstraintList()
    block.add_component(name, constraints)
    for row in rows:
        if row.variables:
            constraints.add(row.relation(rewrite(row.body) if rewrite else row.body))


def limits_of(rows: Sequence[Row]) -> np.ndarray:
    """Return the rows' lower bounds, and below them their upper bounds."""
    return np.array([(row.lower, row.upper) for row in rows]).reshape(-1, 2).T


def violations(rows: Sequence[Row], bodies: np.ndarray) -> np.ndarray:
    """By how much the values of the rows' bodies, along the last axis, miss their bounds."""
    lower, upper = limits_of(rows)
    with np.errstate(invalid="ignore"):
        return np.maximum(np.maximum(lower - bodies, bodies - upper), 0)


def domain_distance(value: Any, var: Any) -> Any:
    """The distance from ``value`` to the domain of ``var``. The simulator's value is not moved."""
    domain = var.domain
    if domain.isfinite() and not all(isinstance(member, Real) for member in domain):
        raise ModelError(f"The output '{var.name}' is a number, but its domain holds other things.")
    distances = [_range_distance(value, part) for part in domain.ranges()]
    if not distances:
        raise ModelError(f"The domain of the output '{var.name}' is empty.")
    return MinExpression(distances)


def _range_distance(value: Any, part: Any) -> Any:
    low, high = sorted((part.start, part.end))
    gaps = [low - value] if math.isfinite(low) else []
    gaps += [value - high] if math.isfinite(high) else []
    if part.step and low < high:
        steps = (value - part.start) / part.step
        gaps.append(abs((steps - pyo.floor(steps + 0.5)) * part.step))
    return MaxExpression([0.0, *gaps])


def elastic_block(rows: Sequence[Row], objective: Any = 0) -> Any:
    """Minimize ``sum(slack) + weight * objective``, where the slacks make every row hold."""
    block = pyo.ConcreteModel("least violation")
    block.weight = pyo.Param(mutable=True, initialize=0)
    block.slack = pyo.VarList(domain=pyo.NonNegativeReals, initialize=0)
    block.rows = pyo.ConstraintList()
    for row in rows:
        body = row.body
        if math.isfinite(row.lower):
            body = body + block.slack.add()
        if math.isfinite(row.upper):
            body = body - block.slack.add()
        block.rows.add(row.relation(body))
    block.price = pyo.Objective(expr=pyo.quicksum(block.slack.values()) + block.weight * objective)
    return block


def usable_start(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """``values`` within their bounds. A missing one starts near 1, which suits log and division."""
    bounded = np.isfinite(lower) & np.isfinite(upper)
    low, high = np.where(bounded, lower, 0), np.where(bounded, upper, 0)
    default = np.where(bounded & (high - low < 1e4), (low + high) / 2, 1.0)
    return np.clip(np.where(np.isfinite(values), values, default), lower, upper)


def random_starts(
    rng: np.random.Generator, count: int, around: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Uniform points within the bounds; a missing bound is put a few magnitudes from ``around``."""
    reach = 5 * (1 + np.abs(around))
    low = np.where(np.isfinite(lower), lower, around - reach)
    high = np.where(np.isfinite(upper), upper, around + reach)
    return low + rng.random((count, len(around))) * (high - low)
