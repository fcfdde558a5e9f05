"""Finds the names that a function's result carries, without importing pandas or xarray."""

from __future__ import annotations

import dataclasses
import itertools
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Labelled(NamedTuple):
    """A result's names, and how to get the value of one.

    ``ordered`` results are sequences in the first place, so their order may stand in for names.
    """

    names: list[Any]
    value_of: Callable[[Any], Any]
    ordered: bool = False


def labelled(result: Any, wanted: Sequence[Hashable]) -> Labelled | None:
    """None if the result carries no names. ``wanted`` picks among several sets of them."""
    if type(result) in (list, tuple) or isinstance(result, str | bytes | int | float):
        return None
    if isinstance(result, np.ndarray | np.generic):
        fields = result.dtype.names
        record = np.asanyarray(result)
        return Labelled(list(fields), record.__getitem__, len(fields) == 1) if fields else None
    kind = type(result)
    if hasattr(kind, "columns") and hasattr(kind, "to_numpy"):
        return _of_table(result, wanted)
    if hasattr(result, "keys"):
        names = list(result.keys())
        is_numbered = hasattr(kind, "iloc") and names == list(range(len(names)))
        return Labelled(names, result.__getitem__, is_numbered)
    if hasattr(kind, "coords") and hasattr(kind, "dims"):
        return _of_data_array(result.squeeze(), wanted)
    return _of_object(result, wanted)


def is_missing(value: Any) -> bool:
    """Whether a value is one of the markers for "no result": None, pandas' NA or a masked value."""
    if isinstance(value, np.ndarray):
        return value.size == 1 and not value.dtype.names and np.ma.is_masked(value)
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and (value is pandas.NA or value is pandas.NaT))


def _of_table(table: Any, wanted: Sequence[Hashable]) -> Labelled | None:
    """A DataFrame of one row, or of one column with the names in its index."""
    names = list(table.columns)
    if len(names) == 1 and hasattr(table, "iloc") and len(table) and names != list(wanted):
        return labelled(table.iloc[:, 0], wanted)
    if not len(table):
        return Labelled(names, lambda name: None)
    return Labelled(names, table.__getitem__, names == list(range(len(names))))


def _of_data_array(array: Any, wanted: Sequence[Hashable]) -> Labelled | None:
    choices = [axis.values.tolist() for axis in array.coords.values() if axis.ndim == 1]
    if array.ndim > 1:
        choices = [list(itertools.product(*(array[dim].values.tolist() for dim in array.dims)))]
    if not choices:
        return None
    # netCDF files hold their names as bytes.
    choices = [[n.decode() if isinstance(n, bytes) else n for n in names] for names in choices]
    names = max(choices, key=lambda names: (len(set(names) & set(wanted)), _has_text(names)))
    values = dict(zip(names, array.values.ravel()))
    return Labelled(names, values.__getitem__, array.ndim == 1 and not _has_text(names))


def _has_text(names: Sequence[Any]) -> bool:
    return any(isinstance(name, str) for name in names)


def _of_object(result: Any, wanted: Sequence[Hashable]) -> Labelled | None:
    """A named tuple, a dataclass or any object with attributes, properties included."""
    kind = type(result)
    fields: list[Any]
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    else:
        fields = list(getattr(result, "_fields", ())) or list(getattr(kind, "__match_args__", ()))
    own = fields or [name for name in getattr(result, "__dict__", ()) if not name.startswith("_")]
    is_sequence = hasattr(kind, "__iter__") or hasattr(kind, "__getitem__")
    is_number = hasattr(kind, "__float__") or isinstance(result, complex)
    if is_number or (hasattr(kind, "__array__") and not fields):
        # The T or the size of a tensor is not an output of that name.
        found = [name for name in wanted if name in own]
    else:
        found = [name for name in wanted if _has_value(result, name)]
    if len(found) == len(wanted):
        return Labelled(found, lambda name: getattr(result, name))
    if is_number or not own or (is_sequence and not fields):
        return None
    return Labelled(own, lambda name: getattr(result, name), is_sequence)


def _has_value(result: Any, name: Hashable) -> bool:
    if not isinstance(name, str):
        return False
    if isinstance(getattr(type(result), name, None), property):
        return True  # It may be costly, so it is read only once.
    return hasattr(result, name) and not callable(getattr(result, name))
