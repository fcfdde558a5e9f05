"""The algebra of all disjuncts at once, and what its logic and its bounds rule out."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.model.algebra import Algebra, Row, constraint_block, elastic_block, violations
from pyomo_blackbox.model.bounds import intervals_of, loosened, worst_rows
from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.expressions import variables_in
from pyomo_blackbox.model.logic import Relation
from pyomo_blackbox.model.reading import Part, Snapshot, Statement, Tree
from pyomo_blackbox.model.sequence import same_function
from pyomo_blackbox.model.variables import Bounds
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, Solution, Status

Key = tuple[int, ...]  # A flowsheet: zero or one for each switch.


class Layout:
    """A private copy of a superstructure, in which outputs are variables like any other.

    The *switches* tell flowsheets apart: the indicator of each disjunct, and each BooleanVar of
    the logic that the algebra sees through its binary. ``rows`` has each part's own rows, and
    ``logic`` those of the disjunctions and logical constraints. The ``counting`` relations
    depend on a Var, so each flowsheet keeps them and decides the binaries that they hold.
    """

    def __init__(self, objective: Any, tree: Tree) -> None:
        self.parts, self.root = tree.parts, tree.parts[0]
        logic, self.further_objectives = tree.logic, tree.further_objectives
        indicators = [part.disjunct.indicator_var for part in self.parts[1:]]
        tied = [b for b, binary in logic.binaries.items() if binary not in logic.stands_for]
        self.switches = list({id(boolean): boolean for boolean in indicators + tied}.values())
        self.binaries = [logic.binary(switch) for switch in self.switches]
        boxes = [box for part in self.parts for box in part.boxes]
        ports = [e for box in boxes for e in (*box.inputs.values(), *box._outputs.values())]
        statement = Statement(
            objective,
            constraints=[constraint for part in self.parts for constraint in part.constraints],
            relations=logic.relations,
            stands_for=logic.stands_for,
            idle=boxes,
            expressions=[*self.binaries, *ports],
            further_objectives=tree.further_objectives,
        )
        self.tied, self.settled, self.stands_for = tree.tied, logic.settled, logic.stands_for
        self._reader = logic  # Its binaries refer to their block only weakly.
        self.counting = self._counting(logic.relations)
        self.algebra = Algebra(statement)
        counts = [relation.body for relation in self.counting]
        self.snapshot = Snapshot(replace(statement, expressions=[*statement.expressions, *counts]))
        copies = iter(self.algebra.expressions)
        # No flowsheet searches more variables than this.
        self.n_input_variables = len({id(v) for e in ports for v in variables_in(e)})
        # A variable, or a number if the user has fixed it.
        self.switch_terms = [next(copies) for _ in self.switches]
        self.indicators: dict[Part, Any] = dict(zip(self.parts, [1, *self.switch_terms]))
        self.rows: dict[Part, list[Row]] = {part: [] for part in self.parts}
        self.logic: list[Row] = []
        owners = {id(c): part for part in self.parts for c in part.constraints}
        for row in self.algebra.rows:
            owner = owners.get(id(row.source))
            (self.logic if owner is None else self.rows[owner]).append(row)
        self.units = [self._unit(box, part, copies) for part in self.parts for box in part.boxes]
        self.private = self._private_variables()
        self._find_alike_units()

    def chosen(self, key: Key) -> list[Part]:
        return [part for part, is_chosen in zip(self.parts, (1, *key)) if is_chosen]

    def key_of(self, solution: Solution) -> Key:
        return tuple(round(solution[t] if variables_in(t) else t) for t in self.switch_terms)

    def bounds(self, key: Key) -> tuple[np.ndarray, np.ndarray] | None:
        """The variables' bounds with the switches set. None if a fixed one is set otherwise."""
        lower, upper = self.algebra.lower.copy(), self.algebra.upper.copy()
        for term, value in zip(self.switch_terms, key):
            for var in variables_in(term):
                if not lower[var.index()] <= value <= upper[var.index()]:
                    return None
                lower[var.index()] = upper[var.index()] = value
            if not variables_in(term) and term != value:
                return None
        return lower, upper

    def most_keys(self, part: Part | None = None) -> int:
        """Return the number of flowsheets that the disjunctions allow, whatever the logic says."""
        count = 1 if part else 2 ** (len(self.switches) - len(self.parts) + 1)
        holder = part or self.root
        for members in holder.disjunctions:
            counts = [self.most_keys(each) * self._may_hold(each) for each in members]
            is_exclusive = members in holder.exclusive_groups
            count *= sum(counts) if is_exclusive else math.prod(1 + each for each in counts) - 1
        return count

    def _may_hold(self, part: Part) -> bool:
        return bool(variables_in(self.indicators[part]) or self.indicators[part])

    def variables_of(self, part: Part) -> list[int]:
        indices = {index for row in self.rows[part] for index in row.variables}
        own = (unit for unit in self.units if unit.part is part)
        return sorted(indices.union(*(unit.inputs + unit.outputs for unit in own)))

    def _counting(self, relations: list[Relation]) -> list[Relation]:
        """Those with a Var other than a switch, and any that share free binaries with them."""
        switches = {*map(id, self.binaries)}
        held = [{id(v) for v in variables_in(r.body) if not v.fixed} - switches for r in relations]
        reached, size = set().union(*held) - {*map(id, self.stands_for)}, 0
        while len(reached) > size:
            size = len(reached)
            reached.update(*(each for each in held if each & reached))
        return [relation for relation, each in zip(relations, held) if each & reached]

    def _unit(self, box: Any, part: Part, copies: Iterator[Any]) -> Unit:
        inputs = [next(copies) for _ in box.inputs]
        outputs = [self._variable_for(next(copies), part) for _ in box._outputs]
        varying = {i: self._variable_for(e, part) for i, e in enumerate(inputs) if variables_in(e)}
        constants = tuple(None if i in varying else pyo.value(e) for i, e in enumerate(inputs))
        return Unit(box, part, varying, outputs, constants)

    def _find_alike_units(self) -> None:
        for group in same_function([unit.simulator for unit in self.units]):
            alike: dict[tuple[float | None, ...], list[Unit]] = {}
            for unit in (self.units[number] for number in group):
                if unit.varying and not unit.simulator.wiring.categories:
                    unit.alike = alike.setdefault(unit.constants, [])
                    unit.alike.append(unit)

    def _variable_for(self, expression: Any, part: Part) -> int:
        """The index of a variable that equals the expression wherever the part holds."""
        if variables_in(expression) and expression.is_variable_type():
            return int(expression.index())
        index = self.algebra.add_variable("a black box's port", -np.inf, np.inf)
        body = self.algebra.x[index] - expression
        indices = tuple(var.index() for var in variables_in(body))
        self.rows[part].append(Row("a black box's port", body, 0.0, 0.0, indices))
        return index

    def _private_variables(self) -> dict[Part, list[int]]:
        """Those of one part alone: where it does not hold, any value of theirs will do."""
        used = {part: self.variables_of(part) for part in self.parts}
        counts = Counter(index for indices in used.values() for index in indices)
        for expression in (*self.algebra.objectives, *self.switch_terms):
            counts.update(var.index() for var in variables_in(expression))
        counts.update(index for row in self.logic for index in row.variables)
        return {part: [i for i in indices if counts[i] == 1] for part, indices in used.items()}


