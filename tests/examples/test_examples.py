import itertools
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from benchmarks.suites import OPTIMA

EXAMPLES = Path(__file__).parents[2] / "examples"
SCRIPTS = sorted(
    path.relative_to(EXAMPLES).as_posix()
    for pattern in ("[!_]*.py", "greybox/[!_]*.py")
    for path in EXAMPLES.glob(pattern)
)
OWN_PROCESS = {"dask_cluster.py"}  # Its workers import the main module again.
OWN_TEST = {"legacy_program.py", "rankine_fluid.py"}  # That test runs it, and checks its answer.
# Other tests solve these models to their optima, so here a few calls and a feasible one will do.
SOLVED_ELSEWHERE = {"idaes_flowsheet.py", "simpy_queue.py"}
SOLVED_ELSEWHERE |= {f"greybox/{name}.py" for name in OPTIMA["greybox"]}


def test_the_index_lists_exactly_the_examples():
    listed = re.findall(r"\]\((\S+\.py)\)", (EXAMPLES / "README.md").read_text(encoding="utf-8"))
    assert sorted(listed) == SCRIPTS


@pytest.mark.parametrize("name", sorted(set(SCRIPTS) - OWN_TEST))
def test_the_example_runs_and_prints_an_answer(
    name, tmp_path, monkeypatch, capfd, caplog, add_options
):
    script = EXAMPLES / name
    monkeypatch.chdir(tmp_path)
    if name in SOLVED_ELSEWHERE:
        count = itertools.count(1)
        add_options(callback=lambda record: next(count) >= 8 and record.feasible)
    if name in OWN_PROCESS:
        subprocess.run([sys.executable, script], check=True, timeout=300)
    else:
        monkeypatch.setattr(sys, "argv", [str(script)])
        monkeypatch.syspath_prepend(script.parent)
        runpy.run_path(str(script), run_name="__main__")
    printed = capfd.readouterr()
    assert re.search(r"\d", printed.out)
    assert "The model is unchanged" not in printed.out + printed.err + caplog.text
