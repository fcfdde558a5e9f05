"""Simulating where the predicted gain in hypervolume is largest."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_blackbox.problem.front.aim import Aim
from pyomo_blackbox.problem.front.archive import Archive
from pyomo_blackbox.search.budget import BudgetedRun
from pyomo_blackbox.search.front.flowsheets import Forecasters
from pyomo_blackbox.search.front.forecaster import Forecast, Forecaster
from pyomo_blackbox.search.front.goals import DOUBT, NEGLIGIBLE, Goal, Goals
from pyomo_blackbox.search.front.kinks import hinged_model
from pyomo_blackbox.search.interface import Batch, Ending, Proposals, Search, Steps
from pyomo_blackbox.search.sampling import design
from pyomo_blackbox.subsolvers import seconds_left

_ENOUGH = 2e-4  # Without a budget, smaller gains end the run: two objectives have some 30 points.
_MOST_SOLVES = 4  # For one call.
_SCOUTED_GOALS = 10
_EXPLORE_EVERY = 7  # Calls. The surrogates cannot point to a part of the front that none has seen.
_MOST_CLOSING_STEPS = 5
_WIDEST_KINK_STEP = 0.3  # As a share of each range.


class _Proposal(NamedTuple):
    """``point`` is one of the run, and ``gain`` is over the values ``known`` then.

    ``closings`` counts the steps that led to it from a miss.
    """

    gain: float
    point: np.ndarray
    goal: Goal
    aim: Aim
    forecaster: Forecaster
    forecast: Forecast
    known: np.ndarray
    closings: int = 0


class FrontSearch:
    """Each call goes to the gap or the end for which the whole model on surrogates gains most."""

    def __init__(self, search: Search, archive: Archive) -> None:
        self._search, self._archive = search, archive
        self._forecasters = Forecasters(search, archive)
        self._goals = Goals(archive, search.model.n_searched)
        self._awaited: dict[int, _Proposal] = {}  # By the key of the point.
        self._closings: list[_Proposal] = []
        self._explored: dict[Forecaster, list[np.ndarray]] = defaultdict(list)  # In this batch.
        self._n_proposed = self._n_explored = self._fruitless = 0
        self.has_begun = False

    def propose(self, opening: Proposals, n_given: int) -> Proposals:
        """``opening`` seeks the first objective, until it has a feasible point and slopes."""
        search = self._search
        yield from self._open(BudgetedRun(search, opening), n_given)
        self.has_begun = bool(self._archive.designs)
        while self.has_begun and seconds_left():
            if not search.has_budget and self._fruitless > search.model.n_searched + 1:
                return Ending(False, "further calls promise little gain in hypervolume")
            points: list[np.ndarray] = []
            for _ in range(1 if search.asynchronous else min(search.workers, search.remaining())):
                points += [] if (point := self._next_point(points)) is None else [point]
            if not points and search.remaining():
                break
            yield Batch(np.array(points or search.samples.points[:1]), "front", project=False)
        return Ending(False, "it finds no point that is new and feasible")

    def speculate(self) -> Batch | None:
        point = self._next_point([])
        return None if point is None else Batch(point[None], "front", project=False)

    def _open(self, turns: BudgetedRun, n_given: int) -> Steps:
        search = self._search
        size = search.model.n_searched + 1
        yield from turns.take(max(n_given + 1, size + 1 - len(search.samples)))
        while not self._archive.designs and turns.ending is None:
            yield from turns.take(search.workers)
        points: list[np.ndarray] = []
        for _ in range(min(2 * size - len(search.samples), search.remaining() // 4)):
            points += [] if (point := self._explore(points)) is None else [point]
        if points:
            yield Batch(np.array(points), "design", project=False)

    def _next_point(self, chosen: list[np.ndarray]) -> np.ndarray | None:
        """``chosen`` are the points of the same batch."""
        self._learn(chosen)
        self._n_proposed += 1
        proposal = self._closings.pop() if self._closings else None
        if proposal is None and self._n_proposed % _EXPLORE_EVERY:
            proposal = self._most_promising()
            self._fruitless = 0 if proposal else self._fruitless + 1
        if proposal is None:
            self._n_explored += 1
            point = self._explore(chosen, along_front=True) if self._n_explored % 3 else None
            return self._explore(chosen) if point is None else point
        self._awaited[self._key(proposal.point)] = proposal
        return proposal.point

    def _most_promising(self) -> _Proposal | None:
        """Solve for the goals in the order of their promise, until none can beat the best."""
        goals = sorted(self._goals.given(self._forecasts()), key=self._goals.hope, reverse=True)
        rng = self._search.rng
        widest = sorted(
            (g for g in goals if not g.is_kink), key=lambda goal: goal.promise, reverse=True
        )
        best = self._scout(widest[rng.integers(min(len(widest), _SCOUTED_GOALS))])
        # A part of the front that has no wide gap may still lie far behind the true one.
        best = _better(best, self._pursue(widest[rng.integers(len(widest))]))
        for number, goal in enumerate(goals[: 2 * _MOST_SOLVES]):
            has_enough = best is not None and best.gain > _ENOUGH and number >= _MOST_SOLVES
            if has_enough or (best.gain if best else 0) >= self._goals.hope(goal) / 2:
                break
            best = _better(best, self._pursue(goal))
        return best

    def _forecasts(self) -> list[np.ndarray]:
        return [proposal.forecast.values for proposal in self._awaited.values()]

    def _pursue(self, goal: Goal) -> _Proposal | None:
        found = self._pursue_kink(goal) if goal.is_kink else self._pursue_smoothly(goal)
        self._goals.note(goal, found.gain if found else 0.0)
        return found

    def _pursue_smoothly(self, goal: Goal) -> _Proposal | None:
        """From one of the designs beside the goal, in a region that reaches toward the others."""
        start = goal.beside[self._search.rng.integers(len(goal.beside))]
        forecaster = self._forecasters[start.case]
        space = forecaster.search.space
        points = np.array([d.state[: space.n] for d in goal.beside if d.case is start.case])
        centre = np.array(start.state[: space.n])
        apart = np.abs(space.offsets(points, centre)[:, space.ordered]).max(initial=0)
        radius = max(forecaster.radius, 0.75 * apart) / 2**goal.outlook.setbacks
        if goal.objective is None and goal.outlook.blanks % 2:  # From between them, and less far.
            centre = np.where(space.ordered, space.snap(points.mean(axis=0)), centre)
            radius /= 2
        return self._solve(goal, forecaster, centre, radius, start.rest)

    def _pursue_kink(self, goal: Goal) -> _Proposal | None:
        """By sampling: on the surrogates, where IPOPT may have failed, and then on hinges."""
        [end], objective, archive = goal.beside, goal.objective, self._archive
        forecaster = self._forecasters[end.case]
        search, n = forecaster.search, forecaster.search.space.n
        if objective is None or not n or goal.promise < NEGLIGIBLE:
            return None
        aim, centre, found = goal.aim(), np.array(end.state[:n]), None
        if forecaster.model.has_kink(objective):  # The smooth pieces serve it better.
            return None
        if search.problem.completion.has_freedom and not forecaster.model.is_linear(objective):
            return None  # Sampling holds the rest, which this end would have to move.
        if not forecaster.model.is_linear(objective):
            radius = forecaster.radius / 2**goal.outlook.setbacks
            forecast = forecaster.best_by_sampling(aim, centre, radius, end.rest, {})
            found = self._proposal(goal, aim, forecaster, forecast)
        if found is None:
            designs = [d for d in archive.feasible.values() if d.case is end.case]
            points = np.array([d.state[:n] for d in designs])
            values = np.array([archive.best_values(d.sample)[objective] for d in designs])
            if hinged := hinged_model(search, centre, points, values):
                # Hinges hold only among the nearest calls, which close in with each attempt.
                radius = np.sort(search.space.distances(centre[None], points)[0])[: n + 2][-1]
                radius = min(radius, _WIDEST_KINK_STEP) / 2**goal.outlook.setbacks
                own = {objective: hinged}
                forecast = forecaster.best_by_sampling(aim, centre, radius, end.rest, own)
                found = self._proposal(goal, aim, forecaster, forecast)
        return found and found._replace(gain=min(found.gain, goal.promise))

    def _scout(self, goal: Goal) -> _Proposal | None:
        """From anywhere, in any category or flowsheet: another design may serve the goal better."""
        forecasters = list(self._forecasters.values())
        forecaster = forecasters[self._search.rng.integers(len(forecasters))]
        [centre] = design(forecaster.search, 1) if forecaster.search.space.n else [np.empty(0)]
        found = self._solve(goal, forecaster, centre, forecaster.radius, None)
        # Far from the front, a forecast deserves the trust that the radius has earned.
        return found and found._replace(gain=found.gain * forecaster.radius**2)

    def _solve(
        self,
        goal: Goal,
        forecaster: Forecaster,
        centre: np.ndarray,
        radius: float,
        rest: np.ndarray | None,
    ) -> _Proposal | None:
        aim = goal.aim()
        forecast = forecaster.best(aim, centre, radius, rest)
        return self._proposal(goal, aim, forecaster, forecast)

    def _proposal(
        self, goal: Goal, aim: Aim, forecaster: Forecaster, forecast: Forecast | None
    ) -> _Proposal | None:
        batch = forecast and forecaster.lift(Batch(forecast.point[None], "", project=False))
        if forecast is None or batch is None:
            return None
        key = self._key(batch.points[0])
        if (index := self._search.samples.find(key)) is not None:
            self._archive.complete(index, aim)  # It needs no call.
        if index is not None or key in self._awaited:
            return None
        known = np.vstack([self._archive.current.values, *self._forecasts()])
        gain = self._goals.gain(goal, forecast.values, known) * DOUBT**goal.outlook.setbacks
        if gain < (
            _ENOUGH if goal.objective is None and not self._search.has_budget else NEGLIGIBLE
        ):
            return None
        return _Proposal(gain, batch.points[0], goal, aim, forecaster, forecast, known)

    def _learn(self, chosen: list[np.ndarray]) -> None:
        """Judge the forecasts whose points have been simulated."""
        search = self._search
        under_way = {self._key(point) for point in (*search.pending(), *chosen)}
        for key in [key for key in self._awaited if key not in under_way]:
            proposal, index = self._awaited.pop(key), search.samples.find(key)
            if index is not None:
                self._judge(proposal, index)

    def _judge(self, proposal: _Proposal, index: int) -> None:
        archive, forecaster, forecast = self._archive, proposal.forecaster, proposal.forecast
        own = forecaster.search.samples
        place = own.find(forecaster.search.space.keys(forecast.point[None])[0])
        state, is_accurate = None, False
        if place is not None and not np.isnan(own.objectives[place]):
            state = own.state(forecaster.search.problem.flowsheet, place)
            values, scale = forecaster.model.values(state, forecast.rest), archive.scale()
            error = np.abs(scale(values) - scale(forecast.values)).max()
            is_accurate = error < proposal.gain ** (1 / len(values)) / 2
        if is_accurate:
            self._goals.aimed.add(index)
        self._goals.note_error(proposal.goal, index, forecast.values)
        if not proposal.closings and not proposal.goal.is_kink:
            forecaster.learn(forecast, state, is_accurate)
        archive.complete(index, proposal.aim, NEGLIGIBLE)
        if state is not None and index not in archive.feasible and self._close(proposal):
            return
        goal, joined = proposal.goal, (d.values for d in archive.designs if d.sample == index)
        gains = (self._goals.gain(goal, values, proposal.known) for values in joined)
        has_served = max(gains, default=0) > DOUBT**2 * proposal.gain
        goal.outlook.setbacks = 0 if has_served else goal.outlook.setbacks + 1

    def _close(self, missed: _Proposal) -> bool:
        """Follow a point that misses the constraints with the nearest that should meet them."""
        if missed.closings >= _MOST_CLOSING_STEPS:
            return False
        forecast = missed.forecaster.nearest_feasible(missed.forecast.point, missed.forecast.rest)
        found = self._proposal(missed.goal, missed.aim, missed.forecaster, forecast)
        if found is None or found.gain < min(missed.gain / 4, _ENOUGH):
            return False
        self._closings.append(found._replace(closings=missed.closings + 1))
        return True

    def _explore(self, chosen: list[np.ndarray], along_front: bool = False) -> np.ndarray | None:
        """The point farthest from all others, in the flowsheet that has fewest for its size."""
        taken = {self._key(point) for point in (*self._search.pending(), *chosen)}
        own = self._explored

        def crowding(each: Forecaster) -> float:
            return (len(each.search.samples) + len(own[each])) / (each.search.space.n + 1)

        if not chosen:
            own.clear()
        for forecaster in sorted(self._forecasters.values(), key=crowding):
            n, designs = forecaster.search.space.n, self._archive.designs if along_front else []
            front = np.array(
                [d.state[:n] for d in designs if self._forecasters[d.case] is forecaster]
            )
            for point, lifted in forecaster.far_points(own[forecaster], front):
                key = self._key(lifted)
                if key not in taken and self._search.samples.find(key) is None:
                    own[forecaster].append(point)
                    return lifted
        return None

    def _key(self, point: np.ndarray) -> int:
        return self._search.space.keys(point[None])[0]


def _better(first: _Proposal | None, second: _Proposal | None) -> _Proposal | None:
    return max(filter(None, (first, second)), key=lambda each: each.gain, default=None)
