"""Which flowsheets of a superstructure are solved on the surrogates, and in what order.

A few are all solved. Among many, the candidates come in turn from the master problem and from the
neighbourhood of the best, as in Ovalle and others, "Logic-based discrete-steepest descent: a
solution method for process synthesis generalized disjunctive programs".
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pyomo_blackbox.model.gdp.layout import Key
from pyomo_blackbox.model.gdp.master import Covering, Master
from pyomo_blackbox.model.gdp.superstructure import Superstructure
from pyomo_blackbox.parameters import PARAMETERS
from pyomo_blackbox.search.configurations import Configurations
from pyomo_blackbox.search.gdp_predictions import (
    BRANCHING,
    SHELF_LIFE,
    SOLVING,
    Prediction,
    Predictions,
    hamming_distance,
    n_nonzeros,
    reading_time,
)

_FEW, _MOST_LISTED = 32, 256  # Flowsheets: up to the first, they need no master problem.
_MOST_EXCLUDED = 40  # Of the best flowsheets, beside those that the master itself has named.
_MOST_NONZEROS_IN_LISTING = 1000  # With more, only the logic is asked which flowsheets there are.
_NODE = 2.0  # Milliseconds, in the master problem's tree.


class Candidates:
    """Names the flowsheets that are worth solving next.

    ``listed`` are some that the logic and the linear rows allow: all, if ``is_listing_complete``.
    ``failures`` counts the subsolver's messages where it named none, and proved nothing.
    """

    def __init__(
        self, problem: Superstructure, predictions: Predictions, configurations: Configurations
    ) -> None:
        self._problem, self._layout, self._predictions = problem, problem.layout, predictions
        self._configurations = configurations
        self.listed: list[Key] = []
        self.failures: Counter[str] = Counter()
        self._moves = deque(problem.layout.parts[1:])
        self._named: set[Key] = set()
        self._centre: Key | None = None
        self._master_lead = 0.0  # The time that it has had more than the neighbours.
        self._n_calls = self._fruitless_moves = self._fruitless_masters = self._poor_masters = 0

    @cached_property
    def _listing(self) -> Covering | None:
        is_small = n_nonzeros(self._layout.algebra) <= _MOST_NONZEROS_IN_LISTING
        return self._problem.new_covering(has_rows=is_small and self._layout.most_keys() > _FEW)

    @cached_property
    def _nearest(self) -> Covering | None:
        return self._problem.new_covering()

    @property
    def is_listing_complete(self) -> bool:
        return self._listing is None or self._listing.is_spent

    def examine(self, cutoff: float, is_thorough: bool) -> None:
        """Have the flowsheets without a fresh prediction solved, the likeliest first.

        Unless it ``is_thorough``, a search among many ends at the first local optimum, and a
        flowsheet is not solved from further starts once one gives a feasible point.
        """
        predictions = self._predictions
        predictions.best(lambda _: True)
        self._list(_FEW)
        if not self.is_listing_complete or sum(map(self._is_new, self.listed)) > _FEW:
            self._examine_each(each.configuration.key for each in self._configurations.contenders())
            self._search(cutoff, is_thorough)
            self._examine_each(each.key for each in self._problem.configurations)
            if is_thorough and len(predictions.latest) + len(predictions.impossible) < _MOST_LISTED:
                self._list(_MOST_LISTED)
        while self.is_listing_complete and predictions.has_time:
            if not (new := list(filter(self._is_new, self.listed))):
                break
            best = self._best()
            predictions.examine(
                min(new, key=lambda key: hamming_distance(key, best.key) if best else 0)
            )
        ranked = predictions.ranked()[: None if self.is_listing_complete else _FEW]
        self._examine_each(each.key for each in ranked)
        for count in range(PARAMETERS.flowsheet_restarts * is_thorough):
            for each in predictions.ranked()[: _FEW if self.is_listing_complete else _FEW // 4]:
                if predictions.has_time and each.n_restarts <= count:
                    predictions.restart(each)

    def _examine_each(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if self._predictions.has_time and self._is_due(key):
                self._predictions.examine(key)

    def _is_new(self, key: Key) -> bool:
        return key not in self._predictions.latest and key not in self._predictions.impossible

    def _is_due(self, key: Key) -> bool:
        last = self._predictions.latest.get(key)
        return self._predictions.is_stale(last) if last else self._is_new(key)

    def _best(self) -> Prediction | None:
        return min(self._predictions.latest.values(), key=lambda p: p.objective, default=None)

    def _list(self, most: int) -> None:
        listing = self._listing
        while listing and len(self.listed) <= most and self._predictions.has_time:
            self._predictions.charge(reading_time(len(self.listed) * len(self._moves) / 10) / 2)
            if (found := listing.suggest({})) is None:
                self.failures.update(filter(None, [listing.failure]))
                return
            self.listed.append(found.key)
            listing.exclude(found.key)

    def _search(self, cutoff: float, is_thorough: bool) -> None:
        """Examine the master's flowsheets and the best one's neighbours, until both are fruitless.

        They share the time equally.
        """
        rounds = PARAMETERS.selection_rounds if is_thorough else 1
        while self._predictions.has_time and (best := self._best()):
            n_calls = self._predictions.units.n_informative(self._layout.units)
            if best.key != self._centre or n_calls > SHELF_LIFE * self._n_calls:
                self._centre, self._n_calls = best.key, n_calls
                self._fruitless_moves = self._fruitless_masters = self._poor_masters = 0
            has_moves = self._fruitless_moves < rounds * len(self._moves)
            has_master = (
                self._fruitless_masters < PARAMETERS.master_patience and self._poor_masters < rounds
            )
            spent = self._predictions.spent
            if has_master and (self._master_lead <= 0 or not has_moves):
                self._fruitless_masters += 1
                self._poor_masters += not self._ask_master(min(cutoff, best.objective))
                self._master_lead = self._predictions.spent - spent
            elif has_moves:
                if (key := self._neighbour(best)) and self._is_due(key):
                    self._predictions.examine(key)
                self._master_lead -= self._predictions.spent - spent
            else:
                return

    def _neighbour(self, centre: Prediction) -> Key | None:
        """Return the nearest flowsheet with the next disjunct; after one round, with two."""
        chosen, rng = set(centre.view.configuration.parts), self._configurations.run.rng
        self._fruitless_moves += 1
        self._moves.rotate(-1)
        wanted = {self._moves[0]}
        if self._nearest is None or wanted <= chosen:
            return None
        if self._fruitless_moves > len(self._moves):
            others = [part for part in self._moves if part not in chosen]
            wanted.add(others[rng.integers(len(others))])
        rewards = {
            part: (1 if part in chosen else -1) + 3 * len(self._moves) * (part in wanted) + tie
            for part, tie in zip(self._moves, rng.uniform(-0.1, 0.1, len(self._moves)).tolist())
        }
        self._predictions.charge(SOLVING)
        found = self._nearest.suggest(rewards)
        self.failures.update(filter(None, [self._nearest.failure]))
        return found and found.key

    def _ask_master(self, cutoff: float) -> bool:
        """Examine the master's flowsheet. Return whether it, or another, promised to win."""
        predictions, layout = self._predictions, self._layout
        leading = predictions.ranked()[:_MOST_EXCLUDED]
        envelopes, ranges = predictions.units.envelopes(np.array([p.values for p in leading]))
        if ranges is None:
            return False
        excluded = self._named.union(each.key for each in leading)
        fresh = sorted(key for key in excluded if not self._is_due(key))
        master = Master(layout, ranges, envelopes, predictions.linearizations, fresh)
        found = master.suggest()
        entries = sum(envelope.low.size for envelope in envelopes.values())
        entries += len(fresh) * len(self._moves)
        building = 2 * reading_time(n_nonzeros(layout.algebra) + entries / 8)
        predictions.charge(BRANCHING + building + _NODE * master.n_nodes)
        self.failures.update(filter(None, [master.failure]))
        if found is not None:
            self._named.add(found.key)
            predictions.linearizations.add(
                layout.chosen(found.key), found.values, is_solution=False
            )
            if self._is_due(found.key):
                predictions.examine(found.key, found.values)
        return found is not None and not (found.is_optimal and found.objective >= cutoff)
