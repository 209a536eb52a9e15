"""Sums and integrals on a fixed number of nodes, placed row by row where the terms matter.

A fixed number needs no loop, so they can be differentiated to any order in any mode. The nodes
lie along a new first axis, and are constants to autodiff unless they follow a limit of integration.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from zijax.numerics.elementary import Values


def leading(values: ArrayLike, like: Values) -> Values:
    """Constants along a new first axis, in the dtype of `like` and broadcasting against it."""
    array = jnp.asarray(values, like.dtype)
    return array.reshape(array.shape + (1,) * like.ndim)


def negligible(x: Values) -> float:
    """How far the log of a term must lie below the largest to be left out, in the dtype of x."""
    return 30.0 if x.dtype == jnp.float64 else 16.0


@jax.jit
def log_sum(log_terms: Values) -> Values:
    """log Σ exp over the first axis. Terms may be −∞, so long as one is not."""
    peak = jax.lax.stop_gradient(log_terms.max(axis=0))
    return peak + jnp.log(jnp.exp(log_terms - peak).sum(axis=0))


@jax.jit
def log_normalised(log_terms: Values) -> Values:
    """The log of each term's share along the first axis, accurate where a share is nearly 1."""
    position = log_terms.argmax(axis=0).astype(log_terms.dtype)
    largest = leading(np.arange(len(log_terms)), position) == position[None]
    relative = jnp.where(largest, 0, log_terms - jnp.where(largest, log_terms, 0).sum(axis=0))
    others = jnp.where(largest, 0, jnp.exp(relative)).sum(axis=0)
    return relative - jnp.log1p(others)


def legendre_nodes(start: Values, width: Values, count: int) -> tuple[Values, Values]:
    """Gauss–Legendre nodes from `start` to `start + width`, and log weights for a width of 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    like = start + width
    return start + width * leading((nodes + 1) / 2, like), leading(np.log(weights / 2), like)


def series_grid(
    centre: Values, variance: Values, scale: Values | float, first: float, last: Values | float
) -> tuple[Values, Values, int]:
    """The first node, stride and count that sum a bell-shaped series from `first` to `last`.

    The terms must obey Bernstein's bound with this `variance` and `scale`, as Poisson terms do
    with a scale of 1. A narrow bell is summed term by term. A wide one equals its integral, which
    the trapezoid rule gives from nodes a quarter of a standard deviation apart. The relative error
    in float64 is under 1e-10 where the two meet, and near 1e-13 elsewhere.
    """
    centre, variance, scale, last = jax.lax.stop_gradient((centre, variance, scale, last))
    depth, count = negligible(centre), 64 if centre.dtype == jnp.float64 else 40
    skew = depth * scale / 3
    reach = skew + jnp.sqrt(skew * skew + 2 * depth * variance)
    low = jnp.maximum(jnp.floor(centre - reach), first)
    stride = jnp.maximum((jnp.minimum(jnp.ceil(centre + reach), last) - low) / (count - 1), 1)
    return low, stride, count


def series_nodes(
    centre: Values, variance: Values, scale: Values | float, first: float, last: Values | float
) -> tuple[Values, Values]:
    """The indices of `series_grid`, and their log weights."""
    low, stride, count = series_grid(centre, variance, scale, first, last)
    last = jax.lax.stop_gradient(last)
    nodes = low + stride * leading(np.arange(count), stride)
    return jnp.minimum(nodes, last), jnp.where(nodes < last + 0.5, jnp.log(stride), -math.inf)
