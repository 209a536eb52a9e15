"""One array or frame of numbers, as a float64 matrix with named columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.columns import as_numbers
from zijax.frames.dataset import map_shared
from zijax.frames.layouts import unique_names
from zijax.frames.limits import check_coefficients, check_memory
from zijax.frames.rows import (
    Selection,
    all_finite,
)
from zijax.frames.tables import from_other_library


class Input(NamedTuple):
    """An array as it was given, and how messages refer to it."""

    argument: str
    data: Any
    prefix: str = "x"


class Matrix(NamedTuple):
    """An input in float64, uncopied where that can be, and not yet checked."""

    argument: str
    values: np.ndarray
    names: tuple[str, ...]
    labelled: bool
    finite: bool

    def subject(self, column: int) -> str:
        if len(self.names) == 1 and not self.labelled:
            return self.argument
        return f"column {self.names[column]!r} of {self.argument}"

    def gaps(self) -> dict[str, np.ndarray]:
        if self.finite:
            return {}
        absent = np.isnan(self.values)
        return {self.subject(j): absent[:, j] for j in np.flatnonzero(absent.any(axis=0)).tolist()}

    def checked(self, rows: Selection) -> np.ndarray:
        values = rows.select(self.values)
        if not self.finite and not all_finite(values):
            column = int(np.argwhere(~np.isfinite(values))[0, 1])
            rows.require_finite(values[:, column], self.subject(column))
        return values

    def constant(self) -> float | None:
        """The value of a single constant column."""
        values = self.values
        if values.shape[1] == 1 and len(values) and (values[:64] == values[0]).all():
            return float(values[0, 0]) if (values == values[0]).all() else None
        return None


def missing_in(matrices: Mapping[str, Matrix]) -> dict[str, np.ndarray]:
    """The rows with a missing value, for each column that has one."""
    found = map_shared(Matrix.gaps, matrices)
    return {subject: gap for gaps in found.values() for subject, gap in gaps.items()}


def read_matrix(given: Input) -> Matrix:
    """A vector or matrix of any kind. One too large to convert is refused."""
    argument, data, names = given.argument, from_other_library(given.data), None
    if isinstance(data, str):
        raise InputError(f"Expected an array for {argument}, not {data!r}. Formulas need a frame.")
    if len(shape := getattr(data, "shape", ())) == 2 and argument != "y":
        cause = f"The shape of {argument} is {tuple(shape)}, as rows and columns."
        check_coefficients(shape[1], cause)
        if not (isinstance(data, np.ndarray) and data.dtype == np.float64):
            check_memory(shape[0], shape[1:], cause)
    if to_dense := getattr(data, "toarray", None):
        data = to_dense()
    if isinstance(data, pd.Series):
        names = None if data.name in (None, "") else (str(data.name),)
        data = data.to_frame()
    elif isinstance(data, pd.DataFrame) and not isinstance(data.columns, pd.RangeIndex):
        names = unique_names(map(str, data.columns))
    values = (
        _from_frame(data, argument)
        if isinstance(data, pd.DataFrame)
        else as_numbers(data, argument)
    )
    if values.ndim not in (1, 2):
        raise InputError(f"Expected a vector or a matrix for {argument}, not shape {values.shape}.")
    values = values[:, None] if values.ndim == 1 else values
    numbered = tuple(f"{given.prefix}{number}" for number in range(values.shape[1]))
    return Matrix(argument, values, names or numbered, bool(names), all_finite(values))


def _from_frame(frame: pd.DataFrame, argument: str) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64)
    values = np.empty(frame.shape, order="F")
    for target, (name, column) in zip(values.T, frame.items(), strict=True):
        subject = f"column {str(name)!r} of {argument}"
        if isinstance(column.dtype, pd.CategoricalDtype) and argument != "y":
            raise InputError(f"There are categories in {subject}. Use a formula to code them.")
        target[:] = as_numbers(column, subject)
    return values
