"""Reading a Pyomo model: its objective, its tree of disjuncts, and the statement of each.

The user's model is only ever read. What cannot be solved is refused here, before any call.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError, OptionError
from pyomo_blackbox.model.constants import check_constants
from pyomo_blackbox.model.expressions import BLOCKS, Rewriter, is_constant, is_times_zero
from pyomo_blackbox.model.logic import Logic, Relation

# The user's own constraints and logic, evaluated by Pyomo: the last check of an answer.
#
# It shares neither the rows for logic, the tables of choices nor the compiled expressions with the
# search, so a fault in one of those cannot make a point feasible.

_ROUNDOFF = 1e-13  # Of the largest number met in evaluating a constraint.


class Requirement(NamedTuple):
    """``lower <= body <= upper``, where a true proposition is one. ``source`` has the name."""

    source: Any
    lower: Any
    body: Any
    upper: Any


class Recorder(Rewriter):
    """Makes requirements with today's Params and fixed values, which later changes leave alone."""

    def __init__(self) -> None:
        super().__init__(self._leaf)

    def record(self, source: Any, *parts: Any) -> Requirement:
        return Requirement(source, *map(self, parts))

    @staticmethod
    def _leaf(leaf: Any) -> Any:
        is_free = leaf.is_variable_type() and not leaf.fixed
        return leaf if is_free or is_constant(leaf) else _value(leaf)


def broken_requirements(
    requirements: Iterable[Requirement], values: Mapping[Any, Any], tolerance: float
) -> dict[str, float]:
    """By how much each is broken, if by more than the tolerance; infinitely if it is undefined.

    A variable that is not among ``values`` keeps its own.
    """
    broken = {}
    for source, lower, body, upper in requirements:
        evaluate = _Evaluator(values)
        value = evaluate(body)
        below = 0 if lower is None else evaluate(lower) - value
        above = 0 if upper is None else value - evaluate(upper)
        amount = math.inf if math.isnan(value) else max(below, above)
        if amount > tolerance and amount > tolerance + _ROUNDOFF * evaluate.largest():
            broken[source.name] = float(amount)
    return broken


