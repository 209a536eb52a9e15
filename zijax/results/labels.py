"""Values for each row, as pandas objects under the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.frames import Dataset
from zijax.models.base import Model


def with_gaps(values: np.ndarray, dataset: Dataset, unexposed: Any) -> np.ndarray:
    """Values for the kept rows among all that were given: NaN, or `unexposed`, in the others."""
    if dataset.kept.all():
        return values
    whole = np.full((len(dataset.kept), *values.shape[1:]), np.nan)
    whole[dataset.kept] = values
    if dataset.unexposed is not None:
        whole[dataset.unexposed] = unexposed
    return whole


def shown_values(values: np.ndarray, dataset: Dataset, unexposed: Any, *, new: bool) -> np.ndarray:
    """Values for the rows that a result shows. New rows keep their gaps, and fitted ones do not."""
    if new:
        return with_gaps(values, dataset, unexposed)
    if dataset.unexposed is None:
        return values
    return with_gaps(values, dataset, unexposed)[dataset.usable]


def kept_values(shown: Any, dataset: Dataset, *, new: bool = False) -> np.ndarray:
    """The kept rows of a result: the inverse of `shown_values`."""
    return np.asarray(shown)[dataset.kept if new else dataset.kept[dataset.usable]]


def label_rows(
    values: np.ndarray,
    dataset: Dataset,
    unexposed: Any,
    *,
    new: bool,
    columns: Any = None,
    name: Any = None,
) -> pd.Series | pd.DataFrame:
    """`shown_values` under the user's labels. `unexposed` is the value at an exposure of 0."""
    values, index = shown_values(values, dataset, unexposed, new=new), dataset.source_index
    if len(values) < len(index):
        index = index[dataset.usable]
    if values.ndim == 1:
        return pd.Series(values, index, name=name)
    return pd.DataFrame(values, index, columns)


def label_draws(draws: np.ndarray, model: Model, fitted: Dataset, rows: Dataset) -> pd.DataFrame:
    """What `simulate` returns. Each row holds its simulations in turn, with all their responses."""
    draws = draws.reshape(len(draws), np.prod(draws.shape[1:], dtype=int))
    columns = pd.RangeIndex(draws.shape[1] // max(model.event_shape, default=1), name="simulation")
    if model.event_shape:
        columns = pd.MultiIndex.from_product([columns, list(fitted.responses)])
    table = pd.DataFrame(label_rows(draws, rows, 0, new=rows is not fitted, columns=columns))
    whole = model.discrete and (np.abs(table.to_numpy()) < 2**62).all()
    return table.astype(np.int64) if whole else table
