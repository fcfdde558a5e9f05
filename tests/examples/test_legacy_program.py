import math
import sys

import legacy_program
import pytest

from pyomo_blackbox import Command

# By differential evolution, and by a grid for each number of trays. It has 36.
OPTIMUM = 515.0005


def test_the_search_ends_within_two_percent_of_the_optimum(capsys, add_options):
    add_options(target=1.0199 * OPTIMUM)
    found = legacy_program.main().blackbox
    assert OPTIMUM - 0.01 < found.best.objective < 1.02 * OPTIMUM
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("pass/fail flag", "sentinel"))


def test_the_program_has_the_habits_that_the_example_names(tmp_path):
    legacy_program.build_model(tmp_path)
    program = Command([sys.executable, "-S", "-I", tmp_path / "column.py"])
    best = program(1.5098, 0.81572, 0.98961, 0)
    assert best["COST"] == pytest.approx(OPTIMUM, rel=1e-4)
    assert best["AREA"] < 80 and best["FLOODS"] == 0
    assert program(1.5098, 0.815, 0.98961, 0)["FLOODS"] == 1
    assert program(1.509, 0.81572, 0.98961, 0)["COST"] == pytest.approx(OPTIMUM + 6, abs=0.2)
    assert program(1, 3, 0.95, 0.5)["COST"] == 1e20
    assert math.isnan(program(2, 0.35, 0.95, 0)["AREA"])
