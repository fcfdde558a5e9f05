import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from benchmarks import cases, command, profiles, suites, tables
from benchmarks.meter import Finished, Meter
from benchmarks.peers import PEERS, Peer
from benchmarks.runs import Outcome, Results, Run, split_solver
from benchmarks.scores import Scores
from benchmarks.workers import run_all

BEST_POINTS = {
    "recycle_loop": [359.664813, 11.2555975, 22.5349643, 8.9677593, 0.5397761, 10.4415943, 0.02],
    "solvent_blend": [0.3776053, 0, 0.104094, 0.3123681, 0.2059326],
    "runaway_reactor": [327.089965, 6, 6.193552],
    "distillation": [9, 9, 1.88496535, 1.49720388, 5.69770408, 307.59507333, 2.56335814],
    "chiller_plant": [7, 7, 4.259569, 5.449197, 4, 5, 3.859569, 0, 0, 1.764101, 1.144674]
    + [0, 0, 0, 0, 1.901444, 1.003783, 0, 0, 1, 1],
    "sterilizer": [391.178906, 414.869166, 124.119301, 3.247954],
    "fermentation_fit": [0.39258076, 4.22553495, 0.4715304, 0.03578525],
    "optical_coating": [93.40781, 113.853894, 59.485716],
}


@pytest.mark.parametrize(
    ("suite", "name"), [(s, name) for s in ("extra", "unseen") for name in suites.OPTIMA[s]]
)
def test_each_stated_optimum_is_attained(suite, name):
    checked = suites.build_case(suite, name).check(np.array(BEST_POINTS[name], dtype=float))
    assert checked.is_feasible
    assert abs(checked.objective) == pytest.approx(suites.OPTIMA[suite][name], rel=1e-5)


def test_budgets_follow_the_distinct_inputs_of_the_black_boxes():
    budgets = [suites.build_case("greybox", name).budget for name in suites.OPTIMA["greybox"]]
    assert budgets == [210, 90, 150, 150, 120, 90]
    assert suites.build_case("integer", "gear4").budget == 180


def test_a_failed_simulation_or_a_fractional_integer_is_not_feasible():
    runaway = suites.build_case("extra", "runaway_reactor")
    assert not runaway.check(np.array([360.0, 6, 6])).is_feasible
    vessel = suites.build_case("greybox", "pressure_vessel")
    assert vessel.check(np.array([20.0, 10, 60, 100])).is_feasible
    assert not vessel.check(np.array([20.5, 10, 60, 100])).is_feasible


def test_a_noisy_answer_may_break_a_constraint_by_two_deviations():
    case = suites.build_case("noisy", "pressure_vessel")
    assert case.budget == 300
    for share, is_feasible in [(0.985, True), (0.975, False)]:
        length = share * 1_296_000 / (math.pi * 60**2) - 80
        assert case.check(np.array([20.0, 10, 60, length])).is_feasible == is_feasible


def test_a_peer_runs_only_on_the_noisy_problems_that_it_can_take():
    def runs(peer, problem):
        return list(suites.plan("noisy", problem, peer, [0], quick=True))

    assert runs("pybads", "cracking_fit") == [Run("noisy", "cracking_fit", "pybads", 0, False)]
    assert runs("nomad", "otto_tank") and not runs("pybads", "otto_tank")
    assert not runs("nomad", "recycle_loop")


def test_only_peers_repeat_an_input_free_and_are_stopped_at_the_budget():
    ours, theirs = Meter(2, for_peer=False), Meter(2, for_peer=True)
    for meter in (ours, theirs):
        simulate = meter.watch(math.sqrt)
        assert [simulate(x) for x in (4, 9, 4)] == [2, 3, 2]
    assert (ours.calls, theirs.calls) == (3, 2)
    with pytest.raises(Finished):
        simulate(16)


def test_a_peer_pays_nothing_for_variables_that_feed_no_simulator():
    meter = Meter(90, for_peer=True)
    task = suites.build_case("greybox", "synthesis").task(meter)
    task.evaluate(np.array([1.0, 1, 0, 1, 1, 1]))
    task.evaluate(np.array([1.0, 1, 3, 0, 1, 0]))
    assert meter.calls == 1


def test_a_run_is_solved_at_the_first_good_call(monkeypatch):
    def scripted(task, seed):
        for x in [(0, 0), (0, 0), (1, 1), (math.pi, 2.275), (2, 2)]:
            task.evaluate(np.array(x, dtype=float))

    monkeypatch.setitem(PEERS, "scripted", Peer(scripted))
    full = suites.perform(Run("continuous", "branin", "scripted", 0))
    quick = suites.perform(Run("continuous", "branin", "scripted", 0, quick=True))
    assert (full.solved_at, full.calls, quick.solved_at, quick.calls) == (3, 4, 3, 3)
    assert full.value == pytest.approx(0.397887, abs=1e-6)


def test_a_solver_that_overspends_fails():
    run = Run("continuous", "ex4_1_1", "pbnb:max_evals=70,refine=False", 0)
    outcome = cases.attempt(suites.build_case(run.suite, run.problem), run)
    assert outcome == Outcome(error="made 70 calls on a budget of 60")


