import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_blackbox import BlackBoxError, Command, ExternalBlackBox, WiringError
from pyomo_blackbox.simulation.command import read_outputs

pytestmark = pytest.mark.usefixtures("no_children_left")
PYTHON = [sys.executable, "-I", "-S"]
ECHO = [*PYTHON, "-c", "import sys; print(*sys.argv[1:])"]


def printing(text, **options):
    return Command([*PYTHON, "-c", f"print({text!r})"], **options)


def test_inputs_arrive_at_full_precision():
    x, array = 0.1 + 0.2, np.array([1 / 3, -1e-300])
    assert Command(ECHO)(x, array, 2) == [x, *array, 2]
    assert Command([*ECHO, "{1}", "{0}"])(x, array) == [*array, x]
    assert Command([*ECHO, "a={v[1]}", "b={n:d}"])(v=array, n=7) == {"a": -1e-300, "b": 7}


def test_a_template_is_filled_in_and_paths_are_fixed_when_the_command_is_made(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("case.json.template").write_text('{"inlet": {"T": {T}}, "note": "{{T}} ${HOME}"}')
    Path("scale.txt").write_text("2")
    Path("model.py").write_text(
        "import json, sys\n"
        "case = json.load(sys.stdin)\n"
        "assert case['note'] == '{T} ${HOME}'\n"
        "y = case['inlet']['T'] * float(open('scale.txt').read())\n"
        "open('out.csv', 'w').write(f'time,y\\n0,0\\n1,{y!r}\\n')\n"
    )
    command = Command(
        [*PYTHON, "model.py"],
        template="case.json.template",
        files="scale.txt",
        stdin="case.json",
        output="out.csv",
        directory="calls",
    )
    monkeypatch.chdir(tmp_path.parent)
    m = pyo.ConcreteModel()
    m.T = pyo.Var(initialize=1 / 3)
    function = pickle.loads(pickle.dumps(command))
    m.box = ExternalBlackBox(function=function, inputs={"T": m.T}, outputs=["y"])
    m.box.evaluate()
    assert m.box.outputs["y"].value == 2 / 3
    assert list((tmp_path / "calls").iterdir()) == []


@pytest.mark.parametrize(
    "text",
    [
        'starting\n{"a": 1000,\n "b": -2.5e-100, "note": "ok"}\n[1] done',
        "a,b\n0,0\n1.0D+03,-2.5d-100",
        "run;a;b\nfirst;1000,0;-2,5e-100",
        "solver 1.2\n#  a   b\n 1000.  -2.5-100",
        "name,value\na,1e3\nb,-2.5e-100",
        "at 12:30:01\n a = 5\n a =  0.1D+04 K, b: -0.25-099\n converged.",
        "a 1000\nb -2.5e-100",
    ],
)
def test_named_outputs(text):
    assert read_outputs(text, ["a", "b"]) == {"a": 1000, "b": -2.5e-100}


@pytest.mark.parametrize("text", ["[1, 2.5]", "1 2.5", "done in 3 s\n1\n2.5", "1.0D0, 2.5"])
def test_bare_outputs(text):
    assert read_outputs(text, ["a", "b"]) == [1, 2.5]


@pytest.mark.parametrize("text", ["", "a = 1", "b,c\n1,2", "1", "a = 1,5\nb = 2", '{"a": 1, "b'])
def test_outputs_are_not_guessed(text):
    with pytest.raises(ValueError, match="were expected|no outputs"):
        read_outputs(text, ["a", "b"])


def test_patterns_take_the_last_match_and_the_whole_exponent():
    text = " Duty (kW) 1.0D+00\n Duty (kW) 1.5D+03\n Yield is 2.5D-01\n Size *****"
    patterns = {"duty": r"Duty \(kW\)", "yield": r"Yield is ([\d.]+)", "size": "Size"}
    outputs = printing(text, patterns=patterns)()
    assert outputs == pytest.approx({"duty": 1500, "yield": 0.25, "size": np.nan}, nan_ok=True)


@pytest.mark.parametrize(
    ("program", "options", "message"),
    [
        ("raise SystemExit(3)", {}, "exited with code 3"),
        ("pass", {"output": "out.txt"}, "did not write out.txt"),
        ("print('y')", {"patterns": {"y": "y ="}}, "the pattern for 'y'"),
        ("print('steps = 50')", {}, r"outputs \['y'\] were expected"),
        ("print('y = NaN')", {}, "wrote nan"),
    ],
)
def test_a_failure_keeps_the_directory_and_standard_error(tmp_path, program, options, message):
    source = f"import sys; print('diverged', file=sys.stderr); {program}"
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    command = Command([*PYTHON, "-c", source], directory=tmp_path, **options)
    m.box = ExternalBlackBox(function=command, inputs=[m.x], outputs=["y"])
    with pytest.raises(BlackBoxError, match=f"(?s){message}.*diverged") as raised:
        m.box.evaluate()
    [kept] = tmp_path.iterdir()
    assert str(kept) in str(raised.value) and not isinstance(raised.value, WiringError)
    assert (kept / "stderr.log").read_text() == "diverged\n"


def test_exit_codes_say_what_success_is(tmp_path):
    program = [*PYTHON, "-c", "import sys; print(7); sys.exit(int(sys.argv[1]))"]
    command = Command(program, exit_codes=(1, 4), directory=tmp_path)
    assert command(1) == command(4) == Command(program, exit_codes=4)(4) == [7]
    with pytest.raises(BlackBoxError, match="exited with code 0"):
        command(0)


@pytest.mark.parametrize(("keep", "workers"), [("all", 1), ("all", 2), ("failed", 2)])
def test_a_record_names_the_directory_that_its_call_left(tmp_path, keep, workers):
    source = "import sys; x = float(sys.argv[1]); open('x', 'w').write(repr(x)); print(1 / x)"
    command = Command([*PYTHON, "-c", source], keep=keep, directory=tmp_path / "calls")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0)
    m.box = ExternalBlackBox(function=command, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.box.output)
    for max_evals in (2, 4):  # The second run reads the first one's directories from the journal.
        options = {"max_evals": max_evals, "workers": workers, "journal": tmp_path / "run"}
        history = pyo.SolverFactory("sgo").solve(m, **options).blackbox.history
    kept = {Path(path): record for record in history for path in record.directories.values()}
    assert set(kept) == set((tmp_path / "calls").iterdir())
    assert all(float((path / "x").read_text()) == kept[path].inputs["x"] for path in kept)
    if keep == "all":
        assert sorted(path.name for path in kept) == [f"blackbox-call-0000{n}" for n in "1234"]
    else:
        assert [record.status for record in kept.values()] == ["failed"]