class _Evaluator(Rewriter):
    """Applies Pyomo's operators to values, without writing those to the model."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        super().__init__(self._leaf)
        self._values = values

    def largest(self) -> float:
        numbers = (copy for _, copy in self._done.values() if isinstance(copy, int | float))
        return max(filter(math.isfinite, map(abs, numbers)), default=0.0)

    def _leaf(self, leaf: Any) -> Any:
        if is_constant(leaf):
            return leaf
        return self._values[leaf] if leaf in self._values else _value(leaf)

    def _rebuild(self, node: Any, args: list[Any]) -> Any:
        if is_times_zero(node, args):  # As the terms of a disjunct that is not chosen are.
            return 0.0
        try:
            value = node._apply_operation([pyo.value(arg) for arg in args])
        except OverflowError:
            return math.inf
        except Exception:  # An ExternalFunction may raise anything, in a branch that is not taken.
            return math.nan
        return math.nan if isinstance(value, complex) else value


def _value(leaf: Any) -> Any:
    value = pyo.value(leaf, exception=False)
    return math.nan if value is None else value


@dataclass(frozen=True)
class Statement:
    """An objective, black boxes and constraints that all hold at once.

    In a flowsheet of a superstructure, ``given`` has the variables that the choice of disjuncts
    decides, and the outputs of the ``idle`` black boxes are ordinary variables. ``stands_for``
    has the BooleanVar, or a name, for each binary that only the ``relations`` know.
    ``expressions`` are further ones to be copied with the algebra.

    ``tied`` pairs free BooleanVars with their associated binaries, and ``settled`` has the values
    of those whose binaries are fixed. ``requirements`` are what an answer is checked against.
    """

    objective: Any
    boxes: Sequence[ExternalBlackBoxData] = ()
    constraints: Sequence[Any] = ()
    relations: Sequence[Relation] = ()
    stands_for: Mapping[Any, Any] = field(default_factory=ComponentMap)
    given: Mapping[Any, float] = field(default_factory=ComponentMap)
    idle: Sequence[ExternalBlackBoxData] = ()
    expressions: Sequence[Any] = ()
    further_objectives: Sequence[Any] = ()  # Those that a front trades against the first.
    tied: Sequence[tuple[Any, Any]] = ()
    settled: Mapping[Any, float] = field(default_factory=ComponentMap)
    requirements: Sequence[Requirement] = ()


@dataclass(eq=False)
class Part:
    """What holds in one disjunct or, if ``disjunct`` is None, everywhere.

    Wherever a part holds, so does at least one member of each of its ``disjunctions``. Of
    each group in ``exclusive_groups``, at most one does.
    """

    disjunct: Any
    constraints: list[Any] = field(default_factory=list)
    boxes: list[ExternalBlackBoxData] = field(default_factory=list)
    disjunctions: list[list[Part]] = field(default_factory=list)
    exclusive_groups: list[list[Part]] = field(default_factory=list)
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
        holder.exclusive_groups += holder.disjunctions[-1:] if disjunction.xor else []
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


_UNDERSTOOD = (
    *BLOCKS,
    Disjunction,
    pyo.Constraint,
    pyo.LogicalConstraint,
    pyo.Objective,
    pyo.Suffix,
)
_REMEDIES = {
    "Arc": "Apply TransformationFactory('network.expand_arcs') to the model first.",
    "Complementarity": "Apply TransformationFactory('mpec.simple_nonlinear') first.",
    "SOSConstraint": "Write it with binaries; for a Piecewise, choose pw_repn='INC'.",
    "DerivativeVar": "Discretize first, with TransformationFactory('dae.collocation') for one.",
    "Integral": "Discretize first, with TransformationFactory('dae.collocation') for one.",
}


def read_model(model: Any, objectives: Sequence[Any] | None = None) -> tuple[Any, Tree]:
    """Return a model's first objective and its tree of disjuncts, or raise ModelError."""
    check_components(model)
    objective, *further = _own(model, objectives) if objectives else [find_objective(model)]
    check_black_boxes(model)
    check_constants(model, [objective, *further])
    return objective, Tree(model, further)


def _own(model: Any, objectives: Sequence[Any]) -> Sequence[Any]:
    for number, objective in enumerate(objectives):
        is_orphan = objective.parent_component() is None or objective.parent_block() is None
        if is_orphan or objective.model() is not model.model():
            raise OptionError(
                f"objectives: '{objective.name}' belongs to another model than '{model.name}'. "
                "For a clone, take the clone's own objectives."
            )
        if any(objective is other for other in objectives[:number]):
            raise OptionError(f"objectives: '{objective.name}' is given twice.")
    return objectives


def check_components(model: Any) -> None:
    """Raise on any active component whose meaning would otherwise be dropped."""
    if not isinstance(model, BlockData):
        raise ModelError(f"solve() needs a Pyomo model, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Solve model.create_instance(...).")
    _refuse_transformed_boxes(model)
    for component in model.component_objects(active=True, descend_into=BLOCKS):
        kind = component.ctype.__name__
        if component.ctype in _UNDERSTOOD:
            continue
        if isinstance(component, ActiveComponent):
            members = component.values() if component.is_indexed() else [component]
            if not any(member.active for member in members):
                continue
        elif kind not in _REMEDIES:
            continue
        remedy = _REMEDIES.get(kind, "Transform it into constraints, or deactivate it.")
        raise ModelError(f"The {kind} '{component.name}' cannot be solved as it is. {remedy}")


def _refuse_transformed_boxes(model: Any) -> None:
    for disjunct in model.component_data_objects(Disjunct, descend_into=BLOCKS):
        if disjunct.transformation_block is None:
            continue
        for block in disjunct.block_data_objects():
            if isinstance(block, ExternalBlackBoxData):
                raise ModelError(
                    f"Black box '{block.name}' is inside the Disjunct '{disjunct.name}', which a "
                    "transformation has turned into algebra. Solve the model untransformed."
                )


