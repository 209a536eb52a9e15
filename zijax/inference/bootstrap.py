"""The null distribution of a likelihood ratio, by simulation."""

from dataclasses import replace

import numpy as np

from zijax.engine.status import reached_maximum
from zijax.errors import InputError
from zijax.frames.dataset import one_row_each
from zijax.frames.limits import checked_count
from zijax.inference.refits import refit
from zijax.results.fitted import Fitted
from zijax.results.prediction import draw_responses, require_distributions
from zijax.results.seeds import Seed, generator


def simulated_deviances(large: Fitted, small: Fitted, replicates: int, seed: Seed) -> np.ndarray:
    """Twice the log-likelihood ratio on data drawn from the small fit. NaN where a fit fails."""
    replicates = checked_count(replicates, 19, "replicates=")
    require_distributions(small, "replicates= draws from the smaller fit", "Set those rows aside")
    pair = [
        replace(each, dataset=one_row_each(each.dataset, "replicates=")) for each in (large, small)
    ]
    at = pair[1].predictors()

    def maximum(fitted: Fitted, y: np.ndarray) -> float:
        try:
            best = refit(fitted, fitted.model, replace(fitted.dataset, y=y))
        except InputError:  # Every draw was zero.
            return np.nan
        return best.llf if reached_maximum(best.status) else np.nan

    def one(seed: int) -> float:
        draws = draw_responses(small.model, at, 1, seed).astype(float)
        y = draws.reshape(len(draws), *small.model.event_shape)
        return 2 * (maximum(pair[0], y) - maximum(pair[1], y))

    return np.array([one(each) for each in generator(seed).integers(2**62, size=replicates)])
