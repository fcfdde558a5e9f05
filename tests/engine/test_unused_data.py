"""Earlier results that conflict, or that cannot be used, get a note or an error."""

import pandas
import pyomo.environ as pyo
import pytest
from kit import solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, DataError, ExternalBlackBox

GOOD = {"T": 40, "n": 1, "kind": "a", "output": 5.0}


def model(kinds=("a", "b"), **options):
    m = pyo.ConcreteModel()
    m.T, m.n = pyo.Var(bounds=(20, 80)), pyo.Var(bounds=(0, 3), domain=pyo.Integers)
    m.kind = Choice(options=kinds)
    m.box = ExternalBlackBox(
        function=lambda T, n, kind: T + n, inputs=[m.T, m.n, m.kind], **options
    )
    m.cost = pyo.Objective(expr=m.box.output)
    return m


def notes(m, **options):
    return " ".join(solve(m, "ddsbb", max_evals=1, **options).blackbox.notes)


def stored(rows, form, folder):
    frame = pandas.DataFrame(rows)
    if form in ("rows", "frame"):
        return rows if form == "rows" else frame
    (frame.to_csv if form == "csv" else frame.to_excel)(folder / f"runs.{form}", index=False)
    return folder / f"runs.{form}"


@pytest.mark.parametrize("form", ["rows", "frame", "csv", "xlsx"])
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"output": 9.0}, "gave output = 5.0, which is used, and also output = 9.0"),
        ({"T": 40 + 1e-13, "output": 9.0}, "and also output = 9.0"),
        ({"output": "failed"}, "both failed and succeeded"),
        ({"T": 90}, "T = 90"),
        ({"T": 90, "output": None}, "T = 90"),
        ({"n": 1.5}, "n = 1.5"),
        ({"kind": "c"}, "no option with kind = 'c'"),
        ({"kind": "c", "output": "failed"}, "no option with kind = 'c'"),
        ({"kind": "B"}, "'B' was read as 'b'"),
        ({"gone.output": 1.0}, "['gone.output']"),
    ],
)
def test_a_row_that_is_not_used_as_given_gets_a_note(row, words, form, tmp_path):
    assert words in notes(model(), initial_data=stored([GOOD, GOOD | row], form, tmp_path))


def test_rows_that_agree_and_the_draws_of_a_noisy_black_box_get_none():
    assert notes(model(), initial_data=[GOOD, GOOD]) == ""
    rows = [GOOD, GOOD | {"output": 9.0}, GOOD | {"output": "failed"}]
    assert "conflict" not in notes(model(noisy=True), initial_data=rows)


def test_lines_that_are_skipped_and_an_empty_table_get_a_note(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("kind,T,n,output\na,40,1,5\n#3,50,1,6\n")
    assert "row 3 was taken for a comment" in notes(model(), initial_data=path)
    path.write_text("kind,T,n,output\n")
    assert "has no rows" in notes(model(), initial_data=path)


def test_padding_that_may_hide_an_option_gets_a_note(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("T, kind, n, output\n40,  a, 1, 5\n")
    assert "any ' a' was read as 'a'" in notes(model(["a", " a"]), initial_data=path)
    path.write_text("T,kind,n,output\n40, a,1,5\n")
    found = solve(model(["a", " a"]), max_evals=1, initial_data=path).blackbox
    assert found.history[0].inputs["kind"] == " a"


def test_a_row_that_lacks_an_output_gets_a_note():
    m = model()
    m.more = ExternalBlackBox(function=abs, inputs=m.T, outputs=["extra"])
    rows = [{"T": 40, "n": 1, "kind": "a", "box.output": 5.0, "extra": None}]
    assert "column 'extra' is empty" in notes(m, initial_data=rows)


@pytest.mark.parametrize("change", [{"output": -1.0}, {"output": "failed"}])
def test_a_row_that_contradicts_the_journal_gets_a_note(change, tmp_path):
    [record] = solve(model(), max_evals=1, journal=tmp_path / "run").blackbox.history
    row = record.inputs | {"output": record.objective}
    assert "conflict" in notes(model(), journal=tmp_path / "run", initial_data=[row | change])
    assert "conflict" not in notes(model(), journal=tmp_path / "run", initial_data=[row])


@pytest.mark.parametrize("option", ["journal", "initial_data"])
def test_calls_of_a_journal_that_the_model_cannot_use_get_a_note(option, tmp_path):
    m, given = model(), {option: tmp_path / "run"}
    m.gone = ExternalBlackBox(function=abs, inputs=m.T)
    starts = [{"T": T, "n": 0, "kind": kind} for T, kind in [(30, "a"), (70, "a"), (50, "b")]]
    solve(m, max_evals=3, journal=tmp_path / "run", initial_data=starts)
    assert "journal" not in notes(m, **given)
    m = model(["a", "c"])
    m.T.setub(60)
    said = notes(m, **given)
    assert "of 'gone', a black box that the model does not have" in said
    assert "of 'box', at options that the model does not have" in said
    assert "outside the present bounds" in said and "T = 70.0" in said


def test_rows_of_other_flowsheets_get_a_note_when_every_disjunct_is_fixed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.box = ExternalBlackBox(function=abs, inputs=m.x)
    m.on, m.off = Disjunct(), Disjunct()
    m.either = Disjunction(expr=[m.on, m.off])
    m.on.indicator_var.fix(True)
    m.off.indicator_var.fix(False)
    m.cost = pyo.Objective(expr=m.box.output)
    rows = [{"on": on, "off": 1 - on, "x": 0.5 + on / 4, "output": 0.5} for on in (0, 1)]
    assert "disjuncts fixed otherwise" in notes(m, initial_data=rows)
    with pytest.raises(DataError, match="disjuncts fixed otherwise"):
        solve(m, initial_data=rows[:1])
