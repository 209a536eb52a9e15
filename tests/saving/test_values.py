"""Levels, labels and frames come back as they were."""

import datetime as dt
import enum
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from tests.saving.files import through_file
from zijax import InputError
from zijax.frames.columns import standardise
from zijax.saving import values

DUBLIN = ZoneInfo("Europe/Dublin")
DAYS = pd.to_datetime(["2021-10-31 00:30", None, "2021-10-31 01:30"])
VALUES = [
    *(None, True, 2**70, np.nan, "a", b"\xff", (1, [2.0, {3}]), frozenset("a"), range(1, 9, 2)),
    {(1, "a"): {None: 2}, "type": "dict"},
    *(np.float32(0.1), np.float64(2), np.uint64(2**64 - 1), np.True_, np.str_("é")),
    *(np.datetime64("2020-01"), np.timedelta64(3, "h"), np.array(2.5), np.array([["a", "bc"]])),
    *(np.array([(1, 2), None], object), np.array([b"a"]), np.array(["2020", "NaT"], "M8[D]")),
    *(dt.date(2020, 2, 29), dt.time(1, 2, 3, 4, dt.UTC), dt.timedelta(-1, 2, 3)),
    dt.datetime(2021, 10, 31, 1, 30, tzinfo=DUBLIN, fold=1),
    *(pd.Timestamp(1234567891), pd.Timestamp("2021-10-31 01:30Z").tz_convert(DUBLIN)),
    *(pd.Timestamp("2020-01-01 00:00+05:30"), pd.Timedelta(1), pd.Period("2020Q3"), pd.NaT),
    *(pd.Interval(0, 1.5, "left"), Decimal("1.10"), uuid.UUID(int=7), pd.NA),
    pd.Series({"a": 1.5}, name="rate"),
]
COLUMNS = {
    "float32": np.float32([0.1, np.nan, np.inf]),
    "long": [2**62 + 1, 0, -1],
    "flags": pd.array([True, None, False]),
    "nullable": pd.array([2**62 + 1, None, 3]),
    "text": ["a", None, "nan"],
    "string": pd.array(["a", None, ""], "string"),
    "objects": np.array(["a", "b", "c"], object),
    "mixed": [(1, 2), "1", Decimal(1)],
    "ordered": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
    "cut": pd.cut([1, 5, 9], [0, 2, 10]),
    "intervals": pd.arrays.IntervalArray.from_breaks([0, 1, 2, 4]),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("UTC").tz_convert(DUBLIN),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("M"),
}


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_keeps_its_type(value):
    found = values.decode_value(through_file(values.encode_value(value)))
    assert type(found) is type(value) and repr(found) == repr(value)


@pytest.mark.parametrize("value", [1j, [len], enum.IntEnum("Size", "S").S, np.array([1j])])
def test_anything_else_is_refused(value):
    with pytest.raises(InputError, match=r"Cannot save.*(complex|len|Size)"):
        values.encode_value(value)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3, name=("a", 1)),
        pd.Index([(1, 2), (3, 4), (1, 2)], tupleize_cols=False),
        pd.MultiIndex.from_arrays([["a", None, "b"], COLUMNS["cut"]], names=["g", None]),
        *(pd.Index(column, name=name) for name, column in COLUMNS.items()),
    ],
)
def test_an_index_comes_back_without_its_unused_categories(index):
    found = values.decode_index(through_file(values.encode_index(index)))
    if isinstance(index, pd.CategoricalIndex):
        index = index.remove_unused_categories()
    pd.testing.assert_index_equal(found, index, exact=True)


@pytest.mark.parametrize("rows", [slice(3), slice(0)])
def test_a_frame_comes_back(rows):
    frame = pd.DataFrame(COLUMNS).astype({"objects": object}).set_axis(["r", "r", "s"])[rows]
    for each in frame.rename(columns={"long": 0, "text": "flags"}), frame[[]]:
        found = values.decode_frame(through_file(values.encode_frame(each)))
        pd.testing.assert_frame_equal(found, each, check_exact=True)


def test_arrow_columns_keep_their_values():
    pa = pytest.importorskip("pyarrow")
    columns = {"n": [2**62 + 1, None], "b": [True, None], "s": ["a", "b"], "x": [0.1, 2.0]}
    columns |= {"d": [dt.date(2020, 1, 1)] * 2, "m": [Decimal("1.5")] * 2}
    table = pa.table(columns | {"c": pa.array(["u", "v"]).dictionary_encode()})
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    found = values.decode_frame(through_file(values.encode_frame(frame)))
    assert found.to_dict("list") == table.to_pydict()
    for name in "sxdmc":
        pd.testing.assert_series_equal(standardise(found[name]), standardise(frame[name]))


def test_a_label_that_numpy_reserves_is_refused():
    record = values.encode_value(pd.Series({"a": 1}))
    record["value"]["index"] = values.encode_index(pd.Index(["__array_interface__"]))
    with pytest.raises(ValueError, match="NumPy reserves"):
        values.decode_value(record)
