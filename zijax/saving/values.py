"""Levels, labels, constants, indexes and frames, as records."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import InputError, excerpt
from zijax.saving.archive import Record


def _encode_zone(zone: Any) -> str | float | None:
    """A time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return 0 if name == "UTC" else name
    if (offset := zone.utcoffset(None)) is None:
        raise InputError(f"Cannot save the time zone {zone!r}. Use one with a name.")
    return offset.total_seconds()


def _decode_zone(zone: Any) -> dt.tzinfo | None:
    if zone is None:
        return None
    return ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))


def _in_zone(moments: Any, zone: Any) -> Any:
    return moments if zone is None else moments.tz_localize("UTC").tz_convert(_decode_zone(zone))


def _encode_clock(value: dt.time | dt.datetime) -> list[Any]:
    return [value.replace(tzinfo=None).isoformat(), _encode_zone(value.tzinfo), value.fold]


def _decode_clock(kind: Any) -> Callable[[Any], Any]:
    return lambda v: kind.fromisoformat(v[0]).replace(tzinfo=_decode_zone(v[1]), fold=v[2])


def _encode_array(array: np.ndarray) -> Record:
    kind = array.dtype.kind
    if kind in "biufmM":
        values = array.astype(np.int64) if kind in "mM" else array
        return {"dtype": array.dtype.name, "values": values}
    if kind not in "USTO":
        raise InputError(f"Cannot save an array of {array.dtype}.")
    name, items = {"U": "str", "S": "bytes"}.get(kind, "object"), array.ravel().tolist()
    return {"dtype": name, "shape": list(array.shape), "values": _encode_all(items)}


def _decode_array(record: Record) -> np.ndarray:
    if record["dtype"] in ("str", "bytes", "object"):
        items = np.fromiter(_decode_all(record["values"]), object)
        return items.astype(record["dtype"]).reshape(record["shape"])
    if (dtype := np.dtype(record["dtype"])).kind not in "biufmM":
        raise ValueError(f"an array has the dtype {dtype}")
    return np.asarray(record["values"], dtype)


def _encode_scalar(value: np.generic) -> Record:
    record = _encode_array(np.asarray(value))
    return record if "shape" in record else record | {"values": record["values"].item()}


def _encode_all(values: Any) -> list[Any]:
    return [encode_value(each) for each in values]


def _decode_all(records: Any) -> list[Any]:
    return [decode_value(each) for each in records]


# Each type's name in a file, its class, and the ways to and from its `value` there.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, _encode_all, lambda v: tuple(_decode_all(v))),
    "set": (set, _encode_all, lambda v: set(_decode_all(v))),
    "frozenset": (frozenset, _encode_all, lambda v: frozenset(_decode_all(v))),
    "dict": (dict, lambda x: [*map(_encode_all, x.items())], lambda v: dict(map(_decode_all, v))),
    "range": (range, lambda x: [x.start, x.stop, x.step], lambda v: range(*v)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "nat": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, _encode_clock, _decode_clock(dt.time)),
    "datetime": (dt.datetime, _encode_clock, _decode_clock(dt.datetime)),
    "duration": (
        dt.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda v: dt.timedelta(*v),
    ),
    "timestamp": (
        pd.Timestamp,
        lambda x: [x.asm8.astype(np.int64).item(), x.unit, _encode_zone(x.tz)],
        lambda v: _in_zone(pd.Timestamp(np.datetime64(v[0], v[1])), v[2]),
    ),
    "timedelta": (
        pd.Timedelta,
        lambda x: [x.asm8.astype(np.int64).item(), x.unit],
        lambda v: pd.Timedelta(np.timedelta64(*v)),
    ),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    "interval": (
        pd.Interval,
        lambda x: _encode_all([x.left, x.right, x.closed]),
        lambda v: pd.Interval(*_decode_all(v)),
    ),
    "scalar": (np.generic, _encode_scalar, lambda v: _decode_array(v)[()]),
    "array": (np.ndarray, _encode_array, _decode_array),
    "index": (pd.Index, lambda x: encode_index(x), lambda v: decode_index(v)),
    "series": (
        pd.Series,
        lambda x: encode_frame(x.to_frame(x.name)),
        lambda v: decode_frame(v).iloc[:, 0],
    ),
}
_NAMES = {kind: name for name, (kind, _, _) in _TYPES.items()}


