"""A prediction against a covariate, with its band."""

import textwrap
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike

from zijax.errors import InputError
from zijax.frames import Dataset
from zijax.frames.extras import Offsets, RowValues
from zijax.frames.tables import Table
from zijax.inference import grids
from zijax.inference.intervals import predict_interval
from zijax.inference.posterior_averages import draw_columns
from zijax.inference.scenarios import numbers_in, require_used
from zijax.plots.canvas import NO_ROWS, axes_or_new, model_and_rows
from zijax.results.fit_result import FitResult
from zijax.results.prediction import check_which
from zijax.results.wald import normal_quantile
from zijax.studies.lettering import artist_label, write, write_entries

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_POINTS, _MOST_LINES, _MOST_LEVELS, _MOST_MARKS = 100, 10, 60, 1000
_LETTERS_ACROSS = 50  # That fit side by side under axes of the usual size.
_STYLES = ("-", "--", ":", "-.")
_MARKERS = "os^D"


def _is_factor(dataset: Dataset, name: str) -> bool:
    return len(grids.usual_values(dataset, name)) > 1 or name in dataset.recipe.levels


def _spread_over(dataset: Dataset, name: str, *, as_axis: bool) -> list[Any]:
    """A column's levels. Or points over its range for an axis, or else its three quartiles."""
    if _is_factor(dataset, name):
        return list(grids.usual_values(dataset, name))
    column = Table(dataset.frame)[name]
    column = column if column.dtype.kind in "mM" else pd.Series(numbers_in(dataset, name))
    if not as_axis:
        return list(dict.fromkeys(column.quantile([0.25, 0.5, 0.75], interpolation="nearest")))
    points = pd.Series([column.min(), column.max()]).quantile(np.linspace(0, 1, _POINTS))
    is_trials = name == grids.formula_of(dataset, "").extras.arguments.get("trials=")
    return list(dict.fromkeys(points.round() if is_trials else points))


def _held_value(dataset: Dataset, name: str) -> Any:
    """A factor's commonest level, or a number's mean."""
    if not _is_factor(dataset, name):
        return grids.usual_values(dataset, name)[0]
    codes, levels = pd.factorize(Table(dataset.frame)[name], sort=True)
    return levels[int(np.bincount(codes, dataset.weights).argmax())]


def _values(dataset: Dataset, x: str, by: str | None, at: Any, groups: str) -> dict[str, list[Any]]:
    """Every column's values: first those of any lines, then those of the axis, then the rest."""
    recipe, regroup = grids.formula_of(dataset, "This plot"), groups == "fitted"
    given, drawn = grids.given_values(dataset, at, regroup=regroup), [x] if by is None else [by, x]
    if not all(isinstance(name, str) for name in drawn) or by == x:
        raise InputError("x and by= each take the name of one column, and not the same one.")
    values = {}
    for name in drawn:
        require_used(recipe, name, regroup=regroup)
        values[name] = given.get(name) or _spread_over(dataset, name, as_axis=name == x)
    for name in grids.columns_needed(recipe, [*drawn, *given], regroup=regroup):
        if name not in drawn:
            values[name] = given.get(name) or [_held_value(dataset, name)]
            if len(values[name]) > 1:
                raise InputError(f"at= gives {name!r} several values. Draw them with by={name!r}.")
    if _is_factor(dataset, x) and len(values[x]) > _MOST_LEVELS:
        raise InputError(f"{x!r} has over {_MOST_LEVELS} levels to draw. Choose some with at=.")
    return values


