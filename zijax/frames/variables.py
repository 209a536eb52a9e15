"""A formula's factors, learnt from the fitted rows and evaluated on any."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.frames.categories import (
    Coding,
    Marked,
    learn_coding,
    with_categories,
    without_categories,
)
from zijax.frames.columns import as_numbers, is_text, standardise
from zijax.frames.expressions import Expression, State
from zijax.frames.extras import offset_advice
from zijax.frames.formulas import is_offset
from zijax.frames.limits import MAX_LEARNING_ROWS
from zijax.frames.rows import Selection, show
from zijax.frames.smooths import SmoothCall, SmoothInputs, SmoothTerm, learn_smooth
from zijax.frames.tables import subject_of

Columns = Mapping[str, pd.Series]


class _Numbers(NamedTuple):
    matrix: np.ndarray
    labels: tuple[str, ...]
    spare: int | None
    """The column that an intercept makes redundant, if the columns span one."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor with all that it has learnt. Its values are level codes, or a matrix of numbers."""

    expression: Expression
    state: State = field(default_factory=dict)
    coding: Coding | None = None
    number_labels: tuple[str, ...] = ("",)
    spans_intercept: bool = True
    rowwise: bool = True
    """False if a row's value depends on other rows, as with `x - x.mean()`."""
    spare: int = 0
    """The column of numbers that is left out when they are reduced."""
    categories: dict[str, pd.CategoricalDtype] = field(default_factory=dict)
    """Those of each column whose order or codes it reads, as `grade > "low"` does."""
    smooth: SmoothTerm | None = None

    def names(self, reduced: bool) -> list[str]:
        """The names of its columns. Reduced, they no longer span the intercept."""
        labels = self.coding.labels(reduced) if self.coding else self.number_labels
        if reduced and not self.coding:
            labels = labels[: self.spare] + labels[self.spare + 1 :]
        return [self.expression.text + label for label in labels]

    def column(self, values: np.ndarray, number: int, reduced: bool) -> np.ndarray:
        """One of its columns."""
        if self.coding:
            return self.coding.column(values, number, reduced)
        return values[:, number + (reduced and number >= self.spare)]

    def evaluate(self, columns: Columns, rows: Selection) -> np.ndarray:
        """Its values on new rows."""
        if not self.rowwise:
            raise InputError(
                f"Cannot evaluate {self.expression.subject} on new rows: its value in one row "
                "depends on the other rows. Use center(), scale() or poly(), which remember the "
                "fitted rows, or make it a column of the frame."
            )
        return self._values(self._as_fitted(columns, rows), rows)

    def smooth_inputs(self, columns: Columns, rows: Selection) -> SmoothInputs:
        """The covariates of its smooth on some rows."""
        assert self.smooth is not None
        call = self.expression.evaluate(self._as_fitted(columns, rows), self.state, rows)
        return _smooth_inputs(call, self.smooth.coding, self.expression, columns, rows)

    def _as_fitted(self, columns: Columns, rows: Selection) -> Columns:
        """The columns in a form in which a label means what it did, whatever their dtypes."""
        if self.expression.plain_column:
            return columns
        return {
            name: with_categories(columns[name], self.categories[name], subject_of(name), rows)
            if name in self.categories
            else without_categories(columns[name])
            for name in self.expression.columns.values()
        }

    def _values(self, columns: Columns, rows: Selection) -> np.ndarray:
        subject = self.expression.subject
        value = self.expression.evaluate(columns, self.state, rows)
        with self.expression.reading_value():
            if self.smooth:
                inputs = _smooth_inputs(value, self.smooth.coding, self.expression, columns, rows)
                return self.smooth.columns(inputs)
            if self.coding:
                return self.coding.codes(_as_marked(value, subject, rows).values, subject, rows)
            numbers = _as_numbers(value, self.expression, columns, rows)
        if numbers.labels != self.number_labels:
            raise InputError(f"The new rows give {subject} other columns than the fitted rows did.")
        return numbers.matrix


