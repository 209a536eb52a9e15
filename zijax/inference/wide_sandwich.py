"""The sandwich covariance of a wide fit, with no matrix over all the levels' pairs."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import sparse

from zijax.frames.limits import WIDE_COLUMNS
from zijax.frames.wide import SparseMatrix
from zijax.inference import rowwise
from zijax.inference.results import CovarianceKind, members_of
from zijax.results.fitted import Fitted
from zijax.results.information import penalty_times
from zijax.results.wide_covariance import LevelMeat, WideCovariance
from zijax.results.wide_meat import meat_of_totals
from zijax.running.smooth_penalties import spline_columns

_NESTED_LEVELS = (
    "Levels of the wide factor lie within clusters, where their own scores add up to 0. The "
    "standard errors of terms that vary within levels hold. Those of the levels, of the intercept "
    "and any other unpenalised term that is constant within them, and of predictions and effects, "
    "leave out the levels' own noise, and so are too small."
)


def _within_one_cluster(fitted: Fitted, members: SparseMatrix) -> SparseMatrix:
    """(clusters, p): 1 where all of a column's rows are in that cluster."""
    designs = fitted.dataset.designs.values()
    counts = sparse.hstack([members @ sparse.csr_array(design != 0) for design in designs])
    present = sparse.csr_array(counts != 0, dtype=float)
    return sparse.csr_array(present * (present.sum(axis=0) == 1))


def own_penalty_slopes(fitted: Fitted, members: SparseMatrix) -> SparseMatrix:
    """(clusters, p): the slope of the ridge penalty in the coefficients that one cluster owns.

    Each cluster that is sampled brings its level's penalty with it, so that is part of its score.
    Without it, the errors of covariates that are constant within levels would be far too small.
    """
    if not fitted.options.penalised:
        return sparse.csr_array((members.shape[0], fitted.dataset.width))
    slopes = penalty_times(fitted, fitted.coefficients)
    slopes[spline_columns(fitted.dataset)] = 0  # The sandwich has their penalty as a prior.
    return sparse.csr_array(_within_one_cluster(fitted, members) * slopes)


def _independent_totals(
    fitted: Fitted, kind: CovarianceKind
) -> Iterator[tuple[float, SparseMatrix]]:
    """(units, p) totals S of the rows' scores, each with its c. The meat is Σ c SᵀS."""
    weights = fitted.dataset.row_weights
    score = rowwise.score_and_information(fitted, fitted.predictors())[0]
    if not kind.clusters:
        weights = weights if kind.sampling else np.sqrt(weights)
    scores = rowwise.sparse_gradients(fitted.dataset, score * weights[:, None])
    if not kind.clusters:
        yield 1.0, scores
    for multiplier, members in kind.clusterings():
        yield multiplier, members @ scores - own_penalty_slopes(fitted, members)


def wide_meat(
    fitted: Fitted, covariance: WideCovariance, kind: CovarianceKind
) -> tuple[Float[np.ndarray, "d d"], LevelMeat]:
    """The variance of the total score: along the dense directions, and what the levels add."""
    return meat_of_totals(fitted, covariance, _independent_totals(fitted, kind))


def nesting_notes(fitted: Fitted, kind: CovarianceKind) -> list[str]:
    """A note if many columns, such as the levels of a wide factor, each lie within one cluster."""
    if not kind.clusters or fitted.dataset.width < WIDE_COLUMNS:
        return []
    nested = (_within_one_cluster(fitted, members_of(codes)).sum() for codes in kind.clusters)
    return [_NESTED_LEVELS] if max(nested) >= WIDE_COLUMNS else []
