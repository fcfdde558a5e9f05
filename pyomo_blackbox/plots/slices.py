"""The model along each searched variable, through the answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_blackbox.domains import suggestion
from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.plots.canvas import (
    BLUE,
    GREY,
    KEPT,
    ORANGE,
    RED,
    axis_name,
    import_pyplot,
    title_of,
    unwrap,
)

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