class UndecidedLogic(ModelError):
    """The subsolver found neither values that meet the logic nor a proof that none do."""


class Propositions:
    """The disjunctions and logical constraints as one integer program.

    Each "no" rests on a proof. Without one, the question raises ``UndecidedLogic``.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        block = constraint_block("logic", layout.logic)
        block.fewest = pyo.Objective(expr=sum(layout.switch_terms))
        self._program = Program(block)
        self._columns = [var.index() for var in self._program.variables]
        constant = (row for row in layout.logic if not row.variables)
        self._is_void = not all(row.lower <= row.body <= row.upper for row in constant)

    def values_at(self, key: Key) -> Any:
        """Values of the logic's other variables that go with the switches. None if none do."""
        solution = self._solve(self._layout.bounds(key))
        if solution is None:
            return None
        sources = (self._layout.algebra.sources[index] for index in self._columns)
        pairs = zip(sources, solution.x.tolist())
        booleans = (p for p in pairs if not isinstance(p[0], str) and p[0].is_logical_type())
        return ComponentMap((var, round(x)) for var, x in booleans if not var.is_numeric_type())

    def any_key(self) -> Key | None:
        solution = self._solve((self._layout.algebra.lower, self._layout.algebra.upper))
        return self._layout.key_of(solution) if solution else None

    def broken_rows(self) -> dict[str, float]:
        """The fewest that must give way, in a logic that cannot hold."""
        algebra, rows = self._layout.algebra, self._layout.logic
        x = np.nan_to_num(Program(elastic_block(rows)).solve().values(algebra.x))
        bodies = CompiledExpressions([row.body for row in rows], algebra.x).values(x)
        return worst_rows(rows, violations(rows, bodies), 0.5)

    def may_hold_together(self, *parts: Part) -> bool:
        lower, upper = self._layout.algebra.lower.copy(), self._layout.algebra.upper
        for part in parts:
            indicator: Any = self._layout.indicators[part]
            if variables_in(indicator):
                lower[indicator.index()] = 1
            elif not indicator:
                return False
        return self._solve((lower, upper)) is not None

    def _solve(self, bounds: Bounds | None) -> Solution | None:
        if bounds is None or self._is_void:
            return None
        lower, upper = (side[self._columns] for side in bounds)
        solution = self._program.solve(lower=lower, upper=upper)
        if solution.ok:
            return solution
        if solution.status is Status.INFEASIBLE and solution.proven:
            return None
        raise UndecidedLogic(f"The logic of the disjunctions was not solved: {solution.message}")


