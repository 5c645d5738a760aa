"""Tables to and from pandas."""

from typing import Any

import numpy as np

from ._convert import as_written, is_frame, real_array
from ._errors import DataError

Cell = float | str | None
FLAGS = {"True": True, "False": False}


def to_csv(frame: Any) -> str:
    """The index is left out."""
    if frame.columns.nlevels > 1:
        raise DataError("the DataFrame's columns must have one level of names")
    return str(frame.to_csv(index=False, lineterminator="\n"))


def categorical_columns(frame: Any) -> dict[str, str]:
    """As values of the key data.types."""
    return {str(name): "category" for name, kind in frame.dtypes.items() if kind.name == "category"}


def from_cells(cells: list[list[str]], columns: list[str], kinds: list[str]) -> Any:
    """Columns that the data spelled in a way of its own, such as $5 or 31/12/24, stay text."""
    import pandas as pd

    def typed(text: list[str], kind: str) -> object:
        series = pd.Series([cell or None for cell in text])
        try:
            if kind == "date":
                return pd.to_datetime(series, format="ISO8601")
            if kind == "whole":
                whole = [int(cell) if cell else None for cell in text]
                return pd.Series(whole, dtype="Int64" if None in whole else "int64")
            if kind == "number":
                return pd.Series([float(cell or "nan") for cell in text])
        except (ValueError, OverflowError):
            return series
        if set(text) <= {"", *FLAGS}:
            return series.map(FLAGS).astype("boolean" if "" in text else "bool")
        return series

    by_column = zip(zip(*cells, strict=True), kinds, strict=True)
    frame = pd.DataFrame({at: typed(list(text), kind) for at, (text, kind) in enumerate(by_column)})
    return frame.set_axis(columns, axis="columns") if columns else frame


def _cell(value: object, kind: str) -> Cell:
    if value is None or str(value) in ("<NA>", "NaT"):
        return None
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return None
        if np.isinf(value):
            raise DataError("a given value is infinite")
    text = str(value)
    return text.removesuffix(" 00:00:00") if kind == "date" and not isinstance(value, str) else text


def given_cases(given: Any, columns: list[str], kinds: list[str], width: int) -> list[list[Cell]]:
    """Rows with None for each value that is to be drawn."""
    if not (is_frame(given) or isinstance(given, dict)):
        array = as_written(real_array(given, "given"))
        if np.isinf(array).any() or array.size == 0 or array.ndim == 0:
            raise DataError("given must hold finite values, and NaN for those to be drawn")
        rows = array.reshape(1 if array.size == width or array.ndim == 1 else len(array), -1)
        return [[None if np.isnan(x) else x for x in row] for row in rows.tolist()]
    known = {
        str(name): [given[name]] if np.ndim(given[name]) == 0 else list(given[name])
        for name in given
    }
    if unknown := sorted(known.keys() - set(columns)):
        raise DataError(f"the model has no column {unknown[0]!r}; it has {columns}")
    cases = max(map(len, known.values()), default=0)
    if any(len(values) not in (1, cases) for values in known.values()):
        raise DataError("each given column needs one value, or as many as the others")
    filled = [(known.get(name, [None]), kind) for name, kind in zip(columns, kinds, strict=True)]
    return [
        [_cell(values[at % len(values)], kind) for values, kind in filled] for at in range(cases)
    ]
