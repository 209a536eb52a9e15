"""Frames from any library, as pandas."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Union

import numpy as np
import pandas as pd

from zijax.errors import InputError, suggest
from zijax.frames.columns import gaps_in, reads_as_number, standardise
from zijax.frames.quoting import normalised
from zijax.frames.rows import RowError, Selection, check_length, shared_index

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame

Frame = Union[pd.DataFrame, Mapping[str, Any], pd.Series, np.ndarray, "IntoFrame"]
"""A pandas, polars or Arrow frame, a dict of columns, a record array, or one row."""

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that later changes to `data` leave alone."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, pd.Series):  # one row, as frame.iloc[0] gives
        return data.to_frame().T.infer_objects()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    converted = from_other_library(data)
    if not isinstance(converted, pd.DataFrame):
        raise InputError(
            "The data must be a pandas, polars or Arrow frame, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return converted


def from_other_library(data: Any) -> Any:
    """A polars or Arrow frame or series as pandas, and anything else as it is."""
    if type(data).__module__.partition(".")[0] in ("builtins", "numpy", "pandas", "scipy"):
        return data
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    import narwhals as nw

    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _from_narwhals(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _from_narwhals(wrapped[name]) for name in wrapped.columns})
    return data


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    if column.implementation.is_pyarrow():
        return column.to_native().to_pandas().rename(column.name)
    # polars needs pyarrow for its own to_pandas.
    dtype: Any = column.dtype
    if dtype in (nw.Enum, nw.Categorical):
        levels = dtype.categories if isinstance(dtype, nw.Enum) else None
        values = pd.Categorical(column.cast(nw.String).to_numpy(), categories=levels)
    elif dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        values = column.cast(nw.Float64).to_numpy()
    elif dtype.is_numeric() or dtype in (nw.String, nw.Boolean, nw.Date, nw.Duration):
        values = column.to_numpy()
    else:
        values = column.to_list()
    return pd.Series(values, name=column.name)


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    index = shared_index({subject_of(name): column for name, column in data.items()})
    columns = {name: from_other_library(column) for name, column in data.items()}
    columns = {
        name: column.array if isinstance(column, pd.Series) else column
        for name, column in columns.items()
    }
    lengths = {
        subject_of(name): len(column)
        for name, column in columns.items()
        if pd.api.types.is_list_like(column) and hasattr(column, "__len__")
    }
    first, count = next(iter(lengths.items()), ("", 1))
    for subject, length in lengths.items():
        check_length(length, count, subject, first)
    try:
        return pd.DataFrame(columns, index=pd.RangeIndex(count) if index is None else index)
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot make a frame from the dict of columns: {error}") from error


def subject_of(name: Any) -> str:
    """How messages refer to a column."""
    return f"column {str(name)!r}"


class Table:
    """A frame's columns, by the names that a formula gives them."""

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        self._labels = {str(label): label for label in self.frame.columns.tolist()}
        # Python normalises the names in an expression, and accents have two encodings.
        self._spellings = {normalised(name): name for name in self._labels}
        self._read: dict[str, pd.Series] = {}

    @property
    def names(self) -> list[str]:
        return list(self._labels)

    def find(self, name: str) -> str | None:
        """The frame's spelling of a name, if it has such a column."""
        if name in self._labels:
            return name
        return self._spellings.get(normalised(name))

    def require(self, name: str) -> str:
        """The frame's spelling of a name, or an error offering the nearest."""
        found = self.find(name)
        if found is None:
            raise InputError(f"The data have no column {name!r}. {suggest(name, self._labels)}")
        return found

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._read:
            column = self.frame[self._labels[self.require(name)]]
            if not isinstance(column, pd.Series):
                raise InputError(f"The data have more than one column named {name!r}.")
            self._read[name] = column
        return self._read[name]

    def gaps(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The missing values of the named columns that have any."""
        found = {subject_of(name): gaps_in(self[name]) for name in names}
        return {subject: gap for subject, gap in found.items() if gap is not None}

    def kept_columns(self, names: Iterable[str], rows: Selection) -> dict[str, pd.Series]:
        """The kept rows of the named columns, standardised and free of infinities."""
        columns = {name: standardise(rows.select(self[name])) for name in names}
        for name, column in columns.items():
            if column.dtype == np.float64:
                rows.require_finite(column.to_numpy(), subject_of(name))
        return columns

    def stray_text(self, name: str, rows: Selection) -> str | None:
        """A sentence on a word, such as `Total`, that has made a column of numbers into text.

        Only for one in a row that is left out, which no other check sees.
        """
        column = self[name]
        if rows.count == len(column) or column.dtype.kind != "O":
            return None
        kept = rows.select(column).dropna()
        if not all(isinstance(each, str) and reads_as_number(each) for each in kept):
            return None
        for position in np.flatnonzero(~rows.kept & column.notna().to_numpy()).tolist():
            if len(kept) and not reads_as_number(value := column.iloc[position]):
                return (
                    f"In {subject_of(name)}, the value {value!r} in "
                    f"{Selection(rows.labels).describe(position)} is text, not a number. That row "
                    "is not used, but it has made the whole column text. Remove the row, and "
                    "convert the column to numbers."
                )
        return None

    @contextlib.contextmanager
    def naming_stray_text(self, names: Iterable[str], rows: Selection) -> Iterator[None]:
        """Blame a failure to use some columns on their stray text, if they have any."""
        try:
            yield
        except InputError as error:
            for name in names:
                if stray := self.stray_text(name, rows):
                    raise RowError(stray) from error
            raise
