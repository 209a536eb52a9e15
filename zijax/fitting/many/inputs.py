"""What the array and formula forms of a batch have in common.

What the fits share is checked as for a single fit, and raises. What belongs to one fit is checked
for shape alone: a bad value there gives that fit the status `invalid`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from zijax.engine.arguments import by_part
from zijax.errors import InputError, warned
from zijax.frames.censoring import limit_arguments, limit_faults, limit_keywords, read_flags
from zijax.frames.columns import as_numbers
from zijax.frames.doubts import WeightTotals, doubt_exposure, doubt_weights
from zijax.frames.limits import RESULT_SHARE, check_bytes
from zijax.frames.rows import show
from zijax.models.base import Model
from zijax.models.limited import FLAGS, unlimited
from zijax.running.batch_sources import AbsentFits, PerFit, SameRows, SplitRows, as_dense

_EXTRAS = ("weights", "offset", "exposure", "trials")
FITS_TO_JUDGE = 100
"""So many fits, evenly spaced, are looked at for doubtful inputs."""

_SPARSE_COPIES = 2  # It may be converted to CSR.


class Inputs(NamedTuple):
    """A batch's data, and a label for each fit."""

    source: SameRows | SplitRows | AbsentFits
    labels: pd.Index
    notes: tuple[str, ...]
    formula: str | None = None


@dataclass(frozen=True)
class _AnyResponse:
    """A model as the data layer sees it when responses are not to be checked."""

    model: Model
    event_shape: tuple[int, ...] = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def support_rules(self, y: Any, trials: Any) -> list:
        return []


def unchecked(model: Model) -> Model:
    """The model with one response, which may take any value."""
    return cast(Model, _AnyResponse(unlimited(model)))


def _is_sparse_on_disk(values: Any) -> bool:
    return all(hasattr(type(values), name) for name in ("to_memory", "group"))


def is_stored(values: Any) -> bool:
    """Whether h5py, Zarr or AnnData has yet to read a matrix. None of them is imported."""
    dense = all(hasattr(type(values), name) for name in ("chunks", "dtype", "shape", "__array__"))
    return dense or _is_sparse_on_disk(values)


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * np.dtype(array.dtype).itemsize


def _read(values: Any, argument: str) -> Any:
    sparse = _is_sparse_on_disk(values)
    if sparse:
        needed = _SPARSE_COPIES * sum(_bytes(values.group[name]) for name in ("data", "indices"))
    else:
        needed = _bytes(values)
    subject = f"Reading {argument} of shape {tuple(values.shape)} into memory"
    check_bytes(needed, RESULT_SHARE, subject, "Fit it in slices.")
    return values.to_memory() if sparse else np.asarray(values)


def read_whole(values: Any, argument: str) -> Any:
    """A stored matrix, read whole, and anything else as it is. A batch rereads its data often."""
    if hasattr(type(values), "var_names"):
        raise InputError(
            f"{argument} takes a matrix, not an AnnData. Pass adata.X[:].T, with adata.obs as the "
            "frame and names=adata.var_names."
        )
    if not is_stored(values):
        return values
    try:
        return _read(values, argument)
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Cannot read {argument} from its file, which may have been closed: {error}"
        ) from error


def as_real(values: Any, argument: str) -> Any:
    """A dense or CSR array of real numbers, in its own dtype and uncopied where that can be."""
    values = read_whole(values, argument)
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


def shape_of(values: Any, argument: str) -> tuple[int, ...]:
    """The shape of an argument, which must not be ragged."""
    try:
        return tuple(np.shape(values))
    except ValueError as error:
        raise InputError(f"Cannot read {argument} as an array of numbers: {error}") from error


def response_matrix(model: Model, Y: Any, argument: str, rows: int | None) -> Any:
    """Responses of shape (fits, rows, ...)."""
    y, needed = as_real(Y, argument), ", ".join(map(str, ("fits", "rows", *model.event_shape)))
    if y.ndim < 2 or y.shape[2:] != model.event_shape or 0 in y.shape:
        raise InputError(
            f"{argument} has shape {y.shape}, but needs ({needed}), with at least one of each."
        )
    if rows is not None and y.shape[1] != rows:
        how = " after reading it, as in adata.X[:].T" if is_stored(Y) else ""
        advice = f" Transpose it{how}." if y.shape[0] == rows else ""
        raise InputError(
            f"{argument} has shape {y.shape}, but needs ({needed}), and the covariates have "
            f"{rows:,} rows.{advice}"
        )
    return y


