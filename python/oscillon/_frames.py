"""Data frames, to and from the native code. Their columns keep their types."""

import base64
import datetime
import decimal
import io
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._convert import as_written, real_array
from ._errors import DataError

FLAGS = {"true": True, "false": False}
Packed = tuple[object, bytes]
"""A description for JSON, and the numbers beside it."""
Column = tuple[dict[str, object], NDArray[np.float64] | None]


def _is(data: object, module: str, kind: str) -> bool:
    """The module is not imported to find out."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


def is_frame(data: object) -> bool:
    # A frame has dtypes; a single column has a dtype, or in pyarrow a type.
    is_column = hasattr(type(data), "dtype") or _is(data, "pyarrow", "ChunkedArray")
    return _is(data, "pandas", "DataFrame") or hasattr(data, "__arrow_c_stream__") and not is_column


def _is_missing(value: object) -> bool:
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    is_marker = not isinstance(value, str) and str(value) in ("<NA>", "NaT")
    return value is None or bool(is_nan) or is_marker


def _zone_name(zone: datetime.tzinfo) -> str:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name or zone == datetime.UTC:
        return str(name or "UTC")
    if zone.utcoffset(None) is None:
        # dateutil knows a zone by its file.
        return str(getattr(zone, "_filename", zone)).split("zoneinfo/")[-1]
    return datetime.time(tzinfo=zone).isoformat()[8:]


def _quantity(value: Any) -> tuple[str, str | None, float] | None:
    """The kind, the zone and the number, which for times is in seconds."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.char}8[us]").item()
    if isinstance(value, datetime.timedelta):
        return "duration", None, value.total_seconds()
    if isinstance(value, datetime.datetime):
        if value.tzinfo is None:
            return "timestamp", None, value.replace(tzinfo=datetime.UTC).timestamp()
        return "timestamp", _zone_name(value.tzinfo), value.timestamp()
    if isinstance(value, datetime.date):
        return "date", None, (value - datetime.date(1970, 1, 1)).total_seconds()
    if isinstance(value, datetime.time):
        return (
            "time",
            None,
            3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6,
        )
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "number", None, float(str(value) if isinstance(value, np.float32) else value)
    return None


def _texts(kind: str, values: Sequence[object]) -> Column:
    return {
        "kind": kind,
        "cells": ["" if _is_missing(value) else str(value) for value in values],
    }, None


def _of_objects(values: Sequence[object]) -> Column:
    known = {at: _quantity(value) for at, value in enumerate(values) if not _is_missing(value)}
    kinds = {None if quantity is None else quantity[:2] for quantity in known.values()}
    if len(kinds) != 1 or (shared := kinds.pop()) is None:
        return _texts("mixed" if any(known.values()) else "text", values)
    cells = np.full(len(values), np.nan)
    cells[list(known)] = [quantity[2] for quantity in known.values() if quantity]
    if shared == ("timestamp", None) and not (cells[list(known)] % 86_400).any():
        shared = ("date", None)
    return {"kind": shared[0], "zone": shared[1]}, cells


def _of_series(series: Any) -> Column:
    if series.dtype.name == "category":
        return _texts("categories", series.tolist())
    if series.dtype.kind in "iuf":
        is_single = series.dtype.kind == "f" and series.dtype.itemsize <= 4
        values = series.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
        return {"kind": "number"}, as_written(values)
    return _of_objects(series.tolist())


def _packed(rows: int, columns: Sequence[tuple[object, Column]], notes: list[str]) -> Packed:
    described = [{"name": str(name), **about} for name, (about, _) in columns]
    payload = b"".join(values.tobytes() for _, (_, values) in columns if values is not None)
    return {"columns": {"rows": rows, "columns": described, "notes": notes}}, payload


def _of_pandas(frame: Any, with_index: bool) -> Packed:
    """The levels of the index that have names become columns."""
    if frame.columns.nlevels > 1:
        raise DataError("the DataFrame's columns must have one level of names")
    columns, notes = [], []
    for level, name in enumerate(frame.index.names if with_index else []):
        values = frame.index.get_level_values(level)
        if name is not None and name not in frame.columns:
            columns.append((name, _of_series(values.to_series())))
        elif name is None and values.dtype.kind not in "iu":
            notes.append("note: the index has no name, so it is left out")
    columns += [(name, _of_series(series)) for name, series in frame.items()]
    return _packed(len(frame), columns, notes)


