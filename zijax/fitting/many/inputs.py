"""Checking the arguments of a batch.

What the fits share is checked as for a single fit, and raises. What belongs to one fit is checked
for shape alone: a bad value there gives that fit the status `invalid`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import DataWarning, InputError, warn
from zijax.fitting.many.sources import Groups, PerFit, SameRows
from zijax.frames import Dataset, from_arrays, from_formula
from zijax.frames.columns import as_numbers
from zijax.frames.extras import Vector
from zijax.frames.formulas import split_formula
from zijax.frames.responses import check_response_count, doubt_offsets
from zijax.frames.roles import assign, by_part
from zijax.frames.rows import show
from zijax.frames.tables import Table, from_other_library
from zijax.models.base import Model

_EXTRAS = ("weights", "offset", "exposure", "trials")
_RESPONSE_SAMPLE = 100


class Inputs(NamedTuple):
    """A batch's data, and a label for each fit."""

    source: SameRows | Groups
    labels: pd.Index
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _AnyResponse:
    """A model as the data layer sees it when responses are not to be checked."""

    name: str
    parts: tuple[str, ...]
    needs_trials: bool
    event_shape: tuple[int, ...] = ()

    def support_rules(self, y: Any, trials: Any) -> list:
        return []


def _unchecked(model: Model) -> Model:
    return cast(Model, _AnyResponse(model.name, model.parts, model.needs_trials))


def _array(values: Any, argument: str) -> Any:
    """A dense or CSR array of real numbers, in its own dtype and uncopied where that can be."""
    if sparse.issparse(values):
        if values.dtype.kind not in "biuf" or values.ndim != 2:
            raise InputError(f"A sparse {argument} must be a matrix of real numbers.")
        return sparse.csr_array(values)
    if isinstance(values, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in values.dtypes):
            return values.to_numpy()
        return as_numbers(values.to_numpy(object), argument)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(values):
        return np.asarray(values)
    return as_numbers(values, argument)


def _shape(values: Any, argument: str) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError as error:
        raise InputError(f"Cannot read {argument} as an array of numbers: {error}") from error


def _response_matrix(model: Model, Y: Any, argument: str, rows: int | None) -> Any:
    y, needed = _array(Y, argument), ", ".join(map(str, ("fits", "rows", *model.event_shape)))
    if y.ndim < 2 or y.shape[2:] != model.event_shape or 0 in y.shape:
        raise InputError(
            f"{argument} has shape {y.shape}, but needs ({needed}), with at least one of each."
        )
    if rows is not None and y.shape[1] != rows:
        advice = " Transpose it." if y.shape[0] == rows else ""
        raise InputError(
            f"{argument} has shape {y.shape}, but needs ({needed}), and the covariates have "
            f"{rows:,} rows.{advice}"
        )
    return y


def _check_labels(matrix: Any, argument: str, axis: str, other: Any, name: str) -> None:
    """Refuse two pandas objects whose labels say that their rows do not match."""
    if isinstance(matrix, pd.DataFrame) and isinstance(other, pd.DataFrame | pd.Series):
        ours, theirs = getattr(matrix, axis), other.index
        labelled = not any(isinstance(each, pd.RangeIndex) for each in (ours, theirs))
        if labelled and not ours.equals(theirs):
            raise InputError(
                f"The {axis} of {argument} and the index of {name} differ, so they may not match. "
                "Use .reindex() to match them by label, or .to_numpy() to match them by position."
            )


