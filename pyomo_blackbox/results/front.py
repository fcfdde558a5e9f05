"""A trade-off front as the user reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.model.pareto.archive import WORTH_SHOWING
from pyomo_blackbox.results.answer import Answer
from pyomo_blackbox.results.flowsheets import disjuncts_of, has_flowsheets
from pyomo_blackbox.results.history import History, Record
from pyomo_blackbox.subsolvers import until

_MOST_ROWS, _MOST_INPUTS = 9, 4
_LAST_GAPS = 30
NOISY = "The calls are noisy, and each point of the front rests on one draw, which flatters it."


def pareto_front(study: Study, history: History) -> list[Answer]:
    """Return the nondominated designs, sorted by the first objective; none if it is the only one.

    The widest gaps are first narrowed by choosing the inner variables anew, at no call.
    """
    archive, objectives = study.archive, history._objectives
    if archive is None or objectives is None or not archive.designs:
        return []
    archive = archive.copy()  # The search may go on, and must not notice.
    with until(study.rules.deadline):
        archive.fill(_LAST_GAPS, WORTH_SHOWING)
        archive.challenge()
    archive.set_aside(())  # A suspected sentinel never overrules the ranking.
    front = []
    for design in archive.front():
        named = objectives.named(design.values)
        inner = () if design.inner is None else tuple(design.inner.tolist())
        first = next(iter(named.values()))
        record = replace(history[design.sample], objective=first, objectives=named, _inner=inner)
        front.append(Answer(design.configuration, record, design.state, design.inner))
    return front


def shortfalls(front: Sequence[Record], maximized: Sequence[bool]) -> np.ndarray:
    """Each objective from 0 at its best on the front to 1 at its worst."""
    values = np.array([list(record.objectives.values()) for record in front])
    values = np.where(maximized, -values, values)
    width = np.ptp(values, axis=0)
    return (values - values.min(axis=0)) / np.where(width > 0, width, 1)


def knee_of(front: Sequence[Record], maximized: Sequence[bool]) -> Record | None:
    """Where the front bulges most toward the ideal; if it does nowhere, the best compromise."""
    if not front:
        return None
    unit = shortfalls(front, maximized)
    bulge = int(unit.sum(axis=1).argmin())
    return front[bulge if unit[bulge].max() < 0.9 else int(unit.max(axis=1).argmin())]


def front_table(results: Any) -> list[str]:
    """The ends, the knee, and the points farthest from those, with the first few inputs."""
    front, senses = results.front, results._maximized
    unit = shortfalls(front, list(senses.values()))
    shown = {*unit.argmin(axis=0).tolist(), front.index(results.knee)}
    while len(shown) < min(_MOST_ROWS, len(front)):
        distances = np.linalg.norm(unit[:, None] - unit[sorted(shown)], axis=2).min(axis=1)
        distances[sorted(shown)] = -1
        shown.add(int(distances.argmax()))
    inputs = results.variables[:_MOST_INPUTS]
    rows = [
        ["", *(f"{name} ({'max' if up else 'min'})" for name, up in senses.items()), *inputs, ""]
    ]
    for number in sorted(shown):
        record = front[number]
        cells = [*record.objectives.values(), *(record.inputs[name] for name in inputs)]
        rows.append([str(number), *map(_cell, cells), "<- knee" * (record is results.knee)])
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if has_flowsheets(results):
        names = (", ".join(disjuncts_of(front[number], results)) for number in sorted(shown))
        lines = [f"{line}  {each}" for line, each in zip(lines, ["disjuncts", *names])]
    return [line.rstrip() for line in lines]


def _cell(value: Any) -> str:
    return "-" if value is None else value if isinstance(value, str) else f"{value:.5g}"
