"""A black box's outputs anywhere in its range, with standard errors: an average of processes.

The search's surrogates are local, and its calls cluster at the optimum. One process that is fitted
to such calls is too sure of itself far from them. So several are fitted, each is weighted by how
well it predicts calls whose neighbours are withheld, and their disagreement counts as error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import softmax, stdtrit

from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.kernels import RATIONAL_QUADRATIC, Kernel, Matern, SquaredExponential
from pyomo_blackbox.surrogates.likelihood import NuggetPrior, Tuning
from pyomo_blackbox.surrogates.measurements import merged
from pyomo_blackbox.surrogates.noise import Heteroscedastic, Nugget
from pyomo_blackbox.surrogates.training import output_groups, split_by_missing
from pyomo_blackbox.surrogates.transforms import (
    IDENTITY,
    LOGARITHM,
    Candidates,
    InputTransform,
    OutputTransform,
    identity,
    log_link,
    spans_wide_range,
)

# The most rows to choose from, to condition on and to tune on. The last two are for one output.
_MOST_CALLS, _MOST_ROWS, _MOST_TUNING_ROWS = 20_000, 1000, 240
_CLOSEST = 1e-4  # Of the range: exact calls that are closer add only roundoff.
_MOST_TUNINGS, _LEAST_GAIN = 5, 0.1  # The gain is in nats.
_LARGEST_TREND = 1e8  # Its prior variance, in units of the stationary process's.
_FEWEST_TESTS, _MOST_TESTS = 5, 40
_WITHHELD_RADIUS = 0.7  # Of the median distance from a random point to the nearest call.
_SHARPNESS = 2.0  # A member's weight goes with this inverse power of its validation error.
_DISAGREEMENT = 2.0  # The members share their data, so their spread understates a common error.
_TINY = 1e-150

_EXACT = Nugget(
    NuggetPrior(np.array([1e-8, 1e-11]), np.full(2, 1e-11), np.array([1, 1e-11]), np.r_[0.2, 0])
)

_Links = Callable[[np.ndarray], Candidates]


class Ensemble:
    """Predicts all outputs of a black box, with the standard errors of their means.

    Args:
        calls: One row a call. A NaN is left out of that output's training alone.
        noisy: Whether calls at equal inputs may differ.
        ranges: The lower and the upper bounds of the inputs; infinite where they are unknown.
    """

    def __init__(self, calls: TrainingSet, noisy: bool, ranges: np.ndarray) -> None:
        missing, self._n_outputs = np.isnan(calls.outputs), calls.outputs.shape[1]
        groups = list(map(np.array, split_by_missing(output_groups(self._n_outputs), missing)))
        self._averages: list[tuple[np.ndarray, _Average]] = []
        designs: dict[bytes, _Design] = {}
        for columns in groups:
            if (rows := ~missing[:, columns[0]]).any() and calls.errors.size:
                own = _design(calls[rows].of_outputs(columns), noisy, ranges, len(groups))
                self._averages.append((columns, _Average(own, np.arange(len(columns)), noisy)))
            elif rows.any():
                if (key := rows.tobytes()) not in designs:
                    designs[key] = _design(calls[rows], noisy, ranges, len(groups))
                self._averages.append((columns, _Average(designs[key], columns, noisy)))

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and their errors, each of shape (rows, outputs).

        An error is infinite where the calls do not bound it. An output without any value is NaN.
        """
        means, errors = np.full((2, len(inputs), self._n_outputs), np.nan)
        for columns, average in self._averages:
            means[:, columns], errors[:, columns] = average.predict(inputs)
        return means, np.where(np.isnan(means + errors), np.inf, errors)


class _Design(NamedTuple):
    """Calls in space-filling order, with the input transforms to try, the linear one first.

    The first ``n_tuning`` rows tune the processes. Each of the first ``len(withheld)`` tests
    them, while the tuning rows in its entry of ``withheld`` are left out.
    """

    data: TrainingSet
    transforms: list[InputTransform]
    n_tuning: int
    withheld: list[np.ndarray]


