"""A smooth, as a curve with its band or as a surface."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from zijax.errors import InputError
from zijax.frames.dataset import AbsentRows, Dataset
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.smooth_terms import Curve
from zijax.inference.curves import curve_band
from zijax.plots.canvas import GUIDE, axes_or_new, model_and_rows
from zijax.results.fit_result import FitResult
from zijax.results.smooth_curves import chosen_curves
from zijax.results.wald import normal_quantile
from zijax.studies.lettering import artist_label, write, write_entries

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_MOST_CURVES, _MOST_MARKS = 10, 1000
_BAND = ("estimate", "lower", "upper")


def _marks(dataset: Dataset, curve: Curve) -> np.ndarray:
    """(points, covariates): where a curve's rows lie, if they are at hand."""
    if isinstance(dataset, AbsentRows) or dataset.frame is None:
        return np.empty((0, len(curve.smooth.margins)))
    assert isinstance(dataset.recipe, FormulaRecipe)
    inputs = dataset.recipe.smooth_inputs(curve.factor, dataset.frame)
    points = np.column_stack(inputs.covariates)[curve.smooth.multipliers(inputs)[curve.level] != 0]
    for column, margin in zip(points.T, curve.smooth.margins, strict=True):
        if margin.period is not None:
            column[:] = margin.span[0] + (column - margin.span[0]) % margin.period
    points = np.unique(points, axis=0)
    if len(points) <= _MOST_MARKS:
        return points
    spread = np.linspace(0, len(points) - 1, _MOST_MARKS).astype(int)
    return points[np.r_[spread, points.argmin(axis=0), points.argmax(axis=0)]]


def _draw_curves(ax: Axes, fit: Any, dataset: Dataset, curves: list[Curve], alpha: float) -> None:
    coding, interval = curves[0].smooth.coding, f"{100 * (1 - alpha):g}% band"
    levels = [coding.levels[each.level] for each in curves] if coding else []
    for number, curve in enumerate(curves):
        (points, band), colour = curve_band(fit, curve, alpha), f"C{number}"
        x, label = points.iloc[:, 0], artist_label(levels[number]) if levels else "estimate"
        ax.plot(x, band["estimate"], color=colour, label=label)
        style = {
            "color": colour,
            "alpha": 0.25,
            "linewidth": 0,
            "label": None if levels else interval,
        }
        ax.fill_between(x, band["lower"], band["upper"], **style)
        rug = {"transform": ax.get_xaxis_transform(), "color": colour, "linewidth": 0.5}
        ax.vlines(_marks(dataset, curve)[:, 0], 0.02 * number, 0.02 * (number + 1), **rug)
        write(ax.set_xlabel(""), points.columns[0])
    ax.axhline(0, **GUIDE)
    write(ax.set_ylabel(""), f"Effect on the {curves[0].part} predictor")
    write_entries(ax.legend(fontsize="small", title=f"{interval}s" if levels else None), levels)


def _draw_surface(ax: Axes, fit: Any, dataset: Dataset, curve: Curve, alpha: float) -> str:
    """Gives the rest of the title, with the values at which any further covariates are held."""
    points, band = curve_band(fit, curve, alpha)
    if np.isnan(band["estimate"].to_numpy()).all():
        raise InputError(f"The data say nothing about {curve.name}, so there is nothing to draw.")
    middles = points.iloc[len(points) // 2, 2:]
    shown = (points.iloc[:, 2:] == middles).all(axis=1).to_numpy()
    side = round(shown.sum() ** 0.5)
    x, y, estimate, lower, upper = (
        each.to_numpy()[shown].reshape(side, side)
        for each in (points.iloc[:, 0], points.iloc[:, 1], *(band[k] for k in _BAND))
    )
    reach = np.abs(estimate).max() or 1
    filled = ax.contourf(x, y, estimate, levels=14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    write(
        ax.figure.colorbar(filled, ax=ax).ax.set_ylabel(""), f"Effect on the {curve.part} predictor"
    )
    clear = np.nan_to_num(np.maximum(lower, -upper), nan=-1)
    if clear.min() < 0:
        ax.contourf(x, y, clear, levels=[2 * clear.min(), 0], colors="none", hatches=["//"])
    ax.plot(*_marks(dataset, curve)[:, :2].T, ".", color="0.2", markersize=1.5)
    write(ax.set_xlabel(""), points.columns[0])
    write(ax.set_ylabel(""), points.columns[1])
    held = "".join(f", {name} = {value:.3g}" for name, value in middles.items())
    return f"{held}; hatched where the {100 * (1 - alpha):g}% band holds 0"


def smooth(
    fit: "FitResult | BayesResult",
    term: str | None = None,
    *,
    part: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """What one smooth adds to its predictor, with the band of `inference.smooth_curve`.

    Marks show where the fitted rows lie. The levels of a factor in `by=` share the axes. A surface
    is drawn in its first two covariates, with any others at the middle of their range.

    Args:
        fit: The result of `fit` or `fit_bayes`, with a smooth.
        term: The smooth as the formula has it, such as `"s(age)"`, or one level's, such as
            `"s(age, by=sex)[f]"`. By default the first.
        part: Which part, if several have that smooth. By default the first.
        alpha: One less the level of the band.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The model has no such smooth, or it has over 10 curves or several surfaces.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + np.sin(3 * x)))}
        >>> ax = zj.plots.smooth(zj.fit("y ~ s(x)", data, inflation="none"))
        >>> ax.figure.savefig("smooth.png")
    """
    dataset = model_and_rows(fit)[1]
    normal_quantile(alpha)
    first, *others = curves = chosen_curves(dataset, term, part)
    is_surface = len(first.smooth.margins) > 1
    if len(curves) > (1 if is_surface else _MOST_CURVES):
        raise InputError(
            f"{first.factor.text} has {len(curves):,} levels, which is too many for one plot. Name "
            f"one, as in term={first.name!r}."
        )
    ax, title = axes_or_new(ax), f"{first.part}: {first.factor.text if others else first.name}"
    if is_surface:
        title += _draw_surface(ax, fit, dataset, first, alpha)
    else:
        _draw_curves(ax, fit, dataset, curves, alpha)
    write(ax.set_title("", fontsize="medium"), title)
    return ax