def test_no_shell_reads_the_arguments():
    assert Command([*PYTHON, "-c", "import sys; print(len(sys.argv[1]))", "$HOME; *"])() == [8]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Command([*ECHO, "{temp}"])(T=1), r"\{temp\}, but its inputs are \{T\}"),
        (lambda: Command([*ECHO, "{0}"])(1, 2), r"no placeholder \{1\}"),
        (lambda: Command([*ECHO, "{0[2]}"])(np.ones(2)), "cannot fill in"),
        (lambda: Command("no-such-program")(1), "Cannot run"),
        (lambda: Command("model < input"), "without a shell"),
        (lambda: Command("model", template="absent.in"), "does not exist"),
        (lambda: Command("model", output="../out"), "outside"),
        (lambda: Command("model", stdin="case.in"), "not among"),
        (lambda: Command("model", keep=True), "'failed' or 'all'"),
        (lambda: Command("model", exit_codes=[]), "one or more integers"),
        (lambda: Command("model", exit_codes="0"), "one or more integers"),
        (lambda: Command("model", patterns={"y": "("}), "not valid"),
    ],
)
def test_mistakes_are_wiring_errors(make, message):
    with pytest.raises(WiringError, match=message):
        make()


@pytest.mark.skipif(os.name != "posix", reason="needs sh")
def test_what_a_program_leaves_running_is_ended(is_running):
    [pid] = Command(["sh", "-c", "sleep 600 & echo $!"])()
    assert not is_running(pid)
