"""New rows for a batch to predict: which of them each fit serves, and as what dataset."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import InputError
from zijax.fitting.many.inputs import as_real, check_labels, response_matrix, shape_of
from zijax.fitting.many.members import Members, Narrower
from zijax.frames import Dataset
from zijax.frames.array_data import ArrayRecipe
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.rows import RowError, Selection
from zijax.frames.tables import Frame, Table
from zijax.results.group_predictors import build_rows
from zijax.results.new_responses import read_responses, with_responses
from zijax.results.prediction import refuse_text
from zijax.running.batch_sources import Partition, as_dense


class NewRows(NamedTuple):
    """The labels of all the new rows, and for a fit the positions and the dataset of its own."""

    labels: pd.Index
    of: Callable[[int], tuple[np.ndarray, Dataset]]


def _by_group(fitted: pd.Index, per_group: int, data: Frame, rows: Dataset) -> NewRows:
    """Each row goes to the fits of its group. One with a missing key goes to none."""
    table, names = Table(data), [str(name) for name in fitted.names]
    columns = pd.DataFrame({name: table[name].to_numpy(object) for name in names})
    keys = pd.MultiIndex.from_frame(columns) if len(names) > 1 else pd.Index(columns[names[0]])
    codes, keyless = fitted.get_indexer(keys), columns.isna().to_numpy().any(axis=1)
    subject = f"the key {', '.join(map(repr, names))}"
    Selection(rows.source_index).refuse(
        (codes < 0) & ~keyless, keys, subject, "is not a fitted group"
    )
    groups = Partition(np.where(keyless, -1, codes), len(fitted))
    narrow, unexposed = Narrower(rows), rows.usable & ~rows.kept

    def of(fit: int) -> tuple[np.ndarray, Dataset]:
        span = groups.rows(fit // per_group)
        return span, narrow(span, rows.kept[span], unexposed[span])

    return NewRows(rows.source_index, of)


class _Each(NamedTuple):
    """An array whose first axis runs over the fits."""

    values: Any


def _mapped(function: Callable[[Any], Any], given: Any) -> Any:
    """A function of an argument, or of each value of one that is given by part."""
    if isinstance(given, Mapping):
        return {part: function(value) for part, value in given.items()}
    return function(given)


def _for_every_fit(members: Members, data: Any, groups: str, extras: dict[str, Any]) -> NewRows:
    """Every fit predicts every row. An input may have a first axis of fits, as when fitting."""
    fits, arrays = len(members.inputs.labels), isinstance(members.recipe, ArrayRecipe)
    if arrays:
        designs = data.values() if isinstance(data, Mapping) else [data]
        shapes = [shape_of(design, "a new design") for design in designs]
        count = next((shape[len(shape) == 3] for shape in shapes if shape), None)
    else:
        count = len(Table(data).frame)
    own: list[_Each] = []

    def marked(value: Any, axes: int) -> Any:
        shape = shape_of(value, "an input for the new rows")
        if len(shape) != axes or shape[:2] != (fits, count):
            return value
        own.append(_Each(as_real(value, "an input for the new rows")))
        return own[-1]

    extras = {name: _mapped(lambda each: marked(each, 2), value) for name, value in extras.items()}
    data = _mapped(lambda each: marked(each, 3), data) if arrays else data

    def build(fit: int) -> Dataset:
        def pick(value: Any) -> Any:
            return value.values[fit] if isinstance(value, _Each) else value

        given = {name: _mapped(pick, value) for name, value in extras.items()}
        return build_rows(members.recipe, groups, _mapped(pick, data) if arrays else data, **given)

    first = build(0)
    span = np.arange(len(first.kept))
    return NewRows(first.source_index, lambda fit: (span, build(fit) if own else first))


def read_new_rows(members: Members, data: Any, groups: str, **extras: Any) -> NewRows:
    """Check new rows, and share them among the fits."""
    refuse_text(data)
    if (keys := members.inputs.source.keys) is not None:
        rows = build_rows(members.recipe, groups, data, **extras)
        return _by_group(keys, len(members.inputs.labels) // len(keys), data, rows)
    return _for_every_fit(members, data, groups, extras)


class ImpossibleResponse(InputError):
    """A new response is outside one fit's support, which must not cost the others their values."""


def _given_responses(members: Members, rows: int, data: Any, y: Any) -> Any:
    """`y=` as (responses, rows, …), where the fits of a batch with `by=` share the responses."""
    labels, keys = members.inputs.labels, members.inputs.source.keys
    count = len(labels) if keys is None else len(labels) // len(keys)
    matrix = response_matrix(members.model, y, "y=", rows)
    if matrix.shape[0] != count:
        raise InputError(f"y= has {matrix.shape[0]:,} rows, and needs {count:,}, one for each fit.")
    if isinstance(y, pd.DataFrame) and keys is None and not y.index.equals(labels):
        raise InputError("The index of y= differs from the fits' labels. Align it first.")
    check_labels(y, "y=", "columns", data, "the data")
    return matrix


def with_new_responses(members: Members, new: NewRows, data: Any, y: Any) -> NewRows:
    """The same rows, with each fit's own responses in them."""
    model, recipe = members.model, members.recipe
    if y is not None:
        matrix = _given_responses(members, len(new.labels), data, y)
    else:
        if isinstance(recipe, FormulaRecipe) and not members.inputs.source.dataset.responses:
            recipe = replace(recipe, responses=())
        columns = read_responses(recipe, data, None)
        matrix = columns[None] if model.event_shape else columns.T

    def of(fit: int) -> tuple[np.ndarray, Dataset]:
        (span, rows), place = new.of(fit), fit % matrix.shape[0]
        own = np.asarray(as_dense(matrix[[place]])[0], float).reshape(len(new.labels), -1)
        names = members.responses
        names = names if model.event_shape else (names[fit % len(names)],)
        try:
            return span, with_responses(model, rows, own[span], names)
        except RowError as error:
            raise ImpossibleResponse(str(error)) from error

    return NewRows(new.labels, of)
