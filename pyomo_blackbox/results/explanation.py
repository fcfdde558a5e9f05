"""What the calls already made say of the answer: its prices, its optimality, and any noise."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from pyomo_blackbox.choice import ChoiceData
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.model import Problem
from pyomo_blackbox.model.algebra import Row
from pyomo_blackbox.model.multipliers import Multipliers, multipliers_at
from pyomo_blackbox.results.answer import Answer, active_constraints, full_vector
from pyomo_blackbox.search import optimality
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.subsolvers import until

_ACCURACY = 0.025  # A price is given if its standard deviation is a smaller share of it.
_MOST_NAMES = 4


@dataclass(frozen=True)
class Prices:
    """Shadow prices: the trusted Lagrange multipliers, by the user's names and in their sense.

    ``duals`` is keyed by the user's constraints, and has a zero for each that does not bind.
    """

    of_constraints: dict[str, float] = field(default_factory=dict)
    of_bounds: dict[str, float] = field(default_factory=dict)
    duals: dict[Any, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def without_prices(problem: Problem, answer: Answer, cause: str) -> Prices:
    """Return no prices, with a note on the ``cause`` if the user might look for one."""
    rows = [row for row in problem.algebra.rows if _is_users(row)]
    active = set(active_constraints(problem, answer)) if rows else set()
    is_missed = any(row.is_equality or row.name in active for row in rows)
    return Prices(notes=[f"No shadow prices are given, because {cause}."] * is_missed)


def prices_at(problem: Problem, answer: Answer, typical_change: float) -> Prices:
    """Return the shadow prices at a local optimum, and notes on those that are left out."""
    if not problem.algebra.x:  # A flowsheet may leave nothing to vary.
        return Prices()
    with np.errstate(all="ignore"):
        found = multipliers_at(problem, full_vector(problem, answer), typical_change)
    if found is None:
        return without_prices(problem, answer, "the model is not smooth enough at the answer")
    prices, rows = Prices(), problem.algebra.rows
    values = (problem.algebra.sign * found.values + 0.0).tolist()
    is_trusted = found.errors <= _ACCURACY * np.abs(found.values)
    for row, value, binds, is_known in zip(rows, values, found.binds, is_trusted):
        if is_known and not isinstance(row.source, str):
            prices.duals[row.source] = value
            if binds:
                prices.of_constraints[row.name] = value
        elif is_known and binds and len(row.variables) == 1:  # A bound, and no internal feed.
            prices.of_bounds[row.name] = value
    links = [link for box in problem.boxes for link in box.port.component.link.values()]
    pairs = zip(links, values[-len(links) :], is_trusted[-len(links) :])
    prices.duals.update((link, value) for link, value, is_known in pairs if is_known)
    for index in problem.sequence.searched:
        place = len(rows) + index
        if found.values[place] and is_trusted[place]:
            side = "lower" if found.values[place] > 0 else "upper"
            name = f"the {side} bound of {problem.algebra.name_of(index)}"
            prices.of_bounds[name] = values[place]
    prices.notes.extend(_omissions(problem, found, is_trusted))
    return prices


def _omissions(problem: Problem, found: Multipliers, is_trusted: np.ndarray) -> list[str]:
    causes: dict[str, list[str]] = {}
    for row, error, is_known in zip(problem.algebra.rows, found.errors, is_trusted):
        if not is_known and _is_users(row):
            cause = (
                "the calls made do not show it well enough"
                if np.isfinite(error)
                else "it has no one price, being tied to other limits or to discrete variables"
            )
            causes.setdefault(cause, []).append(row.name)
    return [f"No shadow price for {_listed(names)}: {cause}." for cause, names in causes.items()]


def _is_users(row: Row) -> bool:
    """Whether the user wrote this constraint, and so may miss its price."""
    return not (isinstance(row.source, str) or isinstance(row.source.parent_block(), ChoiceData))


def _listed(names: list[str]) -> str:
    more = f" or {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


_REACHED = 5  # In least gains, so 0.01 %: a point this near to the best has reached it.
_SECONDS_PAST_THE_LIMIT = 1.0


@dataclass(frozen=True)
class Explanation:
    """What the calls already made say of the answer.

    ``optima`` are indices of the answer's configuration, best first.

    ``story`` and ``reached_at`` are for the summary.
    """

    optima: list[int] = field(default_factory=list)
    prices: Prices = field(default_factory=Prices)
    story: str = ""
    reached_at: int = 0  # The call that came within 0.01 % of the best; 0 if none had to.


def explain(study: Study, answer: Answer | None) -> Explanation:
    """Return the local optima and shadow prices that the calls show. No call is made."""
    if answer is None or study.archive is not None:
        return Explanation()
    context = study.scheduler.configurations.of(answer.configuration).context
    if (best := context.samples.best) is None or best != context.samples.reported_best:
        return Explanation()
    if context.noisy:
        return Explanation(prices=without_prices(context.problem, answer, "the calls are noisy"))
    optima, deadline = distinct_optima(context), study.rules.deadline
    near = optimality.separations(context, context.samples.points[optima], best)
    is_optimum = is_priced = near.min(initial=np.inf) <= optimality.NEIGHBOURHOOD
    if not is_optimum and study.reason is not StopReason.INTERRUPTED:
        with until(deadline and deadline + _SECONDS_PAST_THE_LIMIT), np.errstate(all="ignore"):
            is_optimum = is_priced = optimality.is_local_optimum(context, best)
            if not is_optimum and context.space.n_discrete:  # Prices hold the integers anyway.
                is_priced = optimality.is_stationary(context, best)
    optima = distinct_optima(context, best) if is_optimum else optima
    if is_priced:
        prices = prices_at(context.problem, answer, optimality.typical_change(context, best))
    else:
        prices = without_prices(context.problem, answer, "the answer is no confirmed local optimum")
    reached = _first_to_reach(context, best)
    call = study.evaluations.call_of(answer.configuration.indices[reached])
    story = _story(best, reached, optima, call, study.evaluations.n_evals - call)
    return Explanation(optima, prices, story, call)


def confirmed_prices(study: Study, answer: Answer) -> Prices:
    """Return the prices if the search has confirmed the answer as an optimum. Nothing is solved."""
    if study.archive is not None or answer.problem.noisy or not study.context.optima.indices:
        return Prices()
    samples, own = answer.configuration.samples, answer.configuration.samples.best
    if own is None or own != samples.reported_best:
        return Prices()
    context = study.scheduler.configurations.of(answer.configuration).context
    near = optimality.separations(context, samples.points[distinct_optima(context)], own)
    if near.min(initial=np.inf) > optimality.NEIGHBOURHOOD:
        return Prices()
    return prices_at(context.problem, answer, optimality.typical_change(context, own))


def distinct_optima(context: Context, *further: int) -> list[int]:
    """Return the samples that are local optima, best first, without repeats.

    Those that later calls refuted or set aside are left out. ``further`` count as optima too.
    """
    samples = context.samples
    kept: list[int] = []
    listed = (index for index in {*context.optima.indices, *further} if samples.feasible[index])
    for index in sorted(listed, key=lambda i: (samples.objectives[i], i)):
        apart = optimality.separations(context, samples.points[kept], index).min(initial=np.inf)
        if apart > optimality.NEIGHBOURHOOD and not optimality.is_refuted(context, index):
            kept.append(index)
    return kept


def _first_to_reach(context: Context, best: int) -> int:
    samples = context.samples
    enough = samples.best_objective + _REACHED * optimality.least_reduction(context, best)
    return int((samples.feasible & (samples.objectives <= enough)).argmax())


def _story(best: int, reached: int, optima: list[int], call: int, later: int) -> str:
    """Return at which ``call`` the best was reached, and what the ``later`` calls found."""
    when = f"was reached at call {call}" if call else "was in the earlier data"
    verdict = "a confirmed local optimum" if best in optima else "not confirmed as a local optimum"
    story = f"The best {when}, and is {verdict}."
    if later:
        finds = "nothing better" if reached == best else "nothing better but its last digits"
        others = sum(index > reached and index != best for index in optima)
        if others:
            finds += f", and {others} other local optim{'um' if others == 1 else 'a'}"
        story += f" The {'call' if later == 1 else f'{later} calls'} after it found {finds}."
    return story


# Whether a simulator that was declared exact looks noisy, judged by the calls already made.
#
# Between the closest calls, noise differs as much however close they are. A smooth or kinked
# function differs in proportion to the distance, a cusp as its square root, and a rounded one often
# not at all.

_MOST_BOXES, _MOST_OUTPUTS, _MOST_CALLS = 20, 12, 1000
_CLOSE = 0.02  # As a share of the inputs' ranges.
_PAIR_COUNTS = (12, 24, 40)
# In nats: how well noise must explain each pair, and by how much it must beat each power law.
_POOREST_FIT = -1.85
_EVIDENCE = {0.5: 2.0, 1.0: 8.0, 2.0: 8.0}
_ROUNDOFF = 1e-7  # As a share of the output. Less than this does the search no harm.
_OUTLIERS, _OUTLIER_RANGE = 0.05, 15.0  # Pairs across a jump: their share, and range in e-folds.


def noise_notes(problem: Problem) -> list[str]:
    """Return a sentence for each black box that was declared exact but looks noisy."""
    notes = []
    for box in [box for box in problem.boxes if not box.simulator.noisy][:_MOST_BOXES]:
        outputs = box.readings.training_outputs()
        rows = np.flatnonzero(~np.isnan(outputs).any(axis=1))[-_MOST_CALLS:]
        if len(rows) < 2 * _PAIR_COUNTS[0]:
            continue
        pairs, distances = _closest_pairs(box.features(box.calls.inputs[rows]))
        stride = -(-len(box.port.outputs) // _MOST_OUTPUTS)
        for index, values in list(zip(box.port.outputs, outputs[rows].T))[::stride]:
            if deviation := _noise_level(values[pairs], distances):
                notes.append(
                    f"'{box.simulator.wiring.name}' looks noisy: between nearly equal inputs, "
                    f"{problem.algebra.name_of(index)} scatters by about {deviation:.1g}. If it "
                    "is random, declare it with noisy=True, or the answer is its luckiest call."
                )
                break
    return notes


def _closest_pairs(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Calls with their nearest neighbours, closest first, where no whole-numbered input differs."""
    inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
    is_whole = (inputs == np.rint(inputs)).all(axis=0)
    if is_whole.all():
        return np.empty((0, 2), dtype=int), np.empty(0)
    apart = squareform(pdist(inputs / np.where(is_whole, 1, np.ptp(inputs, axis=0))))
    apart[apart == 0] = np.inf
    pairs = np.unique(np.sort([np.arange(len(apart)), apart.argmin(axis=1)], axis=0).T, axis=0)
    distances = apart[pairs[:, 0], pairs[:, 1]]
    order = np.argsort(distances, kind="stable")[: np.count_nonzero(distances < _CLOSE)]
    return pairs[order], distances[order]


