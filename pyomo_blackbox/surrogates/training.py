"""Keeping a black box's surrogate up to date: which calls each fit gets, and when it is tuned."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.surrogates.black_box import BlackBoxSurrogate
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.jumps import Jump, find_outliers, remove_jumps, usual_changes
from pyomo_blackbox.surrogates.likelihood import Tuning
from pyomo_blackbox.surrogates.measurements import merged
from pyomo_blackbox.surrogates.noise import Heteroscedastic, Interpolation
from pyomo_blackbox.surrogates.transforms import (
    IDENTITY,
    Candidates,
    InputTransform,
    box_cox,
    identity,
    log_link,
)

# A fit takes cubic time in its rows, and tuning takes many fits.
_USUAL_ROWS, _MOST_ROWS, _NOISY_TUNING_ROWS, _MOST_NOISY_CALLS = 90, 300, 100, 20_000
_MOST_SEPARATE_OUTPUTS = 24
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fall evenly on the unit interval.

# The number of an input transform, and what gives the candidate output transforms.
_Variant = tuple[int, Callable[[np.ndarray], Candidates]]


@dataclass
class RefitSchedule:
    """Says when hyperparameters are tuned, from the share of a training set that is new.

    They are improved once the share ``retune`` is new, and compete with a cold start, since the
    likelihood has local optima, once more than the share ``restart`` is.
    """

    retune: float
    restart: float = math.inf
    _tuned_at: int = 0
    _restarted_at: int = 0

    def next_tuning(self, n_calls: int, size: int) -> Tuning:
        """Return what a fit to ``size`` of the ``n_calls`` calls so far does, and note it as done.

        A fit with no new call is around another centre, and is tuned.
        """
        if 0 < n_calls - self._tuned_at < int(self.retune * size):
            return Tuning.KEEP
        self._tuned_at = n_calls
        if n_calls - self._restarted_at > self.restart * size:
            self._restarted_at = n_calls
            return Tuning.RESTART
        return Tuning.IMPROVE


class OwnCalls(NamedTuple):
    """Which pooled calls are one black box's own, and how many of its inputs vary.

    Its nearest own calls are always used: the others' may say nothing of a variable they share.
    """

    is_own: np.ndarray
    n_inputs: int


def output_groups(count: int) -> list[np.ndarray]:
    """Return the positions of the outputs that may share a process, and so one factorization.

    A cost, a purity and a temperature seldom vary alike, so a few outputs get a process each.
    Many are taken for a profile, whose points do.
    """
    is_shared = count > _MOST_SEPARATE_OUTPUTS or not PARAMETERS.gp_per_output
    return [np.arange(count)] if is_shared else list(np.arange(count)[:, None])


def split_by_missing(
    groups: Sequence[np.ndarray], missing: np.ndarray
) -> Iterator[tuple[int, ...]]:
    """Yield the groups of outputs, split so that the outputs of each lack the same calls."""
    is_complete = not missing.any()
    for group in groups:
        if is_complete:
            yield tuple(group.tolist())
        else:
            patterns = np.unique(missing[:, group], axis=1, return_inverse=True)[1].ravel()
            yield from (tuple(group[patterns == k].tolist()) for k in np.unique(patterns))


class BlackBoxTrainer:
    """Fits successive surrogates of one black box, each warm-started from the last.

    Args:
        groups: The outputs that share a process, as long as the same calls lack them.
        noisy: Whether calls at equal inputs may differ.
    """

    def __init__(self, groups: Sequence[np.ndarray], noisy: bool) -> None:
        self._groups, self._noisy = groups, noisy
        self._trainers: dict[tuple[int, ...], _ProcessTrainer] = {}

    def fork(self) -> BlackBoxTrainer:
        """Return a trainer that starts from this one's hyperparameters, and goes its own way."""
        other = BlackBoxTrainer(self._groups, self._noisy)
        other._trainers = {columns: each.fork() for columns, each in self._trainers.items()}
        return other

    def fit(
        self,
        calls: TrainingSet,
        transforms: Sequence[InputTransform],
        tuning: Tuning = Tuning.IMPROVE,
        own: OwnCalls | None = None,
    ) -> BlackBoxSurrogate | None:
        """Return the surrogate around the transforms' centre, or None if an output has no value.

        Args:
            calls: One row a call, oldest first. A NaN is left out of that output's training alone.
            transforms: The input transforms to choose among, the linear one first.
            tuning: With ``KEEP``, hyperparameters are not tuned even if that is due.
            own: Given if the calls are pooled.
        """
        missing = np.isnan(calls.outputs)
        if missing.all(axis=0).any():
            return None
        self._trainers = {
            columns: self._trainers.get(columns) or _ProcessTrainer(self._noisy)
            for columns in split_by_missing(self._groups, missing)
        }
        sets = self._training_sets(calls, transforms[0], own)
        surrogate = self._surrogate(
            [each.fit(data, transforms, tuning, part) for each, data, part in sets]
        )
        for (position, *_), trainer in self._trainers.items():
            surrogate.jumps += [(position, jump) for jump in trainer.jumps]
        return surrogate

    def condition(
        self, calls: TrainingSet, linear: InputTransform, own: OwnCalls
    ) -> BlackBoxSurrogate | None:
        """Return a surrogate with the last fit's hyperparameters, on all or some of its calls,
        around the centre of ``linear``. None if an output has no value."""
        if np.isnan(calls.outputs).all(axis=0).any():
            return None
        sets = self._training_sets(calls, linear, own)
        return self._surrogate([each.condition(data, linear, part) for each, data, part in sets])

    def _training_sets(
        self, calls: TrainingSet, linear: InputTransform, own: OwnCalls | None
    ) -> Iterator[tuple[_ProcessTrainer, TrainingSet, OwnCalls | None]]:
        """Yield each trainer with the calls that have its outputs, replicates merged."""
        if self._noisy and len(calls) > _MOST_NOISY_CALLS:
            distances = (linear(calls.inputs) ** 2).sum(axis=1)
            calls = calls[np.sort(np.argsort(distances)[:_MOST_NOISY_CALLS])]
        is_known, prepared = ~np.isnan(calls.outputs), {}
        for columns, trainer in self._trainers.items():
            rows = is_known[:, columns[0]]
            if self._noisy and calls.errors.size:  # Each output has its own weights.
                yield trainer, merged(calls[rows].of_outputs(np.array(columns))), None
                continue
            if (key := rows.tobytes()) not in prepared:
                prepared[key] = merged(calls[rows]) if self._noisy else calls[rows]
            part = None if own is None or self._noisy else own._replace(is_own=own.is_own[rows])
            yield trainer, prepared[key].of_outputs(np.array(columns)), part

    def _surrogate(self, processes: list[GaussianProcess]) -> BlackBoxSurrogate:
        return BlackBoxSurrogate(processes, [np.array(columns) for columns in self._trainers])


