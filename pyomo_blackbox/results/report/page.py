"""The report's page, and its compact form for notebooks.

``found`` is ``results.blackbox`` or, during a run, a ``Standing``.
"""

from __future__ import annotations

import base64
import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import numpy as np

from pyomo_blackbox import plots
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.results.flowsheets import (
    disjuncts_of,
    has_flowsheets,
    ranked_flowsheets,
    shown_disjuncts,
)
from pyomo_blackbox.results.history import Record, given
from pyomo_blackbox.results.report.calls import (
    calls_table,
    read_history,
)
from pyomo_blackbox.results.report.markup import Html, joined, shortened, shown, table, tag
from pyomo_blackbox.results.summary import advice_for
from pyomo_blackbox.simulation.command import KEPT

RELOAD_SECONDS = 5
_RELOAD = Html(
    f'<noscript><meta http-equiv="refresh" content="{RELOAD_SECONDS}"></noscript>'
    f"<script>setTimeout(() => location.reload(), {1000 * RELOAD_SECONDS});</script>"
)
_MOST_ROWS, _MOST_COMPACT_ROWS, _ROWS_IN_VIEW = 500, 10, 12
_MOST_CAUSES, _MOST_CELLS, _MOST_COLUMNS = 20, 5000, 30
_MOST_FLOWSHEETS = 100
_LONGEST_MESSAGE, _LONGEST_TRACEBACK = 400, 3000
_NUMBER = re.compile(r"[-+]?\d*\.\d+(?:e[-+]?\d+)?|[-+]?\d+e[-+]?\d+", re.IGNORECASE)
_CUT_SHORT = (StopReason.INTERRUPTED, StopReason.PAUSED, StopReason.OUTAGE)


class State(NamedTuple):
    """How a run stands: a word, a sentence, and the style "running", "good", "warn" or "bad"."""

    word: str
    message: str
    style: str


def state_of(found: Any) -> State:
    """Return the state of a run that has ended with these results."""
    if found.stop_reason in _CUT_SHORT:
        return State(str(found.stop_reason).capitalize(), found.message, "warn")
    return State("Finished", found.message, "bad" if found.best is None else "good")


def full_page(
    found: Any, state: State | None = None, under_way: Sequence[dict[str, Any]] = ()
) -> str:
    """Return the whole page. It reloads itself if ``state`` says that the run goes on.

    ``under_way`` has, by title, the cells of each point that is not yet on record.
    """
    has_ended, state = state is None, state or state_of(found)
    records, outputs = read_history(found.history)
    found = replace(found, history=records)
    title = _title(found)
    now = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
    parts = [
        _header(found, state, f"Written {now}"),
        *_findings(found, _MOST_ROWS, _pictures_of(found)),
        _under_way(under_way),
        _list("Notes", found.notes[len(found._warnings) :]),
        _list("What to try next", advice_for(found) if has_ended else []),
        _section("Calls", calls_table(found, outputs), is_wide=True) if records else None,
    ]
    return Template(_asset("page.html")).substitute(
        title=joined([f"{state.word}: {title}"]),
        reload=_RELOAD if state.style == "running" else "",
        style=_asset("page.css"),
        content=joined(parts),
        script=_asset("page.js"),
    )


def compact_page(found: Any) -> str:
    """Return a fragment with short tables and one picture, and no script or table of calls."""
    found = replace(found, history=read_history(found.history)[0])
    parts = _findings(found, _MOST_COMPACT_ROWS, _pictures_of(found)[:1])
    style = tag("style", Html(_asset("page.css")))
    # The last two classes keep a notebook from reading text between dollar signs as TeX.
    classes = "blackbox-report compact tex2jax_ignore mathjax_ignore"
    fragment = tag("div", style, _header(found, state_of(found)), *parts, class_=classes)
    return fragment.encode(errors="backslashreplace").decode()


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _title(found: Any) -> str:
    senses = found._maximized or {found.objective_name: found.maximize}
    goals = ", ".join(f"{'max' if up else 'min'}imize {name}" for name, up in senses.items())
    return goals[0].upper() + goals[1:]


