"""A node of the tree and the samples that it holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.problem import Samples
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.search.sampling import design

_DRAWS_FOR_EACH_POINT = 4


@dataclass(eq=False)
class Node:
    """A box and its lower bound, which is that of ``parent`` until it has its own design.

    While the run has no feasible sample, the bound is one on the violation of the constraints,
    and ``bounds_objective`` is False. ``misfit`` is how far a sample lies above the
    underestimator at most, or infinite if there are too few to tell. ``importance`` ranks the
    variables for branching. ``is_solved`` is False if the subsolver failed on the last bound.
    """

    box: Box
    level: int = 1
    bound: float = -math.inf
    bounds_objective: bool = True
    parent: Node | None = None
    ruled_out: bool = False
    is_solved: bool = True
    misfit: float = 0.0
    importance: np.ndarray | None = None
    _members: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    _seen: int = 0

    def members(self, samples: Samples) -> np.ndarray:
        """The indices of the samples in the box, whoever proposed them."""
        arrived = np.flatnonzero(self.box.contains(samples.points[self._seen :])) + self._seen
        self._members = np.concatenate([self._members, arrived])
        self._seen = len(samples)
        return self._members

    def bisect(self, axis: int, samples: Samples) -> list[Node]:
        """Two children, which inherit the samples and the bound."""
        members = self.members(samples)
        return [
            Node(
                box,
                self.level + 1,
                self.bound,
                self.bounds_objective,
                parent=self,
                _members=members[box.contains(samples.points[members])],
                _seen=self._seen,
            )
            for box in self.box.split(axis, 2)
        ]

    def least_feasible(self, samples: Samples) -> float:
        """The lowest objective of the feasible samples in the box."""
        members = self.members(samples)
        return float(samples.objectives[members][samples.feasible[members]].min(initial=math.inf))

    def rule_out(self) -> None:
        """Close a box in which the model's algebra allows no point."""
        self.bound, self.bounds_objective = math.inf, True
        self.parent, self.ruled_out = None, True

    def exhausted(self, samples: Samples) -> bool:
        """Whether every point of the box has been simulated."""
        size = self.box.size
        return size <= len(self.members(samples)) and bool(samples.known(self.box.lattice()).all())

    def design(self, search: Search, needed: int) -> np.ndarray:
        """The points that bring the node to ``needed`` samples, then both its corners."""
        samples = search.samples
        corners = np.array(self.box.bounds)
        if self.box.size <= needed + len(corners):
            return self.box.lattice()
        # A cluster that refinement has left says no more about the box than one sample does.
        unit = self.box.to_unit(samples.points[self.members(samples)])
        cells = np.where(search.space.discrete, unit, np.rint(unit * 2 * needed))
        missing = needed - len(np.unique(cells, axis=0))
        return np.vstack([self.spread(search, missing), corners[~search.likely_to_fail(corners)]])

    def spread(self, search: Search, count: int) -> np.ndarray:
        """A Latin hypercube of the box; spare draws replace known points and likely failures."""
        samples = search.samples
        points = design(search, count, self.box.bounds)
        if count > 0 and (samples.n_failed or search.space.is_discrete):
            spares = design(search, _DRAWS_FOR_EACH_POINT * count, self.box.bounds)
            points = unknown(np.vstack([points, spares]), samples)
            points = points[np.argsort(search.likely_to_fail(points), kind="stable")[:count]]
        return points


def full_design(n: int) -> int:
    """The paper's number of samples at the root."""
    return 10 * n + 1


def root_samples(search: Search, options: DdsbbOptions) -> int:
    """The size of the first design. A budget that would end in it keeps a third for minimizers."""
    needed = options.initial_points or full_design(search.space.n)
    available = len(search.samples) + search.remaining()
    return needed if available >= needed else max(2 * available // 3 - 2, 1)


def unknown(points: np.ndarray, samples: Samples) -> np.ndarray:
    """The rows that have not been simulated, each once and in their order."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return points[~samples.known(points)]
