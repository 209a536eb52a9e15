"""What a lasso's summary says of it, and the doubt that is its own."""

import numpy as np

from zijax.engine.lasso_step import Flags, Vector
from zijax.engine.status import reached_maximum
from zijax.errors import first_few
from zijax.results.fitted import Fitted
from zijax.results.lasso.tangent import left_out
from zijax.running.lasso.coordinates import Coordinates, penalty_weights

NO_ERRORS = (
    "The lasso has selected and shrunk these estimates, so none has a standard error, an interval "
    "or a p-value. zijax.inference.refit_selected refits the selected terms without it."
)

_IN_SPAN = 1e-7  # What other columns may leave of one of length 1, which is their combination.
_SAME_COST = 1e-6


def _tied(columns: np.ndarray, coefficients: Vector, weights: Vector) -> Flags:
    """Flags for columns of length 1 that could take over from selected ones at the same penalty."""
    selected = coefficients != 0
    if not selected.any():
        return selected
    blends = np.linalg.lstsq(columns[selected].T, columns.T, rcond=_IN_SPAN)[0]
    in_span = np.linalg.norm(columns - blends.T @ columns[selected], axis=1) < _IN_SPAN
    costs = np.abs((weights * np.sign(coefficients))[selected] @ blends)
    tied = ~selected & in_span & (np.abs(costs - weights) < _SAME_COST * weights)
    # A selected column is its own blend, unless the other selected ones can make it up.
    is_shared = np.diagonal(blends[:, selected]) < 1 - _SAME_COST
    tied[selected] = is_shared | (np.abs(blends[:, tied]) > _SAME_COST).any(axis=1)
    return tied


def tie_notes(fitted: Fitted) -> list[str]:
    """A note if the lasso's maximum is not unique, as when a selected column is repeated."""
    if not (fitted.options.l1 and reached_maximum(fitted.status)):
        return []
    dataset, tied = fitted.dataset, np.zeros(len(fitted.coefficients), bool)
    weights = penalty_weights(dataset, fitted.options)
    coordinates = Coordinates.of(dataset, weights.penalised, {})
    l1, roots = (
        coordinates.internal_weights(weights).l1,
        np.sqrt(dataset.row_weights / dataset.nobs),
    )
    places = fitted.by_part(np.arange(dataset.width))
    for term in coordinates.rows.dense_terms:
        # Under a ridge a coefficient's maximum is unique.
        own = ((l1 > 0) & (weights.ridge == 0))[places[term.part]]
        chosen = places[term.part][own]
        tied[chosen] = _tied(term.columns[own] * roots, fitted.coefficients[chosen], l1[chosen])
    if not tied.any():
        return []
    names = first_few([f"{part}: {term}" for part, term in fitted.index], tied)
    return [
        "These terms are combinations of each other, so the lasso's choice among them is "
        f"arbitrary, though its fitted values are not: {names}. Drop the repeats, or add a "
        "small penalty=, which shares the effect among them."
    ]


def describe_penalty(fitted: Fitted) -> str:
    """The line above a summary's table."""
    kind = "elastic net" if fitted.options.has_ridge else "lasso"
    zeros, width = np.count_nonzero(left_out(fitted)), fitted.dataset.width
    line = f"{kind}, setting {zeros:,} of {width:,} coefficients to 0"
    effective = f" and leaving {fitted.n_params:.2f} effective ones"
    return line + effective * fitted.options.has_ridge
