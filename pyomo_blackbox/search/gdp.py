"""The search of a superstructure: which flowsheets get calls, and when none is left open.

It follows Türkay and Grossmann, "Logic-based MINLP algorithms for the optimal synthesis of process
networks": a few flowsheets that cover all units, and then those that promise most.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from functools import partial

import numpy as np

from pyomo_blackbox.model.configuration import Unit
from pyomo_blackbox.model.gdp.layout import Key
from pyomo_blackbox.model.gdp.superstructure import Superstructure
from pyomo_blackbox.model.problem import exhaustion_caveat
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import (
    Configurations,
    ConfigurationView,
    Start,
    sample_users_start,
)
from pyomo_blackbox.search.gdp_candidates import Candidates
from pyomo_blackbox.search.gdp_predictions import Prediction, Predictions
from pyomo_blackbox.search.interface import Batch, Context, Ending, Steps
from pyomo_blackbox.search.sampling import design, first_design
from pyomo_blackbox.subsolvers import Status, seconds_left

_MOST_FREE_STARTS = 60  # In a row. Flowsheets that differ only in their algebra cost no call.
_DOUBTED = 10  # Of flowsheets that are too many to rule out, only the best are worth the time.
_DRAWS = 6  # Of a point in a mixed flowsheet. More would push it into the corners.


def configurations_of(run: Context) -> Configurations:
    """Return the configurations of a run's model."""
    return (
        Flowsheets(run, run.model) if isinstance(run.model, Superstructure) else Configurations(run)
    )


