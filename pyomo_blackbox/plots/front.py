"""The trade-off between several objectives."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.plots.canvas import BLUE, GREY, ORANGE, axes_for, finish, unwrap


def plot_front(results: Any, *, ax: Any = None) -> Any:
    """Two objectives against each other; more of them in parallel coordinates, best at the top."""
    found = unwrap(results)
    if not found.front:
        raise OptionError(
            "plot_front needs a run with objectives=[...] that found a feasible point."
        )
    ax = axes_for(ax)
    labels = [f"{name} ({'max' if up else 'min'})" for name, up in found._maximized.items()]
    (_draw_plane if len(labels) == 2 else _draw_parallel)(ax, found, labels)
    count = len(found.front)
    return finish(ax, f"{found.solver}: a front of {count} point{'s' * (count != 1)}")


def _values(records: Any) -> np.ndarray:
    return np.array([list(record.objectives.values()) for record in records])


def _draw_plane(ax: Any, found: Any, labels: list[str]) -> None:
    """No line joins the points, since a front may have gaps."""
    ax.scatter(*_values(found.front).T, s=22, color=BLUE, label="front", zorder=3)
    knee = _values([found.knee]).T
    ax.scatter(*knee, s=130, facecolors="none", edgecolors=ORANGE, lw=2, label="knee", zorder=4)
    ax.margins(0.12)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # The front sets the view.
    on_front = {record.index for record in found.front}
    others = [r for r in found.history if r.feasible and r.index not in on_front]
    if others:
        ax.scatter(*_values(others).T, s=10, color=GREY, alpha=0.6, lw=0, label="dominated")
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)


def _draw_parallel(ax: Any, found: Any, labels: list[str]) -> None:
    values, is_max = _values(found.front), list(found._maximized.values())
    best = np.where(is_max, values.max(axis=0), values.min(axis=0))
    worst = np.where(is_max, values.min(axis=0), values.max(axis=0))
    heights = 1 - (values - best) / np.where(best == worst, 1, worst - best)
    places = np.arange(len(labels))
    lines = ax.plot(places, heights.T, color=BLUE, alpha=0.35, lw=1)
    lines[0].set_label("front")
    ax.plot(places, heights[found.front.index(found.knee)], color=ORANGE, lw=2.5, label="knee")
    for place, top, bottom in zip(places, best, worst):
        ax.plot([place, place], [0, 1], color=GREY, lw=1)
        ax.text(place, 1.02, f"{top:.4g}", ha="center", va="bottom")
        ax.text(place, -0.02, f"{bottom:.4g}", ha="center", va="top")
    ax.set_xticks(places, labels, parse_math=False)
    ax.set_yticks([0, 1], ["worst", "best"])
    ax.set(ylim=(-0.1, 1.1), xlim=(-0.25, len(labels) - 0.75), frame_on=False)
    ax.tick_params(length=0)
