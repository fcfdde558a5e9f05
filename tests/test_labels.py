"""Results that carry names are read by name."""

import dataclasses
import math
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xarray as xr

from pyomo_blackbox import ExternalBlackBox, WiringError
from pyomo_blackbox.wiring import Wiring


def model(result, outputs):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.box = ExternalBlackBox(function=lambda x: result, inputs=[m.x], outputs=outputs)
    return m


def read(result, outputs=("a", "b")):
    m = model(result, outputs)
    m.box.evaluate()
    return [var.value for var in m.box.component_data_objects(pyo.Var)]


@dataclasses.dataclass
class WithProperty:
    b: float

    @property
    def a(self):
        return self.b / 2


class Slotted:
    __slots__ = ("a", "b")

    def __init__(self):
        self.a, self.b = 1, 2

    def __iter__(self):
        return iter((self.b, self.a))


RECORDS = np.array([(2.0, 9.0, 1.0)], dtype=[("b", float), ("c", float), ("a", float)])


@pytest.mark.parametrize(
    "result",
    [
        RECORDS,
        RECORDS[0],
        RECORDS.view(np.recarray)[0],
        np.ma.array(RECORDS, mask=[(0, 1, 0)])[0],
        xr.DataArray([2.0, 1.0], coords={"name": ["b", "a"]}),
        xr.DataArray([[2.0, 1.0]], coords={"time": [5], "name": [b"b", b"a"]}),
        xr.DataArray([2.0, 1.0], dims="i", coords={"i": [7, 8], "name": ("i", ["b", "a"])}),
        xr.Dataset({"b": ("time", [2.0]), "a": 1.0}),
        pd.DataFrame({"note": ["fine"], "b": [2], "a": [1.0]}, index=[7]),
        pd.DataFrame({"value": [2.0, 1.0]}, index=["b", "a"]),
        pd.Series({"b": 2, "a": 1}, dtype="Int64"),
        namedtuple("Result", "b c a")(2, 9, 1),
        WithProperty(2),
        Slotted(),
        SimpleNamespace(b=2, a=1, log="converged"),
    ],
    ids=lambda result: type(result).__name__,
)
def test_names_decide_and_not_their_order(result):
    assert read(result) == [1, 2]


def test_labels_may_be_numbers_or_tuples():
    assert read(xr.DataArray([2.0, 1.0], coords={"year": [2040, 2030]}), [2030, 2040]) == [1, 2]
    grid = xr.DataArray([[4, 3], [2, 1]], coords={"unit": ["v", "u"], "stage": [2, 1]})
    assert read(grid, [("u", 1), ("u", 2), ("v", 1), ("v", 2)]) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "result",
    [
        namedtuple("Result", "first second")(1, 2),
        namedtuple("Result", "a second")(1, 2),
        xr.DataArray([1.0, 2.0]),
        xr.DataArray([1.0, 2.0], coords={"time": [0.5, 1.5]}),
        pd.Series([1.0, 2.0]),
        pd.DataFrame([[1.0, 2.0]]),
    ],
    ids=lambda result: type(result).__name__,
)
def test_a_sequence_whose_labels_say_nothing_is_read_in_order(result):
    assert read(result) == [1, 2]


def test_an_arrays_own_attributes_are_no_outputs():
    assert read(np.array([5.0, 7.0]), ["size", "ndim"]) == [5, 7]
    assert read(namedtuple("Result", "p q")(5, 7), ["count", "index"]) == [5, 7]


@pytest.mark.parametrize(
    "result", [SimpleNamespace(cost=3), pd.DataFrame({"cost": [3]}), xr.DataArray([3])], ids=type
)
def test_a_single_value_needs_no_matching_name(result):
    assert read(result, None) == [3]


@pytest.mark.parametrize(
    "result",
    [
        namedtuple("Result", "b other")(2, 1),
        namedtuple("Result", "B A")(2, 1),
        np.array([(2.0, 1.0)], dtype=[("beta", float), ("alpha", float)])[0],
        xr.DataArray([2.0, 1.0], coords={"name": ["beta", "alpha"]}),
        xr.DataArray([2.0, 1.0, 3.0], coords={"name": ["b", "a", "a"]}),
        SimpleNamespace(a=1, c=2),
        pd.DataFrame({"a": [1, 1], "b": [2, 2]}),
    ],
    ids=lambda result: type(result).__name__,
)
def test_names_that_do_not_match_are_refused(result):
    with pytest.raises(WiringError, match=r"expected 2 outputs \(a, b\)"):
        read(result)


@pytest.mark.parametrize(
    "result",
    [
        pd.NA,
        np.ma.masked,
        np.float32("nan"),
        {"a": 1.0, "b": pd.NA},
        (1.0, np.ma.masked),
        {"a": 1.0, "b": np.ma.array([2.0], mask=True)},
        np.ma.array([1.0, 2.0], mask=[0, 1]),
        np.ma.array(RECORDS, mask=[(1, 0, 0)]),
        pd.Series({"a": 1, "b": None}, dtype="Float64"),
        pd.DataFrame({"a": [1], "b": [None]}, dtype="Int64"),
        pd.DataFrame({"a": [], "b": []}),
    ],
    ids=lambda result: type(result).__name__,
)
def test_a_missing_value_is_a_failed_call(result):
    m = model(result, ["a", "b"])
    m.cost = pyo.Objective(expr=m.box.outputs["a"])
    [record] = pyo.SolverFactory("blackbox").solve(m, max_evals=1).blackbox.history
    assert record.status == "failed" and "None or NaN" in record.error


def test_a_low_fidelity_interval_is_read_by_name_too():
    wiring = Wiring("box", (), (), ("y",))
    interval = namedtuple("Interval", "lower estimate upper")(1, 2, 3)
    assert wiring.read_interval(interval) == ([2], [1], [3])
    assert math.isnan(wiring.read_interval(pd.NA)[0][0])
    with pytest.raises(WiringError, match="must return"):
        wiring.read_interval(namedtuple("Interval", "lower mean upper")(1, 2, 3))
