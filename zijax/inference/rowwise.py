"""What a model says of each row, and its derivatives, as NumPy arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.engine.derivatives import row_derivatives
from zijax.errors import InputError
from zijax.families.base import Predictors, slopes
from zijax.fitting.covariance import row_information
from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.rowwise import RowPredictors as RowPredictors
from zijax.fitting.rowwise import cdf as cdf
from zijax.fitting.rowwise import log_prob as log_prob
from zijax.fitting.rowwise import over_rows, quantity_of
from zijax.fitting.rowwise import quantity as quantity
from zijax.fitting.rowwise import quantity_names as quantity_names
from zijax.fitting.rowwise import response_of as response_of
from zijax.frames import Dataset
from zijax.frames.rows import check_length, show
from zijax.frames.tables import Table, from_other_library
from zijax.models.base import Model
from zijax.numerics.elementary import Values


class Derivatives(NamedTuple):
    """Each row's log-kernel, and its derivatives in the k predictors."""

    kernel: np.ndarray
    score: np.ndarray
    """(rows, k)."""
    information: np.ndarray
    """(rows, k, k)."""


def _derivatives(model: Model, rows: tuple[Values, Predictors]) -> tuple[Values, ...]:
    kernel, first, second = row_derivatives(model, *rows)
    second = second | {(b, a): value for (a, b), value in second.items()}
    curvature = jnp.stack(
        [jnp.stack([second[a, b] for a in model.parts], 1) for b in model.parts], 1
    )
    return kernel, jnp.stack([first[part] for part in model.parts], 1), -curvature


def derivatives(fitted: Fitted, at: RowPredictors) -> Derivatives:
    """The derivatives of the fitted rows' log-likelihoods, at any predictors."""
    return Derivatives(*over_rows(_derivatives, fitted.model, rows=(fitted.dataset.y, at)))


def expected_information(model: Model, at: RowPredictors) -> np.ndarray | None:
    """Each row's expected information, or None if the model cannot give it."""
    try:
        information = over_rows(row_information, model, rows=at)
    except InputError:
        return None
    return information if np.isfinite(information).all() else None


def with_slopes(model: Model, function: Any, at: Predictors) -> tuple[Values, Values]:
    """A function's (rows, columns) values, and its (rows, columns, k) derivatives."""
    value, changes = slopes(
        lambda at: function(at).reshape(len(at[model.parts[0]]), -1), at, model.parts
    )
    return value, jnp.moveaxis(changes, 0, -1)


def quantity_with_slopes(model: Model, which: str, at: Predictors) -> tuple[Values, Values]:
    """`with_slopes` for one of the model's quantities."""
    return with_slopes(model, lambda at: quantity_of(model, which, at), at)


def directed_designs(fitted: Fitted, dataset: Dataset, directions: np.ndarray) -> np.ndarray:
    """(k, rows, d): how each predictor moves along the d columns of `directions`."""
    blocks = fitted.by_part(directions.T)
    return np.stack([dataset.designs[part] @ blocks[part].T for part in fitted.model.parts])


def row_products(designs: np.ndarray) -> np.ndarray:
    """(rows, k, k): the predictors' covariance, given `directed_designs` along a root."""
    return np.einsum("knd,lnd->nkl", designs, designs)


def row_scores(designs: np.ndarray, score: np.ndarray) -> np.ndarray:
    """(rows, d): each row's unweighted score along the directions."""
    return np.einsum("knd,nk->nd", designs, score)


def total_information(fitted: Fitted, designs: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(d, d): the information of all the rows along the directions."""
    weighted = information * row_weights(fitted.dataset)[:, None, None]
    total = sum(each.T @ row_scores(designs, weighted[:, k]) for k, each in enumerate(designs))
    return np.asarray(total)


def groups_of(dataset: Dataset, given: Any, argument: str) -> tuple[np.ndarray, pd.Index]:
    """A code for each fitted row and the sorted labels, from a column's name or from values."""
    name = argument
    if isinstance(given, str):
        if dataset.frame is None:
            raise InputError(f"{argument}= names the column {given!r}, but there is no frame.")
        name, values = given, Table(dataset.frame)[given]
    else:
        values = from_other_library(given)
        several = isinstance(given, list | tuple) and len(given) < len(dataset.index)
        if np.ndim(values) != 1 or several:
            raise InputError(f"{argument}= takes one column name, or one label for each row.")
        labels = dataset.index if len(values) == len(dataset.index) else dataset.source_index
        check_length(len(values), len(labels), f"{argument}=", "the data")
        indexed = isinstance(given, pd.Series) and dataset.frame is not None
        if indexed and not labels.equals(pd.Series(given).index):
            raise InputError(f"The index of {argument}= differs from the data's. Align it first.")
        values = pd.Series(values)
        values = values if len(values) == len(dataset.index) else values[dataset.kept]
    codes, levels = pd.factorize(values, sort=True)
    if (codes < 0).any():
        row = show(dataset.index[int(codes.argmin())])
        subject = f"column {given!r} ({argument}=)" if isinstance(given, str) else f"{argument}="
        raise InputError(f"There is a missing value in {subject}, first in row {row}.")
    return codes, pd.Index(list(levels), name=name, tupleize_cols=False)
