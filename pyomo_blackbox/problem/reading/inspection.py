"""Finding a model's objective and black boxes, and refusing what cannot be solved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.errors import ModelError, OptionError
from pyomo_blackbox.problem.reading.constants import check_constants
from pyomo_blackbox.problem.reading.disjunctions import Tree
from pyomo_blackbox.problem.reading.expressions import BLOCKS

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