def _split_extras(model: Model, Y: Any, y: Any, given: dict[str, Any]) -> tuple[dict, PerFit]:
    """The arguments for the shared dataset, and the per-fit arrays taken out of them."""

    def own(value: Any, argument: str) -> Any:
        shape = _shape(value, argument)
        if len(shape) != 2 or (shape != y.shape[:2] and shape == (y.shape[1], 1)):
            _check_labels(Y, "the responses", "columns", value, argument)
            return None
        if shape != y.shape[:2]:
            raise InputError(
                f"{argument} has shape {shape}. It needs {y.shape[1:2]} to be shared, or "
                f"{y.shape[:2]} for a value in each fit and row."
            )
        _check_labels(Y, "the responses", "index", value, argument)
        if isinstance(value, pd.DataFrame):
            _check_labels(Y, "the responses", "columns", value.head(0).T, f"{argument} transposed")
        return _array(value, argument)

    offset = given["offset"]
    offset = by_part(
        offset if isinstance(offset, Mapping) else {"base": offset}, model.parts, "offset="
    )
    offsets = {
        part: found for part in offset if (found := own(offset[part], "offset=")) is not None
    }
    others = {name: own(given[name], f"{name}=") for name in _EXTRAS if name != "offset"}
    shared = given | {name: None for name, value in others.items() if value is not None}
    shared["offset"] = {part: value for part, value in offset.items() if part not in offsets}
    if others["trials"] is not None:
        shared["trials"] = 1
    return shared, PerFit(y, {}, offsets, **others)


def _same_rows(dataset: Dataset, own: PerFit) -> SameRows:
    return SameRows(dataset, own, None if dataset.kept.all() else dataset.kept)


def _labels(Y: Any, count: int) -> pd.Index:
    labels = Y.index if isinstance(Y, pd.DataFrame) else pd.RangeIndex(count)
    return labels.rename("fit") if labels.names == [None] else labels


