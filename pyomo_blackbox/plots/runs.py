"""The calls of a run: its progress, and its samples and regions in a plane."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.plots.canvas import (
    BLUE,
    GREY,
    KEPT,
    ORANGE,
    RED,
    axes_for,
    axis_name,
    finish,
    title_of,
    unwrap,
)

_MOST_MARKERS = 5000  # More only hide each other, and slow a long run's picture down.
_PRUNED = {"facecolor": "#f2f2f2", "edgecolor": "#d0d0d0"}


def plot_progress(results: Any, *, ax: Any = None) -> Any:
    """The best feasible objective against calls, with the bound, if any, and the failures."""
    found, ax = unwrap(results), axes_for(ax)
    values, feasible = _objectives(found)
    calls = np.arange(1, len(values) + 1)
    failed = np.isnan(values)
    _scatter(ax, calls, values, feasible, "feasible", s=12, color=BLUE, alpha=0.35, lw=0)
    _scatter(ax, calls, values, ~feasible & ~failed, "infeasible", **_hollow(12))
    along_top = {"transform": ax.get_xaxis_transform(), "marker": "|", "color": RED}
    _scatter(ax, calls, np.full(len(calls), 0.98), failed, "failed", **along_top)
    if feasible.any():
        _draw_best(ax, found, values, feasible, label="best so far", color=BLUE)
        _zoom(ax, found, values[feasible])
    bounds = [pair for pair in found.bound_history if math.isfinite(pair[1])]
    if bounds:
        counts, levels = zip(*bounds, (len(values), bounds[-1][1]))
        ax.step(counts, levels, "--", where="post", color=ORANGE, label="data-driven bound")
    ax.set_xlim(0, 1.02 * max(len(values), 1))
    _label_calls(ax, found)
    return finish(ax, title_of(found))


def plot_samples(results: Any, x: Any = None, y: Any = None, *, ax: Any = None) -> Any:
    """The samples, and the kept and pruned regions, projected on two searched variables.

    ``x`` and ``y`` are Vars or their names, by default the first two. With one searched variable
    the objective is drawn against it.
    """
    found = unwrap(results)
    names, regions = _plane(found, x, y), found._drawn.regions
    ax = axes_for(ax)
    _draw_regions(ax, found, names, [r for r in regions if r.pruned], "pruned", _PRUNED)
    _draw_regions(ax, found, names, [r for r in regions if not r.pruned], "kept", KEPT)
    _draw_samples(ax, found, names)
    _draw_answer(ax, found, names)
    return finish(ax, title_of(found))


def plot_level_set(results: Any, x: Any = None, y: Any = None, *, ax: Any = None) -> Any:
    """The regions that ``pbnb`` kept as its level set, projected on two searched variables."""
    found = unwrap(results)
    level_set = getattr(found, "level_set", None)
    if level_set is None:
        raise OptionError(f"Only 'pbnb' gives a level set, but '{found.solver}' ran.")
    names, regions = _plane(found, x, y), found._drawn.regions
    ax = axes_for(ax)
    _draw_regions(ax, found, names, [r for r in regions if r.pruned], "pruned", _PRUNED)
    _draw_regions(ax, found, names, level_set.regions, "kept", KEPT)
    _draw_answer(ax, found, names)
    for name, limits in zip(names, (ax.set_xlim, ax.set_ylim)):
        if _names_of(found, name):
            continue
        low, high = level_set.ranges[name]
        start, end = limits()
        if 0 < 20 * (high - low) < end - start:  # Close in on a set that the star would hide.
            limits(max(start, low - 5 * (high - low)), min(end, high + 5 * (high - low)))
    return finish(ax, f"Level set: {100 * level_set.volume_ratio:.3g} % of the space is kept")


def plot_comparison(runs: Mapping[str, Any] | Iterable[Any], *, ax: Any = None) -> Any:
    """The best objective against calls for a list of results, or a dict from label to results."""
    if hasattr(runs, "blackbox") or hasattr(runs, "history"):
        runs = [runs]
    if isinstance(runs, Mapping):
        labelled = [(str(label), unwrap(results)) for label, results in runs.items()]
    else:
        labelled = [(found.solver, found) for found in map(unwrap, runs)]
    if not labelled:
        raise OptionError("plot_comparison needs the results of at least one run.")
    if len({found.maximize for _, found in labelled}) > 1:
        raise OptionError("Runs that minimize cannot be compared with runs that maximize.")
    ax = axes_for(ax)
    lines, labels = [], []
    for label, found in labelled:
        values, feasible = _objectives(found)
        lines.append(_draw_best(ax, found, values, feasible))
        labels.append(label if feasible.any() else f"{label} (no feasible point)")
    _label_calls(ax, labelled[0][1])
    for text, label in zip(ax.legend(lines, ["run"] * len(lines)).get_texts(), labels):
        text.set(text=label, parse_math=False)  # Set afterwards: legends drop a label like "_a".
    return ax


def _objectives(found: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each point's objective, NaN if it has none, and whether it is feasible."""
    rows = [(record.objective, record.feasible) for record in found.history]
    table = np.array(rows, dtype=float).reshape(-1, 2)
    return table[:, 0], table[:, 1] == 1


def _hollow(size: float) -> dict[str, Any]:
    return {"s": size, "facecolors": "none", "edgecolors": GREY, "lw": 0.6}


def _thinned(chosen: np.ndarray) -> np.ndarray:
    indices = np.flatnonzero(chosen)
    return indices[:: max(math.ceil(len(indices) / _MOST_MARKERS), 1)]


def _scatter(ax: Any, x: Any, y: Any, chosen: np.ndarray, label: str, **style: Any) -> None:
    if chosen.any():
        shown = _thinned(chosen)
        ax.scatter(x[shown], y[shown], label=label, **style)