def learn_variable(
    expression: Expression,
    columns: Columns,
    rows: Selection,
    weights: np.ndarray | None,
    notes: list[str],
) -> tuple[Variable, np.ndarray]:
    """A variable, and its values on the rows that it learnt from."""
    state: State = {}
    value = expression.evaluate(columns, state, rows)
    if state and weights is not None and (repeated := _repeated_rows(weights)) is not None:
        state = {}
        expression.evaluate(_take(expression, columns, repeated), state, None)
        value = expression.evaluate(columns, state, rows)
    with expression.reading_value():
        if isinstance(value, SmoothCall):
            variable, values = _from_call(value, expression, state, columns, rows, weights, notes)
        else:
            variable, values = _from_value(value, expression, state, columns, rows, notes)
    if not expression.plain_column:
        variable = replace(variable, categories=_categories_read(variable, columns, rows, values))
    if expression.factor.is_code and not _is_rowwise(variable, columns, values):
        variable = replace(variable, rowwise=False)
    return variable, values


def _standardised(value: Any) -> Any:
    if np.ndim(value) == 1 and getattr(value, "dtype", np.dtype(object)).kind not in "biuf":
        return standardise(pd.Series(value))
    return value


def _coding_of(value: Any, subject: str, rows: Selection, notes: list[str]) -> Coding | None:
    """The coding of a standardised value, if it is text or categories."""
    text = isinstance(value, pd.Series) and is_text(value)
    if text or isinstance(value, Marked) or _has_categories(value):
        marked = _as_marked(value, subject, rows)
        return learn_coding(marked, subject, rows, notes, declared=not text)
    return None


def _smooth_inputs(
    call: SmoothCall,
    coding: Coding | None,
    expression: Expression,
    columns: Columns,
    rows: Selection,
) -> SmoothInputs:
    subject = expression.subject

    def numbers(value: Any) -> np.ndarray:
        matrix = _as_numbers(value, expression, columns, rows).matrix
        if matrix.shape[1] != 1:
            raise InputError(f"In {subject}, each covariate must be one column of numbers.")
        return matrix[:, 0]

    if any(isinstance(each, Marked) or _has_categories(each) for each in call.covariates):
        raise InputError(
            f"A covariate of {subject} is a factor. Write s(x, by=g) for a curve in each of its "
            "levels, or (1 | g) for random effects."
        )
    covariates = tuple(map(numbers, call.covariates))
    if coding is None:
        return SmoothInputs(covariates, None if call.by is None else numbers(call.by))
    levels = _as_marked(call.by, subject, rows).values
    return SmoothInputs(covariates, coding.codes(levels, subject, rows))


def _from_call(
    call: SmoothCall,
    expression: Expression,
    state: State,
    columns: Columns,
    rows: Selection,
    weights: np.ndarray | None,
    notes: list[str],
) -> tuple[Variable, np.ndarray]:
    subject, coding = expression.subject, None
    if isinstance(call.by, str):
        raise InputError(f"In {subject}, write the column in by= without quotes.")
    if call.by is not None:
        by = _standardised(call.by)
        is_flag = getattr(by, "dtype", None) == np.dtype(bool)
        if coding := _coding_of(Marked(by) if is_flag else by, subject, rows, notes):
            # A level with no rows has no curve.
            seen = tuple(level for level in coding.levels if level in coding.seen)
            coding = Coding(seen, seen, tuple(map(str, seen[1:])), None)
    inputs = _smooth_inputs(call, coding, expression, columns, rows)
    smooth = learn_smooth(call, inputs, coding, weights, subject)
    variable = Variable(expression, state, None, smooth.labels, False, smooth=smooth)
    return variable, smooth.columns(inputs)


def _from_value(
    value: Any,
    expression: Expression,
    state: State,
    columns: Columns,
    rows: Selection,
    notes: list[str],
) -> tuple[Variable, np.ndarray]:
    subject = expression.subject
    if expression.calls_smooth:
        raise InputError(f"A smooth must be a term by itself, and not a piece of {subject}.")
    value = _standardised(value)
    if coding := _coding_of(value, subject, rows, notes):
        variable = Variable(expression, state, coding)
        values = coding.codes(_as_marked(value, subject, rows).values, subject, rows)
    else:
        values, labels, spare = _as_numbers(value, expression, columns, rows)
        variable = Variable(expression, state, None, labels, spare is not None, spare=spare or 0)
    return variable, values


def single_column(value: Any, expression: Expression, rows: Selection) -> pd.Series:
    """A value that must have one entry for each row, such as a response."""
    with expression.reading_value():
        if isinstance(value, Marked) or np.shape(value) != (rows.count,):
            raise InputError(f"Expected one number for each row from {expression.subject}.")
        return value if isinstance(value, pd.Series) else pd.Series(value)