def _design(calls: TrainingSet, noisy: bool, ranges: np.ndarray, n_fits: int) -> _Design:
    """Choose the rows for one of ``n_fits`` fits, which together take bounded time and memory."""
    data, n = merged(calls) if noisy else calls, calls.inputs.shape[1]
    if len(data) > _MOST_CALLS:
        shuffled = np.random.default_rng(0).permutation(len(data))
        data = data[shuffled[np.argsort(-data.counts[shuffled], kind="stable")[:_MOST_CALLS]]]
    transforms = _input_transforms(data.inputs, ranges)
    x, fewest = transforms[0](data.inputs), max(80, min(3 * n, _MOST_ROWS // 2))
    most = max(int(_MOST_ROWS / n_fits**0.5), fewest)
    order, gaps = _farthest_first(x, data.weights, most, 0.0 if noisy else _CLOSEST)
    n_tuning = min(max(int(_MOST_TUNING_ROWS / n_fits ** (1 / 3)), fewest), len(order))
    x = x[order[:n_tuning]]
    probes = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (200, n))
    gap = np.median(cdist(probes, x).min(axis=1))
    n_tests = np.clip((gaps > gap / 2).sum(), _FEWEST_TESTS, _MOST_TESTS)
    near = (np.flatnonzero(row <= _WITHHELD_RADIUS * gap) for row in cdist(x[:n_tests], x))
    withheld = [rows if len(rows) < len(x) - 1 else np.r_[k] for k, rows in enumerate(near)]
    return _Design(data[order], transforms, n_tuning, withheld)


def _input_transforms(inputs: np.ndarray, ranges: np.ndarray) -> list[InputTransform]:
    """Return transforms to a box of size one around the calls: linear, and with logarithms."""
    seen = np.array([inputs.min(axis=0), inputs.max(axis=0)])
    ranges = np.where(np.isfinite(ranges).all(axis=0) & (ranges[0] < ranges[1]), ranges, seen)
    is_wide = spans_wide_range(*ranges) & (seen[0] > 0)
    transforms = []
    for is_log in [np.zeros_like(is_wide), is_wide][: 1 + is_wide.any()]:
        (low, high), ends = (np.where(is_log, np.log(each), each) for each in (seen, ranges))
        width = np.where(ends[0] < ends[1], ends[1] - ends[0], np.abs(low) + (low == 0))
        scale = width * (((high - low) / width).max() or 1.0)
        middle = (low + high) / 2
        transforms.append(InputTransform(np.where(is_log, np.exp(middle), middle), scale, is_log))
    return transforms


def _farthest_first(
    x: np.ndarray, weights: np.ndarray, most: int, closest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows in the order of the greatest distance to all earlier ones, and those distances.

    Heavy rows come sooner. The order ends where the rest lie within ``closest`` of some row.
    """
    order: list[int] = []
    gaps, distances = [], np.full(len(x), np.inf)
    row, priorities = int(weights.argmax()), np.sqrt(weights)
    while len(order) < most and distances[row] > closest:
        order.append(row)
        gaps.append(distances[row])
        distances = np.minimum(distances, cdist(x[row, None], x)[0])
        row = int((distances * priorities).argmax())
    return np.array(order), np.array(gaps)


class _Noise(Heteroscedastic):
    """The noise of the calls alone: far ones count as much as near ones."""

    def factors(self, x: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return super().factors(x, latent) * np.array([[1.0], [0.0]])


class _Member(NamedTuple):
    """A process and, for each output, its validation loss, the factor that its deviations need,
    and the roundoff in its transformed values."""

    process: GaussianProcess
    loss: np.ndarray
    widening: np.ndarray
    roundoff: np.ndarray


class _Average:
    """The weighted processes of some outputs that share their calls."""

    def __init__(self, design: _Design, columns: np.ndarray, noisy: bool) -> None:
        self._data = data = design.data.of_outputs(columns)
        # An output whose replicates have never differed is exact, whatever was declared.
        self._is_noisy = noisy and bool(data.counts.max() == 1 or data.scatter.any())
        self._members: list[_Member] = []
        if not np.ptp(data.outputs, axis=0).any():
            return
        tuning, noise = data[np.arange(design.n_tuning)], _Noise() if self._is_noisy else _EXACT
        for kernel, has_trend, links in self._kinds(len(design.withheld)):
            for transform in design.transforms:
                parts = transform, kernel, has_trend, noise, links
                process = _tuned(partial(GaussianProcess, tuning, *parts))
                loss, widening = _validate(process, design.withheld)
                if len(tuning) < len(data):
                    process = process.refit(data, tuning=Tuning.KEEP)
                roundoff = 0 * loss if self._is_noisy else _roundoff(process)
                self._members.append(_Member(process, loss, widening, roundoff))

    def _kinds(self, n_spread: int) -> Iterator[tuple[Kernel, bool, _Links]]:
        """Yield each member's kernel, whether it has a trend, and its output transforms."""
        y, n = self._data.outputs, self._data.inputs.shape[1]
        # One length scale in common, and each input's departure from it.
        terms = np.array([np.zeros(n, dtype=int), 1 + np.arange(n)])
        prior = terms, np.r_[1.0, np.zeros(n)], np.r_[2.5, np.full(n, 2.0)]
        smooth, rough = SquaredExponential(*prior), Matern(*prior)
        yield from ((RATIONAL_QUADRATIC, True, identity), (smooth, True, identity))
        yield from ((smooth, False, identity), (rough, False, identity))
        logs = log_link(y) if self._is_noisy else _logarithms(y, np.median(y[:n_spread], axis=0))
        if (logs.transforms.power != IDENTITY).any():
            yield from ((RATIONAL_QUADRATIC, True, lambda _: logs), (rough, False, lambda _: logs))

    def predict(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and their errors, each of shape (rows, outputs)."""
        if not self._members:
            return self._constant(inputs)
        moments = np.stack([self._moments(member, inputs) for member in self._members], axis=1)
        # A member with logarithmic inputs says nothing beyond zero.
        is_defined = np.isfinite(moments).all(axis=0)
        means, deviations, roundoff = np.where(is_defined, moments, 1)
        losses = np.array([member.loss for member in self._members])[:, None]
        merits = np.where(is_defined, -_SHARPNESS * losses, -np.inf)
        # The mean leans to the members that are sure at a point. The error must not.
        mean = (softmax(merits - np.log(deviations + _TINY), axis=0) * means).sum(axis=0)
        squares = deviations**2 + roundoff**2 + (_DISAGREEMENT * (means - mean)) ** 2
        student = stdtrit(self._data.counts.sum() - 1, 0.975) / 1.96  # The variance is estimated.
        return mean, student * np.sqrt((softmax(merits, axis=0) * squares).sum(axis=0))

    def _moments(self, member: _Member, inputs: np.ndarray) -> np.ndarray:
        """Return a member's predictions, their standard deviations and their roundoff."""
        process = member.process
        z, variances = process.latent_moments(inputs)
        if not self._is_noisy:  # The nugget is then roughness, which the true output has too.
            variances = variances + process.posterior.hyperparameters.nuggets[0]
        deviations = _in_units(process, z, np.sqrt(np.outer(variances, process.variance)))
        roundoff = _in_units(process, z, member.roundoff)
        return np.array([process.untransform(z), member.widening * deviations, roundoff])

    def _constant(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the one value so far. Only enough distinct calls show that it holds elsewhere."""
        data = self._data
        error = np.sqrt(
            data.scatter.sum(axis=0) / max(data.counts.sum() - 1, 1) / data.weights.sum()
        )
        if self._is_noisy and data.counts.sum() == 1:
            error += np.inf
        is_known = (inputs == data.inputs[0]).all(axis=1) | (len(data) > inputs.shape[1] + 1)
        return np.tile(data.outputs[0], (len(inputs), 1)), np.where(
            is_known[:, None], error, np.inf
        )


def _logarithms(y: np.ndarray, typical: np.ndarray) -> Candidates:
    """Return the logarithms that may suit each column of ``y``, or else the identity.

    Their poles keep clear of the values: one at a minimum would make a well of the calls there.
    """
    low, high = y.min(axis=0), y.max(axis=0)
    nearest_zero, above, below = np.minimum(abs(low), abs(high)), typical - low, high - typical
    is_clear = (np.sign(low) == np.sign(high)) & (nearest_zero > 1e-6 * abs(typical))
    least = 1e-12 * (high - low)
    applies = np.array(
        [
            is_clear & (high - low > 0.1 * nearest_zero),
            (above > least) & (below > 2 * above),
            (below > least) & (above > 2 * below),
        ]
    )
    kinds, columns = np.nonzero(np.vstack([applies, ~applies.any(axis=0)]))
    shift = np.array([0 * low, low - above, high + below, low])[kinds, columns]
    unit = np.array([low, above, -below, np.ones(len(low))])[kinds, columns]
    power = np.where(kinds < len(applies), LOGARITHM, IDENTITY)
    return Candidates(OutputTransform(power, shift, unit), columns)


def _tuned(fit: Callable[..., GaussianProcess]) -> GaussianProcess:
    """Return the process that ``fit`` builds, with its hyperparameters improved until they settle.

    On a polynomial the trend would grow until roundoff decides the fit, so it is held back.
    """
    best: GaussianProcess | None = None
    for _ in range(_MOST_TUNINGS):
        process = fit(start=best and best.posterior.hyperparameters)
        found, terms = (
            process.posterior,
            process.trend(process.input_transform(process.data.inputs)),
        )
        if (excess := (terms**2 @ found.term_variances).max() / _LARGEST_TREND) > 1:
            relevances = found.hyperparameters.relevances - np.log(excess) * process.trend.is_kind
            start = found.hyperparameters._replace(relevances=relevances)
            process = fit(start=start, tuning=Tuning.KEEP)
        if best is not None and not process.posterior.cost < best.posterior.cost - _LEAST_GAIN:
            break
        best = process
    assert best is not None
    return best


def _roundoff(process: GaussianProcess) -> np.ndarray:
    """Return the most by which an exact process's transformed outputs miss their fitted values."""
    fit = process.posterior
    fitted = fit.values - fit.hyperparameters.nuggets[0] * fit.weights
    return np.abs(process.latent_moments(process.data.inputs)[0] - fitted).max(axis=0)


def _in_units(process: GaussianProcess, z: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return deviations of the transformed outputs ``z`` as those of the outputs."""
    low, high = (process.untransform(z + side * deviations) for side in (-2, 2))
    return np.abs(high - low) / 4


def _validate(
    process: GaussianProcess, withheld: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each output's loss in cross-validation, and the factor that its deviations need.

    Row k is predicted without the rows ``withheld[k]``, by the block form of Rasmussen and
    Williams's equation (5.12). The loss is the mean negative log density, of Student's t with four
    degrees of freedom so that no one call decides it.
    """
    fit = process.posterior
    whiten = lapack.dtrtri(fit.factor, lower=True)[0]
    precision = whiten.T @ whiten - fit.ones @ fit.ones.T / fit.ones.sum()
    residuals, deviations = np.zeros((2, len(withheld), len(fit.variance)))
    for k, rows in enumerate(withheld):
        [own] = np.linalg.pinv(precision[np.ix_(rows, rows)], 1e-15, hermitian=True)[rows == k]
        residuals[k] = own @ fit.weights[rows]
        deviations[k] = np.sqrt(np.abs(own[rows == k]) * fit.variance)
    scores = (residuals / (deviations + _TINY)) ** 2
    widths = _in_units(process, fit.values[: len(withheld)] - residuals, deviations)
    loss = (np.log(widths + _TINY) + 2.5 * np.log1p(scores / 4)).mean(axis=0)
    return np.where(np.isnan(loss), np.inf, loss), np.sqrt(np.maximum(scores.mean(axis=0), 1))
