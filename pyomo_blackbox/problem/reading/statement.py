"""What a problem is made of, picked out of the user's model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_blackbox.component import ExternalBlackBoxData
from pyomo_blackbox.problem.reading.logic import Relation
from pyomo_blackbox.problem.reading.requirements import Requirement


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