class Flowsheets(Configurations):
    """The configurations of a superstructure, and the starts that lead to new ones.

    ``next_start`` offers, in this order:

    1. the flowsheet of the best prediction, while that beats the incumbent;
    2. in turn, the best flowsheet of a unit that has had no local search, and one call in the
       *open* flowsheet that is likeliest to win. That is one which the surrogates cannot rule out.
    """

    def __init__(self, run: Context, problem: Superstructure) -> None:
        super().__init__(run)
        self._problem, self._predictions = problem, Predictions(problem, self)
        self._candidates = Candidates(problem, self._predictions, self)
        self._sampled: dict[ConfigurationView, None] = {}  # In the order of their first samples.
        self._n_seen = 0
        self._forget_starts()

    def _forget_starts(self) -> None:
        self._searched_units: set[Unit] = set()
        self._setbacks: Counter[Key] = Counter()
        self._probes: Counter[Key] = Counter()  # The calls that a flowsheet got for being open.
        self._followed: tuple[ConfigurationView, float] | None = None  # Of kind 1, with its cutoff.
        self._chances = deque([self._unsearched_unit, self._open_flowsheet])
        self._probes_left = PARAMETERS.optimistic_starts * len(self._problem.boxes)
        self._last_probes: int | None = None  # Those that are left once all turns are over.
        self._is_opening, self._is_last_chance = True, False
        self._free_starts, self._remaining = 0, -1

    def ranked(self) -> list[ConfigurationView]:
        """Return the sampled flowsheets, best first. Under noise the surrogates decide."""
        for point in self.run.samples.points[self._n_seen :]:
            self._sampled.setdefault(self.at(point))
        self._n_seen = len(self.run.samples)
        ranked = sorted(self._sampled, key=lambda view: view.standing)
        if self.run.noisy:
            ranked.sort(key=self._predictions.expected)
        return ranked

    def contenders(self) -> list[ConfigurationView]:
        """Return the best flowsheet of each unit, and the second best unless it is ruled out."""
        found: list[ConfigurationView] = []
        for rank, view in enumerate(self.ranked()):
            seen = {unit for other in found for unit in other.configuration.units}
            last = self._predictions.latest.get(view.configuration.key)
            is_rival = rank == 1 and not (last and self._is_ruled_out(last, self._cutoff()))
            if not rank or is_rival or not seen.issuperset(view.configuration.units):
                found.append(view)
        return found

    def turn_length(self, view: ConfigurationView, spent: int) -> float:
        return max(
            PARAMETERS.shortest_turn * view.context.gradient_calls, spent // 2, self.run.workers
        )

    def cover(self) -> Steps:
        self._forget_starts()  # A plan that begins anew may not have simulated the last of them.
        for view in self.ranked():
            earlier = partial(self.run.earlier.of_step, view.configuration)
            self._probes[view.configuration.key] = len(earlier("flowsheet"))
            if earlier("flowsheet") or earlier("refinement"):
                self._note_searched(view.configuration.units)
        yield from _cover(self.run, self._problem, self)

    def least_sampled(self) -> ConfigurationView | None:
        covering = (self.of(flowsheet) for flowsheet in self._problem.covering)
        counts = {each: len(each.samples) + len(each.context.pending()) for each in covering}
        lacking = (each for each in counts if 1 < each.context.gradient_calls > counts[each])
        return min(lacking, key=counts.__getitem__, default=None)

    def next_start(self) -> Start | None:
        is_free, self._remaining = self.run.remaining() == self._remaining, self.run.remaining()
        self._free_starts *= is_free
        if self._free_starts >= _MOST_FREE_STARTS or not seconds_left():
            return None
        self._predictions.begin_selection(self._is_last_chance)
        start, self._is_last_chance = self._best_prediction(), False
        for _ in range(len(self._chances)):
            if start is None:
                start = self._chances[0]()
                self._chances.rotate()
        self._free_starts += start is not None
        return start

    def allow_more_starts(self, is_last_chance: bool) -> bool:
        if self.run.remaining() == self._remaining and not is_last_chance:
            return False  # With no new call, the predictions are the same.
        self._is_opening, self._is_last_chance = False, is_last_chance
        if not is_last_chance:
            self._probes_left = leader.context.gradient_calls if (leader := self.leader()) else 1
            return True
        if self._last_probes is None:  # Ruling out the rest may at most double the calls.
            fewest = PARAMETERS.optimistic_starts * len(self._problem.boxes)
            self._last_probes = max(fewest, len(self.run.samples))
        self._last_probes -= 1
        self._probes_left = 1
        return self._last_probes >= 0 or self._is_blind()

    def qualify(self, ending: Ending | None) -> Ending:
        if self._free_starts >= _MOST_FREE_STARTS:
            return Ending(False, f"{_MOST_FREE_STARTS} flowsheets in a row needed no new call")
        if (leader := self.leader()) is None or leader.samples.best is None:
            count = self._n_untried()
            return Ending(
                False, self._remain_open(count) if count else "no flowsheet is left to try"
            )
        ending = ending or Ending(True, "every point of the best flowsheet is simulated")
        self._predictions.begin_selection(is_last=True)
        self._candidates.examine(self._cutoff(), is_thorough=True)
        self._likeliest_open()
        unsolved = [each for each in self._predictions.ranked() if each.status is Status.FAILED]
        views = {each.view for each in self._open() + unsolved} - {leader}
        doubted = [view for view in views if len(view.samples) and not view.is_exhausted]
        if count := self._n_untried() + len(doubted):
            verdict = f"the best flowsheet's search is over, but {self._remain_open(count)}"
            return Ending(False, verdict)
        caveats = (exhaustion_caveat(each.problem) for each in self._sampled if each.is_exhausted)
        is_sure = ending.converged and not self._problem.notes and not any(caveats)
        return Ending(is_sure, f"{ending.reason}, and no other flowsheet promises more")

    def notes(self) -> list[str]:
        predictions, n_untried = self._predictions, self._n_untried()
        notes = [
            f"Flowsheets simulated: {len(self._problem.sampled)}."
            + (f" Of the others, {self._remain_open(n_untried)}." if n_untried else "")
        ]
        if failed := sum(each.status is Status.FAILED for each in predictions.latest.values()):
            notes.append(
                "Flowsheets that the subsolver failed to solve on the surrogates, from every "
                f"start: {failed}. Bounds and initial values for the variables may help it."
            )
        return notes + [
            f"The subsolver failed to name a next flowsheet ({count} x {message.rstrip('.')})."
            for message, count in self._candidates.failures.items()
        ]

    # Starts

    def _best_prediction(self) -> Start | None:
        cutoff = self._cutoff()
        if self._followed is not None:
            (view, before), self._followed = self._followed, None
            self._setbacks[view.configuration.key] += not cutoff < before
            if view is self.leader():
                self._note_searched(view.configuration.units)
                cutoff = self._cutoff()
        self._candidates.examine(cutoff, is_thorough=not self._is_opening)
        most = PARAMETERS.flowsheet_setbacks
        best = self._predictions.best(lambda each: self._setbacks[each.key] < most)
        if best is None or best.objective >= cutoff:
            return None
        self._followed = best.view, cutoff
        return Start(best.view, best.point, "flowsheet", 0, best.inner)

    def _unsearched_unit(self) -> Start | None:
        waiting = set(self._problem.layout.units) - self._searched_units
        if not waiting or not PARAMETERS.search_each_unit:
            return None
        found = self._predictions.best(
            lambda each: not waiting.isdisjoint(each.view.configuration.units)
        )
        sampled = (each for each in self.ranked() if waiting & {*each.configuration.units})
        if found is None and (view := next(sampled, None)):
            found = self._predictions.of(view)
        if found is None:
            self._searched_units.update(waiting)
            return None
        new = [unit for unit in found.view.configuration.units if unit in waiting]
        self._note_searched(new)
        patience = max(len(unit.varying) for unit in new)
        return Start(found.view, found.point, "flowsheet", patience, found.inner)

    def _note_searched(self, units: list[Unit]) -> None:
        self._searched_units.update(each for unit in units for each in unit.alike)

    def _open_flowsheet(self) -> Start | None:
        """Return one call in an open flowsheet or, if it stays open for long, a local search."""
        self._probes_left -= 1
        is_blind = self.run.samples.best is None
        if self._probes_left < 0 and not is_blind:
            return None
        while found := self._likeliest_open():
            if self._is_opening and not is_blind and not self._is_promising(found):
                return None
            if self._problem.possible(found.key) is None:
                self._predictions.impossible.add(self._predictions.latest.pop(found.key).key)
                continue
            self._probes[found.key] += 1
            if self._is_spent(found) or found.objective < self._cutoff():
                return Start(found.view, found.point, "flowsheet", 0, found.inner)
            point, inner = self._predictions.probe(found)
            return Start(found.view, point, "flowsheet", 0 if is_blind else None, inner)
        return None

    # What remains open

    def _likeliest_open(self) -> Prediction | None:
        """Return the open flowsheet that needs the smallest errors of the surrogates to win."""
        predictions, cutoff = self._predictions, self._cutoff()
        while True:
            leading = self._open()[: None if self._candidates.is_listing_complete else _DOUBTED]
            for rank, each in enumerate(leading):
                if predictions.has_time or (not rank and self._is_blind()):
                    predictions.doubt(each)
            doubted = [each for each in self._open() if each.doubt]
            if self._is_opening:
                doubted = [each for each in doubted if not len(each.view.samples)] or doubted
            found = min(doubted, key=lambda each: _deviations(each, cutoff), default=None)
            if found is None or found.is_current:
                return found
            if predictions.has_time or len(found.view.samples):
                predictions.doubt(predictions.of(found.view))
            else:
                return found

    def _is_promising(self, prediction: Prediction) -> bool:
        is_near_miss = _deviations(prediction, self._cutoff()) < PARAMETERS.master_optimism
        return is_near_miss and not len(prediction.view.samples)

    def _open(self) -> list[Prediction]:
        """Return the predictions of flowsheets that may yet beat the best one, best first."""
        leader, cutoff = self.leader(), self._cutoff()
        return [
            each
            for each in self._predictions.ranked()
            if not (each.view is leader or each.view.is_exhausted or self._is_spent(each))
            and not self._is_ruled_out(each, cutoff)
        ]

    def _is_spent(self, prediction: Prediction) -> bool:
        """Whether it has had the calls for a gradient, and then a local search."""
        return self._probes[prediction.key] > prediction.view.context.gradient_calls

    def _is_ruled_out(self, prediction: Prediction, cutoff: float) -> bool:
        doubt, space = prediction.doubt, prediction.view.problem.space
        # No surrogate leads from one category to another, and a few points are better simulated.
        is_smooth = space.size == math.inf and not len(space.categories)
        if doubt is None or not (len(prediction.view.samples) or (is_smooth and cutoff < math.inf)):
            return False
        return doubt.is_near and min(doubt.bound, prediction.objective) >= cutoff

    def _n_untried(self) -> int:
        """Return the flowsheets that are neither simulated nor ruled out, or a bound on those."""
        predictions, candidates = self._predictions, self._candidates
        if self._problem.contradiction() is not None:
            return 0
        cutoff = self._cutoff()
        closed = predictions.impossible.union(
            (each.key for each in self._problem.sampled),
            (key for key, each in predictions.latest.items() if self._is_ruled_out(each, cutoff)),
        )
        if candidates.is_listing_complete:
            return len(set(candidates.listed) - closed)
        return max(
            self._problem.layout.most_keys() - len(closed), len(set(candidates.listed) - closed)
        )

    def _remain_open(self, count: int) -> str:
        bound = "" if self._candidates.is_listing_complete else "up to "
        return f"{bound}{count:,} {'flowsheet remains' if count == 1 else 'flowsheets remain'} open"

    def _is_blind(self) -> bool:
        """Whether nothing is feasible yet, or every flowsheet so far had only a few points."""
        return self.run.samples.best is None or all(view.is_exhausted for view in self.ranked())

    def _cutoff(self) -> float:
        """Return the objective that another flowsheet must promise."""
        if (leader := self.leader()) is None:
            return math.inf
        best = (
            self._predictions.expected(leader) if self.run.noisy else leader.samples.best_objective
        )
        return best - self.least_reduction(best) if best < math.inf else best

    def least_reduction(self, objective: float) -> float:
        """Return the reduction that is worth a call: larger while a unit awaits its search."""
        units = (unit for flowsheet in self._problem.covering for unit in flowsheet.units)
        is_early = not self._searched_units.issuperset(units)
        scatter = float(np.nanstd(self.run.samples.objectives)) if is_early else 0.0
        fine, coarse = PARAMETERS.flowsheet_reductions
        return max(fine * abs(objective), coarse * min(abs(objective), scatter))