def _section(title: str, *content: Any, is_wide: bool = False) -> Html:
    return tag("section", tag("h2", title), *content, class_="wide" if is_wide else None)


def _list(title: str, lines: Sequence[str]) -> Html | None:
    items = [tag("li", shortened(line, _LONGEST_TRACEBACK)) for line in lines[:_MOST_CAUSES]]
    return _section(title, tag("ul", *items), _more(lines, _MOST_CAUSES)) if items else None


def _more(items: Sequence[Any], most: int) -> Html | None:
    return tag("p", f"… and {len(items) - most} more", class_="hint") if items[most:] else None


def _table(titles: list[str], rows: list[Any], most: int, text: Sequence[int] = (0,)) -> Html:
    count = tag("p", f"{len(rows)} rows", class_="hint") if rows[_ROWS_IN_VIEW:] else None
    return joined([table(titles, rows[:most], text), _more(rows, most) or count])


def _findings(found: Any, most: int, pictures: list[Callable[..., Any]]) -> list[Html | None]:
    return [
        *(_picture(found, plot) for plot in pictures),
        _front(found, most),
        *_design(found, most),
        _constraints(found, most),
        _flowsheets(found, min(most, _MOST_FLOWSHEETS)),
        _optima(found, most),
        _failures(found, min(most, _MOST_CAUSES)),
    ]


def _header(found: Any, state: State, written: str | None = None) -> Html:
    best, miss, count = found.best, found.least_infeasible, len(found.history)
    n_feasible = sum(record.feasible for record in found.history)
    n_failed = sum(record.objective is None for record in found.history)
    if found.front:
        answer = "Front", str(len(found.front)), "designs"
    elif best is not None:
        answer = f"Best {found.objective_name}", shown(best.objective), _precision(found)
    else:
        least = f"least violation {shown(miss.violation, 3)}" if miss else None
        answer = f"Best {found.objective_name}", "–", least or "no feasible point"
    budget = f"of at most {found._max_evals}"
    earlier = f", and {count - found.n_evals} free" if count > found.n_evals else ""
    figures = [
        answer,
        ("Calls", str(found.n_evals), budget + earlier),
        ("Feasible", str(n_feasible), f"of {count} points"),
        ("Failed", str(n_failed), f"of {count} points"),
        ("Elapsed", _duration(found.seconds), f"solver {found.solver}"),
    ]
    tiles = (
        tag("div", tag("dt", name), tag("dd", value), tag("dd", detail, class_="hint"))
        for name, value, detail in figures
    )
    badge = tag("span", state.word, class_=f"badge {state.style}", id="state" if written else None)
    return tag(
        "header",
        tag("div", tag("h1", _title(found)), badge, tag("span", written, class_="hint")),
        tag("p", shortened(state.message, _LONGEST_TRACEBACK), " ", found._story),
        *(tag("p", warning, class_="warning") for warning in found._warnings),
        tag("dl", *tiles),
    )


def _precision(found: Any) -> str:
    if found.standard_error is not None:
        calls = f"{found.n_replications} call{'s' * (found.n_replications != 1)}"
        return f"± {found.standard_error:.2g}, standard error of {calls}"
    if found.bound is not None:
        return f"data-driven bound {shown(found.bound)}"
    return f"at index {found.best.index}"


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("h", 3600), ("min", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("s", 1))
    return f"{seconds / length:.1f} {name}"


def _pictures_of(found: Any) -> list[Callable[..., Any]]:
    if found.front:
        return [plots.plot_front, plots.plot_progress]
    has_samples = found._drawn.columns and found._drawn.indices
    return [plots.plot_progress, plots.plot_samples][: bool(found.history) + bool(has_samples)]


