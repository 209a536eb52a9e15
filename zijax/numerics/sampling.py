"""Exact samplers that work in their arguments' dtype, and return whole numbers as floats.

`jax.random.poisson` works in float32 whatever it is given, and `jax.random.gamma` draws one
element at a time on a CPU. An argument that is NaN gives NaN, and ends every loop.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from zijax.numerics.elementary import Values, horner
from zijax.numerics.saddlepoint import (
    HALF_LOG_TWO_PI,
    deviance,
    log_beta_weight,
    stirling_remainder,
)

Flags = Bool[Array, "..."]

# Below this mean, a search of the cdf is quicker than rejection.
_SEARCH_BELOW = 40.0
_STEPS_PER_PASS = 8


def open_uniform(key: PRNGKeyArray, like: Values, count: int | None = None) -> Values:
    """Uniform draws strictly between 0 and 1: one for each element, or `count` arrays of them."""
    shape = like.shape if count is None else (count, *like.shape)
    return jax.random.uniform(key, shape, like.dtype) + float(jnp.finfo(like.dtype).eps) / 2


def _reject(
    key: PRNGKeyArray,
    propose: Callable[[Values, Values], tuple[Values, Flags]],
    wanted: Flags,
    otherwise: Values,
) -> Values:
    """Call `propose` on pairs of uniforms until each wanted element has been accepted."""

    def attempt(state: tuple) -> tuple:
        index, pending, result = state
        u, v = open_uniform(jax.random.fold_in(key, index), result, 2)
        candidate, accepted = propose(u, v)
        return index + 1, pending & ~accepted, jnp.where(pending, candidate, result)

    # Each attempt succeeds at least two times in three, so the cap is there for overflow alone.
    _, pending, result = jax.lax.while_loop(
        lambda state: state[1].any() & (state[0] < 200), attempt, (0, wanted, otherwise)
    )
    return jnp.where(pending, jnp.nan, result)


def _search(u: Values, first: Values, ratio: Callable[[Values], Values]) -> Values:
    """Invert a cdf from π₀ = `first` and `ratio(k)` = π_k / π_(k−1)."""
    negligible = float(jnp.finfo(u.dtype).eps) / 64

    def beyond(left: Values, term: Values, k: Values) -> Flags:
        # Rounding can leave a sliver of u that the whole tail never covers.
        return (left > 0) & ((term > negligible) | (ratio(k + 1) >= 1))

    def advance(state: tuple) -> tuple:
        k, left, term, count = state
        for _ in range(_STEPS_PER_PASS):
            going = beyond(left, term, k)
            k = k + 1
            term = jnp.where(going, term * ratio(k), 0)
            left, count = left - term, count + going.astype(count.dtype)
        return k, left, term, count

    start = (jnp.zeros((), u.dtype), u - first, first, jnp.zeros_like(u))
    return jax.lax.while_loop(lambda s: beyond(s[1], s[2], s[0]).any(), advance, start)[3]


@jax.jit
def poisson(key: PRNGKeyArray, mean: Values) -> Values:
    """Poisson draws: by search for small means, and Hörmann's transformed rejection otherwise."""
    mean = jax.lax.stop_gradient(mean)
    search_key, reject_key = jax.random.split(key)
    small = jnp.where(mean < _SEARCH_BELOW, mean, 0)
    found = _search(open_uniform(search_key, mean), jnp.exp(-small), lambda k: small * (1 / k))

    def propose(u: Values, v: Values) -> tuple[Values, Flags]:
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a = -0.059 + 0.02483 * b
        edge, whole = 0.5 - jnp.abs(u - 0.5), jnp.floor(mean)
        # Steps from the mean, since float32 cannot hold every count above 2²⁴.
        step = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.43)
        k = whole + step
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        remainder = stirling_remainder(jnp.log(k))
        log_pmf = -deviance(k, mean, step - (mean - whole)) - remainder - HALF_LOG_TWO_PI
        under = jnp.where(k > 0, height * jnp.sqrt(k) <= jnp.exp(log_pmf), height <= jnp.exp(-mean))
        return k, (k >= 0) & under

    large = (mean >= _SEARCH_BELOW) & (mean < jnp.inf)
    return _reject(reject_key, propose, large, jnp.where(mean < _SEARCH_BELOW, found, mean))


@jax.jit
def binomial(key: PRNGKeyArray, trials: Values, p: Values, q: Values) -> Values:
    """Binomial draws, by the same two methods. q is 1 − p."""
    n, p, q = jax.lax.stop_gradient(jnp.broadcast_arrays(trials, p, q))
    flipped = p > q
    p, q = jnp.minimum(p, q), jnp.maximum(p, q)
    mean = n * p
    search_key, reject_key = jax.random.split(key)
    few = jnp.where(mean < _SEARCH_BELOW, n, 0)
    odds, first = p / q, jnp.exp(few * jnp.log1p(-p))
    found = _search(open_uniform(search_key, p), first, lambda k: odds * (few + (1 - k)) * (1 / k))
    whole = jnp.floor(mean)

    def log_pmf(step: Values) -> Values:
        k = whole + step
        inner = log_beta_weight(k, n - k, p, q, step - (mean - whole)) - jnp.log(k * (1 - k / n))
        return jnp.where(k == 0, n * jnp.log1p(-p), jnp.where(k == n, n * jnp.log(p), inner))

    def propose(u: Values, v: Values) -> tuple[Values, Flags]:
        spread = jnp.sqrt(mean * q)
        b = 1.15 + 2.53 * spread
        a = -0.0873 + 0.0248 * b + 0.01 * p
        edge = 0.5 - jnp.abs(u - 0.5)
        step = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.5)
        height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        here, at_mode = log_pmf(jnp.stack([step, jnp.floor(mean - whole + p)]))
        k = whole + step
        return k, (k >= 0) & (k <= n) & (height <= jnp.exp(here - at_mode))

    otherwise = jnp.where(mean < _SEARCH_BELOW, found, jnp.nan)
    count = _reject(reject_key, propose, mean >= _SEARCH_BELOW, otherwise)
    return jnp.where(flipped, n - count, count)


@jax.jit
def relative_gamma(key: PRNGKeyArray, shape: Values) -> Values:
    """Gamma draws divided by their shape, which is at least 1, by Marsaglia and Tsang's method."""
    shape = jax.lax.stop_gradient(shape)
    d = shape - 1 / 3

    def propose(u: Values, v: Values) -> tuple[Values, Flags]:
        w = math.sqrt(2) / 3 * jax.lax.erf_inv(2 * u - 1) * jax.lax.rsqrt(d)
        # log(1 + w) less the first three terms of its series.
        series = w**4 * horner(w, [(-1) ** (j + 1) / (j + 4) for j in range(12)])
        direct = jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3))
        rest = jnp.where(jnp.abs(w) < 0.1, series, direct)
        return (1 + w) ** 3 * (d / shape), (w > -1) & (v < jnp.exp(3 * d * rest))

    return _reject(key, propose, shape < jnp.inf, jnp.where(shape == jnp.inf, 1, shape))


def time_left(key: PRNGKeyArray, rate: Values) -> Values:
    """The share of (0, 1) after the first event of a Poisson process, given that there is one.

    A positive count is 1 for that event, plus an untruncated count over the time that is left.
    """
    rate = jnp.maximum(rate, float(jnp.finfo(rate.dtype).eps))
    return jnp.maximum(1 + jnp.log1p(open_uniform(key, rate) * jnp.expm1(-rate)) / rate, 0)