def _doubt_offsets(model: Model, source: SameRows, offset: Mapping[str, Any]) -> tuple[str, ...]:
    """Warn of a raw size given as an offset, judging by a sample of the fits."""
    dataset, own = source.dataset, source.own

    def dense(values: Any) -> np.ndarray:
        return np.asarray(values.toarray() if sparse.issparse(values) else values, float)[
            :, dataset.kept
        ]

    notes = []
    for part, value in offset.items():
        values = np.broadcast_to(
            as_numbers(from_other_library(value), "offset=").ravel(), dataset.kept.shape
        )
        y = dense(own.y[:: -(-own.y.shape[0] // _RESPONSE_SAMPLE)]).swapaxes(0, 1)
        notes += doubt_offsets(
            model, [(part, Vector("offset=", values[dataset.kept]))], y, dataset.weights
        )
    for part, values in own.offsets.items():
        if np.isfinite(first := dense(values[:1])[0]).all():
            suspect = [(part, Vector("offset= in the first fit", first))]
            notes += doubt_offsets(model, suspect, dense(own.y[:1])[0], dataset.weights)
    for note in dict.fromkeys(notes):
        warn(note, DataWarning)
    return tuple(dict.fromkeys(notes))


def from_matrices(model: Model, Y: Any, X: Any, Z: Any, given: dict[str, Any]) -> Inputs:
    """Responses in the rows of `Y`. A design is (rows, terms), or (fits, rows, terms)."""
    Y, X = from_other_library(Y), from_other_library(X)
    shape = _shape(X, "X")
    y = _response_matrix(model, Y, "Y", shape[len(shape) == 3] if shape else None)
    shared, own = _split_extras(model, Y, y, given)
    arrays: dict[int, Any] = {}

    def shared_design(design: Any, argument: str) -> Any:
        """The design, or if each fit has its own, a stand-in that gives the terms their names."""
        shape = _shape(design, argument)
        if len(shape) != 3:
            _check_labels(Y, "Y", "columns", design, argument)
            return design
        if shape[:2] != y.shape[:2]:
            raise InputError(
                f"{argument} has shape {shape}, but a design for each fit must begin {y.shape[:2]}."
            )
        stand_in = np.zeros(shape[1:])
        arrays[id(stand_in)] = _array(design, argument)
        return stand_in

    X, Z = shared_design(X, "X"), shared_design(Z, "Z")
    for role in ("dispersion", "tau"):
        shared[role] = shared_design(given[role], f"{role}=")
    if isinstance(parts := given["parts"], Mapping):
        shared["parts"] = {key: shared_design(parts[key], f"parts[{key!r}]") for key in parts}
    dataset = from_arrays(_unchecked(model), np.zeros(y.shape[1]), X, Z, **shared)
    roles = {"base": X, "zero": Z, "dispersion": shared["dispersion"], "tau": shared["tau"]}
    arguments = {"base": "X", "zero": "Z", "dispersion": "dispersion=", "tau": "tau="}
    by_role = {role: (arguments[role], each) for role, each in roles.items() if id(each) in arrays}
    chosen = assign(model, by_role, shared["parts"])
    designs = {part: arrays[id(each)] for part, each in chosen.items() if id(each) in arrays}
    source = _same_rows(dataset, own._replace(designs=designs))
    return Inputs(source, _labels(Y, y.shape[0]), _doubt_offsets(model, source, shared["offset"]))


def _is_names(responses: Any) -> bool:
    listed = isinstance(responses, list | tuple | pd.Index | pd.Series | np.ndarray)
    return isinstance(responses, str) or (listed and len(_shape(responses, "responses=")) == 1)


def _group(
    dataset: Dataset, y: np.ndarray, table: Table, by: Any, given: dict
) -> tuple[Groups, pd.Index, tuple[str, ...]]:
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
        notes = (f"{problem} They are in no fit.",)
        warn(notes[0], DataWarning)
    lost, weights = ~dataset.kept & ~keyless, given["weights"]
    if dataset.weightless:
        weights = table[weights] if isinstance(weights, str) else from_other_library(weights)
        lost &= as_numbers(weights, "weights=").ravel() != 0
    counts = np.bincount(codes[lost], minlength=len(labels))
    return Groups(dataset, y, codes[dataset.kept], counts), labels, notes


def from_frame(
    model: Model, formula: str, data: Any, responses: Any, by: Any, given: dict[str, Any]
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
        y = _response_matrix(model, responses, "responses=", len(table.frame))
        _check_labels(responses, "responses=", "columns", table.frame, "the data")
        shared, own = _split_extras(model, responses, y, given)
        dataset = from_formula(model, formula, data, **shared)
        return Inputs(_same_rows(dataset, own), _labels(responses, y.shape[0]), dataset.notes)

    if responses is not None:
        names = [responses] if isinstance(responses, str) else responses
        if not len(names):
            raise InputError("responses= is empty. Name at least one column.")
        formula = " + ".join(f"`{table.require(str(name))}`" for name in names) + formula
    count = len(split_formula(formula).responses)
    if model.event_shape:
        check_response_count(model, count)
    shared, own = given, PerFit(None)
    if by is None and not model.event_shape:
        shared, own = _split_extras(
            model, None, np.broadcast_to(0, (count, len(table.frame))), given
        )
    reader = _unchecked(model) if model.event_shape else model
    dataset = from_formula(reader, formula, data, many=True, **shared)
    assert dataset.y is not None
    y = dataset.y[None] if model.event_shape else dataset.y.T
    names = [" + ".join(dataset.responses)] if model.event_shape else dataset.responses
    labels = pd.Index(names, name="response")
    if by is None:
        whole = y
        if not dataset.kept.all():
            whole = np.zeros((len(y), len(dataset.kept), *model.event_shape))
            whole[:, dataset.kept] = y
        return Inputs(_same_rows(dataset, own._replace(y=whole)), labels, dataset.notes)
    source, groups, notes = _group(dataset, y, table, by, given)
    if len(labels) > 1:
        keys = groups.repeat(len(labels)).to_frame(index=False)
        keys.insert(keys.shape[1], "response", np.tile(labels, len(groups)), allow_duplicates=True)
        groups = pd.MultiIndex.from_frame(keys)
    return Inputs(source, groups, (*dataset.notes, *notes))


def refuse_gaps(inputs: Inputs) -> None:
    """For missing="raise": an error at the first fit that would lose a row."""
    source, dropped = inputs.source, inputs.source.dropped()
    if not dropped.any():
        return
    fit = int(np.flatnonzero(dropped)[0])
    row = show(source.dataset.index[source.first_gap(fit)])
    raise InputError(
        f"In the fit {show(inputs.labels[fit])}, row {row} has a missing value. "
        "missing='drop' leaves such rows out of that fit."
    )
