"""What the calls already made say of the answer: whether it is an optimum, and its prices."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.results.prices import Prices, prices_at, without_prices
from pyomo_blackbox.search import optimality
from pyomo_blackbox.search.interface import Search
from pyomo_blackbox.subsolvers import until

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
    search = study.scheduler.configurations.of(answer.configuration).search
    if (best := search.samples.best) is None:
        return Explanation()
    if search.noisy:
        return Explanation(prices=without_prices(search.problem, answer, "the calls are noisy"))
    optima, deadline = distinct_optima(search), study.rules.deadline
    near = optimality.separations(search, search.samples.points[optima], best)
    is_optimum = is_priced = near.min(initial=np.inf) <= optimality.NEIGHBOURHOOD
    if not is_optimum and study.reason is not StopReason.INTERRUPTED:
        with until(deadline and deadline + _SECONDS_PAST_THE_LIMIT), np.errstate(all="ignore"):
            is_optimum = is_priced = optimality.is_local_optimum(search, best)
            if not is_optimum and search.space.n_discrete:  # Prices hold the integers anyway.
                is_priced = optimality.is_stationary(search, best)
    optima = distinct_optima(search, best) if is_optimum else optima
    if is_priced:
        prices = prices_at(search.problem, answer, optimality.typical_change(search, best))
    else:
        prices = without_prices(search.problem, answer, "the answer is no confirmed local optimum")
    reached = _first_to_reach(search, best)
    call = study.ledger.call_of(answer.configuration.indices[reached])
    story = _story(best, reached, optima, call, study.ledger.n_evals - call)
    return Explanation(optima, prices, story, call)


def distinct_optima(search: Search, *further: int) -> list[int]:
    """Return the samples that are local optima, best first, without repeats.

    Those that a later call refuted are left out. ``further`` are taken to be optima too.
    """
    samples = search.samples
    kept: list[int] = []
    for index in sorted(
        {*search.optima.indices, *further}, key=lambda i: (samples.objectives[i], i)
    ):
        apart = optimality.separations(search, samples.points[kept], index).min(initial=np.inf)
        if apart > optimality.NEIGHBOURHOOD and not optimality.is_refuted(search, index):
            kept.append(index)
    return kept


def _first_to_reach(search: Search, best: int) -> int:
    samples = search.samples
    enough = samples.best_objective + _REACHED * optimality.least_reduction(search, best)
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