def _picture(found: Any, plot: Callable[..., Any]) -> Html | None:
    """Return a plot as an image. pyplot and the global settings of matplotlib are not touched."""
    title = plot.__name__.removeprefix("plot_").capitalize()
    try:
        from matplotlib.figure import Figure
        from matplotlib.text import Text
    except ImportError:
        hint = tag("p", "Plots need matplotlib: pip install matplotlib", class_="hint")
        return _section(title, hint, is_wide=True) if plot is plots.plot_progress else None
    # Of missing glyphs and crowded axes. catch_warnings would not be safe in a thread.
    warnings.filterwarnings("ignore", module=r"pyomo_blackbox\.results\.report\.page$")
    image = io.BytesIO()
    try:
        with np.errstate(all="ignore"):
            figure = Figure(figsize=(6.4, 3.9), layout="constrained")
            ax = plot(found, ax=figure.subplots())
            ax.set_title("")
            ax.spines[["top", "right"]].set_visible(False)
            for text in figure.findobj(Text):
                text.set_usetex(False)
            figure.savefig(image, format="png", dpi=150, transparent=False)
    except Exception as error:  # Values near the largest float, say. The tables still show them.
        cause = shortened(f"{type(error).__name__}: {error}", _LONGEST_MESSAGE)
        return _section(title, tag("p", f"This could not be drawn. {cause}", class_="hint"))
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return _section(title, tag("img", src=source, alt=f"{title} plot", width=960, height=585))


def _design(found: Any, most: int) -> list[Html | None]:
    record = found.best or found.least_infeasible
    if record is None:
        return []
    title = "Best design" if found.best else "Least infeasible point"
    title += f" in {next(iter(found._maximized))}" if found.front else ""
    inputs = given({name: record.inputs.get(name) for name in found.variables})
    rows = [
        [name, value, *_range(value, found._ranges.get(name))] for name, value in inputs.items()
    ]
    disjuncts = shown_disjuncts(found)
    chosen = tag("p", *(tag("span", name, class_="chip") for name in disjuncts[:most]))
    design = _table(["variable", "value", "lower", "", "upper"], rows, most) if rows else None
    errors = {name: shown(error, 2) for name, error in found.output_errors.items()}
    outputs = [[name, value, errors.get(name)] for name, value in given(record.outputs).items()]
    return [
        _section(title, chosen if disjuncts else None, _more(disjuncts, most), design),
        _section("Its outputs", _table(["output", "value", "standard error"], outputs, most))
        if outputs
        else None,
    ]


def _range(value: Any, ends: tuple[float, float] | None) -> list[Any]:
    """Return the cells of a variable's searched range, with a mark where its value lies."""
    if ends is None or isinstance(value, str) or not 0 < ends[1] - ends[0] < math.inf:
        return ["", "", ""]
    share = min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)
    return [ends[0], tag("span", tag("i", style=f"left:{share:.1%}"), class_="range"), ends[1]]


def _constraints(found: Any, most: int) -> Html | None:
    """Return the constraints at the design that is shown: the violated, the active, the others."""
    prices = {**found.shadow_prices, **found.bound_prices}
    limits = {limit.name: limit for limit in found._limits}
    marks = {name: ("violated", "bad") for name, limit in limits.items() if limit.is_violated}
    for name, amount in found.violated_constraints.items():
        marks[name] = f"violated by {shown(amount, 3)}", "bad"
    for name in found.active_constraints:
        marks.setdefault(name, ("active", "warn"))
    rows = []
    for name in {**marks, **prices, **limits}:
        word, style = marks.get(name, ("", ""))
        numbers: list[Any] = [""] * 3
        if limit := limits.get(name):
            ends = ("" if math.isinf(end) else end for end in (limit.lower, limit.upper))
            numbers = [limit.value, *ends]
        price = shown(prices[name], 4) if name in prices else ""
        rows.append([name, word and tag("span", word, class_=f"chip {style}"), *numbers, price])
    titles = ["constraint", "", "value", "lower", "upper", "shadow price"]
    meaning = "A shadow price is the objective's change for each unit that the limit is raised."
    hint = tag("p", meaning, class_="hint") if prices else None
    content = _table(titles, rows, most, text=(0, 1))
    return _section("Constraints", content, hint, is_wide=True) if rows else None


