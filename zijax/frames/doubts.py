"""Weights and exposures that can be used, but probably do not mean what was intended."""

from typing import NamedTuple

import numpy as np

from zijax.families.base import Distribution

_LARGEST_PLAIN_MEAN = 3.0
"""Of weights that are not whole. Rescaled weights and probabilities average about 1 or less."""

_SMALLEST_PLAIN_TOTAL = 1.5
"""Weights that add up to less are shares of the whole, and stand for a single observation."""

_WHOLE_TOLERANCE = 1e-6
"""A count that was worked out, as from a share and a total, can be this far from whole."""


SURVEY_WEIGHTS = "The weights are not whole numbers, yet count as repeats"
"""How the note on them begins. It no longer holds once they are taken as sampling weights."""


class WeightTotals(NamedTuple):
    """Sums over the rows with a weight, which add up across chunks."""

    rows: int = 0
    fractional: int = 0
    total: float = 0.0

    def including(self, weights: np.ndarray | None) -> "WeightTotals":
        """The totals, with some more positive weights."""
        if weights is None:
            return self
        whole = weights.round()
        fractional = np.count_nonzero((np.abs(weights - whole) > _WHOLE_TOLERANCE) | (whole == 0))
        with np.errstate(over="ignore"):
            total = self.total + float(weights.sum())
        return WeightTotals(self.rows + len(weights), self.fractional + int(fractional), total)


def doubt_weights(totals: WeightTotals) -> list[str]:
    """A note if the weights look like a survey's: mostly not whole, and far from 1 on average."""
    rows, fractional, total = totals
    if 2 * fractional <= rows:
        return []
    too_large = total > _LARGEST_PLAIN_MEAN * rows
    if not too_large and not total < _SMALLEST_PLAIN_TOTAL < rows / _LARGEST_PLAIN_MEAN:
        return []
    observations = f"{total:,.0f} observations" if too_large else f"{total:.2g} observation"
    return [
        f"{SURVEY_WEIGHTS}: {rows:,} rows stand for "
        f"{observations}. If they are sampling weights, standard errors "
        f"and intervals are far too {'small' if too_large else 'large'}, unless they come from "
        "inference.with_covariance(fit, sampling_weights=True). That takes a maximum-likelihood "
        "fit that keeps its rows. Dividing the weights by their mean ends this warning."
    ]


def doubt_exposure(model: Distribution, has_exposure: bool) -> list[str]:
    """A note if the log of an exposure is added to something other than the log of a mean."""
    if not has_exposure or model.has_log_link:
        return []
    advice = (
        "Give the number of chances as trials=."
        if model.needs_trials
        else "Choose a family with a log link, or model the response divided by the exposure."
    )
    return [
        f"exposure= adds its log to the base predictor, which in this model ({model.name}) is not "
        f"the log of a mean. So the mean is not in proportion to the exposure. {advice} If you do "
        "mean to add the log, pass it as offset=."
    ]
