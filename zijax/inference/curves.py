"""Smooths and the learned type as tables, with their bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zijax.errors import InputError
from zijax.frames.smooth_terms import Curve
from zijax.inference.delta import errors_from_gradients
from zijax.inference.results import estimated
from zijax.inference.scenarios import altered
from zijax.inflation.learned import Learned
from zijax.models.base import Model
from zijax.results.base import ModelResult
from zijax.results.fit_result import FitResult
from zijax.results.learned_type import base_log_odds, learned_type_of, omega_design
from zijax.results.smooth_aliases import absorbed_curves, arbitrary_directions, without_arbitrary
from zijax.results.smooth_curves import chosen_curves, curve_grid
from zijax.results.wald import interval, normal_quantile
from zijax.running.smooth_penalties import columns_of_curve

_POINTS = 200


def _over_all_parameters(fit: FitResult, matrix: np.ndarray) -> np.ndarray:
    """With zeros for any variance parameters."""
    return np.pad(matrix, ((0, 0), (0, len(fit._fitted.coefficients) - matrix.shape[1])))


def estimates_of(fit: Any) -> Any:
    """The `Fitted` or the `Posterior` inside a result. This layer cannot import the second."""
    return fit._posterior if hasattr(fit, "_posterior") else estimated(fit, wide=True)


def _credible_band(
    posterior: Any, design: np.ndarray, offset: np.ndarray, alpha: float
) -> dict[str, np.ndarray]:
    """As `interval`, from the draws of a linear function of the coefficients."""
    normal_quantile(alpha)
    draws = posterior.flat[:, : design.shape[1]].T
    means, errors, limits = design @ draws.mean(axis=1) + offset, [], []
    for rows in np.array_split(design, -(-len(design) // _POINTS)):
        errors.append((values := rows @ draws).std(axis=1, ddof=1))
        limits.append(np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=1))
    lower, upper = np.hstack(limits) + offset
    return {"estimate": means, "std_error": np.concatenate(errors), "lower": lower, "upper": upper}


def curve_band(fit: ModelResult, curve: Curve, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One curve's grid, and its values there with their intervals."""
    grid = curve_grid(fitted := estimates_of(fit), curve)
    if not isinstance(fit, FitResult):
        level = fitted.flat[:, : len(grid.average)].mean(axis=0) @ grid.average
        band = _credible_band(fitted, grid.design + grid.average, -level, alpha)
        return grid.points, pd.DataFrame(band)
    design, average = (_over_all_parameters(fit, k) for k in (grid.design, grid.average[None]))
    columns = columns_of_curve(fitted.dataset, curve)
    design[:, columns] @= without_arbitrary(curve, arbitrary_directions(fitted, curve))
    if fitted.covariance.determines(lambda root: ((average @ root) ** 2).sum()):
        gradient = design + average
    else:
        gradient = design
    estimate = design @ fitted.coefficients + (np.nan if curve in absorbed_curves(fitted) else 0)
    error = errors_from_gradients(fit, estimate, gradient)
    return grid.points, pd.DataFrame(interval(estimate, error, alpha))


def smooth_curve(
    fit: ModelResult, term: str | None = None, *, part: str | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """What a smooth adds to its predictor, over the range of its covariates, with a band.

    The band is pointwise. It allows for the bias of smoothing, for the choice of smoothness, and
    for the uncertain level of the predictor, about which the curve is centred (Marra and Wood,
    2012). Its coverage is near the nominal on average along the curve. For a posterior, the
    columns are its mean, standard deviation and equal-tailed interval.

    Args:
        fit: The result of `fit` or `fit_bayes`, with a smooth.
        term: The smooth as the formula has it, such as `"s(age)"`. By default the first.
        part: Which part, if several have that smooth. By default the first.
        alpha: One less the level of the band.

    Returns:
        A frame with the columns `estimate`, `std_error`, `lower` and `upper`. Its index holds the
        covariates, after the `level` of any factor in `by=`.

    Raises:
        InputError: The model has no smooths, or not the one that is named.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + np.sin(3 * x)))}
        >>> fit = zj.fit("y ~ s(x)", data, inflation="none")
        >>> band = zj.inference.smooth_curve(fit, "s(x)")
        >>> round(float(np.corrcoef(band["estimate"], np.sin(3 * band.index))[0, 1]), 1)
        1.0
    """
    tables = []
    for curve in chosen_curves(estimates_of(fit).dataset, term, part):
        points, table = curve_band(fit, curve, alpha)
        if coding := curve.smooth.coding:
            points.insert(0, "level", [coding.levels[curve.level]] * len(points), True)
        index = pd.MultiIndex.from_frame(points)
        tables.append(table.set_axis(index if index.nlevels > 1 else index.get_level_values(0)))
    return pd.concat(tables)


def require_learned(model: Model) -> Learned:
    """A model's learned type."""
    if (inflation := learned_type_of(model)) is None:
        raise InputError(f'This needs one response and inflation="learned", not {model.name!r}.')
    return inflation


def type_curve(
    fit: ModelResult, *, at: Mapping[str, Any] | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """A learned type's ω, over the fitted rows' range of π₀, with a pointwise band.

    ω = logit π̃₀ − logit π₀ is the shift in the log-odds of a zero. It is flat for the
    multiplicative type, and falls with a slope of 1 in logit π₀ for the hurdle.

    Args:
        fit: The result of `fit` or `fit_bayes`, with `inflation="learned"`.
        at: Values of the covariates of the zero part, which shifts the whole curve, or of τ. By
            default each term is at its average, and any group effects are 0.
        alpha: One less the level of the band.

    Returns:
        A frame indexed by `base_log_odds`, which is logit π₀. Its columns are `base_prob_zero`
        (π₀), `prob_zero` (π̃₀), and for ω the `estimate`, `std_error`, `lower` and `upper`.

    Raises:
        InputError: The fit's type is not learned.

    Examples:
        A mixture's chance of a zero falls to that of an extra one, here 0.3:

        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 3000)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(3000) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="learned")
        >>> zj.inference.type_curve(fit)["prob_zero"].iloc[[0, -1]].round(1).tolist()
        [0.3, 0.6]
    """
    fitted = estimates_of(fit)
    inflation, rows = require_learned(fitted.model), altered(fitted.dataset, at)
    seen = base_log_odds(fitted.model, fitted.predictors())
    log_odds = np.unique(np.linspace(seen.min(), seen.max(), _POINTS))
    design, offset = omega_design(inflation, rows, log_odds)
    if isinstance(fit, FitResult):
        design = _over_all_parameters(fit, design)
        omega = design @ fitted.coefficients + offset
        band = interval(omega, errors_from_gradients(fit, omega, design), alpha)
    else:
        band = _credible_band(fitted, design, offset, alpha)
    chances = {
        "base_prob_zero": special.expit(log_odds),
        "prob_zero": special.expit(log_odds + band["estimate"]),
    }
    return pd.DataFrame(chances | band, pd.Index(log_odds, name="base_log_odds"))
