"""The text that printing ``results.blackbox`` shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_blackbox.engine.stopping import StopReason

_MOST_LINES = 15
_RECENT_RECORDS = 2000  # Advice rests on these, so that printing a long run stays quick.


def summarize(results: Any) -> str:
    recent = results.history[-_RECENT_RECORDS:]
    lines = [f"{results.solver}: {results.message}", _calls(results)]
    shown = results.best or results.least_infeasible
    if shown is not None:
        lines.append(_objective(results, shown))
        lines += _section(
            "Design" if results.best else "Least infeasible point", _table(shown.inputs)
        )
        lines += _section("Outputs", _table(shown.outputs))
    lines += _section("Active constraints", results.active_constraints)
    causes = Counter(r.error.strip().partition("\n")[0][:160] for r in recent if r.error)
    lines += _section("Failures", [f"{count} x {cause}" for cause, count in causes.most_common(3)])
    lines += _section("Notes", results.notes)
    lines += _section("What to try next", _advice(results, recent))
    return "\n".join(lines)


def _calls(results: Any) -> str:
    cheap = results.n_low_fidelity_evals
    return (
        f"Calls: {results.n_evals}, of which {results.n_failed} failed"
        + (f", and {cheap} of low fidelity" if cheap else "")
        + f", in {results.seconds:.1f} s"
    )


def _objective(results: Any, record: Any) -> str:
    sense = "maximized" if results.maximize else "minimized"
    line = f"Objective {results.objective_name} ({sense}): {record.objective:.7g}"
    if results.standard_error is not None:
        line += (
            f" +/- {results.standard_error:.2g} (standard error of {results.n_replications} calls)"
        )
    if results.bound is not None:
        line += f"; data-driven bound {results.bound:.7g}"
    return line


def _table(values: Mapping[str, float]) -> list[str]:
    width = max(map(len, list(values)[:_MOST_LINES]), default=0)
    return [f"{name:<{width}}  {value:.7g}" for name, value in values.items()]


def _section(title: str, lines: Sequence[str]) -> list[str]:
    hidden = [f"... and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
    return (
        [f"{title}:", *(f"  {line}" for line in [*lines[:_MOST_LINES], *hidden])] if lines else []
    )


def _advice(results: Any, recent: Sequence[Any]) -> list[str]:
    reason = results.stop_reason
    if reason is StopReason.ALL_FAILED:
        return [
            "Set the inputs to a design that works and call the black box's evaluate(): it shows "
            "the error. Check the order of inputs. A journal remembers failures: start a new one."
        ]
    if reason is StopReason.INFEASIBLE:
        return ["Relax the constraints named above, or the bounds of their variables."]
    if reason is StopReason.UNBOUNDED:
        return ["Check the objective's sense, and look for a missing constraint."]
    advice = []
    go_on = "with initial_data=results.blackbox.history, or the same journal"
    if results.best is None:
        advice.append(f"Start from a feasible design, relax the constraints, or go on {go_on}.")
    elif reason in (StopReason.TIME_LIMIT, StopReason.INTERRUPTED, StopReason.CALLBACK):
        advice.append(f"Go on {go_on}: no call is repeated.")
    elif (
        reason is StopReason.MAX_EVALS
        and results.standard_error is None
        and _still_improving(results, recent)
    ):
        advice.append(f"The objective was still improving. Raise max_evals and go on {go_on}.")
    elif reason not in (StopReason.EXHAUSTED, StopReason.TARGET):
        advice.append(f"To look for a better optimum elsewhere, try another seed {go_on}.")
    if any(" bound of " in name for name in results.active_constraints):
        advice.append("The design lies on a bound. Widen it, if the process allows.")
    if 3 * results.n_failed > results.n_evals:
        advice.append("Many calls failed. A constraint on the inputs would avoid them for free.")
    return advice


def _still_improving(results: Any, recent: Sequence[Any]) -> bool:
    """Whether the last quarter of the run gained more than a ten-thousandth of the objective."""
    earlier = [r.objective for r in recent[: 3 * len(recent) // 4] if r.feasible]
    best = results.best.objective
    return all(abs(objective - best) > 1e-4 * abs(best) for objective in earlier)