def _deviations(prediction: Prediction, cutoff: float) -> float:
    """Return by about how many standard deviations the surrogates must err for it to win."""
    assert prediction.doubt is not None
    objective, bound, most = (
        prediction.objective,
        prediction.doubt.bound,
        PARAMETERS.ruling_deviations,
    )
    if not math.isfinite(objective - bound):
        return most / 2 if bound < cutoff else math.inf
    return most * max(objective - cutoff, 0) / max(objective - bound, 1e-300)


def _cover(context: Context, problem: Superstructure, configurations: Configurations) -> Steps:
    """Sample each covering flowsheet; but where units feed others, ever new flowsheets.

    A unit that is only ever fed by the same others would be known for those feeds alone.
    """
    reserve = (1 - PARAMETERS.covering_share) * context.remaining()
    n_fed = 0  # These get their share of the calls later, in mixed flowsheets.
    for done, flowsheet in enumerate(problem.covering):
        view = configurations.of(flowsheet)
        is_fed = any(box.links for box in view.problem.boxes)
        share = (context.remaining() - reserve) / (len(problem.covering) - done + n_fed)
        wanted = max(map(_calls_wanted, flowsheet.units), default=0)
        count = min(wanted, 1 if is_fed else max(int(share), 1))
        n_fed += is_fed
        if count or not len(context.samples):
            yield from view.follow(_sample(view, max(count, 1)))
    if n_fed:
        yield from _sample_mixed_flowsheets(context, problem, configurations, reserve)


