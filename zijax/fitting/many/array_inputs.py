"""A batch from a matrix of responses and design matrices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zijax.engine.arguments import assign
from zijax.errors import InputError, warned
from zijax.fitting.many.inputs import (
    FITS_TO_JUDGE,
    Inputs,
    as_real,
    check_labels,
    doubt_own_inputs,
    fit_labels,
    response_matrix,
    shape_of,
    split_extras,
    unchecked,
)
from zijax.frames import from_arrays
from zijax.frames.columns import as_numbers
from zijax.frames.extras import Vector
from zijax.frames.responses import doubt_offsets
from zijax.frames.tables import from_other_library
from zijax.models.base import Model
from zijax.models.limited import without_limits
from zijax.running.batch_sources import SameRows, as_dense


def _doubt_offsets(model: Model, source: SameRows, offset: Mapping[str, Any]) -> tuple[str, ...]:
    """Warn of a raw size given as an offset, judging by a sample of the fits."""
    dataset, own = source.dataset, source.own

    def dense(values: Any) -> np.ndarray:
        return np.asarray(as_dense(values), float)[:, dataset.kept]

    notes = []
    for part, value in offset.items():
        values = np.broadcast_to(
            as_numbers(from_other_library(value), "offset=").ravel(), dataset.kept.shape
        )
        y = dense(own.y[:: -(-own.y.shape[0] // FITS_TO_JUDGE)]).swapaxes(0, 1)
        notes += doubt_offsets(
            model, [(part, Vector("offset=", values[dataset.kept]))], y, dataset.weights
        )
    for part, values in without_limits(own.offsets).items():
        if np.isfinite(first := dense(values[:1])[0]).all():
            suspect = [(part, Vector("offset= in the first fit", first))]
            notes += doubt_offsets(model, suspect, dense(own.y[:1])[0], dataset.weights)
    # An offset that is raw whatever the responses has had its warning, with the shared data.
    notes = [note for note in dict.fromkeys(notes) if note not in dataset.notes]
    return warned(notes)


def from_matrices(model: Model, Y: Any, X: Any, Z: Any, given: dict[str, Any]) -> Inputs:
    """Responses in the rows of `Y`. A design is (rows, terms), or (fits, rows, terms)."""
    Y, X = from_other_library(Y), from_other_library(X)
    shape = shape_of(X, "X")
    y = response_matrix(model, Y, "Y", shape[len(shape) == 3] if shape else None)
    shared, own = split_extras(model, Y, y, given)
    arrays: dict[int, Any] = {}

    def shared_design(design: Any, argument: str) -> Any:
        """The design, or if each fit has its own, a stand-in that gives the terms their names."""
        shape = shape_of(design, argument)
        if len(shape) != 3:
            check_labels(Y, "Y", "columns", design, argument)
            return design
        if shape[:2] != y.shape[:2]:
            raise InputError(
                f"{argument} has shape {shape}, but a design for each fit must begin {y.shape[:2]}."
            )
        stand_in = np.zeros(shape[1:])
        arrays[id(stand_in)] = as_real(design, argument)
        return stand_in

    X, Z = shared_design(X, "X"), shared_design(Z, "Z")
    for role in ("dispersion", "tau"):
        shared[role] = shared_design(given[role], f"{role}=")
    if isinstance(parts := given["parts"], Mapping):
        shared["parts"] = {key: shared_design(parts[key], f"parts[{key!r}]") for key in parts}
    dataset = from_arrays(unchecked(model), np.zeros(y.shape[1]), X, Z, **shared, many=True)
    roles = {"base": X, "zero": Z, "dispersion": shared["dispersion"], "tau": shared["tau"]}
    arguments = {"base": "X", "zero": "Z", "dispersion": "dispersion=", "tau": "tau="}
    by_role = {role: (arguments[role], each) for role, each in roles.items() if id(each) in arrays}
    chosen = assign(model, by_role, shared["parts"])
    designs = {part: arrays[id(each)] for part, each in chosen.items() if id(each) in arrays}
    if isinstance(Y, pd.DataFrame) and dataset.source_index.equals(pd.RangeIndex(y.shape[1])):
        dataset = replace(dataset, source_index=Y.columns)
    source = SameRows(dataset, own._replace(designs=designs))
    notes = (*_doubt_offsets(model, source, shared["offset"]), *doubt_own_inputs(model, own))
    return Inputs(source, fit_labels(Y, y.shape[0]), (*dataset.notes, *notes))
