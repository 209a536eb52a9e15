"""A fit's chance of a zero against its base family's, beside the observed rates."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from zijax.errors import FitWarning, InputError, warn
from zijax.frames import Dataset
from zijax.frames.limits import checked_count
from zijax.frames.wide import as_array
from zijax.inference import average_prediction, predict_interval, rowwise
from zijax.inference.results import covariance_of
from zijax.models.limited import keeps_zeros
from zijax.plots.canvas import NO_ROWS, axes_or_new, label_zero_axes, model_and_rows, on_scale
from zijax.results.fit_result import FitResult
from zijax.results.independence import refuse_groups
from zijax.results.labels import kept_values
from zijax.results.lasso.notes import NO_ERRORS
from zijax.results.prediction import describe_undetermined
from zijax.results.wald import normal_quantile
from zijax.running.rowwise import quantity_names
from zijax.studies.lettering import artist_label, write, write_entries

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_MOST_GROUPS = 10
_MOST_POINTS = 3000
_BAND = ["estimate", "lower", "upper"]


class _Chances(NamedTuple):
    """π₀ for each row, and π̃₀ as the columns of `_BAND`: for each row, or averaged by bin."""

    base: np.ndarray
    by_row: Callable[[], np.ndarray]
    by_bin: Callable[[np.ndarray], np.ndarray]


def _newton_chances(fit: FitResult, alpha: float) -> _Chances:
    def quietly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        # `_warn_of_gaps` speaks for them all, and only of what is drawn.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return function(*arguments, **options)

    def band(function: Callable[..., Any], **options: Any) -> np.ndarray:
        return quietly(function, fit, which="prob_zero", alpha=alpha, **options)[_BAND].to_numpy()

    dataset = fit._fitted.dataset
    return _Chances(
        kept_values(quietly(fit.predict, which="base_prob_zero"), dataset),
        lambda: kept_values(band(predict_interval), dataset),
        lambda bins: band(average_prediction, by=bins),
    )


def _warn_of_gaps(fit: FitResult, kept: np.ndarray, band: np.ndarray) -> None:
    """One warning for the rows that are left out and the intervals that are missing."""
    fitted, notes = fit._fitted, []
    if not kept.all():
        start = describe_undetermined(
            fitted, fitted.dataset, ~kept, "the chance of a zero in the base"
        )
        notes.append(f"{start}, and those rows are left out.")
    if fitted.options.l1:
        notes.append(NO_ERRORS)
    elif unknown := np.isnan(band).any(axis=1).sum():
        notes.append(
            f"{unknown:,} of the {len(band):,} fitted values have no standard error (status: "
            f"{fit.status}). Their intervals are NaN, and are not drawn."
        )
    if notes:
        warn(" ".join(notes), FitWarning)


def _posterior_chances(post: Any, weights: np.ndarray, alpha: float) -> _Chances:
    dataset, levels = post._dataset, [0.5, alpha / 2, 1 - alpha / 2]
    draws = kept_values(post.predict(which="prob_zero", by_draw=True).T, dataset).T

    def by_bin(bins: np.ndarray) -> np.ndarray:
        shares = (bins[:, None] == np.arange(bins.max() + 1)) * weights[:, None]
        return np.quantile(draws @ (shares / shares.sum(axis=0)), levels, axis=0).T

    base = kept_values(post.predict(which="base_prob_zero", quantile=0.5), dataset)
    return _Chances(base, lambda: np.quantile(draws, levels, axis=0).T, by_bin)


def bin_codes(base: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Codes for bins of about equal weight within each group. Equal values share a bin."""
    codes = np.zeros(len(base), np.intp)
    for group in range(groups.max() + 1):
        rows = groups == group
        _, position = np.unique(base[rows].astype(np.float32), return_inverse=True)
        totals = np.bincount(position, weights[rows])
        middles = (np.cumsum(totals) - totals / 2) / totals.sum()
        codes[rows] = group * count + np.minimum(middles * count, count - 1).astype(int)[position]
    return np.unique(codes, return_inverse=True)[1]


def _wilson(rate: np.ndarray, size: np.ndarray, alpha: float) -> np.ndarray:
    """A proportion with Wilson's interval, as the columns of `_BAND`."""
    pull = normal_quantile(alpha) ** 2 / size
    half = np.sqrt(pull * np.abs(rate * (1 - rate)) + pull**2 / 4)
    return np.column_stack([rate, *((rate + pull / 2 + h) / (1 + pull) for h in (-half, half))])


def observed_rates(fit: Any, dataset: Dataset, codes: np.ndarray, alpha: float) -> np.ndarray:
    """Each bin's share of zeros, as the columns of `_BAND`."""
    model, weights = model_and_rows(fit)[0], dataset.row_weights
    if not keeps_zeros(model):
        raise InputError(
            "This plot shows the observed share of zeros, which these limits of censored= or "
            "truncated= may have changed. Use plots.qq, or the rootogram."
        )
    totals = np.bincount(codes, weights)
    sizes = totals**2 / np.bincount(codes, weights**2) if covariance_of(fit).sampling else totals
    return _wilson(np.bincount(codes, weights * (dataset.y == 0)) / totals, sizes, alpha)


def on_one_curve(dataset: Dataset, rows: np.ndarray) -> bool:
    """Whether these rows differ in the base predictor alone."""
    dataset = dataset.without_limits()
    others = [
        x for part, x in (*dataset.designs.items(), *dataset.offsets.items()) if part != "base"
    ]
    others += [] if dataset.trials is None else [dataset.trials]
    own = (values[rows] for values in others)
    return not any(as_array(each.max(axis=0) - each.min(axis=0)).any() for each in own)