def _noise_level(values: np.ndarray, distances: np.ndarray) -> float | None:
    """The deviation of the noise, if noise explains these pairs of values far better than a law."""
    for count in _PAIR_COUNTS:
        differences = np.abs(values[:count, 0] - values[:count, 1])
        if len(differences) < _PAIR_COUNTS[0] or not differences.all():
            return None
        typical = float(np.median(differences))
        if typical <= _ROUNDOFF * np.median(np.abs(values[:count])):
            return None
        sizes, lengths = np.log(differences), np.log(distances[:count])
        fit = _log_likelihood(sizes)
        margins = (fit - _log_likelihood(sizes - p * lengths) - n for p, n in _EVIDENCE.items())
        if fit > _POOREST_FIT * len(sizes) and min(margins) > 0:
            return typical / 0.95  # The median difference of two normal draws is 0.95 deviations.
    return None


def _log_likelihood(logs: np.ndarray) -> float:
    """That of the logarithms of half-normal numbers, at the scale that suits them best."""
    ratios = np.exp(np.minimum(logs[:, None] - np.linspace(logs.min(), logs.max(), 60), 10))
    density = np.sqrt(2 / np.pi) * ratios * np.exp(-(ratios**2) / 2)
    return float(np.log((1 - _OUTLIERS) * density + _OUTLIERS / _OUTLIER_RANGE).sum(axis=0).max())
