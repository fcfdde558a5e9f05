"""The model on its surrogates along each searched variable, through the answer."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.model.algebra import violations
from pyomo_blackbox.model.emulator import Emulator
from pyomo_blackbox.model.variables import Listed
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.results.prediction import SOLVE_AGAIN, Predictor
from pyomo_blackbox.search.interface import Context

_POINTS, _SOLVED_POINTS = 81, 21  # Fewer where each takes a solve for the other variables.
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

    def __init__(
        self, context: Context, predictor: Predictor, answer: Answer, active: list[str]
    ) -> None:
        problem, self._predictor, self._answer = context.problem, predictor, answer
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
                    f"or {SOLVE_AGAIN}."
                )
            with np.errstate(all="ignore"):
                self._known[name] = self._compute(self._context, self.variables.index(name))
        return self._known[name]

    def _compute(self, context: Context, number: int) -> Slice:
        problem, space, answer = context.problem, context.space, self._answer
        axis, centre = space.axes[number], np.array(answer.state[: space.n])
        count = _SOLVED_POINTS if problem.inner_problem.indices else _POINTS
        points = _line(context, centre, number, count)
        mean, errors = _curves(self._predictor.emulator(answer.configuration), points)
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


def _line(context: Context, centre: np.ndarray, number: int, count: int) -> np.ndarray:
    """Points that differ from the centre in one variable, in order, the centre among them."""
    space = context.space
    count = count if space.ordered[number] else int(space.width[number]) + 1
    points = np.tile(centre, (count + 1, 1))
    points[1:, number] = np.linspace(space.lower[number], space.upper[number], count)
    return np.unique(space.snap(points), axis=0)


def _curves(emulator: Emulator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minimized objective and then each row's body, a column a point; and their errors."""
    states, carried, own = emulator.estimate(points)
    slots = np.arange(states.shape[1])
    moves = [part.sum(axis=0) for part in _groups(carried)]
    moves += [own * np.isin(slots, part) for part in _groups(slots[own.any(axis=0)])]
    further = np.s_[1 : len(emulator.algebra.objectives)]
    mean, *moved = (
        np.delete(emulator.solve(states + move)[1], further, axis=1).T for move in (0, *moves)
    )
    return mean, np.sqrt(sum(((each - mean) ** 2 for each in moved), 0 * mean))


def _groups(sources: np.ndarray) -> list[np.ndarray]:
    return np.array_split(sources, min(len(sources), _MOST_GROUPS)) if len(sources) else []
