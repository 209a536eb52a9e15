"""Posterior predictive checks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from zijax.bayes.prediction import Setting, replicate
from zijax.errors import InputError
from zijax.frames.dataset import one_row_each, response_of
from zijax.models.limited import refuse_flags

_CELLS_AT_ONCE = 1 << 24
_STATISTICS = {
    "zeros": lambda y: np.mean(y == 0, axis=0),
    "mean": lambda y: np.mean(y, axis=0),
    "variance": lambda y: np.var(y, axis=0),
    "max": lambda y: np.max(y, axis=0),
}


def _measure(statistics: Mapping[str, Callable], y: np.ndarray, responses: tuple) -> dict:
    values = {}
    for name, statistic in statistics.items():
        value = np.asarray(statistic(y), float)
        if value.shape not in ((), y.shape[1:]):
            raise InputError(f"The statistic {name!r} must give a number, not shape {value.shape}.")
        labels = [f"{name}[{each}]" for each in responses] if value.ndim else [name]
        values.update(zip(labels, value.reshape(-1), strict=True))
    return values


def predictive_check(
    setting: Setting, statistics: Any, alpha: float, random: np.random.Generator
) -> pd.DataFrame:
    """Each statistic of the observed responses, against its values on replicated ones."""
    statistics = _STATISTICS if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise InputError('statistics= takes a dict of functions of y, such as {"sd": np.std}.')
    refuse_flags(setting.posterior.model, "A predictive check")
    dataset = one_row_each(setting.dataset, "A predictive check")
    y, responses = response_of(dataset), dataset.responses
    observed, replicated = pd.Series(_measure(statistics, y, responses)), []
    size = max(1, _CELLS_AT_ONCE // y.size)
    for first in range(0, len(setting.coefficients), size):
        some = Setting(setting.posterior, dataset, setting.coefficients[first : first + size])
        draws = replicate(some, random)
        replicated += [_measure(statistics, each, responses) for each in draws.swapaxes(0, 1)]
    table = pd.DataFrame(replicated)
    columns = {
        "observed": observed,
        "replicated": table.mean(skipna=False),
        "lower": table.quantile(alpha / 2),
        "upper": table.quantile(1 - alpha / 2),
        # Half of the ties count, so that a discrete statistic is centred on ½.
        "p_value": ((table > observed).mean() + (table >= observed).mean()) / 2,
    }
    result = pd.DataFrame(columns).rename_axis("statistic")
    result.loc[result[["observed", "replicated"]].isna().any(axis=1), "p_value"] = np.nan
    return result
