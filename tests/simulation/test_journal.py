import json
import os
import shutil
from pathlib import Path

import pytest

from pyomo_blackbox import JournalError
from pyomo_blackbox.simulation.calls import Call, Result
from pyomo_blackbox.simulation.journal import Journal, is_journal, read_journal

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "journal-v1.jsonl"
REACTOR = {"name": "reactor", "inputs": ("T", "feed"), "outputs": ("product", "waste")}


@pytest.fixture
def reactor(simulator):
    return [simulator(**REACTOR)]


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "run.jsonl"))


def add(journal, inputs=(1.0, 2.0), box=0):
    journal.append(Call(box, inputs), Result("ok", [3.0, 4.0], 0.5), {"T": inputs[0]}, "test")


def refused(path, simulators, message):
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message), Journal(path, simulators):
        pass
    return path.read_bytes() == before


def test_version_1_still_opens(reactor):
    first, failed, timed_out, cheap = read_journal(VERSION_1, reactor)
    assert first.call == Call(0, (80.0, 0.1 + 0.2))
    assert first.result == Result("ok", [1 / 3, 2.5e-300], 61.5)
    assert (first.point, first.step) == ({"T": 80.0, "feed": 0.1 + 0.2}, "start")
    assert failed.result.error == "RuntimeError: no convergence at 99.5 °C"
    assert (timed_out.result.status, timed_out.result.outputs) == ("timeout", None)
    assert cheap.call.low_fidelity and len(cheap.result.outputs) == 6
    assert is_journal(VERSION_1) and not is_journal(__file__)


def test_version_2_still_opens(reactor, tmp_path):
    path = shutil.copy(VERSION_1.with_name("journal-v2.jsonl"), tmp_path)
    with Journal(path, reactor) as journal:
        first, answered = journal.entries
        assert (first.call.inputs, first.result.directory) == ((80.0, 0.5), "runs/call-1")
        assert (answered.call.inputs, answered.result.outputs) == ((70.0, 4.0), [1.5, 2.5])
        assert [entry.call.inputs for entry in journal.open] == [(75.0, 5.0), (99.5, 7.0)]


def test_macos_is_asked_to_flush_the_drive(path, reactor, monkeypatch):
    fcntl, flushed = pytest.importorskip("fcntl"), []
    with Journal(path, reactor) as journal, monkeypatch.context() as patch:
        patch.setattr("sys.platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", lambda descriptor, command: flushed.append(command))
        add(journal)
    assert flushed == [51]


def test_floats_are_exact_and_lines_are_strict_json(tmp_path, reactor):
    inputs = [(5e-324, 1.7976931348623157e308), (0.1 + 0.2, float("inf"))]
    with Journal(tmp_path / "new", reactor) as journal:
        for pair in inputs:
            add(journal, pair)
        assert [entry.call.inputs for entry in read_journal(journal.path, reactor)] == inputs
    for line in (tmp_path / "new").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_file_cut_at_any_byte_keeps_its_whole_lines_and_goes_on(path, reactor, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    data, entries = path.read_bytes(), read_journal(path, reactor)
    for size in range(len(data)):
        path.write_bytes(data[:size])
        whole = entries[: max(0, data[: size + 1].count(b"\n") - 2)]
        with Journal(path, reactor) as journal:
            assert journal.entries == whole
            add(journal)
        assert read_journal(path, reactor)[:-1] == whole


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_journal_that_an_editor_saved_goes_on(path, reactor, encoding):
    path.write_text(path.read_text() + "\n\0\0\0", encoding, newline="\r\n")
    with Journal(path, reactor) as journal:
        add(journal)
    assert len(read_journal(path, reactor)) == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"seconds": 2.0', '"sec', "damaged at line 4"),
        ("[80.0, ", "[", "line 3: it should have 2 inputs"),
        ("2.5e-300", "NaN", "line 3: an output is not finite"),
        ('"timeout"', '"late"', "line 5: the status"),
        ("true}", "true},", "damaged at line 6"),
        ('"version": 1', '"version": 4', "format version 4.*upgrade"),
    ],
)
def test_damage_is_named_and_the_file_is_kept(path, reactor, old, new, message):
    path.write_text(path.read_text().replace(old, new))
    assert refused(path, reactor, message)


@pytest.mark.parametrize(
    "content", [b"my notes", b"x,y\n1,2\n", b'{"a": 1}\n', b"[1]", b"\x80\x04"]
)
def test_another_kind_of_file_is_kept(path, reactor, content):
    path.write_bytes(content)
    assert refused(path, reactor, "not a journal")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "column"}, "'reactor', but the model has 'column'"),
        ({"inputs": ("T", "feed", "P")}, "2 inputs.*'P'"),
        ({"inputs": ("feed", "T")}, "inputs in the order"),
        ({"outputs": ("product", "heat")}, "'waste'.*'heat'"),
        ({"outputs": ("waste", "product")}, "outputs"),
    ],
)
def test_a_different_black_box_is_refused(path, simulator, change, message):
    assert refused(path, [simulator(**REACTOR | change)], f"different black box.*{message}")


def test_a_model_may_gain_and_lose_black_boxes_and_rename_variables(path, simulator):
    column = simulator(**REACTOR | {"name": "column"})
    with Journal(path, [column, simulator(**REACTOR | {"inputs": ("temp", "feed")})]) as journal:
        assert [entry.call.box for entry in journal.entries] == [1] * 4
        add(journal, box=0)
    assert [entry.call for entry in read_journal(path, [column])] == [Call(0, (1.0, 2.0))]


def test_keyword_inputs_may_be_reordered(tmp_path, simulator):
    forward, backward = (
        [simulator(inputs={name: name for name in order}, outputs="yz")] for order in ("abc", "bca")
    )
    with Journal(tmp_path / "run", forward) as journal:
        add(journal, (1.0, 2.0, 3.0))
    with Journal(tmp_path / "run", backward) as journal:
        assert journal.entries[0].call.inputs == (2.0, 3.0, 1.0)
        add(journal, (5.0, 6.0, 4.0))
    assert read_journal(tmp_path / "run", forward)[1].call.inputs == (4.0, 5.0, 6.0)


def test_a_second_writer_is_refused_until_the_first_is_done(path, reactor):
    with Journal(path, reactor):
        assert len(read_journal(path, reactor)) == 4
        assert refused(path, reactor, "another solve")
    with Journal(path, reactor) as journal:
        assert len(journal.entries) == 4


def test_a_missing_directory_is_named(tmp_path, reactor):
    with pytest.raises(JournalError, match="nowhere does not exist"):
        Journal(tmp_path / "nowhere" / "run", reactor).__enter__()


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_full_disk_is_named_and_loses_no_earlier_call(path, reactor):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Journal(path, reactor) as journal:
        with pytest.raises(JournalError, match="disk is full"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 20, limits[1]))
            try:
                add(journal)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert len(read_journal(path, reactor)) == 4
        add(journal)
    assert len(read_journal(path, reactor)) == 5
