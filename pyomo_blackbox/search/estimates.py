"""Estimates from replicated noisy calls: their mean, and whether the model holds there."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, fdtri

from pyomo_blackbox.model import Problem, Samples
from pyomo_blackbox.model.inner_problem import n_unmatched
from pyomo_blackbox.model.uncertainty import Reconciliation

_USUAL, _POSSIBLE = 0.95, 0.999  # Quantiles of the errors that noise alone would cause.
_ENOUGH_FREEDOM = 10  # With fewer degrees, a deviation borrows from repeated calls nearby.
_MOST_SHIFTS = 8


class Verdict(enum.IntEnum):
    """Whether the mean outputs meet the constraints, best first."""

    # The mean outputs meet each inequality, and each equality to within its usual error.
    HOLDS = enum.auto()
    # They miss a constraint by more than that, but by no more than noise can explain.
    DOUBTFUL = enum.auto()
    BROKEN = enum.auto()


@dataclass(frozen=True)
class Estimate:
    """The model at the mean ``state`` of the ``replicates``, whose own states are ``states``.

    If some were measurements, the mean is weighted, and ``errors`` has its standard errors.
    """

    replicates: np.ndarray
    states: np.ndarray
    state: list[float]
    inner: np.ndarray | None
    objective: float
    violation: float
    verdict: Verdict
    errors: np.ndarray | None = None


def has_noisy_limits(problem: Problem) -> bool:
    """Whether outputs decide if a point is feasible. An arc between black boxes does not."""
    algebra, inner = problem.algebra, set(problem.inner_problem.indices)
    simulated = algebra.outputs.union(problem.sequence.following)
    return problem.has_recycle or any(
        not row.is_equality or not inner.isdisjoint(row.variables)
        for row in algebra.rows
        if not simulated.isdisjoint(row.variables)
    )


def deviations(values: np.ndarray) -> np.ndarray:
    """Return the sample deviation of each column: exactly zero where all values are equal."""
    return (values - values[0]).std(axis=0, ddof=min(len(values) - 1, 1))


class Estimator:
    """Makes estimates. ``is_limited`` says that noise can decide whether a point is feasible."""

    def __init__(self, problem: Problem, samples: Samples) -> None:
        self._problem, self._samples = problem, samples
        self.is_limited = has_noisy_limits(problem)

    def estimate(self, replicates: np.ndarray) -> Estimate:
        states = self._states(replicates)
        if (weighted := self._weighted_mean(replicates, states)) is not None:
            estimate = self._judge(replicates, states, weighted[0].tolist())
            return replace(estimate, errors=weighted[1])
        state = (states[0] + (states - states[0]).mean(axis=0)).tolist()
        return self._judge(replicates, states, state)

    def survives(self, estimate: Estimate, share: float) -> bool:
        """Whether it would hold with any output off by this share of one call's deviation."""
        if estimate.verdict is not Verdict.HOLDS or not self.is_limited:
            return estimate.verdict is Verdict.HOLDS
        for shift in self._shifts(share * self._deviations(estimate.replicates, estimate.states)):
            state = (estimate.state + shift).tolist()
            for box in self._problem.boxes:
                box.inputs(state)  # Moves the inputs that follow from outputs.
            if not self._limits_can_hold(state, estimate):
                return False
        return True

    def _limits_can_hold(self, state: list[float], estimate: Estimate) -> bool:
        """Whether the inequalities can hold. Equalities get any correction that they need."""
        problem = self._problem
        if problem.inner_problem.solve(state, estimate.inner, False).violation <= problem.tolerance:
            return True
        if not problem.has_recycle:
            return False
        errors = self._deviations(estimate.replicates, estimate.states)
        return (
            self._reconciliation.solve(state, errors, self._start(estimate.inner), False)
            is not None
        )

    def _shifts(self, sizes: np.ndarray) -> np.ndarray:
        """Return shifts of each noisy output up and down; of many, all at once in a few ways."""
        slots = np.arange(len(sizes))
        noisy = [s for box in self._problem.boxes for s in slots[box.outputs] if sizes[s]]
        signs = np.eye(len(noisy))
        if len(noisy) > _MOST_SHIFTS:
            signs = (-1.0) ** (np.arange(len(noisy)) >> np.array([[0], [1], [2], [30]]))
        shifts = np.zeros((len(signs), len(sizes)))
        shifts[:, noisy] = signs * sizes[noisy]
        return np.vstack([shifts, -shifts])

    def _states(self, replicates: np.ndarray) -> np.ndarray:
        return np.array(
            [self._samples.state(self._problem.sequence, i) for i in replicates.tolist()]
        )

    def _weighted_mean(
        self, replicates: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the mean state by inverse variances, and its errors; None without measurements.

        What follows from a measured output takes its weights. Stated errors give that of the mean,
        unless the calls scatter far more than they allow.
        """
        sequence, count = self._problem.sequence, len(replicates)
        if not any(box.calls.measured for box in sequence.boxes):
            return None
        stated = np.array([self._samples.stated_errors(sequence, i) for i in replicates.tolist()])
        if np.isnan(stated).all():
            return None
        weights, known = np.ones(states.shape), np.zeros(states.shape[1])
        for box in sequence.boxes:
            for link in box.links:
                weights[:, link.target] = weights[:, link.source]
                weights[:, box.outputs] *= weights[:, [link.source]]
            for slot in range(box.outputs.start, box.outputs.stop):
                if not np.isnan(stated[:, slot]).all():
                    weights[:, slot], known[slot] = _weights(states[:, slot], stated[:, slot])
        shares = weights / weights.sum(axis=0)
        mean = states[0] + (shares * (states - states[0])).sum(axis=0)
        seen = np.sqrt((shares * (states - mean) ** 2).sum(axis=0) / max(count - 1, 1))
        most = math.sqrt(chdtri(count - 1, 1 - _POSSIBLE) / (count - 1)) if count > 1 else 0.0
        return mean, np.where(seen > most * known, seen, known)

    def _judge(self, replicates: np.ndarray, states: np.ndarray, state: list[float]) -> Estimate:
        problem = self._problem
        objective, violation, inner = problem.inner_problem.solve(state, simulated=False)
        if violation <= problem.tolerance and math.isfinite(objective):
            return Estimate(replicates, states, state, inner, objective, violation, Verdict.HOLDS)
        errors = self._deviations(replicates, states) / math.sqrt(len(replicates))
        for lenient in (False, True)[not self._n_equalities :] if errors.any() else ():
            found = self._reconciliation.solve(state, errors, self._start(inner), lenient)
            if found is None:
                continue
            count = self._n_equalities + lenient
            chance = fdtri(count, max(len(replicates) - 1, _ENOUGH_FREEDOM), [_USUAL, _POSSIBLE])
            rank = int((found.chi_square > count * chance).sum()) + lenient
            judged = problem.inner_problem.evaluate(
                state, found.inner if len(found.inner) else None
            )
            if rank < 2 and math.isfinite(judged.objective):
                verdict = Verdict.DOUBTFUL if rank else Verdict.HOLDS
                return Estimate(replicates, states, state, judged.inner, *judged[:2], verdict)
        return Estimate(replicates, states, state, inner, objective, violation, Verdict.BROKEN)

    def _start(self, inner: np.ndarray | None) -> np.ndarray:
        return self._problem.inner_problem.start if inner is None else inner

    @cached_property
    def _reconciliation(self) -> Reconciliation:
        return Reconciliation(self._problem)

    @cached_property
    def _n_equalities(self) -> int:
        """The number of equalities on outputs that no other variable is free to meet."""
        problem, rows = self._problem, self._problem.algebra.rows
        free = [i for i in problem.inner_problem.indices if not problem.algebra.integer[i]]
        free += problem.sequence.following
        exact = [row for row in rows if problem.algebra.outputs.isdisjoint(row.variables)]
        return n_unmatched(rows, free) - n_unmatched(exact, free)

    def _deviations(self, replicates: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return one call's standard deviation, for each entry of the state."""
        samples, freedom = self._samples, len(replicates) - 1
        if (weighted := self._weighted_mean(replicates, states)) is not None:
            return weighted[1] * math.sqrt(len(replicates))
        squares = freedom * deviations(states) ** 2
        if freedom < _ENOUGH_FREEDOM:
            others = ~np.isnan(samples.objectives)
            others[replicates] = False
            first = np.where(others, samples.first_at_same_point, len(samples)).astype(int)
            repeated = np.flatnonzero(np.bincount(first)[: len(samples)] > 1)
            apart = self._problem.space.distances(
                samples.points[replicates[:1]], samples.points[repeated]
            )
            for point in repeated[np.argsort(apart[0], kind="stable")]:
                group = np.flatnonzero(first == point)[: 2 * _ENOUGH_FREEDOM]
                squares = squares + (len(group) - 1) * deviations(self._states(group)) ** 2
                if (freedom := freedom + len(group) - 1) >= _ENOUGH_FREEDOM:
                    break
        return np.sqrt(squares / max(freedom, 1))


def _weights(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the relative weights of replicates by their errors, and the error of that mean.

    Those whose error is NaN get their own deviation or, if they are few, the others' usual error.
    """
    is_plain = np.isnan(errors)
    usual = deviations(values[is_plain]) if is_plain.sum() > 2 else np.nanmedian(errors)
    errors = np.where(is_plain, usual, errors)
    if not (least := errors.min()):
        return (errors == 0) + 1e-100, 0.0
    weights = (least / errors) ** 2 + 1e-100
    return weights, float(least / math.sqrt(weights.sum()))


def mean_merit(samples: Samples, replicates: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean of samples' merits and its error, which is NaN if none is stated."""
    values = samples.values(replicates)
    errors = np.array([samples.errors.get(index, np.nan) for index in replicates.tolist()])
    if np.isnan(errors).all():
        return float(values.mean()), math.nan
    weights, error = _weights(values, errors)
    return float(weights @ values / weights.sum()), error


def ranked_groups(samples: Samples, most: int = 50, thinning: bool = False) -> list[np.ndarray]:
    """Return the successful samples of each point, best first by a mean that distrusts few calls.

    With ``thinning``, ever more points are skipped down the ranking. Its top is full of points
    that met a noisy limit by luck, and the safe ones lie further down.
    """
    values = samples.values()
    succeeded = ~np.isnan(values)
    first = samples.first_at_same_point.astype(np.int32)
    points = np.flatnonzero(np.bincount(first[succeeded]))
    if not len(points):
        return []
    values, group = values[succeeded], np.searchsorted(points, first[succeeded])
    counts = np.bincount(group)
    means = np.bincount(group, values) / counts
    values -= means[group]
    noise = math.sqrt(values @ values / max(len(values) - len(counts), 1))
    margins = 2 * noise / np.sqrt(counts)
    if samples.errors:
        members = np.flatnonzero(succeeded)[np.argsort(group, kind="stable")]
        for place, replicates in enumerate(np.split(members, np.cumsum(counts)[:-1])):
            means[place], error = mean_merit(samples, replicates)
            margins[place] = margins[place] if math.isnan(error) else 2 * error
    order = np.argsort(means + margins, kind="stable")
    if thinning:
        feasible = max(
            int(np.count_nonzero(np.bincount(first[samples.feasible]))), min(most, len(order))
        )
        order = order[np.unique(np.geomspace(1, feasible, most).astype(int)) - 1]
    return [np.flatnonzero(succeeded & (first == point)) for point in points[order[:most]]]


def replicates_at(samples: Samples, point: np.ndarray, since: int = 0) -> np.ndarray:
    """Return the successful samples at a point, from the index ``since`` on."""
    at_point = (samples.points[since:] == point).all(axis=1)
    return since + np.flatnonzero(at_point & ~np.isnan(samples.objectives[since:]))
