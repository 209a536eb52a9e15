"""The performance of an estimator over replicates, with Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zijax.engine.batch import Outcome
from zijax.engine.mixed.batch import has_estimate
from zijax.results.wald import parameter_columns
from zijax.terms.structure import Structure

MEASURES = ("bias", "empirical_se", "model_se", "rmse", "coverage", "rejection")

NO_ERROR = -1.0
"""Stands as the standard error of an estimate that counts, and was given without one."""

Measured = tuple[np.ndarray, np.ndarray]
"""A value for each coefficient, and its Monte Carlo standard error."""


def _ratio(top: Any, bottom: Any) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def average(values: np.ndarray, used: np.ndarray) -> Measured:
    """The mean of each column's used values."""
    count = used.sum(axis=0)
    mean = _ratio(np.where(used, values, 0).sum(axis=0), count)
    squares = (np.where(used, values - mean, 0) ** 2).sum(axis=0)
    return mean, np.sqrt(_ratio(squares, count * (count - 1)))


def _root_mean(squares: np.ndarray, used: np.ndarray) -> Measured:
    """By the delta method, which does not take the estimates to be normal."""
    mean, error = average(squares, used)
    return np.sqrt(mean), _ratio(error, 2 * np.sqrt(mean))


def deviation(values: np.ndarray, used: np.ndarray) -> Measured:
    """The standard deviation of each column's used values."""
    count, centred = used.sum(axis=0), np.where(used, values - average(values, used)[0], 0)
    return _root_mean(centred**2 * _ratio(count, count - 1), used)


def _rate(events: np.ndarray, used: np.ndarray) -> Measured:
    rate = average(events, used)[0]
    return rate, np.sqrt(_ratio(rate * (1 - rate), used.sum(axis=0)))


def performance(
    outcome: Outcome, structure: Structure, truth: np.ndarray, alpha: float
) -> dict[str, np.ndarray]:
    """Each parameter's measures, over the replicates that estimated it."""
    used, bse = has_estimate(outcome, structure), np.asarray(outcome.bse)
    # The replicates that happen to have an error would be a selected sample.
    bare = (bse == NO_ERROR).any(axis=0)
    bse = np.where(bare, np.nan, bse)
    judged, params = used & np.isfinite(truth), np.where(used, outcome.params, 0)
    error, wald = params - truth, parameter_columns(params, bse, alpha, structure)
    # An estimate at a limit has no interval but itself. To leave it out would flatter the coverage.
    covers = np.where(
        np.isnan(bse), error == 0, (wald["lower"] <= truth) & (truth <= wald["upper"])
    )
    measured = {
        "bias": average(error, judged),
        "empirical_se": deviation(params, used),
        "model_se": _root_mean(bse**2, np.isfinite(bse)),
        "rmse": _root_mean(error**2, judged),
        "coverage": _rate(covers, judged & ~bare),
        "rejection": _rate(wald["p_value"] < alpha, used & ~np.isnan(wald["p_value"])),
    }
    columns = {
        "truth": truth,
        "replicates": np.full(len(truth), len(params)),
        "used": used.sum(axis=0),
    }
    columns["mean"] = average(params, used)[0]
    for name, (value, monte_carlo) in measured.items():
        columns[name], columns[f"{name}_mcse"] = value, monte_carlo
    return columns


def group_notes(outcomes: Sequence[Outcome]) -> list[str]:
    """Notes that count the mixed fits which are singular, or were not integrated out well."""
    mixed, notes = [each.groups for each in outcomes if each.groups is not None], []
    total = f"of {sum(len(each.singular) for each in mixed):,} fits with group terms"
    if singular := sum(np.count_nonzero(each.singular) for each in mixed):
        notes.append(
            f"{singular:,} {total} have a singular covariance, with a variance of 0 or a "
            "correlation of ±1 (status: boundary). Such a value has no standard error, but counts "
            "as an estimate, as do the fit's coefficients."
        )
    if unsettled := sum(np.count_nonzero(each.accuracy.unsettled) for each in mixed):
        notes.append(
            f"The quadrature had not settled in {unsettled:,} {total}. Where more nodes would move "
            "a fit far, its status is max_steps."
        )
    if poor := sum(np.count_nonzero(each.accuracy.poor_laplace) for each in mixed):
        notes.append(f"Laplace's approximation is poor in {poor:,} {total}.")
    return notes
