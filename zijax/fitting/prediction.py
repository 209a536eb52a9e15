"""Predictions and simulated responses from a fit."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.engine.status import LOOSE_STATUSES, Status
from zijax.errors import FitWarning, InputError, suggest, warn
from zijax.families.base import Predictors, role_of
from zijax.fitting.determinacy import ByPart, undetermined
from zijax.fitting.fitted import Fitted
from zijax.fitting.labels import label_draws, label_prediction
from zijax.fitting.rowwise import RowPredictors, over_rows, snug_block
from zijax.fitting.seeds import Seed, generator
from zijax.frames import Dataset
from zijax.frames.limits import check_size, checked_count, listed_numbers
from zijax.frames.rows import show
from zijax.models.base import Model
from zijax.numerics.elementary import Values

_CELLS_AT_ONCE = 1 << 21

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


def rows_to_predict(fitted: Fitted, data: Any, **extras: Any) -> Dataset:
    """The fitted rows, or new ones built the same way."""
    refuse_text(data)
    if data is not None:
        return fitted.dataset.recipe.build(data, **extras)
    refuse_extras(extras)
    return fitted.dataset


def refuse_extras(extras: dict[str, Any]) -> None:
    """Refuse offsets, exposure or trials that come with no new rows."""
    for name in (name for name, value in extras.items() if value is not None):
        raise InputError(f"{name}= describes new rows, so pass those rows too.")


def outside_the_design(fitted: Fitted, dataset: Dataset) -> np.ndarray:
    """Rows whose prediction would depend on an aliased coefficient, such as an empty cell's."""
    scaling = fitted.scaling
    unseen = (np.eye(len(scaling.aliased)) - scaling.to_user @ scaling.to_internal).T
    blocks = fitted.by_part(unseen[scaling.aliased])
    excess = sum(dataset.designs[part] @ block.T for part, block in blocks.items())
    size = sum(np.abs(dataset.designs[part]) @ np.abs(block.T) for part, block in blocks.items())
    typical = sum(
        np.abs(fitted.dataset.designs[part]).max(axis=0) @ np.abs(block.T)
        for part, block in blocks.items()
    )
    return np.any(np.abs(excess) > 1e-6 * (size + typical), axis=1)


def predictors_for(fitted: Fitted, dataset: Dataset) -> dict[str, np.ndarray]:
    """The fitted predictors, with NaN and a warning for rows that the fit says nothing about."""
    at = fitted.predictors(dataset)
    if dataset is fitted.dataset or not fitted.scaling.aliased.any():
        return at
    outside = outside_the_design(fitted, dataset)
    if outside.any():
        warn(
            f"{outside.sum()} of the new rows, first row {show(dataset.index[outside][0])}, depend "
            "on aliased terms, which the fitted rows could not estimate. They are given as NaN.",
            FitWarning,
        )
    return {name: np.where(outside, np.nan, values) for name, values in at.items()}


def _checked_predictors(fitted: Fitted, dataset: Dataset, subject: str) -> ByPart:
    at = predictors_for(fitted, dataset)
    if fitted.status == Status.MAX_STEPS:
        warn(
            f"The fit stopped short of a maximum (status: {fitted.status}), so {subject} is not an "
            "estimate. Its summary() says what to try.",
            FitWarning,
        )
    return at


def open_cause(fitted: Fitted) -> str:
    """What a value that the data leave open depends on."""
    cause = "run away" if fitted.status == Status.BOUNDARY else "the data cannot tell apart"
    return f"where the solver left terms that {cause} (status: {fitted.status})"


def describe_open(fitted: Fitted, dataset: Dataset, rows: np.ndarray, subject: str) -> str:
    """The start of a sentence on the flagged rows, in which the data leave `subject` open."""
    return (
        f"In {rows.sum():,} of the {len(rows):,} rows, first row {show(dataset.index[rows][0])}, "
        f"{subject} depends on {open_cause(fitted)}"
    )


def warn_of_open(
    fitted: Fitted, dataset: Dataset, rows: np.ndarray, subject: str, fate: str = "is given as NaN"
) -> None:
    """Say what becomes of the flagged rows, if there are any."""
    if rows.any():
        start = describe_open(fitted, dataset, rows, subject)
        warn(f"{start}, and {fate}. The fit's summary() names the terms.", FitWarning)