class _ProcessTrainer:
    """Fits the successive processes of one group of outputs.

    It keeps the last process of each *variant*: an input transform with, under noise, a link.
    """

    def __init__(self, noisy: bool) -> None:
        self._noisy = noisy
        self._last: dict[_Variant, GaussianProcess] = {}
        self._lags: dict[_Variant, float] = {}
        self._best: _Variant | None = None
        self.jumps: list[Jump] = []
        self._schedule = (
            RefitSchedule(PARAMETERS.gp_regression_retune_share, PARAMETERS.gp_noisy_restart_share)
            if noisy
            else RefitSchedule(PARAMETERS.gp_retune_share, PARAMETERS.gp_restart_share)
        )

    def fork(self) -> _ProcessTrainer:
        other = copy.copy(self)
        other._last, other._schedule = dict(self._last), replace(self._schedule, _tuned_at=0)
        return other

    def fit(
        self,
        data: TrainingSet,
        transforms: Sequence[InputTransform],
        tuning: Tuning,
        own: OwnCalls | None,
    ) -> GaussianProcess:
        """Return the likeliest process over the variants that are due."""
        # An output whose replicates have never differed is exact, whatever was declared.
        is_noisy = self._noisy and bool(data.counts.max() == 1 or data.scatter.any())
        distances, n_calls = self._distances(data.inputs, transforms[0]), int(data.counts.sum())
        rows = _training_rows(data, distances, is_noisy, own)
        # Pooled calls are in no order of time, so none is the latest.
        error = np.inf if is_noisy or own else self._latest_error(data)
        may_skip = PARAMETERS.gp_skip_tuning_if_predicted
        if tuning is not Tuning.KEEP and not (may_skip and error <= PARAMETERS.gp_predicted_error):
            tuning = self._schedule.next_tuning(n_calls, n_calls if self._noisy else len(rows))
        else:
            tuning = Tuning.KEEP
        may_jump = PARAMETERS.gp_jumps and (bool(self.jumps) or error > PARAMETERS.jump_surprise)
        near, self.jumps = data[rows], []
        if not is_noisy:
            near = self._smoothed(near, distances[rows], transforms[0] if may_jump else None)
        subset = near
        variants = self._due_variants(near, len(transforms), is_noisy, tuning)
        if is_noisy and (tuning is not Tuning.KEEP or len(variants) > 1):
            most = max(_NOISY_TUNING_ROWS, 12 * data.inputs.shape[1])
            subset = data[_thinned(data, distances, most)] if most < len(near) else near
        for variant in variants:
            self._last[variant] = self._fit_variant(variant, subset, transforms[variant[0]], tuning)
        self._best = min(variants, key=lambda variant: self._last[variant].posterior.cost)
        best = self._last[self._best]
        self._lags |= {v: self._last[v].posterior.cost - best.posterior.cost for v in variants}
        return best if subset is near else best.refit(near, tuning=Tuning.KEEP)

    def condition(
        self, data: TrainingSet, linear: InputTransform, own: OwnCalls | None
    ) -> GaussianProcess:
        """Return the last best process on other calls, around the centre of ``linear``."""
        assert self._best is not None
        last, distances = self._last[self._best], self._distances(data.inputs, linear)
        rows = _training_rows(data, distances, not last.noise.is_exact, own)
        transform = replace(last.input_transform, centre=linear.centre)
        return last.refit(data[rows], transform, Tuning.KEEP)

    def _smoothed(
        self, near: TrainingSet, distances: np.ndarray, linear: InputTransform | None
    ) -> TrainingSet:
        """Return exact calls, nearest first, without outliers and jumps. Those go into ``jumps``.

        Jumps are sought only if the ``linear`` transform is given.
        """
        usual, is_single = usual_changes(near.outputs, distances), near.outputs.shape[1] == 1
        if is_single and (is_outlier := find_outliers(near.outputs[:, 0], usual[:, 0])).any():
            height = near.outputs[is_outlier][0, 0] - near.outputs[0, 0]
            self.jumps.append(Jump(float(height), near.inputs, is_outlier))
            near, usual = near[~is_outlier], usual[~is_outlier]
        # A call at a pole would dwarf all others under any transform. It need only be very large.
        outputs, most = near.outputs, PARAMETERS.gp_pole_ratio * usual
        outputs = np.clip(outputs, outputs[0] - most, outputs[0] + most)
        if is_single and linear is not None:
            smooth, jumps = remove_jumps(near.inputs, linear(near.inputs), outputs[:, 0])
            outputs, self.jumps = smooth[:, None], self.jumps + jumps
        return replace(near, outputs=outputs)

    def _due_variants(
        self, data: TrainingSet, n_transforms: int, is_noisy: bool, tuning: Tuning
    ) -> list[_Variant]:
        """Return the variants that compete in this fit.

        An exact one sits out a number of fits in proportion to its likelihood's lag behind the
        best. Noisy ones seldom differ by so much, and compete only at a restart.
        """
        links: list[Callable[[np.ndarray], Candidates]] = [identity if is_noisy else box_cox]
        if is_noisy and (log_link(data.outputs).transforms.power != IDENTITY).any():
            links += [log_link] * PARAMETERS.gp_output_transforms
        variants = [(number, link) for number in range(n_transforms) for link in links]
        if is_noisy:
            is_settled = tuning is not Tuning.RESTART and self._best in variants
            return [variant for variant in variants if variant == self._best or not is_settled]
        lags = np.array([self._lags.get(variant, 0.0) for variant in variants])
        self._lags = dict(zip(variants, lags - lags.min() - PARAMETERS.gp_catching_up))
        skips = PARAMETERS.gp_skip_lagging_transforms
        return [variant for variant in variants if self._lags[variant] <= 0 or not skips]

    def _fit_variant(
        self, variant: _Variant, data: TrainingSet, transform: InputTransform, tuning: Tuning
    ) -> GaussianProcess:
        if variant in self._last:
            return self._last[variant].refit(data, transform, tuning)
        link = variant[1]
        noise = Interpolation() if link is box_cox else Heteroscedastic()
        return GaussianProcess(
            data, transform, has_trend=PARAMETERS.gp_trend, noise=noise, output_transforms=link
        )

    def _latest_error(self, data: TrainingSet) -> float:
        """Return the last process's error at the latest call, over its change from the centre."""
        if self._best is None:
            return np.inf
        last, outputs = self._last[self._best], data.outputs[-1]
        at_centre, predicted = last.predict(
            np.array([last.input_transform.centre, data.inputs[-1]])
        )
        errors, changes = np.abs(outputs - predicted), np.abs(outputs - at_centre)
        return float((errors / np.maximum(changes, 1e-100 * errors + 1e-300)).max())

    def _distances(self, inputs: np.ndarray, linear: InputTransform) -> np.ndarray:
        """Return the squared distances from the centre, in the last best process's metric."""
        if self._best is None or not PARAMETERS.gp_nearest_by_metric:
            scaled = linear(inputs)
        else:
            last = self._last[self._best]
            x = replace(last.input_transform, centre=linear.centre)(inputs)
            scaled = last.kernel.scale(x, last.metric)
        return (scaled * scaled).sum(axis=1)


