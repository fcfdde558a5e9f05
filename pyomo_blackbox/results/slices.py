"""The model on its surrogates along each searched variable, through the answer."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.model.algebra import violations
from pyomo_blackbox.model.fitting import SurrogateFitter
from pyomo_blackbox.model.variables import Listed
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.search.optimality import NEIGHBOURHOOD
from pyomo_blackbox.search.sampling import clustered_points

_POINTS, _SOLVED_POINTS = 81, 21  # Fewer where each takes a solve for the other variables.
_ANCHORS = 6  # A surrogate is local, so several are fitted along a slice, and blended.
_WITHHELD, _MOST_OVERCONFIDENCE = 8, 30
_MOST_GROUPS = 6  # Of outputs that are taken to err independently.


class Curve(NamedTuple):
    """The objective or a constraint's body, with its standard deviation and its finite limits."""

    values: np.ndarray
    errors: np.ndarray
    at_answer: float
    limits: tuple[float, ...] = ()


class Slice(NamedTuple):
    """The objective and constraints along one variable.

    ``positions`` and ``at_answer`` are the variable's values, or the names of its options.
    """

    positions: list[Any]
    at_answer: Any
    is_discrete: bool
    is_feasible: np.ndarray
    objective: Curve
    constraints: dict[str, Curve]