def _front(found: Any, most: int) -> Html | None:
    """Return the front's designs; of a large one, an even selection with the ends and the knee."""
    if not (front := found.front):
        return None
    inputs = found.variables[:_MOST_COLUMNS]
    titles = ["index", "", *found._maximized, "flowsheet", *inputs]
    count = min(most, len(front), _MOST_CELLS // len(titles))
    places = {*np.linspace(0, len(front) - 1, count).round().astype(int), front.index(found.knee)}
    rows = [
        [
            record.index,
            tag("span", "knee", class_="chip warn") if record is found.knee else "",
            *record.objectives.values(),
            shortened(", ".join(disjuncts_of(record, found)), _LONGEST_MESSAGE),
            *map(record.inputs.get, inputs),
        ]
        for record in (front[place] for place in sorted(places))
    ]
    hint = f"{len(rows)} of {len(front)}, evenly spread" if len(rows) < len(front) else None
    content = table(titles, rows, text=(1, 2 + len(found._maximized)))
    return _section("Designs on the front", content, tag("p", hint, class_="hint"), is_wide=True)


def _flowsheets(found: Any, most: int) -> Html | None:
    if not has_flowsheets(found):
        return None
    rows = [
        [
            shortened(", ".join(names), _LONGEST_MESSAGE),
            best.objective,
            shown(best.violation, 3),
            count,
        ]
        for names, best, count in ranked_flowsheets(found)
    ]
    titles = ["disjuncts", found.objective_name, "violation", "calls"]
    return _section("Flowsheets", _table(titles, rows, most), is_wide=True)


def _optima(found: Any, most: int) -> Html | None:
    if len(found.optima) < 2:
        return None
    inputs = found.variables[:_MOST_COLUMNS]
    rows = [[r.index, r.objective, *map(r.inputs.get, inputs)] for r in found.optima]
    titles = ["index", found.objective_name, *inputs]
    return _section("Local optima", _table(titles, rows, min(most, _MOST_CAUSES), text=()))


def _under_way(points: Sequence[dict[str, Any]]) -> Html | None:
    if not points:
        return None
    titles = list({title: None for point in points for title in point})[:_MOST_COLUMNS]
    rows = [[point.get(title, "") for title in titles] for point in points]
    hint = "An answered point joins the calls below once those before it are answered too."
    content = _table(titles, rows, _MOST_CELLS // len(titles), text=(0, 1))
    has_answers = any(row[0] != "open" for row in rows)
    return _section("Under way", content, tag("p", hint * has_answers, class_="hint"), is_wide=True)


def _failures(found: Any, most: int) -> Html | None:
    """Return the failures by cause. Messages that differ only in decimal numbers are one cause."""
    causes: dict[tuple[str, str], list[Record]] = defaultdict(list)
    for record in found.history:
        if record.objective is None:
            line = record.error.strip().partition("\n")[0].partition(KEPT)[0]
            causes[record.status, _NUMBER.sub("#", line)].append(record)
    rows: list[Any] = []
    for first, *others in sorted(causes.values(), key=len, reverse=True):
        cause: str = shortened(first.error.strip(), _LONGEST_MESSAGE)
        if first.traceback and len(rows) < most:
            trace = tag("pre", first.traceback[-_LONGEST_TRACEBACK:])
            cause = tag("details", tag("summary", cause), trace, id=f"failure-{first.index}")
        rows.append([1 + len(others), first.status, cause, first.index])
    titles = ["points", "status", "cause, as the first one gave it", "first index"]
    content = _table(titles, rows, most, text=(1, 2))
    return _section("Failures by cause", content, is_wide=True) if rows else None
