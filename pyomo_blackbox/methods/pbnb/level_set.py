"""What ``pbnb`` reports as ``results.blackbox.level_set``."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo_blackbox.methods.contract import Region


@dataclass(frozen=True)
class Iteration:
    """A completed iteration.

    It held ``points_per_region`` points (N) in each of ``n_regions`` regions, with
    ``replications`` calls (R) at each, and left ``volume_ratio`` of the space. ``n_points``
    counts the points drawn since the start, and ``n_samples`` is the history's length.
    """

    points_per_region: int
    replications: int
    n_regions: int
    volume_ratio: float
    n_points: int
    n_samples: int


@dataclass(frozen=True)
class LevelSet:
    """The regions that remain, and how they relate to the best share ``delta`` of the space.

    Attributes:
        regions: The regions that were not pruned.
        volume_ratio: The share of the space that they hold.
        ranges: For each searched variable's name, its least and greatest value in them.
        delta: The share of the space that makes the level set.
        probability: A lower bound on the probability that the regions meet the level set.
        incumbent_probability: The same for the incumbent of the last completed iteration; with
            noise it supposes that this improved on the one before. None before the first.
        guarantee_reached: Whether an iteration was completed, as the paper's bounds require.
        complete: Whether no region that remains can be branched.
        iterations: The completed iterations.
    """

    regions: tuple[Region, ...] = field(repr=False)
    volume_ratio: float
    ranges: dict[str, tuple[float, float]]
    delta: float
    probability: float
    incumbent_probability: float | None
    guarantee_reached: bool
    complete: bool
    iterations: tuple[Iteration, ...] = field(repr=False)
