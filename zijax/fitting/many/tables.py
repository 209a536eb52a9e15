"""Predictions, residuals and zero weights for every fit and row of a batch."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zijax.engine.status import Status
from zijax.errors import FitWarning, InputError, warn
from zijax.fitting.many.members import Members
from zijax.fitting.many.new_rows import ImpossibleResponse, NewRows
from zijax.fitting.many.notes import some_fits
from zijax.frames import Dataset
from zijax.frames.dataset import response_of
from zijax.frames.limits import check_size
from zijax.models.base import Model
from zijax.models.limited import limits_of
from zijax.results import prediction, residuals
from zijax.results.averaging import require_average
from zijax.results.fitted import Fitted
from zijax.results.group_predictors import Moments, predictors_under
from zijax.results.labels import with_gaps
from zijax.results.seeds import Seed, whole_seed
from zijax.running.batch_sources import AbsentFits
from zijax.running.batches import progress_bar

_UNDETERMINED = (
    "some rows depend on terms that run away or that the data cannot tell apart, and are NaN"
)
_ALIASED = "some new rows depend on aliased terms, and are NaN"
_NO_ROWS = (
    "the values are NaN, since only the fitted rows can show which of them a doubtful fit "
    "determines. Give those again with zijax.load(path, data=...)"
)
_NO_EFFECTS = (
    "A saved batch keeps no group effects, and finds them from the fitted rows. Give those again "
    'with zijax.load(path, data=...), or predict with groups="zero".'
)
_NO_LEVEL = (
    'some new rows are in a level that the fit has no rows of, and are NaN. groups="zero" and '
    '"average" need no level'
)
_STOPPED = "the solver stopped short of a maximum (status: max_steps)"


class Measure(NamedTuple):
    """Something that a fit gives for each row."""

    name: str
    shape: tuple[int, ...]
    """Of one row's value."""
    values: Callable[[int, Dataset, Moments], np.ndarray]
    """From a fit's position, some rows and their predictors."""
    undetermined: Callable[[Fitted, Dataset], np.ndarray]
    """Flags for the values that a doubtful fit does not determine."""
    unexposed: Any
    needs_maximum: bool
    groups: str = "fitted"
    """Which effects of any group terms it takes, as in a single fit."""
    seed: int = 0
    """Of the first fit's effects, if they are drawn."""
    columns: pd.Index | None = None
    """The labels of one row's values, unless they are the responses or just numbered."""


def predictions(members: Members, which: str, q: Any, groups: str) -> Measure:
    """One of the model's quantities, its quantiles, or the log-likelihood."""
    prediction.check_which(which)
    if which in ("prob", "linear"):
        raise InputError(
            f"which={which!r} has several columns for each row. Ask one fit for it, as in "
            f"many[label].predict(which={which!r})."
        )
    model, asked = (
        members.model,
        prediction.Prediction.asked_of(members.specification, 0, which, q=q),
    )
    if groups == "average" and which not in ("quantile", "log_likelihood"):
        require_average(which)
    known = (*["trials"] * model.needs_trials, *limits_of(model))
    no_rows = dict.fromkeys((*model.parts, *known), np.empty(0))
    shape = asked.at(no_rows, np.empty((0, *model.event_shape))).shape[1:]

    def undetermined(fitted: Fitted, rows: Dataset) -> np.ndarray:
        at = predictors_under(fitted, rows, groups)
        return asked.undetermined(fitted, rows, at, asked.at(at, rows.y), groups)

    return Measure(
        asked.subject,
        shape,
        lambda _, rows, at: asked.at(at, rows.y),
        undetermined,
        asked.unexposed,
        needs_maximum=False,
        groups=groups,
        columns=asked.columns(shape, members.responses) if np.ndim(q) else None,
    )


def residuals_of(model: Model, kind: str, seed: Seed) -> Measure:
    """Residuals. One seed for all would correlate the draws, so each fit adds its position."""
    residuals.check_kind(model, kind)
    first = whole_seed(seed) if kind == "quantile" else 0

    def values(fit: int, rows: Dataset, at: Moments) -> np.ndarray:
        return residuals.residuals_at(model, response_of(rows), at, kind, first + fit)

    return Measure(
        "the residuals",
        model.event_shape,
        values,
        lambda fitted, _: residuals.undetermined_residuals(fitted, kind),
        0,
        needs_maximum=True,
        groups="drawn" if kind == "quantile" else "fitted",
        seed=first,
    )


def zero_weights_of(model: Model) -> Measure:
    """The base observations that each response stands for."""
    residuals.require_inflated_zero(model)
    return Measure(
        "the zero weights",
        (),
        lambda _, rows, at: residuals.zero_weights_at(model, response_of(rows), at),
        lambda fitted, _: residuals.undetermined_zero_weights(fitted),
        1,
        needs_maximum=True,
    )


def _needs_effects(members: Members, measure: Measure) -> bool:
    return members.outcome.groups is not None and measure.groups != "zero"


def _in_own_levels(fitted: Fitted, rows: Dataset) -> tuple[Dataset, np.ndarray]:
    """New rows with the levels of one fit, and flags for those in a level that it lacks."""
    groups, absent = [], np.zeros(rows.size, bool)
    for new, own in zip(rows.groups, fitted.dataset.groups, strict=True):
        codes = own.levels.get_indexer(new.levels)[new.codes]
        groups.append(replace(new, codes=codes.clip(0), levels=own.levels))
        absent |= codes < 0
    return replace(rows, groups=tuple(groups)), absent


