"""Covariances of the estimates, as roots R with covariance RRᵀ.

Each is formed over the directions that the data determine, so a boundary or an aliased term
leaves the rest valid, and in coordinates whitened by the observed information, so a badly scaled
design loses no digits.
"""

import numpy as np

from zijax.engine.estimates import Estimates
from zijax.errors import InputError
from zijax.families.base import Predictors
from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.rowwise import over_rows
from zijax.models.base import Model
from zijax.numerics.elementary import Values

_BLOCK = 65_536


def _determined(fitted: Fitted) -> np.ndarray:
    """Which of the solver's directions are neither idle nor loose."""
    squares = fitted.optimum.basis**2
    live = squares[fitted.scaling.free].sum(axis=0) > squares.sum(axis=0) / 2
    return live & ~fitted.estimates.loose_root.any(axis=0)


def observed_root(fitted: Fitted) -> np.ndarray:
    """The root of the inverse observed information, with its idle columns left out."""
    optimum, determined = fitted.optimum, _determined(fitted)
    scale = np.sqrt(np.abs(optimum.eigenvalues[determined]) * optimum.unit)
    return fitted.scaling.to_user @ optimum.basis[:, determined] / scale


def with_factor(fitted: Fitted, factor: np.ndarray) -> Estimates:
    """The estimates under the covariance whose root is `observed_root` times the factor.

    A mixture on a boundary is widened, as its usual covariance is.
    """
    root, determined = observed_root(fitted), _determined(fitted)
    widening = fitted.optimum.widening[np.ix_(determined, determined)]
    return fitted.estimates._replace(root=root @ widening @ factor, limit_root=root @ factor)


def row_information(model: Model, at: Predictors) -> Values:
    """Each row's expected information, for `over_rows`."""
    return model.expected_information(at)


def with_expected_information(fitted: Fitted) -> Estimates:
    """The estimates under the expected information, with the penalty added if there is one."""
    root, dataset = observed_root(fitted), fitted.dataset
    internal = fitted.scaling.to_internal @ root
    information = internal.T @ fitted.scaling.penalty @ internal
    at, weights, roots = fitted.predictors(), row_weights(dataset), fitted.by_part(root.T)
    for first in range(0, len(weights), _BLOCK):
        rows = slice(first, first + _BLOCK)
        block = {name: values[rows] for name, values in at.items()}
        per_row = over_rows(row_information, fitted.model, rows=block)
        whitened = np.stack([dataset.designs[k][rows] @ roots[k].T for k in fitted.model.parts], 1)
        weighted = (per_row * weights[rows, None, None]) @ whitened
        information += np.tensordot(whitened, weighted, axes=([0, 1], [0, 1]))
    if not np.isfinite(information).all():
        raise InputError(
            f"The expected information of this model ({fitted.model.name}) cannot be computed at "
            "these estimates. Use the observed information."
        )
    return with_factor(fitted, np.linalg.inv(np.linalg.cholesky(information)).T)
