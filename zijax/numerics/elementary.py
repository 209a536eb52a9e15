"""Elementary functions whose derivatives of every order stay finite and accurate in the tails.

Their derivative rules reuse one exponential and one division. Autodiff through their bodies would
repeat both, and go wrong at the kinks of `abs` and `maximum`. The rules call each body many times,
so it is jitted, and then traced once.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.numerics.logarithm import log, log1p_of_fraction
from zijax.numerics.promotion import standard_promotion

Values = Float[Array, "..."]


def exponent_limit(x: Values) -> float:
    """An exponent whose exponential can be squared, with room to spare, in the dtype of x."""
    return 0.42 * math.log(float(jnp.finfo(x.dtype).max))


def capped_exponent(x: Values) -> Values:
    """x, held where its exponential would near overflow."""
    limit = exponent_limit(x)
    return jnp.where(x > limit, limit, x)


def horner(x: Values, coefficients: Sequence[float]) -> Values:
    """The polynomial with these coefficients, the constant first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def capped_exp(x: Values) -> Values:
    """exp(x), continued along its tangent where it nears overflow (e²⁹⁸, or e³⁷ in float32).

    An infinite mean would turn the zero derivative of a term that ignores it into NaN.
    """
    limit = exponent_limit(x)
    over = x > limit
    return jnp.exp(jnp.where(over, limit, x)) * jnp.where(over, 1 + (x - limit), 1)


@jax.custom_jvp
@jax.jit
def sigmoids(x: Values) -> tuple[Values, Values]:
    """σ(x) and σ(−x), each with full relative accuracy."""
    positive = x > 0
    odds = jnp.exp(-jnp.abs(x))
    larger = 1 / (1 + odds)
    return jnp.where(positive, larger, odds * larger), jnp.where(positive, odds * larger, larger)


@sigmoids.defjvp
def _sigmoids_jvp(primals: tuple, tangents: tuple) -> tuple:
    p, q = sigmoids(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


def _log1p_odds(x: Values) -> Values:
    return log1p_of_fraction(jnp.exp(-jnp.abs(x)))


@jax.custom_jvp
@jax.jit
def log_sigmoids(x: Values) -> tuple[Values, Values]:
    """log σ(x) and log σ(−x), for the price of one."""
    shared = _log1p_odds(x)
    return jnp.minimum(x, 0) - shared, jnp.minimum(-x, 0) - shared


@log_sigmoids.defjvp
def _log_sigmoids_jvp(primals: tuple, tangents: tuple) -> tuple:
    p, q = sigmoids(*primals)
    return log_sigmoids(*primals), (q * tangents[0], -p * tangents[0])


def softplus(x: Values) -> Values:
    """log(1 + eˣ)."""
    return -log_sigmoids(x)[1]


def log_softplus(x: Values) -> Values:
    """log log(1 + eˣ), which tends to x as x falls."""
    far = x < math.log(float(jnp.finfo(x.dtype).eps))
    return jnp.where(far, x, log(jnp.where(far, 1, softplus(x))))


def gap_between(a: Values, b: Values) -> Values:
    """a − b, taking −∞ − (−∞) as −∞."""
    return jnp.where(a == -jnp.inf, -jnp.inf, a - b)


@jax.custom_jvp
@jax.jit
def logaddexp_with_gap(a: Values, b: Values, gap: Values) -> Values:
    """`logaddexp`, for a caller that has a cheaper way to a − b."""
    return jnp.maximum(a, b) + _log1p_odds(gap)


@logaddexp_with_gap.defjvp
@standard_promotion()
def _logaddexp_jvp(primals: tuple, tangents: tuple) -> tuple:
    p, q = sigmoids(primals[2])
    return logaddexp_with_gap(*primals), p * tangents[0] + q * tangents[1]


def logaddexp(a: Values, b: Values) -> Values:
    """log(eᵃ + eᵇ). Either may be −∞."""
    return logaddexp_with_gap(a, b, gap_between(a, b))


@jax.custom_jvp
@jax.jit
def _reciprocal_expm1(x: Values) -> Values:
    return -jnp.exp(-x) / jnp.expm1(-x)


_reciprocal_expm1.defjvps(lambda tangent, value, _: -(value * tangent) * (1 + value))


@jax.custom_jvp
@jax.jit
def _log1mexp(x: Values) -> Values:
    rest = -jnp.expm1(-x)
    # The second term restores what rounding took from `rest` where it is nearly 1.
    return log(rest) - jnp.where(rest > 0.5, jnp.exp(-x) - jnp.minimum(1 - rest, 1), 0)


_log1mexp.defjvps(lambda tangent, _, x: tangent * _reciprocal_expm1(x))


def log1mexp(x: Values, log_x: Values) -> Values:
    """log(1 − e⁻ˣ) for x ≥ 0. `log_x` keeps it right where x has underflowed."""
    tiny = x < float(jnp.finfo(x.dtype).eps) ** 0.5
    return jnp.where(tiny, log_x - x / 2, _log1mexp(jnp.where(tiny, 1, x)))
