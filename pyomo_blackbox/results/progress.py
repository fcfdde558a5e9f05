"""What ``tee=True`` shows: a row for each improvement, and a bar where one can be redrawn."""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

from pyomo_blackbox.problem import Samples
from pyomo_blackbox.results.history import History

_HEADER = f"{'calls':>7} {'objective':>15} {'violation':>10} {'failed':>6} {'seconds':>8}  step"
_QUIET_SECONDS = 30


class Progress:
    def __init__(self, tee: Any, history: History, samples: Samples, budget: int) -> None:
        self._stream = sys.stdout if tee is True else tee
        self._history, self._samples = history, samples
        self._started = self._last_row = time.monotonic()
        self._shown = ""
        self._bar = _open_bar(self._stream, budget)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, index: int, n_evals: int) -> None:
        samples, now = self._samples, time.monotonic()
        if self._bar is not None:
            self._bar.update(n_evals - self._bar.n)
        if index == 0:
            self._write(_HEADER)
        leader = samples.least_infeasible if samples.best is None else samples.best
        is_overdue = now - self._last_row > _QUIET_SECONDS
        if index == leader or is_overdue:
            record = self._history[index if leader is None else leader]
            standing = f"{'-':>15} {'-':>10}"
            if record.objective is not None:
                violation = "" if record.feasible else f"{record.violation:.1e}"
                standing = f"{record.objective:>15.7g} {violation:>10}"
            if standing != self._shown or is_overdue:
                self._shown, self._last_row = standing, now
                elapsed, step = now - self._started, self._history[index].step
                self._write(
                    f"{n_evals:>7} {standing} {samples.n_failed:>6} {elapsed:>8.1f}  {step}"
                )

    def _write(self, line: str) -> None:
        if self._bar is None:
            print(line, file=self._stream, flush=True)
        else:
            self._bar.write(line, file=self._stream)


def _open_bar(stream: Any, budget: int) -> Any:
    in_notebook = stream is sys.stdout and "ipykernel" in sys.modules
    if not in_notebook and not (hasattr(stream, "isatty") and stream.isatty()):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and draws text.
        from tqdm.auto import tqdm

    return tqdm(total=budget, unit="call", file=stream, leave=False)