def determined(
    fitted: Fitted,
    dataset: Dataset,
    evaluate: Callable[[ByPart], np.ndarray],
    subject: str,
    size: float = 1.0,
) -> np.ndarray:
    """A function of each row's predictors, with NaN and a warning where the data leave it open.

    `subject` names the values in that warning, and `size` is their usual one.
    """
    at = _checked_predictors(fitted, dataset, subject)
    values = evaluate(at)
    if not has_loose_terms(fitted):
        return values
    flags = undetermined(fitted, dataset, at, evaluate, values, size)
    if flags.any():
        warn_of_open(
            fitted, dataset, np.asarray(flags.reshape(len(flags), -1).any(axis=1)), subject
        )
    return np.where(flags, np.nan, values)


def has_loose_terms(fitted: Fitted) -> bool:
    """Whether other coefficients fit just as well."""
    doubtful = fitted.status in LOOSE_STATUSES
    return doubtful and bool(fitted.estimates.loose_root.any())


def usual_size(fitted: Fitted, which: str) -> float:
    """The scale of a quantity: the response's for a mean, its square for a variance, or else 1."""
    power = {"mean": 1, "base_mean": 1, "variance": 2}.get(role_of(which))
    if not (power and has_loose_terms(fitted)) or fitted.dataset.y is None:
        return 1.0
    return float(np.mean(np.abs(fitted.dataset.y) ** power))


def named_quantity(model: Model, which: str, at: Predictors) -> Values:
    known = model.quantities(at)
    if which not in known:
        choices = [*known, "prob", "linear"]
        raise InputError(f"which={which!r} is not known. {suggest(which, choices)}")
    return known[which]


def quantity_at(model: Model, which: str, at: RowPredictors) -> np.ndarray:
    """One of the model's quantities in each row, at any predictors."""
    return over_rows(named_quantity, model, which, rows=at, largest=snug_block(at))


def predict_quantity(fitted: Fitted, dataset: Dataset, which: str) -> np.ndarray:
    """One of the model's quantities in each row, where the data determine it."""
    evaluate = functools.partial(quantity_at, fitted.model, which)
    return determined(fitted, dataset, evaluate, repr(which), usual_size(fitted, which))


def probabilities(model: Model, counts: Values, at: Predictors) -> Values:
    return jnp.exp(jax.vmap(lambda y: model.log_prob(y, at), out_axes=1)(counts))


def counts_asked_for(model: Model, y: np.ndarray | None, counts: Any, rows: int) -> np.ndarray:
    """The `counts=` argument as an array. By default it runs up to the largest of the fitted y."""
    if counts is None:
        if not model.discrete or model.event_shape or y is None:
            raise InputError('which="prob" needs counts=, the values of the response to evaluate.')
        counts = range(int(y.max()) + 1)
        checked_count(int(y.max()), 0, "The largest count, up to which counts= runs by default,")
    values = np.array(listed_numbers(counts, "counts="), ndmin=1 + len(model.event_shape))
    subject = f"The result for {rows:,} rows by {len(values):,} counts"
    check_size(rows * len(values), subject, "Ask for fewer with counts=.", copies=TABLE_COPIES)
    if values.dtype.kind not in "iuf" or values.shape[1:] != model.event_shape or not values.size:
        raise InputError(f"counts= must be a list of values of the response, not {counts!r}.")
    return values


