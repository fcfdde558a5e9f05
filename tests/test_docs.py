import configparser
import importlib
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

from pyomo_blackbox.parameters import PARAMETERS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


PAGES = ["README.md", *sorted(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(read(page))])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, caplog):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # Tracebacks name the page's lines.
        exec(compile(padding + block[1], str(ROOT / page), "exec"), namespace)
    assert "The model is unchanged" not in caplog.text


def test_every_name_of_the_public_interface_exists():
    rows = re.findall(r"^\| `(\S+)` \| (.*) \|$", read("docs/interface.md"), re.MULTILINE)
    assert rows
    for module, names in rows:
        assert set(re.findall(r"\w+", names)) <= set(dir(importlib.import_module(module)))


def test_the_tables_of_options_are_those_declared():
    current_page = runpy.run_path(str(ROOT / "docs/option_tables.py"))["current_page"]
    assert read("docs/options.md") == current_page(), "Run python docs/option_tables.py"


def test_the_route_without_the_pinned_wheels_names_every_other_dependency():
    setup = configparser.ConfigParser()
    setup.read_string(read("setup.cfg"))
    required = set(re.findall(r"^[\w-]+", setup["options"]["install_requires"], re.MULTILINE))
    commands = read("docs/installation.md").partition("--no-deps")[2].partition("```")[0]
    assert required - set(re.findall(r"[\w-]+", commands)) == {"cyipopt", "cyipopt-wheels"}


def test_each_step_of_the_pseudocode_is_a_function_of_the_search():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("pyomo_blackbox/search/*.py"))
    pseudocode = read("docs/algorithm.md").split("```")[1]
    steps = set(re.findall(r"(\w+)\(\)", pseudocode))
    assert len(steps) > 20
    assert steps <= set(re.findall(r"def (\w+)", source))


def test_each_switch_is_in_the_table_of_heuristics():
    parameters = vars(PARAMETERS)
    switches = {name for name, value in parameters.items() if isinstance(value, bool)}
    listed = set(re.findall(r"`(\w+)(?:=[^`]*)?`", read("docs/heuristics.md")))
    assert switches <= listed
