"""The null distribution of a likelihood ratio, by simulation."""

from dataclasses import replace

import numpy as np

from zijax.errors import InputError
from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.prediction import draw_responses, require_distributions
from zijax.fitting.seeds import Seed, generator
from zijax.frames import Dataset
from zijax.frames.limits import checked_count
from zijax.inference.refits import refit
from zijax.inference.results import reached_maximum

_MOST_ROWS = 10_000_000


def _one_row_each(dataset: Dataset) -> Dataset:
    weights = row_weights(dataset)
    if dataset.weights is None:
        return dataset
    if (weights != weights.round()).any() or weights.sum() > _MOST_ROWS:
        raise InputError(
            "replicates= draws each observation, so it needs whole weights that total at most "
            f"{_MOST_ROWS:,}."
        )
    rows = np.repeat(np.arange(len(weights)), weights.astype(np.intp))
    return replace(replace(dataset, frame=None).take(rows), weights=None)


def simulated_deviances(large: Fitted, small: Fitted, replicates: int, seed: Seed) -> np.ndarray:
    """Twice the log-likelihood ratio on data drawn from the small fit. NaN where a fit fails."""
    replicates = checked_count(replicates, 19, "replicates=")
    require_distributions(small, "replicates= draws from the smaller fit", "Set those rows aside")
    pair = [replace(each, dataset=_one_row_each(each.dataset)) for each in (large, small)]
    at = pair[1].predictors()

    def maximum(fitted: Fitted, y: np.ndarray) -> float:
        try:
            best = refit(fitted, fitted.model, replace(fitted.dataset, y=y))
        except InputError:  # Every draw was zero.
            return np.nan
        return float(best.optimum.llf) if reached_maximum(best.status) else np.nan

    def one(seed: int) -> float:
        draws = draw_responses(small.model, at, 1, seed).astype(float)
        y = draws.reshape(len(draws), *small.model.event_shape)
        return 2 * (maximum(pair[0], y) - maximum(pair[1], y))

    return np.array([one(each) for each in generator(seed).integers(2**62, size=replicates)])
