"""The order in which black boxes run, and which of their inputs follow from earlier outputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from pyomo_blackbox.problem.reading.algebra import Algebra, Row
from pyomo_blackbox.problem.reading.expressions import linear_terms


class Feed(NamedTuple):
    """A variable that equals ``slope * x[output] + offset``."""

    output: int
    slope: float
    offset: float


def find_feeds(algebra: Algebra, inputs: set[int]) -> dict[int, Feed]:
    """The inputs that two-variable linear equalities, such as arcs, tie to an output."""
    pairs: dict[int, list[Row]] = defaultdict(list)
    for row in algebra.rows:
        if row.is_equality and len(row.variables) == 2:
            for index in row.variables:
                pairs[index].append(row)
    feeds = {index: Feed(index, 1.0, 0.0) for index in sorted(algebra.outputs)}
    frontier = list(feeds)
    for known in frontier:
        for row in pairs[known]:
            other = sum(row.variables) - known
            if other in feeds or algebra.integer[other]:
                continue
            constant, coefficients = linear_terms(row.body) or (0, {})
            if len(coefficients) == 2:
                ratio, feed = -coefficients[known] / coefficients[other], feeds[known]
                offset = (row.lower - constant) / coefficients[other] + ratio * feed.offset
                feeds[other] = Feed(feed.output, ratio * feed.slope, offset)
                frontier.append(other)
    return {index: feed for index, feed in feeds.items() if index in inputs}


def sequence(
    algebra: Algebra,
    inputs: list[list[int]],
    feeds: dict[int, Feed],
    is_bounded: Callable[[int], bool],
) -> tuple[list[list[int]], dict[int, Feed]]:
    """Group the black boxes into stages that depend only on earlier ones, tearing loops.

    Returns the stages and the feeds that were not torn. A torn input is searched.
    """
    owner = {output: box for box, port in enumerate(algebra.ports) for output in port.outputs}
    feeds = dict(feeds)
    waiting = list(range(len(algebra.ports)))

    def blocked(box: int) -> list[int]:
        return [i for i in inputs[box] if i in feeds and owner[feeds[i].output] in waiting]

    def is_in_loop(box: int, index: int) -> bool:
        upstream = [owner[feeds[index].output]]
        for source in upstream:
            upstream += {owner[feeds[i].output] for i in blocked(source)} - set(upstream)
        return box in upstream

    stages = []
    while waiting:
        ready = [box for box in waiting if not blocked(box)]
        if ready:
            stages.append(ready)
            waiting = [box for box in waiting if box not in ready]
            continue
        tears = ([i for i in blocked(box) if is_in_loop(box, i)] for box in waiting)
        best = min(filter(None, tears), key=lambda t: (not all(map(is_bounded, t)), len(t)))
        for index in best:
            del feeds[index]
    return stages, feeds