def _band(
    fit: Any, rows: pd.DataFrame, which: str, alpha: float, options: dict[str, Any]
) -> tuple[list[Any], np.ndarray]:
    """The names of a prediction's columns, and (3, rows, columns): its estimate and limits."""
    if isinstance(fit, FitResult):
        table = predict_interval(fit, rows, which, alpha=alpha, **options)
        estimate, limits = pd.DataFrame(table["estimate"]), [table["lower"], table["upper"]]
    else:
        options = options | {"seed": 0}  # The line and the band must share any new group effects.
        estimate = pd.DataFrame(fit.predict(rows, which, **options))
        found = draw_columns(fit.predict(rows, which, by_draw=True, **options), alpha)
        limits = [found["lower"], found["upper"]]
    band = [np.reshape(np.asarray(each), estimate.shape) for each in (estimate, *limits)]
    return list(estimate.columns), np.stack(band)


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def prediction(
    fit: "FitResult | BayesResult",
    x: str,
    which: str = "mean",
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    counts: ArrayLike | None = None,
    q: ArrayLike | None = None,
    groups: str = "zero",
    alpha: float = 0.05,
    offset: Offsets = None,
    exposure: RowValues = None,
    trials: RowValues = None,
    variance_weights: RowValues = None,
    ax: Axes | None = None,
) -> Axes:
    """A prediction against one covariate, with a pointwise band.

    Other numbers are held at their means, and other factors at their commonest levels, as the title
    says. The band is that of `inference.predict_interval`, or a posterior's equal-tailed interval.
    Marks show where the fitted rows lie. A factor gets a point and a bar for each level.

    Args:
        fit: The result of `fit` or `fit_bayes`.
        x: The name of the column on the horizontal axis.
        which: Any choice of `predict` but `"log_likelihood"`. Each of its columns gets a line.
        by: A column to draw a line for each level of, or for a number each quartile.
        at: Values by name: one for a column that is held, or a list for `x` or `by`.
        counts: For `"prob"`, the values of the response.
        q: For `"quantile"`, a probability or a list of them.
        groups: As in `predict`. `"fitted"` needs each grouping column in `x`, `by` or `at`.
        alpha: One less the level of the band.
        offset: A number, or a mapping of them by part. It is needed if the fit's was an array.
        exposure: Likewise the exposure.
        trials: Likewise the number of trials.
        variance_weights: Likewise the variance weights.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The fit has no formula or does not use a column, or there are over 10 lines.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> ax = zj.plots.prediction(fit, "x", "prob_zero")
        >>> ax.figure.savefig("prediction.png")
    """
    dataset = model_and_rows(fit)[1]
    normal_quantile(alpha)
    check_which(which)
    if which == "log_likelihood":
        raise InputError("The log-likelihood needs responses, so it has no curve to draw.")
    extras = {"offset": offset, "exposure": exposure, "trials": trials}
    extras["variance_weights"] = variance_weights
    grids.formula_of(dataset, "This plot")
    dataset = grids.with_extras(dataset, extras)
    values = _values(dataset, x, by, at, groups)
    levels, points = [None] if by is None else values[by], values[x]
    too_many = f"There are over {_MOST_LINES} lines to draw. Choose fewer with at=, counts= or q=."
    if len(levels) > _MOST_LINES:
        raise InputError(too_many)
    if not (is_factor := _is_factor(dataset, x)):
        points.sort()
    options = {"counts": counts, "q": q, "groups": groups, **extras}
    columns, band = _band(fit, grids.crossed(dataset, values), which, alpha, options)
    if (lines := len(levels) * len(columns)) > _MOST_LINES:
        raise InputError(too_many)
    if np.isnan(band[0]).all():
        raise InputError(NO_ROWS)

    ax, band, names = axes_or_new(ax), band.reshape(3, len(levels), len(points), -1), []
    prefix = {"quantile": "q = ", "prob": "y = "}.get(which, "")
    for number, (level, column) in enumerate(np.ndindex(len(levels), len(columns))):
        words = [] if by is None else [f"{by} = {_shown(levels[level])}"]
        words += [prefix + _shown(columns[column])] * (len(columns) > 1)
        names.append(", ".join(words) or "estimate")
        estimate, lower, upper = band[:, level, :, column]
        colour, kind = f"C{column if by is None else level}", 0 if by is None else column % 4
        style: dict[str, Any] = {"color": colour, "label": artist_label(names[-1])}
        if is_factor:
            along = np.arange(len(points)) + 0.4 * (number - (lines - 1) / 2) / lines
            ax.plot(along, estimate, _MARKERS[kind], **style)
            ax.vlines(along, lower, upper, color=colour)
        else:
            ax.plot(points, estimate, _STYLES[kind], **style)
            ax.fill_between(points, lower, upper, color=colour, alpha=0.2, linewidth=0)
    if is_factor:
        labels = [artist_label(_shown(each)) for each in points]
        is_crowded = len(labels) * max(map(len, labels)) > _LETTERS_ACROSS
        ax.set_xticks(range(len(points)), labels, rotation=90 if is_crowded else 0)
    else:
        _mark_rows(ax, dataset, x, points)
    legend = ax.legend(fontsize="small", title=f"{100 * (1 - alpha):g}% intervals")
    write_entries(legend, names)
    write(ax.set_xlabel(""), x)
    single = f", {prefix}{_shown(columns[0] if q is None else np.ravel(q)[0])}"
    write(ax.set_ylabel(""), which + single * bool(prefix and len(columns) == 1))
    held = [f"{name} = {_shown(own[0])}" for name, own in values.items() if name not in (x, by)]
    held += [f"{k} = {_shown(v)}" for k, v in extras.items() if isinstance(v, Real)]
    held += [f'groups="{groups}"'] * bool(grids.formula_of(dataset, "").groups)
    write(title := ax.set_title("", fontsize="small"), f"At {', '.join(held)}" * bool(held))
    title.set_text(textwrap.fill(title.get_text(), 64, max_lines=3, placeholder=" …"))
    return ax


def _mark_rows(ax: Axes, dataset: Dataset, x: str, points: list[Any]) -> None:
    column = Table(dataset.frame)[x]
    column = column if column.dtype.kind in "mM" else pd.Series(numbers_in(dataset, x))
    marks = column.loc[column.between(points[0], points[-1])].drop_duplicates().sort_values()
    marks = marks.iloc[:: len(marks) // _MOST_MARKS + 1]
    style = {"color": "0.4", "markeredgewidth": 0.5, "transform": ax.get_xaxis_transform()}
    ax.plot(marks, np.full(len(marks), 0.01), "|", **style)
    if column.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
