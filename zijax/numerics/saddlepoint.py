"""Stirling's series, and Loader's saddle-point form of Poisson and binomial probabilities.

y log μ − μ − log y! cancels to nothing at large means. These stay accurate at any size.
"""

import math

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values, exponent_limit, horner, softplus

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
    return series + ((x + 0.5) * softplus(math.log(shift) - log_x) - shift) - jnp.log(shifted)


def stirling_remainder_change(x: Values, step: Values) -> Values:
    """Stirling's remainder at x + step less that at x ≥ 10, accurate however small the step is."""
    u, v = 1 / x, 1 / (x + step)
    # Horner's rule for the series in u², and for its divided difference between u² and v².
    value, divided = jnp.zeros_like(v), jnp.zeros_like(v)
    for coefficient in _TERMS[::-1]:
        value, divided = value * (u * u) + coefficient, divided * (v * v) + value
    return -(step * v) * u * (value + v * (u + v) * divided)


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
