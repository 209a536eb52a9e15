"""Predictions and simulated responses from a fit."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, warn
from zijax.families.base import Predictors, Values, role_of
from zijax.frames import Dataset
from zijax.frames.censoring import Censoring, Truncation, check_limits, limit_arguments
from zijax.frames.dataset import Recipe, map_shared
from zijax.frames.limits import check_size, checked_count, listed_numbers
from zijax.frames.rows import Selection, show
from zijax.models.base import Model
from zijax.models.limited import limits_in
from zijax.models.unexposed import unexposed_value
from zijax.results.averaging import averaged, log_likelihood_at, probabilities, quantity_at
from zijax.results.determinacy import PartValues, undetermined
from zijax.results.fitted import Estimated, Fitted
from zijax.results.group_draws import with_new_effects
from zijax.results.group_predictors import build_rows, pairs_in, predictors_under
from zijax.results.labels import label_draws, label_rows
from zijax.results.new_responses import read_responses, with_responses
from zijax.results.quantiles import chances_beside, checked_levels, quantiles
from zijax.results.seeds import Seed, generator, whole_seed
from zijax.running.rowwise import RowPredictors, over_rows, snug_block
from zijax.running.specification import Specification

_CELLS_AT_ONCE = 1 << 21
_BLENDS = 3
_OFF_DESIGN = 1e-6  # Of the terms of a sum that should cancel. Rounding leaves far less.

TABLE_COPIES = 3
"""A table of results is computed in pieces, joined, and given its labels and gaps."""


def refuse_text(data: Any) -> None:
    """Refuse a quantity's name where new rows belong, as in `predict("prob_zero")`."""
    if isinstance(data, str):
        raise InputError(
            f"data= takes new rows, not the text {data!r}. To choose what is predicted, write "
            f"which={data!r}."
        )


def check_which(which: Any) -> None:
    """Refuse a `which` that is no name, such as the new rows."""
    if not isinstance(which, str):
        raise InputError(
            f'which= takes one name, such as "mean", not a {type(which).__name__}. New rows go '
            "first, or in data=."
        )


def rows_to_predict(
    fit: Estimated, data: Any, recipe: Recipe | None = None, groups: str = "fitted", **extras: Any
) -> Dataset:
    """The fitted rows, or new ones built the same way or by another recipe."""
    refuse_text(data)
    if data is None:
        refuse_extras(extras)
        return fit.dataset
    return without_aliased_rows(
        fit, build_rows(recipe or fit.dataset.recipe, groups, data, **extras)
    )


def limits_wanted(
    data: Any, censored: Censoring, truncated: Truncation, which: Any = "log_likelihood"
) -> dict[str, Any] | None:
    """The `limits` of new rows. Only their log-likelihood and their simulation have any."""
    check_which(which)
    limits = limit_arguments(censored, truncated)
    if data is None:
        refuse_extras({"censored": censored, "truncated": truncated})
    elif limits and which != "log_likelihood":
        raise InputError(
            'censored= and truncated= go with which="log_likelihood". Other predictions are of '
            "the response before any limits."
        )
    return limits if data is not None and which == "log_likelihood" else None


def check_responses_wanted(which: Any, data: Any, y: Any) -> bool:
    """Whether a prediction needs the responses of new rows. If not, `y=` is refused."""
    check_which(which)
    if y is not None and which != "log_likelihood":
        raise InputError('y= goes with which="log_likelihood".')
    if data is None:
        refuse_extras({"y": y})
    return data is not None and which == "log_likelihood"


def with_wanted_responses(fit: Estimated, rows: Dataset, which: str, data: Any, y: Any) -> Dataset:
    """The rows that `data` gave, with their responses if the prediction needs those."""
    if not check_responses_wanted(which, data, y):
        return rows
    values = read_responses(fit.dataset.recipe, data, y)
    return with_responses(fit.model, rows, values, fit.dataset.responses)


def refuse_extras(extras: dict[str, Any]) -> None:
    """Refuse offsets, exposure or trials that come with no new rows."""
    for name in (name for name, value in extras.items() if value is not None):
        raise InputError(f"{name}= describes new rows, so pass those rows too.")