_MOST_PASSES = 12  # Each carries bounds past one more disjunction, if they stand in a bad order.

Limit = tuple[list[int], np.ndarray, np.ndarray]  # Variables, with their lower and upper bounds.


class Ranges(NamedTuple):
    """The range of each variable of a superstructure, whichever flowsheet is chosen.

    ``given`` has the narrower bounds where a part holds, and lacks the parts that cannot.
    """

    lower: np.ndarray
    upper: np.ndarray
    given: dict[Part, Bounds]


class Propagation:
    """Interval propagation, in which a disjunction leaves the hull of what its members leave."""

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self._layout = layout
        self._columns = {part: layout.variables_of(part) for part in layout.parts}
        self._intervals = {
            part: intervals_of(layout.algebra, loosened(layout.rows[part], tolerance), columns)
            for part, columns in self._columns.items()
        }

    def ranges(self, limits: Mapping[Part, Sequence[Limit]]) -> Ranges | None:
        """``limits`` are further bounds that hold with a part. None if no flowsheet is possible."""
        layout = self._layout
        box: Bounds | None = layout.algebra.lower, layout.algebra.upper
        given: dict[Part, Bounds] = {}
        n_open = np.inf
        for _ in range(_MOST_PASSES):
            given = {}
            if box is None or (box := self._narrow(layout.root, box, limits, given)) is None:
                return None
            before, n_open = n_open, np.isinf(box).sum()
            if n_open == before:
                break
        assert box is not None
        lower, upper = np.array(box)
        for part, (low, high) in given.items():
            private = layout.private[part]
            lower[private], upper[private] = low[private], high[private]
        return Ranges(lower, upper, given)

    def _narrow(
        self,
        part: Part,
        outer: Bounds,
        limits: Mapping[Part, Sequence[Limit]],
        given: dict[Part, Bounds],
    ) -> Bounds | None:
        lower, upper = np.array(outer)
        indicator = self._layout.indicators[part]
        switch = [var.index() for var in variables_in(indicator)]
        one = np.ones(len(switch))
        for columns, low, high in [(switch, one, one), *limits.get(part, ())]:
            lower[columns] = np.maximum(lower[columns], low)
            upper[columns] = np.minimum(upper[columns], high)
        if (lower > upper).any() or not (switch or indicator):
            return None
        if not self._apply_rows(part, lower, upper):
            return None
        for members in part.disjunctions:
            boxes = [self._narrow(member, (lower, upper), limits, given) for member in members]
            possible = np.array([box for box in boxes if box is not None])
            if not len(possible):
                return None
            lower, upper = possible[:, 0].min(axis=0), possible[:, 1].max(axis=0)
        if part.disjunctions and not self._apply_rows(part, lower, upper):
            return None
        given[part] = lower, upper
        return lower, upper

    def _apply_rows(self, part: Part, lower: np.ndarray, upper: np.ndarray) -> bool:
        columns = self._columns[part]
        narrowed = self._intervals[part].narrow(lower[columns], upper[columns])
        if narrowed is not None:
            lower[columns], upper[columns] = narrowed
        return narrowed is not None
