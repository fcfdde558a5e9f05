import json
import logging
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from kit import box_model, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from pyomo_blackbox import OptionError
from pyomo_blackbox.plugin.options import flatten


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_every_way_of_giving_an_option(factory):
    def calls(solver, **options):
        return solver.solve(box_model(), **options).blackbox.n_evals

    solver = factory("ddsbb", max_evals=3)
    assert calls(solver) == 3
    solver.config.max_evals = 4
    assert calls(solver) == 4
    solver.options["max_evals"] = 5
    assert calls(solver, options={"max_evals": 6}) == 6
    assert calls(solver, max_evals=7, options={"max_evals": 6}) == 7
    assert calls(solver, timelimit=0) == 0
    assert calls(solver) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_eval": 5}, "Did you mean 'max_evals'"),
        ({"options": {"sed": 5}}, "Did you mean 'seed'"),
        ({"max_evals": 2.5}, "'max_evals' must be an integer"),
        ({"max_evals": 0}, "'max_evals' must be an integer"),
        ({"refine": "maybe"}, "'refine' must be True or False"),
        ({"target": float("nan")}, "'target' must be a number"),
        ({"branching": "longst"}, "Did you mean 'longest"),
        ({"callback": 3}, "callable"),
    ],
)
def test_a_bad_option_raises_before_any_call(options, message):
    m = box_model()
    with pytest.raises(OptionError, match=message):
        solve(m, "ddsbb", **options)
    with pytest.raises(OptionError, match=message):
        pyo.SolverFactory("ddsbb", **options).solve(m)
    assert not m.simulator.calls


def test_pyomo_solve_on_the_command_line(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "from pyomo_blackbox import ExternalBlackBox\n"
        "model = pyo.ConcreteModel()\n"
        "model.x = pyo.Var(bounds=(0, 3))\n"
        "model.box = ExternalBlackBox(function=lambda x: (x - 1) ** 2 + 2, inputs=model.x)\n"
        "model.cost = pyo.Objective(expr=model.box.output)\n"
    )
    command = [
        sys.executable,
        "-m",
        "pyomo.scripting.pyomo_main",
        "solve",
        "--solver=ddsbb",
        "model.py",
    ]
    command += ["--solver-options=max_evals=19 refine=true", "--results-format=json", "--summary"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["Solution"][1]["Variable"]["x"]["Value"] == pytest.approx(1, abs=1e-3)
    assert results["Solution"][1]["Objective"]["cost"]["Value"] == pytest.approx(2)


def test_the_names_of_pyomos_solver_config_are_taken(caplog):
    solver, log = NewFactory("blackbox"), logging.getLogger("run")
    solver.config.solver_options["max_evals"] = 3
    solver.config.threads = 2
    with caplog.at_level(logging.INFO, "run"):
        results = solver.solve(box_model(), timer=None, working_dir=".", tee=[log])
    assert results.blackbox.n_evals == 3 and "Design" in caplog.text


def test_options_in_text_keep_the_backslashes_of_paths():
    text = r"""journal=C:\runs\new#1.jsonl initial_data="\\server\my data\a.csv" seed=1"""
    paths = {"journal": r"C:\runs\new#1.jsonl", "initial_data": r"\\server\my data\a.csv"}
    assert flatten(text) == {**paths, "seed": "1"}
    with pytest.raises(OptionError, match="No closing quotation"):
        flatten("journal='run")
