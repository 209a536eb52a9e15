"""A normal QQ plot of randomised quantile residuals."""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from zijax.errors import InputError
from zijax.frames.dataset import response_of
from zijax.inference.diagnostics import undetermined_tails
from zijax.inference.results import covariance_of, point_estimated
from zijax.plots.canvas import GUIDE, NO_ROWS, axes_or_new, response_column
from zijax.results.fit_result import FitResult
from zijax.results.residuals import Tails, residual_groups, residual_predictors, tails
from zijax.results.seeds import Seed
from zijax.results.wald import normal_quantile
from zijax.studies.lettering import write

_MOST_DRAWS = 2_000_000
_MOST_POINTS = 2000


def _thinned(quantiles: np.ndarray) -> np.ndarray:
    """Positions evenly spaced along sorted quantiles, which keeps every point in the tails."""
    if len(quantiles) <= _MOST_POINTS:
        return np.arange(len(quantiles))
    return np.unique(
        np.searchsorted(quantiles, np.linspace(quantiles[0], quantiles[-1], _MOST_POINTS))
    )


def qq(
    fit: FitResult,
    *,
    seed: Seed = None,
    alpha: float = 0.05,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Randomised quantile residuals against normal quantiles, with a pointwise band.

    A residual is Φ⁻¹(u), for u drawn uniformly between P(Y < y) and P(Y ≤ y), so under the model
    the points follow the diagonal. With over 2,000 observations the middle is thinned. Any group
    effects are drawn from their distribution given the responses, as `inference.residuals` does.

    Args:
        fit: The result of `fit` or `fit_arrays`. A row of frequency w gives w residuals.
        seed: Fixes the draws: an integer, a NumPy generator or a JAX key.
        alpha: One less the level of the band, which takes the estimates as known.
        response: Which response to draw, if there are several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> ax = zj.plots.qq(fit, seed=0)
        >>> ax.figure.savefig("qq.png")
    """
    fitted = point_estimated(fit)
    normal_quantile(alpha)
    column, _ = response_column(fitted.model, fitted.dataset, response)
    kept = ~undetermined_tails(fitted, "is left out of the plot")
    if not kept.any():
        raise InputError(NO_ROWS)
    weights = fitted.dataset.row_weights[kept]
    if covariance_of(fit).sampling:
        copies, size = np.ones(len(weights), np.intp), weights.sum() ** 2 / (weights**2).sum()
    else:
        copies = np.ceil(weights * min(1, _MOST_DRAWS / weights.sum())).astype(np.intp)
        size = min(weights.sum(), copies.sum())
    at = residual_predictors(fitted, residual_groups(fitted, "quantile", None), seed)
    found = tails(fitted.model, response_of(fitted.dataset), at)
    values = Tails(*(np.repeat(each[column][kept], copies) for each in found)).randomised(seed)
    order = np.argsort(values)
    shares = np.repeat(weights / copies / weights.sum(), copies)[order]
    levels = np.clip(np.cumsum(shares) - shares / 2, 1e-15, 1 - 1e-15)
    shown = _thinned(special.ndtri(levels))
    x, rank = special.ndtri(levels[shown]), levels[shown] * size + 0.5
    # An order statistic of uniform draws has a beta distribution.
    band = [special.betaincinv(rank, size + 1 - rank, tail) for tail in (alpha / 2, 1 - alpha / 2)]

    ax, label = axes_or_new(ax), f"{100 * (1 - alpha):g}% pointwise band"
    ax.fill_between(x, *special.ndtri(band), color="0.88", linewidth=0, label=label)
    ax.plot(x, values[order][shown], "o", markersize=2.5, label="residuals")
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")
    write(ax.set_title(""), fitted.model.name)
    ax.legend(loc="upper left", frameon=False)
    return ax
