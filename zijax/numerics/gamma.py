"""Ratios of gamma functions.

A difference of `gammaln`s cancels at large arguments, and its second derivative costs ten times
as much as the rest of a likelihood. Stirling's series for the ratio has neither fault.
"""

import math

import jax
import jax.numpy as jnp

from zijax.numerics.elementary import Values

# B₂ₖ / (2k(2k − 1)), the coefficients of x^(1−2k) in Stirling's series for log Γ(x).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _plan(x: Values) -> tuple[int, tuple[float, ...]]:
    """How far to shift the argument up, and the terms that then reach the dtype's precision."""
    return (8, _STIRLING) if x.dtype == jnp.float64 else (3, _STIRLING[:4])


def _even_polynomial(x: Values, coefficients: list[float] | tuple[float, ...]) -> Values:
    square, total = x * x, jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total


def _stirling_slope(inverse: Values, terms: tuple[float, ...]) -> Values:
    """ψ(x) − log x, from 1/x."""
    slopes = [(2 * k + 1) * term for k, term in enumerate(terms)]
    return -inverse * (0.5 + inverse * _even_polynomial(inverse, slopes))


def _digamma_gap(y: Values, theta: Values) -> Values:
    """ψ(θ + y) − ψ(θ)."""
    shift, terms = _plan(theta)
    low = theta + shift
    gap = jnp.log1p(y / low)
    gap += _stirling_slope(1 / (low + y), terms) - _stirling_slope(1 / low, terms)
    return gap + _reciprocal_sum(theta, shift) - _reciprocal_sum(theta + y, shift)


def _reciprocal_sum(x: Values, count: int) -> Values:
    """Σ 1/(x + j) over j < count, as one fraction: divisions dominate the cost otherwise."""
    top, bottom = jnp.ones_like(x), x
    for j in range(1, count):
        top, bottom = top * (x + j) + bottom, bottom * (x + j)
    return top / bottom


@jax.custom_jvp
def _scaled_ratio(y: Values, log_theta: Values) -> Values:
    theta = jnp.exp(log_theta)
    shift, terms = _plan(theta)
    low = theta + shift
    inverse_low, inverse_high = 1 / low, 1 / (low + y)
    series = inverse_high * _even_polynomial(inverse_high, terms)
    series -= inverse_low * _even_polynomial(inverse_low, terms)
    shifted = math.prod([theta + y + j for j in range(shift)])
    shifted /= math.prod([theta + j for j in range(shift)])
    main = (low + y - 0.5) * jnp.log1p(y / low) - y + y * jnp.log1p(shift / theta)
    return main + series - jnp.log(shifted)


def _slope_in_count(tangent: Values, _: Values, y: Values, log_theta: Values) -> Values:
    return tangent * (jax.scipy.special.digamma(jnp.exp(log_theta) + y) - log_theta)


def _slope_in_log_theta(tangent: Values, _: Values, y: Values, log_theta: Values) -> Values:
    theta = jnp.exp(log_theta)
    return tangent * (theta * _digamma_gap(y, theta) - y)


_scaled_ratio.defjvps(_slope_in_count, _slope_in_log_theta)


def log_rising_ratio(y: Values, log_theta: Values) -> Values:
    """log of Γ(θ + y) / (Γ(θ) θʸ) for whole y ≥ 0 and any log θ. It tends to 0 as θ grows."""
    bound = 40.0 if log_theta.dtype == jnp.float64 else 25.0
    below, above = log_theta < -bound, log_theta > bound
    inside = jnp.where(below, -bound, jnp.where(above, bound, log_theta))
    # Beyond the bounds the ratio is (y − 1)! θ^(1−y), or 1 + y(y − 1)/2θ, to rounding.
    value = _scaled_ratio(y, inside) + jnp.where(below & (y > 0), (y - 1) * (inside - log_theta), 0)
    return value * jnp.exp(jnp.where(above, bound - log_theta, 0))


def log_factorial(y: Values) -> Values:
    """log y!"""
    return jax.scipy.special.gammaln(y + 1)
