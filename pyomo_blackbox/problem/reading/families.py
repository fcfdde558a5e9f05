"""Black boxes that run one function: the members of an indexed one, or separate ones."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo_blackbox.problem.reading.expressions import variables_in
from pyomo_blackbox.problem.reading.features import Features
from pyomo_blackbox.problem.reading.tabulation import Table
from pyomo_blackbox.simulation.calls import Simulator

if TYPE_CHECKING:
    from pyomo_blackbox.problem.reading.flowsheet import BlackBox


def same_function(simulators: Sequence[Simulator]) -> list[list[int]]:
    """The groups of two or more whose calls at equal inputs are the same call.

    One that has no function is in none: whoever answers a study may tell them apart by name.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, simulator in enumerate(simulators):
        if simulator.function is not None:
            wiring = simulator.wiring
            convention = wiring.arguments, wiring.output_names, repr(dict(wiring.options))
            functions = _identity(simulator.function), _identity(simulator.low_fidelity)
            groups[functions, convention, simulator.noisy, simulator.timeout].append(number)
    return [group for group in groups.values() if len(group) > 1]


def _identity(function: Any) -> Hashable:
    """Each mention of a method makes a new object."""
    return (
        (id(function.__self__), id(function.__func__))
        if inspect.ismethod(function)
        else id(function)
    )


class Family:
    """Instances of one simulator: black boxes of one function, which share their calls.

    If every point gives them all the same variables, as in a fit to several experiments, it
    ``is_abreast``: they are modelled like one black box with all their outputs. Otherwise
    their calls are pooled, and each constant in which they differ becomes a feature of all.
    """

    def __init__(self, members: list[BlackBox], tables: Sequence[Table]) -> None:
        self.members, first = members, members[0]
        inputs = zip(*(box.port.inputs for box in members))
        is_common = [len(set(map(str, column))) == 1 for column in inputs]
        varying = {position for box in members for position in box.varying}
        self.n_common = sum(is_common[position] for position in varying)
        self.is_abreast = self.n_common == len(varying) and not first.simulator.noisy
        # How much worse each recent call was foreseen with the others' calls than without.
        self.regrets: list[float] = []
        positions = [i for i, common in enumerate(is_common) if i in varying or not common]
        for box in members:
            box.family = self
            if not self.is_abreast:
                box.features = Features(box.port, positions, box.simulator.wiring, tables)


def find_families(boxes: Sequence[BlackBox], tables: Sequence[Table]) -> None:
    """Mark the black boxes that share a simulator. Fixed names keep black boxes apart."""
    for group in same_function([box.simulator for box in boxes]):
        alike: dict[Hashable, list[BlackBox]] = defaultdict(list)
        for box in (boxes[number] for number in group):
            names = (box.port.inputs[i] for i in box.simulator.wiring.categories)
            alike[tuple(None if variables_in(name) else name for name in names)].append(box)
        for members in alike.values():
            if len(members) > 1 and any(box.varying for box in members):
                Family(members, tables)
