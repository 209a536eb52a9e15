"""Wald tests and intervals, as the columns of a table."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import InputError
from zijax.terms.structure import Structure


class Link(NamedTuple):
    """A scale on which an interval is symmetric, so that it stays in the quantity's range."""

    forward: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


IDENTITY = Link(np.asarray, np.ones_like, np.asarray)
LOG = Link(np.log, np.reciprocal, np.exp)
FISHER = Link(np.arctanh, lambda r: 1 / (1 - r * r), np.tanh)

# The standard library's functions spare a short script the import of SciPy.
_erfc = np.vectorize(math.erfc, otypes=[float])


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval of level 1 − alpha."""
    if np.ndim(alpha) or np.asarray(alpha).dtype.kind != "f" or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, as in 0.05 for 95%, not {alpha!r}.")
    return -NormalDist().inv_cdf(float(alpha) / 2)


def interval(
    estimate: np.ndarray, error: np.ndarray, alpha: float, link: Link = IDENTITY
) -> dict[str, np.ndarray]:
    """The columns estimate, std_error, lower and upper."""
    quantile = normal_quantile(alpha)
    with np.errstate(all="ignore"):
        centre, half = link.forward(estimate), quantile * error * link.slope(estimate)
        # A value at the very end of its range, such as a probability of 1, is its own interval.
        at_end = ~np.isfinite(centre) & ~np.isnan(error)
        lower, upper = (np.where(at_end, estimate, link.inverse(centre + h)) for h in (-half, half))
    return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}


def wald_columns(
    estimate: np.ndarray, error: np.ndarray, alpha: float, link: Link = IDENTITY
) -> dict[str, np.ndarray]:
    """The columns estimate, std_error, z, p_value, lower and upper. The null is 0 on the link."""
    with np.errstate(all="ignore"):
        distance = link.forward(estimate)
        certain = (distance == 0) & (error == 0)
        z = np.where(certain, 0, distance / (error * link.slope(estimate)))
        p_value = _erfc(abs(z) / math.sqrt(2))
    tests = {"estimate": estimate, "std_error": error, "z": z, "p_value": p_value}
    return tests | interval(estimate, error, alpha, link)


def parameter_columns(
    estimate: np.ndarray, error: np.ndarray, alpha: float, structure: Structure
) -> dict[str, np.ndarray]:
    """`wald_columns` for a fit's parameters, which run along the last axis.

    A standard deviation's interval is on the log scale, and a correlation's on Fisher's. Neither
    has a test, since a Wald test of a variance is unreliable.
    """
    columns = wald_columns(estimate, error, alpha)
    first = estimate.shape[-1] - structure.width
    for own, link in (
        (slice(first, first + structure.size), LOG),
        (slice(first + structure.size, None), FISHER),
    ):
        limits = interval(estimate[..., own], error[..., own], alpha, link)
        columns["lower"][..., own], columns["upper"][..., own] = limits["lower"], limits["upper"]
        columns["z"][..., own] = columns["p_value"][..., own] = np.nan
    return columns