def _has_categories(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _repeated_rows(weights: np.ndarray) -> np.ndarray | None:
    """Each row as often as its whole weight, or in proportion where that would be too many."""
    if (weights != weights.round()).any() or (weights == 1).all():
        return None
    repeats = np.ceil(weights * min(1.0, MAX_LEARNING_ROWS / weights.sum()))
    return np.repeat(np.arange(len(weights)), repeats.astype(np.intp))


def _take(expression: Expression, columns: Columns, positions: np.ndarray) -> Columns:
    return {
        name: pd.Series(columns[name].array.take(positions)) for name in expression.columns.values()
    }


def _categories_read(
    variable: Variable, columns: Columns, rows: Selection, values: np.ndarray
) -> dict[str, pd.CategoricalDtype]:
    """The categories of the columns whose labels alone do not settle the variable's values."""

    def differs(changed: Columns) -> bool:
        try:
            return not np.array_equal(variable._values({**columns, **changed}, rows), values)
        except InputError:
            return True

    def is_read(name: str) -> bool:
        column, reverse = columns[name], columns[name].cat.categories[::-1]
        # Plain labels are not enough: they may happen to sort as the fitted rows' categories do.
        others = without_categories(column), column.cat.reorder_categories(reverse)
        return any(differs({name: other}) for other in others)

    return {
        name: dtype
        for name in variable.expression.columns.values()
        if isinstance(dtype := columns[name].dtype, pd.CategoricalDtype) and is_read(name)
    }


def _is_rowwise(variable: Variable, columns: Columns, values: np.ndarray) -> bool:
    """Whether the two extreme rows keep their values when each is evaluated without the rest."""
    if not values.size:
        return True
    leading, rows = values.reshape(len(values), -1)[:, 0], Selection(pd.RangeIndex(2))
    for position in (leading.argmin(), leading.argmax()):
        pair = np.array([position, position])
        try:
            alone = variable.evaluate(_take(variable.expression, columns, pair), rows)
        except InputError:
            return False
        if np.abs(alone - values[pair]).max() > 1e-9 * np.abs(values[pair]).max() + 1e-12:
            return False
    return True


def _as_marked(value: Any, subject: str, rows: Selection) -> Marked:
    marked = value if isinstance(value, Marked) else Marked(value)
    if np.shape(marked.values) != (rows.count,):
        raise InputError(f"Expected one level for each row from {subject}.")
    values = standardise(pd.Series(marked.values))
    rows.refuse(np.asarray(values.array.isna()), values, subject, "is not a level")
    return replace(marked, values=values)


def _as_numbers(value: Any, expression: Expression, columns: Columns, rows: Selection) -> _Numbers:
    subject = expression.subject
    metadata = getattr(value, "__formulaic_metadata__", None)
    value, fields = getattr(value, "__wrapped__", value), metadata and metadata.column_names
    if isinstance(value, dict | pd.DataFrame):
        fields = list(value)
        value = np.column_stack([as_numbers(value[each], subject, rows) for each in fields])
    if getattr(value, "dtype", np.dtype(float)).kind in "mM":
        raise InputError(
            f"There are dates or durations in {subject}. Convert them to numbers, such as days "
            "since a start, or wrap the name in C() to make each a category."
        )
    matrix = as_numbers(value, subject, rows)
    if matrix.ndim == 0:
        matrix = np.broadcast_to(matrix, rows.count)
    if matrix.ndim > 2 or len(matrix) != rows.count:
        raise InputError(
            f"Expected {rows.count:,} rows from {subject}, not shape {matrix.shape}. "
            "Data with a value for each row must be columns of the frame."
        )
    if expression.factor.is_code:
        _require_finite(matrix, expression, columns, rows)
    if matrix.ndim == 1:
        return _Numbers(matrix[:, None], ("",), None)
    fields, spare = list(fields or range(matrix.shape[1])), None
    if metadata and metadata.spans_intercept:
        spare = fields.index(metadata.drop_field) if metadata.drop_field in fields else 0
    return _Numbers(matrix, tuple(f"[{each}]" for each in fields), spare)


def _require_finite(
    matrix: np.ndarray, expression: Expression, columns: Columns, rows: Selection
) -> None:
    broken = ~np.isfinite(matrix).reshape(len(matrix), -1).all(axis=1)
    if broken.any():
        inputs = ", ".join(
            f"{name} = {show(columns[name].iloc[broken.argmax()])}"
            for name in dict.fromkeys(expression.columns.values())
        )
        advice = f" (from {inputs})" if inputs else ""
        if is_offset(expression.factor):
            advice += offset_advice(matrix)
        rows.require_finite(matrix, expression.subject, advice)
