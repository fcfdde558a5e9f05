"""The text that printing ``results.blackbox`` shows."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.results.flowsheets import disjuncts_of, flowsheet_table, shown_disjuncts
from pyomo_blackbox.results.front import front_table
from pyomo_blackbox.results.history import given
from pyomo_blackbox.simulation.command import KEPT
from pyomo_blackbox.simulation.tables.cells import is_number

_MOST_LINES = 15
_BOUNDS = ("the lower bound of ", "the upper bound of ")
_RECENT_RECORDS = 2000  # Only their failures are counted, so that printing a long run stays quick.
_MOST_COUNTS = 4


def summarize(results: Any) -> str:
    """Return the text that printing ``results.blackbox`` shows."""
    lines = [f"{results.solver}: {results.message}", _calls(results)]
    lines += [f"WARNING: {warning}" for warning in results._warnings]
    shown = results.best or results.least_infeasible
    if results.front:
        count = len(results.front)
        lines += _section(f"Front of {count} point{'s' * (count != 1)}", front_table(results))
    else:
        lines += _section("Best flowsheets", flowsheet_table(results))
    if shown is not None:
        lines += filter(None, [results._story, _objective(results, shown)])
        lines += _section("Chosen disjuncts", shown_disjuncts(results))
        inputs = {name: shown.inputs[name] for name in results.variables}
        lines += _section(
            "Design" if results.best else "Least infeasible point", _table(given(inputs))
        )
        lines += _section("Outputs", _outputs(results, given(shown.outputs)))
    lines += _section("Active constraints", _active(results))
    others = [_optimum(record, results) for record in results.optima if record != shown]
    lines += _section("Other local optima", others)
    lines += _section("Failures", _failures(results.history[-_RECENT_RECORDS:]))
    lines += _section("Notes", results.notes[len(results._warnings) :])
    lines += _section("What to try next", advice_for(results))
    return "\n".join(lines)


def _calls(results: Any) -> str:
    cheap = results.n_low_fidelity_evals
    return (
        f"Calls: {results.n_evals}, of which {results.n_failed} failed"
        + (f", and {cheap} of low fidelity" if cheap else "")
        + f", in {results.seconds:.1f} s"
        + _runs(results)
    )


def _runs(results: Any) -> str:
    """A call is a point, at which several black boxes may run."""
    counts = results.n_calls
    if len(counts.members) < 2:
        return ""
    total = f"; {sum(counts.values())} simulator runs"
    if results._has_journal:  # The calls count its records, and the runs do not.
        total += " in this solve"
    if not 1 < len(counts) <= _MOST_COUNTS:
        return total
    return f"{total} ({', '.join(f'{name}: {count}' for name, count in counts.items())})"


def _objective(results: Any, record: Any) -> str:
    sense = "maximized" if results.maximize else "minimized"
    line = f"Objective {results.objective_name} ({sense}): {record.objective:.7g}"
    if results.standard_error == 0:
        line += f" (the same in all {results.n_replications} calls)"
    elif results.standard_error is not None:
        line += (
            f" +/- {results.standard_error:.2g} (standard error of {results.n_replications} calls)"
        )
    if results.bound is not None:
        line += f"; data-driven bound {results.bound:.7g}"
    return line


def _table(values: Mapping[str, Any]) -> list[str]:
    width = max(map(len, list(values)[:_MOST_LINES]), default=0)
    return [f"{name:<{width}}  {_shown(value)}" for name, value in values.items()]


def _shown(value: Any) -> str:
    """A name is in quotes if it would otherwise pass for a number, or break the line."""
    if not isinstance(value, str):
        return f"{value:.7g}"
    return value if value.isprintable() and not is_number(value) else repr(value)


def _outputs(results: Any, outputs: Mapping[str, float]) -> list[str]:
    errors = (results.output_errors.get(name) for name in outputs)
    pairs = zip(_table(outputs), errors)
    return [f"{line} +/- {error:.2g}" if error else line for line, error in pairs]


def _active(results: Any) -> list[str]:
    prices = {**results.shadow_prices, **results.bound_prices}
    return [
        f"{name}, at a shadow price of {prices[name]:.4g}" if name in prices else name
        for name in results.active_constraints
    ]


def _failures(records: Sequence[Any]) -> list[str]:
    """The commonest causes. Those that differ only in a Command's directory show the first."""
    errors = [record.error.strip().partition("\n")[0] for record in records if record.error]
    causes = [error.partition(KEPT)[0][:160] for error in errors]
    lines = []
    for cause, count in Counter(causes).most_common(3):
        _, kept, directory = errors[causes.index(cause)].partition(KEPT)
        where = " The first one's directory: " if kept and count > 1 else kept
        lines.append(f"{count} x {cause}{where}{directory}")
    return lines


