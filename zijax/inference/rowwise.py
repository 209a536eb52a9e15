"""What a model says of each row, and its derivatives, as NumPy arrays."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from zijax.errors import InputError
from zijax.families.base import Predictors, Values, slopes
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.frames.rows import check_length, show
from zijax.frames.tables import Table, from_other_library
from zijax.models.base import Model
from zijax.results.averaging import averaged, term_to_average
from zijax.results.fitted import Fitted
from zijax.results.group_predictors import Moments, pairs_in
from zijax.running.rowwise import RowPredictors, derivatives, quantity_of
from zijax.terms.rows import row_matrices


def score_and_information(fitted: Fitted, at: RowPredictors) -> tuple[np.ndarray, np.ndarray]:
    """(rows, k) and (rows, k, k): about the fitted rows' k predictors, at any values of them."""
    _, first, second = derivatives(fitted.model, response_of(fitted.dataset), at)
    parts = fitted.model.parts
    return np.column_stack([first[part] for part in parts]), -row_matrices(parts, second)


def with_slopes(
    model: Model, function: Callable[[Predictors], Values], at: Predictors
) -> tuple[Values, Values]:
    """A function's (rows, columns) values, and its (rows, columns, k) derivatives."""
    value, changes = slopes(
        lambda at: function(at).reshape(len(at[model.parts[0]]), -1), at, model.parts
    )
    return value, jnp.moveaxis(changes, 0, -1)


def quantity_with_slopes(model: Model, which: str, at: Predictors) -> tuple[Values, Values]:
    """`with_slopes` for one of the model's quantities."""
    return with_slopes(model, lambda at: quantity_of(model, which, at), at)


def _with_two_slopes(model: Model, which: str, counts: Values | None, at: Predictors) -> Values:
    """(rows, columns, 1 + k + k²): a term of an average, its gradient and its Hessian."""

    def with_gradient(at: Predictors) -> tuple[Values, Values]:
        return with_slopes(model, lambda at: term_to_average(model, which, counts, at), at)

    (value, first), (_, second) = slopes(with_gradient, at, model.parts)
    return jnp.concatenate([value[..., None], first, *second], axis=2)


def average_with_slopes(
    model: Model, which: str, counts: np.ndarray | None, at: Moments
) -> tuple[np.ndarray, np.ndarray]:
    """`with_slopes` for an average over groups: in the predictors, and then in their covariances.

    The derivative of E f in a covariance is E ∂²f/∂a∂b, and in a variance half of that (Price's
    theorem). It holds for a singular covariance too.
    """
    count, place = len(model.parts), model.parts.index
    found = averaged(model, which, counts, at, _with_two_slopes)
    values, first, second = np.split(found, [1, 1 + count], axis=2)
    spread = [second[..., place(a) * count + place(b)] / (1 + (a == b)) for a, b in pairs_in(at)]
    return values[..., 0], np.dstack([first, *spread])


def directed_designs(dataset: Dataset, directions: np.ndarray) -> np.ndarray:
    """(k, rows, d): how each predictor moves along the d columns of `directions`."""
    return np.stack([each.T for each in dataset.as_rows().moves(directions.T).values()])


def sparse_gradients(dataset: Dataset, slopes: np.ndarray) -> sparse.csr_array:
    """(rows, p): derivatives in the coefficients, from the (rows, k) ones in the predictors."""
    pairs = zip(dataset.designs.values(), slopes.T, strict=True)
    blocks = [sparse.diags_array(own, format="csr") @ sparse.csr_array(x) for x, own in pairs]
    return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def row_products(designs: np.ndarray) -> np.ndarray:
    """(rows, k, k): the predictors' covariance, given `directed_designs` along a root."""
    return np.einsum("knd,lnd->nkl", designs, designs)


def row_scores(designs: np.ndarray, score: np.ndarray) -> np.ndarray:
    """(rows, d): each row's unweighted score along the directions."""
    return np.einsum("knd,nk->nd", designs, score)


def _names_columns(dataset: Dataset, given: Any) -> bool:
    """Whether an argument lists the names of columns, and not a label for each row."""
    if not (isinstance(given, list | tuple) and given and all(isinstance(k, str) for k in given)):
        return False
    if len(given) not in (len(dataset.index), len(dataset.kept)):
        return len(given) < len(dataset.index) or len(set(given)) == len(given)
    columns = () if dataset.frame is None else Table(dataset.frame).names
    return len(set(given)) == len(given) and set(given) <= set(columns)


def _crossed_groups(dataset: Dataset, names: Any, argument: str) -> tuple[np.ndarray, pd.Index]:
    """`groups_of` for several columns. Only the combinations that occur are groups."""
    found = [groups_of(dataset, name, argument) for name in dict.fromkeys(names)]
    if len(found) == 1:
        return found[0]
    cells, codes = np.unique(np.column_stack([k for k, _ in found]), axis=0, return_inverse=True)
    columns = [labels[own] for (_, labels), own in zip(found, cells.T, strict=True)]
    return codes.ravel(), pd.MultiIndex.from_arrays(columns)


def groups_of(dataset: Dataset, given: Any, argument: str) -> tuple[np.ndarray, pd.Index]:
    """A code for each row and the sorted labels, from the names of columns or from values."""
    if _names_columns(dataset, given):
        return _crossed_groups(dataset, given, argument)
    name = argument
    if isinstance(given, str):
        if dataset.frame is None:
            raise InputError(f"{argument}= names the column {given!r}, but there is no frame.")
        table = Table(dataset.frame)
        try:
            table.require(given)
        except InputError as error:
            raise InputError(
                f"{error} (A saved or pickled result keeps only the columns that its model uses. "
                f"For another, give {argument}= its values.)"
            ) from error
        name, values = given, table[given]
    else:
        values = from_other_library(given)
        several = isinstance(given, list | tuple) and len(given) < len(dataset.index)
        if np.ndim(values) != 1 or several:
            raise InputError(f"{argument}= takes column names, or one label for each row.")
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