def pack(data: Any, name: str = "data") -> Packed:
    """A frame of any library that speaks Arrow, or an array with a row for each example."""
    if _is(data, "pandas", "DataFrame"):
        return _of_pandas(data, with_index=True)
    if _is(data, "polars", "DataFrame"):
        return "arrow", data.write_ipc_stream(None).getvalue()
    if is_frame(data):
        try:
            import pyarrow
        except ImportError as error:
            raise DataError(f"reading a {type(data).__name__} needs pyarrow") from error
        table, stream = pyarrow.table(data), io.BytesIO()
        with pyarrow.ipc.new_stream(stream, table.schema) as writer:
            writer.write_table(table)
        return "arrow", stream.getvalue()
    array = real_array(data, name)
    if array.ndim == 0 or array.size == 0:
        raise DataError(f"{name} must have a row for each example, but its shape is {array.shape}")
    about = {"shape": array.shape, "is_single": array.dtype == np.float32}
    return {"array": about}, array.astype(np.float64).tobytes()


def has_names(rows: Any, columns: list[str]) -> bool:
    """Whether the values go by name. pandas' default of numbering them is no naming."""
    if _is(rows, "pandas", "Series") or _is(rows, "pandas", "DataFrame"):
        names = rows.axes[-1]
        is_known = names.astype(str).isin(columns).all()
        is_column = rows.ndim == 1 and names.dtype.kind == "M"
        return bool(is_known or names.dtype.kind not in "iu" and not is_column)
    fields = getattr(getattr(rows, "dtype", None), "names", None)
    return isinstance(rows, Mapping) or is_frame(rows) or bool(fields)


def _cells(values: Any) -> list[object]:
    """One value or many. An array of JAX or PyTorch gives numpy's scalars."""
    if hasattr(values, "__dlpack__") and not hasattr(values, "__arrow_c_array__"):
        return list(np.atleast_1d(values))
    return [values] if np.ndim(values) == 0 else list(values)


def pack_given(given: Any, columns: list[str], width: int) -> object:
    """Whatever has names goes by them. In an array, NaN marks a value that is to be drawn."""
    if _is(given, "pandas", "Series") and has_names(given, columns):
        given = given.to_dict()
    if getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in given.dtype.names}
    if isinstance(given, Mapping):
        lists = {name: _cells(values) for name, values in given.items()}
        rows = max(map(len, lists.values()), default=0)
        if any(len(values) not in (1, rows) or not values for values in lists.values()):
            raise DataError("each given column needs one value, or as many as the others")
        filled = [
            (name, _of_objects(cells * (rows // len(cells)))) for name, cells in lists.items()
        ]
        about, payload = _packed(rows, filled, [])
    elif _is(given, "pandas", "DataFrame"):
        about, payload = _of_pandas(given, set(given.index.names) <= set(columns))
    elif is_frame(given):
        about, payload = pack(given)
    else:
        array = as_written(real_array(given, "given"))
        if np.isinf(array).any() or array.size == 0 or array.ndim == 0:
            raise DataError("given must hold finite values, and NaN for those to be drawn")
        is_one = array.size == width or array.ndim == 1 and width > 1
        cases = array.reshape(1 if is_one else len(array), -1)
        return {"rows": [[None if np.isnan(x) else x for x in row] for row in cases.tolist()]}
    return {"frame": [about, base64.b64encode(payload).decode()]}


def from_cells(
    cells: list[list[str]], columns: list[str], kinds: list[str], zones: list[str | None]
) -> Any:
    """Columns that the data spelled in a way of its own, such as $5 or 31/12/24, stay text."""
    import pandas as pd

    def typed(text: list[str], kind: str, zone: str | None) -> object:
        series = pd.Series([cell or None for cell in text])
        try:
            if kind == "date":
                times = pd.to_datetime(series, format="ISO8601", utc=zone is not None)
                return times.dt.tz_convert(zone) if zone else times
            if kind == "duration":
                return pd.to_timedelta(series)
            if kind == "whole":
                whole = [int(cell) if cell else None for cell in text]
                return pd.Series(whole, dtype="Int64" if None in whole else "int64")
            if kind == "number":
                return pd.Series([float(cell or "nan") for cell in text])
        except (ValueError, OverflowError):
            return series
        if set(text) <= {"", "True", "False"} or set(text) <= {"", *FLAGS}:
            flags = [FLAGS.get(cell.lower()) for cell in text]
            return pd.Series(flags, dtype="boolean" if "" in text else "bool")
        return series

    by_column = zip(zip(*cells, strict=True), kinds, zones or [None] * len(kinds), strict=True)
    frame = pd.DataFrame(
        {at: typed(list(text), kind, zone) for at, (text, kind, zone) in enumerate(by_column)}
    )
    return frame.set_axis(columns, axis="columns") if columns else frame