def find_objective(model: Any) -> Any:
    """Return the one active objective, or raise ModelError."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        raise ModelError(f"Model '{model.name}' has no active Objective. Add or activate one.")
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives)
        raise ModelError(
            f"Model '{model.name}' has several active objectives: {names}. Deactivate all but one, "
            "or find their trade-off with solve(model, objectives=[...])."
        )
    return objectives[0]


def check_black_boxes(model: Any) -> None:
    blocks = model.block_data_objects(active=True, descend_into=BLOCKS)
    boxes = [block for block in blocks if isinstance(block, ExternalBlackBoxData)]
    if not boxes:
        _refuse_python_functions(model)
        raise ModelError(
            f"Model '{model.name}' has no active black box. Declare an ExternalBlackBox, or give "
            "a model of plain algebra to a solver such as 'highs' or 'ipopt'."
        )
    for box in boxes:
        if box.component("link") is None:
            raise ModelError(
                f"A transformation such as 'core.scale_model' renamed the parts of the black box "
                f"'{box.name}'. Solve the original model: these solvers scale it themselves."
            )
        links = box.link.values()
        if not all(c.active and c.expr is e for c, e in zip(links, box._declared_links)):
            raise ModelError(
                f"The constraint '{box.link.name}' was deactivated or rewritten, so the black box "
                "no longer says what its outputs are. Deactivate the whole black box, or declare "
                "it after the transformation. 'core.scale_model' is not needed: these solvers "
                "scale the model themselves."
            )


def _refuse_python_functions(model: Any) -> None:
    for function in model.component_objects(pyo.ExternalFunction, active=True):
        if isinstance(function, PythonCallbackFunction):
            raise ModelError(
                f"Model '{model.name}' has no active black box: the ExternalFunction "
                f"'{function.name}' counts as cheap algebra. Declare a simulator as "
                "m.box = ExternalBlackBox(function=simulate, inputs=[m.x, m.y]), and write "
                f"m.box.output in place of {function.name}(m.x, m.y)."
            )


Setting = tuple[Any, str, Any]  # A component, one of its attributes, and a value for that.

# The public setters validate, mark Vars as stale and fold the domain into the bounds, so they
# could not put a setting back exactly.
_OF_A_VAR = ("_lb", "_ub", "_domain", "_fixed")


class Snapshot:
    """The Params, fixed values, bounds, domains and expressions that a statement depends on.

    The values of free Vars are only starts, and a running simulator may be using them.
    """

    def __init__(self, statement: Statement) -> None:
        objectives = [statement.objective, *statement.further_objectives]
        self._settings: list[Setting] = [(each, "sense", each.sense) for each in objectives]
        self._settings += [(each, "_expr", each.expr) for each in statement.constraints]
        roots = [*objectives, *statement.expressions, *(c.expr for c in statement.constraints)]
        for node in nodes_in(roots):
            self._settings += [(node, name, getattr(node, name)) for name in _attributes(node)]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Undo the user's changes for a while. A model that is unchanged is not written to."""
        changed = [each for each in self._settings if getattr(*each[:2]) is not each[2]]
        present = [(owner, name, getattr(owner, name)) for owner, name, _ in changed]
        try:
            for setting in changed:
                setattr(*setting)
            yield
        finally:
            for setting in present:
                setattr(*setting)


def nodes_in(roots: Iterable[Any]) -> Iterator[Any]:
    """Every node of the expressions and of their Vars' bounds, each once."""
    seen, stack = {}, list(roots)
    while stack:
        node = stack.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen[id(node)] = node
        yield node
        if node.is_expression_type():
            stack += node.args
        elif node.is_variable_type() and node.is_numeric_type():
            stack += node._lb, node._ub


def _attributes(node: Any) -> tuple[str, ...]:
    if node.is_named_expression_type():
        return ("expr",)
    if node.is_variable_type() and node.is_numeric_type():
        return (*_OF_A_VAR, "_value") if node.fixed else _OF_A_VAR
    return ("_value",) if node.is_parameter_type() else ()