def encode_value(value: Any) -> Any:
    """A level, label or constant. A subclass is refused, since it would not come back as one."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return _encode_all(value)
    kind = next((each for each in (np.generic, pd.Index) if isinstance(value, each)), type(value))
    if kind not in _NAMES:
        shown = "a frame" if isinstance(value, pd.DataFrame) else excerpt(str(value))
        raise InputError(
            f"Cannot save {shown}, of the type {kind.__name__}. A level, label or constant must "
            "be a number, text, a date or the like."
        )
    return {"type": _NAMES[kind], "value": _TYPES[_NAMES[kind]][1](value)}


def decode_value(record: Any) -> Any:
    """The value that `encode_value` was given."""
    if isinstance(record, dict):
        return _TYPES[record["type"]][2](record["value"])
    return _decode_all(record) if isinstance(record, list) else record


_NULLABLE = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
_NULLABLE |= dict.fromkeys("iu", pd.arrays.IntegerArray)
# It is `object` before pandas 3.
_DEFAULT_TEXT = pd.Series([""]).dtype
# pandas offers labels as attributes, and NumPy would take these as the address of some memory.
_NUMPY_HOOKS = ("__array_interface__", "__array_struct__")


def _encode_column(column: Any) -> Record:
    """The values of a series or an index. Arrow's lose their backing, so no reader needs it."""
    dtype, array = column.dtype, column.array
    if isinstance(dtype, np.dtype | pd.SparseDtype):
        return {"type": "array", **_encode_array(np.asarray(column))}
    if isinstance(dtype, pd.CategoricalDtype):
        own = {"categories": encode_index(dtype.categories), "ordered": bool(dtype.ordered)}
        return {"type": "categorical", "codes": array.codes, **own}
    if dtype.kind in "biuf":
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"type": "nullable", "values": values, "missing": np.asarray(array.isna())}
    if isinstance(dtype, pd.ArrowDtype):
        return _encode_column(array.__arrow_array__().to_pandas())
    if isinstance(dtype, pd.DatetimeTZDtype):
        moments = _encode_array(np.asarray(array.tz_convert(None)))
        return {"type": "zoned", "zone": _encode_zone(dtype.tz), **moments}
    if isinstance(dtype, pd.StringDtype):
        values = array.to_numpy(object, na_value=None).tolist()
        return {"type": "text", "values": values, "nullable": dtype.na_value is pd.NA}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "periods", "ordinals": array.asi8, "frequency": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = {"left": _encode_column(array.left), "right": _encode_column(array.right)}
        return {"type": "intervals", "closed": array.closed, **ends}
    raise InputError(f"Cannot save {column.name!r}, of the dtype {dtype}.")


def _decode_column(record: Record) -> Any:
    match record["type"]:
        case "array":
            return _decode_array(record)
        case "categorical":
            categories = decode_index(record["categories"])
            return pd.Categorical.from_codes(record["codes"], categories, record["ordered"])
        case "nullable":
            return _NULLABLE[record["values"].dtype.kind](record["values"], record["missing"])
        case "zoned":
            return _in_zone(pd.DatetimeIndex(_decode_array(record)), record["zone"]).array
        case "text":
            dtype = "string" if record["nullable"] else _DEFAULT_TEXT
            return pd.Series(record["values"], dtype=dtype).values
        case "periods":
            return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["frequency"]).array
        case "intervals":
            left, right = _decode_column(record["left"]), _decode_column(record["right"])
            return pd.arrays.IntervalArray.from_arrays(left, right, record["closed"])
    raise ValueError(f"a column has the type {record['type']!r}")


def encode_index(index: pd.Index) -> Record:
    """Labels and their names. A level or category that no label uses is left out."""
    names = _encode_all(index.names)
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        levels = [encode_index(level) for level in index.levels]
        return {"names": names, "levels": levels, "codes": [*map(np.asarray, index.codes)]}
    if isinstance(index, pd.CategoricalIndex):
        index = index.remove_unused_categories()  # pyright: ignore[reportAttributeAccessIssue]
    return {"names": names, "labels": _encode_column(index)}


def decode_index(record: Record) -> pd.Index:
    """The index that `encode_index` was given."""
    names = _decode_all(record["names"])
    if "range" in record:
        return pd.RangeIndex(*record["range"], name=names[0])
    if "levels" in record:
        return pd.MultiIndex([*map(decode_index, record["levels"])], record["codes"], names=names)
    labels = _decode_column(record["labels"])
    return pd.Index(labels, dtype=labels.dtype, name=names[0], tupleize_cols=False)


def encode_frame(frame: pd.DataFrame) -> Record:
    """A frame's labels, and its values column by column."""
    return {
        "index": encode_index(frame.index),
        "columns": encode_index(frame.columns),
        "values": [_encode_column(column) for _, column in frame.items()],
    }


def decode_frame(record: Record) -> pd.DataFrame:
    """The frame that `encode_frame` was given."""
    index, columns = decode_index(record["index"]), [*map(_decode_column, record["values"])]
    if any(each.shape != (len(index),) for each in columns):
        raise ValueError("a column is not as long as its frame")
    typed = {place: pd.Series(each, dtype=each.dtype) for place, each in enumerate(columns)}
    frame = pd.DataFrame(typed, index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, decode_index(record["columns"])
    if any(hook in axis for axis in frame.axes for hook in _NUMPY_HOOKS):
        raise ValueError("a label is a name that NumPy reserves")
    return frame


def encode_matrix(values: Any) -> Record | np.ndarray:
    """An array, or a sparse matrix in compressed rows."""
    if not sparse.issparse(values):
        return np.asarray(values)
    return {name: getattr(values.tocsr(), name) for name in ("data", "indices", "indptr", "shape")}


def decode_matrix(record: Record | np.ndarray | None) -> Any:
    """The matrix that `encode_matrix` was given."""
    if not isinstance(record, dict):
        return record
    matrix = sparse.csr_array(
        (record["data"], record["indices"], record["indptr"]), record["shape"]
    )
    matrix.check_format(full_check=True)
    return matrix


def shaped_matrix(record: Any, rows: int, columns: int) -> Any:
    """`shaped` for a matrix of floats that may be sparse."""
    if not isinstance(record, dict):
        return shaped(record, rows, columns)
    if tuple(record["shape"]) != (rows, columns):
        raise ValueError(f"a matrix has the shape {record['shape']} in place of {rows, columns}")
    shaped(record["data"], len(record["indices"]))
    return decode_matrix(record)


def shaped(array: Any, *shape: int, kinds: str = "f", optional: bool = False) -> Any:
    """An array from a file, once it is seen to have the shape that the rest implies."""
    if array is None and optional:
        return None
    if not isinstance(array, np.ndarray):
        raise ValueError(f"{type(array).__name__} stands in place of an array")
    if array.shape != shape or array.dtype.kind not in kinds:
        raise ValueError(f"an array has {array.dtype} of shape {array.shape} in place of {shape}")
    return array
