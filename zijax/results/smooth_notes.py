"""Whether each smooth's basis is large enough.

Its degrees of freedom do not tell. With many rows they near their limit even if the basis is ample,
and a pattern that is too fine for the basis leaves them at 1. So this is a score test of a basis
with more knots. Its variance comes from the rows' own scores, and so allows for overdispersion.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from zijax.engine.status import reached_maximum
from zijax.frames.dataset import AbsentRows, response_of
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.smooth_bases import Margin, distinct_values, margin_through
from zijax.frames.smooths import SmoothInputs, SmoothTerm, tensor_product
from zijax.results.fitted import Fitted
from zijax.running.rowwise import derivatives

_LEVEL = 1e-3  # Strict, since every curve of every fit is tested.
_FINER = {1: 3.0, 2: 1.8, 3: 1.4, 4: 1.2}  # Times as many knots on each of so many margins.
_MOST_FUNCTIONS = 1500
_RANK = 1e-9  # Of the largest eigenvalue of the scores' correlations.
_BLOCK = 4096


def _finer_margins(smooth: SmoothTerm, inputs: SmoothInputs) -> list[Margin]:
    margins = []
    for margin, x in zip(smooth.margins, inputs.covariates, strict=True):
        distinct = distinct_values(x, margin.period)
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
    weights: np.ndarray,
) -> float:
    """Of what the finer basis adds to the smooth's own, given each row's score."""
    # The finer basis all but holds the smooth's own, which is then a change of coordinates.
    within = (
        np.linalg.solve(b.values, a.at(b.knots)) for a, b in zip(smooth.margins, finer, strict=True)
    )
    own = functools.reduce(np.kron, within)
    score, variance = np.zeros(len(own)), np.zeros((len(own), len(own)))
    for rows in np.array_split(np.flatnonzero(scores), len(scores) // _BLOCK + 1):
        if len(rows):
            each = tensor_product(finer, [x[rows] for x in covariates]) * scores[rows, None]
            score += weights[rows] @ each
            variance += each.T @ (each * weights[rows, None])
    whole, inner = _statistic(score, variance), _statistic(score @ own, own.T @ variance @ own)
    statistic, df = whole[0] - inner[0], whole[1] - inner[1]
    return float(special.chdtrc(df, statistic)) if df > 0 else 1.0


def basis_notes(fitted: Fitted) -> list[str]:
    """A note that names the curves for which k is too small."""
    dataset, recipe = fitted.dataset, fitted.dataset.recipe
    if not (isinstance(recipe, FormulaRecipe) and recipe.curves and reached_maximum(fitted.status)):
        return []
    if isinstance(dataset, AbsentRows) or (frame := dataset.frame) is None:
        return []
    scores, names = derivatives(fitted.model, response_of(dataset), fitted.predictors())[1], []
    inputs_of = functools.cache(lambda factor: recipe.smooth_inputs(factor, frame))
    for curve in recipe.curves:
        smooth, inputs = curve.smooth, inputs_of(curve.factor)
        finer = _finer_margins(smooth, inputs)
        own = np.nan_to_num(scores[curve.part]) * smooth.multipliers(inputs)[curve.level]
        size, limit = (np.prod([k.size for k in each]) for each in (smooth.margins, finer))
        if size < limit <= _MOST_FUNCTIONS and (
            _p_value(smooth, finer, inputs.covariates, own, dataset.row_weights) < _LEVEL
        ):
            sizes = [each.size for each in smooth.margins]
            names.append(f"{curve.part}: {curve.name} (k={sizes if sizes[1:] else sizes[0]})")
    if not names:
        return []
    return [
        f"k is too small in {', '.join(names)}: the residuals have a pattern that more knots would "
        f"fit (p < {_LEVEL:g}). Double k=, and see if the curve changes. Rows that depend on each "
        "other, as in a series or in groups, can leave such a pattern too."
    ]