class Slices:
    """The model on its surrogates along each searched variable, through the answer.

    A slice is computed when it is first asked for. Only those that were survive pickling.

    ``constraints`` names the inequalities and the equalities that no other variable can meet,
    which are those that a slice may break.
    """

    def __init__(self, context: Context, answer: Answer, active: list[str]) -> None:
        problem, self._answer = context.problem, answer
        self._context: Context | None = context
        self._known: dict[str, Slice] = {}
        self.variables = [axis.name for axis in problem.space.axes]
        inner, known = set(problem.inner_problem.indices), problem.sequence.known
        links = (link for box in problem.boxes for link in box.links)
        arcs = [{known[target], known[source]} for target, source, *_ in links]
        self._rows = {
            row.name: number
            for number, row in enumerate(problem.algebra.rows)
            if row.variables
            and not (row.is_equality and (inner & {*row.variables} or {*row.variables} in arcs))
        }
        self.constraints = sorted(self._rows, key=set(active).__contains__, reverse=True)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_context": None}

    def along(self, name: str) -> Slice:
        if name not in self._known:
            if self._context is None:
                raise OptionError(
                    "Pickled or copied results hold no model to draw slices of. Draw them first, "
                    "or solve again with initial_data=results.blackbox.history."
                )
            with np.errstate(all="ignore"):
                self._known[name] = self._compute(self._context, self.variables.index(name))
        return self._known[name]

    @cached_property
    def _crowded(self) -> np.ndarray:
        assert self._context is not None
        return clustered_points(self._context, NEIGHBOURHOOD)

    @cached_property
    def _overconfidence(self) -> np.ndarray:
        """For each place of a state, by how many of their deviations the surrogates miss a call
        that they were not shown; at least one. A fit to few calls is often too sure of itself.
        """
        context, state = self._context, np.array(self._answer.state)
        assert context is not None
        if context.noisy:  # A noisy call is not what the regressions predict.
            return np.ones(len(state))
        samples, centre = context.samples, state[: context.space.n]
        apart = context.space.distances(samples.points, centre[None])[:, 0]
        far = np.flatnonzero((apart > NEIGHBOURHOOD) & ~np.isnan(samples.objectives))
        predict, misses = context.problem.surrogate_model.predict_states, []
        for index in far[np.argsort(-apart[far], kind="stable")][:_WITHHELD].tolist():
            point = samples.points[index][None]
            if models := _fit_without(context, centre, np.vstack([self._crowded, point])):
                mean, moved = (predict(models, point, d)[0] for d in (None, np.ones(len(state))))
                misses.append(
                    (samples.state(context.problem.sequence, index) - mean) / (moved - mean)
                )
        if not misses:
            return np.ones(len(state))
        typical = np.sqrt(np.mean(np.nan_to_num(misses, posinf=0, neginf=0) ** 2, axis=0))
        return np.clip(typical, 1, _MOST_OVERCONFIDENCE)

    def _compute(self, context: Context, number: int) -> Slice:
        problem, space, answer = context.problem, context.space, self._answer
        axis, centre = space.axes[number], np.array(answer.state[: space.n])
        count = _SOLVED_POINTS if problem.inner_problem.indices else _POINTS
        points = _line(context, centre, number, count)
        mean, *moved = (
            _evaluate(context, s, answer) for s in self._states(context, points, number)
        )
        errors = np.sqrt(sum((each - mean) ** 2 for each in moved))
        bodies = problem.inner_problem.row_values(answer.state, answer.inner)
        constraints = {}
        for name, place in self._rows.items():
            row = problem.algebra.rows[place]
            limits = tuple(filter(np.isfinite, {row.lower, row.upper}))
            constraints[name] = Curve(mean[1 + place], errors[1 + place], bodies[place], limits)
        objective = Curve(problem.algebra.sign * mean[0], errors[0], answer.record.objective or 0.0)
        *positions, own = np.r_[points[:, number], centre[number]].tolist()
        if isinstance(axis, Listed):
            *positions, own = (axis.options[round(place)] for place in (*positions, own))
        missed = violations(problem.algebra.rows, mean[1:].T).max(axis=1, initial=0)
        is_feasible = ~(missed > 10 * problem.tolerance)
        # The surrogates know nothing of failures, and may promise much beyond their edge.
        is_feasible &= ~context.likely_to_fail(points) | (points == centre).all(axis=1)
        return Slice(positions, own, axis.step > 0, is_feasible, objective, constraints)

    def _states(self, context: Context, points: np.ndarray, number: int) -> np.ndarray:
        """The predicted states, and then those with each group of outputs one deviation off."""
        problem, centre = context.problem, np.array(self._answer.state[: context.space.n])
        size, first = len(self._answer.state), problem.boxes[0].outputs.start
        groups = np.array_split(np.arange(first, size), min(size - first, _MOST_GROUPS))
        deviations = [
            None,
            *(np.isin(np.arange(size), group) * self._overconfidence for group in groups),
        ]
        anchors = _line(context, centre, number, _ANCHORS)
        predict = problem.surrogate_model.predict_states
        states = np.zeros((len(deviations), len(points), size))
        for anchor, is_own in zip(anchors, np.eye(len(anchors))):
            weights = np.interp(points[:, number], anchors[:, number], is_own)[:, None]
            models = self._fit(context, anchor)
            if models is None:
                own = np.full(states.shape, np.nan)
            else:
                own = np.array([predict(models, points, each) for each in deviations])
            states = states + np.where(weights > 0, weights * own, 0)
        exact = problem.sequence.blank_states(points)
        return np.where(np.isnan(exact), states, exact)

    def _fit(self, context: Context, point: np.ndarray) -> list[Any] | None:
        """Fit the surrogates around a point. Clustered calls are kept only if they are noisy."""
        return _fit_without(context, point, () if context.noisy else self._crowded)


def _fit_without(context: Context, point: np.ndarray, hidden: Any) -> list[Any] | None:
    return SurrogateFitter(context.problem.algebra, context.problem.sequence, hidden).fit(point)


def _line(context: Context, centre: np.ndarray, number: int, count: int) -> np.ndarray:
    """Points that differ from the centre in one variable, in order, the centre among them."""
    space = context.space
    count = count if space.ordered[number] else int(space.width[number]) + 1
    points = np.tile(centre, (count + 1, 1))
    points[1:, number] = np.linspace(space.lower[number], space.upper[number], count)
    return np.unique(space.snap(points), axis=0)


def _evaluate(context: Context, states: np.ndarray, answer: Answer) -> np.ndarray:
    """The minimized objective and then each row's body, with a column for each state."""
    inner_problem = context.problem.inner_problem
    columns = np.full((len(states), 1 + len(context.problem.algebra.rows)), np.nan)
    for state, column in zip(states.tolist(), columns):
        if np.isfinite(state).all():
            objective, _, inner = inner_problem.solve(state, answer.inner, simulated=False)
            if np.isfinite(objective):
                column[:] = objective, *inner_problem.row_values(state, inner)
    return columns.T
