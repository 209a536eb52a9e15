"""A learned type as a curve, and whether the data identify it.

At a given π₀, ω is linear in the coefficients. So its band needs no approximation but the normal.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from zijax.engine.status import reached_maximum
from zijax.families.base import Predictors, Values
from zijax.families.family import ZeroMass
from zijax.frames.dataset import AbsentRows, Dataset
from zijax.inflation.learned import Learned
from zijax.models.base import Model
from zijax.models.limited import unlimited
from zijax.models.zero_modified import ZeroModified
from zijax.results.fitted import Fitted
from zijax.running.rowwise import RowPredictors, over_rows
from zijax.running.smooth_penalties import part_columns

_FEWEST_VALUES = 5  # Of π₀. The τ plane alone passes through any three.
_SAME_ODDS = 6  # Decimals of logit π₀.
_VAGUE_SLOPE = 0.25
"""The slope of ω in logit π₀ is 0 for the multiplicative type, and −1 for the hurdle. With a larger
standard error than this, a 95% interval can hold both."""


def learned_type_of(model: Model) -> Learned | None:
    """The type of a model of one response, if it is learned."""
    model = unlimited(model)
    own = model.inflation if isinstance(model, ZeroModified) else None
    return own if isinstance(own, Learned) else None


def _base_odds(model: ZeroModified, at: Predictors) -> Values:
    mass = model._arguments(at)[0]
    return mass.l0 - mass.l1


def base_log_odds(model: Model, at: RowPredictors) -> Float[np.ndarray, " n"]:
    """logit π₀ in each row."""
    return over_rows(_base_odds, unlimited(model), rows=at)


def _multiplied(inflation: Learned, mass: ZeroMass) -> dict[str, Values]:
    return inflation._multiplied(mass)


def omega_design(
    inflation: Learned, dataset: Dataset, log_odds: Float[np.ndarray, " points"]
) -> tuple[Float[np.ndarray, "points p"], Float[np.ndarray, " points"]]:
    """The matrix and the offset that give ω at each logit π₀, for the rows' average covariates."""
    mass = ZeroMass._make(-np.logaddexp(0, sign * log_odds) for sign in (-1, 1))
    multiplied = over_rows(_multiplied, inflation, rows=mass) | {"zero": np.ones(len(log_odds))}
    shares, places = dataset.row_weights / dataset.nobs, part_columns(dataset)
    matrix, offset = np.zeros((len(log_odds), dataset.width)), np.zeros(len(log_odds))
    rows = dataset.as_rows().without_groups()
    for part, factor in multiplied.items():
        matrix[:, places[part]] = np.outer(factor, rows.only([part]).column_sums({part: shares}))
        offset += factor * (shares @ dataset.offsets[part] if part in dataset.offsets else 0)
    return matrix, offset


Estimator = Callable[[np.ndarray], tuple[float, float] | None]
"""A combination of the coefficients and its standard error, or None if it is undetermined."""


def _doubt(
    inflation: Learned, dataset: Dataset, log_odds: Float[np.ndarray, " n"], estimate: Estimator
) -> str | None:
    if (count := len(np.unique(log_odds.round(_SAME_ODDS)))) < _FEWEST_VALUES:
        return f"π₀ takes only {count} value{'s' * (count > 1)}"
    # The least-squares slope of ω over quantiles of the rows, as a function of the coefficients.
    points = np.quantile(log_odds, np.linspace(0.005, 0.995, 100))
    centred = points - points.mean()
    if not centred.any():
        return "π₀ is the same in nearly every row"
    slope = centred @ omega_design(inflation, dataset, points)[0] / (centred @ centred)
    if (found := estimate(slope)) is None:
        return "other shapes fit equally well"
    value, error = found
    # Even a wide interval says something if it leaves out the slopes of all the named types.
    if error > _VAGUE_SLOPE and -1 - 2 * error < value < 2 * error:
        return (
            f"the slope of ω in logit π₀ has a standard error of {error:.2g}, and the "
            "multiplicative and hurdle types differ by only 1"
        )
    return None


def identification_notes(
    model: Model, dataset: Dataset, at: RowPredictors, estimate: Estimator
) -> list[str]:
    """A note if the data cannot tell a learned type from the named ones, given the predictors."""
    inflation = learned_type_of(model)
    if not (
        inflation and (cause := _doubt(inflation, dataset, base_log_odds(model, at), estimate))
    ):
        return []
    return [
        f"The data cannot identify the learned type: {cause}. That takes many rows, and base "
        "covariates that vary π₀ widely and are not in the zero part too. Choose a named type with "
        "inference.rank."
    ]


def learned_notes(fitted: Fitted) -> list[str]:
    """`identification_notes` for a fit."""
    model, dataset, covariance = fitted.model, fitted.dataset, fitted.covariance
    is_testable = reached_maximum(fitted.status) and not isinstance(dataset, AbsentRows)
    if not (is_testable and learned_type_of(model)):
        return []

    def estimate(slope: np.ndarray) -> tuple[float, float] | None:
        gradient = np.pad(slope, (0, len(fitted.coefficients) - len(slope)))[None]
        if not covariance.is_determined(gradient).all():
            return None
        return float(gradient[0] @ fitted.coefficients), covariance.variances(gradient)[0] ** 0.5

    return identification_notes(model, dataset, fitted.predictors(), estimate)
