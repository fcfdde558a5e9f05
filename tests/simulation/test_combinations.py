"""Every pair of the ways to declare and run a simulator, in eight solves."""

import contextlib
import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster

from pyomo_blackbox import Command, ExternalBlackBox

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh and awk")

PLACES = ["process", "workers", "threads", "dask"]
FEATURES = ["command", "timeout", "journal", "noise", "failures", "two boxes", "asynchronous"]
# Each feature is on at another subset of the places; the second run at a place has the opposite.
CASES = [
    (place, {name for n, name in enumerate(FEATURES, 1) if (n >> bit & 1) == side})
    for bit, place in enumerate(PLACES)
    for side in (0, 1)
]
BUDGET, NOISE, START, FAILS_BELOW = 12, 1e-3, 0.875, 0.25

SCRIPT = """
echo "$1" >> "$2"
[ "$1" = "$3" ] && sleep 600
exec awk -v x="$1" -v edge="$4" -v noise="$5" -v seed=$$ 'BEGIN {
    if (x < edge) exit 1
    srand(seed); printf "%.17e", (x - 0.6) ^ 2 + noise * rand()
}'
"""


def test_the_cases_cover_every_pair():
    for one, other in itertools.combinations(FEATURES, 2):
        assert len({(one in on, other in on) for _, on in CASES}) == 4
    for name in FEATURES:
        assert len({(place, name in on) for place, on in CASES}) == 2 * len(PLACES)


def first_simulator(features, log):
    """It logs each call, hangs at the start if there is a timeout, and may fail or be noisy."""
    hangs_at = START if "timeout" in features else -1
    edge = FAILS_BELOW if "failures" in features else -1
    noise, rng = NOISE * ("noise" in features), np.random.default_rng(0)
    if "command" in features:
        (log.parent / "model.sh").write_text(SCRIPT)
        arguments = ["sh", log.parent / "model.sh", "{0}", log, hangs_at, edge, noise]
        return Command(arguments, directory=log.parent / "calls")

    def function(x):
        with open(log, "a") as file:
            file.write(f"{x}\n")
        time.sleep(600 if x == hangs_at else 0)
        if x < edge:
            raise RuntimeError("no convergence")
        return (x - 0.6) ** 2 + noise * rng.random()

    return function


def model(features, log):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=START)
    m.first = ExternalBlackBox(
        function=first_simulator(features, log),
        inputs=[m.x],
        noisy="noise" in features,
        timeout=3 if "timeout" in features else None,
    )
    if "two boxes" in features:
        m.second = ExternalBlackBox(function=lambda y: y + 1, inputs=[m.first.output])
    m.cost = pyo.Objective(expr=m.second.output - 1 if "two boxes" in features else m.first.output)
    return m


@contextlib.contextmanager
def options_for(place):
    if place == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        options |= {"protocol": "tcp://", "processes": False}
        with (
            LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield {"executor": client}
    elif place == "threads":
        with ThreadPoolExecutor(2) as threads:
            yield {"executor": threads}
    else:
        yield {"workers": 2 if place == "workers" else 1}


def expected_status(x, features):
    if "timeout" in features and x == START:
        return "timeout"
    return "failed" if "failures" in features and x < FAILS_BELOW else "ok"


@pytest.mark.parametrize(
    ("place", "features"), CASES, ids=[", ".join([place, *sorted(on)]) for place, on in CASES]
)
def test_features_work_together(place, features, tmp_path, no_children_left):
    log, solver = tmp_path / "log", pyo.SolverFactory("blackbox")
    m = model(features, log)
    with options_for(place) as options:
        options |= {"max_evals": BUDGET, "initial_data": [{"x": 0.125}]}
        options["asynchronous"] = "asynchronous" in features
        options["journal"] = tmp_path / "run" if "journal" in features else None
        history = solver.solve(m, **options).blackbox.history
        calls = sorted(map(float, log.read_text().split()))
        if "journal" in features:
            again = solver.solve(model(features, log), **options).blackbox.history
            assert len(log.read_text().split()) == len(calls), "the journal has every call"
            assert sorted(r.objective or 0 for r in again) == sorted(
                r.objective or 0 for r in history
            )

    points = [record.inputs["x"] for record in history]
    assert calls == sorted(points) and len(calls) == BUDGET and {START, 0.125} <= set(points)
    assert [record.status for record in history] == [expected_status(x, features) for x in points]
    errors = [r.objective - (r.inputs["x"] - 0.6) ** 2 for r in history if r.status == "ok"]
    if "noise" in features:
        assert len(set(np.round(errors, 13))) == len(errors), "no two calls draw the same noise"
        assert 0 < min(errors) < max(errors) < NOISE
        best = min(r.objective for r in history if r.status == "ok")
        assert (m.x.value - 0.6) ** 2 <= best + NOISE
    else:
        assert errors == pytest.approx([0] * len(errors), abs=1e-14)
        assert len(set(calls)) == BUDGET
        assert pyo.value(m.cost) == min(r.objective for r in history if r.status == "ok")
    assert m.x.value in points and expected_status(m.x.value, features) == "ok"
    if "command" in features:
        kept = [record.directories["first"] for record in history if record.status != "ok"]
        assert sorted(kept) == sorted(map(str, (tmp_path / "calls").iterdir()))
