"""The information in a fit's rows, along directions in which it is well scaled."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.models.base import Model
from zijax.results.covariance import Covariance
from zijax.results.fitted import Fitted
from zijax.running.rowwise import RowPredictors, over_rows
from zijax.terms.rows import by_pair

_BLOCK = 65_536  # Rows at a time, which bounds the memory of their designs along the directions.


def _row_information(model: Model, at: Predictors) -> Values:
    return model.expected_information(at)


def expected_information(model: Model, at: RowPredictors) -> Float[np.ndarray, "n k k"]:
    """Each row's expected information about its k predictors."""
    return over_rows(_row_information, model, rows=at)


def penalty_times(fitted: Fitted, directions: Any) -> Any:
    """The Hessian of any penalty times some columns, which may be sparse."""
    scaling = fitted.scaling
    return scaling.to_internal.T @ (scaling.penalty @ (scaling.to_internal @ directions))


def penalty_information(fitted: Fitted, directions: np.ndarray) -> Float[np.ndarray, "d d"]:
    """The curvature of any penalty along the d columns of `directions`."""
    internal = fitted.scaling.to_internal @ directions
    return internal.T @ fitted.scaling.penalty @ internal


def total_information(
    fitted: Fitted, directions: np.ndarray, per_row: Float[np.ndarray, "n k k"]
) -> Float[np.ndarray, "d d"]:
    """The information along the d columns of `directions`, with that of any penalty."""
    rows, total = fitted.dataset.as_rows(), penalty_information(fitted, directions)
    for first in range(0, len(per_row), _BLOCK):
        cut = slice(first, first + _BLOCK)
        weighted = by_pair(fitted.model.parts, per_row[cut] * rows.weights[cut, None, None])
        total += rows.take(cut).cross_products_along(directions, weighted)
    return total


def expected_covariance(fitted: Fitted) -> Covariance:
    """The inverse of the expected information."""
    per_row = expected_information(fitted.model, fitted.predictors())
    information = total_information(fitted, fitted.covariance.observed_root, per_row)
    if not np.isfinite(information).all():
        raise InputError(
            f"The expected information of this model ({fitted.model.name}) cannot be computed at "
            "these estimates. Use the observed information."
        )
    factor = np.linalg.inv(np.linalg.cholesky(information)).T @ fitted.covariance.factor
    return replace(fitted.covariance, factor=factor)
