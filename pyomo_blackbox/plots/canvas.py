"""What all plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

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
