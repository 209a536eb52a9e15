"""A batch from a formula and a frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from zijax.errors import InputError, warned
from zijax.fitting.many.inputs import (
    Inputs,
    check_labels,
    doubt_own_inputs,
    fit_labels,
    response_matrix,
    shape_of,
    split_extras,
    unchecked,
)
from zijax.frames import Dataset, from_formula
from zijax.frames.columns import as_numbers
from zijax.frames.formulas import split_formula
from zijax.frames.quoting import quote
from zijax.frames.responses import check_response_count
from zijax.frames.rows import show
from zijax.frames.tables import Frame, Table, from_other_library
from zijax.models.base import Model
from zijax.running.batch_sources import PerFit, SameRows, SplitRows


def _is_names(responses: Any) -> bool:
    listed = isinstance(responses, list | tuple | pd.Index | pd.Series | np.ndarray)
    return isinstance(responses, str) or (listed and len(shape_of(responses, "responses=")) == 1)


def _group(
    dataset: Dataset, y: np.ndarray, table: Table, by: Any, given: dict
) -> tuple[SplitRows, tuple[str, ...]]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("by= takes the name of a column, or a list of names.")
    keys = pd.DataFrame({name: table[name].array for name in names})
    grouped = keys.groupby(names, sort=True, observed=True)
    codes, labels = grouped.ngroup().fillna(-1).to_numpy(np.intp), grouped.size().index
    notes = ()
    if (keyless := codes < 0).any():
        first = show(table.frame.index[keyless.argmax()])
        key = ", ".join(map(repr, names))
        problem = f"The key {key} is missing in {keyless.sum():,} rows, first row {first}."
        if given["missing"] == "raise" or keyless.all():
            raise InputError(problem)
        notes = warned([f"{problem} They are in no fit."])
    lost, weights = ~dataset.usable & ~keyless, given["weights"]
    if dataset.weightless:
        weights = table[weights] if isinstance(weights, str) else from_other_library(weights)
        lost &= as_numbers(weights, "weights=").ravel() != 0
    counts = np.bincount(codes[lost], minlength=len(labels))
    return SplitRows(dataset, y, codes, labels, counts), notes


def _in_every_row(model: Model, dataset: Dataset) -> np.ndarray:
    """A formula's responses as (fits, rows, ...), with zeros in the rows that no fit uses."""
    assert dataset.y is not None
    y = dataset.y
    if not dataset.kept.all():
        y = np.zeros((len(dataset.kept), y.shape[1]), order="F")
        y[dataset.kept] = dataset.y
        if dataset.unexposed is not None:
            y[dataset.unexposed] = dataset.unexposed_y
    return y[None] if model.event_shape else y.T


def _read(model: Model, formula: str, data: Frame, **keywords: Any) -> Dataset:
    return from_formula(model, formula, data, with_groups=True, **keywords)


def from_frame(
    model: Model,
    formula: str,
    data: Frame,
    responses: Any,
    by: Any,
    given: dict[str, Any],
    read: Callable[..., Dataset] = _read,
) -> Inputs:
    """Responses named in the formula or by `responses`, or given as a matrix."""
    table = Table(data)
    if bool(split_formula(formula).responses) == (responses is not None):
        raise InputError(
            "Give the responses either left of the '~', as in 'y1 + y2 ~ x', or as responses= "
            "with a formula such as '~ x'."
        )
    if responses is not None and not _is_names(responses):
        if by is not None:
            raise InputError("With by=, the responses must be columns of the frame.")
        responses = from_other_library(responses)
        y = response_matrix(model, responses, "responses=", len(table.frame))
        check_labels(responses, "responses=", "columns", table.frame, "the data")
        shared, own = split_extras(model, responses, y, given)
        dataset = read(model, formula, data, **shared)
        labels = fit_labels(responses, y.shape[0])
        notes = (*dataset.notes, *doubt_own_inputs(model, own))
        return Inputs(SameRows(dataset, own), labels, notes, formula)

    if responses is not None:
        names = [responses] if isinstance(responses, str) else responses
        if not len(names):
            raise InputError("responses= is empty. Name at least one column.")
        formula = " + ".join(quote(table.require(str(name))) for name in names) + formula
    count = len(split_formula(formula).responses)
    if model.event_shape:
        check_response_count(model, count)
    shared, own = given, PerFit(None)
    if by is None and not model.event_shape:
        shared, own = split_extras(
            model, None, np.broadcast_to(0, (count, len(table.frame))), given
        )
    reader = unchecked(model) if model.event_shape else model
    dataset = read(reader, formula, data, many=True, **shared)
    y = _in_every_row(model, dataset)
    names = [" + ".join(dataset.responses)] if model.event_shape else dataset.responses
    labels = pd.Index(names, name="response")
    if by is None:
        notes = (*dataset.notes, *doubt_own_inputs(model, own))
        return Inputs(SameRows(dataset, own._replace(y=y)), labels, notes, formula)
    source, notes = _group(dataset, y, table, by, given)
    groups = source.keys
    if len(labels) > 1:
        keys = groups.repeat(len(labels)).to_frame(index=False)
        keys.insert(keys.shape[1], "response", np.tile(labels, len(groups)), allow_duplicates=True)
        groups = pd.MultiIndex.from_frame(keys)
    return Inputs(source, groups, (*dataset.notes, *notes), formula)
