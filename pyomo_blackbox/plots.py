"""Pictures of a run. Each function takes a solver's results, and accepts and returns axes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.domains import suggestion
from pyomo_blackbox.errors import OptionError

BLUE, ORANGE, RED, GREY = "#0072b2", "#e69f00", "#d55e00", "#8c8c8c"
KEPT = {"facecolor": "#cfe8f7", "edgecolor": "#7fb2d4"}


def unwrap(results: Any) -> Any:
    found = getattr(results, "blackbox", results)
    if not hasattr(found, "history"):
        raise OptionError(
            f"A plot needs the results of a black-box solver, not {type(results).__name__}."
        )
    return found


def axis_name(found: Any, name: str, drawn: Sequence[str]) -> str:
    """Which of the variables that can be drawn a name means. A torn one answers to its own."""
    meant = name, f"{name} (torn)"
    for each in meant:
        if each in drawn:
            return each
    if any(each in found.variables for each in meant):
        raise OptionError(
            f"{name!r} is not searched in the best flowsheet ({', '.join(found.disjuncts):.200}), "
            "which is the one drawn. To draw another, fix the indicator_var of its disjuncts and "
            "solve with initial_data=results.blackbox.history."
        )
    raise OptionError(f"{name!r} is not a searched variable. {suggestion(name, drawn)}")


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def title_of(found: Any) -> str:
    if found.best is None:
        return f"{found.solver}: no feasible point"
    return f"{found.solver}: {found.objective_name} = {found.best.objective:.6g}"


def axes_for(ax: Any) -> Any:
    return import_pyplot().subplots(layout="constrained")[1] if ax is None else ax


def finish(ax: Any, title: str) -> Any:
    ax.set_title(title, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
        ax.legend(ncols=3, frameon=False, fontsize="small", **below)
    return ax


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


_MOST_COLUMNS, _MOST_ROWS = 6, 3  # Of slices, unless they are asked for by name.


def plot_slices(
    results: Any, variables: Any = None, constraints: Any = None, *, axes: Any = None
) -> Any:
    """The objective and constraints along each searched variable, through the answer.

    The curves are the surrogates', within a band of two standard deviations; no call is made.
    ``variables`` and ``constraints`` are components or names: by default the first six, and three
    with the active ones first. Returns the axes, with a row a curve and a column a variable.
    """
    found = unwrap(results)
    slices = found._slices
    if slices is None or not slices.variables:
        raise OptionError("Slices need a feasible answer and a searched variable.")
    wanted = _names(variables, slices.variables[:_MOST_COLUMNS])
    across = [axis_name(found, name, slices.variables) for name in wanted]
    down = _names(constraints, slices.constraints[:_MOST_ROWS])
    for name in down:
        if name not in slices.constraints:
            hint = suggestion(name, slices.constraints)
            raise OptionError(f"{name!r} is not a limit on the slices. {hint}")
    lines, shape = [slices.along(name) for name in across], (1 + len(down), len(across))
    if not lines or (axes is not None and np.size(axes) != math.prod(shape)):
        raise OptionError(f"These slices need a variable, and {shape[0]} by {shape[1]} axes.")
    if axes is None:
        size = 1.6 + 2.6 * shape[1], 1.1 + 1.9 * shape[0]
        shared = {"sharex": "col", "sharey": "row", "layout": "constrained"}
        figure, axes = import_pyplot().subplots(*shape, figsize=size, **shared)
        grey = "infeasible or failing" if found.n_failed else "infeasible"
        figure.suptitle(
            f"{title_of(found)}\npredicted, ± 2 deviations; grey: {grey}", parse_math=False
        )
    axes = np.reshape(axes, shape)
    curves = [[line.objective, *(line.constraints[name] for name in down)] for line in lines]
    for row, own, label in zip(axes, zip(*curves), [found.objective_name, *down]):
        for ax, line, curve in zip(row, lines, own):
            _draw_curve(ax, line, curve)
        _fit_to_curves(row, own)
        row[0].set_ylabel(label, parse_math=False)
    for ax, name in zip(axes[-1], across):
        ax.set_xlabel(name, parse_math=False)
    return axes


def _names(given: Any, default: list[str]) -> list[str]:
    if given is None:
        return default
    names = []
    for item in [given] if isinstance(given, str) or hasattr(given, "ctype") else given:
        members = item.values() if hasattr(item, "ctype") and item.is_indexed() else [item]
        names += [str(getattr(member, "name", member)) for member in members]
    return names


def _draw_curve(ax: Any, line: Any, curve: Any) -> None:
    x, at, margin = line.positions, line.at_answer, 2 * curve.errors
    if any(isinstance(option, str) for option in x):
        ax.set_xticks(range(len(x)), map(str, x), parse_math=False, rotation=30, ha="right")
        x, at = range(len(x)), x.index(at)
    if line.is_discrete:
        ax.errorbar(x, curve.values, margin, fmt="none", lw=1, color=GREY)
        ax.scatter(x, curve.values, s=12, c=np.where(line.is_feasible, BLUE, GREY), zorder=3)
        ax.margins(x=0.1)
        if isinstance(x, list) and all(float(size).is_integer() for size in x):
            ax.locator_params(axis="x", integer=True)
    else:
        ax.fill_between(x, curve.values - margin, curve.values + margin, fc=KEPT["facecolor"])
        ax.plot(x, curve.values, color=GREY, lw=1)
        ax.plot(x, np.where(line.is_feasible, curve.values, np.nan), color=BLUE, lw=2)
    for limit in curve.limits:
        ax.axhline(limit, color=RED, ls="--", lw=1)
    ax.scatter(at, curve.at_answer, marker="*", s=120, color=ORANGE, ec="black", lw=0.7, zorder=5)


def _fit_to_curves(row: Any, curves: Sequence[Any]) -> None:
    """Far from the calls a band may be vast, and would flatten the curves."""
    shown = np.concatenate([np.r_[c.values, c.at_answer] for c in curves])
    low, high = np.nanmin(shown), np.nanmax(shown)
    nearest = min(curves[0].limits, key=lambda x: abs(x - curves[0].at_answer), default=low)
    low, high = min(low, nearest), max(high, nearest)
    if high - low > 1e-9 * abs(high):
        for ax in row:
            ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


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
