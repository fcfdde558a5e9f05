"""Steps 0 to 5 of Zabinsky, Wang, Prasetio, Ghate and Yen, and the level set that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_blackbox.domains import integer, one_of, option, real
from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.pbnb.sampling import Pool, Records, Sampler
from pyomo_blackbox.model.variables import Listed, distinct, values_at
from pyomo_blackbox.search.interface import Context, Ending, Method, Proposals, Region, Report


@dataclass(frozen=True)
class PbnbOptions:
    """The options of ``pbnb``."""

    alpha: float = option(
        0.25, real(0, 1, strict=True), "The error rate α in the probability bounds."
    )
    delta: float = option(
        0.1,
        real(0, 1, strict=True),
        "The closeness δ: the level set is this share of the space, where the objective is best.",
    )
    branches: int = option(3, integer(2), "The number M of parts that a region is cut into.")
    alpha_schedule: str = option(
        "halved",
        one_of("halved", "fixed"),
        "The error rate of iteration k: α / 2^k, or α / `max_iterations` throughout.",
    )
    max_iterations: int | None = option(
        None,
        integer(1),
        "The limit K₀ on iterations. Default: as many as make every region unbranchable.",
    )
    min_diameter: float = option(
        0.01,
        real(0, 1, strict=True),
        "A region is unbranchable once each integer has one value, and its diagonal in the "
        "continuous variables is below this share of the whole space's.",
    )


@dataclass(frozen=True)
class Guarantees:
    """Sample sizes and probability bounds, from sections 2 and 3 of the paper.

    What iteration k must sample, and what follows. ``max_iterations`` is K₀.
    """

    options: PbnbOptions
    max_iterations: int
    noisy: bool

    def _log_alpha(self, k: int) -> float:
        """ln α_k. In a deep tree α_k itself would underflow."""
        if self.options.alpha_schedule == "fixed":
            return math.log(self.options.alpha / self.max_iterations)
        return math.log(self.options.alpha) - k * math.log(2)

    def points(self, k: int) -> int:
        """N_k of step 1: the points in each region."""
        return _ceiling(self._log_alpha(k) / math.log1p(-self.options.delta))

    def replications(self, k: int, n_regions: int) -> int:
        """R_k of step 1: the calls at each point."""
        if not self.noisy:
            return 1
        rivals = max(n_regions - 1, 1)
        return _ceiling((self._log_alpha(k) - math.log(2 * rivals)) / math.log(0.5))

    def level_set_probability(self) -> float:
        """That the remaining regions meet the level set: theorem 3, or proposition 2."""
        return max(0.0, 1 - (2 if self.noisy else 1) * self.options.alpha)

    def incumbent_probability(self, k: int) -> float:
        """That the incumbent of iteration k is in the level set: theorem 5, or lemma 1."""
        alpha = self.options.alpha
        return max(0.0, 1 - 2 * alpha - math.exp(self._log_alpha(k))) if self.noisy else 1 - alpha

    def sample_probability(self, count: float) -> float:
        """That one of so many uniform points is in the level set: equation (8)."""
        return 1 - (1 - self.options.delta) ** count


def _ceiling(number: float) -> int:
    """Rounding errors must not lift a whole number to the next."""
    return max(1, math.ceil(number - 1e-9))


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
        ranges: For each searched variable's name, its least and greatest value in them; for a
            category, the options that remain.
        delta: The share of the space that makes the level set.
        probability: A lower bound on the probability that the regions meet the level set.
        incumbent_probability: The same for the incumbent of the last completed iteration. None
            before the first and, with noise, unless that point was shown to be a new record.
        guarantee_reached: Whether an iteration was completed, as the paper's bounds require.
        complete: Whether no region that remains can be branched.
        iterations: The completed iterations.
    """

    regions: tuple[Region, ...] = field(repr=False)
    volume_ratio: float
    ranges: dict[str, tuple[Any, ...]]
    delta: float
    probability: float
    incumbent_probability: float | None
    guarantee_reached: bool
    complete: bool
    iterations: tuple[Iteration, ...] = field(repr=False)


