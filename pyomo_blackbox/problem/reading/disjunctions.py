"""A model as a tree of disjuncts, each with its own constraints and black boxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.problem.reading.expressions import BLOCKS
from pyomo_blackbox.problem.reading.logic import Logic, Relation
from pyomo_blackbox.problem.reading.requirements import Recorder, Requirement
from pyomo_blackbox.problem.reading.statement import Statement


@dataclass(eq=False)
class Part:
    """What holds in one disjunct or, if ``disjunct`` is None, everywhere.

    Wherever a part holds, so does at least one member of each of its ``disjunctions``. Of
    each group in ``rivals``, at most one does.
    """

    disjunct: Any
    constraints: list[Any] = field(default_factory=list)
    boxes: list[ExternalBlackBoxData] = field(default_factory=list)
    disjunctions: list[list[Part]] = field(default_factory=list)
    rivals: list[list[Part]] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)

    @property
    def indicator(self) -> Any:
        return 1 if self.disjunct is None else self.disjunct.binary_indicator_var


class Tree:
    """A model as a tree of disjuncts, each with its own constraints and black boxes.

    ``parts`` begins with the model's own. ``logic`` says which of them may hold together.

    A deactivated disjunct is a part that holds nothing and is never chosen. Disjuncts that the
    user has transformed are no parts: their constraints are algebra already.
    """

    def __init__(self, model: Any, further_objectives: Sequence[Any] = ()) -> None:
        self.further_objectives = further_objectives
        self.parts: list[Part] = []
        self.logic = Logic()
        self._disjunctions: list[tuple[Any, Part]] = []
        self._holders: dict[Part, Part] = {}
        self._record = Recorder().record
        self._read(model, Part(None))
        self.tied = self._tie_booleans(model)
        self._part_of = {id(part.disjunct): part for part in self.parts}
        for disjunction, holder in self._disjunctions:
            self._add_disjunction(disjunction, holder)
        members = {id(d) for disjunction, _ in self._disjunctions for d in disjunction.disjuncts}
        for part, holder in self._holders.items():
            if id(part.disjunct) not in members:
                _require_fixed(part.disjunct)
                holder.disjunctions += [[part]] if part.indicator.value else []

    @property
    def has_disjuncts(self) -> bool:
        """Whether there is one that could be chosen."""
        return bool(self._holders or self._disjunctions)

    def statement(self, objective: Any) -> Statement:
        """The whole of a model that has no disjunct to choose."""
        if self.has_disjuncts:
            raise ModelError("This takes a model without disjunctions. Transform it first.")
        root, logic = self.parts[0], self.logic
        return Statement(
            objective,
            root.boxes,
            root.constraints,
            logic.relations,
            logic.stands_for,
            further_objectives=self.further_objectives,
            tied=self.tied,
            settled=logic.settled,
            requirements=root.requirements,
        )

    def _tie_booleans(self, model: Any) -> list[tuple[Any, Any]]:
        """Each free BooleanVar with its binary, which Pyomo does not keep it equal to."""
        found = model.model().component_data_objects(pyo.BooleanVar, descend_into=BLOCKS)
        pairs = [(b, b.get_associated_binary()) for b in found]
        pairs = [(boolean, binary) for boolean, binary in pairs if binary is not None]
        own = {id(block) for block in model.block_data_objects(active=True, descend_into=BLOCKS)}
        for boolean, binary in pairs:
            is_new = boolean not in self.logic.binaries and id(boolean.parent_block()) in own
            if is_new and boolean.fixed != binary.fixed:
                self.logic.tie(boolean, binary)
        return [(boolean, binary) for boolean, binary in pairs if not boolean.fixed]

    def _read(self, root: Any, part: Part) -> None:
        self.parts.append(part)
        boxes = (b for b in root.block_data_objects(active=True))
        part.boxes = [box for box in boxes if isinstance(box, ExternalBlackBoxData)]
        links = {id(link) for box in part.boxes for link in _members(box, pyo.Constraint)}
        constraints = root.component_data_objects(pyo.Constraint, active=True)
        part.constraints = [constraint for constraint in constraints if id(constraint) not in links]
        part.requirements = [self._record(c, *c.to_bounded_expression()) for c in part.constraints]
        for proposition in root.component_data_objects(pyo.LogicalConstraint, active=True):
            self.logic.require(proposition, part.indicator)
            part.requirements.append(self._record(proposition, 1, proposition.expr, None))
        disjunctions = root.component_data_objects(Disjunction, active=True)
        self._disjunctions += [(disjunction, part) for disjunction in disjunctions]
        for block in root.block_data_objects(active=True):
            for disjunct in _members(block, Disjunct):
                self._read_disjunct(disjunct, part)

    def _read_disjunct(self, disjunct: Any, holder: Part) -> None:
        # Some transformations only deactivate a disjunct, and tie its indicator to new ones.
        is_replaced = not disjunct.active and not disjunct.indicator_var.fixed
        if is_replaced or disjunct.transformation_block is not None:
            return
        if any(disjunct is part.disjunct for part in self.parts):  # Met through a Reference.
            return
        if not disjunct.active:
            self._rule_out(disjunct)
            return
        for objective in disjunct.component_data_objects(pyo.Objective, active=True):
            raise ModelError(
                f"The Objective '{objective.name}' is inside the Disjunct '{disjunct.name}'. "
                "Declare it outside, on a Var that a constraint in each disjunct defines."
            )
        part = Part(disjunct)
        self._holders[part] = holder
        self._nest(part, holder)
        self._read(disjunct, part)

    def _rule_out(self, disjunct: Any) -> None:
        if disjunct.indicator_var.value:
            raise ModelError(
                f"The Disjunct '{disjunct.name}' is deactivated, but its indicator_var is fixed "
                "to True. Activate it, or fix that to False."
            )
        inner = disjunct.component_data_objects(Disjunct, descend_into=BLOCKS)
        for each in (disjunct, *inner):
            self.parts.append(Part(each))
            if not each.indicator_var.fixed:
                name = f"the deactivation of {disjunct.name}"
                self.logic.relations.append(Relation(name, each.binary_indicator_var, 0, 0))

    def _nest(self, part: Part, holder: Part) -> None:
        if holder.disjunct is not None:
            name = f"the nesting of {part.disjunct.name}"
            self.logic.relations.append(Relation(name, holder.indicator - part.indicator, 0, None))

    def _add_disjunction(self, disjunction: Any, holder: Part) -> None:
        members = [self._member(disjunction, disjunct) for disjunct in disjunction.disjuncts]
        for member in members:
            if self._holders.get(member, holder) is not holder:
                self._nest(member, holder)
        holder.disjunctions.append([member for member in members if member in self._holders])
        holder.rivals += holder.disjunctions[-1:] if disjunction.xor else []
        surplus = sum(member.indicator for member in members) - holder.indicator
        most = 0 if disjunction.xor else None
        self.logic.relations.append(Relation(disjunction.name, surplus, 0, most))
        chosen = pyo.count_if(disjunct.indicator_var for disjunct in disjunction.disjuncts)
        holder.requirements.append(self._record(disjunction, 1, chosen, disjunction.xor or None))

    def _member(self, disjunction: Any, disjunct: Any) -> Part:
        if id(disjunct) not in self._part_of:
            raise ModelError(
                f"The Disjunct '{disjunct.name}' of the Disjunction '{disjunction.name}' is "
                "transformed already, deactivated with a free indicator_var, in a deactivated "
                "block, or outside the block being solved."
            )
        return self._part_of[id(disjunct)]


def _members(block: Any, kind: Any) -> list[Any]:
    return list(block.component_data_objects(kind, descend_into=False))


def _require_fixed(disjunct: Any) -> None:
    if not disjunct.indicator_var.fixed:
        raise ModelError(
            f"The Disjunct '{disjunct.name}' is in no active Disjunction. Put it in one, fix its "
            "indicator_var, or deactivate it."
        )