def _with_effects(measure: Measure, fit: int, fitted: Fitted, rows: Dataset) -> Moments:
    if measure.groups == "drawn":
        return residuals.residual_predictors(fitted, measure.groups, measure.seed + fit)
    return predictors_under(fitted, rows, measure.groups)


def _of_one_fit(
    members: Members, measure: Measure, fit: int, rows: Dataset, *, new: bool
) -> tuple[np.ndarray, list[str]]:
    """A fit's values in some rows, and the doubts about them."""
    status, blank = members.status(fit), np.full((len(rows.index), *measure.shape), np.nan)
    if status == Status.MAX_STEPS and measure.needs_maximum:
        return blank, [f"{_STOPPED}, so the values are NaN"]
    doubts = [f"{_STOPPED}, so the values are not estimates"] * (status == Status.MAX_STEPS)
    fitted, absent = None, np.zeros(rows.size, bool)
    if _needs_effects(members, measure):
        fitted = members.fitted(fit, members.dataset(fit) if new else rows)
        if new and measure.groups == "fitted":
            rows, absent = _in_own_levels(fitted, rows)
    try:
        if fitted is None:
            at = rows.as_rows().without_groups().predictors(members.coefficients(fit))
        else:
            at = _with_effects(measure, fit, fitted, rows)
        values = measure.values(fit, rows, at)
    except InputError as error:
        # One fit's extreme estimates must not cost the others their values.
        return blank, [f"the values are NaN. {str(error).removesuffix('.')}"]
    if absent.any():
        values, doubts = np.where(absent, np.nan, values.T).T, [*doubts, _NO_LEVEL]
    aliased = new and members.outcome.aliased[fit].any()
    if not (members.has_null_space[fit] or aliased) or not len(values):
        return values, doubts
    if isinstance(members.inputs.source, AbsentFits):
        return blank, [_NO_ROWS]
    fitted, unknown = fitted or members.fitted(fit, members.dataset(fit) if new else rows), False
    if aliased and (unknown := prediction.outside_the_design(fitted, rows)[:, None]).any():
        doubts.append(_ALIASED)
    flags = measure.undetermined(fitted, rows).reshape(len(values), -1)
    if (flags & np.logical_not(unknown)).any():
        doubts.append(_UNDETERMINED)
    flat = np.where(flags | unknown, np.nan, values.reshape(len(values), -1))
    return flat.reshape(values.shape), doubts


def _columns(members: Members, rows: pd.Index, measure: Measure) -> pd.Index:
    """The rows' labels, with a level for the responses if each row has several values."""
    if not (shape := measure.shape):
        return rows
    names = members.responses
    inner = pd.Index(names, name="response") if shape == (len(names),) else pd.RangeIndex(shape[0])
    inner = inner if measure.columns is None else measure.columns
    both = rows.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(rows))]
    return pd.MultiIndex.from_arrays(
        [k.get_level_values(j) for k in both for j in range(k.nlevels)]
    )


def tabulate(
    members: Members, measure: Measure, new: NewRows | None, *, progress: bool
) -> pd.DataFrame:
    """A column for each data row, and a row for each fit; or if groups share the rows out among
    the fits, for each response."""
    source, fits = members.inputs.source, members.inputs.labels
    if isinstance(source, AbsentFits) and new is not None and _needs_effects(members, measure):
        raise InputError(_NO_EFFECTS)
    index, rows = fits, source.dataset.source_index if new is None else new.labels
    if source.keys is not None:
        names = [" + ".join(members.responses)] if members.model.event_shape else members.responses
        index = pd.Index(names, name="response")
    shape = (len(index), len(rows), *measure.shape)
    check_size(
        math.prod(shape),
        f"The result for {len(index):,} fits by {len(rows):,} rows",
        "Take one fit at a time, as many[label], or fit the batch in parts.",
    )
    table, doubtful = np.full(shape, np.nan), defaultdict(lambda: np.zeros(len(fits), bool))
    valid = np.flatnonzero(np.asarray(members.outcome.status) != Status.INVALID.code).tolist()
    with progress_bar(len(valid), shown=progress) as bar:
        for fit in valid:
            try:
                span, own = (source.span(fit), members.dataset(fit)) if new is None else new.of(fit)
            except ImpossibleResponse as error:
                doubtful[f"the values are NaN. {str(error).removesuffix('.')}"][fit] = True
                continue
            values, doubts = _of_one_fit(members, measure, fit, own, new=new is not None)
            table[fit % len(index), span] = with_gaps(values, own, measure.unexposed)
            for doubt in doubts:
                doubtful[doubt][fit] = True
            bar.update()
    if doubtful:
        notes = (f"In {some_fits(fits, chosen)}, {doubt}." for doubt, chosen in doubtful.items())
        advice = "many[label].summary() says more of a fit."
        warn(f"There are doubts about {measure.name}. {' '.join(notes)} {advice}", FitWarning)
    columns = _columns(members, rows, measure)
    return pd.DataFrame(table.reshape(len(index), -1), index, columns, copy=False)
