"""Stirling's series, and Loader's saddle-point form of Poisson and binomial probabilities.

y log μ − μ − log y! cancels to nothing at large means. These stay accurate at any size.
"""

import math

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values, exponent_limit, horner, softplus
from zijax.numerics.logarithm import log, log1p

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
"""B₂ₖ / (2k(2k − 1)), the coefficients of x^(1−2k) in the series for log Γ(x), from k = 1."""

_TERMS = STIRLING[:6]


def stirling_plan(x: Values) -> tuple[int, tuple[float, ...]]:
    """How far to shift the argument up, and the terms that then reach the dtype's precision."""
    return (8, STIRLING) if x.dtype == jnp.float64 else (3, STIRLING[:4])


@jax.jit
def stirling_remainder(log_x: Values) -> Values:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, for any x > 0, given log x."""
    shift, terms = stirling_plan(log_x)
    limit = exponent_limit(log_x) / 2
    log_x = jnp.where(log_x > limit, limit, log_x)
    x = jnp.exp(log_x)
    inverse = 1 / (x + shift)
    # Π (x + k)/(x + shift) over 0 < k < shift
    shifted = math.prod([1 - k * inverse for k in range(1, shift)])
    series = inverse * horner(inverse * inverse, terms)
    return series + ((x + 0.5) * softplus(math.log(shift) - log_x) - shift) - log(shifted)


@jax.jit
def stirling_remainder_slopes(x: Values) -> tuple[Values, Values, Values]:
    """`stirling_remainder` given x itself, and its first two derivatives in log x."""
    shift, terms = stirling_plan(x)
    x = jnp.minimum(x, math.exp(exponent_limit(x) / 2))
    inverse, growth = 1 / (x + shift), log1p(shift / x)
    # Π (x + k)/(x + shift) over 0 < k < shift, and the derivatives of its numerator.
    shifted, slope, bend = 1 - inverse, 1, 0
    for factor in (1 - k * inverse for k in range(2, shift)):
        shifted, slope, bend = shifted * factor, slope * factor + shifted, bend * factor + 2 * slope
    first = [(2 * k + 1) * term for k, term in enumerate(terms)]
    second = [(2 * k + 2) * term for k, term in enumerate(first)]
    square, share, reciprocal = inverse * inverse, x * inverse, 1 / shifted
    harmonic = slope * reciprocal
    value = inverse * horner(square, terms) + ((x + 0.5) * growth - shift) - log(shifted)
    once = x * growth - 0.5 - share * (0.5 + inverse * horner(square, first) + harmonic)
    trigamma = 0.5 + inverse * horner(square, second) + harmonic * harmonic - bend * reciprocal
    return value, once, once + 0.5 + share * (share * trigamma - shift)


def stirling_remainder_change(x: Values, step: Values, order: int = 0) -> Values:
    """Stirling's remainder at x + step less that at x ≥ 10, accurate however small the step is.

    With an `order`, it is the change in that derivative of the remainder.
    """
    u, v = 1 / x, 1 / (x + step)
    terms = [c * math.prod(range(-2 * k - order, -2 * k)) for k, c in enumerate(_TERMS)]
    # Horner's rule for the series in u², and for its divided difference between u² and v².
    value, divided = terms[-1] * (u * u) + terms[-2], terms[-1]
    for coefficient in terms[-3::-1]:
        value, divided = value * (u * u) + coefficient, divided * (v * v) + value
    divided = (u + v) * divided
    for _ in range(order):
        value, divided = value * u, divided * v + value
    return -(step * v) * u * (value + v * divided)


def deviance(x: Values, mean: Values, gap: Values) -> Values:
    """x log(x/μ) + μ − x for positive x and μ, given the gap x − μ to full accuracy."""
    v = gap / (x + mean)
    series = v * (gap + 2 * x * v * v * horner(v * v, [1 / (2 * j + 3) for j in range(8)]))
    return jnp.where(jnp.abs(v) < 0.1, series, x * (jnp.log(x) - jnp.log(mean)) - gap)


def log_beta_weight(a: Values, b: Values, p: Values, q: Values, gap: Values) -> Values:
    """log of pᵃ qᵇ / B(a, b), where q = 1 − p and `gap` is a − (a + b)p."""
    total = a + b
    whole, first, second = (stirling_remainder(jnp.log(x)) for x in (total, a, b))
    errors = whole - first - second
    spread = 0.5 * jnp.log(a * (b / total)) - HALF_LOG_TWO_PI
    return errors + spread - deviance(a, total * p, gap) - deviance(b, total * q, -gap)