def unseen_directions(fit: Estimated, aliased: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(directions, p) that move no fitted row, and the usual size of the terms that cancel.

    `aliased` flags the aliased coefficients that may change.
    """
    scaling, sizes = fit.scaling, fit.dataset.extent.column_sizes
    if not fit.dataset.is_wide:
        unseen = np.eye(len(scaling.aliased)) - scaling.to_user @ scaling.to_internal
        unseen = unseen.T[aliased, : fit.dataset.width]
        return unseen, np.abs(unseen) @ sizes
    # Thousands of levels may be aliased. A row that one of them moves, random blends move too.
    blends = np.random.default_rng(0).normal(size=(len(sizes), _BLENDS))
    blends *= (aliased / np.where(sizes > 0, sizes, 1))[:, None]
    unseen = (blends - scaling.to_user @ (scaling.to_internal @ blends)).T
    return unseen, (np.abs(unseen) * sizes).max(axis=1)


def outside_the_design(fit: Estimated, dataset: Dataset) -> np.ndarray:
    """Rows whose prediction would depend on an aliased coefficient, such as an empty cell's."""
    unseen, typical = unseen_directions(fit, fit.scaling.aliased)
    dataset = replace(dataset, groups=())
    absolute = replace(dataset, designs=map_shared(abs, dataset.designs))
    excess = sum(dataset.as_rows().moves(unseen).values())
    size = sum(absolute.as_rows().moves(np.abs(unseen)).values())
    return np.any(np.abs(excess) > _OFF_DESIGN * (size + typical[:, None]), axis=0)


def without_aliased_rows(fit: Estimated, dataset: Dataset) -> Dataset:
    """Other rows, with NaN predictors and a warning for those that the fit says nothing about."""
    if dataset is fit.dataset or not fit.scaling.aliased.any():
        return dataset
    if not (outside := outside_the_design(fit, dataset)).any():
        return dataset
    warn(
        f"{outside.sum()} of the new rows, first row {show(dataset.index[outside][0])}, depend "
        "on aliased terms, which the fitted rows could not estimate. They are given as NaN.",
        FitWarning,
    )
    offsets = {k: np.where(outside, np.nan, dataset.offsets.get(k, 0.0)) for k in dataset.terms}
    return replace(dataset, offsets=dataset.offsets | offsets)


def warn_if_unfinished(fitted: Fitted, subject: str) -> None:
    if fitted.status == Status.MAX_STEPS:
        warn(
            f"The fit stopped short of a maximum (status: {fitted.status}), so {subject} is not an "
            "estimate. Its summary() says what to try.",
            FitWarning,
        )


def undetermined_cause(fitted: Fitted) -> str:
    """What a value that the data do not determine depends on."""
    cause = "run away" if fitted.status == Status.BOUNDARY else "the data cannot tell apart"
    return f"where the solver left terms that {cause} (status: {fitted.status})"


def describe_undetermined(fitted: Fitted, dataset: Dataset, rows: np.ndarray, subject: str) -> str:
    """The start of a sentence on the flagged rows, in which the data do not determine `subject`."""
    return (
        f"In {rows.sum():,} of the {len(rows):,} rows, first row {show(dataset.index[rows][0])}, "
        f"{subject} depends on {undetermined_cause(fitted)}"
    )


def warn_of_undetermined(
    fitted: Fitted, dataset: Dataset, rows: np.ndarray, subject: str, fate: str = "is given as NaN"
) -> None:
    """Say what becomes of the flagged rows, if there are any."""
    if rows.any():
        start = describe_undetermined(fitted, dataset, rows, subject)
        warn(f"{start}, and {fate}. The fit's summary() names the terms.", FitWarning)


def usual_size(fitted: Fitted, which: str) -> float:
    """The scale of a quantity: the response's for a mean, its square for a variance, or else 1."""
    power = {"mean": 1, "base_mean": 1, "positive_mean": 1, "variance": 2}.get(role_of(which))
    if not (power and fitted.has_null_space):
        return 1.0
    extent = fitted.dataset.extent
    return extent.mean_absolute_response if power == 1 else extent.mean_squared_response


def counts_asked_for(fit: Specification, counts: Any, rows: int) -> np.ndarray:
    """The `counts=` argument as an array. By default it runs up to the largest of the fitted y."""
    model = fit.model
    if counts is None:
        if not model.discrete or model.event_shape:
            raise InputError('which="prob" needs counts=, the values of the response to evaluate.')
        counts = range(int(fit.dataset.extent.largest_response) + 1)
        checked_count(counts.stop - 1, 0, "The largest count, up to which counts= runs by default,")
    values = np.array(listed_numbers(counts, "counts="), ndmin=1 + len(model.event_shape))
    subject = f"The result for {rows:,} rows by {len(values):,} counts"
    check_size(rows * len(values), subject, "Ask for fewer with counts=.", copies=TABLE_COPIES)
    if values.dtype.kind not in "iuf" or values.shape[1:] != model.event_shape or not values.size:
        raise InputError(f"counts= must be a list of values of the response, not {counts!r}.")
    return values


class Prediction(NamedTuple):
    """What `which=`, `counts=` and `q=` ask of a fit, a batch or a posterior."""

    fit: Specification
    which: str
    counts: np.ndarray | None = None
    q: np.ndarray | None = None

    @classmethod
    def asked_of(
        cls, fit: Specification, rows: int, which: str, counts: Any = None, q: Any = None
    ) -> "Prediction":
        """Check the request for some number of rows."""
        check_which(which)
        if counts is not None and which != "prob":
            raise InputError('counts= goes with which="prob".')
        if q is not None and which != "quantile":
            raise InputError('q= goes with which="quantile".')
        if which == "prob":
            return cls(fit, which, counts_asked_for(fit, counts, rows))
        if which != "quantile":
            return cls(fit, which)
        levels = checked_levels(q)
        subject = f"The result for {rows:,} rows by {levels.size:,} quantiles"
        check_size(rows * levels.size, subject, "Ask for fewer with q=.", copies=TABLE_COPIES)
        return cls(fit, which, q=levels)

    @property
    def cells(self) -> int:
        """The number of counts or quantiles in each row, or else 1."""
        if self.q is not None:
            return self.q.size
        return 1 if self.counts is None else len(self.counts)

    @property
    def subject(self) -> str:
        """How messages refer to it."""
        names = {"linear": "a predictor", "prob": "a probability", "quantile": "a quantile"}
        return names.get(self.which, repr(self.which))

    def at(self, at: PartValues, y: np.ndarray | None = None) -> np.ndarray:
        """Its value in each row, at any predictors: averaged, if they have covariances."""
        model = self.fit.model
        if self.which == "linear":
            return np.column_stack([at[part] for part in model.parts])
        if self.which == "log_likelihood":
            assert y is not None
            return log_likelihood_at(model, y, at)
        if self.q is not None:
            return self.pooled_quantiles(at, 1)
        if self.counts is None:
            return quantity_at(model, self.which, at)
        if pairs_in(at):
            return averaged(model, self.which, self.counts, at)[..., 0]
        largest = min(max(1, _CELLS_AT_ONCE // len(self.counts)), snug_block(at))
        return over_rows(probabilities, model, self.counts.astype(float), rows=at, largest=largest)

    def pooled_quantiles(self, at: PartValues, draws: int) -> np.ndarray:
        """The quantiles of the cdf that is averaged over each row's run of `draws` predictors."""
        assert self.q is not None
        found = quantiles(self.fit.model, self.q, at, draws)
        is_one = not (self.q.ndim or self.fit.model.event_shape)
        return found[:, 0, 0] if is_one else found.reshape(len(found), math.prod(found.shape[1:]))

    def undetermined(
        self, fitted: Fitted, dataset: Dataset, at: PartValues, values: np.ndarray, groups: str
    ) -> np.ndarray:
        """Flags for its `values` in some rows that the data do not determine."""
        if not fitted.has_null_space or not len(values):
            return np.zeros(values.shape, bool)
        if self.q is None:
            evaluate = functools.partial(self.at, y=dataset.y)
            size = usual_size(fitted, self.which)
            return undetermined(fitted, dataset, at, evaluate, values, size, groups)
        # A small move leaves the quantile of a count alone, but not the cdf on either side of it.
        found, levels = values.reshape(len(values), self.q.size, -1), self.q.reshape(-1, 1)

        def misses(at: PartValues) -> np.ndarray:
            chances = chances_beside(fitted.model, found, at).swapaxes(0, 1)
            return (chances - levels) / np.minimum(levels, 1 - levels)

        flags = undetermined(fitted, dataset, at, misses, misses(at), 1.0, groups)
        return np.asarray(flags.any(axis=1)).reshape(values.shape)

    @property
    def unexposed(self) -> Any:
        """Its value at an exposure of 0."""
        return unexposed_value(self.fit.model, self.which, self.counts)

    def columns(self, shape: tuple[int, ...], responses: Sequence[str]) -> Any:
        """The labels of the values in one row, which have this shape. None stands for numbers."""
        if (counts := self.counts) is not None:
            return pd.MultiIndex.from_arrays(list(counts.T)) if counts.ndim == 2 else counts
        if self.which == "linear":
            return list(self.fit.model.parts)
        if self.q is None or not self.q.ndim:
            return list(responses) if shape == (len(responses),) else None
        if self.fit.model.event_shape:
            return pd.MultiIndex.from_product([self.q, list(responses)], names=["q", "response"])
        return pd.Index(self.q, name="q")

    def labelled(self, values: np.ndarray, dataset: Dataset) -> pd.Series | pd.DataFrame:
        """Its values in some rows, which may be the fitted ones, as `predict` returns them."""
        columns = self.columns(values.shape[1:], self.fit.dataset.responses)
        shown = {"new": dataset is not self.fit.dataset, "columns": columns, "name": self.which}
        return label_rows(values, dataset, self.unexposed, **shown)


def predicted_values(
    fitted: Fitted, dataset: Dataset, asked: Prediction, groups: str = "fitted"
) -> np.ndarray:
    """A prediction at the estimates, with NaN and a warning where the data do not determine it."""
    warn_if_unfinished(fitted, asked.subject)
    at = predictors_under(fitted, dataset, groups)
    values = asked.at(at, dataset.y)
    flags = asked.undetermined(fitted, dataset, at, values, groups)
    if not flags.any():
        return values
    rows = np.asarray(flags.reshape(len(flags), -1).any(axis=1))
    warn_of_undetermined(fitted, dataset, rows, asked.subject)
    return np.where(flags, np.nan, values)


def predict_quantity(fitted: Fitted, dataset: Dataset, which: str) -> np.ndarray:
    """One of the model's quantities in each row, where the data determine it."""
    return predicted_values(fitted, dataset, Prediction(fitted, which))


def _draw(model: Model, seed: Values, rows: tuple[Values, Predictors]) -> Values:
    positions, at = rows
    # Each block of rows has its own stream.
    return model.sample(jax.random.fold_in(jax.random.key(seed), positions[0]), at)


def draw_once(model: Model, at: RowPredictors, seed: int, **blocks: int) -> np.ndarray:
    """A response in each row, which is NaN where the predictors are."""
    unknown = np.isnan(at[model.parts[0]])
    # A sampler's loop might never end at a NaN.
    if unknown.any():
        at = {k: np.nan_to_num(each, posinf=np.inf, neginf=-np.inf) for k, each in at.items()}
    rows = np.arange(len(unknown), dtype=np.uint32), at
    draws = over_rows(_draw, model, np.asarray(seed), rows=rows, **blocks)
    return np.where(unknown, np.nan, draws.T).T if unknown.any() else draws


def check_simulations(model: Model, rows: int, nsim: int) -> None:
    """Refuse more simulated responses than there is room for."""
    subject, cells = f"The result for {rows:,} rows by {nsim:,} simulations", max(rows, 1) * nsim
    check_size(cells * math.prod(model.event_shape), subject, "Lower nsim=.", copies=TABLE_COPIES)


def draw_responses(model: Model, at: PartValues, nsim: int, seed: Seed) -> np.ndarray:
    """(rows, simulations × responses): draws at some predictors."""
    seeds = generator(seed).integers(2**62, size=nsim)
    draws = np.empty((len(at[model.parts[0]]), nsim, *model.event_shape))
    for column, each in enumerate(seeds):
        draws[:, column] = draw_once(model, at, each)
    return draws.reshape(len(draws), math.prod(draws.shape[1:]))


def undetermined_values(
    fitted: Fitted,
    dataset: Dataset,
    evaluate: Callable[[PartValues], np.ndarray],
    size: float = 1.0,
    groups: str = "fitted",
) -> np.ndarray:
    """Flags for the values that `predict` would give as NaN. It does not warn."""
    at = predictors_under(fitted, dataset, groups)
    values = evaluate(at)
    if not fitted.has_null_space:
        return np.zeros(values.shape, bool)
    return undetermined(fitted, dataset, at, evaluate, values, size, groups)


def undetermined_rows(
    fitted: Fitted, dataset: Dataset, which: str, groups: str = "fitted"
) -> np.ndarray:
    """(rows, columns): flags for a quantity that the data do not determine. It does not warn."""
    if not fitted.has_null_space:
        return np.zeros((len(dataset.index), 1), bool)
    evaluate = functools.partial(quantity_at, fitted.model, which)
    flags = undetermined_values(fitted, dataset, evaluate, usual_size(fitted, which), groups)
    return flags.reshape(len(flags), math.prod(flags.shape[1:]))


def undetermined_distributions(
    fitted: Fitted, dataset: Dataset, groups: str = "fitted"
) -> np.ndarray:
    """The rows whose distribution the data do not determine, as judged by its mean and variance."""
    groups = "average" if groups == "new" else groups
    flags = np.hstack([undetermined_rows(fitted, dataset, k, groups) for k in ("mean", "variance")])
    return np.asarray(flags.any(axis=1))


def require_distributions(
    fitted: Fitted, purpose: str, remedy: str, groups: str = "fitted"
) -> None:
    """Refuse a `purpose` that needs the whole distribution of every fitted row."""
    if (rows := undetermined_distributions(fitted, fitted.dataset, groups)).any():
        start = describe_undetermined(fitted, fitted.dataset, rows, "the distribution")
        raise InputError(
            f"{start}. {purpose}, so its result would be arbitrary. {remedy}, or drop or merge the "
            "terms that summary() names."
        )


def draw_under(fitted: Fitted, dataset: Dataset, nsim: int, seed: Seed, groups: str) -> np.ndarray:
    """`draw_responses` at a fit's estimates. Under `"new"`, each simulation has its own effects."""
    if groups != "new" or not dataset.groups:
        return draw_responses(fitted.model, predictors_under(fitted, dataset, groups), nsim, seed)
    # The user's data may come from the parent stream, and residuals take the first two children.
    random = generator(whole_seed(seed)).spawn(3)[2]
    settings = (with_new_effects(fitted, dataset, random) for _ in range(nsim))
    return np.hstack([draw_responses(fitted.model, at, 1, random) for at in settings])


def simulate(
    fitted: Fitted, dataset: Dataset, nsim: int, seed: Seed, groups: str = "fitted"
) -> pd.DataFrame:
    """Responses drawn from the fitted model, a column for each simulation."""
    nsim = checked_count(nsim, 1, "nsim=")
    check_limits(fitted.model, limits_in(dataset.offsets), Selection(dataset.index))
    check_simulations(fitted.model, len(dataset.kept), nsim)
    warn_if_unfinished(fitted, "the distribution")
    unknown = undetermined_distributions(fitted, dataset, groups)
    warn_of_undetermined(fitted, dataset, unknown, "the distribution")
    draws = draw_under(fitted, dataset, nsim, seed, groups)
    draws[unknown] = np.nan
    return label_draws(draws, fitted.model, fitted.dataset, dataset)
