"""What ``tee=True`` shows: a row for each improvement, and a bar where one can be redrawn."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
import warnings
from typing import Any

from pyomo_blackbox.engine.study import Study
from pyomo_blackbox.results.history import History

_HEADER = f"{'calls':>7} {'objective':>15} {'violation':>10} {'failed':>6} {'seconds':>8}  step"
_ALL_SHOWN = 500  # Among so many first samples, each that joins a front gets a row.
_FRONT_HEADER = _HEADER.replace("  objective", "hypervolume").replace("violation", "    front")
_QUIET_SECONDS = 30


class Console:
    """The streams and loggers that ``tee`` names. What one cannot encode is written as escapes."""

    def __init__(self, tee: Any) -> None:
        places = tee if isinstance(tee, list) else [tee] if tee else []
        self._places = [sys.stdout if place is True else place for place in places]
        self.bar: Any = None

    def open_bar(self, budget: int) -> None:
        self.bar = next((b for p in self._places if (b := _open_bar(p, budget)) is not None), None)

    def close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

    def write(self, text: str) -> None:
        for place in self._places:
            if isinstance(place, logging.Logger):
                place.info("%s", text)
                continue
            encoding = getattr(place, "encoding", None) or "utf-8"
            safe = text.encode(encoding, "backslashreplace").decode(encoding)
            # A closed pipe or a full disk must not cost the user a run.
            with contextlib.suppress(OSError):
                if self.bar is not None:
                    self.bar.write(safe, file=place)
                else:
                    print(safe, file=place, flush=hasattr(place, "flush"))


class Progress:
    """Writes a row for each improvement and each confirmed optimum, and moves the bar."""

    def __init__(self, console: Console, history: History, study: Study) -> None:
        self._console, self._write = console, console.write
        self._history, self._samples, self._evaluations = history, study.samples, study.evaluations
        self._started = self._last_row = time.monotonic()
        self._shown = ""
        console.open_bar(study.max_evals)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        self._console.close_bar()

    def update(self, index: int) -> None:
        samples, now, n_evals = self._samples, time.monotonic(), self._evaluations.n_evals
        if (bar := self._console.bar) is not None:
            bar.update(n_evals - bar.n)
        if index == 0:
            self._write(_HEADER)
        best = samples.reported_best
        leader = samples.reported_least_infeasible if best is None else best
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
                failed = samples.reported_n_failed
                self._write(f"{n_evals:>7} {standing} {failed:>6} {elapsed:>8.1f}  {step}")

    def show_optimum(self, index: int) -> None:
        self._last_row = time.monotonic()
        self._write(
            f"{self._evaluations.n_evals:>7} {self._history[index].objective:>15.7g} {'':>10} "
            f"{self._samples.reported_n_failed:>6} {self._last_row - self._started:>8.1f}  "
            "local optimum confirmed"
        )


class FrontProgress(Progress):
    """A row whenever a sample joins the front. The hypervolume is on the front's present scale."""

    _last_index = 0

    def update(self, index: int) -> None:
        archive = self._evaluations.rules.archive
        now = time.monotonic()
        n_evals = self._evaluations.n_evals
        assert archive is not None
        if (bar := self._console.bar) is not None:
            bar.update(n_evals - bar.n)
        if index == 0:
            self._write(_FRONT_HEADER)
        # A row costs a hypervolume, so a flood of earlier calls gets ever fewer.
        is_due = index < _ALL_SHOWN or index > 1.1 * self._last_index or now - self._last_row > 1
        if (is_due and archive.holds(index)) or now - self._last_row > _QUIET_SECONDS:
            self._last_index = index
            self._write(
                f"{n_evals:>7} {archive.hypervolume():>15.4f} {len(archive.designs):>10} "
                f"{self._samples.reported_n_failed:>6} {now - self._started:>8.1f}  "
                f"{self._history[index].step}"
            )
            self._last_row = time.monotonic()

    def show_optimum(self, index: int) -> None:
        """An optimum of the first objective is only one end of the front."""


def _open_bar(stream: Any, budget: int) -> Any:
    in_notebook = stream is sys.stdout and "ipykernel" in sys.modules
    if not in_notebook and not (hasattr(stream, "isatty") and stream.isatty()):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and draws text.
        from tqdm.auto import tqdm

    return tqdm(total=budget, unit="call", file=stream, leave=False)
