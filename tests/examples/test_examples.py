import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
SCRIPTS = sorted(
    path.relative_to(EXAMPLES).as_posix()
    for pattern in ("[!_]*.py", "greybox/[!_]*.py")
    for path in EXAMPLES.glob(pattern)
)
OWN_PROCESS = {"dask_cluster.py"}  # Its workers import the main module again.
OWN_TEST = {"legacy_program.py"}  # That test runs it, and checks its answer.


def test_the_index_lists_exactly_the_examples():
    listed = re.findall(r"\]\((\S+\.py)\)", (EXAMPLES / "README.md").read_text(encoding="utf-8"))
    assert sorted(listed) == SCRIPTS


@pytest.mark.parametrize("name", sorted(set(SCRIPTS) - OWN_TEST))
def test_the_example_runs_and_prints_an_answer(name, tmp_path, monkeypatch, capfd, caplog):
    script = EXAMPLES / name
    monkeypatch.chdir(tmp_path)
    if name in OWN_PROCESS:
        subprocess.run([sys.executable, script], check=True, timeout=300)
    else:
        monkeypatch.setattr(sys, "argv", [str(script)])
        monkeypatch.syspath_prepend(script.parent)
        runpy.run_path(str(script), run_name="__main__")
    printed = capfd.readouterr()
    assert re.search(r"\d", printed.out)
    assert "The model is unchanged" not in printed.out + printed.err + caplog.text
