"""Whether each smooth's basis is large enough.

Its degrees of freedom do not tell. With many rows they near their limit even if the basis is ample,
and a pattern that is too fine for the basis leaves them at 1. So this is a score test of a basis
with more knots. It must reject under two estimates of the score's variance: the model's is too
small under overdispersion, and that from the rows' own scores is too small where events are rare.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from zijax.engine.status import reached_maximum
from zijax.frames.dataset import AbsentRows, Dataset, response_of
from zijax.frames.deferred import special
from zijax.frames.formulas import Factor
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.smooth_bases import Margin, distinct_values, margin_through
from zijax.frames.smooths import SmoothInputs, SmoothTerm, tensor_product
from zijax.models.base import Model
from zijax.results.fitted import Fitted
from zijax.running.rowwise import RowPredictors, derivatives
from zijax.running.smooth_penalties import curves_of

_LEVEL = 1e-3  # Strict, since every curve of every fit is tested.
_FINER = {1: 3.0, 2: 1.8, 3: 1.4, 4: 1.2}  # Times as many knots on each of so many margins.
_MOST_FUNCTIONS = 1500
_RANK = 1e-9  # Of the largest eigenvalue of the scores' correlations.
_BLOCK = 4096

TOO_COARSE = (
    f"the residuals have a pattern that more knots would fit (p < {_LEVEL:g}). Double k=, and see "
    "if the curve changes. Rows that depend on each other, as in a series or in groups, can leave "
    "such a pattern too."
)

SPARSE_KNOTS = (
    "the knots come from all the batch's rows, and the fit's own span under half of their range. "
    "The curve is coarser than it would be alone. Raise k=, or fit such a group by itself."
)


def _finer_margins(smooth: SmoothTerm, inputs: SmoothInputs) -> list[Margin]:
    margins = []
    for margin, x in zip(smooth.margins, inputs.covariates, strict=True):
        distinct = distinct_values(x, margin.period)
        if len(distinct) <= margin.size:  # As it can be in one fit of a batch.
            margins.append(margin)
            continue
        size = round(_FINER[len(smooth.margins)] * margin.size)
        margins.append(margin_through(distinct, min(size, len(distinct)), margin.period))
    return margins


def _statistic(score: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    """A score test's statistic and degrees of freedom."""
    scale = 1 / np.sqrt(np.diagonal(variance) + np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(variance * scale * scale[:, None])
    kept = values > _RANK * values.max()
    return float((((score * scale) @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())


def _p_value(
    smooth: SmoothTerm,
    finer: Sequence[Margin],
    covariates: Sequence[np.ndarray],
    scores: np.ndarray,
    variances: np.ndarray,
) -> float:
    """Of what the finer basis adds to the smooth's own, given each row's score and its variance."""
    # The finer basis all but holds the smooth's own, which is then a change of coordinates.
    within = (
        np.linalg.lstsq(b.values, a.at(b.knots))[0]
        for a, b in zip(smooth.margins, finer, strict=True)
    )
    own = functools.reduce(np.kron, within)
    score, variance = np.zeros(len(own)), np.zeros((len(own), len(own)))
    for rows in np.array_split(np.flatnonzero(scores), len(scores) // _BLOCK + 1):
        if len(rows):
            each = tensor_product(finer, [x[rows] for x in covariates])
            score += scores[rows] @ each
            variance += each.T @ (each * variances[rows, None])
    whole, inner = _statistic(score, variance), _statistic(score @ own, own.T @ variance @ own)
    statistic, df = whole[0] - inner[0], whole[1] - inner[1]
    return float(special.chdtrc(df, statistic)) if df > 0 else 1.0


def too_coarse(model: Model, dataset: Dataset, at: RowPredictors) -> list[str]:
    """The names of the curves for which k is too small, given the fitted predictors."""
    recipe, frame, names = dataset.recipe, dataset.frame, []
    if frame is None or not isinstance(recipe, FormulaRecipe):
        return []
    (_, slopes, bends), weights = derivatives(model, response_of(dataset), at), dataset.row_weights

    @functools.cache
    def refined(factor: Factor) -> tuple[SmoothInputs, list[Margin]]:
        inputs, smooth = recipe.smooth_inputs(factor, frame), recipe.learnt[factor].smooth
        assert smooth is not None
        return inputs, _finer_margins(smooth, inputs)

    for curve in recipe.curves:
        smooth, (inputs, finer) = curve.smooth, refined(curve.factor)
        sizes, limit = [each.size for each in smooth.margins], math.prod(k.size for k in finer)
        by = smooth.multipliers(inputs)[curve.level]
        scores = by * np.nan_to_num(slopes[curve.part])
        information = by**2 * np.maximum(-np.nan_to_num(bends[curve.part, curve.part]), 0)
        if math.prod(sizes) < limit <= _MOST_FUNCTIONS and all(
            _p_value(smooth, finer, inputs.covariates, weights * scores, weights * each) < _LEVEL
            for each in (scores**2, information)
        ):
            names.append(f"{curve.part}: {curve.name} (k={sizes if sizes[1:] else sizes[0]})")
    return names


def coarse_notes(model: Model, dataset: Dataset, at: RowPredictors) -> list[str]:
    """`too_coarse` as a note."""
    names = too_coarse(model, dataset, at)
    return [f"k is too small in {', '.join(names)}: {TOO_COARSE}"] if names else []


def sparsely_knotted(dataset: Dataset) -> list[str]:
    """The names of the smooths whose knots spread far beyond these rows."""
    recipe, frame, names = dataset.recipe, dataset.frame, []
    if frame is None or not isinstance(recipe, FormulaRecipe):
        return []
    for factor, smooth in {each.factor: each.smooth for each in recipe.curves}.items():
        pairs = zip(smooth.margins, recipe.smooth_inputs(factor, frame).covariates, strict=True)
        if any(k.period is None and np.ptp(x) < np.ptp(k.span) / 2 for k, x in pairs):
            names.append(factor.text)
    return names


def basis_notes(fitted: Fitted) -> list[str]:
    """Notes that name the curves whose basis is too coarse."""
    dataset = fitted.dataset
    if not (curves_of(dataset) and reached_maximum(fitted.status)) or isinstance(
        dataset, AbsentRows
    ):
        return []
    notes = coarse_notes(fitted.model, dataset, fitted.predictors())
    if names := sparsely_knotted(dataset):
        notes.append(f"Few knots are left for {', '.join(names)}: {SPARSE_KNOTS}")
    return notes
