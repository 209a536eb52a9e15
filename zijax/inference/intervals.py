"""Confidence intervals for predictions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from zijax.errors import InputError
from zijax.families.base import Predictors, Values
from zijax.frames import Dataset
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.limits import check_size
from zijax.frames.tables import Frame
from zijax.inference import delta, rowwise
from zijax.inference.results import point_estimated
from zijax.models.base import Model
from zijax.results import prediction
from zijax.results.averaging import probabilities
from zijax.results.fit_result import FitResult
from zijax.results.fitted import Fitted
from zijax.results.group_errors import conditional_covariances
from zijax.results.group_predictors import (
    Moments,
    chosen_groups,
    moves_under,
    pairs_in,
    predictors_under,
)
from zijax.results.labels import kept_values, label_rows
from zijax.results.prediction import Prediction
from zijax.results.quantiles import chances_beside, quantiles
from zijax.results.wald import interval, normal_quantile
from zijax.running.rowwise import over_rows

_CELLS_AT_ONCE = 1 << 19
_STEP = 1e-4  # Of a predictor, for a difference.
# Nearer to 1, that step changes a cdf by less than its rounding, and a slope would be only noise.
_SUREST = 1 - 1e-10
_COPIES = 5  # The slopes in each predictor are held beside the table and its copies.


def _probability_slopes(model: Model, counts: Values, at: Predictors) -> tuple[Values, Values]:
    return rowwise.with_slopes(model, lambda at: probabilities(model, counts, at), at)


def _slopes(model: Model, which: str, columns: Any, at: Moments) -> np.ndarray:
    """(rows, columns, k): the derivatives of a prediction in the predictors."""
    if which == "linear":
        count = len(model.parts)
        return np.broadcast_to(np.eye(count), (len(at[model.parts[0]]), count, count))
    counts = np.array(list(columns), float) if which == "prob" else None
    if pairs_in(at):
        return rowwise.average_with_slopes(model, which, counts, at)[1]
    if counts is not None:
        largest = max(1, _CELLS_AT_ONCE // len(columns))
        return over_rows(_probability_slopes, model, counts, rows=at, largest=largest)[1]
    return over_rows(rowwise.quantity_with_slopes, model, which, rows=at)[1]


def _cdf_slopes(fitted: Fitted, q: np.ndarray, estimate: np.ndarray, at: Moments) -> np.ndarray:
    """`_slopes` for the logit of the cdf, on whichever side of each quantile it is nearer to q.

    They are central differences, since not every cdf has derivatives in JAX.
    """
    model, units = fitted.model, fitted.trail.units
    found = estimate.reshape(len(estimate), q.size, estimate.shape[1] // q.size)

    def logits(at: Moments) -> np.ndarray:
        return special.logit(np.clip(chances_beside(model, found, at), 1e-300, _SUREST))

    def slope(key: Any) -> np.ndarray:
        # A covariance moves only upwards, since it may be at the end of its range.
        step = _STEP * np.prod([units.get(part, 1.0) for part in np.atleast_1d(key)])
        back = step if key in model.parts else 0
        up, down = (logits(at | {key: at[key] + each}) for each in (step, -back))
        return np.choose(side, up - down).reshape(estimate.shape) / (step + back)

    misses = np.abs(logits(at) - special.logit(q.reshape(-1, 1)))
    side = (misses[1] <= misses[0]).astype(np.intp)
    return np.dstack([slope(key) for key in (*model.parts, *pairs_in(at))])


def _predictor_covariances(fit: FitResult, rows: Dataset, groups: str) -> np.ndarray:
    """(rows, k, k), along the directions that the data determine."""
    fitted, count = fit._fitted, len(fit._fitted.model.parts)
    if not fitted.dataset.is_wide:
        moves = moves_under(fitted, rows, groups, fitted.covariance.limit_root)
        has_effects = groups == "fitted" and bool(rows.groups)
        own = conditional_covariances(fitted, rows) if has_effects else 0.0
        return rowwise.row_products(np.stack(list(moves.values()))) + own

    def variance(blend: np.ndarray) -> np.ndarray:
        gradients = rowwise.sparse_gradients(rows, np.tile(blend, (rows.size, 1)))
        return delta.variances_from_gradients(fit, gradients, "quantile")[0]

    axes = np.eye(count)
    return np.array([[variance(a + b) - variance(a - b) for a in axes] for b in axes]).T / 4


def _quantile_limits(
    model: Model, q: np.ndarray, at: Moments, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at the predictors plus and less some (rows, columns, k) moves, in order."""
    found, width = np.empty((2, *moves.shape[:2])), moves.shape[1] // q.size
    for side, column in np.ndindex(2, moves.shape[1]):
        pairs = zip((*model.parts, *pairs_in(at)), moves[:, column].T, strict=True)
        moved = at | {key: at[key] + (-1) ** side * move for key, move in pairs}
        level = q.ravel()[[column // width]]
        found[side, :, column] = quantiles(model, level, moved)[:, 0, column % width]
    return found.min(axis=0), found.max(axis=0)


def predict_interval(
    fit: FitResult,
    data: Frame | None = None,
    which: str = "mean",
    *,
    alpha: float = 0.05,
    counts: ArrayLike | None = None,
    q: ArrayLike | None = None,
    groups: str = "fitted",
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
) -> pd.DataFrame:
    """`fit.predict`, with a standard error and a confidence interval of level 1 − alpha.

    By the delta method, with V the fit's own covariance and g the prediction's gradient in the
    coefficients, the standard error is √(gᵀVg). Probabilities get their interval on the logit
    scale, and positive quantities on the log scale, so that it stays within their range. It is an
    interval for the predicted quantity; for new responses, predict two values of `"quantile"`.

    Args:
        fit: The result of `fit` or `fit_arrays`.
        data: New rows: a frame, or for a fit to arrays a dict of designs by part. By default the
            fitted rows.
        which: `"mean"` (ρμ), `"variance"`, `"base_mean"` (μ), `"prob_zero"` (π̃₀),
            `"base_prob_zero"` (π₀), `"omega"` (ω), `"kappa"` (e^ω − 1), `"rho"` (ρ), `"linear"` (a
            column for each predictor), `"prob"` (a column for each of `counts`), `"positive_mean"`
            (E[Y | Y > 0]) or `"quantile"` (a column for each of `q`). Some models have quantities
            of their own.
        alpha: One less the level of the intervals.
        counts: For `"prob"`, the values of the response. By default 0 to the largest fitted count.
        q: For `"quantile"`, a probability or a list of them. The limits are the quantiles at the
            ends of the Wald interval along which the cdf changes most, so those of a count are
            whole. The standard error is their distance over twice the normal quantile.
        groups: For a fit with group terms: the `"fitted"` levels' own effects; `"zero"` effects; or
            the `"average"` over the effects' distribution, which is that of the whole population.
            The first adds the effects' own uncertainty, and the last that of the variance
            parameters.
        offset: The offset of the new rows, or a mapping by part. It is needed if the fit's was an
            array; a column's name or a number is remembered.
        exposure: Likewise their exposure.
        trials: Likewise their numbers of trials.
        variance_weights: Likewise their variance weights.

    Returns:
        A frame under the rows' own index, with the columns `estimate`, `std_error`, `lower` and
        `upper`. Where `predict` gives several columns, each of the four holds them all.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> print(zj.inference.predict_interval(fit, {"x": [-1, 1]}, "prob_zero").round(2))
           estimate  std_error  lower  upper
        0      0.56       0.02   0.51   0.61
        1      0.33       0.02   0.28   0.38
    """
    fitted = point_estimated(fit)
    groups, extras = chosen_groups(fitted, groups), {"offset": offset, "exposure": exposure}
    prediction.check_which(which)
    if which == "log_likelihood":
        raise InputError("The log-likelihood has no interval. fit.predict gives its values.")
    groups = "zero" if (groups, which) == ("average", "linear") else groups
    rows = prediction.rows_to_predict(
        fitted, data, None, groups, trials=trials, variance_weights=variance_weights, **extras
    )
    asked = Prediction.asked_of(fitted, rows.size, which, counts, q)
    new = rows is not fitted.dataset
    if asked.cells > 1:
        cells = 4 * len(rows.kept) * asked.cells
        check_size(cells, "The table of intervals", "Ask for fewer columns.", copies=_COPIES)
    predicted = asked.labelled(prediction.predicted_values(fitted, rows, asked, groups), rows)
    table = pd.DataFrame(predicted)
    estimate = kept_values(table, rows, new=new)
    at = predictors_under(fitted, rows, groups)
    if asked.q is None:
        slopes = _slopes(fitted.model, which, table.columns, at)
    else:
        slopes = _cdf_slopes(fitted, asked.q, estimate, at)

    def variance_given(covariances: np.ndarray) -> np.ndarray:
        return ((slopes @ covariances) * slopes).sum(axis=2)

    def variance_under(root: np.ndarray) -> np.ndarray:
        designs = np.stack(list(moves_under(fitted, rows, groups, root).values()))
        return variance_given(rowwise.row_products(designs))

    has_effects = groups == "fitted" and bool(rows.groups)
    from_effects = variance_given(conditional_covariances(fitted, rows)) if has_effects else 0.0
    if fitted.dataset.is_wide:
        gradients = (rowwise.sparse_gradients(rows, each) for each in slopes.swapaxes(0, 1))
        found = [delta.variances_from_gradients(fit, each, which) for each in gradients]
        error = delta.valid_errors(fit, estimate, *map(np.column_stack, zip(*found, strict=True)))
    else:
        error = delta.standard_errors(fit, estimate, variance_under, which, from_effects)
    link = delta.link_for(
        fitted.model, which, None if rows.trials is None else rows.trials[:, None]
    )
    if asked.q is None:
        columns = interval(estimate, error, alpha, link)
    else:
        # Of the moves of so many standard errors, this one changes the cdf most.
        width, along = normal_quantile(alpha), slopes @ _predictor_covariances(fit, rows, groups)
        moves = along * (width / np.where(error == 0, np.inf, error))[..., None]
        lower, upper = _quantile_limits(fitted.model, asked.q, at, moves)
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        error = (upper - lower) / (2 * width)
        columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    labels = list(columns)
    if isinstance(predicted, pd.DataFrame):
        levels = table.columns.to_frame().to_numpy().tolist()
        labels = pd.MultiIndex.from_tuples([(name, *each) for name in columns for each in levels])
    values = np.column_stack(list(columns.values()))
    certain = np.broadcast_to(asked.unexposed, table.shape[1])
    unexposed = np.concatenate([certain, np.where(np.isnan(certain), np.nan, 0), certain, certain])
    return pd.DataFrame(label_rows(values, rows, unexposed, new=new, columns=labels))
