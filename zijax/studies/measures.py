"""The performance of an estimator over replicates, with Monte Carlo standard errors."""

from typing import Any

import numpy as np

MEASURES = ("bias", "empirical_se", "model_se", "rmse", "coverage", "rejection")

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


def performance(params: Any, bse: Any, truth: np.ndarray, quantile: float) -> dict[str, np.ndarray]:
    """Each coefficient's measures, over the replicates that gave it a standard error."""
    used = np.isfinite(bse)
    judged = used & np.isfinite(truth)
    params = np.where(used, params, 0)
    error = params - truth
    measured = {
        "bias": average(error, judged),
        "empirical_se": deviation(params, used),
        "model_se": _root_mean(bse**2, used),
        "rmse": _root_mean(error**2, judged),
        "coverage": _rate(np.abs(error) <= quantile * bse, judged),
        "rejection": _rate(np.abs(params) > quantile * bse, used),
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
