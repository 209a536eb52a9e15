"""A posterior's averages, slopes and residuals, from a few draws at a time.

This layer cannot import `bayes`, so a `Posterior` is untyped here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from zijax.errors import require_choice
from zijax.families.base import Predictors, Values
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.frames.groups import structure_of
from zijax.frames.limits import check_size
from zijax.inference import rowwise
from zijax.inference.populations import Population, require_positive
from zijax.inference.results import point_estimated
from zijax.inference.scenarios import without_exposure
from zijax.inference.slopes import design_slopes, tangent_step
from zijax.models.base import Model
from zijax.models.unexposed import unexposed_value
from zijax.results.averaging import quantity_at
from zijax.results.group_predictors import TO_PREDICT, Moments, covariances_under, pairs_in
from zijax.results.prediction import without_aliased_rows
from zijax.results.residuals import Tails, standardised, tails
from zijax.results.seeds import Seed, generator, whole_seed
from zijax.results.wald import normal_quantile
from zijax.running.rowwise import over_rows, quantity_of
from zijax.terms.variances import covariance_matrix

_CELLS_AT_ONCE = 1 << 16


def fit_or_posterior(fit: Any) -> Any:
    """The `Fitted` or the `Posterior` inside a result."""
    return fit._posterior if hasattr(fit, "_posterior") else point_estimated(fit)


def _blocks(draws: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    size = max(1, _CELLS_AT_ONCE // rows)
    return (draws[first : first + size] for first in range(0, len(draws), size))


def _predictors(
    posterior: Any, draws: np.ndarray, rows: Dataset, groups: str, change: Dataset | None = None
) -> Moments:
    """Every row at each draw in turn: its predictors, or given the columns' rates, theirs."""
    source, width = change or rows, posterior.dataset.width
    if groups == "fitted":
        at: Moments = source.predictors(posterior.coefficients(draws))
    else:
        at = replace(source, groups=()).predictors(draws[:, :width])
    at = at if change is None else {part: at[part] for part in posterior.model.parts}
    if groups == "average":
        structure = structure_of(posterior.groups)
        own = draws[:, width : width + structure.width]
        sigmas = np.stack([covariance_matrix(structure, each) for each in own])
        at |= {k: each.T for k, each in covariances_under(posterior, rows, sigmas, change).items()}
    return {k: np.broadcast_to(each, (len(draws), rows.size)).ravel() for k, each in at.items()}


def _along(model: Model, which: str, rows: tuple[Predictors, Predictors]) -> Values:
    at, direction = rows
    free = {part: at[part] for part in direction}
    return jax.jvp(lambda k: quantity_of(model, which, {**at, **k}), (free,), (direction,))[1]


