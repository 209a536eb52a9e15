"""The hanging rootogram (Kleiber and Zeileis, 2016)."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from zijax.errors import InputError
from zijax.frames.dataset import response_of
from zijax.frames.limits import checked_count
from zijax.models.limited import limits_of, refuse_flags, refuse_limits
from zijax.plots.canvas import NO_ROWS, axes_or_new, model_and_rows, response_column
from zijax.results.fit_result import FitResult
from zijax.results.group_draws import with_drawn_effects
from zijax.results.labels import kept_values
from zijax.results.prediction import undetermined_distributions, warn_of_undetermined
from zijax.running.rowwise import cdf, log_prob
from zijax.studies.lettering import write

if TYPE_CHECKING:
    from zijax.bayes import BayesResult

_MOST_BARS = 60
_EFFECT_DRAWS = 20
_MOST_POSTERIOR_COUNTS = 500
_LARGEST_COUNT = 2**53  # Beyond it, floats skip whole numbers. It sizes nothing: bars share counts.


def _weights_drawn(fit: Any) -> np.ndarray:
    """The rows' weights, with 0 and a warning for those whose distribution the data leave open."""
    dataset = model_and_rows(fit)[1]
    if not isinstance(fit, FitResult):
        return dataset.row_weights
    rows = undetermined_distributions(fit._fitted, dataset)
    if rows.all():
        raise InputError(NO_ROWS)
    warn_of_undetermined(fit._fitted, dataset, rows, "the distribution", "those rows are left out")
    return np.where(rows, 0, dataset.row_weights)


def _expected_up_to(fit: Any, weights: np.ndarray, ends: np.ndarray, column: Any) -> np.ndarray:
    """The expected number of responses that are at most each of `ends`."""
    model, dataset = model_and_rows(fit)
    shape = response_of(dataset).shape
    if not isinstance(fit, FitResult):
        refuse_limits(model, "The rootogram of a Bayesian fit", "Use its check().")
        if model.event_shape or ends[-1] > _MOST_POSTERIOR_COUNTS:
            raise InputError(
                "The rootogram of a Bayesian fit needs one response, and a max_count= of at most "
                f"{_MOST_POSTERIOR_COUNTS}."
            )
        chances = kept_values(fit.predict(which="prob", counts=range(ends[-1] + 1)), dataset)
        return np.cumsum(weights @ chances)[ends]

    def expected(at: dict[str, np.ndarray]) -> np.ndarray:
        values = (np.full(shape, float(end)) for end in ends)
        if model.event_shape or limits_of(model) or ends[-1] >= len(ends):
            return np.array([weights @ cdf(model, y, at)[column] for y in values])
        return np.cumsum([weights @ np.exp(log_prob(model, y, at)) for y in values])

    if not dataset.groups:
        return expected(fit._fitted.predictors())
    # The modes are shrunk, and would make a true model seem short of zeros and of large counts.
    draws = with_drawn_effects(fit._fitted, np.random.default_rng(0))
    return np.mean([expected(at) for at in itertools.islice(draws, _EFFECT_DRAWS)], axis=0)


def rootogram(
    fit: "FitResult | BayesResult",
    *,
    max_count: int | None = None,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed frequencies hanging from the fitted ones, both as square roots.

    The fitted frequency of a count k is Σ w·P(Y = k) over the rows, with weights w. A bar that ends
    below the axis is a count that the model predicts too seldom. Zero always has a bar of its own,
    and the last, hatched, holds all the larger counts. See Kleiber and Zeileis (2016). With group
    terms, the probabilities are averaged over draws of the effects given the responses.

    Args:
        fit: The result of `fit`, `fit_arrays` or `fit_bayes`, for a count response.
        max_count: The largest count before the last bar. The default covers 99% of the data. Beyond
            60, each bar holds several counts.
        response: Which response to draw, if there are several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: The response is not a count, or a Bayesian fit has several responses or a
            `max_count` over 500.

    Examples:
        >>> import numpy as np
        >>> import zijax as zj
        >>> rng = np.random.default_rng(0)
        >>> x = rng.uniform(-1, 1, 500)
        >>> data = {"x": x, "y": rng.poisson(np.exp(1 + x)) * (rng.random(500) < 0.7)}
        >>> fit = zj.fit("y ~ x", data, inflation="mixture")
        >>> ax = zj.plots.rootogram(fit, max_count=10)
        >>> ax.figure.savefig("rootogram.png")
    """
    model, dataset = model_and_rows(fit)
    if not model.discrete:
        raise InputError(f"A rootogram is for counts. For the model {model.name!r}, use qq.")
    refuse_flags(model, "A rootogram")
    column, name = response_column(model, dataset, response)
    y, weights = response_of(dataset)[column], _weights_drawn(fit)
    if max_count is None:
        max_count = max(1, int(np.quantile(y, 0.99, weights=weights, method="inverted_cdf")))
    max_count = checked_count(max_count, 1, "max_count=", _LARGEST_COUNT)
    width = math.ceil(max_count / _MOST_BARS)
    ends = np.arange(0, max_count + width, width)
    expected = np.diff([0, *_expected_up_to(fit, weights, ends, column), weights.sum()])
    observed = np.bincount(np.searchsorted(ends, y), weights, len(expected))
    x = np.append(ends, ends[-1] + width) - (width - 1) / 2
    if not (observed[-1] or expected[-1] > 1e-6):
        x, expected, observed = x[:-1], expected[:-1], observed[:-1]

    ax, top, length = axes_or_new(ax), np.sqrt(np.maximum(expected, 0)), np.sqrt(observed)
    ax.use_sticky_edges = False
    style = {"color": "0.82", "edgecolor": "0.45", "linewidth": 0.6}
    bars = ax.bar(x, length, 0.85 * width, top - length, label="observed", **style)
    ax.plot(x[: len(ends)], top[: len(ends)], "o-", color="C3", markersize=3.5, label="fitted")
    if len(x) > len(ends):
        bars[-1].set(hatch="////", label=f"over {ends[-1]:,}")
        ax.plot(x[-1], top[-1], "o", color="C3", markersize=3.5)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    write(ax.set_xlabel(""), name)
    ax.set_ylabel("Square root of frequency")
    write(ax.set_title(""), model.name)
    ax.legend(frameon=False)
    return ax