def _optimum(record: Any, results: Any) -> str:
    inputs, variables, chosen = (
        given(record.inputs),
        results.variables,
        disjuncts_of(record, results),
    )
    design = [
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}"
        for k, v in inputs.items()
        if k in variables
    ]
    line = f"{record.objective:.7g}"
    line += f" in {', '.join(chosen)}" if chosen else ""
    line += f" at {', '.join(design)}" if design else ""
    return textwrap.shorten(line, 96, placeholder=" ...")


def _section(title: str, lines: Sequence[str]) -> list[str]:
    hidden = [f"... and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
    return (
        [f"{title}:", *(f"  {line}" for line in [*lines[:_MOST_LINES], *hidden])] if lines else []
    )


def advice_for(results: Any) -> list[str]:
    """Return the sentences on what to try next."""
    reason = results.stop_reason
    if reason is StopReason.INFEASIBLE:
        return ["Relax the constraints named above, or the bounds of their variables."]
    if reason is StopReason.UNBOUNDED:
        return ["Check the objective's sense, and look for a missing constraint."]
    if reason is StopReason.ALL_FAILED:
        return [
            "Set the inputs to a design that works and call the black box's evaluate(): it shows "
            "the error. Check the order of inputs. Then solve again"
            + (" with retry_failed=True." if results._has_journal else ".")
        ]
    advice = [_how_to_go_on(results)]
    is_trade_off = len(results.front) > 1  # Its ends lie on bounds as a matter of course.
    if not is_trade_off and any(name.startswith(_BOUNDS) for name in results.active_constraints):
        advice.append("The design lies on a bound. Widen it, if the process allows.")
    if 3 * results.n_failed > results.n_evals and reason is not StopReason.OUTAGE:
        advice.append(
            "Many calls failed. If their inputs were the cause, a constraint on those avoids them "
            "for free. If not, go on with retry_failed=True."
        )
    return list(filter(None, advice))


def _how_to_go_on(results: Any) -> str:
    """A journal's records count toward the budget, and a history's do not."""
    reason = results.stop_reason
    same = further = "initial_data=results.blackbox.history"
    if results._has_journal:
        # A noisy run may leave part of its budget unspent, and would do so again.
        spent = max(results.n_evals, results._max_evals * (reason is StopReason.MAX_EVALS))
        same, further = "the same journal", f"the same journal and max_evals above {spent}"
    if reason is StopReason.OUTAGE:
        return f"Once it works again, go on with {same}: the points that it missed are repeated."
    if reason is StopReason.CALLBACK:
        return f"Go on without the callback, with {same}: no call is repeated."
    if reason is StopReason.TIME_LIMIT:
        return f"Go on with a longer time_limit and {same}: no call is repeated."
    if reason in (StopReason.INTERRUPTED, StopReason.PAUSED):
        return f"Go on with {same}: no call is repeated."
    if reason is StopReason.EXHAUSTED:
        return "" if results.best else "Relax the constraints, or widen the bounds."
    if reason is StopReason.TARGET:
        return ""
    if results.best is None:
        return f"Start from a feasible design, relax the constraints, or go on with {further}."
    if results.front and reason is not StopReason.STALL:
        budget = "" if reason is StopReason.MAX_EVALS or results._has_journal else " and max_evals"
        return f"For a finer front, go on with {further}{budget}."
    if reason is StopReason.STALL:
        return f"To search on, drop stall_evals and go on with {same}."
    if reason is StopReason.MAX_EVALS and 4 * results._reached_at > 3 * results.n_evals:
        return f"The objective was still improving. Go on with {further}."
    if reason is StopReason.CONVERGED and results.solver == "blackbox":
        return f"To search on, give a large max_evals and {same}."
    return f"To look for a better optimum elsewhere, try another seed with {further}."