def predict(fitted: Fitted, dataset: Dataset, which: str, counts: Any) -> pd.Series | pd.DataFrame:
    """One quantity for each row."""
    model = fitted.model
    check_which(which)
    if counts is not None and which != "prob":
        raise InputError('counts= goes with which="prob".')
    if which == "linear":
        values = determined(
            fitted, dataset, lambda at: np.column_stack([at[k] for k in model.parts]), "a predictor"
        )
    elif which == "prob":
        counts = counts_asked_for(model, fitted.dataset.y, counts, len(dataset.index))
        largest = max(1, _CELLS_AT_ONCE // len(counts))
        points = counts.astype(float)

        def evaluate(at: ByPart) -> np.ndarray:
            return over_rows(probabilities, model, points, rows=at, largest=largest)

        values = determined(fitted, dataset, evaluate, "a probability")
    else:
        values = predict_quantity(fitted, dataset, which)
    return label_prediction(values, model, fitted.dataset, dataset, which, counts)


def draw_rows(model: Model, seed: Values, rows: tuple[Values, Predictors]) -> Values:
    positions, at = rows
    # Each block of rows has its own stream.
    return model.sample(jax.random.fold_in(jax.random.key(seed), positions[0]), at)


def check_simulations(model: Model, rows: int, nsim: int) -> None:
    """Refuse more simulated responses than there is room for."""
    subject, cells = f"The result for {rows:,} rows by {nsim:,} simulations", max(rows, 1) * nsim
    check_size(cells * math.prod(model.event_shape), subject, "Lower nsim=.", copies=TABLE_COPIES)


def draw_responses(model: Model, at: ByPart, nsim: int, seed: Seed) -> np.ndarray:
    """(rows, simulations × responses): draws at some predictors."""
    seeds = generator(seed).integers(2**62, size=nsim)
    rows = (np.arange(len(at[model.parts[0]]), dtype=np.uint32), at)
    draws = np.empty((len(rows[0]), nsim, *model.event_shape))
    for column, each in enumerate(seeds):
        draws[:, column] = over_rows(draw_rows, model, np.asarray(each), rows=rows)
    return draws.reshape(len(draws), math.prod(draws.shape[1:]))


def open_values(
    fitted: Fitted, dataset: Dataset, evaluate: Callable[[ByPart], np.ndarray], size: float = 1.0
) -> np.ndarray:
    """Flags for the values that `determined` would give as NaN. It does not warn."""
    at = fitted.predictors(dataset)
    values = evaluate(at)
    if not has_loose_terms(fitted):
        return np.zeros(values.shape, bool)
    return undetermined(fitted, dataset, at, evaluate, values, size)


def open_rows(fitted: Fitted, dataset: Dataset, which: str) -> np.ndarray:
    """(rows, columns): flags for a quantity that the data leave open. It does not warn."""
    if not has_loose_terms(fitted):
        return np.zeros((len(dataset.index), 1), bool)
    evaluate = functools.partial(quantity_at, fitted.model, which)
    flags = open_values(fitted, dataset, evaluate, usual_size(fitted, which))
    return flags.reshape(len(flags), math.prod(flags.shape[1:]))


def open_distributions(fitted: Fitted, dataset: Dataset) -> np.ndarray:
    """The rows whose distribution the data leave open, as judged by its mean and variance."""
    flags = np.hstack([open_rows(fitted, dataset, which) for which in ("mean", "variance")])
    return np.asarray(flags.any(axis=1))


def require_distributions(fitted: Fitted, purpose: str, remedy: str) -> None:
    """Refuse a `purpose` that needs the whole distribution of every fitted row."""
    if (rows := open_distributions(fitted, fitted.dataset)).any():
        raise InputError(
            f"{describe_open(fitted, fitted.dataset, rows, 'the distribution')}. {purpose}, so its "
            f"result would be arbitrary. {remedy}, or drop or merge the terms that summary() names."
        )


def _unknown_distributions(fitted: Fitted, dataset: Dataset) -> np.ndarray:
    """The rows that cannot be drawn from, with a warning."""
    outside = np.isnan(
        _checked_predictors(fitted, dataset, "the distribution")[fitted.model.parts[0]]
    )
    rows = open_distributions(fitted, dataset) & ~outside
    warn_of_open(fitted, dataset, rows, "the distribution")
    return outside | rows


def simulate(fitted: Fitted, dataset: Dataset, nsim: int, seed: Seed) -> pd.DataFrame:
    """Responses drawn from the fitted model, a column for each simulation."""
    nsim = checked_count(nsim, 1, "nsim=")
    check_simulations(fitted.model, len(dataset.kept), nsim)
    unknown = _unknown_distributions(fitted, dataset)
    draws = draw_responses(fitted.model, fitted.predictors(dataset), nsim, seed)
    draws[unknown] = np.nan
    return label_draws(draws, fitted.model, fitted.dataset, dataset)