def _training_rows(
    data: TrainingSet, distances: np.ndarray, is_noisy: bool, own: OwnCalls | None
) -> np.ndarray:
    """Return the rows that a process is fitted to, nearest first."""
    if is_noisy:
        return _thinned(data, distances, _MOST_ROWS)
    order, count = np.argsort(distances, kind="stable"), _n_exact_rows(data.inputs.shape[1])
    if own is None:
        return order[:count]
    is_own = own.is_own[order]
    is_kept = is_own & (np.cumsum(is_own) <= _n_exact_rows(own.n_inputs))
    return order[is_kept | (~is_own & (np.cumsum(~is_own) <= count))]


def _n_exact_rows(n: int) -> int:
    """Return twice the terms of a quadratic in n inputs; in many inputs, barely more than once."""
    most = max(_USUAL_ROWS, min((n + 1) * (n + 4) // 2, _MOST_ROWS))
    return max(min((n + 1) * (n + 2) + 6, most), 2 * n + 2)


def _thinned(data: TrainingSet, distances: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many rows, nearest first: the near and heavy ones, ever fewer others."""
    order = np.argsort(distances, kind="stable")
    if len(order) <= most:
        return order
    priorities = np.arange(1, len(order) + 1) * ((order + 1) * _GOLDEN % 1) / data.weights[order]
    return order[np.sort(np.argsort(priorities, kind="stable")[:most])]
