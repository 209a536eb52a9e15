"""Cross-validation of several fits to the same rows, all on the same folds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from zijax.engine.status import reached_maximum
from zijax.errors import InputError
from zijax.fitting.many.members import with_own_levels
from zijax.frames import Dataset
from zijax.frames.groups import take_groupings
from zijax.frames.machine import core_count
from zijax.frames.recipe import FormulaRecipe
from zijax.frames.rows import show
from zijax.inference.lasso.folds import Shares, independent_units, share_among_folds
from zijax.models.pseudo import require_likelihood
from zijax.results.fitted import Fitted
from zijax.results.group_predictors import predictors_under
from zijax.results.in_memory import fit_in_memory
from zijax.results.prediction import Prediction, outside_the_design
from zijax.results.seeds import Seed
from zijax.running.packing import SMALL
from zijax.running.specification import Specification
from zijax.running.threads import ThreadPool


def thread_count(rows: int) -> int:
    """Small fits are nearly all compilation, which threads share. Large ones use every core."""
    return min(core_count(), 4) if rows <= SMALL.capacity else 1


def _refitted(fitted: Fitted, rows: Dataset) -> Fitted:
    """The fit to some of its rows, from its own start and with the same penalty per observation."""
    if rows.groups and isinstance(rows.recipe, FormulaRecipe):
        groups = tuple(map(with_own_levels, rows.groups))
        recipe = replace(rows.recipe, groups=take_groupings(groups, slice(0)))
        rows = replace(rows, groups=groups, recipe=recipe)
    options, share = fitted.options, rows.nobs / fitted.nobs
    ridge, lasso = (
        {k: np.asarray(share * v) for k, v in each.items()}
        for each in (options.penalty, options.l1)
    )
    changed = {"dataset": rows, "options": replace(options, penalty=ridge, l1=lasso)}
    refit = fit_in_memory(Specification(**fitted.specification() | changed))
    if not reached_maximum(refit.status):
        raise InputError(f"Its fit stopped short of a maximum (status: {refit.status}).")
    return refit


def _scores(refit: Fitted, rows: Dataset) -> np.ndarray:
    """Each held-out row's log-likelihood, which is NaN where the fitted rows leave it open."""
    groups = "average" if rows.groups else "fitted"
    asked, at = Prediction(refit, "log_likelihood"), predictors_under(refit, rows, groups)
    values = asked.at(at, rows.y)
    unknown = asked.undetermined(refit, rows, at, values, groups)
    if refit.scaling.aliased.any():
        unknown |= outside_the_design(refit, rows)
    if np.isnan(values[~unknown]).any():
        raise InputError("The likelihood of some held-out rows cannot be computed.")
    return np.where(unknown, np.nan, values)


def _outside(dataset: Dataset, shares: Shares, fold: int) -> Dataset:
    """The rows that the other folds have, each once, with its weight in them."""
    weights = np.bincount(shares.rows, shares.weights * (shares.folds != fold))
    rows = dataset.take(np.flatnonzero(weights))
    return replace(rows, weights=weights[weights > 0]) if shares.are_copies else rows


def _held_out(fitted: Fitted, shares: Shares) -> np.ndarray | str:
    """`_scores` for every share of a row, or else why some fold has none."""
    dataset, count = fitted.dataset, int(shares.folds.max()) + 1
    values = np.empty(len(shares.rows))
    for fold in range(count):
        own = shares.folds == fold
        try:
            refit = _refitted(fitted, _outside(dataset, shares, fold))
            values[own] = _scores(refit, dataset.take(shares.rows[own]))
        except InputError as error:
            return f"Fold {fold + 1} of {count} failed. {error}"
    return values


class CrossValidation(NamedTuple):
    """By each fit's name. One that failed in any fold has a note, and nothing else."""

    deviances: dict[str, float]
    """−2 times the log-likelihood of the held-out rows."""
    errors: dict[str, float]
    """The standard error of each deviance's excess over the least."""
    notes: dict[str, str]
    doubt: str
    """About any rows that are left out."""


def cross_validation(
    fits: Mapping[str, Fitted], folds: Any, seed: Seed, clusters: Sequence[np.ndarray]
) -> CrossValidation:
    """Score each row by fits to the other folds. Rows in one group or cluster stay together."""
    for each in fits.values():
        require_likelihood(each.model, "Cross-validation")
    datasets = [each.dataset for each in fits.values()]
    dataset = next((each for each in datasets if each.frame is not None), datasets[0])
    dataset = replace(dataset, groups=tuple(g for each in datasets for g in each.groups))
    shares = share_among_folds(dataset, folds, seed, clusters)
    with ThreadPool(thread_count(dataset.size)) as pool:
        outcomes = pool.map(lambda each: _held_out(each, shares), fits.values())
        found = dict(zip(fits, outcomes, strict=True))
    notes = {name: each for name, each in found.items() if isinstance(each, str)}
    scores = {name: each for name, each in found.items() if not isinstance(each, str)}
    if not scores:
        name, note = next(iter(notes.items()))
        raise InputError(f"No candidate could be cross-validated. {name}: {note}")

    # A row that only some fits were scored on would favour the others.
    gaps = {name: np.isnan(each) for name, each in scores.items() if np.isnan(each).any()}
    scored, doubt = ~np.any([np.zeros(len(shares.rows), bool), *gaps.values()], axis=0), ""
    if len(np.unique(shares.folds[scored])) < 2:
        raise InputError(
            "Fewer than two folds have rows that the others can predict, as when each level of a "
            'factor is in one fold. Change folds=, or use criterion="bic".'
        )
    for name, own in gaps.items():
        rows = np.unique(shares.rows[own])
        notes[name] = (
            f"{len(rows):,} rows, first row {show(dataset.index[rows[0]])}, cannot be "
            "predicted from the other folds, in which a term is aliased or runs away."
        )
    if gaps:
        left_out = len(np.unique(shares.rows[~scored]))
        doubt = (
            f"Cross-validation leaves {left_out:,} of the {dataset.size:,} rows out of "
            f"every score, which may flatter those that cannot predict them: {'; '.join(gaps)}."
        )
    weights = shares.weights[scored]
    if shares.are_copies:
        units, repeats = np.arange(len(weights)), weights
    else:
        units = np.unique(independent_units(dataset, clusters)[scored], return_inverse=True)[1]
        repeats = np.ones(units.max() + 1)
    totals = {
        name: -2 * np.bincount(units, weights * each[scored]) for name, each in scores.items()
    }
    best, sizes = min(totals.values(), key=np.sum), np.bincount(units, weights) / weights.sum()

    @np.errstate(invalid="ignore")  # An impossible response makes a deviance infinite.
    def error(own: np.ndarray) -> float:
        spread = (own - best) - sizes * (own - best).sum()
        return float(np.sqrt(spread @ (spread / repeats) * repeats.sum() / (repeats.sum() - 1)))

    deviances = {name: float(each.sum()) for name, each in totals.items()}
    return CrossValidation(deviances, {k: error(each) for k, each in totals.items()}, notes, doubt)