def _calls_wanted(unit: Unit) -> int:
    """Return the calls that give a unit a gradient, and one more to tell how reliable it is."""
    return max((len(unit.varying) + 2) * _repeats(unit) - len(unit.calls), 0)


def _repeats(unit: Unit) -> int:
    return PARAMETERS.noisy_covering if unit.simulator.noisy else 1


def _sample(view: ConfigurationView, count: int) -> Steps:
    """Simulate the user's own point, and a design."""
    problem, size = view.problem, len(view.samples) + count
    if not problem.space.n:
        yield Batch(np.empty((count if problem.noisy else 1, 0)), "design")
        return
    yield from sample_users_start(view.context)
    yield from first_design(view.context, size)


def _sample_mixed_flowsheets(
    context: Context, problem: Superstructure, configurations: Configurations, reserve: float
) -> Steps:
    units = list(dict.fromkeys(unit for flowsheet in problem.covering for unit in flowsheet.units))
    covering = problem.new_covering()
    assert covering is not None
    for _ in range(sum(map(_calls_wanted, units))):
        if context.remaining() <= reserve or not any(map(_calls_wanted, units)):
            return
        rewards = {part: context.rng.uniform(-1, 1) for part in problem.layout.parts}
        for unit in units:
            lack = _calls_wanted(unit) / _repeats(unit)
            rewards[unit.part] += lack + 0.5 * np.sign(lack)
        if flowsheet := problem.next_possible(covering, rewards):
            view = configurations.of(flowsheet)
            yield from view.follow(_sample_farthest(view))


def _sample_farthest(view: ConfigurationView) -> Steps:
    """Simulate those of a few random points whose inputs lie farthest from the units' calls."""
    context, sequence = view.context, view.problem.sequence
    if not context.space.n:
        yield Batch(np.empty((1, 0)), "design")
        return
    points = design(context, _DRAWS * context.workers)
    states, room = sequence.blank_states(points), np.zeros(len(points))
    for box in (box for box in sequence.boxes if len(box.calls)):
        inputs = box.batch_inputs(states)
        gaps = (inputs[:, None] - box.calls.inputs) / np.ptp(inputs, axis=0)
        room += np.linalg.norm(np.nan_to_num(gaps, posinf=0, neginf=0), axis=2).min(axis=1)
    yield Batch(points[np.argsort(-room, kind="stable")[: context.workers]], "design")
