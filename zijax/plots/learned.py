"""A learned type, over the named ones and the observed zeros."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from scipy import optimize, special

from zijax.frames.dataset import Dataset
from zijax.frames.limits import checked_count
from zijax.inference.curves import estimates_of, require_learned, type_curve
from zijax.models.resolve import make_model
from zijax.plots.canvas import axes_or_new, label_zero_axes, model_and_rows, on_scale
from zijax.plots.curves import NAMED_TYPES, STYLES, chance_of_zero
from zijax.plots.zeros import bin_codes, draw_rates, observed_rates, on_one_curve
from zijax.results.fit_result import FitResult
from zijax.results.learned_type import base_log_odds
from zijax.results.wald import normal_quantile
from zijax.running.rowwise import quantity
from zijax.studies.lettering import write

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_POINTS = 200
_REACH = 30.0  # Of logit π₀. Beyond it, π₀ is too near 0 or 1 to be a probability.


def _nearest(name: str, base: np.ndarray, chance: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """On a grid of π₀, the member of a named type that best fits some chances of a zero."""
    model = make_model("poisson", name)

    def divergence(gamma: float) -> float:
        own = np.clip(chance_of_zero(model, base, np.asarray(gamma)), 1e-300, 1 - 1e-16)
        return -np.mean(special.xlogy(chance, own) + special.xlog1py(1 - chance, -own))

    best = optimize.minimize_scalar(divergence, bounds=(-_REACH, _REACH), method="bounded")
    return chance_of_zero(model, grid, np.asarray(best.x))  # pyright: ignore[reportAttributeAccessIssue]


def _rates(
    fit: Any, dataset: Dataset, base: np.ndarray, chances: np.ndarray, bins: int, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean π₀ and rate of zeros. `chances` has each row's π̃₀, and the curve's."""
    weights = dataset.row_weights
    codes = bin_codes(base, weights, np.zeros(len(base), np.intp), bins)
    totals = np.bincount(codes, weights)
    centres, fitted, on_curve = (np.bincount(codes, weights * k) / totals for k in (base, *chances))
    rates = observed_rates(fit, dataset, codes, alpha)
    if on_one_curve(dataset, np.arange(len(base))):
        return centres, rates
    shift = special.logit(on_curve) - special.logit(fitted)
    return centres, special.expit(special.logit(rates.clip(0, 1)) + shift[:, None])


def learned_type(
    fit: "FitResult | BayesResult",
    *,
    scale: str = "probability",
    bins: int = 15,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A learned type's π̃₀ against π₀ with its band, the named types, and the observed zeros.

    Each named type has the γ that brings it nearest to the learned curve over the fitted rows. One
    that leaves the band does not describe the data. The curve is at the average of any covariates
    of the zero part, and the observed rates are adjusted to that average. With group terms the
    rates are left out, since the fitted effects follow them.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_bayes`, with `inflation="learned"`.
        scale: `"probability"` or `"logit"`.
        bins: The most bins of π₀ for the observed rates, which have Wilson intervals.
        alpha: One less the level of the band and the intervals.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The fit's type is not learned.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 3000)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(3000) < 0.7)}
        >>> ax = zj.plots.learned_type(zj.fit("y ~ x", data, inflation="learned"))
        >>> ax.figure.savefig("learned.png")
    """
    model, dataset = model_and_rows(fit)
    require_learned(model)
    bins, level = checked_count(bins, 1, "bins="), f"{100 * (1 - alpha):g}%"
    normal_quantile(alpha)
    at, band = estimates_of(fit).predictors(), type_curve(fit, alpha=alpha)
    seen, log_odds = base_log_odds(model, at), band.index.to_numpy()
    middle, lower, upper = (log_odds + band[k].to_numpy() for k in ("estimate", "lower", "upper"))
    base, grid = (special.expit(each.clip(-_REACH, _REACH)) for each in (seen, log_odds))
    on_curve = special.expit(np.interp(seen, log_odds, middle))

    def shown(logits: np.ndarray) -> np.ndarray:
        return logits if scale == "logit" else on_scale(special.expit(logits), scale)

    x, ax = shown(log_odds), axes_or_new(ax)
    ax.fill_between(x, shown(lower), shown(upper), color="C0", alpha=0.25, linewidth=0)
    ax.plot(x, shown(middle), color="C0", linewidth=2, label=f"learned, {level} band", zorder=3)
    typical = np.argsort(seen)[np.linspace(0, len(seen) - 1, _POINTS).astype(int)]
    within = np.abs(log_odds) < _REACH
    for number, (name, style) in enumerate(zip(NAMED_TYPES, STYLES, strict=True), 1):
        chance = on_scale(_nearest(name, base[typical], on_curve[typical], grid), scale)
        ax.plot(
            x[within], chance[within], color=f"C{number}", linestyle=style, linewidth=1, label=name
        )
    if not dataset.groups:
        chances = np.array([quantity(model, "prob_zero", at), on_curve])
        centres, rates = _rates(fit, dataset, special.expit(seen), chances, bins, alpha)
        draw_rates(ax, on_scale(centres, scale), rates, scale, "black")
        ax.errorbar([], [], [], fmt="o", color="black", markersize=4, label="observed")
    label_zero_axes(ax, scale)
    write(ax.set_title(""), model.name)
    ax.legend(fontsize="small")
    return ax
