"""From Python's values to what the native code reads."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import ConfigError, DataError

StrPath = str | os.PathLike[str]
Overrides = Mapping[str, object]


def unboxed(value: object) -> object:
    """Python's own value in place of a scalar or an array of JAX, PyTorch or numpy."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _plain(value: object) -> object:
    if hasattr(value, "__array__"):
        return unboxed(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise ConfigError(f"{value!r} cannot be a setting")


def to_json(settings: object) -> str:
    return json.dumps(settings, default=_plain)


def to_toml(value: object) -> str:
    if isinstance(value, Mapping):
        entries = (f"{to_toml(str(key))} = {to_toml(inner)}" for key, inner in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, str | int):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return to_toml(_plain(value))


def dotted(overrides: Overrides | None, prefix: str = "") -> list[tuple[str, str]]:
    """Keys with their values in TOML. {"train": {"steps": 5}} is {"train.steps": 5}."""
    pairs: list[tuple[str, str]] = []
    for key, value in (overrides or {}).items():
        if isinstance(value, Mapping):
            pairs += dotted(value, f"{prefix}{key}.")
        else:
            pairs.append((f"{prefix}{key}", to_toml(value)))
    return pairs


def whole_number(value: object, name: str) -> int:
    number = unboxed(value)
    if isinstance(number, bool) or not isinstance(number, int):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not 0 <= number < 2**64:
        raise ConfigError(f"{name} must be from 0 to 2**64 - 1, not {value}")
    return number


def real_array(values: object, name: str) -> NDArray[Any]:
    """Any array of real numbers in C order. Masked entries become NaN."""
    try:
        array = np.asanyarray(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is no array: {error}") from error
    # bfloat16 and its kin are of kind V, and cast safely.
    if array.dtype.kind not in "fiub" and not np.can_cast(array.dtype, np.float64):
        raise DataError(f"{name} must hold real numbers, not {array.dtype}")
    is_single = array.dtype.kind in "fV" and array.dtype.itemsize <= 4
    wide = array.astype(np.float32 if is_single else np.float64)
    return np.asarray(np.ma.filled(wide, np.nan), order="C")


def as_written(array: NDArray[Any]) -> NDArray[np.float64]:
    """Widens by the digits, so that a single-precision 0.1 is the 0.1 of a table."""
    return (array.astype(str) if array.dtype == np.float32 else array).astype(np.float64)