def _draw_best(ax: Any, found: Any, values: np.ndarray, feasible: np.ndarray, **style: Any) -> Any:
    better = np.fmax if found.maximize else np.fmin
    best = better.accumulate(np.where(feasible, values, np.nan))
    corners = ~np.isnan(best)
    corners[1:-1] &= best[1:-1] != best[:-2]
    calls = np.flatnonzero(corners) + 1
    end = {"marker": "o", "markersize": 4, "markevery": slice(-1, None)}
    return ax.step(calls, best[corners], where="post", lw=2, **end, **style)[0]


def _zoom(ax: Any, found: Any, values: np.ndarray) -> None:
    """Leave out the worst samples and the early bounds, which would flatten the curve."""
    shown = [values[0], np.quantile(values, 0.25 if found.maximize else 0.75)]
    shown.append(values.max() if found.maximize else values.min())
    if found.bound is not None and math.isfinite(found.bound):
        shown.append(found.bound)
    margin = 0.08 * (max(shown) - min(shown))
    if margin > 1e-12 * abs(shown[0]):
        ax.set_ylim(min(shown) - margin, max(shown) + margin)


def _plane(found: Any, x: Any, y: Any) -> list[str]:
    """The names on the two axes, or the one name if only one variable was searched."""
    drawn = list(found._drawn.columns)
    given = [
        None if item is None else axis_name(found, str(getattr(item, "name", item)), drawn)
        for item in (x, y)
    ]
    if not drawn:
        raise OptionError("No variable was searched, so there is no space to draw.")
    others = (name for name in drawn if name not in given)
    return [name for name in (item or next(others, None) for item in given) if name]


def _draw_regions(
    ax: Any, found: Any, names: list[str], regions: Sequence[Any], label: str, style: dict[str, Any]
) -> None:
    from matplotlib.collections import PolyCollection

    if not regions:
        return
    columns = [list(found._drawn.columns).index(name) for name in names]
    spans = np.unique([[(r.lower[i], r.upper[i]) for i in columns] for r in regions], axis=0)
    sample = found.history[found._drawn.indices[0]].inputs if found._drawn.indices else {}
    for axis, name in enumerate(names):
        if _names_of(found, name) or isinstance(
            sample.get(name), int
        ):  # An integer's cell; a single value has no width.
            spans = spans.astype(float)
            spans[:, axis] += (-0.5, 0.5)
    if len(names) == 1:
        spans = np.array([[span[0], (0, 1)] for span in spans])
    corners = [[(a, c), (b, c), (b, d), (a, d)] for (a, b), (c, d) in spans]
    boxes = PolyCollection(corners, label=label, lw=0.5, zorder=0, **style)
    if len(names) == 1:
        boxes.set_transform(ax.get_xaxis_transform())
    ax.add_collection(boxes, autolim=False)
    ax.update_datalim(np.reshape(corners, (-1, 2)), updatey=len(names) == 2)
    ax.autoscale_view()


def _names_of(found: Any, name: str) -> Sequence[Any]:
    """The options of a category, which is drawn at their positions; or else nothing."""
    options = found._drawn.columns[name]
    return options if any(isinstance(option, str) for option in options) else ()


def _position(found: Any, record: Any, names: list[str]) -> list[float | None]:
    values = [(record.inputs[name], _names_of(found, name)) for name in names]
    places = [options.index(value) if options else value for value, options in values]
    return [*places, record.objective][:2]


def _draw_samples(ax: Any, found: Any, names: list[str]) -> None:
    indices = found._drawn.indices
    records = [found.history[indices[i]] for i in _thinned(np.ones(len(indices), dtype=bool))]
    rows = [
        [*_position(found, record, names), record.objective, record.feasible] for record in records
    ]
    x, y, values, flags = np.array(rows, dtype=float).reshape(-1, 4).T
    feasible, failed = flags == 1, np.isnan(values)
    _scatter(ax, x, y, ~feasible & ~failed, "infeasible", **_hollow(16))
    crosses = {"marker": "x", "s": 20, "color": RED, "lw": 1}
    if len(names) == 1:
        _scatter(ax, x, y, feasible, "feasible", s=16, color=BLUE)
        top = np.full(len(x), 0.98)
        _scatter(ax, x, top, failed, "failed", transform=ax.get_xaxis_transform(), **crosses)
        return
    _scatter(ax, x, y, failed, "failed", **crosses)
    if feasible.any():
        shown = values[feasible]
        low, high = np.quantile(shown, (0.1, 1) if found.maximize else (0, 0.9))
        colours = {"cmap": "viridis_r" if found.maximize else "viridis", "vmin": low, "vmax": high}
        dots = ax.scatter(x[feasible], y[feasible], c=shown, s=16, label="feasible", **colours)
        bar = ax.figure.colorbar(dots, ax=ax, extend="min" if found.maximize else "max")
        bar.set_label(found.objective_name, parse_math=False)


def _draw_answer(ax: Any, found: Any, names: list[str]) -> None:
    if found.best is not None and found.best.index in found._drawn.indices:
        star = {"marker": "*", "s": 200, "color": ORANGE, "edgecolors": "black", "lw": 0.7}
        ax.scatter(*_position(found, found.best, names), label="best", zorder=5, **star)
    for name, axis in zip(names, (ax.xaxis, ax.yaxis)):
        if options := _names_of(found, name):
            axis.set_ticks(range(len(options)), list(map(str, options)), parse_math=False)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel([*names, found.objective_name][1], parse_math=False)


def _label_calls(ax: Any, found: Any) -> None:
    ax.set_xlabel("calls")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    sense = "maximized" if found.maximize else "minimized"
    ax.set_ylabel(f"{found.objective_name} ({sense})", parse_math=False)
