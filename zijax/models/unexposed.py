"""What any model predicts for a row with an exposure of 0: a certain zero."""

from typing import Any

import numpy as np

from zijax.families.base import role_of
from zijax.models.base import Model
from zijax.models.continuous.reweighted import Reweighted
from zijax.models.multivariate.base import zero_patterns
from zijax.models.several_values import ValueInflated

# The base family already gives a certain zero, so no inflation changes it: ω = κ = 0 and ρ = 1.
_ZERO = ("mean", "base_mean", "variance", "omega", "kappa", "quadrature_error")
_ZERO += ("quantile", "log_likelihood", "prob_one")
_ONE = ("prob_zero", "base_prob_zero", "prob_all_zero", "rho")


def unexposed_value(model: Model, which: str, counts: Any = None) -> np.ndarray | float:
    """What `predict` gives in such a row: a number, or one for each of its columns."""
    if which == "prob":
        return (np.reshape(counts, (len(counts), -1)) == 0).all(axis=1).astype(float)
    if which == "linear":
        # The row's covariates are never read, so only an infinite predictor is known.
        return np.array([-np.inf if role_of(part) == "base" else np.nan for part in model.parts])
    if which == "prob_patterns":
        return zero_patterns(model.event_shape[0]).all(axis=1).astype(float)
    name, _, group = which.partition(":")
    if isinstance(model, ValueInflated) and name in ("prob", "base_prob"):
        return float(any(each.name == group and 0 in each.members for each in model.groups))
    if isinstance(model, Reweighted) and name in ("prob_interval", "base_prob_interval"):
        return float(model.low <= 0 <= model.high)
    return 0.0 if name in _ZERO else 1.0 if name in _ONE else np.nan