def check_labels(matrix: Any, argument: str, axis: str, other: Any, name: str) -> None:
    """Refuse two pandas objects whose labels say that their rows do not match."""
    if isinstance(matrix, pd.DataFrame) and isinstance(other, pd.DataFrame | pd.Series):
        ours, theirs = getattr(matrix, axis), other.index
        labelled = not any(isinstance(each, pd.RangeIndex) for each in (ours, theirs))
        if labelled and not ours.equals(theirs):
            raise InputError(
                f"The {axis} of {argument} and the index of {name} differ, so they may not match. "
                "Use .reindex() to match them by label, or .to_numpy() to match them by position."
            )


def split_extras(model: Model, Y: Any, y: Any, given: dict[str, Any]) -> tuple[dict, PerFit]:
    """The arguments for the shared dataset, and the per-fit arrays taken out of them."""

    def own(value: Any, argument: str) -> Any:
        shape = shape_of(value, argument)
        if len(shape) != 2 or (shape != y.shape[:2] and shape == (y.shape[1], 1)):
            check_labels(Y, "the responses", "columns", value, argument)
            return None
        if shape != y.shape[:2]:
            raise InputError(
                f"{argument} has shape {shape}. It needs {y.shape[1:2]} to be shared, or "
                f"{y.shape[:2]} for a value in each fit and row."
            )
        check_labels(Y, "the responses", "index", value, argument)
        if isinstance(value, pd.DataFrame):
            check_labels(Y, "the responses", "columns", value.head(0).T, f"{argument} transposed")
        return as_real(value, argument)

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
    limits = limit_arguments(given["censored"], given["truncated"])
    if FLAGS in limits and len(shape_of(limits[FLAGS], FLAGS)) == 2:
        limits[FLAGS] = _flags_by_fit(limits[FLAGS])
    own_limits = {k: found for k, each in limits.items() if (found := own(each, k)) is not None}
    _check_own_limits(model, own_limits)
    if FLAGS in limits.keys() - own_limits.keys() and y.shape[0] > 1:
        raise InputError(
            "The flags of censored= belong to one response, and there are several. Give them in "
            f'the shape {y.shape[:2]}, or give a limit, as in censored={{"right": 10}}.'
        )
    shared |= limit_keywords({k: each for k, each in limits.items() if k not in own_limits})
    return shared, PerFit(y, {}, offsets | own_limits, **others)


def _flags_by_fit(given: Any) -> Any:
    flags = read_flags(as_dense(given), FLAGS)
    is_frame = isinstance(given, pd.DataFrame)
    return pd.DataFrame(flags, given.index, given.columns) if is_frame else flags


def _check_own_limits(model: Model, limits: Mapping[str, Any]) -> None:
    """Limits describe how the data were collected, so a bad one is an error of the whole call."""
    limits = {name: np.asarray(as_dense(each), float) for name, each in limits.items()}
    for name, broken, problem in limit_faults(limits, discrete=model.discrete):
        if broken.any():
            place = tuple(np.argwhere(broken)[0])
            raise InputError(
                f"In {name}, the value {show(limits[name][place])} at {show(place)} {problem}."
            )


def doubt_own_inputs(model: Model, own: PerFit) -> tuple[str, ...]:
    """Warn of the weights and exposures that each fit has, as a single fit would."""
    notes = doubt_exposure(model, own.exposure is not None)
    if own.weights is not None:
        count = own.weights.shape[0]
        for fit in range(0, count, -(-count // FITS_TO_JUDGE)):
            weights = np.asarray(as_dense(own.weights[fit : fit + 1]), float)
            usable = weights[np.isfinite(weights) & (weights > 0)]
            if doubts := doubt_weights(WeightTotals().including(usable)):
                notes += doubts
                break
    return warned(notes)


def fit_labels(Y: Any, count: int) -> pd.Index:
    """A frame's row labels, or numbers."""
    labels = Y.index if isinstance(Y, pd.DataFrame) else pd.RangeIndex(count)
    return labels.rename("fit") if labels.names == [None] else labels


def refuse_gaps(inputs: Inputs) -> None:
    """For missing="raise": an error at the first fit that would lose a row."""
    source, dropped = inputs.source, inputs.source.dropped()
    if not dropped.any():
        return
    fit = int(np.flatnonzero(dropped)[0])
    row = show(source.dataset.source_index[source.first_gap(fit)])
    raise InputError(
        f"In the fit {show(inputs.labels[fit])}, row {row} has a missing value. "
        "missing='drop' leaves such rows out of that fit."
    )
