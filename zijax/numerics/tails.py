"""Logs of normal and gamma tail areas, with derivatives of every order in every argument.

JAX's `gammainc` has no second derivative in its shape, and underflows where a log would not.
The functions are jitted so that a derivative pass, which calls them often, traces each once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from zijax.numerics.elementary import Values, exponent_limit, horner
from zijax.numerics.quadrature import leading, legendre_nodes, log_sum
from zijax.numerics.saddlepoint import HALF_LOG_TWO_PI, stirling_remainder

MILLS = tuple((-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(12))
"""(−1)ᵏ (2k − 1)!!, the coefficients of x^(−2k−1) in the series for Φ(−x) / φ(x), from k = 0."""

_GAMMA_SERIES_TERMS = 24
_GAMMA_NODES = 40


def capped_expm1(x: Values) -> Values:
    """eˣ − 1, continued along its tangent where it nears overflow."""
    limit = exponent_limit(x)
    over = x > limit
    return jnp.expm1(jnp.where(over, limit, x)) * jnp.where(over, 1 + (x - limit), 1)


@jax.jit
def log_complement(log_p: Values) -> Values:
    """log(1 − p), from log p. A p that has rounded to 1 counts as just under it."""
    gap = float(jnp.finfo(log_p.dtype).eps) ** 2
    small = log_p < -1
    near = jnp.where(small | (log_p > -gap), -gap, log_p)
    far = jnp.where(small, log_p, -1)
    return jnp.where(small, jnp.log1p(-jnp.exp(far)), jnp.log(-jnp.expm1(near)))


@jax.jit
def log_mills(x: Values) -> Values:
    """log(Φ(−x) / φ(x)) for x ≥ 0."""
    switch = 12.0 if x.dtype == jnp.float64 else 6.0
    far = x > switch
    near, inverse = jnp.where(far, 0, x), 1 / jnp.where(far, x, switch)
    direct = jax.scipy.special.erfc(near * math.sqrt(0.5)) * jnp.exp(near * near / 2)
    series = inverse * horner(inverse * inverse, MILLS)
    return jnp.log(jnp.where(far, series, direct * math.sqrt(math.pi / 2)))


def both_tails(log_tail: Values, is_lower: Values) -> tuple[Values, Values]:
    """The logs of the lower and the upper tail, from that of one of them."""
    other = log_complement(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


@jax.jit
def normal_log_tails(z: Values) -> tuple[Values, Values]:
    """log Φ(z) and log Φ(−z)."""
    log_tail = log_mills(jnp.where(z < 0, -z, z)) - z * z / 2 - HALF_LOG_TWO_PI
    return both_tails(log_tail, z < 0)


def _probit_slope(x: Values) -> Values:
    """dx / d log Φ(x), for x up to about 0."""
    return jnp.exp(log_mills(-x))


@jax.custom_jvp
def probit(log_p: Values) -> Values:
    """The x at which log Φ(x) is `log_p`, for p up to about ½."""
    square = -2 * (log_p + HALF_LOG_TWO_PI)
    asymptote = -jnp.sqrt(square - jnp.log(square))
    central = math.sqrt(2) * jax.lax.erf_inv(2 * jnp.exp(log_p) - 1)

    def newton(_: int, x: Values) -> Values:
        return x - (normal_log_tails(x)[0] - log_p) * _probit_slope(x)

    return jax.lax.fori_loop(0, 3, newton, jnp.where(log_p < -10, asymptote, central))


probit.defjvps(lambda tangent, x, _: tangent * _probit_slope(x))


def log_gamma_bell(log_ratio: Values, log_shape: Values) -> Values:
    """The log-density of log(Y/μ), for a gamma Y of mean μ."""
    height = log_shape / 2 - stirling_remainder(log_shape) - HALF_LOG_TWO_PI
    return height - jnp.exp(log_shape) * (capped_expm1(log_ratio) - log_ratio)


@jax.jit
def gamma_log_tails(log_ratio: Values, log_shape: Values) -> tuple[Values, Values]:
    """log P(Y ≤ y) and log P(Y > y) for a gamma Y of mean μ, given log(y/μ)."""
    log_ratio, log_shape = jnp.broadcast_arrays(log_ratio, log_shape)
    log_x = log_ratio + log_shape
    by_series = log_x < math.log(2)
    series = _lower_series(jnp.where(by_series, log_x, 0), jnp.exp(log_shape))
    integral = _nearer_tail(
        jnp.where(by_series, 1, log_ratio), jnp.exp(jnp.where(by_series, 1, log_shape))
    )
    log_tail = log_gamma_bell(log_ratio, log_shape) + jnp.where(by_series, series, integral)
    return both_tails(log_tail, by_series | (log_ratio < 0))


def _lower_series(log_x: Values, shape: Values) -> Values:
    """log(eˣ Σ (−x)ⁿ / (n! (a + n))), the lower tail over the density of log Y, for x < 2."""
    n = np.arange(_GAMMA_SERIES_TERMS)
    coefficients = leading([(-1.0) ** k / math.factorial(k) for k in n], log_x)
    terms = coefficients * jnp.exp(leading(n, log_x) * log_x) / (shape + leading(n, log_x))
    return jnp.exp(log_x) + jnp.log(terms.sum(axis=0))


def _nearer_tail(log_ratio: Values, shape: Values) -> Values:
    """The log of the tail away from the mean, over the density of log Y, by quadrature."""
    excess = capped_expm1(log_ratio)
    slope, bend = shape * excess, shape * (1 + excess)

    def fall(step: Values, slope: Values, bend: Values) -> Values:
        return slope * step + bend * (jnp.expm1(step) - step)

    # The fall is convex, so Newton's steps towards a fall of 36 never stop short of it.
    rate, curve = jax.lax.stop_gradient((slope, bend))
    width = 72 / (jnp.abs(rate) + jnp.sqrt(rate * rate + 72 * curve))
    width = jnp.where(log_ratio < 0, -width, jnp.minimum(width, jnp.log1p(width + 36 / curve)))
    for _ in range(2):
        width -= (fall(width, rate, curve) - 36) / (rate + curve * jnp.expm1(width))
    steps, log_weights = legendre_nodes(jnp.zeros_like(width), width, _GAMMA_NODES)
    return log_sum(log_weights - fall(steps, slope, bend)) + jnp.log(jnp.abs(width))
