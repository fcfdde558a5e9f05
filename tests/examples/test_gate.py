"""The regression gate: its problems, its statistics and its command."""

import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks.gate import command, landscapes
from benchmarks.gate.comparison import Comparison
from benchmarks.gate.problems import GENERATED, Draft
from benchmarks.runs import Outcome
from scipy import stats
from scipy.optimize import minimize

ROOT = Path(__file__).parents[2]
FAMILIES = {name: family for kind in GENERATED.values() for name, family in kind.items()}
SHAPES = ["bowl", "trough", "valley", "rates", "power_law"]
SHAPES += ["chain", "wells", "ripples", "worst_case", "penalty"]


def drafted(name, seed=0):
    family = FAMILIES[name]
    draft = Draft(
        np.random.default_rng([seed, zlib.crc32(name.encode())]), family.habits, lambda f: f
    )
    family.fill(draft)
    return draft


def solved_in(calls):
    return Outcome(0.5, calls, calls, 1.0)


@pytest.mark.parametrize("name", SHAPES)
def test_a_landscape_is_lowest_where_it_is_told_to_be(name):
    rng = np.random.default_rng(0)
    best = rng.uniform(0.1, 0.9, 3)
    function = getattr(landscapes, name)(rng, best)
    nearby = np.clip(best + 0.01 * rng.standard_normal((200, 3)), 0, 1)
    assert function(best) == pytest.approx(0, abs=1e-12)
    assert min(map(function, np.vstack([nearby, rng.random((500, 3))]))) > 0


@pytest.mark.parametrize("name", ["limits", "equalities", "three_tears"])
def test_a_constrained_optimum_agrees_with_slsqp(name):
    draft = drafted(name)
    m, rows = (
        draft.model,
        list(draft.model.component_data_objects(pyo.Constraint, descend_into=False)),
    )

    def at(unit, expression):
        m.x.set_values(dict(enumerate(draft.lower + np.clip(unit, 0, 1) * draft.width)))
        m.box.evaluate()
        return pyo.value(expression)

    limits = [
        {"type": "eq" if row.equality else "ineq", "fun": at, "args": [row.ub - row.body]}
        for row in rows
    ]
    height, start = (m.cost - draft.optimum) / draft.scale, draft.best + 0.03
    found = minimize(
        at,
        start,
        (height,),
        method="SLSQP",
        constraints=limits,
        options={"eps": 1e-6, "ftol": 1e-10},
    )
    assert found.success
    assert found.fun == pytest.approx(0, abs=1e-6)


def test_the_interval_of_the_calls_is_students():
    base, new = [20, 30, 40, 50, 60], [25, 33, 52, 56, 75]
    comparison = Comparison([(solved_in(a), solved_in(b)) for a, b in zip(base, new)])
    interval = stats.ttest_rel(np.log(new), np.log(base)).confidence_interval()
    assert (comparison.calls.low, comparison.calls.high) == pytest.approx(interval)
    assert comparison.is_loss


def test_scatter_and_gains_are_no_loss_but_a_new_crash_is():
    pairs = [(solved_in(30), solved_in(calls)) for calls in (25, 38, 27, 36)]
    assert not Comparison(pairs).is_loss
    assert not Comparison([(solved_in(30), solved_in(calls)) for calls in (15, 16)]).is_loss
    assert Comparison([*pairs, (solved_in(30), Outcome(error="crashed"))]).is_loss


def test_the_command_notices_an_ablation_and_reuses_its_runs(tmp_path, capsys):
    common = ["--base", str(ROOT), "--results", str(tmp_path), "--jobs", "1"]
    common += ["--problems", "power_law", "--seeds", "4"]
    ablation = ["--set", "gp_log_inputs=False", "gp_output_transforms=False"]
    gate = [sys.executable, ROOT / "examples/benchmarks/gate", *common, *ablation]
    worse = subprocess.run(gate, capture_output=True, text=True, check=False)
    assert worse.returncode == 1 and "LOSS" in worse.stdout

    assert command.main(common) == 0
    same = capsys.readouterr()
    assert "0 runs to do" in same.err and "1.00 (1.00 to 1.00)" in same.out
