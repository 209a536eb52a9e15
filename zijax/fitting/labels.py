"""Values for each row, as pandas objects under the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.frames import Dataset
from zijax.models.base import Model


def with_gaps(values: np.ndarray, dataset: Dataset) -> np.ndarray:
    """Values for a dataset's rows, with NaN in the place of each row that it dropped."""
    if dataset.kept.all():
        return values
    whole = np.full((len(dataset.kept), *values.shape[1:]), np.nan)
    whole[dataset.kept] = values
    return whole


def label_rows(
    values: np.ndarray, dataset: Dataset, *, new: bool, columns: Any = None, name: Any = None
) -> pd.Series | pd.DataFrame:
    """Values for a dataset's rows under the user's labels. New rows keep their gaps, as NaN."""
    index = dataset.index
    if new and not dataset.kept.all():
        values, index = with_gaps(values, dataset), dataset.source_index
    if values.ndim == 1:
        return pd.Series(values, index, name=name)
    return pd.DataFrame(values, index, columns)


def label_prediction(
    values: np.ndarray, model: Model, fitted: Dataset, rows: Dataset, which: str, counts: Any
) -> pd.Series | pd.DataFrame:
    """What `predict` returns for some rows, which may be the fitted ones."""
    if which == "prob":
        columns = pd.MultiIndex.from_arrays(list(counts.T)) if counts.ndim == 2 else counts
    elif which == "linear":
        columns = list(model.parts)
    else:
        columns = list(fitted.responses) if values.shape[1:] == (len(fitted.responses),) else None
    return label_rows(values, rows, new=rows is not fitted, columns=columns, name=which)


def label_draws(draws: np.ndarray, model: Model, fitted: Dataset, rows: Dataset) -> pd.DataFrame:
    """What `simulate` returns. Each row holds its simulations in turn, with all their responses."""
    draws = draws.reshape(len(draws), np.prod(draws.shape[1:], dtype=int))
    if model.discrete and (np.abs(draws) < 2**62).all():
        draws = draws.astype(np.int64)
    columns = pd.RangeIndex(draws.shape[1] // max(model.event_shape, default=1), name="simulation")
    if model.event_shape:
        columns = pd.MultiIndex.from_product([columns, list(fitted.responses)])
    return pd.DataFrame(label_rows(draws, rows, new=rows is not fitted, columns=columns))
