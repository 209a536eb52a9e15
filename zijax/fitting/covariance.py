"""Covariances of the estimates, as roots R with covariance RRᵀ.

Each is formed over the directions that the data determine, so a boundary or an aliased term
leaves the rest valid, and in coordinates whitened by the observed information, so a badly scaled
design loses no digits.
"""

import numpy as np

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.fitting.fitted import Fitted
from zijax.fitting.packing import row_weights
from zijax.fitting.rowwise import over_rows
from zijax.models.base import Model

_BLOCK = 65_536


def observed_root(fitted: Fitted) -> np.ndarray:
    """The root of the inverse observed information, with its idle columns left out."""
    optimum, scaling = fitted.optimum, fitted.scaling
    whole = scaling.to_user @ optimum.basis
    live = (optimum.basis[scaling.free] ** 2).sum(axis=0) > (optimum.basis**2).sum(axis=0) / 2
    determined = live & ~fitted.estimates.loose_root.any(axis=0)
    scale = np.sqrt(np.abs(optimum.eigenvalues[determined]) * optimum.unit)
    return whole[:, determined] / scale


def row_information(model: Model, at: Predictors) -> Values:
    """Each row's expected information, for `over_rows`."""
    return model.expected_information(at)


def expected_root(fitted: Fitted) -> np.ndarray:
    """The root of the inverse expected information, with the penalty added if there is one."""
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
    return root @ np.linalg.inv(np.linalg.cholesky(information)).T
