"""A posterior's draws and predictions, reduced and given the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from zijax.bayes.posterior import Posterior
from zijax.bayes.prediction import Setting, quantity, replicate
from zijax.errors import InputError
from zijax.fitting.fitted import coefficient_index
from zijax.fitting.labels import label_draws, label_prediction, shown_values
from zijax.fitting.prediction import counts_asked_for
from zijax.fitting.result import normal_quantile
from zijax.models.unexposed import unexposed_value


def _describe(draws: np.ndarray, alpha: float, index: pd.Index) -> pd.DataFrame:
    normal_quantile(alpha)
    lower, upper, median = np.quantile(draws, [alpha / 2, 1 - alpha / 2, 0.5], axis=0)
    moments = {"estimate": draws.mean(axis=0), "std_error": draws.std(axis=0, ddof=1)}
    return pd.DataFrame(moments | {"lower": lower, "upper": upper, "median": median}, index)


def parameters(posterior: Posterior, convergence: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each parameter's moments, quantiles and diagnostics, with each σ among its part's terms."""
    index = posterior.index
    table = _describe(posterior.flat[:, : len(index)], alpha, index)
    table[convergence.columns] = convergence.to_numpy()[: len(index)]
    terms = {k: tuple(t for part, t in index if part == k) for k in posterior.model.parts}
    return table.reindex(coefficient_index(terms))


def group_effects(posterior: Posterior, alpha: float) -> pd.DataFrame:
    """Each random intercept's moments and quantiles."""
    labels = [(g.part, g.name, level) for g in posterior.data.groupings for level in g.levels]
    if not labels:
        raise InputError("The model has no random intercepts. Add one as (1 | group).")
    index = pd.MultiIndex.from_tuples(labels, names=["part", "group", "level"])
    return _describe(posterior.flat[:, len(posterior.index) :], alpha, index).sort_index()


def _counts(setting: Setting, which: str, counts: Any) -> Any:
    if which != "prob":
        return None
    posterior = setting.posterior
    return counts_asked_for(posterior.model, posterior.data.dataset.y, counts, setting.data.size)


def prediction_by_draw(setting: Setting, which: str, counts: Any) -> np.ndarray:
    """(draws, rows, …), with NaN for a new row that has a missing value."""
    posterior, rows, counts = (
        setting.posterior,
        setting.data.dataset,
        _counts(setting, which, counts),
    )
    values = quantity(setting, which, counts, None)
    unexposed, new = (
        unexposed_value(posterior.model, which, counts),
        rows is not posterior.data.dataset,
    )
    return shown_values(values, rows, unexposed, new=new).swapaxes(0, 1)


def prediction(setting: Setting, which: str, counts: Any, quantile: float | None) -> Any:
    """The mean over the draws, or a quantile, laid out as `FitResult.predict` would."""

    def reduce(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=1) if quantile is None else np.quantile(values, quantile, 1)

    posterior, counts = setting.posterior, _counts(setting, which, counts)
    values = quantity(setting, which, counts, reduce)
    datasets = posterior.data.dataset, setting.data.dataset
    return label_prediction(values, posterior.model, *datasets, which, counts)


def simulation(setting: Setting, random: np.random.Generator) -> pd.DataFrame:
    """A column of replicated responses for each draw."""
    posterior, values = setting.posterior, replicate(setting, random)
    return label_draws(values, posterior.model, posterior.data.dataset, setting.data.dataset)