@pytest.mark.parametrize("solver", ["scipy-slsqp", "blackbox"])
def test_one_model_serves_peers_and_our_solvers(solver):
    outcome = suites.perform(Run("greybox", "otto_tank", solver, 0, quick=True))
    assert outcome.value == pytest.approx(-178.5292, rel=0.001)
    assert 3 <= outcome.solved_at == outcome.calls <= 90


@pytest.mark.parametrize("solver", ["scipy-cobyqa", "blackbox"])
def test_a_cutest_problem_is_solved_to_its_published_optimum(solver):
    outcome = suites.perform(Run("cutest-constrained", "HS63", solver, 0, quick=True))
    assert outcome.value == pytest.approx(961.7151721, rel=0.001)  # Hock and Schittkowski.
    assert 3 <= outcome.solved_at == outcome.calls <= 120


@pytest.mark.parametrize("peer", ["random", "scipy-slsqp", "scipy-cobyqa"])
def test_peers_begin_at_the_problems_own_start(peer):
    meter = Meter(1, for_peer=True)
    task = suites.build_case("cutest-bound", "HELIX").task(meter)
    PEERS[peer].run(task, seed=0)
    assert task.best == pytest.approx([-1, 0, 0], abs=1e-12)


def test_scores_count_a_failure_as_the_budget():
    calls = {
        ("blackbox", "a"): [10, 20, None],
        ("nomad", "a"): [None, None, 5],
        ("blackbox", "b"): [40, 40, 40],
        ("nomad", "b"): [30, 32, 90],
    }
    outcomes = {
        Run("greybox", problem, solver, seed): Outcome(solved_at=count)
        for (solver, problem), counts in calls.items()
        for seed, count in enumerate(counts)
    }
    scores = Scores(outcomes, {"a": 100, "b": 120})
    assert scores.share_solved("blackbox") == pytest.approx(5 / 6)
    assert scores.ratio_to_best_peer("blackbox") == pytest.approx(40 / 32)
    assert scores.peers_that_win("blackbox") == {"b": "nomad"}
    assert "20 (2/3)" in tables.calls_table(scores, scores.solvers)
    profile = profiles.data_profile(scores, "blackbox", np.array([2, 3, 30]))
    assert profile == pytest.approx([0, 1 / 6, 5 / 6])


def test_results_survive_a_torn_line(tmp_path):
    first, second = Run("integer", "gear", "sgo", 0), Run("integer", "gear", "sgo", 1)
    Results(tmp_path).add(first, Outcome(calls=1))
    with (tmp_path / "runs.jsonl").open("a") as file:
        file.write('\n{"run": {"sui')
    Results(tmp_path).add(second, Outcome(calls=2))
    assert [Results(tmp_path).get(run).calls for run in (first, second)] == [1, 2]


MISBEHAVING = """
import os
from benchmarks.runs import Outcome

def perform(run):
    if run.problem == "crash":
        os._exit(3)
    while run.problem == "hang":
        pass
    return Outcome(calls=int(run.problem))
"""


def test_a_crash_or_a_hang_costs_one_run(tmp_path, monkeypatch):
    (tmp_path / "misbehaving.py").write_text(MISBEHAVING)
    monkeypatch.syspath_prepend(tmp_path)
    from misbehaving import perform

    runs = [Run("integer", problem, "nomad", 0) for problem in ("crash", "hang", "raise", "7")]
    crash, hang, raised, good = (o for _, o in run_all(runs, perform, jobs=1, cpu_limit=2))
    assert crash.error == "crashed with exit code 3"
    assert hang.error.startswith("hung")
    assert raised.error.startswith("ValueError")
    assert good == Outcome(calls=7)


def test_solvers_take_options():
    options = {"refine": False, "branching": "longest"}
    assert split_solver("ddsbb:refine=False,branching=longest") == ("ddsbb", options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--solvers dsbb", "'dsbb' is no solver"),
        ("--solvers sgo:refine", "name=value"),
        ("--problems brainin", "no problem brainin"),
        ("--br17 missing.txt", "no file missing.txt"),
    ],
)
def test_bad_arguments_are_named(arguments, cause, tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main([*arguments.split(), "--results", str(tmp_path)])
    assert cause in capsys.readouterr().err


def test_the_command_runs_once_and_writes_the_docs(tmp_path, capsys):
    arguments = ["--problems", "branin", "--solvers", "scipy-direct", "--results", str(tmp_path)]
    package = Path(command.__file__).parent
    subprocess.run([sys.executable, package, *arguments], check=True, capture_output=True)

    slots = [f"<!-- table {n} -->\nold\n<!-- end -->" for n in ("continuous", "continuous-calls")]
    other = "<!-- table integer -->\nkept\n<!-- end -->"
    page = tmp_path / "page.md"
    page.write_text("\n".join([*slots, other, "![Profile](images/continuous.png)"]))
    command.main([*arguments, "--docs", str(tmp_path)])

    assert "0 runs to do; reusing 1 finished" in capsys.readouterr().err
    text = page.read_text()
    assert "| scipy-direct |   1.00 of 1 |" in text and "| branin " in text
    assert other in text and "old" not in text
    assert (tmp_path / "images/continuous.png").read_bytes().startswith(b"\x89PNG")
