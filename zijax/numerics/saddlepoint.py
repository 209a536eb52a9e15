"""The pieces of Loader's saddle-point form of Poisson and binomial probabilities.

y log μ − μ − log y! cancels to nothing at large means. These stay accurate at any size.
"""

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values
from zijax.numerics.expansions import HALF_LOG_TWO_PI, STIRLING, horner

_TERMS = STIRLING[:6]


def stirling_error(x: Values) -> Values:
    """log Γ(x + 1) − (x + ½) log x + x − ½ log 2π, for x > 0."""
    large = x > (16 if x.dtype == jnp.float64 else 3)
    inverse, small = 1 / jnp.where(large, x, 16), jnp.where(large, 1, x)
    series = inverse * horner(inverse * inverse, _TERMS)
    direct = jax.lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small - HALF_LOG_TWO_PI
    return jnp.where(large, series, direct)


def stirling_error_change(x: Values, step: Values) -> Values:
    """`stirling_error` at x + step less that at x ≥ 10, accurate however small the step is."""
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
    errors = stirling_error(total) - stirling_error(a) - stirling_error(b)
    spread = 0.5 * jnp.log(a * (b / total)) - HALF_LOG_TWO_PI
    return errors + spread - deviance(a, total * p, gap) - deviance(b, total * q, -gap)