def draw_columns(values: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """The columns estimate, std_error, lower and upper, from draws on the first axis."""
    normal_quantile(alpha)
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
        moments = {"estimate": values.mean(axis=0), "std_error": values.std(axis=0, ddof=1)}
    return moments | {"lower": lower, "upper": upper}


class DrawAverager:
    """Weighted averages of one quantity over the bins of a population: (draws, estimates)."""

    def __init__(self, population: Population, which: str) -> None:
        self.posterior: Any = population.estimates
        self.which, self.groups, self.shares = which, population.groups, population.shares
        self.bins = population.bins

    def _average(
        self, rows: Dataset, function: Callable[[np.ndarray], np.ndarray], unexposed: Any
    ) -> np.ndarray:
        """Of a function of some draws. It is NaN in bins with rows that depend on aliased terms."""
        draws, bins, found = self.posterior.flat, self.bins, []
        subject = f"The result for {bins:,} groups by {len(draws):,} draws"
        check_size(bins * len(draws), subject, "Use fewer groups in by=.", copies=4)
        offsets = without_aliased_rows(self.posterior, rows).offsets
        unknown = np.isnan(offsets.get(self.posterior.model.parts[0], np.zeros(rows.size)))
        certain = without_exposure(rows)
        for block in _blocks(draws, rows.size):
            values = function(block).reshape(len(block), rows.size, -1)
            values = np.where(certain[:, None], unexposed, values).swapaxes(0, 1)
            sums = self.shares @ np.where(unknown[:, None], np.nan, values.reshape(rows.size, -1))
            found.append(sums.reshape(bins, len(block), -1).swapaxes(0, 1).reshape(len(block), -1))
        return np.concatenate(found)

    def level(self, rows: Dataset) -> np.ndarray:
        """The average of the quantity."""
        posterior, model = self.posterior, self.posterior.model

        def values(draws: np.ndarray) -> np.ndarray:
            return quantity_at(model, self.which, _predictors(posterior, draws, rows, self.groups))

        return self._average(rows, values, unexposed_value(model, self.which))

    def slope(self, rows: Dataset, name: str) -> np.ndarray:
        """The average of its derivative in a numeric variable."""
        posterior, model = self.posterior, self.posterior.model
        change = design_slopes(posterior.dataset, rows, name)

        def values(draws: np.ndarray) -> np.ndarray:
            at, rates = (
                _predictors(posterior, draws, rows, self.groups, k) for k in (None, change)
            )
            if not pairs_in(at):
                return over_rows(_along, model, self.which, rows=(at, rates))
            slopes = rowwise.average_with_slopes(model, self.which, None, at)[1]
            return np.einsum("nck,kn->nc", slopes, list(rates.values()))

        return self._average(tangent_step(posterior.dataset, rows, change, name), values, 0)

    def contrast(self, first: np.ndarray, second: np.ndarray, *, ratio: bool = False) -> np.ndarray:
        """The first less the second, or over it."""
        if ratio:
            require_positive(self.which, first, second)
        return first / second if ratio else first - second

    def level_columns(self, rows: Dataset, alpha: float) -> dict[str, np.ndarray]:
        """The average of the quantity, summarised over the draws."""
        return draw_columns(self.level(rows), alpha)

    def effect_columns(
        self, effects: Sequence[np.ndarray], alpha: float, *, ratio: bool = False
    ) -> dict[str, np.ndarray]:
        """Slopes or contrasts, summarised over the draws, for which a ratio needs no scale."""
        found = [draw_columns(each, alpha) for each in effects]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def posterior_residuals(posterior: Any, kind: str, seed: Seed, groups: str | None) -> np.ndarray:
    """Each fitted response against the posterior predictive distribution."""
    model, rows, draws = posterior.model, posterior.dataset, posterior.flat
    groups = ("drawn" if kind == "quantile" else "fitted") if groups is None else groups
    require_choice(groups, ("drawn", *TO_PREDICT), "groups")
    if groups == "drawn" and posterior.groups:
        # The first child stream is that of `Tails.randomised`.
        draws = draws[[generator(whole_seed(seed)).spawn(2)[1].integers(len(draws))]]
    groups = groups if posterior.groups and groups != "drawn" else "fitted"
    y = response_of(rows)
    settings = (_predictors(posterior, block, rows, groups) for block in _blocks(draws, rows.size))
    if kind == "quantile":
        total = np.full((3, *y.shape), -np.inf)
        for at in settings:
            repeated = np.concatenate([y] * (len(at[model.parts[0]]) // len(y)))
            found = np.reshape(tails(model, repeated, at), (3, -1, *y.shape))
            total = np.logaddexp(total, np.logaddexp.reduce(found, axis=1))
        return Tails(*total - np.log(len(draws))).randomised(seed)
    # The sums are about the first draw's mean, so that the variance of the means does not cancel.
    centre, first, second = np.zeros((3, *y.shape))
    for number, at in enumerate(settings):
        means = quantity_at(model, "mean", at).reshape(-1, *y.shape)
        centre = centre if number else means[0]
        first += (means - centre).sum(axis=0) / len(draws)
        if kind == "pearson":
            variances = quantity_at(model, "variance", at).reshape(means.shape)
            second += (variances + (means - centre) ** 2).sum(axis=0) / len(draws)
    values = y - (centre + first)
    return values if kind == "response" else standardised(values, np.asarray(second - first**2))
