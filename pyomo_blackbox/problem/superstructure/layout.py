"""The algebra of all disjuncts at once, as the choice of a flowsheet needs it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.reading.disjunctions import Part, Tree
from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.reading.logic import Relation
from pyomo_blackbox.problem.reading.snapshot import Snapshot
from pyomo_blackbox.problem.reading.statement import Statement
from pyomo_blackbox.problem.superstructure.units import Unit
from pyomo_blackbox.subsolvers import Solution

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
        return Unit(box, part, varying, outputs)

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