def _spread_out(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Few enough of the rows to draw, in the order of x."""
    ordered = rows[np.argsort(x[rows])]
    return ordered[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).astype(int)]


def zero_probability(
    fit: "FitResult | BayesResult",
    *,
    by: str | ArrayLike | None = None,
    scale: str = "probability",
    bins: int = 10,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The fitted π̃₀ against π₀, with its interval and the observed rate of zeros in bins of π₀.

    π₀ is the base family's chance of a zero, and π̃₀ the model's. Rates that leave the band in a
    pattern suggest another type; see Haslett, Parnell and Sweeney (2018), sections 2.2 and 4.2. The
    bins have about equal weight, and the rates have Wilson intervals.

    Where covariates move π̃₀ by themselves, the rows are points and the line joins the bins' means.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_bayes`, for which medians are drawn.
        by: A column's name, a list of names, or a label for each row, to draw each of up to 10
            groups apart.
        scale: `"probability"` or `"logit"`.
        bins: The most bins in each group.
        alpha: One less the level of the intervals.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The model is not of one response whose base family has a chance of zero.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> ax = zj.plots.zero_probability(fit, bins=5)
        >>> ax.figure.savefig("zeros.png")
    """
    model, dataset = model_and_rows(fit)
    if isinstance(fit, FitResult):
        refuse_groups(fit._fitted, "zero_probability", "Use rootogram, and rank to choose a type")
    bins = checked_count(bins, 1, "bins=")
    normal_quantile(alpha)
    if model.event_shape or not {"prob_zero", "base_prob_zero"} <= {*quantity_names(model)}:
        raise InputError(
            f"This plot needs one response with a chance of zero, unlike {model.name!r}."
        )
    weights, groups, labels = dataset.row_weights, np.zeros(len(dataset.index), np.intp), [None]
    if by is not None:
        groups, labels = rowwise.groups_of(dataset, by, "by")
        labels = [", ".join(map(str, k)) if isinstance(k, tuple) else k for k in labels]
        if len(labels) > _MOST_GROUPS:
            raise InputError(
                f"by= gives {len(labels):,} groups, and at most {_MOST_GROUPS} can be drawn."
            )
    newton = isinstance(fit, FitResult)
    chances = _newton_chances(fit, alpha) if newton else _posterior_chances(fit, weights, alpha)
    if not chances.base.any():
        raise InputError(f"The base family of {model.name!r} has no chance of a zero to draw.")
    kept = ~np.isnan(chances.base)
    if not kept.any():
        raise InputError(NO_ROWS)

    x = on_scale(chances.base, scale)
    inner = bin_codes(chances.base[kept], weights[kept], groups[kept], bins)
    # The rows that are left out share a last bin, which is not drawn.
    codes = np.full(len(x), inner.max() + 1)
    codes[kept] = inner
    totals = np.bincount(codes, weights)
    centres = on_scale(np.bincount(codes, weights * chances.base) / totals, scale)
    rates = observed_rates(fit, dataset, codes, alpha)
    members = [np.flatnonzero(kept & (groups == group)) for group in range(len(labels))]
    smooth = all(
        on_one_curve(dataset, rows) and np.ptp(x[rows]) > 0 for rows in members if len(rows)
    )
    by_row = on_scale(chances.by_row(), scale)
    by_bin = None if smooth else on_scale(chances.by_bin(codes), scale)
    if newton:
        _warn_of_gaps(fit, kept, by_row[kept] if by_bin is None else by_bin[: inner.max() + 1])

    ax, level = axes_or_new(ax), f"{100 * (1 - alpha):g}%"
    for number, (label, rows) in enumerate(zip(labels, members, strict=True)):
        if not len(rows):
            continue
        colour, shown, own = f"C{number}", _spread_out(rows, x), np.unique(codes[rows])
        along, band = (x[shown], by_row[shown]) if by_bin is None else (centres[own], by_bin[own])
        if not smooth:
            ax.scatter(x[shown], by_row[shown, 0], s=5, color=colour, alpha=0.2, linewidths=0)
        fitted = f"fitted{'' if smooth else ' mean'}, {level} interval"
        name = fitted if by is None else artist_label(label)
        ax.fill_between(along, band[:, 1], band[:, 2], color=colour, alpha=0.25, linewidth=0)
        ax.plot(along, band[:, 0], color=colour, label=name, marker="" if smooth else "_")
        draw_rates(ax, centres[own], rates[own], scale, "black" if by is None else colour)
    ax.errorbar(
        [], [], [], fmt="o", color="black", markersize=4, label=f"observed, {level} interval"
    )
    x = x[kept]
    if np.ptp(x) < 1e-6:
        ax.set_xlim((0, 1) if scale == "probability" else (x[0] - 1, x[0] + 1))
    label_zero_axes(ax, scale)
    write(ax.set_title(""), model.name)
    legend = ax.legend(fontsize="small", title=by if isinstance(by, str) else None)
    write(legend.get_title(), legend.get_title().get_text())
    write_entries(legend, () if by is None else labels)
    return ax


def draw_rates(ax: Axes, x: np.ndarray, rates: np.ndarray, scale: str, colour: str) -> None:
    """Points with their intervals."""
    middle, lower, upper = on_scale(rates, scale).T
    finite = np.full(len(x), True)
    if scale == "logit":
        # A rate of 0 or 1 has no logit, so an arrowhead marks the one end that its interval has.
        none, every = rates[:, 0] <= 0, rates[:, 0] >= 1 - 1e-12
        ax.plot(x[none], upper[none], "v", color=colour, markersize=4)
        ax.plot(x[every], lower[every], "^", color=colour, markersize=4)
        finite = ~(none | every)
    reach = np.abs([middle - lower, upper - middle])[:, finite]
    ax.errorbar(x[finite], middle[finite], reach, fmt="o", color=colour, markersize=4, linewidth=1)