def ranges_of(boxes: Sequence[Box]) -> dict[str, tuple[Any, ...]]:
    """``LevelSet.ranges`` of these regions."""
    if not boxes:
        return {}
    sides = np.array([box.bounds for box in boxes]).transpose(2, 0, 1)
    ranges = {}
    for axis, ends in zip(boxes[0].space.axes, sides):
        if not isinstance(axis, Listed):
            low, high = (axis.values(float(end))[axis.name] for end in (ends.min(), ends.max()))
            ranges[axis.name] = low, high
            continue
        options = {
            i for low, high in np.unique(ends.astype(int), axis=0) for i in range(low, high + 1)
        }
        for name, column in axis.columns.items():
            values = values_at(column, options)
            is_text = any(isinstance(value, str) for value in distinct(column))
            ranges[name] = tuple(values) if is_text else (min(values), max(values))
    return ranges


_CANDIDATES = 5


class Pbnb(Method):
    """Probabilistic branch and bound: sample the regions, prune by order statistics, branch."""

    name = "pbnb"
    summary = "Probabilistic branch and bound, which maps the best region of a cheap, noisy model"
    Options = PbnbOptions
    max_variables = 1000

    def __init__(self, context: Context, options: PbnbOptions) -> None:
        super().__init__(context, options)
        self._contending = [Box.whole(context.space)]
        self._pruned: list[Box] = []
        self._pool = Pool(context.samples)
        self._sampler = Sampler(context, self._pool)
        self._iterations: list[Iteration] = []
        self._records = Records()
        self._guarantees = Guarantees(
            options, options.max_iterations or self._depth(), context.noisy
        )

    @staticmethod
    def default_budget(n_variables: int) -> int:
        return 100_000

    def propose(self) -> Proposals:
        guarantees, sampler = self._guarantees, self._sampler
        self._branch()
        for k in range(1, guarantees.max_iterations + 1):
            n_regions = len(self._contending)
            if not n_regions:
                break
            points, replications = guarantees.points(k), guarantees.replications(k, n_regions)
            yield from sampler.draw(self._contending, points)
            sampler.adopt_incumbent(self._contending)
            yield from sampler.replicate(replications)
            self._records.update(self._pool, k)
            self._prune()
            self._branch()
            progress = self._volume_ratio(), sampler.n_points, len(self.context.samples)
            self._iterations.append(Iteration(points, replications, n_regions, *progress))
            if self._contending and self._complete():
                return Ending(True, "no remaining region can be branched")
        if not self._contending:
            return Ending(False, "the constraints rule out every region")
        return Ending(False, "the limit on iterations was reached")

    def _prune(self) -> None:
        """Step 2: drop a region if its best point's best call loses to the incumbent's worst."""
        pool = self._pool
        estimates = pool.estimates()
        if not np.isfinite(estimates.mean).any():
            return
        ranked = np.argsort(estimates.mean, kind="stable")
        regions, positions = np.unique(pool.region[ranked], return_index=True)
        least = np.full(len(self._contending), np.inf)
        least[regions] = estimates.least[ranked[positions]]
        kept = least <= estimates.greatest[ranked[0]]
        self._pruned += [box for box, keep in zip(self._contending, kept) if not keep]
        self._contending = [box for box, keep in zip(self._contending, kept) if keep]
        pool.regroup(np.where(kept, np.cumsum(kept) - 1, -1)[pool.region])

    def _branch(self) -> None:
        """Steps 3 and 4: cut each branchable region, whose parts inherit its points."""
        pool, context = self._pool, self.context
        contending: list[Box] = []
        regions = np.full(len(pool), -1)
        for box, members in zip(self._contending, pool.by_region(len(self._contending))):
            axis = self._axis(box)
            if axis is None:
                regions[members] = len(contending)
                contending.append(box)
                continue
            coordinates = context.samples.points[pool.first[members], axis]
            for part in box.split(axis, self.options.branches):
                if context.constraints.rules_out(*part.bounds):
                    self._pruned.append(part)
                    continue
                inside = (part.lower[axis] <= coordinates) & (coordinates <= part.upper[axis])
                regions[members[inside]] = len(contending)
                contending.append(part)
        self._contending = contending
        pool.regroup(regions)

    def _axis(self, box: Box) -> int | None:
        """The longest side that can be cut, or None for an unbranchable region."""
        shares = box.shares[~box.space.discrete]
        wide = shares @ shares >= self.options.min_diameter**2 * len(shares)
        sides = box.divisible & (box.space.discrete | wide)
        return box.longest_side(sides) if sides.any() else None

    def _depth(self) -> int:
        """The iterations after which no region is branchable; the first part is the largest."""
        box, cuts = Box.whole(self.context.space), 0
        while (axis := self._axis(box)) is not None:
            box, cuts = box.split(axis, self.options.branches)[0], cuts + 1
        # Step 0 makes the first cut.
        return max(cuts - 1, 1)

    def _complete(self) -> bool:
        """Step 5."""
        return all(self._axis(box) is None for box in self._contending)

    def _volume_ratio(self) -> float:
        if not self._pruned:
            return 1.0
        return math.fsum(box.volume_ratio for box in self._contending)

    def _exhausted(self) -> bool:
        return self.context.problem.is_exhausted(self.context.samples)

    def _finish_on_known_points(self) -> None:
        """The loop ends a run once every point is known; the tree needs no calls to follow."""
        samples = self.context.samples
        self._contending, self._pruned = [Box.whole(self.context.space)], []
        self._pool = Pool(samples)
        self._pool.add_points(np.arange(len(samples)), np.zeros(len(samples), dtype=int))
        while not self._complete():
            self._branch()
            self._prune()

    def report(self) -> Report:
        if self._exhausted():
            self._finish_on_known_points()
        level_set = self._level_set()
        pruned = [box.region(pruned=True) for box in self._pruned]
        return Report(
            regions=[*level_set.regions, *pruned],
            candidates=self._candidates(),
            details={"level_set": level_set},
            notes=self._notes(level_set),
        )

    def _level_set(self) -> LevelSet:
        guarantees, boxes, done = self._guarantees, self._contending, len(self._iterations)
        # Until the first iteration ends, nothing feasible has been pruned.
        probability, incumbent_probability = 1.0, None
        if self._exhausted():
            incumbent_probability = 1.0
        elif done:
            probability = guarantees.level_set_probability()
            record = self._records.iteration if self.context.noisy else done
            incumbent_probability = guarantees.incumbent_probability(record) if record else None
        reached = self._exhausted() or bool(done)
        return LevelSet(
            regions=tuple(box.region(pruned=False) for box in boxes),
            volume_ratio=self._volume_ratio(),
            ranges=ranges_of(boxes),
            delta=self.options.delta,
            probability=probability,
            incumbent_probability=incumbent_probability,
            guarantee_reached=reached,
            complete=reached and self._complete(),
            iterations=tuple(self._iterations),
        )

    def _candidates(self) -> list[np.ndarray]:
        """The best means, each with a handicap for luck that shrinks with its replications."""
        estimates, counts = self._pool.estimates(), self._pool.successes()
        usable = np.flatnonzero(np.isfinite(estimates.mean))
        replicated = usable[counts[usable] > 1]
        spreads = estimates.greatest[replicated] - estimates.least[replicated]
        luck = np.median(spreads) / 2 if len(replicated) else 0.0
        scores = estimates.mean[usable] + luck / np.sqrt(counts[usable])
        return list(self._pool.points(usable[np.argsort(scores, kind="stable")[:_CANDIDATES]]))

    def _notes(self, level_set: LevelSet) -> list[str]:
        if not self._contending:
            return []
        best_share = f"the best {100 * level_set.delta:g} % of the space"
        if level_set.guarantee_reached:
            notes = [
                f"The regions that remain hold {100 * level_set.volume_ratio:.3g} % of the space, "
                f"and meet {best_share} with probability at least {level_set.probability:.3g}."
            ]
            if not level_set.complete:
                notes.append(
                    "The guarantee for regions of the smallest size was not reached: this one "
                    f"rests on the iterations that were completed ({len(self._iterations)})."
                )
        else:
            n_regions = len(self._contending)
            calls = self._guarantees.points(1) * self._guarantees.replications(1, n_regions)
            notes = [
                "The guarantee was not reached: the first iteration takes up to "
                f"{calls * n_regions} calls, and no region is pruned on samples before it ends.",
                f"What holds is that some sampled point is in {best_share} with probability at "
                f"least {self._sample_probability():.3g}.",
            ]
        if self._sampler.n_skipped:
            notes.append(
                f"{self._sampler.n_skipped} points among failed ones were not simulated: the "
                "probabilities assume that they would have failed too."
            )
        if not self._sampler.uniform:
            notes.append(
                "Points were projected onto the constraints and so are not uniform: "
                "the probabilities are approximate."
            )
        return notes

    def _sample_probability(self) -> float:
        """Lemma 1 for points that are spread over regions: the thinnest cover counts."""
        draws = self._sampler.draws(len(self._contending))
        if self.context.constraints.present:
            # The regions' shares of the feasible set are not known.
            return self._guarantees.sample_probability(int(draws.min()))
        shares = np.array([box.volume_ratio for box in self._contending])
        return self._guarantees.sample_probability(float((draws / shares).min()))
