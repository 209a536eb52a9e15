"""Columns of any dtype, as numbers, text or categories."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from zijax.errors import InputError
from zijax.frames.rows import Selection, all_finite

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_NUMBER_TYPES = (Real, Decimal, np.bool_)


def gaps_in(column: pd.Series | np.ndarray) -> np.ndarray | None:
    """Flags for the rows with a missing value, or None if there are none."""
    if isinstance(column, np.ndarray):
        if all_finite(column):
            return None
        gaps = np.isnan(column)
    elif column.dtype.kind == "f":
        # Arrow and nullable floats can hold a NaN that is not a null.
        gaps = np.isnan(_floats(column))
    else:
        gaps = np.asarray(column.array.isna())
    return gaps if gaps.any() else None


def is_text(column: pd.Series) -> bool:
    """Whether a standardised column holds strings."""
    return isinstance(column.dtype, pd.StringDtype) or (
        column.dtype == object and infer_dtype(column) == "string"
    )


def standardise(column: pd.Series) -> pd.Series:
    """The column as float64, bool, text or categories where it is one of them, indexed from 0.

    Integers become floats so that arithmetic in a formula cannot overflow.
    """
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.array.__arrow_array__().to_pandas()  # pyright: ignore[reportAttributeAccessIssue]
    kind = column.dtype.kind
    if column.dtype == object:
        inferred = infer_dtype(column)
        if inferred.startswith("mixed") and inferred not in _NUMBER_KINDS:
            if not all(isinstance(value, _NUMBER_TYPES) for value in column.dropna()):
                return pd.Series(column.map(str, na_action="ignore").array)
            inferred = "floating"
        kind = "b" if inferred == "boolean" else "f" if inferred in _NUMBER_KINDS else kind
    if kind == "b" and not column.hasnans:
        return pd.Series(column.to_numpy(bool), copy=False)
    if kind in "biuf":
        values = _floats(column)
        # Long identifiers would lose their last digits.
        if kind not in "iu" or not (np.abs(values) > 2**53).any():
            return pd.Series(values, copy=False)
    return pd.Series(column.array, copy=False)


def as_numbers(values: Any, subject: str, rows: Selection | None = None) -> np.ndarray:
    """A float64 array, with NaN for missing values. One that is already so is not copied."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.data, subject, rows))
    if isinstance(values, pd.Series):
        if values.dtype.kind in "biuf":
            return _floats(values)
        rows = rows or Selection(values.index)
        values = values.to_numpy(object)
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot read {subject} as an array of numbers: {error}") from error
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "UST":
        # NumPy turns every number in a list into text if one of them is text.
        array = np.asarray(values, dtype=object)
    if array.dtype != object or not array.ndim:
        found = array.dtype if array.ndim else type(values).__name__
        raise InputError(f"Expected real numbers in {subject}, not {found}.")
    absent = pd.isna(array)
    if infer_dtype(array[~absent]) not in _NUMBER_KINDS:
        _refuse_non_numbers(array, absent, subject, rows or Selection(pd.RangeIndex(len(array))))
    try:
        return np.where(absent, np.nan, array).astype(np.float64)
    except OverflowError as error:
        raise InputError(f"There is a number too large for float64 in {subject}.") from error


def numbers_or_nan(column: pd.Series) -> np.ndarray:
    """A float64 array, with NaN for every value that is not a number."""
    if column.dtype.kind in "biuf":
        return _floats(column)
    return np.array([each if isinstance(each, _NUMBER_TYPES) else np.nan for each in column], float)


def _floats(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy(np.float64)
    return column.to_numpy(np.float64, na_value=np.nan)  # pyright: ignore[reportArgumentType]


def _refuse_non_numbers(
    array: np.ndarray, absent: np.ndarray, subject: str, rows: Selection
) -> None:
    is_number = np.frompyfunc(lambda value: isinstance(value, _NUMBER_TYPES), 1, 1)
    places = np.argwhere(~(absent | np.asarray(is_number(array), bool)))
    if not len(places):
        return
    # One stray word makes a file reader keep the whole column as text, so point to that word.
    place = next((each for each in places if not reads_as_number(array[tuple(each)])), places[0])
    value = array[tuple(place)]
    problem = "is text, not a number" if isinstance(value, str) else "is not a number"
    rows.fail(place[0], value, subject, problem)


def reads_as_number(value: Any) -> bool:
    """Whether a value is a number, or plain text for one."""
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
