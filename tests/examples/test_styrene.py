import sys

import pytest
from benchmarks import styrene
from benchmarks.runs import Outcome, Run

# The first input is the share in percent. Above 50 a flag is raised, and above 90 it gives up.
STAND_IN = f"""#!{sys.executable} -IS
import sys
x = float(open(sys.argv[1]).read().split()[0])
print(*["ERROR"] if x > 90 else [int(x > 50), *[0] * 10, -3.37137e5 * x])
"""
ONE_CALL = "sgo:max_evals=1"


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "points").mkdir()
    for name, firsts in zip(styrene.START_FILES, ([40], [60], [40, 20, 95])):
        (tmp_path / "points" / name).write_text("".join(f"{x}{' 50' * 7}\n" for x in firsts))
    (program := tmp_path / styrene.PROGRAM).parent.mkdir(parents=True)
    program.write_text(STAND_IN)
    program.chmod(0o755)
    return tmp_path


def command(folder, *more):
    starts = ["--starts", "0", "1", "2", "3"]
    styrene.main([str(folder), "--solvers", ONE_CALL, *starts, "--results", str(folder), *more])


def cells(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def test_feasible_calls_score_and_finished_runs_are_kept(checkout, capsys):
    def shares(*more):
        command(checkout, *more)
        return [float(row[-1]) for row in cells(capsys.readouterr().out)]

    assert shares() == [0.4, 0, 0.2, 0, 0.15]
    (checkout / styrene.PROGRAM).write_text(STAND_IN.replace("x > 50", "x > 70"))
    assert shares() == [0.4, 0, 0.2, 0, 0.15]
    assert shares("--starts", "1", "--seed-offset", "100") == [0.6, 0.6]
    assert shares("--again", ONE_CALL) == [0.4, 0.6, 0.2, 0, 0.3]


def test_a_short_run_keeps_its_last_score_and_means_are_over_shared_starts():
    outcomes = {
        Run("styrene", "0", "blackbox", 0): Outcome(shares=[0.1] * 90 + [0.9]),
        Run("styrene", "0", "nomad", 0): Outcome(shares=[0, 0.5]),
        Run("styrene", "1", "nomad", 1): Outcome(shares=[0.7]),
    }
    assert cells(styrene.table(outcomes)) == [
        ["0", "0.100", "0.500", "0.900", "0.500"],
        ["1", "-", "0.700", "-", "0.700"],
        ["Mean of 1", "0.100", "0.500", "0.900", "0.500"],
    ]


@pytest.mark.parametrize(
    ("removed", "arguments", "cause"),
    [
        (styrene.PROGRAM, "", "is not built"),
        ("points/x0_feasible.txt", "", "no checkout of STYRENE"),
        (None, "--starts 4", "they are 0 to 3"),
        (None, "--solvers nomat", "'nomat' is neither"),
        (None, "--again nomad", "not among --solvers"),
    ],
)
def test_bad_arguments_are_named(removed, arguments, cause, checkout, capsys):
    if removed:
        (checkout / removed).unlink()
    with pytest.raises(SystemExit):
        command(checkout, *arguments.split())
    assert cause in capsys.readouterr().err
